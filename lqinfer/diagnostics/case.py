"""What a check is given, and what it answers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Protocol

import numpy as np
from scipy import special

from lqinfer.diagnostics.innovations import Innovations
from lqinfer.diagnostics.layout import AuxiliaryLayout
from lqinfer.diagnostics.recent import Recent
from lqinfer.diagnostics.regression import AuxiliaryRegression
from lqinfer.diagnostics.sample import RowSample
from lqinfer.diagnostics.statistics import LogStatistics
from lqinfer.exceptions import Evidence, Finding
from lqinfer.models.ensemble import PlantEnsemble
from lqinfer.models.gram import solve
from lqinfer.models.structure import Structure, hidden_state_with
from lqinfer.support.finding_kinds import TOLERATED_SHIFT
from lqinfer.support.types import Array

_MOST_CONFIRMED = 4
_FEWEST_ERRORS = 30


def with_drift(structure: Structure) -> str:
    model = hidden_state_with("drift=True", structure.delay)
    return f"refit with {model}, which follows a load that wanders"


@dataclass(frozen=True)
class Detection:
    """A flaw, how many standard errors it moves a coefficient, and how much misfit it explains."""

    finding: Finding
    shift: float = np.inf
    explained: float = 0.0

    @property
    def matters(self) -> bool:
        return not self.shift <= TOLERATED_SHIFT


class Check(Protocol):
    def examine(self, case: Case) -> Detection | None:
        """The flaw of this check's kind that the logs show, if any.

        Its finding is of a `FindingKind` with `Trait.FAULT`, whose traits say what it explains.
        """


class Case:
    """A stream's statistics, and the model that was fitted to it.

    `fit` is the checks' regression, against which single rows are judged. `own` is the model's, if
    it is a regression that the sums cover; any other is judged by its `innovations`. `declared` is
    the structure before the data had any say, and `known` holds [A, B] where it was given, or NaN.
    The rows are `blurred` if each was resampled from three or more logged ones.
    """

    def __init__(
        self,
        statistics: LogStatistics,
        layout: AuxiliaryLayout,
        structure: Structure,
        plants: PlantEnsemble | None,
        recent: Recent,
        declared: Structure,
        known: Array | None,
        blurred: bool,
    ) -> None:
        self.declared, self.known, self.blurred = declared, known, blurred
        # Every test's level is divided by `looks`, since a stream is checked again at each batch.
        self.recent, self.looks = recent, float(recent.looks(statistics.n_rows, statistics.n_rows))
        self.statistics, self.layout = statistics, layout
        self.structure, self.plants = structure, plants
        self.names, self.d, self.p = layout.names, len(layout.noise), len(layout.names.actions)
        self.fit = AuxiliaryRegression(statistics.products.total, layout.core, layout.targets)
        self.own: AuxiliaryRegression | None = None
        lags, delay = structure.lags, structure.delay or 0
        if (lags, delay) == (layout.lags, layout.delay):
            self.own = self.fit
        elif lags and lags + delay <= layout.reach:
            columns = layout.regressors(lags, delay)
            self.own = AuxiliaryRegression(statistics.products.total, columns, layout.targets)

    @cached_property
    def sample(self) -> RowSample:
        return RowSample(self.statistics, self.layout)

    @cached_property
    def innovations(self) -> Innovations | None:
        """On the stretches that were kept and the latest rows, if the sums do not hold them."""
        if self.own or self.plants is None or self.structure.n_stages or not self.fit.noisy.any():
            return None
        rows, latest = self.statistics.sample, self.recent.rows
        found = Innovations(self.plants, rows + latest if latest else rows, self.d)
        return found if found.used.any(axis=1).sum() >= _FEWEST_ERRORS else None

    @cached_property
    def doubtful(self) -> bool:
        """Whether anything in the sums calls for a closer look at the rows."""
        fit, d = self.own or self.fit, self.d
        effects = (np.abs(fit.slopes) / fit.errors)[1 + d : 1 + d + self.p]
        if self.statistics.outliers.any or effects.max(axis=1).min() < 5:
            return True
        # A state with two far clusters of values has a square that is nearly a line in it.
        squares = self.layout.powers[0, :d]
        if (np.diag(fit.left)[squares] < 0.01 * fit.size[squares]).any():
            return True
        columns = np.append(self.older(fit), self.layout.powers)
        scores = fit.scores(self.unit(columns), np.eye(d))
        return bool(np.abs(scores).max() > -special.ndtri(0.01 / scores.size))

    def older(self, fit: AuxiliaryRegression) -> Array:
        """The past rows' columns that a regression does not use."""
        unused = np.ones(1 + len(self.layout.linear), dtype=bool)
        unused[fit.regressors] = unused[fit.targets] = False
        return np.flatnonzero(unused)

    @cached_property
    def past_products(self) -> Array:
        """The sums for the logged rows alone, over transitions with an older row behind them."""
        products, size = self.statistics.products, len(self.statistics.products.opening)
        total = products.total[:, :size, :size]
        past = total[1:] if len(total) > 1 else total - products.opening
        # Episodes of one step leave nothing but rounding error, which no ridge can be scaled to.
        return past * (past[:, :1, :1] > 0.5)

    @cached_property
    def profiles(self) -> Array:
        """(lag, logged column): how each column's effect is spread over the lags, at unit length.

        Through a hidden state an action works over several steps, and perhaps not in the first.
        """
        fit, c = self.fit, len(self.layout.center)
        if self.layout.lags == 1:
            return np.ones((1, c))
        slopes = np.nan_to_num(fit.slopes[1:]).reshape(-1, c, self.d).transpose(1, 0, 2)
        weights = np.linalg.eigh(np.nan_to_num(slopes @ fit.precision @ slopes.mT))[1][..., -1].T
        return weights * np.sign(weights[np.abs(weights).argmax(axis=0), np.arange(c)])

    @cached_property
    def effects(self) -> Array:
        """The regressors as features, with each input's latest replaced by its whole effect."""
        features, c = np.eye(len(self.layout.core)), len(self.layout.center)
        for k in range(self.d, c):
            features[1 + k :: c, 1 + k] = self.profiles[:, k]
        return features

    @cached_property
    def outputs(self) -> Array:
        """Combinations of the states to test: each alone, then the one that each action moves."""
        moved = self.fit.slopes.T @ self.effects[:, 1 + self.d : 1 + self.d + self.p]
        return np.hstack([np.eye(self.d), self.fit.precision @ moved])

    def levels(self, alpha: float, columns: Array) -> Array:
        """`alpha` shared among tests of (feature, output), given each feature's logged column.

        A faulty action acts along its own effect, and a faulty sensor on its own state, so those
        pairs get most of it.
        """
        return alpha / self.looks * _shares(tuple(columns.tolist()), self.d, self.p)

    def confirmed(
        self,
        fit: AuxiliaryRegression,
        scores: Array,
        limits: Array,
        feature: Callable[[int], Array],
        outputs: Array,
    ) -> tuple[int, int] | None:
        """The (feature, output) furthest past its limit once uneven noise is allowed for.

        `feature(k)` gives the k-th one's values in the sample.
        """
        excess = np.abs(scores) / limits
        if not (excess > 1).any():
            return None
        for flat in np.argsort(-excess, axis=None)[:_MOST_CONFIRMED].tolist():
            k, j = divmod(flat, scores.shape[1])
            if not excess[k, j] > 1:
                break
            target = self.sample.table[:, fit.targets] @ outputs[:, j]
            if excess[k, j] > self.sample.inflation(feature(k), target, fit.regressors):
                return k, j
        return None

    def significant(
        self, fit: AuxiliaryRegression, features: Array, outputs: Array, levels: Array
    ) -> tuple[int, int] | None:
        """`confirmed`, for features that combine the layout's columns, at two-sided levels.

        Features of the logged rows alone are for a fit to `past_products`.
        """
        scores, limits = fit.scores(features, outputs), -special.ndtri(levels / 2)

        def feature(k: int) -> Array:
            sample, size = self.sample, len(features)
            values = sample.table[:, :size] @ features[:, k]
            whole = size == self.layout.width
            return values * (whole | (sample.depth[sample.ends] > self.layout.reach))

        return self.confirmed(fit, scores, limits, feature, outputs)

    def unit(self, columns: Array) -> Array:
        """Features that are single columns."""
        features = np.zeros((self.layout.width, len(columns)))
        features[columns, np.arange(len(columns))] = 1
        return features

    def shift_without(self, transitions: Array) -> float:
        """How many standard errors the slopes move when some of the sample's are left out."""
        size = self.layout.targets[-1] + 1
        total = self.statistics.products.total[:, :size, :size].sum(axis=0, keepdims=True)
        part = self.sample.table[transitions, :size]
        if np.abs(part).max(initial=0) > 1e4:
            return np.inf
        core, targets = self.layout.core, self.layout.targets
        before, after = (
            AuxiliaryRegression(sums, core, targets) for sums in (total, total - part.T @ part)
        )
        if (before.noisy & ~after.noisy).any():
            return np.inf
        return float((np.abs(after.slopes - before.slopes) / after.errors)[1:].max())

    def shift_with(self, fit: AuxiliaryRegression, columns: Array) -> Array:
        """How the slopes move when these columns join the regression."""
        new, slopes = fit.added(columns)
        total = self.statistics.products.total.sum(axis=0)
        base = total[fit.regressors]
        return -solve(base[:, fit.regressors], base[:, new]) @ slopes

    def shift_by_stillness(self, share: float, state: int) -> float:
        """The bias from a share of transitions in which a state wrongly seems not to move."""
        moves = self.fit.slopes[:, state] - (self.layout.core == 1 + state)
        return float(share * (np.abs(moves) / self.fit.errors[:, state])[1:].max())

    def place(self, position: float) -> str:
        """Where a row of the stream is, in the words of the log."""
        rows = self.sample.rows + self.statistics.last
        episode, stage, time = (
            np.interp(position, rows.position, part)
            for part in (rows.episode, rows.stage, rows.time)
        )
        exact = position in rows.position
        if rows.episode[-1] > 0:
            return f"episode {round(episode):,}" + f" step {round(stage):,}" * exact
        # Larger stamps are dates in seconds, which would tell a reader nothing.
        row = round(position) + self.recent.n_forgotten
        return f"row {row:,}" + f" (time {time:.8g})" * bool(exact and abs(time) < 1e8)

    def places(self, positions: Array, most: int = 4) -> str:
        shown = ", ".join(self.place(position) for position in positions[:most])
        return f"{shown}{' and later' * (len(positions) > most)}, counting from 0"

    def trace(self, column: int, marked: Array, title: str) -> Evidence:
        """A logged column against the row, with some of the sample's rows marked."""
        rows, shown = self.sample.rows, self.sample.shown(marked)
        shown = shown[~np.isnan(rows.values[shown, column])]
        x, y = rows.position[shown], rows.values[shown, column]
        return Evidence(title, "row", self.names.columns[column], x, y, marked[shown])


@lru_cache(64)
def _shares(columns: tuple[int, ...], d: int, p: int) -> Array:
    natural = np.array(columns)[:, None] == np.arange(d + p)
    weights = natural * np.repeat([0.3 / d, 0.45 / p], [d, p]) / natural.sum(axis=0)
    weights[:, :d] += 0.25 / (len(columns) * d)
    return weights


def counted(count: int, noun: str, exact: bool = True) -> str:
    return f"{'' if exact else 'at least '}{count:,} {noun}{'' if count == 1 else 's'}"
