"""Choosing the lags and the delay by BIC, from the first rows of a log."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg

from lqinfer.data.rows import Names, Rows
from lqinfer.models.least_squares.basis import rounding_errors, weakest_direction
from lqinfer.models.least_squares.design import Design, equation_groups
from lqinfer.support.types import Array

MOST_LAGS, LONGEST_DELAY = 12, 30
# Past values may lengthen the state to this, beyond which the replicas get slow.
_MOST_STATES = 60
_ROWS_PER_COEFFICIENT = 5
# A lead in BIC below this is odds of under seven to one.
_CLEAR_LEAD = 4.0


def choose_design(
    rows: Rows,
    logged: Names,
    lags: int | None,
    delay: int | None,
    intercept: bool,
    known: Callable[[Design], Array],
) -> Design:
    """The best design that the rows identify. None stands for a setting to be chosen."""
    candidates = _affordable(rows, logged, lags, delay)
    if len(candidates) == 1:
        return candidates[0]
    comparison = _Comparison(rows, logged, _covering(candidates), intercept, known)
    ranked = sorted((comparison.bic(design), k) for k, design in enumerate(candidates))
    usable = ((bic, candidates[k]) for bic, k in ranked if comparison.identifies(candidates[k]))
    # Where none is identified, the fit of the smallest will say why.
    lowest, best = next(usable, (0.0, candidates[0]))
    for bic, rival in usable:
        if bic > lowest + _CLEAR_LEAD:
            break
        if rival.lags == best.lags:
            return replace(best, rival_delay=rival.delay)
    return best


def _affordable(rows: Rows, logged: Names, lags: int | None, delay: int | None) -> list[Design]:
    """Designs, smallest first, that the rows can compare without losing most of their number."""
    d, p, _ = map(len, logged)
    smallest, *others = (
        Design(n, wait, n)
        for n in ([lags] if lags else range(1, MOST_LAGS + 1))
        for wait in ([delay] if delay is not None else range(LONGEST_DELAY + 1))
    )
    plain = rows.transitions(logged)[0]
    place = np.arange(len(plain))
    follows = (np.diff(plain.episode, prepend=-1) == 0) & (np.diff(plain.stage, prepend=-2) == 1)
    history = place - np.maximum.accumulate(np.where(follows, 0, place)) + 1

    def fits(design: Design) -> bool:
        count = np.count_nonzero(history >= design.depth)
        coefficients = design.lags * len(logged.columns) + 1
        return bool(
            2 * count >= np.count_nonzero(history >= smallest.depth)
            and count >= _ROWS_PER_COEFFICIENT * coefficients
            and design.lags * d + (design.depth - 1) * p <= max(_MOST_STATES, 2 * d + p)
        )

    return [smallest, *filter(fits, others)]


def _covering(designs: list[Design]) -> Design:
    lags = max(design.lags for design in designs)
    return Design(lags, max(design.depth for design in designs) - lags, lags)


class _Comparison:
    """Every candidate's fit to the same transitions, from one factorization of the widest."""

    def __init__(
        self,
        rows: Rows,
        logged: Names,
        widest: Design,
        intercept: bool,
        known: Callable[[Design], Array],
    ) -> None:
        table = widest.transitions(rows, logged)[0].values
        self.logged, self.known, self.count = logged, known, len(table)
        self.position = {
            pair: j for j, pair in enumerate(zip(*widest.sources(logged), strict=True))
        }
        self.rounding = rounding_errors(table.T)[0]
        centered = table - table.mean(axis=0) if intercept else table
        self.factor = np.linalg.qr(centered, mode="r") / np.sqrt(self.count)
        sizes = np.linalg.norm(self.factor, axis=0)
        self.sizes = np.where(sizes > 0, sizes, 1.0)

    def bic(self, design: Design) -> float:
        columns, known = self._columns(design), self.known(design)
        d = known.shape[1]
        residuals = self.factor[:, -d:] - self.factor[:, columns] @ np.nan_to_num(known)
        for equations, free in equation_groups(known):
            if len(free):
                Z = self.factor[:, columns[free]] / self.sizes[columns[free]]
                fitted = linalg.lstsq(Z, residuals[:, equations], 1e-12, lapack_driver="gelsy")[0]
                residuals[:, equations] -= Z @ fitted
        # The floor makes all exact fits tie, so that the smallest wins.
        spreads = np.maximum(linalg.svdvals(residuals / self.sizes[-d:]), 1e-7)
        penalty = np.isnan(known).sum() * np.log(self.count)
        return float(2 * self.count * np.log(spreads).sum() + penalty)

    def identifies(self, design: Design) -> bool:
        columns, (source, age) = self._columns(design), design.sources(self.logged)
        # Past disturbances that add nothing are left out of a fit, not refused.
        needed = (age == 0) | (source < len(self.logged.states) + len(self.logged.actions))
        subsets = (columns[free[needed[free]]] for _, free in equation_groups(self.known(design)))
        tolerance = np.maximum(self.rounding, 1e-6 * self.sizes)
        return all(
            weakest_direction(self.factor[:, own], tolerance[own]) is None
            for own in subsets
            if len(own)
        )

    def _columns(self, design: Design) -> Array:
        return np.array(
            [self.position[pair] for pair in zip(*design.sources(self.logged), strict=True)]
        )
