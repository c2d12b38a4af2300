"""Every replica plant, with one controller closed around it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lqinfer.control.cost import StageCosts, at
from lqinfer.control.dynamics import Plants
from lqinfer.control.filter import KalmanFilter
from lqinfer.control.filtered_loop import filtered_loop, unseen_cost
from lqinfer.control.linalg import spectral_radius, unit_diagonal
from lqinfer.control.policy import Randomness, expected_costs
from lqinfer.controllers.law import Law
from lqinfer.controllers.observers import at_rest
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.oracles.on_plants import PoliciesOnPlants
from lqinfer.support.types import Array, Index

# A pole on the unit circle must not pass for stable by rounding.
STABLE_BELOW = 1 - 1e-10
_NUMBERS_AT_ONCE = 2**22


@dataclass(frozen=True)
class Candidates:
    """The fitted plant, then the others that the data allow, as a controller meets them.

    The state starts with the one that the cost is on. With noisy sensors the innovation follows.
    """

    plants: Plants
    randomness: Randomness
    sensors: Array
    error_cov: Array

    def __len__(self) -> int:
        return len(self.sensors)

    def take(self, which: Index) -> Candidates:
        parts = self.plants.take(which), self.randomness.take(which)
        return Candidates(*parts, self.sensors[which], self.error_cov[which])


def filter_of(fit: PoliciesOnPlants) -> KalmanFilter | None:
    return fit.ensemble.filter if isinstance(fit, FittedPolicies) else None


def reading_scale(fit: PoliciesOnPlants) -> Array:
    """The standard deviation of each reading's surprise, or 1 where it has none."""
    noisy, d = filter_of(fit), fit.n_logged_states
    cov = noisy.innovation_cov[0] if noisy else fit.randomness.noise[0, 0, :d, :d]
    scale = unit_diagonal(cov)[1]
    return np.maximum(scale, 1e-6 * scale.max())


def candidates(fit: PoliciesOnPlants, initial_state: Array | None = None) -> Candidates:
    """The plants are widened, not what follows from them, which may be far from linear.

    `initial_state` is a whole state, or readings at which each plant is at rest.
    """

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
    (size, n), d, noisy = mean.shape, fit.n_logged_states, filter_of(fit)
    if noisy:
        noisy = KalmanFilter(*map(widened, noisy[:2]), *map(spread, noisy[2:]))
    if initial_state is None:
        mean, cov = widened(mean), centered(cov)
    else:
        mean, cov = np.zeros((size, n)), np.zeros((size, n, n))
        if len(initial_state) < n:
            predictor = noisy.predictor_gain if noisy else plants.A[:, 0, :, :d]
            mean = _resting_at(plants, predictor, initial_state, reading_scale(fit))
        mean[:, : len(initial_state)] = initial_state
    if not noisy:
        sensors = np.broadcast_to(np.eye(d, n), (size, d, n))
        return Candidates(
            plants, Randomness(mean, cov, spread(noise)), sensors, np.zeros((size, d, d))
        )
    loop, s = filtered_loop(plants, noisy, plants, noisy), n + d
    (A, B, drift), start = loop.plants, Randomness(mean, cov, noise)
    mean, cov, noise = loop.randomness(start, noisy.innovation_cov)
    readings = np.broadcast_to(np.eye(d, n), (size, d, n)), np.eye(d) - noisy.correction_gain[:, :d]
    return Candidates(
        Plants(A[..., :s, :s], B[..., :s, :], drift[..., :s, :]),
        Randomness(mean[:, :s], cov[:, :s, :s], noise[..., :s, :s]),
        np.concatenate(readings, axis=-1),
        noisy.error_cov,
    )


