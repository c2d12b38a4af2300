"""Speed beside the alternatives, growth with size, peak memory and compile time."""

import os
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import lqinfer as lq
from benchmarks import baselines
from benchmarks.tables import markdown, run_tables
from lqinfer.oracles.costs_alone.rollouts import CHECK_ROLLOUTS
from lqinfer.support.execution import in_threads
from tests.systems import plants
from tests.systems.plants import members

SYSTEM = lq.benchmark_system()
LITERAL = {"preconditioner": None, "burn_in": 0, "correction": False, "random_state": 0}
COMPARISON = ["Work", "Against", "lqinfer", "Baseline", "Times faster"]


def best_time(work, repeats, clock=time.process_time):
    return min(timeit.repeat(work, "gc.enable()", clock, repeats, number=1))


def timed(work, repeats=5):
    """The best time after one untimed call, which does any compiling, and the result."""
    result = work()
    return best_time(work, repeats), result


def in_turns(ours, theirs, repeats, rounds=5, clock=time.process_time):
    """Both sides timed alternately, so that a slow spell of the machine hits them alike."""
    results = ours(), theirs()
    turns = [(best_time(ours, repeats, clock), best_time(theirs, 1, clock)) for _ in range(rounds)]
    return list(zip(np.min(turns, axis=0), results, strict=True))


@contextmanager
def one_core():
    """Where the system allows it, pin this process too, since JAX starts threads of its own."""
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    if cores:
        os.sched_setaffinity(0, {min(cores)})
    try:
        with threadpool_limits(1):
            yield
    finally:
        if cores:
            os.sched_setaffinity(0, cores)


def from_logs(system=SYSTEM, **settings):
    return plants.from_logs(system.cost, random_state=0, **settings)


def arrays(logs):
    rows = logs.to_frame().to_numpy().reshape(logs.n_episodes, SYSTEM.horizon + 1, -1)
    return rows[..., : SYSTEM.n_states].copy(), rows[:, :-1, SYSTEM.n_states :].copy()


def weighted_sizes(est, n_steps):
    weights = est._run.bootstrap.weights(np.arange(n_steps))
    return est.step.sizes(np.arange(1.0, n_steps + 1))[:, None] * weights


def against_scipy():
    x, u = arrays(SYSTEM.sample(1000, random_state=0))
    (ours, found), (theirs, expected) = in_turns(
        lambda: from_logs().fit(lq.Trajectories(x, u)).conf_int(),
        lambda: baselines.scipy_bootstrap(x, u, SYSTEM.cost, 1000),
        repeats=20,
    )
    width = expected.high - expected.low
    assert (np.abs(found["lower"].values.ravel() - expected.low) < 0.15 * width).all()
    assert (np.abs(found["upper"].values.ravel() - expected.high) < 0.15 * width).all()
    return "`scipy.stats.bootstrap`", ours, theirs


def against_floor():
    x, u = arrays(SYSTEM.sample(100_000, random_state=0))
    Z = np.concatenate([x[:, :-1], u, np.ones((*u.shape[:2], 1))], axis=-1)
    products = np.hstack(
        [(Z.mT @ Z)[:, *np.triu_indices(7)], (Z.mT @ x[:, 1:]).reshape(len(Z), -1)]
    )
    (ours, found), (theirs, _) = in_turns(
        lambda: from_logs().fit(lq.Trajectories(x, u)).conf_int(),
        lambda: baselines.weights_and_product(products, 1000),
        repeats=1,
        rounds=3,
    )
    AB = np.linalg.lstsq(Z.reshape(-1, 7), x[:, 1:].reshape(-1, 4))[0].T
    expected = lq.solve_riccati(lq.LinearDynamics(AB[:, :4], AB[:, 4:6]), SYSTEM.cost).gain
    np.testing.assert_allclose(found["estimate"], expected, atol=1e-10)
    return "NumPy weights and one product", ours, theirs


def exact_estimator(**settings):
    oracle = lq.ExactOracle(SYSTEM.cost, SYSTEM.dynamics)
    step = lq.PolynomialDecay(2e-4, 0.6)
    return lq.BootstrapPGEstimator(
        oracle, step=step, batch_size=1, initial_gain=0.4, **LITERAL, **settings
    )


