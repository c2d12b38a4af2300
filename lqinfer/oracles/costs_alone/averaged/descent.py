"""Policy gradient from total costs alone."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lqinfer.bootstrap.scheme import Bootstrap
from lqinfer.oracles.costs_alone import warm_up
from lqinfer.oracles.costs_alone.averaged.steps import (
    Differencing,
    RolloutProgress,
    ZerothOrderStepper,
)
from lqinfer.oracles.costs_alone.findings import raised, simulator_findings, small_budget
from lqinfer.oracles.costs_alone.perturbations import PerturbationBasis
from lqinfer.oracles.costs_alone.policies import CostOnlyPolicies, cost_only_policies
from lqinfer.oracles.costs_alone.rollouts import (
    CHECK_ROLLOUTS,
    Rollouts,
    require_budget,
    require_simulator,
    rollouts_of,
    warm_up_limit,
)
from lqinfer.oracles.descent.driver import Descent, DescentState, Schedule, Stepper
from lqinfer.oracles.descent.step_rules import searches
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.oracles.protocol import Iteration
from lqinfer.support.execution import current, progress_bar
from lqinfer.support.validation import flag, is_auto, one_of, positive, whole_number

_USUAL_STEPS = 300


class ZerothOrderDescent(Descent):
    def __init__(
        self,
        bootstrap: Bootstrap,
        iteration: Iteration,
        *,
        budget: int,
        replicas: str,
        radius: float | str,
        differences: str,
        warm_up: bool | str,
        prepaid: int = 0,
    ) -> None:
        super().__init__(bootstrap, iteration)
        self.budget, self.prepaid, step = budget, prepaid, iteration.step
        self.linearized = one_of(replicas, "replicas", ("linearized", "rollout")) != "rollout"
        self.central = one_of(differences, "differences", ("central", "one-sided")) == "central"
        self.radius = None if is_auto(radius) else positive(radius, "radius, if not 'auto',")
        self.shaped = self.preconditioner is not None
        self.warms_up = self.shaped if is_auto(warm_up) else flag(warm_up, "warm_up")
        self.trials = step.max_trials if searches(step) else 0
        chooses = self.radius is None or is_auto(step) or self.trials > 0
        self.surveys = (
            self.shaped or self.warms_up or chooses or (self.linearized and not self.central)
        )
        self.n_running = 1 if self.linearized else bootstrap.n_replicas + 1

    def init(self, data: object, stationary: bool) -> DescentState:
        simulator = require_simulator(data)
        shape = (1 if stationary else simulator.horizon, *simulator._shape[1:])
        self.bootstrap._check_size(*shape, extra=4 * math.prod(shape))
        return self.first_state(
            simulator._names, RolloutProgress(), shape, self.n_running, shape[2]
        )

    @contextmanager
    def stepper(self, state: DescentState, data: object) -> Iterator[Stepper]:
        simulator = require_simulator(data, (state.names, state.iterates.shape[1]))
        budget = whole_number(self.budget, "budget")
        last = state.source.spent - self.prepaid + budget
        with rollouts_of(simulator, self.bootstrap.seed, state.source.spent) as rollouts:
            if state.source.basis is None:
                state = self._prepare(state, rollouts, budget, last)
            rollouts.seeded = state.source.seeded
            assert state.schedule is not None
            per_step = state.schedule.batch_size * self._draw_cost(state)
            self._require(budget, per_step, "one step")
            method = Differencing(self.linearized, self.central, self.radius, self.preconditioner)
            yield ZerothOrderStepper(method, state, rollouts, (last - rollouts.spent) // per_step)

    def policies(self, state: DescentState) -> PolicyEnsemble:
        return self.finish(state, partial(self._solution, state))

    def _solution(self, state: DescentState, **shared: Any) -> CostOnlyPolicies:
        source, policies = state.source, state.averages
        basis, error, faint = source.window.curvature.refined(source.basis, self.surveys)
        if self.linearized:
            pull = source.window.gradients / source.window.n_steps
            policies = policies - basis.direction(pull, "gauss_newton")
        faint = {} if source.seeded or not self.shaped else faint
        unvisited, cost = basis.unvisited(faint), source.window.mean_cost
        seen = {
            "curvature": self.linearized and error > (4 if source.seeded else 1),
            "negative": bool(unvisited) and cost < 0,
            "faint": bool(faint),
            "plain": not self.shaped,
        }
        findings = simulator_findings(source.flags + raised(seen))
        if self.surveys and not source.seeded and cost:
            iterate_excess = source.window.mean_iterate_excess(source.basis) / abs(cost)
            findings += small_budget(iterate_excess, source.spent)
        errors = (policies[1:] - policies[0])[np.isfinite(policies[1:]).all(axis=(1, 2, 3))]
        errors *= shared["resampling"].widening
        replicas = "linearized" if self.linearized else "rollout"
        differences = "central" if self.central else "one-sided"
        return cost_only_policies(
            policies,
            source.spent,
            source.seeded,
            f"{differences} differences, {replicas} replicas",
            findings=findings,
            unvisited=unvisited,
            measured_curvature=basis.curvature() if np.isfinite(error) else None,
            least_costs=source.window.least_costs(source.basis, errors) if self.surveys else None,
            horizon=policies.shape[1],
            bootstrap=self.bootstrap,
            **shared,
        )

    def _draw_cost(self, state: DescentState) -> int:
        horizon = state.iterates.shape[1]
        return self.n_running * (1 + horizon * (1 + self.central)) + self.trials

    def _require(self, budget: int, least: int, what: str) -> None:
        fewer = " Each rollout replica runs its own rollouts, so fewer n_replicas need less."
        require_budget(budget, least, what, fewer * (not self.linearized))

    def _needs(self, state: DescentState, seeded: bool) -> tuple[int, int, int]:
        """The fewest seeds in a survey, and the fewest rollouts for the warm-up and the steps."""
        horizon, p, d = state.iterates.shape[1:]
        automatic = self.batch_size is None
        draws = (15 if seeded else 50) * p * d * (d + 2)
        steps = max(50 * automatic + 2, self.burn_in or 0) + 2
        iterating = self._draw_cost(state) * (
            max(draws, 4 * steps) if automatic else steps * (self.batch_size or 1)
        )
        if not self.surveys:
            return 0, 0, iterating
        n_seeds = 3 * d + 6 if seeded else 60
        one_sweep = horizon * warm_up.update_cost(p, d, n_seeds, seeded)
        return n_seeds, one_sweep + warm_up.shape_cost(horizon), iterating

    def _prepare(
        self, state: DescentState, rollouts: Rollouts, budget: int, last: int
    ) -> DescentState:
        """Check the simulator, warm up, and settle the radius and the schedule."""
        source, gain = state.source, state.iterates[0]
        seeded = rollouts.seeded if source.seeded is None else source.seeded
        self._require(budget, CHECK_ROLLOUTS + sum(self._needs(state, seeded)[1:]), "this problem")
        if source.seeded is None:
            seeded, flags = rollouts.check_seeds(gain)
            source = replace(source, seeded=seeded, flags=flags)
        rollouts.seeded = seeded
        n_seeds, warming, iterating = self._needs(state, seeded)
        what = "a simulator whose equal seeds do not give equal noise"
        self._require(budget, CHECK_ROLLOUTS + warming + iterating, what)
        basis = PerturbationBasis.plain(gain.shape, self.radius or 0.1)
        if self.surveys:
            state = replace(state, source=source)
            limit = warm_up_limit(budget, last, budget - CHECK_ROLLOUTS, warming, iterating)
            progress = self._warm_up(state, rollouts, n_seeds, budget, limit)
            gain, basis = progress.gain, self._perturbations(progress, seeded)
            quadratic = warm_up.is_quadratic(gain, basis, rollouts, self.shaped)
            spare = min(last - iterating - rollouts.spent, budget // 25)
            seen = {
                "shape": progress.flat_actions or not quadratic,
                "coupled": seeded
                and self.warms_up
                and warm_up.stages_interact(gain, basis, rollouts, spare),
                "repeats": "no noise" not in source.flags
                and Rollouts.repeats(
                    rollouts.n_pairs, rollouts.n_identical, budget // (2 * len(gain) + 1)
                ),
                # Without seeds a sweep is too noisy to tell, and the budget is judged later.
                "warm-up": seeded and not progress.settled,
            }
            source = replace(source, flags=source.flags + raised(seen))
        schedule = self._schedule(basis, (last - rollouts.spent) // self._draw_cost(state), seeded)
        source = replace(source, spent=rollouts.spent, warming=None, basis=basis)
        iterates = np.broadcast_to(gain, state.iterates.shape).copy()
        state = replace(state, source=source, schedule=schedule, iterates=iterates)
        current().checkpoint(state, False)
        return state

    def _warm_up(
        self,
        state: DescentState,
        rollouts: Rollouts,
        fewest: int,
        budget: int,
        limit: int,
    ) -> warm_up.WarmUp:
        """Sweep until nothing more is gained, or the rollouts spent would pass `limit`."""
        (horizon, p, d), seeded = state.iterates.shape[1:], rollouts.seeded
        limit -= warm_up.shape_cost(horizon)
        share, most = (0.05, 40 * d) if seeded else (0.04, 3000)
        wanted = share * (1 if self.central else 2) * budget / (horizon * warm_up.n_probes(p, d))
        affordable = (limit - rollouts.spent) // (horizon * warm_up.update_cost(p, d, 1, seeded))
        n_seeds = max(fewest, int(min(wanted, most, affordable)))
        progress = state.source.warming or warm_up.WarmUp(
            state.iterates[0], PerturbationBasis.plain((horizon, p, d), 0.1), n_seeds
        )
        progress = replace(progress, n_seeds=min(progress.n_seeds, n_seeds))
        comfortable = rollouts.spent + 0.35 * budget
        with progress_bar(0, "warm-up stage", current().verbose) as bar:
            while progress.sweeps < warm_up.MOST_SWEEPS:
                if progress.settled and progress.n_updates % horizon == 0:
                    finer = replace(progress, n_seeds=2 * progress.n_seeds)
                    sweep = 1.3 * horizon * finer.n_seeds * warm_up.n_probes(p, d)
                    if not (
                        self.warms_up and progress.rough and rollouts.spent + sweep < comfortable
                    ):
                        break
                    progress = finer
                if rollouts.spent + warm_up.update_cost(p, d, progress.n_seeds, seeded) > limit:
                    break
                progress = warm_up.update_stage(progress, rollouts, self.warms_up)
                source = replace(state.source, spent=rollouts.spent, warming=progress)
                current().checkpoint(replace(state, source=source), False)
                bar.update()
        return progress

    def _perturbations(self, progress: warm_up.WarmUp, seeded: bool) -> PerturbationBasis:
        """Small where seeds cancel the noise; otherwise large enough to stand out against it."""
        added = (0.003 if seeded else 1.0) * progress.cost_scale
        if self.shaped:
            return (
                progress.basis.within(self.radius) if self.radius else progress.basis.costing(added)
            )
        basis = progress.basis.unshaped(self.radius or 1.0)
        return basis if self.radius else basis.costing(added)

    def _schedule(self, basis: PerturbationBasis, n_draws: int, seeded: bool) -> Schedule:
        p, d = basis.M.shape[1], basis.S.shape[1]
        batch = self.batch_size or max(1, n_draws // max(_USUAL_STEPS, 2 * (self.burn_in or 0)))
        n_steps = max(n_draws // batch, 1)
        burn_in = (
            round((0.1 if seeded else 0.25) * n_steps) if self.burn_in is None else self.burn_in
        )
        if not is_auto(self.iteration.step):
            return Schedule(batch, burn_in, ())
        # One draw's Hessian is wrong by a factor of about p d (d + 2) in mean square.
        stable = min(0.25, (0.3 if self.linearized else 0.08) * batch / (p * d * (d + 2)))
        # Just large enough to forget the start: a wandering iterate distorts the curvature.
        first = min(stable, (20 if self.warms_up else 60) / n_steps)
        last = min(first / 1.2, 9 / n_steps)
        delay = n_steps / ((first / last) ** (1 / 0.6) - 1)
        return Schedule(batch, burn_in, (first / basis.steepest(self.preconditioner), 0.6, delay))
