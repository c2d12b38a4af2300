"""The first-order bias of least squares, where the regressors respond to earlier noise."""

from __future__ import annotations

import numpy as np

from lqinfer.compiled.gram import row_products
from lqinfer.control.dynamics import Plants
from lqinfer.control.linalg import spectral_radius
from lqinfer.data.clock import consecutive, run_lengths
from lqinfer.data.rows import Transitions
from lqinfer.models.least_squares.regression import Regression
from lqinfer.support.types import Array

_MOST_LAGS = 2000
# As a share of the noise variance of the whole stream.
_QUIET = 0.25
# In units of one over an episode's length: how far from the unit circle a root still counts as
# slow, how far from another it is distinct, and a bias too slight for its changes to count.
_FADINGS, _APART, _SLIGHT = 30.0, 10.0, 0.15
# In standard errors.
_NODES = np.array([-2.5, -1.0, 0.0, 1.0, 2.5])


def transition_bias(plants: Plants, fit: Regression, head: Transitions, intercept: bool) -> Array:
    """Pope's (1990) bias of the estimate's A, under the feedback that the logs ran with.

    His three infinite series are cut at the episode's length, which keeps them finite at a unit
    root.
    """
    A, B = plants.A[0, 0], plants.B[0, 0]
    n, p = B.shape
    inputs = head.values[:, : n + p] - intercept * head.values[:, : n + p].mean(axis=0)
    states = inputs[:, :n]
    closed_loop = A + B @ np.linalg.lstsq(states, inputs[:, n:])[0].T
    length = fit.n_rows if head.episode[0] == head.episode[-1] else np.mean(2 * head.stage + 1)
    F = closed_loop / max(1.0, float(spectral_radius(closed_loop)))
    power, series = np.eye(len(F)), np.zeros_like(F)
    for lag in range(1, min(int(length), _MOST_LAGS)):
        following = power @ F
        terms = intercept * power + following @ power + np.trace(following) * power
        series += (1 - lag / length) * terms.T
        power = following
    noise = np.pad(fit.noise[0], (0, n - len(fit.noise[0])))
    second = states.T @ states / len(states)
    return -np.linalg.solve(second, (noise @ series).T).T / fit.n_rows


