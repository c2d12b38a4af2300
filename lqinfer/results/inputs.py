"""Users' states and policies, in the form that an ensemble takes."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from lqinfer.control.policy import affine_policy
from lqinfer.data.gains import gain_in_order
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.results.labels import Point
from lqinfer.support.alignment import columns_in_order
from lqinfer.support.labels import aligned
from lqinfer.support.types import Array
from lqinfer.support.validation import real_array, stage_index, whole_number


def given_policy(ensemble: PolicyEnsemble, gain: ArrayLike, feedforward: ArrayLike) -> Array:
    names, shape = ensemble.names, ensemble.shape
    logged = ensemble.n_logged_states
    if logged < shape[-1] and np.shape(gain)[-1:] == (logged,):
        gain = gain_in_order(gain, names._replace(states=names.states[:logged]), "gain")
        gain = real_array(gain, "gain") @ np.eye(logged, shape[-1])
    gain = gain_in_order(gain, names, "gain")
    return affine_policy(gain, aligned(feedforward, "feedforward", names.actions), shape)


def initial_state_of(ensemble: PolicyEnsemble, value: Point | None) -> Array | None:
    if value is None:
        return None
    state = columns_in_order(value, ensemble.names.states, "initial_state")
    if state.ndim != 1:
        raise ValueError(f"initial_state must be one state; its shape is {state.shape}")
    if 0 in ensemble.unvisited and (np.abs(np.append(state, 1) @ ensemble.unvisited[0]) > 1).any():
        ensemble.refuse("costs from this initial_state", "no episode started anywhere like it")
    return state


def policy_inputs(
    ensemble: PolicyEnsemble, x: Point, t: int, disturbances: Point | None
) -> tuple[Array, int]:
    """Rows of [x, 1, w - mean w], and the stage."""
    if ensemble.stationary:
        t = 0 * whole_number(t, "t", minimum=0)
    state = columns_in_order(x, ensemble.names.states, "x")
    level = ensemble.disturbance_mean
    if disturbances is not None and not len(level):
        raise ValueError("disturbances were given, but the fit has none")
    if disturbances is not None:
        level = columns_in_order(disturbances, ensemble.names.disturbances, "disturbances")
    if level.ndim == 2 and level.shape[:1] != state.shape[:-1]:
        raise ValueError("disturbances must be one row, or one for each row of x")
    rest = np.insert(level - ensemble.disturbance_mean, 0, 1.0, axis=-1)
    rest = np.broadcast_to(rest, (*state.shape[:-1], rest.shape[-1]))
    return np.concatenate([state, rest], axis=-1), stage_index(t, ensemble.policies.shape[1])
