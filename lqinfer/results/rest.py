"""Whole states from readings alone, with the further states at rest."""

from __future__ import annotations

import numpy as np

from lqinfer.analysis.plants import reading_scale, states_at_rest
from lqinfer.control.dynamics import Plants
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.oracles.on_plants import PoliciesOnPlants
from lqinfer.support.types import Array, Index


def resting_states(ensemble: PolicyEnsemble, replicas: Index, t: int = 0) -> Array:
    """For each of these plants, the matrix that gives its state from [readings, 1, w - mean w]."""
    assert isinstance(ensemble, PoliciesOnPlants)
    noisy = ensemble.filter and ensemble.filter.take(replicas)
    plants = Plants(*(m[:, t % m.shape[1], None] for m in ensemble.plants.take(replicas)))
    return states_at_rest(plants, noisy, reading_scale(ensemble))


def policies_at_rest(ensemble: PolicyEnsemble, stages: Index, count: int | None = None) -> Array:
    """G in u = -G[t] [readings, 1, w - mean w], for the first `count` policies or for all."""
    policies, n, d = ensemble.policies[:count, stages], ensemble.n_states, ensemble.n_logged_states
    if d == n:
        return policies
    assert isinstance(ensemble, PoliciesOnPlants)
    times = np.arange(ensemble.shape[0])[stages] if ensemble.time_varying else [0]
    states = [resting_states(ensemble, ensemble.converged[:count], t) for t in times]
    shorter = policies[..., :n] @ np.stack(states, axis=1)
    shorter[..., d:] += policies[..., n:]
    return shorter


def on_readings(ensemble: PolicyEnsemble) -> PolicyEnsemble:
    """The policies on the readings alone, which do not depend on a model's choice of states."""
    if ensemble.n_logged_states == ensemble.n_states:
        return ensemble
    kept = ("resampling", "setting", "meaning", "findings", "notes", "disturbance_mean", "cost")
    return PolicyEnsemble(
        replicas=policies_at_rest(ensemble, slice(None)),
        names=ensemble.reading_names,
        **{name: getattr(ensemble, name) for name in kept},
    )