def against_exact():
    logs = SYSTEM.sample(2000, random_state=0)
    ours, est = timed(lambda: exact_estimator(n_replicas=200).fit(logs), 10)
    states, sizes, times = arrays(logs)[0][:, :-1], weighted_sizes(est, 2000), {}
    for library, name in (("numpy", "NumPy"), ("jax", "JAX")):
        for last in (False, True):
            update = baselines.exact_update(library, last, SYSTEM, 0.4)
            seconds, averages = timed(lambda update=update: update(states, sizes), 2)
            np.testing.assert_allclose(members(est), averages, atol=1e-9)
            times[f"{name}, replicas {'last' if last else 'first'}"] = seconds
    fastest = [
        min((name for name in times if layout in name), key=times.get)
        for layout in ("first", "last")
    ]
    return [(name, ours, times[name]) for name in fastest]


def rollout_estimator(n_steps, batch_size, n_replicas, **settings):
    budget = CHECK_ROLLOUTS + n_steps * batch_size * (2 * SYSTEM.horizon + 1) * (n_replicas + 1)
    return lq.BootstrapPGEstimator(
        lq.ZerothOrderOracle(budget, "rollout", radius=0.1),
        step=lq.PolynomialDecay(2e-4, 0.6),
        initial_gain=SYSTEM.optimal_gain,
        batch_size=batch_size,
        n_replicas=n_replicas,
        **LITERAL,
        **settings,
    )


def against_rollouts():
    n_steps, m, n_replicas = 25, 20, 1000
    ours, est = timed(lambda: rollout_estimator(n_steps, m, n_replicas).fit(SYSTEM))

    def draws():
        per_step = (est.n_rollouts_ - CHECK_ROLLOUTS) // n_steps
        for step in range(n_steps):
            rng = np.random.default_rng([est._run.bootstrap.seed, CHECK_ROLLOUTS + step * per_step])
            U = 0.1 * rng.uniform(-1, 1, (m, *est.gain_.shape))
            yield U, SYSTEM._shocks(rng.integers(2**31, size=m), SYSTEM.horizon)

    sizes, start = weighted_sizes(est, n_steps), SYSTEM.optimal_gain
    theirs, averages = timed(
        lambda: baselines.zeroth_order_update(SYSTEM, start, 0.1, sizes, draws()), 2
    )
    np.testing.assert_allclose(members(est), averages, atol=1e-9)
    return "Batched NumPy", ours, theirs


def against_refit():
    logs, extra = SYSTEM.sample(1000, random_state=0), SYSTEM.sample(200, random_state=1)
    episodes, est = [extra[k] for k in range(200)], from_logs().fit(logs)
    ours, _ = timed(lambda: [est.partial_fit(episode) for episode in episodes])
    theirs, _ = timed(lambda: from_logs().fit(logs), 20)
    whole = from_logs().fit(logs)
    for _ in range(6):
        whole.partial_fit(extra)
    np.testing.assert_allclose(members(est), members(whole), atol=1e-8)
    return "Refitting 1,000 episodes", ours / len(episodes), theirs


def against_the_fit(system):
    """A summary keeps some of what it computes, so each one gets a fit of its own."""
    logs, turns = system.sample(1000, length=10, random_state=0), []
    for _ in range(6):
        start = time.process_time()
        est = from_logs(system).fit(logs)
        fitted = time.process_time()
        assert "Excess cost" in str(est.summary())
        turns.append((time.process_time() - fitted, fitted - start))
    return "The fit itself", *np.min(turns, axis=0)


def against_one_core(make, data):
    with threadpool_limits(1):
        (two, found), (one, expected) = in_turns(
            lambda: make(n_jobs=2).fit(data),
            lambda: make(n_jobs=1).fit(data),
            repeats=1,
            rounds=3,
            clock=time.perf_counter,
        )
    np.testing.assert_allclose(members(found), members(expected), atol=1e-12)
    return "One core", two, one


def machine_ceiling():
    """What two threads gain on this machine when they share nothing."""
    matrix = np.random.default_rng(0).normal(size=(300, 300))

    def products(threads):
        return list(
            in_threads(lambda _: [(matrix @ matrix)[0, 0] for _ in range(300)], "ab", threads)
        )

    with threadpool_limits(1):
        (two, _), (one, _) = in_turns(
            lambda: products(2), lambda: products(1), repeats=1, clock=time.perf_counter
        )
    return "One core", two, one


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def compared(work, outcome):
    against, ours, theirs = outcome
    return [work, against, duration(ours), duration(theirs), f"**{theirs / ours:.3g}**"]


def headline(options):
    with one_core():
        rows = [
            compared("`Trajectories`, `fit` and `conf_int`, 1,000 episodes", against_scipy()),
            compared("The same, 100,000 episodes", against_floor()),
        ]
    return markdown(COMPARISON, rows)


