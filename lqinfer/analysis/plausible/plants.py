"""All the families of one fit."""

from __future__ import annotations

import copy
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from lqinfer.analysis.frequency import FrequencyResponse, nyquist_contour
from lqinfer.analysis.plants import SensedPlants, replica_plants, sensed
from lqinfer.analysis.plausible.curves import ActionCurve, action_curves
from lqinfer.analysis.plausible.family import PlantFamily, Predictor, Source
from lqinfer.analysis.plausible.local import local_plants
from lqinfer.analysis.plausible.play import Play, find_play
from lqinfer.analysis.plausible.unstructured import unstructured
from lqinfer.analysis.spectral_cost import SpectralCost
from lqinfer.diagnostics.checks.known import known_entries
from lqinfer.diagnostics.innovations import Innovations
from lqinfer.laws.limits import no_limits
from lqinfer.models.ensemble import PlantEnsemble
from lqinfer.models.faint_modes import can_hide_modes
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.support.types import Array

_LOCAL_DRAWS, _UNSTRUCTURED_DRAWS = 40, 200
# Of the replicas, the first so many are for tuning, and the rest for judging.
_FEWEST_TUNED, _MOST_TUNED = 50, 120
# A regression with no structure says nothing of fewer cycles than this in the whole log.
_FEWEST_CYCLES, _FASTEST_DRIFT = 3, 0.05

_KNOWN: WeakKeyDictionary[FittedPolicies, PlausiblePlants] = WeakKeyDictionary()


def plausible_plants(fit: FittedPolicies, limits: Array | None = None) -> PlausiblePlants:
    """For a fit whose dynamics do not change with the stage, and actions within any `limits`."""
    if fit not in _KNOWN:
        _KNOWN[fit] = PlausiblePlants(fit)
    return _KNOWN[fit] if limits is None else _KNOWN[fit].within(limits)


def share_to_stabilize(plants: PlantEnsemble) -> float:
    """Of the replicas, for a yes. With hidden states, a few have modes that the logs rule out."""
    return 0.975 if can_hide_modes(plants) else 0.995


