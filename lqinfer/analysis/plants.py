"""The plants that the data allow, as a control law meets them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from lqinfer.analysis.first_order import is_first_order, linear_in_prediction, with_changes
from lqinfer.control.dynamics import Plants
from lqinfer.control.filter import KalmanFilter
from lqinfer.control.filtered_loop import filtered_loop
from lqinfer.control.linalg import scaled_pseudo_inverse, solve_each, symmetric_root, unit_diagonal
from lqinfer.control.policy import Randomness
from lqinfer.control.variation import Variation
from lqinfer.models.faint_modes import damping, span_of
from lqinfer.models.variation_evidence import Evidence
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.oracles.on_plants import PoliciesOnPlants
from lqinfer.support.types import Array, Index


@dataclass(frozen=True)
class SensedPlants:
    """Plants that are read as `sensors` times their state.

    The state starts with the one that the cost is on. With noisy sensors the innovation follows.
    """

    plants: Plants
    randomness: Randomness
    sensors: Array
    error_cov: Array
    # The states of any drift, whose poles no loop can move.
    drifting: tuple[int, ...] = ()
    # How the coefficients vary; or what the logs show of that, if the model leaves it out.
    variation: Variation | None = None
    unfitted: Evidence | None = None

    def __len__(self) -> int:
        return len(self.sensors)

    def take(self, which: Index) -> SensedPlants:
        return replace(
            self,
            plants=self.plants.take(which),
            randomness=self.randomness.take(which),
            sensors=self.sensors[which],
            error_cov=self.error_cov[which],
            variation=self.variation and self.variation.take(which),
        )


_AS_LOGGED: WeakKeyDictionary[PoliciesOnPlants, SensedPlants] = WeakKeyDictionary()


def sensed(
    plants: Plants, randomness: Randomness, noisy: KalmanFilter | None, d: int
) -> SensedPlants:
    """With `noisy`, the plants are in innovation form, and `randomness` is that of their start."""
    size, _, n, _ = plants.B.shape
    sensors = np.broadcast_to(np.eye(d, n), (size, d, n))
    if not noisy:
        return SensedPlants(plants, randomness, sensors, np.zeros((size, d, d)))
    loop = filtered_loop(plants, noisy, plants, noisy).matched()
    return SensedPlants(
        loop.plants,
        loop.randomness(randomness, noisy.innovation_cov),
        np.concatenate([sensors, np.eye(d) - noisy.correction_gain[:, :d]], axis=-1),
        noisy.error_cov,
    )


def replica_plants(fit: PoliciesOnPlants, initial_state: Array | None = None) -> SensedPlants:
    """The fitted plant, then its replicas.

    The plants are widened, not what follows from them, which may be far from linear.
    `initial_state` is a whole state, or readings at which each plant is at rest.
    """
    if initial_state is not None:
        return _replica_plants(fit, initial_state)
    if fit not in _AS_LOGGED:
        _AS_LOGGED[fit] = _replica_plants(fit, None)
    return _AS_LOGGED[fit]


def _replica_plants(fit: PoliciesOnPlants, initial_state: Array | None) -> SensedPlants:
    first_order = None
    if isinstance(fit, FittedPolicies) and is_first_order(fit.ensemble):
        first_order = fit.ensemble
        # Their errors cancel only about the estimate as it was fitted.
        fit = replace(fit, plants=fit.undamped or fit.plants)

    def widened(values: Array) -> Array:
        sample = fit.sample(np.array(values, dtype=float))
        return np.concatenate([sample.estimate[None], sample.estimate + sample.deviations])

    def centered(values: Array) -> Array:
        # A replica's residuals are smaller than the estimate's, which says nothing of the plant.
        wide = widened(values)
        wide[1:] += wide[0] - wide[1:].mean(axis=0)
        return wide

    def spread(values: Array) -> Array:
        root = symmetric_root(centered(values))
        return root @ root.mT

    plants, (mean, cov, noise) = Plants(*map(widened, fit.plants)), fit.randomness
    n, d, noisy = fit.n_states, fit.n_logged_states, fit.filter
    if noisy:
        noisy = KalmanFilter(*map(widened, noisy[:2]), *map(spread, noisy[2:]))
    mean, cov, drift = widened(mean), centered(cov), fit.drift_states
    if noisy and first_order:
        plants, noisy = linear_in_prediction(plants, noisy, fit.resampling.widening)
        mean, cov, drift = with_changes(mean), np.pad(cov, [(0, 0), (0, n), (0, n)]), []
        if span := span_of(first_order):
            change = damping(plants.A[:, 0], plants.B[:, 0], noisy.innovation_cov[0], span)
            plants.A[:, 0] += change
            plants.drift[:, 0, :, :1] -= change @ mean[..., None]
    if initial_state is not None:
        mean, cov = np.zeros_like(mean), np.zeros_like(cov)
        if len(initial_state) < n:
            given = np.concatenate([initial_state, np.eye(plants.drift.shape[-1])[0]])
            mean = states_at_rest(plants, noisy, reading_scale(fit)) @ given
        mean[:, : len(initial_state)] = initial_state
    # Widened, a drift that fades slowly might grow.
    plants.A[..., drift, drift] = fit.plants.A[..., drift, drift]
    found = sensed(plants, Randomness(mean, cov, noise if noisy else spread(noise)), noisy, d)
    return replace(found, drifting=tuple(drift), variation=fit.variation, unfitted=fit.unfitted)


def reading_scale(fit: PoliciesOnPlants) -> Array:
    """The standard deviation of each reading's surprise, or 1 where it has none."""
    noisy, d = fit.filter, fit.n_logged_states
    cov = noisy.innovation_cov[0] if noisy else fit.randomness.noise[0, 0, :d, :d]
    scale, logged = unit_diagonal(cov)[1], fit.logged_range
    return scale if logged is None else np.maximum(scale, 1e-6 * (logged[1] - logged[0])[:d])


def at_rest(plants: Plants, predictor: Array, scale: Array) -> tuple[Array, Array]:
    """For each plant, where its filter settles if nothing ever changes.

    The first matrix gives the action that holds it there, on [readings, 1, disturbances]; the
    second its state, with the action appended. Misfits are compared in units of `scale`.
    """
    d, p = predictor.shape[-1], plants.B.shape[-1]
    inputs = np.concatenate([predictor, plants.drift[:, 0], plants.B[:, 0]], axis=-1)
    start = np.nan_to_num(solve_each(filter_leak(plants.A[:, 0], predictor), inputs))
    misfit = (np.eye(d, start.shape[-1]) - start[:, :d]) / scale[:, None]
    return -scaled_pseudo_inverse(misfit[..., -p:]) @ misfit[..., :-p], start


def states_at_rest(plants: Plants, noisy: KalmanFilter | None, scale: Array) -> Array:
    """For each plant, the matrix that gives its state from [readings, 1, w - mean w]."""
    d = len(scale)
    hold, start = at_rest(plants, noisy.predictor_gain if noisy else plants.A[:, 0, :, :d], scale)
    width = hold.shape[-1]
    states = start[..., :width] + start[..., width:] @ hold
    states[:, :d] = np.eye(d, width)
    return states


def filter_leak(A: Array, predictor: Array) -> Array:
    """I - (A - L C)."""
    n, d = predictor.shape[-2:]
    return np.eye(n) - A + predictor @ np.eye(d, n)
