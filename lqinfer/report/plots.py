"""Plots. Each takes `ax`, which is one Axes or one for each panel, and returns the axes it used."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from lqinfer._checks import Array, miss_rate, stage_index
from lqinfer.inference.intervals import interval
from lqinfer.learning.logs.diagnostics import autocorrelations
from lqinfer.learning.sample import ReplicaSample
from lqinfer.learning.solution import Solution
from lqinfer.report.base import Results
from lqinfer.report.labels import entry_name, gain_array

if TYPE_CHECKING:
    from lqinfer.report.documents import DocumentResults

_MOST_LINES = 10
_MOST_PANELS = 24


def plot_gains(
    estimator: DocumentResults,
    alpha: float = 0.05,
    method: Any = None,
    *,
    truth: Any = None,
    ax: Any = None,
) -> Any:
    """The gains over t with their bands, in one panel for each action. `truth` is drawn dashed."""
    truth = _true_gains(estimator, truth)
    found = estimator.conf_int(alpha, method)
    curves = [found[name].values for name in ("estimate", "lower", "upper")]
    title = f"Gains with {100 * (1 - alpha):g}% intervals"
    return _bands(estimator._solution(), found["t"].values, curves, truth, "stage t", title, ax)


def plot_convergence(
    estimator: DocumentResults,
    t: int = 0,
    alpha: float = 0.05,
    method: Any = None,
    *,
    truth: Any = None,
    ax: Any = None,
) -> Any:
    """Stage t's gains and bands over iterations or batches. Needs a fit with `history=True`."""
    truth = _true_gains(estimator, truth)
    solution, kept = estimator._for_inference(), estimator._snapshots()
    if not kept:
        solution.refuse("a history", "fit with history=True")
    t, rows = stage_index(t, len(solution.gain.estimate)), []
    for snapshot in kept:
        deviations = snapshot.deviations[:, t]
        alive = deviations[~np.isnan(deviations[:, 0, 0])]
        sample = ReplicaSample(snapshot.estimate[t], alive, snapshot.df, snapshot.unknown[t])
        bounds = interval(sample, miss_rate(alpha), estimator._method(method), "two-sided")
        rows.append((sample.estimate, *bounds))
    iterations = np.array([snapshot.iteration for snapshot in kept])
    curves = list(np.array(rows).swapaxes(0, 1))
    flat = None if truth is None else np.broadcast_to(truth[t], curves[0].shape)
    label = "batch" if solution.iterate is None else "step"
    title = f"K[{t}] with {100 * (1 - alpha):g}% intervals"
    axes = _bands(solution, iterations, curves, flat, label, title, ax)
    if iterations[-1] > 30 * iterations[0]:
        for panel in np.ravel(axes):
            panel.set_xscale("log")
    _frame_usual_bands(np.ravel(axes), *curves[1:])
    return axes


def _frame_usual_bands(panels: Any, lower: Array, upper: Array) -> None:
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
    estimator: DocumentResults, t: int = 0, *, truth: Any = None, ax: Any = None
) -> Any:
    """A histogram of the replicas for each gain at stage t. `truth` is drawn dashed."""
    truth = _true_gains(estimator, truth)
    solution = estimator._for_inference()
    gain, names = solution.gain[stage_index(t, len(solution.gain.estimate))], solution.names
    places = list(np.ndindex(gain.estimate.shape))[:_MOST_PANELS]
    axes, panels = _panels(ax, len(places), min(solution.n_states, 4), (2.7, 2.1))
    for (i, j), panel in zip(places, panels, strict=True):
        panel.set_title(entry_name(t, names.actions[i], names.states[j]), parse_math=False, size=10)
        panel.set_yticks([])
        if not gain.uncertain[i, j]:
            text = "unknown" if gain.unknown[i, j] else f"exactly {gain.estimate[i, j]:.4g}"
            panel.text(0.5, 0.5, text, ha="center", transform=panel.transAxes)
            continue
        panel.hist(gain.estimate[i, j] + gain.deviations[:, i, j], bins=30, alpha=0.6)
        panel.axvline(gain.estimate[i, j], color="C0")
        panel.locator_params(axis="x", nbins=4)
        if truth is not None:
            panel.axvline(truth[t, i, j], color="black", linestyle="--")
    return axes


