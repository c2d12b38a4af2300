"""Readings that a historian filled in with straight lines between the points that it stored."""

from __future__ import annotations

import numpy as np

from lqinfer.diagnostics.case import Case, Detection
from lqinfer.diagnostics.excerpt import Excerpt
from lqinfer.diagnostics.resolution import FEWEST_LEVELS, history, rounding_step
from lqinfer.exceptions import Evidence
from lqinfer.models.lag_search import LONGEST_DELAY
from lqinfer.support.finding_kinds import INTERPOLATION
from lqinfer.support.types import Array
from lqinfer.support.validation import listing

# Rounding hides the corner between two long lines, but not from rows that lie further apart.
_STRIDES = (1, 3, 9)
_FEWEST_CORNERS = 10


class Interpolation:
    """A reading has corners: sharp bends between lines that are straight to within rounding.

    Noise is seldom straight, and a smooth signal has no sharp bends but where an action jumps.
    """

    def examine(self, case: Case) -> Detection | None:
        rows, d = case.statistics.sample, case.d
        readings = np.ascontiguousarray(rows.values[:, :d].T)
        # Even a rounded line often takes two equal steps in a row.
        steps = np.diff(readings)
        even = np.abs(np.diff(steps)) < 1e-3 * np.abs(steps[:, 1:])
        doubted = np.flatnonzero(even.sum(axis=1) > _FEWEST_CORNERS + 0.005 * len(rows)).tolist()
        if not (found := {j: at for j in doubted if (at := _corners(rows, j, d)) is not None}):
            return None
        names = listing([case.names.states[j] for j in found])
        problem = (
            f"The reading {names} runs in straight lines between corners, which is the mark of "
            "interpolation: a historian stored some points and filled in the rest. A filled-in "
            "value draws on later ones and hides the noise, so the fit is biased and its intervals "
            "are too narrow."
        )
        advice = (
            "Export the raw values, or turn compression off for that tag and log again. If it is "
            "sampled less often than the rest, leave the rows between its samples empty."
        )
        j, at = next(iter(found.items()))
        shown = slice(max(at[0] - 10, 0), at[_FEWEST_CORNERS - 1] + 10)
        evidence = Evidence(
            f"Corners in {case.names.states[j]}",
            "row",
            case.names.states[j],
            rows.position[shown],
            readings[j, shown],
            marked=np.isin(np.arange(len(rows)), at)[shown],
            joined=True,
        )
        return Detection(INTERPOLATION(problem, advice, evidence))


def _corners(rows: Excerpt, j: int, d: int) -> Array | None:
    """The rows of a reading's corners, if neither chance nor the inputs explain them."""
    y = rows.values[:, j]
    if len(np.unique(y)) <= FEWEST_LEVELS:
        return None
    depth = history(rows, np.isfinite(y))
    step = max(rounding_step(y), 1e-5 * float(np.nanmean(np.abs(np.diff(y)))))
    for k in _STRIDES:
        at = np.flatnonzero(depth > 4 * k) - 2 * k
        slopes = np.diff(y[at + k * np.arange(-2, 3)[:, None]], axis=0) / step
        before, bend, after = np.abs(np.diff(slopes, axis=0))
        # A reading that stands still is at a limit or stuck, which is another matter.
        sharp = (bend > 4.5) & (slopes[1:3] != 0).all(axis=0)
        corners = at[sharp & (np.maximum(before, after) < 1.5)]
        # Noise would bend by 2 to 4 steps on both sides four times as often as by 0 or 1.
        by_chance = np.count_nonzero(sharp & (abs(before - 3) < 1.5) & (abs(after - 3) < 1.5)) / 4
        if len(corners) >= k * _FEWEST_CORNERS + 4 * by_chance:
            return None if _at_jumps(rows.values[:, d:], corners, k) else corners
    return None


def _at_jumps(inputs: Array, corners: Array, stride: int) -> bool:
    """Whether most corners follow a jump in an input, each input with a dead time of its own."""
    ages = np.arange(-1, LONGEST_DELAY + 1)[:, None]
    edges = corners - ages + stride // 2 + stride * np.arange(-2, 2)[:, None, None]
    before, move, after = np.abs(np.diff(inputs.take(edges, axis=0, mode="clip"), axis=0))
    jumps = move > 3 * (before + after)
    explained = jumps[jumps.sum(axis=1).argmax(axis=0), :, np.arange(inputs.shape[1])]
    return bool(explained.any(axis=0).mean() > 0.7)
