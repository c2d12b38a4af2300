"""Each action's gain along its logged range, as of a valve that is steep in places or turns over.

The model's errors are regressed on the stretches of a broken line in the action, as the model's
filter passes them on. Unlike a cut of the rows, that counts the effect of a move wherever it ends.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lqinfer.analysis.plausible.family import PlantFamily, Predictor, Source
from lqinfer.analysis.plausible.local import FAINTEST, between, regression, shrunk
from lqinfer.control.linalg import square_root
from lqinfer.diagnostics.innovations import Innovations
from lqinfer.support.types import Array

_STRETCHES, _FEWEST_ROWS = 10, 100
# Under a periodic action a coarse sensor's errors repeat, and so mimic a bend at each period's own
# places. A real bend is the same in every part of the log.
_BLOCKS = 20
# Standard errors below 0 for a gain to count as reversed. Fewer do at the ends, where an action
# that overshoots runs off.
_REVERSED = np.r_[1.3, np.full(_STRETCHES - 2, 2.5), 1.3]
# The number of stretches over which gains are alike.
_SMOOTHNESS = (0.3, 1.5, 5.0)


class ActionCurve(NamedTuple):
    """`gains` are over the model's, between `knots`, and `spreads` are their standard errors.

    `bend` is what the curve adds to the action, on average over the log, from the first knot on.
    """

    action: int
    knots: Array
    gains: Array
    spreads: Array
    bend: float

    def reach(self, limits: Array) -> Array:
        """The limits at which the model's action would do what the real one does at `limits`."""
        levels = np.append(0, np.cumsum((self.gains - 1) * np.diff(self.knots)))
        points = np.concatenate([limits, self.knots.clip(*limits)])
        effects = points + np.interp(points, self.knots, levels - self.bend)
        return np.array([effects.min(), effects.max()])

    def within(self, limits: Array) -> Array:
        """The stretches of which a fair part lies within the limits."""
        ends = self.knots.clip(*limits)
        return np.flatnonzero(np.diff(ends) >= 0.25 * np.diff(ends).max())

    def reverses(self, limits: Array) -> bool:
        return bool((self.gains + _REVERSED * self.spreads)[self.within(limits)].min() < 0)

    @property
    def one_way(self) -> tuple[float, float]:
        """The longest range over which the action clearly works as in the model."""
        works = np.r_[False, self.gains > self.spreads, False]
        starts, stops = np.flatnonzero(np.diff(works)).reshape(-1, 2).T
        if not len(starts):
            return self.knots[0], self.knots[-1]
        k = (stops - starts).argmax()
        return self.knots[starts[k]], self.knots[stops[k]]

    def extremes(
        self, limits: Array, predictor: Predictor, name: str, count: int
    ) -> Iterator[PlantFamily]:
        """The plant where the gain is least and most. What holds at both holds between them."""
        kept, p = self.within(limits), predictor.N.shape[-1]
        half = np.random.default_rng(2).standard_normal(count // 2)
        normal, own = np.column_stack([half, -half]).ravel(), np.eye(p)[self.action]
        ends = (side * self.gains[kept] + self.spreads[kept] for side in (-1, 1))
        least = -np.inf if self.reverses(limits) else FAINTEST
        for k in dict.fromkeys(kept[end.argmax()] for end in ends):
            draws = np.maximum(self.gains[k] + self.spreads[k] * normal, least) - 1
            draws = draws[:, None, None, None] * own
            family = predictor.changed(Source.LOCAL, 0 * draws[..., :1], predictor.N * draws)
            gains = 1 + (max(self.gains[k], least) - 1) * own
            yield replace(family, where=between(name, self.knots, k), gains=gains)


def action_curves(errors: Innovations, p: int) -> Iterator[ActionCurve]:
    """Those that are bent beyond doubt."""
    if errors.used.any(axis=1).sum() < _FEWEST_ROWS:
        return
    for j, column in enumerate(range(errors.d, errors.d + p)):
        z = errors.z[:, column]
        low, high = np.quantile(z, [0.005, 0.995])
        knots = np.linspace(low, high, _STRETCHES + 1)
        stretches = z[:, None].clip(knots[:-1], knots[1:]) - knots[:-1]
        effect = errors.effects[:, [j] * _STRETCHES]
        features = errors.driving(stretches - stretches.mean(axis=0), effect)
        information, score = regression(features, errors.white, errors.used, _BLOCKS)
        if knots[-1] > knots[0] and (found := _likeliest(information, score)):
            (mean, cov), scale = found, errors.scale[column]
            ends, spreads = errors.center[column] + scale * knots, np.sqrt(np.diag(cov))
            yield ActionCurve(j, ends, 1 + mean, spreads, scale * stretches.mean(axis=0) @ mean)


def _likeliest(information: Array, score: Array) -> tuple[Array, Array] | None:
    """The posterior mean and covariance of the slopes, for a curve as smooth as the log says."""
    apart, best, evidence = np.subtract.outer(*[np.arange(_STRETCHES)] * 2), None, 0.0
    for width in _SMOOTHNESS:
        root = square_root(np.exp(-0.5 * (apart / width) ** 2))
        found = shrunk((root.T @ information @ root)[None], (score @ root)[None], _STRETCHES)
        if found and found.evidence > evidence:
            best, evidence = (root @ found.mean[0], root @ found.cov[0] @ root.T), found.evidence
    return best
