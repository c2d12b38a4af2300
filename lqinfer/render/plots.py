"""Plots. Each takes `ax`, which is one Axes or one for each panel, and returns the axes it used."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lqinfer.data.gains import entry_name
from lqinfer.diagnostics.residuals import autocorrelations
from lqinfer.inference.intervals import Method
from lqinfer.render.panels import Canvas, Drawn, legend, panels_on
from lqinfer.results.labels import Point
from lqinfer.results.plot_data import (
    excess_cost_law,
    gain_history,
    gain_replicas,
    residuals_of,
    true_gains,
)
from lqinfer.results.statements import Fitted, results_of
from lqinfer.support.types import Array
from lqinfer.support.validation import miss_rate, stage_index

_MOST_LINES = 10
_MOST_PANELS = 24


def plot_gains(
    estimator: Fitted,
    alpha: float = 0.05,
    method: Method = None,
    *,
    truth: ArrayLike | None = None,
    ax: Canvas = None,
) -> Drawn:
    """The gains over t with their bands, in one panel for each action.

    Parameters
    ----------
    estimator : fitted estimator or Results
    alpha, method
        As in `conf_int`.
    truth : array, optional
        Gains to draw dashed.
    ax : Axes, one for each panel, or an empty figure, optional

    Returns
    -------
    Axes, or an array of them

    See Also
    --------
    Results.conf_int : The numbers.

    Examples
    --------
    >>> lq.plot_gains(est, truth=system.optimal_gain).shape
    (2,)
    """
    results = results_of(estimator, "estimator")
    found = results.conf_int(alpha, method)
    title = f"Gains with {100 * (1 - alpha):g}% intervals"
    return _bands(found, true_gains(results, truth), "stage t", title, ax)


def plot_convergence(
    estimator: Fitted,
    t: int = 0,
    alpha: float = 0.05,
    method: Method = None,
    *,
    truth: ArrayLike | None = None,
    ax: Canvas = None,
) -> Drawn:
    """Stage t's gains and bands over iterations or batches. Needs a fit with `history=True`.

    Parameters
    ----------
    estimator : fitted estimator or Results
    t : int
    alpha, method
        As in `conf_int`.
    truth : array, optional
        Gains to draw dashed.
    ax : Axes, one for each panel, or an empty figure, optional

    Returns
    -------
    Axes, or an array of them

    See Also
    --------
    Anytime : Bands that hold at every look.

    Examples
    --------
    >>> est = lq.BootstrapPGEstimator(lq.ExactOracle(system.cost), random_state=0)
    >>> for batch in range(3):
    ...     est = est.set_params(history=True).partial_fit(system.sample(20, random_state=batch))
    >>> lq.plot_convergence(est).shape
    (2,)
    """
    results = results_of(estimator, "estimator")
    t = stage_index(t, len(results.gain))
    found, known = gain_history(results, t, alpha, method), true_gains(results, truth)
    label, lower, upper = str(found["lower"].dims[0]), found["lower"].values, found["upper"].values
    flat = None if known is None else np.broadcast_to(known[t], lower.shape)
    title = f"K[{t}] with {100 * (1 - alpha):g}%{' anytime' * found.anytime} intervals"
    axes, iterations = _bands(found, flat, label, title, ax), found[label].values
    unbounded = np.isinf(upper - lower).all(axis=(1, 2))
    for panel in np.ravel(np.array(axes, object)):
        if unbounded.any():
            # Grey from top to bottom, or a look with no bounds would seem not to have happened.
            where = np.convolve(unbounded, [1, 1, 1])[1:-1] > 0
            across = panel.get_xaxis_transform()
            panel.fill_between(iterations, 0, 1, where, color="0.9", transform=across, zorder=0)
        if iterations[-1] > 30 * iterations[0]:
            panel.set_xscale("log")
            panel.tick_params(axis="x", which="minor", labelbottom=False)
    _zoom_to_usual_bands(np.ravel(np.array(axes, object)), lower, upper)
    return axes


def _zoom_to_usual_bands(panels: Array, lower: Array, upper: Array) -> None:
    """Let the first, huge bands run off the plot, since they would flatten all the rest."""
    width = upper - lower
    usual = np.isfinite(width) & (width <= 4 * np.median(width, axis=0))
    for i, panel in enumerate(panels):
        own = i if len(panels) > 1 else slice(None)
        low, high = lower[:, own][usual[:, own]], upper[:, own][usual[:, own]]
        if len(low) and not usual[:, own].all():
            lines = np.concatenate([line.get_ydata() for line in panel.lines])
            shown = np.concatenate([low, high, lines[np.isfinite(lines)]])
            if margin := 0.1 * np.ptp(shown):
                panel.set_ylim(shown.min() - margin, shown.max() + margin)


def plot_replicas(
    estimator: Fitted, t: int = 0, *, truth: ArrayLike | None = None, ax: Canvas = None
) -> Drawn:
    """A histogram of the replicas for each gain at stage t.

    Parameters
    ----------
    estimator : fitted estimator or Results
    t : int
    truth : array, optional
        Gains to draw dashed.
    ax : Axes, one for each panel, or an empty figure, optional

    Returns
    -------
    Axes, or an array of them

    See Also
    --------
    Results.to_dataset : The numbers.

    Examples
    --------
    >>> lq.plot_replicas(est, t=1).shape
    (8,)
    """
    results = results_of(estimator, "estimator")
    gain, actions, states = gain_replicas(results, stage_index(t, len(results.gain)))
    known = true_gains(results, truth)
    places = list(np.ndindex(gain.estimate.shape))[:_MOST_PANELS]
    axes, panels = panels_on(ax, len(places), min(len(states), 4), (2.7, 2.1))
    for (i, j), panel in zip(places, panels, strict=True):
        panel.set_title(entry_name(t, actions[i], states[j]), parse_math=False, size=10)
        panel.set_yticks([])
        if not gain.uncertain[i, j]:
            text = "unknown" if gain.unknown[i, j] else f"exactly {gain.estimate[i, j]:.4g}"
            panel.text(0.5, 0.5, text, ha="center", transform=panel.transAxes)
            continue
        panel.hist(gain.estimate[i, j] + gain.deviations[:, i, j], bins=30, alpha=0.6)
        panel.axvline(float(gain.estimate[i, j]), color="C0")
        panel.locator_params(axis="x", nbins=4)
        if known is not None:
            panel.axvline(known[t, i, j].item(), color="black", linestyle="--")
    return axes


def plot_excess_cost(
    estimator: Fitted, alpha: float = 0.05, initial_state: Point | None = None, *, ax: Canvas = None
) -> Drawn:
    """The chance that the excess cost is above each value, by both methods, and its upper bound.

    Parameters
    ----------
    estimator : fitted estimator or Results
    alpha, initial_state
        As in `excess_cost`.
    ax : Axes, one for each panel, or an empty figure, optional

    Returns
    -------
    Axes

    See Also
    --------
    Results.excess_cost : The numbers.

    Examples
    --------
    >>> lq.plot_excess_cost(est).get_title()
    'Excess cost'
    """
    loss = excess_cost_law(results_of(estimator, "estimator"), initial_state)
    bound = loss.upper(miss_rate(alpha), "mixed_chi2")
    axes, (panel,) = panels_on(ax, 1, 1, (6, 3.4))
    grid = np.linspace(0, 1.5 * bound or 1, 80)
    panel.plot(grid, loss.law.sf(grid), label="mixed chi-square law")
    panel.plot(grid, (loss.draws[:, None] > grid).mean(axis=0), label="bootstrap replicas")
    panel.axvline(bound, color="black", linestyle="--", label=f"{100 * (1 - alpha):g}% upper bound")
    panel.set(
        xlabel="cost above the optimum",
        ylabel="chance of more",
        title="Excess cost",
        ylim=(0, 1.02),
    )
    panel.legend()
    return axes


def plot_residuals(estimator: Fitted, *, ax: Canvas = None) -> Drawn:
    """The model's one-step errors in order, and their autocorrelation; on one Axes, the latter.

    Parameters
    ----------
    estimator : fitted estimator or Results
    ax : Axes, one for each panel, or an empty figure, optional

    Returns
    -------
    Axes, or an array of them

    See Also
    --------
    Results.diagnostics, plot_validation

    Examples
    --------
    >>> lq.plot_residuals(est).shape
    (2,)
    """
    residuals, states = residuals_of(results_of(estimator, "estimator"))
    axes, (series, lagged) = panels_on(ax, 2, 2, (5, 3.2))
    values, pairs = autocorrelations(residuals, 15)
    lags, spread = 1 + np.flatnonzero(pairs >= 10), residuals.values.std(axis=0)
    noisy = np.flatnonzero(spread > 0)[:_MOST_LINES]
    if series is not lagged:
        series.plot(residuals.values[:, noisy] / spread[noisy], linewidth=0.6, alpha=0.8)
        series.set(xlabel="transition", ylabel="standard deviations", title="Residuals")
    lines: list[Any] = lagged.plot(lags, values[lags - 1][:, noisy], marker="o", markersize=4)
    chance = 1.96 / np.sqrt(pairs[lags - 1])
    lines.append(lagged.fill_between(lags, -chance, chance, color="0.85", zorder=0))
    lagged.set(xlabel="lag", title="Autocorrelation of residuals", ylim=(-1, 1))
    lagged.locator_params(axis="x", integer=True)
    legend(lagged, lines, [*(states[j] for j in noisy), "chance alone"])
    return axes


def _bands(found: xr.Dataset, truth: Array | None, label: str, title: str, ax: Canvas) -> Drawn:
    """Intervals over (anything, action, state)."""
    x, actions, every_state = (found[dim].values for dim in found["estimate"].dims)
    actions, states = actions[:_MOST_PANELS], every_state[:_MOST_LINES].tolist()
    axes, panels = panels_on(ax, len(actions), 2, (5.2, 3.4))
    drawn: dict[Any, dict[str, Any]] = {panel: {} for panel in panels}
    estimate, lower, upper = (found[name].values for name in ("estimate", "lower", "upper"))
    shared = len(drawn) < len(actions)
    estimate = np.where(np.isinf(lower) & np.isinf(upper), np.nan, estimate)
    for i, panel in enumerate(panels):
        for j, state in enumerate(states):
            # A single stage has no curve, so its entries stand side by side.
            at = x if len(x) > 1 else x + 0.1 * len(drawn[panel])
            (line,) = panel.plot(at, estimate[:, i, j], marker="o" * (len(x) <= 30), markersize=3)
            drawn[panel][f"{actions[i]}, {state}" if shared else state] = line
            shade = panel.fill_between if len(x) > 1 else panel.vlines
            style: dict[str, Any] = {"alpha": 0.2, "linewidth": 0} if len(x) > 1 else {}
            shade(at, lower[:, i, j], upper[:, i, j], color=line.get_color(), **style)
            if truth is not None:
                panel.plot(at, truth[:, i, j], "--", color=line.get_color(), linewidth=1)
        panel.set_title(title if shared else f"{title}: {actions[i]}", parse_math=False, size=11)
        panel.set(xlabel=label, ylabel="gain")
        panel.locator_params(axis="x", integer=True)
        if len(x) == 1:
            panel.set(xlabel="", xticks=[])
    for panel, lines in drawn.items():
        if truth is not None:
            lines["(true value)"] = panel.plot([], [], "k--", linewidth=1)[0]
        cut = f"{len(states)} of {len(every_state)} states" * (len(states) < len(every_state))
        where = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "title": cut or None}
        legend(panel, list(lines.values()), list(lines), **where)
    return axes
