"""What `lqinfer demo` and `lqinfer fit` do."""

from __future__ import annotations

import json
import sys
from argparse import Namespace
from contextlib import nullcontext
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

import lqinfer as lq
from lqinfer.cli.advice import with_flags
from lqinfer.cli.controlling import AssessedController, check_controller_flags, request_of
from lqinfer.cli.costs import is_from_tolerances, tolerance_table, uses_tolerances
from lqinfer.cli.experiment import experiment  # noqa: F401
from lqinfer.cli.inspection import inspect  # noqa: F401
from lqinfer.cli.monitoring import monitor  # noqa: F401
from lqinfer.cli.outputs import require_free, use_utf8_if_piped
from lqinfer.cli.reading import fitted_and_held_out, holds_end_of, read_logs
from lqinfer.cli.settings import estimator_for
from lqinfer.data.rows import OutOfOrderError
from lqinfer.diagnostics.state import CheckState
from lqinfer.exceptions import Finding, Trait
from lqinfer.models.structure import Structure
from lqinfer.oracles.logs.certainty_equivalence import LogState
from lqinfer.render.tables import Summary, csv_text
from lqinfer.results.brief import brief_contents, fit_tables
from lqinfer.results.summary import findings_at
from lqinfer.results.tables import TextTable, number
from lqinfer.storage.controller_file import controller_objection
from lqinfer.storage.file import fit_objection
from lqinfer.storage.lineage import Holdings, Lineage
from lqinfer.support.documents import c_objection, report_objection
from lqinfer.support.files import Objection, locked, writable
from lqinfer.support.finding_kinds import FEW_STABILIZED, corruption
from lqinfer.support.validation import miss_rate


def demo(options: Namespace) -> None:
    system = lq.benchmark_system()
    logs = system.sample(options.episodes, random_state=options.seed)
    est = lq.BootstrapPGEstimator(lq.ExactOracle(system.cost), random_state=options.seed).fit(logs)
    table = est.to_frame().assign(truth=system.optimal_gain.ravel())
    table["covered"] = table["truth"].between(table["lower"], table["upper"])
    columns = ["truth", "estimate", "lower", "upper"]
    rows = [
        [
            row["action"],
            row["state"],
            *(f"{row[c]:.4f}" for c in columns),
            "yes" if row["covered"] else "no",
        ]
        for _, row in table[table["t"] == 0].iterrows()
    ]
    headers = ["action", "state", *columns, "covered"]
    excess = system.expected_cost(est.gain_) - system.expected_cost(system.optimal_gain)
    notes = [
        f"The gains were learned from {options.episodes} simulated episodes, without A or B.",
        f"Over all stages, {table['covered'].sum()} of {len(table)} intervals cover the true gain. "
        "Stages err together, so one run can be far from 95%; try another --seed.",
        f"The learned gains cost {number(excess)} more than the optimum. The 95% bound on that, "
        f"from the logs alone, is {number(est.excess_cost()['upper'])}.",
    ]
    title = "K[0] with 95% intervals, for u = -K[t] x on the benchmark system"
    print(Summary([TextTable(title, headers, rows, 2)], _warnings(est, 0.05), notes))


def fit(options: Namespace) -> None:
    check_controller_flags(options)
    if options.states and options.actions and not options.resume:
        # A cost that is missing or stated twice is refused before a long read.
        uses_tolerances(options)
    if options.continues and not options.resume:
        raise ValueError("--continues needs --resume")
    _check_outputs(options)
    destination = options.save or options.resume
    # Held from loading to saving, so that two commands on one file each add their logs.
    with locked(destination) if destination else nullcontext():
        _fit(options, miss_rate(options.alpha), destination)


