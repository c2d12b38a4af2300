"""Tables of text, before any markup."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import SupportsFloat

import numpy as np

SECONDS_IN = {"days": 86400, "hours": 3600, "minutes": 60}


@dataclass(frozen=True)
class TextTable:
    """The first `n_labels` columns are text, and the rest numbers.

    One that `leads` is shown right after the first, whatever its place among the others.
    """

    title: str
    headers: Sequence[str] | None
    rows: list[list[str]]
    n_labels: int = 1
    remarks: Sequence[str] = ()
    leads: bool = False


def number(value: SupportsFloat, error: float = 0.0) -> str:
    """Four significant digits, or more if the error is smaller than they would show."""
    value = float(value) + 0.0
    digits = math.log10(abs(value) / error) + 2 if 0 < error < abs(value) < math.inf else 0
    text = f"{value:.{int(np.clip(digits, 4, 10))}g}"
    return f"{value:.0f}" if "e+" in text and abs(value) < 1e7 else text


def with_interval(estimate: float, lower: float, upper: float) -> str:
    """Rounded where the interval's shorter side has its second figure."""
    width = max(min(estimate - lower, upper - estimate) or upper - lower, 1e-4 * abs(estimate))
    places = 1 - math.floor(math.log10(width)) if 0 < width < math.inf else 3
    texts = [number(round(value, places), width) for value in (estimate, lower, upper)]
    if lower == upper:
        return texts[0]
    return "{} ({} to {})".format(*texts)


def time_in_words(seconds: float, digits: int = 4) -> str:
    unit = next((name for name, size in SECONDS_IN.items() if seconds > 1.99 * size), "seconds")
    count = number(float(f"{seconds / SECONDS_IN.get(unit, 1):.{digits}g}"))
    return "1 second" if count == "1" else f"{count} {unit}"


def level(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"
