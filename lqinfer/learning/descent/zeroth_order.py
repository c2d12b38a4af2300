"""Policy gradient from total costs alone."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from joblib import Parallel

from lqinfer._checks import flag, is_auto, one_of, positive, whole_number
from lqinfer._progress import progress_bar
from lqinfer.learning.base import Call, Setup
from lqinfer.learning.descent import warm_up
from lqinfer.learning.descent.cost_only import CostOnlySolution
from lqinfer.learning.descent.doubts import simulator_findings, small_budget
from lqinfer.learning.descent.driver import DescentLearner, DescentState, Feed, Schedule
from lqinfer.learning.descent.geometry import Frame
from lqinfer.learning.descent.rollouts import CHECK_ROLLOUTS, Rollouts
from lqinfer.learning.descent.steps import LineSearch
from lqinfer.learning.descent.zeroth_order_steps import CostOnlyFeed, CostOnlySource
from lqinfer.learning.solution import Solution
from lqinfer.simulators.base import Simulator

_USUAL_STEPS = 300


class ZerothOrderLearner(DescentLearner):
    def __init__(self, oracle: Any, setup: Setup) -> None:
        super().__init__(setup)
        self.linearized = (
            one_of(oracle.replicas, "replicas", ("linearized", "rollout")) != "rollout"
        )
        self.central = (
            one_of(oracle.differences, "differences", ("central", "one-sided")) == "central"
        )
        self.radius = (
            None if is_auto(oracle.radius) else positive(oracle.radius, "radius, if not 'auto',")
        )
        self.shaped = self.preconditioner is not None
        self.warms_up = self.shaped if is_auto(oracle.warm_up) else flag(oracle.warm_up, "warm_up")
        self.trials = setup.step.max_trials if isinstance(setup.step, LineSearch) else 0
        self.surveys = bool(
            self.shaped
            or self.warms_up
            or self.radius is None
            or is_auto(setup.step)
            or self.trials
            or (self.linearized and not self.central)
        )
        self.n_running = 1 if self.linearized else setup.multipliers.n_members

    def start(self, data: Any) -> DescentState:
        shape = _require_simulator(data)._shape
        self.setup.check_size(*shape, extra=4 * math.prod(shape))
        return self.first_state(data._names, CostOnlySource(), shape, self.n_running, shape[2])

    @contextmanager
    def feed(self, state: DescentState, data: Any, call: Call) -> Iterator[Feed]:
        simulator = _require_simulator(data)
        if simulator._shape != state.iterates.shape[1:] or simulator._names != state.names:
            raise ValueError("the simulator's horizon, states and actions must be the earlier ones")
        if call.continues:
            raise ValueError("continues=True is for logs; a simulator always continues")
        budget = whole_number(call.oracle.budget, "budget")
        with Parallel(call.n_jobs if simulator.slow else 1) as parallel:
            seed, spent = self.setup.multipliers.seed, state.source.spent
            rollouts = Rollouts(simulator, seed, spent, parallel, call.n_jobs)
            if state.source.frame is None:
                state = self._prepare(state, rollouts, budget, call)
            rollouts.seeded = state.source.seeded
            assert state.schedule is not None
            per_step = state.schedule.batch_size * self._draw_cost(state)
            self._require(budget, per_step, "one step")
            yield CostOnlyFeed(self, state, rollouts, (spent + budget - rollouts.spent) // per_step)

    def solve(self, state: DescentState) -> Solution:
        return self.finish(state, partial(self._solution, state))

    def _solution(self, state: DescentState, **shared: Any) -> CostOnlySolution:
        source, policies = state.source, state.averages
        frame, error, faint = source.window.curvature.refined(source.frame, self.surveys)
        if self.linearized:
            pull = source.window.gradients / source.window.n_steps
            policies = policies - frame.direction(pull, "gauss_newton")
        faint = {} if source.seeded or not self.shaped else faint
        blind, cost = frame.blind(faint), source.window.mean_cost
        seen = {
            "curvature": self.linearized and error > (4 if source.seeded else 1),
            "negative": bool(blind) and cost < 0,
            "faint": bool(faint),
            "plain": not self.shaped,
        }
        findings = simulator_findings(source.doubts + tuple(filter(seen.get, seen)))
        if self.surveys and not source.seeded and cost:
            wander = source.window.wandering_cost(source.frame) / abs(cost)
            findings += small_budget(wander, source.spent)
        replicas = "linearized" if self.linearized else "rollout"
        differences = "central" if self.central else "one-sided"
        noise = "shared seeds" if source.seeded else "no shared seeds"
        return CostOnlySolution(
            policies=np.pad(policies, [(0, 0)] * 3 + [(0, 1)]),
            setting="costs only, zeroth-order policy gradient",
            meaning=(
                "Simulation noise: how far the gains could move if the same budget were spent "
                "again. It assumes that the cost is quadratic in each stage's gain, and says "
                "nothing of how well the simulator matches the plant."
            ),
            facts={
                "Rollouts": f"{source.spent:,}, with {noise}",
                "Estimator": f"{differences} differences, {replicas} replicas",
            },
            findings=findings,
            blind=blind,
            frame=frame if np.isfinite(error) else None,
            window=source.window,
            surveyed=source.frame if self.surveys else None,
            multipliers=self.setup.multipliers,
            n_rollouts=source.spent,
            **shared,
        )

    def _draw_cost(self, state: DescentState) -> int:
        horizon = state.iterates.shape[1]
        return self.n_running * (1 + horizon * (1 + self.central)) + self.trials

    def _require(self, budget: int, least: int, what: str) -> None:
        if budget < least:
            fewer = " Each rollout replica runs its own rollouts, so fewer n_replicas need less."
            raise ValueError(
                f"budget={budget} is too small: the least budget for {what} is {least}."
                f"{fewer * (not self.linearized)}"
            )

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
        one_sweep = horizon * warm_up.visit_cost(p, d, n_seeds, seeded)
        return n_seeds, one_sweep + 5 * horizon * warm_up.SHAPE_DRAWS, iterating

    def _prepare(
        self, state: DescentState, rollouts: Rollouts, budget: int, call: Call
    ) -> DescentState:
        """Check the simulator, warm up, and settle the radius and the schedule."""
        source, gain, last = state.source, state.iterates[0], rollouts.spent + budget
        seeded = rollouts.seeded if source.seeded is None else source.seeded
        self._require(budget, CHECK_ROLLOUTS + sum(self._needs(state, seeded)[1:]), "this problem")
        if source.seeded is None:
            repeatable, noisy = rollouts.check_seeds(gain)
            doubts = ("seeds",) * (seeded and not repeatable) + ("no noise",) * (not noisy)
            seeded = seeded and repeatable
            source = replace(source, seeded=seeded, doubts=doubts)
        rollouts.seeded = seeded
        n_seeds, warming, iterating = self._needs(state, seeded)
        what = "a simulator whose equal seeds do not give equal noise"
        self._require(budget, CHECK_ROLLOUTS + warming + iterating, what)
        frame = Frame.plain(gain.shape, self.radius or 0.1)
        if self.surveys:
            state = replace(state, source=source)
            limit = last - max(iterating, min(budget // 2, budget - CHECK_ROLLOUTS - warming))
            progress = self._warm_up(state, rollouts, n_seeds, budget, limit, call)
            gain, frame = progress.gain, self._perturbations(progress, seeded)
            quadratic = warm_up.is_quadratic(gain, frame, rollouts, self.shaped)
            spare = min(last - iterating - rollouts.spent, budget // 25)
            seen = {
                "shape": progress.flat_actions or not quadratic,
                "coupled": seeded
                and self.warms_up
                and warm_up.stages_interact(gain, frame, rollouts, spare),
                # Without seeds a sweep is too noisy to tell, and the budget is judged later.
                "warm-up": seeded and not progress.settled,
            }
            source = replace(source, doubts=source.doubts + tuple(filter(seen.get, seen)))
        schedule = self._schedule(frame, (last - rollouts.spent) // self._draw_cost(state), seeded)
        source = replace(source, spent=rollouts.spent, warming=None, frame=frame)
        iterates = np.broadcast_to(gain, state.iterates.shape).copy()
        state = replace(state, source=source, schedule=schedule, iterates=iterates)
        call.keep(state, False)
        return state

    def _warm_up(
        self,
        state: DescentState,
        rollouts: Rollouts,
        fewest: int,
        budget: int,
        limit: int,
        call: Call,
    ) -> warm_up.WarmUp:
        """Sweep until nothing more is gained, or the rollouts spent would pass `limit`."""
        (horizon, p, d), seeded = state.iterates.shape[1:], rollouts.seeded
        limit -= 5 * horizon * warm_up.SHAPE_DRAWS
        share, most = (0.05, 40 * d) if seeded else (0.04, 3000)
        wanted = share * (1 if self.central else 2) * budget / (horizon * warm_up.n_probes(p, d))
        affordable = (limit - rollouts.spent) // (horizon * warm_up.visit_cost(p, d, 1, seeded))
        n_seeds = max(fewest, int(min(wanted, most, affordable)))
        progress = state.source.warming or warm_up.WarmUp(
            state.iterates[0], Frame.plain((horizon, p, d), 0.1), n_seeds
        )
        progress = replace(progress, n_seeds=min(progress.n_seeds, n_seeds))
        comfortable = rollouts.spent + 0.35 * budget
        with progress_bar(0, "warm-up stage", call.verbose) as bar:
            while progress.sweeps < warm_up.MOST_SWEEPS:
                if progress.settled and progress.visits % horizon == 0:
                    finer = replace(progress, n_seeds=2 * progress.n_seeds)
                    sweep = 1.3 * horizon * finer.n_seeds * warm_up.n_probes(p, d)
                    if not (
                        self.warms_up and progress.rough and rollouts.spent + sweep < comfortable
                    ):
                        break
                    progress = finer
                if rollouts.spent + warm_up.visit_cost(p, d, progress.n_seeds, seeded) > limit:
                    break
                progress = warm_up.visit(progress, rollouts, self.warms_up)
                source = replace(state.source, spent=rollouts.spent, warming=progress)
                call.keep(replace(state, source=source), False)
                bar.update()
        return progress

    def _perturbations(self, progress: warm_up.WarmUp, seeded: bool) -> Frame:
        """Small where seeds cancel the noise; otherwise large enough to stand out against it."""
        added = (0.003 if seeded else 1.0) * progress.cost_scale
        if self.shaped:
            return (
                progress.frame.within(self.radius) if self.radius else progress.frame.costing(added)
            )
        frame = progress.frame.unshaped(self.radius or 1.0)
        return frame if self.radius else frame.costing(added)

    def _schedule(self, frame: Frame, n_draws: int, seeded: bool) -> Schedule:
        p, d = frame.M.shape[1], frame.S.shape[1]
        batch = self.batch_size or max(1, n_draws // max(_USUAL_STEPS, 2 * (self.burn_in or 0)))
        n_steps = max(n_draws // batch, 1)
        burn_in = (
            round((0.1 if seeded else 0.25) * n_steps) if self.burn_in is None else self.burn_in
        )
        if not is_auto(self.setup.step):
            return Schedule(batch, burn_in, ())
        # One draw's Hessian is wrong by a factor of about p d (d + 2) in mean square.
        stable = min(0.25, (0.3 if self.linearized else 0.08) * batch / (p * d * (d + 2)))
        # Just large enough to forget the start: a wandering iterate distorts the curvature.
        first = min(stable, (20 if self.warms_up else 60) / n_steps)
        last = min(first / 1.2, 9 / n_steps)
        delay = n_steps / ((first / last) ** (1 / 0.6) - 1)
        return Schedule(batch, burn_in, (first / frame.steepest(self.preconditioner), 0.6, delay))


def _require_simulator(data: Any) -> Simulator:
    if not isinstance(data, Simulator):
        raise ValueError(
            f"ZerothOrderOracle needs a simulator, not {type(data).__name__}. Wrap a function in "
            "CallableSimulator or an environment in GymSimulator; for logs, use ExactOracle"
        )
    return data
