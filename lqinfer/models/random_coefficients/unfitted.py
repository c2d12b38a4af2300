"""Variation that the logs show, and that the model in use leaves out."""

from __future__ import annotations

from lqinfer.data.rows import Names, Rows
from lqinfer.exceptions import Finding
from lqinfer.models.ensemble import PlantEnsemble
from lqinfer.models.random_coefficients.evidence import Evidence, evidence_in
from lqinfer.support.finding_kinds import UNFITTED_VARIATION

# A p-value that chance does not explain, even over the many looks at a stream.
DECISIVE = 1e-4
# A regression on this many rows leaves about the innovations of a filter.
_LAGS_FOR_FILTER = 4


def unfitted(rows: Rows | None, names: Names, plants: PlantEnsemble) -> Evidence | None:
    """That of a kind which these plants do not have, if it is beyond doubt."""
    if (
        rows is None
        or plants.structure.n_stages
        or (plants.variation and plants.variation.per == "episode")
    ):
        return None
    lags = max(plants.lags, _LAGS_FOR_FILTER if plants.filter else 1)
    found = evidence_in(rows.transitions(names)[0], names, lags, plants.delay)
    fitted = plants.variation and plants.variation.per == found.per
    return found if found.p_value < DECISIVE and not (fitted or found.in_intercept) else None


def unfitted_finding(found: Evidence, names: Names, why: str = "") -> Finding:
    """`why` says why `RandomCoefficients` is not the cure, if it is not."""
    pairs = zip(names.actions, found.spreads, strict=True)
    sizes = [f"that of {name!r} by about {spread:.0%}" for name, spread in pairs if spread >= 0.005]
    seen = (
        f"The errors grow with {found.column!r}, as if its effect varied from step to step"
        if found.per == "step"
        else f"The effect of {found.column!r} differs from episode to episode"
    )
    size = f" (in standard deviation, {', '.join(sizes)})" * bool(sizes)
    problem = (
        f"{seen}{size}. The model leaves "
        "that out, so its gains are those for the mean plant, which may be too high, and its costs "
        "too low."
    )
    advice = (
        f"RandomCoefficients cannot be fitted: {why}. assess() allows for the actions' spread; a "
        "larger R lowers the gains."
        if why
        else f'Refit with RandomCoefficients(per="{found.per}").'
    )
    return UNFITTED_VARIATION(problem, advice)


def obstacle(plants: PlantEnsemble) -> str:
    """What these plants have that `RandomCoefficients` has not."""
    if plants.variation:
        return "it takes one kind of variation at a time"
    if plants.filter or plants.structure.depth > 1:
        return "it needs exact readings of the whole state, with no dead time"
    return ""
