"""From the running sums to every replica's plant."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lqinfer.bootstrap.units import UnitSizes
from lqinfer.control.dynamics import Plants
from lqinfer.control.policy import Randomness
from lqinfer.exceptions import NotIdentifiedError
from lqinfer.models.least_squares.bias import transition_bias
from lqinfer.models.least_squares.regression import Regression, regress
from lqinfer.models.least_squares.stream import LeastSquaresState, Stream
from lqinfer.models.least_squares.sums import SumLayout, unpack
from lqinfer.records.rows import Names, Transitions
from lqinfer.support.types import Array

# With fewer episodes than this, costs are conditional on the logged first states.
ENOUGH_STARTS = 10


@dataclass(frozen=True)
class FittedModel:
    """Every replica's plant on the lagged state, and how it was reached."""

    plants: Plants
    randomness: Randomness
    disturbance_mean: Array
    regressions: list[Regression]
    layout: SumLayout
    head: Transitions
    length: int
    unit_sizes: UnitSizes
    n_starts: int

    def row_terms(self) -> tuple[Array, Array]:
        """For the first transitions: residuals, and each row's pull on the slopes."""
        first = self.regressions[0]
        residuals = np.empty((len(self.head), first.to_residuals.shape[1]))
        influence = np.empty((len(self.head), first.to_influence.shape[1]))
        for t, (basis, fit) in enumerate(zip(self.layout.bases, self.regressions, strict=True)):
            own = self.head.stage == t if len(self.regressions) > 1 else slice(None)
            rows = basis.apply(self.head.values[own])
            residuals[own], influence[own] = rows @ fit.to_residuals, rows @ fit.to_influence
        return residuals, influence


def fit_model(stream: Stream, state: LeastSquaresState, correct_bias: bool) -> FittedModel:
    head = state.head
    if head is None or not len(head):
        lost = f" ({state.n_dropped} were dropped at gaps or missing values)" * (
            state.n_dropped > 0
        )
        raise NotIdentifiedError(f"too few data: there is no usable transition{lost}")
    layout, sums = (
        (state.layout, state.sums) if state.layout and state.sums else stream.settled(head)
    )
    assert sums
    choice = 0 if sums.unit_sizes[0].ample else len(layout.lengths) - 1
    fits = []
    for t in range(stream.n_stages or 1):
        products, starts = unpack(sums.totals[choice, t], layout)
        stage = t if stream.n_stages else None
        fits.append(
            regress(products, layout.bases[t], stream.names, stream.lags, stream.intercept, stage)
        )
        if t == 0:
            first_states, n_starts = _first_states(starts, layout, head), round(starts[0, 0, 0])
    names = stream.names.lagged(stream.lags)
    n_inputs = len(names.states) + len(names.actions)
    level = np.average([fit.mean[n_inputs:] for fit in fits], 0, [fit.n_rows for fit in fits])
    plants, noise = _plants(fits, stream.names, stream.lags, level)
    if correct_bias:
        # Every replica's A shifts alike, keeping its prediction at the mean state.
        bias = transition_bias(plants, fits[0], head, stream.intercept)
        plants.A[:, 0] -= bias
        plants.drift[:, 0, :, 0] += stream.intercept * bias @ fits[0].mean[: len(bias)]
    return FittedModel(
        plants=plants,
        randomness=Randomness(*first_states, noise),
        disturbance_mean=level,
        regressions=fits,
        layout=layout,
        head=head,
        length=layout.lengths[choice],
        unit_sizes=sums.unit_sizes[choice],
        n_starts=n_starts,
    )


def _plants(fits: list[Regression], names: Names, lags: int, level: Array) -> tuple[Plants, Array]:
    """Fitted equations for the present states, and exact shifts for their lags."""
    d, p = len(names.states), len(names.actions)
    n = lags * d + (lags - 1) * p
    ensemble_size = len(fits[0].slopes)
    table = np.zeros((ensemble_size, len(fits), n, n + p + len(level)))
    drift = np.zeros((ensemble_size, len(fits), n, 1 + len(level)))
    noise = np.zeros((ensemble_size, len(fits), n, n))
    for t, fit in enumerate(fits):
        table[:, t, :d], noise[:, t, :d, :d] = fit.slopes.mT, fit.noise
        drift[:, t, :d, 0] = fit.intercept + level @ fit.slopes[:, n + p :]
    sources = np.r_[: (lags - 1) * d, n : n + p, lags * d : n - p][: n - d]
    table[:, :, np.arange(d, n), sources] = 1
    drift[..., 1:] = table[..., n + p :]
    return Plants(table[..., :n], table[..., n : n + p], drift), noise


def _first_states(starts: Array, layout: SumLayout, head: Transitions) -> tuple[Array, Array]:
    """Every replica's mean and covariance of the first state."""
    d, count = layout.n_states, round(starts[0, 0, 0])
    if count == 0:
        return np.tile(head.values[0, :d], (len(starts), 1)), np.zeros((len(starts), d, d))
    moments = (starts if count >= ENOUGH_STARTS else starts[[0] * len(starts)]).copy()
    moments /= moments[:, :1, :1].copy()
    center, back = moments[:, :1, 1:], layout.bases[0].inverse(d)
    cov = back.T @ (moments[:, 1:, 1:] - center.mT * center) @ back
    return layout.bases[0].shift[:d] + center[:, 0] @ back, cov
