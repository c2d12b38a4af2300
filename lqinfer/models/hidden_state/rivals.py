"""Structures that the logs cannot rule out. Each replica takes the one that its weights prefer."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from lqinfer.bootstrap.scheme import Bootstrap
from lqinfer.control.linalg import is_stable
from lqinfer.models.hidden_state.barrier import filter_matrix, penalty_terms
from lqinfer.models.hidden_state.candidates import (
    Candidate,
    dispersion,
    freedom,
    price,
    savings,
    variance_of_sum,
)
from lqinfer.models.hidden_state.form import CanonicalForm
from lqinfer.models.hidden_state.likelihood import Likelihood
from lqinfer.models.hidden_state.optimize import LikelihoodFit, descend
from lqinfer.models.hidden_state.order import overruled
from lqinfer.models.hidden_state.replicas import ParameterReplicas, draw_replicas
from lqinfer.models.hidden_state.search import negligible
from lqinfer.models.hidden_state.signals import Series
from lqinfer.models.hidden_state.structure_search import Selected
from lqinfer.models.timing import Timing
from lqinfer.support.storable import storable
from lqinfer.support.types import Array

_MOST_RIVALS = 4
# A replica changes structure on a test at this level over the rows. That is laxer than the choice
# of the estimate, since a weak mode biases a response well before it can be shown to be there.
LEVEL = 10.0


@storable("hidden_state.rival")
@dataclass(frozen=True)
class RivalFit:
    """A fit of another structure, and its lead over the chosen one, which is at most 0.

    `saved` and `rows` are as `savings` gives them, but divided by the `discount`. Where the
    likelihood cannot judge, `probability` is the share of replicas that take this structure.
    """

    timing: Timing
    form: CanonicalForm
    theta: Array
    floor: Array
    saved: Array
    rows: Array
    discount: float
    lead: float
    for_drift: bool
    probability: float | None = None

    @classmethod
    def against(
        cls, best: Candidate, other: Candidate, probability: float | None = None
    ) -> RivalFit:
        saved, rows = savings(other, best)
        discount = dispersion(saved, best.fit.group)
        lead = min(saved.sum() / discount - price(other, best, LEVEL), 0.0)
        own = other.timing, other.fit.form, other.fit.theta, other.search.floor
        return cls(
            *own, saved / discount, rows, discount, lead, _for_drift(other, best), probability
        )

    def reach(self, best: Candidate) -> float:
        """The lead in a replica that favors it about as much as one in a hundred does."""
        extra = max(freedom(self.form) - freedom(best.fit.form), 0)
        return float(self.lead + 2.5 * math.sqrt(variance_of_sum(self.saved) + 2 * extra))


def _for_drift(other: Candidate, best: Candidate) -> bool:
    """Whether another structure has a mode of the plant in the place of a drift."""
    return other.structure[1] > best.structure[1] and other.structure[2] < best.structure[2]


def rival_fits(found: Selected) -> tuple[RivalFit, ...]:
    """The few structures that some replicas may prefer, fitted closely enough to have replicas."""
    best = found.best
    # A pole at the edge of stability that a zero cancels is the random walk, not another plant.
    others = (o for o in found.others if not (best.fit.form.random_walk and _for_drift(o, best)))
    every = ((other, RivalFit.against(best, other)) for other in others)
    near = sorted(
        (pair for pair in every if pair[1].reach(best) > 0), key=lambda pair: -pair[1].lead
    )
    kept = []
    for (search, fit), rival in [pair for pair in near if not overruled(pair[0], best)][
        :_MOST_RIVALS
    ]:
        if fit.remaining > negligible(fit.form) / 2:
            fit = descend(fit, search.likelihood, 6, negligible(fit.form) / 10)
            rival = RivalFit.against(best, Candidate(search, fit))
        kept.append(rival)
    return (*kept, *(RivalFit.against(best, *pair) for pair in found.doubted))


def rival_replicas(
    rivals: tuple[RivalFit, ...],
    likelihood_of: Callable[[RivalFit], Likelihood],
    own: ParameterReplicas,
    group: Array,
    keys: Array,
    bootstrap: Bootstrap,
) -> Iterator[tuple[Series, LikelihoodFit, Array, Array]]:
    """For each structure that is taken: its series and fit, its replicas, and its errors in those.

    `own` are the chosen structure's replicas, `group` is the slot of each of its rows, and `keys`
    are those of the slots' weights.
    """
    count, weights = len(keys), bootstrap.weights(keys).T
    weights = (weights - 1) * bootstrap.resampling(count, effective=1e300).widening
    leads, found = [np.zeros(len(weights))], []
    for rival in rivals:
        form, theta = rival.form, rival.theta
        likelihood, shared = likelihood_of(rival), rival.rows >= 0
        theirs = np.full(len(likelihood), -1)
        theirs[rival.rows[shared]] = group[shared]
        score, information, _ = likelihood.derivatives(form, theta, theirs, count)
        stiffness = penalty_terms(form, theta, len(theirs))[1]
        replicas = draw_replicas(score, information, stiffness, bootstrap, keys)
        saved = np.bincount(group, rival.saved, count)
        lead = rival.lead + weights @ (saved - saved.mean())
        # What further parameters save by chance is in the estimate's lead already.
        refits = replicas.refit_savings - own.refit_savings
        lead += (refits - refits.mean()) / rival.discount
        if rival.probability is not None:
            lead = np.where(np.arange(len(lead)) < rival.probability * len(lead), np.inf, -1)
        lead[0] = -1
        # Where a pole and a zero cancel, a replica may move both out of the unit circle.
        taken = np.flatnonzero(lead > 0)
        systems = form.system(theta + replicas.errors[taken]) if len(taken) else None
        if systems:
            lead[taken[~is_stable(filter_matrix(systems))]] = -1
            if rival.for_drift:
                n = form.order
                lead[taken[~is_stable(systems.A[:, :n, :n])]] = -1
        leads.append(lead)
        found.append((likelihood, replicas.errors))
    preferred = np.argmax(leads, axis=0)
    for k, (rival, (likelihood, errors)) in enumerate(zip(rivals, found, strict=True), 1):
        if len(taken := np.flatnonzero(preferred == k)):
            fit = LikelihoodFit.at(likelihood, rival.form, rival.theta)
            yield likelihood.series, fit, taken, errors[taken]
