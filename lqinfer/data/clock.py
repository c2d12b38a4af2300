"""Telling a gap in time from jitter."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

import numpy as np

from lqinfer.support.storable import storable
from lqinfer.support.types import Array
from lqinfer.support.validation import is_auto, positive

# The clock is read off the start of a log, so that chunks and partitions agree on it.
CLOCK_ROWS = 10_000


@storable("clock", "step", "limit", "automatic")
@dataclass(frozen=True)
class Clock:
    """The usual time step, and the longest step that is not a gap."""

    step: float = math.nan
    limit: float = math.inf
    automatic: bool = False

    @classmethod
    def from_setting(cls, max_gap: object) -> Clock:
        if max_gap is None or is_auto(max_gap):
            return cls(automatic=max_gap is not None)
        unlimited = isinstance(max_gap, float) and max_gap == math.inf
        return cls() if unlimited else cls(limit=duration(max_gap, "max_gap", "'auto', None, "))

    def measured(self, time: Array, episode: Array) -> Clock:
        """This clock, set by the given time stamps."""
        forward = _first_steps(time, episode)[1]
        if not len(forward):
            return self
        step = float(forward[(len(forward) - 1) // 2])
        if not self.automatic:
            return Clock(step, self.limit)
        # Jitter lengthens steps as much as it shortens them; a lost sample only lengthens one.
        jitter = 1 - np.interp(0.01 * (len(forward) - 1), np.arange(len(forward)), forward) / step
        return Clock(step, step * min(max(1 + 1.25 * float(jitter), 1.5), 1.8), True)

    def periods(self, steps: Array) -> Array:
        """How many sampling periods each time step spans: 1, or more across a gap."""
        gap = steps > self.limit
        periods = np.ones(len(steps), dtype=np.int64)
        if gap.any():
            periods[gap] = np.clip(np.nan_to_num(np.rint(steps[gap] / self.step)), 2, 1e6)
        return periods

    def stages(self, time: Array, episode: Array) -> Array:
        """Each row's stage, counted from the first row of its episode."""
        elapsed = np.zeros(len(time), np.int64)
        np.cumsum(self.periods(np.diff(time)), out=elapsed[1:])
        if len(time) and episode[0] == episode[-1]:
            return elapsed
        return since_run_start(elapsed, episode)


def _first_steps(time: Array, episode: Array) -> tuple[Array, Array]:
    """The steps at the start of a log, and those of them that go forward, sorted."""
    time, episode = time[:CLOCK_ROWS], episode[:CLOCK_ROWS]
    steps = (time[1:] - time[:-1])[episode[1:] == episode[:-1]]
    return steps, np.sort(steps[steps > 0])


def sample_time(time: Array, episode: Array) -> float | None:
    """The time from one row to the next, seen through jitter, gaps and rounded stamps."""
    steps, forward = _first_steps(time, episode)
    if not len(forward):
        return None
    usual = float(forward[(len(forward) - 1) // 2])
    regular = steps[steps <= 1.8 * usual]
    # A change of the clocks, or a stamp that is once repeated, says nothing of the sampling.
    odd = (regular == 0) | (np.abs(regular - usual) == 3600)
    if odd.mean() <= 0.1 and (usual >= 3600 or odd.sum() <= 2):
        regular = regular[~odd]
    # The digits below the precision of the stamps are noise.
    noise = 80 * math.ulp(max(abs(time[0]), abs(time[-1]), 100 * usual))
    # Rounded stamps, as in single precision, leave an error at the ends of each unbroken run.
    n_runs = min(len(time), CLOCK_ROWS) - len(regular)
    slack = min(float(np.ptp(regular)) * n_runs / len(regular), 0.005 * usual)
    mean = float(regular.mean())
    estimate = _shortest(mean, max(slack, noise / 40 * n_runs / len(regular)))
    if abs(mean - usual) >= 0.002 * usual:
        return estimate
    usual = round(usual, -math.floor(math.log10(noise))) or usual
    return min(usual, estimate, key=lambda step: len(f"{step:.15g}"))


def _shortest(value: float, slack: float) -> float:
    """The number with the fewest digits within `slack` of `value`."""
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    return next((own for own in rounded if abs(own - value) <= slack), value)


def duration(value: object, name: str, others: str = "") -> float:
    """A positive number, or a duration in seconds."""
    if isinstance(value, str | np.timedelta64) or hasattr(value, "total_seconds"):
        import pandas as pd

        try:
            # pandas would take a bare "10" for nanoseconds.
            bare = isinstance(value, str) and re.fullmatch(r"[-+\d.e ]+", value)
            value = float(str(value)) if bare else pd.Timedelta(value) / pd.Timedelta(1, "s")
        except ValueError:
            raise ValueError(
                f"{name} must be {others}a number or a duration such as '90s'; got {value!r}"
            ) from None
    return positive(value, name)


def run_starts(labels: Array) -> Array:
    """Where each run of equal labels begins."""
    changes = np.ones(len(labels), dtype=bool)
    changes[1:] = labels[1:] != labels[:-1]
    return np.flatnonzero(changes)


def run_lengths(labels: Array) -> Array:
    starts = run_starts(labels)
    return np.concatenate([starts[1:], [len(labels)]])[: len(starts)] - starts


def since_run_start(values: Array, labels: Array) -> Array:
    """Each row of values less the first in its run of equal labels."""
    return values - values[run_starts(labels)].repeat(run_lengths(labels), axis=0)


def places_in_runs(labels: Array) -> Array:
    return since_run_start(np.arange(len(labels)), labels)


def ages(opens: Array) -> Array:
    """How many rows back is the last one that opens a stretch, as the first is taken to."""
    index = np.arange(len(opens))
    return index - np.maximum.accumulate(np.where(opens, index, 0))


def consecutive(episode: Array, stage: Array) -> Array:
    """Whether each row after the first is the next step of the row before it."""
    return (episode[1:] == episode[:-1]) & (stage[1:] - stage[:-1] == 1)
