"""Any kind of controller, closed around a fit's plants."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lqinfer.analysis.costs import over_steps
from lqinfer.analysis.loops import ClosedLoops
from lqinfer.analysis.margins import margins
from lqinfer.analysis.plants import SensedPlants, replica_plants, sensed
from lqinfer.analysis.variation import varied_radii
from lqinfer.control.dynamics import StateSpace
from lqinfer.control.stages import StageCosts
from lqinfer.controllers.controller import Controller
from lqinfer.controllers.given import law_of
from lqinfer.laws.limits import no_limits
from lqinfer.laws.linear import LinearLaw, MatrixLaw
from lqinfer.laws.protocol import ControlLaw
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.oracles.on_plants import PoliciesOnPlants
from lqinfer.results.inputs import given_state, initial_state_of
from lqinfer.results.labels import Point
from lqinfer.support.labels import interval_variables, require_order
from lqinfer.support.types import Array

AnyController = Controller | ControlLaw[Any] | ArrayLike | StateSpace
_FEWEST_REPLICAS = 399
_QUICK_WORK = 10**6
# As a share of a reading's logged range: a run that starts nearer its target shows nothing.
_VISIBLE = 0.1


class Scenario(NamedTuple):
    """What controllers are compared on. The cost is over the steps asked for."""

    fit: PoliciesOnPlants
    plants: SensedPlants
    cost: StageCosts
    limits: Array
    # The numbers of the replicas in `plants`.
    replicas: Array
    rate_limits: Array | None = None

    def stability(self, loops: ClosedLoops) -> dict[str, Array]:
        """The loops' radii and margins, with each replica on the structure that it takes.

        The radii allow for any variation of the plant, and the margins are those of its mean.
        """
        if self.fit.time_varying:
            return {}
        found = {"spectral_radius": loops.radii.copy(), **margins(loops)}
        for rival in self.fit.ensemble.rivals if isinstance(self.fit, FittedPolicies) else ():
            _, here, there = np.intersect1d(self.replicas, rival.replicas, return_indices=True)
            if not len(here):
                continue
            own = rival.plants
            plants = sensed(own.without_drift, own.randomness, own.filter, self.fit.n_logged_states)
            theirs = replace(loops, sensed=plants.take(1 + there))
            for name, values in {"spectral_radius": theirs.radii, **margins(theirs)}.items():
                found[name][here] = values
        if varied := varied_radii(loops):
            found["spectral_radius"] = np.maximum(found["spectral_radius"], varied.radii)
            found |= {} if varied.shares is None else {"population_stabilized": varied.shares}
        return found

    def loops(self, controller: AnyController, argument: str) -> ClosedLoops:
        fit, cost, limits, rates = self.fit, self.cost, self.limits, self.rate_limits
        if isinstance(controller, Controller):
            levels, spec = self._levels_for(controller, argument), controller._spec
            law, reference = spec.law, controller._running.targets
            limits = spec.limits if np.isfinite(spec.limits).any() else limits
            rates = rates if spec.rate_limits is None else spec.rate_limits
        else:
            law, levels = law_of(fit, cost, controller, argument), fit.disturbance_mean
            reference = cost.x_target[:, : fit.n_logged_states]
        linear = law.linearized().matrices
        if not linear.time_invariant and (cost.horizon or np.inf) > (stages := len(linear.act)):
            raise ValueError(
                f"{argument} ends after {stages} steps. Give steps={stages} or fewer, "
                "or use controller(receding=True)"
            )
        if isinstance(law, LinearLaw):
            law = MatrixLaw(linear._replace(act=linear.act[: cost.horizon]).pruned())
        horizon = None if linear.time_invariant and not fit.time_varying else cost.horizon
        return ClosedLoops(self.plants, law, limits, reference, np.array([levels]), horizon, rates)

    def labeled_run(self, band: ArrayLike, *outer: str) -> xr.Dataset:
        """From `path_band`'s three arrays, which may have the `outer` axes before (t, signal)."""
        (readings, actions, _), steps = self.fit.reading_names, np.shape(band)[-2]
        d, path = len(readings), self.cost.x_target
        target = np.full((steps, d + len(actions)), np.nan)
        shown = path[np.minimum(np.arange(steps), len(path) - 1), :d]
        target[:, :d] = np.where(self.fit.weighted_readings, shown, np.nan)
        values = interval_variables((*outer, "t", "signal"), band)
        roles = ("signal", ["state"] * d + ["action"] * len(actions))
        coords = {"t": np.arange(steps), "signal": [*readings, *actions], "role": roles}
        return xr.Dataset(values | {"target": (("t", "signal"), target)}, coords)

    def _levels_for(self, controller: Controller, argument: str) -> Array:
        """Its disturbances, at this fit's mean. It may come from another fit to the same plant."""
        spec, names = controller._spec, self.fit.reading_names
        for role, own, fitted in zip(("readings", "actions"), spec.names, names, strict=False):
            if len(own) != len(fitted):
                raise ValueError(f"{argument} has {len(own)} {role}, but the fit has {len(fitted)}")
            require_order([own], [fitted], argument)
        logged = dict(zip(names.disturbances, self.fit.disturbance_mean, strict=True))
        own_levels = zip(spec.names.disturbances, spec.disturbance_mean, strict=True)
        return np.array([logged.get(name, level) for name, level in own_levels])


