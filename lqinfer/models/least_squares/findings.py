"""Doubts about a least-squares fit, each saying what was seen and what to do next."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from lqinfer.bootstrap.groups import few_groups, group_sums, require_groups
from lqinfer.bootstrap.units import FEWEST_UNITS, unit_keys
from lqinfer.control.linalg import unit_diagonal
from lqinfer.control.stages import StageCosts
from lqinfer.data.clock import run_lengths
from lqinfer.data.rows import Transitions
from lqinfer.exceptions import (
    CoverageWarning,
    DataWarning,
    Finding,
    NotIdentifiedError,
)
from lqinfer.models.least_squares.plants import FittedModel
from lqinfer.models.weak_gains import PLAN_ONE, unclear_direction
from lqinfer.support.finding_kinds import (
    DOMINANT_UNIT,
    NEAR_UNIT_ROOT,
    UNCLEAR_DELAY,
    UNCLEAR_EFFECT,
    WEAK_EXCITATION,
)
from lqinfer.support.types import Array
from lqinfer.support.validation import listing

# Shorter horizons see little of a slow mode.
_LONG_HORIZON = 20
# A record that spans fewer of a mode's time constants cannot tell it from a unit root.
_TIME_CONSTANTS = 10


def refuse_degenerate(model: FittedModel) -> None:
    """Refuse data whose resampling would show far less uncertainty than there is."""
    if _all_episodes_alike(model.head) and len(model.head) == model.unit_sizes.total:
        raise NotIdentifiedError(
            "every episode is identical, so resampling them shows no uncertainty. "
            "Pass each recorded episode once"
        )
    if all(fit.noise_free.all() for fit in model.regressions):
        return
    if model.head.group is not None:
        require_groups(model.n_units)
    if model.n_units < FEWEST_UNITS:
        raise NotIdentifiedError(
            f"too few units: the bootstrap needs at least {FEWEST_UNITS} episodes or blocks, and "
            f"has {model.n_units}. Add data, or choose shorter blocks with unit="
        )
    fit = model.regressions[0]
    classical = np.outer(fit.slope_variance, np.diag(fit.noise[0]))
    if (classical > 0).any() and (fit.slopes[1:50].var(axis=0) <= 1e-10 * classical).all():
        raise NotIdentifiedError(
            "the units are identical, so resampling them shows no uncertainty. "
            "Pass each recorded episode once"
        )


def about_fit(model: FittedModel, cost: StageCosts, policies: Array) -> list[Finding]:
    # Little exploration, an unclear effect and an unclear direction call for the same advice.
    weak = [*_weak_excitation(model), *_unclear_effect(model)] or list(
        _unclear_direction(model, policies)
    )
    return [
        *weak,
        *_several_unit_roots(model, cost),
        *_unclear_delay(model),
        *_small_sample(model),
        *_dominant_unit(model),
        *_odd_data(model),
    ]


def _weak_excitation(model: FittedModel) -> Iterator[Finding]:
    weak = []
    for j, name in zip(model.first_effects, model.names.actions, strict=True):
        if not all(fit.slope_variance[j] for fit in model.regressions):
            continue
        own = [1 / np.sqrt(fit.slope_variance[j] * fit.n_rows) for fit in model.regressions]
        if any(
            part < 0.05 * fit.spread[j] for part, fit in zip(own, model.regressions, strict=True)
        ):
            steps = np.abs(np.diff(model.head.values[:, j]))
            if min(own) < 0.1 * np.median(steps):
                weak.append(name)
    if weak:
        yield WEAK_EXCITATION(
            f"The other columns predict the action {listing(weak)} almost perfectly, so the logs "
            "hold little exploration, and any flaw in the model is magnified in the gains.",
            f"Log again with independent random moves added to the action; {PLAN_ONE}",
        )


def _unclear_effect(model: FittedModel) -> Iterator[Finding]:
    d = model.residuals.shape[1]
    # With lags an action may take effect after a delay, so follow its step response.
    responses = [model.plants.B]
    for _ in range(2 * (model.design.depth - 1)):
        responses.append(model.plants.A @ responses[-1] + model.plants.B)
    B = np.concatenate([response[:, :, :d] for response in responses], axis=1)
    critical = -special.stdtrit(max(model.n_units - 1, 1), 0.01 / (d * B.shape[1]))

    def clear(effects: Array) -> Array:
        return np.abs(effects[0]) > critical * model.widening * effects[1:].std(axis=0) + 1e-300

    unclear = [model.names.actions[j] for j in np.flatnonzero(~clear(B).any(axis=(0, 1)))]
    subject = f"The effect of {listing(unclear)} on the states"
    modes = () if unclear or model.plants.B.shape[1] > 1 else _unstable_modes(model)
    if not all(clear(mode @ model.plants.B[:, 0]).any() for mode in modes):
        unclear, subject = ["mode"], "The actions' effect on an unstable mode"
    if unclear:
        yield UNCLEAR_EFFECT(
            f"{subject} cannot be told from zero, so the gains are weakly identified: even their "
            "sign may be wrong, and intervals may not hold their level.",
            f"Collect more data, with larger moves of the action; {PLAN_ONE}",
        )


def _unstable_modes(model: FittedModel) -> Array:
    """As rows, those that are clearly so."""
    roots, modes = np.linalg.eig(model.plants.A[0, 0].T)
    if not (beyond := np.abs(roots) - 1.02).max() > 0:
        return modes[:0]
    moves = np.einsum("ik,bij,kj->bk", modes, model.plants.A[1:100, 0], np.linalg.pinv(modes))
    return modes.T[beyond > 3 * model.widening * moves.std(axis=0)]


def _unclear_direction(model: FittedModel, policies: Array) -> Iterator[Finding]:
    n, p = len(model.names.states), len(model.names.actions)
    fit = model.regressions[0]
    back, moments = fit.basis.inverse(n + p), fit.products[: 1 + n + p, : 1 + n + p] / fit.n_rows
    cov = back.T @ (moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:])) @ back
    scaled, scale = unit_diagonal(cov)
    explained = scaled[n:, :n] @ np.linalg.lstsq(scaled[:n, :n], scaled[:n, n:], 1e-12)[0]
    exploration = scale[n:] * np.sqrt(np.maximum(np.diag(scaled[n:, n:] - explained), 0))
    # Where known entries stand in for exploration there may be none, so the log's own moves count.
    known = ~fit.fitted[n : n + p].any(axis=1)
    exploration = np.where(known, scale[n:], exploration)
    yield from unclear_direction(policies, cov[:n, :n], exploration, model.names.actions)


def _several_unit_roots(model: FittedModel, cost: StageCosts) -> Iterator[Finding]:
    """The replicas allow for one mode that the record is too short to tell from a unit root."""
    if (cost.horizon or np.inf) < _LONG_HORIZON or not model.shift.any():
        return
    errors = model.widening * model.regressions[0].slopes[1:].std(axis=0)
    if not (np.abs(model.shift) > errors + 1e-300).any():
        return
    roots = np.linalg.eigvals(model.plants.A[1:, 0].mean(axis=0))
    length = (
        run_lengths(model.head.episode).max()
        if model.head.episode[-1]
        else model.regressions[0].n_rows
    )
    if (count := np.count_nonzero(np.abs(1 - roots) * length < _TIME_CONSTANTS)) < 2:
        return
    yield NEAR_UNIT_ROOT(
        f"The plant has {count} modes near a unit root, and the record is too short to tell them "
        "apart. The intervals allow for the bias of least squares there, but some may still cover "
        "only 85% to 90% of the time.",
        "Log a longer record or more episodes, or give the entries that you know, as of an "
        "integrator, in LeastSquares(known_A=).",
    )


def _unclear_delay(model: FittedModel) -> Iterator[Finding]:
    if (rival := model.design.rival_delay) is not None:
        yield UNCLEAR_DELAY(
            f"The delay was chosen to be {model.design.delay}, but {rival} fits nearly as well, "
            "and the intervals do not allow for that choice.",
            f"Give the delay that you know, as in LeastSquares(delay={rival}), or log again with "
            "an action that changes more often.",
        )


def _small_sample(model: FittedModel) -> Iterator[Finding]:
    if model.head.group is not None:
        yield from few_groups(model.n_units)
    elif model.n_units < 8:
        yield Finding(
            "few units",
            CoverageWarning,
            f"Only {model.n_units} units are resampled, too few for the intervals to be exact.",
            "Aim for ten or more: add episodes, or choose shorter blocks with unit=.",
        )
    fit = min(model.regressions, key=lambda fit: fit.n_rows)
    if fit.n_rows < 3 * fit.n_coefficients:
        yield Finding(
            "few transitions",
            CoverageWarning,
            f"Only {fit.n_rows} transitions fit {fit.n_coefficients} coefficients for each state, "
            "too few for the intervals to be exact.",
            f"Collect at least {5 * fit.n_coefficients}, or use fewer states or lags.",
        )


def _dominant_unit(model: FittedModel) -> Iterator[Finding]:
    if model.n_units < FEWEST_UNITS or all(fit.noise_free.all() for fit in model.regressions):
        return
    if model.unit_sizes.share > max(0.25, 2 / model.unit_sizes.count):
        held = f"{model.unit_sizes.share:.0%} of the transitions"
        advice = (
            "Resample blocks instead, with unit='auto' or a block length."
            if model.head.group is None
            else "Log more of the other groups, or fit fewer episodes of that one."
        )
    elif len(model.regressions) == 1:
        by_unit = group_sums(model.influence**2, unit_keys(model.head, model.length))
        shares = by_unit.max(axis=0) / np.maximum(model.regressions[0].slope_variance, 1e-300)
        if shares.max() < 0.75:
            return
        held = f"{shares.max():.0%} of the evidence on {model.names.columns[shares.argmax()]!r}"
        advice = "Check that unit for faults, and log more episodes in which that column moves."
    else:
        return
    problem = f"One unit dominates: it holds {held}. Intervals may be too narrow."
    yield DOMINANT_UNIT(problem, advice)


def _odd_data(model: FittedModel) -> Iterator[Finding]:
    if all(fit.noise_free.all() for fit in model.regressions):
        yield Finding(
            "no noise",
            DataWarning,
            "The model fits every transition exactly, so the intervals have zero width.",
            "That is right for a noise-free simulation. Real logs should not do this.",
        )


def _all_episodes_alike(head: Transitions) -> bool:
    sizes = run_lengths(head.episode)
    if len(sizes) < 2 or (sizes != sizes[0]).any():
        return False
    values, n = head.values, sizes[0]
    return bool((values[n] == values[0]).all() and (values[n:] == values[:-n]).all())