def plot_excess_cost(
    estimator: DocumentResults, alpha: float = 0.05, initial_state: Any = None, *, ax: Any = None
) -> Any:
    """The chance that the excess cost is above each value, by both methods, and its upper bound."""
    _solution_of(estimator)
    estimator._for_inference()
    loss = estimator._loss(initial_state)
    bound = loss.upper(miss_rate(alpha), "mixed_chi2")
    axes, (panel,) = _panels(ax, 1, 1, (6, 3.4))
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


def plot_residuals(estimator: DocumentResults, *, ax: Any = None) -> Any:
    """The model's one-step errors in order, and their autocorrelation; on one Axes, the latter."""
    solution = _solution_of(estimator)
    residuals = solution.residuals()
    axes, (series, lagged) = _panels(ax, 2, 2, (5, 3.2))
    values, pairs = autocorrelations(residuals, 15)
    lags, spread = 1 + np.flatnonzero(pairs >= 10), residuals.values.std(axis=0)
    noisy = np.flatnonzero(spread > 0)[:_MOST_LINES]
    if series is not lagged:
        series.plot(residuals.values[:, noisy] / spread[noisy], linewidth=0.6, alpha=0.8)
        series.set(xlabel="transition", ylabel="standard deviations", title="Residuals")
    lines = lagged.plot(lags, values[lags - 1][:, noisy], marker="o", markersize=4)
    chance = 1.96 / np.sqrt(pairs[lags - 1])
    lines.append(lagged.fill_between(lags, -chance, chance, color="0.85", zorder=0))
    lagged.set(xlabel="lag", title="Autocorrelation of residuals", ylim=(-1, 1))
    lagged.locator_params(axis="x", integer=True)
    _legend(lagged, lines, [*(solution.names.states[j] for j in noisy), "chance alone"])
    return axes


def _solution_of(estimator: Any) -> Solution:
    if not isinstance(estimator, Results):
        raise ValueError(f"a plot takes the fitted estimator, not a {type(estimator).__name__}")
    return estimator._solution()


def _true_gains(estimator: Any, truth: Any) -> Array | None:
    solution = _solution_of(estimator)
    return None if truth is None else gain_array(truth, solution, "truth")


def _bands(
    solution: Solution,
    x: Array,
    curves: list[Array],
    truth: Any,
    label: str,
    title: str,
    ax: Any,
) -> Any:
    actions, states = solution.names.actions[:_MOST_PANELS], solution.names.states[:_MOST_LINES]
    axes, panels = _panels(ax, len(actions), 2, (5.2, 3.4))
    drawn: dict[Any, dict[str, Any]] = {panel: {} for panel in panels}
    estimate, lower, upper = curves
    shared = len(drawn) < len(actions)
    estimate = np.where(np.isinf(lower) & np.isinf(upper), np.nan, estimate)
    for i, panel in enumerate(panels):
        for j, state in enumerate(states):
            # A single stage has no curve, so its entries stand side by side.
            at = x if len(x) > 1 else x + 0.1 * len(drawn[panel])
            (line,) = panel.plot(at, estimate[:, i, j], marker="o" * (len(x) <= 30), markersize=3)
            drawn[panel][f"{actions[i]}, {state}" if shared else state] = line
            shade = panel.fill_between if len(x) > 1 else panel.vlines
            style = {"alpha": 0.2, "linewidth": 0} if len(x) > 1 else {}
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
        cut = f"{len(states)} of {solution.n_states} states" * (len(states) < solution.n_states)
        where = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "title": cut or None}
        _legend(panel, list(lines.values()), list(lines), **where)
    return axes


def _legend(panel: Any, handles: list[Any], labels: list[str], **where: Any) -> None:
    # Set afterwards, since Matplotlib hides labels that start with "_" and typesets "$".
    legend = panel.legend(handles, ["x"] * len(handles), fontsize=9, frameon=False, **where)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)


def _panels(ax: Any, count: int, columns: int, size: tuple[float, float]) -> tuple[Any, list[Any]]:
    """What to return, and the Axes for each of `count` panels. `ax` may also be an empty Figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure()
    if hasattr(ax, "add_subplot"):
        columns = min(columns, count)
        rows = math.ceil(count / columns)
        ax.set(size_inches=(size[0] * columns, size[1] * rows), layout_engine="constrained")
        made = [ax.add_subplot(rows, columns, k + 1) for k in range(count)]
        return (made[0] if count == 1 else np.array(made)), made
    given = list(np.ravel(ax))
    if len(given) not in (1, count):
        raise ValueError(f"ax must be one Axes or {count} of them; got {len(given)}")
    return ax, given * (count // len(given))
