"""Variation that the logs show or hint at, and that the model in use leaves out."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lqinfer.control.riccati import action_curvatures
from lqinfer.control.stages import StageCosts
from lqinfer.data.rows import Names, Rows, Transitions
from lqinfer.exceptions import Finding, Trait
from lqinfer.models.ensemble import PlantEnsemble
from lqinfer.models.forgetting import remembered
from lqinfer.models.variation_evidence import DECISIVE, Evidence, earlier, evidence_in
from lqinfer.support.finding_kinds import TOLERATED_SHIFT, UNFITTED_VARIATION
from lqinfer.support.types import Array

# A regression on this many rows leaves about the innovations of a filter.
_LAGS_FOR_FILTER = 4
# In standard errors, for a sign that is already beyond chance.
_CONFIRMING = 2.5
# A square counts for at most this many times its mean.
_WILDEST, _FEWEST_ROWS = 25.0, 20


def unfitted(rows: Rows | None, names: Names, plants: PlantEnsemble) -> Evidence | None:
    """That of a kind which these plants do not have, if it is beyond doubt and matters."""
    found, fitted = plants.variation_seen, plants.variation and plants.variation.per
    if not found and rows and not plants.structure.n_stages and fitted != "episode":
        lags = max(plants.lags, _LAGS_FOR_FILTER if plants.filter else 1)
        if half_life := plants.structure.half_life:
            rows = rows[-remembered(half_life) :]
        head = rows.transitions(names)[0]
        found = evidence_in(head, names, lags, plants.delay)
        shown = found and found.per == "step" and found.p_value <= DECISIVE
        if found and shown and plants.filter and (innovations := plants.residuals):
            column = head.values[:, names.columns.index(found.column)]
            if not _grow_with(innovations, head, column, lags + plants.delay):
                return None
    if not found or found.p_value > DECISIVE or found.per == fitted or found.in_intercept:
        return None
    # A spread lowers the gains by up to its square, which is set against the fit's own error.
    effects = found.varying(np.concatenate([plants.A[..., : len(names.states)], plants.B], axis=-1))
    errors = np.linalg.norm(effects[1:].std(axis=0), axis=0)
    if not (found.spreads**2 * np.linalg.norm(effects[0], axis=0) > TOLERATED_SHIFT * errors).any():
        return None
    if fitted:
        return replace(found, obstacle="it takes one kind of variation at a time")
    if plants.filter or plants.structure.depth > 1:
        return replace(found, obstacle="it needs exact readings of the whole state, and no delay")
    return found


def _grow_with(innovations: Transitions, head: Transitions, column: Array, n_lags: int) -> bool:
    """Whether the filter's own errors grow with a column of `head`, at any of these lags.

    A regression on a few rows is biased by what it leaves out, so its errors grow with large moves
    even where nothing varies.
    """
    places = (own.episode * 2**32 + own.stage for own in (head, innovations))
    _, rows, theirs = np.intersect1d(*places, return_indices=True)
    if len(rows) < _FEWEST_ROWS:
        return True
    errors = innovations.values[theirs]
    sizes = np.vecdot(errors, errors @ np.linalg.pinv(errors.T @ errors / len(rows)))
    both = np.square(np.column_stack([column, column - column.mean()]))
    lagged = [both, *(earlier(head, both, lag)[0] for lag in range(1, n_lags))]
    squares = np.hstack(lagged)[rows]
    squares = np.minimum(squares, _WILDEST * squares.mean(axis=0))
    terms = (squares - squares.mean(axis=0)) * (sizes - sizes.mean())[:, None]
    return bool((terms.sum(axis=0) > _CONFIRMING * np.linalg.norm(terms, axis=0)).any())


def unfitted_finding(found: Evidence, names: Names) -> Finding:
    pairs = zip(names.actions, found.spreads[len(names.states) :], strict=True)
    sizes = [f"{spread:.0%} for {name!r}" for name, spread in pairs if spread >= 0.005]
    seen = (
        f"The errors grow with {found.column!r}, as if its effect varied from step to step"
        if found.per == "step"
        else f"The effect of {found.column!r} differs from episode to episode"
    )
    size = f" (a standard deviation of about {', '.join(sizes)})" * bool(sizes)
    problem = (
        f"{seen}{size}. The model leaves that out, so its gains are those for the mean plant, "
        "which may be too high, and its costs too low."
    )
    advice = (
        "Judge a controller with assess(), which allows for this spread. RandomCoefficients is no "
        f"cure: {found.obstacle}."
        if found.obstacle
        else f'Refit with RandomCoefficients(per="{found.per}").'
    )
    finding = UNFITTED_VARIATION(problem, advice)
    # No other flaw makes the episodes differ at random.
    return replace(finding, explained_by=Trait.GROSS) if found.in_no_order else finding


def allowing_for_hints(
    policies: Array, values: Array, plants: PlantEnsemble, cost: StageCosts, n_rows: int, seed: int
) -> Array:
    """The policies, with replicas that also scatter by what hinted variation would change.

    Variation too slight to be shown can move the best gains by a standard error. A variance in an
    action's effect adds to the cost's curvature in that action. `values` are the estimate's P.
    """
    if not (seen := plants.variation_seen) or not seen.hinted.any():
        return policies
    # The hint is from the first rows, and must not outgrow the standard errors of a long stream.
    variances = seen.hinted * np.sqrt(seen.n_rows / max(n_rows, seen.n_rows))
    B, d = plants.batch.B[0], len(seen.spreads) - len(variances)
    curvatures = action_curvatures(B, cost, values)
    varying = seen.varying(B[:, :d])
    added = cost.discount * variances * (varying * (values[1:, :d, :d] @ varying)).sum(axis=1)
    added = added.clip(0)
    about = policies[0].copy()
    about[..., plants.n_states] += seen.origins
    shrinking = np.linalg.inv(curvatures + added[..., None] * np.eye(len(variances)))
    changes = np.einsum("tij,tj,tjk->jtik", shrinking, added, about)
    draws = np.random.default_rng([seed, 0, d]).standard_normal((len(policies), len(variances)))
    draws[0] = 0
    return np.asarray(policies + np.tensordot(draws, changes, 1))
