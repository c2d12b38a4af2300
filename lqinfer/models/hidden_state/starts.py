"""Where the fit starts: subspace estimates from long autoregressions, and smaller models."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import linalg, special

from lqinfer.compiled.kalman import NOISE_FLOOR, System
from lqinfer.control.linalg import identity, lyapunov, pole_sizes, square_root
from lqinfer.models.hidden_state.barrier import filter_matrix
from lqinfer.models.hidden_state.form import basis, choose_indices, transformed
from lqinfer.models.hidden_state.signals import Series
from lqinfer.support.tall import any_in_row, lagged_covariance
from lqinfer.support.types import Array

_MOST_LAGS, _MOST_COLUMNS = 30, 160
_RIDGE, _SLOWEST = 1e-12, 0.999


class Autoregression:
    """Least squares of the readings on every number of past rows, from one factorization.

    It needs no search, stays valid under feedback, and with enough lags predicts about as well as
    any linear model. So it also tells when a model has nothing left to gain.
    """

    def __init__(self, series: Series) -> None:
        # An action's further dead times are among the lags of its first.
        later = range(len(series.timing.delays), len(series.timing.taps))
        y, u = series.signals.y, series.signals.u[:, :-1]
        u = np.delete(u, later, axis=1) if later else u
        self._keys, self._realizable = series.keys, not later
        self.d, self.width = y.shape[1], y.shape[1] + u.shape[1]
        usable = np.cumsum(np.bincount(series.age, minlength=_MOST_LAGS + 1)[::-1])[::-1]
        lags = np.arange(1, min(_MOST_LAGS, max(3, _MOST_COLUMNS // self.width)) + 1)
        ample = (usable[lags] >= 0.45 * usable[1]) & (usable[lags] >= 5 * self.width * lags)
        self.most = max(1, int(ample.sum()))
        self.rows, self.exact = (series.age >= self.most).nonzero()[0], True
        if np.isnan(y).any():
            missed = np.cumsum(np.append(0, any_in_row(np.isnan(y))))
            complete = missed[self.rows + 1] == missed[self.rows - self.most]
            self.exact, y = bool(complete.mean() > 0.5), interpolated(y)
            self.rows = self.rows[complete] if self.exact else self.rows
        # Latest first: the present row, then each lag.
        self.moments, self.mean = lagged_covariance(np.hstack([y, u]), self.rows, self.most)
        self._count = len(self.rows)
        self.moments.flat[:: len(self.moments) + 1] += _RIDGE * (1 + self.moments.diagonal())
        past = slice(self.width, None)
        self._root = np.linalg.cholesky(self.moments[past, past])
        self._loadings = _solve_lower(self._root, self.moments[past, : self.d])
        self._bases: dict[tuple[int, bool], Array] = {}

    def on(self, series: Series) -> Autoregression:
        """The same regression as a yardstick for the same readings at another timing."""
        other, keys = copy.copy(self), series.keys
        other.rows = np.searchsorted(keys, self._keys[self.rows]).clip(max=len(keys) - 1)
        other.rows = other.rows[keys[other.rows] == self._keys[self.rows]]
        other._keys, other._realizable = keys, False
        return other

    def noise(self, lags: int) -> Array:
        loadings = self._loadings[: lags * self.width]
        return self.moments[: self.d, : self.d] - loadings.T @ loadings

    @cached_property
    def _deviances(self) -> Array:
        """For each number of lags, an unbiased estimate of the true coefficients' deviance."""
        count, lags = self._count, np.arange(1, self.most + 1)
        spare = np.maximum(count - 1 - self.width * lags, 1)
        by_lag = self._loadings.reshape(self.most, self.width, self.d)
        explained = np.cumsum(by_lag.mT @ by_lag, axis=0)
        sizes = np.linalg.slogdet(self.moments[: self.d, : self.d] - explained).logabsdet
        return count * (sizes + self.d * (1 + np.log(count / spare)))

    @cached_property
    def lags(self) -> int:
        """The number of lags that Akaike's criterion picks."""
        penalty = self.d * self.width * np.arange(1, self.most + 1)
        return 1 + int(np.argmin(self._deviances + penalty))

    def shortfall(self, deviance: Array, n_parameters: int) -> float:
        """How much worse a model's row-by-row deviance is than this, beyond what chance allows."""
        if not self.exact:
            return 1.0
        chance = 2.5 * math.sqrt(2 * self.d * self.width * self.lags)
        rows = deviance[self.rows]
        counted = np.count_nonzero(rows) / self._count
        excess = rows.sum() + n_parameters - self._deviances[self.lags - 1] * counted
        return max(float(excess) - chance, 0.0)

    def dead_times(self, n_actions: int) -> list[int | None]:
        """How many of each action's latest values can be left out; None if all of them can."""
        size = self.lags * self.width
        inverse = linalg.lapack.dtrtri(self._root[:size, :size], lower=1)[0]
        slopes, variance = inverse.T @ self._loadings[:size], inverse.T @ inverse
        precision = np.linalg.inv(self.noise(self.lags)) * (len(self.rows) - size)

        def matters(action: int, latest: int) -> bool:
            out = self.width * np.arange(latest) + self.d + action
            tested = slopes[out].T @ np.linalg.solve(variance[np.ix_(out, out)], slopes[out])
            return bool(special.chdtrc(latest * self.d, np.trace(tested @ precision)) < 1e-3)

        return [
            next((k for k in range(self.lags) if matters(action, k + 1)), None)
            for action in range(n_actions)
        ]

    def _basis(self, lags: int, open_loop: bool) -> Array:
        """Rows that map the past to states, the most important first. Every order shares them."""
        if (lags, open_loop) in self._bases:
            return self._bases[lags, open_loop]
        d, width, size = self.d, self.width, lags * self.width
        root = self._root[:size, :size]
        slopes = _solve_lower(root, self._loadings[:size], transposed=True).T
        reach = np.zeros((lags, d, size))
        for k in range(lags):
            reach[k, :, : size - k * width] = slopes[:, k * width :]
        if open_loop:
            on_readings = slopes.reshape(d, lags, width)[..., :d]
            for k in range(1, lags):
                reach[k] += on_readings[:, :k].reshape(d, -1) @ reach[k - 1 :: -1].reshape(-1, size)
        weighted = np.linalg.solve(np.linalg.cholesky(self.noise(lags)), reach)
        directions = np.linalg.svd(weighted.reshape(-1, size) @ root, full_matrices=False).Vh
        self._bases[lags, open_loop] = _solve_lower(root, directions.T, transposed=True).T
        return self._bases[lags, open_loop]

    def realization(self, order: int, lags: int, open_loop: bool) -> tuple[System, Array]:
        """A model and its C by predictor-based subspace identification (Chiuso, 2007).

        The states are the combinations of the past that matter most to the predictor's future, or
        with `open_loop` to the plant's.
        """
        d, width, size = self.d, self.width, lags * self.width
        to_state = self._basis(lags, open_loop)[:order]
        # Each of these maps a window of rows to a signal.
        present, moments = np.eye(width, width + size), self.moments[: width + size, : width + size]
        x, following = np.zeros((2, order, width + size))
        x[:, width:] = following[:, :size] = to_state
        C = present[:d] @ moments @ x.T
        e = present[:d] - C @ x
        regressors = np.vstack([x, present[d:], e])
        cross = regressors @ moments
        fit = np.linalg.solve(cross @ regressors.T, cross @ following.T).T
        A, B, L = fit[:, :order], fit[:, order:-d], fit[:, -d:]
        level = np.linalg.lstsq(C, self.mean[:d])[0]
        drift = (following - x) @ self.mean[: width + size] + level - A @ level
        drift -= B @ self.mean[d:width]
        S = e @ moments @ e.T + NOISE_FLOOR * identity(d)
        B = np.column_stack([B, drift])
        return System(A, B, L, S, np.zeros((order, 1)), np.zeros((order, order))), C

    def realizations(self, order: int, skip: int = 0) -> Iterator[tuple[System, Array]]:
        """The likeliest first. The fewest lags give plain least squares, where they fit exactly."""
        fewest = -(-order // self.d)
        usual = min(max(self.lags, fewest + 1), self.most)
        choices = [(usual, False), (usual, True), (fewest, False), (self.most, True)]
        for lags, open_loop in list(dict.fromkeys(choices))[skip:]:
            if self._realizable and fewest <= lags <= self.most:
                try:
                    yield self.realization(order, lags, open_loop)
                except np.linalg.LinAlgError:
                    continue


def _solve_lower(root: Array, right: Array, transposed: bool = False) -> Array:
    """SciPy's own wrapper takes ten times as long as a small solve."""
    return np.asarray(linalg.lapack.dtrtrs(root.T, right, trans=not transposed)[0])


def row_covariance(series: Series, lags: int) -> tuple[Array, int]:
    """The covariance of a row and the rows before it, and their count.

    Filling a gap would tie a reading to later actions, so only whole rows count, with fewer lags if
    that leaves too few. An episode's last row has no action.
    """
    z = np.hstack([series.signals.y, series.signals.u[:, :-1]])
    missed = np.cumsum(np.append(0, any_in_row(np.isnan(z)) | any_in_row(series.signals.doubt)))
    for depth in range(lags, 0, -1):
        rows = np.flatnonzero((series.age >= depth) & (np.append(series.age[1:], 0) > 0))
        if len(whole := rows[missed[rows + 1] == missed[rows - depth]]) > len(rows) / 4:
            break
    return lagged_covariance(np.where(np.isnan(z), 0, z), whole, depth)[0], len(whole)


def enlarged(system: System, pole: float, sensor: int) -> tuple[System, Array]:
    """The model with one more state, which barely moves and which one sensor reads."""
    A, B, L, S, mean, cov = system
    n, d = L.shape
    C = np.eye(d, n + 1)
    C[sensor, n] = 1
    B, L, mean = (np.vstack([part, np.full(part.shape[1], 1e-4)]) for part in (B, L, mean))
    return System(linalg.block_diag(A, pole), B, L, S, mean, linalg.block_diag(cov, 1e-4)), C


def reduced(system: System, series: Series, x: Array) -> tuple[System, Array]:
    """The model without the state that matters least to its predictions, refitted to the rest."""
    n, d = system.L.shape
    now = np.flatnonzero(series.warmth[:-1] > n)
    now = now[series.age[now + 1] > 0]
    white, C = whitened(system, x[now])
    seen = lyapunov((white.A - white.L @ C).T, C.T @ np.linalg.solve(system.S, C))
    to_white = np.linalg.inv(spread_root(x[now]))
    kept = x @ (np.linalg.eigh(seen).eigenvectors[:, 1:].T @ to_white).T
    y, u = interpolated(series.signals.y)[now], series.signals.u[now]
    readout = np.linalg.lstsq(np.column_stack([kept[now], u[:, -1]]), y)[0]
    C = readout[:-1].T
    kept += np.linalg.lstsq(C, readout[-1])[0]
    e = y - kept[now] @ C.T
    fit = np.linalg.lstsq(np.hstack([kept[now], u, e]), kept[now + 1])[0].T
    S = e.T @ e / len(e) + NOISE_FLOOR * np.eye(d)
    first = np.zeros((n - 1, 1)), np.zeros((n - 1, n - 1))
    return System(fit[:, : n - 1], fit[:, n - 1 : -d], fit[:, -d:], S, *first), C


def in_canonical_form(system: System, C: Array) -> tuple[System, tuple[int, ...]]:
    """A realization whose states have about unit covariance, in the model's basis."""
    indices = choose_indices(system.A, C)
    return transformed(system, basis(system.A, C, indices)), indices


def whitened(system: System, states: Array) -> tuple[System, Array]:
    """The model on states of unit covariance, and its C."""
    root = spread_root(states)
    return transformed(system, np.linalg.inv(root)), root[: len(system.S)]


def spread_root(states: Array) -> Array:
    spread = np.atleast_2d(np.cov(states.T))
    return square_root(spread + 1e-10 * np.diag(np.diag(spread)))


def stabilized(system: System) -> System:
    """The model with its filter's unstable poles mirrored to the inside of the unit circle."""
    A, _, L, S, _, _ = system
    F, C = filter_matrix(system) / _SLOWEST, np.eye(*L.shape[::-1])
    if pole_sizes(F).max() <= 1:
        return system
    try:
        P = linalg.solve_discrete_are(F.T, C.T, 0 * A, S)
    except ValueError:
        return system
    return system._replace(L=L + _SLOWEST * np.linalg.solve(S + C @ P @ C.T, C @ P @ F.T).T)


def first_states(system: System, series: Series, starts: Array, length: int) -> Array:
    """The predicted state that best explains the `length` rows from each start."""
    A, B, L, S, _, _ = system
    n, d = L.shape
    steps = np.arange(length)[:, None]
    rows = np.minimum(starts + steps, len(series.age) - 1)
    y = series.signals.y[rows]
    seen = ~np.isnan(y) & (series.age[rows] == steps)[..., None]
    y, pushes, seen = np.where(seen, y, 0), series.signals.u[rows] @ B.T, seen[..., None]
    # The first column is the state from a start at zero, and the rest its slopes on the start.
    x, errors = np.zeros((len(starts), n, 1)) + np.eye(n, n + 1, 1), []
    for k in range(length):
        error = -x[:, :d]
        error[..., 0] += y[k]
        errors.append(error * seen[k])
        x = A @ x + L @ errors[-1]
        x[..., 0] += pushes[k]
        if abs(x[..., 1:]).max() < 1e-2:
            break
    white = np.linalg.inv(np.linalg.cholesky(S)) @ np.array(errors).swapaxes(0, 1)
    white = white.reshape(len(starts), -1, n + 1)
    products = white[..., 1:].mT @ white
    return -np.linalg.solve(products[..., 1:] + 1e-2 * identity(n), products[..., :1])[..., 0]


def interpolated(y: Array) -> Array:
    filled, index = y.copy(), np.arange(len(y))
    for column in filled.T:
        if (missed := np.isnan(column)).any():
            column[missed] = np.interp(index[missed], index[~missed], column[~missed])
    return filled
