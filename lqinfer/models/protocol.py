"""What a model of the plant has to do."""

from __future__ import annotations

from typing import Protocol, TypeVar, runtime_checkable

from lqinfer.bootstrap.scheme import Bootstrap
from lqinfer.data.trajectories import Trajectories
from lqinfer.models.ensemble import PlantEnsemble

State = TypeVar("State")


@runtime_checkable
class Model(Protocol[State]):
    """Logs in, an ensemble of plants out. Pass one to `ExactOracle` as its `dynamics`.

    A model holds settings only. What it has learned is its state, which it never changes in
    place, so that a refused batch leaves nothing to undo. To be saved, a state is made of numbers,
    text, arrays, tuples, lists, dicts, the `Bootstrap` and `storable` classes.

    A model that depends on the horizon may also have `for_horizon(horizon)`, which returns the
    model to use.

    Examples
    --------
    >>> import lqinfer as lq
    >>> isinstance(lq.LeastSquares(), lq.Model)
    True
    """

    def init(self, data: Trajectories, bootstrap: Bootstrap) -> State:
        """The state before any data, shaped to suit `data`, which `update` then receives too."""

    def update(self, state: State, data: Trajectories) -> State:
        """The state after one more batch, whose columns are in the first batch's order."""

    def plants(self, state: State) -> PlantEnsemble:
        """The fitted plant and its replicas. Raises `NotIdentifiedError` until the data suffice."""
