"""Laws that wrap another."""

from __future__ import annotations

from typing import Any

import numpy as np

from lqinfer.data.rows import Names
from lqinfer.laws.actuators import Actuators
from lqinfer.laws.linear import LinearLaw, MatrixLaw
from lqinfer.laws.minimal import minimal
from lqinfer.laws.protocol import CompleteLaw, ControlLaw
from lqinfer.support.types import Array


class Limited:
    """Keeps the actions to what `actuators` allow, and tells the law, against windup."""

    def __init__(self, law: CompleteLaw, actuators: Actuators) -> None:
        self.law, self.actuators = law, actuators
        self.init, self.applied, self.predicted = law.init, law.applied, law.predicted
        self.linearized = law.linearized

    def step(
        self, state: Any, readings: Array, reference: Array, disturbances: Array
    ) -> tuple[Any, Array]:
        state, action = self.law.step(state, readings, reference, disturbances)
        action = self.actuators.allowed(state, action, None)
        return self.applied(state, action), action


class RateLimited:
    """The same with rate limits. The state is (the law's own, the last action)."""

    def __init__(self, law: CompleteLaw, actuators: Actuators) -> None:
        self.law, self.actuators, self.linearized = law, actuators, law.linearized

    def init(self, readings: Array, action: Array) -> tuple[Any, Array]:
        return self.law.init(readings, action), action

    def step(
        self, state: tuple[Any, Array], readings: Array, reference: Array, disturbances: Array
    ) -> tuple[tuple[Any, Array], Array]:
        own, action = self.law.step(state[0], readings, reference, disturbances)
        action = self.actuators.allowed(own, action, state[1])
        return (self.law.applied(own, action), action), action

    def applied(self, state: tuple[Any, Array], action: Array) -> tuple[Any, Array]:
        return self.law.applied(state[0], action), action

    def predicted(self, state: tuple[Any, Array]) -> Array:
        return self.law.predicted(state[0])


def limited(law: CompleteLaw, limits: Array, rate_limits: Array | None = None) -> CompleteLaw:
    actuators = Actuators(law, limits, rate_limits)
    if rate_limits is not None:
        return RateLimited(law, actuators)
    return Limited(law, actuators) if actuators.clips else law


class UserLaw:
    """A user's law, checked and given the optional methods. The state is (its own, the readings).

    Arrays are copied on their way in and out, since the law may keep or change them.
    """

    def __init__(self, law: ControlLaw[Any], names: Names, argument: str) -> None:
        if isinstance(law, type) or not isinstance(law, ControlLaw):
            raise ValueError(
                f"{argument} must be an object with the methods of lqinfer.ControlLaw: init, step "
                f"and linearized; got {law!r:.80}"
            )
        if not isinstance(linear := law.linearized(), LinearLaw):
            raise ValueError(
                f"{argument}.linearized() must return a lqinfer.LinearLaw, not "
                f"{type(linear).__name__}"
            )
        own, (d, p, m) = linear.matrices, map(len, names)
        sizes = own.n_readings, own.n_actions, len(own.disturbance_mean) or m
        if sizes != (d, p, m):
            raise ValueError(
                f"the LinearLaw of {argument} has {sizes[0]} readings, {sizes[1]} actions and "
                f"{sizes[2]} disturbances, but the fit has {d}, {p} and {m}"
            )
        self.law, self.argument, self.n_actions = law, argument, p
        self.linear = minimal(MatrixLaw(own.pruned()))

    def init(self, readings: Array, action: Array) -> tuple[Any, Array]:
        return self.law.init(np.array(readings), np.array(action)), np.array(readings)

    def step(
        self, state: tuple[Any, Array], readings: Array, reference: Array, disturbances: Array
    ) -> tuple[tuple[Any, Array], Array]:
        found = self.law.step(state[0], np.array(readings), reference, disturbances)
        if not isinstance(found, tuple) or len(found) != 2:
            raise ValueError(f"{self.argument}.step must return (state, action)")
        action, shape = np.array(found[1], dtype=float), (len(readings), self.n_actions)
        if action.shape != shape:
            raise ValueError(
                f"{self.argument}.step must return an action of shape (plants, actions), here "
                f"{shape}, not {action.shape}"
            )
        return (found[0], np.array(readings)), action

    def applied(self, state: tuple[Any, Array], action: Array) -> tuple[Any, Array]:
        if not hasattr(self.law, "applied"):
            return state
        return self.law.applied(state[0], np.array(action)), state[1]

    def predicted(self, state: tuple[Any, Array]) -> Array:
        return self.law.predicted(state[0]) if hasattr(self.law, "predicted") else state[1]

    def linearized(self) -> LinearLaw:
        return self.linear
