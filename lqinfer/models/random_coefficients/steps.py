"""Variation per step: the products of the errors, regressed on the products of the regressors.

Both that regression and the mean's are weighted by the variance that they fit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from lqinfer.control.linalg import packed_places, pair_products, positive_part
from lqinfer.control.variation import Variation, signed_factors
from lqinfer.data.rows import Names, Transitions
from lqinfer.models.random_coefficients.frame import Frame, centered, require_regular
from lqinfer.support.storable import storable
from lqinfer.support.types import Array

_REWEIGHTINGS = 5
_TWO_LEVELS = (
    "the squares and products of the states and actions follow from one another, as when an action "
    "takes only two values and neither is 0, or two actions are never used together. Log each "
    "action at three levels or more, and move them together"
)


@storable("random_coefficients.steps")
@dataclass(frozen=True)
class StepFit:
    """The fit to the first transitions, from which the rest take one Newton step.

    `mean` is (errors, regressors), and `products` (pairs of errors, pairs of varying regressors).
    An error's weight is one over z' `spread` z, plus the root of the form `doubt` in z's products.
    `fixed` is the information that holds at zero the `products` which the logs cannot show.
    """

    frame: Frame
    mean: Array
    products: Array
    spread: Array
    doubt: Array
    fixed: Array | float = 0.0

    @classmethod
    def to(cls, head: Transitions, names: Names) -> StepFit:
        rows = centered(head, head.values[0])
        frame = Frame.of(rows.T @ rows, head.values[0].copy(), names)
        (z, y), r, m = frame.white(head), frame.n_errors, frame.n_varying
        pairs, variances = pair_products(z[:, :m]), np.ones((r, len(z)))
        fixed = _for_on_or_off(head, frame)
        require_regular(pairs.T @ pairs + fixed, _TWO_LEVELS)
        mean, halves = np.zeros((r, z.shape[1])), np.where(np.eye(m), 1, 0.5)
        for _ in range(_REWEIGHTINGS):
            pulls = (y - z @ mean.T).T / variances @ z
            mean = mean + np.linalg.solve(_grams(z, variances), pulls[..., None])[..., 0]
            doubt = np.linalg.inv(_grams(pairs, variances**2) + fixed)
            own = doubt @ (((y - z @ mean.T).T / variances) ** 2 @ pairs)[..., None]
            # With its standard error added, a variance near zero by chance gives no huge weight.
            spread = positive_part(own[:, packed_places(m), 0] * halves) + 1e-8 * np.eye(m)
            products = np.zeros((r * (r + 1) // 2, pairs.shape[1]))
            fit = cls(frame, mean, products, spread, 2 * doubt, fixed)
            variances = fit._variances(z, pairs)
        scores, information = fit.terms(head)
        mean, products = fit._split(np.linalg.solve(information[0], scores.sum(axis=0)))
        return replace(fit, mean=mean, products=products)

    @property
    def n_fitted(self) -> int:
        """The most parameters in one equation."""
        return int(self.products.shape[1])

    def terms(self, transitions: Transitions) -> tuple[Array, Array]:
        """Each transition's scores, and the information (1, parameters, parameters) of all."""
        z, y = self.frame.white(transitions)
        errors, pairs = y - z @ self.mean.T, pair_products(z[:, : self.frame.n_varying])
        variances = self._variances(z, pairs)
        both = pair_products(variances.T).T
        left = (pair_products(errors) - pairs @ self.products.T) / both.T
        scores = ((errors / variances.T)[..., None] * z[:, None], left[..., None] * pairs[:, None])
        information = linalg.block_diag(*_grams(z, variances), *_grams(pairs, both) + self.fixed)
        return np.hstack([part.reshape(len(z), -1) for part in scores]), information[None]

    def pulls(self, transitions: Transitions) -> Array:
        """The errors over their variance: times any regressor, they give its score."""
        z, y = self.frame.white(transitions)
        variances = self._variances(z, pair_products(z[:, : self.frame.n_varying]))
        return np.asarray((y - z @ self.mean.T) / variances.T)

    def moved(self, scores: Array, information: Array) -> tuple[Array, Array, Variation]:
        """The mean, the noise and the variation, in the frame, for each row of summed scores."""
        mean, products = self._split(np.linalg.solve(information[0], scores.T).T)
        r, m = self.frame.n_errors, self.frame.n_varying
        cov = products[:, packed_places(r)[:, None, :, None], packed_places(m)[:, None]]
        cov *= np.where(np.eye(m), 1, 0.5)[:, None]
        # What is left of the constant's share is the noise, at the logged mean of the regressors.
        noise = positive_part(cov[:, :, 0, :, 0])
        cov[:, :, 0, :, 0] -= noise
        factors, signs = signed_factors(cov.reshape(len(cov), r * m, r * m))
        factors = factors.reshape(len(cov), -1, r, m)
        return mean, noise, Variation("step", factors, signs, 0 * signs, 0 * signs + 3)

    def _split(self, change: Array) -> tuple[Array, Array]:
        mean, products = np.split(change, [self.mean.size], axis=-1)
        return (
            self.mean + mean.reshape(*change.shape[:-1], *self.mean.shape),
            self.products + products.reshape(*change.shape[:-1], *self.products.shape),
        )

    def _variances(self, z: Array, pairs: Array) -> Array:
        """(errors, transitions)."""
        z = z[:, : self.frame.n_varying]
        doubt = np.einsum("itk,tk->it", pairs @ self.doubt, pairs)
        return np.einsum("itk,tk->it", z @ self.spread, z) + np.sqrt(np.abs(doubt))


def _for_on_or_off(head: Transitions, frame: Frame) -> Array | float:
    """An action that is 0 or a has a square of a times itself, so the logs do not show how its
    effect goes with the noise. They are taken to be unrelated: the variance is level at 0.
    """
    (d, p, _), m, slopes = map(len, frame.names), frame.n_varying, []
    for j in range(d, d + p):
        column = head.values[:, j]
        if len(levels := np.unique(column)) == 2 and not levels.all():
            step = frame.whitening[1 + j, :m]
            off = np.eye(1, m)[0] - column.mean() * step
            slope = pair_products(off + step) - pair_products(off - step)
            slopes.append(slope / np.linalg.norm(slope))
    return np.transpose(slopes) @ np.array(slopes) if slopes else 0.0


def _grams(rows: Array, variances: Array) -> Array:
    return np.array([rows.T / own @ rows for own in variances])
