"""The cost's curvature at each stage, and the perturbations shaped by it.

Changing K[t] by U adds tr(U'M U S) to the cost, besides the linear term. Perturbations are
U = action @ xi @ state.T for a random xi, and M and S are kept in the coordinates of xi, where a
well-shaped basis makes both multiples of the identity.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lqinfer.control.linalg import matrix_function, square_root, upper_triangle
from lqinfer.control.policy import Curvature
from lqinfer.support.storable import storable
from lqinfer.support.types import Array


@storable("descent.basis", "action", "state", "M", "S", "visible")
@dataclass(frozen=True)
class PerturbationBasis:
    """Per stage. `visible` flags the columns of xi along which the state is ever found."""

    action: Array
    state: Array
    M: Array
    S: Array
    visible: Array

    @classmethod
    def plain(cls, shape: tuple[int, ...], radius: float) -> PerturbationBasis:
        horizon, p, d = shape
        on_actions, on_states = (np.tile(np.eye(n), (horizon, 1, 1)) for n in (p, d))
        visible = np.ones((horizon, d), dtype=bool)
        return cls(radius * on_actions, on_states, on_actions.copy(), on_states.copy(), visible)

    def with_stage(self, t: int, **parts: Array) -> PerturbationBasis:
        changed = {name: getattr(self, name).copy() for name in parts}
        for name, value in parts.items():
            changed[name][t] = value
        return replace(self, **changed)

    def whitened(self) -> PerturbationBasis:
        """Reshaped so that S is the identity and M a multiple of it, at the same added cost."""
        p, d = self.M.shape[-1], self.S.shape[-1]
        size = _trace(self.M) * _trace(self.S * self._seen) / p / np.maximum(self.visible.sum(1), 1)
        size = np.where(size > 0, size, 1.0)[:, None, None]
        action = self.action @ _inverse_root(self.M / size)
        S = np.broadcast_to(np.eye(d), self.S.shape).copy()
        return PerturbationBasis(
            action, self.state @ _inverse_root(self.S), size * np.eye(p), S, self.visible
        )

    def scaled(self, factor: Array) -> PerturbationBasis:
        factor = factor[:, None, None]
        return replace(self, action=self.action * factor, M=self.M * factor**2)

    def mean_added_cost(self) -> Array:
        """What a draw of xi adds to the cost on average, at each stage."""
        return np.maximum(_trace(self.M) * _trace(self.S * self._seen) / 3, 1e-200)

    def costing(self, added: float) -> PerturbationBasis:
        factor = np.sqrt(added / self.mean_added_cost())
        return self.scaled(np.where(self.visible.any(axis=1), factor, 1.0))

    def within(self, radius: float) -> PerturbationBasis:
        """Scaled so that no entry of a draw can exceed `radius`."""
        rows = np.linalg.norm(self.action, axis=2).max(axis=1)
        columns = np.linalg.norm(self.state * self.visible[:, None], axis=2).max(axis=1)
        reach = rows * columns * np.sqrt(self.M.shape[-1] * self.visible.sum(axis=1) / 3)
        return self.scaled(radius / np.where(reach > 0, reach, radius))

    def unshaped(self, radius: float) -> PerturbationBasis:
        """The same curvature, seen by perturbations of equal size in every entry."""
        action, state = radius * np.linalg.inv(self.action), np.linalg.inv(self.state)
        plain = PerturbationBasis.plain((*action.shape[:2], state.shape[1]), radius)
        return replace(plain, M=action.mT @ self.M @ action, S=state.mT @ self.S @ state)

    def draw(self, rng: np.random.Generator, count: int, shaped: bool) -> Array:
        """xi (count, T, p, d), with uncorrelated entries of variance 1/3.

        Unshaped entries are uniform on (-1, 1). Shaped ones lie on a sphere, which tells more
        about the curvature.
        """
        size = (count, *self.M.shape[:2], self.S.shape[1])
        if not shaped:
            return rng.uniform(-1, 1, size)
        xi = rng.standard_normal(size) * self.visible[:, None]
        entries = size[2] * self.visible.sum(axis=1)
        length = np.maximum((xi**2).sum(axis=(2, 3)), 1e-300)
        return xi * np.sqrt(entries / 3 / length)[..., None, None]

    def change(self, xi: Array) -> Array:
        return _between(self.action, xi, self.state.mT)

    def coordinates(self, change: Array) -> Array:
        return np.linalg.solve(self.state, np.linalg.solve(self.action, change).mT).mT

    def added_cost(self, change: Array) -> float:
        xi = self.coordinates(change) * self.visible[:, None]
        return float((self.M @ xi @ self.S * xi).sum())

    def direction(self, gradient: Array, preconditioner: str | None) -> Array:
        """The change of gain to subtract for a unit step, given the gradient in xi."""
        if preconditioner == "gauss_newton":
            left = self.action @ np.linalg.inv(2 * self.M)
        else:
            left = np.linalg.inv(self.action).mT
        if preconditioner is None:
            return _between(left, gradient, np.linalg.inv(self.state))
        if preconditioner == "natural":
            # Costs show only the product of M and S; S gets the scale at which tr M = p.
            left = left * len(self.M[0]) / _trace(left @ self.M @ left.mT)[:, None, None]
        return _between(left, gradient, np.linalg.inv(self.S) @ self.state.mT)

    def steepest(self, preconditioner: str | None) -> float:
        """The largest eigenvalue of the Hessian after preconditioning."""
        if preconditioner == "gauss_newton":
            return 1.0
        raw = self.unshaped(1.0)
        M, S = (np.linalg.eigvalsh(matrix) for matrix in (raw.M, raw.S))
        return float(2 * (M[:, -1] * (S[:, -1] if preconditioner is None else 1 / M.mean(1))).max())

    def curvature(self) -> Curvature:
        state = np.linalg.inv(self.state).mT @ square_root(self.S * self._seen)
        action = np.linalg.inv(self.action).mT @ square_root(self.M)
        return Curvature(action, np.pad(state, [(0, 0), (0, 1), (0, 1)]))

    def unvisited(self, faint: dict[int, Array]) -> dict[int, Array]:
        """The unvisited directions of [x, 1], as a solution wants them, with those in `faint`."""
        found = {}
        for t, visible in enumerate(self.visible):
            directions = self.state[t] @ faint.get(t, np.eye(len(visible))[:, ~visible])
            if directions.size:
                size = np.linalg.norm(np.linalg.inv(self.state[t]), axis=0)
                weight = np.abs(directions) * size[:, None]
                involved = weight > np.maximum(0.3, 1e-7 * weight.max(axis=0))
                found[t] = np.pad(
                    directions * involved / (2 if t in faint else 10), [(0, 1), (0, 0)]
                )
        return found

    @property
    def _seen(self) -> Array:
        return self.visible[:, :, None] & self.visible[:, None, :]


@storable("descent.curvature_sums", "count", "gram", "cross", "squares")
@dataclass(frozen=True)
class CurvatureSums:
    """Per stage, normal equations of the added cost on the entries of xi'xi and xi xi'."""

    count: int
    gram: Array
    cross: Array
    squares: Array

    @classmethod
    def empty(cls, horizon: int, p: int, d: int) -> CurvatureSums:
        size = (d * (d + 1) + p * (p + 1)) // 2
        return cls(0, np.zeros((horizon, size, size)), np.zeros((horizon, size)), np.zeros(horizon))

    def plus(self, xi: Array, added: Array) -> CurvatureSums:
        by_stage, added = xi.swapaxes(0, 1), added.T
        blocks = (by_stage.mT @ by_stage, by_stage @ by_stage.mT)
        pairs = [upper_triangle(block.shape[-1]) for block in blocks]
        features = np.concatenate(
            [block[..., i, j] for block, (i, j) in zip(blocks, pairs, strict=True)], axis=-1
        )
        return CurvatureSums(
            self.count + len(xi),
            self.gram + features.mT @ features,
            self.cross + (features * added[..., None]).sum(axis=1),
            self.squares + (added**2).sum(axis=1),
        )

    def refined(
        self, basis: PerturbationBasis, surveyed: bool
    ) -> tuple[PerturbationBasis, float, dict[int, Array]]:
        """The basis with M and S refitted; their error relative to their least eigenvalues; and,
        by stage, the directions of xi in which S cannot be told from zero.

        The regression projects M (x) S on matrices of the form a (x) I + I (x) b. That keeps both
        partial traces, tr(M) S and tr(S) M, which determine the product.
        """
        size = self.gram.shape[-1]
        if self.count < 3 * size:
            return basis, 0.0 if surveyed else np.inf, {}
        trust = self.count / (self.count + 15 * size * surveyed)
        inverse = np.linalg.pinv(self.gram, rcond=1e-10, hermitian=True)
        fitted = (inverse @ self.cross[..., None])[..., 0]
        variance = np.maximum(self.squares - (fitted * self.cross).sum(axis=1), 0) / self.count
        errors = variance[:, None] * np.einsum("tii->ti", inverse)
        worst, faint = 0.0, {}
        for t in np.flatnonzero(basis.visible.any(axis=1)):
            seen = np.ix_(basis.visible[t], basis.visible[t])
            M, S = basis.M[t], basis.S[t].copy()
            (b, a), (b_var, a_var) = (_blocks(v[t], len(S), len(M)) for v in (fitted, errors))
            b, p, d = b[seen], len(M), int(basis.visible[t].sum())
            measured = (p * b + np.trace(a) * np.eye(d), d * a + np.trace(b) * np.eye(p))
            before = (np.trace(M) * S[seen], np.trace(S[seen]) * M)
            noises = (p * np.sqrt(d * b_var[seen].mean()), d * np.sqrt(p * a_var.mean()))
            traces = []
            for new, old, noise in zip(measured, before, noises, strict=True):
                values, vectors = np.linalg.eigh(trust * new + (1 - trust) * old)
                floor = max(trust * noise, 1e-12 * abs(values[-1]), 1e-300)
                worst = max(worst, floor / max(values[0], floor / 100))
                traces.append(vectors * np.maximum(values, floor) @ vectors.T)
            values, vectors = np.linalg.eigh(measured[0])
            if d == len(S) and values[0] < 1.5 * noises[0]:
                faint[int(t)] = vectors[:, values < 1.5 * noises[0]]
            S[seen] = d * traces[0] / np.trace(traces[0])
            basis = basis.with_stage(int(t), M=traces[1] / d, S=S)
        return basis, float(worst), faint


def _blocks(packed: Array, d: int, p: int) -> list[Array]:
    """The two symmetric matrices whose quadratic forms have these coefficients."""
    matrices = []
    for n, part in zip((d, p), np.split(packed, [d * (d + 1) // 2]), strict=True):
        matrix = np.zeros((n, n))
        matrix[upper_triangle(n)] = part
        matrices.append((matrix + matrix.T) / 2)
    return matrices


def _between(left: Array, batch: Array, right: Array) -> Array:
    """left[t] @ batch[:, t] @ right[t], as two large products for each stage."""
    n, horizon, p, d = batch.shape
    wide = left @ batch.transpose(1, 2, 0, 3).reshape(horizon, p, n * d)
    product = wide.reshape(horizon, p * n, d) @ right
    return np.ascontiguousarray(product.reshape(horizon, p, n, d).transpose(2, 0, 1, 3))


def _trace(matrices: Array) -> Array:
    return np.trace(matrices, axis1=-2, axis2=-1)


def _inverse_root(matrices: Array) -> Array:
    """The symmetric root, which leaves unvisited coordinates in their places."""
    return matrix_function(matrices, lambda values: values**-0.5)
