"""What an oracle has to do."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol, TypeVar, runtime_checkable

from numpy.typing import ArrayLike

from lqinfer.bootstrap.scheme import Bootstrap
from lqinfer.oracles.ensemble import PolicyEnsemble

State = TypeVar("State")
NO_OTHER_COST = (
    "with_cost needs a model fitted to logs. An iteration keeps nothing that is free of the cost, "
    "so fit again"
)


class Iteration(NamedTuple):
    """The estimator's settings for an oracle that iterates."""

    initial_gain: ArrayLike | None = None
    step: object = "auto"
    preconditioner: str | None = "auto"
    burn_in: int | str = "auto"
    batch_size: int | str = "auto"


@runtime_checkable
class Oracle(Protocol[State]):
    """Experience in, an ensemble of policies out. Pass one to `BootstrapPGEstimator`.

    An oracle holds settings only, and its state follows the rules of a `Model`'s. It may also have:

    - `per_call`, the names of settings that only say how much work a call does, and so may change
      within a stream;
    - `with_cost(state, cost)`, which returns the oracle and the state to go on with.

    See Also
    --------
    policy_ensemble : What it ends in.
    Model : For a new way to fit logs.

    Examples
    --------
    >>> isinstance(lq.ZerothOrderOracle(), lq.Oracle)
    True
    """

    def init(self, data: Any, bootstrap: Bootstrap, iteration: Iteration) -> State:
        """The state before any data, shaped to suit `data`, which `update` then receives too.

        `iteration` has the estimator's `initial_gain`, `step`, `preconditioner`, `burn_in` and
        `batch_size`.
        """

    def update(self, state: State, data: Any) -> State:
        """The state after one more call of `fit` or `partial_fit`."""

    def policies(self, state: State) -> PolicyEnsemble:
        """What `policy_ensemble` makes. Raises `NotIdentifiedError` until the data suffice."""
