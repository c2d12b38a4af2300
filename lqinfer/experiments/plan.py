"""The plan of an experiment, and the doubts about it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lqinfer.controllers.costs import FittedPolicies
from lqinfer.exceptions import Finding, IdentificationWarning, ModelWarning
from lqinfer.experiments.criterion import terms_of
from lqinfer.experiments.loop import Loop, Start, loops_of
from lqinfer.experiments.ranges import Ranges
from lqinfer.experiments.search import Search
from lqinfer.experiments.stabilizing import offsets, runs_away, stabilizing_gain, too_weak
from lqinfer.support.resources import require_memory
from lqinfer.support.types import Array
from lqinfer.support.validation import listing

# Noisy runs are drawn to about this many steps in all.
_NOISY_STEPS, _FEWEST_RUNS, _MOST_RUNS = 12_000, 4, 40
# Past a growth of this many powers of e, the sums of products lose all their digits.
_MOST_GROWTH = 14.0
# A signal this many standard deviations from a limit passes it about one time in ten.
_CLOSE = 1.28
_WEAK = ("weak excitation", "unclear effect", "unclear direction", "few stabilized")


class Request(NamedTuple):
    """`counted` (episode, t) is 1 for each step that is run. Limits are rows of low and high.

    `gain` is None if it is to be chosen. Margins are `critical` standard deviations.
    """

    counted: Array
    limits: Array
    state_limits: Array
    start: Start
    gain: Array | None
    critical: float
    seed: int


class Plan(NamedTuple):
    """`signals` are the mean readings and total actions, and `spread` their standard deviations."""

    planned: Array
    gain: Array
    signals: Array
    spread: Array
    now: float
    after: float
    findings: list[Finding]


def plan_experiment(fit: FittedPolicies, request: Request) -> Plan:
    (episodes, steps), p = request.counted.shape, len(fit.names.actions)
    n_runs = int(np.clip(_NOISY_STEPS // (episodes * steps), _FEWEST_RUNS, _MOST_RUNS))
    n, rng = fit.n_states, np.random.default_rng(request.seed)
    per_step = 100 * (n + p) + 12 * n * (n + p) * fit.n_logged_states * bool(fit.ensemble._filter)
    require_memory(episodes * (steps + 1) * per_step, "This experiment", "Plan fewer steps.")
    gain, loops = _held(fit, request)
    loop, terms = loops[0], terms_of(fit, _fitted_steps(fit, request))
    scatter = loop.scatter(n_runs * episodes, steps, rng).reshape(n_runs, episodes, steps + 1, -1)
    for term in terms:
        term.expect(scatter)
    box = request.limits[:, None] + offsets(
        fit, loop, gain, request.limits, request.state_limits, steps
    )
    search = Search(loop, terms, box, (episodes, steps, p))
    variances = loop.variances(steps)

    def margins(planned: Array) -> Array:
        # One allowance for the model's error at all times, since its peaks move with the plan.
        usual = np.quantile(_model_errors(loops, planned), 0.9, axis=(0, 1))
        return request.critical * np.sqrt(variances + usual**2)

    ranges = _ranges(fit, request, gain, variances)
    if ranges.binding:
        cautious = search.cautious(ranges)
        reachable, findings = _reachable(fit, ranges, search.signals(cautious))
        planned = search.planned(search.within(reachable, cautious, margins, rng))
    else:
        planned, findings = search.planned(search.free(rng)), []
    path = loop.path(planned)
    signals, spread = (
        path @ loop.to_signals,
        np.sqrt(variances + _model_errors(loops, planned) ** 2),
    )
    findings = findings or list(_close_calls(fit, ranges, signals, spread))
    findings += _rough(fit, loops, steps)
    after = np.mean([sum(term.after(path + draw) for term in terms) for draw in scatter])
    return Plan(planned, gain, signals, spread, sum(t.now for t in terms), float(after), findings)


def _held(fit: FittedPolicies, request: Request) -> tuple[Array, list[Loop]]:
    """The gain that the experiment runs under, and the loops that it closes."""
    steps, gain = request.counted.shape[1], request.gain
    if gain is None:
        gain = np.zeros((1, len(fit.names.actions), fit.n_logged_states))
        if runs_away(loops_of(fit, gain, request.start), steps):
            gain = stabilizing_gain(fit, request.start, request.limits, steps)
    loops = loops_of(fit, gain, request.start)
    if loops[0].growth(steps) > _MOST_GROWTH:
        how = "under this gain" if gain.any() else "without feedback"
        raise ValueError(
            f"the fitted plant runs away within {steps:,} steps {how}. Leave gain at 'auto' for "
            "one that stabilizes it, or plan short runs with episode_length="
        )
    return gain, loops


def _fitted_steps(fit: FittedPolicies, request: Request) -> Array:
    """A new episode loses the steps that its first state needs for its past values."""
    counted, model = request.counted.copy(), fit.ensemble
    if not request.start.continues and fit.plants.A.shape[1] == 1:
        counted[:, : model._lags + model._delay - 1] = 0
    return counted


def _ranges(fit: FittedPolicies, request: Request, gain: Array, variances: Array) -> Ranges:
    """The box of planned actions already limits an action that the gain leaves alone."""
    d, counted = fit.n_logged_states, request.counted > 0
    free = np.array([[-np.inf], [np.inf]])
    ends = np.hstack([request.state_limits, np.where(gain.any(axis=(0, 2)), request.limits, free)])
    usual = 3 * np.sqrt(variances.max(axis=0))
    if fit.logged_range is not None:
        usual = np.fmax(usual, np.ptp(fit.logged_range[:, : len(usual)], axis=0) / 2)
    half = (ends[1] - ends[0]) / 2
    room = np.where(np.isfinite(half), half, np.where(usual > 0, usual, 1.0))
    run = np.zeros((len(counted), *variances.shape), dtype=bool)
    run[:, 0, :d], run[:, 1:, :d], run[:, :-1, d:] = True, counted[..., None], counted[..., None]
    return Ranges(np.where(run, ends[0], -np.inf), np.where(run, ends[1], np.inf), room)


def _model_errors(loops: list[Loop], planned: Array) -> Array:
    """The standard deviation that the model's error gives each signal; a few runaways aside."""
    with np.errstate(all="ignore"):
        own, *others = (loop.path(planned) @ loop.to_signals for loop in loops)
        errors = np.nan_to_num(np.abs(np.stack(others, axis=-1) - own[..., None]), nan=1e100)
    errors.sort()
    return np.minimum(errors[..., int(0.683 * len(others))], 1e100)


def _reachable(fit: FittedPolicies, ranges: Ranges, safest: Array) -> tuple[Ranges, list[Finding]]:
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


def _close_calls(
    fit: FittedPolicies, ranges: Ranges, signals: Array, spread: Array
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


def _rough(fit: FittedPolicies, loops: list[Loop], steps: int) -> Iterator[Finding]:
    advice = "Run a short experiment first, add it with partial_fit, and plan the rest then."
    lost = np.mean([loop.growth(steps) > np.log(100) for loop in loops[1:]])
    if lost > 0.1 and loops[0].growth(steps) < np.log(10):
        problem = (
            f"In this experiment {lost:.0%} of the replica plants run away, so the true one may."
        )
        yield Finding("may run away", ModelWarning, problem, advice)
    elif any(finding.check in _WEAK for finding in fit.doubts):
        problem = "The gains are weakly identified, so the plan's states and costs are rough."
        yield Finding("rough plan", IdentificationWarning, problem, advice)


def _named(names: tuple[str, ...], marked: Array) -> str:
    return listing([names[j] for j in np.flatnonzero(marked.any(axis=(0, 1)))])