def _fit(options: Namespace, alpha: float, destination: str | None) -> None:
    saved = lq.load(options.resume) if options.resume else None
    state = saved._started_run().state if saved else None
    if not isinstance(state, LogState | None):
        raise ValueError("--resume needs a fit to logs with unknown dynamics")
    data = read_logs(options, state)
    if state and holds_end_of(state, data):
        raise ValueError(
            "this log holds rows that the saved fit has already seen, and they would count twice. "
            "Pass only the new rows, with --continues, or fit the whole log afresh"
        )
    whole, (data, held_out) = data, fitted_and_held_out(options, data, state)
    est = estimator_for(options, data, saved)
    if saved:
        est.partial_fit(data, options.continues)
    else:
        if destination and writable(destination).exists() and not options.force:
            _check_outputs(options, _holdings_of_a_first_fit(data, whole))
        run = est.fit(data)._started_run()
        run.lineage = run.lineage.read_from(whole)
    cost = cast(lq.ExactOracle, est.oracle).cost
    tuning = is_from_tolerances(cost)
    try:
        request = request_of(options, est, data._names, tuning)
    except ValueError as error:
        # No summary will be printed, and a fault in the logs may be the cause.
        found = (f for f in findings_at(est.get_results(), alpha) if Trait.FAULT in f.traits)
        if fault := next(found, None):
            raise ValueError(f"{error}. The logs have a fault too. {fault}") from None
        raise
    parts = [_scores(est.validate(held_out, alpha=alpha))] if held_out else []
    parts += [tolerance_table(cast(lq.QuadraticCost, cost), data._names)] if tuning else []
    findings = findings_at(est.get_results(), alpha)
    warnings = _beyond_the_verdict(findings, request, tuning)
    lead, shows_fit = str(request or ""), True
    if request and not options.full and (corrupt := corruption(findings)):
        lead, parts, shows_fit = request.withheld(corrupt), [], not tuning
    if options.format == "summary":
        summary = shows_fit and _summary(est, alpha, warnings, bool(options.full), tuning)
        output = "\n\n".join(str(block) for block in (lead, summary, *parts) if block)
    else:
        output = _FORMATS[options.format](est, alpha, bool(options.full))
        # These formats keep their shape.
        for part in [*parts, *filter(None, [lead])]:
            print(part, file=sys.stderr)
    run, verdict = est._started_run(), request.verdict if request else None
    try:
        results = est.results_ if options.save else None
        _check_outputs(options, Holdings.of(run.lineage, run.state), results, verdict)
    except lq.OverwriteError as error:
        _show(output, options.format, warnings)
        raise lq.OverwriteError(f"{error}. No file was written") from None
    if options.report:
        judged, baseline = request[:2] if request else (None, None)
        shown: dict[str, Any] = {"validation": held_out, "controller": judged, "baseline": baseline}
        est.report(options.report, alpha, **shown, overwrite=options.force)
    if request:
        request.write(options)
    # Last, so that a command which fails can be run again without adding its log twice.
    if destination:
        est.save(destination, overwrite=options.force)
    _show(output, options.format, warnings)


def _show(output: str, form: str, warnings: list[str]) -> None:
    if form != "summary":
        use_utf8_if_piped()
    print(output)
    if form in ("csv", "json"):
        for warning in warnings:
            print(f"lqinfer: warning: {warning}", file=sys.stderr)


def _scores(found: xr.Dataset) -> str:
    rows = [
        [state, f"{fit:.3g}%", f"{share:.0%}"]
        for state, fit, share in found[["fit", "coverage"]].to_dataframe().itertuples()
    ]
    title = f"{'Forecasts' if found.steps else 'Simulation'} of the held-out logs"
    table = TextTable(title, ["", "fit", "band holds"], rows)
    return str(Summary([table], [], [found.note] if found.steps else []))


def _summary(
    est: lq.BootstrapPGEstimator, alpha: float, warnings: list[str], full: bool, tuning: bool
) -> str:
    """Whoever tunes gets a controller and its verdict in place of the gains."""
    if full:
        summary = est.summary(alpha, full=True)
        tables, notes = summary.parts, summary.notes
    elif tuning:
        tables, notes = fit_tables(est.get_results(), alpha, title="The fit"), []
    else:
        tables, _, notes = brief_contents(est.get_results(), alpha, flags="--full or --format csv")
    return Summary(tables, warnings, notes).as_text()


