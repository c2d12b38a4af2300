"""Writing a file so that it is always either the old one or the new one."""

from __future__ import annotations

import glob
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lqinfer.support.types import FilePath


def writable(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be a file name, not {type(path).__name__}")
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise ValueError(f"cannot write {str(path)!r}: its folder does not exist")
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write {str(path)!r}: it is not a regular file")
    return target


@contextmanager
def locked(path: FilePath) -> Iterator[None]:
    """Waits until no other process or thread is writing `path`. A dead one holds no lock."""
    from filelock import FileLock

    target = writable(path)
    lock = FileLock(target.with_name(f".{target.name}.lock"), is_singleton=True)
    with lock:
        try:
            yield
        finally:
            # Whoever waits on the removed file notices, and locks a new one.
            if lock.lock_counter == 1:
                with suppress(OSError):
                    os.unlink(lock.lock_file)


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Yields a scratch path beside `path`, which takes its place once it is safely on disk."""
    target = writable(path)
    scratch = target.with_name(f".{target.name}.{os.urandom(4).hex()}.partial")
    with locked(target):
        for abandoned in target.parent.glob(
            f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.partial"
        ):
            abandoned.unlink(missing_ok=True)
        try:
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, scratch)
            os.replace(scratch, target)
        finally:
            scratch.unlink(missing_ok=True)
