"""The parts of a controller that remember: a filter, and what can be added to it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from lqinfer.analysis.plants import at_rest, filter_leak
from lqinfer.control.dynamics import Plants
from lqinfer.control.linalg import scaled_pseudo_inverse, spectral_radius
from lqinfer.support.types import Array


class Observer(NamedTuple):
    """A model that is run beside the plant, with one matrix a stage in A, B, drift and `predictor`.

    With e = readings - x[:d], the law acts on x + correction e, and the next x is
    A x + B action + drift [1, disturbances] + predictor e.
    """

    A: Array
    B: Array
    drift: Array
    predictor: Array
    correction: Array
    # Both on the first [readings, 1, disturbances]: the action that would hold the plant there,
    # and, with the action so far appended, the first x.
    hold: Array
    start: Array

    @property
    def plant(self) -> Plants:
        return Plants(self.A[None], self.B[None], self.drift[None])

    def extended(self, size: int) -> Observer:
        """With further states, as yet connected to nothing."""
        rows = [(0, size), (0, 0)]
        B, drift, predictor = (np.pad(m, [(0, 0), *rows]) for m in self[1:4])
        return Observer(
            np.pad(self.A, [(0, 0), (0, size), (0, size)]),
            B,
            drift,
            predictor,
            np.pad(self.correction, rows),
            self.hold,
            np.pad(self.start, rows),
        )


def corrected_state(observer: Observer) -> Array:
    """The state on which the feedback acts, on [memory, readings]."""
    (n, d), M = observer.correction.shape, observer.correction
    return np.hstack([np.eye(n) - M @ np.eye(d, n), M])


def observer_of(plant: Plants, predictor: Array, correction: Array, scale: Array) -> Observer:
    """The filter of one plant, which takes it to be at rest when the first reading arrives."""
    hold, start = at_rest(plant, predictor[None, 0], scale)
    A, B, drift = (m[0] for m in plant)
    return Observer(A, B, drift, predictor, correction, hold[0], start[0])


def last_reading(d: int, p: int) -> Observer:
    """For want of a model: a reading that is missed is taken to be as it was."""
    same = np.eye(d)[None]
    nothing = np.zeros((1, d, p)), np.zeros((1, d, 1))
    return Observer(same, *nothing, same, same[0], np.zeros((p, d + 1)), np.eye(d, d + 1 + p))


def exact_correction(A: Array, noise: Array, d: int) -> Array:
    """The Kalman correction for exact readings, where the other states have noise of their own."""
    n = len(A)
    if not noise[d:].any():
        return np.eye(n, d)
    floor = np.diag(1e-10 * np.where(np.diag(noise) > 0, np.diag(noise), noise.max())[:d])
    P = linalg.solve_discrete_are(A.T, np.eye(n, d), noise, floor)
    return np.vstack([np.eye(d), P[d:, :d] @ np.linalg.inv(P[:d, :d] + floor)])


def starting_at_the_readings(observer: Observer) -> Observer:
    """Whatever the model cannot explain of the first readings is put down to them alone."""
    d, start = observer.correction.shape[1], observer.start.copy()
    start[:d] = np.eye(d, start.shape[1])
    return observer._replace(start=start)


def with_past_disturbances(observer: Observer, effects: Array) -> Observer:
    """`effects` (stages, lags, n, m) are those of w[t-k] - w[t], which then join the state."""
    stages, lags, n, m = effects.shape
    d, wide = observer.correction.shape[1], observer.extended(lags * m)
    wide.A[:, :n, n:] = effects.swapaxes(1, 2).reshape(stages, n, lags * m)
    wide.drift[:, :n, 1:] -= effects.sum(axis=1)
    wide.drift[:, n : n + m, 1:] = np.eye(m)
    wide.A[:, n + m :, n:-m] = np.eye((lags - 1) * m)
    wide.start[n:, d + 1 : d + 1 + m] = np.tile(np.eye(m), (lags, 1))
    return wide


def with_offsets(
    observer: Observer, speed: float, scale: Array, directions: Array | None = None
) -> Observer:
    """Adds one unknown constant for each reading, and learns `speed` of what is left at each step.

    As far as they can, the constants add to the actions. This is Friedland's two-stage filter, so
    its poles are those of the plain filter and 1 - speed. With `directions`, orthonormal in units
    of `scale`, there is one constant for each of those instead.
    """
    (n, d), p = observer.correction.shape, observer.B.shape[-1]
    by_action = observer.start[:, -p:]
    if directions is None:
        into, onto, weights = np.eye(d), np.eye(d), 1 / scale
    else:
        into, onto, weights = scale[:, None] * directions, directions.T / scale, np.ones(1)
    if not (count := len(onto)):
        return observer
    inverse = scaled_pseudo_inverse(weights[:, None] * onto @ by_action[:d]) * weights
    reachable = onto @ by_action[:d] @ inverse
    # How far a unit of each constant moves the true state from the plain filter's.
    shift = by_action @ inverse + np.eye(n, d) @ into @ (np.eye(count) - reachable)
    misfit = onto @ (np.eye(d, observer.start.shape[1]) - observer.start[:d])

    wide = observer.extended(count)
    wide.A[0, :n, n:] = filter_leak(observer.A[0], observer.predictor[0]) @ shift
    wide.A[0, n:, n:] = np.eye(count)
    wide.predictor[0] += speed * np.vstack([shift, np.eye(count)]) @ onto
    wide.correction[:] += (
        speed * np.vstack([shift - observer.correction @ into, np.eye(count)]) @ onto
    )
    wide.start[:] += np.vstack([shift, reachable]) @ misfit
    return wide


def with_persistence(observer: Observer, drift: list[int], persistence: float) -> Observer:
    """With its drift keeping this share of itself at each step, and drawn to no level."""
    A, pushes = observer.A.copy(), observer.drift.copy()
    A[0, drift, drift], pushes[0, drift] = persistence, 0
    return observer._replace(A=A, drift=pushes)


def without_drift(observer: Observer, drift: list[int]) -> Observer:
    """With its drift held at the level to which it returns, whatever the readings."""
    held = with_persistence(observer, drift, 0.0)
    held.drift[0, drift] = observer.drift[0, drift] / (1 - observer.A[0, drift, drift])[:, None]
    predictor, correction = observer.predictor.copy(), observer.correction.copy()
    predictor[0, drift] = correction[drift] = 0
    return held._replace(predictor=predictor, correction=correction)


def restarted(observer: Observer, scale: Array) -> Observer:
    """With its first state worked out afresh, after a change to its filter."""
    return observer._replace(
        start=at_rest(observer.plant, observer.predictor[None, 0], scale)[1][0]
    )


def filter_speed(observer: Observer) -> float:
    """The share of its error that the filter loses at each step, in its slowest mode."""
    leak = filter_leak(observer.A[0], observer.predictor[0])
    return 1 - float(spectral_radius(np.eye(len(leak)) - leak))
