"""Logged states and actions."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from lqinfer._checks import Array, labels, listing, real_array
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
        x, lengths = _stack(states, "states")
        inputs = [_inputs(actions, "actions", lengths)]
        inputs.append(
            np.empty((len(inputs[0]), 0))
            if disturbances is None
            else _inputs(disturbances, "disturbances", lengths)
        )
        u, w = inputs
        self._names = Names(
            labels(_columns(state_names, states), x.shape[1], "x", "state_names"),
            labels(_columns(action_names, actions), u.shape[1], "u", "action_names"),
            labels(_columns(disturbance_names, disturbances), w.shape[1], "w", "disturbance_names"),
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
        *,
        episode: Any = None,
        time: Any = None,
        disturbances: Any = None,
        missing: str = "drop",
        max_gap: Any = "auto",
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
        """
        from lqinfer.data.frames import Selection, frame_rows
        from lqinfer.data.partitions import DaskTrajectories

        selection = Selection.of(states, actions, disturbances, episode, time, missing, max_gap)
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
        pairs = [[_field(item, key) for key in ("observations", "actions")] for item in episodes]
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


def _columns(names: Any, table: Any) -> Any:
    return getattr(table, "columns", None) if names is None else names


def _field(episode: Any, key: str) -> Array:
    value = episode.get(key) if isinstance(episode, Mapping) else getattr(episode, key, None)
    if value is None or isinstance(value, Mapping):
        raise ValueError(f"every episode must have {key!r}, as one array with a row for each step")
    array = real_array(value, key)
    return array[:, None] if array.ndim == 1 else array


def _stack(value: Any, name: str) -> tuple[Array, Array]:
    """All rows, and the number in each episode."""
    if isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1:
        value = list(value)
    if isinstance(value, list | tuple) and len({_shape(item) for item in value}) > 1:
        episodes = [real_array(item, f"{name}[{i}]") for i, item in enumerate(value)]
        for i, item in enumerate(episodes):
            if item.ndim != 2 or item.shape[1:] != episodes[0].shape[1:]:
                raise ValueError(
                    f"every episode of {name} must be (steps, columns) with the same columns; "
                    f"{name}[{i}] has shape {item.shape}"
                )
        return np.concatenate(episodes), np.array([len(item) for item in episodes])
    array = real_array(value, name)
    if array.ndim == 1 and len(array):
        array = array[:, None]
    if array.ndim not in (2, 3) or 0 in (*array.shape[:-2], array.shape[-1]):
        raise ValueError(
            f"{name} must have shape (episodes, steps, columns) or (steps, columns), "
            f"not {array.shape}"
        )
    count = len(array) if array.ndim == 3 else 1
    return array.reshape(-1, array.shape[-1]), np.full(count, array.shape[-2])


def _shape(item: Any) -> tuple[int, ...]:
    try:
        return np.shape(item)
    except ValueError:
        return (-1,)


def _inputs(value: Any, name: str, state_lengths: Array) -> Array:
    rows, lengths = _stack(value, name)
    if len(lengths) != len(state_lengths):
        raise ValueError(f"states has {len(state_lengths)} episodes but {name} has {len(lengths)}")
    if (wrong := np.flatnonzero(lengths + 1 != state_lengths)).size:
        i = wrong[0]
        raise ValueError(
            f"an episode needs one more row of states than of {name}, but episode {i} has "
            f"{state_lengths[i]} and {lengths[i]}"
        )
    return rows
