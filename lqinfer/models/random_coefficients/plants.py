"""From the summed scores to every replica's plant and its variation."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lqinfer.bootstrap.units import described, unit_in_use
from lqinfer.control.variation import Variation
from lqinfer.exceptions import CoverageWarning, Finding
from lqinfer.models.ensemble import PlantEnsemble
from lqinfer.models.random_coefficients.episodes import EpisodeFit
from lqinfer.models.random_coefficients.stream import VariationStream
from lqinfer.support.types import Array

_MOST_NAMED = 6


def varied_plants(stream: VariationStream, plain: PlantEnsemble) -> PlantEnsemble:
    """`plain` is least squares' fit to the same logs, which keeps its first states and findings."""
    state, bootstrap, d = stream.completed, stream.bootstrap, plain.n_states
    fit, sums = state.fit, state.sums
    assert fit and sums and state.tail
    whole = state.length >= 1000 and not isinstance(state.unit, int)
    unit = unit_in_use(state.length, sums.sizes, int(state.tail.episode[-1]) + 1, whole)
    inflation = sums.sizes.total / max(sums.sizes.total - fit.n_fitted, 1)
    resampling = bootstrap.resampling(sums.sizes, unit, inflation)
    scores = sums.rescaled
    if bootstrap.correction:
        # Widened here, before the gains bend the error.
        scores = resampling.widened(scores)
        resampling = resampling._replace(widening=1.0)
    mean, noise, variation = fit.moved(scores, sums.information)
    variation = replace(variation, factors=fit.frame.deviations(variation.factors))
    tables, E = fit.frame.plants(mean, plain.disturbance_mean)
    facts = {
        "Model": f"random coefficients, per {state.per}",
        "Variation": _sizes(variation, tables[0], state),
        "Units resampled": described(resampling.n_units, unit),
    }
    return replace(
        plain,
        A=tables[..., :d],
        B=tables[..., d:-1],
        intercept=tables[..., -1],
        E=E,
        noise_cov=fit.frame.loading @ noise @ fit.frame.loading.T,
        variation=variation,
        resampling=resampling,
        facts={**plain.facts, **facts},
        findings=[*plain.findings, *_little_data(state)],
    )


def _sizes(variation: Variation, mean: Array, state: VariationStream) -> str:
    """The coefficients that clearly vary, the clearest first; or else the likeliest to."""
    variances, names = np.einsum("bk,bkij->bij", variation.signs, variation.factors**2), state.names
    variances = variances if state.per == "episode" else variances[..., :-1]
    errors = variances[1:].std(axis=0) + 1e-300
    order = np.argsort(-variances[0] / errors, axis=None)
    n_clear, parts = int((variances[0] > 2.5 * errors).sum()), []
    columns = (*names.states, *names.actions)
    for place in order[: np.clip(n_clear, 1, _MOST_NAMED)]:
        i, j = np.unravel_index(place, errors.shape)
        what = f"effect of {columns[j]} on" if j < len(columns) else "intercept of"
        bounds = variances[0, i, j] + np.array([0, -1.96, 1.96]) * errors[i, j]
        size, low, high = np.sqrt(bounds.clip(0))
        parts.append(
            f"{what} {names.states[i]}: mean {mean[i, j]:.3g}, sd {size:.3g} "
            f"({low:.3g} to {high:.3g})"
        )
    return "; ".join(parts + [f"and {n_clear - _MOST_NAMED} more"] * (n_clear > _MOST_NAMED))


def _little_data(state: VariationStream) -> list[Finding]:
    assert state.fit and state.sums and state.tail
    if isinstance(state.fit, EpisodeFit):
        count, noun = int(state.tail.episode[-1]) + 1, "episodes"
        enough = max(30, 5 * len(state.fit.root))
    else:
        count, noun, enough = state.sums.sizes.total, "transitions", 20 * state.fit.n_fitted
    problem = (
        f"Only {count:,} {noun} show how the coefficients vary, too few for the intervals to be "
        "exact."
    )
    return [Finding(f"few {noun}", CoverageWarning, problem, f"Log {enough:,} or more.")] * (
        count < enough
    )
