"""Episodes that met the same shocks, in a log that gives them no groups."""

from __future__ import annotations

import numpy as np
from scipy import special

from lqinfer.data.rows import Transitions
from lqinfer.diagnostics.case import Case, Detection
from lqinfer.diagnostics.checks.correlation import model_residuals
from lqinfer.exceptions import Evidence
from lqinfer.support.finding_kinds import SHARED_SHOCKS
from lqinfer.support.types import Array

_ALPHA = 0.002
# Each episode is set against the mean of this many before it.
_SPANS = (1, 4, 16)
_FEWEST_EPISODES, _MOST_STEPS, _LAGS_SHOWN = 16, 200, 40


class SharedShocks:
    """An episode's errors are like those of the episodes just before it, step for step."""

    def examine(self, case: Case) -> Detection | None:
        last = case.statistics.last
        if last.group is not None or last.episode[0] + 1 < _FEWEST_EPISODES:
            return None
        errors = _by_step(model_residuals(case))
        if len(errors) < _FEWEST_EPISODES:
            return None
        totals = np.cumsum(np.pad(errors, [(max(_SPANS) + 1, 0), (0, 0), (0, 0)]), axis=0)
        before = np.array([(totals[k:-1] - totals[: -1 - k])[-len(errors) :] for k in _SPANS])
        # Whole episodes are the terms, so nothing that goes on within one can raise the alarm.
        terms = np.einsum("ktj,sktj->skj", errors, before)
        scores = terms.sum(axis=1) / np.sqrt(np.square(terms).sum(axis=1) + 1e-300)
        if not scores.max() > -special.ndtri(_ALPHA / (scores.size * case.looks)):
            return None
        sizes = np.square(errors).sum(axis=(0, 1)) * np.square(before).sum(axis=(1, 2)) + 1e-300
        explained = case.fit.n * float((terms.sum(axis=1) ** 2 / sizes).sum(axis=1).max())
        j = int(scores.max(axis=0).argmax())
        evidence = _across_episodes(errors[..., j], case.names.states[j])
        problem = (
            f"Episodes that follow one another share shocks in {case.names.states[j]!r}: their "
            f"residuals at the same step are correlated ({evidence.y[0]:+.2f} for neighbors). They "
            "were resampled as if independent, so the intervals are too narrow."
        )
        advice = (
            "Label each episode with what it shares, such as its day: Trajectories(groups=), or "
            "group= when reading (--group). If the shock is logged, pass it as disturbances=."
        )
        return Detection(SHARED_SHOCKS(problem, advice, evidence), np.inf, explained)


def _by_step(residuals: Transitions) -> Array:
    """(episodes, steps, states), 0 where there is none.

    The means of each step and of each episode are taken out, as those are other checks' marks.
    """
    residuals = residuals[residuals.stage < _MOST_STEPS]
    episodes, episode = np.unique(residuals.episode, return_inverse=True)
    shape = len(episodes), residuals.stage.max(initial=0) + 1
    errors, held = np.zeros((*shape, residuals.values.shape[1])), np.zeros((*shape, 1))
    errors[episode, residuals.stage], held[episode, residuals.stage] = residuals.values, 1
    for axis in (0, 1):
        counts = np.maximum(held.sum(axis, keepdims=True), 1)
        errors -= held * errors.sum(axis, keepdims=True) / counts
    return errors


def _across_episodes(errors: Array, name: str) -> Evidence:
    lags = np.arange(1, min(_LAGS_SHOWN, len(errors) // 2) + 1)
    pairs = np.array([np.count_nonzero(errors[lag:] * errors[:-lag]) for lag in lags]).clip(min=1)
    products = np.array([np.vdot(errors[lag:], errors[:-lag]) for lag in lags])
    values, margin = products / pairs / np.mean(errors[errors != 0] ** 2), 2 / np.sqrt(pairs)
    return Evidence(
        f"Correlation of the residuals of {name} between episodes",
        "episodes apart",
        "correlation",
        lags,
        values,
        marked=np.abs(values) > margin,
        expected=np.zeros(len(lags)),
        margin=margin,
        joined=True,
    )
