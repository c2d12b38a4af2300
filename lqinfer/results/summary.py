"""The tables of a summary, and what goes into a full one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lqinfer.bootstrap.sample import ReplicaSample
from lqinfer.exceptions import Finding, NotAvailableError, withheld
from lqinfer.inference.anytime import Anytime, Look
from lqinfer.inference.critical import few_replicas
from lqinfer.inference.intervals import (
    IntervalMethod,
    Method,
    Quantile,
    StandardError,
    interval,
    interval_method,
)
from lqinfer.inference.loss import ExcessCost
from lqinfer.inference.pvalues import pvalues, t_statistics
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.results.derived import loss_of
from lqinfer.results.intervals import for_entries, look_at
from lqinfer.results.labels import gain_coords
from lqinfer.results.plant_table import plant_tables
from lqinfer.results.statements import Statements
from lqinfer.results.tables import TextTable, level, number
from lqinfer.support.types import Index
from lqinfer.support.validation import miss_rate, mistaken_level, stage_index

Stages = str | ArrayLike | None
_MOST_ROWS = 40
_MOST_ROWS_OF_ONE_STAGE = 100
_EXACT = "An 'exact' entry has no error that is larger than rounding."


class Contents(NamedTuple):
    tables: list[TextTable]
    warnings: list[str]
    notes: list[str]


class Shown(NamedTuple):
    """Which gains to list: at these stages, on the first `n_states`, and no more than `most`."""

    stages: list[int]
    n_states: int
    most: int | None = None


def full_contents(
    fit: Statements,
    alpha: float,
    method: Method,
    stages: Stages,
    baseline: ArrayLike | None,
    title: str | None,
) -> Contents:
    alpha, ensemble = miss_rate(alpha), fit._ensemble
    shown = shown_gains(ensemble, stages)
    # The summary says these things itself.
    with withheld():
        look = look_of(fit, method)
        tables = [overview(fit, alpha, method, title), *policy_tables(fit, alpha, method, shown)]
        tables += cost_tables(fit, alpha, baseline, method)
        if ensemble.stationary and ensemble.cost:
            tables.append(stability_table(fit.stability(alpha, method if look else None)))
        tables += plant_tables(ensemble, alpha, look, full=True)
    notes = [f"What the intervals mean: {ensemble.meaning}"]
    notes.append("A p-value is the miss rate at which the bootstrap interval just excludes zero.")
    if isinstance(ensemble, FittedPolicies) and ensemble.ensemble.rivals:
        notes.append(
            "The rival structures count in step responses, forecasts and stability. The gains and "
            "costs are those of the chosen structure, since each has states of its own."
        )
    horizon, p, d = ensemble.shape
    if len(shown.stages) < horizon or (shown.most and p * d > shown.most):
        notes.append(
            f"Showing {len(shown.stages)} of {horizon} stages. "
            "summary(stages='all') or to_frame() gives every gain."
        )
    warnings = [str(finding) for finding in findings_at(fit, alpha)]
    return Contents(tables, warnings, notes + remarks_on(ensemble, look, tables))


def remarks_on(ensemble: PolicyEnsemble, look: Look | None, tables: list[TextTable]) -> list[str]:
    notes = ["The intervals and p-values hold over all looks at the stream."] * bool(look)
    notes += [f"Too slight to move the intervals: {note.problem}" for note in ensemble.notes]
    return [*notes, *dict.fromkeys(remark for table in tables for remark in table.remarks)]


def policy_tables(fit: Statements, alpha: float, method: Method, shown: Shown) -> list[TextTable]:
    """The gains with their intervals. With a whole law, any feedforward by the same method."""
    ensemble, chosen = fit._ensemble, _chosen(fit, method)
    coords, needed = gain_coords(ensemble), cast(Index, slice(None))
    # A band over all entries depends on the stages that are not shown.
    if type(chosen) in (Quantile, StandardError, Anytime):
        needed, shown = shown.stages, shown._replace(stages=list(range(len(shown.stages))))
    coords["t"] = coords["t"][needed]

    def table(title: str, sample: ReplicaSample, method: IntervalMethod) -> TextTable:
        return _entries(title, sample, look_at(method, ensemble) or method, alpha, coords, shown)

    whole = shown.n_states == ensemble.n_states
    title = "Gains K[t]" + " on the readings, a part of the law" * (not whole)
    gains = table(title, ensemble.gain_at(needed), for_entries(chosen, ensemble))
    if not isinstance(chosen, StandardError):
        gains = replace(gains, title=f"{gains.title}; P>|t| by bootstrap")
    if not (whole and ensemble.has_feedforward):
        return [gains]
    feedforward = ensemble.feedforward_at(needed)
    return [gains, table("Feedforward k[t]", feedforward, for_entries(chosen, None))]


def look_of(fit: Statements, method: Method) -> Look | None:
    return look_at(_chosen(fit, method), fit._ensemble)


def _chosen(fit: Statements, method: Method) -> IntervalMethod:
    return interval_method(fit._default if method is None else method)


def findings_at(fit: Statements, alpha: float) -> list[Finding]:
    """Those of the fit, and those that depend on the miss rate."""
    ensemble = fit._ensemble
    caveat = [ensemble.caveat] if ensemble.caveat else []
    of_level = mistaken_level(alpha) + few_replicas(len(ensemble.converged) - 1, alpha / 2)
    return [*caveat, *ensemble.all_findings, *of_level]


def stability_table(found: xr.Dataset) -> TextTable:
    width = float(found["upper"] - found["lower"]) / 4
    rows = [
        [
            f"Spectral radius {found.attrs.get('stable', '')}".rstrip(),
            *(number(found[k], width) for k in ("estimate", "lower", "upper")),
        ],
        ["Replica plants stabilized", f"{float(found['stabilized']):.1%}", "", ""],
    ]
    if "population_stabilized" in found:
        share = float(found["population_stabilized"])
        rows.append(["Population stabilized", f"{share:.1%}", "", ""])
    return TextTable("Closed loop", ["", "estimate", *_bounds_headers(found.attrs["alpha"])], rows)


def shown_gains(ensemble: PolicyEnsemble, stages: Stages = None) -> Shown:
    horizon, p, d = ensemble.shape
    if stages is None:
        return Shown(stages_within(_MOST_ROWS, horizon, p * d), d, _MOST_ROWS_OF_ONE_STAGE)
    if isinstance(stages, str) and stages == "all":
        return Shown(list(range(horizon)), d)
    if not np.size(stages):
        raise ValueError("stages selects nothing")
    return Shown([stage_index(t, horizon) for t in np.atleast_1d(stages)], d)


def stages_within(n_rows: int, horizon: int, rows_per_stage: int) -> list[int]:
    if horizon * rows_per_stage <= n_rows:
        return list(range(horizon))
    preferred = list(dict.fromkeys([0, horizon - 1, horizon // 2]))
    return sorted(preferred[: max(1, n_rows // rows_per_stage)])


def overview(fit: Statements, alpha: float, method: Method, title: str | None) -> TextTable:
    ensemble = fit._ensemble
    horizon, p, d = ensemble.shape
    correction = (
        f"small-sample correction, df {ensemble.resampling.df:,}"
        if np.isfinite(ensemble.resampling.df)
        else "uncorrected"
    )
    facts = {
        "Setting": ensemble.setting,
        "Policy": "u = -K[t] x" + " + k[t]" * ensemble.has_feedforward,
        "Size": f"states {d}, actions {p}, "
        + ("stationary" if ensemble.stationary else f"horizon {horizon}"),
        **ensemble.facts,
        "Intervals": f"{level(alpha)} {type(_chosen(fit, method)).__name__}; {correction}",
    }
    if look := look_of(fit, method):
        facts["Planned for"] = f"{look.attrs['planned']}; now at {look.attrs['seen']}"
    title = "Linear-quadratic policy" if title is None else str(title)
    return TextTable(title, None, [list(fact) for fact in facts.items()], 2)


def _bounds_headers(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def _entries(
    title: str,
    sample: ReplicaSample,
    method: IntervalMethod,
    alpha: float,
    coords: Mapping[str, Sequence[object]],
    shown: Shown,
) -> TextTable:
    dims = list(coords)[: sample.estimate.ndim]
    lower, upper = interval(sample, alpha, method, "two-sided")
    labels = [coords[dim] for dim in dims]
    errors, exact, t = sample.reported_std_err, sample.exact, t_statistics(sample)
    levels = pvalues(sample, 0.0, method, alpha=alpha)
    within = list(np.ndindex((t.shape[1], shown.n_states)[: t.ndim - 1]))
    places = [(stage, *rest) for stage in shown.stages for rest in within]
    if shown.most and len(places) > shown.most:
        title += f": the first {shown.most} of {len(places):,}"
        places = places[: shown.most]
    rows = []
    for place in places:
        estimate, error = sample.estimate[place], errors[place]
        if sample.unknown[place]:
            cells = ["unknown", "", "", "", "unbounded", "unbounded"]
        elif exact[place]:
            value = number(estimate * (abs(estimate) > sample.resolution[place]))
            cells = [value, "exact", "", "", value, value]
        else:
            test = [
                f"{t[place]:.2f}" if abs(t[place]) < 1e4 else f"{t[place]:.2g}",
                f"{levels[place]:.3f}",
            ]
            ends = [number(lower[place], error), number(upper[place], error)]
            cells = [number(estimate, error), f"{error:.3g}", *test, *ends]
        rows.append([*(str(names[k]) for names, k in zip(labels, place, strict=True)), *cells])
    headers = [*dims, "coef", "std err", "t-stat", "P>|t|", *_bounds_headers(alpha)]
    remarks = [_EXACT] * any(exact[place] for place in places)
    return TextTable(title, headers, rows, len(dims), remarks)


def cost_tables(
    fit: Statements,
    alpha: float,
    baseline: ArrayLike | None,
    method: Method = None,
    full: bool = True,
) -> list[TextTable]:
    ensemble, rows, chosen = fit._ensemble, [], fit._method(method)
    look = look_at(chosen, ensemble)
    shape = chosen if look else "quantile"
    with withheld() as caught:
        with suppress(NotAvailableError):
            optimum = fit.optimal_cost(alpha, shape)
            rows.append(["Optimal cost", *map(number, optimum.values())])
        with suppress(NotAvailableError):
            name, gain, feedforward = _compared_with(ensemble, baseline)
            saving = fit.saving(gain, alpha, shape, feedforward=feedforward)
            rows.append([f"Saving over {name}", *map(number, saving.values())])
    elsewhere = set(map(str, findings_at(fit, alpha)))
    losses: dict[bool, ExcessCost] = {}
    for label, feedforward, law in _excess_rows(ensemble, full):
        with suppress(NotAvailableError):
            loss = losses[feedforward] = losses.get(feedforward) or loss_of(
                ensemble, None, feedforward
            )
            rows.append(
                [label, number(loss.expected(law)), "0", number(loss.upper(alpha, law, look))]
            )
    headers = ["", "estimate", f"{level(alpha)} lower", f"{level(alpha)} upper"]
    title = "Expected cost" + ": per step, in the long run" * ensemble.per_step
    remarks = [text for text in dict.fromkeys(caught) if text not in elsewhere]
    return [TextTable(title, headers, rows, remarks=remarks)] if rows else []


def _compared_with(
    ensemble: PolicyEnsemble, baseline: ArrayLike | None
) -> tuple[str, ArrayLike, ArrayLike]:
    """A name, a gain and a feedforward. With no baseline, the action is left at its target."""
    if baseline is not None:
        return "the baseline", baseline, 0.0
    if ensemble.cost is None or not (usual := ensemble.cost.u_target).any():
        return "u = 0", 0.0, 0.0
    return "u = u_target", 0.0, usual[0] if len(usual) == 1 else usual


def _excess_rows(ensemble: PolicyEnsemble, full: bool) -> list[tuple[str, bool, str]]:
    """Each row's label, whether it counts the feedforward, and its law."""
    if not full:
        return [("Excess cost of being wrong", ensemble.has_target, "mixed_chi2")]
    kinds = [("Excess cost, gains alone", False)] * (not ensemble.has_target)
    kinds += [("Excess cost, with feedforward", True)] * ensemble.has_feedforward
    return [
        (label, feedforward, law)
        for name, feedforward in kinds
        for label, law in ((name, "mixed_chi2"), ("  the same, by bootstrap", "bootstrap"))
    ]
