"""Choosing how many states drift, and whether they fade, once the timing is settled."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from lqinfer.exceptions import NotIdentifiedError
from lqinfer.models.feedthrough import CLEAR_LEAD
from lqinfer.models.hidden_state import drift
from lqinfer.models.hidden_state.candidates import (
    OUT_OF_REACH,
    Candidate,
    FixedStructure,
    advantage,
    fading_price,
    n_counted,
    passes_bic,
)
from lqinfer.models.hidden_state.likelihood import MANY_PARAMETERS
from lqinfer.models.hidden_state.optimize import LikelihoodFit
from lqinfer.models.hidden_state.order import MOST_HIDDEN, is_better, is_exact

# A p-value for a slow part in the innovations, below which drift is worth a fit.
_SIGN_OF_DRIFT = 0.2


class DriftSearch:
    """`keep` records a fit as a rival, and returns the best one known of that structure."""

    def __init__(self, request: FixedStructure, keep: Callable[[Candidate], Candidate]) -> None:
        self.request, self.keep = request, keep

    def best(self, best: Candidate) -> Candidate:
        """Add slow states one at a time, or put slow modes out of the actions' reach."""
        request, search, d = self.request, best.search, best.search.d
        if is_exact(best.fit.system.S) and not request.least_drift:
            return best
        for count in range(1, min(request.most_drift, d) + 1):
            needed = count <= request.least_drift
            found = self._tried(best, self._starts(best, needed), needed)
            if found is None and needed:
                raise NotIdentifiedError(
                    f"no model with {count} drifting state{'s' * (count > 1)} could be fitted to "
                    "these logs. Use drift='auto'"
                )
            if found is None:
                break
            best = found
        while (
            best.fit.form.drifting and not request.order and best.fit.form.order < d + MOST_HIDDEN
        ):
            found = self._tried(best, drift.with_new_state(search, best.fit))
            # Beside drift, a weak state is often a slow pole that spoils long forecasts.
            if found is None or not passes_bic(found, best):
                break
            best = found
            if len(best.fit.form.drifting) < min(request.most_drift, d):
                best = self._tried(best, drift.with_mode_as_drift(search, best.fit)) or best
        return best

    def _starts(self, best: Candidate, needed: bool) -> Iterable[LikelihoodFit]:
        search, fit, order = best.search, best.fit, best.fit.form.order
        suspect = needed or search.shortfall(fit) > 0 or drift.no_slow_errors(fit) < _SIGN_OF_DRIFT
        if fit.form.size > MANY_PARAMETERS:
            suspect = needed or drift.no_slow_errors(fit) < 1 / len(search.likelihood)
        if not self.request.order:
            yield from drift.with_mode_as_drift(search, fit)
        if suspect:
            yield from drift.with_new_drift(search, fit)
        if fit.form.drifting:
            return
        if suspect and self.request.order and order + 1 not in search.fits:
            search.rough(order + 1, order + 1)
        if (higher := search.fits.get(order + 1)) and higher.savings(fit).sum() > CLEAR_LEAD:
            yield from drift.with_mode_as_drift(search, higher)
        slow = np.abs(np.linalg.eigvals(fit.system.A)).max() > drift.LEAST_PERSISTENCE
        lower = search.fits.get(order - 1) if not self.request.order and (suspect or slow) else None
        if lower and drift.no_slow_errors(lower) < _SIGN_OF_DRIFT:
            yield from drift.with_new_drift(search, lower)

    def _tried(
        self, best: Candidate, starts: Iterable[LikelihoodFit], forced: bool = False
    ) -> Candidate | None:
        """The best of these starts once fitted, if it beats `best` or is `forced` to."""
        incumbent = None if forced else best
        tried = [Candidate(best.search, start).refined(incumbent, (2, 4)) for start in starts]
        tried.sort(key=lambda one: -advantage(one, best) - one.fit.remaining)
        # A start that ends in a drift which fades too fast gives way to the next.
        found = next(filter(None, (_with_persistence(one, incumbent) for one in tried[:2])), None)
        for one in tried:
            if one.fit.form.random_walk and one.fit.remaining < CLEAR_LEAD:
                self.keep(one)
        found = found and self.keep(found)
        return found if found and (forced or is_better(found, best)) else None


def _with_persistence(start: Candidate, incumbent: Candidate | None) -> Candidate | None:
    """Drift is a random walk unless the logs show that it fades, and slowly."""
    found = start.refined(incumbent)
    if incumbent and advantage(found, incumbent) < -OUT_OF_REACH - found.fit.remaining:
        return None
    both = [found]
    if (other := drift.other_persistence(found.search, found.fit)).deviance < np.inf:
        both.append(Candidate(found.search, other).refined(found))
    both.sort(key=lambda one: not one.fit.form.random_walk)
    fading = drift.LEAST_PERSISTENCE <= drift.persistence(both[-1].fit) < 1
    # Both are drift, so neither pays for being so.
    refund = fading_price(both[-1].fit, 1 / n_counted(found.fit))
    if both[0].fit.form.random_walk and not (fading and advantage(both[-1], both[0]) > -refund):
        return both[0]
    return both[-1] if fading else None
