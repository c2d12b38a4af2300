"""Compressed files and archives, opened as the bytes that they hold."""

from __future__ import annotations

import bz2
import gzip
import importlib
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from lqinfer.io.limits import require_unpackable
from lqinfer.support.validation import listing


def _open_zstandard(path: Path, mode: str) -> IO[bytes]:
    return importlib.import_module("zstandard").open(path, mode)


_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": _open_zstandard,
}
ZIP = b"PK\x03\x04"
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)


def is_packed(path: Path, magic: bytes) -> bool:
    return magic.startswith((ZIP, *_OPENERS)) or _is_tar(path)


def _is_tar(path: Path) -> bool:
    return bool({".tar", ".tgz"} & {suffix.lower() for suffix in path.suffixes[-2:]})


def unpacked(path: Path, magic: bytes, size: int) -> Iterator[bytes]:
    """The content of a file, `size` bytes at a time."""
    if not is_packed(path, magic):
        with path.open("rb") as plain:
            yield from iter(lambda: plain.read(size), b"")
        return
    total, packed = 0, path.stat().st_size
    try:
        with _opened(path, magic) as file:
            while block := file.read(size):
                require_unpackable(total := total + len(block), packed)
                yield block
    # The last two are how zipfile refuses a password or a method that it lacks.
    except (*_DAMAGE, RuntimeError, NotImplementedError) as error:
        raise ValueError(f"it is damaged, or cannot be unpacked ({error})") from None


@contextmanager
def _opened(path: Path, magic: bytes) -> Iterator[IO[bytes]]:
    with ExitStack() as stack:
        if magic.startswith(ZIP):
            archive = stack.enter_context(zipfile.ZipFile(path))
            names = [member.filename for member in archive.infolist() if not member.is_dir()]
            yield stack.enter_context(archive.open(_only(names)))
        elif _is_tar(path):
            tar, names = stack.enter_context(tarfile.open(path)), []
            for member in tar:
                require_unpackable(member.offset_data + member.size, path.stat().st_size)
                names += [member.name] * member.isfile()
            file = tar.extractfile(_only(names))
            assert file is not None
            yield stack.enter_context(file)
        else:
            opener = next(own for start, own in _OPENERS.items() if magic.startswith(start))
            yield stack.enter_context(opener(path, "rb"))


def _only(names: list[str]) -> str:
    # macOS adds hidden files of its own.
    names = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    if len(names) != 1:
        raise ValueError(f"an archive must hold one file; this holds [{listing(names)}]")
    return names[0]
