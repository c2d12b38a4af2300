"""pandas and Dask frames, and Parquet files by way of them."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow as pa

from lqinfer.io import columns, limits
from lqinfer.io.selection import Selection
from lqinfer.io.table import LAST_ROWS, Outline, RawTable, cells_of, statistics_in
from lqinfer.support.labels import plain_name

if TYPE_CHECKING:
    import dask.dataframe as dd

_BATCH_ROWS = 100_000


@dataclass(frozen=True)
class Frame:
    frame: pd.DataFrame

    def tables(self, selection: Selection) -> Iterator[RawTable]:
        table = frame_table(self.frame, selection)
        yield from [table] * bool(len(table.line))


@dataclass(frozen=True)
class DaskFrame:
    frame: dd.DataFrame

    def require_columns(self, selection: Selection) -> None:
        from dask.dataframe.dispatch import make_meta

        frame_table(make_meta(self.frame), selection)

    def tables(self, selection: Selection) -> Iterator[RawTable]:
        for partition in self.frame.to_delayed():
            if len(frame := partition.compute()):
                yield frame_table(frame, selection)


def frame_table(frame: pd.DataFrame, selection: Selection) -> RawTable:
    """The wanted columns. Named levels of the index count as columns."""
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(f"frame must be a pandas or Dask DataFrame, not {type(frame).__name__}")
    taken, index, width = {plain_name(name) for name in frame.columns}, frame.index, frame.shape[1]
    levels = [
        name
        for name in index.names
        if name is not None
        and name not in frame.columns
        and (str(name) in selection.wanted or plain_name(name) not in taken)
    ]
    if selection.options.header is False:
        positions = columns.by_position(width, selection, [*map(str, levels)])
    else:
        if all(isinstance(name, str) and columns.is_value(name) for name in frame.columns):
            # What pandas makes of a file without a header.
            columns.require_header([*frame.columns], lambda: _first_rows(frame, 5), selection)
        positions = columns.by_name(
            [*frame.columns, *levels], selection, lambda: _first_rows(frame)
        )
    cells = {
        name: cells_of(
            frame.iloc[:, k] if k < width else index.get_level_values(levels[k - width]), name
        )
        for name, k in positions.items()
    }
    line = index.to_numpy() if index.dtype in (np.int64, np.int32) else np.arange(len(frame))
    lead = index if index.dtype.kind == "O" and index.nlevels == 1 else frame.iloc[:, 0].array
    last = [*map(str, lead[-LAST_ROWS:])] if lead.dtype.kind in "OU" else []
    return RawTable(cells, line, "row", statistics_in(last) or [""] * min(len(frame), LAST_ROWS))


def _first_rows(frame: pd.DataFrame, count: int = 2000) -> list[list[object]]:
    return frame.iloc[:count].to_numpy(object).tolist()


@dataclass(frozen=True)
class ParquetFile:
    path: Path
    packed_size: int

    def size(self, selection: Selection, enough: int) -> int:
        with self._opened() as file:
            # Counted at a byte a cell, since constant columns rightly pack to nothing.
            limits.require_unpackable(
                file.metadata.num_rows * len(selection.wanted), self.packed_size
            )
            return max(self.path.stat().st_size, 4 * file.metadata.num_rows * len(selection.wanted))

    def outline(self, selection: Selection) -> Outline:
        with self._opened() as file:
            return Outline(
                [*dict.fromkeys([*file.schema_arrow.names, *_ranges(file.schema_arrow)])]
            )

    def tables(self, selection: Selection) -> Iterator[RawTable]:
        present = self.outline(selection).names
        with self._opened() as file:
            stored, ranges, first = file.schema_arrow.names, _ranges(file.schema_arrow), 0

            def sample() -> list[list[object]]:
                batch = next(file.iter_batches(2000, use_threads=False), None)
                return [] if batch is None else [[*row.values()] for row in batch.to_pylist()]

            if selection.options.header is False:
                positions = columns.by_position(len(present), selection)
            else:
                positions = columns.by_name(present, selection, sample)
            own = {name: present[k] for name, k in positions.items()}
            needed = [name for name in own.values() if name in stored]
            for batch in file.iter_batches(_BATCH_ROWS, columns=needed, use_threads=False):
                rows, cells = np.arange(first, first := first + len(batch)), {}
                for name, key in own.items():
                    if key in stored:
                        column = _as_series(batch[key], batch.schema.field(key))
                    else:
                        column = pd.Series(ranges[key][0] + ranges[key][1] * rows)
                    cells[name] = cells_of(column, name)
                yield RawTable(cells, rows + 1, "row", [""] * min(len(rows), LAST_ROWS))

    def _opened(self) -> pa.parquet.ParquetFile:
        import pyarrow.parquet

        file = pyarrow.parquet.ParquetFile(self.path)
        limits.require_columns(file.metadata.num_columns)
        return file


def _ranges(schema: pa.Schema) -> dict[str, tuple[int, int]]:
    """pandas stores an evenly spaced index as its range, and not as a column."""
    indexes = (schema.pandas_metadata or {}).get("index_columns", [])
    return {
        k["name"]: (k["start"], k["step"]) for k in indexes if isinstance(k, dict) and k["name"]
    }


def _as_series(column: pa.Array, field: pa.Field) -> pd.Series:
    notes = field.metadata or {}
    if notes.get(b"ARROW:extension:name") == b"pandas.period":
        # pyarrow knows this type only once pandas has happened to register it.
        unit = json.loads(notes[b"ARROW:extension:metadata"])["freq"]
        counts = column.fill_null(pd.NaT.value).to_numpy()
        return pd.Series(pd.PeriodIndex.from_ordinals(counts, freq=unit))
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_integer(column.type):
        # With a null, pandas would send them through floats.
        return pd.Series(pd.arrays.ArrowExtensionArray(column))
    return column.to_pandas(date_as_object=False)
