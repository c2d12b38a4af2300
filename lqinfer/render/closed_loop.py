"""The closed loop, as a plot and as a table."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

import numpy as np
import xarray as xr

from lqinfer.render.panels import Canvas, Drawn, legend, panels_on
from lqinfer.results.closed_loop import AnyController
from lqinfer.results.labels import Point
from lqinfer.results.statements import Fitted, results_of
from lqinfer.results.tables import TextTable, level, number

if TYPE_CHECKING:
    from matplotlib.artist import Artist

_MOST_PANELS = 8
_LABELS = {
    "cost": "Cost",
    "saving": "Saving over the baseline",
    "spectral_radius": "Spectral radius (stable below 1)",
    "disk_margin": "Disk margin",
    "gain_margin": "Gain margin, upper (factor)",
    "gain_margin_down": "Gain margin, lower (factor)",
    "phase_margin": "Phase margin (degrees)",
    "delay_margin": "Delay margin (steps)",
    "overshoot": "Overshoot (in the readings' units)",
    "offset": "Final distance from the target",
    "settling_time": "Settling time (steps)",
    "time_at_limit": "Share of time at a limit",
}


def plot_closed_loop(
    estimator: Fitted,
    controller: AnyController,
    steps: int,
    initial_state: Point | None = None,
    alpha: float = 0.05,
    *,
    noise: bool = True,
    ax: Canvas = None,
) -> Drawn:
    """The readings and the actions under a controller, with their bands and the targets.

    Parameters
    ----------
    estimator : fitted estimator or Results
    controller, steps, initial_state, alpha, noise
        As in `simulate`.
    ax : Axes, one for each reading and action, or an empty figure, optional

    Returns
    -------
    array of Axes

    See Also
    --------
    Results.simulate : The numbers that it draws.

    Examples
    --------
    >>> lq.plot_closed_loop(est, est.controller(limits=(-2, 2)), 10).shape
    (6,)
    """
    results = results_of(estimator, "estimator")
    return draw_closed_loop(
        results.simulate(controller, steps, initial_state, alpha, noise=noise), ax=ax
    )


def draw_closed_loop(found: xr.Dataset, *, ax: Canvas) -> Drawn:
    roles = found["role"].values
    shown = np.concatenate([np.flatnonzero(roles == r)[:_MOST_PANELS] for r in ("state", "action")])
    axes, panels = panels_on(ax, len(shown), 2, (5, 2.4))
    drawn: dict[str, Artist] = {}
    for k, panel in zip(shown, panels, strict=True):
        own, acts = found.isel(signal=k), roles[k] == "action"
        color, style = ("C1", "steps-post") if acts else ("C0", "default")
        middle, lower, upper = (
            np.clip(own[name].values, -1e100, 1e100) for name in ("estimate", "lower", "upper")
        )
        step: Literal["post"] | None = "post" if acts else None
        drawn.setdefault("without noise", panel.plot(middle, color=color, drawstyle=style)[0])
        band = panel.fill_between(own["t"], lower, upper, color=color, alpha=0.2, lw=0, step=step)
        drawn.setdefault(f"{level(found.alpha)} band", band)
        if not np.isnan(own["target"]).all():
            drawn["target"] = panel.plot(own["target"].values, "--", color="0.3", lw=1)[0]
        panel.set_title(str(own["signal"].item()), parse_math=False, size=11)
    for panel in panels[-2:]:
        panel.set_xlabel("step")
    legend(panels[0], list(drawn.values()), list(drawn))
    return axes


def assessment_table(found: xr.Dataset) -> TextTable:
    rows = []
    for name, *values in found[["estimate", "lower", "upper"]].to_dataframe().itertuples():
        label = f"Cost, {found.attrs['cost']}" if name == "cost" else _LABELS[name]
        cells = [
            "unbounded" if np.isinf(v) else number(v * (abs(v) > 1e-9 or name == "cost"))
            for v in values
        ]
        rows.append([label, *cells])
    if not np.isnan(found["stabilized"]):
        rows.append(["Replica plants stabilized", f"{float(found['stabilized']):.1%}", "", ""])
    headers = ["", "estimate", f"{level(found.alpha)} lower", f"{level(found.alpha)} upper"]
    return TextTable("The controller on the true plant", headers, rows)
