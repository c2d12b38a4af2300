"""MATLAB and NumPy files: vectors by their names, and the columns of a matrix by position."""

from __future__ import annotations

import struct
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from lqinfer.data.rows import Names
from lqinfer.io import columns, limits
from lqinfer.io.selection import Selection
from lqinfer.io.table import LAST_ROWS, Outline, RawTable, cells_of
from lqinfer.support.labels import plain_name
from lqinfer.support.types import Array
from lqinfer.support.validation import listing

_COMPRESSED = 15


@dataclass(frozen=True)
class ArrayFile:
    path: Path
    matlab: bool

    def size(self, selection: Selection, enough: int) -> int:
        return self.path.stat().st_size

    def outline(self, sheet: str | None, header: bool | str) -> Outline:
        variables = self._variables(sheet)
        if len(variables) == 1:
            return Outline([str(k) for k in range(len(_columns(variables)))], False)
        return Outline([*_columns(variables)])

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
        found = _columns(variables)
        if selection.options.header is False or all(name.isdecimal() for name in selection.wanted):
            tables = {name: own for name, own in variables.items() if own.shape[-1] > 1}
            if len(tables := tables or variables) > 1:
                raise ValueError(
                    f"it holds the variables {listing([*tables])}. Name the columns, as in "
                    f"{[*found][-1]!r}, or choose the matrix with sheet= (--sheet)"
                )
            found = _columns(tables)
            positions = columns.by_position(len(found), selection)
        else:
            positions = columns.by_name([*found], selection)
        own = {name: [*found.values()][k] for name, k in positions.items()}
        shapes = {name: column.shape for name, column in own.items()}
        runs, steps = (max(sizes) for sizes in zip(*shapes.values(), strict=True))
        cells = {}
        for name, column in own.items():
            is_input = name in selection.names.actions + selection.names.disturbances
            # At a first look, the columns have no parts yet.
            is_input |= not selection.names.actions
            if len(column) != runs and name != selection.time or column.shape[1] < steps - is_input:
                longest = max(own, key=lambda k: own[k].size)
                raise ValueError(
                    f"{name!r} has {column.size:,} values, and {longest!r} has {runs * steps:,}; "
                    "only actions may be one step shorter than the states. Time must run down "
                    "the rows of a matrix; transpose one that has a signal in each row"
                )
            if column.shape[1] < steps:
                column = np.hstack([column, np.full((len(column), 1), np.nan)])
            cells[name] = cells_of(pd.Series(np.broadcast_to(column, (runs, steps)).ravel()), name)
        line, last = np.arange(1, runs * steps + 1), [""] * min(steps, LAST_ROWS)
        yield RawTable(cells, line, "row", last, runs=np.arange(runs).repeat(steps))

    def _variables(self, chosen: str | None) -> dict[str, Array]:
        """Each array of more than one value, as (episodes, steps, columns)."""
        self._require_unpackable()
        try:
            found = _with_episodes(dict(_flattened(self._loaded())))
        except NotImplementedError:
            raise ValueError("MATLAB's format 7.3 is not read; save it with the flag -v7") from None
        except Exception as error:  # A damaged header can fail in any way.
            kind = "MATLAB" if self.matlab else "NumPy"
            raise ValueError(f"cannot be read as a {kind} file ({error})") from None
        if chosen is not None:
            name = [*found][columns.find_columns([*found], [chosen], "variable")[0]]
            found = {name: found[name]}
        if not found:
            raise ValueError("it holds no array of numbers")
        return found

    def _loaded(self) -> Mapping[str, object]:
        if self.matlab:
            from scipy.io import loadmat

            with self.path.open("rb") as file:
                return loadmat(file, simplify_cells=True)
        loaded = np.load(self.path, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return {self.path.stem: loaded}
        with loaded:
            return dict(loaded)

    def _require_unpackable(self) -> None:
        packed, total = self.path.stat().st_size, 0
        if not self.matlab:
            if zipfile.is_zipfile(self.path):
                with zipfile.ZipFile(self.path) as archive:
                    limits.require_unpackable(sum(m.file_size for m in archive.infolist()), packed)
            return
        # A MATLAB file does not say how large its compressed variables are.
        with self.path.open("rb") as file:
            head = file.read(128)
            tag = struct.Struct("<II" if head[126:] == b"IM" else ">II")
            while head.startswith(b"MATLAB 5") and len(raw := file.read(8)) == 8:
                kind, size = tag.unpack(raw)
                data, inflater = file.read(min(size, packed)), zlib.decompressobj()
                for start in range(0, len(data) * (kind == _COMPRESSED), 2**14):
                    total += len(inflater.decompress(data[start : start + 2**14]))
                    limits.require_unpackable(total, packed)


def _flattened(variables: Mapping[str, object], above: str = "") -> Iterator[tuple[str, Array]]:
    for name, value in variables.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{above}{name}.")
        elif isinstance(value, np.ndarray) and value.dtype.names:
            yield from _flattened({key: value[key] for key in value.dtype.names}, f"{above}{name}.")
        elif isinstance(value, np.ndarray) and value.size > 1 and value.ndim <= 3:
            value = value.astype(value.dtype.newbyteorder("="), copy=False)
            value = value.reshape(-1, 1) if value.ndim < 3 and value.size in value.shape else value
            yield above + name, value


def _with_episodes(variables: Mapping[str, Array]) -> dict[str, Array]:
    """Three axes for each. Beside episodes, a matrix may be one signal whose last axis was lost."""
    runs = [own.shape[:2] for own in variables.values() if own.ndim == 3 and len(own) > 1]
    signals = {(m, n + k) for m, n in runs for k in (-1, 0, 1) if n + k > 1}
    return {
        name: own if own.ndim == 3 else own[..., None] if own.shape in signals else own[None]
        for name, own in variables.items()
    }


def _columns(variables: Mapping[str, Array]) -> dict[str, Array]:
    limits.require_columns(sum(own.shape[-1] for own in variables.values()))
    return {
        f"{name}[{k}]" if own.shape[-1] > 1 else name: own[..., k]
        for name, own in variables.items()
        for k in range(own.shape[-1])
    }
