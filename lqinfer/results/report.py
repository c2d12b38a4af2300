"""What goes into a report: its text, its tables, and the data for its pictures."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from lqinfer.control.linalg import spectral_radius
from lqinfer.control.moves import last_action_places
from lqinfer.control.stages import StageCosts
from lqinfer.controllers.controller import Controller
from lqinfer.data.rows import Names
from lqinfer.data.trajectories import Trajectories
from lqinfer.exceptions import Finding, NotAvailableError
from lqinfer.laws.pid import PID
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.results.assessment import assessment
from lqinfer.results.closed_loop import AnyController
from lqinfer.results.loop_pictures import LoopPictures, loop_pictures
from lqinfer.results.pid_tables import pid_tables
from lqinfer.results.statements import Statements
from lqinfer.results.summary import (
    cost_tables,
    findings_at,
    overview,
    policy_tables,
    shown_gains,
    stability_table,
)
from lqinfer.results.tables import TextTable, level, number
from lqinfer.results.validation import validation
from lqinfer.results.verdict import NOT_YET, ControllerVerdict
from lqinfer.support.finding_kinds import corruption

Part = TypeVar("Part")
_MOST_ENTRIES = 5000


def report_contents(
    results: Statements,
    alpha: float,
    data: Trajectories | None,
    controller: AnyController | None,
    baseline: AnyController | None,
) -> dict[str, Any]:
    """By the names in the page's template. A part that the fit cannot supply is None."""
    ensemble = results._ensemble
    listable = results.gain.size <= _MOST_ENTRIES and len(results.gain) > 1
    forecasts = _simulation(ensemble, data, alpha)
    switch = _switching_on(results, controller, baseline, alpha)
    if corrupt := corruption(findings := findings_at(results, alpha)):
        switch = _Readiness(ControllerVerdict(NOT_YET, cause_and_cure(corrupt)), plain=False)
    stability = available(results.stability, alpha)
    return {
        "actions": ensemble.names.actions,
        "stationary": ensemble.stationary,
        "steers_to_zero": ensemble.cost is not None and not ensemble.has_target,
        "filtered": ensemble.filter is not None,
        "level": level(alpha),
        "meaning": ensemble.meaning,
        "findings": findings,
        "corrupt": corrupt is not None,
        "notes": ensemble.notes,
        "switch": switch,
        "validation": forecasts and forecasts.assign_attrs(given=data is not None),
        "episodic": forecasts and forecasts["episode"].values.std() > 0,
        "varies": isinstance(ensemble, FittedPolicies) and bool(ensemble.variation),
        "response_steps": available(_response_steps, ensemble),
        "laws": list(_laws(ensemble)),
        "policy": policy_tables(results, alpha, None, shown_gains(ensemble)),
        "every_stage": policy_tables(results, alpha, None, shown_gains(ensemble, "all"))
        if listable
        else [],
        "stability": stability,
        "stability_table": stability and stability_table(stability),
        "costs": cost_tables(results, alpha, None),
        "model": available(_model, results, alpha),
        "overview": overview(results, alpha, None, None),
        "objective": ensemble.cost
        and _objective(ensemble.cost, ensemble.names, ensemble.n_logged_states),
    }


def cause_and_cure(corrupt: Finding) -> list[str]:
    """All the reasons that a corrupt log leaves standing."""
    withheld = "Settings and savings from the log as it is would mislead, so none are shown."
    return [corrupt.problem, withheld, f"Next step: {corrupt.advice}"]


class _Readiness(NamedTuple):
    """`plain` says that the controller judged is the law that the page prints."""

    verdict: ControllerVerdict
    plain: bool = True
    subject: str = ""
    assessment: xr.Dataset | None = None
    pictures: LoopPictures | None = None
    remark: str = ""
    pid_tables: Sequence[TextTable] = ()


