"""Streams: intervals over many looks, the change alarm, forgetting, and memory."""

import pickle
import warnings
from itertools import islice, pairwise

import numpy as np
from joblib import Parallel, delayed
from scipy import signal

import lqinfer as lq
from benchmarks import hidden_plants
from benchmarks.plants import covers, from_logs, slow_plant
from benchmarks.systems import random_system
from benchmarks.tables import markdown, run_tables
from lqinfer.diagnostics.following import start_watch
from lqinfer.diagnostics.recent import Recent
from lqinfer.results.intervals import look_at

A_V, B_V = np.array([[0.8, 0.2], [-0.1, 0.7]]), np.array([[0.5], [1.0]])
COST_V = lq.QuadraticCost(Q=np.eye(2), R=0.1, horizon=5)
V = lq.LQSimulator(lq.LinearDynamics(A_V, B_V), COST_V, noise_cov=0.25)
REPLICAS = 400


def each_run(options, runs, run):
    def quietly(k):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lq.LQInferWarning)
            return run(k)

    count = max(4, round(runs * options.fraction))
    return Parallel(options.jobs)(delayed(quietly)(k) for k in range(count))


def pieces(x, u, size):
    """One record, cut for `partial_fit(..., continues=True)`."""
    bounds = pairwise([*range(0, len(u), size), len(u)])
    return [lq.Trajectories(x[a : b + 1], u[a:b]) for a, b in bounds]


def episode_stream(system, size, length=None, dynamics=None):
    def stream(k, looks, **settings):
        est, rng = from_logs(system.cost, dynamics, **settings), np.random.default_rng([1, k])
        est.set_params(interval=lq.Anytime(size * looks))
        for _ in range(looks):
            yield est.partial_fit(system.sample(size, length, random_state=rng))

    return system, stream


def record_stream(system, size, dynamics=None):
    def stream(k, looks, **settings):
        est = from_logs(system.cost, dynamics, interval=lq.Anytime(size * looks), **settings)
        rows = (
            system.sample(1, size * looks, random_state=np.random.default_rng([2, k]))
            .to_frame()
            .to_numpy()
        )
        d = rows.shape[1] - system.n_actions
        for piece in pieces(rows[:, :d], rows[:-1, d:], size):
            yield est.partial_fit(piece, continues=True)

    return system, stream


def cost_stream(system, first, size):
    def stream(k, looks, **settings):
        plan = lq.Anytime(first + size * (looks - 1))
        est = lq.BootstrapPGEstimator(lq.ZerothOrderOracle(first), interval=plan, **settings)
        for _ in range(looks):
            yield est.partial_fit(system)
            est.set_params(oracle__budget=size)

    return system, stream


def ever_missed(system, stream, k, looks=50, costs=False):
    """Which first-stage gains were ever missed, by anytime and by fixed intervals; the ratio of
    their last widths; and with `costs`, whether the saving or the excess cost ever was."""
    truth, misses, lost = system.optimal_gain[0], False, np.zeros(2, bool)
    best, poor = system.expected_cost(system.optimal_gain), system.expected_cost(0.0)
    for est in stream(k, looks, n_replicas=REPLICAS, random_state=k):
        if not est.__sklearn_is_fitted__():
            continue
        # As `conf_int` does it, without the labels that take as long as these fits.
        ensemble = est.get_results()._ensemble
        methods = (look_at(est.interval, ensemble), lq.Quantile())
        bounds = np.array([m.bounds(ensemble.gain[0], 0.05, "two-sided") for m in methods])
        misses = misses | (truth < bounds[:, 0]) | (bounds[:, 1] < truth)
        if costs:
            saved = poor - system.expected_cost(est.gain_, est.feedforward_)
            excess = system.expected_cost(est.gain_) - best
            lost |= [not covers(est.saving(0.0), saved), excess > est.excess_cost()["upper"].item()]
    widths = bounds[:, 1] - bounds[:, 0]
    return misses, (widths[0] / widths[1]).max(), lost


