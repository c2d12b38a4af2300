"""How a controller would do on the true plant, and how sure that is."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from lqinfer.control.cost import at
from lqinfer.controllers.controller import Controller
from lqinfer.controllers.design import period_of, reading_names
from lqinfer.controllers.feedback import weight_on_readings
from lqinfer.controllers.loops import STABLE_BELOW, Loops
from lqinfer.controllers.margins import margins
from lqinfer.controllers.python_control import is_system
from lqinfer.controllers.responses import Noise, Transient, can_run_away, outcome, paths, transient
from lqinfer.diagnostics.ranges import beyond_the_logs
from lqinfer.exceptions import Finding, Trait
from lqinfer.inference.critical import critical_value, few_replicas, quantiles
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.oracles.on_plants import PoliciesOnPlants
from lqinfer.results.closed_loop import AnyController, Trial, trial_of
from lqinfer.results.labels import Point
from lqinfer.results.verdict import Verdict, verdict_on
from lqinfer.support.finding_kinds import (
    NARROW_LIMITS,
    UNSTABLE_BASELINE,
    UNSTABLE_CONTROLLER,
)
from lqinfer.support.resources import require_memory
from lqinfer.support.types import Array
from lqinfer.support.validation import flag, miss_rate, whole_number

# Stands in for infinity, which quantiles cannot interpolate.
_HUGE = 1e100


class Assessment(NamedTuple):
    table: xr.Dataset
    verdict: Verdict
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
    alpha, trial = (
        miss_rate(alpha),
        trial_of(fit, [controller, baseline], initial_state, steps, quick),
    )
    loops = trial.loops(controller, "controller")
    other = None if baseline is None else trial.loops(baseline, "baseline")
    response = transient(loops)
    costs, at_limit = outcome(loops, trial.cost, response.last_state)
    values, findings = {"cost": costs}, _doubts(trial, controller, loops, response)
    if trial.cost.horizon and loops.law.endless and can_run_away(loops):
        # It will be left running, however few steps the cost is over.
        first = {k: getattr(trial.cost, k)[:1] for k in ("Q", "R", "N", "x_target", "u_target")}
        endless = trial.cost._replace(horizon=None, discount=1.0, **first)
        lasting = outcome(loops, endless, response.last_state).cost
    else:
        lasting = costs
    findings += _unbounded(lasting, "controller", controller, loops)
    if other is not None:
        theirs = outcome(other, trial.cost, transient(other).last_state).cost
        findings += _unbounded(theirs, "baseline", baseline, other)
        with np.errstate(invalid="ignore"):
            values["saving"] = np.where(np.isinf(costs), -np.inf, theirs - costs)
    stabilized = np.nan
    if trial.fit.plants.A.shape[1] == 1:
        stabilized = float((loops.radii[1:] < STABLE_BELOW).mean())
        values |= {"spectral_radius": loops.radii, **margins(loops)}
    d = fit.n_logged_states
    whole = trial.cost._replace(terminal=trial.fit.cost.terminal)
    values |= response.measures(trial.cost.x_target[-1, :d], weight_on_readings(whole, d))
    values["time_at_limit"] = at_limit

    rows = [_interval(found, _tail(alpha, fit.resampling.df)) for found in values.values()]
    columns = zip(("estimate", "lower", "upper"), np.transpose(rows), strict=True)
    table = xr.Dataset({name: ("quantity", v) for name, v in columns}, {"quantity": list(values)})
    table["stabilized"] = stabilized
    findings += few_replicas(len(fit.converged) - 1, alpha / 2)
    verdict = verdict_on(table, fit, findings)
    table.attrs = {
        "alpha": alpha,
        "cost": _cost_meaning(trial),
        "verdict": verdict.answer,
        "reasons": "\n".join(verdict.reasons),
    }
    return Assessment(table, verdict, findings)


def doubts_about(fit: PolicyEnsemble, controller: Controller) -> list[Finding]:
    """What the fitted plant alone shows, which takes no time."""
    if not isinstance(fit, PoliciesOnPlants):
        return []
    trial = trial_of(fit, [controller], None, None)
    loops = trial.loops(controller, "controller").take([0])
    return _doubts(trial, controller, loops, transient(loops))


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
    trial = trial_of(fit, [controller], initial_state, steps, quick)
    loops, (readings, actions, _) = trial.loops(controller, "controller"), reading_names(fit)
    d, size, signals = len(readings), len(loops), [*readings, *actions]
    n_paths = 4 if flag(noise, "noise") else 1
    require_memory(3 * size * steps * len(signals) * n_paths, f"{steps:,} steps", "Ask for fewer.")
    plain = paths(loops.take([0]), steps)[0, ..., 0]
    draws = Noise(np.arange(size - 1), n_paths) if noise else None
    runs = np.moveaxis(paths(loops.take(slice(1, None)), steps, draws), -1, 0)
    tail = alpha / 2 if noise else _tail(alpha, fit.resampling.df)
    bounds = quantiles(_finite(runs.reshape(-1, *plain.shape)), [tail, 1 - tail])
    for finding in few_replicas(size - 1, alpha / 2):
        finding.warn()
    targets = np.array([at(trial.cost.x_target, t)[:d] for t in range(steps)])
    weighted = np.diag(weight_on_readings(trial.fit.cost, d)) > 0
    targets = np.pad(
        np.where(weighted, targets, np.nan), [(0, 0), (0, len(actions))], constant_values=np.nan
    )
    lower, upper = _infinite(bounds)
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


def _finite(values: Array) -> Array:
    return np.clip(np.nan_to_num(values, nan=_HUGE), -_HUGE, _HUGE)


def _infinite(values: Array) -> Array:
    return np.where(np.abs(values) > _HUGE**0.75, np.copysign(np.inf, values), values)


def _tail(alpha: float, df: float) -> float:
    """The share of replicas beyond each bound.

    Student's allowance for small samples moves the level, as a margin may be bounded or infinite.
    """
    return float(special.ndtr(-critical_value(alpha / 2, df)))


def _interval(values: Array, tail: float) -> Array:
    """The estimate and its bounds."""
    estimate, replicas = np.split(_finite(values), [1])
    # Where nearly every error moves a quantity one way, the other tail takes what this one spares.
    below = min((replicas <= estimate).mean(), tail)
    above = min((replicas >= estimate).mean(), tail)
    lower, upper = quantiles(replicas, [2 * tail - above, 1 - 2 * tail + below])
    return _infinite(np.array([estimate[0], min(lower, estimate[0]), max(upper, estimate[0])]))


def _doubts(
    trial: Trial, controller: AnyController, loops: Loops, response: Transient
) -> list[Finding]:
    own = controller._doubts(at_mean=True) if isinstance(controller, Controller) else []
    own = [finding for finding in own if Trait.DISQUALIFYING in finding.traits]
    fit, stable = trial.fit, not loops.law.endless or loops.radii[0] < STABLE_BELOW
    if not isinstance(fit, FittedPolicies) or not stable:
        return own
    path = response.readings[0], response.actions[0]
    return own + beyond_the_logs(fit.names, fit.logged_range, *path, loops.law.limited)


def _unbounded(
    costs: Array, argument: str, given: AnyController | None, loops: Loops
) -> list[Finding]:
    unstable = UNSTABLE_BASELINE if argument == "baseline" else UNSTABLE_CONTROLLER
    lost = np.isinf(costs) & (loops.radii < STABLE_BELOW)
    if loops.law.limited and (lost[0] or lost.mean() > 0.005):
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


def _cost_meaning(trial: Trial) -> str:
    cost = trial.cost
    if cost.horizon:
        meaning = f"total over {cost.horizon:,} steps"
    else:
        meaning = "per step, in the long run" if cost.discount == 1 else "discounted total"
    held = ", with the disturbances held at their logged mean"
    return meaning + held * bool(len(trial.fit.disturbance_mean))
