"""The coverage of 95% statements, by simulation."""

import warnings

import numpy as np

import lqinfer as lq
from benchmarks import plants
from benchmarks.plants import from_logs, wald_pvalue
from benchmarks.systems import random_system
from benchmarks.tables import markdown, run_tables

BENCHMARK = lq.benchmark_system()
HEAVY = lq.benchmark_system(noise="student_t")
ENTRYWISE = ["quantile", "se"]
UNEQUAL = [200] + [5] * 11
GRADED = [3, 4, 5, 5, 6, 8, 10, 12, 14, 17, 20, 25, 30, 40]


def study(options, runs, seed=0, **arguments):
    runs = max(10, round(runs * options.fraction))
    found = lq.coverage_study(n_runs=runs, random_state=seed, n_jobs=options.jobs, **arguments)
    assert not found["refused"].any(), "a run was refused"
    return found.isel(size=0)


def figures(found):
    return [f"{value:.3f}" for value in np.atleast_1d(found)]


def _both_weights(options, seed, system, episodes, length=None):
    common = {"system": system, "sizes": episodes, "length": length, "methods": ENTRYWISE}
    # A small system has few entries to average over, so it needs more runs for the same error.
    runs = 4000 if system.n_states < 3 else 1000
    found = [
        study(options, runs, seed, estimator=from_logs(system.cost, weights=weights), **common)
        for weights in ("exponential", "folded_normal")
    ]
    return [
        *figures(found[0]["coverage"]),
        *figures(found[1]["coverage"]),
        f"{float(found[0]['warned']):.1%}",
    ]


HEADERS = ["Exp, quantile", "Exp, se", "Folded, quantile", "Folded, se", "Warned"]


def logs(options):
    designs = {f"{n} episodes": (n, None) for n in (10, 20, 100)}
    designs |= {"One record of 200": (1, 200), "One of 200, eleven of 5": (12, UNEQUAL)}
    cases = [(name, noise) for name in designs for noise in ("normal", "t(4)")]
    rows = [
        [
            name,
            noise,
            *_both_weights(
                options, seed, BENCHMARK if noise == "normal" else HEAVY, *designs[name]
            ),
        ]
        for seed, (name, noise) in enumerate(cases)
    ]
    return markdown(["Data", "Noise", *HEADERS], rows)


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
            found = _both_weights(options, len(rows), system, *designs[names[k]])
            rows.append([d, p, radius, names[k], "t(4)" if heavy else "normal", *found])
    return markdown(["States", "Actions", "Radius", "Data", "Noise", *HEADERS], rows)


def unit_root(options):
    rows = []
    for horizon in (10, 50, 200, None):
        row = [horizon or "Stationary"]
        A = np.array([[0.997, 0.05], [0.0, 0.8]])
        cost = lq.QuadraticCost(Q=np.eye(2), R=10, horizon=horizon)
        system = lq.LQSimulator(lq.LinearDynamics(A, [[0.1], [0.3]]), cost, noise_cov=0.05)
        for correct in (False, True):
            est = from_logs(cost, lq.LeastSquares(bias_correction=correct))
            found = study(
                options, 1000, system=system, estimator=est, sizes=1, length=200, methods=ENTRYWISE
            )
            row += [*figures(found["coverage"]), f"{float(found['warned']):.0%}"]
        rows.append(row)
    return markdown(
        ["Horizon", "Quantile", "se", "Warned", "Corrected: quantile", "se", "Warned"], rows
    )


def real_plants(options):
    cases = {
        "Set points and an intercept, 20 episodes": plants.set_point(),
        "Second order, `lags=2`, 20 episodes": plants.second_order(),
        "A measured disturbance, 20 episodes": plants.disturbed(),
        "Time-varying, 40 episodes": plants.time_varying(),
        "Stationary gain, 20 episodes": plants.stationary(),
    }
    rows = [
        [name, *figures(study(options, 1000, seed, methods=ENTRYWISE, **case)["coverage"]), ""][:5]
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
        other = from_logs(BENCHMARK.cost, random_state=rng).fit(logs)
        return est.compare(other)["joint_pvalue"] > 0.05

    def column(runs, est, size, **more):
        checks = plants.joint_statements(BENCHMARK) | refusals | more
        joint = {"system": BENCHMARK, "methods": ["norm_ball", "simultaneous"], "checks": checks}
        found = study(options, runs, estimator=est, sizes=size, **joint)
        return dict(zip(found["statement"].values, figures(found["coverage"]), strict=True))

    columns = [column(1000, from_logs(BENCHMARK.cost), n, compare=unchanged) for n in (50, 10)]
    names = {
        "norm_ball": "Norm ball",
        "simultaneous": "Simultaneous band",
        "compare": "Comparison of two fits accepts",
    }
    rows = [[names.get(key, key), *(found.get(key, "") for found in columns)] for key in columns[0]]
    return markdown(["Statement", "50 episodes", "10 episodes"], rows)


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
    est = from_logs(BENCHMARK.cost)
    found = study(options, 1000, 1, system=BENCHMARK, estimator=est, sizes=50, checks=checks)
    rates = found["coverage"].values[1:].reshape(len(shares), 3)
    rows = [[f"{share:.0%}", *figures(row)] for share, row in zip(shares, rates, strict=True)]
    return markdown(["B smaller by", "Wald, one stage", "Wald, all stages", "Step-down"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", lq.LQInferWarning)
    tables = (logs, random_systems, unit_root, real_plants, statements, power)
    run_tables(__doc__, "coverage.md", {table.__name__: table for table in tables})
