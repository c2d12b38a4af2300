"""Doubts about a hidden-state fit, each saying what was seen and what to do next."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from lqinfer.bootstrap.groups import GroupSizes, few_groups, require_groups
from lqinfer.bootstrap.scheme import Resampling
from lqinfer.bootstrap.units import FEWEST_UNITS, Sizes
from lqinfer.compiled.kalman import System
from lqinfer.control.stages import StageCosts
from lqinfer.data.rows import Names
from lqinfer.exceptions import (
    CoverageWarning,
    DataWarning,
    Finding,
    IdentificationWarning,
    ModelWarning,
    NotIdentifiedError,
)
from lqinfer.models.ensemble import PlantEnsemble
from lqinfer.models.hidden_state.form import step_responses
from lqinfer.models.hidden_state.order import DOUBTFUL, is_exact
from lqinfer.models.hidden_state.pilot import Pilot
from lqinfer.models.hidden_state.search import negligible
from lqinfer.models.hidden_state.signals import Series
from lqinfer.models.hidden_state.stream import BLOCK_ROWS, ScoreSums
from lqinfer.models.stability import few_stabilized
from lqinfer.models.structure import hidden_state_with
from lqinfer.models.timing import Timing
from lqinfer.models.weak_gains import PLAN_ONE
from lqinfer.support.finding_kinds import (
    DOMINANT_UNIT,
    NO_ORDER_FITS,
    NOT_CONVERGED,
    SHIFTED_ACTIONS,
    UNCLEAR_EFFECT,
    UNCLEAR_ORDER,
)
from lqinfer.support.types import Array
from lqinfer.support.validation import listing

_ENOUGH_UNITS = 8
_READINGS_PER_PARAMETER = 10
# In a reading's standard deviations.
_ROUNDING = 1e-10
_CANCELS = 0.03
_NEARLY_UNSTABLE = 0.99


def require_units(units: Sizes) -> None:
    if isinstance(units, GroupSizes):
        require_groups(units.count)
    if units.count < FEWEST_UNITS:
        raise NotIdentifiedError(
            f"too few units: {units.count} cannot be resampled, and at least {FEWEST_UNITS} are "
            "needed. Add data, or give HiddenState(unit='auto')"
        )


def about_search(pilot: Pilot, chosen: bool, streamed: bool) -> Iterator[Finding]:
    """`chosen` says that the order was left to the search. A `streamed` fit has no rivals."""
    choice, order = pilot.choice, pilot.form.order

    def model(option: str) -> str:
        return hidden_state_with(option, pilot.timing.longest)

    if not choice.remaining < negligible(pilot.form):
        lower = (
            f"Try {model(f'order={order - 1}')}, and see"
            if order > len(pilot.form.indices)
            else "See"
        )
        yield NOT_CONVERGED(
            f"The fit of order {order} did not converge: it may still be "
            f"{np.sqrt(choice.remaining):.1f} standard errors from the best.",
            f"{lower} with validate() whether the model forecasts well.",
        )
    if choice.may_be_late:
        yield SHIFTED_ACTIONS(
            "Each action explains the step into its own row. That was fitted as feedthrough, but "
            "actions logged on the row that they led to would explain it as well, and the plant "
            "would then answer a step later than the model does.",
            "If so, read the log with action_shift=1. If readings do answer at once, give "
            f"{model('feedthrough=True')}.",
        )
    if choice.overruled:
        yield NO_ORDER_FITS(
            f"No order that was tried explains the logs fully. Order {choice.overruled} predicts "
            f"one step best, but order {order} was taken, as it forecasts better many steps ahead. "
            "The intervals leave out the model's own error.",
            "If the plant is unstable without its controller, give "
            f"{model(f'order={choice.overruled}')}. Compare the two with validate() on other logs.",
        )
    elif chosen and streamed and choice.to_higher < DOUBTFUL:
        yield UNCLEAR_ORDER(
            f"Order {order} was chosen, but there are signs of a further, weak state "
            f"(p = {choice.to_higher:.1g}). The intervals take the order as known.",
            f"See whether {model(f'order={order + 1}')} moves the step response, or log more.",
        )
    if not chosen and choice.to_lower > 0.01:
        yield Finding(
            "order too high",
            IdentificationWarning,
            f"A model of order {order - 1} fits as well as this one of order {order}. The extra "
            "state can hardly be observed, so the gains mean little, though responses may hold.",
            "Leave the order to be chosen.",
        )


def about_sample(
    pilot: Pilot, names: Names, units: Sizes, shares: Array, noise: Array, head: Series
) -> Iterator[Finding]:
    """`shares` are the replicas', and `noise` is the innovations' covariance on `head`."""
    form = pilot.form
    if is_exact(noise) and _noise_free(head, form.n_states):
        yield Finding(
            "no noise",
            DataWarning,
            "The model predicts every reading exactly, so the intervals have no width.",
            "That is right for a noise-free simulation, but not for real logs.",
        )
        return
    if isinstance(units, GroupSizes):
        yield from few_groups(units.count)
    elif units.count < _ENOUGH_UNITS:
        problem = f"The intervals rest on only {units.count} units, and may not hold their level."
        yield Finding("few units", CoverageWarning, problem, "Add data, or give a shorter unit=.")
    needed = -(-_READINGS_PER_PARAMETER * form.size // len(form.indices))
    if units.total < needed:
        yield Finding(
            "few transitions",
            CoverageWarning,
            f"The model has {form.size} parameters and only {units.total} transitions to fit them, "
            "so the intervals may not hold their level.",
            f"Collect at least {needed}.",
        )
    by_input = shares.reshape(form.order, -1).max(axis=0)
    if by_input.max() > 0.75:
        inputs = [*(names.actions[j] for j, _ in pilot.timing.taps), *names.disturbances]
        name = inputs[int(by_input.argmax())]
        yield DOMINANT_UNIT(
            f"One stretch of the logs holds {by_input.max():.0%} of the evidence on the effect of "
            f"{name!r}, so the intervals may be too wide or too narrow.",
            "Log more stretches in which that column moves.",
        )


def _noise_free(head: Series, lags: int) -> bool:
    """Whether so many past rows give every reading, but for the rounding of a double.

    The likelihood cannot tell, since its floor on the noise is far above that of a good encoder.
    """
    y, now = head.signals.y, np.flatnonzero(head.age >= lags)
    both = np.hstack([y, head.signals.u])
    table = np.hstack([y[now], *(both[now - back] for back in range(1, lags + 1))])
    table = table[~np.isnan(table).any(axis=1)]
    readings, past = np.hsplit(table, [y.shape[1]])
    errors = readings - past @ np.linalg.lstsq(past, readings)[0]
    return len(past) > past.shape[1] and bool(np.abs(errors).max() < _ROUNDING)


def about_effects(
    names: Names, timing: Timing, systems: System, resampling: Resampling
) -> Iterator[Finding]:
    """Actions whose step response cannot be told from zero at any step."""
    some, p = System(*(matrix[:101] for matrix in systems)), len(names.actions)
    critical = -special.stdtrit(min(resampling.df, 1e9), 0.002 / len(names.states))
    critical *= resampling.widening / special.ndtri(0.75)
    # Most effects show within the first few steps.
    for steps in (2, 30):
        responses = step_responses(some, timing, steps + timing.longest).reshape(len(some.A), -1, p)
        spread = np.median(np.abs(responses[1:] - responses[0]), axis=0)
        if (clear := (np.abs(responses[0]) > critical * spread).any(axis=0)).all():
            return
    unclear = [name for name, seen in zip(names.actions, clear, strict=True) if not seen]
    yield UNCLEAR_EFFECT(
        f"No effect of {listing(unclear)} stands out from the noise, so its gains may have "
        "even the wrong sign, and their intervals may not hold their level.",
        f"Log larger moves of that action; {PLAN_ONE} If it acts late and you named the model, "
        "give it delay='auto'.",
    )


def about_gains(plants: PlantEnsemble, cost: StageCosts, policies: Array) -> list[Finding]:
    found = list(_drifting_mode(plants, cost, _NEARLY_UNSTABLE))
    # Replicas fail alike if the pole is just inside the unit circle, and theirs just outside.
    if found and not any(few_stabilized(plants, cost, policies)):
        found = list(_drifting_mode(plants, cost, 1.0))
    first = np.delete(policies[:, 0, :, : plants.n_states], plants.drift_states, axis=-1)
    sides = [np.mean(side, axis=0) for side in (first[1:] > first[0], first[1:] < first[0])]
    moving = first[1:].std(axis=0) > 1e-6 * np.abs(first[0])
    if not found and (np.maximum(*sides)[moving] > 0.975).any():
        problem = (
            "Nearly all replicas of a gain fall to one side of its estimate. The logs fix the "
            "model too loosely for the intervals to be trusted."
        )
        advice = f"Log more and larger moves; {PLAN_ONE} Or fit a lower order than the summary's."
        found.append(Finding("lopsided replicas", CoverageWarning, problem, advice))
    return found


def _drifting_mode(plants: PlantEnsemble, cost: StageCosts, least: float) -> Iterator[Finding]:
    """A pole this large beside one of the filter's, which a stationary gain must tame."""
    if cost.horizon is not None or plants.drift_states or plants.filter is None:
        return
    A, L = plants.A[0], plants.filter.predictor_gain[0]
    poles, beside = np.linalg.eigvals(A), np.linalg.eigvals(A - L @ np.eye(*L.shape[::-1]))
    unstable = poles[np.abs(poles) * np.sqrt(cost.discount) >= least]
    if len(drifting := unstable[np.abs(unstable[:, None] - beside).min(axis=1) < _CANCELS]):
        yield Finding(
            "drifting mode",
            ModelWarning,
            f"The model has a pole at the edge of stability (of size {np.abs(drifting).max():.4f}) "
            "that may only stand for slow drift, as of a room's temperature, or for an offset in "
            "each episode. With horizon=None the gain must stabilize it, which can cost much of "
            "its margin.",
            f"Unless the plant does integrate, give {hidden_state_with('drift=True', plants.delay)}"
            ", or log the drift's cause as a disturbance.",
        )


def about_stream(sums: ScoreSums, n_skipped: int) -> Iterator[Finding]:
    if n_skipped:
        problem = f"The first {n_skipped:,} rows could not fix a model, and were left out."
        advice = "That does no harm if the plant was merely at rest."
        yield Finding("skipped rows", DataWarning, problem, advice)
    if sums.strain > 25:
        yield NOT_CONVERGED(
            f"The rows after the first {BLOCK_ROWS:,} call for a different model, and a stream "
            "refines its first model by small steps only. The estimate may be off.",
            "If the plant changed, fit each part alone. If not, put the liveliest logs first.",
        )
