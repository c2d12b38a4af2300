"""Memory and optional packages, asked for before they are needed."""

from __future__ import annotations

import gc
import importlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType

# Limit, usage, and the line of memory.stat that counts cache the kernel can drop.
_CONTAINERS = (
    (Path("/sys/fs/cgroup"), "memory.max", "memory.current", "inactive_file"),
    (
        Path("/sys/fs/cgroup/memory"),
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_inactive_file",
    ),
)
_ALWAYS_AFFORDABLE = 2**28


def optional_import(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs the package {module}; install it, or lqinfer's '{extra}' extra"
        ) from error


@contextmanager
def collection_paused() -> Iterator[None]:
    """For importing, whose many small objects keep setting off the collector."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def require_memory(n_numbers: float, what: str, advice: str) -> None:
    """Refuse work that needs `n_numbers` floats when they cannot be had."""
    needed = 8.0 * n_numbers
    if needed > _ALWAYS_AFFORDABLE and needed > (available := _available_memory()):
        raise ValueError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, "
            f"and {available / 1e9:,.1f} GB is available. {advice}"
        )


def _available_memory() -> float:
    import psutil

    free = [psutil.virtual_memory().available]
    for folder, *names, cache in _CONTAINERS:
        with suppress(OSError, ValueError):
            limit, used = (int((folder / name).read_text()) for name in names)
            counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
            free.append(max(0, limit - used + int(counts.get(cache, 0))))
    return float(min(free))
