"""PID loops: as users state them, as matrices, and at each frequency."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, fields
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lqinfer.laws.linear import LawMatrices
from lqinfer.support.types import Array
from lqinfer.support.validation import positive

PerAction = ArrayLike | Mapping[str, float | None]
# The derivative is filtered over td divided by this, as in most PID blocks.
DERIVATIVE_FILTER = 10.0

# For each setting: what None means, which values are allowed, and those in words.
_SETTINGS: dict[str, tuple[float, Callable[[Array], Array], str]] = {
    "kp": (np.nan, np.isfinite, "a finite number"),
    "ti": (np.inf, lambda ti: ti > 0, "a time above 0, or None for no integral action"),
    "td": (0.0, lambda td: np.isfinite(td) & (td >= 0), "a time of 0 or more"),
    "bias": (np.nan, lambda bias: ~np.isinf(bias), "a finite number"),
    "setpoint_weight": (np.nan, lambda b: (b >= 0) & (b <= 1), "from 0 to 1"),
}


@dataclass(frozen=True, repr=False, eq=False)
class PID:
    """Your own PID loops, for wherever a controller or a baseline is taken.

    It is the ISA form, for the reading y, its target r and the error e = r - y::

        u = bias + kp (e + integral of e / ti - td dy/dt)

    The derivative is on the reading, through a filter. The integral does not wind up. Each setting
    is a number, one for each action, or a mapping from the actions' names.

    Parameters
    ----------
    kp : float
        In units of the action for each unit of the reading. It is negative where more action
        lowers the reading, as in cooling.
    ti, td : float, optional
        In the logs' unit of time, which is seconds for dates and clock times, and steps for logs
        without times. `ti=None` leaves the integral out.
    pairs : mapping, optional
        From each action to its reading. An action that is left out stays at its bias. By default
        the actions take the readings that Q weighs, in order.
    bias : float, optional
        The action before any error has been seen. By default an integral starts at the action
        that holds the fitted plant at its first readings, as if it had been running. Without an
        integral it is the cost's `u_target`.
    setpoint_weight : float in [0, 1]
        The share of a change of target that the proportional term sees.
    derivative_filter : float
        N, where the filter's time constant is td / N.

    See Also
    --------
    Results.pid : Tunes one.
    Results.controller : Runs this one, given as `law`.

    Examples
    --------
    >>> today = lq.PID(kp=0.1, ti=50, pairs={"u0": "x2", "u1": "x3"}, bias=0)
    >>> est.controller(law=today).step([0, 0, 1, -2]).tolist()
    [-0.1, 0.2]
    """

    kp: PerAction
    ti: PerAction | None = None
    td: PerAction = 0
    _: KW_ONLY
    pairs: Mapping[str, str] | None = None
    bias: PerAction | None = None
    setpoint_weight: PerAction = 1
    derivative_filter: float = DERIVATIVE_FILTER

    def __post_init__(self) -> None:
        positive(self.derivative_filter, "derivative_filter")
        for name in _SETTINGS:
            setting_values(getattr(self, name), name)

    def __repr__(self) -> str:
        given = ((f.name, getattr(self, f.name), f.default) for f in fields(self))
        shown = (f"{name}={value!r}" for name, value, default in given if value is not default)
        return f"PID({', '.join(shown)})"


def setting_values(given: object, name: str) -> Array:
    """One of `PID`'s settings as checked numbers, in the order given."""
    absent, allowed, words = _SETTINGS[name]
    try:
        items = np.array([*given.values()] if isinstance(given, Mapping) else given, dtype=object)
        numbers = [absent if item is None else item for item in items.ravel()]
        values = np.array(numbers, dtype=float).reshape(items.shape)
        readable = not any(isinstance(item, str | bool) or item != item for item in items.ravel())
    except (TypeError, ValueError):
        readable = False
    if not readable or values.ndim > 1 or not values.size or not allowed(values).all():
        raise ValueError(f"{name} must be {words}, or one for each action; got {given!r:.80}")
    return values


class Loops(NamedTuple):
    """The places of the actions that are in a loop, and of their readings."""

    actions: Array
    readings: Array


def pid_matrices(
    gains: Array,
    loops: Loops,
    resting: Array,
    target: Array,
    disturbance_mean: Array,
    setpoint_weight: Array | float = 1.0,
    derivative_filter: float = DERIVATIVE_FILTER,
) -> LawMatrices:
    """`gains` has a row of kp, ti and td for each loop, with the times in steps.

    `resting` (p, d + 1), on [readings, 1], is where the integral starts if the action before is
    not known. The memory is the readings to stand in for missed ones, the integrals, and the
    filtered readings.
    """
    (kp, ti, td), p, d = gains.T[..., None], len(resting), len(target)
    summed, filtered = np.isfinite(ti[:, 0]) & (kp[:, 0] != 0), (kp * td)[:, 0] != 0
    sizes = [d, summed.sum(), filtered.sum(), d, 1, len(disturbance_mean), d, p]
    _, sums, past, readings, one, _, shift, applied = np.split(
        np.eye(sum(sizes)), np.cumsum(sizes[:-1])
    )
    y, applied, weight = readings[loops.readings], applied[loops.actions], np.c_[setpoint_weight]
    away = target[loops.readings, None] * one - y
    proportional = kp * (away + weight * shift[loops.readings])
    act = resting @ np.vstack([target[:, None] * one, one])
    own, speed = act[loops.actions] + proportional, 1 / (1 + td / derivative_filter)
    own[summed] = proportional[summed] + sums
    own[filtered] -= (kp * td * speed)[filtered] * (y[filtered] - past)
    act[loops.actions], hold = own, act.copy()
    hold[loops.actions] = (resting @ np.vstack([readings, one]))[loops.actions] + proportional
    # At a limit the integral settles at that limit, so the action leaves it when the error turns.
    error, share = away + shift[loops.readings], np.minimum(1 / ti, 1)
    growth = kp / ti * error + share * (applied - own)
    # A missed reading nears its target just as fast as keeps the action where it is. With the last
    # one in its place, a dead sensor would drive the integral to a limit.
    expected, smoothed = readings.copy(), past + speed[filtered] * (y[filtered] - past)
    expected[loops.readings] += share * error
    update = np.vstack([expected, sums + growth[summed], smoothed])
    return LawMatrices(
        act=act[None, :, :-p],
        update=update[None],
        hold=hold[:, :-p],
        start=np.vstack([readings, (applied - proportional)[summed], y[filtered]]),
        preview=np.zeros((1, 0, p, len(disturbance_mean))),
        time_invariant=True,
        disturbance_mean=disturbance_mean,
        target=target[None],
    )


def pid_terms(gains: Array, z: Array) -> tuple[Array, Array, Array]:
    """The P, I and D terms' responses (..., points), for `gains` (..., 3) in steps."""
    (kp, ti, td), change = np.moveaxis(gains, -1, 0)[..., None], z - 1
    return (
        kp,
        kp / ti * (1 / change),
        kp * td * change / (1 + (1 + td / DERIVATIVE_FILTER) * change),
    )
