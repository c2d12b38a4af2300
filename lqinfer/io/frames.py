"""From a table with named columns to numbered rows."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lqinfer.io import cells
from lqinfer.records.clock import Clock, run_lengths
from lqinfer.records.rows import Names, Rows, equal_rows, from_episodes
from lqinfer.support.labels import axis_labels, plain_name
from lqinfer.support.types import Array, Columns
from lqinfer.support.validation import flag, listing, one_of


@dataclass(frozen=True)
class Selection:
    """Which columns play which part, and how to read them."""

    names: Names
    episode: str | None
    time: str | None
    missing: str
    clock: Clock
    decimal: str | None = None
    dayfirst: bool | None = None

    @classmethod
    def of(
        cls,
        states: Columns,
        actions: Columns,
        disturbances: Columns,
        episode: Hashable,
        time: Hashable,
        missing: str,
        max_gap: Any,
        decimal: str | None,
        dayfirst: bool | None,
    ) -> Selection:
        names = Names(_as_names(states), _as_names(actions), _as_names(disturbances))
        if not names.states or not names.actions:
            raise ValueError("states and actions must each name at least one column")
        clock = Clock.from_setting(max_gap)
        if time is None and np.isfinite(clock.limit):
            raise ValueError("max_gap needs a time column")
        episode, time = (None if name is None else str(name) for name in (episode, time))
        missing = one_of(missing, "missing", ("drop", "raise"))
        decimal = one_of(decimal, "decimal", (None, ".", ","))
        dayfirst = None if dayfirst is None else flag(dayfirst, "dayfirst")
        return cls(names, episode, time, missing, clock, decimal, dayfirst)

    @property
    def wanted(self) -> list[str]:
        keys = [name for name in (self.episode, self.time) if name is not None]
        return [*self.names.columns, *keys]


def find_columns(present: Sequence[Any], wanted: Sequence[str]) -> list[int]:
    """The position of each wanted name: as written, or else ignoring case and spaces."""
    written = [str(name) for name in present]
    plain = [plain_name(name) for name in written]
    positions = []
    for name in wanted:
        found = [k for k, other in enumerate(written) if other.strip() == name.strip()]
        keys = {plain_name(name)} if name else {"", "unnamed: 0"}
        found = found or [k for k, other in enumerate(plain) if other in keys]
        if not found:
            raise ValueError(f"there is no column {name!r}; the columns are {listing(written, 60)}")
        if len(found) > 1:
            raise ValueError(f"{len(found)} columns are called {name!r}; rename all but one")
        if found[0] in positions:
            raise ValueError(f"column {name!r} is named twice; each column can play one part")
        positions.append(found[0])
    return positions


def select_columns(frame: pd.DataFrame, selection: Selection) -> list[pd.Series]:
    """The wanted columns. Named levels of the index count as columns."""
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(f"frame must be a pandas or Dask DataFrame, not {type(frame).__name__}")
    taken = {plain_name(name) for name in frame.columns}
    levels = [
        name
        for name in frame.index.names
        if name is not None
        and name not in frame.columns
        and (str(name) in selection.wanted or plain_name(name) not in taken)
    ]
    width = frame.shape[1]
    return [
        frame.iloc[:, k].rename(name)
        if k < width
        else pd.Series(frame.index.get_level_values(levels[k - width]), frame.index, name=name)
        for name, k in zip(
            selection.wanted, find_columns([*frame.columns, *levels], selection.wanted), strict=True
        )
    ]


def frame_rows(frame: pd.DataFrame, selection: Selection) -> tuple[Rows, pd.Index]:
    """A table's rows, grouped by episode and sorted by time, and the episodes' labels."""
    columns = select_columns(frame, selection)
    if not len(frame):
        raise ValueError("the table has no rows")
    width = len(selection.names.columns)
    values = np.column_stack([cells.numbers(c, selection.decimal) for c in columns[:width]])
    episode, labels, time = np.zeros(len(frame), np.int64), pd.Index([""]), np.empty(0)
    if selection.episode is not None:
        episode, labels, unlabeled = _episodes(columns[width], selection.missing)
        values[unlabeled] = np.nan
    order = np.argsort(episode, kind="stable")
    if selection.time is not None:
        time = cells.times(columns[-1], selection.decimal, selection.dayfirst)
        values[np.isnan(time)] = np.nan
        time = _fill_times(time, order, episode, columns[-1], selection.missing)
        order = _time_order(time, order, episode, columns[-1])
        order = order[~_copies(values[order], time[order], episode[order], selection)]
        time = time[order]
    values, episode = values[order], episode[order]
    if selection.missing == "raise":
        _refuse_missing(values, episode, order, columns, len(selection.names.states))
    clock = selection.clock
    if len(time):
        clock = clock.measured(time, episode) if np.isnan(clock.step) else clock
        stage = clock.stages(time, episode)
    else:
        stage = from_episodes(values, run_lengths(episode)).stage
    return Rows(values, episode, stage, time, clock, labels[0], labels[-1]), labels


def dataset_frame(
    dataset: Any, groups: Sequence[Any], episode: str | None, time: str
) -> tuple[pd.DataFrame, list[list[str]]]:
    """An xarray Dataset as a table, with the column names of each group of variables."""
    if not hasattr(dataset, "data_vars"):
        raise ValueError(f"dataset must be an xarray Dataset, not {type(dataset).__name__}")
    dims = [time] if episode is None else [episode, time]
    if absent := [dim for dim in dims if dim not in dataset.dims]:
        raise ValueError(
            f"there is no dimension {absent[0]!r}; there are {listing([*dataset.dims])}"
        )
    columns, variables = {}, list(dataset.data_vars)
    names: list[list[str]] = [[] for _ in groups]
    chosen = find_columns(variables, [name for group in groups for name in _as_names(group)])
    for group, found in zip(groups, names, strict=True):
        for k in find_columns(variables, _as_names(group)):
            variable = dataset[variables[k]]
            extra = [dim for dim in variable.dims if dim not in dims]
            if len(extra) > 1:
                raise ValueError(f"{variable.name!r} has too many dimensions: {variable.dims}")
            if not extra:
                parts = {str(variable.name): variable}
            else:
                shared = sum(extra[0] in dataset[variables[j]].dims for j in chosen) > 1
                prefix = f"{variable.name}_" if shared else ""
                prefix = prefix if axis_labels(variable[extra[0]])[0] else str(variable.name)
                along = enumerate(variable[extra[0]].values)
                parts = {f"{prefix}{label}": variable.isel({extra[0]: i}) for i, label in along}
            found.extend(parts)
            for name, part in parts.items():
                part = part.expand_dims({d: dataset.sizes[d] for d in dims if d not in part.dims})
                columns[name] = part.transpose(*dims).values.ravel()
    index = pd.MultiIndex.from_product([dataset[dim].values for dim in dims], names=dims)
    frame = pd.DataFrame(columns, index)
    logged = frame[names[0]].notna().any(axis=1).to_numpy().reshape(-1, dataset.sizes[time])
    unpadded = np.logical_or.accumulate(logged[:, ::-1], axis=1)[:, ::-1]
    return frame[unpadded.ravel()].reset_index(), names


def _as_names(columns: Columns) -> tuple[str, ...]:
    if columns is None:
        return ()
    single = isinstance(columns, str) or not hasattr(columns, "__iter__")
    return tuple(str(name) for name in ([columns] if single else columns))


def _episodes(column: pd.Series, missing: str) -> tuple[Array, pd.Index, Array]:
    """Episode numbers in order of arrival, their labels, and the rows that have none."""
    codes, raw = pd.factorize(column)
    # 3, 3.0 and " 3" are one label, whichever type a chunk of the file happened to get.
    text = pd.Series(raw).astype("string").str.strip().str.replace(r"^(\d+)\.0$", r"\1", regex=True)
    merged, labels = pd.factorize(text.mask(text == ""))
    codes = np.append(merged, -1)[codes]
    unlabeled = codes < 0
    if unlabeled.any():
        if missing == "raise" or unlabeled.mean() > 0.2:
            raise ValueError(
                f"{cells.place(column, unlabeled.argmax())} is empty "
                f"({unlabeled.sum()} such rows); every row needs its episode"
            )
        codes = pd.Series(codes).mask(unlabeled).ffill().bfill().to_numpy()
    return codes.astype(np.int64), pd.Index(labels), unlabeled


def _fill_times(
    time: Array, order: Array, episode: Array, column: pd.Series, missing: str
) -> Array:
    """Give a row without a time stamp one between its neighbors', to break the record there."""
    absent = np.isnan(time)
    if not absent.any():
        return time
    if missing == "raise" or absent.all():
        raise ValueError(f"{cells.place(column, absent.argmax())} is missing")
    grouped = pd.Series(time[order]).groupby(episode[order])
    before, after = grouped.ffill(), grouped.bfill()
    filled = np.empty_like(time)
    filled[order] = ((before + after) / 2).fillna(before).fillna(after).fillna(0.0)
    return filled


