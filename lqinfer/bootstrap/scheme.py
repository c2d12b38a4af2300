"""The bootstrap that a fit runs under, as models and oracles see it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lqinfer.bootstrap.groups import GroupSizes
from lqinfer.bootstrap.units import Sizes, UnitSizes, added
from lqinfer.bootstrap.weights import Multipliers, WeightLaw, weight_law
from lqinfer.data.clock import run_lengths, run_starts
from lqinfer.data.groups import mixed_groups
from lqinfer.data.trajectories import Trajectories
from lqinfer.support.resources import require_memory
from lqinfer.support.storable import storable
from lqinfer.support.types import Array
from lqinfer.support.validation import flag, whole_number

_LIMITS = {"states": 500, "horizon": 100_000, "n_replicas": 1_000_000}


class Resampling(NamedTuple):
    """What was resampled, the factor on each replica's deviation, and the degrees of freedom."""

    n_units: int
    unit: str | int
    widening: float
    df: float

    def widened(self, values: Array) -> Array:
        """The estimate, which comes first, and its replicas with their deviations widened."""
        return values[0] + self.widening * (values - values[0])


@storable("extent", "counts", "fading")
class Extent(NamedTuple):
    """How far a stream has come, by each noun that it can be counted in. A `fading` one forgets."""

    counts: dict[str, float]
    fading: bool = False


class PlannedSize(NamedTuple):
    """The size that a stream is planned for, and the noun that counts it. None is for "auto"."""

    size: int | None
    noun: str | None


class Bootstrap:
    """The estimator's weights and corrections, which hold for a whole stream.

    A model or an oracle receives one in `init`, and may keep it in its state.

    Parameters
    ----------
    weights, n_replicas, correction, history
        As in `BootstrapPGEstimator`.
    seed : int

    Attributes
    ----------
    horizon : int or None
        In a model's `init`, the horizon of the cost. It is not saved with a state.

    See Also
    --------
    Model, Oracle : What are given one.

    Examples
    --------
    >>> Bootstrap(n_replicas=200).weights([0, 1, 2]).shape
    (3, 201)
    """

    horizon: int | None = None

    def __init__(
        self,
        weights: str | WeightLaw = "exponential",
        n_replicas: int = 1000,
        seed: int = 0,
        correction: bool = True,
        history: bool | int = False,
    ) -> None:
        self.n_replicas, self.seed = whole_number(n_replicas, "n_replicas", 2), seed
        self._multipliers = Multipliers(weight_law(weights), self.n_replicas, seed)
        self.correction = flag(correction, "correction")
        self.history = (
            history
            if isinstance(history, bool)
            else whole_number(history, "history, if not a bool,")
        )

    def units(self, data: Trajectories, earlier: Sizes | None = None) -> tuple[Array, Sizes]:
        """The unit of each episode: its group if it has one, and otherwise itself.

        Parameters
        ----------
        data : Trajectories
        earlier : optional
            The tally that the call for the batch before returned.

        Returns
        -------
        units : array of int (episodes,)
            For `weights`. They do not depend on batch size, nor with groups on the order.
        tally
            Of the stream so far, to keep in the state and to give to `resampling`.

        Examples
        --------
        >>> days = lq.Trajectories(np.ones((3, 2, 1)), np.ones((3, 1, 1)), groups=["a", "b", "a"])
        >>> units, tally = Bootstrap().units(days)
        >>> bool(units[0] == units[2]), Bootstrap().resampling(tally).n_units
        (True, 2)
        """
        rows = data._rows
        if earlier and isinstance(earlier, GroupSizes) != data._grouped:
            raise mixed_groups(data._grouped)
        steps = np.maximum(run_lengths(rows.episode) - 1, 1)
        if rows.group is not None:
            keys = rows.group[run_starts(rows.episode)]
            tally: Sizes = GroupSizes.of(keys, steps)
        else:
            first = earlier.count - data.continues if isinstance(earlier, UnitSizes) else 0
            keys = first + np.arange(len(steps))
            tally = UnitSizes.of(keys, steps)
        return keys, added(earlier, tally) if earlier else tally

    def weights(self, units: ArrayLike) -> Array:
        """The weights of some units, which depend on nothing but the seed and their numbers.

        Parameters
        ----------
        units : array of int
            From `units`, or in order of arrival, so that results do not depend on batch size.

        Returns
        -------
        array (units, 1 + n_replicas)
            Column 0 is the estimate's, and is all ones.

        Examples
        --------
        >>> Bootstrap().weights([7, 8])[:, 0].tolist()
        [1.0, 1.0]
        """
        return self._multipliers.draw(np.asarray(units))

    def resampling(
        self,
        n_units: int | Sizes,
        unit: str | int = "episode",
        inflation: float = 1.0,
        effective: float | None = None,
    ) -> Resampling:
        """The small-sample correction, for an ensemble to carry.

        Parameters
        ----------
        n_units : int, or the tally from `units`
            A tally also says whether the units are groups, and their effective number.
        unit : str or int
            What shared a weight: a word, or a block length.
        inflation : float
            A factor on the variance, such as N / (N - q) for N rows and q coefficients.
        effective : float, optional
            The number of equal units that would carry as much information.

        Returns
        -------
        named tuple
            `n_units`, `unit`, the `widening` of deviations, and `df`.

        Examples
        --------
        >>> Bootstrap().resampling(30).df
        29
        """
        if isinstance(n_units, Sizes):
            unit = "group" if isinstance(n_units, GroupSizes) else unit
            effective = effective or n_units.effective
            n_units = n_units.count
        if not self.correction:
            return Resampling(n_units, unit, self._multipliers.widening, math.inf)
        count = max(n_units if effective is None else effective, 2)
        small = math.sqrt((count + 1) / (count - 1) * inflation)
        return Resampling(n_units, unit, self._multipliers.widening * small, max(n_units - 1, 1))

    def _check_size(self, horizon: int, p: int, d: int, extra: float = 0) -> None:
        """Refuse at once a problem whose replicas, with `extra` numbers each, will not fit."""
        count = self.n_replicas
        needed = (count + 1) * (4.0 * horizon * p * (d + 1) + extra)
        what = f"{d} states and {p} actions over {horizon:,} stages, with {count:,} replicas,"
        advice = "Lower n_replicas or the horizon."
        require_memory(needed, f"A fit of {what}", advice)
        for (name, limit), size in zip(_LIMITS.items(), (d, horizon, count), strict=True):
            if size > limit:
                raise ValueError(
                    f"the limit on {name} is {limit:,}; a fit of {what} would need about "
                    f"{8 * needed / 1e9:,.1f} GB of memory"
                )
