"""One step from costs alone: perturb each stage, and difference the rollouts."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from lqinfer.oracles.costs_alone import warm_up
from lqinfer.oracles.costs_alone.averaged.clipping import StepClipping, clip_steps
from lqinfer.oracles.costs_alone.averaged.window import AveragingWindow
from lqinfer.oracles.costs_alone.perturbations import PerturbationBasis
from lqinfer.oracles.costs_alone.rollouts import Rollouts, require_finite
from lqinfer.oracles.descent.driver import DescentState, StepOutcome
from lqinfer.oracles.descent.step_rules import DecayRule, SearchRule, searches
from lqinfer.support.storable import storable
from lqinfer.support.types import Array
from lqinfer.support.validation import is_auto

_RUNAWAY = 1e6


@storable(
    "descent.rollout_progress",
    "spent",
    "seeded",
    "doubts=flags",
    "warming",
    "basis",
    "window",
    "reference_cost",
    "clipping",
)
@dataclass(frozen=True)
class RolloutProgress:
    """`seeded` is None until the simulator is checked, and `basis` until the warm-up is over."""

    spent: int = 0
    seeded: bool | None = None
    flags: tuple[str, ...] = ()
    warming: warm_up.WarmUp | None = None
    basis: PerturbationBasis | None = None
    window: AveragingWindow | None = None
    reference_cost: float = 0.0
    clipping: StepClipping | None = None


class Differencing(NamedTuple):
    """How gradients are estimated. A radius of None is automatic."""

    linearized: bool
    central: bool
    radius: float | None
    preconditioner: str | None

    @property
    def shaped(self) -> bool:
        return self.preconditioner is not None


class ZerothOrderStepper:
    most_at_once = 1

    def __init__(
        self, method: Differencing, state: DescentState, rollouts: Rollouts, n_steps: int
    ) -> None:
        self.method, self.state, self.rollouts, self.n_steps = method, state, rollouts, n_steps

    def move(
        self, state: DescentState, weights: Array, rule: DecayRule | SearchRule
    ) -> StepOutcome:
        assert state.schedule is not None
        method, gains = self.method, state.iterates
        source, (basis, window) = state.source, self._restarted(state)
        rng = self.rollouts.generator()
        xi = basis.draw(rng, state.schedule.batch_size, method.shaped)
        seeds = rng.integers(2**31, size=len(xi))
        (base, up, down), gradients, lost = self._measure(gains, basis, xi, seeds, source)
        if lost[0]:
            return StepOutcome(source, gains * np.nan, gains * np.nan)
        clipping = source.clipping
        with np.errstate(all="ignore"):
            added = (up + down) / 2 - base if method.central else None
            directions = basis.direction(gradients, method.preconditioner)
            if searches(rule):
                line = (gains[0], gradients[0], directions[0])
                size = self._search(rule, *line, basis, base, seeds)
            else:
                size = cast(DecayRule, rule).sizes(np.array([state.n_steps + 1.0]))[0]
            if is_auto(state.iteration.step):
                factors, clipping = clip_steps(clipping, gradients, basis, added)
                directions *= factors[..., None, None]
            moved = gains - size * weights[0, : len(gains), None, None, None] * directions
            moved[lost | ~np.isfinite(moved.sum(axis=(1, 2, 3)))] = np.nan
        pull = gradients[0] if method.linearized else None
        source = replace(
            source,
            spent=self.rollouts.spent,
            basis=basis,
            window=window.plus(weights[0], gains[0], basis, base[:, 0], pull, xi, added),
            reference_cost=source.reference_cost or float(np.abs(up).mean()),
            clipping=clipping,
        )
        return StepOutcome(source, moved, moved)

    def _measure(
        self,
        gains: Array,
        basis: PerturbationBasis,
        xi: Array,
        seeds: Array,
        source: RolloutProgress,
    ) -> tuple[list[Array], Array, Array]:
        """The estimate's costs as it is, plus and minus; all gradients; and who has diverged."""
        horizon, central, U = gains.shape[1], self.method.central, basis.change(xi)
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

    def _diverged(self, gains: Array, costs: Array, source: RolloutProgress) -> Array:
        """A cost that is not finite, at gains near the start, is the simulator's fault instead."""
        start, broken = self.state.iterates[0], ~np.isfinite(costs.sum(axis=(1, 2)))
        if broken.any():
            far = np.abs(gains - start).max(axis=(1, 2, 3)) > 100 * (1 + np.abs(start).max())
            require_finite(costs[~far])
        limit = _RUNAWAY * (source.reference_cost or np.inf)
        return broken | (np.abs(costs[..., 0]).min(axis=1) > limit)

    def _restarted(self, state: DescentState) -> tuple[PerturbationBasis, AveragingWindow]:
        """A few times during the burn-in, and at its end, reshape the basis and clear the sums."""
        assert state.schedule is not None
        method, basis, window = self.method, state.source.basis, state.source.window
        parts = 2 if state.source.seeded else 4
        restarts = [state.schedule.burn_in * (k + 1) // parts for k in range(parts)]
        if window is not None and state.n_steps not in restarts:
            return basis, window
        if window is not None and method.shaped:
            basis = window.curvature.refined(basis, surveyed=True)[0].whitened()
            if method.radius:
                basis = basis.within(method.radius)
            elif not state.source.seeded and window.cost_spread:
                basis = basis.costing(window.cost_spread)
        ensemble_size = state.bootstrap.n_replicas + 1
        return basis, AveragingWindow.opened(state.iterates[0], ensemble_size, method.linearized)

    def _search(
        self,
        rule: SearchRule,
        gain: Array,
        gradient: Array,
        direction: Array,
        basis: PerturbationBasis,
        costs: Array,
        seeds: Array,
    ) -> float:
        slope = (gradient * basis.coordinates(direction)).sum()
        bend = 2 * basis.added_cost(direction)

        def improves(size: float) -> bool:
            return (
                self.rollouts.plain(gain - size * direction, seeds, strict=False).mean()
                <= costs.mean()
            )

        return rule.search(slope / bend if bend > 0 else 0.0, improves)
