"""Fits and controllers as a release stores them, and what that release gets when they go on.

`python released.py FOLDER`, run on a release, writes its fixtures. Those are never rewritten, so
the data here come from NumPy's frozen `RandomState` and from nothing in the package.
"""

import json
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import lqinfer as lq
from lqinfer.cli import main

A, B, E = np.array([[0.8, 0.2], [-0.1, 0.5]]), np.array([1.0, 0.5]), np.array([0.3, -0.2])


def frame(episodes, steps, seed, delay=0, sensor=0.0, load=0.0, change=0.0):
    random, n = np.random.RandomState(seed), episodes * steps
    u, w, x = random.normal(size=n), random.normal(size=n), 0.3 * random.normal(size=(n, 2))
    for t in np.flatnonzero(np.arange(n) % steps):
        push = u[t - 1 - delay] * (1 + change * (t > 0.7 * n))
        x[t] += A @ x[t - 1] + B * push + load * E * w[t - 1]
    y = x + sensor * random.normal(size=(n, 2))
    paid = (x**2).sum(axis=1) + u**2 + 0.1 * random.normal(size=n)
    columns = {"run": np.arange(n) // steps, "T1": y[:, 0], "T2": y[:, 1], "Q": u, "W": w}
    return pd.DataFrame({**columns, "paid": paid}).round(3)


def record(first, second, states=("T1", "T2"), columns=None, **plant):
    rows = frame(1, first + second, first, **plant)
    parts = rows[:first], rows[first:]
    return [lq.Trajectories.from_frame(p, list(states), "Q", **columns or {}) for p in parts], True


def episodes(count, steps, **columns):
    parts = (frame(count, steps, seed) for seed in (1, 2))
    return [
        lq.Trajectories.from_frame(p, ["T1", "T2"], "Q", "run", **columns) for p in parts
    ], False


def cost(horizon=3, **settings):
    return lq.QuadraticCost(**{"Q": np.eye(2), "R": 1, "horizon": horizon, **settings})


def simulator():
    return [lq.LQSimulator(lq.LinearDynamics(A, B[:, None]), cost(), noise_cov=0.1)] * 2, False


def fit(oracle, **settings):
    return lq.BootstrapPGEstimator(oracle, **{"n_replicas": 12, "random_state": 0, **settings})


def squares(of=None, **model):
    return fit(lq.ExactOracle(of or cost(), lq.LeastSquares(**model)))


def hidden(**model):
    return fit(lq.ExactOracle(cost(None, Q=1), lq.HiddenState(**model)))


def known():
    return lq.ExactOracle(cost(), lq.LinearDynamics(A, B[:, None]), n_episodes=300)


LOADED = {"columns": {"disturbances": "W"}, "load": 1.0}
NOISY = {"states": ["T1"], "sensor": 0.3}
# For each name, the estimator and ((the batch that is saved, the next one), whether it continues).
FITS = {
    "default_model": (lambda: fit(lq.ExactOracle(cost())), lambda: record(300, 100)),
    "default_model_noisy": (
        lambda: fit(lq.ExactOracle(cost(None))),
        lambda: record(600, 200, sensor=0.5),
    ),
    "default_model_episodes": (lambda: fit(lq.ExactOracle(cost())), lambda: episodes(30, 6)),
    "lags": (lambda: squares(lags=2), lambda: record(300, 100, sensor=0.1)),
    "auto_lags_and_delay": (
        lambda: squares(lags="auto", delay="auto"),
        lambda: record(400, 100, delay=2),
    ),
    "delay": (lambda: squares(delay=2), lambda: record(300, 100, delay=2)),
    "half_life": (lambda: squares(half_life=150), lambda: record(400, 200, change=0.5)),
    "time_varying": (lambda: squares(time_varying=True), lambda: episodes(40, 4)),
    "known_entries": (
        lambda: squares(known_A=[[np.nan, 0.2], [np.nan] * 2], known_B=[[1], [np.nan]]),
        lambda: record(300, 100),
    ),
    "no_intercept": (
        lambda: squares(fit_intercept=False, bias_correction=True, unit=5),
        lambda: record(300, 100),
    ),
    "disturbances": (lambda: squares(lags=2), lambda: record(300, 100, **LOADED)),
    "move_cost": (
        lambda: squares(cost(None, R_move=2, x_target=[1, 0], discount=0.99)),
        lambda: record(300, 100),
    ),
    "long_changing": (squares, lambda: record(10_600, 1500, change=0.5)),
    "hidden": (hidden, lambda: record(600, 200, **NOISY)),
    "hidden_delay": (lambda: hidden(order=2, delay=2), lambda: record(600, 200, delay=2, **NOISY)),
    "hidden_before_pilot": (lambda: hidden(order=2), lambda: record(19_500, 1000, **NOISY)),
    "hidden_past_pilot": (
        lambda: hidden(order=2, delay=1),
        lambda: record(20_500, 20_000, delay=1, **NOISY),
    ),
    "learned_cost": (
        lambda: fit(lq.ExactOracle(lq.LearnedCost(3))),
        lambda: episodes(30, 6, costs="paid"),
    ),
    "anytime": (
        lambda: fit(lq.ExactOracle(cost()), interval=lq.Anytime(500), history=True),
        lambda: record(300, 100),
    ),
    "known_logs": (lambda: fit(known(), burn_in=2), lambda: episodes(60, 4)),
    "known_simulator": (lambda: fit(known()), simulator),
    "costs_only": (lambda: fit(lq.ZerothOrderOracle(3000)), simulator),
    "costs_only_averaged": (lambda: fit(lq.ZerothOrderOracle(6000, radius=0.1)), simulator),
    "costs_only_stationary": (lambda: fit(lq.ZerothOrderOracle(3000, stationary=True)), simulator),
}

TRACKING = {"Q": np.diag([1, 0]), "x_target": [1, 0]}
# For each name, the fit and the options of its controller.
CONTROLLERS = {
    "plain": ("default_model_noisy", {}),
    "limits": ("default_model_noisy", {"limits": (-0.3, 0.2)}),
    "filtered": ("hidden", {}),
    "filtered_delay_integral": ("hidden_delay", {"integral": True, "limits": (-1, 1)}),
    "integral": ("lags", {"integral": 0.05, "limits": (-1, None), "cost": cost(None, **TRACKING)}),
    "cautious": ("cautious", {"cautious": True}),
    "forecast": ("disturbances", {"integral": True, "cost": cost(None, **TRACKING)}),
    "move_cost": ("move_cost", {}),
    "finite_horizon": ("delay", {"cost": cost(30, **TRACKING)}),
    "path": ("default_model", {"cost": cost(30, x_target=np.linspace([0, 0], [1, 0], 31))}),
    "receding": ("default_model", {"receding": True}),
    "time_varying": ("time_varying", {}),
    "known": ("known_simulator", {"receding": True}),
    "costs_only": ("costs_only", {"limits": (-1, 1)}),
}
COMMAND = "--states T1 T2 --actions Q --time Time --max-gap 2 --q 1 0 --r 0.1 --horizon inf"
COMMAND += " --replicas 12 --format json"
COMMANDS = {"command": [], "command_resampled": ["--period", "1", "--lags", "2"]}


def write_days(folder):
    rows = frame(1, 800, 0).assign(Time=0.5 * np.arange(800))
    for day, part in enumerate((rows[:500], rows[500:])):
        part.to_csv(folder / f"day{day}.csv", index=False)
    return str(folder / "day0.csv"), str(folder / "day1.csv")


def outcome(est):
    results = est.results_
    numbers = {name: results[name].values.tolist() for name in ("gain", "feedforward", "replicas")}
    found = sorted(set(est.diagnostics()["check"]))
    return {**numbers, "unit": est.unit_, "df": float(est.df_), "checks": found}


def actions(controller, name, seed, steps):
    """With a missed reading and, where there are disturbances, forecasts of several lengths."""
    random, taken = np.random.RandomState(seed), []
    for t in range(steps):
        readings = 0.5 * random.normal(size=1 if name.startswith("filtered") else 2)
        readings[0] = np.nan if t == 4 else readings[0]
        ahead = random.normal(size=(t % 4, 1))
        given = ahead if name == "forecast" and len(ahead) else None
        taken.append(controller.step(readings, given).tolist())
    return taken


def next_actions(controller, name):
    """From where it stopped, and again after a reset."""
    steps = 2 if name in ("time_varying", "costs_only") else 12
    going_on = actions(controller, name, 1, steps)
    controller.reset([0.1])
    return going_on + actions(controller, name, 2, steps)


def freeze(folder):
    expected, fitted = {}, {}
    for name, (make, batches) in FITS.items():
        (first, second), continues = batches()
        fitted[name] = make().fit(first)
        fitted[name].save(path := folder / f"{name}.nc")
        loaded = lq.load(path)
        expected[path.name] = [outcome(loaded), outcome(loaded.partial_fit(second, continues))]
    fitted["cautious"] = squares(cost(None)).set_params(n_replicas=120).fit(record(60, 9)[0][0])
    for name, (source, options) in CONTROLLERS.items():
        est = fitted[source].with_cost(options.pop("cost")) if "cost" in options else fitted[source]
        controller = est.controller(**options)
        for moment in ("new", "running"):
            controller.save(path := folder / f"{name}_{moment}.npz")
            expected[path.name] = next_actions(lq.Controller.load(path), name)
            if name in ("integral", "filtered", "forecast"):
                controller.target = 0.4
            actions(controller, name, 0, 1 if name in ("time_varying", "costs_only") else 7)
    with tempfile.TemporaryDirectory() as scratch:
        first, second = write_days(Path(scratch))
        for name, options in COMMANDS.items():
            path, again = folder / f"{name}.nc", f"{scratch}/{name}.nc"
            assert not main(["fit", first, *COMMAND.split(), *options, "--save", str(path)])
            assert not main(["fit", second, "--resume", str(path), "--continues", "--save", again])
            expected[path.name] = [outcome(lq.load(path)), outcome(lq.load(again))]
        files = ["--c-file", str(folder / "controller.c"), "--report", str(folder / "report.html")]
        assert not main(["fit", first, *COMMAND.split(), *files])
        plan = ["--steps", "20", "--limits", "-1", "1", "--output", str(folder / "plan.csv")]
        assert not main(["experiment", str(folder / "command.nc"), *plan])
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in expected.items())
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    Path(sys.argv[1]).mkdir()
    freeze(Path(sys.argv[1]))
