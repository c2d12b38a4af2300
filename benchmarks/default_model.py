"""The default model: its coverage, its fit to real plants, and its time.

The real files are read from the folder that LQINFER_DATA names, by default ../shared/data.
"""

import sys
import warnings
from collections import Counter
from functools import partial

import numpy as np
from joblib import Parallel, delayed

import lqinfer as lq
from benchmarks.hidden_state import seconds
from benchmarks.tables import markdown, run_tables
from tests.systems.real_plants import fitted_to, real_logs
from tests.systems.working_plants import (
    FAST,
    PAIR,
    SHAPES,
    SLOW,
    UNDER_PI,
    VALVE,
    S,
    default_fit,
    many_sensors,
    random_plants,
)

_STEPS = 20


def one_run(plant, seed):
    """The share of the step response that is covered, its width, any warning, and the model."""
    warnings.simplefilter("ignore")
    try:
        est = default_fit(plant.sample([2026, seed]), seed=seed)
    except lq.NotIdentifiedError:
        return 0.0, np.nan, ("refused",), "none"
    found, truth = est.step_response(_STEPS), plant.step_response(_STEPS)
    low, high, model = found["lower"].values, found["upper"].values, est.model_
    held = (low <= truth + 1e-12) & (truth - 1e-12 <= high)
    name = "least squares"
    if isinstance(model, lq.HiddenState):
        name = (
            f"order {model.order}" + ", delay" * bool(model.delay) + ", drift" * bool(model.drift)
        )
    return held.mean(), (high - low).mean(), tuple(est.diagnostics()["check"]), name


def coverage_table(options, heading, cases):
    rows, runs = [], max(2, round(500 * options.fraction))
    for name, plant in cases.items():
        found = Parallel(options.jobs)(delayed(one_run)(plant, seed) for seed in range(runs))
        held, widths, checks, models = zip(*found, strict=True)
        model, count = Counter(models).most_common(1)[0]
        share = f"{np.mean(held):.3f} ± {np.std(held) / np.sqrt(runs):.3f}"
        warned = np.mean([bool(own) for own in checks])
        cells = [f"{np.nanmedian(widths):.3f}", f"{model}, {count / runs:.0%}", f"{warned:.1%}"]
        rows.append([name, runs, share, *cells])
        print(*rows[-1], dict(Counter(sum(checks, ()))), sep=" | ", file=sys.stderr, flush=True)
    return markdown([heading, "Runs", "Covered", "Width", "Usual model", "Warned"], rows)


def sensor_noise(options):
    cases = {
        f"{name}, {ratio:g}": plant.but(sensor=ratio * plant.noise)
        for name, plant in (("Fast", FAST), ("Slow", SLOW))
        for ratio in (0, 0.2, 0.5, 1, 2)
    }
    return coverage_table(options, "Plant, sensor noise over its own", cases)


def working(options):
    lag = S.but(sensor=0.05)
    regulated = lag.but(pi=(0.5, 0.05), hold=50)
    cases = {
        "Lag, with a load": lag.but(load=0.05),
        "Valve, with a load": VALVE.but(load=0.02, hold=10),
        "Two loops, with loads": PAIR.but(load=0.03),
        "Lag, under PI": regulated,
        "Valve, under PI": UNDER_PI,
        "Lag, with both": regulated.but(load=0.02),
        "Valve, with both": UNDER_PI.but(load=0.01),
    }
    return coverage_table(options, "Logs", cases)


def random(options):
    names = (
        f"{n}, {d}, {p}, {('open', 'closed')[k % 2]} loop" for k, (n, d, p) in enumerate(SHAPES)
    )
    cases = dict(zip(names, random_plants(), strict=True))
    return coverage_table(options, "Order, sensors, actions", cases)


def _benchmark_fit(logs, model):
    """The gains, and the widths of their intervals."""
    est = default_fit(logs, lq.benchmark_system().cost, model, n_replicas=1000)
    ends = est.conf_int()
    return est.gain_, (ends["upper"] - ends["lower"]).values


def _beside_least_squares(options, compare):
    """For each size of log, its first two cells and what `compare` makes of each run's two fits."""
    for episodes, runs in ((10, 200), (50, 200), (1000, 200), (100_000, 5)):
        found = []
        for seed in range(max(2, round(runs * options.fraction))):
            logs = lq.benchmark_system().sample(episodes, random_state=seed)
            fits = (partial(_benchmark_fit, logs, model) for model in (None, lq.LeastSquares()))
            found.append(compare(*fits))
        yield [f"{episodes:,}", len(found)], np.array(found)


