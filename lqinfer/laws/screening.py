"""Which of the values that reach a running controller are believed.

A value is set aside if it is a code or out of range, or if it lies further from the last one
believed than the plant could have moved. So is a first value of exactly 0 far from those logged,
as a sensor gives while it starts up. Such a zero, or a jump, is believed if it lasts.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from lqinfer.support.types import Array

# No value is larger. Single precision has room for it.
LARGEST = 1e30
# In logged ranges: no value lies further than this from those logged.
FARTHEST = 1e6
# After this many jumps in a row have been set aside, the next is believed.
PATIENCE = 5
# In place of that count: the last value lies far from those logged, and nothing bears it out yet.
UNCONFIRMED = PATIENCE + 1
# A column's pace is its largest recent move in one step, of which each step keeps this share.
FADE = 0.98
# A jump may be this many times the pace, for each step that it spans.
PACES = 3.0
# It may also be the usual jump for each step that it spans, up to this many.
MOST_JUMPS = 4
# A disturbance has no dynamics that are known, and may pass its logged range in a step.
_DISTURBANCE_JUMP = 3.0

# What becomes of a value. The last three are believed too, and the last overturns the one before.
BELIEVED, MISSED, SET_ASIDE, FIRST, JUMPED, CORRECTED = range(6)


class Screening(NamedTuple):
    """What is known of the columns: the readings, then the actions, then the disturbances."""

    # Rows of the lowest and the highest: as logged, and of those that may be believed.
    logged: Array
    valid: Array
    # The largest move in one step that raises no doubt.
    jumps: Array
    # (readings, other columns): the largest move in one step that a unit step of another causes.
    sensitivity: Array
    # An angle's whole turn, or else 0.
    turns: Array
    # For each column, the numbers and the words that stand for no value.
    codes: tuple[tuple[float | str, ...], ...]

    @classmethod
    def from_ranges(cls, sizes: tuple[int, ...], logged: Array | None, limits: Array) -> Screening:
        """For want of more, a reading may cross its logged range in a step."""
        (d, p, m), count = sizes, sum(sizes)
        ends = np.repeat([[-LARGEST], [LARGEST]], count, axis=1)
        if logged is not None:
            known = np.flatnonzero(logged[0, :count] < logged[1, :count])
            ends[:, known] = np.clip(logged[:, known], -LARGEST, LARGEST)
        jumps = (ends[1] - ends[0]) * np.repeat([1, _DISTURBANCE_JUMP], [d + p, m])
        valid, actions = conceivable(ends), slice(d, d + p)
        # By hand an action may be taken past the controller's limits, but not far past.
        reach = np.array([limits, ends[:, actions] if logged is not None else limits])
        low, high = reach[:, 0].min(axis=0), reach[:, 1].max(axis=0)
        valid[:, actions] = np.clip([2 * low - high, 2 * high - low], *valid[:, actions])
        return cls(ends, valid, jumps, np.zeros((d, p + m)), np.zeros(count), ((),) * count)


def conceivable(logged: Array) -> Array:
    """The bounds beyond which a number cannot be meant as a value of its column."""
    return np.clip(logged + FARTHEST * (logged - logged[::-1]), -LARGEST, LARGEST)


def nearest_turn(angle: float, near: float, turn: float) -> float:
    """The angle, moved by whole turns to lie nearest to another."""
    turns = (near - angle) / turn
    return angle + turn * int(turns + math.copysign(0.5, turns)) if abs(turns) < 1e9 else angle


class Column:
    """The screen of one column, and what it remembers."""

    def __init__(self, screening: Screening, k: int) -> None:
        self.low, self.high = screening.valid[:, k].tolist()
        self.lowest, self.highest = screening.logged[:, k].tolist()
        self.jump, self.turn = float(screening.jumps[k]), float(screening.turns[k])
        self.codes = [code for code in screening.codes[k] if not isinstance(code, str)]
        # Pairs of another column and this one's sensitivity to it.
        self.causes: list[tuple[Column, float]] = []
        # `near` is the target, or the level that is assumed, until there is a `last` value.
        self.last, self.pace, self.near = math.nan, 0.0, 0.0
        self.missed = self.jumps_in_a_row = self.set_aside = 0

    def is_valid(self, value: float) -> bool:
        return self.low <= value <= self.high and value not in self.codes

    def take(self, value: float) -> int:
        """What becomes of the value. If believed it is `last`, and unwrapped if it is an angle."""
        self.pace *= FADE
        if not self.low <= value <= self.high or value in self.codes:
            return self._refuse(value)
        if self.turn:
            value = nearest_turn(value, self._angle_before(), self.turn)
        move = abs(value - self.last)
        if move <= self.jump or move <= self._furthest():
            if self.missed:
                move, self.missed = move / (self.missed + 1), 0
            if move > self.pace:
                self.pace = move
            # A code repeats itself exactly, so only another value bears out one in doubt.
            if move or self.jumps_in_a_row != UNCONFIRMED:
                self.last, self.jumps_in_a_row = value, 0
            return BELIEVED
        first = math.isnan(self.last)
        doubtful = not self.lowest - self.jump <= value <= self.highest + self.jump
        if (not first or (doubtful and value == 0)) and self.jumps_in_a_row < PATIENCE:
            self.jumps_in_a_row += 1
            return self._refuse(value)
        outcome = FIRST if first else CORRECTED if self.jumps_in_a_row == UNCONFIRMED else JUMPED
        self.last, self.missed, self.jumps_in_a_row = value, 0, UNCONFIRMED * doubtful
        return outcome

    def follow(self, value: float) -> None:
        """Notes the pace of an action."""
        move, faded = abs(value - self.last), FADE * self.pace
        self.last, self.pace = value, move if move > faded else faded

    def _angle_before(self) -> float:
        """A first angle lies among those logged or, if they went all round, near its target."""
        if not math.isnan(self.last):
            return self.last
        all_round = self.highest - self.lowest >= self.turn
        return self.near if all_round else (self.lowest + self.highest) / 2

    def _furthest(self) -> float:
        steps = self.missed + 1
        pace = self.pace + sum(effect * cause.pace for cause, effect in self.causes)
        return min(steps, MOST_JUMPS) * self.jump + steps * PACES * pace

    def _refuse(self, value: float) -> int:
        self.missed += 1
        if math.isnan(value):
            return MISSED
        self.set_aside += 1
        return SET_ASIDE


def screens(screening: Screening) -> list[Column]:
    """One for each column, with no past."""
    columns = [Column(screening, k) for k in range(len(screening.jumps))]
    others = columns[len(screening.sensitivity) :]
    for column, effects in zip(columns, screening.sensitivity.tolist(), strict=False):
        column.causes = list(zip(others, effects, strict=True))
    return columns
