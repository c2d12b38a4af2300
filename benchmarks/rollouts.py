"""What a simulator's rollouts buy: errors against the floor, and coverage."""

import warnings

import lqinfer as lq
from benchmarks import environments, plants
from benchmarks.coverage import BENCHMARK, HEAVY, figures, study
from benchmarks.systems import black_box, random_system
from benchmarks.tables import markdown, run_tables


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
    tables = (budgets, statements, averaged_steps)
    run_tables(__doc__, "simulators.md", {table.__name__: table for table in tables})
