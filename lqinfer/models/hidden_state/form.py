"""The model's basis, and its parameters in that basis.

The states are the noise-free readings, then the changes that are expected of them with the inputs
at rest, then the changes of those, and so on. Each sensor thus heads a chain of states, and only
the last row of each chain is free in A. The chains' lengths are the observability `indices`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple, TypeVar

import numpy as np

from lqinfer.compiled.kalman import System
from lqinfer.compiled.tiles import LANES
from lqinfer.control.linalg import identity, inverse_definite, product, side_by_side, upper_triangle
from lqinfer.models.timing import Timing
from lqinfer.support.storable import storable
from lqinfer.support.types import Array

# A chain waits for the others while it adds less than this share of what the best one would.
_WEAK_PIVOT = 0.1
_TINY = 1e-100

Table = TypeVar("Table")


def links(indices: tuple[int, ...]) -> list[tuple[int, int]]:
    """Each state's sensor and how many times it has been differenced."""
    return [(j, k) for k in range(max(indices)) for j, size in enumerate(indices) if k < size]


def basis(A: Array, C: Array, indices: tuple[int, ...]) -> Array:
    """The map from any realization's state to the states with these observability indices.

    Any further states of the realization are its last, and stay as they are.
    """
    if len(A) == len(C):
        return C
    step, levels = A - np.eye(len(A)), [C]
    for _ in range(1, max(indices)):
        levels.append(levels[-1] @ step)
    return np.vstack([*(levels[k][j] for j, k in links(indices)), np.eye(len(A))[sum(indices) :]])


def indices_of(A: Array, n_readings: int) -> tuple[int, ...]:
    """The observability indices of a model in this basis, read off the fixed rows of its A."""
    sensors = list(range(n_readings))
    step = A - np.eye(len(A))
    for i, row in enumerate(step):
        if len(sensors) < len(A) and np.array_equal(row, np.eye(len(A))[len(sensors)]):
            sensors.append(sensors[i])
    return tuple(np.bincount(sensors).tolist())


def choose_indices(A: Array, C: Array) -> tuple[int, ...]:
    """Indices as even as a well-conditioned basis allows, for states of about unit covariance."""
    if len(A) == len(C):
        return (1,) * len(C)
    n, indices = len(A), np.ones(len(C), dtype=int)
    spanned = np.linalg.qr(C.T)[0].T
    ends = C / np.linalg.norm(C, axis=1, keepdims=True)
    step = A - np.eye(n)
    for _ in range(n - len(C)):
        fresh = ends @ step
        for _ in range(2):
            fresh -= fresh @ spanned.T @ spanned
        pivots = np.linalg.norm(fresh, axis=1)
        if not pivots.max() > 1e-12:
            raise np.linalg.LinAlgError("some states never show in the readings")
        usable = pivots >= _WEAK_PIVOT * pivots.max()
        j = int(np.argmax(pivots * (usable & (indices == indices[usable].min()))))
        ends[j] = fresh[j] / pivots[j]
        spanned = np.vstack([spanned, ends[j]])
        indices[j] += 1
    return tuple(indices.tolist())


def transformed(system: System, T: Array) -> System:
    """The same model, or stack of models, on the state T x."""
    A, B, L, S, mean, cov = system
    return System(T @ A @ np.linalg.inv(T), T @ B, T @ L, S, T @ mean, T @ cov @ T.mT)


def step_responses(system: System, timing: Timing, steps: int = 30) -> Array:
    """(..., steps, sensors, actions), for one model or a stack."""
    A, B, d, p = system.A, system.B, system.S.shape[-1], len(timing.delays)
    held = np.zeros((steps, B.shape[-1], p))
    for column, (action, lag) in enumerate(timing.taps):
        held[max(lag, 0) :, column, action] = 1
    if timing.feedthrough:
        held[:, -1 - p : -1] = np.eye(p)
    pushes = B.reshape(-1, B.shape[-1]) @ held.transpose(1, 0, 2).reshape(-1, steps * p)
    states, reach = pushes.reshape(*B.shape[:-1], -1), p
    with np.errstate(all="ignore"):
        if timing.feedthrough:
            states[..., :p] += A @ B[..., -1 - p : -1]
        # Each pass doubles the number of earlier steps whose push a state has taken in.
        while reach < steps * p:
            states[..., reach:] += A @ states[..., :-reach]
            A, reach = A @ A, 2 * reach
    return np.asarray(states[..., :d, :].reshape(*B.shape[:-2], d, steps, p).swapaxes(-2, -3))


def _shared(table: Callable[[CanonicalForm], Table]) -> cached_property[Table]:
    """A property that equal forms work out once, since a search makes many of them."""
    return cached_property(lru_cache(64)(table))


