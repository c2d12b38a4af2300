"""Verdicts beside what the controllers did on nonlinear plants, and verdicts on real plants."""

import argparse
import functools
import itertools
import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd
from joblib import Parallel, delayed

import lqinfer as lq
from benchmarks.tables import markdown, run_tables
from lqinfer.results.closed_loop import scenario_of
from tests.systems.nonlinear_plants import NONLINEAR_PLANTS
from tests.systems.nonlinear_rig import LOGGINGS, STYLES
from tests.systems.plants import from_logs
from tests.systems.real_plants import real_plants

ANSWERS = "yes", "not yet", "no", "refused"
OUTCOMES = {
    "good": "Good",
    "costly": "Over twice the PI's cost",
    "rings": "Rings",
    "diverges": "Diverges",
}
REFUSALS = ValueError, lq.NotAvailableError


def fitted(logs, cost, seed, keep, name):
    """The default fit, which the folder `keep` holds from one run to the next."""
    if keep and (keep / f"{name}.nc").exists():
        return lq.load(keep / f"{name}.nc")
    est = from_logs(cost, random_state=seed).fit(logs)
    if keep:
        keep.mkdir(parents=True, exist_ok=True)
        est.save(keep / f"{name}.nc")
    return est


def judged(est, **settings):
    """A controller, or None, with its verdict and the seconds that each took."""
    start = time.process_time()
    try:
        controller = est.controller(**settings)
    except REFUSALS as error:
        return None, {"verdict": "refused", "reasons": str(error)}
    designed = time.process_time()
    found = est.assess(controller).attrs
    seconds = {"design_s": designed - start, "assess_s": time.process_time() - designed}
    return controller, {"verdict": found["verdict"], "reasons": found["reasons"], **seconds}


def trials_of(name, how, seed, options):
    """One log and one fit, with a row for each cost and kind of controller."""
    warnings.simplefilter("ignore")
    plant, stem, rows = NONLINEAR_PLANTS[name], f"{name}-{how}-{seed}", []
    logs, est, refusal = plant.log(how, seed), None, None
    today = plant.run_baseline(seed, within=logs)
    try:
        est = fitted(logs, plant.cost("gentle"), seed, options.keep, stem)
    except REFUSALS as error:
        refusal = {"verdict": "refused", "reasons": str(error)}
    for style in STYLES:
        cost = plant.cost(style)
        priced = None if refusal else est.with_cost(cost)
        for kind in ("plain", "cautious"):
            settings = {"integral": True, "limits": plant.limits, "cautious": kind == "cautious"}
            controller, row = (None, refusal) if refusal else judged(priced, **settings)
            if controller is not None:
                run = plant.run(controller, seed, within=logs)
                row["outcome"] = run.outcome(cost, today)
                row["cost_ratio"] = run.cost(cost) / today.cost(cost)
                if options.baseline:
                    found = priced.assess(controller, plant.baseline).attrs
                    row["verdict_with_pi"] = found["verdict"]
                    row["reasons_with_pi"] = found["reasons"]
            case = {"plant": name, "logging": how, "seed": seed, "cost": style, "controller": kind}
            rows.append(case | row)
    table = pd.DataFrame(rows)
    if options.keep:
        (options.keep / "trials").mkdir(parents=True, exist_ok=True)
        table.to_csv(options.keep / "trials" / f"{stem}.csv", index=False)
    return table


def chosen(plants, options):
    return [name for name in plants if not options.plants or name in options.plants]


def trials(options):
    """Run once, for all the tables that read them."""
    if "trials" not in options:
        seeds = range(options.first_seed, options.first_seed + options.seeds)
        cases = itertools.product(chosen(NONLINEAR_PLANTS, options), options.logging, seeds)
        if options.collect:
            parts = map(pd.read_csv, sorted(options.keep.glob("trials/*.csv")))
        else:
            parts = Parallel(options.jobs)(delayed(trials_of)(*case, options) for case in cases)
        table = pd.concat(parts, ignore_index=True)
        missing = [name for name in ("outcome", "cost_ratio") if name not in table]
        options.trials = table.reindex(columns=[*table, *missing])
        if options.keep:
            table.to_csv(options.keep / "trials.csv", index=False)
    return options.trials


def share(flags):
    return f"{flags.sum()} of {len(flags)}" + (f" ({flags.mean():.1%})" if len(flags) > 99 else "")


