"""One law on one plant, step by step, whatever numbers it is given.

The C file takes the same steps in the same order.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from lqinfer.laws.actuators import Actuators
from lqinfer.laws.linear import LinearState, ObserverLaw
from lqinfer.laws.screening import (
    CORRECTED,
    FIRST,
    JUMPED,
    LARGEST,
    SET_ASIDE,
    UNCONFIRMED,
    Column,
    conceivable,
    nearest_turn,
    screens,
)
from lqinfer.laws.spec import ControllerMemory, ControllerSpec
from lqinfer.laws.wrappers import UserLaw
from lqinfer.support.types import Array
from lqinfer.support.validation import frozen


class RunningLaw:
    """All that a controller remembers. Its arguments have the right shapes, and any values.

    It may overwrite and keep the rows of disturbances and of the reference that it is given.
    """

    def __init__(self, spec: ControllerSpec) -> None:
        self.spec, self.law, self.screening = spec, spec.law, spec.screening_in_use
        self.linear, self.own_law = spec.law.linearized().matrices, isinstance(spec.law, UserLaw)
        self.actuators = Actuators(spec.law, spec.limits, spec.rate_limits)
        self.d, self.p, self.m = map(len, spec.names)
        self.conceivable = conceivable(self.screening.logged)
        self.turns = self.screening.turns[: self.d].tolist()
        self.has_angles = any(self.turns)
        # One row, or one for each stage of a path.
        self.targets = frozen(np.zeros((1, self.d)) if spec.target is None else spec.target)
        self.horizon = math.inf if self.linear.time_invariant else len(self.linear.act)
        self.reset()

    @property
    def shift(self) -> Array:
        """Of the target, from that of the design."""
        return self.targets[0] - (0 if self.spec.target is None else self.spec.target[0])

    def reset(self, action: Array | None = None) -> None:
        d, p = self.d, self.p
        self.columns = screens(self.screening)
        self.sensors, self.drives = self.columns[:d], self.columns[d : d + p]
        self.levels = frozen(self.spec.disturbance_mean[None])
        self.state: Any = None
        # It is steady while the law has a state, every sensor has reported and none is in doubt.
        self.t, self.steady, self.has_set_aside = 0, False, False
        # The last action, and the one from which the law would start afresh, where they are known.
        self.last: list[float] | None = None
        self.before: list[float] | None = None
        if action is not None:
            within = np.clip(action, *self.conceivable[:, d : d + p])
            self.last = self.before = np.clip(within, *self.spec.limits).tolist()

    def step(
        self,
        measured: Array,
        disturbances: Array | None,
        reference: Array | None,
        applied: Array | None,
    ) -> Array:
        if applied is not None:
            self._take_applied(applied)
        if self.last is not None:
            for drive, value in zip(self.drives, self.last):  # noqa: B905
                drive.follow(value)
        levels = self.levels if disturbances is None else self._take_disturbances(disturbances)
        targets, t = self.targets if reference is None else self.take_reference(reference), self.t
        if reference is None and len(targets) > 1:
            targets = targets[min(t, len(targets) - 1) :]
        if not self.steady:
            for sensor, goal in zip(self.sensors, targets[0].tolist(), strict=True):
                sensor.near = goal
        outcomes = list(map(Column.take, self.sensors, measured.tolist()))
        if any(outcomes) or not self.steady or self.has_angles:
            measured = self._completed(outcomes, targets)
        state, asked = self.law.step(self.state, measured[None], targets, levels)
        action = self.actuators.allowed(state, asked, self.last)
        if self.own_law:
            if not np.isfinite(action).all():
                raise ValueError(
                    f"the law's step gave the action {action[0]} for the readings {measured}"
                )
        elif not math.hypot(*asked.tolist()[0]) < LARGEST:
            return self._break_down()
        self.state = state if action is asked else self.law.applied(state, action)
        self.t, self.last = t + 1, action.tolist()[0]
        if self.steady or (self._has_reading() and not self._in_doubt()):
            # Once the loop has been closed on true values, the last action is what holds the load.
            self.before = self.last
        return action[0]

    def take_reference(self, rows: Array) -> Array:
        """Rows without gaps, of which the present one becomes the target."""
        low, high = self.conceivable[:, : self.d]
        rows = _filled(rows, (low <= rows) & (rows <= high), self.targets[0], self.turns)
        self.targets = rows[:1]
        return rows

    @contextmanager
    def undone_on_error(self) -> Iterator[None]:
        """For a user's law, whose step may fail once the inputs have been noted."""
        kept = [(part, dict(vars(part))) for part in (self, *self.columns)]
        try:
            yield
        except Exception:
            for part, attributes in kept:
                vars(part).update(attributes)
            raise

    def memory(self) -> ControllerMemory:
        """Of a linear law."""
        state, unknown = self.state, [math.nan] * self.p
        return ControllerMemory(
            v=None if state is None else state.v[:, 0].copy(),
            is_updated=state is not None and state.is_updated,
            stage=self.t,
            targets=np.array(self.targets),
            disturbances=np.array(self.levels[0]),
            actions=np.array([self.last or unknown, self.before or unknown]),
            screens=np.array(
                [[c.last, c.pace, c.missed, c.jumps_in_a_row, c.set_aside] for c in self.columns]
            ),
        )

    def recall(self, memory: ControllerMemory) -> None:
        self.reset()
        self.t, self.targets = memory.stage, frozen(memory.targets)
        self.levels = frozen(memory.disturbances[None])
        self.last, self.before = (None if np.isnan(a).any() else a.tolist() for a in memory.actions)
        for column, (last, pace, *counts) in zip(
            self.columns, memory.screens.tolist(), strict=True
        ):
            column.last, column.pace = last, pace
            column.missed, column.jumps_in_a_row, column.set_aside = map(int, counts)
        if memory.v is not None:
            self.state = LinearState.stored(self.linear, memory.v, self.t, memory.is_updated)

    def _has_reading(self) -> bool:
        return any(not math.isnan(sensor.last) for sensor in self.sensors)

    def _in_doubt(self) -> bool:
        return any(column.jumps_in_a_row == UNCONFIRMED for column in self.columns)

    def _take_applied(self, applied: Array) -> None:
        known = zip(self.drives, applied.tolist(), self.last or [math.nan] * self.p, strict=True)
        action = [value if drive.is_valid(value) else own for drive, value, own in known]
        if not math.isnan(sum(action)) and action != self.last:
            self.last = self.before = action
            if self.state is not None:
                self.state = self.law.applied(self.state, np.array([action]))

    def _take_disturbances(self, rows: Array) -> Array:
        """Rows without gaps, of which the present one is noted."""
        first = self.d + self.p
        columns, present = self.columns[first:], self.levels[0].tolist()
        for k, (column, value) in enumerate(zip(columns, rows[0].tolist(), strict=True)):
            column.near = present[k]
            if outcome := column.take(value):
                self.steady = False
                self.has_set_aside |= outcome == SET_ASIDE
                self.state = None if outcome == CORRECTED else self.state
            if not column.missed:
                present[k] = column.last
        self.levels = frozen([present])
        if len(rows) == 1:
            return self.levels
        low, high = self.screening.valid[:, first:]
        valid = (low <= rows) & (rows <= high)
        for k, column in enumerate(columns):
            for code in column.codes:
                valid[:, k] &= rows[:, k] != code
            # What comes with a jump that is set aside may share its fault.
            if column.missed and column.jumps_in_a_row:
                valid[:, k] = False
        rows[0], valid[0] = present, True
        return _filled(rows, valid, self.levels[0], [column.turn for column in columns])

    def _completed(self, outcomes: list[int], targets: Array) -> Array:
        """The readings with any gaps filled.

        A law starts afresh when a sensor first reports or corrects itself, and a filter also after
        a jump, which it would take for a load.
        """
        law, readings = self.law, [sensor.last for sensor in self.sensors]
        self.steady = not (math.isnan(sum(readings)) or self._in_doubt())
        completed = np.array(readings)
        if any(missed := [sensor.missed > 0 for sensor in self.sensors]):
            self.has_set_aside |= SET_ASIDE in outcomes
            expected = self.spec.assumed if self.state is None else law.predicted(self.state)[0]
            completed = np.where(missed, expected, completed)
        jumped = JUMPED in outcomes and isinstance(law, ObserverLaw)
        if self.state is None or FIRST in outcomes or CORRECTED in outcomes or jumped:
            self._start(completed, targets)
        return completed

    def _start(self, readings: Array, targets: Array) -> None:
        if self.before is None:
            settings = self.linear.settings(targets, self.levels, self.t)
            holding = self.linear.holding(readings, settings)
            action = last = np.clip(holding, *self.spec.limits)
            # No action could hold the plant at an error code. Taken as the last action, a limit
            # would be left only as fast as the rate limits allow.
            possible = all(map(Column.is_valid, self.drives, holding.tolist()))
            if self.spec.rate_limits is not None and self._in_doubt() and not possible:
                last = np.clip(self.linear.holding(self.spec.assumed, settings), *self.spec.limits)
        else:
            action = last = np.array(self.before)
        if self.last is None:
            self.last = last.tolist()
            for drive, value in zip(self.drives, self.last, strict=True):
                drive.follow(value)
        self.state = self.law.init(readings[None], action[None])
        if isinstance(self.state, LinearState):
            self.state.stage = self.t

    def _break_down(self) -> Array:
        """The law's numbers have outgrown the arithmetic: the action stays, and it restarts."""
        last = np.array(self.last)
        action = np.clip(np.where(np.abs(last) < LARGEST, last, 0), *self.spec.limits)
        self.state, self.steady, self.before = None, False, None
        self.t, self.last = self.t + 1, action.tolist()
        return action


def _filled(rows: Array, valid: Array, last: Array, turns: list[float]) -> Array:
    """Read-only rows in which a value that is not valid stays as it was, and angles do not wrap."""
    if not valid.all():
        sources = np.maximum.accumulate(valid * np.arange(1, len(rows) + 1)[:, None])
        rows = np.take_along_axis(np.vstack([last, rows]), sources, axis=0)
    for k, turn in enumerate(turns):
        if turn:
            near = float(last[k])
            rows[:, k] = [near := nearest_turn(a, near, turn) for a in rows[:, k].tolist()]
    rows.setflags(write=False)
    return rows
