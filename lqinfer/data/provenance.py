"""How logs were read: what a fit remembers of it, in bounded memory."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lqinfer.data.rows import Rows
from lqinfer.exceptions import DataWarning, Finding
from lqinfer.support.storable import storable
from lqinfer.support.types import Array, Columns

Codes = float | str | Iterable[float | str] | Mapping[Any, float | str | Iterable[float | str]]
Ranges = Mapping[Any, tuple[float | None, float | None]]
Marks = Mapping[Any, float | str | Iterable[float | str]]
Angles = Columns | Mapping[Any, float]
AngleRanges = dict[str, tuple[float, float]]

_MOST_GUESSES = 12
# Above this share of its movement, the predictable tilt of an action within steps can bias a fit.
_TILTED = 2e-4


@storable("reading.options")
@dataclass(frozen=True)
class ReadOptions:
    """The keyword arguments of `read_trajectories`, checked."""

    missing: str = "drop"
    max_gap: float | str | None = "auto"
    decimal: str | None = None
    dayfirst: bool | None = None
    sheet: str | None = None
    header: bool | str = "auto"
    # Codes under the key None hold for every state, action and disturbance.
    na_values: dict[str | None, tuple[float | str, ...]] = field(default_factory=dict)
    valid: dict[str, tuple[float, float]] = field(default_factory=dict)
    angles: dict[str, float] = field(default_factory=dict)
    action_shift: int = 0
    tag: str | None = None
    value: str | None = None
    join: bool = False
    period: float | None = None
    costs: str | None = None
    rewards: str | None = None
    encoding: str | None = None
    group: str | None = None
    keep: dict[str, tuple[str, ...]] = field(default_factory=dict)

    @property
    def looks_back(self) -> bool:
        """Whether a row's meaning depends on the rows before it."""
        return bool(self.angles or self.action_shift or self.period)

    @property
    def merges(self) -> bool:
        """Whether signals that were logged apart are brought together by time."""
        return self.join or self.tag is not None


@storable("reading.cadence")
@dataclass(frozen=True)
class Cadence:
    """For resampling: each column's usual time step, and its longest that is no gap.

    Where the period is a whole number of rows, `stride` is that number, and a time step up to
    `tick` counts as one row.
    """

    steps: Array
    limits: Array
    stride: int = 0
    tick: float = 0.0


@storable("reading.grid")
@dataclass(frozen=True)
class ResamplingState:
    """Where resampling stands in the last episode: at step `step`, and at its row `count`."""

    origin: float
    step: int
    count: float
    cadence: Cadence | None


@storable("reading.seam")
@dataclass(frozen=True)
class Seam:
    """The end of a record, as far as it decides how the next piece is to be read.

    `stamps` is the last time stamp under each way of reading it that is still possible, the one
    in use first. `time` is what it became.
    """

    label: str = ""
    stamps: dict[str, float] = field(default_factory=dict)
    time: float = 0.0
    rows: Rows | None = None
    grid: ResamplingState | None = None

    def reordered(self, columns: list[int]) -> Seam:
        grid = self.grid
        if grid and (own := grid.cadence):
            own = replace(own, steps=own.steps[columns], limits=own.limits[columns])
            grid = replace(grid, cadence=own)
        return replace(self, rows=self.rows and self.rows.reordered(columns), grid=grid)


