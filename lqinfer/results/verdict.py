"""Should this controller be switched on?"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import xarray as xr

from lqinfer.exceptions import Finding, Trait
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.support.types import Array

_STABILIZED = 0.995
# It allows a gain error of about 20%, or a phase error of 11 degrees.
_DISK_MARGIN = 0.2


class ControllerVerdict(NamedTuple):
    """The answer is "yes", "not yet" or "no"."""

    answer: str
    reasons: list[str]


def model_doubts(fit: PolicyEnsemble) -> list[Finding]:
    """The fit's failed checks. Where its plain policy would go is no matter for another one."""
    return [f for f in fit.all_findings if Trait.EXTRAPOLATION not in f.traits]


def verdict_on(
    table: xr.Dataset, fit: PolicyEnsemble, findings: list[Finding]
) -> ControllerVerdict:
    """`findings` are about the controller, and `table` is its assessment."""
    said: dict[str, list[str]] = {"no": [], "not yet": [], "yes": []}
    for answer, reason in filter(None, [_stability(table), _robustness(table), _saving(table)]):
        said[answer].append(reason)
    for finding in findings:
        if Trait.OF_BASELINE not in finding.traits:
            fatal = Trait.DISQUALIFYING in finding.traits
            said["no" if fatal else "not yet"].append(str(finding))
    failed = dict.fromkeys(finding.check for finding in model_doubts(fit))
    if failed:
        said["not yet"].append(
            f"The fit has failed checks, so its intervals may mislead: {', '.join(failed)}. "
            "diagnostics() says what to do about each."
        )
    if said["no"] or said["not yet"]:
        return ControllerVerdict("no" if said["no"] else "not yet", said["no"] + said["not yet"])
    return ControllerVerdict(
        "yes", [*said["yes"], "No check of the fit or of the controller failed."]
    )


def _row(table: xr.Dataset, quantity: str) -> Array | None:
    names = table["quantity"].values.tolist()
    if quantity not in names:
        return None
    return np.array(
        [table[k].values[names.index(quantity)] for k in ("estimate", "lower", "upper")]
    )


def _stability(table: xr.Dataset) -> tuple[str, str] | None:
    if (radius := _row(table, "spectral_radius")) is None:
        return None
    share = float(table["stabilized"])
    found = f"It stabilizes {share:.1%} of the plants that the data allow"
    if share >= _STABILIZED and radius[2] < 1:
        return "yes", f"{found}."
    if radius[0] >= 1 and share < 0.5:
        return (
            "no",
            f"{found}, and not the fitted one. A short horizon can be the cause.",
        )
    return "not yet", f"{found}, which is too few. Log more, or try controller(cautious=True)."


def _robustness(table: xr.Dataset) -> tuple[str, str] | None:
    if (margin := _row(table, "disk_margin")) is None or not margin[1] > 0:
        return None
    if margin[1] >= _DISK_MARGIN:
        return "yes", f"Its disk margin is at least {margin[1]:.2g}."
    return "not yet", (
        f"Its disk margin may be as low as {margin[1]:.2g}, so a small change in the plant could "
        "make it unstable. Raise R, or slow the integral action."
    )


def _saving(table: xr.Dataset) -> tuple[str, str] | None:
    if (saving := _row(table, "saving")) is None:
        return None
    if saving[1] > 0:
        if np.isinf(saving[1]):
            return "yes", "The baseline does not stabilize the plant."
        return "yes", f"It saves at least {saving[1]:.3g} over the baseline."
    if saving[2] < 0:
        return "no", "It costs more than the baseline."
    return "not yet", "The data do not show that it saves anything over the baseline. Log more."
