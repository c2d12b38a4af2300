"""Angles and counters that wrap around."""

from __future__ import annotations

import math

import numpy as np

from lqinfer.diagnostics.case import Case, Detection, counted
from lqinfer.models.gram import least_squares
from lqinfer.support.finding_kinds import WRAPPED_ANGLE
from lqinfer.support.types import Array
from lqinfer.support.validation import to_within

_USUAL_PERIODS = np.array(
    [2 * math.pi, math.pi, 360, 180, 24, 60, 3600, 86400]
    + [2**bits for bits in range(1, 41)]
    + [10**digits for digits in range(13)]
)


class WrappedState:
    """A state that jumps from one end of its range to the other, always by the same amount."""

    def examine(self, case: Case) -> Detection | None:
        if not case.doubtful:
            return None
        found = {j: wrap for j in range(case.d) if (wrap := _wraps(case, j))}
        if not found:
            return None
        j, (period, jumps) = next(iter(found.items()))
        sample, names = case.sample, case.names.states
        periods = {names[k]: _number(period) for k, (period, _) in found.items()}
        radians = all(period == 2 * math.pi for period, _ in found.values())
        mapping = ", ".join(f"{name!r}: {period}" for name, period in periods.items())
        flags = " ".join(name if radians else f"{name}={size}" for name, size in periods.items())
        marked = np.zeros(len(sample.rows), dtype=bool)
        marked[jumps] = marked[jumps - 1] = True
        problem = (
            f"{names[j]!r} wraps around like an angle or a counter: it jumps by {_number(period)}, "
            f"from one end of its range to the other, "
            f"{counted(len(jumps), 'time', sample.complete)} "
            f"({case.places(sample.rows.position[jumps])}). The model takes the jumps for motion."
        )
        advice = (
            f"Read the log with angles={list(periods) if radians else f'{{{mapping}}}'} "
            f"(--angles {flags})."
        )
        evidence = case.trace(j, marked, f"{names[j]} wraps around")
        return Detection(WRAPPED_ANGLE(problem, advice, evidence))


def _wraps(case: Case, j: int) -> tuple[float, Array] | None:
    """The period of state `j` and the rows that it jumps to, if it wraps."""
    sample, scale = case.sample, case.layout.scale[j]
    values, ends = sample.rows.values[:, j], sample.ends
    low, high = np.nanmin(values), np.nanmax(values)
    jumped = np.append(False, np.abs(np.diff(values)) > (high - low) / 2) & (sample.depth > 0)
    jumps = jumped[ends]
    upper = values > (low + high) / 2
    sides = [np.unique(values[side]) for side in (upper, values <= (low + high) / 2)]
    # A code for a bad reading is one round value, while a wrapped state moves at both ends.
    if not jumps.any() or any(len(side) < 3 and not (side % 1).any() for side in sides):
        return None
    affected = np.any([jumped[ends - back] for back in range(case.layout.reach)], axis=0)
    if np.count_nonzero(~affected) < 3 * len(case.layout.core):
        return None
    # Only the inputs and the other states foretell a step here: the level itself is in doubt.
    steps = sample.table[:, case.layout.targets[j]] - sample.table[:, 1 + j]
    others = np.delete(
        sample.table[:, case.layout.core], np.s_[1 + j :: len(case.layout.center)], 1
    )
    errors = (steps - others @ least_squares(others[~affected], steps[~affected])) * scale
    noise = max(float(errors[~affected].std()), 1e-6 * (high - low))
    sizes = np.abs(errors[jumps])
    size = float(np.median(sizes))
    if size < 14 * noise or not high - low - 4 * noise <= size * 1.02 <= 1.5 * (high - low):
        return None
    if np.mean(np.abs(sizes - size) < 4 * noise + 0.03 * size) < 0.7:
        return None
    slack = 1e-3 * _USUAL_PERIODS
    holds = (np.maximum(-low, high) <= _USUAL_PERIODS / 2 + slack) | (
        (low >= -slack) & (high <= _USUAL_PERIODS + slack)
    )
    misses = np.where(holds, np.abs(_USUAL_PERIODS - size), np.inf)
    if misses.min() < 4 * noise + 0.03 * size * (min(map(len, sides)) > 2):
        return float(_USUAL_PERIODS[misses.argmin()]), ends[jumps]
    # A stray reading comes straight back.
    returns = np.count_nonzero(jumped[1:] & jumped[:-1])
    if len(sizes) < 3 + 3 * returns or min(map(len, sides)) < 3:
        return None
    return float(to_within(size, 100 * noise / np.sqrt(len(sizes)))), ends[jumps]


def _number(period: float) -> str:
    return f"{period:.0f}" if period == round(period) else f"{period:.7g}"