NOISY = hidden_plants.two_states(0.1)
HEAVY = random_system(7, 3, 2, 1.0, noise="student_t")
STREAMS = {
    "V, 4 episodes a look": (1000, episode_stream(V, 4)),
    "V, one record, 40 steps a look": (1000, record_stream(V, 40)),
    "Hidden state, 40 steps a look": (1000, record_stream(NOISY, 40, lq.HiddenState(2))),
    "V, costs alone, 500 rollouts a look from 5,000": (1000, cost_stream(V, 5000, 500)),
    "3 states, t(4) noise, 2 episodes a look": (300, episode_stream(HEAVY, 2)),
    "A root at 0.997, 40 steps a look": (300, record_stream(slow_plant(0.997, 100), 40)),
}


def anytime_row(options, name):
    runs, case = STREAMS[name]
    found = each_run(options, runs, lambda k: ever_missed(*case, k))
    misses, ratios, _ = map(np.array, zip(*found, strict=True))
    ours, fixed = misses.mean(axis=0)
    cells = [f"{ours.mean():.1%} ({ours.max():.1%})", f"{fixed.mean():.0%}", f"{ratios.max():.2f}"]
    return [name, f"{len(found):,}", *cells]


def anytime(options):
    headers = ["Stream", "Runs", "Anytime ever misses (worst gain)", "Quantile does", "Width ratio"]
    return markdown(headers, [anytime_row(options, name) for name in STREAMS])


def anytime_costs(options):
    case = episode_stream(V, 10)
    found = each_run(options, 300, lambda k: ever_missed(*case, k, looks=20, costs=True)[2])
    row = ["V, 20 looks of 10 episodes", len(found), *(f"{x:.1%}" for x in np.mean(found, axis=0))]
    return markdown(["Stream", "Runs", "Saving over u = 0", "Bound on the excess cost"], [row])


def record_of_v(rng, scale, noise=None):
    """States and actions of V, whose B is multiplied by `scale[t]` at step t."""
    u = rng.normal(size=(len(scale), 1))
    w = 0.5 * (noise or rng.normal)(size=(len(scale), 2))
    roots, modes = np.linalg.eig(A_V)
    pushes = np.linalg.solve(modes, np.vstack([[0, 0], scale[:, None] * u @ B_V.T + w]).T)
    paths = [
        signal.lfilter([1], [1, -root], push) for root, push in zip(roots, pushes, strict=True)
    ]
    return (modes @ paths).real.T, u


