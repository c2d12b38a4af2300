"""How a controller would do on the true plant, and how sure that is."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import xarray as xr

from lqinfer.analysis.assessment import measure, path_band, percentile_interval, replica_tail
from lqinfer.analysis.loops import ClosedLoops
from lqinfer.analysis.responses import Transient, linearization_error, transient
from lqinfer.control.linalg import STABLE_BELOW
from lqinfer.controllers.controller import Controller
from lqinfer.controllers.design import period_of, reading_names
from lqinfer.controllers.feedback import weight_on_readings
from lqinfer.controllers.python_control import is_system
from lqinfer.diagnostics.ranges import beyond_the_logs
from lqinfer.exceptions import Finding, Trait
from lqinfer.inference.critical import few_replicas
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.oracles.on_plants import PoliciesOnPlants
from lqinfer.results.closed_loop import AnyController, Scenario, scenario_of
from lqinfer.results.labels import Point
from lqinfer.results.verdict import ControllerVerdict, verdict_on
from lqinfer.support.finding_kinds import (
    NARROW_LIMITS,
    UNSTABLE_BASELINE,
    UNSTABLE_CONTROLLER,
    WRONG_LINEARIZATION,
)
from lqinfer.support.types import Array
from lqinfer.support.validation import flag, miss_rate, whole_number

# The share by which a law's answer to a small step may differ from its linearization's.
_LINEARIZATION_ERROR = 0.05


class Assessment(NamedTuple):
    table: xr.Dataset
    verdict: ControllerVerdict
    # About this controller, where the fit's own are about the model.
    findings: list[Finding]


def assessment(
    fit: PolicyEnsemble,
    controller: AnyController,
    baseline: AnyController | None,
    initial_state: Point | None,
    steps: int | None,
    alpha: float,
    quick: bool = False,
) -> Assessment:
    alpha = miss_rate(alpha)
    scenario = scenario_of(fit, [controller, baseline], initial_state, steps, quick)
    loops = scenario.loops(controller, "controller")
    other = None if baseline is None else scenario.loops(baseline, "baseline")
    whole = scenario.cost._replace(terminal=scenario.fit.cost.terminal)
    found = measure(loops, other, scenario.cost, weight_on_readings(whole, fit.n_logged_states))
    values, findings = found.quantities, _doubts(scenario, controller, loops, found.response)
    findings += _unbounded(found.lasting_costs, "controller", controller, loops)
    if other is not None and found.baseline_costs is not None:
        findings += _unbounded(found.baseline_costs, "baseline", baseline, other)
        if not other.is_linear:
            findings += _mislinearized(other, transient(other.take([0])), "baseline")

    if "spectral_radius" in values:
        values["spectral_radius"] = scenario.radii(loops)
    rows = [percentile_interval(v, replica_tail(alpha, fit.resampling.df)) for v in values.values()]
    columns = zip(("estimate", "lower", "upper"), np.transpose(rows), strict=True)
    table = xr.Dataset({name: ("quantity", v) for name, v in columns}, {"quantity": list(values)})
    radii = values.get("spectral_radius")
    table["stabilized"] = np.nan if radii is None else float((radii[1:] < STABLE_BELOW).mean())
    findings += few_replicas(len(fit.converged) - 1, alpha / 2)
    verdict = verdict_on(table, fit, findings)
    table.attrs = {
        "alpha": alpha,
        "cost": _cost_meaning(scenario),
        "verdict": verdict.answer,
        "reasons": "\n".join(verdict.reasons),
    }
    return Assessment(table, verdict, findings)


def doubts_about(fit: PolicyEnsemble, controller: Controller) -> list[Finding]:
    """What the fitted plant alone shows, which takes no time."""
    if not isinstance(fit, PoliciesOnPlants):
        return []
    scenario = scenario_of(fit, [controller], None, None)
    loops = scenario.loops(controller, "controller").take([0])
    return _doubts(scenario, controller, loops, transient(loops))


def simulation(
    fit: PolicyEnsemble,
    controller: AnyController,
    steps: int,
    initial_state: Point | None,
    alpha: float,
    noise: bool,
    quick: bool = False,
) -> xr.Dataset:
    alpha, steps = miss_rate(alpha), whole_number(steps, "steps")
    scenario = scenario_of(fit, [controller], initial_state, steps, quick)
    loops, (readings, actions, _) = scenario.loops(controller, "controller"), reading_names(fit)
    d, signals = len(readings), [*readings, *actions]
    tail = alpha / 2 if flag(noise, "noise") else replica_tail(alpha, fit.resampling.df)
    plain, lower, upper = path_band(loops, steps, tail, noise)
    for finding in few_replicas(len(loops) - 1, alpha / 2):
        finding.warn()
    targets = scenario.cost.x_target[np.arange(steps) % len(scenario.cost.x_target), :d]
    weighted = np.diag(weight_on_readings(scenario.fit.cost, d)) > 0
    targets = np.pad(
        np.where(weighted, targets, np.nan), [(0, 0), (0, len(actions))], constant_values=np.nan
    )
    values = {"estimate": plain, "lower": lower, "upper": upper, "target": targets}
    coords = {
        "t": np.arange(steps),
        "signal": signals,
        "role": ("signal", ["state"] * d + ["action"] * len(actions)),
    }
    attrs = {"alpha": alpha, "noise": int(noise)} | (
        {"period": period} if (period := period_of(fit)) else {}
    )
    return xr.Dataset({k: (("t", "signal"), v) for k, v in values.items()}, coords, attrs)


def _doubts(
    scenario: Scenario, controller: AnyController, loops: ClosedLoops, response: Transient
) -> list[Finding]:
    own = controller._doubts() if isinstance(controller, Controller) else []
    own = [finding for finding in own if Trait.DISQUALIFYING in finding.traits]
    own += _mislinearized(loops, response, "controller")
    fit, stable = scenario.fit, loops.horizon or loops.radii[0] < STABLE_BELOW
    if not isinstance(fit, FittedPolicies) or not stable:
        return own
    path = response.readings[0], response.actions[0]
    return own + beyond_the_logs(fit.names, fit.logged_range, *path, loops.limited)


def _mislinearized(loops: ClosedLoops, response: Transient, argument: str) -> list[Finding]:
    if loops.is_linear or (error := linearization_error(loops, response)) <= _LINEARIZATION_ERROR:
        return []
    problem = (
        f"The {argument}'s step and its linearized() differ by {error:.0%} in their answers to a "
        "small change of the readings, so the poles and margins found are not those of the law."
    )
    advice = "Make linearized() give the law at its operating point, minus sign included."
    return [WRONG_LINEARIZATION(problem, advice)]


def _unbounded(
    costs: Array, argument: str, given: AnyController | None, loops: ClosedLoops
) -> list[Finding]:
    unstable = UNSTABLE_BASELINE if argument == "baseline" else UNSTABLE_CONTROLLER
    lost = np.isinf(costs) & (loops.radii < STABLE_BELOW)
    if loops.limited and (lost[0] or lost.mean() > 0.005):
        problem = (
            f"The plant {'runs' if lost[0] else 'may run'} away under the {argument}: it is not "
            "stable by itself, and the limits leave the actions too weak to bring it back."
        )
        kind = unstable if lost[0] or argument == "baseline" else NARROW_LIMITS
        return [kind(problem, "Widen the limits.")]
    if not np.isinf(costs[0]):
        return []
    problem = f"The {argument} does not stabilize the fitted plant, so its cost is infinite."
    advice = "To compare over a finite run, give steps."
    if is_system(given):
        advice += (
            " Check its sign, too: it is given the error, target - reading, unless its inputs are "
            "named after the readings."
        )
    return [unstable(problem, advice)]


def _cost_meaning(scenario: Scenario) -> str:
    cost = scenario.cost
    if cost.horizon:
        meaning = f"total over {cost.horizon:,} steps"
    else:
        meaning = "per step, in the long run" if cost.discount == 1 else "discounted total"
    held = ", with the disturbances held at their logged mean"
    return meaning + held * bool(len(scenario.fit.disturbance_mean))