def scenario_of(
    fit: PolicyEnsemble,
    controllers: list[AnyController | None],
    initial_state: Point | None,
    steps: int | None,
    quick: bool = False,
) -> Scenario:
    """The first controller sets the target, and the first with limits sets them for the rest.

    A `quick` scenario of a large model leaves out some replicas.
    """
    if not isinstance(fit, PoliciesOnPlants):
        fit.refuse("a closed loop", "it has no model of the plant. Fit ExactOracle(cost) to logs")
    fit = fit.for_control
    cost, d = over_steps(fit.cost, fit.plants, steps), fit.n_logged_states
    ours = [controller for controller in controllers if isinstance(controller, Controller)]
    plants = replica_plants(fit, first_state(fit, initial_state))
    tuned = max((controller._spec.n_tuned for controller in ours), default=0)
    replicas = np.r_[0, 1 + tuned * (tuned <= len(plants) // 2) : len(plants)]
    if quick:
        replicas = replicas[: 1 + max(_FEWEST_REPLICAS, _QUICK_WORK // fit.n_states**3)]
    plants = plants if len(replicas) == len(plants) else plants.take(replicas)
    first = controllers[0]
    if isinstance(first, Controller) and first._running.d == d:
        cost = cost._replace(
            x_target=cost.x_target + np.pad(first._running.shift, (0, fit.n_states - d))
        )
    free, given = no_limits(len(fit.names.actions)), (own._spec.limits for own in ours)
    limits = (ends for ends in given if np.isfinite(ends).any() and ends.shape == free.shape)
    rates = (own._spec.rate_limits for own in ours if own._spec.limits.shape == free.shape)
    rate_limits = next((own for own in rates if own is not None), None)
    return Scenario(fit, plants, cost, next(limits, free), replicas, rate_limits)


def displaced_start(scenario: Scenario) -> Array | None:
    """If the logs begin at the target, readings halfway from it to their farthest logged values."""
    fit, d = scenario.fit, scenario.fit.n_logged_states
    if fit.logged_range is None or fit.cost.horizon:
        return None
    (low, high), target = fit.logged_range[:, :d], scenario.cost.x_target[0, :d]
    first, weighted = fit.randomness.mean[0, :d], fit.weighted_readings
    if (np.abs(first - target) > _VISIBLE * (high - low))[weighted].any():
        return None
    farthest = np.where(target - low > high - target, low, high)
    return np.where(weighted, (target + farthest) / 2, first)


def first_state(fit: PoliciesOnPlants, value: Point | None) -> Array | None:
    """As `initial_state_of`, but readings alone are left as they are."""
    if value is not None and len(state := given_state(fit, value)) < fit.n_states:
        return state
    return initial_state_of(fit, value)