def batches_of_v(rng, scale, size, episodes, noise=None):
    """Batches of `size` transitions, and whether they continue one another."""
    x, u = record_of_v(rng, scale, noise)
    if not episodes:
        return [(piece, True) for piece in pieces(x, u, size)]
    x = np.stack([x[t : len(u) + t : 20] for t in range(21)], axis=1)
    u, cuts = u.reshape(-1, 20, 1), range(0, len(x), size // 20)
    return [(lq.Trajectories(x[a : a + size // 20], u[a : a + size // 20]), False) for a in cuts]


def doubts(est):
    return {doubt.check for doubt in est.get_results()._ensemble.doubts}


def faults(batches):
    """The checks' verdict after each batch. They use no replicas, so no model is fitted."""
    watch = start_watch(lq.LeastSquares(), batches[0][0]._names, None)
    for count, (batch, continues) in enumerate(batches, 1):
        watch = watch.seeing(batch._rows, continues)
        yield (
            lambda watch=watch, count=count: (
                watch.review(watch.form, None, Recent(None, count)).fault
            )
        )


def false_alarms(options):
    def run(k, episodes, heavy):
        rng = np.random.default_rng([3, k])
        noise = (lambda size: rng.standard_t(4, size) / np.sqrt(2)) if heavy else None
        looks = faults(batches_of_v(rng, np.ones(100_000), 500, episodes, noise))
        seen = {fault.check for look in looks if (fault := look())}
        return "plant change" in seen, bool(seen)

    rows = []
    cases = {"Episodes of 20": (True, False), "One record, t(4) noise": (False, True)}
    for name, case in cases.items():
        found = each_run(options, 200, lambda k, case=case: run(k, *case))
        rows.append([name, len(found), *(f"{share:.1%}" for share in np.mean(found, axis=0))])
    return markdown(["Stream", "Runs", "Alarm", "Any check warns"], rows)


def alarm_delay(k, before, factor):
    """Transitions from a change in B to the alarm, with a look at every 100."""
    rng = np.random.default_rng([4, k])
    steady = batches_of_v(rng, np.ones(before), max(before // 20, 100), True)
    looks = faults(steady + batches_of_v(rng, np.full(2000, factor), 100, True))
    for count, look in enumerate(islice(looks, len(steady), None), 1):
        if (fault := look()) and fault.check == "plant change":
            return 100 * count
    return np.inf


def delays(options):
    rows = []
    for case in [(1000, 0.5), (10_000, 0.5), (100_000, 0.5), (10_000, 0.75)]:
        found = np.array(each_run(options, 200, lambda k, case=case: alarm_delay(k, *case)))
        middle, late = np.quantile(found, [0.5, 0.95], method="higher")
        cells = [f"{middle:,.0f}", f"{late:,.0f}", f"{(found <= 500).mean():.1%}"]
        rows.append([f"{case[0]:,}", case[1], len(found), *cells])
    headers = ["Transitions before", "Factor on B", "Runs", "Median delay", "95th percentile"]
    return markdown([*headers, "Found within 500"], rows)


def forgetful_fit(k, half_life, halved, episodes):
    """The fit after twenty half-lives of V, over the last ten of which B may be halved."""
    scale = np.repeat([1, 0.5 if halved else 1], 10 * half_life)
    ((logs, _),) = batches_of_v(np.random.default_rng([5, k]), scale, len(scale), episodes)
    model = lq.LeastSquares(half_life=half_life)
    est = from_logs(COST_V, model, n_replicas=REPLICAS, random_state=k).fit(logs)
    return est, lq.solve_riccati(lq.LinearDynamics(A_V, scale[-1] * B_V), COST_V).gain


def forgetting(options):
    def run(k, *case):
        est, truth = forgetful_fit(k, *case)
        return covers(est.conf_int(), truth).mean(), bool(doubts(est)), est.df_

    rows = []
    for half_life, episodes in [(30, False), (200, False), (200, True), (1000, True)]:
        row = [f"{half_life:,}", "Episodes of 20" if episodes else "One record"]
        for halved in (False, True):
            case = (half_life, halved, episodes)
            covered, warned, df = np.mean(each_run(options, 600, lambda k, c=case: run(k, *c)), 0)
            row += [f"{covered:.3f} ({warned:.1%})"]
        rows.append([*row, f"{df:.0f}"])
    headers = ["Half-life", "Log", "Steady (warned)", "Ten half-lives after B halves", "df"]
    return markdown(headers, rows)


def memory(options):
    rows = []
    for name, settings in {
        "Anytime intervals and the alarm": {"interval": "anytime"},
        "`half_life=1000`": {"dynamics": lq.LeastSquares(half_life=1000)},
    }.items():
        est, rng, sizes = from_logs(COST_V, **settings), np.random.default_rng(0), []
        for count in range(1, 1001):
            est.partial_fit(V.sample(500, 20, random_state=rng))
            if count in (10, 100, 1000):
                sizes.append(f"{len(pickle.dumps(est)) / 1e6:.2f}")
        rows.append([name, *sizes])
    return markdown(["MB held after", "100,000 transitions", "A million", "Ten million"], rows)


if __name__ == "__main__":
    tables = (anytime, anytime_costs, false_alarms, delays, forgetting, memory)
    run_tables(__doc__, "streams.md", {table.__name__: table for table in tables})
