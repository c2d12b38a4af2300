"""What a PID is tuned on: the costs of noise, set-point steps and loads, and its margin.

All is worked out on frequency responses, whose axes are (row, column, plant, frequency).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lqinfer.analysis.frequency import on_circle
from lqinfer.analysis.margins import structured_gain
from lqinfer.analysis.spectral_cost import SpectralCost
from lqinfer.laws.pid import DERIVATIVE_FILTER, Loops, pid_terms
from lqinfer.support.types import Array, Index

TESTS = ("noise", "set-point steps", "loads")
# Following the set point counts as much as holding it.
TEST_WEIGHTS = np.array([0.25, 0.5, 0.25])
# On the squared shortfall of the log margin at each frequency. It holds a floor to within 1%.
_PENALTY = 50.0
_NUMBERS_AT_ONCE = 2**17


class Responses(NamedTuple):
    """Plants at the points `z` of a Nyquist contour."""

    z: Array
    plant: Array
    # From white noise of unit variance to the readings.
    noise: Array
    # Each plant's characteristic polynomial, in 1 / z.
    poles: Array

    def take(self, which: Index) -> Responses:
        plant, noise = self.plant[:, :, which], self.noise[:, :, which]
        return Responses(self.z, plant, noise, self.poles[which])


class Evaluation(NamedTuple):
    """For each plant. The cost is infinite where the loop is unstable."""

    cost: Array
    slope: Array
    penalty: Array
    penalty_slope: Array
    penalty_curvature: Array


def gains_at(point: Array, signs: Array) -> Array:
    """(..., loops, 3) in steps, from log |kp|, log ti and any log(1 + td) for each loop."""
    logs = point.reshape(*point.shape[:-1], len(signs), -1)
    td = np.expm1(logs[..., 2]) if logs.shape[-1] == 3 else np.zeros(logs.shape[:-1])
    return np.stack([signs * np.exp(logs[..., 0]), np.exp(logs[..., 1]), td], axis=-1)


@dataclass(frozen=True)
class TuningCost:
    """A weighted mean over the `TESTS` of the log cost, which needs no sizes for the steps.

    A step's cost is summed about the state that it settles in, and so is that of a drift. `floor`
    is each plant's least disk margin.
    """

    plants: Responses
    weight: SpectralCost
    loops: Loops
    signs: Array
    floor: Array

    def __len__(self) -> int:
        return len(self.floor)

    def take(self, which: Index) -> TuningCost:
        return replace(self, plants=self.plants.take(which), floor=self.floor[which])

    def __call__(self, points: Array, which: Array) -> Evaluation:
        """At a point for each of the plants `which`."""
        size = max(
            1, _NUMBERS_AT_ONCE // (len(self.plants.z) * sum(self.plants.plant.shape[:2]) ** 2)
        )
        parts = (slice(k, k + size) for k in range(0, len(which), size))
        with np.errstate(all="ignore"):
            found = [self.take(which[part])._evaluate(points[part]) for part in parts]
        return Evaluation(*map(np.concatenate, zip(*found, strict=True)))

    def costs_of(self, feedback: Array, reference: Array) -> Array:
        """(tests, plants), for any law u = reference r - feedback y that stabilizes the plants."""
        drive = -_times(feedback, self._open)
        drive[:, self._steps] += reference[:, self.loops.readings]
        sensitivity = _inverse(_plus_identity(_times(feedback, self.plants.plant)))[0]
        return np.exp(self._by_test(self._closed(sensitivity, drive)[2]))

    @cached_property
    def _steps(self) -> slice:
        first = self.plants.noise.shape[1]
        return slice(first, first + len(self.signs))

    @cached_property
    def _open(self) -> Array:
        """The readings without feedback, in each test, as if each were driven by a step."""
        z, plant, noise, _ = self.plants
        loads = plant[:, self.loops.actions]
        return np.concatenate([noise * (1 - 1 / z), 0 * loads, loads], axis=1)

    def _holding(self) -> Array:
        """The signals, at the lowest frequency, that hold the paired readings at their targets."""
        (actions, rows), lowest = self.loops, (..., on_circle(self.plants.z).start, None)
        plant, free = self.plants.plant[:, actions][lowest], self._open[lowest]
        targets = np.eye(len(rows), free.shape[1], self._steps.start)[..., None, None]
        held = np.zeros((self.plants.plant.shape[1], *free.shape[1:]), dtype=complex)
        held[actions] = _times(_inverse(plant[rows])[0], targets - free[rows])
        readings = free + _times(plant, held[actions])
        return np.concatenate([readings, held, held[self.weight.remembered]]).real

    def _closed(
        self, sensitivity: Array, drive: Array, settled: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """The readings; half the cost's slope in the weighted signals; and each column's cost."""
        z, actions = self.plants.z, _times(sensitivity, drive)
        readings = self._open + _times(self.plants.plant, actions)
        signals = np.concatenate([readings, actions, actions[self.weight.remembered] / z])
        signals -= signals[..., on_circle(z).start, None].real if settled is None else settled
        # As pairs of real numbers, which is several times as fast.
        parts = np.ascontiguousarray(signals).view(float)
        weighted = np.tensordot(self.weight.matrix, parts, 1)
        weighted *= _step_spectrum(z).repeat(2)
        costs, slope = np.einsum("icbf,icbf->cb", weighted, parts), weighted.view(complex).conj()
        # The noise is one test, however many sources it has.
        costs[: self._steps.start] = costs[: self._steps.start].sum(axis=0)
        return readings, slope, np.maximum(costs, 1e-300)

    def _by_test(self, costs: Array) -> Array:
        tests = np.split(np.log(costs), [self._steps.start, self._steps.stop])
        return np.array([test.mean(axis=0) for test in tests])

    def _evaluate(self, points: Array) -> Evaluation:
        (z, plant, _, poles), (actions, rows) = self.plants, self.loops
        (d, p), m, each = plant.shape[:2], len(actions), np.arange(len(actions))
        gains = gains_at(points, self.signs).swapaxes(0, 1)
        P, I, D = pid_terms(gains, z)  # noqa: E741
        feedback = np.zeros((p, 1, *I.shape[1:]), dtype=complex)
        feedback[actions, 0] = P + I + D
        paired = np.zeros(p, dtype=int)
        paired[actions] = rows
        drive = -feedback * self._open[paired]
        drive[actions, self._steps.start + each] = P + I
        sensitivity, determinant = _inverse(_plus_identity(feedback * plant[paired]))
        # A loop too slow for the lowest frequency must still pay for not having arrived.
        readings, slope, costs = self._closed(sensitivity, drive, self._holding())

        # The policy gradient: a change in a loop's gains pushes its action, and the loop answers.
        shares = np.repeat(TEST_WEIGHTS / [1, m, m], [self._steps.start, m, m])[:, None] / costs
        on_action = slope[d : d + p] + _times(plant.swapaxes(0, 1), slope[:d])
        on_action[self.weight.remembered] += slope[d + p :] / z
        on_push = _times(sensitivity.swapaxes(0, 1)[actions], on_action) * (2 * shares[..., None])
        on_feedback = -(on_push * readings[rows]).sum(axis=1)
        on_error = on_feedback + on_push[each, self._steps.start + each]
        slopes, changes = [on_error * (P + I) + on_feedback * D, -on_error * I], [P + I + D, -I]
        if points.shape[1] == 3 * m:
            change, td = z - 1, gains[..., 2:]
            lag = 1 + (1 + td / DERIVATIVE_FILTER) * change
            changes.append(P * (1 + td) * change * (1 + change) / lag**2)
            slopes.append(on_feedback * changes[-1])
        gradient = np.array([part.real.sum(axis=-1) for part in slopes]).T.reshape(points.shape)

        # Nyquist's criterion, on the closed loop's characteristic polynomial.
        closed = poles * determinant * (1 - 1 / z) ** m
        stable = np.abs(np.angle(closed[:, 1:] * closed[:, :-1].conj()).sum(axis=1)) < np.pi / 2
        cost = np.where(stable, TEST_WEIGHTS @ self._by_test(costs), np.inf)
        own = sensitivity[np.ix_(actions, actions)], plant[np.ix_(rows, actions)]
        return Evaluation(cost, gradient, *self._shortfall(*own, changes, stable))

    def _shortfall(
        self, sensitivity: Array, plant: Array, changes: list[Array], stable: Array
    ) -> tuple[Array, Array, Array]:
        """The penalty on the margin, its slope, and its curvature as Gauss and Newton take it."""
        m, size, k = len(sensitivity), len(stable), len(sensitivity) * len(changes)
        sizes = np.abs(sensitivity - np.eye(m)[..., None, None] / 2)
        # Near enough a bound on the peak to spare most frequencies the exact one.
        balanced = sizes * sizes.swapaxes(0, 1)
        rough = np.minimum(np.sqrt(balanced.sum(axis=(0, 1))), np.sqrt(balanced).sum(0).max(0))
        rough *= self.floor[:, None]
        high = np.pad(rough > (0.97 if m < 3 else 0.8), [(0, 0), (1, 1)])
        near = high[:, :-2] | high[:, 1:-1] | high[:, 2:]
        near[~stable] = near[:, : on_circle(self.plants.z).start] = False
        plants, points = np.nonzero(near)
        S = sensitivity[..., near]
        peak = structured_gain(S[None])[0]
        short, onward = np.log(peak * self.floor[plants]), _times(plant[..., near], S)
        slopes, step = np.empty((len(short), m, len(changes))), 1e-6
        for j, i in np.ndindex(m, len(changes)):
            moved = S - step * changes[i][j][near] * S[:, j, None] * onward[j]
            slopes[:, j, i] = np.log(structured_gain(moved[None])[0] / peak) / step
        rows = np.c_[short, slopes.reshape(-1, k)]
        rows, turns = _at_true_peaks(rows, plants, points, self.plants.z)
        rows, turns, plants = (part[rows[:, 0] > 0] for part in (rows, turns, plants))
        terms = rows[:, :, None] * rows[:, None]
        terms[:, 1:, 1:] += rows[:, :1, None] * turns[:, :, None] * turns[:, None]
        sums = np.zeros((size, k + 1, k + 1))
        np.add.at(sums, plants, _PENALTY * terms)
        return sums[:, 0, 0], 2 * sums[:, 0, 1:], 2 * sums[:, 1:, 1:]


def _at_true_peaks(rows: Array, plants: Array, points: Array, z: Array) -> tuple[Array, Array]:
    """Each row at a peak of the first column is moved to the top of a parabola through it.

    Or else the best settings along a floor would stick where two points of the grid are level.
    With that goes a root of the curvature that a peak gains by moving.
    """
    f, inner = rows[:, 0], (plants[2:] == plants[:-2]) & (points[2:] - points[:-2] == 2)
    k = 1 + np.flatnonzero(inner & (f[1:-1] > f[:-2]) & (f[1:-1] >= f[2:]))
    before, at, after = (np.log(np.abs(np.angle(z[points[k + i]])))[:, None] for i in (-1, 0, 1))
    rise, fall = (rows[k] - rows[k - 1]) / (at - before), (rows[k + 1] - rows[k]) / (after - at)
    bend = (fall - rise) / (after - before)
    slope = rise + bend * (at - before)
    step = -slope[:, :1] / (2 * bend[:, :1])
    rows[k] += step * (slope + bend * step)
    turns = np.zeros_like(rows)
    turns[k] = (slope + 2 * bend * step) / np.sqrt(-2 * bend[:, :1])
    return rows, turns[:, 1:]


def _step_spectrum(z: Array) -> Array:
    """The weights of Parseval's sum for a step, by the trapezoid rule in the log frequency."""
    angles, shares = np.angle(z[on_circle(z)]), np.zeros(len(z))
    logs = np.log(np.abs(angles))
    gaps = np.diff(logs, prepend=logs[0] - 2, append=logs[-1])
    shares[on_circle(z)] = np.exp(logs) * (gaps[:-1] + gaps[1:]) / np.sin(angles / 2) ** 2
    return shares / (8 * np.pi)


def _times(left: Array, right: Array) -> Array:
    product = left[:, 0, None] * right[0]
    for k in range(1, len(right)):
        product += left[:, k, None] * right[k]
    return product


def _plus_identity(matrices: Array) -> Array:
    return matrices + np.eye(len(matrices))[..., None, None]


def _inverse(matrices: Array) -> tuple[Array, Array]:
    """With the determinant. Without pivoting, since a loop's own return difference is not zero."""
    work, determinant = matrices.copy(), np.ones(matrices.shape[2:], dtype=complex)
    for k in range(len(work)):
        column = work[:, k].copy()
        determinant *= column[k]
        work[:, k], work[k, k] = 0, 1
        work[k] /= column[k]
        for i in np.flatnonzero(np.arange(len(work)) != k):
            work[i] -= column[i] * work[k]
    return work, determinant
