"""Running the checks so that one cause gives one warning."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lqinfer.diagnostics.case import Case, Check, Detection
from lqinfer.diagnostics.checks.bad_values import BadValues
from lqinfer.diagnostics.checks.change import LatestChange, PlantChange, StageDependence
from lqinfer.diagnostics.checks.correlation import CorrelatedResiduals, EpisodeDrift
from lqinfer.diagnostics.checks.excitation import TooLittleExcitation
from lqinfer.diagnostics.checks.filtered_change import FilteredChange, FilteredStages
from lqinfer.diagnostics.checks.interpolation import Interpolation
from lqinfer.diagnostics.checks.known import WrongEntries
from lqinfer.diagnostics.checks.nonlinear import FilteredNonlinearity, Nonlinearity
from lqinfer.diagnostics.checks.repeats import RepeatedEpisodes
from lqinfer.diagnostics.checks.shared_shocks import SharedShocks
from lqinfer.diagnostics.checks.stuck import CopiedRows, StuckSensor
from lqinfer.diagnostics.checks.timing import DeadTime, ShiftedActions
from lqinfer.diagnostics.checks.wraps import WrappedState
from lqinfer.exceptions import Finding

# Each of these has a mark of its own, and would set off the checks after it.
IN_TURN: tuple[Check, ...] = (
    WrappedState(),
    Interpolation(),
    BadValues(),
    CopiedRows(),
    StuckSensor(),
    RepeatedEpisodes(),
    # With little noise, a shifted action is a fixed law of the rows, as an unexplored one is.
    ShiftedActions(),
    TooLittleExcitation(),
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
    SharedShocks(),
)
# The same, for a model whose errors the sums do not hold.
FILTERED_RIVALS: tuple[Check, ...] = (
    CorrelatedResiduals(),
    EpisodeDrift(),
    FilteredChange(),
    FilteredStages(),
    FilteredNonlinearity(),
    SharedShocks(),
)
# Those take the errors to be alike and independent, which random coefficients make them not. Such
# a model has tests of its own, and these are left, by what the coefficients vary per.
VARIED_RIVALS: dict[str, tuple[Check, ...]] = {
    "step": (PlantChange(), LatestChange(), SharedShocks()),
    "episode": (SharedShocks(),),
}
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
        checks = RIVALS if case.own else FILTERED_RIVALS if case.innovations else ()
        if case.plants and case.plants.variation:
            checks = VARIED_RIVALS[case.plants.variation.per]
        rivals = [v for check in checks if case.fit.noisy.any() and (v := check.examine(case))]
        serious = [v for v in rivals if v.matters]
        blamed = max(serious, key=lambda v: v.explained) if serious else LAST.examine(case)
    if blamed:
        return Review(blamed.finding)
    return Review(notes=tuple(v.finding for v in slight + rivals if not v.matters))
