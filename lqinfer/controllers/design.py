"""From a fit to a controller: which parts it needs, and in what order."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from numbers import Real

import numpy as np

from lqinfer.analysis.plants import reading_scale
from lqinfer.controllers.cautious import most_cautious
from lqinfer.controllers.detuning import PLAIN, Tuning, slower_filter
from lqinfer.controllers.feedback import Feedback, Regulator, Tracking, compose
from lqinfer.controllers.integral import require_one_target, steady_state, with_integral_action
from lqinfer.controllers.mean_cost import with_least_mean_cost
from lqinfer.controllers.observers import (
    Observer,
    exact_correction,
    last_reading,
    observer_of,
    starting_at_the_readings,
    with_past_disturbances,
)
from lqinfer.controllers.steady_gain import require_trackable
from lqinfer.laws.limits import Limits, action_limits
from lqinfer.laws.linear import ObserverLaw
from lqinfer.laws.protocol import CompleteLaw
from lqinfer.laws.spec import ControllerSpec
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.oracles.on_plants import PoliciesOnPlants
from lqinfer.support.types import Array
from lqinfer.support.validation import flag


def design(
    fit: PolicyEnsemble, limits: Limits, integral: bool | float, cautious: bool, receding: bool
) -> ControllerSpec:
    ends, speed = action_limits(limits, fit.names.actions), _speed(integral)
    cautious, receding = flag(cautious, "cautious"), flag(receding, "receding")
    if not isinstance(fit, PoliciesOnPlants):
        if speed is not False or cautious:
            what = "cautious gains" if cautious else "integral action"
            fit.refuse(what, "it has no model of the plant. Fit ExactOracle(cost) to logs")
        return _without_model(fit, ends, receding)
    if cautious and not isinstance(fit, FittedPolicies):
        fit.refuse("cautious gains", "the dynamics are known, so there is nothing to be wary of")
    if fit.time_varying and (receding or speed is not False):
        what = "a receding law" if receding else "integral action"
        fit.refuse(what, "the dynamics are time-varying, and known only up to the horizon")

    if receding:
        require_one_target(fit.cost, "receding=True")
    if cautious or speed is not False:
        fit = fit.for_control
    if speed is not False:
        require_trackable(fit)
    make = partial(spec_of, fit, ends, speed, receding)
    if cautious and isinstance(fit, FittedPolicies):
        return most_cautious(fit, make, ends)
    return make(PLAIN)


def spec_of(
    fit: PoliciesOnPlants, limits: Array, speed: bool | float, receding: bool, tuning: Tuning
) -> ControllerSpec:
    """For arguments that `design` has checked."""
    n, d, time_invariant = fit.n_states, fit.n_logged_states, fit.stationary or receding
    model = model_observer(fit, tuning.sensor_noise)
    if not time_invariant and n == d + len(limits.T) and not fit.plants.A[0, :, :, d:].any():
        # As in the cost: with R_move, an episode's action starts from its target.
        model = model._replace(hold=np.outer(fit.cost.u_target[0], np.eye(model.hold.shape[1])[d]))
    regulator = Regulator(model, fit.cost)
    observer, feedback = starting_at_the_readings(model), _as_fitted(fit, regulator)
    # Before integral action is added, which a cost that knows of no load would undo.
    if tuning.effort:
        feedback = feedback.with_gain(tuning.gain(fit))
    if tuning.n_plants:
        feedback = with_least_mean_cost(fit, observer, feedback, tuning.n_plants)
    if speed is not False:
        found = with_integral_action(fit, regulator, feedback, speed, tuning.slowing)
        observer, feedback, speed = found
    gain = feedback.gain[..., :n].copy()
    if receding:
        feedback, gain[:] = feedback.first_stage(), gain[0]

    steady, targets = _holding(regulator), fit.cost.x_target[:, :d]
    kind = (
        "stationary" if fit.stationary else f"horizon {len(gain)}" + ", receding" * bool(receding)
    )
    integral = f", integral action at speed {speed:.3g}" * (speed is not False)
    holds = time_invariant and steady is not None
    mean, target = np.array(fit.disturbance_mean), targets[:1] if time_invariant else targets
    law = compose(observer, feedback, time_invariant)._replace(disturbance_mean=mean, target=target)
    spec = plain_spec(fit, ObserverLaw(law), limits, kind)
    first = steady[:d, 0] if holds and steady is not None else fit.randomness.mean[0, :d].copy()
    return spec._replace(
        gain=gain,
        assumed=first,
        description=spec.description + integral,
        target=target,
        steady=steady if holds or (fit.has_target and len(targets) == 1) else None,
    )


def plain_spec(fit: PoliciesOnPlants, law: CompleteLaw, limits: Array, kind: str) -> ControllerSpec:
    """A law on the fit's plant and target. A sensor that has yet to report is taken to be there."""
    target = fit.cost.x_target[:, : fit.n_logged_states]
    return ControllerSpec(
        law=law,
        limits=limits,
        names=fit.reading_names,
        disturbance_mean=np.array(fit.disturbance_mean),
        assumed=target[0].copy(),
        description=kind + ", limited" * bool(np.isfinite(limits).any()),
        period=fit.period,
        in_seconds=fit.period_in_seconds,
        target=target,
        logged_range=fit.logged_range,
    )


