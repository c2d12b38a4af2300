"""What a simulator's rollouts buy: errors against the floor, and coverage."""

import warnings

import numpy as np
from sklearn.base import clone

import lqinfer as lq
from benchmarks.coverage import BENCHMARK, HEAVY, figures, study
from benchmarks.tables import markdown, run_tables
from tests.systems import environments, plants
from tests.systems.random_systems import black_box, random_system


def from_costs(n_replicas=400, **oracle):
    oracle = lq.ZerothOrderOracle(**oracle)
    return lq.BootstrapPGEstimator(oracle, initial_gain=0.4, n_replicas=n_replicas)


def _outcome(found):
    shares = figures([found["coverage"][0], found["mc_error"][0]])
    return [
        found.attrs["n_runs"],
        "{} ± {}".format(*shares),
        f"{float(found['warned']):.0%}",
        f"{float(found['error']):.4f}",
    ]


def budgets(options):
    cases = [("Benchmark", BENCHMARK, budget, 100) for budget in (30_000, 40_000)]
    cases.append(("Benchmark, t(4) noise", HEAVY, 40_000, 50))
    shapes = [(1, 1, 0.7, 10), (2, 1, 1.3, 5), (3, 2, 0.9, 10), (5, 2, 1.1, 8), (6, 3, 0.9, 5)]
    for seed, (d, p, radius, horizon) in enumerate(shapes):
        scale = 10.0 ** (3 * seed - 6)
        system = random_system(200 + seed, d, p, radius, horizon=horizon, cost_scale=scale)
        cases.append((f"d = {d}, p = {p}, T = {horizon}, radius {radius}", system, 40_000, 50))
    rows = []
    for name, system, budget, runs in cases:
        found = study(options, runs, system=system, estimator=from_costs(), sizes=budget)
        # Error falls as the root of the budget.
        ratio = (float(found["error"]) / environments.floor_error(system, budget)) ** 2
        rows.append([name, f"{budget:,}", *_outcome(found), f"{ratio:.2f}"])
    headers = ["System", "Budget", "Runs", "Coverage", "Warned", "Error", "Rollouts over floor"]
    return markdown(headers, rows)


def statements(options):
    joint = {"methods": ["norm_ball", "simultaneous"], "checks": plants.joint_statements(BENCHMARK)}
    found = study(options, 400, system=BENCHMARK, estimator=from_costs(), sizes=250_000, **joint)
    names = {"norm_ball": "Norm ball", "simultaneous": "Simultaneous band"}
    shares = zip(found["statement"].values, figures(found["coverage"]), strict=True)
    return markdown(["Statement", "Coverage"], [[names.get(k, k), share] for k, share in shares])


def wald(options):
    """A test of all 80 gains inverts their covariance, which takes more replicas."""
    name = "Wald test accepts, all stages"
    check = {name: plants.joint_statements(BENCHMARK)[name]}
    case = {"system": BENCHMARK, "estimator": from_costs(1000), "sizes": 250_000}
    found = study(options, 300, 1, checks=check, **case)["coverage"].sel(statement=name)
    return markdown(["Statement", "Coverage"], [[name, *figures(found)]])


def _covered(fits, truth):
    shares = [plants.covers(est.conf_int(), truth).mean() for est in fits]
    warned = np.mean([len(est.diagnostics()) > 0 for est in fits])
    error = np.mean([np.abs(est.gain_ - truth).mean() for est in fits])
    spread = np.std(shares, ddof=1) / np.sqrt(len(fits))
    return [len(fits), f"{np.mean(shares):.3f} ± {spread:.3f}", f"{warned:.0%}", f"{error:.4f}"]


def noisy_rewards(options):
    runs, rows = range(max(10, round(100 * options.fraction))), []
    bases = {"Benchmark": BENCHMARK, "d = 3, p = 1, radius 1.1": random_system(7, 3, 1, 1.1)}
    for name, base in bases.items():
        system = environments.without_last_cost(base, horizon=20)
        simulator = environments.with_noisy_costs(system, 1.0)
        budget = 2500 * system.n_actions * system.n_states
        constant = from_costs(stationary=True, budget=budget)
        fits = [clone(constant).set_params(random_state=run).fit(simulator) for run in runs]
        found = _covered(fits, environments.best_constant_gain(system))
        rows.append([name, "Stationary, 20 stages", f"{budget:,} rollouts", *found])
        for horizon in (10, None):
            system, fits = environments.without_last_cost(base, horizon=horizon, x_target=1), []
            for run in runs:
                logs = environments.logs_with_costs(system, 50, 10, 1.0, np.random.default_rng(run))
                est = plants.from_logs(lq.LearnedCost(horizon), n_replicas=400, random_state=run)
                fits.append(est.fit(logs))
            found = _covered(fits, system.optimal_gain)
            rows.append([name, f"`LearnedCost({horizon})`", "500 steps", *found])
    return markdown(["System", "Method", "Spent", "Runs", "Coverage", "Warned", "Error"], rows)


def pendulum(options):
    short, long = (lq.GymSimulator(environments.Upright(), horizon=T) for T in (10, 200))
    linearized, logs = environments.linearized_pendulum, short.sample(100, random_state=0)
    staged, stationary_gain = (linearized(horizon).optimal_gain for horizon in (10, None))
    constant = environments.best_constant_gain(linearized(200))
    cases = [
        ("A gain for each of 10 stages", lq.ZerothOrderOracle(5000), short, staged),
        ("Stationary, 200 stages", lq.ZerothOrderOracle(1500, stationary=True), long, constant),
        ("`LearnedCost(None)`", lq.ExactOracle(lq.LearnedCost(None)), logs, stationary_gain),
    ]
    rows = []
    for name, oracle, data, truth in cases:
        est, nonzero = lq.BootstrapPGEstimator(oracle, random_state=0).fit(data), truth != 0
        spent = f"{oracle.budget:,} rollouts" if hasattr(oracle, "budget") else "1,000 steps"
        error = np.abs(est.gain_[nonzero] / truth[nonzero] - 1).max()
        covered = f"{plants.covers(est.conf_int(), truth)[nonzero].sum()} of {nonzero.sum()}"
        warned = ", ".join(est.diagnostics()["check"]) or "none"
        rows.append([name, spent, f"{error:.2%}", covered, warned])
    return markdown(["Method", "Spent", "Largest error", "Gains covered", "Warnings"], rows)


def averaged_steps(options):
    unseeded = {"estimator": from_costs(1000), "sampler": lambda *_: black_box(BENCHMARK, False)}
    cases = [
        (
            "200 rollout replicas",
            20_000_000,
            100,
            {"estimator": from_costs(200, replicas="rollout")},
        ),
        ("Unseeded", 1_000_000, 60, unseeded),
        ("Unseeded", 2_000_000, 60, unseeded),
    ]
    rows = [
        [name, f"{size:,}", *_outcome(study(options, runs, system=BENCHMARK, sizes=size, **case))]
        for name, size, runs, case in cases
    ]
    return markdown(["Benchmark", "Budget", "Runs", "Coverage", "Warned", "Error"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", lq.LQInferWarning)
    tables = (budgets, statements, wald, noisy_rewards, pendulum, averaged_steps)
    run_tables(__doc__, "rollouts", {table.__name__: table for table in tables})
