"""Plants whose coefficients vary: coverage, agreement with a direct search, verdicts, speed."""

import argparse
import json
import re
import sys
import warnings
from collections import Counter
from functools import partial
from itertools import product

import numpy as np
from joblib import Parallel, delayed

import lqinfer as lq
from benchmarks.hidden_state import seconds
from benchmarks.tables import DOCS, markdown, run_tables
from tests.systems.varying_plants import dosing, portfolio, random_plant, statements

KEPT = DOCS.parent / "benchmarks" / "output" / "variation"
SIZES = [(2, 1), (3, 1), (2, 2), (3, 2), (4, 2)]


def random_plants(per, **changes):
    return [random_plant(seed, per, *size, **changes) for size, seed in product(SIZES, (0, 1))]


CASES = {
    "Portfolio, return fixed": [portfolio(0)],
    "Portfolio, sd 0.0015": [portfolio(0.0015)],
    "Portfolio, sd 0.16": [portfolio()],
    "Portfolio, sd 0.16, skewed": [portfolio(shape="skewed")],
    "Portfolio, sd 0.16, 30 groups": [portfolio(n_groups=30)],
    **{f"Dosing, ± {spread:.0%}": [dosing(spread)] for spread in (0, 0.15, 0.3, 0.45, 0.6, 0.8)},
    "Dosing, ± 30%, drawn at each step": [dosing(0.3, per="step")],
    "Dosing, skewed": [dosing(shape="skewed")],
    "Dosing, two kinds of patient": [dosing(shape="two kinds")],
    "Dosing, ± 60%, 30 groups": [dosing(n_groups=30)],
    "Random plants, per step": random_plants("step"),
    "Random plants, per episode": random_plants("episode"),
}


def fitted(plant, logs, model=None, n_replicas=399, seed=0):
    oracle = lq.ExactOracle(plant.cost, model or lq.AutoModel())
    return lq.BootstrapPGEstimator(oracle, n_replicas=n_replicas, random_state=seed).fit(logs)


def one_run(name, seed):
    """What held, the model's kind, and the warnings. A refusal counts as a miss."""
    warnings.simplefilter("ignore")
    plant = CASES[name][seed % len(CASES[name])]
    try:
        est = fitted(plant, plant.logs([2026, seed]), seed=seed)
        held = statements(plant, est)
    except ValueError:
        return [0.0] * 3, "refused", ["refused"]
    return held, getattr(est.model_, "per", "none"), list(est.diagnostics()["check"])


def kept(options, name, run):
    """The runs of one row, which are written down as they come."""
    runs, path = max(2, round(500 * options.fraction)), KEPT / re.sub(r"\W+", "-", name)
    KEPT.mkdir(parents=True, exist_ok=True)
    found = json.loads(path.read_text()) if options.resume and path.exists() else []
    while len(found) < runs:
        seeds = range(len(found), min(len(found) + 50, runs))
        found += Parallel(options.jobs)(delayed(run)(seed) for seed in seeds)
        path.write_text(json.dumps(found))
    return found[:runs]


def coverage(options):
    rows = []
    for name, plants in CASES.items():
        held, kinds, checks = zip(*kept(options, name.lower(), partial(one_run, name)), strict=True)
        shares = kinds.count(plants[0].per) / len(held), np.mean([bool(own) for own in checks])
        cells = [f"{share:.3f}" for share in np.mean(held, axis=0)] + [f"{s:.0%}" for s in shares]
        rows.append([name, len(held), *cells])
        print(*rows[-1], dict(Counter(sum(checks, []))), sep=" | ", file=sys.stderr, flush=True)
    return markdown(["Plant", "Runs", "Gains", "Saving", "Bound", "Found", "Warned"], rows)


def agreement(options):
    rows, many = [], {"n_episodes": max(round(50_000 * options.fraction), 500)}
    cases = {
        "Portfolio": portfolio(**many),
        "Dosing, ± 60%": dosing(**many),
        "Dosing, two kinds of patient": dosing(shape="two kinds", **many),
        "Dosing, normal with sd 46%": dosing(0.8, shape="normal", **many),
        "Four states, per step": random_plant(1, "step", 4, 2, **many),
        "Four states, per episode": random_plant(1, "episode", 4, 2, **many),
    }
    for name, plant in cases.items():
        gain, feedforward = plant.optimum
        logs, best, cells = plant.logs(0), plant.cost_of(gain, feedforward), []
        for model in (lq.RandomCoefficients(plant.per), lq.LeastSquares()):
            est = fitted(plant, logs, model, n_replicas=40)
            excess = plant.cost_of(est.gain_, est.feedforward_) / best - 1
            cells += [
                f"{np.abs(est.gain_ - gain).max() / np.abs(gain).max():.1%}",
                f"{excess:.3%}" if excess < 1 else f"{1 + excess:,.0f} times",
            ]
        rows.append([name, *cells])
    return markdown(["Plant", "Gain error", "Excess cost", "Least squares: error", "Excess"], rows)


def _verdicts(seed):
    warnings.simplefilter("ignore")
    plant = portfolio()
    logs = plant.logs([2027, seed])
    own, plain = fitted(plant, logs, seed=seed), fitted(plant, logs, lq.LeastSquares(), seed=seed)
    pairs = (own, own), (own, plain), (plain, plain)
    return [judge.assess(maker.controller()).attrs["verdict"] for judge, maker in pairs]


def verdicts(options):
    few = argparse.Namespace(**vars(options) | {"fraction": options.fraction / 5})
    found = kept(few, "verdicts", _verdicts)
    names = ["Default", "Default"], ["Least squares", "Default"], ["Least squares"] * 2
    rows = [
        [*name, *(answers.count(answer) for answer in ("yes", "not yet", "no"))]
        for name, answers in zip(names, zip(*found, strict=True), strict=True)
    ]
    return markdown(["Gain from", "Judged by", "Yes", "Not yet", "No"], rows)


def speed(options):
    def time_of(plant, n_replicas, model=None):
        logs = plant.logs(0)
        return seconds(lambda: fitted(plant, logs, model, n_replicas).gain_, 3)[1]

    rows = []
    makers = {"Portfolio": portfolio, "Dosing": dosing}
    for per in ("step", "episode"):
        makers[f"Four states, per {per}"] = partial(random_plant, 1, per, 4, 2)
    for name, make in makers.items():
        plant = make(n_episodes=1000)
        # A refit has no replicas to speak of, and no model to choose.
        refit, whole = time_of(plant, 2, lq.RandomCoefficients(plant.per)), time_of(plant, 1000)
        larger = time_of(make(n_episodes=10_000), 1000)
        rows.append(
            [name, f"{whole:.2f}", f"{whole / (1000 * refit):.4f}", f"{larger / whole:.1f}"]
        )
    return markdown(["Plant", "Seconds", "Over 1,000 refits", "Ten times the episodes"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    own = argparse.ArgumentParser(add_help=False)
    own.add_argument("--resume", action="store_true", help="go on from the runs that were kept")
    tables = (coverage, agreement, verdicts, speed)
    run_tables(__doc__, "variation", {t.__name__: t for t in tables}, [own])
