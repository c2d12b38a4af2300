"""The coverage of 95% statements, by simulation."""

import itertools
import warnings

import numpy as np
from joblib import Parallel, delayed

import lqinfer as lq
from benchmarks.tables import markdown, run_tables
from tests.systems import plants
from tests.systems.plants import wald_pvalue
from tests.systems.random_systems import random_system

BENCHMARK = lq.benchmark_system()
HEAVY = lq.benchmark_system(noise="student_t")
ENTRYWISE = ["quantile", "se"]
REPLICAS = 400
# The warnings about small samples and weak identification.
DOUBTS = {"weak excitation", "unclear effect", "unclear direction", "few stabilized"}
DOUBTS |= {"near unit root", "few units", "few transitions", "dominant unit"}
UNEQUAL = [200] + [5] * 11
GRADED = [3, 4, 5, 5, 6, 8, 10, 12, 14, 17, 20, 25, 30, 40]


def from_logs(cost, **settings):
    return plants.from_logs(cost, lq.LeastSquares(), **settings)


def study(options, runs, seed=0, **arguments):
    runs = max(10, round(runs * options.fraction))
    found = lq.coverage_study(n_runs=runs, random_state=seed, n_jobs=options.jobs, **arguments)
    assert not found["refused"].any(), "a run was refused"
    return found.isel(size=0)


def figures(found):
    return [f"{value:.3f}" for value in np.atleast_1d(found)]


def entrywise(options, runs, seed, system, estimator, sizes, length=None, sampler=None):
    """The coverage of both entry-wise methods, the width, and the share of fits doubted.

    This is `coverage_study` without its labeled arrays, which take as long as these fits.
    """
    truth, estimator = system.optimal_gain, estimator.set_params(n_replicas=REPLICAS)

    def run(k):
        rng = np.random.default_rng([seed, k])
        logs = sampler(sizes, rng) if sampler else system.sample(sizes, length, random_state=rng)
        estimator.random_state = k
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lq.LQInferWarning)
            ensemble = estimator.fit(logs).get_results()._ensemble
            methods = (lq.Quantile(), lq.StandardError())
            bounds = [method.bounds(ensemble.gain, 0.05, "two-sided") for method in methods]
        covered = [(lower <= truth) & (truth <= upper) for lower, upper in bounds]
        doubted = any(doubt.check in DOUBTS for doubt in ensemble.all_findings)
        return covered, bounds[0][1] - bounds[0][0], ensemble.gain.estimate, doubted

    tasks = (delayed(run)(k) for k in range(max(10, round(runs * options.fraction))))
    covered, widths, estimates, doubted = map(
        np.array, zip(*Parallel(options.jobs)(tasks), strict=True)
    )
    ideal = np.diff(np.quantile(estimates, [0.025, 0.975], axis=0), axis=0)[0]
    width = np.median(widths[:, 0], axis=0).sum() / ideal[0].sum()
    return {
        "coverage": figures(covered.mean(axis=(0, 2, 3, 4))),
        "worst": f"{covered[:, 0, 0].mean(axis=0).min():.3f}",
        "width": f"{np.median(widths[:, 0].mean(axis=(1, 2))):.3f} ({width:.1f})",
        "doubted": f"{doubted.mean():.1%}",
    }


def _entrywise_cells(options, runs, seed, system, episodes, length=None, **settings):
    found = entrywise(
        options, runs, seed, system, from_logs(system.cost, **settings), episodes, length
    )
    return [*found["coverage"], found["doubted"]]


HEADERS = ["Quantile", "se", "Doubted"]


def logs(options):
    designs = {f"{n} episodes": (n, None) for n in (10, 20, 100)}
    designs |= {"One record of 200": (1, 200), "One of 200, eleven of 5": (12, UNEQUAL)}
    cases = [(name, noise, "exponential") for name in designs for noise in ("normal", "t(4)")]
    cases += [(name, "normal", "folded_normal") for name in ("10 episodes", "100 episodes")]
    rows = []
    for seed, (name, noise, weights) in enumerate(cases):
        system = BENCHMARK if noise == "normal" else HEAVY
        cells = _entrywise_cells(options, 400, seed, system, *designs[name], weights=weights)
        rows.append([name, noise, weights.replace("_", " "), *cells])
    return markdown(["Data", "Noise", "Weights", *HEADERS], rows)


