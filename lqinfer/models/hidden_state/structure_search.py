"""Choosing the dead times, with the best order at each, and then the drift."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from lqinfer.compiled.kalman import System
from lqinfer.exceptions import NotIdentifiedError
from lqinfer.models.feedthrough import Feedthrough, feedthrough_in
from lqinfer.models.hidden_state.candidates import (
    Candidate,
    FixedStructure,
    OrderEvidence,
    advantage,
    price,
)
from lqinfer.models.hidden_state.drift_search import DriftSearch
from lqinfer.models.hidden_state.likelihood import MANY_PARAMETERS
from lqinfer.models.hidden_state.optimize import LikelihoodFit, damped
from lqinfer.models.hidden_state.order import (
    best_order,
    is_better,
    started,
    unobservable,
)
from lqinfer.models.hidden_state.search import OrderSearch
from lqinfer.models.hidden_state.signals import Series
from lqinfer.models.hidden_state.starts import Autoregression, row_covariance, whitened
from lqinfer.models.timing import Timing

_WHITE_SENSORS_LEVEL = 0.01
_MOST_DELAY_MOVES, _LONGEST_SOUGHT = 12, 60
# An action's dead times count as separate from this far apart. Further states bridge less.
_LEAST_GAP = 3

SeriesFor = Callable[[Timing], Series]


class Selected(NamedTuple):
    """The model taken, how sure that is, and the other structures that were fitted.

    Each in `doubted` is one that the likelihood cannot judge, with the probability of its timing.
    """

    best: Candidate
    choice: OrderEvidence
    others: tuple[Candidate, ...] = ()
    doubted: tuple[tuple[Candidate, float], ...] = ()


class StructureSearch:
    """One search. It keeps every structure that it fits, as a rival to the one that it takes."""

    def __init__(self, series_for: SeriesFor, n_actions: int, request: FixedStructure) -> None:
        self.series_for, self.p, self.request = series_for, n_actions, request
        self.searches: dict[Timing, OrderSearch] = {}
        self.ladders: dict[Timing, tuple[Candidate, OrderEvidence]] = {}
        self.fitted: dict[tuple[Timing, int, int], Candidate] = {}
        self.first = request.delays or Timing.uniform(0, n_actions)
        self.d = self.search(self.first).d

    def search(self, timing: Timing) -> OrderSearch:
        if timing not in self.searches:
            self.searches[timing] = started(self.series_for(timing), self.request.order)
        return self.searches[timing]

    def feedthrough(self) -> Feedthrough | None:
        asked = self.request.feedthrough
        if asked is False or self.first.longest:
            return None
        regression = self.search(self.first).regression
        rows = row_covariance(
            self.search(self.first).series, min(regression.lags + 2, regression.most)
        )
        found = feedthrough_in(*rows, self.d, self.p, regression.width)
        return found or (Feedthrough(np.zeros((self.d, self.p)), np.inf) if asked else None)

    def selected(self) -> Selected:
        best = self.at(self.first) if self.request.delays else self.with_delays()
        best = DriftSearch(self.request, self.keep).best(best)
        if not self.request.delays:
            best = self.with_nearest_delays(best)
            # A short lag passes for dead time, so one more state and less of that is a rival.
            timing, order, n_drift = best.structure
            if timing.longest and (larger := self.fitted.get((timing, order + 1, n_drift))):
                for tap in range(len(timing.taps)):
                    sooner = timing.moved(-1, tap)
                    for found in self.retimed(larger, sooner) if sooner else ():
                        best = found if is_better(found, best) else best
        return self.finished(best)

    def at(self, timing: Timing, most: int | None = None) -> Candidate:
        """The best order at this timing, without drift."""
        if timing not in self.ladders:
            search = self.search(timing)
            if len(timing.taps) > self.p:
                search.seed(*self.by_reading(timing), self.request.order)
            fit, choice = best_order(search, self.request.order, most)
            self.ladders[timing] = Candidate(search, fit), choice
            for one in search.fits.values():
                self.keep(Candidate(search, one))
        return self.ladders[timing][0]

    def keep(self, candidate: Candidate) -> Candidate:
        known = self.fitted.get(candidate.structure)
        if known is None or advantage(candidate, known) >= 0:
            known = self.fitted[candidate.structure] = candidate
        return known

    def with_delays(self) -> Candidate:
        """Start from no dead time and from those of a long regression, which may overshoot."""
        best = self.at(self.first)
        far = self._out_of_sight(best)
        guesses = [*self.by_pair(best), far, self._beyond(best)]
        while guesses:
            if (timing := guesses.pop()) is None or timing in self.ladders:
                continue
            with suppress(NotIdentifiedError):
                single = len(timing.taps) == self.p
                # Dead time takes the place of states, unless there were not enough of those.
                most = (
                    None
                    if timing == far or best.search.shortfall(best.fit)
                    else best.fit.form.order
                )
                found = self.at(timing, most if single else None)
                found = self.with_nearest_delays(found)
                if is_better(found, best):
                    best = found
                    guesses += [self._beyond(best), best.timing] * single
        return best

    def _out_of_sight(self, plain: Candidate) -> Timing | None:
        """Dead times past the long regression's reach, by the old actions in the innovations."""
        regression, white = plain.search.regression, plain.fit.filtered.white
        white = white * (plain.fit.filtered.deviance != 0)[:, None]
        u, near = plain.search.series.signals.u[:, : self.p], regression.dead_times(self.p)
        lags = np.arange(regression.lags, min(_LONGEST_SOUGHT, len(u) // 4) + 1)
        if None not in near or not len(lags):
            return None
        sums = np.array([u[: -lag - 1].T @ white[lag + 1 :] for lag in lags])
        scores = (sums**2).sum(axis=-1) / (u**2).sum(axis=0)
        shown = scores > special.chdtri(self.d, 1e-3 / len(lags))
        late = [int(lags[own.argmax()]) * bool(own.any()) for own in shown.T]
        return Timing(tuple((far if k is None else k,) for k, far in zip(near, late, strict=True)))

    def _beyond(self, found: Candidate) -> Timing | None:
        """Longer dead times, if a model needs further states or fits badly without them."""
        if found.fit.form.order == self.d and not found.search.shortfall(found.fit):
            return None
        more = self.search(found.timing).regression.dead_times(self.p)
        pairs = zip(found.timing.delays, more, strict=True)
        return Timing(tuple((own[0] + (steps or 0),) for own, steps in pairs))

    def with_nearest_delays(self, best: Candidate) -> Candidate:
        """Move the dead times a step at a time, for as long as that fits better."""
        for _ in range(_MOST_DELAY_MOVES):
            # Without a sign of dead time, a longer one would only cost a fit.
            taps = [k for k, (_, lag) in enumerate(best.timing.taps) if lag]
            moves = (best.timing.moved(steps, tap) for tap in taps for steps in (-1, 1))
            found = [near for timing in moves if timing for near in self.retimed(best, timing)]
            better = max(found, key=lambda near: advantage(near, best), default=best)
            if not is_better(better, best):
                break
            best = better
        return best

    def retimed(self, old: Candidate, timing: Timing) -> list[Candidate]:
        if known := self.fitted.get((timing, *old.structure[1:])):
            return [known]
        search = self.searches.get(timing) or old.search.on(self.series_for(timing))
        start = Candidate(search, LikelihoodFit.at(search.likelihood, old.fit.form, old.fit.theta))
        return [self.keep(start.refined(old))] if start.fit.deviance < np.inf else []

    def by_pair(self, plain: Candidate) -> list[Timing]:
        """Several dead times for an action, where it reaches the readings far apart."""
        (search, fit), series = plain, plain.search.series
        if self.d == 1 or (fit.form.order < self.d + _LEAST_GAP and not search.shortfall(fit)):
            return []
        columns = (series.with_readings(series.signals.y[:, [i]]) for i in range(self.d))
        guess = self._taps([Autoregression(one).dead_times(self.p) for one in columns])
        if len(guess.taps) == self.p:
            return []
        with suppress(NotIdentifiedError):
            each = (own.delays for own in self._own_timings)
            return [self._taps([[own[0] for own in delays] for delays in each])]
        return []

    def _taps(self, pairs: list[list[int | None]] | list[list[int]]) -> Timing:
        delays = []
        for column in zip(*pairs, strict=True):
            kept: list[int] = []
            for lag in sorted(k for k in column if k is not None):
                kept += [lag] * (not kept or lag >= kept[-1] + _LEAST_GAP)
            delays.append(tuple(kept or [0]))
        return Timing(tuple(delays))

    @cached_property
    def _own_timings(self) -> list[Timing]:
        """The dead times that each reading would have by itself."""
        return [self._reading(i, None).with_delays().timing for i in range(self.d)]

    def _reading(self, i: int, timing: Timing | None) -> StructureSearch:
        def series_for(own: Timing) -> Series:
            series = self.series_for(own)
            return series.with_readings(series.signals.y[:, [i]])

        return StructureSearch(series_for, self.p, FixedStructure(None, timing))

    def by_reading(self, timing: Timing) -> tuple[System, np.ndarray]:
        """A start for several dead times: a model for each reading, side by side, and its C."""
        parts, readouts, n_taps = [], [], len(timing.taps)
        for i in range(self.d):
            found = self._own_timings[i].taps
            lags = [
                max([own[0], *(k for k in own if k <= found[j][1])])
                for j, own in enumerate(timing.delays)
            ]
            own_timing = Timing(tuple((lag,) for lag in lags))
            fit = self._reading(i, own_timing).at(own_timing).fit
            system, C = whitened(fit.system, fit.filtered.x)
            B = np.zeros((len(system.A), n_taps + system.B.shape[1] - self.p))
            B[:, [*map(timing.taps.index, own_timing.taps), *range(n_taps, B.shape[1])]] = system.B
            parts.append(system._replace(B=B))
            readouts.append(C)
        stacked = ("B", "mean")
        joined = (
            np.vstack(own) if name in stacked else linalg.block_diag(*own)
            for name, own in zip(System._fields, zip(*parts, strict=True), strict=True)
        )
        return System._make(joined), linalg.block_diag(*readouts)

    def finished(self, best: Candidate) -> Selected:
        """Iterate to the end, and give each sensor white noise of its own if the logs agree."""
        others = [one for one in self.fitted.values() if self._allowed(one)]
        choice = self.ladders.get(best.timing, next(iter(self.ladders.values())))[1]
        while True:
            search, fit = best.search, best.search.polished(best.fit)
            if self.d > 1 and fit.form.size <= MANY_PARAMETERS:
                white = search.with_white_sensors(fit)
                limit = special.chdtri(fit.form.size - white.form.size, _WHITE_SENSORS_LEVEL)
                agree = white.deviance - fit.deviance < limit and white.remaining < 0.1
                fit = white if agree else fit
            others = [one for one in others if one.structure != best.structure]
            if _determined(fit):
                choice = replace(choice, remaining=fit.remaining, shortfall=search.shortfall(fit))
                return Selected(Candidate(search, fit), choice, tuple(others))
            if not (simpler := [one for one in others if price(best, one) > 0]):
                raise unobservable(fit.form.order, self.d)
            best = max(simpler, key=lambda one: advantage(one, Candidate(search, fit)))

    def _allowed(self, candidate: Candidate) -> bool:
        (_, order, n_drift), request = candidate.structure, self.request
        return n_drift >= request.least_drift and request.order in (None, order)


def _determined(fit: LikelihoodFit) -> bool:
    """Whether the logs, and not the damping, fix A and B. Noise-free logs leave L open."""
    if (information := fit.information) is None:
        return False
    dynamics = slice(fit.form.parts["B"].stop)
    inverse = np.linalg.inv(damped(information))
    from_damping = inverse[dynamics] ** 2 @ np.diag(damped(information) - information)
    return bool((from_damping < 0.5 * np.diag(inverse)[dynamics]).all())
