"""Residuals that the past can predict: noisy sensors, hidden state, and episodes that drift."""

from __future__ import annotations

import numpy as np
from scipy import special

from lqinfer.bootstrap.groups import grouped_variance
from lqinfer.data.clock import run_starts, since_run_start
from lqinfer.data.rows import Transitions
from lqinfer.diagnostics.case import Case, Detection, with_drift
from lqinfer.diagnostics.regression import AuxiliaryRegression
from lqinfer.diagnostics.residuals import autocorrelations
from lqinfer.exceptions import Evidence, Finding
from lqinfer.models.gram import solve
from lqinfer.support.finding_kinds import CORRELATED_RESIDUALS, EPISODE_DRIFT, TOLERATED_SHIFT
from lqinfer.support.tall import centered
from lqinfer.support.types import Array

_ALPHA_OLDER_ROWS = 0.008
_ALPHA_SLOW = 0.004
_LAGS_SHOWN = 15
# In degrees of freedom. An episode's own intercept also lets the slopes overfit it.
_COST = 3
# Where the bias cannot be measured, correlation below this is only noted.
_TOLERATED_CORRELATION = 0.1


class CorrelatedResiduals:
    """Older rows, or the errors just made, tell of the next error."""

    def examine(self, case: Case) -> Detection | None:
        if case.own is None:
            return _by_residuals(case)
        own, d, size = case.own, case.d, case.past_products.shape[-1]
        fit = AuxiliaryRegression(case.past_products, own.regressors, own.targets)
        if fit.df < 12:
            return None
        older, earlier = case.older(fit), _earlier_errors(case, fit)[:size]
        # A noisy sensor j makes error j undo the one before, along column j of A.
        sensors = fit.precision @ fit.slopes[1 : 1 + d].T
        features = np.hstack([earlier, earlier @ fit.precision, case.unit(older)[:size]])
        outputs = np.hstack([np.eye(d), sensors])
        levels = np.zeros((features.shape[1], 2 * d))
        levels[:d, :d] = levels[d : 2 * d, d:] = np.eye(d) * (0.35 / d if d > 1 else 0.7)
        levels[2 * d :, :d] = 0.3 / (d * len(older))
        if found := case.significant(
            fit, features, outputs, _ALPHA_OLDER_ROWS / case.looks * levels
        ):
            state = int(np.abs(fit.scores(features, np.eye(d)))[found[0]].argmax())
            shift, explained = _bias(case, fit, earlier, older), fit.explained(older)
        elif not case.layout.span and (slow := _slow_drift(case, own)):
            # A slow hidden state shows only in the sum of many errors.
            shift, (state, explained) = np.inf, slow
        else:
            return None
        residuals = _own_residuals(case, own)
        # Lags only ever approach a hidden state, so some correlation is always left.
        if case.structure.lags != 1 and explained < 3 * _TOLERATED_CORRELATION**2 * d * fit.n:
            shift = min(shift, _by_size(residuals))
        return Detection(_correlated(case, residuals, state), shift, explained)


class EpisodeDrift:
    """The errors of an episode lean one way throughout."""

    def examine(self, case: Case) -> Detection | None:
        if not case.layout.span:
            return None
        if case.own:
            slow = _slow_drift(case, case.own)
            residuals = slow and _own_residuals(case, case.own)
        else:
            assert case.innovations
            residuals = case.innovations.residuals
            slow = _leaning(residuals, _ALPHA_SLOW / (case.d * case.looks))
        if slow is None or not residuals:
            return None
        j, explained = slow
        name, errors = case.names.states[j], residuals.values[:, j]
        starts = run_starts(residuals.episode)
        sizes = np.diff(starts, append=len(errors))
        means = np.add.reduceat(errors, starts) / sizes
        margin = 2 * errors.std() / np.sqrt(sizes)
        # What lasts through a long episode moves its mean; a slow hidden state does not.
        if sizes.mean() > 64 and np.mean((2 * means / margin) ** 2) < 2:
            return Detection(_correlated(case, residuals, j), np.inf, explained)
        if case.own:
            explained = max(explained, _explained_by_episodes(case, case.own))
        else:
            explained = max(explained, np.sum((2 * means / margin) ** 2) - 2 * len(means))
        worst = residuals.episode[starts][np.argsort(-np.abs(means / margin))[:3]]
        problem = (
            f"Each episode has its own drift or sensor offset in {name!r}: its residuals are "
            "correlated, leaning one way throughout (most in episodes "
            f"{', '.join(map(str, worst))}, counting from 0). "
            "The model takes that for slower dynamics, so the gains are biased."
        )
        advice = (
            "Log what differs between the episodes, and pass it as disturbances= (--disturbances). "
            "If it is the sensor's zero, subtract that from each episode."
        )
        if case.structure.lags:
            advice += " If it is a slow state of the plant, try HiddenState() (--hidden-state)."
        elif case.plants and not case.plants.drift_states:
            advice += f" If it cannot be logged, {with_drift(case.structure)}."
        evidence = Evidence(
            f"Each episode's mean error in {name}",
            "episode",
            "mean residual",
            residuals.episode[starts],
            means,
            marked=np.abs(means) > margin,
            expected=np.zeros(len(means)),
            margin=margin,
        )
        finding = EPISODE_DRIFT(problem, advice, evidence)
        return Detection(finding, np.inf, explained)


