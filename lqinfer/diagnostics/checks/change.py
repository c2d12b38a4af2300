"""A plant that is not the same throughout: over the stream, or over each episode."""

from __future__ import annotations

import numpy as np

from lqinfer.diagnostics.case import WITH_DRIFT, Case, Detection
from lqinfer.diagnostics.innovations import Innovations
from lqinfer.diagnostics.regression import AuxiliaryRegression
from lqinfer.exceptions import Evidence, Finding
from lqinfer.models.gram import ROUNDING, solve
from lqinfer.support.finding_kinds import PLANT_CHANGE
from lqinfer.support.types import Array

_ALPHA_STREAM = 0.012
_ALPHA_TREND = 0.008
_ALPHA_STAGES = 0.003
_ALPHA_LATEST = 0.01
_PERIODS = 32
_WINDOWS = 32 * 2 ** np.arange(6)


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
        length = _path_length(counts[splits] / fit.n)
        moments = (splits + 1) * products.period_rows
        # For one score near 3, the chance is a quarter of that exponential.
        alphas = np.append(np.full(len(splits), _ALPHA_STREAM / length), 4 * _ALPHA_TREND)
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
        if rows is None or not len(windows := _WINDOWS[fit.n >= 8 * _WINDOWS]):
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
        looks = len(_WINDOWS) * case.recent.sequential_looks(case.statistics.n_rows, windows)
        excess = scores / _limits(case, _ALPHA_LATEST / looks)
        if not excess.max() > 1:
            return None
        _, k, output = np.unravel_index(excess.argmax(), excess.shape)
        weights = np.cumsum(squares[:, k]) + 1e-300
        count = 1 + int(np.argmax(np.cumsum(columns[:, k] * outputs[:, output]) ** 2 / weights))
        moves = columns[:count, k] @ errors[:count] / weights[count - 1]
        j = int((np.abs(moves) / fit.spread(np.eye(case.d))).argmax())
        positions, starts = rows.position[ends[::-1]], np.arange(0, len(ends), _WINDOWS[0])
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
        levels = case.levels(_ALPHA_STAGES, columns)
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
        problem = (
            f"The plant changes in the course of each episode: {subject} is not the same at early "
            "and late steps. The fit is a blend of them."
        )
        advice = (
            "Refit with LeastSquares(time_varying=True) (--time-varying), or fit only the steps "
            "that matter."
        )
        evidence = _course(case, k, j, "step of the episode", x, *sums)
        finding = PLANT_CHANGE(problem, advice, evidence)
        return Detection(finding, np.inf, fit.explained(layout.staged))


