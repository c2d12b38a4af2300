"""Quantities that follow from the plants and the gains."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lqinfer.bootstrap.sample import ReplicaSample
from lqinfer.control.dynamics import LinearDynamics
from lqinfer.control.moments import steady_stages
from lqinfer.control.varied_stability import meaning, radii_under
from lqinfer.inference.anytime import Anytime
from lqinfer.inference.intervals import IntervalMethod, interval_method
from lqinfer.inference.loss import LOSS_METHODS, ExcessCost, excess_cost
from lqinfer.models.stability import share_stabilized
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.oracles.on_plants import PoliciesOnPlants
from lqinfer.results.inputs import initial_state_of
from lqinfer.results.intervals import announced, labeled_interval, look_at
from lqinfer.results.labels import Point
from lqinfer.support.types import Array
from lqinfer.support.validation import flag, miss_rate, one_of, real_array

_EXCESS_METHODS = (*LOSS_METHODS, "anytime")


class Policy(NamedTuple):
    """u = -gain[t] x + feedforward[t]."""

    gain: Array
    feedforward: Array


PlantFunction = Callable[[LinearDynamics | None, Policy], ArrayLike]


def loss_of(
    ensemble: PolicyEnsemble, initial_state: Point | None, feedforward: bool | None
) -> ExcessCost:
    start = initial_state_of(ensemble, initial_state)
    counted = ensemble.has_target if feedforward is None else flag(feedforward, "feedforward")
    draws = (
        ensemble.excess_draws(start, counted) if isinstance(ensemble, PoliciesOnPlants) else None
    )
    if draws is not None:
        return _matched_law(ensemble, draws)
    curvature = ensemble.curvature(start)
    hessians = curvature.action @ curvature.action.mT
    n = min(ensemble.n_steady, steady_stages(hessians[None]))
    gains = ensemble.policies[:, n - 1 :, :, : ensemble.n_states + counted]
    return excess_cost(ensemble.sample(gains), curvature, n)


def excess_table(
    ensemble: PolicyEnsemble,
    alpha: float,
    method: str | Anytime,
    default: str | IntervalMethod,
    initial_state: Point | None,
    feedforward: bool | None,
) -> xr.Dataset:
    """`default` is the estimator's interval method, which says whether every look counts."""
    alpha, law = miss_rate(alpha), LOSS_METHODS[0]
    if isinstance(method, Anytime) or one_of(method, "method", _EXCESS_METHODS) == "anytime":
        default = method
    else:
        law = method
    announced(ensemble, alpha if law == "bootstrap" else 0.5)
    look = look_at(interval_method(default), ensemble)
    loss = loss_of(ensemble, initial_state, feedforward)
    values = {"upper": loss.upper(alpha, law, look), "expected": loss.expected(law)}
    attrs = {"alpha": alpha, "method": law, **(look.attrs if look else {})}
    return xr.Dataset({**values, "eigenvalues": ("component", loss.eigenvalues)}, attrs=attrs)


def _matched_law(ensemble: PolicyEnsemble, draws: Array) -> ExcessCost:
    """Equal eigenvalues, and one smaller, that give the draws' mean and about their variance."""
    if (unstable := np.isinf(draws).mean()) > 0.025:
        ensemble.refuse("an excess cost", f"{unstable:.0%} of the replicas' controllers run away")
    draws = np.minimum(draws, draws[np.isfinite(draws)].max())
    usual = np.minimum(draws, np.quantile(draws, 0.995))
    count = np.clip(2 * usual.mean() ** 2 / max(usual.var(), 1e-300), 1, 1000)
    eigenvalues = 2 * usual.mean() / count * np.append(np.ones(int(count)), count % 1)
    return ExcessCost(eigenvalues, draws, ensemble.resampling.df)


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
    if not isinstance(ensemble, PoliciesOnPlants):
        ensemble.refuse("a spectral radius")
    radii = ensemble.loop_radii()
    estimate = radii[:1].reshape(())
    sample = ReplicaSample(estimate, radii[1:] - estimate, ensemble.resampling.df)
    table = labeled_interval(ensemble, sample, {}, alpha, method)
    # Near a deadbeat loop, every error raises the radius.
    lower = np.clip(table["lower"], 0, estimate)
    table = table.assign(lower=lower, stabilized=share_stabilized(radii))
    if not (variation := ensemble.variation):
        return table
    (A, B, _), gain = ensemble.plants.take([0]), ensemble.policies[0, 0, :, : ensemble.n_states]
    inputs = np.vstack([np.eye(ensemble.n_states), -gain])[None]
    shares = radii_under(variation.take([0]), A[0] - B[0] @ gain, inputs).shares
    table = table.assign_attrs(stable=meaning(variation.per))
    return table if shares is None else table.assign(population_stabilized=shares[0])
