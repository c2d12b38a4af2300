"""What a planned experiment gains on the true plant, how well that is foreseen, and its speed."""

import time
import warnings
from functools import partial

import numpy as np
from joblib import Parallel, delayed

import lqinfer as lq
from benchmarks.tables import markdown, run_tables
from tests.systems.experiments import (
    CHAIN,
    SENSED,
    UNSTABLE,
    one_run,
)
from tests.systems.random_systems import random_system


def _row(options, name, runs, *case):
    runs = max(10, round(runs * options.fraction))
    found = Parallel(options.jobs)(
        delayed(one_run)(*case[:4], seed, *case[4:]) for seed in range(runs)
    )
    before, signs, planned, after = np.transpose(found)

    def ratio(top, bottom):
        value = top.mean() / bottom.mean()
        return f"{value:.2f} ± {(top - value * bottom).std() / bottom.mean() / np.sqrt(runs):.2f}"

    means = (f"{values.mean():.3g}" for values in (before, signs, planned))
    return [name, runs, *means, ratio(planned, signs), ratio(after, planned)]


_HEADERS = [
    "Plant",
    "Runs",
    "Before",
    "Random signs",
    "Planned",
    "Planned / signs",
    "Predicted / planned",
]


def gains(options):
    model = lq.LeastSquares()
    cases = [
        ("Chain", 800, CHAIN, model, 100, 300),
        ("Chain, first log 20 times weaker", 150, CHAIN, model, 100, 300, 0.05),
        ("Chain, `half_life=200`", 200, CHAIN, lq.LeastSquares(half_life=200), 600, 300),
        ("Unstable", 150, UNSTABLE, model, 100, 300, 0.3),
        ("One noisy sensor, `HiddenState(2)`", 300, SENSED, lq.HiddenState(2), 400, 800),
    ]
    return markdown(_HEADERS, [_row(options, *case) for case in cases])


def random_plants(options):
    rows = []
    for seed in range(10):
        d, p, radius = 2 + seed % 4, 1 + seed % 3, (0.6, 0.8, 0.95)[seed // 2 % 3]
        name = f"d = {d}, p = {p}, radius {radius}"
        case = random_system(seed, d, p, radius), lq.LeastSquares(), 100, 300
        rows.append(_row(options, name, 100, *case))
    return markdown(_HEADERS, rows)


def speed(options):
    warnings.simplefilter("ignore", lq.LQInferWarning)

    def timed(work):
        work()
        times = []
        for _ in range(5):
            start = time.process_time()
            work()
            times.append(time.process_time() - start)
        return min(times)

    rows = []
    for name, system, model, logged, settings in [
        ("Chain", CHAIN, None, 100, {}),
        ("Chain, with `state_limits`", CHAIN, None, 100, {"state_limits": (-3, 3)}),
        ("Unstable", UNSTABLE, None, 100, {}),
        ("One noisy sensor", SENSED, lq.HiddenState(2), 400, {}),
    ]:
        logs = system.sample(
            1, logged, exploration=0.3 if system is UNSTABLE else 1, random_state=0
        )
        est = lq.BootstrapPGEstimator(lq.ExactOracle(system.cost, model), random_state=0)
        fit = timed(partial(est.fit, logs))
        short, long = (
            timed(partial(est.next_experiment, n, 1, **settings)) for n in (1000, 10_000)
        )
        times = (f"{1000 * seconds:,.0f} ms" for seconds in (fit, short, long))
        rows.append([name, *times, f"{short / fit:.1f}", f"{long / short:.1f}"])
    headers = ["Plant", "Fit", "1,000 steps", "10,000 steps", "1,000 steps / fit", "10,000 / 1,000"]
    return markdown(headers, rows)


if __name__ == "__main__":
    tables = {"gains": gains, "random_plants": random_plants, "speed": speed}
    run_tables(__doc__, "experiments", tables)
