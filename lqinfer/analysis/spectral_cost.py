"""A fit's first stage cost, for signals that are given by frequency."""

from __future__ import annotations

import numpy as np

from lqinfer.control.moves import last_action_places
from lqinfer.oracles.on_plants import PoliciesOnPlants
from lqinfer.support.types import Array


class SpectralCost:
    """Of the readings, the actions and their moves. Other states are taken to cost nothing."""

    def __init__(self, fit: PoliciesOnPlants) -> None:
        cost, (n, self.p), self.d = fit.cost, fit.plants.B.shape[-2:], fit.n_logged_states
        places = np.array(last_action_places(fit.names.states, fit.names.actions, self.d)[0])
        Q = cost.Q[0] if cost.Q[0, : self.d, : self.d].any() else cost.Q[0] + cost.terminal
        self.remembered = np.flatnonzero(places < n)
        kept = np.r_[: self.d, n : n + self.p, places[self.remembered]]
        self.matrix = np.block([[Q, cost.N[0]], [cost.N[0].T, cost.R[0]]])[np.ix_(kept, kept)]

    def signals(self, z: Array) -> Array:
        """(points, signals, d + p): the readings, actions and last actions that `matrix` weighs."""
        now = np.tile(np.eye(self.d + self.p), (len(z), 1, 1))
        return np.concatenate([now, now[:, self.d + self.remembered] / z[:, None, None]], axis=1)
