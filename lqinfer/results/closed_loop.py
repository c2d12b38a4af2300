"""Any kind of controller, closed around a fit's plants."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lqinfer.control.cost import StageCosts
from lqinfer.control.dynamics import StateSpace
from lqinfer.controllers.controller import Controller
from lqinfer.controllers.design import model_observer, period_of, reading_names
from lqinfer.controllers.feedback import Feedback, weight_on_readings
from lqinfer.controllers.law import Law, action_limits, compose
from lqinfer.controllers.loops import Candidates, Loops, candidates
from lqinfer.controllers.observers import last_reading, starting_at_the_readings
from lqinfer.controllers.python_control import is_system, system_law
from lqinfer.data.gains import gain_in_order
from lqinfer.exceptions import NotAvailableError
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.oracles.on_plants import PoliciesOnPlants
from lqinfer.results.inputs import initial_state_of
from lqinfer.results.labels import Point
from lqinfer.support.alignment import columns_in_order, unlabeled
from lqinfer.support.labels import require_order
from lqinfer.support.types import Array
from lqinfer.support.validation import real_array, shaped, whole_number

AnyController = Controller | ArrayLike | StateSpace
_FEWEST_REPLICAS = 399
_QUICK_WORK = 10**6


class Trial(NamedTuple):
    """What controllers are compared on. The cost is over the steps asked for."""

    fit: PoliciesOnPlants
    plants: Candidates
    cost: StageCosts
    limits: Array

    def loops(self, controller: AnyController, argument: str) -> Loops:
        if isinstance(controller, Controller):
            law, settings = self._own(controller, argument)
        elif is_system(controller):
            law, settings = self._system(controller, argument)
        else:
            law, settings = self._gain(controller, argument)
        if not law.endless and (self.cost.horizon or np.inf) > len(law.act):
            raise ValueError(
                f"{argument} ends after {len(law.act)} steps. Give steps={len(law.act)} or fewer, "
                "or use controller(receding=True)"
            )
        if not law.endless:
            law = law._replace(act=law.act[: self.cost.horizon])
        elif self.fit.plants.A.shape[1] > 1:
            law = law._replace(act=np.repeat(law.act, self.cost.horizon or 1, 0), endless=False)
        return Loops(self.plants, law.pruned(), settings)

    def _own(self, controller: Controller, argument: str) -> tuple[Law, Array]:
        plan, names = controller._blueprint, reading_names(self.fit)
        for role, own, fitted in zip(("readings", "actions"), plan.names, names, strict=False):
            if len(own) != len(fitted):
                raise ValueError(f"{argument} has {len(own)} {role}, but the fit has {len(fitted)}")
            require_order([own], [fitted], argument)
        logged = dict(zip(names.disturbances, self.fit.disturbance_mean, strict=True))
        own_levels = zip(plan.names.disturbances, plan.disturbance_mean, strict=True)
        levels = np.array([logged.get(name, level) for name, level in own_levels])
        law = plan.law if plan.law.limited else plan.law._replace(limits=self.limits)
        return law, controller._settings(levels)

    def _system(self, system: object, argument: str) -> tuple[Law, Array]:
        cost, d = self.cost, self.fit.n_logged_states
        if len(cost.x_target) > 1 or len(cost.u_target) > 1:
            raise ValueError(f"{argument} cannot follow a path of targets; give it as gains")
        weighted, names = np.diag(weight_on_readings(cost, d)) > 0, reading_names(self.fit)
        law = system_law(system, argument, names, weighted, period_of(self.fit), self.limits)
        return law, np.concatenate([[1], cost.x_target[0, :d], cost.u_target[0]])

    def _gain(self, given: object, argument: str) -> tuple[Law, Array]:
        """u = u_target - K (x - x_target), on the raw readings or on the fitted filter's state."""
        fit, cost = self.fit, self.cost
        n, d, p = fit.n_states, fit.n_logged_states, len(fit.names.actions)
        if given is None or callable(given) or hasattr(given, "get_results"):
            raise ValueError(
                f"{argument} must be a Controller, a gain or a discrete python-control system, not "
                f"{type(given).__name__}. A fit's own comes from controller()"
            )
        shape = real_array(given, argument).shape
        whole = n > d and shape[-1:] == (n,)
        names, width = (fit.names, n) if whole else (reading_names(fit), d)
        stages = shape[0] if len(shape) == 3 else 1
        shapes = [(width,)] * (p == 1) + [(p, width), (stages, p, width)]
        gain = shaped(gain_in_order(given, names, argument), argument, *shapes)
        observer = starting_at_the_readings(model_observer(fit)) if whole else last_reading(d, p)
        q, T = len(observer.start), max(stages, len(cost.x_target) - 1, len(cost.u_target))
        gain = np.pad(gain, [(0, 0), (0, 0), (0, q - width)])[np.arange(T) % stages]
        x, u = (m[np.arange(T) % len(m)] for m in (cost.x_target[:, :d], cost.u_target))
        settings = np.eye(observer.drift.shape[-1] + d)[0]
        resting = np.zeros((T, q))
        if x.any():
            at_target = np.hstack([x, np.tile(settings[:-d], (T, 1))])
            resting = np.hstack([at_target, at_target @ observer.hold.T]) @ observer.start.T
        feedforward = (u[..., None] + gain @ resting[..., None]) * settings
        feedback = Feedback(gain, feedforward, np.zeros((T, 0, p, 0)))
        return compose(observer, feedback, self.limits, endless=T == 1), settings


