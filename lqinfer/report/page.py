"""One self-contained HTML page, for a reader who has not seen the manual."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable
from contextlib import suppress
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from lqinfer.exceptions import Finding, LQInferWarning, NotAvailableError
from lqinfer.learning.solution import ModelSolution, Solution
from lqinfer.report import plots
from lqinfer.report.summary import all_findings, level, number, policy_tables, stability_table
from lqinfer.report.tables import Table

if TYPE_CHECKING:
    from lqinfer.report.documents import DocumentResults

_MOST_ENTRIES = 5000
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 60rem; margin: 2rem auto;
  padding: 0 1rem; }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ccd3dc; }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums;
  display: block; overflow-x: auto; }
caption { white-space: nowrap; }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #e3e7ec; }
img { max-width: 100%; }
pre { background: #f3f5f8; padding: .8rem; white-space: pre-wrap; }
.doubt, .clear { padding: .6rem 1rem; margin: .7rem 0; border-left: 5px solid; }
.doubt { background: #fff5e5; border-color: #c96a00; }
.clear { background: #eaf6ee; border-color: #22793f; }
"""


def render_page(fit: DocumentResults, alpha: float) -> str:
    solution, summary = fit._solution(), fit.summary(alpha)
    tables = {
        part.title.split(":")[0]: part.as_html() + "".join(map(_text, part.remarks))
        for part in summary.parts
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LQInferWarning)
        sections = {
            "Can this fit be trusted?": _verdict(all_findings(solution, alpha), solution, alpha),
            "The controller": _controller(fit, solution, alpha, tables),
            "Would it be stable?": _stability(fit, solution, alpha),
            "What the uncertainty costs": _costs(fit, alpha, tables),
            "How well the model fits": _model(fit, solution, alpha),
            "How it was computed": [tables["Linear-quadratic policy"], *_objective(solution)],
        }
    body = "\n".join(
        f"<h2>{title}</h2>\n" + "\n".join(parts) for title, parts in sections.items() if parts
    )
    title = escape(f"Controller for {', '.join(solution.names.actions[:6])}")
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<link rel="icon" href="data:,"><title>{title}</title><style>{_STYLE}</style></head>\n'
        f"<body><h1>{title}</h1>\n{body}\n</body></html>\n"
    )


