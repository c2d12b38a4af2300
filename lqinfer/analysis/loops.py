"""A batch of plants with one law closed around each: as matrices, and as runs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from lqinfer.analysis.plants import SensedPlants
from lqinfer.analysis.varied_runs import varied_shocks
from lqinfer.control.linalg import spectral_radius, symmetric_root
from lqinfer.control.policy import Randomness
from lqinfer.control.stages import at
from lqinfer.laws.limits import no_limits
from lqinfer.laws.linear import LawMatrices, LinearLaw, LinearState, MatrixLaw
from lqinfer.laws.protocol import CompleteLaw
from lqinfer.laws.wrappers import limited
from lqinfer.support.types import Array, Index
from lqinfer.support.validation import frozen

_NUMBERS_AT_ONCE = 2**22


class CommonNoise:
    """Seeded draws in opposite pairs. Loops with the same entry in `sets` get the same ones."""

    def __init__(self, sets: Array, paths: int) -> None:
        self.sets, self.paths, self.generator = sets, paths, np.random.default_rng(0)

    def __call__(self, root: Array) -> Array:
        shape = (self.sets.max() + 1, root.shape[-1], self.paths // 2)
        draws = root @ self.generator.standard_normal(shape)[self.sets]
        return np.concatenate([draws, -draws], axis=-1)


class LoopStep(NamedTuple):
    """One step of a run. The arrays are (entry, loop, path)."""

    state: Array
    readings: Array
    action: Array
    law_state: Any


@dataclass(frozen=True)
class ClosedLoops:
    """`run` steps the law itself, within its limits. The matrices are those of its linearization.

    They are on the loop's state [plant, law's memory, 1], with the law's settings held.
    """

    sensed: SensedPlants
    law: CompleteLaw
    limits: Array
    # Rows for the steps to come, and one row.
    reference: Array
    disturbances: Array
    # Where the law or the plants change with the stage, the step at which the loop ends.
    horizon: int | None = None
    rate_limits: Array | None = None

    @classmethod
    def as_designed(cls, sensed: SensedPlants, matrices: LawMatrices) -> ClosedLoops:
        """Without limits, at the law's own target and disturbances."""
        law, levels = MatrixLaw(matrices), matrices.disturbance_mean[None]
        return cls(sensed, law, no_limits(matrices.n_actions), matrices.target, levels)

    def __len__(self) -> int:
        return len(self.sensed)

    def take(self, which: Index) -> ClosedLoops:
        return replace(self, sensed=self.sensed.take(which))

    def in_parts(self, numbers_each: int) -> list[ClosedLoops]:
        size = max(1, _NUMBERS_AT_ONCE // numbers_each)
        return [self.take(slice(k, k + size)) for k in range(0, len(self), size)]

    def linearized(self) -> ClosedLoops:
        """The loops that the matrices describe exactly."""
        reference = self.reference if self._has_linear_law else self.reference[:1]
        free = no_limits(self.matrices.n_actions)
        law = self.law.linearized()
        return replace(self, law=law, limits=free, rate_limits=None, reference=reference)

    @property
    def limited(self) -> bool:
        return bool(np.isfinite(self.limits).any()) or self.rate_limits is not None

    @property
    def is_linear(self) -> bool:
        """Whether the matrices are exact while no action is at a limit."""
        return self._has_linear_law and self.rate_limits is None

    @property
    def _has_linear_law(self) -> bool:
        return isinstance(self.law, LinearLaw) and len(self.reference) <= len(self.matrices.target)

    @cached_property
    def matrices(self) -> LawMatrices:
        return self.law.linearized().matrices

    @property
    def n_plant(self) -> int:
        return int(self.sensed.sensors.shape[-1])

    @property
    def width(self) -> int:
        return self.n_plant + self.matrices.n_memory + 1

    @property
    def n_stages(self) -> int:
        """Of the dynamics."""
        return max(self.sensed.plants.A.shape[1], len(self.matrices.update))

    @cached_property
    def settings(self) -> Array:
        return self.matrices.settings(self.reference, self.disturbances)

    @cached_property
    def inputs(self) -> Array:
        """The law's v, on the loop's state."""
        s, q, d = self.n_plant, self.matrices.n_memory, self.matrices.n_readings
        inputs = np.zeros((len(self), q + d + len(self.settings), self.width))
        inputs[:, :q, s:-1], inputs[:, q : q + d, :s] = np.eye(q), self.sensed.sensors
        inputs[:, q + d :, -1] = self.settings
        return inputs

    def opened(self, t: int) -> tuple[Array, Array]:
        """F and G in state' = F state + G action."""
        A, B, drift = (at(m.swapaxes(0, 1), t) for m in self.sensed.plants)
        (s, p), update = B.shape[1:], at(self.matrices.update, t)
        F, G = np.zeros((len(self), self.width, self.width)), np.zeros((len(self), self.width, p))
        F[:, :s, :s], F[:, :s, -1], F[:, -1, -1] = A, drift[..., 0], 1
        F[:, s:-1], G[:, :s], G[:, s:-1] = update[:, :-p] @ self.inputs, B, update[:, -p:]
        return F, G

    def opened_stages(self) -> tuple[Array, Array]:
        """F and G with a stage axis, and without the row of the constant."""
        F, G = zip(*map(self.opened, range(self.n_stages)), strict=True)
        return np.stack(F, axis=1)[:, :, :-1], np.stack(G, axis=1)[:, :, :-1]

    def action(self, t: int) -> Array:
        """Before any limit, on the loop's state."""
        return at(self.matrices.act, t) @ self.inputs

    @cached_property
    def closed(self) -> Array:
        """Under the first stage's law, for deviations."""
        F, G = self.opened(0)
        return (F + G @ self.action(0))[:, :-1, :-1]

    def closed_without_drift(self) -> Array:
        closed, drift = self.closed.copy(), list(self.sensed.drifting)
        closed[:, drift, drift] = 0
        return closed

    @cached_property
    def radii(self) -> Array:
        return spectral_radius(self.closed_without_drift())

    def randomness(self) -> Randomness:
        """Of the loop's state, with the memory that the first readings give without limits."""
        (mean, cov, noise), s, law = self.sensed.randomness, self.n_plant, self.matrices
        start = np.tile(np.eye(self.width)[:, [*range(s), -1]], (len(self), 1, 1))
        v = self.inputs @ start
        start[:, s:-1] = law.start @ np.concatenate([v, law.hold @ v], axis=1)
        slope, extra = start[..., :-1], (0, law.n_memory + 1)
        return Randomness(
            (slope @ mean[..., None])[..., 0] + start[..., -1],
            slope @ cov @ slope.mT,
            np.pad(noise, [(0, 0), (0, 0), extra, extra]),
        )

    def run(
        self, noise: CommonNoise | None = None, start: Array | None = None
    ) -> Iterator[LoopStep]:
        """Step after step, from the plants' first states or, for a linear law, from loop states."""
        (mean, cov, shocks), sensors = self.sensed.randomness, self.sensed.sensors
        (size, d, s), paths = sensors.shape, noise.paths if noise else 1
        law, exact = limited(self.law, self.limits, self.rate_limits), not sensors[..., d:].any()
        plants = np.concatenate([*self.sensed.plants[:2], self.sensed.plants.drift[..., :1]], -1)
        roots = symmetric_root(shocks).swapaxes(0, 1) if noise else shocks
        variation = self.sensed.variation
        varied = varied_shocks(variation, shocks[:, 0], noise) if noise and variation else None
        reference, disturbances = frozen(self.reference), frozen(self.disturbances)
        # Rows of [plant, action, 1], so that the law takes all loops and paths as one batch.
        rows, state = np.ones((plants.shape[-1], size, paths)), None
        rows[:s] = (mean if start is None else start[:, :s]).T[..., None]
        if start is not None:
            state = LinearState.resumed(self.matrices, start[:, s:-1].repeat(paths, axis=0))
        elif noise:
            rows[:s] += noise(symmetric_root(cov)).swapaxes(0, 1)
        for t in count():
            x = rows[:s]
            y = x[:d] if exact else _each(sensors, x, np.empty((d, size, paths)))
            readings = y.reshape(d, -1).T
            if t == 0 and start is None:
                before = self.matrices.holding(readings, self.settings)
                state = law.init(readings, np.clip(before, *self.limits))
            state, action = law.step(state, readings, reference, disturbances)
            rows[s:-1] = action.T.reshape(-1, size, paths)
            yield LoopStep(x, y, rows[s:-1], state)
            last, rows = rows, np.empty_like(rows)
            _each(plants[:, t % plants.shape[1]], last, rows[:s])
            rows[-1] = 1
            if varied:
                rows[:s] += varied(last)
            elif noise:
                rows[:s] += noise(at(roots, t)).swapaxes(0, 1)
            if len(reference) > 1:
                reference = reference[1:]

    def loop_states(self, step: LoopStep) -> Array:
        """(loops, width), in a linear law's run without noise."""
        return np.vstack([step.state[..., 0], step.law_state.memory, np.ones(len(self))]).T


def _each(matrices: Array, columns: Array, out: Array) -> Array:
    """Each loop's matrix times its columns, which are (entry, loop, path)."""
    np.matmul(matrices, columns.swapaxes(0, 1), out=out.swapaxes(0, 1))
    return out
