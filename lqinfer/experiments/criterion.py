"""From a fit to the terms of its expected excess cost."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from lqinfer.control.dynamics import Plants
from lqinfer.control.linalg import upper_triangle
from lqinfer.experiments.curvature import Curvatures
from lqinfer.experiments.replicas import replica_information, whitener
from lqinfer.experiments.terms import CostTerm, FadingTerm, PredictorTerm, RegressionTerm, Term
from lqinfer.models.information import Directions, Equations
from lqinfer.oracles.logs.learned_cost import LearnedPolicies
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.support.types import Array


def terms_of(fit: FittedPolicies, counted: Array) -> list[Term]:
    """Terms on the rows of an `ExcitedLoop`'s paths. Errors that cost nothing have none."""
    own, H = fit.ensemble.information, Curvatures(fit)
    information = own() if own else replica_information(fit)
    if not isinstance(information, Directions):
        terms = [_regression(fit, H, counted, equations) for equations in information]
    elif information.filter:
        terms = [_filtered(fit, H, counted, information)]
    else:
        terms = (
            [_structured(fit, H, counted, information.plants)] if information.plants.A.size else []
        )
    if isinstance(fit, LearnedPolicies):
        terms += _learned_cost(fit, H, counted)
    return [term for term in terms if term.now > 0]


def _regression(fit: FittedPolicies, H: Curvatures, counted: Array, equations: Equations) -> Term:
    whitening, noise, stage, half_life, newest = equations
    n, p, k = fit.n_states, len(fit.names.actions), whitening.shape[1]
    # The cost may have added the last action to the state.
    whitening = np.insert(whitening, [len(whitening) - p - 1] * (n + p + 1 - len(whitening)), 0, 0)
    curvature = np.zeros((k, k))
    for column in noise.T[noise.any(axis=0)]:
        errors = np.zeros((k, fit.plants.A.shape[1], len(column), n + p + 1))
        errors[:, stage or 0] = column[:, None] * whitening.T[:, None]
        curvature += H.in_plant(Plants(errors[..., :n], errors[..., n:-1], errors[..., -1:]))
    if half_life is None:
        return RegressionTerm(curvature, counted, whitening, stage)
    return FadingTerm(curvature, counted, whitening, half_life, newest)


def _structured(fit: FittedPolicies, H: Curvatures, counted: Array, errors: Plants) -> Term:
    d = fit.n_logged_states
    effects, noise = np.concatenate(errors, axis=-1)[:, 0, :d], fit.randomness.noise[0, 0, :d, :d]
    return PredictorTerm(H.in_plant(errors), counted, effects, np.zeros((d, d)), whitener(noise))


def _filtered(fit: FittedPolicies, H: Curvatures, counted: Array, errors: Directions) -> Term:
    assert fit.filter is not None and errors.filter is not None
    (A, B, drift), (L, M, S, _) = (m[:, 0] for m in errors.plants), fit.filter.take(0)
    (k, n, d), spare = errors.filter.predictor_gain.shape, fit.n_states - A.shape[-1]
    # A row is [x + M e, e, the filter's own x, u, 1].
    on_innovation = errors.filter.predictor_gain - A @ M[:n]
    blocks = [A, np.zeros((k, n, spare)), on_innovation, np.zeros((k, n, n + spare)), B, drift]
    memory, scale = fit.plants.A[0, 0, :n, :n] - L[:n] @ np.eye(d, n), whitener(S)
    on_noise = (scale @ errors.filter.innovation_cov @ scale.T).reshape(k, -1)
    return PredictorTerm(
        H.with_filter(errors),
        counted,
        np.concatenate(blocks, axis=-1),
        memory,
        scale @ np.eye(d, n),
        on_noise @ on_noise.T / 2,
    )


def _learned_cost(fit: LearnedPolicies, H: Curvatures, counted: Array) -> Iterator[Term]:
    transform, gram, variance = fit.regression.information()
    n, d, p, w = fit.n_states, fit.n_logged_states, *map(len, fit.names[1:])
    to_logged = np.zeros((n + p + 1, len(transform)))
    to_logged[np.r_[n + p, :d, n : n + p], np.arange(1 + d + p)] = 1
    to_logged[-1, 1 + d + p :] = fit.disturbance_mean
    transform = to_logged @ transform
    whitening = linalg.lapack.dtrtri(np.linalg.cholesky(gram), lower=1)[0].T
    errors = np.zeros((len(gram), *(transform.shape[1:] * 2)))
    i, j = upper_triangle(1 + d + p + w)
    errors[:, i, j] = np.sqrt(variance) * whitening.T / 2
    # A form is on [x, 1, w - mean w, u].
    to_form = np.insert(transform[np.r_[:n, n + p, n : n + p]], [n + 1] * w, 0, axis=0)
    curvature = H.in_cost(to_form @ (errors + errors.mT) @ to_form.T)
    yield CostTerm(curvature, counted, transform, whitening)
