"""A command's destinations, which are checked before its work and before any writing."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from pathlib import Path

from lqinfer.support.files import Objection, require_replaceable, writable


def require_free(
    outputs: Iterable[tuple[str | None, Objection]], inputs: Iterable[str], force: bool
) -> None:
    """Not even `force` writes over an input, or two outputs to one file."""
    taken = [Path(name).expanduser() for name in inputs]
    for path, objection in outputs:
        if path is None:
            continue
        target = writable(path)
        if any(target == other or _same_file(target, other) for other in taken):
            raise ValueError(
                f"{path!r} is used twice; writing to it would destroy an input or another output"
            )
        taken.append(target)
        require_replaceable(path, objection, force)


def use_utf8_if_piped() -> None:
    """A file for another program keeps its names whole, whatever the console's code page."""
    if not sys.stdout.isatty() and hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")


def _same_file(first: Path, second: Path) -> bool:
    return first.exists() and second.exists() and first.samefile(second)
