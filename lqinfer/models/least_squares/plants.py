"""From the running sums to every replica's plant."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lqinfer.bootstrap.units import Sizes, unit_sizes
from lqinfer.control.dynamics import Plants
from lqinfer.control.linalg import between
from lqinfer.control.policy import Randomness
from lqinfer.data.rows import Names, Transitions, empty_column_note
from lqinfer.exceptions import Finding, NotIdentifiedError
from lqinfer.models.least_squares.bias import CoefficientBias, transition_bias
from lqinfer.models.least_squares.design import Design
from lqinfer.models.least_squares.regression import (
    Regression,
    plant_widening,
    regress,
    widened_covariances,
    with_replicas,
)
from lqinfer.models.least_squares.stale import stale_findings
from lqinfer.models.least_squares.stream import LeastSquaresState, Stream
from lqinfer.models.least_squares.sums import SumLayout, unpack
from lqinfer.support.types import Array

# With fewer episodes than this, costs are conditional on the logged first states.
ENOUGH_STARTS = 10


@dataclass(frozen=True)
class FittedModel:
    """Every replica's plant on the lagged state, and how it was reached."""

    design: Design
    # Of the regressors.
    names: Names
    first_effects: list[int]
    plants: Plants
    # What the replicas' deviations have yet to be multiplied by.
    widening: float
    # (replica, stage, lag, state, disturbance): the part of E that comes from each past value.
    past_effects: Array
    randomness: Randomness
    disturbance_mean: Array
    regressions: list[Regression]
    # How far the replicas' slopes were moved to undo the bias of least squares.
    shift: Array
    # The first transitions, or the latest if the fit forgets.
    head: Transitions
    # For the head: residuals, and each row's pull on the slopes.
    residuals: Array
    influence: Array
    length: int
    unit_sizes: Sizes
    n_units: int
    n_starts: int
    half_life: float | None
    findings: list[Finding]


def fit_model(stream: Stream, state: LeastSquaresState, correct_bias: bool) -> FittedModel:
    state = stream.summed(stream.designed(state))
    head, design, bootstrap = state.head, state.design, stream.bootstrap
    if head is None or design is None or not len(head):
        lost = f" ({state.n_dropped} were dropped at gaps or missing values)"
        raise NotIdentifiedError(
            f"too few data: there is no usable transition{lost * (state.n_dropped > 0)}"
            + empty_column_note(state.tail, state.names)
        )
    layout, sums = (
        (state.layout, state.sums) if state.layout and state.sums else stream.settled(design, head)
    )
    assert sums and state.tail
    choice = 0 if sums.unit_sizes[0].ample else len(layout.lengths) - 1
    sizes, known, fits = sums.unit_sizes[choice], stream.known(design), []
    totals, (effective, n_units) = sums.totals[choice], (sizes.effective, sizes.count)
    first = head.values[0]
    if stream.forgetting and state.latest:
        # Scaled to the equal rows that they are as good as, the sums need no other allowance.
        n_rows = round(stream.forgetting.effective(sizes.total))
        totals, head = totals * (n_rows / totals[0, 0, 0]), state.latest[-n_rows:]
        effective, n_units = stream.forgetting.effective_units(sizes, state.latest)
    residuals, influence = (np.empty((size, len(head))).T for size in known.shape[::-1])
    for t, basis in enumerate(layout.bases):
        products, starts = unpack(totals[t], layout)
        stage = t if stream.n_stages else None
        fit = regress(
            products[..., 0].copy(), basis, stream.names, design, known, stream.intercept, stage
        )
        own = head.stage == t if stream.n_stages else slice(None)
        count = fit.n_rows if stream.n_stages else effective
        if stream.n_stages and head.group is not None:
            # A late stage may have fewer groups, which the head shows if it holds all the rows.
            there = unit_sizes(head[own], layout.lengths[0]) if len(head) == sizes.total else sizes
            count, n_units = min(count, there.effective), min(n_units, there.count)
        fits.append(with_replicas(fit, products, bootstrap, count))
        rows = basis.apply(head.values[own])
        residuals[own] = (fit.to_residuals.T @ rows.T).T
        influence[own] = (fit.to_influence.T @ rows.T).T
        if t == 0:
            n_starts = round(starts[0, 0, 0])
            mean, cov = _first_states(starts, layout, first)
            widening = plant_widening(bootstrap, n_starts if head.group is None else count)
            first_states = mean[0] + widening * (mean - mean[0]), widened_covariances(cov, widening)

    n_inputs, m = layout.n_states + len(stream.names.actions), len(stream.names.disturbances)
    means = [fit.mean[n_inputs : n_inputs + m] for fit in fits]
    level = np.average(means, 0, [fit.n_rows for fit in fits])
    shift, findings = np.zeros(known.shape), []
    if stream.forgetting and state.latest:
        names = design.names(stream.names)
        findings = stale_findings(fit, state.latest, stream.forgetting, names, sizes.total)
    if not stream.n_stages:
        n_episodes = int(state.tail.episode[-1]) + 1
        bias = CoefficientBias(fit, head, rows, n_episodes, stream.intercept)
        change = -bias.estimate()
        shift = fit.moved(change[..., None]).slopes[0] - fit.slopes[0]
        own_change = 0 * change
        if correct_bias and np.isnan(known).all():
            plant = _plants([fit], stream.names, design, level)[0]
            own_change = fit.keeping_mean(
                -transition_bias(plant, fit, head, stream.intercept).T, stream.intercept
            )
        elif correct_bias:
            # Pope's formula has no place for known entries.
            own_change = change
        changes = own_change[..., None].repeat(1 + bootstrap.n_replicas, axis=-1)
        if bootstrap.correction:
            errors = fits[0].slopes[1:] - fits[0].slopes[0]
            changes[..., 1:] = -bias.at_replicas(-change, errors)
        fits = [fits[0].moved(changes)]
    plants, past_effects, noise = _plants(fits, stream.names, design, level)
    return FittedModel(
        design=design,
        names=design.names(stream.names),
        first_effects=design.first_effects(stream.names),
        plants=plants,
        widening=1.0 if bootstrap.correction else bootstrap.resampling(1).widening,
        past_effects=past_effects,
        randomness=Randomness(*first_states, noise),
        disturbance_mean=level,
        regressions=fits,
        shift=shift,
        head=head,
        residuals=residuals,
        influence=influence,
        length=layout.lengths[choice],
        unit_sizes=sizes,
        n_units=min(n_units, *(fit.n_rows for fit in fits)) if stream.n_stages else n_units,
        n_starts=n_starts,
        half_life=layout.half_life,
        findings=findings,
    )