def _earlier_errors(case: Case, fit: AuxiliaryRegression) -> Array:
    """The errors of the transition before, as combinations of the columns."""
    layout = case.layout
    errors = case.unit(layout.at(1, range(case.d)))
    errors[layout.earlier(fit.regressors[1:])] -= fit.slopes[1:]
    return errors


def _slow_drift(case: Case, fit: AuxiliaryRegression) -> tuple[int, float] | None:
    """The state whose recent errors add up to foretell the next, and how much they explain."""
    layout, d = case.layout, case.d
    c, recent = len(layout.center), layout.recent
    sums = case.unit(recent[1 + c :])
    sums[recent[0]] = -fit.slopes[0]
    sums[recent[1 : 1 + c]] = -fit.slopes[1:].reshape(-1, c, d).sum(axis=0)
    scores = np.maximum(fit.scores(sums, np.eye(d)), 0) * np.eye(d)
    limit = np.full((d, d), -special.ndtri(_ALPHA_SLOW / (d * case.looks)))
    found = case.confirmed(fit, scores, limit, lambda k: case.sample.table @ sums[:, k], np.eye(d))
    return found and (found[0], float(np.sum(scores**2) - 2 * d))


def _explained_by_episodes(case: Case, fit: AuxiliaryRegression) -> float:
    """As `AuxiliaryRegression.explained`, for an intercept of each episode's own."""
    sample, q = case.sample, len(fit.regressors) - 1
    table = sample.table[:, np.append(fit.regressors[1:], fit.targets)]
    table = table - table.mean(axis=0)
    starts = run_starts(sample.rows.episode[sample.ends])
    sums = np.add.reduceat(table, starts) / np.sqrt(np.diff(starts, append=len(table)))[:, None]
    pooled, regressors, targets = table.T @ table, np.arange(q), q + np.arange(case.d)
    before, after = (
        AuxiliaryRegression(gram[None], regressors, targets).left[q:, q:]
        for gram in (pooled, pooled - sums.T @ sums)
    )
    noisy = np.ix_(fit.noisy, fit.noisy)
    left = np.trace(solve(before[noisy], after[noisy])) * len(table)
    return float(fit.n * (fit.noisy.sum() - left / max(len(table) - _COST * len(starts), 1)))


def _bias(case: Case, fit: AuxiliaryRegression, earlier: Array, older: Array) -> float:
    """The bias from noisy sensors, in standard errors; unbounded if they do not explain all."""
    d = case.d
    spread, cross = earlier.T @ fit.left @ earlier, earlier.T @ fit.left[:, fit.targets]
    carried = np.linalg.lstsq(spread, cross)[0]
    by_errors = np.sum(cross * (carried @ fit.precision))
    if np.trace(carried) > 0 or by_errors < 0.6 * fit.explained(older):
        return np.inf
    # The noise in a reading is in the error that led to it, and leaves through the next one.
    covariance = fit.noise @ carried
    bias = 2 * fit.inverse[:, 1 : 1 + d] @ covariance * fit.n / len(fit.gram)
    return float((np.abs(bias) / fit.errors)[1:].max())


def model_residuals(case: Case) -> Transitions:
    """Those of the model's own regression, or else its innovations."""
    if case.own:
        return _own_residuals(case, case.own)
    assert case.innovations
    return case.innovations.residuals


def _normal_scores(terms: Array, group: Array | None) -> Array:
    """Of each column's sum, by the spread of its own terms, or of its groups if that is more."""
    ones = np.ones(len(terms))
    variance = ones @ terms**2
    if group is not None and len(group):
        variance = np.maximum(variance, grouped_variance(terms, 1.0 * (terms != 0), group))
    return np.asarray(ones @ terms / np.sqrt(variance + 1e-300))


