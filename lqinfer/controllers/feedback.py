"""The parts of a controller that act on the observer's state."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lqinfer.control.cost import StageCosts, at
from lqinfer.control.linalg import solve_each, unit_diagonal
from lqinfer.control.riccati import action_curvatures, optimal_policies
from lqinfer.controllers.observers import Observer, corrected_state
from lqinfer.laws.linear import LawMatrices
from lqinfer.support.types import Array

LONGEST_FORECAST = 500


class Feedback(NamedTuple):
    """u = -gain[t] x + feedforward[t] z + sum_i preview[t, i] (w[t+i+1] - w[t+i]).

    The settings z are [1, disturbances w from their mean, the change of target]. Under constant
    settings the model's state follows reference[t] z.
    """

    gain: Array
    feedforward: Array
    preview: Array
    reference: Array = np.empty(0)

    def with_gain(self, gain: Array) -> Feedback:
        """Other gains on the first states, which keep the model on the same reference."""
        n, whole = gain.shape[-1], self.gain.copy()
        whole[..., :n] = gain
        feedforward = self.feedforward + (whole - self.gain) @ self.reference
        return self._replace(gain=whole, feedforward=feedforward)

    @classmethod
    def without_preview(cls, gain: Array, feedforward: Array) -> Feedback:
        return cls(gain, feedforward, np.zeros((len(gain), 0, gain.shape[1], 0)))

    def first_stage(self) -> Feedback:
        return Feedback(*(part[:1] for part in self))


def compose(observer: Observer, feedback: Feedback, time_invariant: bool) -> LawMatrices:
    """The law that they make, with its disturbances and reference measured from zero.

    The observer is told the action as applied, which is why nothing winds up.
    """
    (n, d), p = observer.correction.shape, observer.B.shape[-1]
    act = np.concatenate([-feedback.gain @ corrected_state(observer), feedback.feedforward], -1)
    update = [
        observer.A - observer.predictor @ np.eye(d, n),
        observer.predictor,
        observer.drift,
        np.zeros((len(observer.A), n, d)),
        observer.B,
    ]
    hold, start = (np.pad(m, [(0, 0), (n, d)]) for m in (observer.hold, observer.start[:, :-p]))
    return LawMatrices(
        act=act,
        update=np.concatenate(update, -1),
        hold=hold,
        start=np.hstack([start, observer.start[:, -p:]]),
        preview=feedback.preview,
        time_invariant=time_invariant,
        disturbance_mean=np.zeros(observer.drift.shape[-1] - 1),
        target=np.zeros((1, d)),
    )


class SteadyState(NamedTuple):
    """The state and action, on the settings, at which the readings are nearest their target."""

    state: Array
    action: Array


class Regulator:
    """The Riccati solution for an observer's model, and the laws that follow from it."""

    def __init__(self, observer: Observer, cost: StageCosts) -> None:
        (n, self.d), self.m = observer.correction.shape, observer.drift.shape[-1] - 1
        self.observer, self.cost = observer, cost.padded(n)
        policies, self.values = optimal_policies(observer.plant, self.cost)
        self.gain = policies[0, ..., :n]
        self.drift = np.pad(observer.drift, [(0, 0), (0, 0), (0, self.d)])
        self.closed = observer.A - observer.B @ self.gain
        # The action that answers a given slope of the next stage's cost-to-go.
        self.inverse = np.linalg.inv(action_curvatures(observer.B, self.cost, self.values))
        self.answer = -cost.discount * self.inverse @ observer.B.mT

    def optimal(self, first_state: Array) -> Feedback:
        """The law that minimizes the cost."""
        cost, T, discount = self.cost, len(self.gain), self.cost.discount
        slopes = np.empty((T + 1, *self.drift.shape[1:]))
        feedforward = np.empty((T, self.gain.shape[1], slopes.shape[-1]))
        slopes[T] = -cost.terminal @ self.targets(T)[0]
        for t in reversed(range(T)):
            (x, u), N = self.targets(t), at(cost.N, t)
            on_state, on_action = at(cost.Q, t) @ x + N @ u, N.T @ x + at(cost.R, t) @ u
            pushed, back = self.values[t + 1] @ at(self.drift, t), discount * self.closed[t].T
            source = self.gain[t].T @ on_action - on_state + back @ pushed
            if cost.horizon is None:
                slopes[1] = np.linalg.solve(np.eye(len(back)) - back, source)
            slopes[t] = source + back @ slopes[t + 1]
            feedforward[t] = self.answer[t] @ (pushed + slopes[t + 1]) + self.inverse[t] @ on_action
        reference = self._path(feedforward, first_state)
        return Feedback(self.gain, feedforward, self._preview(slopes[1:]), reference)

    def tracking(self, steady: SteadyState, gain: Array) -> Feedback:
        """The law by which `gain` steers toward a steady state, which may depend on offsets."""
        width, pull = self.drift.shape[-1], steady.action + gain @ steady.state
        gain = np.concatenate([gain, -pull[..., width:]], axis=-1)
        preview = self._preview(-self.values[1:] @ steady.state[:, :width])
        return Feedback(gain, pull[..., :width], preview)

    def targets(self, t: int) -> tuple[Array, Array]:
        """The targets of the state and the action, on the settings."""
        x, u = np.zeros(self.drift.shape[1:]), np.zeros((self.gain.shape[1], self.drift.shape[-1]))
        x[:, 0], u[:, 0] = at(self.cost.x_target, t), at(self.cost.u_target, t)
        x[: self.d, -self.d :] = np.eye(self.d)
        return x, u

    def _path(self, feedforward: Array, first_state: Array) -> Array:
        pushes = self.drift + self.observer.B @ feedforward
        if self.cost.horizon is None:
            return np.nan_to_num(solve_each(np.eye(pushes.shape[1]) - self.closed, pushes))
        path = np.zeros_like(pushes)
        path[0, : len(first_state), 0] = first_state
        for t in range(len(path) - 1):
            path[t + 1] = self.closed[t] @ path[t] + pushes[t]
        return path

    def _preview(self, slopes: Array) -> Array:
        """`slopes[t]` is that of the cost-to-go after stage t, in the state, on the settings."""
        (T, p, _), m = self.gain.shape, self.m
        length = min(self.cost.horizon or LONGEST_FORECAST, LONGEST_FORECAST) if m else 0
        length = min(length, max(24, 2**22 // (T * p * max(m, 1))))
        preview, ahead = np.zeros((T, length, p, m)), slopes[..., 1 : 1 + m]
        back = self.cost.discount * self.closed.mT
        for i in range(length):
            preview[: len(ahead), i] = self.answer[: len(ahead)] @ ahead
            ahead = back[1 : len(ahead)] @ ahead[1:] if self.cost.horizon else back @ ahead
        size = np.abs(preview).max(axis=0)
        matters = (size > 1e-12 * size.max(axis=0, initial=0)).any(axis=(1, 2))
        return preview[:, : np.flatnonzero(matters).max(initial=-1) + 1]


class Tracking:
    """The equations of a steady state: as near the target as Q can tell, then as cheap as R can."""

    def __init__(self, A: Array, B: Array, cost: StageCosts, d: int) -> None:
        n, p = B.shape
        weight, scale = unit_diagonal(weight_on_readings(cost, d))
        values, vectors = np.linalg.eigh(weight)
        kept = values > 1e-12
        misses = (vectors[:, kept] * np.sqrt(values[kept])).T * scale @ np.eye(d, n + p)
        steady = np.linalg.svd(np.hstack([np.eye(n) - A, -B]))[2][n:].T
        left, lasting, right = np.linalg.svd(misses @ steady)
        k = len(lasting)
        size = np.abs(misses).max(initial=0)
        self.possible = bool(k and values[0] > -1e-9 and lasting[-1] > 1e-11 * size)
        effort = cost.R[0] if np.linalg.eigvalsh(unit_diagonal(cost.R[0])[0])[0] > 0 else np.eye(p)
        ties = (steady[n:] @ right[k:].T).T @ effort @ np.eye(p, n + p, n)
        self.conditions = np.vstack([left[:, :k].T @ misses, ties])

    def equations(self, A: Array, B: Array) -> Array:
        """On [state, action], for one plant or a batch."""
        rest = np.concatenate([np.eye(A.shape[-1]) - A, -B], axis=-1)
        conditions = np.broadcast_to(self.conditions, (*A.shape[:-2], *self.conditions.shape))
        return np.concatenate([rest, conditions], axis=-2)

    def solve(self, A: Array, B: Array, pushes: Array, targets: tuple[Array, Array]) -> SteadyState:
        wanted = self.conditions @ np.vstack(targets)
        wanted = np.pad(wanted, [(0, 0), (0, pushes.shape[1] - wanted.shape[1])])
        solution = np.linalg.solve(self.equations(A, B), np.vstack([pushes, wanted]))
        return SteadyState(solution[: len(A)], solution[len(A) :])


def weight_on_readings(cost: StageCosts, d: int) -> Array:
    first = cost.Q[0, :d, :d]
    return first if first.any() else cost.terminal[:d, :d]
