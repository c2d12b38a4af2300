"""Sensors that stop moving, and rows that are logged twice."""

from __future__ import annotations

import numpy as np

from lqinfer.data.freezes import freezes, held_values
from lqinfer.diagnostics.case import Case, Detection, counted
from lqinfer.diagnostics.statistics import MOST_SPANS
from lqinfer.exceptions import Finding
from lqinfer.support.finding_kinds import NONLINEARITY, REPEATED_ROWS, STUCK_SENSOR
from lqinfer.support.types import Array
from lqinfer.support.validation import listing


class StuckSensor:
    """A state repeats its reading for longer than its rounding explains."""

    def examine(self, case: Case) -> Detection | None:
        states = np.flatnonzero(case.statistics.flat.counts * case.fit.noisy).tolist()
        detections = [detection for j in states if (detection := _frozen(case, j))]
        return max(detections, key=lambda detection: detection.shift, default=None)


def _frozen(case: Case, j: int) -> Detection | None:
    flat, sample, name = case.statistics.flat, case.sample, case.names.states[j]
    spans, rows = flat.spans[flat.spans[:, 0] == j], sample.rows
    if not len(spans):
        return None
    frozen = _long_ties(rows.values[:, j], sample.depth, case.layout.tie_limits[j])
    during = frozen[sample.ends]
    if during.any() and np.count_nonzero(~during) > 3 * len(case.layout.core):
        errors = sample.fit_without(during)[1][:, j]
        step = sample.steps[j] / case.layout.scale[j]
        noise = errors[~during].std()
        # A plant at rest, read by a coarse sensor, stands still just as the model expects.
        brief = np.max(spans[:, 2] - spans[:, 1]) < 3 * case.layout.tie_limits[j]
        coarse = noise < (50 if brief else 3) * step
        if coarse and np.abs(errors[during]).mean() < 2 * max(step, noise):
            runs = freezes(rows.values[:, j], sample.depth > 0) if noise > step else []
            if not any(frozen[run].any() for run in runs):
                return None
    count = int(flat.counts[j])
    shift = (
        # The jump back to true readings does more harm than the standstill.
        case.shift_without(sample.touching(frozen[:, None]))
        if sample.complete
        else case.shift_by_stillness(count / case.fit.n, j)
    )
    shift = max(shift, _shift_of_the_filter(case, spans[:, 2] - spans[:, 1] + 1))
    limits = np.nanmin(rows.values[:, j]), np.nanmax(rows.values[:, j])
    inner = rows.values[~frozen & ~np.isin(rows.values[:, j], limits), j]
    reached = len(inner) and np.ptp(limits) < 1.5 * (np.nanmax(inner) - np.nanmin(inner))
    if reached and len(spans) > 1 and np.isin(spans[:, 5], limits).mean() > 0.9:
        return Detection(_saturated(case, j, sorted(set(limits) & set(spans[:, 5])), spans), shift)
    if rows.episode[-1] > 0:
        episodes = np.unique(spans[:, 3]).astype(int).tolist()
        where = f"episode{'s' * (len(episodes) > 1)} {listing(episodes, 20)}"
    else:
        where = "rows " + ", ".join(f"{a:,.0f} to {b:,.0f}" for a, b in spans[:5, 1:3])
        where += f" and {len(spans) - 5} more" * (len(spans) > 5)
    problem = (
        f"The sensor of {name!r} is stuck: its reading stays exactly the same for "
        f"{counted(count, 'transition')}, in {where}"
        f"{' and later' * (len(flat.spans) == MOST_SPANS)}, counting from 0."
    )
    advice = f"Empty the cells in which {name!r} is stuck, so that the record breaks there."
    if (held := held_values(rows.values[:, j], frozen)) and np.isin(spans[:, 5], held).all():
        flags = " ".join(f"{name}={value!r}" for value in held)
        advice += f" Or give na_values={{{name!r}: {held}}} (--na-values {flags})."
    else:
        advice += " If a column marks the good rows, give keep= (--keep)."
    evidence = case.trace(j, frozen, f"{name} stands still")
    return Detection(STUCK_SENSOR(problem, advice, evidence), shift)


