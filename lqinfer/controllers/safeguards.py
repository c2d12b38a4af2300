"""What any law is given before it runs a plant."""

from __future__ import annotations

from numpy.typing import ArrayLike

from lqinfer.laws.limits import action_rate_limits
from lqinfer.laws.spec import ControllerSpec
from lqinfer.oracles.ensemble import PolicyEnsemble


def safeguarded(
    fit: PolicyEnsemble, spec: ControllerSpec, rate_limits: ArrayLike | None
) -> ControllerSpec:
    """The controller with its rate limits."""
    if (rates := action_rate_limits(rate_limits, spec.names.actions)) is None:
        return spec
    return spec._replace(rate_limits=rates, description=f"{spec.description}, rate limited")
