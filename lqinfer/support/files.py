"""The one way to write a file: whole or not at all, and never over data that it lacks."""

from __future__ import annotations

import glob
import hashlib
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lqinfer.exceptions import OverwriteError
from lqinfer.support.types import FilePath
from lqinfer.support.validation import flag

# Given the file that is there, what would be lost with it; None if nothing.
Objection = Callable[[Path], str | None]


def fingerprint(path: Path) -> str:
    """A digest of a file's place, size and time of change, which costs no reading."""
    status = path.stat()
    facts = repr((os.path.realpath(path), status.st_size, status.st_mtime_ns))
    return hashlib.sha256(facts.encode()).hexdigest()[:16]


def writable(path: FilePath) -> Path:
    """The file that `path` leads to, through any links."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be a file name, not {type(path).__name__}")
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if not target.parent.is_dir():
        raise ValueError(f"cannot write {str(path)!r}: its folder does not exist")
    if os.path.lexists(target) and not target.is_file():
        raise ValueError(f"cannot write {str(path)!r}: it is not a regular file")
    if not os.access(target.parent, os.W_OK):
        raise ValueError(f"cannot write {str(path)!r}: its folder is read-only")
    return target


def require_replaceable(path: FilePath, objection: Objection, overwrite: bool) -> None:
    target = writable(path)
    if flag(overwrite, "overwrite") or not (target.exists() and target.stat().st_size):
        return
    if reason := objection(target) if os.access(target, os.W_OK) else "is read-only":
        raise OverwriteError(
            f"{str(path)!r} was kept, since writing would destroy it: it {reason}. Choose another "
            "name, or replace it with overwrite=True (on the command line, --force)"
        )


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
def replacing(path: FilePath, objection: Objection, overwrite: bool) -> Iterator[Path]:
    """Yields a scratch path beside `path`, which takes its place once it is safely on disk."""
    target = writable(path)
    scratch = target.with_name(f".{target.name}.{os.urandom(4).hex()}.partial")
    with locked(target):
        require_replaceable(path, objection, overwrite)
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
            _sync_folder(target.parent)
        finally:
            scratch.unlink(missing_ok=True)


def _sync_folder(folder: Path) -> None:
    """Makes a renaming last. Windows and some network drives have no such call."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
