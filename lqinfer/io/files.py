"""From paths to the formats that read them."""

from __future__ import annotations

import os
import stat
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Protocol

from lqinfer.io.formats.arrays import ArrayFile
from lqinfer.io.formats.frames import ParquetFile
from lqinfer.io.formats.spreadsheets import Workbook
from lqinfer.io.formats.text import TextFile
from lqinfer.io.logs import naming
from lqinfer.io.selection import Selection
from lqinfer.io.table import Outline, RawTable, Source
from lqinfer.io.unpacking import ZIP, unpacked
from lqinfer.support.types import FilePath

# Enough to tell a format by.
_HEAD_BYTES = 512


class File(Source, Protocol):
    @property
    def path(self) -> Path: ...

    def size(self, selection: Selection, enough: int) -> int:
        """About how many bytes there are to read, or any number above `enough`."""

    def outline(self, selection: Selection) -> Outline: ...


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
        if not stat.S_ISREG((found := path.stat()).st_mode):
            raise ValueError(f"{str(given)!r} is not a regular file; name the files themselves")
        with path.open("rb", buffering=0) as file:
            head = file.read(_HEAD_BYTES)
    except (FileNotFoundError, NotADirectoryError):
        raise _NoSuchFileError(f"there is no file {str(given)!r}") from None
    except OSError as error:
        raise ValueError(f"{path}: {error}") from None
    with naming(str(path)):
        if binary := _binary(path, head, found.st_size):
            return binary
        content = next(unpacked(path, _HEAD_BYTES), b"")
    if content != head and (content.startswith(ZIP) or _binary(path, content, found.st_size)):
        return PackedFile(path)
    return TextFile(path, packed=content != head)


def _binary(path: Path, head: bytes, packed_size: int) -> File | None:
    # A first column may be called PAR1, but a log in text has several lines, and no NUL.
    one_line = len(head) < _HEAD_BYTES and len(head.splitlines()) == 1
    if head.startswith(b"PAR1") and (b"\0" in head or one_line):
        return ParquetFile(path, packed_size)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        return Workbook(path, packed_size, old_format=True)
    if head.startswith(b"\x93NUMPY"):
        return ArrayFile(path, packed_size, matlab=False)
    # MATLAB's oldest format has no signature, and `save -ascii` writes text under the same suffix.
    unsigned = path.suffix.lower() == ".mat" and b"\0" in head[:4]
    if (head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI")) or unsigned:
        return ArrayFile(path, packed_size, matlab=True)
    if head.startswith(ZIP):
        try:
            with zipfile.ZipFile(path) as archive:
                names = archive.namelist()
        except zipfile.BadZipFile:
            raise ValueError("it is a damaged Excel workbook or zip archive") from None
        if "[Content_Types].xml" in names or "mimetype" in names:
            return Workbook(path, packed_size, old_format=False)
        if all(name.endswith(".npy") for name in names):
            return ArrayFile(path, packed_size, matlab=False)
    return None


@dataclass(frozen=True)
class PackedFile:
    """A packed file whose format cannot be read as a stream, and so is unpacked to disk."""

    path: Path

    @contextmanager
    def _unpacked(self) -> Iterator[File]:
        with TemporaryDirectory() as folder:
            copy = Path(folder, self.path.stem)
            with copy.open("w+b") as file:
                file.writelines(unpacked(self.path, 2**20))
                file.seek(0)
                head = file.read(_HEAD_BYTES)
            # The limit on unpacked size holds for both layers together.
            if (inner := _binary(copy, head, self.path.stat().st_size)) is None:
                raise ValueError("it holds another archive; unpack it first")
            yield inner

    def size(self, selection: Selection, enough: int) -> int:
        with self._unpacked() as inner:
            return inner.size(selection, enough)

    def outline(self, selection: Selection) -> Outline:
        with self._unpacked() as inner:
            return inner.outline(selection)

    def tables(self, selection: Selection) -> Iterator[RawTable]:
        with self._unpacked() as inner:
            yield from inner.tables(selection)

    def expanded(self, selection: Selection) -> Selection:
        with self._unpacked() as inner:
            return inner.expanded(selection) if isinstance(inner, ArrayFile) else selection
