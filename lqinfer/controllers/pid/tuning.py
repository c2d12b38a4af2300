"""From a fit to a tuned PID, with intervals for its settings."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from itertools import chain

import numpy as np

from lqinfer.analysis.assessment import percentile_interval, replica_tail
from lqinfer.analysis.frequency import on_circle
from lqinfer.analysis.loops import ClosedLoops
from lqinfer.analysis.plants import replica_plants
from lqinfer.analysis.plausible.plants import n_tuned, plausible_plants
from lqinfer.analysis.spectral_cost import SpectralCost
from lqinfer.analysis.variation import bears_variation
from lqinfer.control.linalg import STABLE_BELOW
from lqinfer.controllers.pid.cost import Responses, TuningCost, gains_at
from lqinfer.controllers.pid.descent import best_on_all, best_on_each, best_on_one
from lqinfer.controllers.pid.pairing import as_pairs, loops_to_tune
from lqinfer.controllers.pid.plants import (
    fitted_poles,
    plausible_families,
    replicas_of,
    responses_of,
)
from lqinfer.controllers.pid.spec import holding_actions, pid_spec, steady_state, time_units
from lqinfer.laws.limits import Limits, action_limits
from lqinfer.laws.linear import LawMatrices
from lqinfer.laws.pid import Loops, pid_matrices
from lqinfer.laws.spec import ControllerSpec
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.oracles.on_plants import PoliciesOnPlants
from lqinfer.support.types import Array
from lqinfer.support.validation import flag, listing

# The least disk margin on the plant itself. It allows 1.67 times the gain, or 28 degrees.
MARGIN_FLOOR = 0.5
ALPHA = 0.05
SOME_ARE_LOST = "No settings were found that stabilize all the plants that the logs allow."
# Of the best settings, which come from sums over a grid of frequencies.
_ACCURACY = 0.005
# A pole beyond this makes a plant unstable, and not one that integrates.
_UNSTABLE = 1.002
_FACTORS = (1.0, 0.7, 0.5, 0.35, 0.25, 0.15, 0.1, 0.05, 0.02, 1.5, 2.0)


def tuned_pid(
    fit: PolicyEnsemble, derivative: bool, pairs: Mapping[str, str] | None, limits: Limits
) -> ControllerSpec:
    ends, derivative = action_limits(limits, fit.names.actions), flag(derivative, "derivative")
    if not isinstance(fit, PoliciesOnPlants):
        fit.refuse("a PID", "it has no model of the plant. Fit ExactOracle(cost) to logs")
    if fit.time_varying:
        fit.refuse("a PID", "the dynamics are time-varying, and known only up to the horizon")
    if fit.cost.indefinite:
        fit.refuse("a PID", "the cost is indefinite, so holding a target does not minimize it")
    fit = fit.for_control
    plants = responses_of(fit, replicas_of(fit))
    loops, size = _loops(fit, plants, pairs), len(plants.poles)
    weight, floor = SpectralCost(fit), np.full(size, MARGIN_FLOOR)
    cost = TuningCost(plants, weight, loops, np.ones(len(loops.actions)), floor)
    found = best_on_one(cost.take([0]), derivative)
    if not (found and _stabilizes(fit, loops, gains_at(*found))):
        raise ValueError(_unstabilizable(fit, loops, derivative))
    cost, point = TuningCost(plants, weight, loops, found[1], floor), found[0]
    each, own = gains_at(best_on_each(cost, point), cost.signs), cost.take([0])
    families = plausible_families(fit, own, ends) if isinstance(fit, FittedPolicies) else []
    if families:
        shared = best_on_all(own, families, point)
        point = shared if _stabilizes(fit, loops, gains_at(shared, cost.signs)) else point
    gains, tail = gains_at(point, cost.signs), replica_tail(ALPHA, fit.resampling.df)
    factor = _factor_for_variation(fit, loops, gains) if isinstance(fit, FittedPolicies) else 1.0
    gains[:, 0] *= factor or 1.0
    parameters = _with_bounds(gains, each, tail, _stable(fit)) * time_units(fit)
    steady = steady_state(fit, loops)
    spec = pid_spec(fit, loops, parameters, ends, holding_actions(fit, steady))
    weighed = np.flatnonzero(fit.weighted_readings)
    loose = [fit.names.states[i] for i in np.setdiff1d(weighed, loops.readings)]
    failed = not factor or any(f.n_lost(point) > f.spared for f in families)
    remarks = {
        spec.remark: spec.remark,
        "A derivative term would not lower this cost.": derivative and not gains[:, 2].any(),
        f"No loop holds {listing(loose)}, which Q weighs.": loose,
        f"The plant varies, so kp is {factor:g} times what suits its mean.": factor not in (0, 1),
        SOME_ARE_LOST: failed,
    }
    return spec._replace(
        steady=steady if len(fit.cost.x_target) == 1 else None,
        n_tuned=n_tuned(fit) if isinstance(fit, FittedPolicies) else 0,
        remark="\n".join(words for words, apply in remarks.items() if apply),
        tuning_failed=failed,
    )


def _loops(fit: PoliciesOnPlants, plants: Responses, pairs: object) -> Loops:
    d, gain = fit.n_logged_states, plants.plant[:, :, 0, on_circle(plants.z).start]
    # Only where actions outnumber the readings does their size bear on the pairing.
    if fit.logged_range is not None:
        gain = gain * np.ptp(fit.logged_range, axis=0)[d : d + len(gain.T)]
    elif (prices := np.diag(fit.cost.R[0])).all():
        gain = gain / np.sqrt(prices)
    weights, stable = np.diag(fit.reading_weight), _stable(fit)
    return loops_to_tune(pairs, fit.reading_names, gain, weights, stable)


def _law(fit: PoliciesOnPlants, loops: Loops, gains: Array) -> LawMatrices:
    d, p = fit.n_logged_states, len(fit.names.actions)
    return pid_matrices(gains, loops, np.zeros((p, d + 1)), np.zeros(d), np.empty(0)).pruned()


def _stabilizes(fit: PoliciesOnPlants, loops: Loops, gains: Array) -> bool:
    """By the poles. The search cannot see growth that is slower than its lowest frequency."""
    loop = ClosedLoops.as_designed(replica_plants(fit).take([0]), _law(fit, loops, gains))
    return bool(loop.radii[0] < STABLE_BELOW)


def _factor_for_variation(fit: FittedPolicies, loops: Loops, gains: Array) -> float:
    """On kp, to keep the loops stable where the coefficients vary; or 0 if none does."""
    plants = plausible_plants(fit).first

    @cache
    def bears(factor: float, count: int) -> bool:
        return bears_variation(plants.take(slice(count)), _law(fit, loops, gains * [factor, 1, 1]))

    # The cost is unbounded at the edge of stability, so the fitted plant gets room above.
    with_room = [factor for factor in _FACTORS if bears(factor, 1) and bears(1.4 * factor, 1)]
    for_all = (factor for factor in with_room[:3] if bears(factor, len(plants)))
    return next(chain(for_all, with_room, (f for f in _FACTORS if bears(f, 1))), 0.0)


def _stable(fit: PoliciesOnPlants) -> bool:
    return bool(np.abs(fitted_poles(fit)).max() < _UNSTABLE)


def _unstabilizable(fit: PoliciesOnPlants, loops: Loops, derivative: bool) -> str:
    remedies = ["derivative=True"] * (not derivative)
    remedies += ["other pairs"] * (fit.n_logged_states * len(fit.names.actions) > 1)
    return (
        f"no {'PID' if derivative else 'PI'} with pairs={as_pairs(loops, fit.reading_names)} "
        "stabilizes the fitted plant, whose largest pole has the size "
        f"{np.abs(fitted_poles(fit)).max():.4g}. Try {', or '.join([*remedies, 'controller()'])}, "
        "which acts on the whole state"
    )


def _with_bounds(gains: Array, each: Array, tail: float, stable: bool) -> Array:
    """(3, loops, 3). The bounds reach to `gains`, which may be gentler than any one plant's."""
    bounds = np.stack([gains, gains, gains])
    for loop, k in np.ndindex(gains.shape) if len(each) > 1 else ():
        # Where no retreat saves a replica of a stable plant, it needs a far slower loop or the
        # other sign. That of an unstable plant may need anything.
        slower = (-np.sign(gains[loop, 0]) * np.inf, np.inf, 0)[k]
        low, high = (slower, slower) if stable else ((-np.inf, 0, 0)[k], np.inf)
        values = each[:, loop, k]
        lower = percentile_interval(np.where(np.isnan(values), low, values), tail)[1]
        upper = percentile_interval(np.where(np.isnan(values), high, values), tail)[2]
        ends = lower, upper, gains[loop, k], *(values[0] * (1 + _ACCURACY * np.array([-1, 1])))
        bounds[1:, loop, k] = max(min(ends), (-np.inf, 1, 0)[k]), max(ends)
    return bounds
