"""Users' arrays and lists of episodes, as rows laid end to end."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from lqinfer.support.labels import aligned, axis_labels, plain_name
from lqinfer.support.types import Array
from lqinfer.support.validation import listing, real_array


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
        episodes = [real_array(item, f"{name}[{i}]") for i, item in enumerate(value)]
        for i, item in enumerate(episodes):
            if item.ndim != 2 or item.shape[1:] != episodes[0].shape[1:]:
                raise ValueError(
                    f"every episode of {name} must be (steps, columns) with the same columns; "
                    f"{name}[{i}] has shape {item.shape}. For a single column, use episode[:, None]"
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
    rows, lengths = stacked(value, name)
    if len(lengths) != len(state_lengths):
        raise ValueError(f"states has {len(state_lengths)} episodes but {name} has {len(lengths)}")
    if (wrong := np.flatnonzero(lengths + 1 != state_lengths)).size:
        i = wrong[0]
        raise ValueError(
            f"an episode needs one more row of states than of {name}, but episode {i} has "
            f"{state_lengths[i]} and {lengths[i]}. Episodes of a single column need that axis too, "
            "as in states[..., None]"
        )
    return rows