def price(options):
    def widening(default, plain):
        (gain, width), (plain_gain, narrower) = default(), plain()
        return np.mean(width / narrower) if np.array_equal(gain, plain_gain) else np.nan

    rows = [
        [*cells, f"{np.isfinite(ratios).mean():.1%}", f"{np.nanmean(ratios):.2f}"]
        for cells, ratios in _beside_least_squares(options, widening)
    ]
    return markdown(["Episodes", "Runs", "Same gains", "Width"], rows)


def overhead(options):
    _benchmark_fit(lq.benchmark_system().sample(50, random_state=0), None)
    rows = []
    for cells, times in _beside_least_squares(options, lambda *fits: [seconds(f)[1] for f in fits]):
        usual, total = np.median(np.divide(*times.T)), np.divide(*times.sum(axis=0))
        rows.append([*cells, f"{usual:.2f}", f"{total:.2f}"])
    return markdown(["Episodes", "Runs", "Time, median", "Time, all runs"], rows)


def n4sid(logs, order):
    """SIPPY takes one record, so episodes are laid end to end."""
    from sippy_unipi import system_identification

    table = logs.to_frame().dropna().to_numpy()
    y, u = np.hsplit(table - table.mean(axis=0), [len(logs.state_names)])
    horizon = max(20, order + 1)
    return system_identification(y.T, u.T, "N4SID", SS_fixed_order=order, SS_f=horizon)


def held_out_fit(model, train, test):
    """As `validate` gives it, with the first state fitted to the 50 rows of warm-up."""
    d, order, center = len(train.state_names), len(model.A), train.to_frame().dropna().mean()
    episodes = [(z - center).to_numpy() for _, z in test.to_frame().dropna().groupby("episode")]
    observed, errors = np.vstack([z[50:, :d] for z in episodes]), []
    for z in episodes:
        x, path = np.eye(order, order + 1), []
        for row in z:
            path.append(model.C @ x)
            x = model.A @ x
            x[:, -1] += model.B @ row[d:]
        path = np.array(path)
        free = z[:, :d] - path[..., -1]
        first = np.linalg.lstsq(path[:50, :, :-1].reshape(-1, order), free[:50].ravel())[0]
        errors.append((free - path[..., :-1] @ first)[50:])
    ratio = np.linalg.norm(np.vstack(errors), axis=0) / observed.std(axis=0)
    return np.mean(100 * (1 - ratio / len(observed) ** 0.5))


def nine_orders(logs):
    d = len(logs.state_names)
    return [n4sid(logs, order) for order in range(d, d + 9)]


def _warm_up():
    logs = VALVE.but(load=0.02).sample(0)
    fitted_to(logs, None).validate(logs)
    n4sid(logs, 2)


def real(options):
    rows = []
    for name, train, test in real_logs():
        est = fitted_to(train, None)
        found = est.validate(test, warm_up=50, steps=None)
        plain = fitted_to(train, lq.LeastSquares()).validate(test, warm_up=50, steps=None)
        peer = np.nanmax([held_out_fit(model, train, test) for model in nine_orders(train)])
        model = est.model_
        parts = {f"delay {model.delay}": model.delay, "drift": model.drift}
        parts |= {"feedthrough": model.feedthrough}
        taken = ", ".join([f"Order {model.order}", *(part for part, on in parts.items() if on)])
        fits = (f"{value:.1f}" for value in (found["fit"].mean(), peer, plain["fit"].mean()))
        rows.append([name, taken, *fits, f"{found['coverage'].mean():.2f}"])
    headers = ["Plant", "Model", "Fit", "SIPPY's best", "Least squares", "Band holds"]
    return markdown(headers, rows)


def search(options):
    rows = []
    _warm_up()
    for name, train, _ in real_logs():
        works = partial(fitted_to, train, None), partial(nine_orders, train)
        rows.append([name, *(f"{seconds(work)[1]:.1f}" for work in works)])
    return markdown(["Plant", "Seconds", "SIPPY's seconds"], rows)


def sensors(options):
    rows = []
    _warm_up()
    for n, d in ((6, 6), (12, 12), (20, 20), (4, 20)):
        logs, truth = many_sensors(n, d)
        found, spent = seconds(lambda logs=logs: fitted_to(logs, None).step_response(_STEPS))
        held = ((found["lower"] <= truth) & (truth <= found["upper"])).mean()
        peer = seconds(partial(nine_orders, logs))[1]
        rows.append([d, n, f"{held:.2f}", f"{spent:.1f}", f"{peer:.1f}", f"{spent / peer:.2f}"])
    return markdown(["Sensors", "Order", "Covered", "Seconds", "SIPPY's seconds", "Ratio"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    tables = (sensor_noise, working, random, price, real, overhead, search, sensors)
    run_tables(__doc__, "default_model", {table.__name__: table for table in tables})
