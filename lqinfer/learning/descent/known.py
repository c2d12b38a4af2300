"""Exact policy gradient when the dynamics are known."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from lqinfer._checks import Array
from lqinfer.control.cost import StageCosts
from lqinfer.control.dynamics import LinearDynamics, Plants, as_plant
from lqinfer.control.policy import Randomness
from lqinfer.control.riccati import optimal_policies
from lqinfer.data.rows import Names
from lqinfer.data.trajectories import Trajectories
from lqinfer.exceptions import CoverageWarning, Finding
from lqinfer.learning.base import Call, Setup
from lqinfer.learning.descent.driver import DescentLearner, DescentState, Feed, Schedule
from lqinfer.learning.descent.known_steps import KnownFeed, KnownSource
from lqinfer.learning.solution import ModelSolution, Solution
from lqinfer.simulators.base import Simulator
from lqinfer.simulators.lq import LQSimulator

_CAVEAT = Finding(
    "known dynamics",
    CoverageWarning,
    "With known dynamics the gradient has no noise at the optimum, so intervals show "
    "optimization noise only and do not hold their level.",
    "solve_riccati gives the exact gains. For intervals that cover, learn the dynamics from logs "
    "(LeastSquares) or use costs only (ZerothOrderOracle).",
)


@dataclass(kw_only=True)
class KnownSolution(ModelSolution):
    optimum: Array

    def _optima(self) -> Array:
        return self.optimum


class KnownLearner(DescentLearner):
    def __init__(self, dynamics: LinearDynamics, cost: StageCosts, setup: Setup) -> None:
        super().__init__(setup)
        if cost.horizon is None:
            raise ValueError(
                "policy gradient needs a finite horizon; with known dynamics, solve_riccati gives "
                "the stationary gain"
            )
        self.dynamics, self.cost, self.plant = dynamics, cost, as_plant(dynamics, cost)
        self.shape = (cost.horizon, dynamics.n_actions, dynamics.n_states)
        setup.check_size(*self.shape, extra=4 * math.prod(self.shape))
        # A target or an intercept makes the feedforward one more column of the gain.
        affine = cost.has_target or bool(self.plant.drift.any())
        self.wide = cost.homogeneous(1) if affine else cost
        self.A, self.B = (m[0] for m in (self.plant.homogeneous() if affine else self.plant[:2]))
        self.width = self.A.shape[-1]
        self.window = 2 * self.width
        self.optimum = optimal_policies(self.plant, cost)[0]

    def start(self, data: Any) -> DescentState:
        horizon, p, d = self.shape
        members = self.setup.multipliers.n_members
        empty = np.empty((0, horizon + 1, d + p))
        source = KnownSource(empty, empty, np.empty(0), np.zeros((members, 1 + d + 2 * d * d)))
        batch = self.batch_size or self.window
        slowing = max(1.0, self.window / batch)
        decay = (0.8 / slowing, 0.5, slowing) if self.preconditioner == "gauss_newton" else ()
        burn_in = round(50 * slowing) if self.burn_in is None else self.burn_in
        state = self.first_state(self._names(data), source, self.shape, members, self.width)
        return replace(state, schedule=Schedule(batch, burn_in, decay))

    @contextmanager
    def feed(self, state: DescentState, data: Any, call: Call) -> Iterator[Feed]:
        columns = state.names.positions_in(self._names(data))
        if call.continues:
            raise ValueError(
                "continues=True is for LeastSquares; known dynamics take whole episodes"
            )
        yield KnownFeed(self, state, data, columns, call)

    def solve(self, state: DescentState) -> Solution:
        return self.finish(state, partial(self._solution, state), 1e-3 * np.abs(self.optimum).max())

    def _solution(self, state: DescentState, **shared: Any) -> KnownSolution:
        policies, d = self.on_constant(state.averages), self.shape[2]
        average, last = (
            np.abs(K[0, ..., :d] - self.optimum[0, ..., :d]).sum()
            for K in (policies, state.iterates)
        )
        members = len(policies)
        return KnownSolution(
            policies=policies,
            setting="known dynamics, exact policy gradient",
            meaning="Optimization noise only. These intervals do not hold their level.",
            facts={"Distance to Riccati": f"{average:.3g} (L1); last iterate {last:.3g}"},
            caveat=_CAVEAT,
            plants=Plants(*(np.broadcast_to(m, (members, *m.shape[1:])) for m in self.plant)),
            randomness=self.randomness(state.source),
            cost=self.cost,
            model=self.dynamics,
            optimum=self.optimum,
            **shared,
        )

    def on_constant(self, gains: Array) -> Array:
        """Gains on [x, 1], whether or not the problem needed the constant."""
        return np.pad(gains, [(0, 0)] * 3 + [(0, self.shape[2] + 1 - self.width)])

    def randomness(self, source: KnownSource) -> Randomness:
        d = self.shape[2]
        means = source.moments[:, 1:] / source.moments[:, :1]
        first, squares = means[:, :d], means[:, d:].reshape(-1, 2, d, d)
        cov = squares[:, 0] - first[:, :, None] * first[:, None]
        return Randomness(source.origin + first, cov, squares[:, 1:])

    def _names(self, data: Any) -> Names:
        if not isinstance(data, Trajectories | LQSimulator):
            hint = " That simulator shows costs only: use ZerothOrderOracle."
            raise ValueError(
                "with known dynamics, data must be Trajectories or an LQSimulator, not "
                f"{type(data).__name__}.{hint * isinstance(data, Simulator)}"
            )
        names = data._names
        if tuple(map(len, names)) != (self.shape[2], self.shape[1], 0):
            raise ValueError(
                f"the dynamics have {self.shape[2]} states, {self.shape[1]} actions and no "
                f"disturbances, but the data have {', '.join(str(len(group)) for group in names)}"
            )
        return names
