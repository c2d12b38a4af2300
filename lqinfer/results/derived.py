"""Quantities that follow from the plants and the gains."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lqinfer.bootstrap.sample import ReplicaSample
from lqinfer.control.dynamics import LinearDynamics
from lqinfer.control.linalg import spectral_radius
from lqinfer.inference.intervals import IntervalMethod
from lqinfer.inference.loss import ExcessCost, excess_cost
from lqinfer.policies.ensemble import PolicyEnsemble
from lqinfer.results.inputs import initial_state_of
from lqinfer.results.intervals import labeled_interval
from lqinfer.results.labels import Point
from lqinfer.support.types import Array
from lqinfer.support.validation import flag, real_array


class Policy(NamedTuple):
    """u = -gain[t] x + feedforward[t]."""

    gain: Array
    feedforward: Array


PlantFunction = Callable[[LinearDynamics | None, Policy], ArrayLike]


def loss_of(
    ensemble: PolicyEnsemble, initial_state: Point | None, feedforward: bool | None
) -> ExcessCost:
    curvature = ensemble.curvature(initial_state_of(ensemble, initial_state))
    if ensemble.has_target if feedforward is None else flag(feedforward, "feedforward"):
        whole = ensemble.policies[..., : ensemble.n_states + 1]
        return excess_cost(ensemble.sample(whole), curvature)
    return excess_cost(ensemble.gain, curvature)


def function_sample(gain: ReplicaSample, function: Callable[[Array], ArrayLike]) -> ReplicaSample:
    if not callable(function):
        raise ValueError(f"function must be a function of K, not {type(function).__name__}")
    estimate = real_array(function(gain.estimate.copy()), "function's value")
    values = real_array(
        [function(gain.estimate + step) for step in gain.deviations],
        "function's value at the replicas",
    )
    unknown = np.zeros(estimate.shape, dtype=bool)
    if gain.unknown.any():
        nudge = np.sqrt(np.arange(2, gain.estimate.size + 2)).reshape(gain.estimate.shape)
        unknown = np.asarray(function(gain.estimate + nudge * gain.unknown)) != estimate
    return ReplicaSample(estimate, values - estimate, gain.df, unknown)


def statistic_sample(ensemble: PolicyEnsemble, f: PlantFunction) -> ReplicaSample:
    if not callable(f):
        raise ValueError(f"f must be a function of a plant and a policy, not {type(f).__name__}")
    if ensemble.unvisited:
        ensemble.refuse("a statistic", "some gains are unknown. function_interval allows for that")
    d, values = ensemble.n_states, []
    for replica, policy in zip(ensemble.converged, ensemble.policies, strict=True):
        plant = ensemble.dynamics(replica) if ensemble.cost else None
        values.append(f(plant, Policy(policy[..., :d].copy(), 0.0 - policy[..., d])))
    return ensemble.sample(real_array(values, "f's value, over the estimate and its replicas,"))


def dynamics_intervals(
    ensemble: PolicyEnsemble, alpha: float, method: IntervalMethod
) -> xr.Dataset:
    table, names = np.concatenate(ensemble.fitted_plants(), axis=-1), ensemble.names
    d, p = ensemble.n_states, len(names.actions)
    unknown = np.zeros(table.shape[1:], dtype=bool)
    for t in ensemble.unvisited:
        unknown[t][:, np.r_[:d, d + p]] = ensemble.unknown[t, 0]
    sample = ensemble.sample(table, unknown)
    coords = {
        "next_state": list(names.states),
        "input": [*names.states, *names.actions, "(intercept)", *names.disturbances],
    }
    if table.shape[1] == 1:
        return labeled_interval(ensemble, sample[0], coords, alpha, method)
    return labeled_interval(ensemble, sample, {"t": range(table.shape[1]), **coords}, alpha, method)


def spectral_radii(ensemble: PolicyEnsemble, alpha: float, method: IntervalMethod) -> xr.Dataset:
    A, B, _ = ensemble.fitted_plants()
    if A.shape[1] > 1:
        ensemble.refuse("a spectral radius", "the dynamics are time-varying")
    loops = ensemble.sample(A[:, 0] - B[:, 0] @ ensemble.gain.estimate[0])
    estimate, radii = (
        spectral_radius(loops.estimate),
        spectral_radius(loops.estimate + loops.deviations),
    )
    table = labeled_interval(
        ensemble, ReplicaSample(estimate, radii - estimate, loops.df), {}, alpha, method
    )
    # Near a deadbeat loop, every error raises the radius.
    lower = np.clip(table["lower"], 0, estimate)
    return table.assign(lower=lower, stabilized=(radii < 1).mean())
