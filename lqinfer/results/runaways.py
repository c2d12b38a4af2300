"""Loops whose cost is infinite: the controller's, and the baseline's."""

from __future__ import annotations

import numpy as np

from lqinfer.analysis.logged_law import ran_the_log
from lqinfer.analysis.loops import ClosedLoops
from lqinfer.control.linalg import STABLE_BELOW
from lqinfer.controllers.python_control import is_system
from lqinfer.exceptions import Finding
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.oracles.on_plants import PoliciesOnPlants
from lqinfer.support.finding_kinds import (
    CONTRADICTED_MODEL,
    NARROW_LIMITS,
    UNSTABLE_BASELINE,
    UNSTABLE_CONTROLLER,
)
from lqinfer.support.types import Array

_NEARLY_ALL, _HARDLY_ANY = 0.975, 0.005


def unbounded(costs: Array, given: object, loops: ClosedLoops) -> list[Finding]:
    """The controller is condemned only if the fitted plant and nearly all replicas agree."""
    lost = _lost_to_limits(costs, loops)
    if lost[0] or lost.mean() > _HARDLY_ANY:
        sure = lost[0] and lost.mean() > 0.5
        kind = UNSTABLE_CONTROLLER if sure else NARROW_LIMITS
        return [kind(_runs_away("controller", sure), "Widen the limits.")]
    if np.isinf(costs[0]) and np.isinf(costs).mean() >= _NEARLY_ALL:
        return [UNSTABLE_CONTROLLER(*_unstable("controller", given))]
    return []


def against_baseline(
    fit: PoliciesOnPlants, costs: Array, savings: Array, given: object, loops: ClosedLoops
) -> tuple[Array, list[Finding]]:
    """The savings, without the plants that the baseline's own record rules out; and any doubt."""
    if not (failed := np.isinf(costs)).any():
        return savings, []
    rows = fit.checks.kept_rows if isinstance(fit, FittedPolicies) and fit.checks else None
    ran, sure = bool(rows and ran_the_log(loops, rows)), failed.mean() >= _NEARLY_ALL
    if ran and sure:
        problem = (
            "The baseline ran the plant while it was logged, yet the model says that it cannot. So "
            "the model is wrong at the frequencies that decide a loop's stability."
        )
        advice = "Log again with steps added to the action, and refit."
        return savings, [CONTRADICTED_MODEL(problem, advice)]
    if sure and failed[0]:
        if _lost_to_limits(costs, loops)[0]:
            return savings, [UNSTABLE_BASELINE(_runs_away("baseline", True), "Widen the limits.")]
        return savings, [UNSTABLE_BASELINE(*_unstable("baseline", given))]
    held = savings[1:][~failed[1:]]
    estimate = np.quantile(held, 0.5, method="lower") if failed[0] and len(held) else savings[0]
    return np.append(estimate, held if ran else savings[1:]), []


def _lost_to_limits(costs: Array, loops: ClosedLoops) -> Array:
    return np.asarray(np.isinf(costs) & (loops.radii < STABLE_BELOW) & loops.limited)


def _runs_away(argument: str, sure: bool) -> str:
    runs, is_so = ("runs", "is") if sure else ("may run", "may be")
    return (
        f"The plant {runs} away under the {argument}: it {is_so} unstable by itself, and the "
        "limits leave the actions too weak to bring it back."
    )


def _unstable(argument: str, given: object) -> tuple[str, str]:
    problem = f"The {argument} does not stabilize the fitted plant, so its cost is infinite."
    advice = "To compare over a finite run, give steps."
    if is_system(given):
        advice += (
            " Check its sign, too: it is given the error, target - reading, unless its inputs are "
            "named after the readings."
        )
    return problem, advice