def _plants(
    fits: list[Regression], names: Names, design: Design, level: Array
) -> tuple[Plants, Array, Array]:
    """Fitted equations for the readings and exact shifts for the past; past effects; and noise."""
    (d, p, m), n = map(len, names), len(design.names(names).states)
    shape = (len(fits[0].slopes), len(fits))
    table, drift = np.zeros((*shape, n, n + p)), np.zeros((*shape, n, 1 + m))
    effects, noise = np.zeros((*shape, design.disturbance_lags, n, m)), np.zeros((*shape, n, n))
    for t, fit in enumerate(fits):
        table[:, t, :d], noise[:, t, :d, :d] = fit.slopes[:, : n + p].mT, fit.noise
        by_lag = fit.slopes[:, n + p :].reshape(shape[0], design.disturbance_lags, m, d)
        effects[:, t, :, :d] = by_lag.mT
        drift[:, t, :d, 0] = fit.intercept + level @ by_lag.sum(axis=1)
    pairs = list(zip(*design.sources(names), strict=True))
    sources = np.array([pairs.index((column, age - 1)) for column, age in pairs[d:n]], dtype=int)
    table[:, :, np.arange(d, n), sources] = 1
    drift[..., 1:] = effects.sum(axis=2)
    return Plants(table[..., :n], table[..., n:], drift), effects[:, :, 1:], noise


def _first_states(starts: Array, layout: SumLayout, first: Array) -> tuple[Array, Array]:
    """Means (replica, d) and covariances (d, d, replica) of the first state."""
    d, count, size = layout.n_states, round(starts[0, 0, 0]), starts.shape[-1]
    if count == 0:
        return np.tile(first[:d], (size, 1)), np.zeros((d, d, size))
    sums = starts if count >= ENOUGH_STARTS else starts[..., :1].repeat(size, axis=-1)
    moments, back = sums / sums[0, 0], layout.bases[0].inverse(d)
    center = moments[0, 1:]
    cov = between(back, moments[1:, 1:] - center[:, None] * center, back)
    return (layout.bases[0].shift[:d, None] + back.T @ center).T, cov
