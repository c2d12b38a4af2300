"""Coverage where the episodes of a group share shocks."""

import sys
import warnings
from collections import Counter

import numpy as np
from joblib import Parallel, delayed

import lqinfer as lq
from benchmarks.tables import markdown, run_tables
from tests.systems.plants import covers, from_logs
from tests.systems.shared_shocks import COST, A, B, held, logs, plant, without_groups

_STEPS = 8


def one_run(system, n_groups, labeled, seed):
    """What is covered, the warnings, and the model."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng([2026, n_groups, seed])
    data = system.sample(n_groups * system.group_size, random_state=rng)
    est = from_logs(system.cost, random_state=seed)
    try:
        est.fit(data if labeled else without_groups(data))
    except lq.NotIdentifiedError:
        return [0.0] * 3, ("refused",), "none"
    return held(system, est), tuple(est.diagnostics()["check"]), type(est.model_).__name__


def table(options, cases):
    """`cases` maps a name to a system, its groups, whether they are labeled, and the runs."""
    rows = []
    for name, (*case, runs) in cases.items():
        runs = max(2, round(runs * options.fraction))
        found = Parallel(options.jobs)(delayed(one_run)(*case, seed) for seed in range(runs))
        covered, checks, models = zip(*found, strict=True)
        shares = (f"{share:.3f}" for share in np.nanmean(covered, axis=0))
        rows.append([name, runs, *shares, f"{np.mean([bool(own) for own in checks]):.1%}"])
        counts = dict(Counter(sum(checks, ()))), dict(Counter(models))
        larger = f"{np.isnan(covered).any(axis=1).sum()} on more states, left out"
        print(*rows[-1], *counts, larger, sep=" | ", file=sys.stderr, flush=True)
    return markdown(["Logs", "Runs", "Gains", "Saving", "Excess cost", "Warned"], rows)


def shared(options):
    base, sharing = lq.benchmark_system(), {"group_size": 8, "shared_noise": 0.5}
    known = {name: getattr(base, name) for name in ("noise_cov", "initial_mean", "initial_cov")}
    four_states = lq.LQSimulator(base.dynamics, base.cost, **known, **sharing)
    cases = {
        "Half of the noise shared": (plant(), 30, True, 500),
        "The same, without labels": (plant(), 30, False, 100),
        "Nine tenths shared": (plant(0.9), 30, True, 500),
        "None shared": (plant(0), 30, True, 500),
        "10 groups": (plant(), 10, True, 500),
        "The benchmark system, 8 to a group": (four_states, 30, True, 500),
    }
    return table(options, cases)


def other_models(options):
    varied = {"B_spread": 0.4 * B[None], "per_day": 10}
    cases = {
        "Sensor noise of 0.4": (plant(per_day=10, sensor_cov=0.16), 30, True, 150),
        "B varies by 40% per step": (plant(per="step", **varied), 30, True, 300),
        "B varies by 40% per episode": (plant(per="episode", **varied), 30, True, 200),
    }
    return table(options, cases)


def loaded_run(load, seed):
    warnings.simplefilter("ignore")
    est = from_logs(COST, random_state=seed).fit(logs([2026, seed], share=0.3, load=load))
    truth = np.cumsum([np.linalg.matrix_power(A, k) @ B for k in range(_STEPS)], axis=0)
    covered, warned = covers(est.step_response(_STEPS), truth).mean(), len(est.diagnostics()) > 0
    return covered, warned, (1 - covered) * (not warned)


def loads(options):
    rows = []
    for load, runs in ((0.2, 100), (0.3, 60), (0.6, 40)):
        runs = max(2, round(runs * options.fraction))
        found = Parallel(options.jobs)(delayed(loaded_run)(load, seed) for seed in range(runs))
        rows.append([load, runs, *(f"{share:.2f}" for share in np.mean(found, axis=0))])
    return markdown(["Load, over the noise", "Runs", "Covered", "Warned", "Silent misses"], rows)


if __name__ == "__main__":
    run_tables(__doc__, "groups", {own.__name__: own for own in (shared, other_models, loads)})
