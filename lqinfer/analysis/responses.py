"""What the closed loops do over time, with the limits applied."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from lqinfer.analysis.loops import ClosedLoops, CommonNoise, LoopStep
from lqinfer.control.linalg import STABLE_BELOW
from lqinfer.laws.protocol import CompleteLaw
from lqinfer.support.types import Array
from lqinfer.support.validation import frozen

SETTLING_BAND = 0.02
LONGEST_RUN = 4096
_BLOCK = 64
_PROBED_STEPS = 12


def paths(loops: ClosedLoops, steps: int, noise: CommonNoise | None = None) -> Array:
    """(paths, loops, t, readings and actions). Noisy readings have the sensors' noise too."""
    with np.errstate(all="ignore"):
        run = islice(loops.run(noise), steps)
        return np.stack([np.concatenate([step.readings, step.action]).T for step in run], axis=2)


class Transient(NamedTuple):
    """The readings (loops, t, d) and actions without noise, until they stop moving."""

    readings: Array
    actions: Array
    settled: Array
    # The loops' states at the end, under a linear law that has no horizon.
    last_states: Array | None = None

    def measures(self, target: Array, weight: Array) -> dict[str, Array]:
        """In the units of the readings that the cost weighs, and in steps."""
        counted = np.diag(weight) > 0
        with np.errstate(all="ignore"):
            miss = (self.readings - target)[..., counted]
            rest = self.readings - self.readings[:, -1:]
            distance = np.sqrt(np.abs(np.einsum("bti,bti->bt", rest @ weight, rest)))
            rounding = 1e-9 * np.sqrt(np.abs(np.diag(weight))) @ np.abs(self.readings[:, 0]).T
            band = np.maximum(SETTLING_BAND * distance.max(axis=1), rounding)
            outside, rows = distance > band[:, None], np.arange(len(band))
            last = (outside * np.arange(outside.shape[1])).max(axis=1)
            before, after = distance[rows, last], distance[rows, (last + 1) % outside.shape[1]]
            found = {
                "overshoot": (-np.sign(miss[:, :1]) * miss).max(axis=(1, 2), initial=0) + 0.0,
                "offset": np.abs(miss[:, -1]).max(axis=1, initial=0),
                "settling_time": np.where(
                    outside.any(axis=1), last + (before - band) / (before - after), 0.0
                ),
            }
        found["settling_time"][~self.settled] = np.inf
        return {name: np.where(np.isnan(value), np.inf, value) for name, value in found.items()}


def transient(loops: ClosedLoops) -> Transient:
    d = loops.matrices.n_readings
    with np.errstate(all="ignore"):
        if loops.horizon:
            path = _rows(loops.run(), loops.horizon + 1)
            return Transient(path[..., :d], path[:, :-1, d:], np.ones(len(loops), dtype=bool))
        stable, low, high, blocks = loops.radii < STABLE_BELOW, np.inf, -np.inf, []
        run = _leaps(loops) if loops.is_linear else _blocks(loops)
        for block, last in islice(run, LONGEST_RUN // _BLOCK):
            blocks.append(block)
            least, most, states = block.min(axis=1), block.max(axis=1), last
            low, high = np.minimum(low, least), np.maximum(high, most)
            moving = ((most - least) / (high - low + 1e-9 * np.abs(most) + 1e-300)).max(axis=1)
            # A few stragglers are not waited for; they count as never settling.
            slow = stable & ~(moving < 1e-5)
            if len(blocks) > 1 and not slow[0] and slow.mean() < 0.005:
                break
    path = np.concatenate(blocks, axis=1)
    return Transient(path[..., :d], path[..., d:], stable & (moving < 2e-3), states)


def linearization_error(loops: ClosedLoops, response: Transient) -> float:
    """How far the law's answers to small steps are from its linearization's, as a share of them.

    The steps are taken from where the first loop comes to rest, or else from the reference.
    """
    law, d = loops.matrices, loops.matrices.n_readings
    reference, disturbances = frozen(loops.reference[-1:]), frozen(loops.disturbances)
    point, action = reference[0], law.holding(reference, loops.settings)[0]
    if not loops.horizon and response.settled[0]:
        point, action = response.readings[0, -1], response.actions[0, -1]
    size = 1e-6 * (np.abs(point) + np.abs(response.readings[0, :8]).max(axis=0))
    steps = np.kron([[1], [-1]], np.diag(np.where(size > 0, size, 1e-6)))

    def answers(law: CompleteLaw) -> Array:
        state, found = law.init(np.tile(point, (2 * d, 1)), np.tile(action, (2 * d, 1))), []
        for t in range(_PROBED_STEPS):
            state, moved = law.step(state, point + steps * (t > 0), reference, disturbances)
            found.append(moved[:d] - moved[d:])
        return np.array(found)

    with np.errstate(all="ignore"):
        own, linear = answers(loops.law), answers(loops.law.linearized())
        scale = np.maximum(np.abs(own), np.abs(linear)).max(axis=(0, 1)) + 1e-300
        return float(np.nan_to_num(np.abs(own - linear) / scale, nan=1.0).max())


def _rows(run: Iterator[LoopStep], steps: int) -> Array:
    """(loops, t, true readings and actions) of a run without noise."""
    rows = [np.concatenate([x[: len(y)], u]) for x, y, u, _ in islice(run, steps)]
    return np.ascontiguousarray(np.array(rows)[..., 0].transpose(2, 0, 1))


def _blocks(loops: ClosedLoops) -> Iterator[tuple[Array, None]]:
    run = loops.run()
    while True:
        yield _rows(run, _BLOCK), None


def _leaps(loops: ClosedLoops) -> Iterator[tuple[Array, Array]]:
    """Blocks, and the states after each. A loop that meets no limit crosses one in a leap."""
    (F, G), law, d = loops.opened(0), loops.action(0), loops.matrices.n_readings
    seen = np.concatenate([np.tile(np.eye(d, loops.width), (len(loops), 1, 1)), law], axis=1)
    leap, (low, high), states = F + G @ law, loops.limits, loops.loop_states(next(loops.run()))
    signals = seen.shape[1]
    if sharing := loops.matrices.sharing:
        # A load is shared as soon as the demand on an action passes its limit.
        seen = np.concatenate([seen, sharing.demand @ loops.inputs], axis=1)
        low, high = np.tile(loops.limits, 2)
    for _ in range(_BLOCK.bit_length() - 1):
        seen, leap = np.concatenate([seen, seen @ leap], axis=1), leap @ leap
    while True:
        block = (seen @ states[..., None]).reshape(len(loops), _BLOCK, -1)
        after = (leap @ states[..., None])[..., 0]
        if loops.limited:
            inside = ((low <= block[..., d:]) & (block[..., d:] <= high)).all(axis=(1, 2))
            if len(meets := np.flatnonzero(~inside)):
                run = (some := loops.take(meets)).run(start=states[meets])
                block[meets, :, :signals] = _rows(run, _BLOCK)
                after[meets] = some.loop_states(next(run))
        yield block[..., :signals], (states := after)
