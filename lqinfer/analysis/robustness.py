"""One linear law around families of plants: which it stabilizes, by what margin, at what cost."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from lqinfer.analysis.frequency import LawResponse, inverse_and_determinant, on_circle
from lqinfer.analysis.loops import ClosedLoops
from lqinfer.analysis.margins import structured_gain
from lqinfer.analysis.plausible.family import PlantFamily, Source
from lqinfer.analysis.plausible.plants import PlausiblePlants
from lqinfer.analysis.plausible.play import Play, hunting
from lqinfer.analysis.plausible.unstructured import MOST_LAGS
from lqinfer.laws.linear import LawMatrices
from lqinfer.support.types import Array

# A yes needs this disk margin, which allows a gain error of 20% or a phase error of 11 degrees.
DISK_MARGIN = 0.2
# Tuning asks for this many times that, since it is judged on other plants.
ROOM = 2.0
# The share of a family that may fall short.
SPARED = {Source.REPLICAS: 0.05, Source.LOCAL: 0.1, Source.UNSTRUCTURED: 0.1}
# A long regression is rough at each single frequency, so it has only to keep the loop clear of -1.
DEMAND = {Source.REPLICAS: 1.0, Source.LOCAL: 1.0, Source.UNSTRUCTURED: 0.5}
_BANDS = 8
# A swing of this many deviations of the noise, from peak to peak, stands out on a trend.
_HUNTS = 3.0
# An experiment is advised for at most so many times the log's length.
_LONGEST_TEST = 10


class StepTest(NamedTuple):
    """Each action is moved by plus or minus its size, and held for about `hold` steps."""

    steps: float
    sizes: Array
    hold: float


class Robustness:
    """Of a law's first stage, while no action is at a limit."""

    def __init__(self, plants: PlausiblePlants, law: LawMatrices) -> None:
        self.plants, self.law = plants, law.pruned()
        self.loop = ClosedLoops.as_designed(plants.first.take([0]), self.law)
        self.poles = np.linalg.eigvals(self.loop.closed[0])
        self._feedback = LawResponse(self.law, slice(law.n_readings))
        self._responses: dict[int, Array] = {}

    def feedback(self, z: Array) -> Array:
        """(points, p, d): the actions that the readings bring, minus sign included."""
        if id(z) not in self._responses:
            self._responses[id(z)] = self._feedback.at(z)
        return self._responses[id(z)]

    def on(self, family: PlantFamily) -> FamilyLoops:
        return FamilyLoops(family, self.feedback(family.z), self.poles)

    @property
    def integrates(self) -> bool:
        return bool((np.abs(self._feedback.memory.poles - 1) < 1e-7).any())

    @cached_property
    def hunts(self) -> list[tuple[Play, int, float]]:
        """Each play that keeps a reading swinging beyond its noise; that reading, and how far."""
        noise, found = np.sqrt(np.diag(self.plants.ensemble.observer.innovation_cov[0])), []
        for play in self.plants.play:
            with np.errstate(all="ignore"):
                swings = np.nan_to_num(hunting(self.loop, play), nan=np.inf)
            if (swings > _HUNTS * noise).any():
                found.append((play, k := int((swings / noise).argmax()), float(swings[k])))
        return found

    @property
    def pushes_away(self) -> bool:
        """Whether it enlarges a lasting error of a plant that is stable by itself."""
        family = self.plants.tuning[0].take(slice(0))
        left = np.linalg.det(self.on(family).sensitivity[0, 0]).real
        return bool(left > 1.01 and (np.abs(self.plants.poles) < 1).all())

    def costs(self, family: PlantFamily) -> Array:
        """(2, plants): a step's under the noise, and the total after a step in each action's load.

        The second is NaN without integral action. Both are infinite for an unstable loop.
        """
        loops, z, cost = self.on(family), family.z, self.plants.cost
        step = self.plants.action_scale / (z - 1)[:, None, None]
        with np.errstate(all="ignore"):
            noisy, loaded = (
                cost.signals(z) @ np.concatenate(loops.responses(v), -2)
                for v in (family.noise, family.response * step)
            )
            # The action is priced about the one that holds the load.
            loaded += cost.signals(np.ones(1))[..., cost.d :] * step
            forms = ((v.conj() * (cost.matrix @ v)).sum((-2, -1)) for v in (noisy, loaded))
            found = [mean_square(form, z) for form in forms]
        costs = np.where(loops.stable, found, np.inf)
        return costs * [[1], [1 if self.integrates else np.nan]]

    def scaled(self, factor: float) -> Robustness:
        """Of the law with its answer to the readings times this."""
        q, act, update = self.law.n_memory, self.law.act.copy(), self.law.update.copy()
        for matrix in (act, update):
            matrix[..., q : q + self.law.n_readings] *= factor
        return Robustness(self.plants, self.law._replace(act=act, update=update))

    @property
    def own_slack(self) -> float:
        """On the fitted plant, which is what more data would leave."""
        return float(self.on(self.plants.tuning[0].take(slice(0))).margins[0] / DISK_MARGIN)

    def experiment(self) -> StepTest:
        """Random switching that would settle the plant wherever this law acts.

        An error in the plant moves the loop by as much as the law answers noise at that frequency.
        A regression on k lags errs there with a variance of k over the steps and their power.
        """
        family, sizes = self.plants.tuning[0].take(slice(0)), self.plants.action_scale
        answers = self.on(family).responses(family.noise)[1][0] / sizes[:, None]
        angles = np.angle(family.z)
        kept = angles >= self.plants.slowest_known
        needs, holds = np.square(np.abs(answers[kept])).sum(axis=(1, 2)), 2.0 ** np.arange(1, 8)
        memory = 1 - 2 / holds[:, None]
        power = (1 - memory**2) / (1 - 2 * memory * np.cos(angles[kept]) + memory**2)
        worst = (needs / power).max(axis=1)
        allowed = np.clip(self.own_slack - 1, 0.2, 4) * DISK_MARGIN / 3
        hold = holds[best := int(worst.argmin())]
        steps = max(MOST_LAGS * worst[best] / allowed**2, 30 * hold, self.plants.n_logged / 2, 200)
        # Where the plant is hardly known, so is the law, and so is the need.
        most = max(_LONGEST_TEST * self.plants.n_logged, 30 * hold, 2000)
        return StepTest(float(np.fmin(steps, most)), sizes, float(hold))

    def slack(self, families: list[PlantFamily], enough: float = 0.0) -> float:
        """The least of the families' slacks, or the first that is not above `enough`.

        A loop that hunts has none.
        """
        least = np.inf
        for family in families:
            if (least := min(least, self.on(family).slack)) <= enough:
                return least
        return 0.0 if self.hunts else least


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
            # The exact figure is dear, so it is taken where a quick one peaks in each band.
            M = np.abs(S - np.eye(p) / 2)
            quick, bands = (M * M.mT).sum(axis=(-2, -1)), np.array_split(range(S.shape[1]), _BANDS)
            rough = np.column_stack([band[quick[:, band].argmax(axis=1)] for band in bands])
            S = np.take_along_axis(S, rough[..., None, None], axis=1)
        if len(S):
            margins[self.stable] = 1 / structured_gain(np.moveaxis(S, 1, -1)).max(axis=1)
        return margins

    @property
    def margin(self) -> float:
        """The disk margin that nearly all of the family have."""
        if self.stable[1:].mean() < self.family.stabilized:
            return 0.0
        return nearly_least(self.margins, self.family.source)

    @property
    def slack(self) -> float:
        """That margin, over the one that a yes needs."""
        return self.margin / (DISK_MARGIN * DEMAND[self.family.source])

    @property
    def least_known_frequency(self) -> float:
        """In radians a step: where the loops differ most from the fitted plant's."""
        circle = on_circle(self.family.z)
        spread = np.median(np.abs(self.ratio[1:, circle] - 1), axis=0)
        return float(np.abs(np.angle(self.family.z[circle][np.nan_to_num(spread).argmax()])))

    def responses(self, pushes: Array) -> tuple[Array, Array]:
        """The readings and the actions, for what would move the readings without feedback."""
        actions = self.sensitivity @ (self.feedback @ pushes)
        return pushes + self.family.response @ actions, actions


def nearly_least(margins: Array, source: Source) -> float:
    """Of those after the fitted plant's."""
    return float(np.sort(margins[1:])[int(SPARED[source] * (len(margins) - 1))])


def mean_square(values: Array, z: Array) -> Array:
    """The mean over the unit circle of a spectrum (..., points) on a contour."""
    angles = np.angle(z[on_circle(z)])
    edges = np.concatenate([[0], (angles[1:] + angles[:-1]) / 2, [np.pi]])
    return np.asarray(values[..., on_circle(z)].real @ np.abs(np.diff(edges)) / np.pi)
