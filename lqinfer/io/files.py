"""Reading logs from CSV, TSV, Parquet and Excel files."""

from __future__ import annotations

import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from lqinfer.io.frames import Selection, find_columns, frame_rows
from lqinfer.io.headers import (
    count_matches,
    header_names,
    n_footer_rows,
    n_unit_rows,
    without_totals,
)
from lqinfer.io.partitions import ordered_pieces
from lqinfer.io.text_tables import text_frames
from lqinfer.records.rows import OutOfOrderError, Rows, concatenate
from lqinfer.support.resources import optional_import, require_memory
from lqinfer.support.validation import listing

CHUNK_ROWS = 100_000


class FileLog:
    sortable = True

    def __init__(self, paths: Any, selection: Selection, sheet: str | None) -> None:
        self._paths, self.selection, self._sheet = _existing_files(paths), selection, sheet
        self.n_bytes = sum(path.stat().st_size for path in self._paths)

    def pieces(self) -> Iterator[tuple[Rows, bool]]:
        for path in self._paths:
            with _naming(path):
                yield from ordered_pieces(self._frames(path), self.selection)

    def load(self) -> Rows:
        require_memory(
            self.n_bytes / 2, "Reading these files whole", "Sort them by episode and time."
        )
        logs = []
        for path in self._paths:
            with _naming(path):
                frames = list(self._frames(path, whole=True))
                if not frames:
                    raise ValueError("the table has no rows")
                table = without_totals(pd.concat(frames), self.selection)
                logs.append(frame_rows(table, self.selection)[0])
        return concatenate(logs)

    def _frames(self, path: Path, whole: bool = False) -> Iterator[pd.DataFrame]:
        """The format is judged by content, since the names of exported files often mislead."""
        with path.open("rb") as file:
            magic = file.read(4)
        if magic == b"PAR1":
            return _parquet_frames(path, self.selection)
        if magic == b"\xd0\xcf\x11\xe0":
            optional_import("xlrd", "xls")
        elif magic != b"PK\x03\x04" or path.suffix == ".zip":
            return text_frames(path, self.selection, 2**40 if whole else CHUNK_ROWS)
        return iter([_excel_frame(path, self.selection, self._sheet)])


def _existing_files(paths: Any) -> list[Path]:
    try:
        if hasattr(paths, "read") or hasattr(paths, "columns"):
            raise TypeError
        files = [Path(p) for p in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    except TypeError:
        raise ValueError(
            f"paths must be a path or a list of paths, not {type(paths).__name__}. "
            "For a table in memory, use Trajectories.from_frame"
        ) from None
    if not files:
        raise ValueError("paths names no file")
    for path in files:
        if not path.expanduser().exists():
            raise _NoSuchFileError(f"there is no file {str(path)!r}")
        if not path.expanduser().is_file():
            raise ValueError(f"{str(path)!r} is not a regular file; name the files themselves")
    return [path.expanduser() for path in files]


class _NoSuchFileError(FileNotFoundError, ValueError):
    pass


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, OSError, EOFError, zipfile.BadZipFile) as error:
        kind = OutOfOrderError if isinstance(error, OutOfOrderError) else ValueError
        raise kind(f"{path}: {error}") from None


def _parquet_frames(path: Path, selection: Selection) -> Iterator[pd.DataFrame]:
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(path) as file:
        # pandas stores an evenly spaced index as its range, and not as a column.
        indexes = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
        ranges = {k["name"]: k for k in indexes if isinstance(k, dict) and k["name"]}
        present = list(dict.fromkeys([*file.schema_arrow.names, *ranges]))
        columns = [present[k] for k in find_columns(present, selection.wanted)]
        stored = [name for name in columns if name in file.schema_arrow.names]
        first = 0
        for batch in file.iter_batches(CHUNK_ROWS, columns=stored, use_threads=False):
            frame = batch.to_pandas(ignore_metadata=True)
            rows = pd.RangeIndex(first, first + len(frame))
            for name in set(columns) - set(stored):
                frame[name] = ranges[name]["start"] + ranges[name]["step"] * rows
            yield frame.set_axis(rows + 1)
            first += len(frame)


def _excel_frame(path: Path, selection: Selection, sheet: str | None) -> pd.DataFrame:
    try:
        sheets = pd.read_excel(path, sheet_name=None, header=None, dtype=object, na_filter=False)
    except Exception as error:  # The spreadsheet engines share no error type.
        raise ValueError(f"cannot be read as an Excel workbook ({error})") from None
    if sheet is not None and sheet not in sheets:
        raise ValueError(f"there is no sheet {sheet!r}; the sheets are {listing([*sheets])}")
    headers = [
        (count_matches(names, selection.wanted), sum(cell != "" for cell in row), -k, title, names)
        for title, table in sheets.items()
        if sheet in (None, title)
        for k, row in enumerate(table.head(200).to_numpy())
        for names in [header_names(row)]
    ]
    if not headers:
        raise ValueError("the workbook is empty")
    complete = list(dict.fromkeys(h[3] for h in headers if h[0] == len(selection.wanted)))
    if len(complete) > 1:
        raise ValueError(f"the sheets {listing(complete)} all fit; choose with sheet= (--sheet)")
    _, _, above, title, names = max(headers)
    positions = find_columns(names, selection.wanted)
    body = sheets[title].iloc[1 - above :]
    body = body.iloc[n_unit_rows(body.head(20).to_numpy(), positions) :]
    body = body.set_axis(body.index + 1)[(body != "").any(axis=1).to_numpy()]
    body = body.iloc[: len(body) - n_footer_rows(body.tail(12).to_numpy())]
    table = body.iloc[:, positions].set_axis(selection.wanted, axis=1)
    return table.mask(table == "").infer_objects()
