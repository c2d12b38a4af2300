"""The coverage of `assess`, its verdict on linear plants, what a forecast saves, and speed."""

import copy
import time
import warnings

import control
import numpy as np
from joblib import Parallel, delayed

import lqinfer as lq
from benchmarks.tables import markdown, run_tables
from tests.systems.loop_systems import Building, LinearPlant, dean_plant, oscillator

ANGLES = np.geomspace(1e-3, np.pi, 200)


def fit(logs, model=None, n_replicas=200, seed=0, **cost):
    oracle = lq.ExactOracle(lq.QuadraticCost(horizon=None, **cost), model)
    return lq.BootstrapPGEstimator(oracle, n_replicas=n_replicas, random_state=seed).fit(logs)


def repeated(options, runs, function, *arguments):
    def quietly(seed):
        warnings.simplefilter("ignore")
        return function(*arguments, seed)

    seeds = range(max(2, round(runs * options.fraction)))
    return Parallel(options.jobs)(delayed(quietly)(seed) for seed in seeds)


def forecast(options):
    cost = {"Q": np.diag([1, 0]), "R": 0.001, "x_target": [21, 0], "u_target": 5}
    est, site, costs = fit(Building(1500, 0).logs(), **cost), Building(4000, 1), []
    for rows in (0, 1, 24):
        controller = est.controller(limits=(0, 30))

        def policy(x, ahead, controller=controller, rows=rows):
            return controller.step(x, ahead[:rows] if rows else None)

        states, heat = site.run(policy)
        costs.append(f"{np.mean((states[:, 0] - 21) ** 2 + 0.001 * (heat[:, 0] - 5) ** 2):.3f}")
    headers = ["", "Weather ignored", "Present weather", "A day's forecast"]
    return markdown(headers, [["Cost per hour", *costs]])


def true_margins(plant, controller):
    """By dense sampling of the loop that python-control builds."""
    loop, angles = -controller.to_control() * plant.system(), np.geomspace(1e-4, np.pi, 1500)
    z = np.exp(1j * angles)[:, None, None]
    L = (loop.C @ np.linalg.solve(z * np.eye(len(loop.A)) - loop.A, loop.B) + loop.D)[:, 0, 0]

    def at_zeros(values):
        k = np.flatnonzero(values[:-1] * values[1:] < 0)
        share = values[k] / (values[k] - values[k + 1])
        return (column[k] + share * np.diff(column)[k] for column in (L, angles))

    crossing, frequency = at_zeros(np.abs(L) - 1)
    gains = -1 / np.append(next(at_zeros(L.imag[:-1])), L[-1]).real
    return {
        "spectral_radius": np.abs(loop.feedback().poles()).max(),
        "disk_margin": 1 / np.abs(1 / (1 + L) - 0.5).max(),
        "gain_margin": gains[gains > 1].min(initial=np.inf),
        "phase_margin": np.degrees(np.abs(np.angle(-crossing))).min(initial=np.inf),
        "delay_margin": (np.angle(-crossing) % (2 * np.pi) / frequency).min(initial=np.inf),
    }


def covered(hidden, seed):
    plant, start, steps = oscillator(sensor=0.15 * hidden), np.zeros(2), 20
    logs, model = plant.logs(1, 1000, seed), lq.HiddenState(order=2) if hidden else None
    est = fit(logs, model, seed=seed, Q=np.diag([1, 0]), R=0.1, x_target=[2, 0])
    today = est.with_cost(copy.deepcopy(est.oracle.cost).set_params(R=3))
    hits = []
    for limits in (None, (-1, 1.3)):
        controller, baseline = (
            est.controller(limits=limits, integral=True),
            today.controller(limits=limits),
        )
        found = est.assess(controller, baseline, start, steps)
        runs = [plant.run(each, start, steps, 4000, seed) for each in (controller, baseline)]
        ours, theirs = (
            ((x[:-1, :, 0] - 2) ** 2 + 0.1 * u[..., 0] ** 2).sum(axis=0).mean() for x, u in runs
        )
        path = plant.run(controller, start, 150)[0][:, 0, 0]
        away = np.abs(path - path[-1]) - 0.02 * np.abs(path - path[-1]).max()
        last = np.flatnonzero(away > 0)[-1]
        truth = {
            "cost": ours,
            "saving": theirs - ours,
            "overshoot": max(path.max() - 2, 0),
            "settling_time": last + away[last] / (away[last] - away[last + 1]),
        }
        if limits:
            truth["time_at_limit"] = np.isin(runs[0][1], limits).mean()
        else:
            truth |= true_margins(plant, controller)
        lower, upper = (found[end].to_series() for end in ("lower", "upper"))
        hits.append({k: lower[k] - 1e-9 <= v <= upper[k] + 1e-9 for k, v in truth.items()})
    return hits


