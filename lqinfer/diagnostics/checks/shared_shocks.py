"""Episodes that met the same shocks, in a log that gives them no groups."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from lqinfer.data.clock import run_lengths
from lqinfer.data.rows import Transitions
from lqinfer.diagnostics.case import Case, Detection
from lqinfer.diagnostics.checks.correlation import model_residuals
from lqinfer.exceptions import Evidence
from lqinfer.models.variation_evidence import DECISIVE
from lqinfer.support.finding_kinds import SHARED_SHOCKS
from lqinfer.support.types import Array

_ALPHA = 0.002
# Each episode is set against the mean of this many before it. They are powers of two.
_SPANS = (1, 4, 16)
_FEWEST_EPISODES, _MOST_STEPS, _LAGS_SHOWN = 16, 200, 40


class SharedShocks:
    """An episode's errors are like those of the episodes just before it, step for step."""

    def examine(self, case: Case) -> Detection | None:
        last = case.statistics.last
        if last.group is not None or last.episode[0] + 1 < _FEWEST_EPISODES:
            return None
        residuals, names = _with_effects(case, model_residuals(case))
        errors = _by_step(residuals)
        if errors.shape[-1] < _FEWEST_EPISODES:
            return None
        before = _sums_before(errors)
        # Whole episodes are the terms, so nothing that goes on within one can raise the alarm.
        terms = np.array([np.einsum("jtk,jtk->jk", errors, own) for own in before])
        totals = terms.sum(axis=-1)
        scores = totals / np.sqrt(np.vecdot(terms, terms) + 1e-300)
        if not scores.max() > -special.ndtri(_ALPHA / (scores.size * case.looks)):
            return None
        sizes = np.square(errors).sum(axis=(1, 2)) * np.square(before).sum(axis=(2, 3)) + 1e-300
        explained = case.fit.n * float((totals**2 / sizes).sum(axis=1).max())
        j = int(scores.max(axis=0).argmax())
        evidence = _across_episodes(errors[j].T, names[j])
        problem = (
            f"Episodes that follow one another share shocks in {names[j]}: their "
            f"residuals at the same step are correlated ({evidence.y[0]:+.2f} for neighbors). They "
            "were resampled as if independent, so the intervals are too narrow."
        )
        advice = (
            "Label each episode with what it shares, such as its day: Trajectories(groups=), or "
            "group= when reading (--group). If the shock is logged, pass it as disturbances=."
        )
        return Detection(SHARED_SHOCKS(problem, advice, evidence), np.inf, explained)


def _with_effects(case: Case, residuals: Transitions) -> tuple[Transitions, list[str]]:
    """Where effects vary, the errors times each action too; and what each column stands for.

    A return that episodes share moves their errors in opposite ways if their positions differ.
    """
    names, plants = [repr(name) for name in case.names.states], case.plants
    seen = plants and plants.variation_seen
    if not (case.own and plants and (plants.variation or (seen and seen.p_value < DECISIVE))):
        return residuals, names
    actions = case.sample.z[case.sample.ends - 1, case.d : case.d + case.p]
    products = (actions - actions.mean(axis=0))[..., None] * residuals.values[:, None]
    values = np.hstack([residuals.values, products.reshape(len(actions), -1)])
    effects = [f"the effect of {u!r} on {x}" for u in case.names.actions for x in names]
    return replace(residuals, values=values), names + effects


def _by_step(residuals: Transitions) -> Array:
    """(states, steps, episodes), 0 where there is none.

    The means of each step and of each episode are taken out, as those are other checks' marks.
    """
    if residuals.stage.max(initial=0) >= _MOST_STEPS:
        residuals = residuals[residuals.stage < _MOST_STEPS]
    lengths = run_lengths(residuals.episode)
    shape = residuals.stage.max(initial=0) + 1, len(lengths)
    places = residuals.stage * len(lengths) + np.arange(len(lengths)).repeat(lengths)
    errors, held = np.zeros((residuals.values.shape[1], *shape)), np.zeros(shape)
    for table, values in zip([held, *errors], [1.0, *residuals.values.T], strict=True):
        table.ravel()[places] = values
    for axis in (-1, -2):
        errors -= errors.sum(axis, keepdims=True) / held.sum(axis, keepdims=True).clip(1)
        errors *= held
    return errors


def _sums_before(errors: Array) -> list[Array]:
    """For each of `_SPANS`, the sum of the errors of so many episodes before each."""
    most, count = max(_SPANS), errors.shape[-1]
    padded = np.zeros((*errors.shape[:-1], most + count))
    padded[..., most + 1 :] = errors[..., :-1]
    # The padding parts one row from the next, so each doubling of the span is one long sum.
    sums, span, found = padded.ravel(), 1, []
    for wanted in _SPANS:
        while span < wanted:
            shorter, sums = sums, np.zeros(padded.size)
            np.add(shorter[span:], shorter[:-span], out=sums[span:])
            span *= 2
        found.append(sums.reshape(padded.shape)[..., most:])
    return found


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
