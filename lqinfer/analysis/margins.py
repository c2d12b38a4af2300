"""Stability margins of a batch of loops, each broken where the actions enter the plant."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from lqinfer.analysis.frequency import FrequencyResponse
from lqinfer.analysis.loops import ClosedLoops
from lqinfer.control.linalg import STABLE_BELOW
from lqinfer.support.types import Array

# What an unstable loop has.
NO_MARGIN = {
    "disk_margin": 0.0,
    "gain_margin": 1.0,
    "gain_margin_down": 1.0,
    "phase_margin": 0.0,
    "delay_margin": 0.0,
}
_FREQUENCIES = 48
_REFINEMENTS = 5


def margins(loops: ClosedLoops) -> dict[str, Array]:
    """The disk margin holds for all actions at once; the others for the worst one alone."""
    found = {name: np.full(len(loops), value) for name, value in NO_MARGIN.items()}
    stable, done = np.flatnonzero(loops.radii < STABLE_BELOW), 0
    each = 8 * loops.width * loops.matrices.n_actions * (2 * _FREQUENCIES + loops.width)
    for part in loops.take(stable).in_parts(each):
        with np.errstate(all="ignore"):
            for name, values in InputSensitivity(part).margins().items():
                found[name][stable[done : done + len(part)]] = values
        done += len(part)
    return found


class InputSensitivity:
    """S = (I + L)^-1, for loops broken where the actions enter the plant."""

    def __init__(self, loops: ClosedLoops) -> None:
        entry = loops.opened(0)[1][:, :-1]
        entry[:, loops.n_plant :] = 0
        self.response = FrequencyResponse(loops.closed, entry, loops.action(0)[..., :-1])

    def __call__(self, angles: Array, which: Array | slice = slice(None)) -> Array:
        """(loops, p, p, frequencies), where each loop has its own row of angles."""
        found = self.response(np.exp(1j * angles), which)
        return found + np.eye(found.shape[1])[..., None]

    def margins(self) -> dict[str, Array]:
        angles = self._grid()
        S = self(angles)
        alone = np.einsum("biif->bif", S)
        # With one loop's gain times g, 1 + g (1 / S - 1) = 0 somewhere; that needs a real S.
        which, _, real = self._crossings(angles, alone, np.imag)
        ends = alone[..., [0, -1]].real.reshape(len(S), -1)
        which = np.concatenate([which, np.repeat(np.arange(len(S)), ends.shape[1])])
        real = np.concatenate([real.real, ends.ravel()])
        gains = np.where(np.abs(real - 1) > 1e-9, real / (real - 1), np.inf)
        crossed, frequency, value = self._crossings(angles, alone, lambda S: S.real - 0.5)
        phase = np.angle(1 - 1 / value)

        def least(loop: Array, values: Array, otherwise: float = np.inf) -> Array:
            lowest = np.full(len(S), otherwise)
            np.fmin.at(lowest, loop, values)
            return lowest

        return {
            "disk_margin": 1 / self._peak(angles, structured_gain(S)),
            "gain_margin": least(which, np.where(gains > 1, gains, np.inf)),
            "gain_margin_down": 0.0 - least(which, np.where(gains < 1, -gains.round(9), 0.0), 0.0),
            "phase_margin": least(crossed, np.degrees(np.abs(phase))),
            "delay_margin": least(crossed, phase % (2 * np.pi) / frequency),
        }

    def _grid(self) -> Array:
        """From well below the slowest pole to the Nyquist frequency, with each resonance."""
        poles = self.response.poles
        slowest = np.abs(1 - poles).min(axis=1) / 100
        even = np.append(np.linspace(0, np.pi, _FREQUENCIES // 2), np.pi - 1e-4)
        grid = np.hstack(
            [
                np.tile(even, (len(poles), 1)),
                np.geomspace(slowest, 3.0, _FREQUENCIES, axis=1),
                # Off each real pole's angle and each pair's twin, so that no two points coincide.
                np.abs(
                    np.angle(poles)
                    + 0.3 * (1 - np.abs(poles)) * np.linspace(0.5, 1, poles.shape[1])
                ),
            ]
        )
        return np.sort(np.where(grid > np.pi, 2 * np.pi - grid, grid), axis=1)

    def _crossings(
        self, angles: Array, alone: Array, measure: Callable[[Array], Array]
    ) -> tuple[Array, Array, Array]:
        """The loop, the frequency and S at each zero of `measure`, by the Illinois method."""
        values = measure(alone)
        if measure is np.imag:
            values = values.copy()
            values[..., [0, -1]] = 0
        loop, action, k = np.nonzero(values[..., :-1] * values[..., 1:] < 0)
        a, b = angles[loop, k], angles[loop, k + 1]
        at_a, at_b, S = values[loop, action, k], values[loop, action, k + 1], alone[loop, action, k]
        for _ in range(_REFINEMENTS):
            c = b - np.nan_to_num(at_b * (b - a) / (at_b - at_a))
            S = self(c[:, None], loop)[np.arange(len(c)), action, action, 0]
            between = measure(S) * at_b < 0
            a, at_a = np.where(between, b, a), np.where(between, at_b, at_a / 2)
            b, at_b = c, measure(S)
        return loop, b, S

    def _peak(self, angles: Array, gains: Array) -> Array:
        peak, rows = gains.max(axis=1), np.arange(len(gains))
        for _ in range(3):
            k = gains.argmax(axis=1)
            low, high = (angles[rows, np.clip(k + side, 0, gains.shape[1] - 1)] for side in (-1, 1))
            angles = np.linspace(low, high, 9, axis=1)
            gains = structured_gain(self(angles))
            peak = np.maximum(peak, gains.max(axis=1))
        return peak


def structured_gain(S: Array) -> Array:
    """Of S - I / 2, against a separate complex error in each action.

    Scaling by Osborne's method is exact for up to two actions, and errs on the safe side for more.
    """
    p = S.shape[1]
    M = S - np.eye(p)[..., None] / 2
    if p == 1:
        return np.abs(M[:, 0, 0])
    if p == 2:
        (a, b), (c, d) = M.transpose(1, 2, 0, 3)
        half = (np.abs(a) ** 2 + np.abs(d) ** 2) / 2 + np.abs(b * c)
        return np.sqrt(half + np.sqrt(np.maximum(half**2 - np.abs(a * d - b * c) ** 2, 0)))
    M = np.moveaxis(M, -1, 1)
    coupling, scale = np.abs(M) ** 2 * (1 - np.eye(p)) + 1e-200, np.ones(M.shape[:-1])
    for i in list(range(p)) * 4:
        others = 1 - np.eye(p)[i]
        into, out = coupling[..., i] * scale @ others, coupling[..., i, :] / scale @ others
        scale[..., i] = np.clip(np.sqrt(into / out), 1e-40, 1e40)
    M = M * np.sqrt(scale[..., :, None] / scale[..., None, :])
    return np.sqrt(np.linalg.eigvalsh(M @ M.mT.conj())[..., -1])
