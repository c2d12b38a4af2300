"""A cost as the arrays that the solvers take, stage by stage."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lqinfer.support.types import Array, Index


class StageCosts(NamedTuple):
    """A cost as plain arrays. Each stage axis has length 1 where nothing changes with t."""

    Q: Array
    R: Array
    N: Array
    terminal: Array
    x_target: Array
    u_target: Array
    discount: float
    horizon: int | None
    indefinite: bool = False

    @classmethod
    def for_each_plant(cls, weights: Array, n: int, horizon: int | None) -> StageCosts:
        """From each plant's own W in [x, e, u]'W [x, e, u], where [x, e] has n entries.

        Q, R and N get a first axis that runs over the plants. The last state costs nothing.
        """
        W = weights[:, None]
        Q, R, N = W[..., :n, :n], W[..., n:, n:], W[..., :n, n:]
        targets = np.zeros((1, n)), np.zeros((1, R.shape[-1]))
        return cls(Q, R, N, np.zeros((n, n)), *targets, 1.0, horizon, indefinite=True)

    @property
    def differs_by_plant(self) -> bool:
        return self.Q.ndim == 4

    def take(self, which: Index) -> StageCosts:
        """Those of some of the plants."""
        if not self.differs_by_plant:
            return self
        return self._replace(Q=self.Q[which], R=self.R[which], N=self.N[which])

    def padded(self, n_states: int) -> StageCosts:
        """The same cost on a longer state, whose added entries cost nothing."""
        d = len(self.terminal)

        def grown(array: Array, *shape: int) -> Array:
            out = np.zeros(shape)
            out[tuple(slice(n) for n in array.shape)] = array
            return out

        return (
            self
            if n_states == d
            else self._replace(
                Q=grown(self.Q, len(self.Q), n_states, n_states),
                N=grown(self.N, len(self.N), n_states, self.N.shape[2]),
                terminal=grown(self.terminal, n_states, n_states),
                x_target=grown(self.x_target, len(self.x_target), n_states),
            )
        )

    def homogeneous(self, n_exogenous: int) -> StageCosts:
        """The same cost without targets, on the state [x, 1, further exogenous inputs]."""
        d = len(self.terminal)
        wide = self.padded(d + n_exogenous)
        if not self.has_target:
            return wide
        x, u = self.x_target[: self.horizon, :, None], self.u_target[:, :, None]
        on_x, on_u = self.Q @ x + self.N @ u, self.N.mT @ x + self.R @ u
        stages = max(len(on_x), len(on_u))
        Q = np.broadcast_to(wide.Q, (stages, *wide.Q.shape[1:])).copy()
        N = np.broadcast_to(wide.N, (stages, *wide.N.shape[1:])).copy()
        Q[:, :d, d] = Q[:, d, :d] = -on_x[..., 0]
        Q[:, d, d] = (x.mT @ on_x + u.mT @ on_u)[:, 0, 0]
        N[:, d] = -on_u[..., 0]
        error = np.eye(d, d + n_exogenous)
        error[:, d] = -self.x_target[-1]
        return wide._replace(
            Q=Q,
            N=N,
            terminal=error.T @ self.terminal @ error,
            x_target=np.zeros_like(wide.x_target[:1]),
            u_target=np.zeros_like(self.u_target[:1]),
        )

    def on_readings(self, d: int) -> Array:
        """The weight on the first d states: the first stage's, or else that on the last state."""
        first = self.Q[0, :d, :d]
        return first if first.any() else self.terminal[:d, :d]

    @property
    def has_target(self) -> bool:
        return bool(self.x_target.any() or self.u_target.any())


def at(stages: Array, t: int) -> Array:
    """Stage t of an array whose stage axis may have length 1."""
    return stages[t % len(stages)]
