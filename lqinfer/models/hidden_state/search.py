"""The best model of each order, from several starts."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lqinfer.compiled.kalman import FITTED_START, NOISE_FLOOR, System
from lqinfer.models.hidden_state.form import CanonicalForm
from lqinfer.models.hidden_state.likelihood import MANY_PARAMETERS, Likelihood
from lqinfer.models.hidden_state.optimize import LikelihoodFit, descend
from lqinfer.models.hidden_state.signals import Series
from lqinfer.models.hidden_state.starts import (
    Autoregression,
    enlarged,
    first_states,
    in_canonical_form,
    reduced,
    stabilized,
    whitened,
)
from lqinfer.support.tall import any_in_row
from lqinfer.support.types import Array

_TOLERANCE = 2e-3
_FAR_WORSE = 50.0


def negligible(form: CanonicalForm) -> float:
    """A deviance left to gain that moves a typical parameter by a tenth of a standard error."""
    return max(1.0, form.size / 100)


class OrderSearch:
    """The best model of each order for one series."""

    def __init__(self, series: Series, regression: Autoregression | None = None) -> None:
        self.series, self.signals = series, series.signals
        self.regression = regression.on(series) if regression else Autoregression(series)
        self.d, self.n_inputs = self.signals.y.shape[1], self.signals.u.shape[1]
        self.starts = np.flatnonzero(self.signals.kind == FITTED_START)
        self.floor = 0.01 * np.diag(self.regression.noise(self.regression.lags))
        self._complete = (series.age > 4) & ~any_in_row(np.isnan(self.signals.y))
        self.fits: dict[int, LikelihoodFit] = {}
        self._first_starts: dict[int, LikelihoodFit | None] = {}
        self.likelihood = Likelihood(series, self.floor)

    def shortfall(self, fit: LikelihoodFit) -> float:
        return self.regression.shortfall(fit.filtered.deviance, fit.form.parts["L"].stop)

    def rough(self, order: int, highest: int) -> LikelihoodFit | None:
        """A fit of this order, close enough to compare with others. Lower orders come first."""
        best, lower = self.first_start(order), self.fits.get(order - 1)
        others = self._other_starts(order)
        if best is not None and self._outclassed(best, highest):
            starts = sorted([best, *others], key=self.shortfall)
            best, others = starts[0], iter(starts[1:])
        if best is not None:
            best = descend(best, self.likelihood, 2, self.tolerance(best))
            if best.remaining < 0.2 * self.shortfall(best) and self._outclassed(best, highest):
                self.fits[order] = best
                return best
        for start in others if not self._enough(best, lower) else ():
            fit = descend(start, self.likelihood, 3, self.tolerance(start))
            best = fit if best is None or fit.savings(best).sum() > 0 else best
            if self._enough(best, lower):
                break
        if best is not None:
            if best.remaining > self.tolerance(best):
                # A state that has gained next to nothing so far is not worth many steps.
                idle = lower and not self.shortfall(lower) and best.savings(lower).sum() < 8
                steps = 2 if idle else 25
                best = descend(self._tidied(best), self.likelihood, steps, self.tolerance(best))
            self.fits[order] = best
        return best

    def below(self, higher: LikelihoodFit) -> LikelihoodFit | None:
        """The best fit of one order less, now that `higher` offers another start for it."""
        order = higher.form.order - 1
        best = self.fits.get(order)
        if best is None or (not self.shortfall(best) and best.remaining < 2):
            return best
        with suppress(np.linalg.LinAlgError):
            for start in self._start(
                *reduced(higher.system, self.series, higher.filtered.x), False
            ):
                for steps in (2, 25):
                    if self.shortfall(start) > 0.9 * self.shortfall(best) + 100 * (steps == 2) + 30:
                        break
                    start = descend(start, self.likelihood, steps, self.tolerance(start))
                best = start if start.savings(best).sum() > 0 else best
        self.fits[order] = best
        return best

    def polished(self, fit: LikelihoodFit) -> LikelihoodFit:
        """Most fits converge in a few steps. A flat ridge is left once little more is to be had."""
        scale = max(1.0, fit.form.size / 30)
        if fit.form.size > MANY_PARAMETERS:
            return descend(fit, self.likelihood, 6, negligible(fit.form))
        for steps, enough in ((15, 0.02), (15, 0.1), (30, 0.3), (60, 0.9), (60, 0.9)):
            fit = descend(self._tidied(fit), self.likelihood, steps, _TOLERANCE * scale**2)
            if fit.remaining < enough * scale:
                break
        return fit

    def with_white_sensors(self, fit: LikelihoodFit) -> LikelihoodFit:
        start = self._fit(fit.system, replace(fit.form, white_sensors=True))
        if not start.deviance < math.inf:
            return start
        white = descend(start, self.likelihood, 4, _TOLERANCE)
        hopeless = white.deviance - 2 * white.remaining > fit.deviance + 10 * self.d**2
        done = hopeless or white.remaining < _TOLERANCE
        return white if done else descend(white, self.likelihood, 12, _TOLERANCE)

    def on(self, series: Series) -> OrderSearch:
        """For the same readings at another timing. It judges by this one's long regression."""
        return OrderSearch(series, self.regression)

    def seed(self, system: System, C: Array, order: int | None) -> None:
        """Fit a start from elsewhere, and lower orders from it while those do about as well."""
        start = next(self._start(system, C, True), None)
        while start is not None:
            fit = descend(start, self.likelihood, 25, self.tolerance(start))
            higher, n = self.fits.get(fit.form.order + 1), fit.form.order
            self.fits[n], start = fit, None
            worse = higher and not order and higher.savings(fit).sum() > _FAR_WORSE
            if n > (order or self.d) and not worse:
                with suppress(np.linalg.LinAlgError):
                    smaller = reduced(fit.system, self.series, fit.filtered.x)
                    start = next(self._start(*smaller, False), None)

    def tolerance(self, fit: LikelihoodFit) -> float:
        """The deviance that may be left, in a fit that is only to be compared with others."""
        return 0.5 + 0.01 * min(self.shortfall(fit), 1000) + 0.03 * max(fit.form.size - 30, 0)

    def _enough(self, fit: LikelihoodFit | None, lower: LikelihoodFit | None) -> bool:
        """No other start can do much better."""
        if fit is None or self.shortfall(fit):
            return False
        return lower is None or fit.savings(lower).sum() > -5

    def _outclassed(self, fit: LikelihoodFit, highest: int) -> bool:
        """A higher order does far better even before it is fitted, so this one cannot win."""
        shortfall = self.shortfall(fit)
        starts = map(self.first_start, range(fit.form.order + 1, highest + 1))
        far = shortfall > max(150, 0.15 * len(self.likelihood))
        return far and any(s and self.shortfall(s) < 0.1 * shortfall for s in starts)

    def first_start(self, order: int) -> LikelihoodFit | None:
        if order not in self._first_starts:
            found = next(self.regression.realizations(order), None)
            self._first_starts[order] = next(self._start(*found, False), None) if found else None
        return self._first_starts[order]

    def _other_starts(self, order: int) -> Iterator[LikelihoodFit]:
        for system, C in self.regression.realizations(order, skip=1):
            yield from self._start(system, C, False)
        if lower := self.fits.get(order - 1):
            errors = lower.filtered.error[self.series.age > order]
            size = (errors**2).sum(axis=0) + 1e-300
            persistence = (errors[1:] * errors[:-1]).sum(axis=0) / size
            sensor = int(np.argmax(np.abs(np.nan_to_num(persistence))))
            with suppress(np.linalg.LinAlgError):
                system, C = whitened(lower.system, lower.filtered.x)
                for pole in (0.0, 0.9):
                    larger, own = enlarged(system, pole, sensor)
                    own[:, :-1] = C
                    yield from self._start(larger, own, True)

    def _start(self, system: System, C: Array, has_start: bool) -> Iterator[LikelihoodFit]:
        with suppress(np.linalg.LinAlgError):
            system, indices = in_canonical_form(system, C)
            system = stabilized(system)
            if len(self.starts) and not has_start:
                x = first_states(system, self.series, self.starts[:500], max(indices) + 2)
                cov = np.atleast_2d(np.cov(x.T)) + 1e-3 * np.diag(x.var(axis=0))
                system = system._replace(mean=x.mean(axis=0)[:, None], cov=cov)
            fit = self._fit(system, CanonicalForm(indices, self.n_inputs, bool(len(self.starts))))
            poor = fit.deviance < math.inf and self.shortfall(fit) > 50
            if poor and len(errors := fit.filtered.error[self._complete]) > 10 * self.d:
                # A poor start misjudges its own errors, which would take several steps to mend.
                S = errors.T @ errors / len(errors) + NOISE_FLOOR * np.eye(self.d)
                fit = min(fit, self._fit(system._replace(S=S), fit.form), key=lambda f: f.deviance)
            if fit.deviance < math.inf:
                yield fit

    def _fit(self, system: System, form: CanonicalForm) -> LikelihoodFit:
        return LikelihoodFit.at(self.likelihood, form, form.parameters(system))

    def _tidied(self, fit: LikelihoodFit) -> LikelihoodFit:
        """The same model in the basis that now suits it."""
        if fit.form.drifting or not 1 < self.d < fit.form.order:
            return fit
        with suppress(np.linalg.LinAlgError):
            system, indices = in_canonical_form(
                *whitened(fit.system, fit.filtered.x[self.series.age > 0])
            )
            if indices != fit.form.indices:
                tidy = self._fit(system, replace(fit.form, indices=indices))
                return tidy if tidy.deviance < math.inf else fit
        return fit