class FilteredChange:
    """The tests of `PlantChange` and `LatestChange`, on a model's innovations."""

    def examine(self, case: Case) -> Detection | None:
        own = case.innovations
        assert own
        (state, signal), count, c = own.parameters.T, len(own.white), len(own.scale)
        # Where the model has drift, a level that moves is part of it.
        wanders = bool(case.plants and case.plants.drift_states)
        tested = (state < case.d) & (signal < c + (not wanders))
        slopes, whole = own.slopes[..., tested], state[tested] < 0
        windows = _WINDOWS[count >= 8 * _WINDOWS]
        starts = np.unique(np.append(np.arange(_PERIODS) * count // _PERIODS, count - windows))
        middles = own.rows.position[(starts + np.append(starts[1:], count)) // 2]
        trend = (middles - middles[0]) / (middles[-1] - middles[0])
        contrasts = np.vstack([starts >= starts[1:, None], trend])
        scores, sizes = _contrasted(own, slopes, starts, contrasts)
        later, n_rows = count - starts[1:], case.statistics.n_rows
        lengths = _path_length(np.cumsum(sizes, axis=0)[:-1] / sizes.sum(axis=0))
        alphas = _ALPHA_STREAM / lengths / case.recent.looks(n_rows, later)[:, None]
        latest = later < count // _PERIODS
        looks = len(_WINDOWS) * case.recent.sequential_looks(n_rows, later[latest])
        alphas[latest] = _ALPHA_LATEST / looks[:, None]
        steady = 4 * _ALPHA_TREND / case.recent.looks(n_rows, n_rows / 2)
        # An input that weakens does so in its whole effect, which gets most of the level.
        shares = np.where(whole, 0.7 / whole.sum(), 0.3 / np.count_nonzero(~whole))
        levels = np.vstack([alphas, np.full(len(shares), steady)]) * shares
        excess = np.nan_to_num(np.abs(scores) / np.sqrt(-2 * np.log(levels)))
        if not excess.max() > 1:
            return None
        k = int(excess.max(axis=0).argmax())
        after = np.arange(count) >= starts[1 + np.abs(scores[:-1, k]).argmax()]
        first = _turning_row(own, slopes[..., k], int(after.argmax()), count // _PERIODS)
        features = slopes[..., [k]] * (np.arange(count) >= first)[:, None, None]
        gradual = slopes[..., [k]] * own.rows.position[:, None, None]
        explained = max(own.explained(features), own.explained(gradual)) - 6
        finding = _filtered_finding(case, own, np.flatnonzero(tested)[k], first, starts)
        return Detection(finding, np.inf, explained)


def _contrasted(
    own: Innovations, slopes: Array, starts: Array, contrasts: Array
) -> tuple[Array, Array]:
    """`Innovations.scores` of each slope times each contrast of periods; and the periods' sizes."""
    terms, absorbed = (np.einsum("tjk,tj->tk", part, own.errors) for part in (slopes, own.basis))
    spans = list(map(slice, starts.tolist(), [*starts[1:].tolist(), None]))

    def products(left: Array, right: Array) -> Array:
        each = [np.tensordot(left[s], right[s], [range(left.ndim - 1)] * 2) for s in spans]
        return np.tensordot(contrasts, np.array(each), 1)

    sizes = np.add.reduceat(np.square(slopes).sum(axis=1), starts)
    cross, whole = products(slopes, own.basis), contrasts**2 @ sizes
    textbook = whole - np.square(cross).sum(axis=-1)
    robust = contrasts**2 @ np.add.reduceat(terms**2, starts)
    robust += (cross * (cross @ (absorbed.T @ absorbed) - 2 * products(terms, absorbed))).sum(-1)
    variance = np.where(textbook > ROUNDING**0.5 * whole, np.maximum(textbook, robust), np.inf)
    return contrasts @ np.add.reduceat(terms, starts) / np.sqrt(variance), sizes


def _turning_row(own: Innovations, slope: Array, near: int, reach: int) -> int:
    """The first row after the change, within reach of the best boundary between periods."""
    weight = np.cumsum(np.square(slope).sum(axis=1))[:-1]
    share = weight / weight[-1]
    score = np.cumsum((slope * own.errors).sum(axis=1))[:-1] ** 2 / (share * (1 - share) + 1e-3)
    return 1 + int(np.argmax(score * (np.abs(np.arange(len(score)) - near) <= reach)))


def _filtered_finding(case: Case, own: Innovations, k: int, first: int, starts: Array) -> Finding:
    (j, column), slope, rows = own.parameters[k], own.slopes[..., k], own.rows
    whole, names = j < 0, case.names
    if whole:
        j = int(np.abs(own.impulses[:, column - case.d] / own.scale[: case.d]).argmax())
    fitted = own.impulses[j, column - case.d] if whole else 0.0
    units = fitted if whole else 1 / np.append(own.scale, 1)[column]
    after = slope * (np.arange(len(slope)) >= first)[:, None]
    left, late = own.left(after), np.square(after).sum() / np.square(slope).sum()
    move = units * np.sum(left * own.white) / np.square(left).sum()
    weights, sums = (np.add.reduceat((slope * v).sum(axis=1), starts) for v in (slope, own.errors))
    subject, moved = f"the drift of {names.states[j]!r}", f"moves by {move:.3g}"
    if column < len(own.scale):
        subject = f"the effect of {names.columns[column]!r} on {names.states[j]!r}"
    if whole:
        moved = f"goes from {fitted - late * move:.3g} to {fitted + (1 - late) * move:.3g}"
    where = f"episode {rows.episode[first]:,}" if rows.episode[-1] else None
    where = where or case.place(rows.position[first])
    if (gap := np.diff(rows.position[max(first - 100, 0) : first + 100]).max()) > 1:
        where += f" (to within {gap:,} rows)"
    evidence = _plotted(subject, "row", rows.position[starts], weights, sums, fitted, units, 1.0)
    moment = int(rows.position[first])
    return _worded(case, f"{subject} {moved}", where, moment, evidence, column == len(own.scale))


def _path_length(shares: Array) -> Array:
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
    return _worded(case, f"{_coefficient(case, k, j)} {moved}", where, moment, evidence, k == 0)


def _worded(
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
            advice += f" Or {WITH_DRIFT}."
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
    return _plotted(_coefficient(case, k, j), label, x, weights, errors, fitted, units, noise)


def _plotted(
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