def speed(options):
    rows = []

    def add(work, outcome):
        rows.append(compared(work, outcome))

    with one_core():
        batched, by_hand = against_exact()
        add("Exact update, 2,000 steps, 200 replicas", batched)
        add("The same", by_hand)
        add("Zeroth-order, 25 steps of 20 draws, 1,000 rollout replicas", against_rollouts())
        add("`partial_fit` of one episode", against_refit())
        add("`summary` at a horizon of 1,000", against_the_fit(lq.benchmark_system(horizon=1000)))
    many, some = (SYSTEM.sample(n, random_state=0) for n in (400_000, 20_000))
    add("Two cores: 400,000 episodes", against_one_core(from_logs, many))
    add("Two cores: exact update, 20,000 steps", against_one_core(exact_estimator, some))
    add(
        "Two cores: 50 steps of 200 draws, rollout replicas",
        against_one_core(lambda n_jobs: rollout_estimator(50, 200, 1000, n_jobs=n_jobs), SYSTEM),
    )
    add("Two cores: independent matrix products, for scale", machine_ceiling())
    return markdown(COMPARISON, rows)


def growth(options):
    def seconds(episodes=1000, replicas=1000, horizon=10):
        logs = SYSTEM.sample(episodes, random_state=0)
        est = from_logs(lq.benchmark_system(horizon=horizon), n_replicas=replicas)
        return timed(lambda: est.fit(logs).conf_int())[0]

    rows = []
    with one_core():
        for name, usual in (("episodes", 1000), ("replicas", 1000), ("horizon", 10)):
            times = [seconds(**{name: usual * factor}) for factor in (1, 10, 100)]
            ratios = [f"{times[k + 1] / times[k]:.1f}" for k in (0, 1)]
            rows.append([f"{name.capitalize()}, from {usual:,}", *map(duration, times), *ratios])
    return markdown(["Size", "Usual", "x 10", "x 100", "First ratio", "Second ratio"], rows)


def job(*arguments, **environment):
    command = [sys.executable, "-W", "ignore", "-m", "benchmarks.footprint", *arguments]
    output = subprocess.check_output(command, env=os.environ | environment, text=True)
    return [float(word) for word in output.split()]


def memory(options):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "logs.csv"
        job("write_file", path)
        jobs = {
            "One small fit, for comparison": job("first_fit"),
            "10 million transitions, in 100 batches": job("stream"),
            f"A CSV file of 5.5 million rows, {path.stat().st_size / 1e6:.0f} MB": job(
                "large_file", path
            ),
            "30 states, 10 actions, horizon 100: fit and summary": job("large_plant"),
        }
    rows = [[name, f"{peak:,.0f} MB", duration(seconds)] for name, (seconds, peak) in jobs.items()]
    return markdown(["Job", "Peak memory", "Time"], rows)


def process_seconds(arguments, cache):
    """The processor time of a whole command, from the start of Python to its exit."""
    before, command = os.times(), [sys.executable, "-W", "ignore", "-m", *arguments]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    subprocess.run(command, env=environment, stdout=subprocess.DEVNULL, check=True)
    return sum(os.times()[2:4]) - sum(before[2:4])


def compiling(options):
    rows, names = [], f"--states {' '.join(SYSTEM.state_names)} --actions u0 u1 --episode episode"
    with tempfile.TemporaryDirectory() as folder:
        SYSTEM.sample(50, random_state=0).to_frame().to_csv(path := Path(folder) / "logs.csv")
        fit = ["lqinfer", "fit", str(path), *f"{names} --q 1 --r 1 --horizon 10".split()]
        commands = {
            "`fit`, `conf_int` and `summary`": ["benchmarks.footprint", "first_summary"],
            "A fit in each of the three settings": ["benchmarks.footprint", "every_oracle"],
            "`lqinfer demo`": ["lqinfer", "demo"],
            "`lqinfer fit`, 50 episodes": fit,
            "`lqinfer fit --pid --report`, a noisy plant log": [
                "benchmarks.footprint",
                "first_report",
                folder,
            ],
            "`lqinfer --help`": ["lqinfer", "--help"],
        }
        for k, (label, command) in enumerate(commands.items()):
            cold, *warm = (process_seconds(command, Path(folder) / str(k)) for _ in range(3))
            rows.append([label, duration(cold), duration(min(warm))])
    return markdown(["A whole process, imports included", "First ever", "From the cache"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", lq.LQInferWarning)
    tables = {table.__name__: table for table in (headline, speed, growth, memory, compiling)}
    run_tables(__doc__, "performance", tables)
