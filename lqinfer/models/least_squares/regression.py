"""One stage's least squares for every replica, refused where columns are dependent."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lqinfer.control.linalg import solve_definite, square_root
from lqinfer.exceptions import NotIdentifiedError
from lqinfer.models.least_squares.basis import EPSILON, Basis, weakest_direction
from lqinfer.records.rows import Names
from lqinfer.support.types import Array
from lqinfer.support.validation import listing


@dataclass(frozen=True)
class Regression:
    """next state = intercept + [x, u, w] @ slopes + noise, with replicas on the first axis."""

    slopes: Array
    intercept: Array
    noise: Array
    n_rows: int
    n_coefficients: int
    noise_free: Array
    mean: Array
    spread: Array
    unvisited: Array
    # In the basis's coordinates: rows @ to_residuals are the estimate's residuals, and
    # rows @ to_influence is how far each slope moves for a unit of noise in that row.
    to_residuals: Array
    to_influence: Array
    slope_variance: Array


def regress(
    products: Array, basis: Basis, names: Names, lags: int, intercept: bool, stage: int | None
) -> Regression:
    """`names` are those before lagging; `stage` is None when all stages are pooled."""
    columns = names.lagged(lags).columns
    q, n = len(columns), round(products[0, 0, 0])
    where = "" if stage is None else f" at stage {stage}"
    if n <= q + intercept:
        raise NotIdentifiedError(
            f"too few data: {n} transitions{where} cannot fit {q + intercept} coefficients for "
            "each state and leave any to measure the noise"
        )
    mean, spread, kept, unvisited = _independent_columns(
        products[0] / n, basis, names, lags, intercept, where
    )
    z = np.array([0] * intercept + [1 + j for j in kept])
    gram, cross = products[:, z[:, None], z], products[:, z, q + 1 :]
    solved = solve_definite(gram, cross)
    squares = products[:, q + 1 :, q + 1 :] - cross.mT @ solved

    to_slopes = basis.transform[:q, kept]
    pilot = -basis.transform[:q, q:]
    slopes = to_slopes @ solved[:, int(intercept) :] + pilot
    size = np.abs(mean) + spread
    rounding = n * (64 * EPSILON * (size @ np.abs(slopes[0]) + np.abs(basis.shift[q:]))) ** 2
    noise_free = np.diag(squares[0]) <= 1e-12 * np.diag(products[0])[q + 1 :] + rounding
    slopes[:, :, noise_free] = slopes[:1, :, noise_free]
    solved[:, :, noise_free] = solved[:1, :, noise_free]
    squares[:, noise_free] = squares[:, :, noise_free] = 0
    constant = basis.shift[q:] - basis.shift[:q] @ slopes + (solved[:, 0] if intercept else 0)

    to_residuals = np.zeros((products.shape[1], cross.shape[2]))
    to_residuals[z], to_residuals[q + 1 :] = -solved[0], np.eye(cross.shape[2])
    to_influence = np.zeros((products.shape[1], q))
    to_influence[z] = np.linalg.inv(gram[0])[:, int(intercept) :] @ to_slopes.T
    return Regression(
        slopes=slopes,
        intercept=constant,
        noise=_centered_noise(squares / products[:, :1, :1] * n / (n - len(z))),
        n_rows=n,
        n_coefficients=len(z),
        noise_free=noise_free,
        mean=mean,
        spread=spread,
        unvisited=unvisited,
        to_residuals=to_residuals * ~noise_free,
        to_influence=to_influence,
        slope_variance=np.einsum("ij,ik,kj->j", to_influence, products[0], to_influence),
    )


def _centered_noise(noise: Array) -> Array:
    """Replicas overfit their own weights, so scale their noise back to the estimate's."""
    variances = np.einsum("bii->bi", noise)
    usual = np.nanmean(variances[1:], axis=0)
    scale = np.sqrt(np.divide(variances[0], usual, out=np.ones_like(usual), where=usual > 0))
    noise[1:] *= np.outer(scale, scale)
    return noise


def _independent_columns(
    moments: Array, basis: Basis, names: Names, lags: int, intercept: bool, where: str
) -> tuple[Array, Array, list[int], Array]:
    """The regressors' means and spreads, those to keep, and unvisited directions of [x, 1].

    A state that does not vary freely at one stage only leaves its own gains unknown. Anything
    else that is constant or dependent is refused.
    """
    lagged = names.lagged(lags)
    q, d = len(lagged.columns), len(lagged.states)
    back, center, second = basis.inverse(q), moments[0, 1 : q + 1], moments[1 : q + 1, 1 : q + 1]
    centered = square_root(second - np.outer(center, center)).T @ back
    raw = square_root(second).T @ back
    factor = centered if intercept else raw
    mean, spread = basis.shift[:q] + center @ back, np.linalg.norm(centered, axis=0)
    size = np.linalg.norm(raw, axis=0)
    rounding = np.maximum(basis.rounding, 0 if basis.whitened else 1e-6 * size)
    current = np.r_[: len(names.states), d:q]
    coarse = np.maximum(rounding, np.minimum(basis.grid, 0.15 * spread))

    pooled = not where
    constant = spread <= 4 * EPSILON * np.abs(mean) + (
        0 if basis.whitened and intercept else 3e-7 * size
    )
    for j in np.flatnonzero(constant).tolist():
        if pooled or j >= d:
            raise NotIdentifiedError(
                f"column {lagged.columns[j]!r} never changes{where}, so its effect cannot be "
                "learned. Leave it out, or add data in which it varies"
            )

    def dependence(subset: Array) -> list[int]:
        """The columns that take part in a dependence among `subset`."""
        # A smooth signal follows its own lags to within its grid, so those get no such slack.
        for among, tolerance in ((subset, rounding), (np.intersect1d(subset, current), coarse)):
            direction = (
                weakest_direction(factor[:, among], tolerance[among]) if len(among) else None
            )
            if direction is not None:
                share = (
                    np.abs(direction)
                    / np.maximum(tolerance[among], 1e-140)
                    * np.maximum(size[among], 1e-140)
                )
                return among[share >= 1e-3 * share.max()].tolist()
        return []

    kept, unvisited = list(range(q)), []
    if dependence(np.arange(q)):
        kept = []
        for j in range(q):
            involved = dependence(np.array([*kept, j]))
            if not involved:
                kept.append(j)
            elif pooled or j >= d or basis.whitened:
                raise NotIdentifiedError(_dependence_message(involved, lagged, where))
            else:
                others = [k for k in involved if k != j]
                direction = np.zeros(d + 1)
                direction[j] = 1
                direction[others] = -np.linalg.lstsq(factor[:, others], factor[:, j])[0]
                direction[d] = -intercept * direction[:d] @ mean[:d]
                slack = np.abs(direction[:d]) @ (3 * coarse + 1e-7 * np.abs(mean))[:d]
                unvisited.append(direction / (slack or 1e-12))
    return mean, spread, kept, np.reshape(unvisited, (-1, d + 1)).T


def _dependence_message(involved: list[int], names: Names, where: str) -> str:
    *others, last = (names.columns[j] for j in involved)
    if not others:
        return f"column {last!r} never changes{where} by more than rounding; leave it out"
    found = f"{last!r} is a linear function of {listing(others)}{where}, up to rounding"
    if last in names.actions:
        return (
            f"the action {found}. Without exploration only A - BK can be learned, not B. "
            "Add independent noise to each action while logging"
        )
    return f"column {found}, so their effects cannot be told apart. Leave one of them out"