def cautious(options):
    def row(name, part):
        yes = part["verdict"] == "yes"
        made = [share(yes[part["logging"] == how]) for how in LOGGINGS]
        ratio = part["cost_ratio"][yes].median()
        bad = share(part["outcome"][yes] != "good")
        return [name, *made, bad, f"{ratio:.2f}" if yes.any() else ""]

    table = trials(options).query("controller == 'cautious'")
    rows = [*itertools.starmap(row, table.groupby("plant", sort=False)), row("All", table)]
    headers = ["Plant", "Yes: steps", "Yes: PI", "Yes: quiet", "Bad among the yeses"]
    return markdown([*headers, "Their median cost over the PI's"], rows)


def outcomes(options):
    table, rows = trials(options), []
    columns = {"verdict": "", "verdict_with_pi": ", against the PI"}
    for column, kind in itertools.product(
        filter(table.__contains__, columns), ("plain", "cautious")
    ):
        part = table[table["controller"] == kind]
        for answer in ANSWERS if column == "verdict" else ANSWERS[:-1]:
            did = part["outcome"][part[column] == answer]
            counts = ["" if answer == "refused" else (did == k).sum() for k in OUTCOMES]
            rows.append([kind + columns[column], answer, len(did), *counts])
    return markdown(["Controller", "Verdict", "Trials", *OUTCOMES.values()], rows)


def real_trials(name, plant, options):
    warnings.simplefilter("ignore")
    parts = zip(("whole", "first", "second"), (plant.logs(), *plant.halves()), strict=True)
    whole, first, second = (
        fitted(logs, plant.cost(), 0, options.keep, f"{name}-{part}") for part, logs in parts
    )
    rows = []
    for more in ({}, {"integral": True, "limits": plant.limits}):
        for part, est in (("whole", whole), ("first", first)):
            controller, row = judged(est, cautious=True, **more)
            if controller is not None and est is first:
                other = scenario_of(second.get_results()._ensemble, [controller], None, None)
                row["radius_on_second"] = other.loops(controller, "controller").take([0]).radii[0]
            rows.append({"plant": name, "integral": bool(more), "log": part} | row)
    return rows


def real(options):
    def cell(row):
        if (radius := row.get("radius_on_second")) is None:
            return row["verdict"]
        return f"{row['verdict']}; {'stable' if radius < 1 else 'unstable'}"

    plants = real_plants()
    cases = (delayed(real_trials)(name, plants[name], options) for name in chosen(plants, options))
    found = Parallel(options.jobs)(cases)
    if options.keep:
        pd.DataFrame(sum(found, [])).to_csv(options.keep / "real.csv", index=False)
    headers = ["Plant", "Whole log", "First half; on the second"]
    headers += ["With integral action and limits: whole log", "First half; on the second"]
    return markdown(headers, [[rows[0]["plant"], *map(cell, rows)] for rows in found])


def seconds(action):
    start = time.process_time()
    return action(), time.process_time() - start


def report(options):
    def cases():
        for name, plant in NONLINEAR_PLANTS.items():
            if name in (options.plants or ("tanks", "building", "column")):
                yield name, plant.log("pi", 0), plant.cost("gentle"), plant.limits, plant.baseline
        plants = real_plants()
        for name in chosen(plants, options):
            yield name, plants[name].logs(), plants[name].cost(), plants[name].limits, None

    def timed(name, logs, cost, limits, baseline):
        est, fitting = seconds(lambda: from_logs(cost, random_state=0).fit(logs))
        try:
            controller = est.controller(integral=True, limits=limits)
        except REFUSALS:
            controller = est.controller(limits=limits)
        with tempfile.TemporaryDirectory() as folder:
            write = functools.partial(est.report, controller=controller, baseline=baseline)
            _, writing = seconds(lambda: write(Path(folder) / "report.html"))
        return [name, f"{fitting:.1f} s", f"{writing:.1f} s"]

    plant = NONLINEAR_PLANTS["tanks"]  # loads the compiled code and Matplotlib
    timed("", plant.log("pi", 1), plant.cost("gentle"), plant.limits, None)
    return markdown(["Plant", "Fit", "Report"], list(itertools.starmap(timed, cases())))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    own = argparse.ArgumentParser(add_help=False)
    own.add_argument("--plants", nargs="+", metavar="NAME", help="only these")
    own.add_argument("--logging", nargs="+", choices=LOGGINGS, default=LOGGINGS)
    own.add_argument("--seeds", type=int, default=7, help="how many, for each plant and logging")
    own.add_argument("--first-seed", type=int, default=2, help="0 and 1 shaped the rules")
    own.add_argument("--baseline", action="store_true", help="also assess against the PI")
    own.add_argument("--keep", type=Path, metavar="DIR", help="reuse fits, and write the trials")
    own.add_argument("--collect", action="store_true", help="only tabulate the trials in DIR")
    tables = {table.__name__: table for table in (cautious, outcomes, real, report)}
    run_tables(__doc__, "verdicts", tables, [own])
