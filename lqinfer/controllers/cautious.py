"""The best controller that a log can vouch for: the least detuned that holds on all its plants."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from lqinfer.analysis.loops import ClosedLoops
from lqinfer.analysis.plausible.family import Source
from lqinfer.analysis.plausible.plants import n_tuned, plausible_plants
from lqinfer.analysis.responses import transient
from lqinfer.analysis.robustness import DISK_MARGIN, ROOM, Robustness
from lqinfer.analysis.variation import bears_variation
from lqinfer.controllers.detuning import PLAIN, Tuning
from lqinfer.diagnostics.ranges import beyond_the_logs
from lqinfer.laws.spec import ControllerSpec
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.support.types import Array

# An unstable plant may need a stronger gain than its cost asks for.
_EFFORTS, _SENSOR_NOISES = range(-3, 11), range(11)
# A controller that costs this many times the plain one on the model is not worth switching on.
_HIGHEST_PRICE = 30.0
_MOST_AVERAGED, _MOST_TRIED = 50, 60
# Spread over all the tunings, for a quick look at whether any passes.
_COARSE_GRID = [
    Tuning(*t) for t in [(1, 1), (3, 3), (5, 5), (7, 7), (0, 4), (4, 0), (8, 2), (2, 8), (-2, 0)]
]
NOTHING_PASSES = (
    "No tuning holds on all the plants that the logs allow, so this one is not detuned."
)


def most_cautious(
    fit: FittedPolicies, make: Callable[[Tuning], ControllerSpec], limits: Array
) -> ControllerSpec:
    """`make` gives the controller for each tuning. The remark says what caution cost."""
    # With variation, the fit's own gain already has the least mean cost.
    averaged = PLAIN if fit.variation else Tuning(0, 0, min(n_tuned(fit), _MOST_AVERAGED))
    if fit.time_varying:
        spec = make(averaged)
    else:
        search = Detuning(fit, make, limits)
        found = search.best(averaged)
        spec = (found or search[averaged]).spec._replace(
            remark=search.remark(found), tuning_failed=found is None
        )
    return spec._replace(description=f"{spec.description}, cautious", n_tuned=n_tuned(fit))


class Candidate:
    def __init__(self, search: Detuning, tuning: Tuning) -> None:
        self.search, self.tuning, self.spec = search, tuning, search.make(tuning)
        self.loops = Robustness(search.plants, self.spec.law.linearized().matrices)

    def costs(self, which: slice) -> Array:
        """(noise and load, plant), over these of each family but the long regression's."""
        families = (f for f in self.search.plants.tuning if f.source is not Source.UNSTRUCTURED)
        return np.hstack([self.loops.costs(family.take(which)) for family in families])

    @cached_property
    def on_the_model(self) -> Array:
        return self.loops.costs(self.search.plants.tuning[0].take(slice(0)))

    @cached_property
    def price(self) -> float:
        """Its cost on the fitted plant, over the plain controller's."""
        return float(self._relative(self.on_the_model)[0])

    @cached_property
    def mean_price(self) -> float:
        """Over all plants. Costs are unbounded near instability, so the mean is geometric."""
        prices = self._relative(self.costs(slice(10)))
        return float(np.exp(np.log(prices.clip(max=_HIGHEST_PRICE)).mean()))

    @cached_property
    def slack(self) -> float:
        """Exact from 1 up. A run that leaves the logs, or fails as plants vary, has none."""
        plants = self.search.plants
        if (slack := self.loops.slack(plants.tuning, enough=1.0)) <= 1:
            return slack
        strays = self.strays and not self.search.must_stray
        return slack if not strays and bears_variation(plants.first, self.loops.law) else 0.0

    @cached_property
    def strays(self) -> bool:
        spec, fit, law = self.spec, self.search.fit, self.loops.law
        loop = ClosedLoops.as_designed(self.search.plants.first.take([0]), law)
        horizon = None if law.time_invariant else len(law.act)
        run = transient(replace(loop, limits=spec.limits, horizon=horizon))
        path = run.readings[0], run.actions[0]
        return bool(beyond_the_logs(fit.names, fit.logged_range, *path, spec.limits))

    def _relative(self, costs: Array) -> Array:
        plain = self.search[PLAIN].on_the_model
        usable = np.isfinite(plain[:, 0]) & (plain[:, 0] > 0)
        # Doing better at one does not make up for doing worse at the other.
        ratios = np.maximum(costs[usable] / plain[usable], 1 if costs.shape[1] == 1 else 0)
        return ratios.mean(axis=0) if usable.any() else np.where(np.isinf(costs[0]), np.inf, 1.0)


