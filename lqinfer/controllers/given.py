"""Laws that users bring: their own, gains, and python-control systems."""

from __future__ import annotations

from typing import Any

import numpy as np

from lqinfer.control.stages import StageCosts
from lqinfer.controllers.design import model_observer, plain_spec
from lqinfer.controllers.feedback import Feedback, compose
from lqinfer.controllers.observers import last_reading, starting_at_the_readings
from lqinfer.controllers.pid.spec import given_pid
from lqinfer.controllers.python_control import is_system, system_law
from lqinfer.data.gains import gain_in_order
from lqinfer.laws.limits import Limits, action_limits, no_limits
from lqinfer.laws.linear import LinearLaw, MatrixLaw
from lqinfer.laws.pid import PID
from lqinfer.laws.protocol import CompleteLaw, ControlLaw
from lqinfer.laws.spec import ControllerSpec
from lqinfer.laws.wrappers import UserLaw
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.oracles.on_plants import PoliciesOnPlants
from lqinfer.support.types import Array
from lqinfer.support.validation import real_array, shaped


def spec_of_law(fit: PolicyEnsemble, law: ControlLaw[Any] | PID, limits: Limits) -> ControllerSpec:
    """A user's law, for the fit's plant and target."""
    if not isinstance(fit, PoliciesOnPlants):
        fit.refuse("a target for your own law", "it has no model. Fit ExactOracle(cost) to logs")
    ends = action_limits(limits, fit.names.actions)
    if isinstance(law, PID):
        return given_pid(fit, law, ends, "law")
    return plain_spec(fit, _own_law(fit, law, "law"), ends, type(law).__name__)


def law_of(fit: PoliciesOnPlants, cost: StageCosts, given: Any, argument: str) -> CompleteLaw:
    """A law that takes the cost's `x_target` as its reference."""
    if isinstance(given, PID):
        return given_pid(fit, given, no_limits(len(fit.names.actions)), argument).law
    if is_system(given):
        if len(cost.x_target) > 1 or len(cost.u_target) > 1:
            raise ValueError(f"{argument} cannot follow a path of targets; give it as gains")
        weighted = np.diag(cost.on_readings(fit.n_logged_states)) > 0
        names, period = fit.reading_names, fit.period
        return system_law(given, argument, names, weighted, period, cost.u_target[0])
    is_fit = hasattr(given, "get_results")
    if callable(getattr(given, "step", None)) and not is_fit:
        return _own_law(fit, given, argument)
    if given is None or callable(given) or is_fit:
        raise ValueError(
            f"{argument} must be a Controller, a gain or a discrete python-control system, or a "
            f"PID or ControlLaw, not {type(given).__name__}. A fit's own comes from controller()"
        )
    return _gain_law(fit, cost, gain_of(fit, given, argument))


def gain_of(fit: PoliciesOnPlants, given: Any, argument: str, *stages: int) -> Array:
    """(stages, p, d or n), on the readings or on the whole state. By default, of any stages."""
    n, p = fit.n_states, len(fit.names.actions)
    shape = real_array(given, argument).shape
    names = fit.names if shape[-1:] == (n,) else fit.reading_names
    width, stages = len(names.states), stages or (shape[0] if len(shape) == 3 else 1,)
    shapes = [(width,)] * (p == 1) + [(p, width), *((T, p, width) for T in stages)]
    return shaped(gain_in_order(given, names, argument), argument, *shapes)


def _own_law(fit: PoliciesOnPlants, law: ControlLaw[Any], argument: str) -> CompleteLaw:
    checked = UserLaw(law, fit.reading_names, argument)
    # The analysis is exact for a law that is known to be linear.
    return checked.linearized() if type(law) is LinearLaw else checked


def _gain_law(fit: PoliciesOnPlants, cost: StageCosts, gain: Array) -> LinearLaw:
    """u = u_target - K (x - x_target), on the raw readings or on the fitted filter's state."""
    (stages, p, width), d = gain.shape, fit.n_logged_states
    observer = starting_at_the_readings(model_observer(fit)) if width > d else last_reading(d, p)
    q, T = len(observer.start), max(stages, len(cost.x_target) - 1, len(cost.u_target))
    gain = np.pad(gain, [(0, 0), (0, 0), (0, q - width)])[np.arange(T) % stages]
    x, u = (m[np.arange(T) % len(m)] for m in (cost.x_target[:, :d], cost.u_target))
    settings = np.eye(observer.drift.shape[-1] + d)[0]
    resting = np.zeros((T, q))
    if x.any():
        at_target = np.hstack([x, np.tile(settings[:-d], (T, 1))])
        resting = np.hstack([at_target, at_target @ observer.hold.T]) @ observer.start.T
    feedforward = (u[..., None] + gain @ resting[..., None]) * settings
    law = compose(observer, Feedback(gain, feedforward), T == 1)
    mean = np.array(fit.disturbance_mean[: len(law.disturbance_mean)])
    return MatrixLaw(law._replace(disturbance_mean=mean, target=cost.x_target[:, :d]))
