"""A plant that is not the same throughout, as the innovations of a model's filter show it."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy import special

from lqinfer.control.linalg import left_product
from lqinfer.diagnostics.case import Case, Detection
from lqinfer.diagnostics.checks.change import (
    ALPHA_LATEST,
    ALPHA_STAGES,
    ALPHA_STREAM,
    ALPHA_TREND,
    WINDOWS,
    change_finding,
    course_evidence,
    path_length,
    stage_finding,
)
from lqinfer.diagnostics.innovations import Innovations
from lqinfer.exceptions import Finding
from lqinfer.models.gram import ROUNDING
from lqinfer.support.types import Array

_PERIODS, _STAGE_BINS = 32, 12


class FilteredChange:
    """The tests of `PlantChange` and `LatestChange`, on a model's innovations."""

    def examine(self, case: Case) -> Detection | None:
        own = case.innovations
        assert own
        count, tested = len(own.white), _tested(case, own)
        slopes = own.slopes.take(tested, axis=-1)
        windows = WINDOWS[count >= 8 * WINDOWS]
        starts = np.unique(np.append(np.arange(_PERIODS) * count // _PERIODS, count - windows))
        middles = own.rows.position[(starts + np.append(starts[1:], count)) // 2]
        trend = (middles - middles[0]) / (middles[-1] - middles[0])
        contrasts = np.vstack([starts >= starts[1:, None], trend])
        scores, sizes = _contrasted(own, slopes, starts, contrasts)
        later, n_rows = count - starts[1:], case.statistics.n_rows
        lengths = path_length(np.cumsum(sizes, axis=0)[:-1] / sizes.sum(axis=0))
        alphas = ALPHA_STREAM / lengths / case.recent.looks(n_rows, later)[:, None]
        latest = later < count // _PERIODS
        looks = len(WINDOWS) * case.recent.sequential_looks(n_rows, later[latest])
        alphas[latest] = ALPHA_LATEST / looks[:, None]
        steady = 4 * ALPHA_TREND / case.recent.looks(n_rows, n_rows / 2)
        shares = _shares(own, tested)
        levels = np.vstack([alphas, np.full(len(shares), steady)]) * shares
        excess = np.nan_to_num(np.abs(scores) / np.sqrt(-2 * np.log(levels)))
        b, k = divmod(int(excess.argmax()), excess.shape[1])
        if own.rows.group is not None:
            contrast = contrasts[b].repeat(np.diff(starts, append=count))
            grouped = own.scores(slopes[..., [k]] * contrast[:, None, None])[0]
            excess[b, k] *= abs(grouped / scores[b, k])
        if not excess[b, k] > 1:
            return None
        after = np.arange(count) >= starts[1 + np.abs(scores[:-1, k]).argmax()]
        first = _turning_row(own, slopes[..., k], int(after.argmax()), count // _PERIODS)
        features = slopes[..., [k]] * (np.arange(count) >= first)[:, None, None]
        gradual = slopes[..., [k]] * own.rows.position[:, None, None]
        explained = max(own.explained(features), own.explained(gradual)) - 6
        finding = _filtered_finding(case, own, tested[k], first, starts)
        return Detection(finding, np.inf, explained)


class FilteredStages:
    """The test of `StageDependence`, on a model's innovations."""

    def examine(self, case: Case) -> Detection | None:
        own, span = case.innovations, case.layout.span
        assert own
        if not span:
            return None
        tested, passed = _tested(case, own), np.minimum(own.rows.stage / span, 1)
        features = own.slopes[..., tested] * passed[:, None, None]
        limits = -special.ndtri(ALPHA_STAGES / case.looks * _shares(own, tested) / 2)
        excess = np.abs(own.scores(features)) / limits
        if not excess.max() > 1:
            return None
        k = int(excess.argmax())
        subject, fitted, units = _parameter(case, own, tested[k])
        slope, groups = own.slopes[..., tested[k]], (passed * _STAGE_BINS).astype(int)
        weights, errors = (
            np.bincount(groups, (slope * v).sum(axis=1)) for v in (slope, own.errors)
        )
        x = (np.arange(groups.max() + 1) + 0.5) * span / _STAGE_BINS
        evidence = course_evidence(
            subject, "step of the episode", x, weights, errors, fitted, units, 1.0
        )
        return Detection(
            stage_finding(subject, evidence), np.inf, own.explained(features[..., [k]])
        )


def _tested(case: Case, own: Innovations) -> Array:
    """The parameters that may change. Where the model has drift, a level that moves is sound."""
    (state, signal), wanders = own.parameters.T, bool(case.plants and case.plants.drift_states)
    return np.flatnonzero((state < case.d) & (signal < len(own.scale) + (not wanders)))


def _shares(own: Innovations, tested: Array) -> Array:
    """An input that weakens does so in its whole effect, which gets most of the level."""
    whole = own.parameters[tested, 0] < 0
    return np.where(whole, 0.7 / whole.sum(), 0.3 / np.count_nonzero(~whole))


def _parameter(case: Case, own: Innovations, k: int) -> tuple[str, float, float]:
    """Its name, its fitted value if it is a whole effect, and the size of its slope's unit."""
    (j, column), names, d = own.parameters[k], case.names, case.d
    if column == len(own.scale):
        return f"the drift of {names.states[j]!r}", 0.0, 1.0
    fitted, units = 0.0, 1 / own.scale[column]
    if j < 0:
        j = np.abs(own.impulses[:, column - d] / own.scale[:d]).argmax()
        fitted = units = own.impulses[j, column - d]
    return f"the effect of {names.columns[column]!r} on {names.states[j]!r}", fitted, units


def _contrasted(
    own: Innovations, slopes: Array, starts: Array, contrasts: Array
) -> tuple[Array, Array]:
    """`Innovations.scores` of each slope times each contrast of periods; and the periods' sizes."""
    terms, absorbed = own.terms(slopes), own.terms(own.basis)
    spans = list(pairwise([*starts.tolist(), len(terms)]))

    def products(left: Array, right: Array) -> Array:
        per_row = left.size // left.shape[-1] // len(left)
        left, right = (part.reshape(-1, part.shape[-1]) for part in (left, right))
        each = [
            left[a * per_row : b * per_row].T @ right[a * per_row : b * per_row] for a, b in spans
        ]
        return left_product(contrasts, np.array(each))

    sizes = np.add.reduceat(np.einsum("tjk,tjk->tk", slopes, slopes), starts)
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
    slope, rows, (subject, fitted, units) = own.slopes[..., k], own.rows, _parameter(case, own, k)
    after = slope * (np.arange(len(slope)) >= first)[:, None]
    left, late = own.left(after), np.square(after).sum() / np.square(slope).sum()
    move = units * np.sum(left * own.white) / np.square(left).sum()
    weights, sums = (np.add.reduceat((slope * v).sum(axis=1), starts) for v in (slope, own.errors))
    moved = f"moves by {move:.3g}"
    if fitted:
        moved = f"goes from {fitted - late * move:.3g} to {fitted + (1 - late) * move:.3g}"
    where = f"episode {rows.episode[first]:,}" if rows.episode[-1] else None
    where = where or case.place(rows.position[first])
    if (gap := np.diff(rows.position[max(first - 100, 0) : first + 100]).max()) > 1:
        where += f" (to within {gap:,} rows)"
    evidence = course_evidence(
        subject, "row", rows.position[starts], weights, sums, fitted, units, 1.0
    )
    moment, of_level = int(rows.position[first]), own.parameters[k, 1] == len(own.scale)
    return change_finding(case, f"{subject} {moved}", where, moment, evidence, of_level)
