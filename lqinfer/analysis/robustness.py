"""One linear law around families of plants: which it stabilizes, by what margin, at what cost."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from lqinfer.analysis.frequency import FrequencyResponse, inverse_and_determinant, on_circle
from lqinfer.analysis.loops import ClosedLoops
from lqinfer.analysis.margins import structured_gain
from lqinfer.analysis.plausible.family import PlantFamily, Source
from lqinfer.analysis.plausible.plants import PlausiblePlants
from lqinfer.laws.linear import LawMatrices
from lqinfer.support.types import Array

# A yes needs this disk margin, which allows a gain error of 20% or a phase error of 11 degrees.
DISK_MARGIN = 0.2
# Tuning asks for this many times that, since it is judged on other plants.
ROOM = 2.0
# The share of a family that may fall short.
SPARED = {Source.REPLICAS: 0.05, Source.LOCAL: 0.1, Source.UNSTRUCTURED: 0.1}
# A long regression is rough at each single frequency, so it has only to keep the loop clear of -1.
_DEMAND = {Source.REPLICAS: 1.0, Source.LOCAL: 1.0, Source.UNSTRUCTURED: 0.5}
_PEAKS_TRIED = 4


class Robustness:
    """Of a law's first stage, while no action is at a limit."""

    def __init__(self, plants: PlausiblePlants, law: LawMatrices) -> None:
        self.plants, self.law = plants, law.pruned()
        loop = ClosedLoops.as_designed(plants.first.take([0]), self.law)
        self.poles = np.linalg.eigvals(loop.closed[0])
        q, d, p = self.law.n_memory, law.n_readings, law.n_actions
        act, update = self.law.act[:1, :, : q + d], self.law.update[:1]
        memory = update[..., : q + d] + update[..., -p:] @ act
        self._dynamic = FrequencyResponse(memory[..., :q], memory[..., q:], act[..., :q])
        self._direct, self._responses = act[0, :, q:], dict[int, Array]()

    def feedback(self, z: Array) -> Array:
        """(points, p, d): the actions that the readings bring, minus sign included."""
        if id(z) not in self._responses:
            self._responses[id(z)] = self._dynamic.at(z)[0] + self._direct
        return self._responses[id(z)]

    def on(self, family: PlantFamily) -> FamilyLoops:
        return FamilyLoops(family, self.feedback(family.z), self.poles)

    def slack(self, families: list[PlantFamily], enough: float = 0.0) -> float:
        """The least of the families' slacks, or the first that is not above `enough`."""
        least = np.inf
        for family in families:
            if (least := min(least, self.on(family).slack)) <= enough:
                break
        return least


class FamilyLoops:
    """Each array has the fitted plant first. `sensitivity` is that at the plants' inputs."""

    def __init__(self, family: PlantFamily, feedback: Array, fitted_poles: Array) -> None:
        self.family, self.feedback = family, feedback
        with np.errstate(all="ignore"):
            difference = np.eye(feedback.shape[1]) - feedback @ family.response
            self.sensitivity, determinant = inverse_and_determinant(difference)
            # Each closed loop's characteristic polynomial, over that of the fitted plant's.
            self.ratio = family.poles * determinant / determinant[0]
            turns = np.angle(self.ratio[:, 1:] / self.ratio[:, :-1]).sum(axis=1) / np.pi
            rates = np.log(fitted_poles[np.abs(fitted_poles) > 1] + 0j)
        outside = np.count_nonzero(np.abs(rates) > np.log(family.z[0].real))
        self.stable = np.round(outside - turns) <= 0

    @cached_property
    def margins(self) -> Array:
        """Disk margins, which are 0 for an unstable loop."""
        S, margins = self.sensitivity[self.stable, on_circle(self.family.z)], 0.0 * self.stable
        if (p := S.shape[-1]) > 2:
            M = np.abs(S - np.eye(p) / 2)
            rough = np.argsort((M * M.mT).sum(axis=(-2, -1)), axis=1)[:, -_PEAKS_TRIED:]
            S = np.take_along_axis(S, rough[..., None, None], axis=1)
        if len(S):
            margins[self.stable] = 1 / structured_gain(np.moveaxis(S, 1, -1)).max(axis=1)
        return margins

    @property
    def margin(self) -> float:
        """The disk margin that nearly all of the family have."""
        ordered = np.sort(self.margins[1:])
        return float(ordered[int(SPARED[self.family.source] * len(ordered))])

    @property
    def slack(self) -> float:
        """That margin, over the one that a yes needs."""
        return self.margin / (DISK_MARGIN * _DEMAND[self.family.source])

    def responses(self, pushes: Array) -> tuple[Array, Array]:
        """The readings and the actions, for what would move the readings without feedback."""
        actions = self.sensitivity @ (self.feedback @ pushes)
        return pushes + self.family.response @ actions, actions


def mean_square(values: Array, z: Array) -> Array:
    """The mean over the unit circle of a spectrum (..., points) on a contour."""
    angles = np.angle(z[on_circle(z)])
    edges = np.concatenate([[0], (angles[1:] + angles[:-1]) / 2, [np.pi]])
    return np.asarray(values[..., on_circle(z)].real @ np.abs(np.diff(edges)) / np.pi)
