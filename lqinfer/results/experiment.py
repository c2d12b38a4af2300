"""The arguments of `next_experiment`, and the labels on its plan."""

from __future__ import annotations

from contextlib import suppress
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special

from lqinfer.controllers.given import gain_of
from lqinfer.exceptions import NotAvailableError
from lqinfer.experiments.doubts import understated
from lqinfer.experiments.plan import ExperimentPlan, ExperimentRequest, plan_experiment
from lqinfer.experiments.start import start_of
from lqinfer.laws.limits import Limits, action_limits
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.results.closed_loop import first_state
from lqinfer.results.derived import loss_of
from lqinfer.results.labels import Point
from lqinfer.support.types import Array, Seed
from lqinfer.support.validation import (
    is_auto,
    listing,
    miss_rate,
    real_array,
    resolve_seed,
    whole_number,
)

StateLimits = Limits | float | dict[str, tuple[float | None, float | None]]


def experiment(
    fit: PolicyEnsemble,
    steps: int,
    limits: Limits | float,
    initial_state: Point | None,
    state_limits: StateLimits,
    gain: ArrayLike | None,
    episode_length: int | None,
    alpha: float,
    random_state: Seed,
) -> xr.Dataset:
    if not isinstance(fit, FittedPolicies):
        fit.refuse(
            "an experiment",
            f"the setting is '{fit.setting}', so it has no fitted plant to improve. For more "
            "precision call partial_fit again; to plan actions, fit ExactOracle(cost) to logs",
        )
    counted = _steps_run(fit, whole_number(steps, "steps"), episode_length)
    in_episodes = episode_length is not None or fit.time_varying
    request = ExperimentRequest(
        counted=counted,
        limits=_finite_limits(limits, fit.names.actions),
        state_limits=_state_limits(state_limits, fit.reading_names.states),
        start=start_of(fit, first_state(fit, initial_state), in_episodes),
        gain=None if is_auto(gain) else _given_gain(fit, gain),
        critical=float(-special.ndtri(miss_rate(alpha) / 2)),
        seed=resolve_seed(random_state),
    )
    plan = plan_experiment(fit, request)
    with suppress(NotAvailableError):
        replicas = loss_of(fit, None, None).law.mean()
        plan = plan._replace(findings=[*plan.findings, *understated(plan.now, replicas)])
    for finding in plan.findings:
        finding.warn()
    return _labeled(fit, request, plan).assign_attrs(alpha=alpha)


def _steps_run(fit: FittedPolicies, steps: int, episode_length: int | None) -> Array:
    stages = fit.plants.A.shape[1]
    if episode_length is None:
        length = stages if stages > 1 else steps
    elif (length := whole_number(episode_length, "episode_length")) > stages > 1:
        raise ValueError(f"episode_length is {length}, but the dynamics end after {stages} stages")
    length = min(length, steps)
    if steps > 10**7:
        raise ValueError(f"steps is {steps:,}; plan at most ten million, and repeat the plan")
    return (np.arange(-(-steps // length) * length) < steps).reshape(-1, length).astype(float)


def _finite_limits(limits: Limits | float, actions: tuple[str, ...]) -> Array:
    ends = action_limits(_pair(limits), actions)
    if unbounded := [actions[j] for j in np.flatnonzero(~(np.abs(ends) < 1e100).all(axis=0))]:
        raise ValueError(
            f"limits must be finite at both ends for {listing(unbounded)}, since larger moves "
            "always teach more. Give limits=(low, high)"
        )
    return ends


def _state_limits(limits: StateLimits, states: tuple[str, ...]) -> Array:
    read = partial(action_limits, argument="state_limits", kind="states")
    if not isinstance(limits, dict):
        return read(_pair(limits), states)
    if unknown := [name for name in limits if name not in states]:
        raise ValueError(
            f"state_limits names {listing(unknown)}, but the states are {listing(states)}"
        )
    return np.hstack([read(_pair(limits.get(name)), (name,)) for name in states])


def _pair(limits: Limits | float) -> Limits:
    return (-limits, limits) if isinstance(limits, int | float | np.number) else limits


def _given_gain(fit: FittedPolicies, gain: ArrayLike | None) -> Array:
    """(stages, p, d or n)."""
    if gain is None:
        return np.zeros((1, len(fit.names.actions), fit.n_logged_states))
    real_array(gain, "gain, if not 'auto' or None,")
    return gain_of(fit, gain, "gain", 1, fit.plants.A.shape[1])


def _labeled(fit: FittedPolicies, request: ExperimentRequest, plan: ExperimentPlan) -> xr.Dataset:
    run, d, gain = request.counted > 0, fit.n_logged_states, plan.gain
    signals, spread = plan.signals[:, :-1][run], request.critical * plan.spread[:, :-1][run]
    by_action, by_state = ("t", "action"), ("t", "state")
    episode, stage = np.nonzero(run)
    values = {
        "actions": (by_action, plan.planned[run]),
        "excess_cost_now": plan.now,
        "excess_cost_after": plan.after,
        "reduction": 1 - plan.after / plan.now if plan.now else 0.0,
        "states": (by_state, signals[:, :d]),
        "lower": (by_state, (signals - spread)[:, :d]),
        "upper": (by_state, (signals + spread)[:, :d]),
        "gain": (("action", "input"), gain[0])
        if len(gain) == 1
        else (("t", "action", "input"), gain[stage]),
        "total_actions": (by_action, signals[:, d:]),
    }
    coords = {
        "t": np.arange(len(signals)),
        "episode": ("t", episode),
        "action": list(fit.names.actions),
        "state": list(fit.names.states[:d]),
        "input": list(fit.names.states[: gain.shape[-1]]),
    }
    attrs = {
        "law": _law(fit, gain),
        "start": request.start.meaning,
        "warnings": "\n".join(map(str, plan.findings)),
    }
    return xr.Dataset(values, coords, attrs | ({"period": t} if (t := fit.period) else {}))


def _law(fit: FittedPolicies, gain: Array) -> str:
    if not gain.any():
        return "u = actions[t]"
    if gain.shape[-1] == fit.n_logged_states:
        state = "the readings"
    elif fit.filter:
        state = "the state as corrected by dynamics_.filter"
    else:
        state = "the readings and past values"
    return f"u = actions[t] - gain x, clipped to the limits, where x is {state}"
