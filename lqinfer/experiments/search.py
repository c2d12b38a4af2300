"""The search for the planned actions, in time that grows as the number of steps."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from lqinfer.analysis.excitation import ExcitedLoop
from lqinfer.experiments.ranges import SignalLimits
from lqinfer.experiments.terms import Term
from lqinfer.support.types import Array

_STARTS, _RIVALS = 32, 3
_SHORT, _LONG = 20, 40
_PENALTIES = (3.0, 10.0, 30.0, 100.0)
# Shares of a signal's room.
_LEAST_MARGIN, _MOST_MARGIN, _CENTRAL = 0.02, 0.8, 0.9

# From a path to a value; it adds its gradient in the path to the second argument.
Objective = Callable[[Array, Array], float]


@dataclass(frozen=True)
class InputSearch:
    """Moves (episode, t, action) in [-1, 1] span the `box`, the range of the planned actions."""

    loop: ExcitedLoop
    terms: list[Term]
    box: Array
    shape: tuple[int, int, int]

    def planned(self, moves: Array) -> Array:
        low, high = self.box
        return np.clip(low + (moves + 1) / 2 * (high - low), low, high)

    def signals(self, moves: Array) -> Array:
        return self.loop.path(self.planned(moves)) @ self.loop.to_signals

    def free(self, rng: np.random.Generator) -> Array:
        """The best moves where only the box limits them."""
        rivals = sorted(self._held_signs(rng), key=self._cost)[:_RIVALS]
        # From a corner of the box, descent could do no more than shift the switches.
        tried = [self._descend(self._log_cost, 0.1 * moves, _SHORT) for moves in rivals]
        return self._descend(self._log_cost, min([*tried, rivals[0]], key=self._cost), _LONG)

    def cautious(self, ranges: SignalLimits) -> Array:
        """Moves that keep the signals as far inside as they can be, whatever is learned."""
        central = self._penalty(ranges.narrowed(_CENTRAL * ranges.room), 1.0)
        moves = self._descend(central, np.zeros(self.shape), _LONG)
        if ranges.excess(self.signals(moves)).any():
            inside = self._penalty(ranges.narrowed(2 * _LEAST_MARGIN * ranges.room), 1.0)
            moves = self._descend(inside, moves, 5 * _LONG)
        return moves

    def within(
        self,
        ranges: SignalLimits,
        cautious: Array,
        margins: Callable[[Array], Array],
        rng: np.random.Generator,
    ) -> Array:
        """The best moves whose mean signals keep to `ranges`, as those of `cautious` must.

        As far as it can, it also leaves the `margins` that planned actions call for. This is an
        augmented Lagrangian; the signals are linear in the moves, so a last blend makes it exact.
        """
        safe = self.signals(cautious)

        def narrowed(margin: Array) -> SignalLimits:
            margin = np.clip(margin, _LEAST_MARGIN * ranges.room, _MOST_MARGIN * ranges.room)
            return ranges.narrowed(margin).admitting(safe)

        def blended(moves: Array, limits: SignalLimits) -> Array:
            return cautious + limits.share(safe, self.signals(moves)) * (moves - cautious)

        loose = ranges.admitting(safe, 0.5 * ranges.room)
        starts = [blended(moves, loose) for moves in self._held_signs(rng)]
        moves = min(starts, key=self._cost)
        margin, shift = margins(self.planned(moves)), np.zeros_like(safe)
        for weight, following in zip(_PENALTIES, (*_PENALTIES[1:], 1.0), strict=True):
            aim = narrowed(margin)
            moves = self._descend(self._penalized(aim, weight, shift), moves, _LONG)
            shift = aim.excess(self.signals(moves) + shift) * ranges.room * weight / following
            margin = (margin + margins(self.planned(moves))) / 2
        moves = self._descend(self._penalty(narrowed(margin), 1.0), moves, _LONG)
        return blended(moves, ranges)

    def _held_signs(self, rng: np.random.Generator) -> Iterator[Array]:
        """Random signs, held for one step up to half an episode."""
        episodes, steps, p = self.shape
        for hold in np.geomspace(1, max(steps / 2, 1), _STARTS):
            signs = rng.choice([-1.0, 1.0], (episodes, int(steps / hold) + 2, p))
            places = (np.arange(steps)[:, None] / hold + rng.random(p)).astype(int)
            yield signs[:, places, np.arange(p)]

    def _cost(self, moves: Array) -> float:
        path = self.loop.path(self.planned(moves))
        return sum(term.on_average(path) for term in self.terms)

    def _log_cost(self, path: Array, gradient: Array) -> float:
        own = np.zeros_like(path)
        cost = sum(term.on_average(path, own) for term in self.terms) + 1e-300
        gradient += own / cost
        return float(np.log(abs(cost)))

    def _penalty(
        self, ranges: SignalLimits, weight: float, shift: Array | float = 0.0
    ) -> Objective:
        """`shift` stands for the multipliers."""
        to_signals, weight = self.loop.to_signals, weight / (self.shape[0] * self.shape[1])

        def penalty(path: Array, gradient: Array) -> float:
            excess = ranges.excess(path @ to_signals + shift)
            gradient += excess @ (2 * weight * to_signals / ranges.room).T
            return weight * float(np.vdot(excess, excess))

        return penalty

    def _penalized(self, ranges: SignalLimits, weight: float, shift: Array) -> Objective:
        penalty = self._penalty(ranges, weight, shift)
        return lambda path, gradient: self._log_cost(path, gradient) + penalty(path, gradient)

    def _descend(self, objective: Objective, moves: Array, iterations: int) -> Array:
        # Scaled so that each move's slope is of order one, however many there are.
        scale, half = moves.size, (self.box[1] - self.box[0]) / 2

        def evaluated(flat: Array) -> tuple[float, Array]:
            path = self.loop.path(self.planned(flat.reshape(self.shape)))
            value = objective(path, gradient := np.zeros_like(path))
            return scale * value, (self.loop.gradient(gradient) * (scale * half)).ravel()

        options = {"maxiter": iterations, "maxfun": 2 * iterations, "maxcor": 5, "ftol": 1e-12}
        found = optimize.minimize(
            evaluated,
            moves.ravel(),
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(-1, 1),
            options=options,
        )
        return np.asarray(found.x).reshape(self.shape)
