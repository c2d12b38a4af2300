"""What goes into a summary."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from lqinfer._checks import miss_rate, mistaken_level, stage_index
from lqinfer.exceptions import Finding, LQInferWarning, NotAvailableError
from lqinfer.inference.critical import few_replicas
from lqinfer.inference.hypotheses import t_statistics, two_sided_pvalues
from lqinfer.learning.sample import ReplicaSample
from lqinfer.learning.solution import Solution
from lqinfer.report.tables import Summary, Table

if TYPE_CHECKING:
    from lqinfer.report.documents import DocumentResults

_MOST_ROWS = 40
_MOST_ROWS_OF_ONE_STAGE = 100


def build_summary(
    fit: DocumentResults, alpha: float, method: Any, stages: Any, baseline: Any, title: Any
) -> Summary:
    alpha, solution = miss_rate(alpha), fit._solution()
    shown = _shown_stages(solution, stages)
    with warnings.catch_warnings():
        # The summary says these things itself.
        warnings.simplefilter("ignore", LQInferWarning)
        gains = fit.conf_int(alpha, method)
        tables = [_overview(solution, gains, title), *policy_tables(fit, gains, stages)]
        tables += _costs(fit, solution, alpha, baseline)
        if solution.stationary:
            tables.append(stability_table(fit, alpha))
    notes = [f"What the intervals mean: {solution.meaning}"]
    if (
        len(shown) < len(solution.gain.estimate)
        or solution.gain.estimate[0].size > _MOST_ROWS_OF_ONE_STAGE
    ):
        notes.append(
            f"Showing {len(shown)} of {len(solution.gain.estimate)} stages. "
            "summary(stages='all') or to_frame() gives every gain."
        )
    notes += [remark for table in tables for remark in table.remarks]
    if solution.gain.exact.any():
        notes.append("An 'exact' entry is fixed by equations that have no noise.")
    return Summary(tables, [str(finding) for finding in all_findings(solution, alpha)], notes)


def policy_tables(fit: DocumentResults, gains: xr.Dataset, stages: Any) -> list[Table]:
    """The gains with their intervals `gains`, and any feedforward at the same level."""
    solution = fit._solution()
    shown = _shown_stages(solution, stages)
    tables = [_entries("Gains K[t]", solution.gain, gains, shown, stages)]
    if solution.policies[..., solution.n_states].any():
        bounds = fit.feedforward_interval(gains.attrs["alpha"])
        tables.append(_entries("Feedforward k[t]", solution.feedforward, bounds, shown, stages))
    return tables


def all_findings(solution: Solution, alpha: float) -> list[Finding]:
    caveat = [solution.caveat] if solution.caveat else []
    of_level = mistaken_level(alpha) + few_replicas(len(solution.members) - 1, alpha / 2)
    return [*caveat, *solution.findings, *of_level]


def number(value: Any, error: float = 0.0) -> str:
    """Four significant digits, or more if the error is smaller than they would show."""
    value = float(value) + 0.0
    digits = math.log10(abs(value) / error) + 2 if 0 < error < abs(value) < math.inf else 0
    text = f"{value:.{int(np.clip(digits, 4, 10))}g}"
    return f"{value:.0f}" if "e+" in text and abs(value) < 1e7 else text


def level(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def stability_table(fit: DocumentResults, alpha: float) -> Table:
    found = fit.stability(alpha)
    width = float(found["upper"] - found["lower"]) / 4
    rows = [
        [
            "Spectral radius of A - BK",
            *(number(found[k], width) for k in ("estimate", "lower", "upper")),
        ],
        ["Replica plants stabilized", f"{float(found['stabilized']):.1%}", "", ""],
    ]
    return Table("Closed loop", ["", "estimate", *_bounds_headers(alpha)], rows)


def _shown_stages(solution: Solution, stages: Any) -> list[int]:
    horizon, per_stage = len(solution.gain.estimate), solution.gain.estimate[0].size
    if stages is None and horizon * per_stage > _MOST_ROWS:
        preferred = list(dict.fromkeys([0, horizon - 1, horizon // 2]))
        return sorted(preferred[: max(1, _MOST_ROWS // per_stage)])
    if stages is None or (isinstance(stages, str) and stages == "all"):
        return list(range(horizon))
    if not np.size(stages):
        raise ValueError("stages selects nothing")
    return [stage_index(t, horizon) for t in np.atleast_1d(stages)]


def _overview(solution: Solution, gains: xr.Dataset, title: Any) -> Table:
    horizon, p, d = solution.gain.estimate.shape
    correction = (
        f"small-sample correction, df {solution.df:,}"
        if np.isfinite(solution.df)
        else "uncorrected"
    )
    facts = {
        "Setting": solution.setting,
        "Policy": "u = -K[t] x + k[t]",
        "Size": f"states {d}, actions {p}, "
        + ("stationary" if solution.stationary else f"horizon {horizon}"),
        **solution.facts,
        "Intervals": f"{level(gains.attrs['alpha'])} {gains.attrs['method']}; {correction}",
    }
    title = "Linear-quadratic policy" if title is None else str(title)
    return Table(title, None, [list(fact) for fact in facts.items()], 2)


def _bounds_headers(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def _entries(
    title: str, sample: ReplicaSample, bounds: xr.Dataset, shown: Sequence[int], asked: Any
) -> Table:
    dims = [str(dim) for dim in bounds["estimate"].dims]
    labels, lower, upper = (
        [bounds[dim].values for dim in dims],
        bounds["lower"].values,
        bounds["upper"].values,
    )
    errors, exact, t = sample.reported_std_err, sample.exact, t_statistics(sample)
    pvalues = two_sided_pvalues(t, sample.df)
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
                f"{pvalues[place]:.3f}",
            ]
            ends = [number(lower[place], error), number(upper[place], error)]
            cells = [number(estimate, error), f"{error:.3g}", *test, *ends]
        rows.append([*(str(names[k]) for names, k in zip(labels, place, strict=True)), *cells])
    headers = [*dims, "coef", "std err", "t-stat", "P>|t|", *_bounds_headers(bounds.attrs["alpha"])]
    return Table(title, headers, rows, len(dims))


def _costs(fit: DocumentResults, solution: Solution, alpha: float, baseline: Any) -> list[Table]:
    rows = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LQInferWarning)
        with suppress(NotAvailableError):
            optimum = fit.optimal_cost(alpha, "quantile")
            rows.append(["Optimal cost", *map(number, optimum.values())])
        with suppress(NotAvailableError):
            saving = fit.saving(0.0 if baseline is None else baseline, alpha, "quantile")
            name = "Saving over " + ("u = 0" if baseline is None else "the baseline")
            rows.append([name, *map(number, saving.values())])
    elsewhere = set(map(str, all_findings(solution, alpha)))
    said = dict.fromkeys(str(w.message) for w in caught if issubclass(w.category, LQInferWarning))
    kinds = {}
    if not solution.has_target:
        kinds["Excess cost, gains alone"] = False
    if solution.policies[..., solution.n_states].any():
        kinds["Excess cost, with feedforward"] = True
    for name, feedforward in kinds.items():
        with suppress(NotAvailableError):
            loss = fit._loss(feedforward=feedforward)
            for method, label in (("mixed_chi2", name), ("bootstrap", "  the same, by bootstrap")):
                rows.append(
                    [label, number(loss.expected(method)), "0", number(loss.upper(alpha, method))]
                )
    headers = ["", "estimate", f"{level(alpha)} lower", f"{level(alpha)} upper"]
    title = "Expected cost" + ": per step, in the long run" * solution.per_step
    remarks = [text for text in said if text not in elsewhere]
    return [Table(title, headers, rows, remarks=remarks)] if rows else []
