"""PID settings made into a controller for one fit's plant."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from lqinfer.controllers.design import plain_spec
from lqinfer.controllers.pid.pairing import as_pairs, loops_in_order, named_loops
from lqinfer.laws.linear import ObserverLaw
from lqinfer.laws.pid import DERIVATIVE_FILTER, PID, Loops, pid_matrices, setting_values
from lqinfer.laws.spec import ControllerSpec
from lqinfer.oracles.on_plants import PoliciesOnPlants
from lqinfer.support.labels import aligned
from lqinfer.support.types import Array
from lqinfer.support.validation import listing


def given_pid(fit: PoliciesOnPlants, pid: PID, limits: Array, argument: str) -> ControllerSpec:
    """A user's PID, whose intervals have no width."""
    names, d = fit.reading_names, fit.n_logged_states
    if pid.pairs is None:
        loops = loops_in_order(names, np.diag(fit.reading_weight), argument)
    else:
        loops = named_loops(pid.pairs, names)
    # Settings by position go with the pairs as they were written.
    written = [str(name) for name in pid.pairs or names.actions]
    order = [written.index(names.actions[j]) for j in loops.actions]
    *settings, weight = (
        _for_each(pid, name, written, argument)[order]
        for name in ("kp", "ti", "td", "setpoint_weight")
    )
    # An integral that has been running has found the action that holds the plant.
    summed = np.isfinite(settings[1]) & (settings[0] != 0)
    steady = steady_state(fit, Loops(loops.actions[summed], loops.readings[summed]))
    resting, bias = holding_actions(fit, steady), _for_each(pid, "bias", [*names.actions], argument)
    # Its target has just stepped from the first readings, and the proportional term sees a share.
    errors = np.c_[-np.eye(d), fit.cost.x_target[0, :d]][loops.readings]
    resting[loops.actions] -= (summed * (1 - weight) * settings[0])[:, None] * errors
    stated = ~np.isnan(bias)
    resting[stated] = np.pad(bias[stated, None], [(0, 0), (d, 0)])
    parameters = np.tile(np.transpose(settings), (3, 1, 1))
    return pid_spec(fit, loops, parameters, limits, resting, weight, pid.derivative_filter)


def pid_spec(
    fit: PoliciesOnPlants,
    loops: Loops,
    parameters: Array,
    limits: Array,
    resting: Array,
    setpoint_weight: Array | float = 1.0,
    derivative_filter: float = DERIVATIVE_FILTER,
) -> ControllerSpec:
    """`parameters` are (estimate, lower and upper; loop; kp, ti and td), in the logs' units."""
    names, mean = fit.reading_names, np.array(fit.disturbance_mean)
    target, pairs = fit.cost.x_target[0, : len(names.states)], as_pairs(loops, names)
    gains = parameters[0] / time_units(fit)
    law = pid_matrices(gains, loops, resting, target, mean, setpoint_weight, derivative_filter)
    whole = np.tile([0, np.inf, 0], (3, len(names.actions), 1))
    whole[:, loops.actions] = parameters
    kind = "P" + "I" * bool(np.isfinite(gains[:, 1]).any()) + "D" * bool(gains[:, 2].any())
    return plain_spec(fit, ObserverLaw(law), limits, kind)._replace(
        parameters=whole,
        pairs=tuple(pairs.get(action, "") for action in names.actions),
        remark=f"The derivative is on the reading, filtered over td / {derivative_filter:g}."
        * bool(gains[:, 2].any()),
    )


def time_units(fit: PoliciesOnPlants) -> Array:
    """What takes kp, ti and td from steps to the logs' units."""
    period = fit.period or 1.0
    return np.array([1, period, period])


def steady_state(fit: PoliciesOnPlants, loops: Loops) -> Array | None:
    """The readings and actions at which the loops hold their targets, on a law's settings.

    Any drift is taken to be at its mean, and an action without a loop at the cost's target.
    """
    (A, B, drift), d = (matrix[0, 0].copy() for matrix in fit.plants), fit.n_logged_states
    (n, p), slow = B.shape, fit.drift_states
    A[slow, slow] = 0
    held, wanted = np.eye(p, n + p, n), np.zeros((p, drift.shape[1] + d))
    held[loops.actions], wanted[:, 0] = np.eye(n + p)[loops.readings], fit.cost.u_target[0]
    wanted[loops.actions, 0] = fit.cost.x_target[0, loops.readings]
    wanted[loops.actions, drift.shape[1] + loops.readings] = 1
    equations = np.vstack([np.hstack([np.eye(n) - A, -B]), held])
    with suppress(np.linalg.LinAlgError):
        found = np.linalg.solve(equations, np.vstack([np.pad(drift, [(0, 0), (0, d)]), wanted]))
        return np.vstack([found[:d], found[n:]])
    return None


def holding_actions(fit: PoliciesOnPlants, steady: Array | None) -> Array:
    """The actions that hold the plant at its readings, on [readings, 1], from `steady_state`."""
    d = fit.n_logged_states
    if steady is None:
        return np.pad(fit.cost.u_target[0, :, None], [(0, 0), (d, 0)])
    slope = steady[d:, -d:]
    return np.c_[slope, steady[d:, 0] - slope @ fit.cost.x_target[0, :d]]


def _for_each(pid: PID, name: str, actions: list[str], argument: str) -> Array:
    given = getattr(pid, name)
    if isinstance(given, Mapping):
        keys = [str(key) for key in given]
        if set(keys) - set(actions) or (name != "bias" and set(actions) - set(keys)):
            raise ValueError(
                f"the {name} of {argument} is for {listing(keys)}, but its actions are "
                f"{listing(actions)}"
            )
        named = dict(zip(keys, setting_values(given, name), strict=True))
        return np.array([named.get(action, np.nan) for action in actions])
    values = setting_values(aligned(given, name, actions), name)
    if values.size not in (1, len(actions)):
        raise ValueError(
            f"the {name} of {argument} has {values.size} values, but it needs one, or one for each "
            f"of {listing(actions)}"
        )
    return np.broadcast_to(values, len(actions))
