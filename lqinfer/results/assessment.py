"""How a controller would do on the plant, and how sure that is."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from lqinfer.analysis.assessment import measure, path_band, percentile_interval, replica_tail
from lqinfer.analysis.loops import ClosedLoops
from lqinfer.analysis.plausible.plants import plausible_plants
from lqinfer.analysis.responses import Transient, linearization_error, transient
from lqinfer.control.linalg import STABLE_BELOW
from lqinfer.controllers.cautious import NOTHING_PASSES
from lqinfer.controllers.controller import Controller
from lqinfer.diagnostics.ranges import beyond_the_logs
from lqinfer.exceptions import Finding, IdentificationWarning, Trait
from lqinfer.inference.critical import few_replicas
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.oracles.on_plants import PoliciesOnPlants
from lqinfer.results.closed_loop import AnyController, Scenario, displaced_start, scenario_of
from lqinfer.results.labels import Point
from lqinfer.results.remedies import Remedies
from lqinfer.results.runaways import against_baseline, unbounded
from lqinfer.results.verdict import AT_REST, ControllerVerdict, verdict_on
from lqinfer.support.finding_kinds import DOUBTFUL_TARGET, WRONG_LINEARIZATION
from lqinfer.support.labels import interval_variables
from lqinfer.support.types import Array
from lqinfer.support.validation import flag, miss_rate, whole_number

# The share by which a law's answer to a small step may differ from its linearization's.
_LINEARIZATION_ERROR = 0.05
# A run that gets this far has escaped from its limits.
_ASTRONOMICAL = 1e100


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
    weight = whole.on_readings(fit.n_logged_states)
    found = measure(loops, other, scenario.cost, weight, stability := scenario.stability(loops))
    values, lost = found.quantities, bool(np.isinf(found.lasting_costs[0]))
    run, target = found.response, scenario.cost.x_target[-1, : len(weight)]
    if initial_state is None and (start := displaced_start(scenario)) is not None:
        # A run that begins at its target has nothing to overshoot.
        moved = scenario_of(fit, [controller, baseline], start, steps, quick)
        run = transient(moved.loops(controller, "controller"))
        values |= run.measures(target, weight)
    findings = _doubts(scenario, controller, loops, found.response, lost)
    findings += unbounded(found.lasting_costs, controller, loops)
    if other is not None and found.baseline_costs is not None:
        costs = found.baseline_costs, values["saving"]
        values["saving"], of_baseline = against_baseline(scenario.fit, *costs, baseline, other)
        findings += of_baseline
        if not other.is_linear:
            findings += _mislinearized(other, transient(other.take([0])), "baseline")

    rows = [percentile_interval(v, replica_tail(alpha, fit.resampling.df)) for v in values.values()]
    table = xr.Dataset(
        interval_variables("quantity", np.transpose(rows)), {"quantity": list(values)}
    )
    radii = values.get("spectral_radius")
    table["stabilized"] = np.nan if radii is None else float((radii[1:] < STABLE_BELOW).mean())
    findings += few_replicas(len(fit.converged) - 1, alpha / 2)
    spec = controller._spec if isinstance(controller, Controller) else None
    table.attrs = {"alpha": alpha, "cost": _cost_meaning(scenario)}
    long_run = scenario.cost.horizon is None and scenario.cost.discount == 1
    if long_run and other is not None:
        table.attrs["saving"] = f"for the loop {AT_REST}"
    table.attrs |= _move(fit.reading_names.states, run.readings[0] - target, np.diag(weight) > 0)
    verdict = verdict_on(
        table, findings, Remedies(scenario.fit, loops, spec, stability, other), long_run
    )
    table.attrs |= {"verdict": verdict.answer, "reasons": "\n".join(verdict.reasons)}
    return Assessment(table, verdict, findings)


def doubts_about(fit: PolicyEnsemble, controller: Controller) -> list[Finding]:
    """What the fitted plant alone shows, which takes no time."""
    if not isinstance(fit, PoliciesOnPlants):
        return []
    scenario = scenario_of(fit, [controller], None, None)
    loops = scenario.loops(controller, "controller").take([0])
    found = _doubts(scenario, controller, loops, transient(loops))
    if controller._spec.tuning_failed and controller._spec.parameters is None:
        step = Remedies(scenario.fit, loops, controller._spec, {}).for_no_tuning()
        found.append(Finding("nothing passes", IdentificationWarning, NOTHING_PASSES, step))
    return found


def simulation(
    fit: PolicyEnsemble,
    controller: AnyController,
    steps: int,
    initial_state: Point | None,
    alpha: float,
    noise: bool,
) -> xr.Dataset:
    alpha, steps = miss_rate(alpha), whole_number(steps, "steps")
    scenario = scenario_of(fit, [controller], initial_state, steps)
    loops = scenario.loops(controller, "controller")
    tail = alpha / 2 if flag(noise, "noise") else replica_tail(alpha, fit.resampling.df)
    band = path_band(loops, steps, tail, noise)
    for finding in few_replicas(len(loops) - 1, alpha / 2):
        finding.warn()
    period = {"period": fit.period} if fit.period else {}
    return scenario.labeled_run(band).assign_attrs(alpha=alpha, noise=int(noise), **period)


def _doubts(
    scenario: Scenario,
    controller: AnyController,
    loops: ClosedLoops,
    response: Transient,
    lost: bool = False,
) -> list[Finding]:
    fit, stable = scenario.fit, loops.horizon or loops.radii[0] < STABLE_BELOW
    own = _out_of_reach(scenario, controller) if isinstance(controller, Controller) else []
    own += _mislinearized(loops, response, "controller")
    if not isinstance(fit, FittedPolicies):
        return own
    path = response.readings[0], response.actions[0]
    if lost or not stable or not np.abs(path[0]).max() < _ASTRONOMICAL:
        # Where such a run goes is the loop's own doing. Where it starts and aims is not.
        d = fit.n_logged_states
        weighted = fit.weighted_readings
        aim = np.where(weighted, scenario.cost.x_target[0, :d], np.nan)
        path = np.array([path[0][0], aim]), path[1][:0]
    return own + beyond_the_logs(fit.names, fit.logged_range, *path, loops.limits)


def _out_of_reach(scenario: Scenario, controller: Controller) -> list[Finding]:
    """Whether the limits can hold the target. The model is believed only where the logs agree."""
    fit, limits = scenario.fit, controller._spec.limits

    def doubts(reach: Array | None = None) -> list[Finding]:
        return [f for f in controller._doubts(reach=reach) if Trait.DISQUALIFYING in f.traits]

    if not (isinstance(fit, FittedPolicies) and np.isfinite(limits).any()):
        return doubts()
    if not fit.time_varying and (plants := plausible_plants(fit, limits)).curves:
        if not (bent := doubts(plants.reach)):
            return []
        if not doubts():
            problem = (
                "The actions' effect fades toward their limits, which may not hold the target."
            )
            found = [DOUBTFUL_TARGET(problem, bent[0].advice)]
            return [] if _was_reached(fit, scenario, limits) else found
    if (own := doubts()) and _was_reached(fit, scenario, limits):
        seen = " That is by the model: the logs show the target being reached within these limits."
        advice = "Fit a log of only the range near the target."
        return [DOUBTFUL_TARGET(finding.problem + seen, advice) for finding in own]
    return own


def _was_reached(fit: FittedPolicies, scenario: Scenario, limits: Array) -> bool:
    """Whether the weighted readings passed their targets in logs that kept within the limits."""
    if fit.logged_range is None:
        return False
    d, target = fit.n_logged_states, scenario.cost.x_target[0]
    (low, high), actions = fit.logged_range[:, :d], fit.logged_range[:, d : d + len(limits.T)]
    passed = ((low < target[:d]) & (target[:d] < high))[fit.weighted_readings]
    return bool(passed.all() and (limits[0] <= actions).all() and (actions <= limits[1]).all())


def _mislinearized(loops: ClosedLoops, response: Transient, argument: str) -> list[Finding]:
    if loops.is_linear or (error := linearization_error(loops, response)) <= _LINEARIZATION_ERROR:
        return []
    problem = (
        f"The {argument}'s step and its linearized() differ by {error:.0%} in their answers to a "
        "small change of the readings, so the poles and margins found are not those of the law."
    )
    advice = "Make linearized() give the law at its operating point, minus sign included."
    return [WRONG_LINEARIZATION(problem, advice)]


def _move(names: Sequence[str], errors: Array, weighted: Array) -> dict[str, str | float]:
    """The reading that overshoots most in a run, and how far from its target it began."""
    if not weighted.any():
        return {}
    with np.errstate(all="ignore"):
        beyond = np.nan_to_num(-np.sign(errors[0]) * errors).max(axis=0, initial=0)
    k = max(np.flatnonzero(weighted).tolist(), key=lambda k: (beyond[k], abs(errors[0, k])))
    return {"moved": names[k], "move": float(abs(errors[0, k]))}


def _cost_meaning(scenario: Scenario) -> str:
    cost = scenario.cost
    if cost.horizon:
        meaning = f"total over {cost.horizon:,} steps"
    else:
        meaning = "per step, in the long run" if cost.discount == 1 else "discounted total"
    held = ", with the disturbances held at their logged mean"
    return meaning + held * bool(len(scenario.fit.disturbance_mean))
