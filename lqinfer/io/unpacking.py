"""Compressed files and archives of one file, opened as the bytes that they hold."""

from __future__ import annotations

import os
import re
import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO

from xopen import xopen

from lqinfer.io.limits import require_unpackable
from lqinfer.support.validation import listing

ZIP = b"PK\x03\x04"
_UNREADABLE = {
    b"\x04\x22\x4d\x18": "LZ4",
    b"\x02\x21\x4c\x18": "LZ4",
    b"7z\xbc\xaf\x27\x1c": "7-Zip",
    b"Rar!\x1a\x07": "RAR",
    b"\x1f\x9d": "compress",
    b"LZIP\x01": "lzip",
    b"\xff\x06\0\0sNaPpY": "Snappy",
}
# A column's name may start with BZh too, but does not go on as a block or the end of a stream does.
_TEXT_LIKE_BZIP2 = re.compile(rb"BZh(?![1-9](1AY&SY|\x17rE8P\x90))")


def unpacked(path: Path, size: int) -> Iterator[bytes]:
    """The content of a file, packed or not, `size` bytes at a time."""
    total, packed = 0, path.stat().st_size
    try:
        with _content(path) as file:
            while block := file.read(size):
                require_unpackable(total := total + len(block), packed)
                yield block
    except (ValueError, MemoryError):
        raise
    except Exception as error:  # The codecs share no error type.
        raise ValueError(f"it is damaged, or cannot be unpacked ({error})") from None


@contextmanager
def _content(path: Path) -> Iterator[IO[bytes]]:
    # Given no name, xopen goes by the content.
    with open(os.open(path, os.O_RDONLY), "rb") as raw:
        head = raw.peek()
        if kind := next((k for magic, k in _UNREADABLE.items() if head.startswith(magic)), None):
            raise ValueError(
                f"it is packed with {kind}, which lqinfer does not read. Unpack it, or pack it "
                "with gzip, bzip2, xz, zstd or zip"
            )
        if _TEXT_LIKE_BZIP2.match(head):
            yield raw
            return
        if head.startswith(ZIP):
            with zipfile.ZipFile(raw) as archive:
                names = [member.filename for member in archive.infolist() if not member.is_dir()]
                yield archive.open(_only(names))
            return
        with xopen(raw, "rb", threads=0) as file:
            is_tar = file.read(263)[257:] in (b"ustar\0", b"ustar ")
            file.seek(0)
            yield _tar_member(file, path.stat().st_size) if is_tar else file


def _tar_member(file: IO[bytes], packed: int) -> IO[bytes]:
    tar, names = tarfile.TarFile(fileobj=file), []
    for member in tar:
        require_unpackable(member.offset_data + member.size, packed)
        names += [member.name] * member.isfile()
    return tar.extractfile(_only(names)) or file


def _only(names: list[str]) -> str:
    # macOS adds hidden files of its own.
    names = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    if len(names) != 1:
        raise ValueError(f"an archive must hold one file; this holds [{listing(names)}]")
    return names[0]
