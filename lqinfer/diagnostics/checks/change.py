"""A plant that is not the same throughout: over the stream, or over each episode."""

from __future__ import annotations

import numpy as np

from lqinfer.diagnostics.case import Case, Detection, with_drift
from lqinfer.diagnostics.regression import AuxiliaryRegression
from lqinfer.diagnostics.sharing import shared_variance
from lqinfer.exceptions import Evidence, Finding
from lqinfer.models.gram import ROUNDING, solve
from lqinfer.support.finding_kinds import PLANT_CHANGE
from lqinfer.support.types import Array

ALPHA_STREAM = 0.012
ALPHA_TREND = 0.008
ALPHA_STAGES = 0.003
ALPHA_LATEST = 0.01
WINDOWS = 32 * 2 ** np.arange(6)


class PlantChange:
    """Each effect before and after each of many times, as in Andrews' (1993) sup-Wald test.

    One more contrast is a steady trend, which no single time shows as well.
    """

    def examine(self, case: Case) -> Detection | None:
        fit, products, q = case.fit, case.statistics.products, len(case.layout.core)
        periods, n_rows = products.periods, case.statistics.n_rows
        counts = np.cumsum(periods[:, :, 0, 0].sum(axis=1))
        fewest = max(2 * q, 0.02 * fit.n)
        splits = np.flatnonzero((counts >= fewest) & (fit.n - counts >= fewest))
        if not len(splits):
            return None
        trend = 1 - (counts + np.append(0, counts[:-1])) / (2 * fit.n)
        contrasts = np.vstack([np.arange(len(periods)) <= splits[:, None], trend, trend**2])
        sums = (contrasts @ periods.reshape(len(periods), -1)).reshape(-1, *periods.shape[1:])
        gram, cross = sums[:-1, :, :q, :q], sums[:-1, :, :q, q:]
        score = (cross - gram @ fit.coefficients[:, :, fit.targets]).sum(axis=1)
        squared = np.concatenate([gram[:-1], sums[-1:, :, :q, :q]])
        variance = (squared - gram @ fit.inverses @ gram).sum(axis=1)
        effects = case.effects
        spread = (effects * (variance @ effects)).sum(axis=1)
        spread = np.sqrt(np.where(spread > ROUNDING * (fit.size[:q] @ effects**2), spread, np.inf))
        scores = np.abs(effects.T @ score @ case.outputs)
        scores /= spread[..., None] * fit.spread(case.outputs)
        length = path_length(counts[splits] / fit.n)
        moments = (splits + 1) * products.period_rows
        # For one score near 3, the chance is a quarter of that exponential.
        alphas = np.append(np.full(len(splits), ALPHA_STREAM / length), 4 * ALPHA_TREND)
        tested = np.append(n_rows - moments, n_rows / 2)
        limits = _limits(case, alphas / case.recent.looks(n_rows, tested))
        excess = (scores / limits).max(axis=2)
        best = excess.argmax(axis=0)

        def feature(k: int) -> Array:
            sample = case.sample
            period = sample.rows.position[sample.ends] // products.period_rows
            return sample.table[:, :q] @ effects[:, k] * contrasts[best[k], period]

        peaks, limits = scores[best, np.arange(q)], limits[best, np.arange(q)]
        if (found := case.confirmed(fit, peaks, limits, feature, case.outputs)) is None:
            return None
        b, k = excess[:-1, found[0]].argmax(), int(effects[:, found[0]].argmax())
        j = int((np.abs(score[b, k]) / fit.spread(np.eye(case.d))).argmax())
        gains = np.sum(score * (solve(variance, score) @ fit.precision), axis=(1, 2))
        finding = _changed(case, k, j, int(moments[b]), score[b, k, j] / variance[b, k, k])
        # A change that shows at all is several standard errors, whichever plant is meant.
        explained = float(gains.max() - 2 * q * case.d - 6)
        return Detection(finding, np.inf, explained)


