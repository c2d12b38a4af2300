"""Which action looks after which reading."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.optimize import linear_sum_assignment

from lqinfer.data.rows import Names
from lqinfer.laws.pid import Loops
from lqinfer.support.alignment import positions_of
from lqinfer.support.types import Array

# A relative gain below this is zero but for rounding.
_NO_EFFECT = 1e-8


def named_loops(pairs: object, names: Names) -> Loops:
    if not isinstance(pairs, Mapping) or not pairs:
        raise ValueError(
            "pairs must map each action to its reading, as in "
            f"{ {names.actions[0]: names.states[0]} }; got {pairs!r:.80}"
        )
    try:
        actions = positions_of([str(name) for name in pairs], names.actions, "action")
        readings = positions_of([str(name) for name in pairs.values()], names.states, "reading")
    except ValueError as error:
        raise ValueError(f"pairs maps each action to its reading, but {error}") from None
    order = np.argsort(actions)
    return Loops(np.array(actions)[order], np.array(readings)[order])


def as_pairs(loops: Loops, names: Names) -> dict[str, str]:
    return {names.actions[j]: names.states[i] for j, i in zip(*loops, strict=True)}


def loops_in_order(names: Names, weights: Array, argument: str) -> Loops:
    """For a PID that names no pairs. `weights` are the diagonal of Q."""
    p, d = len(names.actions), len(names.states)
    readings = np.arange(d) if d == p else np.flatnonzero(weights > 0)
    if len(readings) != p:
        example = dict(zip(names.actions, names.states, strict=False))
        raise ValueError(
            f"{argument} must say which reading each action looks after, since there are {p} "
            f"actions and Q weighs {len(readings)} readings. Give PID(..., pairs={example}), or "
            "whichever pairs run"
        )
    return Loops(np.arange(p), readings)


def relative_gains(gain: Array) -> Array:
    """Bristol's array, for a gain (readings, actions) of any shape."""
    if len(gain) == len(gain.T):
        # A square array does not depend on units, and so neither may the rank.
        for axis in (0, 1, 0, 1):
            gain = gain / np.maximum(np.linalg.norm(gain, axis=axis, keepdims=True), 1e-300)
    return (gain * np.linalg.pinv(gain, rcond=1e-12).T).real


def loops_by_relative_gain(gain: Array, stable: bool) -> Loops | None:
    """Those whose relative gains are nearest 1. `gain` is the steady one, in the cost's units.

    The pairs of an unstable plant may need negative relative gains.
    """
    relative = relative_gains(gain)
    relative = relative if stable else np.abs(relative)
    distance = np.abs(np.log(np.maximum(relative, _NO_EFFECT))) + 1e3 * (relative <= _NO_EFFECT)
    actions, readings = linear_sum_assignment(distance.T)
    return Loops(actions, readings) if (relative[readings, actions] > _NO_EFFECT).all() else None


def loops_to_tune(pairs: object, names: Names, gain: Array, weights: Array, stable: bool) -> Loops:
    """The user's pairs, checked, or else the best. `gain` is on actions of comparable size."""
    weighted = np.flatnonzero(weights > 0)
    if not len(weighted):
        raise ValueError("a PID needs a reading to hold, but Q weighs none")
    best = loops_by_relative_gain(np.sqrt(weights[weighted, None]) * gain[weighted], stable)
    best = best and best._replace(readings=weighted[best.readings])
    if pairs is None:
        if best is None:
            raise ValueError(
                "no pairing suits a PID: however the actions are matched to the readings that Q "
                "weighs, one has no lasting effect, or one that the other loops reverse. Give "
                "pairs= for fewer loops, or use controller()"
            )
        return best
    loops = named_loops(pairs, names)
    advice = f"The relative gain array suggests pairs={as_pairs(best, names)}" if best else ""
    relative = np.diag(relative_gains(gain[np.ix_(loops.readings, loops.actions)]))
    for k, (action, reading) in enumerate(as_pairs(loops, names).items()):
        if loops.readings[k] in loops.readings[:k]:
            problem = "another action has that reading too, and their integrals would fight"
        elif not weights[loops.readings[k]] > 0:
            problem = "Q puts no weight on that reading, so the cost cannot tune its loop"
        elif abs(relative[k]) <= _NO_EFFECT:
            problem = "their relative gain is 0, so the action has no lasting effect of its own"
        elif relative[k] < 0 and stable:
            problem = (
                f"their relative gain is {relative[k]:.2g}, so the other loops reverse the "
                "action's effect, and the plant would run away if one of them stopped"
            )
        else:
            continue
        raise ValueError(f"pairs gives {reading!r} to {action!r}, but {problem}. {advice}".strip())
    return loops
