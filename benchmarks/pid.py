"""Tuned PIDs on nonlinear and real plants, the coverage of their intervals, and their speed."""

import argparse
import itertools
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Memory, Parallel, delayed
from scipy import signal

from benchmarks.tables import markdown, run_tables
from benchmarks.verdicts import REFUSALS, chosen, fitted, share
from lqinfer.results.closed_loop import scenario_of
from tests.systems.nonlinear_plants import NONLINEAR_PLANTS
from tests.systems.nonlinear_rig import STYLES
from tests.systems.pid_loops import PID_PROBLEMS
from tests.systems.real_plants import real_plants

KINDS = {"PI": False, "PID": True}


def best_found(name, how, seed, style, derivative):
    """The least cost of any PID on the trial's own run, by the cross-entropy method."""
    plant, rng = NONLINEAR_PLANTS[name], np.random.default_rng(0)
    logs, cost = plant.log(how, seed), plant.cost(style)
    center = np.log([2 * np.abs(plant.kp), plant.ti, 0 * plant.ti + 2 * plant.period]).ravel()
    cov, least = 1.5 * np.eye(len(center)), np.inf
    for _ in range(4 + 2 * len(plant.kp)):
        draws = rng.multivariate_normal(center, cov, 200)
        kp, ti, td = np.exp(draws).reshape(200, 3, -1).swapaxes(0, 1)
        run = plant.run_pid(np.sign(plant.kp) * kp, ti, td * derivative, seed=seed, within=logs)
        costs = run.cost(cost)
        elite, least = draws[np.argsort(costs)[:20]], min(least, costs.min())
        center, cov = elite.mean(axis=0), (elite - center).T @ (elite - center) / len(elite)
    return least


def simc_cost(name, how, seed, style):
    """Of Skogestad's PI, from a first-order model with dead time that best simulates the log."""
    plant, settings = NONLINEAR_PLANTS[name], []
    table = (logs := plant.log(how, seed)).to_frame().dropna()
    inputs = table[[*plant.actions, *plant.measured]].to_numpy()
    for i, reading in enumerate(plant.readings):
        y, fits = table[reading].to_numpy(), []
        for lag, delay in itertools.product(np.geomspace(0.5, 500, 40), range(20)):
            pole = np.exp(-1 / lag)
            taps = [0] * (1 + delay) + [1 - pole]
            lagged = signal.lfilter(taps, [1, -pole], inputs - inputs[0], 0)
            columns = np.c_[lagged, np.ones(len(y)), pole ** np.arange(len(y))]
            slopes = np.linalg.solve(columns.T @ columns, columns.T @ y)
            fits.append((np.square(y - columns @ slopes).sum(), slopes[i], lag, delay + 0.5))
        _, gain, lag, dead = min(fits)
        settings.append([lag / gain / (2 * dead), min(lag, 8 * dead) * plant.period])
    return plant.run_pid(*np.transpose(settings), seed=seed, within=logs).cost(plant.cost(style))


def kept(trials, case, options):
    """The rows of one case, which the folder `keep` holds, so that a study can run in pieces."""
    warnings.simplefilter("ignore")
    path = options.keep and options.keep / "pid" / f"{'-'.join(map(str, case))}.csv"
    if path and path.exists():
        return pd.read_csv(path)
    table = pd.DataFrame(trials(*case[1:], options))
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        table.to_csv(path, index=False)
    return table


def study(trials, cases, options):
    tasks = (delayed(kept)(trials, (trials.__name__, *case), options) for case in cases)
    return pd.concat(Parallel(options.jobs)(tasks), ignore_index=True)


def judged(est, **settings):
    """A tuned PID, or None, with its verdict and the seconds that each took."""
    est.get_results()
    start = time.process_time()
    try:
        controller = est.pid(**settings)
    except REFUSALS as error:
        return None, {"verdict": "refused", "reasons": str(error)}
    tuned = time.process_time()
    found = est.assess(controller)
    seconds = {"tuning_s": tuned - start, "assess_s": time.process_time() - tuned}
    return controller, {"verdict": found.verdict, "reasons": found.reasons, **seconds}


