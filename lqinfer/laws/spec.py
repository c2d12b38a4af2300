"""A controller as plain data: what it is, and what it remembers."""

from __future__ import annotations

from typing import NamedTuple

from lqinfer.data.rows import Names
from lqinfer.laws.protocol import CompleteLaw
from lqinfer.laws.screening import Screening
from lqinfer.support.types import Array


class ControllerSpec(NamedTuple):
    """A law, with what it takes to run it on one named plant."""

    # Without the limits, which are rows of the lowest and highest actions.
    law: CompleteLaw
    limits: Array
    # The states are the readings.
    names: Names
    disturbance_mean: Array
    # What a sensor is taken to read until it first reports.
    assumed: Array
    description: str
    gain: Array | None = None
    period: float | None = None
    # One row, or one for each stage.
    target: Array | None = None
    # The steady readings and action, on the settings, that come nearest to the target.
    steady: Array | None = None
    logged_range: Array | None = None
    # The first replicas, which shaped the gains and so cannot judge them.
    n_tuned: int = 0
    # The largest change of each action in one step, which may be infinite.
    rate_limits: Array | None = None
    # Of a PID: (estimate, lower and upper; action; kp, ti and td), and each action's reading.
    parameters: Array | None = None
    pairs: tuple[str, ...] = ()
    # What the user should know of the design, in a sentence.
    remark: str = ""
    screening: Screening | None = None
    # Whether a search found no tuning that holds on all the plausible plants. It is not saved.
    tuning_failed: bool = False
    # Whether the period is known to be in seconds, for the printed settings. It is not saved.
    in_seconds: bool = False

    @property
    def screening_in_use(self) -> Screening:
        """Its own, or else what the logged ranges tell."""
        sizes = tuple(map(len, self.names))
        return self.screening or Screening.from_ranges(sizes, self.logged_range, self.limits)


class ControllerMemory(NamedTuple):
    """Of a linear law between two steps."""

    # As in `LinearState`, or None before the law has started.
    v: Array | None
    # Whether the memory in v is already that of the next step.
    is_updated: bool
    stage: int
    targets: Array
    disturbances: Array
    # The last action, and the one from which to start afresh. NaN where unknown.
    actions: Array
    # For each column: its last value, its pace, and its counts of misses in a row, of jumps in a
    # row and of values set aside.
    screens: Array