def random_systems(options):
    designs = {f"{n} episodes": (n, None) for n in (10, 20, 100)}
    designs |= {
        "One record of 200": (1, 200),
        "One of 200, eleven of 5": (12, UNEQUAL),
        "14 of 3 to 40": (14, GRADED),
    }
    names = list(designs)
    cases = [
        (1, 1, 0.7, (0, 1, 3, 4)),
        (2, 1, 1.5, (0, 2, 5)),
        (3, 2, 0.9, (0, 3, 4)),
        (3, 1, 1.1, (1, 4, 5)),
        (5, 3, 1.2, (0, 1, 5)),
        (10, 4, 0.9, (0, 3)),
    ]
    rows = []
    for seed, (d, p, radius, chosen) in enumerate(cases):
        for k in chosen:
            heavy = len(rows) % 2
            system = random_system(
                100 + seed, d, p, radius, noise="student_t" if heavy else "gaussian"
            )
            # A small system has few entries to average over, so it needs more runs.
            runs = 500 if d < 3 else 200
            found = _entrywise_cells(options, runs, len(rows), system, *designs[names[k]])
            rows.append([d, p, radius, names[k], "t(4)" if heavy else "normal", *found])
    return markdown(["States", "Actions", "Radius", "Data", "Noise", *HEADERS], rows)


def unit_root(options):
    cases = [(0.997, 200, 10), (0.997, 200, 100), (1, 200, 100), (0.97, 200, 100)]
    cases += [(0.997, 1000, 100), (0.8, 200, 30)]
    rows = []
    for (root, steps, horizon), gain in itertools.product(cases, (0.0, 0.1)):
        case = plants.record(plants.slow_plant(root, horizon), steps, gain)
        found = entrywise(options, 500, len(rows), **case)
        rows.append([root, steps, horizon, "yes" if gain else "no", *_slow_cells(found)])
    return markdown(["a", "Steps", "Horizon", "Feedback", *SLOW_HEADERS], rows)


SLOW_HEADERS = ["Quantile", "Worst entry", "se", "Width", "Doubted"]


def _slow_cells(found):
    quantile, se = found["coverage"]
    return [quantile, found["worst"], se, found["width"], found["doubted"]]


def random_unit_roots(options):
    cases = [([1], 1), ([1, 0.6, -0.3], 2), ([0.99, 0.9, 0.7, 0.2], 1), ([1, 1], 2), ([1, 1, 1], 3)]
    rows = []
    for seed, (roots, p) in enumerate(cases):
        case = plants.record(plants.with_roots(300 + seed, roots, p, 50), 300)
        found = entrywise(options, 300, seed, **case)
        rows.append([", ".join(map(str, roots)), p, *_slow_cells(found)])
    return markdown(["Eigenvalues", "Actions", *SLOW_HEADERS], rows)


def real_plants(options):
    cases = {
        "Set points and an intercept, 20 episodes": plants.set_point(),
        "Second order, `lags=2`, 20 episodes": plants.second_order(),
        "A measured disturbance, 20 episodes": plants.disturbed(),
        "Time-varying, 40 episodes": plants.time_varying(),
        "Stationary gain, 20 episodes": plants.stationary(),
    }
    for case in cases.values():
        case["estimator"].set_params(n_replicas=REPLICAS)
    rows = [
        [name, *figures(study(options, 300, seed, methods=ENTRYWISE, **case)["coverage"]), ""][:5]
        for seed, (name, case) in enumerate(cases.items())
    ]
    return markdown(
        ["Plant", "Gains, quantile", "Gains, se", "Feedforward", "Spectral radius"], rows
    )


