"""What a plan cannot promise."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from lqinfer.analysis.excitation import ExcitedLoop
from lqinfer.diagnostics.ranges import stray
from lqinfer.exceptions import Finding, IdentificationWarning, ModelWarning, Trait
from lqinfer.experiments.ranges import SignalLimits
from lqinfer.experiments.stabilizing import too_weak
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.support.finding_kinds import BEYOND_LOGS
from lqinfer.support.types import Array
from lqinfer.support.validation import listing

# A signal this many standard deviations from a limit passes it about one time in ten.
_CLOSE = 1.28
# An experiment is meant to pass the logged range, but not by this many times its width.
_FAR = 2.0
# Chance and the small-sample corrections seldom put the replicas' excess cost this far above.
_UNDERSTATED = 4.0


def reachable(
    fit: FittedPolicies, ranges: SignalLimits, safest: Array
) -> tuple[SignalLimits, list[Finding]]:
    """The ranges, widened where the start leaves no way to keep to them yet."""
    d, outside = fit.n_logged_states, ranges.excess(safest) != 0
    if not outside.any():
        return ranges, []
    if actions := _named(fit.names.actions, outside[..., d:]):
        raise too_weak(actions)
    states, last = _named(fit.names.states, outside), np.flatnonzero(outside.any(axis=(0, 2)))[-1]
    if last > outside.shape[1] / 2:
        raise ValueError(
            f"no actions within limits were found that keep {states} within state_limits from "
            "this start. Widen either, or give another initial_state"
        )
    problem = f"From this start, {states} cannot be kept within state_limits until step {last + 1}."
    advice = "Begin inside them, and give that state as initial_state."
    early = np.arange(outside.shape[1])[:, None] <= last
    slack = 0.02 * ranges.room * early * outside.any(axis=(0, 1))
    return ranges.admitting(safest, slack), [
        Finding("start outside", ModelWarning, problem, advice)
    ]


def close_calls(
    fit: FittedPolicies, ranges: SignalLimits, signals: Array, spread: Array
) -> Iterator[Finding]:
    d = fit.n_logged_states
    close = np.minimum(signals - ranges.low, ranges.high - signals) < _CLOSE * spread
    if states := _named(fit.names.states, close[..., :d]):
        yield Finding(
            "close to state limits",
            ModelWarning,
            f"The predicted {states} stays within state_limits, but noise, the start or the "
            "model's error may well take the true one outside.",
            "See lower and upper. Widen state_limits, give initial_state, or hold the plant with "
            "gain=.",
        )
    if actions := _named(fit.names.actions, close[..., d:]):
        yield Finding(
            "close to limits",
            ModelWarning,
            f"The gain may well ask for more of {actions} than its limits allow, and while an "
            "action is clipped the gain may not hold the plant.",
            "Widen the limits, give initial_state, or give a gentler gain=.",
        )


def far_from_the_logs(
    fit: FittedPolicies, state_limits: Array, signals: Array
) -> Iterator[Finding]:
    """Only on a side where the user has set no limit."""
    if fit.logged_range is None:
        return
    d = fit.n_logged_states
    logged, reach = fit.logged_range[:, :d], np.array([signals.min(0), signals.max(0)])[:, :d]
    beyond = (reach - logged) * [[-1], [1]] > _FAR * np.ptp(logged, axis=0)
    if strays := [
        stray(fit.names.states[j], reach[side, j], *logged[:, j])
        for side, j in np.argwhere(beyond & np.isinf(state_limits))[:4]
    ]:
        problem = f"The plan takes {', '.join(strays)}. The logs say nothing of the plant there."
        advice = "Give the range that is safe as state_limits=(low, high)."
        yield BEYOND_LOGS(problem, advice)


def understated(now: float, replicas: float) -> Iterator[Finding]:
    """The plan takes the model to be right, where the replicas' excess cost does not."""
    if replicas > _UNDERSTATED * now > 0:
        yield Finding(
            "understated cost",
            ModelWarning,
            f"The replicas put the excess cost at {replicas:.3g}, but the plan, which takes the "
            f"model's errors to be small and its noise white, at {now:.3g}. So the cost after the "
            "experiment is likely too low as well.",
            "Mend what diagnostics() lists, or run a short experiment first and plan again.",
        )


def outpaced(now: float, after: float) -> Iterator[Finding]:
    """Only a fit that forgets can know less after an experiment."""
    if after > 1.1 * now:
        yield Finding(
            "outpaced",
            IdentificationWarning,
            "Old rows fade faster than this experiment teaches, so the excess cost will rise.",
            "Widen the limits, or refit with a longer half_life.",
        )


def rough(fit: FittedPolicies, loops: list[ExcitedLoop], steps: int) -> Iterator[Finding]:
    advice = "Run a short experiment first, add it with partial_fit, and plan the rest then."
    lost = np.mean([loop.growth(steps) > np.log(100) for loop in loops[1:]])
    if lost > 0.1:
        problem = (
            f"In this experiment {lost:.0%} of the replica plants run away, so the true one may."
        )
        yield Finding("may run away", ModelWarning, problem, advice)
    if any(Trait.WEAK in finding.traits for finding in fit.all_findings):
        problem = (
            "The gains are weakly identified, so the plan's states are rough, and its "
            "costs may be many times too low."
        )
        yield Finding("rough plan", IdentificationWarning, problem, advice)


def _named(names: tuple[str, ...], marked: Array) -> str:
    return listing([names[j] for j in np.flatnonzero(marked.any(axis=(0, 1)))])