def symmetric_root(covariances: Array) -> Array:
    """Factors that vary smoothly over a batch, so that its plants can share random numbers."""
    scale = unit_diagonal(np.abs(covariances).mean(axis=0))[1][..., None]
    values, vectors = np.linalg.eigh(covariances / scale / scale.mT)
    return scale * (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.mT


def _resting_at(plants: Plants, predictor: Array, readings: Array, scale: Array) -> Array:
    hold, start = at_rest(plants, predictor, scale)
    given = np.concatenate([readings, np.eye(plants.drift.shape[-1])[0]])
    return start[..., : len(given)] @ given + (start[..., len(given) :] @ hold) @ given


@dataclass(frozen=True)
class Loops:
    """On the state [plant, controller's memory, 1], with the controller's `settings` held."""

    candidates: Candidates
    law: Law
    settings: Array

    def __len__(self) -> int:
        return len(self.candidates)

    def take(self, which: Index) -> Loops:
        return replace(self, candidates=self.candidates.take(which))

    def in_parts(self, numbers_each: int) -> list[Loops]:
        size = max(1, _NUMBERS_AT_ONCE // numbers_each)
        return [self.take(slice(k, k + size)) for k in range(0, len(self), size)]

    @property
    def n_plant(self) -> int:
        return int(self.candidates.sensors.shape[-1])

    @property
    def width(self) -> int:
        return self.n_plant + self.law.n_memory + 1

    @cached_property
    def inputs(self) -> Array:
        """The law's v, on the loop's state."""
        s, q, d = self.n_plant, self.law.n_memory, self.law.n_readings
        inputs = np.zeros((len(self), q + d + len(self.settings), self.width))
        inputs[:, :q, s:-1], inputs[:, q : q + d, :s] = np.eye(q), self.candidates.sensors
        inputs[:, q + d :, -1] = self.settings
        return inputs

    def opened(self, t: int) -> tuple[Array, Array]:
        """F and G in state' = F state + G action."""
        A, B, drift = (at(m.swapaxes(0, 1), t) for m in self.candidates.plants)
        (s, p), update = B.shape[1:], at(self.law.update, t)
        F, G = np.zeros((len(self), self.width, self.width)), np.zeros((len(self), self.width, p))
        F[:, :s, :s], F[:, :s, -1], F[:, -1, -1] = A, drift[..., 0], 1
        F[:, s:-1], G[:, :s], G[:, s:-1] = update[:, :-p] @ self.inputs, B, update[:, -p:]
        return F, G

    def action(self, t: int) -> Array:
        """Before any limit, on the loop's state."""
        return at(self.law.act, t) @ self.inputs

    @property
    def n_stages(self) -> int:
        """Of the dynamics."""
        return max(self.candidates.plants.A.shape[1], len(self.law.update))

    @cached_property
    def closed(self) -> Array:
        """Under the first stage's law, for deviations."""
        F, G = self.opened(0)
        return (F + G @ self.action(0))[:, :-1, :-1]

    @cached_property
    def radii(self) -> Array:
        return spectral_radius(self.closed)

    def started(self, state: Array, limited: bool) -> Array:
        """Columns of loop states, with the memory that the first readings give."""
        law, v = self.law, self.inputs @ state
        before = law.hold @ v
        if limited:
            before = np.clip(before, *law.limits[..., None])
        state = state.copy()
        state[:, self.n_plant : -1] = law.start @ np.concatenate([v, before], axis=1)
        return state

    def randomness(self) -> Randomness:
        """Of the loop's state, were there no limits."""
        (mean, cov, noise), s, extra = self.candidates.randomness, self.n_plant, self.law.n_memory
        own = np.eye(self.width)[:, [*range(s), -1]]
        start = self.started(np.tile(own, (len(self), 1, 1)), limited=False)
        slope = start[..., :-1]
        return Randomness(
            (slope @ mean[..., None])[..., 0] + start[..., -1],
            slope @ cov @ slope.mT,
            np.pad(noise, [(0, 0), (0, 0), (0, extra + 1), (0, extra + 1)]),
        )

    def linear_costs(self, cost: StageCosts) -> Array:
        """Exact, were there no limits."""
        each = self.width * (self.n_stages * self.width + (cost.horizon or 1) * len(self.law.hold))
        seen = [part._seen_costs(cost.padded(self.width - 1)) for part in self.in_parts(each)]
        return np.concatenate(seen) + unseen_cost(cost, self.candidates.error_cov)

    def _seen_costs(self, cost: StageCosts) -> Array:
        stages = zip(*map(self.opened, range(self.n_stages)), strict=True)
        F, G = (np.stack(matrices, axis=1)[:, :, :-1] for matrices in stages)
        policies = -self.law.act @ self.inputs[:, None]
        policies = np.broadcast_to(policies, (len(self), cost.horizon or 1, *policies.shape[2:]))
        mean, cov, noise = self.randomness()
        randomness = Randomness(mean[:, :-1], cov[:, :-1, :-1], noise[..., :-1, :-1])
        return expected_costs(Plants(F[..., :-1], G, F[..., -1:]), cost, policies, randomness)
