"""Coordinates in which the regressors and the errors of least squares are white."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lqinfer.control.linalg import unit_diagonal
from lqinfer.data.rows import Names, Transitions
from lqinfer.exceptions import NotIdentifiedError
from lqinfer.models.gram import ROUNDING
from lqinfer.support.storable import storable
from lqinfer.support.types import Array


def centered(transitions: Transitions, origin: Array) -> Array:
    """Rows of [1, state, action, disturbance, next state], less `origin`."""
    return np.column_stack([np.ones(len(transitions)), transitions.values - origin])


@storable("random_coefficients.frame")
@dataclass(frozen=True)
class Frame:
    """`centered` rows times `whitening` are q regressors, then the errors that are not all zero.

    The regressors span the constant, then the actions too, then the states, then the disturbances.
    `slopes` are least squares', and `loading` takes the errors back to the states.
    """

    names: Names
    origin: Array
    whitening: Array
    slopes: Array
    loading: Array

    @classmethod
    def of(cls, gram: Array, origin: Array, names: Names) -> Frame:
        """From the sums of products of `centered` rows."""
        (d, p, _), q = map(len, names), 1 + len(names.columns)
        order, moments = np.r_[0, 1 + d : 1 + d + p, 1 : 1 + d, 1 + d + p : q], gram / gram[0, 0]
        scaled, scale = unit_diagonal(moments[np.ix_(order, order)])
        if gram[0, 0] <= len(gram) or np.linalg.eigvalsh(scaled)[0] <= ROUNDING:
            raise NotIdentifiedError(
                "the variation cannot be identified: a column never moves, or follows exactly from "
                "the others. Leave it out, or log more"
            )
        regressors = np.zeros((len(gram), q))
        regressors[order] = np.linalg.inv(np.linalg.cholesky(scaled)).T / scale[:, None]
        slopes = regressors[:q] @ (regressors.T @ moments[:, q:])
        to_errors = np.vstack([-slopes, np.eye(d)])
        cov = to_errors.T @ moments @ to_errors
        noisy = np.diag(cov) > 1e-13 * np.diag(moments)[q:]
        if not noisy.any():
            raise NotIdentifiedError("nothing varies: one plant fits every transition exactly")
        scaled, scale = unit_diagonal(cov * np.outer(noisy, noisy))
        values, vectors = np.linalg.eigh(scaled)
        sizes, vectors = np.sqrt(values[values > 1e-9]), vectors[:, values > 1e-9] * noisy[:, None]
        whitening = np.hstack([regressors, to_errors @ (vectors / sizes / scale[:, None])])
        return cls(names, origin, whitening, slopes, scale[:, None] * vectors * sizes)

    @property
    def n_regressors(self) -> int:
        return len(self.slopes)

    @property
    def n_errors(self) -> int:
        return int(self.loading.shape[1])

    @property
    def n_varying(self) -> int:
        """The regressors whose coefficients may vary: all but the disturbances."""
        return self.n_regressors - len(self.names.disturbances)

    def white(self, transitions: Transitions) -> tuple[Array, Array]:
        """The regressors and the errors."""
        rows = centered(transitions, self.origin) @ self.whitening
        return rows[:, : self.n_regressors], rows[:, self.n_regressors :]

    def deviations(self, changes: Array) -> Array:
        """Coefficients (..., errors, first regressors), as changes in [A, B, intercept]."""
        tables = self._on_columns(changes)[..., : self.n_varying]
        return self._from_zero(tables, np.empty(0))

    def plants(self, changes: Array, level: Array) -> tuple[Array, Array]:
        """Least squares' plant with these changes: [A, B, intercept] at this `level`, and E."""
        tables = self.slopes.T + self._on_columns(changes)
        tables[..., 0] += self.origin[self.n_regressors - 1 :]
        return self._from_zero(tables, level), tables[..., self.n_varying :]

    def _on_columns(self, changes: Array) -> Array:
        return self.loading @ changes @ self.whitening[: self.n_regressors, : changes.shape[-1]].T

    def _from_zero(self, tables: Array, level: Array) -> Array:
        zero = np.append(np.zeros(self.n_varying - 1), level)
        intercept = tables @ np.append(1, zero - self.origin[: len(zero)])
        return np.concatenate([tables[..., 1 : self.n_varying], intercept[..., None]], axis=-1)


def require_regular(information: Array, advice: str) -> None:
    """Raises unless every parameter has information of its own."""
    try:
        np.linalg.cholesky(unit_diagonal(information)[0] - 1e-9 * np.eye(information.shape[-1]))
    except np.linalg.LinAlgError:
        raise NotIdentifiedError(f"the logs cannot identify the variation: {advice}") from None
