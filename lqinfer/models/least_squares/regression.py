"""One stage's least squares, for the estimate and every replica."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lqinfer.bootstrap.scheme import Bootstrap
from lqinfer.control.linalg import between, left_product, solve_definite
from lqinfer.data.rows import Names
from lqinfer.exceptions import NotIdentifiedError
from lqinfer.models.gram import equation_groups
from lqinfer.models.least_squares.basis import EPSILON, Basis
from lqinfer.models.least_squares.design import Design
from lqinfer.models.least_squares.identification import Regressors
from lqinfer.models.least_squares.leverage import replica_errors
from lqinfer.support.types import Array


class Group(NamedTuple):
    """Equations with the same regressors. rows @ whitening are those regressors, orthonormal."""

    equations: Array
    whitening: Array


@dataclass(frozen=True)
class Regression:
    """next readings = intercept + regressors @ slopes + noise, with replicas on the first axis.

    In memory they lie last, so that arithmetic on them runs along long rows.
    """

    slopes: Array
    intercept: Array
    noise: Array
    n_rows: int
    n_coefficients: int
    noise_free: Array
    fitted: Array
    mean: Array
    spread: Array
    unvisited: Array
    basis: Basis
    groups: list[Group]
    # In the basis's coordinates: the estimate's sums of products; rows @ to_residuals are its
    # residuals, and rows @ to_influence is how far each slope moves for a unit of that row's noise.
    products: Array
    to_residuals: Array
    to_influence: Array
    slope_variance: Array

    def moved(self, changes: Array) -> Regression:
        """With `changes` (1 + q, d, replicas or 1) added to the basis's own coefficients."""
        q = len(self.mean)
        slopes = left_product(self.basis.transform[:q, :q], changes[1:]) * self.fitted[..., None]
        intercept = changes[0] - left_product(self.basis.shift[:q], slopes)
        slopes += self.slopes.transpose(1, 2, 0)
        return replace(
            self, slopes=slopes.transpose(2, 0, 1), intercept=(self.intercept.T + intercept).T
        )

    def keeping_mean(self, slopes: Array, intercept: bool) -> Array:
        """The changes that add to the first slopes, and keep the prediction at the mean or at 0."""
        q = len(self.mean)
        changes = self.basis.inverse(q)[:, : len(slopes)] @ slopes
        center = self.products[0, 1 : 1 + q] * intercept / self.n_rows
        return np.vstack([-center @ changes, changes])


def regress(
    products: Array,
    basis: Basis,
    logged: Names,
    design: Design,
    known: Array,
    intercept: bool,
    stage: int | None,
) -> Regression:
    """The estimate alone, from its own `products`. `stage` is None when all stages are pooled."""
    (q, d), n = known.shape, round(products[0, 0])
    where = "" if stage is None else f" at stage {stage}"
    if n <= (most := np.isnan(known).sum(axis=0).max() + intercept):
        raise NotIdentifiedError(
            f"too few data: {n} transitions{where} cannot fit {most} coefficients for each state "
            "and leave any to measure the noise"
        )
    regressors = Regressors(products / n, basis, logged, design, intercept, where)
    back, pilot = basis.inverse(q), -basis.transform[:q, q:]
    fitted, groups, unvisited = np.zeros((q, d), dtype=bool), [], []
    for equations, free in equation_groups(known):
        kept, directions = regressors.independent(free)
        fitted[np.ix_(np.array(kept, dtype=int), equations)] = True
        groups.append(Group(equations, _whitening(products, back[:, kept], intercept)))
        unvisited += directions

    start = np.where(fitted, pilot, np.nan_to_num(known))
    to_residuals = np.vstack([np.zeros(d), back @ (pilot - start), np.eye(d)])
    changes, counts, to_influence = np.zeros((1 + q, d)), np.zeros(d), np.zeros((1 + q + d, q))
    slope_variance = np.zeros(q)
    for equations, U in groups:
        changes[:, equations] = U @ (U.T @ products[: 1 + q] @ to_residuals[:, equations])
        counts[equations] = U.shape[1]
        pulls = basis.transform[:q, :q] @ U[1:] * fitted[:, equations[:1]]
        # Where equations differ, the checks look at the one that knows a slope least well.
        worse = (pulls**2).sum(axis=1) > slope_variance
        to_influence[: 1 + q, worse] = U @ pulls[worse].T
        slope_variance[worse] = (pulls[worse] ** 2).sum(axis=1)
    to_residuals[: 1 + q] -= changes
    squares = to_residuals.T @ products @ to_residuals
    fit = Regression(
        slopes=start[None],
        intercept=(basis.shift[q:] - basis.shift[:q] @ start)[None],
        noise=(squares / np.sqrt(np.outer(n - counts, n - counts)))[None],
        n_rows=n,
        n_coefficients=int(counts.max()),
        noise_free=np.zeros(d, dtype=bool),
        fitted=fitted,
        mean=regressors.mean,
        spread=regressors.spread,
        unvisited=np.reshape(unvisited, (-1, regressors.n_states + 1)).T,
        basis=basis,
        groups=groups,
        products=products,
        to_residuals=to_residuals,
        to_influence=to_influence,
        slope_variance=slope_variance,
    ).moved(changes[..., None])
    size = (np.abs(fit.mean) + fit.spread) @ np.abs(fit.slopes[0]) + np.abs(basis.shift[q:])
    noisy = np.diag(squares) > 1e-12 * np.diag(products)[q + 1 :] + n * (64 * EPSILON * size) ** 2
    noise = fit.noise * np.outer(noisy, noisy)
    return replace(fit, noise=noise, noise_free=~noisy, to_residuals=to_residuals * noisy)


