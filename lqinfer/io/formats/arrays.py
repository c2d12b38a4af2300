"""MATLAB and NumPy files: vectors by their names, and the columns of a matrix by position."""

from __future__ import annotations

import zipfile
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from lqinfer.data.rows import Names
from lqinfer.io import columns, limits
from lqinfer.io.formats import matlab
from lqinfer.io.selection import Selection
from lqinfer.io.table import LAST_ROWS, Outline, RawTable, cells_of
from lqinfer.support.labels import plain_name
from lqinfer.support.types import Array
from lqinfer.support.validation import listing


class _Stack(NamedTuple):
    """The rows of a variable, run after run. `name` is the first of its names."""

    values: Array
    lengths: Array
    name: str
    from_elements: bool = False

    @property
    def width(self) -> int:
        return self.values.shape[1]

    def __str__(self) -> str:
        steps = " to ".join(f"{n:,}" for n in sorted({self.lengths.min(), self.lengths.max()}))
        runs = f"{len(self.lengths):,} runs of " * (len(self.lengths) > 1)
        return f"{self.name} ({runs}{steps} x {self.width})"


@dataclass(frozen=True)
class ArrayFile:
    path: Path
    packed_size: int
    matlab: bool

    def size(self, selection: Selection, enough: int) -> int:
        return self.path.stat().st_size

    def outline(self, selection: Selection) -> Outline:
        """The columns of the arrays of one length: that which holds the most signals."""
        variables = _distinct(self._variables(selection.options.sheet))
        notes = {"Arrays": ", ".join(map(str, [*variables.values()][:60]))}
        groups = [
            {name: own for name, own in variables.items() if _in_step(own, longest)}
            for longest in [*variables.values()][:200]
        ]
        found = _columns(max(groups, key=lambda own: (len(_columns(own)) > 1, _count_values(own))))
        if len(variables) == 1:
            return Outline([str(k) for k in range(len(found))], False, notes)
        return Outline([*found], True, notes)

    def expanded(self, selection: Selection) -> Selection:
        """The selection, with the name of a matrix standing for all of its columns."""
        variables = self._variables(selection.options.sheet)
        parts = {plain_name(name): [*_columns({name: own})] for name, own in variables.items()}

        def spelled_out(name: str) -> list[str]:
            own = parts.get(plain_name(name), [])
            return own if len(own) > 1 else [name]

        roles = ([own for name in role for own in spelled_out(name)] for role in selection.names)
        return replace(selection, names=Names(*map(tuple, roles)))

    def tables(self, selection: Selection) -> Iterator[RawTable]:
        variables = self._variables(selection.options.sheet)
        own = _wanted(variables, selection)
        if self.matlab:
            for name in dict.fromkeys(column.name for column in own.values()):
                _require_time_down_the_rows(variables[name])
        longest = max(own, key=lambda name: (len(own[name].lengths), len(own[name].values)))
        n_runs = len(own[longest].lengths)
        if selection.time in own and len((time := own[selection.time]).lengths) == 1:
            values, lengths = np.tile(time.values, (n_runs, 1)), time.lengths.repeat(n_runs)
            own[selection.time] = time._replace(values=values, lengths=lengths)
        steps = np.max([c.lengths for c in own.values() if len(c.lengths) == n_runs], axis=0)
        cells = {}
        for name, column in own.items():
            is_input = name in selection.names.actions + selection.names.disturbances
            # At a first look, the columns have no parts yet.
            is_input |= not selection.names.actions
            if len(column.lengths) != n_runs or (column.lengths < steps - is_input).any():
                raise _unequal_lengths(name, own)
            values = column.values.ravel()
            if (short := column.lengths < steps).any():
                values = np.insert(values * 1.0, np.cumsum(column.lengths)[short], np.nan)
            cells[name] = cells_of(pd.Series(values), name)
        runs = np.arange(n_runs).repeat(steps)
        last = [""] * min(steps[-1], LAST_ROWS)
        guesses = ("an episode for each element",) * any(c.from_elements for c in own.values())
        yield RawTable(cells, np.arange(1, len(runs) + 1), "row", last, guesses, runs=runs)

    def _variables(self, chosen: str | None) -> dict[str, _Stack]:
        """Each array of more than one value, under each of its names."""
        with self._damage_named():
            sizes = accumulate(self._unpacked_sizes())
            excess = next((n for n in sizes if n > limits.most_unpacked(self.packed_size)), 0)
        limits.require_unpackable(excess, self.packed_size)
        with self._damage_named():
            found = _stacks(matlab.flattened(self._loaded()))
        if chosen is not None:
            name = [*found][columns.find_columns([*found], [chosen], "variable")[0]]
            found = {name: found[name]._replace(name=name)}
        if not found:
            raise ValueError("it holds no array of numbers")
        return found

    @contextmanager
    def _damage_named(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # A damaged header can fail in any way.
            kind = "MATLAB" if self.matlab else "NumPy"
            raise ValueError(f"cannot be read as a {kind} file ({error})") from None

    def _loaded(self) -> Mapping[str, object]:
        if self.matlab:
            return matlab.load(self.path)
        loaded = np.load(self.path, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return {self.path.stem: loaded}
        with loaded:
            return dict(loaded)

    def _unpacked_sizes(self) -> Iterator[int]:
        if self.matlab:
            yield from matlab.unpacked_sizes(self.path)
        elif zipfile.is_zipfile(self.path):
            with zipfile.ZipFile(self.path) as archive:
                yield from (member.file_size for member in archive.infolist())


def _stacks(variables: Mapping[str, matlab.Variable]) -> dict[str, _Stack]:
    # Beside episodes, a matrix may be one signal whose last axis was lost.
    blocks = [own for own in variables.values() if isinstance(own, np.ndarray) and own.ndim == 3]
    shapes = {(len(own), own.shape[1] + k) for own in blocks if len(own) > 1 for k in (-1, 0, 1)}
    found: dict[str, _Stack] = {}
    first_names: dict[int, str] = {}
    for name, own in variables.items():
        first = first_names.setdefault(id(own), name)
        if isinstance(own, list):
            found |= _stacked_runs(own, name)
        elif own.size > 1:
            if own.ndim < 3 and own.size in own.shape:
                own = own.reshape(1, -1, 1)
            elif own.ndim < 3:
                own = own[..., None] if own.shape in shapes else own[None]
            lengths = np.full(len(own), own.shape[1])
            found[name] = _Stack(own.reshape(-1, own.shape[2]), lengths, first)
    # A field also answers to its own name, if nothing else does.
    ends = Counter(name.rpartition(".")[2] for name in found)
    fields = {name.rpartition(".")[2]: own for name, own in found.items()}
    return found | {end: own for end, own in fields.items() if ends[end] == 1}


def _stacked_runs(runs: list[Array], name: str) -> dict[str, _Stack]:
    """Elements of one width are runs. Others are named one by one, as `name{1}`."""
    widths = {run.shape[1] for run in runs if run.ndim == 2} or {1}
    width = max(widths)
    # Among matrices, a vector is a run of one row.
    if len(widths) == 1 and all(r.ndim == 2 or width == 1 or r.size in (0, width) for r in runs):
        rows = [run.reshape(-1, width) for run in runs]
        values = np.concatenate([own for own in rows if len(own)])
        return {name: _Stack(values, np.array([*map(len, rows)]), name, True)}
    alone = {f"{name}{{{k}}}": run for k, run in enumerate(runs, 1) if run.size > 1}
    return {
        key: _Stack(run.reshape(len(run), -1), np.array([len(run)]), key)
        for key, run in alone.items()
    }


def _distinct(variables: Mapping[str, _Stack]) -> dict[str, _Stack]:
    return {name: own for name, own in variables.items() if name == own.name}


def _in_step(own: _Stack, longest: _Stack) -> bool:
    same_runs = len(own.lengths) == len(longest.lengths)
    return same_runs and bool(np.isin(longest.lengths - own.lengths, (0, 1)).all())


def _count_values(variables: Mapping[str, _Stack]) -> int:
    return sum(own.values.size for own in variables.values())


def _columns(variables: Mapping[str, _Stack]) -> dict[str, _Stack]:
    limits.require_columns(sum(own.width for own in _distinct(variables).values()))
    return {
        f"{name}[{k}]" if own.width > 1 else name: own._replace(values=own.values[:, k : k + 1])
        for name, own in variables.items()
        for k in range(own.width)
    }


def _wanted(variables: Mapping[str, _Stack], selection: Selection) -> dict[str, _Stack]:
    found = _columns(_distinct(variables))
    if selection.options.header is False or all(name.isdecimal() for name in selection.wanted):
        tables = {name: own for name, own in _distinct(variables).items() if own.width > 1}
        if len(tables := tables or _distinct(variables)) > 1:
            raise ValueError(
                f"it holds the variables {listing([*tables])}. Name the columns, as in "
                f"{[*found][-1]!r}, or choose the matrix with sheet= (--sheet)"
            )
        found = _columns(tables)
        positions = columns.by_position(len(found), selection)
    else:
        found |= {
            name: own for name, own in _columns(variables).items() if name in selection.wanted
        }
        positions = columns.by_name([*found], selection)
    return {name: [*found.values()][k] for name, k in positions.items()}


def _require_time_down_the_rows(matrix: _Stack) -> None:
    """Simulink's To File block, and many scripts, write a signal in each row."""
    if matrix.width > max(50, 10 * matrix.lengths.max()):
        raise ValueError(
            f"{matrix} seems to have a signal in each row. Time must run down the rows of a "
            "matrix, so save it transposed"
        )


def _unequal_lengths(name: str, wanted: Mapping[str, _Stack]) -> ValueError:
    own = wanted[name].lengths
    others = {key: column.lengths for key, column in wanted.items()}
    other = max(others, key=lambda key: (len(others[key]), others[key].sum()))
    sizes, where = (own.sum(), others[other].sum()), ""
    if len(own) == len(others[other]) > 1:
        alike = {key: lengths for key, lengths in others.items() if len(lengths) == len(own)}
        other = max(alike, key=lambda key: (alike[key] - own).max())
        run = int((others[other] - own).argmax())
        sizes, where = (own[run], others[other][run]), f" in run {run + 1}"
    return ValueError(
        f"{name!r} has {sizes[0]:,} values{where}, and {other!r} has {sizes[1]:,}; only actions "
        "may be one step shorter than the states. Time must run down the rows of a matrix; "
        "transpose one that has a signal in each row"
    )
