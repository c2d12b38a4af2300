"""The closed loop, as a plot and as a table."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import xarray as xr

from lqinfer.render.panels import Canvas, Drawn, legend, panels_on
from lqinfer.results.closed_loop import AnyController
from lqinfer.results.labels import Point
from lqinfer.results.statements import Fitted, results_of
from lqinfer.results.tables import TextTable, level, number
from lqinfer.support.types import Array

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

BASELINE_COLOR = "0.45"
_MOST_PANELS = 8
# A band has run away once it spans this many times the line and the band's early steps.
_RUNAWAY, _EARLY = 10, 5
_ROUNDING = 1e-9
_LABELS = {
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
    "population_stabilized": "Share of the population stabilized",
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
    run = results.simulate(controller, steps, initial_state, alpha, noise=noise)
    run = run.expand_dims(law=["without noise"]).assign(target=run["target"])
    return draw_closed_loop(run.assign_coords(time=run["t"]).assign_attrs(unit="step"), ax=ax)


def draw_closed_loop(found: xr.Dataset, *, ax: Canvas) -> Drawn:
    """Over `law` and `time`. A second law is the baseline."""
    roles, time = found["role"].values, found["time"].values
    shown = np.concatenate([np.flatnonzero(roles == r)[:_MOST_PANELS] for r in ("state", "action")])
    axes, panels = panels_on(ax, len(shown), 2, (5, 2.7))
    paths = np.clip([found[name].values for name in ("estimate", "lower", "upper")], -1e100, 1e100)
    drawn: dict[str, Artist] = {}
    for k, panel in zip(shown, panels, strict=True):
        acts, target = roles[k] == "action", found["target"].values[:, k]
        step: Literal["post"] | None = "post" if acts else None
        for j, law in enumerate(found["law"].values.tolist()):
            middle, lower, upper = paths[:, j, :, k]
            # The baseline lies beneath.
            look: dict[str, Any] = {"color": BASELINE_COLOR if j else "C0", "zorder": 2 - j}
            line = panel.plot(time, middle, drawstyle="steps-post" if acts else "default", **look)
            band = panel.fill_between(time, lower, upper, alpha=0.2, lw=0, step=step, **look)
            drawn.setdefault(law, line[0])
            drawn.setdefault(f"{level(found.alpha)} band", band)
        if not np.isnan(target).all():
            drawn["target"] = panel.plot(time, target, "--", color="0.1", lw=1)[0]
        if panels.count(panel) == 1:
            _keep_in_view(panel, paths[:, 0, :, k], target)
        panel.set_title(str(found["signal"].values[k]), parse_math=False, size=11)
    for panel in panels[-2:]:
        panel.set_xlabel(found.unit or "time, in the logs' units")
    legend(panels[0], list(drawn.values()), list(drawn))
    return axes


def _keep_in_view(panel: Axes, paths: Array, target: Array) -> None:
    """A baseline or a band that runs away must not flatten the controller's run."""
    whole = np.append(paths, target[np.isfinite(target)])
    core = np.concatenate([paths[0], paths[:, :_EARLY].ravel(), target[np.isfinite(target)]])
    own = core if np.ptp(whole) > _RUNAWAY * np.ptp(core) else whole
    if (span := np.ptp(own)) > 0:
        panel.set_ylim(*np.clip(panel.get_ylim(), own.min() - 2 * span, own.max() + 2 * span))


def assessment_table(found: xr.Dataset) -> TextTable:
    labels, rows = _LABELS | {"cost": f"Cost, {found.attrs['cost']}"}, []
    if "saving" in found.attrs:
        labels["saving"] = "Saving over the baseline, at rest under noise"
    if (move := found.attrs.get("move", 0)) > _ROUNDING:
        share = float(found["estimate"].loc["overshoot"]) / move
        labels["overshoot"] = (
            f"Overshoot of {found.attrs['moved']}, on a move of {number(float(f'{move:.3g}'))}"
        )
        labels["overshoot"] += f" ({share:.0%})" * (share < 10)
    for name, *values in found[["estimate", "lower", "upper"]].to_dataframe().itertuples():
        cells = [
            "unbounded" if np.isinf(v) else number(v * (abs(v) > _ROUNDING or name == "cost"))
            for v in values
        ]
        rows.append([labels[name], *cells])
    if not np.isnan(found["stabilized"]):
        rows.append(["Replica plants stabilized", f"{float(found['stabilized']):.1%}", "", ""])
    headers = ["", "estimate", f"{level(found.alpha)} lower", f"{level(found.alpha)} upper"]
    return TextTable("The controller on the fitted plant and its replicas", headers, rows)