class LatestChange:
    """The last few dozen to a thousand transitions against the rest, so that an alarm is prompt."""

    def examine(self, case: Case) -> Detection | None:
        rows, layout, fit, q = case.recent.rows, case.layout, case.fit, len(case.layout.core)
        if rows is None or not len(windows := WINDOWS[fit.n >= 8 * WINDOWS]):
            return None
        ends = layout.transitions(rows, rows.depths(case.d))[-windows[-1] :]
        if len(ends) < windows[0]:
            return None
        table = layout.regression(layout.standardized(rows.values), ends[::-1])
        columns, coefficients = table[:, :q], fit.coefficients[:, :, fit.targets]
        if layout.n_stages:
            foreseen = np.einsum(
                "ri,rij->rj", columns, coefficients[layout.stages(rows, ends[::-1])]
            )
        else:
            foreseen = columns @ coefficients[0]
        errors = table[:, fit.targets] - foreseen
        outputs, squares = errors @ case.outputs / fit.spread(case.outputs), columns**2
        windows = np.minimum(windows, len(ends))[np.append(0, windows[:-1]) < len(ends)]
        # Each score is judged by its own terms too, so that heavy tails raise no alarm.
        terms = np.column_stack([outputs**2, np.ones(len(ends))])
        spans = list(map(slice, [0, *windows[:-1].tolist()], windows.tolist()))
        sums = np.cumsum([columns[span].T @ outputs[span] for span in spans], axis=0)
        sizes = np.cumsum([squares[span].T @ terms[span] for span in spans], axis=0)
        scores = np.abs(sums) / np.sqrt(np.maximum(sizes[..., :-1], sizes[..., -1:]) + 1e-300)
        looks = len(WINDOWS) * case.recent.sequential_looks(case.statistics.n_rows, windows)
        excess = scores / _limits(case, ALPHA_LATEST / looks)
        if not excess.max() > 1:
            return None
        w, k, output = np.unravel_index(excess.argmax(), excess.shape)
        # A change in the last few groups cannot be told from the shocks that they shared.
        own, placed = columns[: windows[w], k], rows[ends[::-1][: windows[w]]]
        shared = shared_variance(own * outputs[: windows[w], output], own**2, placed)
        if not excess[w, k, output] ** 2 * sizes[w, k, [output, -1]].max() > shared:
            return None
        weights = np.cumsum(squares[:, k]) + 1e-300
        count = 1 + int(np.argmax(np.cumsum(columns[:, k] * outputs[:, output]) ** 2 / weights))
        moves = columns[:count, k] @ errors[:count] / weights[count - 1]
        j = int((np.abs(moves) / fit.spread(np.eye(case.d))).argmax())
        positions, starts = rows.position[ends[::-1]], np.arange(0, len(ends), WINDOWS[0])
        parts = (np.add.reduceat(columns[:, k] * v, starts) for v in (columns[:, k], errors[:, j]))
        evidence = _course(case, k, j, "row", positions[starts], *parts)
        share = min(weights[count - 1] / fit.size[k], 0.5)
        levels = fit.slopes[k, j] + moves[j] * np.array([-share / (1 - share), 1])
        first = ends[-count]
        where = (
            f"episode {rows.episode[first]:,}"
            if rows.episode[-1]
            else case.place(rows.position[first])
        )
        finding = _finding(case, k, j, levels, where, int(rows.position[first]), evidence)
        score = columns[:count].T @ errors[:count]
        gain = np.sum(score * (solve(columns[:count].T @ columns[:count], score) @ fit.precision))
        explained = float(gain - 2 * q * case.d - 6)
        return Detection(finding, np.inf, explained)