def n_tuned(fit: FittedPolicies) -> int:
    count = len(fit.plants.A) - 1
    return min(max(count // 4, _FEWEST_TUNED), _MOST_TUNED, count // 2)


class PlausiblePlants:
    """Half of each family is for tuning, so that the other half can judge the result."""

    def __init__(self, fit: FittedPolicies) -> None:
        self.ensemble, self.d, self.cost = fit.ensemble, fit.n_logged_states, SpectralCost(fit)
        self.names = fit.reading_names
        self.rows = fit.checks.kept_rows if fit.checks else None
        self.n_logged = fit.checks.n_rows if fit.checks else 0
        cycle = 2 * np.pi / max(len(self.rows or ()), 1)
        self.slowest_known = min(_FEWEST_CYCLES * cycle, _FASTEST_DRIFT)
        # The fitted plant, and the replicas for tuning.
        self.first: SensedPlants = replica_plants(fit).take(slice(n_tuned(fit) + 1))
        self.poles = np.linalg.eigvals(self.ensemble.batch.A[0, 0])
        # Growth that takes ten times the log's length is taken for none.
        self.z = nyquist_contour(0.1 / max(self.n_logged, 100), self.poles)
        self.limits = no_limits(len(self.names.actions))

    def within(self, limits: Array) -> PlausiblePlants:
        """Without the gains that the actions have only beyond these limits."""
        if not self.curves or np.array_equal(limits, self.limits):
            return self
        _ = self._replicas, self._from_rows, self.play
        other = copy.copy(self)
        other.limits = limits
        for name in ("judging", "tuning", "_families"):
            vars(other).pop(name, None)
        return other

    @cached_property
    def judging(self) -> list[PlantFamily]:
        """Without the replicas, whose loops `assess` works out exactly."""
        return [family.take(slice(len(family) // 2, None)) for family in self._families]

    @cached_property
    def tuning(self) -> list[PlantFamily]:
        """The replicas come first, each with the structure that it takes."""
        halves = [family.take(slice(len(family) // 2)) for family in self._families]
        return [self._replicas, *halves]

    @cached_property
    def curves(self) -> list[ActionCurve]:
        return list(action_curves(self.errors, len(self.names.actions))) if self.errors else []

    @cached_property
    def play(self) -> list[Play]:
        return list(find_play(self.errors, len(self.names.actions))) if self.errors else []

    @property
    def reach(self) -> Array:
        """The limits at which the model would do what the plant does at its own."""
        found = self.limits.copy()
        for curve in self.curves:
            found[:, curve.action] = curve.reach(self.limits[:, curve.action])
        return found

    @cached_property
    def _replicas(self) -> PlantFamily:
        return replica_family(self.ensemble, self.first, self.z)

    @cached_property
    def _families(self) -> list[PlantFamily]:
        found: list[PlantFamily] = []
        for curve in self.curves:
            limits, name = self.limits[:, curve.action], self.names.actions[curve.action]
            found += curve.extremes(limits, Predictor(self.ensemble, self.z), name, _LOCAL_DRAWS)
        return found + self._from_rows

    @cached_property
    def errors(self) -> Innovations | None:
        if self.rows is None or len(self.rows) < 3:
            return None
        with np.errstate(all="ignore"):
            found = Innovations(self.ensemble, self.rows, self.d)
        return found if np.isfinite(found.white).all() else None

    @cached_property
    def action_scale(self) -> Array:
        """The standard deviation of each logged action."""
        p = len(self.names.actions)
        return np.ones(p) if self.errors is None else self.errors.scale[self.d : self.d + p]

    @property
    def takes_entries_as_given(self) -> bool:
        """Then the log may lack what a fit without them would need."""
        if self.ensemble.filter or (known := known_entries(self.ensemble, self.d)) is None:
            return False
        # Zeros for actions come with any dead time, and with a cost on moves.
        return bool(np.nan_to_num(known).any() or np.isfinite(known[:, : self.d]).any())

    @cached_property
    def _from_rows(self) -> list[PlantFamily]:
        if self.errors is None:
            return []
        local = Predictor(self.ensemble, self.z)
        families = list(local_plants(self.errors, local, self.names, _LOCAL_DRAWS))
        if self.takes_entries_as_given:
            return families
        predictor = Predictor(self.ensemble, nyquist_contour(self.slowest_known, self.poles))
        free = unstructured(self.errors, predictor, self.ensemble.delay, _UNSTRUCTURED_DRAWS)
        return [*families, free] if free else families


def replica_family(ensemble: PlantEnsemble, plants: SensedPlants, z: Array) -> PlantFamily:
    """The first of an ensemble's `plants`, each with the structure that it takes."""
    (response, noise, poles), d = _responses(plants, z), plants.sensors.shape[1]
    for rival in ensemble.rivals:
        if len(among := np.flatnonzero(rival.replicas < len(response))):
            own = rival.plants
            theirs = sensed(own.batch, own.randomness, own.filter, d).take(1 + among)
            for whole, part in zip((response, noise, poles), _responses(theirs, z), strict=True):
                whole[rival.replicas[among]] = part
    # Tuning asks for a little more than a yes does.
    share = min(share_to_stabilize(ensemble) + 0.005, 1.0)
    return PlantFamily(Source.REPLICAS, z, response, noise, poles / poles[0], stabilized=share)


def _responses(plants: SensedPlants, z: Array) -> tuple[Array, Array, Array]:
    """To the actions, and to as much noise as there are readings; and the poles' polynomial."""
    A, B, d = plants.plants.A[:, 0], plants.plants.B[:, 0], plants.sensors.shape[1]
    values, vectors = np.linalg.eigh(plants.randomness.noise[:, 0])
    shocks = (vectors * np.sqrt(np.maximum(values, 0))[:, None])[..., -d:]
    system = FrequencyResponse(A, np.concatenate([B, shocks], axis=-1), plants.sensors)
    found = system.at(z)
    poles = (1 - system.poles[:, None] / z[:, None]).prod(axis=-1)
    return found[..., :-d], found[..., -d:] * z[:, None, None], poles