def _switching_on(
    results: Statements, given: AnyController | None, baseline: AnyController | None, alpha: float
) -> _Readiness:
    try:
        controller = results.controller() if given is None else given
        found = assessment(results._ensemble, controller, baseline, None, None, alpha, quick=True)
    except NotAvailableError as error:
        reason = f"Whether it is stable cannot be told, since {error}."
        return _Readiness(ControllerVerdict("not yet", [reason]), given is None)
    pictures = available(loop_pictures, results._ensemble, controller, baseline, alpha)
    subject = repr(controller) if isinstance(controller, PID) else "your own law"
    ready = _Readiness(found.verdict, given is None, subject, found.table, pictures)
    if not isinstance(controller, Controller):
        return ready
    spec, tables = controller._spec, pid_tables(results._ensemble, controller._spec, alpha)
    remark = "" if spec.remark in "".join(found.verdict.reasons) else spec.remark
    return ready._replace(subject=spec.description, remark=remark, pid_tables=tables)


def _simulation(
    ensemble: PolicyEnsemble, data: Trajectories | None, alpha: float
) -> xr.Dataset | None:
    try:
        return validation(ensemble, data, "auto", "auto", alpha)
    except ValueError:
        if data is not None:
            raise
        return None


def _response_steps(ensemble: PolicyEnsemble) -> int:
    """Over about four of the slowest time constants; for an unstable plant, over a few steps."""
    A = ensemble.fitted_plants().A[0]
    if isinstance(ensemble, FittedPolicies):
        A = ensemble.ensemble.without_drift.A[0]
    radius = float(spectral_radius(A[0]))
    return len(A) if len(A) > 1 else int(np.clip(4 / max(abs(1 - radius), 1e-3), 10, 1000))


def available(part: Callable[..., Part], *arguments: object) -> Part | None:
    with suppress(NotAvailableError):
        return part(*arguments)
    return None


def _laws(ensemble: PolicyEnsemble) -> Iterator[str]:
    """The first stage's policy, as one equation for each action."""
    names, d = ensemble.names, ensemble.n_states
    levels = zip(names.disturbances, ensemble.disturbance_mean, strict=True)
    inputs = [*names.states, *(f"({name} - {number(mean)})" for name, mean in levels)]
    for action, row in zip(names.actions, -ensemble.policies[0, 0], strict=True):
        slopes = zip(np.delete(row, d), inputs, strict=True)
        terms = [f"{'-' if slope < 0 else '+'} {abs(slope):.6g} × {name}" for slope, name in slopes]
        yield f"{action} = {row[d] + 0.0:.6g} {' '.join(terms)}"


def _model(results: Statements, alpha: float) -> TextTable | None:
    found = results.dynamics_interval(alpha)
    if "t" in found.dims or found["estimate"].size > _MOST_ENTRIES:
        return None
    # Equations that only shift a past value along were not fitted.
    fitted = (found["upper"] - found["lower"]).max("input").values > 1e-12
    fitted[: results._ensemble.n_logged_states] = True
    entries = found.isel(next_state=fitted).to_dataframe(["next_state", "input"])
    # An entry that is fixed at zero gets the narrowest interval that can be computed with.
    entries = entries.mask(entries.abs() < 1e-100, 0.0)
    rows = [
        [*map(str, labels), *(number(value, (values[2] - values[1]) / 4) for value in values)]
        for labels, *values in entries.itertuples()
    ]
    headers = ["next value of", "per unit of", "estimate", "lower", "upper"]
    return TextTable("The fitted model", headers, rows, 2)


def _objective(cost: StageCosts, names: Names, d: int) -> TextTable:
    weights = np.concatenate([np.diag(cost.Q[0]), np.diag(cost.R[0])])
    targets = np.concatenate([cost.x_target[0], cost.u_target[0]])
    n, moves = len(names.states), []
    for j, k in enumerate(last_action_places(names.states, names.actions, d)[0]):
        # A weight on a move is stored as one on the action, one on the last, and a cross term.
        if k < n and (move := weights[k]) and np.isclose(cost.N[0, k, j], -move, atol=0):
            weights[[k, n + j]] -= move
            moves.append([f"change in {names.actions[j]} from step to step", number(move), "0"])
    columns = zip(names.states + names.actions, weights, targets, strict=True)
    rows = [[name, number(weight), number(target)] for name, weight, target in columns if weight]
    rows += moves
    return TextTable("The objective", ["", "weight", "target"], rows or [["none", "", ""]])
