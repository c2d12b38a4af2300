"""A step response in a process engineer's terms: steady gain, time constant and dead time."""

from __future__ import annotations

import numpy as np

from lqinfer.control.linalg import STABLE_BELOW, spectral_radius
from lqinfer.support.types import Array

# A first-order lag has these logarithms of its way still to go, 72% and 37%, after a third of its
# time constant and after the whole.
_MARKS = np.array([-1 / 3, -1.0])
_STEPS_PER_STRIDE = 16
_MOST_STRIDES = 30
_MOST_OVERSHOOT = 0.25
_LONGEST_RESPONSE = 2000


def process_models(A: Array, B: Array, n_readings: int) -> Array:
    """(plants, readings, actions, 3): the steady gain, then the time constant and the dead time.

    The times are in steps, and are those of the delayed first-order lag that passes 28% and 63% of
    its way when the plant first does. A plant that does not settle has NaN.
    """
    settles = spectral_radius(A) < STABLE_BELOW
    A = np.where(settles[:, None, None], A, 0)
    rest = np.linalg.solve(np.eye(A.shape[-1]) - A, B)
    early, late = _passing_times(A, rest, n_readings)
    lag = 1.5 * (late - early)
    found = np.stack([rest[:, :n_readings], lag, late - lag], axis=-1)
    return np.where(settles[:, None, None, None], found, np.nan)


def response_after(steps: int, A: Array, B: Array) -> Array:
    """Each plant's states, that long after a unit step in each action."""
    with np.errstate(all="ignore"):
        response, power = B, A
        for bit in f"{steps:b}"[1:]:
            response, power = response + power @ response, power @ power
            if bit == "1":
                response, power = B + A @ response, A @ power
    return response


def overshoots(A: Array, B: Array, n_readings: int) -> Array:
    """(readings, actions): whether one stable plant goes too far to be described as a lag."""
    to_go = rest = np.linalg.solve(np.eye(len(A)) - A, B)
    found = np.zeros(rest.shape, dtype=bool)
    for _ in range(int(min(5 / (1 - spectral_radius(A)), _LONGEST_RESPONSE))):
        to_go = A @ to_go
        found |= to_go * rest < -_MOST_OVERSHOOT * rest**2
    return found[:n_readings]


def _passing_times(A: Array, rest: Array, n_readings: int) -> Array:
    """The stride doubles as time goes on, so a slow plant takes little longer than a quick one."""
    gain, marks = rest[:, :n_readings], _MARKS[:, None, None, None]
    times = np.where(gain == 0, 0.0, np.full((len(marks), *gain.shape), np.nan))
    to_go, before, now, leap = rest, np.zeros_like(gain), 0, A
    with np.errstate(all="ignore"):
        for stride in (2**k for k in range(_MOST_STRIDES)):
            for _ in range(_STEPS_PER_STRIDE):
                to_go = leap @ to_go
                after = np.log(np.maximum(to_go[:, :n_readings] / gain, 1e-6))
                passes = np.isnan(times) & (after <= marks)
                times[passes] = (now + stride * (before - marks) / (before - after))[passes]
                before, now = after, now + stride
            if not np.isnan(times).any():
                break
            leap = leap @ leap
    return times
