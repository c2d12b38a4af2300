"""Running the checks so that one cause gives one warning."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lqinfer.diagnostics.case import Case, Check, Detection
from lqinfer.diagnostics.checks.bad_values import BadValues
from lqinfer.diagnostics.checks.change import LatestChange, PlantChange, StageDependence
from lqinfer.diagnostics.checks.correlation import CorrelatedResiduals, EpisodeDrift
from lqinfer.diagnostics.checks.known import WrongEntries
from lqinfer.diagnostics.checks.nonlinear import Nonlinearity
from lqinfer.diagnostics.checks.repeats import RepeatedEpisodes
from lqinfer.diagnostics.checks.stuck import CopiedRows, StuckSensor
from lqinfer.diagnostics.checks.timing import DeadTime, ShiftedActions
from lqinfer.diagnostics.checks.wraps import WrappedState
from lqinfer.exceptions import Finding

# Each of these has a mark of its own, and would set off the checks after it.
IN_TURN: tuple[Check, ...] = (
    WrappedState(),
    BadValues(),
    CopiedRows(),
    StuckSensor(),
    RepeatedEpisodes(),
    ShiftedActions(),
    DeadTime(),
)
# Each of these can pass for the others, so the one that explains most is blamed.
RIVALS: tuple[Check, ...] = (
    CorrelatedResiduals(),
    EpisodeDrift(),
    PlantChange(),
    LatestChange(),
    StageDependence(),
    Nonlinearity(),
)
# Any other flaw biases the free fit, against which this one judges what was given.
LAST: Check = WrongEntries()


class Review(NamedTuple):
    """The flaw to mend first, if any; or else those too small to move the intervals."""

    fault: Finding | None = None
    notes: tuple[Finding, ...] = ()


def review(case: Case) -> Review:
    if case.fit.df < 12:
        return Review()
    slight: list[Detection] = []
    with np.errstate(all="ignore"):
        for check in IN_TURN:
            if detection := check.examine(case):
                if detection.matters:
                    return Review(detection.finding)
                slight.append(detection)
        rivals = [v for check in RIVALS if case.fit.noisy.any() and (v := check.examine(case))]
        absorbed = max((v.explained for v in rivals if v.absorbed), default=-np.inf)
        serious = [v for v in rivals if v.matters and (v.of_input or not v.explained < absorbed)]
        blamed = max(serious, key=lambda v: v.explained) if serious else LAST.examine(case)
    if blamed:
        return Review(blamed.finding)
    return Review(notes=tuple(v.finding for v in slight + rivals if not v.matters))