@storable("reading")
@dataclass(frozen=True)
class Reading:
    """What was read, dropped and guessed. Readings add up, the later one on the right."""

    n_rows: int = 0
    dropped: dict[str, int] = field(default_factory=dict)
    guesses: tuple[str, ...] = ()
    # The shortest and the longest sample time of the parts, and that of the first.
    periods: tuple[float, ...] = ()
    in_seconds: bool = False
    # What earlier text proved, for later text that is ambiguous. Marks go by the delimiter.
    marks: dict[str, str] = field(default_factory=dict)
    dayfirst: bool | None = None
    # For each action, the squares of its predictable tilt within resampled steps, and of its moves.
    movement: dict[str, tuple[float, float]] = field(default_factory=dict)
    options: ReadOptions | None = None
    seam: Seam | None = None
    # The lowest and the highest value of each angle in the stream so far, once unwrapped.
    angle_ranges: AngleRanges = field(default_factory=dict)

    def __add__(self, later: Reading) -> Reading:
        both = self.periods + later.periods
        movement = dict(self.movement)
        for name, (within, whole) in later.movement.items():
            before = movement.get(name, (0.0, 0.0))
            movement[name] = (before[0] + within, before[1] + whole)
        return Reading(
            self.n_rows + later.n_rows,
            dict(Counter(self.dropped) + Counter(later.dropped)),
            tuple(dict.fromkeys(self.guesses + later.guesses))[:_MOST_GUESSES],
            (min(both), max(both), both[2]) if both else (),
            self.in_seconds or later.in_seconds,
            self.marks | later.marks,
            self.dayfirst if later.dayfirst is None else later.dayfirst,
            movement,
            later.options or self.options,
            later.seam,
            self.angle_ranges | later.angle_ranges,
        )

    @property
    def period(self) -> float | None:
        """The sample time, unless it is unknown or the parts disagree on it."""
        if not self.periods or self.periods[1] > 1.25 * self.periods[0]:
            return None
        return float(self.periods[2])

    def blurs_rows(self, actions: slice) -> bool:
        """Whether a resampled step spans three or more values of each of these columns."""
        cadence = self.seam and self.seam.grid and self.seam.grid.cadence
        period = self.options and self.options.period
        return bool(cadence and period and period > 2.5 * cadence.steps[actions].max())

    def moment(self, time: float) -> str:
        """A time of the log, as a date if it was one."""
        dated = self.in_seconds and 1e7 < time < 1e10
        return str(np.datetime64(round(time), "s")) if dated else f"{time:.10g}{self.unit}"

    @property
    def unit(self) -> str:
        """To follow a time."""
        return " s" * self.in_seconds

    def longest_gap(self, rows: Rows) -> str | None:
        """Its length and start, in words."""
        if not len(gaps := gaps_in(rows)):
            return None
        k = gaps[np.diff(rows.time)[gaps].argmax()]
        return f"{rows.time[k + 1] - rows.time[k]:.6g}{self.unit}, from {self.moment(rows.time[k])}"

    @property
    def facts(self) -> dict[str, str]:
        facts = {}
        if self.period is not None:
            resampled = self.options is not None and self.options.period is not None
            how = ", resampled: the last reading at each step, and the mean action over it"
            facts["Sample time"] = f"{self.period:.6g}{self.unit}{how * resampled}"
        if self.n_rows:
            lost = dict(self.dropped)
            unasked = lost.pop("other tag", 0)
            kinds = ", ".join(f"{kind}: {n:,}" for kind, n in sorted(lost.items()))
            count = f"{sum(lost.values()):,} of {self.n_rows - unasked:,}"
            count += " with these tags" * bool(unasked)
            facts["Rows dropped"] = f"{count} ({kinds})" if kinds else count
        if self.guesses:
            facts["Read as"] = "; ".join(self.guesses)
        return facts

    @property
    def findings(self) -> list[Finding]:
        tilted = [name for name, (tilt, moves) in self.movement.items() if tilt > _TILTED * moves]
        if not tilted:
            return []
        problem = (
            f"The action {tilted[0]!r} was not held through the resampled steps, and the way it "
            "moved within them goes with the states, so its mean over a step can mislead the fit."
        )
        advice = (
            "Log with the actions held for each period from the first row on, or choose a "
            "shorter period= (--period)."
        )
        return [Finding("actions not held", DataWarning, problem, advice)]


def gaps_in(rows: Rows) -> Array:
    """The rows that a gap in time follows."""
    skips = (np.diff(rows.episode) == 0) & (np.diff(rows.stage) > 1)
    return np.flatnonzero(skips & bool(len(rows.time)))


def sampled_every(period: float | None) -> tuple[float, ...]:
    return () if period is None else (period,) * 3