def model_observer(fit: PoliciesOnPlants, sensor_noise: int = 0) -> Observer:
    """The estimate's own filter, or a slower one, with whatever past values its model needs."""
    plant, noisy, d = fit.plants.take([0]), fit.filter, fit.n_logged_states
    if noisy:
        predictor, correction = noisy.predictor_gain[:1], noisy.correction_gain[0]
    else:
        correction = exact_correction(plant.A[0, 0], fit.randomness.noise[0, 0], d)
        predictor = plant.A[0] @ correction
    if sensor_noise:
        predictor, correction = slower_filter(fit, predictor[0], correction, sensor_noise)
    observer = observer_of(plant, predictor, correction, reading_scale(fit))
    past = fit.ensemble.E_past if isinstance(fit, FittedPolicies) else None
    if past is None or not past.size:
        return observer
    missing = fit.n_states - past.shape[-2]
    return with_past_disturbances(observer, np.pad(past[0], [(0, 0), (0, 0), (0, missing), (0, 0)]))


def _speed(integral: object) -> bool | float:
    if isinstance(integral, bool | np.bool_):
        return bool(integral)
    if not isinstance(integral, Real) or not 0 < float(integral) <= 1:
        raise ValueError(
            "integral must be True, False, or the share of an offset to learn at each step, above "
            f"0 and at most 1; got {integral!r}"
        )
    return float(integral)


def _without_model(fit: PolicyEnsemble, limits: Array, receding: bool) -> ControllerSpec:
    policy, d = fit.policies[0], fit.n_states
    T, p, _ = policy.shape
    feedforward = np.pad(-policy[..., d:], [(0, 0), (0, 0), (0, d)])
    gain, time_invariant = policy[..., :d].copy(), receding or T == 1
    feedback = Feedback(gain, feedforward)
    if receding:
        feedback, gain[:] = feedback.first_stage(), gain[0]
    description = "no model, " + ("one gain" if time_invariant else f"horizon {T}")
    law = ObserverLaw(compose(last_reading(d, p), feedback, time_invariant))
    return ControllerSpec(law, limits, fit.names, np.empty(0), np.zeros(d), description, gain)


def _as_fitted(fit: PoliciesOnPlants, regulator: Regulator) -> Feedback:
    """The fit's own policy, which an iteration may have left short of the optimum."""
    n = fit.n_states
    feedback = regulator.optimal(fit.randomness.mean[0]).with_gain(fit.policies[0, ..., :n])
    given = fit.policies[0, ..., n:] if fit.variation else fit.policies[0, ..., n : n + 1]
    feedback.feedforward[..., : given.shape[-1]] = -given
    return feedback


def _holding(regulator: Regulator) -> Array | None:
    model, d = regulator.observer, regulator.d
    if len(model.A) == 1 and Tracking(model.A[0], model.B[0], regulator.cost, d).possible:
        with suppress(np.linalg.LinAlgError):
            state, action = steady_state(regulator, model)
            return np.vstack([state[:d], action])
    return None