def _beyond_the_verdict(
    findings: list[Finding], request: AssessedController | None, tuning: bool
) -> list[str]:
    """Whoever tunes has no use for doubts about the plain gains, which the verdict replaces."""
    reasons = request.assessed.attrs["reasons"] if request else ""

    def is_replaced(finding: Finding) -> bool:
        of_gains = finding.check == FEW_STABILIZED.check or Trait.EXTRAPOLATION in finding.traits
        return finding.problem in reasons or (tuning and of_gains)

    return [with_flags(str(finding)) for finding in findings if not is_replaced(finding)]


def _check_outputs(
    options: Namespace,
    held: Holdings | None = None,
    results: xr.Dataset | None = None,
    verdict: str | None = None,
) -> None:
    """With as much as is known so far of the new fit's data, its results and the verdict."""
    outputs: list[tuple[str | None, Objection]] = [
        (options.save, partial(fit_objection, new=held, results=results)),
        (options.report, report_objection),
        (options.c_file, partial(c_objection, verdict=verdict)),
        (options.save_controller, controller_objection),
    ]
    inputs = options.files + (options.validate or [])
    if options.resume:
        in_place = not options.save or writable(options.save) == writable(options.resume)
        outputs = outputs[1:] if in_place else outputs
        inputs.append(options.resume)
    require_free(outputs, inputs, options.force)


def _holdings_of_a_first_fit(data: lq.Trajectories, whole: lq.Trajectories) -> Holdings | None:
    """From one pass over the logs, which is far quicker than a fit may be."""
    checks = CheckState(data._names, Structure())
    try:
        for piece, follows in data._pieces():
            checks = checks.updated(piece, follows)
    except OutOfOrderError:
        return None
    return Holdings(Lineage().read_from(whole), checks, has_costs=True)


def _warnings(est: lq.BootstrapPGEstimator, alpha: float) -> list[str]:
    return list(map(str, findings_at(est.get_results(), alpha)))


def _feedforward(est: lq.BootstrapPGEstimator, alpha: float) -> pd.DataFrame:
    table = est.feedforward_interval(alpha)
    table["std_err"] = (("t", "action"), est.get_results()._ensemble.feedforward.reported_std_err)
    return table.to_dataframe(["t", "action"])[
        ["estimate", "std_err", "lower", "upper"]
    ].reset_index()


def _as_csv(est: lq.BootstrapPGEstimator, alpha: float) -> str:
    """One row for each gain, with the feedforward of its stage and action alongside."""
    feedforward = _feedforward(est, alpha).set_index(["t", "action"]).add_prefix("feedforward_")
    table = est.to_frame(alpha).join(feedforward, on=["t", "action"])
    return csv_text([list(table.columns), *table.itertuples(index=False)]).rstrip("\n")


def _as_json(est: lq.BootstrapPGEstimator, alpha: float) -> str:
    def records(table: pd.DataFrame) -> Any:
        # JSON has no infinity; an unbounded end is null.
        return table.astype(object).mask(table.isin([np.inf, -np.inf]), None).to_dict("records")

    document = {
        "policy": "u = -K[t] x + k[t]",
        "alpha": alpha,
        "unit": est.unit_,
        "df": est.df_ if np.isfinite(est.df_) else None,
        "gains": records(est.to_frame(alpha)),
        "feedforward": records(_feedforward(est, alpha)),
        "warnings": _warnings(est, alpha),
    }
    return json.dumps(document, indent=1, allow_nan=False)


_FORMATS = {
    "latex": lambda est, alpha, full: est.summary(alpha, full=full).as_latex(),
    "csv": lambda est, alpha, full: _as_csv(est, alpha),
    "json": lambda est, alpha, full: _as_json(est, alpha),
}
