"""Drawing what a check saw."""

from __future__ import annotations

import numpy as np

from lqinfer.exceptions import Evidence
from lqinfer.render.panels import Canvas, Drawn, legend, panels_on

_MOST_DOTS = 100


def draw_evidence(evidence: Evidence, *, ax: Canvas = None) -> Drawn:
    """The points in blue, those that show the fault in red, and a sound log's range in gray."""
    axes, (panel,) = panels_on(ax, 1, 1, (7, 2.8))
    x, y = np.asarray(evidence.x), np.asarray(evidence.y)
    size = 4 if len(x) <= _MOST_DOTS else 1.5
    panel.plot(x, y, "o-" if evidence.joined else "o", markersize=size, linewidth=1, color="C0")
    if evidence.marked is not None:
        panel.plot(x[evidence.marked], y[evidence.marked], "o", markersize=4, color="C3")
    if (expected := evidence.expected) is not None:
        panel.plot(x, expected, color="0.4", linewidth=0.8, zorder=1)
        if (margin := evidence.margin) is not None:
            band = panel.fill_between(x, expected - margin, expected + margin, color="0.88")
            band.set_zorder(0)
            legend(panel, [band], ["if the model held"])
    if x.dtype.kind == "i":
        panel.locator_params(axis="x", integer=True)
    # Column names are the user's text, in which "$" is no mathematics.
    panel.set_title(evidence.title, parse_math=False)
    panel.set_xlabel(evidence.x_label, parse_math=False)
    panel.set_ylabel(evidence.y_label, parse_math=False)
    return axes
