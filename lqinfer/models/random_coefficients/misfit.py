"""Whether something other than random coefficients is behind the errors."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from lqinfer.bootstrap.groups import group_sums, grouped_p_value
from lqinfer.bootstrap.units import unit_keys
from lqinfer.data.clock import places_in_runs
from lqinfer.data.rows import Transitions
from lqinfer.exceptions import Finding
from lqinfer.models.gram import least_squares
from lqinfer.models.lag_search import LONGEST_DELAY
from lqinfer.models.random_coefficients.stream import VariationStream
from lqinfer.models.shifts import shift_p_value
from lqinfer.models.variation_evidence import earlier
from lqinfer.support.finding_kinds import MORE_THAN_VARIATION
from lqinfer.support.types import Array

_LEVEL, _LEVEL_OF_FIRST_STATE = 0.001, 0.005
_ENOUGH_UNITS, _NEARLY = 100, 10
CHANGE = "the plant changes along the log", "Fit the latest part alone."


def misfit(stream: VariationStream) -> tuple[str, str] | None:
    """What else explains the first errors, if anything clearly does; and what to do about it."""
    state = stream.completed
    assert state.fit and state.first
    head, (z, plain) = state.first, state.fit.frame.white(state.first)
    # Per step, least squares' errors are innovations too, and no quiet stretch can outweigh them.
    kinds = [state.fit.pulls(head), *[plain] * (state.per == "step")]
    keys = unit_keys(head, state.length)
    found = []
    for further, rows, count, meaning in _further_regressors(state, head, z):
        if rows.sum() > 3 * (z.shape[1] + further.shape[1]):
            new = _new(further, z, rows)
            p_value = min(_p_value(new, pulls, head, keys) for pulls in kinds)
            found.append((len(kinds) * count * p_value, meaning))
    if state.per == "episode":
        # A step near either end is hardly a trend, and passes for a second kind of episode.
        found.append((shift_p_value(z, plain, head), CHANGE))
    least, meaning = min(found, default=(1.0, ("", "")))
    return meaning if least < _LEVEL else None


def misfit_findings(stream: VariationStream) -> list[Finding]:
    if not (found := misfit(stream)):
        return []
    problem = f"Random coefficients do not explain all: {found[0]}, so the intervals may miss."
    return [MORE_THAN_VARIATION(problem, found[1])]


def first_state_findings(stream: VariationStream) -> list[Finding]:
    """Per episode: whether the coefficients go with the first state, which the model rules out."""
    state, d = stream.completed, len(stream.names.states)
    assert state.fit and state.first
    if state.per != "episode":
        return []
    head, z = state.first, state.fit.frame.white(state.first)[0]
    pulls, keys = state.fit.pulls(head), unit_keys(head, state.length)
    first = head.values[np.arange(len(head)) - places_in_runs(head.episode), :d]
    first, varying = first - first.mean(axis=0), z[:, : state.fit.frame.n_varying]
    p_values = np.ones(d)
    for j in np.flatnonzero(first.std(axis=0) > 1e-9 * head.values[:, :d].std(axis=0)):
        further = varying * first[:, [j]]
        p_values[j] = _p_value(_new(further, z, np.ones(len(z), dtype=bool)), pulls, head, keys)
    if d * p_values.min() >= _LEVEL_OF_FIRST_STATE:
        return []
    name = stream.names.states[p_values.argmin()]
    problem = (
        f"An episode's coefficients or its baseline go with its first {name!r}. The model takes "
        "them to be unrelated, so the gains, the first stage's above all, are biased."
    )
    advice = f"Split the episodes by their first {name!r}, and fit each part on its own."
    return [MORE_THAN_VARIATION(problem, advice)]


def _new(further: Array, z: Array, rows: Array) -> Array:
    """An orthonormal basis of what z leaves of further regressors, on these rows."""
    new = (further - z @ least_squares(z[rows], further[rows])) * rows[:, None]
    values, vectors = np.linalg.eigh(new.T @ new)
    kept = values > 1e-8 * (further**2).sum(axis=0).max() + 1e-200
    return np.asarray(new @ (vectors[:, kept] / np.sqrt(values[kept])))


def _p_value(regressors: Array, pulls: Array, head: Transitions, keys: Array) -> float:
    terms = (regressors[:, :, None] * pulls[:, None]).reshape(len(head), -1)
    sizes = group_sums(ones := np.ones(len(head)), keys)
    p_value = grouped_p_value(group_sums(terms, keys), sizes)
    if head.group is None and len(sizes) < _ENOUGH_UNITS:
        # A few long episodes could never show anything. Their rows are nearly independent.
        return min(p_value, _NEARLY * grouped_p_value(terms, ones))
    return p_value


def _further_regressors(
    state: VariationStream, head: Transitions, z: Array
) -> Iterator[tuple[Array, Array, int, tuple[str, str]]]:
    """Each with the rows that have them, the number of such tests, and their meaning."""
    (d, p, _), every = map(len, state.names), np.ones(len(z), dtype=bool)
    memory = (
        "the errors depend on earlier rows, as with noisy sensors or hidden state",
        "Log the missing state, or refit with HiddenState(), which takes the plant to be fixed.",
    )
    yield *earlier(head, z[:, 1:], 1), 1, memory
    lags = range(2, min(int(head.stage.max()), LONGEST_DELAY) + 1)
    late = "an action takes effect late", "Shift its column by its dead time."
    for lag in lags:
        yield *earlier(head, z[:, 1 : 1 + p], lag), len(lags), late
    columns = head.values[:, : d + p] - head.values[:, : d + p].mean(axis=0)
    columns = np.clip(columns / columns.std(axis=0), -4, 4)
    bent = "the plant is not linear", "Log a narrower range, or transform the columns."
    for powers in (columns**2, columns**3):
        yield powers, every, 2, bent
    place = np.linspace(-1, 1, len(z))[:, None]
    for course in (place, np.abs(place)):
        yield z * course, every, 2, CHANGE
    if head.episode[-1] > head.episode[0]:
        staged = "the dynamics change with the stage", "Refit with LeastSquares(time_varying=True)."
        yield z * (head.stage / max(head.stage.max(), 1))[:, None], every, 1, staged
