"""The parts of a controller that act on the observer's state."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lqinfer.control.linalg import solve_each, spectral_radius, unit_diagonal
from lqinfer.control.riccati import action_curvatures, optimal_policies
from lqinfer.control.stages import StageCosts, at
from lqinfer.controllers.observers import Observer, corrected_state
from lqinfer.laws.linear import LawMatrices, Sharing
from lqinfer.support.types import Array

LONGEST_FORECAST = 500
# The most numbers in the previews of a law with stages, which grow as the square of its horizon.
_FORECAST_NUMBERS, _REFERENCE_NUMBERS = 2**22, 2**14


class Lookahead(NamedTuple):
    """What a lasting change of a setting, some steps ahead, is worth in the present action.

    `slopes[t]` is that of the cost-to-go after stage t, in the state, on the disturbances and then
    on the reference. `back[t]` carries a slope over stage t, and `answer[t]` makes it an action.
    """

    answer: Array
    back: Array
    slopes: Array
    horizon: int | None

    def previews(self, stages: int, m: int) -> tuple[Array, Array]:
        """For the first stages, as in `LawMatrices`: of the m disturbances and of the reference."""
        w, r = np.split(self.slopes, [m], axis=-1)
        longest, rows = min(self.horizon or LONGEST_FORECAST, LONGEST_FORECAST), len(self.answer[0])
        forecast = min(longest, max(24, _FORECAST_NUMBERS // (stages * rows * m))) if m else 0
        coming = _REFERENCE_NUMBERS // (stages * rows * r.shape[-1]) if stages > 1 else longest
        return self._gains(stages, w, forecast), self._gains(stages, r, min(longest, coming))

    def _gains(self, stages: int, slopes: Array, length: int) -> Array:
        rows = self.answer[:stages]
        if self.horizon is None:
            power = self.back[0]
            while len(rows) < length:
                rows, power = np.concatenate([rows, rows @ power]), power @ power
            gains = (rows[:length] @ slopes[0])[None]
        else:
            gains = np.zeros((stages, length, rows.shape[1], slopes.shape[-1]))
            for i in range(length):
                gains[: len(rows), i] = rows @ slopes[i : i + len(rows)]
                back = self.back[i + 1 : i + 1 + len(rows)]
                rows = rows[: len(back)] @ back
        size = np.abs(gains).max(axis=0)
        matters = (size > 1e-9 * size.max(axis=0, initial=0)).any(axis=(1, 2))
        return gains[:, : np.flatnonzero(matters).max(initial=-1) + 1]


class Feedback(NamedTuple):
    """u = -gain[t] x + feedforward[t] z, plus what `lookahead` makes of the changes of z to come.

    The settings z are [1, disturbances w from their mean, the change of target]. Under constant
    settings the model's state follows reference[t] z.
    """

    gain: Array
    feedforward: Array
    lookahead: Lookahead | None = None
    reference: Array = np.empty(0)
    # With its `demand` on [x, z].
    sharing: Sharing | None = None

    def with_gain(self, gain: Array) -> Feedback:
        """Other gains on the first states, which keep the model on the same reference."""
        n, whole = gain.shape[-1], self.gain.copy()
        whole[..., :n] = gain
        feedforward = self.feedforward + (whole - self.gain) @ self.reference
        return self._replace(gain=whole, feedforward=feedforward)

    def first_stage(self) -> Feedback:
        first = {name: getattr(self, name)[:1] for name in ("gain", "feedforward", "reference")}
        return self._replace(**first)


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
    m, sharing = observer.drift.shape[-1] - 1, feedback.sharing if time_invariant else None
    previews = np.zeros((len(act), 0, p, m)), np.zeros((len(act), 0, p, d))
    if feedback.lookahead:
        previews = feedback.lookahead.previews(len(act), m)
    if sharing:
        on_state, on_settings = np.hsplit(sharing.demand, [n])
        demand = np.hstack([on_state @ corrected_state(observer), on_settings])
        sharing = sharing._replace(demand=demand)
    return LawMatrices(
        act=act,
        update=np.concatenate(update, -1),
        hold=hold,
        start=np.hstack([start, observer.start[:, -p:]]),
        preview=previews[0],
        time_invariant=time_invariant,
        disturbance_mean=np.zeros(m),
        target=np.zeros((1, d)),
        reference_preview=previews[1],
        sharing=sharing,
    )


class SteadyState(NamedTuple):
    """The state and action, on the settings, at which the readings are nearest their target."""

    state: Array
    action: Array


class Regulator:
    """The Riccati solution for an observer's model, and the laws that follow from it."""

    def __init__(self, observer: Observer, cost: StageCosts) -> None:
        n, self.d = observer.correction.shape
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
        return Feedback(self.gain, feedforward, self._lookahead(slopes[1:]), reference)

    def tracking(self, steady: SteadyState, gain: Array) -> Feedback:
        """The law by which `gain` steers toward a steady state, which may depend on offsets."""
        width, pull = self.drift.shape[-1], steady.action + gain @ steady.state
        slopes = -self.values[1:] @ steady.state[:, :width]
        if self.cost.horizon is None:
            # A reference that no steady state can meet, such as a speed, still counts on the way.
            d, back = self.d, self.cost.discount * self.closed[0].T
            miss = steady.state[:d, width - d : width] - np.eye(d)
            weight = self.cost.Q[0] - self.gain[0].T @ self.cost.N[0].T
            slopes[0, :, -d:] += np.linalg.solve(np.eye(len(back)) - back, weight[:, :d] @ miss)
        gain = np.concatenate([gain, -pull[..., width:]], axis=-1)
        return Feedback(gain, pull[..., :width], self._lookahead(slopes))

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

    def _lookahead(self, slopes: Array) -> Lookahead:
        back = self.cost.discount * self.closed.mT
        return Lookahead(self.answer, back, slopes[..., 1:], self.cost.horizon)