def _time_order(time: Array, order: Array, episode: Array, column: pd.Series) -> Array:
    """The order of the rows in time. Refuses where sorting would shuffle separate runs together."""
    within = np.diff(episode[order]) == 0
    steps = np.diff(time[order])[within]
    if (steps >= 0).all():
        return order
    if (steps <= 0).all():
        return np.lexsort((-np.arange(len(time)), time, episode))
    by_time = np.lexsort((time, episode))
    sorted_steps = np.diff(time[by_time])[within]
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    tied_apart = (sorted_steps == 0) & (np.diff(rank[by_time])[within] != 1)
    low, middle, high = np.quantile(sorted_steps, [0.1, 0.5, 0.9])
    overlapping = (steps >= 0).mean() > 0.75 and high > 2 * low and np.median(steps) > 1.2 * middle
    if tied_apart.any() or overlapping:
        row = order[1:][within][(steps < 0).argmax()]
        raise ValueError(
            f"time runs backwards at {cells.place(column, row)}, and covers the same stretch "
            "twice. If the table holds several runs, name the column that tells them apart with "
            "episode= (--episode); if a clock was set back, give times with their UTC offset"
        )
    return by_time


def _copies(values: Array, time: Array, episode: Array, selection: Selection) -> Array:
    """Rows that were written twice. Under a coarse clock, equal rows may be real, and stay."""
    tied = np.append(False, (np.diff(time) == 0) & (np.diff(episode) == 0))
    if not (rows := np.flatnonzero(tied)).size:
        return tied
    same = equal_rows(values[rows], values[rows - 1])
    if same.mean() >= 0.8:
        tied[rows[~same]] = False
        return tied
    # Runs that share a clock alternate, so a row resembles the one a whole time stamp back.
    width = int(np.median(run_lengths(np.cumsum(~tied))))
    states = values[:, : len(selection.names.states)]
    if width > 1 and len(values) > max(40, 10 * width):
        near, far = (np.nansum((states[k:] - states[:-k]) ** 2, axis=0) for k in (1, width))
        if near.any() and np.mean(far[near > 0] / near[near > 0]) < 0.6:
            raise ValueError(
                f"each time in column {selection.time!r} has {width} rows, which look like "
                "separate runs. Name the column that tells them apart with episode= (--episode)"
            )
    return np.zeros_like(tied)


def _refuse_missing(
    values: Array, episode: Array, order: Array, columns: list[pd.Series], n_states: int
) -> None:
    absent = np.isnan(values)
    absent[np.cumsum(run_lengths(episode)) - 1, n_states:] = False
    if absent.any():
        row, k = np.argwhere(absent)[0]
        raise ValueError(
            f"{cells.place(columns[k], order[row])} is missing. "
            "With missing='drop', the transitions that touch it are left out"
        )