def statements(options):
    truth = BENCHMARK.optimal_gain.mT.ravel()
    refusals = {
        "Share of Wald tests refused, one stage": lambda est: np.isnan(wald_pvalue(est, truth[:8])),
        "Share refused, all stages": lambda est: np.isnan(wald_pvalue(est, truth)),
    }

    def unchanged(est):
        rng = np.random.default_rng([est.random_state, 1])
        logs = BENCHMARK.sample(est.df_ + 1, random_state=rng)
        other = from_logs(BENCHMARK.cost, n_replicas=REPLICAS, random_state=rng).fit(logs)
        return est.compare(other)["joint_pvalue"] > 0.05

    def column(runs, est, size, **more):
        checks = plants.joint_statements(BENCHMARK) | refusals | more
        joint = {"system": BENCHMARK, "methods": ["norm_ball", "simultaneous"], "checks": checks}
        found = study(options, runs, estimator=est, sizes=size, **joint)
        return dict(zip(found["statement"].values, figures(found["coverage"]), strict=True))

    est = from_logs(BENCHMARK.cost, n_replicas=REPLICAS)
    columns = [column(600, est, n, compare=unchanged) for n in (50, 10)]
    names = {
        "norm_ball": "Norm ball",
        "simultaneous": "Simultaneous band",
        "compare": "Comparison of two fits accepts",
    }
    rows = [[names.get(key, key), *(found.get(key, "") for found in columns)] for key in columns[0]]
    return markdown(["Statement", "50 episodes", "10 episodes"], rows)


def joint(options):
    """Tests and joint statements, where the replicas are few or lie off center."""
    double = lq.LinearDynamics([[1, 0.1], [0, 1]], [[0.005], [0.1]])
    double = lq.LQSimulator(double, lq.QuadraticCost(Q=np.eye(2), R=1, horizon=30), noise_cov=0.01)
    cases = {
        "Boeing 747, longitudinal, 12 episodes of 10": (plants.boeing_747(), 12, 10),
        "Boeing 747, lateral, 12 episodes of 10": (plants.boeing_747(lateral=True), 12, 10),
        "An integrator, one record of 200": (plants.integrator(), 1, 200),
        "The same, with costly actions": (plants.integrator(0.1, 0.05, 10, 100), 1, 200),
        "A double integrator, one record of 300": (double, 1, 300),
        "a = 1 above, one record of 200": (plants.slow_plant(1, 100), 1, 200),
    }

    def run(system, episodes, length, k):
        est, truth = (
            from_logs(system.cost, n_replicas=REPLICAS, random_state=k),
            system.optimal_gain,
        )
        with warnings.catch_warnings(action="ignore", category=lq.LQInferWarning):
            est.fit(system.sample(episodes, length, random_state=np.random.default_rng([1, k])))
            gain, first = est.get_results()._ensemble.gain, truth[0].T.ravel()
            pair = first[:2]
            return [
                np.mean(est.t_test((np.eye(len(first), truth.size), first)).pvalue > 0.05),
                est.wald_test((np.eye(len(pair), truth.size), pair)).pvalue > 0.05,
                est.conf_region().contains(truth),
                lq.Simultaneous()._covers(gain, 0.05, truth),
            ]

    rows = []
    for name, case in cases.items():
        tasks = (delayed(run)(*case, k) for k in range(max(10, round(600 * options.fraction))))
        rows.append([name, *figures(np.mean(Parallel(options.jobs)(tasks), axis=0))])
    return markdown(["Plant", "Interval and t test", "Wald test", "Norm ball", "Band"], rows)


def power(options):
    """The hypothesis is that the gains are those of a plant whose B is smaller by some share."""
    checks, shares = {}, (0.0, 0.05, 0.1, 0.2, 0.3)
    for share in shares:
        dynamics = lq.LinearDynamics(BENCHMARK.dynamics.A, (1 - share) * BENCHMARK.dynamics.B)
        null = lq.solve_riccati(dynamics, BENCHMARK.cost).gain
        checks |= {
            f"one {share}": lambda est, K=null: wald_pvalue(est, K[0].T.ravel()) < 0.05,
            f"all {share}": lambda est, K=null: wald_pvalue(est, K.mT.ravel()) < 0.05,
            f"step {share}": lambda est, K=null: est.adjusted_pvalues(K)["adjusted"].min() < 0.05,
        }
    est = from_logs(BENCHMARK.cost, n_replicas=REPLICAS)
    found = study(options, 300, 1, system=BENCHMARK, estimator=est, sizes=50, checks=checks)
    rates = found["coverage"].values[1:].reshape(len(shares), 3)
    rows = [[f"{share:.0%}", *figures(row)] for share, row in zip(shares, rates, strict=True)]
    return markdown(["B smaller by", "Wald, one stage", "Wald, all stages", "Step-down"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", lq.LQInferWarning)
    tables = (
        logs,
        random_systems,
        unit_root,
        random_unit_roots,
        real_plants,
        statements,
        joint,
        power,
    )
    run_tables(__doc__, "coverage", {table.__name__: table for table in tables})
