"""Doubts about where a policy would take the plant."""

from __future__ import annotations

import numpy as np

from lqinfer.control.dynamics import Plants
from lqinfer.data.rows import Names
from lqinfer.exceptions import Finding
from lqinfer.support.finding_kinds import (
    BEYOND_LOGS,
    UNREACHABLE_TARGET,
)
from lqinfer.support.types import Array
from lqinfer.support.validation import to_within

# How far past its logged range a column may go unremarked, as a share of that range.
_MARGIN = 0.25
# An action that only passes through is allowed more than one that is held.
_PASSING_MARGIN = 0.75
_DOUBLINGS = 9


def mean_path(plant: Plants, policy: Array, first: Array, stationary: bool) -> tuple[Array, Array]:
    """Rows of the states and of the actions, for one plant under one policy on [x, 1, ...]."""
    n = len(first)
    A, B = (m[0] for m in plant._replace(drift=plant.drift[..., :1]).homogeneous())
    law, states = -policy[..., : n + 1], np.append(first, 1)[None]
    closed = A + B @ law
    with np.errstate(all="ignore"):
        if stationary:
            power = closed[0]
            for _ in range(_DOUBLINGS):
                states, power = np.vstack([states, states @ power.T]), power @ power
            return states[:, :n], states @ law[0].T
        rows = [states[0]]
        for matrix in closed:
            rows.append(matrix @ rows[-1])
        states = np.array(rows)
        return states[:, :n], (law @ states[:-1, :, None])[..., 0]


def stray(name: str, reach: float, low: float, high: float) -> str:
    ends = [to_within(value, (high - low) / 10) for value in (reach, low, high)]
    return "{!r} to {} (logged: {} to {})".format(name, *ends)


def beyond_the_logs(
    names: Names, logged: Array | None, readings: Array, actions: Array, limits: Array | None = None
) -> list[Finding]:
    """`logged` has the lowest and highest of each reading, then of each action.

    An action may pass anywhere within `limits`, which say that the actuator can go there.
    """
    if logged is None:
        return []
    d, strays, actions_stray = readings.shape[1], [], False
    for k, column in enumerate([*readings.T, *actions.T]):
        (low, high), values = logged[:, k], column[np.isfinite(column)]
        excess = np.maximum(values - high, low - values)
        margins = np.full(len(values), _MARGIN if k < d else _PASSING_MARGIN)
        if k >= d and limits is not None:
            margins[np.isfinite(limits[(values > high).astype(int), k - d])] = np.inf
        margins[-1:] = _MARGIN
        if high > low and (excess > margins * (high - low)).any():
            name = names.states[k] if k < d else names.actions[k - d]
            reach = values[excess.argmax()]
            strays.append(stray(name, reach, low, high))
            actions_stray |= k >= d
    if not strays:
        return []
    more = f" and {len(strays) - 4} more" * (len(strays) > 4)
    problem = (
        f"The policy would take {', '.join(strays[:4])}{more}. "
        "The logs say nothing of how the plant behaves there."
    )
    advice = "Log the plant over that range, or move x_target."
    if actions_stray:
        advice += " For gentler actions raise R"
        limited = limits is not None and np.isfinite(limits).all()
        advice += "." if limited else "; if they have limits, use controller(limits=(low, high))."
    return [BEYOND_LOGS(problem, advice)]


def unreachable_target(actions: tuple[str, ...], holding: Array, limits: Array) -> list[Finding]:
    """`holding` is the action that would hold the target."""
    slack = 1e-9 * np.abs(holding)
    needs = [
        f"{name!r} at {value:.4g} (limits: {low:g} to {high:g})"
        for name, value, low, high, room in zip(actions, holding, *limits, slack, strict=True)
        if not low - room <= value <= high + room
    ]
    shared = " as R shares the load" * (len(needs) < len(actions))
    problem = (
        f"The target cannot be held within the limits{shared}: "
        f"the controller asks for {', '.join(needs)}."
    )
    advice = "Choose an x_target that the actions can hold, or widen the limits."
    if shared:
        advice += " To shift the load to an action that has room, move u_target or change R."
    return [UNREACHABLE_TARGET(problem, advice)] if needs else []