def _text(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _image(plot: Callable[..., Any], description: str, *args: Any) -> str:
    figure, picture = Figure(), io.BytesIO()
    plot(*args, ax=figure)
    figure.savefig(picture, format="png", dpi=110)
    data = base64.b64encode(picture.getvalue()).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{data}">'


def _verdict(findings: list[Finding], solution: Solution, alpha: float) -> list[str]:
    boxes = [
        f'<div class="doubt"><b>{escape(found.check.capitalize())}.</b> {escape(found.problem)}'
        f"<br><b>What to do:</b> {escape(found.advice)}</div>"
        for found in findings
    ] or ['<div class="clear">None of the checks found a problem.</div>']
    return [
        *boxes,
        _text(f"What the {level(alpha)} intervals on this page mean: {solution.meaning}"),
    ]


def _controller(
    fit: DocumentResults, solution: Solution, alpha: float, tables: dict[str, str]
) -> list[str]:
    names, policy, d = solution.names, solution.policies[0, 0], solution.n_states
    levels = zip(names.disturbances, solution.disturbance_mean, strict=True)
    inputs = [*names.states, "", *(f"({name} - {number(mean)})" for name, mean in levels)]
    laws = []
    for action, row in zip(names.actions, -policy, strict=True):
        terms = [
            f"{'-' if row[j] < 0 else '+'} {abs(row[j]):.6g} × {inputs[j]}"
            for j in range(len(row))
            if j != d
        ]
        laws.append(f"{action} = {row[d] + 0.0:.6g} {' '.join(terms)}")
    when = "At every step" if solution.stationary else "At the first step"
    usage = (
        "One step is one row of the log or simulation, and all values are in its units. "
        "Limits on the actions are not modeled, so check that these stay in range."
    )
    if not solution.stationary:
        usage = (
            "Later steps use their own gains, below. To run without an end, apply this first law "
            f"at every step. {usage}"
        )
    if isinstance(solution, ModelSolution) and not solution.has_target:
        usage += (
            " No set point was given, so this law steers the states toward zero; to hold them "
            "elsewhere, give x_target (--x-target). That changes only the constant."
        )
    parts = [_text(f"{when}, set"), "<pre>" + escape("\n".join(laws)) + "</pre>", _text(usage)]
    parts += [
        _text(
            "The tables give this law as u = -K x + k, so a positive gain lowers the action when "
            "the state rises. Where an interval includes zero, the data do not settle even that "
            "gain's sign."
        ),
        _image(plots.plot_gains, "Gains and their intervals at each stage", fit, alpha),
        tables["Gains K[t]"],
        tables.get("Feedforward k[t]", ""),
    ]
    if solution.gain.estimate.size <= _MOST_ENTRIES and len(solution.gain.estimate) > 1:
        whole = [part.as_html() for part in policy_tables(fit, fit.conf_int(alpha), "all")]
        parts.append(f"<details><summary>Every stage</summary>{''.join(whole)}</details>")
    return parts


def _stability(fit: DocumentResults, solution: Solution, alpha: float) -> list[str]:
    with suppress(NotAvailableError):
        found = fit.stability(alpha)
        if found["upper"] < 1:
            verdict = "Yes, for a plant that follows this model: the whole interval is below 1."
        elif found["lower"] >= 1:
            verdict = "No: the whole interval is above 1. Lengthen the horizon before running it."
        else:
            verdict = "The data cannot say: the interval includes 1. Log more before running it."
        meaning = (
            "With the first law applied at every step, errors die out if the spectral radius is "
            "below 1. Replica plants are other plants that would explain the logs about as well."
        )
        return [_text(f"{verdict} {meaning}"), stability_table(fit, alpha).as_html()]
    return []


def _costs(fit: DocumentResults, alpha: float, tables: dict[str, str]) -> list[str]:
    if "Expected cost" not in tables:
        return []
    explanation = (
        "The optimal cost is the least that any controller could reach. The excess is what this "
        "one adds because it was learned from limited data. If its upper bound is small beside "
        "the optimal cost, more of the same data would buy little."
    )
    parts = [_text(explanation), tables["Expected cost"]]
    with suppress(NotAvailableError):
        parts.append(_image(plots.plot_excess_cost, "The law of the excess cost", fit, alpha))
    return parts


def _model(fit: DocumentResults, solution: Solution, alpha: float) -> list[str]:
    with suppress(NotAvailableError):
        explanation = (
            "Residuals are the model's errors in predicting one step ahead. They should look like "
            "noise, with their autocorrelation inside the gray band."
        )
        parts = [_text(explanation), _image(plots.plot_residuals, "Residuals", fit)]
        found = fit.dynamics_interval(alpha)
        if "t" not in found.dims and found["estimate"].size <= _MOST_ENTRIES:
            measured = found.isel(next_state=slice(solution.residuals().values.shape[1]))
            rows = [
                [
                    *map(str, labels),
                    *(number(value, (values[2] - values[1]) / 4) for value in values),
                ]
                for labels, *values in measured.to_dataframe(["next_state", "input"]).itertuples()
            ]
            headers = ["next value of", "per unit of", "estimate", "lower", "upper"]
            parts.append(Table("The fitted model", headers, rows, 2).as_html())
        return parts
    return []


def _objective(solution: Solution) -> list[str]:
    if not isinstance(solution, ModelSolution):
        return []
    cost, names = solution.cost, solution.names
    weights = np.concatenate([np.diag(cost.Q[0]), np.diag(cost.R[0])])
    targets = np.concatenate([cost.x_target[0], cost.u_target[0]])
    columns = zip(names.states + names.actions, weights, targets, strict=True)
    rows = [[name, number(weight), number(target)] for name, weight, target in columns if weight]
    explanation = (
        "The controller minimizes the sum over time of each weight times the squared distance "
        "from its target (shown for the first step, without any cross terms). Raise an action's "
        "weight for gentler control."
    )
    table = Table("The objective", ["", "weight", "target"], rows or [["none", "", ""]])
    return [_text(explanation), table.as_html()]
