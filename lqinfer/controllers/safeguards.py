"""What any law is given before it runs a plant: rate limits, and the screening of its inputs."""

from __future__ import annotations

import numpy as np

from lqinfer.analysis.plants import reading_scale
from lqinfer.data.provenance import ReadOptions
from lqinfer.laws.limits import RateLimits, action_rate_limits
from lqinfer.laws.screening import LARGEST, Screening
from lqinfer.laws.spec import ControllerSpec
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.support.types import Array

# A reading's move raises no doubt if it is within this many standard deviations of its surprise,
# or within this share of its logged range, as after a step in a load that was never logged.
_SURPRISES, _SHARE_OF_RANGE = 20.0, 0.25


def safeguarded(
    fit: PolicyEnsemble, spec: ControllerSpec, rate_limits: RateLimits
) -> ControllerSpec:
    if (rates := action_rate_limits(rate_limits, spec.names.actions)) is not None:
        spec = spec._replace(rate_limits=rates, description=f"{spec.description}, rate limited")
    return (
        spec._replace(screening=_screening(fit, spec)) if isinstance(fit, FittedPolicies) else spec
    )


def _screening(fit: FittedPolicies, spec: ControllerSpec) -> Screening:
    sizes, options = tuple(map(len, spec.names)), fit.read_options or ReadOptions()
    plain, d = Screening.from_ranges(sizes, fit.logged_range, spec.limits), sizes[0]
    columns = [name for names in spec.names for name in names]
    jumps = plain.jumps.copy()
    jumps[:d] = np.maximum(_SURPRISES * reading_scale(fit), _SHARE_OF_RANGE * jumps[:d])
    declared = np.transpose([options.valid.get(name, (-np.inf, np.inf)) for name in columns])
    return plain._replace(
        valid=np.clip(plain.valid, *declared),
        jumps=jumps,
        sensitivity=_sensitivity(fit)[:, : len(columns) - d],
        turns=np.array([options.angles.get(name, 0.0) for name in columns]),
        codes=tuple(_codes(options, name) for name in columns),
    )


def _sensitivity(fit: FittedPolicies) -> Array:
    """The peak of the impulse response, up to the step by which every input has taken effect.

    After that a reading gathers speed smoothly, which its own pace shows.
    """
    A, B, drift = (matrix[0] for matrix in fit.plants)
    d, response = fit.n_logged_states, np.concatenate([B, drift[..., 1:]], axis=-1)
    peak = np.abs(response[:, :d])
    for _ in range(A.shape[-1]):
        response = A @ response
        peak = np.maximum(peak, np.abs(response[:, :d]))
    return peak.max(axis=0)


def _codes(options: ReadOptions, column: str) -> tuple[float | str, ...]:
    codes = options.na_values.get(column, ()) + options.na_values.get(None, ())
    numbers = [code for code in codes if not isinstance(code, str) and abs(code) <= LARGEST]
    # A code that has passed through single precision is no longer quite itself.
    single = np.array(numbers, dtype=np.float32).tolist()
    return tuple(dict.fromkeys([*numbers, *single, *(c for c in codes if isinstance(c, str))]))
