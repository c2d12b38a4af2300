"""What rows that a fit should have forgotten still do to it.

Their weights are small, but after a large change, or if the actions have since moved less, they
can outweigh the noise or the newer rows.
"""

from __future__ import annotations

import math

import numpy as np

from lqinfer.data.rows import Names, Transitions
from lqinfer.exceptions import Finding
from lqinfer.models.forgetting import HALF_LIVES, Forgetting
from lqinfer.models.gram import solve
from lqinfer.models.least_squares.regression import Regression
from lqinfer.models.weak_gains import PLAN_ONE
from lqinfer.support.finding_kinds import OLD_PLANT, STALE_EVIDENCE, TOLERATED_SHIFT

# On a steady plant, old rows that hold a share s of the evidence pull by about s standard errors.
_BEYOND_CHANCE = 6.0


def stale_findings(
    fit: Regression, latest: Transitions, forgetting: Forgetting, names: Names, n_seen: int
) -> list[Finding]:
    """Compare the fit with one to the `latest` transitions alone."""
    half_life, (q, d) = forgetting.half_life, fit.fitted.shape
    if n_seen == len(latest) or len(latest) + 1 < HALF_LIVES * half_life:
        return []
    weights = forgetting.weight(np.arange(len(latest))[::-1])
    weights *= fit.n_rows * (1 - forgetting.weight(1)) / (1 - forgetting.weight(n_seen))
    rows = fit.basis.apply(latest.values)
    products = rows.T @ (weights[:, None] * rows)
    pulls, shares = np.zeros((q, d)), np.zeros(q)
    for equations, U in fit.groups:
        if not U.size:
            continue
        to_errors = fit.to_residuals[:, equations]
        gram, score = U.T @ products[: 1 + q, : 1 + q] @ U, U.T @ products[: 1 + q] @ to_errors
        step, to_slopes = solve(gram, score), fit.basis.transform[:q, :q] @ U[1:]
        noise = (np.diag(to_errors.T @ products @ to_errors) - (step * score).sum(0)) / fit.n_rows
        variance = (to_slopes * solve(gram, to_slopes.T).T).sum(axis=1)
        known = ~fit.fitted[:, equations[0]]
        variance[known] = np.inf
        noise = np.maximum(noise, 1e-12 * np.diag(fit.noise[0])[equations]) + 1e-300
        pulls[:, equations] = np.abs(to_slopes @ step) / np.sqrt(np.outer(variance, noise))
        shares = np.maximum(shares, ~known * (1 - (to_slopes**2).sum(axis=1) / variance))
    old = f"transitions from over {HALF_LIVES} half-lives ago"
    excess = pulls / np.maximum(TOLERATED_SHIFT, _BEYOND_CHANCE * shares)[:, None]
    k, j = np.unravel_index(excess.argmax(), excess.shape)
    if excess[k, j] > 1:
        wait = half_life * math.log2(pulls[k, j] / max(1 - shares[k], 1e-6) / TOLERATED_SHIFT)
        problem = (
            f"The plant has changed, and {old} still move the effect of {names.columns[k]!r} on "
            f"{names.states[j]!r} by {pulls[k, j]:.2g} standard errors."
        )
        advice = (
            f"The fit will have forgotten them in about {max(wait, half_life):,.0f} more "
            "transitions. Or fit afresh to the latest rows."
        )
        return [OLD_PLANT(problem, advice)]
    if shares.max() < 0.5:
        return []
    problem = (
        f"Lately {names.columns[shares.argmax()]!r} has hardly moved freely, so "
        f"{shares.max():.0%} of the evidence on its effect comes from {old}. If the plant has "
        "changed since, the fit may not show it."
    )
    return [STALE_EVIDENCE(problem, f"Explore again; {PLAN_ONE}")]
