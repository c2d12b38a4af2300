"""All that is measured of the closed loops, and its bounds over the replica plants."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from lqinfer.analysis.costs import can_run_away, loop_costs
from lqinfer.analysis.loops import ClosedLoops, CommonNoise
from lqinfer.analysis.responses import Transient, paths, transient
from lqinfer.control.stages import StageCosts
from lqinfer.inference.critical import critical_value, quantiles
from lqinfer.support.resources import require_memory
from lqinfer.support.types import Array

# Stands in for infinity, which quantiles cannot interpolate.
_HUGE = 1e100


class LoopMeasures(NamedTuple):
    """Each array has a value for each plant."""

    quantities: dict[str, Array]
    response: Transient
    # Infinite where the plant is lost once the law is left running.
    lasting_costs: Array
    baseline_costs: Array | None


def measure(
    loops: ClosedLoops,
    baseline: ClosedLoops | None,
    cost: StageCosts,
    weight: Array,
    stability: dict[str, Array],
) -> LoopMeasures:
    """`weight` says how much each reading counts in the measures of the transient."""
    response, theirs = transient(loops), None
    costs, at_limit = loop_costs(loops, cost, response)
    values, lasting = {"cost": costs}, costs
    if cost.horizon and not loops.horizon and can_run_away(loops):
        first = {k: getattr(cost, k)[:1] for k in ("Q", "R", "N", "x_target", "u_target")}
        long_run = cost._replace(horizon=None, discount=1.0, **first)
        lasting = loop_costs(loops, long_run, response).cost
    if baseline is not None:
        theirs = loop_costs(baseline, cost, transient(baseline)).cost
        with np.errstate(invalid="ignore"):
            values["saving"] = np.where(np.isinf(costs), -np.inf, theirs - costs)
    values |= stability | response.measures(cost.x_target[-1, : len(weight)], weight)
    return LoopMeasures(values | {"time_at_limit": at_limit}, response, lasting, theirs)


def path_band(loops: ClosedLoops, steps: int, tail: float, noise: bool) -> tuple[Array, ...]:
    """(t, readings and actions): the first loop's run without noise, and the others' bounds."""
    size, signals = len(loops) - 1, loops.matrices.n_readings + loops.matrices.n_actions
    draws = CommonNoise(np.arange(size), 4) if noise else None
    numbers = size * steps * signals * (draws.paths if draws else 1)
    require_memory(3 * numbers, f"{steps:,} steps", "Ask for fewer.")
    runs = paths(loops.take(slice(1, None)), steps, draws).reshape(-1, steps, signals)
    bounds = _infinite(quantiles(_finite(runs), [tail, 1 - tail]))
    return paths(loops.take([0]), steps)[0, 0], *bounds


def replica_tail(alpha: float, df: float) -> float:
    """The share of replicas beyond each bound.

    Student's allowance for small samples moves the level, as a margin may be bounded or infinite.
    """
    return float(special.ndtr(-critical_value(alpha / 2, df)))


def percentile_interval(values: Array, tail: float) -> Array:
    """The estimate and its bounds."""
    estimate, replicas = np.split(_finite(values), [1])
    # Where nearly every error moves a quantity one way, the other tail takes what this one spares.
    below = min((replicas <= estimate).mean(), tail)
    above = min((replicas >= estimate).mean(), tail)
    lower, upper = quantiles(replicas, [2 * tail - above, 1 - 2 * tail + below])
    return _infinite(np.array([estimate[0], min(lower, estimate[0]), max(upper, estimate[0])]))


def _finite(values: Array) -> Array:
    return np.clip(np.nan_to_num(values, nan=_HUGE), -_HUGE, _HUGE)


def _infinite(values: Array) -> Array:
    return np.where(np.abs(values) > _HUGE**0.75, np.copysign(np.inf, values), values)