def on_a_nonlinear_plant(name, how, seed, options):
    plant, cached = NONLINEAR_PLANTS[name], Memory(options.keep, verbose=0).cache
    logs = plant.log(how, seed)
    est = fitted(logs, plant.cost("gentle"), seed, options.keep, f"{name}-{how}-{seed}")
    today = plant.run_baseline(seed, within=logs)
    for style, kind in itertools.product(STYLES, KINDS):
        cost, case = plant.cost(style), (name, how, seed, style)
        controller, row = judged(est.with_cost(cost), derivative=KINDS[kind], limits=plant.limits)
        run = controller and plant.run(controller, seed, within=logs)
        others = {
            "best": min(cached(best_found)(*case, derivative) for derivative in KINDS.values()),
            "simc": cached(simc_cost)(*case) if plant.stable else np.nan,
            "today": today.cost(cost),
        }
        row |= {key: (run.cost(cost) if run else np.inf) / other for key, other in others.items()}
        row |= {"outcome": run and run.outcome(cost, today), "kind": kind}
        yield dict(zip(("plant", "logging", "seed", "cost"), case, strict=True)) | row


def nonlinear(options):
    def row(name, part):
        yes = part["verdict"] == "yes"
        bad = part["outcome"][yes].isin(["rings", "diverges"])
        ratios = (f"{r:.2f}".replace("nan", "") for r in part[["best", "simc", "today"]].median())
        return [name, share(yes), share(bad), *ratios]

    seeds = range(options.first_seed, options.first_seed + options.seeds)
    cases = itertools.product(chosen(NONLINEAR_PLANTS, options), ("steps", "pi"), seeds)
    table = study(on_a_nonlinear_plant, cases, options)
    rows = list(itertools.starmap(row, table.groupby("plant", sort=False)))
    rows += [row(f"All, {kind}", part) for kind, part in table.groupby("kind")]
    headers = ["Plant", "Yes", "Of those, ring or diverge", "Median cost over: the best PID's"]
    return markdown([*headers, "SIMC's", "today's PI's"], rows)


def on_a_linear_plant(name, first, count, options):
    problem = PID_PROBLEMS[name]
    for seed in range(first, first + count):
        covered = problem.covered(problem.fit(seed, n_replicas=399))
        yield {"plant": name} | dict(zip(("kp", "ti", "td"), covered.mean(axis=0), strict=False))


def coverage(options):
    firsts = range(1000, 1000 + int(150 * options.fraction), 50)
    cases = itertools.product(chosen(PID_PROBLEMS, options), firsts, [50])
    parts = study(on_a_linear_plant, cases, options).groupby("plant", sort=False)
    shares = parts.mean().map(lambda value: f"{value:.3f}".replace("nan", ""))
    rows = [[name, parts.size()[name], *values] for name, values in shares.iterrows()]
    return markdown(["Plant", "Logs", *(f"`{name}`" for name in shares)], rows)


def speed(options):
    def row(name, problem):
        runs = (judged(problem.fit(seed), derivative=problem.derivative)[1] for seed in range(3))
        tuning, assessing = pd.DataFrame(runs)[["tuning_s", "assess_s"]].median()
        return [name, f"{tuning:.2f} s", f"{assessing:.2f} s", f"{tuning / assessing:.1f}"]

    warnings.simplefilter("ignore")
    rows = [row(name, PID_PROBLEMS[name]) for name in chosen(PID_PROBLEMS, options)]
    return markdown(["Plant", "`pid`", "`assess`", "Ratio"], rows)


def on_a_real_plant(name, options):
    plant = real_plants()[name]
    parts = zip(("whole", "first", "second"), (plant.logs(), *plant.halves()), strict=True)
    whole, first, second = (
        fitted(logs, plant.cost(), 0, options.keep, f"{name}-{part}") for part, logs in parts
    )
    for est in (whole, first):
        controller, row = judged(est, limits=plant.limits)
        if controller and est is first:
            other = scenario_of(second.get_results()._ensemble, [controller], None, None)
            radius = other.loops(controller, "controller").take([0]).radii[0]
            row["verdict"] += "; stable" if radius < 1 else "; unstable"
        yield {"plant": name, "settings": controller and str(controller)} | row


def real(options):
    table = study(on_a_real_plant, zip(chosen(real_plants(), options)), options)
    rows = [[name, *part["verdict"]] for name, part in table.groupby("plant", sort=False)]
    return markdown(["Plant", "Whole log", "First half; on the second"], rows)


if __name__ == "__main__":
    own = argparse.ArgumentParser(add_help=False)
    own.add_argument("--plants", nargs="+", metavar="NAME", help="only these")
    own.add_argument("--seeds", type=int, default=2, help="how many, for each plant and logging")
    own.add_argument("--first-seed", type=int, default=2, help="0 and 1 shaped the method")
    own.add_argument("--keep", type=Path, metavar="DIR", help="reuse fits, and trials in DIR/pid")
    tables = {table.__name__: table for table in (nonlinear, coverage, speed, real)}
    run_tables(__doc__, "pid", tables, [own])
