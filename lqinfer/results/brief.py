"""What goes into a summary that fits on one screen."""

from __future__ import annotations

import xarray as xr
from numpy.typing import ArrayLike

from lqinfer.exceptions import withheld
from lqinfer.inference.intervals import Method
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.results.plant_table import describes_plant, plant_tables
from lqinfer.results.statements import Statements
from lqinfer.results.summary import (
    Contents,
    Shown,
    Stages,
    cost_tables,
    findings_at,
    look_of,
    overview,
    policy_tables,
    remarks_on,
    shown_gains,
    stages_within,
)
from lqinfer.results.tables import TextTable, with_interval
from lqinfer.support.validation import miss_rate

# Any other fact is shown, as are those of a user's own model.
_DETAILS = (
    *("Policy", "Initial state", "Replicas", "Estimator"),
    *("Gain acts on", "Noise split", "Drift", "Rival structures"),
)
_ROWS_OF_GAINS = 12
_ROWS_BESIDE_PLANT = 4
# About six lines.
_LONGEST_WARNINGS = 500
_ASSUMED = "Intervals assume a linear plant, and actions that responded to nothing unrecorded."
_MORE_GAINS = "other gains"


def brief_contents(
    fit: Statements,
    alpha: float,
    method: Method = None,
    stages: Stages = None,
    baseline: ArrayLike | None = None,
    title: str | None = None,
    flags: str | None = None,
) -> Contents:
    """`flags` show the rest on the command line, where no warning has given its advice before."""
    alpha, ensemble = miss_rate(alpha), fit._ensemble
    shown = _few_gains(ensemble) if stages is None else shown_gains(ensemble, stages)
    # The summary says these things itself.
    with withheld():
        look = look_of(fit, method)
        head, *plant = fit_tables(fit, alpha, method, title)
        if ensemble.stationary and ensemble.cost:
            head.rows.append(["Closed loop", _loop(fit.stability(alpha, method if look else None))])
        tables = [head, *policy_tables(fit, alpha, method, shown)]
        tables += cost_tables(fit, alpha, baseline, method, full=False) + plant
    findings, left_out = findings_at(fit, alpha), _gains_left_out(ensemble, shown)
    warnings = list(map(str, findings))
    if not flags and findings[1:] and len("".join(warnings)) > _LONGEST_WARNINGS:
        # The first is the cause, if one is known, and the others may go once it is mended.
        warnings[1:] = [finding.problem for finding in findings[1:]]
        left_out.append("more advice")
    notes = [_ASSUMED if isinstance(ensemble, FittedPolicies) else ensemble.meaning]
    notes += remarks_on(ensemble, look, tables)
    cut = len(shown.stages) < ensemble.shape[0] or _MORE_GAINS in left_out
    how = flags or "summary(full=True" + ", stages='all'" * cut + ")"
    notes.append(f"Left out: {', '.join([*left_out, 'details'])}. See {how}.")
    return Contents(tables, warnings, notes)


def fit_tables(
    fit: Statements, alpha: float, method: Method = None, title: str | None = None
) -> list[TextTable]:
    """The main facts, and then what the plant is like if that can be told."""
    ensemble, facts = fit._ensemble, dict(overview(fit, alpha, method, title).rows)
    if title is None:
        title = f"Linear-quadratic policy {facts['Policy']}; {facts.pop('Size')}"
    kind, units = facts["Intervals"].split(";")[0], facts.pop("Units resampled", None)
    facts["Intervals"] = kind + (f", resampling {units}" if units else "")
    facts["Intervals"] += "; uncorrected" * (ensemble.resampling.df == float("inf"))
    rows = [[name, text] for name, text in facts.items() if name not in _DETAILS]
    head = TextTable(str(title), None, rows, 2)
    return [head, *plant_tables(ensemble, alpha, look_of(fit, method), full=False)]


def _loop(found: xr.Dataset) -> str:
    sense = f" {found.attrs.get('stable', '')}".rstrip()
    radius = with_interval(*(float(found[name]) for name in ("estimate", "lower", "upper")))
    return f"stable{sense} on {float(found['stabilized']):.1%} of replicas; radius {radius}"


def _few_gains(ensemble: PolicyEnsemble) -> Shown:
    (horizon, p, n), d = ensemble.shape, ensemble.n_logged_states
    most = _ROWS_BESIDE_PLANT if describes_plant(ensemble) and d < n else _ROWS_OF_GAINS
    per_stage = p * (d + (d == n and ensemble.has_feedforward))
    return Shown(stages_within(most, horizon, per_stage), d, most)


def _gains_left_out(ensemble: PolicyEnsemble, shown: Shown) -> list[str]:
    horizon, p, n = ensemble.shape
    unnamed, parts = n - shown.n_states, []
    if unnamed:
        parts.append(f"gains on {unnamed} unnamed state{'s' * (unnamed > 1)}")
    if shown.most and p * shown.n_states > shown.most:
        parts.append(_MORE_GAINS)
    if len(shown.stages) < horizon:
        parts.append(f"{horizon - len(shown.stages):,} of {horizon:,} stages")
    return parts
