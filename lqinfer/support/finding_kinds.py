"""The kinds of finding that bear on one another, or on what a result may claim.

A finding that does neither needs no kind, and is a plain `Finding`.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from lqinfer.exceptions import (
    ConvergenceWarning,
    CoverageWarning,
    DataWarning,
    Evidence,
    Finding,
    IdentificationWarning,
    LQInferWarning,
    ModelWarning,
    Trait,
)

# In standard errors. This much bias takes the coverage of a 95% interval to 93%.
TOLERATED_SHIFT = 0.4


class FindingKind(NamedTuple):
    """Call it with a problem and advice. A finding with a trait in `explained_by` silences it."""

    check: str
    category: type[LQInferWarning]
    traits: Trait = Trait.NONE
    explained_by: Trait = Trait.NONE

    def __call__(self, problem: str, advice: str, evidence: Evidence | None = None) -> Finding:
        relations = self.traits, self.explained_by
        return Finding(self.check, self.category, problem, advice, evidence, *relations)


# What the checks find in the logs.
_MISFIT, _GROSS = Trait.FAULT | Trait.MISFIT, Trait.FAULT | Trait.GROSS
_CORRUPT = _MISFIT | _GROSS | Trait.PREVENTS_FIT
BAD_VALUES = FindingKind("bad values", DataWarning, _CORRUPT)
STUCK_SENSOR = FindingKind("stuck sensor", DataWarning, _CORRUPT)
SHIFTED_ACTIONS = FindingKind("shifted actions", DataWarning, _CORRUPT)
WRAPPED_ANGLE = FindingKind("wrapped angle", DataWarning, _CORRUPT | Trait.NONLINEAR)
REPEATED_ROWS = FindingKind("repeated rows", DataWarning, _MISFIT | _GROSS)
REPEATED_EPISODES = FindingKind("repeated episodes", DataWarning, _GROSS)
DEAD_TIME = FindingKind("dead time", ModelWarning, _MISFIT | _GROSS)
CORRELATED_RESIDUALS = FindingKind("correlated residuals", ModelWarning, _MISFIT | Trait.COLORED)
EPISODE_DRIFT = FindingKind("episode drift", ModelWarning, _MISFIT)
NONLINEARITY = FindingKind("nonlinearity", ModelWarning, _MISFIT | Trait.NONLINEAR)
WRONG_KNOWN_ENTRY = FindingKind("wrong known entry", ModelWarning, _MISFIT)
INTERPOLATION = FindingKind("interpolation", DataWarning, _MISFIT | _GROSS)
TOO_LITTLE_EXCITATION = FindingKind(
    "too little excitation", IdentificationWarning, _GROSS | Trait.WEAK | Trait.PREVENTS_FIT
)
MIXED_SAMPLING = FindingKind("mixed sampling", DataWarning, Trait.BLOCKING)
SHARED_SHOCKS = FindingKind("shared shocks", CoverageWarning, Trait.FAULT | Trait.BLOCKING)
PLANT_CHANGE = FindingKind("plant change", ModelWarning, Trait.FAULT | Trait.CHANGE)

# A model's own doubts. Where a fault has brought one about, its advice would mislead.
OLD_PLANT = FindingKind("old plant", ModelWarning, Trait.OLD_ROWS, Trait.FAULT)
STALE_EVIDENCE = FindingKind("stale evidence", IdentificationWarning, Trait.OLD_ROWS, Trait.FAULT)
WEAK_EXCITATION = FindingKind("weak excitation", IdentificationWarning, Trait.WEAK, Trait.WEAK)
UNCLEAR_EFFECT = FindingKind("unclear effect", IdentificationWarning, Trait.WEAK, Trait.FAULT)
UNCLEAR_DIRECTION = FindingKind("unclear direction", IdentificationWarning, Trait.WEAK, Trait.FAULT)
FEW_STABILIZED = FindingKind("few stabilized", IdentificationWarning, Trait.WEAK)
UNCLEAR_DELAY = FindingKind("unclear delay", IdentificationWarning, explained_by=Trait.FAULT)
NEAR_UNIT_ROOT = FindingKind("near unit root", CoverageWarning, explained_by=Trait.FAULT)
DOMINANT_UNIT = FindingKind("dominant unit", CoverageWarning, explained_by=Trait.GROSS)
UNCLEAR_ORDER = FindingKind("unclear order", ModelWarning, explained_by=Trait.GROSS)
NO_ORDER_FITS = FindingKind("no order fits", ModelWarning, explained_by=Trait.GROSS)
NO_MODEL_FITS = FindingKind("no model fits", ModelWarning, Trait.MISFIT, Trait.GROSS)
MORE_THAN_VARIATION = FindingKind("more than variation", ModelWarning, Trait.MISFIT, Trait.FAULT)
UNFITTED_VARIATION = FindingKind("unfitted variation", ModelWarning, Trait.VARIATION, Trait.FAULT)
UNIDENTIFIED_VARIATION = FindingKind("unidentified variation", IdentificationWarning)
NOT_CONVERGED = FindingKind("not converged", ConvergenceWarning, explained_by=Trait.GROSS)
COST_NOT_QUADRATIC = FindingKind("cost not quadratic", ModelWarning, Trait.NONLINEAR)

# Doubts about a policy or a controller.
BEYOND_LOGS = FindingKind("beyond the logs", ModelWarning, Trait.EXTRAPOLATION)
UNREACHABLE_TARGET = FindingKind("unreachable target", ModelWarning, Trait.DISQUALIFYING)
UNSTABLE_CONTROLLER = FindingKind("unstable controller", ModelWarning, Trait.DISQUALIFYING)
UNSTABLE_BASELINE = FindingKind("unstable baseline", ModelWarning, Trait.OF_BASELINE)
CONTRADICTED_MODEL = FindingKind("contradicted model", ModelWarning)
DOUBTFUL_TARGET = FindingKind("unreachable target", ModelWarning)
NARROW_LIMITS = FindingKind("narrow limits", ModelWarning)
WRONG_LINEARIZATION = FindingKind("wrong linearization", ModelWarning)


def corruption(findings: Iterable[Finding]) -> Finding | None:
    """The fault by which the log is no true record of the plant, so that no figure of it holds."""
    return next(
        (f for f in findings if Trait.GROSS in f.traits and f.category is DataWarning), None
    )
