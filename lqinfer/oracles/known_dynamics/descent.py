"""Exact policy gradient when the dynamics are known."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from lqinfer.bootstrap.scheme import Bootstrap
from lqinfer.control.cost import QuadraticCost, require_cost, stage_costs
from lqinfer.control.dynamics import LinearDynamics, Plants
from lqinfer.data.rows import Names
from lqinfer.data.trajectories import Trajectories
from lqinfer.exceptions import CoverageWarning, Finding
from lqinfer.oracles.descent.driver import Descent, DescentState, Schedule, Stepper
from lqinfer.oracles.descent.monitoring import NOT_ALLOWED_FOR
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.oracles.known_dynamics.problem import EpisodeMoments, KnownProblem
from lqinfer.oracles.known_dynamics.steps import ExactStepper
from lqinfer.oracles.on_plants import PoliciesOnPlants
from lqinfer.oracles.protocol import Iteration
from lqinfer.simulators.base import Simulator
from lqinfer.simulators.lq import LQSimulator
from lqinfer.support.labels import require_same_order
from lqinfer.support.types import Array

_CAVEAT = Finding(
    "known dynamics",
    CoverageWarning,
    "With known dynamics the gradient has no noise at the optimum, so uncorrected intervals show "
    "optimization noise only and do not hold their level.",
    "With correction=True they include the distance to the exact gains, which solve_riccati gives.",
)
_MEANING = (
    "Optimization error: the noise of the steps, and the known distance to the exact gains, which "
    "the intervals therefore contain. They leave out any doubt about A and B."
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class KnownPlantPolicies(PoliciesOnPlants):
    known: LinearDynamics
    optimum: Array

    def dynamics(self, replica: int = 0) -> LinearDynamics:
        return copy.deepcopy(self.known)

    def _optima(self) -> Array:
        return self.optimum


class ExactDescent(Descent):
    def __init__(
        self,
        dynamics: LinearDynamics,
        cost: QuadraticCost,
        n_episodes: int,
        bootstrap: Bootstrap,
        iteration: Iteration,
    ) -> None:
        super().__init__(bootstrap, iteration)
        require_cost(cost)
        sized = cost._sized(dynamics.n_states, dynamics.n_actions)
        self.problem = KnownProblem(dynamics, stage_costs(sized))
        self.labeled, self.n_episodes = (dynamics, cost), n_episodes

    def init(self, data: object) -> DescentState:
        horizon, p, d = self.problem.shape
        self.bootstrap._check_size(horizon, p, d, extra=4 * horizon * p * d)
        require_same_order(*self.labeled, names=self._names(data))
        ensemble_size = self.bootstrap.n_replicas + 1
        empty = np.empty((0, horizon + 1, d + p))
        source = EpisodeMoments(
            empty, empty, np.empty(0), np.zeros((ensemble_size, 1 + d + 2 * d * d))
        )
        batch = self.batch_size or self.problem.window
        slowing = max(1.0, self.problem.window / batch)
        decay = (0.8 / slowing, 0.5, slowing) if self.preconditioner == "gauss_newton" else ()
        burn_in = round(50 * slowing) if self.burn_in is None else self.burn_in
        state = self.first_state(
            self._names(data), source, self.problem.shape, ensemble_size, self.problem.width
        )
        return replace(state, schedule=Schedule(batch, burn_in, decay))

    @contextmanager
    def stepper(self, state: DescentState, data: object) -> Iterator[Stepper]:
        columns = state.names.positions_in(self._names(data))
        if getattr(data, "continues", False):
            raise ValueError(
                "continues=True is for LeastSquares; known dynamics take whole episodes"
            )
        yield ExactStepper(self.problem, self.preconditioner, state, data, columns, self.n_episodes)

    def policies(self, state: DescentState) -> PolicyEnsemble:
        negligible = 1e-3 * np.abs(self.problem.optimum).max()
        found = self.finish(state, partial(self._solution, state), negligible)
        if not self.bootstrap.correction:
            return found
        replicas = _with_known_error(found.replicas, self.problem.optimum[0])
        findings = [
            replace(one, problem=one.problem.removesuffix(NOT_ALLOWED_FOR))
            for one in found.findings
        ]
        return replace(
            found, replicas=replicas, drawn=found, findings=findings, meaning=_MEANING, caveat=None
        )

    def _solution(self, state: DescentState, **shared: Any) -> KnownPlantPolicies:
        policies, d = self.problem.on_constant(state.averages), self.problem.shape[2]
        average, last = (
            np.abs(K[0, ..., :d] - self.problem.optimum[0, ..., :d]).sum()
            for K in (policies, state.iterates)
        )
        ensemble_size = len(policies)
        return KnownPlantPolicies(
            replicas=policies,
            setting="known dynamics, exact policy gradient",
            meaning="Optimization noise only. These intervals do not hold their level.",
            facts={"Distance to Riccati": f"{average:.3g} (L1); last iterate {last:.3g}"},
            caveat=_CAVEAT,
            plants=Plants(
                *(np.broadcast_to(m, (ensemble_size, *m.shape[1:])) for m in self.problem.plant)
            ),
            randomness=self.problem.randomness(state.source),
            cost=self.problem.cost,
            known=self.problem.dynamics,
            optimum=self.problem.optimum,
            **shared,
        )

    def _names(self, data: object) -> Names:
        if not isinstance(data, Trajectories | LQSimulator):
            hint = " That simulator shows costs only: use ZerothOrderOracle."
            raise ValueError(
                "with known dynamics, data must be Trajectories or an LQSimulator, not "
                f"{type(data).__name__}.{hint * isinstance(data, Simulator)}"
            )
        if isinstance(data, LQSimulator) and data._spread is not None:
            raise ValueError(
                "known dynamics are one A and B, but this simulator's vary. Its optimal_gain is "
                "the best over that variation; to learn it, fit ExactOracle(cost) to its sample()"
            )
        if isinstance(data, Trajectories) and data._grouped:
            raise ValueError(
                "groups cannot apply with known dynamics, where steps of the iteration are "
                "resampled and the exact gains are known. Leave them out"
            )
        names, (_, p, d) = data._names, self.problem.shape
        if tuple(map(len, names)) != (d, p, 0):
            raise ValueError(
                f"the dynamics have {d} states, {p} actions and no "
                f"disturbances, but the data have {', '.join(str(len(group)) for group in names)}"
            )
        return names


def _with_known_error(policies: Array, optimum: Array) -> Array:
    """Half of the replicas scattered about the optimum, and half about its mirror image.

    The estimate stays at their center, so that symmetric statements cover the optimum too.
    """
    moved, finite = policies.copy(), np.isfinite(policies).all(axis=(1, 2, 3))
    kept = np.flatnonzero(finite)[1:]
    for sign, half in ((1, kept[::2]), (-1, kept[1::2])):
        if len(half):
            center = policies[0] + sign * (optimum - policies[0])
            moved[half] += center - np.median(policies[half], axis=0)
    return moved
