"""The expected excess cost after an experiment, trace(H F^-1) / 2, a term for each part of a model.

Errors are in units in which the information so far is the identity. Each step of a path then adds
the products of its features, which are the predictions' slopes in those errors, over the noise.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from lqinfer.analysis.excitation import carried, carried_back
from lqinfer.control.linalg import pair_products, upper_triangle
from lqinfer.support.types import Array


class Term(ABC):
    """`counted` (episode, t) is 1 for each step that will be fitted, and 0 for the others.

    Features are (episode, t, equation, error), for the steps of `stages`.
    """

    stages = slice(None)

    def __init__(self, curvature: Array, counted: Array) -> None:
        self.curvature, self.weights = curvature, counted
        self.before = self.expected = np.eye(len(curvature))

    @abstractmethod
    def features(self, rows: Array) -> Array: ...

    @abstractmethod
    def pulled_back(self, rows: Array, on_features: Array) -> Array:
        """From a gradient in the features to one in the rows."""

    @property
    def now(self) -> float:
        return float(np.trace(self.curvature)) / 2

    def expect(self, scatter: Array) -> None:
        """Count on what the noise will tell, given draws (draw, episode, t, column) of it."""
        sums = sum(self._sums(self.features(self._rows(draw))) for draw in scatter)
        self.expected = self.before + sums / len(scatter)

    def size(self, path: Array) -> float:
        return float(np.abs(self.features(self._rows(path))).max(initial=0))

    def after(self, path: Array) -> float:
        """The excess cost after one noisy path."""
        return self._cost(self.before + self._sums(self.features(self._rows(path))))[0]

    def on_average(self, path: Array, gradient: Array | None = None) -> float:
        """The excess cost after a mean path. Its gradient in the path is added to `gradient`."""
        features = self.features(rows := self._rows(path))
        value, slope = self._cost(self.expected + self._sums(features))
        if gradient is not None:
            self._rows(gradient)[:] += self.pulled_back(rows, self._through_sums(features, slope))
        return value

    def _rows(self, path: Array) -> Array:
        return path[:, :-1][:, self.stages]

    def _sums(self, features: Array) -> Array:
        return _products(features, self.weights[:, self.stages])

    def _cost(self, sums: Array) -> tuple[float, Array]:
        inverse = np.linalg.inv(sums)
        return float(np.vdot(self.curvature, inverse)) / 2, -inverse @ self.curvature @ inverse / 2

    def _through_sums(self, features: Array, slope: Array) -> Array:
        return _through_products(features, self.weights[:, self.stages], slope)


class RegressionTerm(Term):
    """Equations that share their regressors share their sums, so H is summed over them."""

    def __init__(
        self, curvature: Array, counted: Array, whitening: Array, stage: int | None
    ) -> None:
        super().__init__(curvature, counted)
        self.whitening = whitening
        self.stages = slice(None) if stage is None else slice(stage, stage + 1)

    def features(self, rows: Array) -> Array:
        return (rows @ self.whitening)[:, :, None]

    def pulled_back(self, rows: Array, on_features: Array) -> Array:
        return on_features[:, :, 0] @ self.whitening.T


class FadingTerm(RegressionTerm):
    """With forgetting, the errors' covariance is a sandwich of sums under w and under w^2."""

    def __init__(
        self, curvature: Array, counted: Array, whitening: Array, half_life: float, newest: float
    ) -> None:
        super().__init__(curvature, counted, whitening, None)
        later = counted.sum() - np.cumsum(counted).reshape(counted.shape)
        self.weights = newest * counted * np.exp2(-later / half_life)
        # The floor keeps a direction that no action reaches from dividing by zero.
        kept = max(np.exp2(-counted.sum() / half_life), 1e-8)
        self.before = self.expected = np.stack([kept * self.before, kept**2 * self.before])

    def _sums(self, features: Array) -> Array:
        return np.stack([_products(features, self.weights**power) for power in (1, 2)])

    def _cost(self, sums: Array) -> tuple[float, Array]:
        inverse = np.linalg.inv(sums[0])
        inner = inverse @ self.curvature @ inverse / 2
        outer = inner @ sums[1] @ inverse
        return float(np.vdot(inner, sums[1])), np.stack([-outer - outer.T, inner])

    def _through_sums(self, features: Array, slope: Array) -> Array:
        first, second = (
            _through_products(features, self.weights ** (k + 1), slope[k]) for k in (0, 1)
        )
        return first + second


class PredictorTerm(Term):
    """Errors that move a predictor's state by `effects` @ row, of which it keeps `memory`.

    `effects` is (error, state, column). `whitener` takes the state to readings over their noise.
    `each_step` is what a step tells whatever the actions.
    """

    def __init__(
        self,
        curvature: Array,
        counted: Array,
        effects: Array,
        memory: Array,
        whitener: Array,
        each_step: Array | float = 0.0,
    ) -> None:
        super().__init__(curvature, counted)
        self.effects, self.memory, self.whitener = effects, memory[None], whitener
        self.before = self.expected = self.before + counted.sum() * each_step

    def features(self, rows: Array) -> Array:
        moves = rows @ self.effects.mT[:, None]
        states = carried(self.memory, moves.reshape(-1, *moves.shape[2:])).reshape(moves.shape)
        return np.moveaxis(states @ self.whitener.T, 0, -1).copy()

    def pulled_back(self, rows: Array, on_features: Array) -> Array:
        on_states = np.moveaxis(on_features, -1, 0).copy() @ self.whitener
        moves = carried_back(self.memory, on_states.reshape(-1, *on_states.shape[2:]))
        return np.tensordot(moves.reshape(on_states.shape), self.effects, ([0, 3], [0, 1]))


class CostTerm(Term):
    """A learned cost, whose regressors are the products of the columns rows @ `transform`."""

    def __init__(
        self, curvature: Array, counted: Array, transform: Array, whitening: Array
    ) -> None:
        super().__init__(curvature, counted)
        self.transform, self.whitening = transform, whitening
        self.pairs, self.scatter = upper_triangle(transform.shape[1]), np.zeros(1)

    def expect(self, scatter: Array) -> None:
        """The noise's share does not add to the plan's here, so one draw of it joins the path."""
        self.scatter = scatter[0]

    def on_average(self, path: Array, gradient: Array | None = None) -> float:
        return super().on_average(path + self.scatter, gradient)

    def features(self, rows: Array) -> Array:
        return (pair_products(rows @ self.transform) @ self.whitening)[:, :, None]

    def pulled_back(self, rows: Array, on_features: Array) -> Array:
        z, (i, j) = rows @ self.transform, self.pairs
        on_terms = on_features[:, :, 0] @ self.whitening.T
        return (
            on_terms * z[..., j] @ self.transform.T[i] + on_terms * z[..., i] @ self.transform.T[j]
        )


def _products(features: Array, weights: Array) -> Array:
    k = features.shape[-1]
    return (features * weights[..., None, None]).reshape(-1, k).T @ features.reshape(-1, k)


def _through_products(features: Array, weights: Array, slope: Array) -> Array:
    moved = features.reshape(-1, len(slope)) @ (2 * slope)
    return moved.reshape(features.shape) * weights[..., None, None]
