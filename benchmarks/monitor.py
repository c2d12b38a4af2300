"""How often `monitor` raises a false alarm, and how often it names what has changed."""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Memory, Parallel, delayed

import lqinfer as lq
from benchmarks.tables import markdown, run_tables
from benchmarks.verdicts import fitted, seconds
from tests.systems.monitored_loops import LINEAR_LOOPS, Change, nonlinear_under
from tests.systems.nonlinear_plants import NONLINEAR_PLANTS
from tests.systems.real_plants import real_plants

# Each with the quantity that should be marked as changed.
CHANGES = {
    "Gain down 30%, from halfway": (Change(gain=0.7, onset=0.5), "gain of u0"),
    "Two steps of dead time": (Change(delay=2), "dead time of u0"),
    "A load, from halfway": (Change(load=1, onset=0.5), "load at u0"),
    "A sensor's offset, from halfway": (Change(offset=1, onset=0.5), "sensor offset of y0"),
    "A noisier sensor": (Change(sensor_noise=0.15), "noise of y0"),
    "A stuck sensor, for the last tenth": (Change(stuck=True, onset=0.9), "stuck sensor of y0"),
}
HEADERS = ["Runs", "False alarms", "Cost within the promise", "Gain down 30%: alarm", "Gain named"]


def outcome(found, quantity):
    promised, realized = (found.sel(quantity=name) for name in ("promised", "realized"))
    marked = found["quantity"].values[found["changed"].values].tolist()
    return {
        "alarm": found.verdict == "no",
        "within": bool(promised["lower"] <= realized["estimate"] <= promised["upper"]),
        "named": quantity in marked,
        "others": bool(set(marked) - {quantity}),
        "reasons": found.reasons,
    }


def tuned(name, seed):
    """The full controller for even seeds, and PI loops for odd ones."""
    warnings.simplefilter("ignore")
    est = LINEAR_LOOPS[name].fit(seed)
    return est, est.controller(law=lq.PID(0.8, 10)) if seed % 2 else est.controller(integral=True)


def linear_trial(name, seed, moving):
    (est, controller), rows = tuned(name, seed), []
    for gain in (1, 0.7):
        logs, targets = LINEAR_LOOPS[name].under(controller, seed, Change(gain), moving=moving)
        rows.append({"gain": gain, **outcome(est.monitor(logs, controller, targets), "gain of u0")})
    return rows


def change_trial(name, seed):
    (est, controller), rows = tuned(name, seed), []
    for label, (change, quantity) in CHANGES.items():
        logs, targets = LINEAR_LOOPS[name].under(controller, seed, change)
        rows.append({"change": label, **outcome(est.monitor(logs, controller, targets), quantity)})
    return rows


def nonlinear_trial(name, how, seed, fits):
    warnings.simplefilter("ignore")
    plant, rows = NONLINEAR_PLANTS[name], []
    before = plant.log(how, seed)
    est = fitted(before, plant.cost("gentle"), seed, fits, f"{name}-{how}-{seed}")
    today = lq.PID(plant.kp, plant.ti, pairs=plant.pairs)
    controller = est.controller(law=today, limits=plant.limits)
    for gain in (1, 0.7):
        logs, targets = nonlinear_under(plant, controller, before, 2 * seed + (how == "pi"), gain)
        found = est.monitor(logs, controller, targets)
        rows.append({"gain": gain, **outcome(found, f"gain of {plant.actions[0]}")})
    return rows


def trials(trial, cases, options):
    trial = Memory(options.keep, verbose=0).cache(trial)
    return pd.DataFrame(sum(Parallel(options.jobs)(delayed(trial)(*case) for case in cases), []))


def counts(table):
    same, weaker = table[table["gain"] == 1], table[table["gain"] < 1]
    found = same["alarm"], same["within"], weaker["alarm"], weaker["named"]
    return [len(same), *(flags.sum() for flags in found)]


def seeds(count, options):
    return range(max(1, round(count * options.fraction)))


def linear(options):
    rows = []
    for name in LINEAR_LOOPS:
        cases = [(name, seed, True) for seed in seeds(30, options)]
        rows.append([name.capitalize(), *counts(trials(linear_trial, cases, options))])
    cases = [(name, seed, False) for name in LINEAR_LOOPS for seed in seeds(6, options)]
    rows.append(["All four, at one set point", *counts(trials(linear_trial, cases, options))])
    return markdown(["Plant", *HEADERS], rows)


def changes(options):
    cases = [(name, seed) for name in LINEAR_LOOPS for seed in seeds(3, options)]
    rows = [
        [label, len(part), *part[["alarm", "named", "others"]].sum()]
        for label, part in trials(change_trial, cases, options).groupby("change", sort=False)
    ]
    return markdown(["Change", "Runs", "Alarm", "Named", "Something else named"], rows)


def nonlinear(options):
    rows = []
    for how, label in (("steps", "A step test"), ("pi", "A log under the PI")):
        cases = [(n, how, s, options.fits) for n in NONLINEAR_PLANTS for s in seeds(4, options)]
        rows.append([label, *counts(trials(nonlinear_trial, cases, options))])
    return markdown(["Fitted to", *HEADERS], rows)


def real(options):
    """No controller is known for these logs, so only the changes count."""
    warnings.simplefilter("ignore")
    rows = []
    for name, plant in real_plants().items():
        first, d, p = plant.halves()[0], plant.readings, plant.actions
        est, row = fitted(first, plant.cost(), 0, options.fits, f"{name}-first"), [name]
        for gain in (1, 0.7):
            # Logging an action's moves as larger than they were is as if its gain had fallen.
            tables = [table.copy() for table in plant.tables]
            mean = np.vstack(tables)[:, d].mean()
            for table in tables:
                table[:, d] = mean + (table[:, d] - mean) / gain
            found = est.monitor(plant._replace(tables=tables).halves()[1], np.zeros((p, d)))
            marked = found["quantity"].values[found["changed"].values]
            row.append(", ".join(marked) or "nothing")
        rows.append(row)
    return markdown(["Plant", "Named in the second half", "With the gain of u0 down 30%"], rows)


def speed(options):
    def calls():
        for name, loop in LINEAR_LOOPS.items():
            est, controller = tuned(name, 0)
            logs, targets = loop.under(controller, 0, Change())
            yield name.capitalize(), partial(est.monitor, logs, controller, targets)
        plants = real_plants()
        for name in ("Hair dryer", "Evaporator"):
            plant = plants[name]
            first, second = plant.halves()
            est = fitted(first, plant.cost(), 0, options.fits, f"{name}-first")
            yield name, partial(est.monitor, second, np.zeros((plant.actions, plant.readings)))

    next(calls())[1]()  # loads the compiled code
    return markdown(["Plant", "Seconds"], [[name, f"{seconds(f)[1]:.1f}"] for name, f in calls()])


if __name__ == "__main__":
    own = argparse.ArgumentParser(add_help=False)
    own.add_argument("--keep", type=Path, help="a folder for finished trials, to resume from")
    own.add_argument("--fits", type=Path, help="a folder of fits, as kept by verdicts.py")
    tables = {table.__name__: table for table in (linear, changes, nonlinear, real, speed)}
    run_tables(__doc__, "monitor", tables, [own])
