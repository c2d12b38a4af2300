"""Whether the logs settle what integral action needs: which way a held action moves a reading."""

from __future__ import annotations

import numpy as np

from lqinfer.analysis.plants import replica_plants
from lqinfer.controllers.feedback import Tracking
from lqinfer.oracles.on_plants import PoliciesOnPlants

# The share of replica plants on which an action's lasting effect may have the other sign.
_DOUBTFUL_SIGN = 0.025


def require_trackable(fit: PoliciesOnPlants) -> None:
    A, B = (m[:, 0] for m in replica_plants(fit).plants[:2])
    d = fit.n_logged_states
    # Without the innovations, which come last.
    n = A.shape[-1] - d * bool(fit.filter)
    A, B = A[:, :n, :n], B[:, :n]
    tracking = Tracking(A[0], B[0], fit.cost, d)
    signs = np.linalg.slogdet(tracking.equations(A, B)).sign
    if not tracking.possible or not signs[0]:
        raise ValueError(
            "integral action is not possible: held constant, the actions have no lasting and "
            "independent effect on the readings that Q weighs. Use integral=False, or weigh "
            "readings that the actions can hold"
        )
    # The steady gain is that determinant over this one. A slow pole and a zero that cancel may
    # cross 1 together, which changes both signs and leaves the gain's alone.
    gains = signs * np.linalg.slogdet(np.eye(n) - A).sign
    if (other := ((signs != signs[0]) & (gains != gains[0]))[1:].mean()) > _DOUBTFUL_SIGN:
        raise ValueError(
            "integral action is not safe: the logs do not settle which way the actions move the "
            f"weighted readings in the long run ({other:.0%} of replica plants go the other way). "
            "Log each action held until the plant settles, fit fewer states, or use integral=False"
        )
