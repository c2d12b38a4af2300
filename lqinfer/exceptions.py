"""Errors, warnings, and the findings that a summary repeats."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from enum import Flag, auto
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray


class NotIdentifiedError(ValueError):
    """The data cannot determine the gains, or their uncertainty."""


class SimulatorError(ValueError):
    """A simulator raised, or returned something that is not a cost."""


class DivergenceError(ValueError):
    """The policy-gradient iterate ran away."""


class NotAvailableError(ValueError, AttributeError):
    """The oracle that was fitted cannot supply this result."""


class OverwriteError(ValueError):
    """Writing was refused, since the file that is there holds something that would be lost."""


class LQInferWarning(UserWarning):
    """Base class of every warning that lqinfer gives."""


class DataWarning(LQInferWarning):
    """Part of the input was dropped, or looks wrong."""


class IdentificationWarning(LQInferWarning):
    """The data say little or nothing about some gains."""


class ModelWarning(LQInferWarning):
    """The plant or simulator does not behave as the method assumes."""


class CoverageWarning(LQInferWarning):
    """Intervals may not hold their stated level."""


class ConvergenceWarning(LQInferWarning):
    """The iteration has not settled, or some replicas diverged."""


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a check saw, as points to plot.

    Those that are `marked` show the fault. A sound log would stay near `expected`, within
    `margin`. With `joined`, the points form a curve.
    """

    title: str
    x_label: str
    y_label: str
    x: NDArray[np.number]
    y: NDArray[np.number]
    marked: NDArray[np.bool_] | None = None
    expected: NDArray[np.number] | None = None
    margin: NDArray[np.number] | None = None
    joined: bool = False


class Trait(Flag):
    """What a finding means for other findings and for results. Nothing goes by a finding's name."""

    NONE = 0
    FAULT = auto()  # A check found it in the logs.
    GROSS = auto()  # It spoils everything about a fit, however old the rows that it is in.
    MISFIT = auto()  # The fit is an approximation that depends on how the log was excited.
    PREVENTS_FIT = auto()  # It may be why a model refused the logs.
    NONLINEAR = auto()  # It shrinks with the range of the logs.
    OLD_ROWS = auto()  # Rows that should have been forgotten still count.
    WEAK = auto()  # The gains are weakly identified.
    BLOCKING = auto()  # No check of a controller can make up for it.
    EXTRAPOLATION = auto()  # It concerns where one policy goes, and not the fit.
    DISQUALIFYING = auto()  # The controller cannot do its job.
    OF_BASELINE = auto()  # It concerns only what the controller is compared with.
    CHANGE = auto()  # The plant is not the same throughout the logs.
    COLORED = auto()  # The model's errors are not white.
    VARIATION = auto()  # The coefficients vary at random, and the model leaves that out.


@dataclass(frozen=True)
class Finding:
    """One reason for doubt: what was seen, and what to do about it.

    Parameters
    ----------
    check : str
        A short name.
    category : subclass of LQInferWarning
    problem, advice : str
        Whole sentences.
    evidence, traits, explained_by : optional
        Points to plot; what it means for other findings; and the traits of a fault that would
        account for it, and beside which it is left out.

    See Also
    --------
    PlantEnsemble, policy_ensemble : What carry them to the summary.

    Examples
    --------
    >>> found = Finding("range", ModelWarning, "The valve was never shut.", "Log it shut too.")
    >>> print(found)
    The valve was never shut. Log it shut too.
    """

    check: str
    category: type[LQInferWarning]
    problem: str
    advice: str
    evidence: Evidence | None = field(default=None, compare=False, repr=False)
    traits: Trait = field(default=Trait.NONE, compare=False, repr=False)
    explained_by: Trait = field(default=Trait.NONE, compare=False, repr=False)

    def __str__(self) -> str:
        return f"{self.problem} {self.advice}"

    def warn(self) -> None:
        """See `Finding`. Raises it as a Python warning."""
        warn(str(self), self.category)


_SCREENS: ContextVar[tuple[Callable[[str], bool], ...]] = ContextVar("screens", default=())


@contextmanager
def screened_by(passes: Callable[[str], bool], first: bool = False) -> Iterator[None]:
    """Within it, a warning is given only if its text `passes`. Outer screens are asked before."""
    screens = _SCREENS.get()
    if passes not in screens:
        screens = (passes, *screens) if first else (*screens, passes)
    token = _SCREENS.set(screens)
    try:
        yield
    finally:
        _SCREENS.reset(token)


@contextmanager
def withheld() -> Iterator[list[str]]:
    """The texts of the warnings that arise within it. None is given, or counts as given."""
    texts: list[str] = []

    def keep(text: str) -> bool:
        texts.append(text)
        return False

    with screened_by(keep, first=True):
        yield texts


def warn(message: str, category: type[LQInferWarning]) -> None:
    """Warn, pointing at the caller's own line however deep the package's stack is."""
    if not all(passes(message) for passes in _SCREENS.get()):
        return
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
