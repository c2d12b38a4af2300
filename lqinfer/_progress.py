"""Progress bars, shown where someone is watching."""

from __future__ import annotations

import sys
from typing import Any

from lqinfer._checks import is_auto


def progress_bar(total: int, unit: str, verbose: Any) -> Any:
    """With "auto", the bar appears in a terminal or notebook once the work has taken a while."""
    from tqdm import tqdm

    auto = is_auto(verbose)
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    shown = watched if auto else bool(verbose)
    return tqdm(total=total, unit=unit, disable=not shown, delay=2 * auto, leave=not auto)
