"""The model's basis, and its parameters in that basis.

The states are the noise-free readings, then the changes that are expected of them with the inputs
at rest, then the changes of those, and so on. Each sensor thus heads a chain of states, and only
the last row of each chain is free in A. The chains' lengths are the observability `indices`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lqinfer.compiled.kalman import System
from lqinfer.compiled.tiles import LANES
from lqinfer.control.linalg import upper_triangle
from lqinfer.models.timing import Timing
from lqinfer.support.storable import storable
from lqinfer.support.types import Array

# A chain waits for the others while it adds less than this share of what the best one would.
_WEAK_PIVOT = 0.1
_TINY = 1e-100


def links(indices: tuple[int, ...]) -> list[tuple[int, int]]:
    """Each state's sensor and how many times it has been differenced."""
    return [(j, k) for k in range(max(indices)) for j, size in enumerate(indices) if k < size]


def basis(A: Array, C: Array, indices: tuple[int, ...]) -> Array:
    """The map from any realization's state to the states with these observability indices.

    Any further states of the realization are its last, and stay as they are.
    """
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
    states = [B[..., -1 - p : -1] if timing.feedthrough else np.zeros((*B.shape[:-1], p))]
    with np.errstate(all="ignore"):
        for inputs in held:
            states.append(A @ states[-1] + B @ inputs)
    return np.stack(states[1:], axis=-3)[..., :d, :]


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

    @cached_property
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

    @cached_property
    def _loaded_rows(self) -> Array:
        """The equations on which the drift's effect is free."""
        return np.delete(self.free_rows, list(self.drifting))

    @cached_property
    def _intercept_rows(self) -> Array:
        return np.r_[self._loaded_rows, self.order : self.order + self._n_fading]

    @property
    def _n_fading(self) -> int:
        return 0 if self.random_walk else len(self.drifting)

    @cached_property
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

    @property
    def size(self) -> int:
        return self.parts["cov"].stop

    def system(self, theta: Array) -> System:
        """The model for parameters (..., size), which may be complex."""
        n, size, d, batch = self.order, self.n_states, len(self.indices), theta.shape[:-1]
        (fixed, free), k, lead = self._rows, size - n, self.n_inputs - 1 - self.n_leads
        part = {name: theta[..., where] for name, where in self.parts.items()}
        A, B, root, mean, cov = (
            np.zeros((*batch, *shape), theta.dtype)
            for shape in ((size, size), (size, self.n_inputs), (d, d), (size, 1), (size, size))
        )
        A[..., free, :n] = part["A"].reshape(*batch, d, n)
        if k:
            A[..., self._loaded_rows, n:] = part["loading"].reshape(*batch, d - k, k)
        if self._n_fading:
            A[..., n:, n:] = part["persistence"][..., None] * np.eye(k)
        A += fixed
        B[..., :n, :lead] = part["B"].reshape(*batch, n, lead)
        B[..., self._intercept_rows, -1] = part["intercept"]
        rows, columns = upper_triangle(d)
        root[..., rows, columns] = part["S"]
        S = root.mT @ root
        if self.white_sensors:
            L = A @ self.correction(theta, S)
        else:
            L = part["L"].reshape(*batch, size, d).copy()
        if n > d:
            both = np.concatenate([B[..., :n, :], L[..., :n, :]], axis=-1)
            both = np.linalg.solve(self._to_polynomials(part["A"]), both)
            B[..., :n, :] = both[..., :-d]
            if not self.white_sensors:
                L[..., :n, :] = both[..., -d:]
        B[..., :d, lead:-1] = part["D"].reshape(*batch, d, self.n_leads)
        if self.fitted_start:
            rows, columns = upper_triangle(size)
            mean[..., 0] = part["mean"]
            cov[..., rows, columns] = cov[..., columns, rows] = part["cov"]
            cov[..., :d, :d] -= S
        return System(A, B, np.ascontiguousarray(L), S, mean, cov)

    def _to_polynomials(self, free: Array) -> Array:
        """The map from B or L to the coefficients of the difference equations, given A's free rows.

        Those coefficients are the parameters. Where poles and zeros nearly cancel, the models that
        fit well lie along a line in them, but along a curve in B and L, which replicas would leave.
        """
        n = self.order
        return np.eye(n) - (free @ self._couplings).reshape(*free.shape[:-1], n, n)

    @cached_property
    def _couplings(self) -> Array:
        n, states = self.order, links(self.indices)
        table = np.zeros((len(self.indices), n, n, n))
        for row, (j, level) in enumerate(states):
            power = self.indices[j] - 1 - level
            for column, (i, k) in enumerate(states):
                if k > power:
                    table[j, column, row, states.index((i, k - 1 - power))] = 1
        return table.reshape(-1, n * n)

    def seeds(self, theta: Array) -> System:
        """Tiles of the model's derivatives. A complex step gets them exactly from `system`."""
        stepped = self.system(theta + self._steps)
        return System(*(np.divide(m.imag.transpose(0, 2, 3, 1), _TINY, order="C") for m in stepped))

    @cached_property
    def _steps(self) -> Array:
        """(tiles, LANES, size): an imaginary step along each parameter, and none in spare lanes."""
        return (
            _TINY
            * 1j
            * np.eye(self.size - self.size % -LANES, self.size).reshape(-1, LANES, self.size)
        )

    def correction(self, theta: Array, S: Array) -> Array:
        """M, for white sensors."""
        d = len(self.indices)
        table = theta[..., self.parts["L"]].reshape(*theta.shape[:-1], -1, d)
        top = np.eye(d) - table[..., 0, :, None] * np.linalg.inv(S)
        return np.concatenate([top, table[..., 1:, :]], axis=-2)

    def parameters(self, system: System) -> Array:
        """The inverse of `system`, after moving the hidden states' origin to suit."""
        A, B, L, S, mean, cov = system
        n, size, d = self.order, self.n_states, len(S)
        (fixed, free), lead = self._rows, self.n_inputs - 1 - self.n_leads
        step, origin = A - np.eye(size), np.zeros(size)
        origin[:n] = (fixed[:n, :n] - np.eye(n)).T @ B[:n, -1]
        origin[n:] = (B[:, -1] - step @ origin)[free[list(self.drifting)]]
        intercept = (B[:, -1] - step @ origin)[self._intercept_rows]
        mixing = np.eye(size)
        mixing[:n, :n] = self._to_polynomials((A - fixed)[free, :n].ravel())
        if not self.white_sensors:
            L = mixing @ L
        else:
            # L is linear in R and in the rest of M, so take the nearest by least squares.
            by_sensor = -(A[:, None, :d] * np.linalg.inv(S)).reshape(-1, d)
            slopes = np.hstack([by_sensor, np.kron(A[:, d:], np.eye(d))])
            L = np.linalg.lstsq(slopes, (L - A[:, :d]).ravel())[0]
        parts = [(A - fixed)[free, :n], (mixing @ B[:, :lead])[:n], B[:d, lead:-1], intercept]
        parts += [A[self._loaded_rows, n:], np.diag(A)[n : n + self._n_fading][:1], L]
        parts.append(np.linalg.cholesky(S).T[upper_triangle(d)])
        if self.fitted_start:
            first = cov.copy()
            first[:d, :d] += S
            parts += [mean[:, 0] + origin, first[upper_triangle(size)]]
        return np.concatenate([part.ravel() for part in parts])
