"""Tables of text, before any markup."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import SupportsFloat

import numpy as np


@dataclass(frozen=True)
class TextTable:
    """The first `n_labels` columns are text, and the rest numbers."""

    title: str
    headers: Sequence[str] | None
    rows: list[list[str]]
    n_labels: int = 1
    remarks: Sequence[str] = ()


def number(value: SupportsFloat, error: float = 0.0) -> str:
    """Four significant digits, or more if the error is smaller than they would show."""
    value = float(value) + 0.0
    digits = math.log10(abs(value) / error) + 2 if 0 < error < abs(value) < math.inf else 0
    text = f"{value:.{int(np.clip(digits, 4, 10))}g}"
    return f"{value:.0f}" if "e+" in text and abs(value) < 1e7 else text


def level(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"