class StageDependence:
    """Coefficients that move with the step of the episode, in a model that holds them fixed."""

    def examine(self, case: Case) -> Detection | None:
        layout, fit = case.layout, case.own
        if fit is None or layout.n_stages or not layout.span:
            return None
        columns, features = np.arange(-1, len(layout.center)), case.unit(layout.staged)
        levels = case.levels(ALPHA_STAGES, columns)
        if (found := case.significant(fit, features, case.outputs, levels)) is None:
            return None
        k = found[0]
        j = int(np.abs(fit.scores(features, np.eye(case.d))[k]).argmax())
        sample, subject = case.sample, _coefficient(case, k, j)
        stages = sample.rows.stage[sample.ends] - 1
        width = max(1, round(layout.span / 12))
        groups = np.minimum(stages // width, 15)
        column = sample.table[:, k] - (k > 0) * sample.table[:, k].mean()
        sums = (np.bincount(groups, column * other) for other in (column, sample.residuals[:, j]))
        x = (np.arange(groups.max() + 1) + 0.5) * width - 0.5
        evidence = _course(case, k, j, "step of the episode", x, *sums)
        return Detection(stage_finding(subject, evidence), np.inf, fit.explained(layout.staged))


def stage_finding(subject: str, evidence: Evidence) -> Finding:
    problem = (
        f"The plant changes in the course of each episode: {subject} is not the same at early "
        "and late steps. The fit is a blend of them."
    )
    advice = (
        "Refit with LeastSquares(time_varying=True) (--time-varying), or fit only the steps "
        "that matter."
    )
    return PLANT_CHANGE(problem, advice, evidence)


def path_length(shares: Array) -> Array:
    """The chance that the largest of the scores at splits with these shares of the information
    before them passes z is about exp(-z^2 / 2) times this."""
    shares = shares.clip(1e-3, 1 - 1e-3)
    steps = np.diff(np.log(shares / (1 - shares)), axis=0).clip(min=0)
    return np.asarray(0.25 + np.arccos(np.exp(-steps / 2)).sum(axis=0) / np.pi)


def _limits(case: Case, alphas: Array) -> Array:
    """For each level, the limits (regressors, outputs) on a score. Looks are allowed for in it."""
    levels = alphas[:, None, None] * case.levels(case.looks, _logged_columns(case))
    return np.sqrt(-2 * np.log(levels, out=np.full(levels.shape, -np.inf), where=levels > 0))


def _logged_columns(case: Case) -> Array:
    """The logged column of each regressor; -1 for the constant and for older values."""
    columns = np.arange(len(case.layout.core)) - 1
    return np.where(columns < len(case.layout.center), columns, -1)


def _coefficient(case: Case, k: int, j: int) -> str:
    state = case.names.states[j]
    if k == 0:
        return f"the drift of {state!r}"
    return f"the effect of {case.names.columns[case.layout.linear[k - 1][1]]!r} on {state!r}"


def _in_log_units(case: Case, k: int, j: int) -> float:
    scale = case.layout.scale
    return float(scale[j] / (scale[case.layout.linear[k - 1][1]] if k else 1))


def _changed(case: Case, k: int, j: int, moment: int, fall: float) -> Finding:
    fit, products, q = case.fit, case.statistics.products, len(case.layout.core)
    periods, size = products.periods, products.period_rows
    errors = periods[:, :, k, q + j] - np.einsum(
        "bsi,si->bs", periods[:, :, k, :q], fit.coefficients[:, :, q + j]
    )
    weights, errors = periods[:, :, k, k].sum(axis=1), errors.sum(axis=1)
    middles = np.minimum((np.arange(len(periods)) + 0.5) * size, case.statistics.n_rows - 1)
    evidence = _course(case, k, j, "row", middles, weights, errors)
    early = weights[: moment // size].sum() / weights.sum()
    levels = fit.slopes[k, j] + fall * np.array([1 - early, -early])
    moment = _refined(case, fit, k, j, moment, size)
    where = case.place(moment).split(" step")[0]
    if not case.sample.complete:
        where += f" (to within {size:,} rows)"
    return _finding(case, k, j, levels, where, moment, evidence)


def _finding(
    case: Case, k: int, j: int, levels: Array, where: str, moment: int, evidence: Evidence
) -> Finding:
    """`levels` are the coefficient before and after the row `moment`, standardized."""
    before, after = levels * _in_log_units(case, k, j)
    moved = f"goes from {before:.3g} to {after:.3g}" if k else f"moves by {after - before:.3g}"
    return change_finding(
        case, f"{_coefficient(case, k, j)} {moved}", where, moment, evidence, k == 0
    )


def change_finding(
    case: Case, change: str, where: str, moment: int, evidence: Evidence, of_level: bool
) -> Finding:
    problem = (
        f"The plant changes during the log: {change}, comparing the data "
        f"before and after about {where}, counting from 0. The fit is a blend, and its "
        "intervals hold for neither part."
    )
    since = (1 - moment / case.statistics.n_rows) * case.fit.n
    if (half_life := case.structure.half_life) is None:
        advice = (
            "Fit only the part that is like the plant to be controlled, usually the latest, or log "
            "what changed and pass it as disturbances=."
        )
        if of_level and not (case.layout.n_stages or case.plants and case.plants.drift_states):
            advice += f" Or {with_drift(case.structure)}."
        if case.structure.lags and not case.layout.n_stages:
            suggested = max(float(f"{since / 10:.1g}"), 50)
            advice += (
                f" To follow a plant that keeps changing, refit with LeastSquares(half_life="
                f"{suggested:.0f}) (--half-life)."
            )
    else:
        wait = max(10 * half_life - since, half_life)
        advice = (
            f"If it changed once, the fit will have forgotten it in about {wait:,.0f} more "
            f"transitions. If it keeps drifting, refit with half_life={half_life / 2:g} or less."
        )
    return PLANT_CHANGE(problem, advice, evidence)


def _refined(case: Case, fit: AuxiliaryRegression, k: int, j: int, moment: int, size: int) -> int:
    """The best row near the best boundary between periods, if every row is at hand."""
    sample = case.sample
    if not sample.complete:
        return moment
    column, position = sample.table[:, k], sample.rows.position[sample.ends]
    weight = np.cumsum(column**2)
    share = weight / weight[-1]
    score = np.cumsum(column * sample.residuals[:, j]) ** 2 / (share * (1 - share) + 1e-3)
    return int(position[np.argmax(score * (np.abs(position - moment) <= size))])


def _course(
    case: Case, k: int, j: int, label: str, x: Array, weights: Array, errors: Array
) -> Evidence:
    """One coefficient as each part of the data would have it, the others held."""
    units = _in_log_units(case, k, j)
    fitted, noise = case.fit.slopes[k, j] * units * (k > 0), case.fit.noise[j, j]
    return course_evidence(
        _coefficient(case, k, j), label, x, weights, errors, fitted, units, noise
    )


def course_evidence(
    subject: str,
    label: str,
    x: Array,
    weights: Array,
    errors: Array,
    fitted: float,
    units: float,
    noise: float,
) -> Evidence:
    used = weights > 1e-3 * weights.max()
    overall, moves = np.full(used.sum(), fitted), errors[used] / weights[used] * units
    margin = 2 * np.sqrt(noise / weights[used]) * abs(units)
    title = subject.replace("'", "").replace("the", "The", 1)
    marked = np.abs(moves) > margin
    return Evidence(
        title, label, "coefficient", x[used], overall + moves, marked, overall, margin, joined=True
    )
