"""The run that a C file replays to test itself, and how closely it must agree."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lqinfer.laws.linear import MatrixLaw, ObserverLaw, Sharing
from lqinfer.laws.running import RunningLaw
from lqinfer.laws.screening import LARGEST
from lqinfer.laws.spec import ControllerSpec
from lqinfer.support.types import Array

_STEPS, _ROWS = 16, 3
# The steps at which the first reading is NaN, is infinite and jumps; and the step that is told
# that the first action was applied once more.
NAN_STEP, INFINITE_STEP, _JUMP_STEP, APPLIED_STEP = 3, 7, 10, 12
_SINGLE, _DOUBLE = np.finfo(np.float32).eps, np.finfo(float).eps
_TRIALS, _ALLOWANCE = 4, 16


class SelfTest(NamedTuple):
    """For each step: the readings, rows of disturbances and of targets, and the action."""

    readings: Array
    disturbances: Array
    reference: Array | None
    actions: Array
    # How far each action moves when every number is rounded to single precision.
    rounding: Array

    @property
    def tolerances(self) -> Array:
        """For each action, in single and in double precision."""
        size = np.abs(self.actions).max(axis=0)
        single = _ALLOWANCE * (self.rounding + _SINGLE * size) + 1e-12
        return np.array([single, single * (_DOUBLE / _SINGLE) + 1e-9 * size + 1e-12])


def self_test(spec: ControllerSpec, targets: Array) -> SelfTest:
    """Values near those assumed, at sizes from tiny to large so that limits do not hide all."""
    law, screening = spec.law.linearized().matrices, spec.screening_in_use
    (d, p, m), generator = map(len, spec.names), np.random.default_rng(0)
    steps = _STEPS if law.time_invariant else min(_STEPS, len(law.act))
    spread = np.where(screening.logged[1] < LARGEST, np.ptp(screening.logged, axis=0), 1)
    sizes = np.geomspace(1e-3, 0.2, steps)[:, None, None]
    draws = sizes * spread * generator.uniform(-1, 1, (steps, _ROWS, d + p + m))
    readings = spec.assumed + draws[:, 0, :d]
    readings[_JUMP_STEP : _JUMP_STEP + 1, 0] += 1e3 * min(screening.jumps[0], LARGEST)
    reference = None
    if spec.target is not None and len(targets) == 1:
        # About the design's target, since one set since may hold every action at a limit.
        reference = spec.target[0] + draws[:, ::-1, :d]
    inputs = readings, spec.disturbance_mean + draws[..., d + p :], reference
    actions = _actions(spec, targets, *inputs)

    def rounded(values: Array) -> Array:
        return values * (1 + _SINGLE * generator.uniform(-1, 1, values.shape))

    errors = []
    for _ in range(_TRIALS):
        act, update, hold, start = map(rounded, (law.act, law.update, law.hold, law.start))
        sharing = law.sharing and Sharing(*map(rounded, law.sharing))
        matrices = law._replace(act=act, update=update, hold=hold, start=start, sharing=sharing)
        kind = ObserverLaw if isinstance(spec.law, ObserverLaw) else MatrixLaw
        coarse = spec._replace(law=kind(matrices))
        given = (None if values is None else rounded(values) for values in inputs)
        errors.append(_actions(coarse, targets, *given) - actions)  # type: ignore[arg-type]
    return SelfTest(*inputs, actions, np.abs(errors).max(axis=(0, 1)))


def _actions(
    spec: ControllerSpec, targets: Array, readings: Array, levels: Array, reference: Array | None
) -> Array:
    running, actions = RunningLaw(spec), list[Array]()
    running.targets = targets
    for t, measured in enumerate(readings.copy()):
        measured[0] = {NAN_STEP: np.nan, INFINITE_STEP: np.inf}.get(t, measured[0])
        disturbances = levels[t].copy() if levels.size else None
        rows = None if reference is None else reference[t].copy()
        applied = actions[0] if t == APPLIED_STEP else None
        actions.append(running.step(measured, disturbances, rows, applied))
    return np.array(actions)
