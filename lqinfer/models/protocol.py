"""What a model of the plant has to do."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, Protocol, TypeVar, runtime_checkable

import numpy as np

from lqinfer.bootstrap.scheme import Bootstrap
from lqinfer.data.trajectories import Trajectories
from lqinfer.models.ensemble import PlantEnsemble
from lqinfer.models.structure import NoDataError, Structure

State = TypeVar("State")


@runtime_checkable
class Model(Protocol[State]):
    """Logs in, an ensemble of plants out. Pass one to `ExactOracle` as its `dynamics`.

    A model holds settings only. What it has learned is its state, which it never changes in
    place, so that a refused batch leaves nothing to undo. To be saved, a state is made of numbers,
    text, arrays, tuples, lists, dicts, the `Bootstrap` and `storable` classes.

    A model that only passes these three methods on to another is checked and reported as that one
    is. One whose settings depend on the horizon may also have `for_horizon(horizon)`, which returns
    the model to use.

    See Also
    --------
    PlantEnsemble : What `plants` returns.
    Oracle : For policies that come from no plant.

    Examples
    --------
    >>> isinstance(lq.LeastSquares(), lq.Model)
    True
    """

    def init(self, data: Trajectories, bootstrap: Bootstrap) -> State:
        """The state before any data, shaped to suit `data`, which `update` then receives too.

        The cost's horizon is `bootstrap.horizon`.
        """

    def update(self, state: State, data: Trajectories) -> State:
        """The state after one more batch, whose columns are in the first batch's order."""

    def plants(self, state: State) -> PlantEnsemble:
        """The fitted plant and its replicas. Raises `NotIdentifiedError` until the data suffice.

        It is also called on the state from `init`. A model with a delay, stages or forgetting then
        raises `Structure.no_data()`, which tells the checks what to keep of the stream.
        """


def declared_structure(model: Model[Any], empty: object) -> Structure:
    """What a model says of itself, given its state before any data."""
    # One that declares nothing may fail in any way on no data.
    with np.errstate(all="ignore"), suppress(Exception):
        try:
            model.plants(empty)
        except NoDataError as error:
            return error.structure
    return Structure(lags=None)