def with_replicas(
    fit: Regression, products: Array, bootstrap: Bootstrap, n_units: float
) -> Regression:
    """The estimate and its replicas, from the weighted `products` (w, w, 1 + replicas) of all.

    `n_units` is the effective number. Without the correction a replica is plain weighted least
    squares; with it, it is widened here, before the gains bend its error.
    """
    (q, d), size = fit.fitted.shape, products.shape[-1]
    totals = products[0, 0] / fit.n_rows
    widening = plant_widening(bootstrap, n_units)
    changes = np.zeros((1 + q, d, size))
    for equations, U in fit.groups:
        if not U.size or fit.noise_free[equations].all():
            continue
        regressors = np.vstack([U, np.zeros((d, U.shape[1]))])
        both = between(
            U, products[: 1 + q], np.hstack([regressors, fit.to_residuals[:, equations]])
        )
        grams, scores = both[:, : U.shape[1], 1:], both[:, U.shape[1] :, 1:]
        if bootstrap.correction:
            sums = fit.products[0] @ regressors
            errors = replica_errors(grams, scores, totals[1:], sums, max(n_units, 2), widening)
        else:
            errors = solve_definite(grams.transpose(2, 0, 1), scores.transpose(2, 0, 1))
            errors = errors.transpose(1, 2, 0)
        changes[:, equations, 1:] = left_product(U, errors)
    # The estimate's noise is its squares over their degrees of freedom; scale the replicas' alike.
    own = np.einsum("ij,ik,kj->j", fit.to_residuals, fit.products, fit.to_residuals)
    scale = np.sqrt(np.divide(np.diag(fit.noise[0]), own, out=np.zeros(d), where=own > 0))
    covariances = between(fit.to_residuals * scale, products, fit.to_residuals * scale) / totals
    covariances[..., 0] = fit.noise[0]
    return replace(fit.moved(changes), noise=widened_covariances(covariances, widening))


def plant_widening(bootstrap: Bootstrap, n_units: float) -> float:
    """The factor that the plants take. Without the correction, any is left to the results."""
    return bootstrap.resampling(1, effective=n_units).widening if bootstrap.correction else 1.0


def widened_covariances(covariances: Array, widening: float) -> Array:
    """Replicas moved away from the estimate, but not so far that a variance turns negative.

    They come along the last axis, and go back along the first.
    """
    first, variances = covariances[..., :1], np.einsum("iib->ib", covariances)
    own = variances[:, :1]
    ratios = np.divide(variances, own, out=np.ones(variances.shape), where=own > 0)
    factors = widening / np.maximum(widening * (1 - ratios.min(axis=0)), 1)
    return np.asarray(first + factors * (covariances - first)).transpose(2, 0, 1)


def _whitening(products: Array, columns: Array, intercept: bool) -> Array:
    """`columns` makes the kept regressors from the basis's coordinates."""
    q, k = columns.shape
    span = np.zeros((1 + q, 1 + k))
    span[0, 0], span[1:, 1:] = 1, np.linalg.qr(columns)[0]
    span = span[:, int(not intercept) :]
    gram = span.T @ products[: 1 + q, : 1 + q] @ span
    return np.asarray(span @ np.linalg.inv(np.linalg.cholesky(gram)).T)
