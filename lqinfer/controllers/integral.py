"""Integral action: a filter that learns constant loads, and a law that holds against them."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from lqinfer.analysis.plants import reading_scale
from lqinfer.control.linalg import spectral_radius
from lqinfer.control.stages import StageCosts
from lqinfer.controllers.feedback import Feedback, Regulator, SteadyState, Tracking
from lqinfer.controllers.observers import (
    Observer,
    filter_speed,
    restarted,
    with_offsets,
    with_persistence,
    without_drift,
)
from lqinfer.controllers.sharing import load_sharing
from lqinfer.oracles.on_plants import PoliciesOnPlants
from lqinfer.support.types import Array

_SLOWEST, _FASTEST = 0.01, 0.1


def with_integral_action(
    fit: PoliciesOnPlants,
    regulator: Regulator,
    feedback: Feedback,
    asked: bool | float,
    slowing: float,
) -> tuple[Observer, Feedback, float]:
    """The observer, the feedback and the speed. `asked` is a speed, or True for the fit's own.

    Where the logs showed drift, its filter is the integrator, unless that is too slow to be of use.
    `slowing` divides the speed, and what counts as too slow.
    """
    require_one_target(fit.cost, "integral action")
    model, drift, scale = regulator.observer, fit.drift_states, reading_scale(fit)
    speed = _default_speed(model, drift, feedback.gain[0]) if asked is True else float(asked)
    speed /= slowing
    if drift:
        walking, plain = with_persistence(model, drift, 1.0), without_drift(model, drift)
        own = filter_speed(walking)
        if (asked is True and own >= _SLOWEST / slowing) or filter_speed(plain) <= 0:
            followed = model.predictor[0, drift] * scale
            lengths = np.linalg.norm(followed, axis=1, keepdims=True)
            unfollowed = linalg.null_space(followed / np.where(lengths, lengths, 1))
            observer = with_offsets(restarted(walking, scale), speed, scale, unfollowed)
            return observer, _holding_drift(fit, regulator, observer, drift, feedback.gain), own
        model = restarted(plain, scale)
    observer = with_offsets(model, speed, scale)
    steady = steady_state(regulator, observer)
    return observer, _holding(fit, regulator, steady, feedback.gain), speed


def require_one_target(cost: StageCosts, option: str) -> None:
    """A law that runs for ever has no stage by which to look up a path."""
    if np.ptp(cost.x_target, axis=0).any() or np.ptp(cost.u_target, axis=0).any():
        raise ValueError(
            f"{option} needs one x_target and one u_target, not a path. Fit with one, and give the "
            "path as the controller runs: step(measured, reference=path[t : t + 50])"
        )


def _default_speed(model: Observer, drift: list[int], gain: Array) -> float:
    """Half as fast as the slowest pole that the feedback leaves."""
    slowest = spectral_radius(with_persistence(model, drift, 0.0).A[0] - model.B[0] @ gain)
    return float(np.clip((1 - slowest) / 2, _SLOWEST, _FASTEST))


def steady_state(regulator: Regulator, observer: Observer) -> SteadyState:
    """On the settings, then on any offsets that `observer` adds to the regulator's model."""
    return _solved(regulator, regulator.observer, _pushes(regulator, observer))


def _pushes(regulator: Regulator, observer: Observer) -> Array:
    """What the settings, then the observer's offsets, add to the model's next state."""
    n = regulator.gain.shape[-1]
    return np.hstack([regulator.drift[0], observer.A[0, :n, n:]])


def _solved(regulator: Regulator, model: Observer, pushes: Array) -> SteadyState:
    tracking = Tracking(model.A[0], model.B[0], regulator.cost, regulator.d)
    return tracking.solve(model.A[0], model.B[0], pushes, regulator.targets(0))


def _holding(
    fit: PoliciesOnPlants, regulator: Regulator, steady: SteadyState, gain: Array
) -> Feedback:
    """The law that steers toward a steady state, and shares its load if that passes a limit."""
    on_settings, on_offsets = np.hsplit(steady.action, [regulator.drift.shape[-1]])
    holding = np.hstack([np.zeros(gain.shape[1:]), on_offsets, on_settings])
    found = regulator.tracking(steady, gain)
    asked = np.hstack([-found.gain[0], found.feedforward[0]])
    return found._replace(sharing=load_sharing(fit, gain[0], holding, asked))


def _holding_drift(
    fit: PoliciesOnPlants, regulator: Regulator, observer: Observer, drift: list[int], gain: Array
) -> Feedback:
    """The law that takes the drift to stay as it is, and pays for actions only beyond its hold."""
    n, size = gain.shape[-1], len(observer.start)
    pushes = _pushes(regulator, observer)
    pushes[drift] = 0
    pushes = np.hstack([pushes, np.eye(n)[:, drift]])
    steady = _solved(regulator, with_persistence(regulator.observer, drift, 0.0), pushes)
    found = _holding(fit, regulator, steady, gain)

    def on_drift(matrix: Array) -> Array:
        """Its columns for the drift as an offset are added to those for the drift's states."""
        offsets = np.arange(size, size + len(drift))
        whole = np.delete(matrix, offsets, axis=-1)
        whole[..., drift] += matrix[..., offsets]
        return whole

    sharing = found.sharing and found.sharing._replace(demand=on_drift(found.sharing.demand))
    return found._replace(gain=on_drift(found.gain), sharing=sharing)