class _Places(NamedTuple):
    """Matrices laid end to end, whose entries are `constant + free * theta[source]`."""

    source: Array
    free: Array
    constant: Array
    blocks: tuple[tuple[slice, tuple[int, ...]], ...]

    def matrices(self, theta: Array) -> list[Array]:
        batch = theta.shape[:-1]
        if len(batch) == 1 and side_by_side(len(theta), self.blocks[0][1][0]):
            flat = theta.T.take(self.source, axis=0).T
        else:
            flat = theta.take(self.source, axis=-1)
        flat *= self.free
        flat += self.constant
        return [flat[..., where].reshape(batch + shape) for where, shape in self.blocks]


@storable(
    "hidden_state.form",
    "chains=indices",
    "n_inputs",
    "fitted_start",
    "white_sensors",
    "drifting",
    "n_leads",
    "random_walk",
)
@dataclass(frozen=True)
class CanonicalForm:
    """Which entries are free. The last of the `n_inputs` is the constant 1.

    With `fitted_start`, the law of each episode's first state is among the parameters. With
    `white_sensors`, each sensor has white noise of its own, so that L = A M and the top of M is
    I - R S^-1 for a diagonal R.

    Each sensor in `drifting` adds a last state z' = persistence z + c + L e, which no action
    reaches. It is the intercept of that sensor's equation, and may enter those of the sensors
    that have none. In a `random_walk`, the persistence is 1 and c is 0.
    The `n_leads` inputs before the constant are the next row's actions,
    which move the readings alone.
    """

    indices: tuple[int, ...]
    n_inputs: int
    fitted_start: bool
    white_sensors: bool = False
    drifting: tuple[int, ...] = ()
    n_leads: int = 0
    random_walk: bool = False

    @property
    def order(self) -> int:
        """The number of states that the inputs reach."""
        return sum(self.indices)

    @property
    def n_states(self) -> int:
        return self.order + len(self.drifting)

    @property
    def memory(self) -> int:
        """The rows that it takes to see every state."""
        return max(self.indices) + bool(self.drifting)

    @_shared
    def _rows(self) -> tuple[Array, Array]:
        """A with its free entries at zero, and the rows that end the chains."""
        states = links(self.indices)
        fixed = np.diag(np.where(np.arange(self.n_states) < self.order, 1.0, self.random_walk))
        for i, (j, k) in enumerate(states):
            if (j, k + 1) in states:
                fixed[i, states.index((j, k + 1))] = 1
        free = np.array([states.index((j, k - 1)) for j, k in enumerate(self.indices)])
        fixed[free[list(self.drifting)], np.arange(self.order, self.n_states)] = 1
        return fixed, free

    @property
    def free_rows(self) -> Array:
        return self._rows[1]

    @_shared
    def _loaded_rows(self) -> Array:
        """The equations on which the drift's effect is free."""
        return np.delete(self.free_rows, list(self.drifting))

    @_shared
    def _intercept_rows(self) -> Array:
        return np.r_[self._loaded_rows, self.order : self.order + self._n_fading]

    @property
    def _n_fading(self) -> int:
        return 0 if self.random_walk else len(self.drifting)

    @_shared
    def parts(self) -> dict[str, slice]:
        n, d, k = self.order, len(self.indices), len(self.drifting)
        sizes = {
            "A": d * n,
            "B": n * (self.n_inputs - 1 - self.n_leads),
            "D": d * self.n_leads,
            "intercept": d - k + self._n_fading,
            "loading": (d - k) * k,
            "persistence": min(self._n_fading, 1),
            "L": (n + k - d + 1) * d if self.white_sensors else (n + k) * d,
            "S": d * (d + 1) // 2,
            "mean": (n + k) * self.fitted_start,
            "cov": (n + k) * (n + k + 1) // 2 * self.fitted_start,
        }
        ends = np.cumsum(list(sizes.values())).tolist()
        return {name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)}

    @cached_property
    def size(self) -> int:
        return self.parts["cov"].stop

    @_shared
    def _places(self) -> _Places:
        """Where the parameters go, found by putting their numbers there."""
        n, size, d = self.order, self.n_states, len(self.indices)
        (fixed, free), k, lead = self._rows, size - n, self.n_inputs - 1 - self.n_leads
        part = {name: np.arange(at.start, at.stop) + 1 for name, at in self.parts.items()}
        shapes = (size, size), (size, self.n_inputs), (d, d), (size, 1), (size, size), (n, n)
        A, B, root, mean, cov, coupling = (np.zeros(shape, int) for shape in shapes)
        A[free, :n] = part["A"].reshape(d, n)
        A[self._loaded_rows, n:] = part["loading"].reshape(d - k, k)
        if self._n_fading:
            A[n:, n:] = part["persistence"] * np.eye(k, dtype=int)
        B[:n, :lead] = part["B"].reshape(n, lead)
        B[self._intercept_rows, -1] = part["intercept"]
        root[upper_triangle(d)] = part["S"]
        if self.fitted_start:
            mean[:, 0] = part["mean"]
            cov[upper_triangle(size)] = cov.T[upper_triangle(size)] = part["cov"]
        states = links(self.indices)
        for row, (j, level) in enumerate(states):
            lower = self.indices[j] - level
            for column, (i, times) in enumerate(states):
                if times >= lower:
                    coupling[row, states.index((i, times - lower))] = A[free[j], column]
        D, L = part["D"].reshape(d, self.n_leads), part["L"].reshape(-1, d)
        blocks = A, B, D, L, root, mean, cov, coupling
        numbers = np.concatenate([block.ravel() for block in blocks])
        constant = np.append(fixed, np.zeros(len(numbers) - fixed.size))
        ends = np.cumsum([block.size for block in blocks]).tolist()
        spans = ((slice(end - m.size, end), m.shape) for m, end in zip(blocks, ends, strict=True))
        return _Places(numbers - 1, 1.0 * (numbers > 0), constant, tuple(spans))

    def system(self, theta: Array) -> System:
        """The model for parameters (..., size), which may be complex.

        The parameters for B and L are (I - coupling) times them: the coefficients of the difference
        equations. Where poles and zeros nearly cancel, the models that fit well lie along a line in
        those, but along a curve in B and L, which replicas would leave.
        """
        n, d = self.order, len(self.indices)
        A, B, D, L, root, mean, cov, coupling = self._places.matrices(theta)
        S = product(root.mT, root)
        if n > d:
            # The coupling's powers end with the longest chain, and sum to the inverse.
            inverse = coupling
            for _ in range(2, max(self.indices)):
                inverse = coupling + product(coupling, inverse)
            for coefficients in (B,) if self.white_sensors else (B, L):
                coefficients[..., :n, :] += product(inverse, coefficients[..., :n, :])
        if self.white_sensors:
            top = identity(d) - L[..., 0, :, None] * inverse_definite(S)
            L = product(A, np.concatenate([top, L[..., 1:, :]], axis=-2))
        if self.n_leads:
            B[..., :d, -1 - self.n_leads : -1] = D
        if self.fitted_start:
            cov[..., :d, :d] -= S
        return System(A, B, L, S, mean, cov)

    def seeds(self, theta: Array) -> System:
        """Tiles of the model's derivatives. A complex step gets them exactly from `system`."""
        stepped = self.system(theta + self._steps)
        return System(*(np.divide(m.imag.transpose(0, 2, 3, 1), _TINY, order="C") for m in stepped))

    @_shared
    def _steps(self) -> Array:
        """(tiles, LANES, size): an imaginary step along each parameter, and none in spare lanes."""
        return (
            _TINY
            * 1j
            * np.eye(self.size - self.size % -LANES, self.size).reshape(-1, LANES, self.size)
        )

    def sensor_variances(self, theta: Array) -> Array:
        """The diagonal of R, for white sensors."""
        return theta[..., self.parts["L"]][..., : len(self.indices)]

    def parameters(self, system: System) -> Array:
        """The inverse of `system`, after moving the hidden states' origin to suit."""
        A, B, L, S, mean, cov = system
        n, size, d = self.order, self.n_states, len(S)
        (fixed, free), lead = self._rows, self.n_inputs - 1 - self.n_leads
        step, origin, slopes = A - identity(size), np.zeros(size), (A - fixed)[free, :n]
        origin[:n] = B[:n, -1] @ (fixed[:n, :n] - identity(n))
        if self.drifting:
            origin[n:] = (B[:, -1] - step @ origin)[free[list(self.drifting)]]
        intercept = (B[:, -1] - step @ origin)[self._intercept_rows]
        mixing, only_slopes = np.eye(size), np.zeros(self.size)
        if n > d:
            only_slopes[self.parts["A"]] = slopes.ravel()
            mixing[:n, :n] -= self._places.matrices(only_slopes)[-1]
        if not self.white_sensors:
            L = mixing @ L
        else:
            # L is linear in R and in the rest of M, so take the nearest by least squares.
            by_sensor = -(A[:, None, :d] * np.linalg.inv(S)).reshape(-1, d)
            by_rest = (A[:, None, d:, None] * identity(d)[:, None]).reshape(size * d, -1)
            L = np.linalg.lstsq(np.hstack([by_sensor, by_rest]), (L - A[:, :d]).ravel())[0]
        parts = [slopes, (mixing @ B[:, :lead])[:n], B[:d, lead:-1], intercept]
        parts += [A[self._loaded_rows, n:], A.diagonal()[n : n + self._n_fading][:1], L]
        parts.append(np.linalg.cholesky(S).T[upper_triangle(d)])
        if self.fitted_start:
            first = cov.copy()
            first[:d, :d] += S
            parts += [mean[:, 0] + origin, first[upper_triangle(size)]]
        return np.concatenate([part.ravel() for part in parts])
