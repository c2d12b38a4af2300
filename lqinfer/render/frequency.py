"""The loop's frequency response, as a Bode plot for each action."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.ticker import MaxNLocator, MultipleLocator, NullLocator, StrMethodFormatter

from lqinfer.render.closed_loop import BASELINE_COLOR
from lqinfer.render.panels import Canvas, Drawn, legend, panels_on
from lqinfer.support.types import Array

_DECIBELS = 20 / np.log(10)
# What lies further out says nothing of the margins.
_WIDEST = {"gain": (-60, 60), "phase": (-400, 100)}
_CRITICAL = {"gain": 0, "phase": -180}
_UNITS = {"gain": "dB", "phase": "degrees"}


def draw_loop_response(found: xr.Dataset, *, ax: Canvas) -> Drawn:
    axes, panels = panels_on(ax, 2 * found.sizes["action"], 2, (5, 2.7))
    x, unit = found["frequency"].values, found.unit.removesuffix("s") or "unit of the logs' time"
    bands = {"plausible": "other plants", "replicas": "replicas"}
    drawn: dict[str, Any] = {}
    for k, panel in enumerate(panels):
        own = found.isel(action=k // 2, part=k % 2)
        part, scale = own["part"].item(), 180 / np.pi if k % 2 else _DECIBELS
        with np.errstate(divide="ignore"):
            curves = [
                scale * (_phase(L) if k % 2 else np.log(abs(L))) for L in own["estimate"].values
            ]
        for law, curve, color in zip(
            found["law"].values, curves, ("C0", BASELINE_COLOR), strict=False
        ):
            drawn[law] = panel.plot(x, curve, color=color, lw=1.3, zorder=3 - (color != "C0"))[0]
        for (name, label), shade in zip(bands.items(), (0.12, 0.3), strict=True):
            ends = curves[0] + scale * own[name].values
            band = panel.fill_between(x, *ends, color="C0", alpha=shade, lw=0)
            if name == "replicas" or not own[name].equals(own["replicas"]):
                drawn[label] = band
        panel.axhline(_CRITICAL[part], color="C3", lw=0.8, ls=":")
        panel.set(xscale="log", xlim=x[[0, -1]], ylabel=_UNITS[part])
        panel.set_ylim(*np.clip(panel.get_ylim(), *_WIDEST[part]))
        # Powers of ten would be typeset, which takes longer than the rest of the picture.
        panel.xaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_locator=NullLocator())
        quarters = MultipleLocator(90 if np.ptp(panel.get_ylim()) > 200 else 45)
        panel.yaxis.set_major_locator(quarters if k % 2 else MaxNLocator(5, steps=[1, 2, 4]))
        panel.set_title(f"Loop {part} at {own['action'].item()}", parse_math=False, size=11)
    for panel in panels[-2:]:
        panel.set_xlabel(f"cycles per {unit}")
    legend(panels[0], list(drawn.values()), list(drawn), loc="lower left")
    return axes


def _phase(L: Array) -> Array:
    """Unwrapped, and less than a turn behind where the gain is nearest to 1."""
    phase = np.unwrap(np.angle(np.nan_to_num(L)))
    crossover = np.argmin(np.abs(np.log(np.abs(L))))
    return phase - 2 * np.pi * np.ceil(phase[crossover] / (2 * np.pi) - 0.125)
