"""One step from costs alone: perturb each stage, and difference the rollouts."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from lqinfer._checks import Array, is_auto
from lqinfer.learning.descent import warm_up
from lqinfer.learning.descent.cost_only import Window
from lqinfer.learning.descent.driver import DescentState, Move
from lqinfer.learning.descent.geometry import Frame
from lqinfer.learning.descent.restraint import Restraint, restrain
from lqinfer.learning.descent.rollouts import Rollouts, require_finite
from lqinfer.learning.descent.steps import LineSearch

if TYPE_CHECKING:
    from lqinfer.learning.descent.zeroth_order import ZerothOrderLearner

_RUNAWAY = 1e6


@dataclass(frozen=True)
class CostOnlySource:
    """`seeded` is None until the simulator is checked, and `frame` until the warm-up is over."""

    spent: int = 0
    seeded: bool | None = None
    doubts: tuple[str, ...] = ()
    warming: warm_up.WarmUp | None = None
    frame: Frame | None = None
    window: Window | None = None
    reference_cost: float = 0.0
    restraint: Restraint | None = None


class CostOnlyFeed:
    most_at_once = 1

    def __init__(
        self, learner: ZerothOrderLearner, state: DescentState, rollouts: Rollouts, n_steps: int
    ) -> None:
        self.learner, self.state, self.rollouts, self.n_steps = learner, state, rollouts, n_steps

    def move(self, state: DescentState, weights: Array, rule: Any) -> Move:
        assert state.schedule is not None
        learner, gains = self.learner, state.iterates
        source, (frame, window) = state.source, self._restarted(state)
        rng = self.rollouts.generator()
        xi = frame.draw(rng, state.schedule.batch_size, learner.shaped)
        seeds = rng.integers(2**31, size=len(xi))
        (base, up, down), gradients, lost = self._measure(gains, frame, xi, seeds, source)
        if lost[0]:
            return Move(source, gains * np.nan, gains * np.nan)
        restraint = source.restraint
        with np.errstate(all="ignore"):
            added = (up + down) / 2 - base if learner.central else None
            directions = frame.direction(gradients, learner.preconditioner)
            if isinstance(rule, LineSearch):
                line = (gains[0], gradients[0], directions[0])
                size = self._search(rule, *line, frame, base, seeds)
            else:
                size = rule.sizes(np.array([state.n_steps + 1.0]))[0]
            if is_auto(learner.setup.step):
                factors, restraint = restrain(restraint, gradients, frame, added)
                directions *= factors[..., None, None]
            moved = gains - size * weights[0, : len(gains), None, None, None] * directions
            moved[lost | ~np.isfinite(moved.sum(axis=(1, 2, 3)))] = np.nan
        pull = gradients[0] if learner.linearized else None
        source = replace(
            source,
            spent=self.rollouts.spent,
            frame=frame,
            window=window.plus(weights[0], gains[0], frame, base[:, 0], pull, xi, added),
            reference_cost=source.reference_cost or float(np.abs(up).mean()),
            restraint=restraint,
        )
        return Move(source, moved, moved)

    def _measure(
        self, gains: Array, frame: Frame, xi: Array, seeds: Array, source: CostOnlySource
    ) -> tuple[list[Array], Array, Array]:
        """The estimate's costs as it is, plus and minus; all gradients; and who has diverged."""
        horizon, central, U = gains.shape[1], self.learner.central, frame.change(xi)
        changes = np.concatenate([0 * U[:, :1], U, *[-U] * central], axis=1)
        stages = np.arange(-1, changes.shape[1] - 1) % horizon
        flat = xi.reshape(*xi.shape[:2], -1).swapaxes(0, 1) * (3 / len(xi))
        lost = np.isnan(gains[:, 0, 0, 0])
        if lost.any():
            gains = np.where(lost[:, None, None, None], gains[0], gains)

        def work(rollouts: Rollouts, group: Array) -> tuple[Array, Array, Array]:
            costs = rollouts.costs(group, stages, changes, seeds, strict=False)
            base, up, down = np.split(costs, [1, horizon + 1], axis=-1)
            with np.errstate(all="ignore"):
                slopes = (up - down) / 2 if central else up - base
                gradients = (slopes.transpose(2, 0, 1) @ flat).swapaxes(0, 1).reshape(group.shape)
                return costs[0].copy(), gradients, self._diverged(group, costs, source)

        results = self.rollouts.in_groups(work, gains, len(seeds) * len(stages))
        firsts, gradients, diverged = zip(*results, strict=True)
        own = np.split(firsts[0], [1, horizon + 1], axis=-1)
        return own, np.concatenate(gradients), lost | np.concatenate(diverged)

    def _diverged(self, gains: Array, costs: Array, source: CostOnlySource) -> Array:
        """A cost that is not finite, at gains near the start, is the simulator's fault instead."""
        start, broken = self.state.iterates[0], ~np.isfinite(costs.sum(axis=(1, 2)))
        if broken.any():
            far = np.abs(gains - start).max(axis=(1, 2, 3)) > 100 * (1 + np.abs(start).max())
            require_finite(costs[~far])
        limit = _RUNAWAY * (source.reference_cost or np.inf)
        return broken | (np.abs(costs[..., 0]).min(axis=1) > limit)

    def _restarted(self, state: DescentState) -> tuple[Frame, Window]:
        """A few times during the burn-in, and at its end, reshape the frame and clear the sums."""
        assert state.schedule is not None
        learner, frame, window = self.learner, state.source.frame, state.source.window
        parts = 2 if state.source.seeded else 4
        restarts = [state.schedule.burn_in * (k + 1) // parts for k in range(parts)]
        if window is not None and state.n_steps not in restarts:
            return frame, window
        if window is not None and learner.shaped:
            frame = window.curvature.refined(frame, surveyed=True)[0].whitened()
            if learner.radius:
                frame = frame.within(learner.radius)
            elif not state.source.seeded and window.cost_spread:
                frame = frame.costing(window.cost_spread)
        members = learner.setup.multipliers.n_members
        return frame, Window.opened(state.iterates[0], members, learner.linearized)

    def _search(
        self,
        rule: LineSearch,
        gain: Array,
        gradient: Array,
        direction: Array,
        frame: Frame,
        costs: Array,
        seeds: Array,
    ) -> float:
        slope, bend = (
            (gradient * frame.coordinates(direction)).sum(),
            2 * frame.added_cost(direction),
        )

        def improves(size: float) -> bool:
            return (
                self.rollouts.plain(gain - size * direction, seeds, strict=False).mean()
                <= costs.mean()
            )

        return rule.search(slope / bend if bend > 0 else 0.0, improves)