def _own_residuals(case: Case, fit: AuxiliaryRegression) -> Transitions:
    sample = case.sample
    errors = sample.errors(fit.regressors) * (fit.noisy * case.layout.scale[: case.d])
    places = sample.rows.episode[sample.ends], sample.rows.stage[sample.ends]
    return Transitions(errors, *places)


def _by_residuals(case: Case) -> Detection | None:
    """For a model that is no regression: a test of its own errors that allows uneven noise."""
    if case.innovations is None or len(residuals := case.innovations.residuals) < 30:
        return None
    errors, group = centered(residuals.values)[0], residuals.group
    clock, scores = residuals.episode * 2**32 + residuals.stage, []
    for lag in range(1, 6):
        now = (clock[lag:] - clock[:-lag] == lag).nonzero()[0]
        terms = (errors[lag:] * errors[:-lag]).take(now, axis=0)
        scores.append(_normal_scores(terms, None if group is None else group[lag + now]))
    statistics = np.square(scores).sum(axis=0) * case.fit.noisy
    j = int(statistics.argmax())
    if special.chdtrc(5, statistics[j]) > _ALPHA_OLDER_ROWS / (case.d * case.looks):
        return None
    values = autocorrelations(residuals, 5)[0]
    explained = len(residuals) * float(np.sum(values**2)) - 10 * case.d
    return Detection(_correlated(case, residuals, j), _by_size(residuals), explained)


def _by_size(residuals: Transitions) -> float:
    """A stand-in for the shift, where only the size of the correlation is known."""
    largest = np.abs(autocorrelations(residuals, 5)[0]).max()
    return float(TOLERATED_SHIFT * largest / _TOLERATED_CORRELATION)


def _leaning(residuals: Transitions, alpha: float) -> tuple[int, float] | None:
    """`_slow_drift` from a model's own errors: each times the sum of its episode's so far."""
    if not len(residuals):
        return None
    errors = residuals.values - residuals.values.mean(axis=0)
    earlier = since_run_start(np.cumsum(errors, axis=0) - errors, residuals.episode)
    scores = _normal_scores(errors * earlier, residuals.group)
    j = int(scores.argmax())
    if scores[j] < -special.ndtri(alpha):
        return None
    return j, float(np.sum(np.maximum(scores, 0) ** 2) - 2 * len(scores))


def _correlated(case: Case, residuals: Transitions, j: int) -> Finding:
    values, pairs = autocorrelations(residuals, _LAGS_SHOWN)
    lags = 1 + np.flatnonzero(pairs >= min(10, pairs.max()))
    values, margin = values[lags - 1], 2 / np.sqrt(np.maximum(pairs[lags - 1], 1))
    sizes = np.abs(values / margin[:, None])[:5]
    clear = np.flatnonzero(sizes.max(axis=0) > 1.7).tolist()
    found = [
        f"{case.names.states[k]!r} ({values[lag, k]:+.2f} at lag {lags[lag]})"
        for k in clear[:6]
        for lag in [sizes[:, k].argmax()]
    ]
    j = j if j in clear or not clear else clear[0]
    name = case.names.states[j]
    seen = f"in time for {', '.join(found)}" if found else f"with earlier rows for {name!r}"
    problem = (
        f"Residuals are correlated {seen}. The sensors are noisy, or the plant has a hidden state "
        "that the model lacks. The intervals allow for the correlation, but not for the bias that "
        "it puts in the gains."
    )
    if lagged := case.structure.lags:
        advice = (
            "Refit with HiddenState() (--hidden-state), which models both; or put past values in "
            f"the state, with LeastSquares(lags={lagged + 1}) "
        )
        advice += (
            "or lags='auto' (--lags auto)." if case.declared.lags else f"(--lags {lagged + 1})."
        )
        delay = case.structure.delay or 0
        search = case.sample.search
        if search.n >= 30:
            wait = min(search.best(lagged, delay).delays)
            advice += f" There may be dead time too: try delay={wait}." * (wait > delay)
    else:
        advice = (
            "Add the missing state or disturbance to the log. Or, if you set the model's order, "
            "raise it or leave it to be chosen."
        )
    evidence = Evidence(
        f"Autocorrelation of the residuals of {name}",
        "lag",
        "correlation",
        lags,
        values[:, j],
        marked=np.abs(values[:, j]) > margin,
        expected=np.zeros(len(lags)),
        margin=margin,
        joined=True,
    )
    return CORRELATED_RESIDUALS(problem, advice, evidence)
