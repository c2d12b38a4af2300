"""From a fit and a request to the plan of an experiment."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lqinfer.analysis.excitation import ExcitedLoop
from lqinfer.exceptions import Finding
from lqinfer.experiments import doubts
from lqinfer.experiments.criterion import terms_of
from lqinfer.experiments.loop import loops_of
from lqinfer.experiments.ranges import SignalLimits
from lqinfer.experiments.search import InputSearch
from lqinfer.experiments.stabilizing import offsets, runs_away, stabilizing_gain, wanders_off
from lqinfer.experiments.start import InitialCondition
from lqinfer.experiments.terms import Term
from lqinfer.laws.limits import no_limits
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.support.resources import require_memory
from lqinfer.support.types import Array

# Noisy runs are drawn to about this many steps in all.
_NOISY_STEPS, _FEWEST_RUNS, _MOST_RUNS = 12_000, 4, 40
# Past a growth of this many powers of e, or with features this large, sums lose all their digits.
_MOST_GROWTH, _MOST_SIZE = 12.0, 1e7
# The share of unstable replicas from which a plant counts as unstable.
_SURE = 0.9


class ExperimentRequest(NamedTuple):
    """`counted` (episode, t) is 1 for each step that is run. Limits are rows of low and high.

    `gain` is None if it is to be chosen. Margins are `critical` standard deviations.
    """

    counted: Array
    limits: Array
    state_limits: Array
    start: InitialCondition
    gain: Array | None
    critical: float
    seed: int


class ExperimentPlan(NamedTuple):
    """`signals` are the mean readings and total actions, and `spread` their standard deviations."""

    planned: Array
    gain: Array
    signals: Array
    spread: Array
    now: float
    after: float
    findings: list[Finding]


def plan_experiment(fit: FittedPolicies, request: ExperimentRequest) -> ExperimentPlan:
    (episodes, steps), p = request.counted.shape, len(fit.names.actions)
    n_runs = int(np.clip(_NOISY_STEPS // (episodes * steps), _FEWEST_RUNS, _MOST_RUNS))
    n, rng = fit.n_states, np.random.default_rng(request.seed)
    per_step = 100 * (n + p) + 12 * n * (n + p) * fit.n_logged_states * bool(fit.filter)
    require_memory(episodes * (steps + 1) * per_step, "This experiment", "Plan fewer steps.")
    gain, loops, box = _held(fit, request)
    loop, terms = loops[0], terms_of(fit, _fitted_steps(fit, request))
    scatter = loop.scatter(n_runs * episodes, steps, rng).reshape(n_runs, episodes, steps + 1, -1)
    for term in terms:
        term.expect(scatter)
    search = InputSearch(loop, terms, box, (episodes, steps, p))
    _require_comparable(loop, terms, box, episodes)
    variances = loop.variances(steps)

    def margins(planned: Array) -> Array:
        # One allowance for the model's error at all times, since its peaks move with the plan.
        usual = np.quantile(_model_errors(loops, planned), 0.9, axis=(0, 1))
        return request.critical * np.sqrt(variances + usual**2)

    ranges = _ranges(fit, request, gain, variances)
    if ranges.binding:
        cautious = search.cautious(ranges)
        reachable, findings = doubts.reachable(fit, ranges, search.signals(cautious))
        planned = search.planned(search.within(reachable, cautious, margins, rng))
    else:
        planned, findings = search.planned(search.free(rng)), []
    path = loop.path(planned)
    signals = path @ loop.to_signals
    spread = np.sqrt(variances + _model_errors(loops, planned) ** 2)
    findings = findings or list(doubts.close_calls(fit, ranges, signals, spread))
    findings += doubts.far_from_the_logs(
        fit, request.state_limits, signals[:, :-1][request.counted > 0]
    )
    findings += doubts.rough(fit, loops, steps)
    after = np.mean([sum(term.after(path + draw) for term in terms) for draw in scatter])
    now = sum(term.now for term in terms)
    findings += doubts.outpaced(now, float(after))
    return ExperimentPlan(planned, gain, signals, spread, now, float(after), findings)


def _held(
    fit: FittedPolicies, request: ExperimentRequest
) -> tuple[Array, list[ExcitedLoop], Array]:
    """The gain to run under, the loops that it closes, and the ends of the planned actions."""
    steps, limits = request.counted.shape[1], request.limits

    def under(gain: Array) -> tuple[Array, list[ExcitedLoop], Array]:
        loops = loops_of(fit, gain, request.start)
        if loops[0].growth(steps) > _MOST_GROWTH:
            how = "under this gain" if gain.any() else "without feedback"
            raise ValueError(
                f"the fitted plant runs away within {steps:,} steps {how}. Leave gain at 'auto' "
                "for one that stabilizes it, or plan short runs with episode_length="
            )
        shift = offsets(fit, loops[0], gain, limits, request.state_limits, steps)
        return gain, loops, limits[:, None] + shift

    if request.gain is not None:
        return under(request.gain)
    loops = loops_of(
        fit, none := np.zeros((1, limits.shape[1], fit.n_logged_states)), request.start
    )
    unstable = runs_away(loops, steps)
    if unstable or wanders_off(fit, loops[0], request.state_limits, steps):
        try:
            return under(stabilizing_gain(fit, request.start, limits, steps))
        except ValueError:
            # A poor fit of a stable plant may look unstable, and it needs an experiment most.
            sure = np.mean([loop.growth(steps) > 0 for loop in loops]) > _SURE
            if unstable and (sure or loops[0].growth(steps) > _MOST_GROWTH):
                raise
    return under(none)


def _require_comparable(loop: ExcitedLoop, terms: list[Term], box: Array, episodes: int) -> None:
    with np.errstate(all="ignore"):
        paths = [loop.path(np.tile(end, (episodes, 1, 1))) for end in box]
        sizes = [term.size(path) for term in terms for path in paths]
    if not (np.max(sizes, initial=0) < _MOST_SIZE and np.abs(paths).max() < 1e100):
        raise ValueError(
            "limits or initial_state lie too far beyond the logs to compute with. Check their "
            "units, or plan a smaller experiment first"
        )


def _fitted_steps(fit: FittedPolicies, request: ExperimentRequest) -> Array:
    """A new episode loses the steps that its first state needs for its past values."""
    counted, model = request.counted.copy(), fit.ensemble
    if not request.start.continues and not fit.time_varying:
        counted[:, : model.lags + model.delay - 1] = 0
    return counted


def _ranges(
    fit: FittedPolicies, request: ExperimentRequest, gain: Array, variances: Array
) -> SignalLimits:
    """The box of planned actions already limits an action that the gain leaves alone."""
    d, counted = fit.n_logged_states, request.counted > 0
    free = no_limits(1)
    ends = np.hstack([request.state_limits, np.where(gain.any(axis=(0, 2)), request.limits, free)])
    usual = 3 * np.sqrt(variances.max(axis=0))
    if fit.logged_range is not None:
        usual = np.fmax(usual, np.ptp(fit.logged_range[:, : len(usual)], axis=0) / 2)
    half = (ends[1] - ends[0]) / 2
    room = np.where(np.isfinite(half), half, np.where(usual > 0, usual, 1.0))
    run = np.zeros((len(counted), *variances.shape), dtype=bool)
    run[:, 0, :d], run[:, 1:, :d], run[:, :-1, d:] = True, counted[..., None], counted[..., None]
    return SignalLimits(np.where(run, ends[0], -np.inf), np.where(run, ends[1], np.inf), room)


def _model_errors(loops: list[ExcitedLoop], planned: Array) -> Array:
    """The standard deviation that the model's error gives each signal; a few runaways aside."""
    with np.errstate(all="ignore"):
        own, *others = (loop.path(planned) @ loop.to_signals for loop in loops)
        errors = np.nan_to_num(np.abs(np.stack(others, axis=-1) - own[..., None]), nan=1e100)
    errors.sort()
    return np.minimum(errors[..., int(0.683 * len(others))], 1e100)
