"""Compressed files and archives, opened as the bytes that they hold."""

from __future__ import annotations

import bz2
import gzip
import importlib
import io
import lzma
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from lqinfer.support.validation import listing

_OPENERS: dict[str, Callable[..., IO[bytes]]] = {
    ".gz": gzip.open,
    ".bz2": bz2.open,
    ".xz": lzma.open,
}


@contextmanager
def decompressed(path: Path) -> Iterator[IO[bytes]]:
    suffixes = [suffix.lower() for suffix in path.suffixes[-2:]] or [""]
    with ExitStack() as stack:
        if suffixes[-1] == ".zip":
            archive = stack.enter_context(zipfile.ZipFile(path))
            yield stack.enter_context(archive.open(_only(archive.namelist())))
        elif ".tar" in suffixes:
            tar = stack.enter_context(tarfile.open(path))
            yield stack.enter_context(tar.extractfile(_only(tar.getnames())) or io.BytesIO())
        elif suffixes[-1] == ".zst":
            yield stack.enter_context(importlib.import_module("zstandard").open(path, "rb"))
        else:
            yield stack.enter_context(_OPENERS.get(suffixes[-1], open)(path, "rb"))


def _only(names: list[str]) -> str:
    if len(names) != 1:
        raise ValueError(f"an archive must hold one file; this holds [{listing(names)}]")
    return names[0]
