"""Sensor noise too slight to be shown, which biases least squares all the same.

White noise of variances r on the readings makes the errors of least squares e[t+1] - A r S^-1 e[t].
One Newton step from r = 0 gives an estimate of r, and the bias that goes with it.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from lqinfer.bootstrap.groups import grouped_variance
from lqinfer.models.auto.moments import LagMoments
from lqinfer.models.ensemble import PlantEnsemble
from lqinfer.models.gram import solve
from lqinfer.support.types import Array

# A replica takes the sensors to be noisy on a test at this level, over their number cubed.
# With many, each biases the fit less, and together they would widen every interval for nothing.
_LEVEL = 0.4
_MOST_SHRINKING = 0.95


class SensorNoise(NamedTuple):
    """The estimate of r, a root of its covariance, and the most that it can be.

    Sensor j moves the coefficients on [1, a row] by r[j] times the outer product of `bias[:, j]`
    and `A[:, j]`.
    """

    variances: Array
    root: Array
    most: Array
    bias: Array
    A: Array
    origin: Array

    @classmethod
    def of(cls, moments: LagMoments) -> SensorNoise | None:
        """None where the logs cannot show it, or an equation without noise rules it out."""
        q, products, count = moments.n_regressors, moments.later, moments.later[0, 0]
        d = len(moments.first) - q
        if count < 2 * (q + d) or not moments.identified or moments.whitening.shape[1] < d:
            return None
        precision, A = moments.whitening @ moments.whitening.T, -moments.to_residuals[1 : 1 + d].T
        # Both act on [1, a row, the next readings, the row before].
        now, before = np.zeros((2, len(products), d))
        now[: q + d] = moments.to_residuals @ precision @ A
        before[np.r_[0, q + d : len(products), 1 : 1 + d]] = moments.to_residuals @ precision
        overlap = products[:q] @ before
        before[:q] -= solve(products[:q, :q], overlap)
        bias = solve(moments.every[:q, :q], overlap) * (moments.every[0, 0] / count)
        # The step multiplies r by least squares' A, which the noise itself has shrunk.
        own = 1 / np.diag(precision)
        most = own / (1 - (own * np.diag(bias[1:])).clip(0, _MOST_SHRINKING))
        # The last term holds r to that, where the plant has too little memory to show it.
        shown = (A.T @ precision @ A) * (before.T @ products @ before)
        information = shown + np.diag(most**-2)
        cov = np.linalg.inv(information * np.outer(most, most))
        score = -np.einsum("ij,ij->j", now, products @ before)
        root = most[:, None] * np.linalg.cholesky(cov)
        if (grouped := moments.grouped) is not None:
            scores, sizes = (np.einsum("ij,gij->gj", v, grouped @ before) for v in (now, before))
            variance = grouped_variance(scores, sizes, np.arange(len(scores)), limit=2.0)
            wider = np.sqrt(np.maximum(variance / (np.diag(shown) + 1e-300), 1))
            # No doubt can be larger than the most that r can be.
            root *= np.minimum(wider, most / np.linalg.norm(root, axis=1))[:, None]
        return cls(most * (cov @ (most * score)), root, most, bias, A, moments.origin)

    @property
    def std_err(self) -> Array:
        return np.asarray(np.linalg.norm(self.root, axis=1))

    @property
    def p_value(self) -> float:
        return _p_value(float(self._statistic(self.variances)), len(self.A))

    def _statistic(self, variances: Array) -> Array:
        return np.asarray(((variances / self.std_err).clip(min=0) ** 2).sum(axis=-1))

    def allowed_for(self, plants: PlantEnsemble, seed: int, in_estimate: bool) -> dict[str, Array]:
        """Least squares' matrices, each moved by the sensor noise that its replica finds.

        The estimate of r is independent of least squares' error, so its replicas are drawn apart.
        """
        d, p = np.shape(plants.B)[1:]
        draws = np.random.default_rng([seed, d]).standard_normal((len(plants.A), d))
        draws[0] = 0
        r = self.variances + draws @ self.root.T
        r = r.clip(0, self.most) * (self._statistic(r) > _critical_value(d))[:, None]
        r[0] *= in_estimate
        change = (r @ (self.A.T[:, :, None] * self.bias.T[:, None]).reshape(d, -1)).reshape(
            len(r), d, -1
        )
        at_rest = np.concatenate([np.zeros(d + p), plants.disturbance_mean]) - self.origin
        return {
            "A": plants.A + change[..., 1 : 1 + d],
            "B": plants.B + change[..., 1 + d : 1 + d + p],
            "E": plants.E + change[..., 1 + d + p :],
            "intercept": plants.intercept + change @ np.append(1, at_rest),
        }


def _p_value(statistic: float, d: int) -> float:
    """Of no noise, against some: a mixture of chi-square laws, as no variance is negative."""
    noisy = np.arange(1, d + 1)
    return float(special.chdtrc(noisy, statistic) @ special.comb(d, noisy) / 2.0**d)


@cache
def _critical_value(d: int) -> float:
    return float(optimize.brentq(lambda x: _p_value(x, d) - _LEVEL / d**3, 0, 100 + 2 * d))
