"""Plots of what a fitted model predicts."""

from __future__ import annotations

import numpy as np
import xarray as xr

from lqinfer.data.trajectories import Trajectories
from lqinfer.inference.intervals import Method
from lqinfer.render.panels import Canvas, Drawn, legend, panels_on
from lqinfer.results.statements import Fitted, results_of

_MOST_PANELS = 12
_MOST_EPISODES = 12


def plot_validation(
    estimator: Fitted,
    data: Trajectories,
    warm_up: int | str = "auto",
    steps: int | str | None = "auto",
    alpha: float = 0.05,
    *,
    ax: Canvas = None,
) -> Drawn:
    """The readings, with the model's simulation and its band drawn over them.

    Episodes are laid end to end, with the first 12 in view. The scores are of all.

    Parameters
    ----------
    estimator : fitted estimator or Results
    data, warm_up, steps, alpha
        As in `validate`.
    ax : Axes, one for each state, or an empty figure, optional

    Returns
    -------
    Axes, or an array of them

    See Also
    --------
    Results.validate : The numbers.

    Examples
    --------
    >>> lq.plot_validation(est, system.sample(1, 100, random_state=1)).shape
    (4,)
    """
    return draw_validation(
        results_of(estimator, "estimator").validate(data, warm_up, steps, alpha), ax=ax
    )


def draw_validation(found: xr.Dataset, *, ax: Canvas) -> Drawn:
    states = found["state"].values[:_MOST_PANELS]
    axes, panels = panels_on(ax, len(states), 1, (9, 2.3))
    model = f"forecast {found.steps} step{'s' * (found.steps > 1)} ahead"
    model = model if found.steps else "simulation"
    # No line runs on from one episode into the next.
    starts = 1 + np.flatnonzero(np.diff(found["episode"].values))
    rows = np.insert(np.arange(found.sizes["row"], dtype=float), starts, starts - 0.5)
    for state, panel in zip(states, panels, strict=True):
        own = found.sel(state=state)
        observed, forecast, lower, upper = (
            np.insert(np.clip(own[name].values, -1e100, 1e100), starts, np.nan)
            for name in ("observed", "forecast", "lower", "upper")
        )
        drawn = [
            *panel.plot(rows, observed, color="0.25", linewidth=0.8),
            *panel.plot(rows, forecast, color="C1", linewidth=1.2),
            panel.fill_between(rows, lower, upper, color="C1", alpha=0.2, linewidth=0),
        ]
        for start in starts[:_MOST_EPISODES]:
            panel.axvline(start - 0.5, color="0.8", linewidth=0.8)
        if len(starts) >= _MOST_EPISODES:
            panel.set_xlim(-0.5, starts[_MOST_EPISODES - 1] - 0.5)
        # A simulation that runs away must not flatten the data.
        low, high = np.nanmin(observed), np.nanmax(observed)
        if high > low and panels.count(panel) == 1:
            bottom, top = panel.get_ylim()
            panel.set_ylim(max(bottom, 1.5 * low - 0.5 * high), min(top, 1.5 * high - 0.5 * low))
        scores = f"fit {float(own['fit']):.3g}%, band holds {float(own['coverage']):.0%}"
        panel.set_title(f"{state}: {scores}", parse_math=False, size=11)
    n = len(starts) + 1
    some = f"the first {_MOST_EPISODES} of " * (n > _MOST_EPISODES)
    panels[-1].set_xlabel("row" + f"; {some}{n:,} episodes, end to end" * (n > 1))
    band = f"{100 * (1 - found.alpha):g}% band"
    legend(panels[0], drawn, ["logged", model, band], loc="center left", bbox_to_anchor=(1, 0.5))
    return axes


def plot_step_response(
    estimator: Fitted, steps: int, alpha: float = 0.05, method: Method = None, *, ax: Canvas = None
) -> Drawn:
    """Each logged state after a unit step, with its band, in one panel for each action.

    Parameters
    ----------
    estimator : fitted estimator or Results
    steps, alpha, method
        As in `step_response`.
    ax : Axes, one for each action, or an empty figure, optional

    Returns
    -------
    Axes, or an array of them

    See Also
    --------
    Results.step_response : The numbers.

    Examples
    --------
    >>> lq.plot_step_response(est, 30).shape
    (2,)
    """
    found = results_of(estimator, "estimator").step_response(steps, alpha, method)
    found = found.isel(state=slice(_MOST_PANELS), action=slice(_MOST_PANELS))
    axes, panels = panels_on(ax, found.sizes["action"], 2, (5.2, 3.2))
    for action, panel in zip(found["action"].values, panels, strict=True):
        own = found.sel(action=action)
        lines = panel.plot(own["t"], own["estimate"])
        for line, lower, upper in zip(lines, own["lower"].T, own["upper"].T, strict=True):
            panel.fill_between(
                own["t"], lower, upper, color=line.get_color(), alpha=0.2, linewidth=0
            )
        panel.set_title(f"A unit step in {action}", parse_math=False, size=11)
        panel.set(xlabel="steps after it", ylabel="change")
        legend(panel, lines, list(found["state"].values))
    return axes
