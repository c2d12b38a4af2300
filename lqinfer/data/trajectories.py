"""Logged states and actions."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from lqinfer.data.arrays import episode_field, named_columns, stacked, stacked_inputs
from lqinfer.records.clock import run_starts
from lqinfer.records.rows import (
    Names,
    Rows,
    dropped_transitions,
    episode_steps,
    from_episodes,
    mixed_sampling,
)
from lqinfer.support.labels import labels
from lqinfer.support.types import Array, Columns, Duration, Episodes, Index
from lqinfer.support.validation import listing

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from lqinfer.io.frames import Selection
    from lqinfer.io.partitions import LazyLog


class Trajectories:
    """Episodes of states and the actions applied from them.

    Parameters
    ----------
    states, actions : array or list of arrays
        Shapes (m, T + 1, d) and (m, T, p); one record without the first axis; or lists of
        episodes of any lengths.
    state_names, action_names : sequence of str, optional
    disturbances : array or list of arrays, optional
        Measured inputs that are not ours to choose, shaped like `actions`.
    disturbance_names : sequence of str, optional

    Examples
    --------
    >>> Trajectories([[8.0], [5.0], [2.5]], [[1.0], [0.0]], state_names=["level"])
    Trajectories(1 episodes, 2 transitions; states 'level'; actions 'u0')
    """

    # The episode and time columns, where the rows came from a table.
    _key_columns: tuple[str | None, str | None] = (None, None)
    _lazy: LazyLog | None = None
    _continues = False

    def __init__(
        self,
        states: Episodes,
        actions: Episodes,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
        *,
        disturbances: Episodes | None = None,
        disturbance_names: Sequence[str] | None = None,
    ) -> None:
        states, state_names = named_columns(states, state_names, "states")
        actions, action_names = named_columns(actions, action_names, "actions")
        disturbances, disturbance_names = named_columns(
            disturbances, disturbance_names, "disturbances"
        )
        x, lengths = stacked(states, "states")
        inputs = [stacked_inputs(actions, "actions", lengths)]
        inputs.append(
            np.empty((len(inputs[0]), 0))
            if disturbances is None
            else stacked_inputs(disturbances, "disturbances", lengths)
        )
        u, w = inputs
        self._names = Names(
            labels(state_names, x.shape[1], "x", "state_names"),
            labels(action_names, u.shape[1], "u", "action_names"),
            labels(disturbance_names, w.shape[1], "w", "disturbance_names"),
        )
        if len(set(self._names.columns)) < len(self._names.columns):
            raise ValueError(f"names must be distinct; got {listing(self._names.columns)}")
        values = np.full((len(x), len(self._names.columns)), np.nan)
        values[:, : x.shape[1]] = x
        values[np.delete(np.arange(len(x)), np.cumsum(lengths) - 1), x.shape[1] :] = np.hstack(
            inputs
        )
        self._rows = from_episodes(values, lengths)
        self._steps = np.empty(0)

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

        Returns
        -------
        Trajectories

        Examples
        --------
        >>> import pandas as pd
        >>> table = pd.DataFrame({"level": [8.0, 5.0, 2.5], "valve": [1.0, 0.0, None]})
        >>> Trajectories.from_frame(table, "level", "valve").n_transitions
        2
        """
        from lqinfer.io.frames import Selection, frame_rows
        from lqinfer.io.partitions import DaskLog

        selection = Selection.of(
            states, actions, disturbances, episode, time, missing, max_gap, decimal, dayfirst
        )
        if hasattr(frame, "npartitions"):
            return from_lazy(DaskLog(frame, selection))
        return from_rows(frame_rows(frame, selection)[0], selection)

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
        missing, max_gap
            As in `from_frame`.

        Returns
        -------
        Trajectories

        Examples
        --------
        >>> import xarray as xr
        >>> dataset = xr.Dataset({"level": ("time", [8, 5, 2.5]), "valve": ("time", [1, 0, 0])})
        >>> Trajectories.from_xarray(dataset, "level", "valve").n_transitions
        2
        """
        from lqinfer.io.frames import dataset_frame

        frame, (x, u, w) = dataset_frame(dataset, (states, actions, disturbances), episode, time)
        options = {"episode": episode, "time": time, "missing": missing, "max_gap": max_gap}
        return Trajectories.from_frame(frame, x, u, disturbances=w, **options)  # type: ignore[arg-type]

    @staticmethod
    def from_episodes(
        episodes: Iterable[object],
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
    ) -> Trajectories:
        """Trajectories from recorded episodes, such as Minari's.

        Parameters
        ----------
        episodes : iterable
            Objects or mappings with `observations` and `actions`.
        state_names, action_names : sequence of str, optional

        Returns
        -------
        Trajectories

        Examples
        --------
        >>> episode = {"observations": [8.0, 5.0, 2.5], "actions": [1.0, 0.0]}
        >>> Trajectories.from_episodes([episode, episode]).n_episodes
        2
        """
        pairs = [
            [episode_field(item, key) for key in ("observations", "actions")] for item in episodes
        ]
        states, actions = ([pair[k] for pair in pairs] for k in (0, 1))
        return Trajectories(states, actions, state_names, action_names)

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
    def n_transitions(self) -> int:
        """The number of usable transitions."""
        return len(self._rows.transitions(self._names)[0])

    @property
    def n_dropped(self) -> int:
        """The number of transitions lost to missing values and gaps in time."""
        return self._rows.transitions(self._names)[1]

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

    def to_frame(self) -> pd.DataFrame:
        """The rows as a table.

        Returns
        -------
        DataFrame
            Indexed by `episode` and `t`.

        Examples
        --------
        >>> Trajectories([8.0, 5.0, 2.5], [1.0, 0.0]).to_frame().shape
        (3, 2)
        """
        import pandas as pd

        rows = self._rows
        index = pd.MultiIndex.from_arrays([rows.episode, rows.stage], names=["episode", "t"])
        return pd.DataFrame(rows.values, index, list(self._names.columns), copy=True)

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        return self.n_episodes

    def __getitem__(self, episodes: Index) -> Trajectories:
        """Some of the episodes, by position."""
        rows = self._rows
        bounds = np.append(run_starts(rows.episode), len(rows))
        chosen = np.atleast_1d(np.arange(self.n_episodes)[episodes])
        if not len(chosen):
            raise ValueError(f"{episodes!r} selects none of the {self.n_episodes} episodes")
        picked = rows[np.concatenate([np.arange(bounds[k], bounds[k + 1]) for k in chosen])]
        episode = np.arange(len(chosen)).repeat(np.diff(bounds)[chosen])
        part = object.__new__(Trajectories)
        part._rows = Rows(picked.values, episode, picked.stage, picked.time, rows.clock)
        part._names, part._steps = self._names, episode_steps(part._rows)
        return part

    def __repr__(self) -> str:
        return f"Trajectories({self._size()}; {self._roles()})"

    def _size(self) -> str:
        if self._lazy:
            return "read lazily"
        return f"{self.n_episodes:,} episodes, {self.n_transitions:,} transitions"

    def _roles(self) -> str:
        roles = self._names._asdict().items()
        return "; ".join(f"{role} {listing(names, 6)}" for role, names in roles if names)

    @cached_property
    def _rows(self) -> Rows:
        assert self._lazy
        return self._lazy.load()

    def _continuing(self, continues: bool) -> Trajectories:
        if continues == self._continues:
            return self
        marked = copy.copy(self)
        marked._continues = continues
        return marked

    def _in_order(self, names: Names) -> Trajectories:
        """The same log with its columns matched to earlier data's."""
        if names == self._names:
            return self
        columns, data = names.positions_in(self._names), copy.copy(self)
        data._names = names
        if self._lazy and "_rows" not in vars(self):
            data._lazy = copy.copy(self._lazy)
            data._lazy.selection = replace(self._lazy.selection, names=names)
        else:
            data._lazy, data._rows = None, self._rows.reordered(columns)
        return data

    def _pieces(self) -> Iterator[tuple[Rows, bool]]:
        """The log in order, and whether each piece may continue what came before it."""
        pieces = self._lazy.pieces() if self._lazy else [(self._rows, False)]
        for k, (rows, follows) in enumerate(pieces):
            yield rows, follows if k else self._continues

    def _fallback(self) -> Trajectories | None:
        """The same log in memory, for when its pieces turn out to be out of order."""
        if not (self._lazy and self._lazy.sortable):
            return None
        return from_rows(self._rows, self._lazy.selection)._continuing(self._continues)


def from_lazy(log: LazyLog) -> Trajectories:
    """Trajectories that hold no rows until something other than a fit asks for them."""
    data, selection = object.__new__(Trajectories), log.selection
    data._lazy, data._names, data._steps = log, selection.names, np.empty(0)
    data._key_columns = (selection.episode, selection.time)
    return data


def from_rows(rows: Rows, selection: Selection) -> Trajectories:
    """Wrap parsed rows, saying what was dropped."""
    data = object.__new__(Trajectories)
    data._rows, data._names, data._steps = rows, selection.names, episode_steps(rows)
    data._key_columns = (selection.episode, selection.time)
    findings = mixed_sampling(data._steps.min(), data._steps.max()) if len(data._steps) else []
    if dropped := data.n_dropped:
        findings.append(dropped_transitions(dropped))
    for finding in findings:
        finding.warn()
    return data


def require_trajectories(data: object) -> Trajectories:
    if not isinstance(data, Trajectories):
        raise ValueError(
            f"data must be Trajectories, not {type(data).__name__}. Build them with "
            "Trajectories(states, actions), Trajectories.from_frame or read_trajectories"
        )
    return data
