"""Choosing the order, for one timing and without drift."""

from __future__ import annotations

import numpy as np
from scipy import special

from lqinfer.compiled.kalman import NOISE_FLOOR
from lqinfer.exceptions import NotIdentifiedError
from lqinfer.models.hidden_state.candidates import (
    Candidate,
    OrderEvidence,
    advantage,
    dispersion,
    freedom,
    n_counted,
)
from lqinfer.models.hidden_state.form import CanonicalForm, step_responses
from lqinfer.models.hidden_state.likelihood import MANY_PARAMETERS
from lqinfer.models.hidden_state.optimize import LikelihoodFit, damped, descend
from lqinfer.models.hidden_state.search import OrderSearch
from lqinfer.models.hidden_state.signals import Series
from lqinfer.models.timing import Timing
from lqinfer.support.types import Array

MOST_HIDDEN = 8
# A further state with a p-value below this is worth a warning, if it moves the response.
DOUBTFUL = 0.015
# Readings for each parameter: the least that is fitted, and the least that the search ventures on.
_FEWEST_READINGS, _AMPLE_READINGS = 1.5, 5.0
_FORECAST_STEPS, _FORECAST_TIE = 100, 1.05
# A shortfall in deviance that chance does not explain.
_MISFIT = 30.0


def is_exact(noise: Array) -> bool:
    """Whether a scaled covariance of innovations is no more than rounding."""
    return bool(np.diag(noise).max() < 100 * NOISE_FLOOR)