class CoefficientBias:
    """The bias of the coefficients in the basis's coordinates, by Stein's lemma.

    Noise at one step moves the regressors of all later ones, through the plant and through
    whatever chose the actions. That is summed over the modes of an autoregression of all the
    regressors, up to the length of an episode and net of their sample mean, which keeps it right
    at a unit root itself. Away from one it is Pope's formula.
    """

    def __init__(
        self, fit: Regression, head: Transitions, rows: Array, n_episodes: int, intercept: bool
    ) -> None:
        """`rows` are the head's, in the basis's coordinates."""
        self.fit, self.intercept = fit, intercept
        (q, d), sizes = fit.fitted.shape, run_lengths(head.episode)
        self.length = round(max(sizes @ sizes / len(head), fit.n_rows / n_episodes))
        paired = consecutive(head.episode, head.stage)
        spread = np.sqrt(np.diag(fit.noise[0])) + fit.noise_free
        # Each row beside the inputs of the next, and then with errors in the place of its readings.
        size, pairs = 1 + q + d, np.empty((1 + 2 * q, len(paired)))
        np.multiply(rows.T[:, :-1], 1.0 * paired, out=pairs[:size])
        pairs[size:] = rows.T[1 + d : 1 + q, 1:]
        to_errors = np.hstack([np.eye(size, 1 + q), fit.to_residuals / spread])
        moments = to_errors.T @ row_products(pairs)[:size]
        products = moments[:, :size] @ to_errors
        # Rows far quieter than the whole stream cannot tell how the actions answer its noise.
        own, errors = products[: 1 + q], np.arange(1 + q, len(products))
        explained = own[:, errors] * np.linalg.lstsq(own[:, : 1 + q], own[:, errors], 1e-12)[0]
        left = products[errors, errors] - explained.sum(axis=0)
        products[errors, errors] += np.maximum(_QUIET * products[0, 0] - left, 0)
        following = np.linalg.lstsq(products, moments[:, size:], 1e-12)[0]
        # The readings follow the fit to the whole stream, which sees slower modes than the head.
        to_readings = fit.basis.transform[:d, :d]
        readings = fit.basis.inverse(q) @ fit.slopes[0] @ to_readings
        self.transition = np.hstack([readings, following[1 : 1 + q]]).T
        self.response = np.hstack([to_readings, following[1 + q :] / spread[:, None]]).T
        center = fit.products[0, 1 : 1 + q] * intercept
        self.gram = fit.products[1 : 1 + q, 1 : 1 + q] - np.outer(center, center) / fit.n_rows

    def estimate(self) -> Array:
        """(1 + q, d). The bias grows toward a unit root, so it is taken at the corrected plant."""
        return self._at(self.transition - self.response @ self._at(self.transition)[1:].T)

    def at_replicas(self, estimate: Array, errors: Array) -> Array:
        """(1 + q, d, replicas): the bias at each replica's own plant, from its slopes' `errors`.

        A replica nearer the unit root stands for a plant whose fit is more biased, so one shift
        for all would leave the intervals short on that side. Each slow mode adds its own change,
        interpolated over how far the replicas move its root.
        """
        center = self.transition - self.response @ estimate[1:].T
        (roots, modes), bias = _modes(center), estimate[..., None]
        inverse, back = np.linalg.inv(modes), self.fit.basis.inverse(len(center))
        for group in _slow_groups(roots, self.length):
            # The moves are radial, and a group's mean move is steady where its roots' are not.
            left, right = inverse[group], modes[:, group]
            pull = (right / roots[group] @ left @ self.response).real / len(group)
            if abs((pull * estimate[1:]).sum()) * self.length < _SLIGHT:
                continue
            moves, size = np.tensordot(errors, back.T @ pull, 2), np.abs(roots[group]).mean()
            nodes, part = moves.std() * _NODES, (right * roots[group] @ left).real
            # Past the unit circle the bias dies away again.
            factors = np.maximum(1 - np.abs(1 - size * (1 + nodes)), 0) / size
            at_nodes = np.stack([self._at(center + (k - 1) * part) for k in factors], axis=-1)
            shares = [np.interp(moves, nodes, unit) for unit in np.eye(len(nodes))]
            bias = bias + (at_nodes - at_nodes[..., _NODES == 0]) @ shares
        return bias

    def _at(self, transition: Array) -> Array:
        fit, (roots, modes) = self.fit, _modes(transition)
        # Past 1 the series would explode where the bias in fact dies away.
        roots = roots / np.maximum(1, np.abs(roots) / (1 - 0.01 / self.length))
        of_mean = self._series(roots) * self.intercept
        in_mean = (self.intercept + 2 * roots * of_mean) / fit.n_rows
        # Entry (i, j) sums mode i's autocorrelation against mode j's response.
        pairs = roots[:, None] * self._series(np.outer(roots, roots)) - np.outer(in_mean, of_mean)
        pairs /= 1 - in_mean[:, None]
        inverse = np.linalg.inv(modes)
        kicks = inverse @ self.response @ fit.noise[0]
        bias = np.zeros((1 + len(roots), len(fit.noise_free)))
        for equations, U in fit.groups:
            projection = inverse @ self.gram @ U[1:] @ U[1:].T @ modes
            terms = np.diag(of_mean + np.diag(projection) @ pairs) + projection * pairs
            bias[:, equations] = -U @ U[1:].T @ (modes @ terms @ kicks[:, equations]).real
        return bias

    def _series(self, ratio: Array) -> Array:
        """The sum over k >= 1 of (1 - k / length) ratio^(k - 1), while that weight is positive."""
        gap = 1 - ratio
        return np.asarray((self.length * gap - 1 + ratio**self.length) / (self.length * gap**2))


def _slow_groups(roots: Array, length: int) -> list[Array]:
    """The modes that last a fair share of an episode, those that it cannot tell apart together."""
    slow = np.flatnonzero(np.abs(np.abs(roots) - 1) < min(_FADINGS / length, 0.5))
    folded = roots[slow].real + 1j * np.abs(roots[slow].imag)
    near = np.abs(folded[:, None] - folded) * length < _APART
    for _ in range(len(slow).bit_length()):
        # Neighbors of neighbors join the group.
        near = near @ near
    return [slow[group] for k, group in enumerate(near) if group.argmax() == k]


def _modes(matrix: Array) -> tuple[Array, Array]:
    roots, modes = np.linalg.eig(matrix)
    # Columns of unit length have a condition number below 2 / |determinant|, which is cheaper.
    if abs(np.linalg.det(modes)) > 2e-5 or np.linalg.cond(modes) < 1e5:
        return roots, modes
    # Exact shifts, as of past values, have too few eigenvectors until they are nudged.
    nudge = 1e-6 * np.random.default_rng(0).standard_normal(matrix.shape)
    roots, modes = np.linalg.eig(matrix + nudge)
    return roots, modes
