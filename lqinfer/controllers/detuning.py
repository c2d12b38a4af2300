"""The two ways to make a filter and a gain gentler: heavier weights, and noisier sensors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from lqinfer.control.moves import last_action_places
from lqinfer.control.riccati import optimal_policies
from lqinfer.oracles.on_plants import PoliciesOnPlants
from lqinfer.support.types import Array

# One such factor on a weight takes about two fifths off a bandwidth.
_FACTOR = 3.0


class Tuning(NamedTuple):
    """Powers of one factor: on the actions' weights, and on the noise assumed of the sensors.

    With `n_plants`, the gain is then the one with the least mean cost over so many replicas.
    """

    effort: int = 0
    sensor_noise: int = 0
    n_plants: int = 0

    @property
    def slowing(self) -> float:
        """Of integral action, which keeps pace with the filter."""
        return float(_FACTOR ** (self.sensor_noise / 2))

    def gain(self, fit: PoliciesOnPlants) -> Array:
        """For less weight on all states but the last action, whose weight is that of the moves."""
        n, cost = fit.n_states, fit.cost
        places, _ = last_action_places(fit.names.states, fit.names.actions, fit.n_logged_states)
        scale = np.where(np.isin(np.arange(n), places), 1.0, _FACTOR ** (-self.effort / 2))[:, None]
        lighter = cost._replace(
            Q=scale * cost.Q * scale.T, N=scale * cost.N, terminal=scale * cost.terminal * scale.T
        )
        return optimal_policies(fit.plants.take([0]), lighter)[0][0, ..., :n]

    def __str__(self) -> str:
        parts = {
            f"the actions' weights times {_FACTOR**self.effort:.3g}": self.effort,
            f"a filter for {_FACTOR**self.sensor_noise:.3g} times the noise": self.sensor_noise,
        }
        return " and ".join(words for words, power in parts.items() if power)


PLAIN = Tuning()


def slower_filter(
    fit: PoliciesOnPlants, predictor: Array, correction: Array, power: int
) -> tuple[Array, Array]:
    """The Kalman gains if sensor noise were added until the readings' surprises were that much
    larger in variance."""
    (n, d), noisy, A = predictor.shape, fit.filter, fit.plants.A[0, 0]
    cov = noisy.innovation_cov[0] if noisy else fit.randomness.noise[0, 0, :d, :d]
    cov = cov + np.diag(1e-9 * np.diag(cov) + 1e-100)
    # In units of the surprises, and of how far they move each state, since the solver needs both.
    white = np.linalg.cholesky(cov)
    reach = np.abs([np.linalg.matrix_power(A, k) @ predictor @ white for k in range(n)])
    scale = reach.max(axis=(0, 2))[:, None]
    scale = np.where(scale > 0, scale, 1.0)
    F, L, M = A * scale.T / scale, predictor @ white / scale, correction @ white / scale
    C, noise = np.linalg.solve(white, np.eye(d, n) * scale.T), _FACTOR**power * np.eye(d)
    P = linalg.solve_discrete_are(F.T, C.T, L @ L.T, noise, s=L)
    weight = np.linalg.solve(C @ P @ C.T + noise, np.linalg.inv(white))
    return (scale * (F @ P @ C.T + L) @ weight)[None], scale * (P @ C.T + M) @ weight
