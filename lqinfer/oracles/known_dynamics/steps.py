"""Steps with known dynamics: batches of episodes become state moments for the compiled update."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

import numpy as np

from lqinfer.compiled.descent import exact_steps
from lqinfer.compiled.jit import size_tags
from lqinfer.compiled.riccati import Workspace
from lqinfer.compiled.tiles import LANES, from_tiles, tiles, to_tiles
from lqinfer.control.policy import expected_costs, gradient_factors
from lqinfer.data.trajectories import Trajectories
from lqinfer.oracles.descent.driver import DescentState, StepOutcome
from lqinfer.oracles.descent.step_rules import DecayRule, SearchRule, searches
from lqinfer.oracles.known_dynamics.problem import EpisodeMoments, KnownProblem
from lqinfer.simulators.lq import LQSimulator
from lqinfer.support.execution import current, in_threads
from lqinfer.support.types import Array
from lqinfer.support.validation import whole_number

_RUNAWAY = 1e6


class ExactStepper:
    def __init__(
        self,
        problem: KnownProblem,
        preconditioner: str | None,
        state: DescentState,
        data: Any,
        columns: list[int],
        n_episodes: int,
    ) -> None:
        assert state.schedule is not None
        self.problem, self.preconditioner = problem, preconditioner
        self.n_jobs, self.batch = current().n_jobs, state.schedule.batch_size
        self.state, self.first_step, self.simulator = state, state.n_steps, None
        horizon, p, d = problem.shape
        if isinstance(data, LQSimulator):
            if columns != sorted(columns):
                raise ValueError("the simulator must list states and actions in the earlier order")
            episodes = whole_number(n_episodes, "n_episodes", self.batch)
            self.simulator, self.n_steps, self.most_at_once = data, episodes // self.batch, 1
            return
        logged = _whole_episodes(data, horizon)[..., columns]
        self.episodes = np.concatenate([state.source.pending, logged])
        self.n_steps = len(self.episodes) // self.batch
        numbers = max(self.batch, problem.window) * horizon * (d + p)
        work = state.iterates.size * d * d
        self.most_at_once = int(np.clip(min(2**22 // numbers, 2**32 // work), 1, 1024))
        if not self.n_steps:
            self.state = replace(state, source=replace(state.source, pending=self.episodes))

    def move(
        self, state: DescentState, weights: Array, rule: DecayRule | SearchRule
    ) -> StepOutcome:
        problem, count = self.problem, len(weights)
        episodes, pending = self._next_episodes(state, count)
        source = self._note(state.source, episodes, weights)
        states = self._states(np.concatenate([state.source.recent, episodes]))
        batch = _window_moments(states, count, self.batch, self.batch)
        moments = self._preconditioned(batch, states)
        if searches(rule):
            sizes = np.array([self._search(rule, state.iterates[:1], source, batch, moments)])
        else:
            sizes = cast(DecayRule, rule).sizes(state.n_steps + 1.0 + np.arange(count))
        iterates, total = self._steps(state.iterates, moments, sizes, weights)
        scale = 1 + np.abs(problem.optimum).max() + np.abs(self.state.iterates[0]).max()
        size = np.abs(total).reshape(len(total), -1).max(axis=1) / count
        runaway = ~(size < _RUNAWAY * scale)
        iterates[runaway] = total[runaway] = np.nan
        return StepOutcome(replace(source, pending=pending), iterates, total)

    def _next_episodes(self, state: DescentState, count: int) -> tuple[Array, Array]:
        """The episodes for the next steps, and those to keep if this call goes no further."""
        if self.simulator is None:
            done = state.n_steps - self.first_step
            start, stop = done * self.batch, (done + count) * self.batch
            rest = self.episodes[stop:] if done + count == self.n_steps else self.episodes[:0]
            return self.episodes[start:stop], rest.copy()
        policy = self.problem.on_constant(state.iterates[:1])[0]
        rng = np.random.default_rng([state.bootstrap.seed, state.n_steps])
        offsets = np.tile(-policy[..., -1], (self.batch, 1, 1))
        x, u = self.simulator._paths(
            policy[..., :-1], rng.integers(2**62, size=self.batch), offsets
        )
        return np.concatenate(
            [x, np.pad(u, [(0, 0), (0, 1), (0, 0)])], axis=-1
        ), state.source.pending

    def _states(self, episodes: Array) -> Array:
        states = episodes[:, :-1, : self.problem.width].copy()
        states[..., self.problem.shape[2] :] = 1
        return states

    def _note(self, source: EpisodeMoments, episodes: Array, weights: Array) -> EpisodeMoments:
        """Add these episodes to the moments of the first state and of the noise."""
        horizon, _, d = self.problem.shape
        A, B, drift = (matrix[0] for matrix in self.problem.plant)
        by_stage = episodes.swapaxes(0, 1)
        predicted = by_stage[:-1] @ np.concatenate([A, B], axis=-1).mT + drift.mT
        noise = (by_stage[1:, :, :d] - predicted).swapaxes(0, 1).reshape(len(weights), -1, d)
        origin = source.origin if len(source.origin) else episodes[0, 0, :d].copy()
        first = (episodes[:, 0, :d] - origin).reshape(len(weights), -1, d)
        sums = [
            np.full(len(weights), self.batch),
            first.sum(axis=1),
            first.mT @ first,
            noise.mT @ noise / horizon,
        ]
        features = np.column_stack([part.reshape(len(weights), -1) for part in sums])
        recent = np.concatenate([source.recent, episodes[-self.problem.window :]])
        moments = source.moments + weights.T @ features
        return EpisodeMoments(source.pending, recent[-self.problem.window :], origin, moments)

    def _preconditioned(self, batch: Array, states: Array) -> Array:
        """What multiplies E from the right: 2 S, or S over its own recent mean."""
        problem = self.problem
        if self.preconditioner is None:
            return batch * (2 * problem.cost.discount ** np.arange(batch.shape[1]))[:, None, None]
        ratio: Array = np.broadcast_to(np.eye(problem.width), batch.shape)
        if self.batch < problem.window:
            recent = _window_moments(states, len(batch), self.batch, problem.window)
            # The ridge lets the gain converge even in directions that the states never take.
            ridge = np.eye(problem.width) * (1e-10 * recent + 1e-150)
            ratio = np.linalg.solve(recent + ridge, batch + ridge).mT
        return np.ascontiguousarray(ratio * (2.0 if self.preconditioner == "natural" else 1.0))

    def _steps(
        self, iterates: Array, moments: Array, sizes: Array, weights: Array
    ) -> tuple[Array, Array]:
        """The iterates after these steps, and their sums over them."""
        problem, cost = self.problem, self.problem.wide
        arrays = (problem.A, problem.B, cost.Q, cost.R, cost.N, cost.terminal, cost.discount)
        newton = self.preconditioner == "gauss_newton"
        horizon, p, _ = problem.shape
        tags = size_tags(self.n_steps * len(iterates) * horizon > 3e6, problem.width, p)
        moved, sums = np.empty_like(iterates), np.empty_like(iterates)

        def run(first: int) -> None:
            part = slice(first, first + group)
            gains, scaled = to_tiles(iterates[part]), to_tiles(weights[:, part].T[..., None])
            scaled *= sizes[:, None, None]
            totals, work = tiles(*gains.shape[:-1]), Workspace.sized(problem.width, p)
            exact_steps(*arrays, newton, moments, scaled, gains, totals, work, *tags)
            moved[part], sums[part] = (from_tiles(m, len(moved[part])) for m in (gains, totals))

        threads = self.n_jobs if iterates.size * len(sizes) > 2**20 else 1
        group = LANES * -(-len(iterates) // (LANES * (1 if threads == 1 else 4 * threads)))
        list(in_threads(run, range(0, len(iterates), group), threads))
        return moved, sums

    def _search(
        self, rule: SearchRule, gain: Array, source: EpisodeMoments, batch: Array, moments: Array
    ) -> float:
        problem = self.problem
        direction = gain - self._steps(gain, moments, np.ones(1), np.ones((1, 1)))[0]
        E, M = gradient_factors(problem.A, problem.B, problem.wide, gain[0])
        weighted = direction @ batch[0] * problem.cost.discount ** np.arange(len(E))[:, None, None]
        slope, bend = (E * weighted).sum(), (M @ direction * weighted).sum()
        randomness = problem.randomness(source).take([0])

        def cost(size: float) -> float:
            policy = problem.on_constant(gain - size * direction)
            return expected_costs(problem.plant, problem.cost, policy, randomness)[0]

        now = cost(0.0)
        return rule.search(
            slope / bend if bend > 0 else 0.0, lambda s: cost(s) <= now * (1 + 1e-12)
        )


def _window_moments(states: Array, count: int, batch: int, window: int) -> Array:
    """For each of the last `count` batches, the mean x x' of `window` episodes up to its end."""
    if window == batch:
        chosen = states[len(states) - count * batch :].reshape(count, batch, *states.shape[1:])
        sizes: int | Array = batch
    else:
        ends = len(states) - batch * np.arange(count)[::-1]
        index = ends[:, None] - 1 - np.arange(window)
        chosen = states[np.maximum(index, 0)] * (index >= 0)[..., None, None]
        sizes = np.minimum(ends, window)[:, None, None, None]
    by_stage = chosen.swapaxes(1, 2)
    return by_stage.mT @ by_stage / sizes


def _whole_episodes(data: Trajectories, horizon: int) -> Array:
    """The first `horizon` steps of every episode."""
    rows, d = data._rows, len(data.state_names)
    early = rows[rows.stage <= horizon] if rows.stage.max() > horizon else rows
    episodes = np.full((data.n_episodes, horizon + 1, early.values.shape[1]), np.nan)
    episodes[early.episode, early.stage] = early.values
    episodes[:, -1, d:] = 0
    if np.isnan(episodes).any():
        episode, t, _ = np.argwhere(np.isnan(episodes))[0]
        raise ValueError(
            f"with known dynamics every episode must cover the horizon of {horizon} steps, but "
            f"episode {episode} ends or has a missing value at step {t}"
        )
    return episodes
