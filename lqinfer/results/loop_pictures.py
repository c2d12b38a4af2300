"""What a report draws of a controller beside its baseline: a run, and the loop's response."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import xarray as xr

from lqinfer.analysis.assessment import path_band, replica_tail
from lqinfer.analysis.frequency import on_circle
from lqinfer.analysis.loops import ClosedLoops
from lqinfer.analysis.margins import InputSensitivity
from lqinfer.analysis.plausible.family import Source
from lqinfer.analysis.plausible.plants import plausible_plants
from lqinfer.analysis.responses import transient
from lqinfer.analysis.robustness import Robustness
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.oracles.on_plants import PoliciesOnPlants
from lqinfer.results.closed_loop import AnyController, Scenario, displaced_start, scenario_of
from lqinfer.results.tables import SECONDS_IN, time_in_words
from lqinfer.support.types import Array

_FEWEST_STEPS, _MOST_STEPS = 20, 500
_MOST_REPLICAS = 399
_FREQUENCIES = 120


class LoopPictures(NamedTuple):
    """Both are over `law`: the controller, then any baseline. Each has the attribute `unit`."""

    run: xr.Dataset
    # None where the plant changes with the stage.
    response: xr.Dataset | None
    # Whether the run starts elsewhere than the logs did.
    displaced: bool


def loop_pictures(
    fit: PolicyEnsemble, controller: AnyController, baseline: AnyController | None, alpha: float
) -> LoopPictures:
    scenario = scenario_of(fit, [controller, baseline], None, None, quick=True)
    if (start := displaced_start(scenario)) is not None:
        scenario = scenario_of(fit, [controller, baseline], start, None, quick=True)
    laws = {
        name: scenario.loops(given, name).take(slice(1 + _MOST_REPLICAS))
        for name, given in (("controller", controller), ("baseline", baseline))
        if given is not None
    }
    run = _runs(scenario, laws, alpha)
    response = None if scenario.fit.time_varying else _responses(scenario.fit, laws, alpha)
    period, unit = _clock(fit, run.sizes["t"])
    run = run.assign_coords(time=run["t"] * period).assign_attrs(unit=unit)
    run.attrs["step"] = _step_in_words(period, unit)
    if response:
        cycles = response["angle"] / (2 * np.pi * period)
        response = response.assign_coords(frequency=cycles).assign_attrs(unit=unit)
    return LoopPictures(run, response, start is not None)


def _clock(fit: PolicyEnsemble, steps: int) -> tuple[float, str]:
    """The length of a step, and its unit, which is empty for the logs' own numbers."""
    if (period := fit.period) is None:
        return 1.0, "steps"
    if not fit.period_in_seconds:
        return period, ""
    long = (unit for unit, seconds in SECONDS_IN.items() if steps * period >= 4 * seconds)
    return period / SECONDS_IN.get(unit := next(long, "seconds"), 1), unit


def _step_in_words(period: float, unit: str) -> str:
    if unit in ("", "steps"):
        return "" if unit else f"{period:.4g} in the logs' time"
    return time_in_words(period * SECONDS_IN.get(unit, 1))


def _runs(scenario: Scenario, laws: dict[str, ClosedLoops], alpha: float) -> xr.Dataset:
    """As `simulate` gives them, until both have settled."""
    weight = scenario.fit.reading_weight
    target = scenario.cost.x_target[-1, : len(weight)]
    if ends := [loops.horizon for loops in laws.values() if loops.horizon]:
        steps = min(*ends, _MOST_STEPS)
    else:
        responses = (transient(loops.take([0])) for loops in laws.values())
        times = np.array([r.measures(target, weight)["settling_time"][0] for r in responses])
        # A baseline that is far slower must not squeeze the controller's run into a corner.
        wanted = max(2 * times[0], min(1.2 * times[-1], 6 * times[0]))
        steps = int(np.clip(wanted, _FEWEST_STEPS, _MOST_STEPS))
    paths = np.array([path_band(loops, steps, alpha / 2, True) for loops in laws.values()])
    run = scenario.labeled_run(paths.swapaxes(0, 1), "law")
    return run.assign_coords(law=list(laws)).assign_attrs(alpha=alpha)


def _responses(fit: PoliciesOnPlants, laws: dict[str, ClosedLoops], alpha: float) -> xr.Dataset:
    """The loop broken at each action, with the others closed.

    `estimate` is on the fitted plant. The bands are the controller's, as the logarithm of a ratio
    to that: `replicas`, and `plausible` for the other plants that the verdict is given on.
    """
    own, tail = laws["controller"], replica_tail(alpha, fit.resampling.df)
    poles = np.linalg.eigvals(own.closed[0])
    slowest = np.clip(np.abs(1 - poles[np.abs(1 - poles) > 1e-9]).min(initial=1) / 5, 1e-4, 0.03)
    resonances = np.angle(poles[poles.imag > 0]).clip(slowest, 3.1)
    angles = np.unique(np.append(np.geomspace(slowest, 3.1, _FREQUENCIES), resonances))
    with np.errstate(all="ignore"):
        fitted = np.array([_broken(loops.take([0]), angles)[0] for loops in laws.values()])
        replicas = _band(_broken(own, angles), tail)
        wider = replicas.copy()
        if isinstance(fit, FittedPolicies):
            robustness = Robustness(plausible_plants(fit), own.matrices)
            for family in robustness.plants.judging:
                circle = on_circle(family.z)
                S = robustness.on(family).sensitivity[:, circle]
                band = _band(1 / np.einsum("bfii->bif", S) - 1, tail)
                grids = np.log(angles), np.log(np.abs(np.angle(family.z[circle])))
                beyond = np.nan if family.source is Source.UNSTRUCTURED else None
                band = np.apply_along_axis(lambda v: np.interp(*grids, v, beyond), -1, band)  # noqa: B023
                wider = np.array([np.fmin(wider[0], band[0]), np.fmax(wider[1], band[1])])
    dims = "end", "part", "action", "angle"
    values = {
        "estimate": (("law", *dims[2:]), fitted),
        "replicas": (dims, replicas),
        "plausible": (dims, wider),
    }
    coords = {"law": list(laws), "part": ["gain", "phase"], "action": list(fit.names.actions)}
    return xr.Dataset(values, coords | {"angle": angles}, {"alpha": alpha})


def _broken(loops: ClosedLoops, angles: Array) -> Array:
    """(loops, actions, angles): L, from the sensitivity 1 / (1 + L) at each action."""
    return 1 / np.einsum("biif->bif", InputSensitivity(loops)(angles)) - 1


def _band(L: Array, tail: float) -> Array:
    """(lower and upper; log gain and phase; ...) of the others' ratio to the first."""
    change = np.nan_to_num(np.log(L[1:] / L[0]), posinf=0, neginf=0)
    return np.quantile([change.real, change.imag], [tail, 1 - tail], axis=1)
