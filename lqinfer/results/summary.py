"""What goes into a summary."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lqinfer.bootstrap.sample import ReplicaSample
from lqinfer.exceptions import Finding, LQInferWarning, NotAvailableError
from lqinfer.inference.anytime import Anytime
from lqinfer.inference.critical import few_replicas
from lqinfer.inference.intervals import (
    IntervalMethod,
    Method,
    Quantile,
    StandardError,
    interval,
    interval_method,
)
from lqinfer.inference.pvalues import pvalues, t_statistics
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.results.derived import loss_of
from lqinfer.results.intervals import for_entries, look_at
from lqinfer.results.labels import gain_coords
from lqinfer.results.statements import Statements
from lqinfer.results.tables import TextTable, level, number
from lqinfer.support.validation import miss_rate, mistaken_level, stage_index

Stages = str | ArrayLike | None
_MOST_ROWS = 40
_MOST_ROWS_OF_ONE_STAGE = 100
_EXACT = "An 'exact' entry has no error that is larger than rounding."


def summary_contents(
    fit: Statements,
    alpha: float,
    method: Method,
    stages: Stages,
    baseline: ArrayLike | None,
    title: str | None,
) -> tuple[list[TextTable], list[str], list[str]]:
    """The tables, the warnings and the notes."""
    alpha, ensemble = miss_rate(alpha), fit._ensemble
    shown = _shown_stages(ensemble, stages)
    with warnings.catch_warnings():
        # The summary says these things itself.
        warnings.simplefilter("ignore", LQInferWarning)
        look = look_at(_chosen(fit, method), ensemble)
        tables = [overview(fit, alpha, method, title), *policy_tables(fit, alpha, method, stages)]
        tables += cost_tables(fit, alpha, baseline, method)
        if ensemble.stationary and ensemble.cost:
            tables.append(stability_table(fit.stability(alpha, method if look else None)))
    notes = [f"What the intervals mean: {ensemble.meaning}"]
    notes.append("A p-value is the miss rate at which the interval just excludes zero.")
    if look:
        notes.append("The intervals and p-values hold over all looks at the stream.")
    if isinstance(ensemble, FittedPolicies) and ensemble.ensemble.rivals:
        notes.append(
            "The rival structures count in step responses, forecasts and stability. The gains and "
            "costs are those of the chosen structure, since each has states of its own."
        )
    notes += [f"Too slight to move the intervals: {note.problem}" for note in ensemble.notes]
    horizon, p, d = ensemble.shape
    if len(shown) < horizon or p * d > _MOST_ROWS_OF_ONE_STAGE:
        notes.append(
            f"Showing {len(shown)} of {horizon} stages. "
            "summary(stages='all') or to_frame() gives every gain."
        )
    notes += dict.fromkeys(remark for table in tables for remark in table.remarks)
    return tables, [str(finding) for finding in findings_at(fit, alpha)], notes


def policy_tables(fit: Statements, alpha: float, method: Method, stages: Stages) -> list[TextTable]:
    """The gains with their intervals, and any feedforward by the same method."""
    ensemble, chosen = fit._ensemble, _chosen(fit, method)
    shown, coords = _shown_stages(ensemble, stages), gain_coords(ensemble)
    # A band over all entries depends on the stages that are not shown.
    apart = type(chosen) in (Quantile, StandardError, Anytime)
    needed, rows = (shown, range(len(shown))) if apart else (slice(None), shown)
    coords["t"] = coords["t"][needed]

    def table(title: str, sample: ReplicaSample, method: IntervalMethod) -> TextTable:
        return _entries(
            title, sample, look_at(method, ensemble) or method, alpha, coords, rows, stages
        )

    gains = table("Gains K[t]", ensemble.gain_at(needed), for_entries(chosen, ensemble))
    if not ensemble.has_feedforward:
        return [gains]
    feedforward = ensemble.feedforward_at(needed)
    return [gains, table("Feedforward k[t]", feedforward, for_entries(chosen, None))]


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


def _shown_stages(ensemble: PolicyEnsemble, stages: Stages) -> list[int]:
    horizon, per_stage = ensemble.shape[0], math.prod(ensemble.shape[1:])
    if stages is None and horizon * per_stage > _MOST_ROWS:
        preferred = list(dict.fromkeys([0, horizon - 1, horizon // 2]))
        return sorted(preferred[: max(1, _MOST_ROWS // per_stage)])
    if stages is None or (isinstance(stages, str) and stages == "all"):
        return list(range(horizon))
    if not np.size(stages):
        raise ValueError("stages selects nothing")
    return [stage_index(t, horizon) for t in np.atleast_1d(stages)]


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
        "Policy": "u = -K[t] x + k[t]",
        "Size": f"states {d}, actions {p}, "
        + ("stationary" if ensemble.stationary else f"horizon {horizon}"),
        **ensemble.facts,
        "Intervals": f"{level(alpha)} {type(_chosen(fit, method)).__name__}; {correction}",
    }
    if look := look_at(_chosen(fit, method), ensemble):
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
    shown: Sequence[int],
    asked: Stages,
) -> TextTable:
    dims = list(coords)[: sample.estimate.ndim]
    lower, upper = interval(sample, alpha, method, "two-sided")
    labels = [coords[dim] for dim in dims]
    errors, exact, t = sample.reported_std_err, sample.exact, t_statistics(sample)
    levels = pvalues(sample, 0.0, method, alpha=alpha)
    places = [(stage, *rest) for stage in shown for rest in np.ndindex(t.shape[1:])]
    if asked is None and len(places) > _MOST_ROWS_OF_ONE_STAGE:
        title += f": the first {_MOST_ROWS_OF_ONE_STAGE} entries"
        places = places[:_MOST_ROWS_OF_ONE_STAGE]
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
    fit: Statements, alpha: float, baseline: ArrayLike | None, method: Method = None
) -> list[TextTable]:
    ensemble, rows, chosen = fit._ensemble, [], fit._method(method)
    look = look_at(chosen, ensemble)
    shape = chosen if look else "quantile"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LQInferWarning)
        with suppress(NotAvailableError):
            optimum = fit.optimal_cost(alpha, shape)
            rows.append(["Optimal cost", *map(number, optimum.values())])
        with suppress(NotAvailableError):
            saving = fit.saving(0.0 if baseline is None else baseline, alpha, shape)
            name = "Saving over " + ("u = 0" if baseline is None else "the baseline")
            rows.append([name, *map(number, saving.values())])
    elsewhere = set(map(str, findings_at(fit, alpha)))
    said = dict.fromkeys(str(w.message) for w in caught if issubclass(w.category, LQInferWarning))
    kinds = {}
    if not ensemble.has_target:
        kinds["Excess cost, gains alone"] = False
    if ensemble.has_feedforward:
        kinds["Excess cost, with feedforward"] = True
    for name, feedforward in kinds.items():
        with suppress(NotAvailableError):
            loss = loss_of(fit._ensemble, None, feedforward=feedforward)
            for law, label in (("mixed_chi2", name), ("bootstrap", "  the same, by bootstrap")):
                bound = loss.upper(alpha, law, look)
                rows.append([label, number(loss.expected(law)), "0", number(bound)])
    headers = ["", "estimate", f"{level(alpha)} lower", f"{level(alpha)} upper"]
    title = "Expected cost" + ": per step, in the long run" * ensemble.per_step
    remarks = [text for text in said if text not in elsewhere]
    return [TextTable(title, headers, rows, remarks=remarks)] if rows else []
