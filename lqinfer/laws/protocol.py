"""What a control law must do."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Protocol, TypeVar, runtime_checkable

from lqinfer.support.types import Array

if TYPE_CHECKING:
    from lqinfer.laws.linear import LinearLaw

State = TypeVar("State")


@runtime_checkable
class ControlLaw(Protocol[State]):
    """A rule from readings to actions, for a batch of plants at once.

    ::

        state[0] = init(y[0], u[-1])
        state[t+1], u[t] = step(state[t], y[t], r[t:], w[t:])

    All that changes from step to step belongs in the state, which may be any object. `step` may
    change it in place. Two further methods are used if the law has them:

    - ``applied(state, action) -> state`` follows a step, with the action as the limits left it.
      This is the place for anti-windup.
    - ``predicted(state) -> readings`` stands in for a missed reading. Without it, the last is held.

    See Also
    --------
    LinearLaw : What `linearized` returns.
    Results.controller : Gives a law the plant's names, its target and limits.
    Results.assess : How a law would do.

    Examples
    --------
    >>> class Proportional:
    ...     def init(self, readings, action):
    ...         return None
    ...     def step(self, state, readings, reference, disturbances):
    ...         return state, 0.1 * (reference[0] - readings)[:, 2:]
    ...     def linearized(self):
    ...         return lq.LinearLaw(D=-0.1 * np.eye(4)[2:])
    >>> est.controller(law=Proportional(), limits=(-0.6, 0.6)).step([5, 2, 8, 5]).tolist()
    [-0.6, -0.5]
    """

    def init(self, readings: Array, action: Array) -> State:
        """The state before the first step, given its readings (plants, d).

        `action` (plants, p) has been applied so far. Where that is not known, it is the `offset`
        of the linearized law, within the limits.
        """

    def step(
        self, state: State, readings: Array, reference: Array, disturbances: Array
    ) -> tuple[State, Array]:
        """The next state and the action (plants, p), for the readings (plants, d).

        `reference` (rows, d) and `disturbances` (rows, m) are read-only, and shared by the plants.
        Each holds the present values, then any to come; its last row lasts.
        """

    def linearized(self) -> LinearLaw:
        """The law for small changes about its operating point, which gives poles and margins."""


class CompleteLaw(ControlLaw[Any], Protocol):
    """A law with both of the optional methods. A wrapper takes one, and is one."""

    def applied(self, state: Any, action: Array) -> Any: ...

    def predicted(self, state: Any) -> Array: ...
