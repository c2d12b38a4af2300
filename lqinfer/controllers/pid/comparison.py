"""What one law saves over another, in the tests that tune a PID."""

from __future__ import annotations

import numpy as np

from lqinfer.analysis.frequency import LawResponse
from lqinfer.analysis.plants import replica_plants
from lqinfer.analysis.plausible.plants import n_tuned, plausible_plants, replica_family
from lqinfer.analysis.robustness import Robustness
from lqinfer.analysis.spectral_cost import SpectralCost
from lqinfer.controllers.design import design
from lqinfer.controllers.pid.cost import TEST_WEIGHTS, TuningCost
from lqinfer.controllers.pid.pairing import named_loops
from lqinfer.controllers.pid.plants import responses_of
from lqinfer.laws.linear import LawMatrices
from lqinfer.laws.pid import Loops
from lqinfer.laws.spec import ControllerSpec
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.support.types import Array

_MOST_REPLICAS = 399


def full_controller(fit: FittedPolicies) -> ControllerSpec:
    """Cautious, as the PID is, so that neither gains by taking a risk."""
    return design(fit, None, integral=True, cautious=True, receding=not fit.stationary)


def shares_saved(fit: FittedPolicies, pid: ControllerSpec, full: ControllerSpec) -> Array:
    """(tests, plants) of the PID's cost, on the fitted plant and on replicas that tuned neither."""
    pairs = {u: y for u, y in zip(pid.names.actions, pid.pairs, strict=True) if y}
    laws = (spec.law.linearized().matrices for spec in (full, pid))
    return 1 - _cost_ratios(fit, named_loops(pairs, fit.for_control.reading_names), *laws)


def shares_saved_overall(fit: FittedPolicies, law: LawMatrices, baseline: LawMatrices) -> Array:
    """(plants,) of the baseline's cost, with the tests weighted as a PID's tuning has them.

    Both laws must have integral action, since a step's cost leaves out any lasting error.
    """
    held, p = np.flatnonzero(fit.weighted_readings), law.n_actions
    size = max(len(held), p)
    loops = Loops(np.resize(np.arange(p), size), np.resize(held, size))
    return 1 - (_cost_ratios(fit, loops, law, baseline) ** TEST_WEIGHTS[:, None]).prod(axis=0)


def _cost_ratios(
    fit: FittedPolicies, loops: Loops, ours: LawMatrices, theirs: LawMatrices
) -> Array:
    fit, first = fit.for_control, n_tuned(fit)
    plausible, replicas = plausible_plants(fit), replica_plants(fit)
    some = replicas.take(slice(1 + first + _MOST_REPLICAS))
    family = replica_family(fit.ensemble, some, plausible.z).take(slice(first, None))
    z, signs, floor = family.z, np.ones(len(loops.actions)), np.zeros(len(family))
    cost = TuningCost(responses_of(fit, family), SpectralCost(fit), loops, signs, floor)

    def costs(matrices: LawMatrices) -> Array:
        law = Robustness(plausible, matrices)
        # The actions that the readings bring, and those that a change of target does.
        parts = -law.feedback(z), LawResponse(law.law, slice(-law.law.n_readings, None)).at(z)
        found = cost.costs_of(*(np.moveaxis(part, 0, -1)[:, :, None] for part in parts))
        return np.where(law.on(family).stable, found, np.inf)

    with np.errstate(all="ignore"):
        # On a plant that both lose, neither saves anything.
        return np.nan_to_num(costs(ours) / costs(theirs), nan=1.0, posinf=np.inf)