def started(series: Series, order: int | None) -> OrderSearch:
    """A search of this series, if it is long enough for that order, or for the least."""
    _, d = series.signals.y.shape
    size = _size(series, order or d)
    readings = _n_readings(series, series.warmth >= -(-(order or d) // d))
    if readings < _FEWEST_READINGS * size or not series.informative.any():
        lower = ", or give a lower order" * ((order or d) > d)
        raise NotIdentifiedError(
            f"too few data: {readings:,} usable readings cannot fix the {size} parameters of a "
            f"model of order {order or d}. Collect at least {10 * size:,}{lower}"
        )
    return OrderSearch(series)


def _n_readings(series: Series, rows: Array) -> int:
    return int(np.count_nonzero(np.isfinite(series.signals.y.compress(rows, axis=0))))


def _size(series: Series, order: int) -> int:
    d, n_inputs = series.signals.y.shape[1], series.signals.u.shape[1]
    return CanonicalForm((order - d + 1, *[1] * (d - 1)), n_inputs, series.fitted_start).size


def best_order(
    search: OrderSearch, order: int | None, most: int | None = None
) -> tuple[LikelihoodFit, OrderEvidence]:
    """Climb from the least order, since each fit is also a start for the next."""
    d, series = search.d, search.series
    readings = _n_readings(series, series.age > 0)
    orders = range(min(search.fits, default=d), (order or most or d + MOST_HIDDEN) + 1)
    ample = [n for n in orders if order or n == d or readings >= _AMPLE_READINGS * _size(series, n)]
    if _size(series, d) > MANY_PARAMETERS and not search.fits:
        return _by_starts(search, [order] if order else ample), OrderEvidence(0.0, 0.0)
    best = None
    for n in ample:
        fit = search.fits.get(n) or search.rough(n, ample[-1])
        if fit is None:
            continue
        if best is None or order or _called_for(fit, best, series.timing):
            best = fit
            if not order and is_exact(fit.system.S):
                break
        elif n - best.form.order >= _patience(search, fit, best):
            break
    if best is None or best.form.order < (order or d):
        raise unobservable(order or d, d)
    # A lower order may have lost only through a poor start.
    while not order and (lower := search.below(best)):
        if _called_for(best, lower, series.timing):
            break
        best = lower
    overruled = 0
    if not order and (shortfall := search.shortfall(best)) > _MISFIT / 3:
        least = d if shortfall > _MISFIT else best.form.order
        likeliest, best = best, _best_forecaster(search, best, least)
        overruled = likeliest.form.order * (likeliest.form.order > best.form.order)
    higher, lower = (search.fits.get(best.form.order + k) for k in (1, -1))
    to_higher = _p_value(higher, best) if higher else 1.0
    if higher and not (to_higher < DOUBTFUL and _moves_response(higher, best, series.timing)):
        to_higher = 1.0
    return best, OrderEvidence(
        0.0, 0.0, to_higher, _p_value(best, lower) if lower else 0.0, overruled
    )


def _by_starts(search: OrderSearch, orders: list[int]) -> LikelihoodFit:
    """Where steps are dear, subspace estimates choose the order, and only that one is fitted."""
    starts = filter(None, map(search.first_start, orders))
    if (chosen := next(starts, None)) is None:
        raise unobservable(orders[0], search.d)
    least = best = descend(chosen, search.likelihood, 2, search.tolerance(chosen))
    if search.shortfall(least) > least.remaining / 2 or not search.regression.exact:
        for start in starts:
            if _p_value(start, chosen) < _level(start):
                best = chosen = start
    best = (
        descend(best, search.likelihood, 4, search.tolerance(best)) if best is not least else best
    )
    search.fits[best.form.order] = best
    return best


def _patience(search: OrderSearch, fit: LikelihoodFit, best: LikelihoodFit) -> int:
    """Dead time and oscillations need several more states before any of them helps."""
    if search.shortfall(best) > _MISFIT / 3:
        return 4
    return 2 if _p_value(fit, best) < 0.1 or not search.regression.exact else 1


def _called_for(larger: LikelihoodFit, smaller: LikelihoodFit, timing: Timing) -> bool:
    """Less evidence will do for a state whose absence would bias the response to the actions."""
    p_value, level = _p_value(larger, smaller), _level(larger)
    return p_value < level or (p_value < 15 * level and _moves_response(larger, smaller, timing))


def _moves_response(larger: LikelihoodFit, smaller: LikelihoodFit, timing: Timing) -> bool:
    """Whether the larger model's step response leaves the smaller one's band."""
    if smaller.information is None:
        return True
    values, vectors = np.linalg.eigh(damped(smaller.information))
    # Small steps along the principal axes give the delta method's variance.
    theta = smaller.theta + 1e-3 * vectors.T / np.sqrt(values.clip(min=1e-12))[:, None]
    nearby, own, other = (
        step_responses(system, timing)
        for system in (smaller.form.system(theta), smaller.system, larger.system)
    )
    with np.errstate(all="ignore"):
        return bool((np.abs(other - own) > 2.5e3 * np.linalg.norm(nearby - own, axis=0)).any())


def _level(fit: LikelihoodFit) -> float:
    """A test at this level has the log N penalty of the Bayesian information criterion.

    That criterion charges it for every parameter, and so drops weak modes that bias the rest.
    """
    return 0.2 / n_counted(fit)


def _p_value(larger: LikelihoodFit, smaller: LikelihoodFit) -> float:
    """The likelihood-ratio test, discounted where the gain comes unevenly along the logs."""
    savings = larger.savings(smaller)
    if (gain := float(savings.sum())) <= 0:
        return 1.0
    extra = freedom(larger.form) - freedom(smaller.form)
    return float(special.chdtrc(extra, gain / dispersion(savings, smaller.group)))


def _best_forecaster(
    search: OrderSearch, likeliest: LikelihoodFit, least_order: int
) -> LikelihoodFit:
    """Where no order is right, the best one-step model can simulate badly."""
    if not (steps := _forecast_steps(search.series)):
        return likeliest
    fits = {n: fit for n, fit in search.fits.items() if n >= least_order}
    errors = {n: _forecast_error(fit, search.series, steps) for n, fit in fits.items()}
    tied = [n for n, error in errors.items() if not error > _FORECAST_TIE * min(errors.values())]
    return fits[min(tied, key=lambda n: abs(n - likeliest.form.order))]


def is_better(new: Candidate, old: Candidate) -> bool:
    return advantage(new, old) > 0 and not overruled(new, old)


def overruled(new: Candidate, old: Candidate) -> bool:
    """Whether a structure does not fit either, and forecasts worse, whatever its likelihood."""
    if new.search.shortfall(new.fit) < _MISFIT or not (steps := _forecast_steps(new.search.series)):
        return False
    ours, theirs = (_forecast_error(one.fit, one.search.series, steps) for one in (new, old))
    return ours > _FORECAST_TIE * theirs


def _forecast_steps(series: Series) -> int:
    """0 if the episodes are too short for forecasts to say much."""
    steps = min(_FORECAST_STEPS, int(np.quantile(series.age, 0.75)) // 2)
    return steps * (steps >= 5)


def _forecast_error(fit: LikelihoodFit, series: Series, steps: int) -> float:
    """The mean over sensors of the root of the summed squared errors, 1 to `steps` ahead."""
    (A, B), (y, u) = fit.system[:2], series.signals[:2]
    ends = np.flatnonzero(series.age >= steps + min(steps, 20))
    ends = ends[:: max(1, len(ends) // 300)]
    rows = ends - np.arange(steps, 0, -1)[:, None]
    x, states = fit.filtered.x[ends - steps], u.take(rows, axis=0) @ B.T
    with np.errstate(all="ignore"):
        for following in states:
            following += x @ A.T
            x = following
        errors = (y.take(rows + 1, axis=0) - states[..., : y.shape[1]]).reshape(-1, y.shape[1])
        errors[np.isnan(errors)] = 0
        squares = np.einsum("tj,tj->j", errors, errors)
    return float(np.nan_to_num(np.sqrt(squares).mean(), nan=np.inf, posinf=np.inf))


def unobservable(order: int, d: int) -> NotIdentifiedError:
    advice = (
        "Give a lower order, or order='auto'"
        if order > d
        else "Log longer episodes in which the actions move more, or use LeastSquares()"
    )
    return NotIdentifiedError(
        f"a model of order {order} cannot be observed from these readings: some of its states "
        f"leave no trace in them, so different plants fit equally well. {advice}"
    )
