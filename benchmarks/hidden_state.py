"""The hidden-state model: its coverage, speed and memory."""

import subprocess
import sys
import time
import warnings
from functools import partial

import numpy as np

import lqinfer as lq
from benchmarks.tables import markdown, run_tables
from tests.systems.hidden_plants import (
    heater,
    held_actions,
    slow,
    step_coverage,
    two_states,
)

FEEDBACK = [[0.5, 0.8]]


def estimator(cost, model, **settings):
    return lq.BootstrapPGEstimator(lq.ExactOracle(cost, model), **settings)


def study(options, runs, plant, episodes, steps, order="auto", **extra):
    est = estimator(plant.cost, lq.HiddenState(order), n_replicas=399)
    found = lq.coverage_study(
        plant,
        est,
        episodes,
        length=steps,
        n_runs=max(2, round(runs * options.fraction)),
        random_state=2026,
        n_jobs=options.jobs,
        **extra,
    )
    return found.squeeze("size")


def coverage_table(options, cases):
    rows = []
    for name, plant, episodes, steps, *sampler in cases:
        checks = {"step": partial(step_coverage, plant)}
        found = study(
            options, 150, plant, episodes, steps, checks=checks, sampler=(*sampler, None)[0]
        )
        gains, step = (
            f"{value:.3f} ± {error:.3f}" if np.isfinite(error) else "none"
            for value, error in zip(found["coverage"].values, found["mc_error"].values, strict=True)
        )
        shares = (f"{found[key].item():.1%}" for key in ("right_order", "warned", "refused"))
        rows.append([name, found.attrs["n_runs"], gains, step, *shares])
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    headers = ["Logs", "Runs", "Gains", "Step response", "Right order", "Warned", "Refused"]
    return markdown(headers, rows)


def _heater_logs(_, rng):
    return held_actions(heater(), 720, rng)


def coverage(options):
    cases = [
        ("Sensor sd 0.1", two_states(0.1), 1, 1000),
        ("Sensor sd 0.3, under feedback", two_states(0.3, logging_gain=FEEDBACK), 1, 1000),
        ("Sensor sd 0.3, t(4) noise", two_states(0.3, noise="student_t"), 1, 1000),
        ("Sensor sd 0.3, 100 episodes of 10 steps", two_states(0.3), 100, 10),
        ("Heater board, 720 steps", heater(), 1, 720, _heater_logs),
    ]
    return coverage_table(options, cases)


def unit_roots(options):
    rows = []
    cases = [(0.997, 200, 10), (0.997, 200, 100), (1, 200, 100), (0.97, 200, 100)]
    for a, steps, horizon in [*cases, (0.997, 1000, 100), (0.8, 200, 30)]:
        cells = []
        for gain in (0.0, [[0.05, 0.2]]):
            found = study(options, 200, slow(a, horizon, logging_gain=gain), 1, steps, 2)
            cells += [f"{found['coverage'].item():.3f} ± {found['mc_error'].item():.3f}"]
            cells += [f"{found['width'].item():.3f}"]
        rows.append([f"{a}, {steps}, {horizon}", found.attrs["n_runs"], *cells])
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    headers = ["a, steps, horizon", "Runs", "Open loop", "Width", "Under feedback", "Width"]
    return markdown(headers, rows)


def widths(options):
    rows, runs = [], max(2, round(40 * options.fraction))
    for name, plant, episodes, steps in [
        ("Two states, 1,000 steps", two_states(0), 1, 1000),
        ("Two states, 100 episodes of 10", two_states(0), 100, 10),
        ("Benchmark system, 1,000 steps", lq.benchmark_system(), 1, 1000),
        ("Benchmark system, 50 episodes of 10", lq.benchmark_system(), 50, 10),
    ]:
        hidden = study(options, 40, plant, episodes, steps, plant.n_states)["width"].item()
        est = estimator(plant.cost, lq.LeastSquares(), n_replicas=399)
        plain = lq.coverage_study(
            plant, est, episodes, length=steps, n_runs=runs, random_state=2026
        )
        rows.append([name, runs, f"{hidden / plain['width'].item():.2f}"])
    return markdown(["Noise-free sensors", "Runs", "Width over least squares'"], rows)


def seconds(work, repeats=1):
    """The result, and the least processor time."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
    return result, min(times)


def speed(options):
    from statsmodels.tsa.statespace.varmax import VARMAX

    plant = two_states(0.1)

    def ours(rows, model, repeats):
        data, est = plant.sample(1, rows, random_state=0), estimator(plant.cost, model)
        spent = seconds(lambda: est.fit(data).conf_int(), repeats)[1]
        assert isinstance(est.model_, lq.HiddenState)
        return spent

    table = plant.sample(1, 1000, random_state=0).to_frame().to_numpy()
    peer = VARMAX(table[1:, :2], table[:-1, 2:], order=(1, 0), measurement_error=True)
    slowest = seconds(lambda: peer.fit(disp=False, maxiter=1000).conf_int(), 3)[1]
    rows = [["statsmodels' VARMAX, 1,000 rows", f"{slowest:.2f}", "", ""]]
    for name, model in (("The default model", None), ("`HiddenState(2)`", lq.HiddenState(2))):
        before = None
        for size in (10**3, 10**4, 10**5, 10**6):
            spent = ours(size, model, 2 if size > 10**4 else 7)
            ratios = ["", f"{spent / before:.1f}"] if before else [f"{slowest / spent:.0f}", ""]
            rows.append([f"{name}, {size:,} rows", f"{spent:.3f}", *ratios])
            before = spent
    headers = ["Fit with intervals", "Seconds", "Times as fast as VARMAX", "Over the row above"]
    return markdown(headers, rows)


_STREAM = """
import resource, time, lqinfer as lq
from tests.systems.hidden_plants import two_states
plant = two_states(0.1)
est = lq.BootstrapPGEstimator(lq.ExactOracle(plant.cost, lq.HiddenState()))
for batch in range(100):
    est.partial_fit(plant.sample(1, 100_000, random_state=batch))
error = abs(est.gain_ - plant.optimal_gain) / est.conf_int().pipe(lambda c: c.upper - c.lower)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
print(f"{peak:.0f} {time.process_time():.0f} {4 * error.max().item():.1f}")
"""


def memory(options):
    done = subprocess.run([sys.executable, "-c", _STREAM], capture_output=True, check=True)
    headers = ["Stream", "Peak MB", "Seconds", "Largest error in a gain, in standard errors"]
    return markdown(headers, [["Ten million rows in 100 batches", *done.stdout.decode().split()]])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    tables = (coverage, unit_roots, widths, speed, memory)
    run_tables(__doc__, "hidden_state", {table.__name__: table for table in tables})