def coverage(options):
    columns = []
    for hidden in (False, True):
        for hits in zip(*repeated(options, 120, covered, hidden), strict=True):
            shares = {name: np.mean([run[name] for run in hits]) for name in hits[0]}
            columns.append(shares | {"all": np.mean(list(shares.values()))})
    names = [*dict.fromkeys(name for column in columns for name in column if name != "all"), "all"]
    rows = [[name, *(f"{c[name]:.3f}" if name in c else "" for c in columns)] for name in names]
    return markdown(["", "Exact readings", "with limits", "Noisy sensors", "with limits"], rows)


def judged(plant, episodes, Q, seed):
    est = fit(plant.logs(episodes, 6, seed), seed=seed, Q=Q, R=1)
    controller = est.controller()
    stable = np.abs(np.linalg.eigvals(plant.A - plant.B @ controller.gain[0])).max() < 1
    return stable, est.assess(controller).attrs["verdict"] == "yes"


def verdict(options):
    """A plant that is slightly unstable and weakly driven, so that small samples often fail."""
    plant, rows = LinearPlant(np.array([[1.02, 0.2], [0, 0.7]]), np.array([[0], [0.3]]), 1.0, 2), []
    for episodes in (30, 100, 300, 1000):
        stable, yes = np.transpose(repeated(options, 60, judged, plant, episodes, 0.1 * np.eye(2)))
        rows.append([episodes, f"{stable.mean():.0%}", yes.sum(), (yes & stable).sum()])
    return markdown(["Episodes", "Truly stable", "Yes", "Yes, and truly stable"], rows)


def excess_costs(episodes, seed):
    plant, model = dean_plant(), lq.LeastSquares(fit_intercept=False)
    est = fit(plant.logs(episodes, 6, seed), model, seed=seed, Q=1e-3 * np.eye(3), R=np.eye(3))
    problem = lq.LinearDynamics(plant.A, plant.B), est.oracle.cost
    gains = lq.solve_riccati(*problem).gain, est.gain_, est.controller(cautious=True).gain
    best, *costs = (lq.policy_cost(*problem, gain, noise_cov=1) for gain in gains)
    return np.array(costs) / best - 1


def cautious(options):
    rows = []
    for episodes, runs in ((10, 60), (30, 60), (60, 60), (20_000, 4)):
        excess = np.array(repeated(options, runs, excess_costs, episodes))
        medians = [f"{m:.2%}" if np.isfinite(m) else "infinite" for m in np.median(excess, axis=0)]
        shares = [f"{share:.0%}" for share in np.isfinite(excess).mean(axis=0)]
        rows.append([f"{episodes:,}", len(excess), *shares, *medians])
    headers = ["Episodes", "Runs", "Stable: plain", "cautious", "Median excess: plain", "cautious"]
    return markdown(headers, rows)


def seconds(function, calls=1):
    times = []
    for _ in range(3):
        start = time.process_time()
        for _ in range(calls):
            function()
        times.append((time.process_time() - start) / calls)
    return min(times)


def speed(options):
    logs = oscillator(d=1, sensor=0.15).logs(1, 1000, 0)
    est = fit(logs, lq.HiddenState(order=2), 1000, Q=1, R=0.1, x_target=2)
    model, limited, y = est.dynamics_, est.controller(limits=(-1, 1)), np.ones(1)
    K, k, x = est.gain_[0], est.feedforward_[0], np.zeros(2)
    L, M = model.filter[:2]

    def by_hand():
        nonlocal x
        e = y - x[:1]
        u = np.minimum(np.maximum(k - K @ (x + M @ e), -1), 1)
        x = model.A @ x + model.B @ u + model.intercept + L @ e

    controller, fitted = est.controller(integral=True), est.get_results()._ensemble
    system, few = controller.to_control(), 20

    def by_python_control():
        for replica in range(few):
            plant = fitted.dynamics(replica)
            loop = -system * plant.to_control()
            closed = control.feedback(loop)
            closed.poles()
            control.dlyap(closed.A, np.eye(len(closed.A)))
            control.stability_margins(loop)
            control.disk_margins(loop, ANGLES)
            control.step_info(closed)

    ours, theirs = seconds(lambda: limited.step(y), 5000), seconds(by_hand, 5000)
    cells = f"{1e6 * ours:.1f} µs", f"{1e6 * theirs:.1f} µs", f"{ours / theirs:.2f} of the time"
    rows = [["`step`, against a filter and gain in NumPy", *cells]]
    ours, theirs = seconds(lambda: est.assess(controller)), seconds(by_python_control) * 1000 / few
    cells = f"{ours:.2f} s", f"{theirs:.0f} s", f"{theirs / ours:.0f} times as fast"
    rows.append(["`assess`, 1,000 replicas, against a python-control loop", *cells])
    return markdown(["", "lqinfer", "Baseline", "Ratio"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    tables = forecast, coverage, verdict, cautious, speed
    run_tables(__doc__, "controllers", {table.__name__: table for table in tables})
