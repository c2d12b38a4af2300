"""A linear closed loop with planned actions added: whole paths, and their adjoint."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from lqinfer.analysis.loops import ClosedLoops
from lqinfer.compiled.paths import follow_paths
from lqinfer.control.linalg import spectral_radius, symmetric_root
from lqinfer.control.policy import Randomness
from lqinfer.support.types import Array


@dataclass(frozen=True)
class ExcitedLoop:
    """s[t+1] = A s + B u + push + noise under u = planned - gain s, read as sensors @ s.

    The first five have a stage axis. A path is (episode, t, [s, u, 1]), with one row more than
    there are steps; the last row's action means nothing.
    """

    A: Array
    B: Array
    push: Array
    noise: Array
    gain: Array
    sensors: Array
    mean: Array
    cov: Array

    @cached_property
    def closed(self) -> Array:
        return self.A - self.B @ self.gain

    @cached_property
    def to_signals(self) -> Array:
        """From a row of a path to its readings and actions."""
        (d, n), p = self.sensors.shape, self.B.shape[-1]
        table = np.zeros((n + p + 1, d + p))
        table[:n, :d], table[n:-1, d:] = self.sensors.T, np.eye(p)
        return table

    def growth(self, steps: int) -> float:
        """The logarithm of the factor by which the fastest mode grows."""
        stages = self.closed[:steps]
        whole = reduce(np.matmul, stages[::-1])
        return float(np.log(spectral_radius(whole) + 1e-300)) * steps / len(stages)

    def path(self, planned: Array) -> Array:
        """The mean path under planned actions (episode, t, action)."""
        steps = planned.shape[1]
        x = np.empty((len(planned), steps + 1, len(self.mean)))
        x[:, 0], x[:, 1:] = self.mean, _applied(self.B, planned) + self.push[:steps]
        return self._followed(x, planned, 1.0)

    def scatter(self, count: int, steps: int, rng: np.random.Generator) -> Array:
        """Draws of what the start and the noise add to a path."""
        x = rng.standard_normal((count, steps + 1, len(self.mean)))
        x[:, 0] = x[:, 0] @ symmetric_root(self.cov[None])[0].T
        x[:, 1:] = _applied(symmetric_root(self.noise), x[:, 1:])
        return self._followed(x, 0.0, 0.0)

    def gradient(self, on_path: Array) -> Array:
        """From a gradient in the path to one in the planned actions."""
        n, steps = len(self.mean), on_path.shape[1] - 1
        on_x, on_u = on_path[..., :n].copy(), on_path[:, :-1, n:-1]
        on_x[:, :-1] -= _applied(self.gain.mT, on_u)
        return on_u + _applied(self.B.mT, carried_back(self.closed[:steps], on_x)[:, 1:])

    def variances(self, steps: int) -> Array:
        """(steps + 1, signals): what the start and the noise give the readings and actions."""
        out, cov = np.empty((steps + 1, self.to_signals.shape[1])), self.cov
        sensors = np.broadcast_to(self.sensors, (len(self.gain), *self.sensors.shape))
        views = np.concatenate([sensors, self.gain], axis=1)
        for t in range(steps + 1):
            view, A, noise = (m[min(t, len(m) - 1)] for m in (views, self.closed, self.noise))
            out[t] = (view @ cov * view).sum(axis=1)
            cov, before = A @ cov @ A.T + noise, cov
            if t % 16 == 15 and len(self.closed) == 1 and np.allclose(cov, before, 1e-5, 0):
                out[t:] = out[t]
                break
        return np.maximum(out, 0)

    def _followed(self, x: Array, planned: Array | float, constant: float) -> Array:
        n = len(self.mean)
        path = np.zeros((*x.shape[:2], len(self.to_signals)))
        path[..., :n], path[..., -1] = carried(self.closed, x), constant
        path[:, :-1, n:-1] = planned - _applied(self.gain, path[:, :-1, :n])
        return path


def excited_loops(loops: ClosedLoops, first: Randomness, d: int) -> list[ExcitedLoop]:
    """Each loop by itself, read by its first d sensors and without the law's feedforward.

    All have the randomness `first`.
    """
    (F, G), (mean, cov, noise) = loops.opened_stages(), first
    gains = -(loops.matrices.act @ loops.inputs[:, None])[..., :-1]
    sensors = np.pad(loops.sensed.sensors[:, :d], [(0, 0), (0, 0), (0, loops.matrices.n_memory)])
    return [
        ExcitedLoop(f[..., :-1], g, f[..., -1], noise, gain, C, mean, cov)
        for f, g, gain, C in zip(F, G, gains, sensors, strict=True)
    ]


def carried(A: Array, x: Array) -> Array:
    """x[:, t + 1] += A[t] x[:, t] for each t in turn, in place if x is contiguous."""
    x, steps = np.ascontiguousarray(x), x.shape[1] - 1
    no_actions = np.empty((*A.shape[:2], 0)), np.empty((steps, 0, 0))
    follow_paths(np.array(A, order="C"), *no_actions, x, np.empty((len(x), steps, 0)))
    return x


def carried_back(A: Array, x: Array) -> Array:
    """The adjoint of `carried`."""
    return carried(A[::-1].mT, x[:, ::-1])[:, ::-1]


def _applied(matrices: Array, vectors: Array) -> Array:
    """One matrix, or one for each t, times vectors (episode, t, entry)."""
    if len(matrices) == 1:
        return vectors @ matrices[0].T
    return (vectors.swapaxes(0, 1) @ matrices[: vectors.shape[1]].mT).swapaxes(0, 1)
