"""From the running sums to every member's plant."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lqinfer._checks import Array
from lqinfer.control.dynamics import FittedDynamics, Plants
from lqinfer.control.policy import Randomness
from lqinfer.data.rows import Names, Transitions
from lqinfer.exceptions import NotIdentifiedError
from lqinfer.learning.logs.bias import transition_bias
from lqinfer.learning.logs.regression import Regression, regress
from lqinfer.learning.logs.stream import LogState, Stream
from lqinfer.learning.logs.sums import Plan, unpack
from lqinfer.learning.logs.units import Tally

# With fewer episodes than this, costs are conditional on the logged first states.
ENOUGH_STARTS = 10


@dataclass(frozen=True)
class FittedModel:
    """Every member's plant on the lagged state, and how it was reached."""

    plants: Plants
    randomness: Randomness
    dynamics: FittedDynamics
    regressions: list[Regression]
    plan: Plan
    head: Transitions
    length: int
    tally: Tally
    n_starts: int

    def row_terms(self) -> tuple[Array, Array]:
        """For the first transitions: residuals, and each row's pull on the slopes."""
        first = self.regressions[0]
        residuals = np.empty((len(self.head), first.to_residuals.shape[1]))
        influence = np.empty((len(self.head), first.to_influence.shape[1]))
        for t, (basis, fit) in enumerate(zip(self.plan.bases, self.regressions, strict=True)):
            own = self.head.stage == t if len(self.regressions) > 1 else slice(None)
            rows = basis.apply(self.head.values[own])
            residuals[own], influence[own] = rows @ fit.to_residuals, rows @ fit.to_influence
        return residuals, influence


def fit_model(stream: Stream, state: LogState, n_stages: int, correct_bias: bool) -> FittedModel:
    head = state.head
    if head is None or not len(head):
        lost = f" ({state.n_dropped} were dropped at gaps or missing values)" * (
            state.n_dropped > 0
        )
        raise NotIdentifiedError(f"too few data: there is no usable transition{lost}")
    plan, sums = (state.plan, state.sums) if state.plan and state.sums else stream.settled(head)
    choice = 0 if sums.tallies[0].ample else len(plan.lengths) - 1
    fits = []
    for t in range(n_stages):
        products, starts = unpack(sums.totals[choice, t], plan)
        stage = t if stream.n_stages else None
        fits.append(
            regress(products, plan.bases[t], stream.names, stream.lags, stream.intercept, stage)
        )
        if t == 0:
            first_states, n_starts = _first_states(starts, plan, head), round(starts[0, 0, 0])
    names = stream.names.lagged(stream.lags)
    n_inputs = len(names.states) + len(names.actions)
    level = np.average([fit.mean[n_inputs:] for fit in fits], 0, [fit.n_rows for fit in fits])
    plants, noise = _plants(fits, stream.names, stream.lags, level)
    if correct_bias:
        # Every member's A shifts alike, keeping its prediction at the mean state.
        bias = transition_bias(plants, fits[0], head, stream.intercept)
        plants.A[:, 0] -= bias
        plants.drift[:, 0, :, 0] += stream.intercept * bias @ fits[0].mean[: len(bias)]
    own = slice(None) if stream.n_stages else 0
    A, B, drift, cov = (matrix[0, own] for matrix in (*plants, noise))
    return FittedModel(
        plants=plants,
        randomness=Randomness(*first_states, noise),
        dynamics=FittedDynamics(A, B, drift, cov, level, names),
        regressions=fits,
        plan=plan,
        head=head,
        length=plan.lengths[choice],
        tally=sums.tallies[choice],
        n_starts=n_starts,
    )


def _plants(fits: list[Regression], names: Names, lags: int, level: Array) -> tuple[Plants, Array]:
    """Fitted equations for the present states, and exact shifts for their lags."""
    d, p = len(names.states), len(names.actions)
    n = lags * d + (lags - 1) * p
    members = len(fits[0].slopes)
    table = np.zeros((members, len(fits), n, n + p + len(level)))
    drift = np.zeros((members, len(fits), n, 1 + len(level)))
    noise = np.zeros((members, len(fits), n, n))
    for t, fit in enumerate(fits):
        table[:, t, :d], noise[:, t, :d, :d] = fit.slopes.mT, fit.noise
        drift[:, t, :d, 0] = fit.intercept + level @ fit.slopes[:, n + p :]
    sources = np.r_[: (lags - 1) * d, n : n + p, lags * d : n - p][: n - d]
    table[:, :, np.arange(d, n), sources] = 1
    drift[..., 1:] = table[..., n + p :]
    return Plants(table[..., :n], table[..., n : n + p], drift), noise


def _first_states(starts: Array, plan: Plan, head: Transitions) -> tuple[Array, Array]:
    """Every member's mean and covariance of the first state."""
    d, count = plan.n_states, round(starts[0, 0, 0])
    if count == 0:
        return np.tile(head.values[0, :d], (len(starts), 1)), np.zeros((len(starts), d, d))
    moments = (starts if count >= ENOUGH_STARTS else starts[[0] * len(starts)]).copy()
    moments /= moments[:, :1, :1].copy()
    center, back = moments[:, :1, 1:], plan.bases[0].inverse(d)
    cov = back.T @ (moments[:, 1:, 1:] - center.mT * center) @ back
    return plan.bases[0].shift[:d] + center[:, 0] @ back, cov