class Detuning:
    """A search over tunings, each of which is made and tried at most once."""

    def __init__(
        self, fit: FittedPolicies, make: Callable[[Tuning], ControllerSpec], limits: Array
    ) -> None:
        self.fit, self.make, self.plants = fit, make, plausible_plants(fit, limits)
        self._made: dict[Tuning, Candidate] = {}

    def __getitem__(self, tuning: Tuning) -> Candidate:
        if tuning not in self._made:
            self._made[tuning] = Candidate(self, tuning)
        return self._made[tuning]

    @cached_property
    def must_stray(self) -> bool:
        """Whether the target lies beyond the logs, so that no detuning keeps a run in them."""
        return all(candidate.strays for candidate in self._each([Tuning(5, 0)]))

    def best(self, first: Tuning) -> Candidate | None:
        """The cheapest with room to spare; or else the most robust that passes, if any does."""
        if self[first].slack >= ROOM:
            return self._improved(self[first])
        if not any(candidate.slack > 1 for candidate in self._each([first, *_COARSE_GRID])):
            return None
        frontier, tried = [self[first]], {first: self[first]}
        while frontier and len(tried) < _MOST_TRIED:
            if (found := frontier.pop()).slack >= ROOM:
                return self._improved(found)
            fresh = {new.tuning: new for new in self._each(set(_next_to(found.tuning)) - {*tried})}
            tried |= fresh
            frontier += [new for new in fresh.values() if new.price < _HIGHEST_PRICE]
            frontier.sort(key=lambda candidate: (-candidate.price, candidate.tuning))
        return self._most_robust([*tried.values(), *self._each(_COARSE_GRID)])

    def any_gentler(self) -> Candidate | None:
        """One that passes, from a quick look."""
        return next(
            (c for c in self._each(_COARSE_GRID) if c.price < _HIGHEST_PRICE and c.slack > 1.2),
            None,
        )

    def _most_robust(self, candidates: list[Candidate]) -> Candidate | None:
        """Near the greatest margin, a little more of it can cost a great deal."""
        cheap = sorted((c for c in candidates if c.price < _HIGHEST_PRICE), key=lambda c: c.price)
        enough = min(max(1.1, 0.8 * max((c.slack for c in cheap), default=0)), ROOM)
        return next((candidate for candidate in cheap if candidate.slack >= enough), None)

    def remark(self, found: Candidate | None) -> str:
        if found is None:
            return NOTHING_PASSES
        margin = (
            f"a disk margin of {DISK_MARGIN * found.slack:.2g} on the plants that the logs allow"
        )
        if not (how := str(found.tuning)):
            return f"It needed no detuning to keep {margin}."
        with np.errstate(all="ignore"):
            noise, load = found.on_the_model[:, 0] / self[PLAIN].on_the_model[:, 0]
        price = f"{noise:.3g} times as much as the plain controller under noise"
        price += f", and {load:.3g} times under a step in the load" * bool(np.isfinite(load))
        return f"It is detuned, with {how}, to keep {margin}. On the model it costs {price}."

    def _improved(self, found: Candidate) -> Candidate:
        """Where the plant varies, a gentler one may also be cheaper over all of them."""
        if not any(family.source is Source.LOCAL for family in self.plants.tuning):
            return found
        for other in self._each(_next_to(found.tuning)[:2]):
            if other.mean_price < 0.98 * found.mean_price and other.slack >= ROOM:
                return self._improved(other)
        return found

    def _each(self, tunings: Iterable[Tuning]) -> Iterator[Candidate]:
        """Leaves out those for which a Riccati equation has no solution."""
        for tuning in tunings:
            try:
                yield self[tuning]
            except ValueError:
                continue


def _next_to(tuning: Tuning) -> list[Tuning]:
    effort, sensor_noise, _ = tuning
    near = [(effort + 1, sensor_noise), (effort, sensor_noise + 1), (effort - 1, sensor_noise)]
    return [Tuning(e, d) for e, d in near if e in _EFFORTS and d in _SENSOR_NOISES]
