"""Logged states and actions."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from lqinfer._checks import listing
from lqinfer._labels import labels
from lqinfer.data.arrays import episode_field, named_columns, stacked, stacked_inputs
from lqinfer.data.clock import run_starts
from lqinfer.data.rows import (
    Names,
    Rows,
    dropped_transitions,
    episode_steps,
    from_episodes,
    mixed_sampling,
)

if TYPE_CHECKING:
    import pandas as pd

    from lqinfer.data.frames import Selection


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

    def __init__(
        self,
        states: Any,
        actions: Any,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
        *,
        disturbances: Any = None,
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
        frame: Any,
        states: Any,
        actions: Any,
        episode: Any = None,
        time: Any = None,
        disturbances: Any = None,
        missing: str = "drop",
        max_gap: Any = "auto",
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
        """
        from lqinfer.data.frames import Selection, frame_rows
        from lqinfer.data.partitions import DaskTrajectories

        selection = Selection.of(
            states, actions, disturbances, episode, time, missing, max_gap, decimal, dayfirst
        )
        if hasattr(frame, "npartitions"):
            return DaskTrajectories(frame, selection)
        return from_rows(frame_rows(frame, selection)[0], selection)

    @staticmethod
    def from_xarray(
        dataset: Any,
        states: Any,
        actions: Any,
        *,
        episode: str | None = None,
        time: str = "time",
        disturbances: Any = None,
        missing: str = "drop",
        max_gap: Any = "auto",
    ) -> Trajectories:
        """Trajectories from an xarray Dataset, whose dimensions `episode` and `time` name.

        A variable with one more dimension gives a column for each label along it. Episodes may
        be padded at the end with NaN. Other arguments are those of `from_frame`.
        """
        from lqinfer.data.frames import dataset_frame

        frame, (x, u, w) = dataset_frame(dataset, (states, actions, disturbances), episode, time)
        options = {"episode": episode, "time": time, "missing": missing, "max_gap": max_gap}
        return Trajectories.from_frame(frame, x, u, disturbances=w, **options)  # type: ignore[arg-type]

    @staticmethod
    def from_episodes(
        episodes: Iterable[Any],
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
    ) -> Trajectories:
        """Trajectories from objects or mappings with `observations` and `actions`, as Minari's."""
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

    def to_frame(self) -> pd.DataFrame:
        """The rows as a data frame, indexed by `episode` and `t`."""
        import pandas as pd

        rows = self._rows
        index = pd.MultiIndex.from_arrays([rows.episode, rows.stage], names=["episode", "t"])
        return pd.DataFrame(rows.values, index, list(self._names.columns), copy=True)

    def __len__(self) -> int:
        return self.n_episodes

    def __getitem__(self, episodes: Any) -> Trajectories:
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
        return f"{self.n_episodes:,} episodes, {self.n_transitions:,} transitions"

    def _roles(self) -> str:
        roles = self._names._asdict().items()
        return "; ".join(f"{role} {listing(names, 6)}" for role, names in roles if names)

    def _pieces(self) -> Iterator[tuple[Rows, bool]]:
        """The log in order, and whether each piece may continue the one before."""
        yield self._rows, False

    def _fallback(self) -> Trajectories | None:
        """The same log in memory, for when its pieces turn out to be out of order."""
        return None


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


def require_trajectories(data: Any) -> Trajectories:
    if not isinstance(data, Trajectories):
        raise ValueError(
            f"data must be Trajectories, not {type(data).__name__}. Build them with "
            "Trajectories(states, actions), Trajectories.from_frame or read_trajectories"
        )
    return data
