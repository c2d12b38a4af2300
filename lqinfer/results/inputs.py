"""Users' states and policies, in the form that an ensemble takes."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from lqinfer.bootstrap.sample import ReplicaSample
from lqinfer.control.policy import affine_policy
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.results.labels import Point, on_all_states
from lqinfer.results.rest import policies_at_rest, resting_states
from lqinfer.support.alignment import columns_in_order, leading_columns
from lqinfer.support.labels import aligned
from lqinfer.support.types import Array
from lqinfer.support.validation import real_array, stage_index, whole_number


def given_policy(ensemble: PolicyEnsemble, gain: ArrayLike, feedforward: ArrayLike) -> Array:
    """A number weighs the readings alone where a filter gives the other states."""
    names, d = ensemble.names, ensemble.n_logged_states
    if ensemble.filter and not np.ndim(gain):
        gain = np.full((len(names.actions), d), real_array(gain, "gain"))
    gain = on_all_states(gain, ensemble, "gain", 0.0)
    return affine_policy(gain, aligned(feedforward, "feedforward", names.actions), ensemble.shape)


def given_state(ensemble: PolicyEnsemble, value: Point) -> Array:
    """A whole state, or the readings alone."""
    state = leading_columns(value, ensemble.names.states, ensemble.n_logged_states, "initial_state")
    if state.ndim != 1:
        raise ValueError(f"initial_state must be one state; its shape is {state.shape}")
    return state


def initial_state_of(ensemble: PolicyEnsemble, value: Point | None) -> Array | None:
    """The state given; or, from the readings alone, that of each plant at rest."""
    if value is None:
        return None
    if len(state := given_state(ensemble, value)) < ensemble.n_states:
        state = resting_states(ensemble, slice(None))[..., : len(state) + 1] @ np.append(state, 1)
    own = np.append(np.atleast_2d(state)[0], 1)
    if 0 in ensemble.unvisited and (np.abs(own @ ensemble.unvisited[0]) > 1).any():
        ensemble.refuse("costs from this initial_state", "no episode started anywhere like it")
    return state


def actions_at(ensemble: PolicyEnsemble, x: Point, t: int, disturbances: Point | None) -> Array:
    inputs, t, whole = _policy_inputs(ensemble, x, t, disturbances)
    policy = ensemble.policies[0, t] if whole else policies_at_rest(ensemble, [t], 1)[0, 0]
    return np.asarray(-inputs @ policy.T)


def action_sample(
    ensemble: PolicyEnsemble, x: Point, t: int, disturbances: Point | None
) -> ReplicaSample:
    """Over (row, action), or over action for one state."""
    inputs, t, whole = _policy_inputs(ensemble, x, t, disturbances)
    rows = np.atleast_2d(inputs)
    if whole:
        sample = ensemble.action(rows, t)
    else:
        rest, d = resting_states(ensemble, [0], t)[0], ensemble.n_logged_states
        own = ensemble.action(np.hstack([rows @ rest.T, rows[:, d:]]), t)
        actions = -rows @ policies_at_rest(ensemble, [t])[:, 0].mT
        sample = ensemble.sample(actions, own.unknown, own.resolution)
    return sample[0] if inputs.ndim == 1 else sample


def _policy_inputs(
    ensemble: PolicyEnsemble, x: Point, t: int, disturbances: Point | None
) -> tuple[Array, int, bool]:
    """Rows of [x, 1, w - mean w], the stage, and whether x is more than the readings."""
    if ensemble.stationary:
        t = 0 * whole_number(t, "t", minimum=0)
    state = leading_columns(x, ensemble.names.states, ensemble.n_logged_states, "x")
    level = ensemble.disturbance_mean
    if disturbances is not None and not len(level):
        raise ValueError("disturbances were given, but the fit has none")
    if disturbances is not None:
        level = columns_in_order(disturbances, ensemble.names.disturbances, "disturbances")
    if level.ndim == 2 and level.shape[:1] != state.shape[:-1]:
        raise ValueError("disturbances must be one row, or one for each row of x")
    rest = np.insert(level - ensemble.disturbance_mean, 0, 1.0, axis=-1)
    rest = np.broadcast_to(rest, (*state.shape[:-1], rest.shape[-1]))
    t = stage_index(t, ensemble.policies.shape[1])
    return np.concatenate([state, rest], axis=-1), t, state.shape[-1] == ensemble.n_states
