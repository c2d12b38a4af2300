"""Levenberg-Marquardt steps on the likelihood, with its information as the curvature."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from lqinfer.compiled.kalman import System
from lqinfer.models.hidden_state.barrier import penalty, penalty_terms
from lqinfer.models.hidden_state.form import CanonicalForm
from lqinfer.models.hidden_state.likelihood import Filtered, Likelihood
from lqinfer.support.types import Array

_LEAST_DAMPING, _MOST_DAMPING = 1e-14, 1e6
# Far below any information that counts, since the signals are scaled to unit variance.
_RIDGE = 1e-6


@dataclass(frozen=True)
class LikelihoodFit:
    """`deviance` has the penalty in it.

    `information` is that of the last iteration, and `remaining` the fall that it promised. If
    that iteration took no step, `score` is kept too, for a later descent to start from.
    """

    form: CanonicalForm
    theta: Array
    system: System
    filtered: Filtered
    deviance: float
    penalized: bool
    information: Array | None = None
    score: Array | None = None
    remaining: float = np.inf
    damping: float = 1e-6
    # Of each row, if the episodes have groups.
    group: Array | None = None

    @classmethod
    def at(cls, likelihood: Likelihood, form: CanonicalForm, theta: Array) -> LikelihoodFit:
        with np.errstate(all="ignore"):
            system = form.system(theta)
            filtered = likelihood.filter(form, system)
            deviance = float(filtered.deviance.sum()) + (extra := penalty(system, len(likelihood)))
        deviance = deviance if np.isfinite(deviance) else np.inf
        return cls(form, theta, system, filtered, deviance, extra > 0, group=likelihood.group)

    def savings(self, other: LikelihoodFit) -> Array:
        """Row by row, how much lower the deviance is than another's, where both count the row."""
        ours, theirs = self.filtered.deviance, other.filtered.deviance
        return (theirs - ours) * ((ours != 0) & (theirs != 0))


def damped(information: Array, damping: float = _LEAST_DAMPING) -> Array:
    matrix = information.copy()
    diagonal = matrix.reshape(-1)[:: len(matrix) + 1]
    diagonal += damping * diagonal + _RIDGE
    return matrix


def newton_step(information: Array, score: Array, damping: float = _LEAST_DAMPING) -> Array:
    _, step, failed = lapack.dposv(damped(information, damping), score)
    return step * np.nan if failed else step


def descend(
    fit: LikelihoodFit, likelihood: Likelihood, most_steps: int, tolerance: float
) -> LikelihoodFit:
    """Step until the deviance has about `tolerance` left to fall, or keeps falling by less."""
    damping, idle = fit.damping, 0
    for _ in range(most_steps):
        score, information = _derivatives(fit, likelihood)
        remaining = float(score @ newton_step(information, score))
        if remaining < tolerance:
            return replace(fit, information=information, score=score, remaining=remaining)
        while True:
            if damping > _MOST_DAMPING:
                return replace(fit, information=information, score=score, remaining=remaining)
            trial, promised = _trial(fit, likelihood, score, information, damping)
            if (fall := fit.deviance - trial.deviance) > 0:
                break
            damping = max(6 * damping, 1e-9)
        idle = idle + 1 if fall < tolerance / 2 else 0
        damping = max(damping / 8, _LEAST_DAMPING) if fall > promised / 2 else damping
        fit = replace(trial, information=information, remaining=remaining, damping=damping)
        if idle == 2:
            break
    return fit


def _derivatives(fit: LikelihoodFit, likelihood: Likelihood) -> tuple[Array, Array]:
    if fit.score is not None and fit.information is not None:
        return fit.score, fit.information
    (score,), (information,), _ = likelihood.derivatives(fit.form, fit.theta)
    if not fit.penalized:
        return score, information
    pull, stiffness = penalty_terms(fit.form, fit.theta, len(likelihood))
    return score + pull, information + stiffness


def _trial(
    fit: LikelihoodFit, likelihood: Likelihood, score: Array, information: Array, damping: float
) -> tuple[LikelihoodFit, float]:
    """The best point found near one damped step, and the fall that the step promised."""

    def moved(step: Array) -> LikelihoodFit:
        return LikelihoodFit.at(likelihood, fit.form, fit.theta + step)

    step = total = newton_step(information, score, damping)
    best, slope = moved(step), 2 * float(score @ step)
    promised = slope - float(step @ information @ step)
    # Poles that nearly cancel make curved valleys. Bend the step back to the floor, as in the
    # geodesic acceleration of Transtrum and Sethna (2012).
    for _ in range(3):
        if not 0.75 * promised > fit.deviance - best.deviance > -np.inf:
            break
        change = best.filtered.white - fit.filtered.white
        if (bend := likelihood.curvature_score(fit.form, fit.theta, change, step)) is None:
            break
        bent = total + newton_step(information, bend, damping)
        if not (other := moved(bent)).deviance < best.deviance:
            break
        best, total = other, bent
    # The information is not the true curvature, so try the best length on a parabola too.
    if total is step and (fall := fit.deviance - best.deviance) > -slope:
        length = slope / (2 * max(slope - fall, slope / 8))
        if abs(length - 1) > 0.25 and (other := moved(length * step)).deviance < best.deviance:
            best = other
    return best, promised
