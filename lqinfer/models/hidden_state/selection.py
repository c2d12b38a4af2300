"""Choosing the model's structure. Feedthrough is settled first, and the rest searched for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from lqinfer.exceptions import NotIdentifiedError
from lqinfer.models.feedthrough import CLEAR_LEAD, Feedthrough
from lqinfer.models.hidden_state.candidates import (
    Candidate,
    FixedStructure,
    dispersion,
    price,
    savings,
)
from lqinfer.models.hidden_state.optimize import LikelihoodFit
from lqinfer.models.hidden_state.signals import Series
from lqinfer.models.hidden_state.structure_search import (
    Selected,
    SeriesFor,
    StructureSearch,
)
from lqinfer.models.timing import Timing


def select(series_for: SeriesFor, n_actions: int, request: FixedStructure) -> Selected:
    """The best model of the series that `series_for` gives at any timing."""
    plain = StructureSearch(series_for, n_actions, request)
    if (found := plain.feedthrough()) is None:
        return plain.selected()
    try:
        through = _with_feedthrough(series_for, n_actions, request, found)
    except NotIdentifiedError:
        if request.feedthrough:
            raise
        return plain.selected()
    if request.feedthrough:
        return through
    late = _logged_late(through.best, series_for(Timing.uniform(-1, n_actions)))
    if found.lead > CLEAR_LEAD:
        return through._replace(choice=replace(through.choice, may_be_late=late))
    if late:
        return plain.selected()
    other, share = (
        plain.selected(),
        special.expit(found.lead / 2),
    )
    if found.lead > CLEAR_LEAD / 2:
        return through._replace(doubted=((other.best, 1 - share),))
    return other._replace(doubted=((through.best, share),))


def _logged_late(through: Candidate, early: Series) -> bool:
    """Whether the plant has no feedthrough once each action is moved a row earlier."""
    (search, fit), p = through, through.fit.form.n_leads
    A, B, n = fit.system.A, fit.system.B, fit.form.order
    first = B[:, -1 - p : -1].copy()
    hidden = slice(search.d, n)
    first[hidden] += np.linalg.lstsq(A[:n, hidden], B[:n, :p], rcond=1e-3)[0]
    B = np.hstack([first, B[:, p : -1 - p], B[:, -1:]])
    form, search = replace(fit.form, n_inputs=B.shape[1], n_leads=0), search.on(early)
    start = LikelihoodFit.at(search.likelihood, form, form.parameters(fit.system._replace(B=B)))
    if not start.deviance < np.inf:
        return False
    late = Candidate(search, start).refined(None, (6,))
    # An episode's first state goes with its first action here, which neither model allows for.
    saved = savings(through, late)[0] * (early.age > form.memory)
    return float(saved.sum()) / dispersion(saved, early.group) < price(through, late)


def _with_feedthrough(
    series_for: SeriesFor, n_actions: int, request: FixedStructure, found: Feedthrough
) -> Selected:
    """Search on the readings less a first estimate of the feedthrough, then fit that too."""
    at_once = Timing.uniform(0, n_actions)
    whole, plain = series_for(at_once._replace(feedthrough=True)), series_for(at_once)
    y = whole.signals.y - plain.signals.u[:, :n_actions] @ found.D.T
    selection = StructureSearch(
        lambda _: plain.with_readings(y), n_actions, request._replace(delays=at_once)
    )
    rough, search = selection.selected(), None

    def completed(candidate: Candidate) -> Candidate:
        nonlocal search
        search = search or candidate.search.on(whole)
        A, B = candidate.fit.system[:2]
        direct = np.eye(len(A), len(found.D)) @ found.D
        B = np.hstack([B[:, :n_actions] - A @ direct, B[:, n_actions:-1], direct, B[:, -1:]])
        form = replace(candidate.fit.form, n_inputs=B.shape[1], n_leads=n_actions)
        theta = form.parameters(candidate.fit.system._replace(B=B))
        return Candidate(search, LikelihoodFit.at(search.likelihood, form, theta))

    best = completed(rough.best)
    best = best._replace(fit=best.search.polished(best.fit))
    return Selected(best, rough.choice, tuple(map(completed, rough.others)))