class Tracking:
    """The equations of a steady state: as near the target as Q can tell, then as cheap as R can."""

    def __init__(self, A: Array, B: Array, cost: StageCosts, d: int) -> None:
        n, p = B.shape
        weight, scale = unit_diagonal(cost.on_readings(d))
        values, vectors = np.linalg.eigh(weight)
        kept = values > 1e-12
        effort = cost.R[0] if np.linalg.eigvalsh(unit_diagonal(cost.R[0])[0])[0] > 0 else np.eye(p)
        misses = (vectors[:, kept] * np.sqrt(values[kept])).T * scale @ np.eye(d, n + p)
        # In units in which the entries are alike, since an SVD is exact only beside the largest.
        units = _natural_units(A, B, effort)
        rest = np.hstack([np.eye(n) - A, -B]) * units / units[:n, None]
        steady = units[:, None] * np.linalg.svd(rest)[2][n:].T
        left, lasting, right = np.linalg.svd(misses @ steady)
        k = len(lasting)
        size = np.abs(misses * units).max(initial=0)
        self.possible = bool(k and values[0] > -1e-9 and lasting[-1] > 1e-11 * size)
        ties = (steady[n:] @ right[k:].T).T @ effort @ np.eye(p, n + p, n)
        self.conditions = np.vstack([left[:, :k].T @ misses, ties])
        # The ties are the last conditions: one for each action that the target leaves spare.
        self.effort, self.n_spare, self.units = effort, len(ties), units

    def equations(self, A: Array, B: Array) -> Array:
        """On [state, action], for one plant or a batch."""
        rest = np.concatenate([np.eye(A.shape[-1]) - A, -B], axis=-1)
        conditions = np.broadcast_to(self.conditions, (*A.shape[:-2], *self.conditions.shape))
        return np.concatenate([rest, conditions], axis=-2)

    def solve(self, A: Array, B: Array, pushes: Array, targets: tuple[Array, Array]) -> SteadyState:
        wanted = self.conditions @ np.vstack(targets)
        wanted = np.pad(wanted, [(0, 0), (0, pushes.shape[1] - wanted.shape[1])])
        solution = self.solution(A, B, np.vstack([pushes, wanted]))
        return SteadyState(solution[: len(A)], solution[len(A) :])

    def solution(self, A: Array, B: Array, right: Array) -> Array:
        """Of the equations, for one plant or a batch."""
        equations = self.equations(A, B) * self.units
        sizes = np.abs(equations).max(axis=-1, keepdims=True)
        sizes[sizes == 0] = 1
        return self.units[:, None] * np.linalg.solve(equations / sizes, right / sizes)


def _natural_units(A: Array, B: Array, effort: Array) -> Array:
    """For [state, action]: an action that costs 1, and how far such actions move each state."""
    actions = np.diag(effort) ** -0.5
    states = moved = np.abs(B) @ actions
    growth = np.abs(A) / max(1, float(spectral_radius(np.abs(A))))
    for _ in range(len(A)):
        states = np.maximum(states, moved := growth @ moved)
    # A state that they do not move is measured by how far it moves those that they do.
    effects = (np.abs(A)[states > 0] / states[states > 0, None]).max(axis=0, initial=0)
    return np.concatenate(
        [np.where(states > 0, states, 1 / np.where(effects, effects, 1)), actions]
    )
