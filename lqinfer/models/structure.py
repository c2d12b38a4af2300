"""What a model says of itself, so that nothing has to read its attributes."""

from __future__ import annotations

from typing import NamedTuple

from lqinfer.exceptions import NotIdentifiedError
from lqinfer.support.storable import storable


@storable("checks.form", "lags", "delay", "n_stages", "half_life", "unit")
class Structure(NamedTuple):
    """Which rows of a log a model fits, and how. A `PlantEnsemble` carries one.

    Parameters
    ----------
    lags : int or None
        The state is the last `lags` readings, then up to `lags + delay - 1` past values of each
        action. None if the model is no such regression, or has yet to choose.
    delay : int or None
        Extra steps before an action takes effect: the longest, if the actions differ. None if the
        model has yet to choose.
    n_stages : int, optional
        The number of stages, if each has dynamics of its own.
    half_life : float, optional
        In transitions, if the model forgets.
    unit : "auto", "group", "episode" or int
        What is to share one bootstrap weight, as in `LeastSquares`.

    See Also
    --------
    Model : What declares one.

    Examples
    --------
    >>> lq.Structure(lags=2, delay=3).depth
    5
    """

    lags: int | None = 1
    delay: int | None = 0
    n_stages: int | None = None
    half_life: float | None = None
    unit: str | int = "auto"

    @property
    def depth(self) -> int:
        """The number of logged rows that one step's regressors span, as far as it is settled."""
        return (self.lags or 1) + (self.delay or 0)

    def no_data(self) -> NoDataError:
        """The error for `Model.plants` to raise before any data, which declares this structure.

        The checks have to know what to keep of a stream before its first row. An error passes
        through a model that wraps this one, as a method or an attribute would not.

        Returns
        -------
        NotIdentifiedError

        Examples
        --------
        >>> print(lq.Structure(half_life=500).no_data())
        too few data: there are no rows
        """
        error = NoDataError("too few data: there are no rows")
        error.structure = self
        return error


def hidden_state_with(option: str, delay: int | None) -> str:
    """The model to advise. Unlike the default, `HiddenState` seeks no dead time unless told to."""
    options = [option, "delay='auto'" * bool(delay)]
    return f"HiddenState({', '.join(filter(None, options))})"


class NoDataError(NotIdentifiedError):
    """A model has seen no rows, and will fit them with this `structure`."""

    structure: Structure
