"""Users' arrays and lists of episodes, as rows laid end to end."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from lqinfer.data.clock import run_lengths
from lqinfer.data.rows import Names, Rows, from_episodes
from lqinfer.support.labels import aligned, axis_labels, labels, plain_name
from lqinfer.support.types import Array
from lqinfer.support.validation import listing, real_array


def array_rows(roles: Sequence[object], names: Sequence[object]) -> tuple[Names, Rows]:
    """`roles` are the states, the actions and any disturbances, and `names` are theirs."""
    named = [named_columns(*own) for own in zip(roles, names, Names._fields, strict=True)]
    given = [value for value, _ in named]
    if _are_flat_episodes(given[0], given[1]):
        given = [_as_columns(value) for value in given]
    x, lengths = stacked(given[0], "states")
    u = stacked_inputs(given[1], "actions", lengths)
    if u.shape[1] == x.shape[1] - 1 > 4 and len(_shape(given[0])) == 2:
        _refuse_bare_episodes(given[1], x.shape)
    w = u[:, :0] if given[2] is None else stacked_inputs(given[2], "disturbances", lengths)
    found = Names(
        labels(named[0][1], x.shape[1], "x", "state_names"),
        labels(named[1][1], u.shape[1], "u", "action_names"),
        labels(named[2][1], w.shape[1], "w", "disturbance_names"),
    )
    if len(set(found.columns)) < len(found.columns):
        raise ValueError(f"names must be distinct; got {listing(found.columns)}")
    return found, _ending_on_a_state(from_episodes(np.hstack([x, u, w]), lengths), x.shape[1])


def with_costs(rows: Rows, costs: Any) -> Rows:
    """The rows with the cost of the step from each as one more column."""
    lengths = run_lengths(rows.episode)
    nested = _shape(costs)[:1] == (-1,) or (len(_shape(costs)) > 1 and len(costs) == len(lengths))
    column = stacked_inputs(_as_columns(costs if nested else [costs]), "costs", lengths)
    if column.shape[1] != 1:
        raise ValueError(f"costs must hold one number for each transition, not {column.shape[1]}")
    spare = None if rows.spare is None else np.append(rows.spare, column[-1])
    column[-1] = np.nan
    return replace(rows, values=np.hstack([rows.values, column]), spare=spare)


def _ending_on_a_state(rows: Rows, n_states: int) -> Rows:
    """Inputs on the very last row lead nowhere, unless a later batch carries the record on."""
    last = rows.values[-1].copy()
    rows.values[-1, n_states:] = np.nan
    return rows if np.isnan(last[n_states:]).all() else replace(rows, spare=last)


def episode_rewards(episodes: Sequence[object], actions: Sequence[Array]) -> list[Array]:
    """The rewards of recorded episodes; none, unless all have one for each action."""
    with suppress(ValueError):
        rewards = [episode_field(episode, "rewards") for episode in episodes]
        if all(r.shape == (len(u), 1) for r, u in zip(rewards, actions, strict=True)):
            return rewards
    return []


def _flat_lengths(value: Any) -> list[int]:
    listed = isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object)
    if not listed or not len(value) or len(_shape(next(iter(value)))) != 1:
        return []
    return [shape[0] if len(shape) == 1 else -1 for shape in map(_shape, value)]


def _are_flat_episodes(states: object, actions: object) -> bool:
    """Whether a list of vectors holds episodes of one state, as opposed to the rows of one."""
    x, u = _flat_lengths(states), _flat_lengths(actions)
    if not x or min(x) < 0:
        return False
    one_more = len(x) == len(u) and all(n == m + 1 for n, m in zip(x, u, strict=True))
    return len(set(x)) > 1 or (one_more and x[0] > len(x))


def _refuse_bare_episodes(actions: object, shape: tuple[int, ...]) -> None:
    """(m, T + 1) and (m, T) would pass for one record of T + 1 states and T actions."""
    if len(stacked(actions, "actions")[0]) == shape[0]:
        raise ValueError(
            f"states of shape {shape} could be {shape[0]} episodes of one state, or one record. "
            "For episodes, pass states[..., None] and actions[..., None]; for a record, "
            "states[None] and actions[None]"
        )


def _as_columns(episodes: Any) -> Any:
    if episodes is None or not np.iterable(episodes):
        return episodes
    return [np.reshape(own, (-1, 1)) if len(_shape(own)) == 1 else own for own in episodes]


def named_columns(value: Any, names: Any, argument: str) -> tuple[Any, Any]:
    """`value` with any labeled columns in one order, and their names: `names`, or the labels."""
    listed = isinstance(value, list | tuple)
    tables = value if listed else [value]
    found = [_column_labels(table, listed) for table in tables]
    if not (first := next(filter(None, found), ())):
        return value, names
    if isinstance(names, Iterable) and not isinstance(names, str):
        names = [str(name) for name in names]
    for k, own in enumerate(found):
        if own and sorted(map(plain_name, own)) != sorted(map(plain_name, first)):
            raise ValueError(
                f"{argument}[{k}] has the columns [{listing(own)}], but an earlier episode has "
                f"[{listing(first)}]"
            )
    # Names that are not the labels rename the columns.
    reorders = isinstance(names, list) and {*map(plain_name, names)} == {*map(plain_name, first)}
    tables = [t.rename(columns=str) if hasattr(t, "iloc") and t.ndim == 2 else t for t in tables]
    tables = [aligned(table, argument, names if reorders else first) for table in tables]
    tables = [np.reshape(table, (-1, 1)) if np.ndim(table) == 1 else table for table in tables]
    return tables if listed else tables[0], first if names is None else names


def _column_labels(table: Any, listed: bool) -> tuple[str, ...]:
    if hasattr(table, "columns"):
        return tuple(map(str, table.columns))
    if getattr(table, "ndim", 0) == 1:
        # In a list, a labeled vector could be a row as well as a column.
        name = None if listed else getattr(table, "name", None)
        return (name,) if isinstance(name, str) else ()
    return axis_labels(table)[-1] if hasattr(table, "dims") and table.ndim else ()


def episode_field(episode: Any, key: str) -> Array:
    value = episode.get(key) if isinstance(episode, Mapping) else getattr(episode, key, None)
    if value is None or isinstance(value, Mapping):
        raise ValueError(f"every episode must have {key!r}, as one array with a row for each step")
    array = real_array(value, key)
    return array[:, None] if array.ndim == 1 else array


def stacked(value: Any, name: str) -> tuple[Array, Array]:
    """All rows, and the number in each episode."""
    if isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1:
        value = list(value)
    if isinstance(value, list | tuple) and len({_shape(item) for item in value}) > 1:
        episodes = [real_array(item, f"{name}[{i}]") for i, item in enumerate(_as_columns(value))]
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


def stacked_inputs(value: Any, name: str, state_lengths: Array) -> Array:
    """A row for each state, NaN at the last of each episode; the very last is kept if given."""
    rows, lengths = stacked(value, name)
    if len(lengths) != len(state_lengths):
        raise ValueError(f"states has {len(state_lengths)} episodes but {name} has {len(lengths)}")
    equal = bool(lengths[0] == state_lengths[0])
    if (
        wrong := np.flatnonzero((lengths + (not equal) != state_lengths) | (state_lengths == 0))
    ).size:
        i = wrong[0]
        raise ValueError(
            f"every episode needs one more row of states than of {name}, or every one as many; "
            f"but episode {i} has {state_lengths[i]} and {lengths[i]}. Episodes of a single column "
            "need that axis too, as in states[..., None]"
        )
    if not equal:
        # The last row of each episode is a stand-in, which the next line empties.
        earlier = np.arange(len(lengths)).repeat(state_lengths)
        spare = rows if len(rows) else np.empty((1, rows.shape[1]))
        rows = spare.take(np.arange(len(earlier)) - earlier, axis=0, mode="clip")
    rows[np.cumsum(state_lengths)[: -1 if equal else None] - 1] = np.nan
    return rows