def _shift_of_the_filter(case: Case, lengths: Array) -> float:
    """How many standard errors runs of these lengths move the gain of the model's filter.

    Each holds one draw of the sensor's noise, which then passes for a lasting move of the plant.
    The score for the gain sums the products of errors k rows apart, times a pole of the filter to
    the power k - 1. A regression on a few rows hardly feels this.
    """
    if case.plants is None or case.plants.filter is None:
        return 0.0
    A, L = case.plants.batch[0][0, 0], case.plants.observer.predictor_gain[0]
    poles = np.abs(np.linalg.eigvals(A - L @ np.eye(case.d, len(A)))).clip(max=0.999)
    runs = lengths[:, None]
    pairs = (runs - (1 - poles**runs) / (1 - poles)).sum(axis=0) / (1 - poles)
    return float((pairs * np.sqrt((1 - poles**2) / case.fit.n)).max())


def _saturated(case: Case, j: int, limits: list[float], spans: Array) -> Finding:
    name, values = case.names.states[j], case.sample.rows.values[:, j]
    starts = [
        f"{case.place(first)} for {last - first + 1:,.0f} rows" for first, last in spans[:2, 1:3]
    ]
    problem = (
        f"{name!r} clips at {' and '.join(f'{limit:.12g}' for limit in limits)}: it stays exactly "
        f"there from {', from '.join(starts)}{' and later' * (len(spans) > 2)}, counting from 0. "
        "The sensor saturates or the plant has a hard limit, and either is nonlinear."
    )
    codes = ", ".join(f"{limit:.15g}" for limit in limits)
    advice = (
        "Log again further from the limit, or leave those rows out with "
        f"na_values={{{name!r}: [{codes}]}}."
    )
    evidence = case.trace(j, np.isin(values, limits), f"{name} reaches a limit")
    return NONLINEARITY(problem, advice, evidence)


class CopiedRows:
    """Finely resolved states that often all stand still: the logger outruns its source."""

    def examine(self, case: Case) -> Detection | None:
        flat = case.statistics.flat
        # Long runs of copies are a stuck sensor.
        if flat.n_copies < max(5, 2 * flat.counts.min()) or not case.fit.noisy.any():
            return None
        sample, share = case.sample, flat.n_copies / case.fit.n
        states = sample.rows.values[:, : case.d]
        moves = np.abs(np.diff(states, axis=0, prepend=np.nan))
        copied = (moves == 0).all(axis=1) & (sample.depth > 0)
        moving = ~copied & (sample.depth > 0)
        at_limit = (states == np.nanmin(states, axis=0)) | (states == np.nanmax(states, axis=0))
        if not (copied.any() and moving.any()) or at_limit[copied].all(axis=1).mean() > 0.5:
            return None
        # About how often rounding alone leaves each state where it was.
        chance = np.mean(moves[moving] <= 2.5 * sample.steps, axis=0).prod()
        if 3 * chance + 4 * np.sqrt(chance / len(states)) > copied.mean():
            return None
        shift = max(case.shift_by_stillness(share, j) for j in range(case.d))
        problem = (
            f"Rows are repeated: {counted(flat.n_copies, 'row')} ({share:.1%} of the "
            f"transitions) copy the readings of {listing(case.names.states, 6)} from the row "
            f"before, as in {case.places(sample.rows.position[copied])}. The model takes each "
            "for a step in which the plant stood still."
        )
        advice = (
            "Drop the copies. If the logger runs faster than the sensors, resample to their rate "
            "with period= (--period)."
        )
        evidence = case.trace(0, copied, "Rows that copy the one before")
        return Detection(REPEATED_ROWS(problem, advice, evidence), shift)


def _long_ties(values: Array, depth: Array, limit: int) -> Array:
    """The rows that repeat the one before, within a run of at least `limit` such."""
    tied = np.append(False, values[1:] == values[:-1]) & (depth > 0)
    run = np.cumsum(~tied)
    return tied & (np.bincount(run)[run] > limit)