def trial_of(
    fit: PolicyEnsemble,
    controllers: list[AnyController | None],
    initial_state: Point | None,
    steps: int | None,
    quick: bool = False,
) -> Trial:
    """The first controller sets the target, and the first with limits sets them for the rest.

    A `quick` trial of a large model leaves out some replicas.
    """
    if not isinstance(fit, PoliciesOnPlants):
        fit.refuse("a closed loop", "it has no model of the plant. Fit ExactOracle(cost) to logs")
    ours = [controller for controller in controllers if isinstance(controller, Controller)]
    plants = candidates(fit, first_state(fit, initial_state))
    tuned = max((controller._blueprint.n_tuned for controller in ours), default=0)
    if 0 < tuned <= len(plants) // 2:
        plants = plants.take(np.r_[0, 1 + tuned : len(plants)])
    if quick:
        plants = plants.take(slice(1 + max(_FEWEST_REPLICAS, _QUICK_WORK // fit.n_states**3)))
    cost, d = _over_steps(fit, steps), fit.n_logged_states
    first = controllers[0]
    if isinstance(first, Controller) and first._shape == (d,):
        shift = first._settings()[-d:]
        cost = cost._replace(x_target=cost.x_target + np.pad(shift, (0, fit.n_states - d)))
    free = action_limits(None, fit.names.actions)
    laws = [controller._blueprint.law for controller in ours]
    limits = (law.limits for law in laws if law.limited and law.limits.shape == free.shape)
    return Trial(fit, plants, cost, next(limits, free))


def first_state(fit: PoliciesOnPlants, value: Point | None) -> Array | None:
    """A whole state, or the readings alone."""
    if value is None or fit.n_logged_states == fit.n_states:
        return initial_state_of(fit, value)
    named = hasattr(value, "keys") and (isinstance(value, dict) or not unlabeled(value))
    if fit.names.states[-1] in value if named else np.size(value) == fit.n_states:  # type: ignore[operator,arg-type]
        return initial_state_of(fit, value)
    readings = columns_in_order(value, reading_names(fit).states, "initial_state")
    if readings.ndim != 1:
        raise ValueError(f"initial_state must be one state; its shape is {readings.shape}")
    return readings


def _over_steps(fit: PoliciesOnPlants, steps: int | None) -> StageCosts:
    cost = fit.cost
    if steps is None or (steps := whole_number(steps, "steps")) == cost.horizon:
        return cost
    staged = (cost.Q, cost.R, cost.N, cost.x_target, cost.u_target, fit.plants.A[0])
    if cost.horizon and steps > cost.horizon and any(len(part) > 1 for part in staged):
        raise NotAvailableError(
            f"steps is {steps}, but the cost or the dynamics change with the stage, and are known "
            f"for only {cost.horizon}"
        )
    Q, R, N, u_target = (part[:steps] for part in (cost.Q, cost.R, cost.N, cost.u_target))
    # Only a run that goes the whole way is charged for its last state.
    terminal = cost.terminal * bool(cost.horizon and steps > cost.horizon)
    return cost._replace(
        Q=Q,
        R=R,
        N=N,
        terminal=terminal,
        x_target=cost.x_target[: steps + 1],
        u_target=u_target,
        horizon=steps,
    )
