"""Axes and legends for the plots."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase

    from lqinfer.support.types import Array

Canvas: TypeAlias = "Axes | Sequence[Axes] | Array | FigureBase | None"
Drawn: TypeAlias = "Axes | Sequence[Axes] | Array"


def legend(panel: Axes, handles: Sequence[Artist], labels: list[str], **where: Any) -> None:
    # Set afterwards, since Matplotlib hides labels that start with "_" and typesets "$".
    drawn = panel.legend(handles, ["x"] * len(handles), fontsize=9, frameon=False, **where)
    for text, label in zip(drawn.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)


def panels_on(
    ax: Any, count: int, columns: int, size: tuple[float, float]
) -> tuple[Drawn, list[Axes]]:
    """What to return, and the Axes for each of `count` panels. `ax` may also be an empty Figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure()
    if hasattr(ax, "add_subplot"):
        columns = min(columns, count)
        rows = math.ceil(count / columns)
        # A SubFigure has the size and layout that its parent gives it.
        if hasattr(ax, "set_size_inches"):
            ax.set(size_inches=(size[0] * columns, size[1] * rows), layout_engine="constrained")
        made = [ax.add_subplot(rows, columns, k + 1) for k in range(count)]
        return (made[0] if count == 1 else np.array(made)), made
    given = list(np.ravel(ax))
    if len(given) not in (1, count):
        raise ValueError(f"ax must be one Axes or {count} of them; got {len(given)}")
    return ax, given * (count // len(given))
