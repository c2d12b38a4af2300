"""Logged states and actions."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from types import EllipsisType, ModuleType
from typing import TYPE_CHECKING

import numpy as np

from lqinfer.data import subsets
from lqinfer.data.arrays import array_rows, episode_field, episode_rewards, with_costs
from lqinfer.data.clock import run_starts
from lqinfer.data.contents import Contents, Partition
from lqinfer.data.groups import GroupLabels, episode_groups
from lqinfer.data.provenance import Angles, Codes, Marks, Ranges, Reading
from lqinfer.data.rows import Names, Rows
from lqinfer.support.types import Array, Columns, Duration, Episodes, Index
from lqinfer.support.validation import listing

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def _reader() -> ModuleType:
    """The one import from the package above, which lets tables be read through this class."""
    from lqinfer.io import read

    return read


class Trajectories:
    """Episodes of states and the actions applied from them.

    Parameters
    ----------
    states, actions : array or list of arrays
        Shapes (m, T + 1, d) and (m, T, p); one record without the first axis; or lists of
        episodes of any lengths. With as many actions as states, the last action is not used.
    state_names, action_names : sequence of str, optional
    disturbances : array or list of arrays, optional
        Measured inputs that are not ours to choose, shaped like `actions`.
    disturbance_names : sequence of str, optional
    period : number or duration, optional
        The time from one row to the next. Nothing is resampled.
    costs : array or list of arrays, optional
        The cost of each transition, shaped like one column of `actions`.
    groups : sequence, optional
        A label for each episode, such as its day, where episodes share shocks. Those of one group
        share a bootstrap weight, in whatever order and batches they come. Labels are compared as
        text, so 3, 3.0 and "3" are one group.

    See Also
    --------
    read_trajectories : From files.
    Trajectories.from_frame, Trajectories.from_xarray, Trajectories.from_episodes

    Examples
    --------
    >>> Trajectories([[8.0], [5.0], [2.5]], [[1.0], [0.0]], state_names=["level"])
    Trajectories(1 episodes, 2 transitions; states 'level'; actions 'u0')
    """

    # The episode and time columns, where the rows came from a table.
    _key_columns: tuple[str | None, str | None] = (None, None)
    _continues = False
    # The same log with its costs as one more disturbance.
    _priced: Trajectories | None = None

    def __init__(
        self,
        states: Episodes,
        actions: Episodes,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
        *,
        disturbances: Episodes | None = None,
        disturbance_names: Sequence[str] | None = None,
        period: Duration | None = None,
        costs: Episodes | None = None,
        groups: Iterable[Hashable] | None = None,
    ) -> None:
        self._names, rows = array_rows(
            (states, actions, disturbances), (state_names, action_names, disturbance_names)
        )
        labels: GroupLabels = {}
        if groups is not None:
            keys, labels = episode_groups(groups, int(rows.episode[-1]) + 1)
            rows = replace(rows, group=keys[rows.episode])
        self._contents = Contents.of_arrays(rows, period, labels)
        if costs is not None:
            self._add_costs(Contents.of_arrays(with_costs(rows, costs), period, labels))

    @staticmethod
    def from_frame(
        frame: pd.DataFrame,
        states: Columns,
        actions: Columns,
        episode: Hashable = None,
        time: Hashable = None,
        disturbances: Columns = None,
        missing: str = "drop",
        max_gap: Duration | None = "auto",
        *,
        decimal: str | None = None,
        dayfirst: bool | None = None,
        header: bool | str = "auto",
        na_values: Codes | None = None,
        valid: Ranges | None = None,
        keep: Marks | None = None,
        angles: Angles | None = None,
        action_shift: int = 0,
        tag: Hashable = None,
        value: Hashable = None,
        period: Duration | None = None,
        costs: Hashable = None,
        rewards: Hashable = None,
        group: Hashable = None,
    ) -> Trajectories:
        """Trajectories from a table with one row for each state and the action applied from it.

        Parameters
        ----------
        frame : pandas or Dask DataFrame
            A Dask frame is read lazily, and must keep each episode's rows together and in order.
        states, actions, disturbances : column name or list of them
            Letter case and stray spaces do not matter.
        episode : column name, optional
            Without it, the table is one record.
        time : column name, optional
            Numbers or dates. Rows are sorted by it, and a gap in it breaks the record.
        missing : "drop" or "raise"
            What to do at a missing value. An episode's last action may always be empty.
        max_gap : "auto", number, duration or None
            The longest time step that is no gap (in seconds, for dates). "auto" is about 1.5
            usual steps; None sees no gaps.
        decimal : "." or ",", optional
        dayfirst : bool, optional
            Each is needed only where text is ambiguous, and an error then asks for it.
        header : "auto" or bool
            With False, columns are given by position from 0.
        na_values : number, list, or mapping from column to those, optional
            Codes that mean missing, such as -999. A list holds for actions too.
        valid : mapping from column to (low, high), optional
            Readings outside the range count as missing. An end may be None.
        keep : mapping from column to a value or a list of them, optional
            As in {"Quality": "Good"}. The readings and actions of other rows count as missing.
        angles : columns, or mapping from column to its period, optional
            Angles in radians, or counters that roll over, to unwrap. The time column may be one.
        action_shift : int
            1 says that each action stands on the row that it led to.
        tag, value : column name, optional
            The columns of a long table, with one signal a row. `states`, `actions` and
            `disturbances` then name tags.
        period : number or duration, optional
            Resample to this period: each step takes the last reading at or before its start, and
            the mean of the action until the next. Gaps are not bridged.
        costs, rewards : column name, optional
            The cost of the step taken from each row, or minus that cost.
        group : column name, optional
            Each episode's group, as `groups` in `Trajectories`. It needs a label on every row.

        Returns
        -------
        Trajectories

        See Also
        --------
        read_trajectories : From files.
        to_frame

        Examples
        --------
        >>> table = pd.DataFrame({"level": [8.0, 5.0, 2.5], "valve": [1.0, 0.0, None]})
        >>> Trajectories.from_frame(table, "level", "valve").n_transitions
        2
        """
        return _reader().read_frame(**locals())

    @staticmethod
    def from_xarray(
        dataset: xr.Dataset,
        states: Columns,
        actions: Columns,
        *,
        episode: str | None = None,
        time: str = "time",
        disturbances: Columns = None,
        missing: str = "drop",
        max_gap: Duration | None = "auto",
        na_values: Codes | None = None,
        valid: Ranges | None = None,
        angles: Angles | None = None,
        action_shift: int = 0,
        period: Duration | None = None,
        costs: Hashable = None,
        rewards: Hashable = None,
        group: str | None = None,
    ) -> Trajectories:
        """Trajectories from an xarray Dataset.

        A variable with one more dimension gives a column for each label along it. Episodes may
        be padded at the end with NaN.

        Parameters
        ----------
        dataset : Dataset
        states, actions, disturbances : variable name or list of them
        episode, time : str
            The names of those dimensions.
        missing, max_gap, na_values, valid, angles, action_shift, period, costs, rewards
            As in `from_frame`.
        group : str, optional
            A variable or coordinate along `episode` that holds each episode's group.

        Returns
        -------
        Trajectories

        See Also
        --------
        from_frame

        Examples
        --------
        >>> dataset = xr.Dataset({"level": ("time", [8, 5, 2.5]), "valve": ("time", [1, 0, 0])})
        >>> Trajectories.from_xarray(dataset, "level", "valve").n_transitions
        2
        """
        return _reader().read_dataset(**locals())

    @staticmethod
    def from_episodes(
        episodes: Iterable[object],
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
        *,
        groups: Iterable[Hashable] | None = None,
    ) -> Trajectories:
        """Trajectories from recorded episodes, such as Minari's.

        Parameters
        ----------
        episodes : iterable
            Objects or mappings with `observations` and `actions`, and perhaps `rewards`.
        state_names, action_names : sequence of str, optional
        groups : sequence, optional
            As in `Trajectories`.

        Returns
        -------
        Trajectories

        See Also
        --------
        GymSimulator.sample : Records such episodes.

        Examples
        --------
        >>> episode = {"observations": [8.0, 5.0, 2.5], "actions": [1.0, 0.0]}
        >>> Trajectories.from_episodes([episode, episode]).n_episodes
        2
        """
        episodes = list(episodes)
        pairs = [
            [episode_field(item, key) for key in ("observations", "actions")] for item in episodes
        ]
        states, actions = ([pair[k] for pair in pairs] for k in (0, 1))
        rewards = episode_rewards(episodes, actions)
        costs = rewards and [-own for own in rewards]
        return Trajectories(
            states, actions, state_names, action_names, costs=costs or None, groups=groups
        )

    @property
    def state_names(self) -> tuple[str, ...]:
        return self._names.states

    @property
    def action_names(self) -> tuple[str, ...]:
        return self._names.actions

    @property
    def disturbance_names(self) -> tuple[str, ...]:
        return self._names.disturbances

    @property
    def n_episodes(self) -> int:
        return int(self._rows.episode[-1]) + 1

    @property
    def groups(self) -> Array | None:
        """Each episode's group, as text; None if they have none."""
        if (keys := self._rows.group) is None:
            return None
        labels, starts = self._contents.group_labels, run_starts(self._rows.episode)
        return np.array([labels[key] for key in keys[starts].tolist()], dtype=object)

    @property
    def n_transitions(self) -> int:
        """The number of usable transitions."""
        return self._rows.count_transitions(len(self.state_names))[0]

    @property
    def n_dropped(self) -> int:
        """The number of transitions lost to missing values and gaps in time."""
        return self._rows.count_transitions(len(self.state_names))[1]

    @property
    def period(self) -> float | None:
        """The sample time, in seconds or the time column's unit; None if unknown or mixed."""
        return self._contents.period

    @property
    def dropped(self) -> pd.DataFrame:
        """The rows that were left out, wholly or in part: their `file`, `line` and `reason`."""
        return self._contents.dropped()

    @property
    def shape(self) -> tuple[int]:
        """What scikit-learn's splitters count: the episodes, or the steps of a single record."""
        return (self.n_episodes if self.n_episodes > 1 else len(self._rows) - 1,)

    @property
    def continues(self) -> bool:
        """For a model: whether `partial_fit` was told that these logs carry on the last record."""
        return self._continues

    def transitions(self) -> tuple[Array, Array, Array, Array, Array]:
        """The usable transitions as plain arrays, with one row for each.

        Returns
        -------
        states, actions, disturbances, next_states : array
        episodes : array of int
            The position of each row's episode in these logs.

        Examples
        --------
        >>> x, u, w, x_next, episode = Trajectories([8.0, 5.0, 2.5], [1.0, 0.0]).transitions()
        >>> x_next.ravel().tolist()
        [5.0, 2.5]
        """
        found = self._rows.transitions(self._names)[0]
        x, u, w, x_next = np.hsplit(found.values, np.cumsum([len(role) for role in self._names]))
        return x, u, w, x_next, found.episode

    def to_frame(self, costs: str | None = None) -> pd.DataFrame:
        """The rows as a table.

        Parameters
        ----------
        costs : str, optional
            The name of one more column, for the logged cost of the step from each row.

        Returns
        -------
        DataFrame
            Indexed by `episode` and `t`. Any groups are in a last column, `group`.

        See Also
        --------
        from_frame, transitions

        Examples
        --------
        >>> Trajectories([8.0, 5.0, 2.5], [1.0, 0.0]).to_frame().shape
        (3, 2)
        """
        import pandas as pd

        source, columns = self, list(self._names.columns)
        if costs is not None:
            if not isinstance(costs, str) or costs in (*columns, "episode", "t"):
                raise ValueError(f"costs must be a name that no other column has; got {costs!r}")
            if self._priced is None:
                raise ValueError("these logs hold no costs; build or read them with costs=")
            source, columns = self._priced, [*columns, costs]
        rows = source._rows
        index = pd.MultiIndex.from_arrays([rows.episode, rows.stage], names=["episode", "t"])
        frame = pd.DataFrame(rows.values, index, columns, copy=True)
        if (groups := source.groups) is not None:
            frame["group" + "_" * ("group" in columns)] = groups[rows.episode]
        return frame

    def split(self, fraction: float = 0.5) -> tuple[Trajectories, Trajectories]:
        """Cut each episode in time, as to fit the start of a record and validate on the rest.

        Parameters
        ----------
        fraction : float
            The share of the steps that goes to the first part.

        Returns
        -------
        first, second : Trajectories
            The second starts from the state at which the first ends.

        See Also
        --------
        Results.validate : Runs a fit on the second part.

        Examples
        --------
        >>> first, second = Trajectories([8.0, 5.0, 2.5, 1.0, 0.5], [1.0, 0, 0, 1]).split(0.75)
        >>> first.n_transitions, second.n_transitions
        (3, 1)
        """
        d = len(self.state_names)
        first = self._part(lambda rows: subsets.in_time(rows, fraction, d)[0])
        return first, self._part(lambda rows: subsets.in_time(rows, fraction, d)[1])

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        return self.n_episodes

    def __getitem__(self, episodes: Index | tuple[Index, EllipsisType]) -> Trajectories:
        """Some of the episodes, by position. `[k, ...]` counts as `shape` does."""
        if not isinstance(episodes, tuple):
            return self._part(lambda rows: subsets.episodes(rows, episodes))
        if len(episodes) != 2 or episodes[1] is not Ellipsis:
            raise ValueError("Trajectories are indexed by episode alone; `split` cuts in time")
        if self.n_episodes > 1:
            return self[episodes[0]]
        return self._part(lambda rows: subsets.stretches(rows, episodes[0], len(self.state_names)))

    def __repr__(self) -> str:
        return f"Trajectories({self._size()}; {self._roles()})"

    def _size(self) -> str:
        if self._lazy:
            return "read lazily"
        keys = self._rows.group
        groups = "" if keys is None else f" in {len(np.unique(keys)):,} groups"
        return f"{self.n_episodes:,} episodes{groups}, {self.n_transitions:,} transitions"

    def _roles(self) -> str:
        roles = self._names._asdict().items()
        return "; ".join(f"{role} {listing(names, 6)}" for role, names in roles if names)

    @property
    def _rows(self) -> Rows:
        return self._contents.rows

    @property
    def _lazy(self) -> bool:
        return self._contents.lazy

    @property
    def _grouped(self) -> bool:
        return self._contents.grouped

    @property
    def _reading(self) -> Reading:
        """How these logs were read. Of a lazy log, that is known after a pass over it."""
        return self._contents.reading

    @property
    def _steps(self) -> Array:
        return self._contents.steps

    @staticmethod
    def _of(
        contents: Contents, names: Names, key_columns: tuple[str | None, str | None]
    ) -> Trajectories:
        data = object.__new__(Trajectories)
        data._contents, data._names, data._key_columns = contents, names, key_columns
        return data

    def _add_costs(self, contents: Contents) -> None:
        """`contents` are these rows with the cost of each step as one more column."""
        names = self._names._replace(disturbances=(*self.disturbance_names, "(cost)"))
        self._priced = self._of(contents, names, self._key_columns)

    def _holding(self, contents: Contents) -> Trajectories:
        if contents is self._contents:
            return self
        data = copy.copy(self)
        data._contents = contents
        return data

    def _part(self, choose: Callable[[Rows], Rows]) -> Trajectories:
        part = self._holding(self._contents.part(choose(self._rows)))
        part._priced = self._priced and self._priced._part(choose)
        return part

    def _with_costs(self) -> Trajectories | None:
        """The same log with its costs as a last disturbance, or None if it has none."""
        return self._priced and self._priced._continuing(self._continues)

    def _continuing(self, continues: bool) -> Trajectories:
        if continues == self._continues:
            return self
        marked = copy.copy(self)
        marked._continues = continues
        return marked

    def _following(self, earlier: Reading) -> Trajectories:
        """The same log, read as the next part of a stream that was read as `earlier`."""
        return self._holding(self._contents.following(earlier, self._continues))

    def _in_order(self, names: Names) -> Trajectories:
        """The same log with its columns matched to earlier data's."""
        if names == self._names:
            return self
        data = self._holding(self._contents.reordered(names.positions_in(self._names)))
        data._names = names
        return data

    def _pieces(self) -> Iterator[tuple[Rows, bool]]:
        """The log in order, and whether each piece may continue what came before it."""
        for k, (rows, follows) in enumerate(self._contents.pieces()):
            yield rows, follows if k else self._continues

    def _partitions(self, n_last_rows: int) -> list[Partition] | None:
        """A Dask frame's partitions, if each can be read where it lies; else use `_pieces`."""
        found = self._contents.partitions(n_last_rows)
        return found and [found[0]._replace(follows=self._continues), *found[1:]]

    def _fallback(self) -> Trajectories | None:
        """The same log in memory, for when its pieces turn out to be out of order."""
        whole = self._contents.fallback()
        return None if whole is None else self._holding(whole)


def require_trajectories(data: object) -> Trajectories:
    if not isinstance(data, Trajectories):
        raise ValueError(
            f"data must be Trajectories, not {type(data).__name__}. Build them with "
            "Trajectories(states, actions), Trajectories.from_frame or read_trajectories"
            + ", or draw them with the simulator's sample()"
            * hasattr(data, "_perturbed_costs")
        )
    return data
