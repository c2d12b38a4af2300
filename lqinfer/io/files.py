"""From paths to the formats that read them."""

from __future__ import annotations

import os
import stat
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Protocol

from lqinfer.io.formats.arrays import ArrayFile
from lqinfer.io.formats.compression import ZIP
from lqinfer.io.formats.frames import ParquetFile
from lqinfer.io.formats.spreadsheets import Workbook
from lqinfer.io.formats.text import TextFile
from lqinfer.io.selection import Selection
from lqinfer.io.table import Outline, Source
from lqinfer.support.types import FilePath


class File(Source, Protocol):
    @property
    def path(self) -> Path: ...

    def size(self, selection: Selection, enough: int) -> int:
        """About how many bytes there are to read, or any number above `enough`."""

    def outline(self, sheet: str | None, header: bool | str) -> Outline: ...


class _NoSuchFileError(FileNotFoundError, ValueError):
    pass


def files_at(paths: FilePath | Iterable[FilePath]) -> list[File]:
    try:
        if hasattr(paths, "read") or hasattr(paths, "columns"):
            raise TypeError
        found = [Path(p) for p in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    except TypeError:
        raise ValueError(
            f"paths must be a path or a list of paths, not {type(paths).__name__}. "
            "For a table in memory, use Trajectories.from_frame"
        ) from None
    if not found:
        raise ValueError("paths names no file")
    return [_file_at(path) for path in found]


def _file_at(given: Path) -> File:
    """The format is judged by content, since the names of exported files often mislead."""
    path = given.expanduser()
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise ValueError(f"{str(given)!r} is not a regular file; name the files themselves")
        with path.open("rb", buffering=0) as file:
            magic = file.read(128)
    except (FileNotFoundError, NotADirectoryError):
        raise _NoSuchFileError(f"there is no file {str(given)!r}") from None
    except OSError as error:
        raise ValueError(f"{path}: {error}") from None
    if magic.startswith(b"PAR1"):
        return ParquetFile(path)
    if magic.startswith(b"\xd0\xcf\x11\xe0"):
        return Workbook(path, old_format=True)
    if magic.startswith(b"\x93NUMPY"):
        return ArrayFile(path, matlab=False)
    # MATLAB's oldest format has no signature, and `save -ascii` writes text under the same suffix.
    unsigned = path.suffix.lower() == ".mat" and b"\0" in magic[:4]
    if (magic.startswith(b"MATLAB") and magic[126:] in (b"IM", b"MI")) or unsigned:
        return ArrayFile(path, matlab=True)
    if magic.startswith(ZIP):
        try:
            with zipfile.ZipFile(path) as archive:
                names = archive.namelist()
        except zipfile.BadZipFile:
            raise ValueError(f"{path}: it is a damaged Excel workbook or zip archive") from None
        if "[Content_Types].xml" in names or "mimetype" in names:
            return Workbook(path, old_format=False)
        if all(name.endswith(".npy") for name in names):
            return ArrayFile(path, matlab=False)
    return TextFile(path, magic)
