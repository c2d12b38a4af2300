"""Replicas of the parameters without refits: a unit's weight moves them as leaving it out does."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from lqinfer.bootstrap.scheme import Bootstrap
from lqinfer.compiled.kalman import System
from lqinfer.control.linalg import is_stable
from lqinfer.models.hidden_state.barrier import filter_matrix
from lqinfer.models.hidden_state.likelihood import MANY_PARAMETERS, Likelihood
from lqinfer.models.hidden_state.optimize import LikelihoodFit, damped
from lqinfer.support.types import Array

# A unit keeps this much of its information when left out, in case it alone fixes something.
_KEPT = 0.02
_MOST_TERMS = 50
_SHARES, _SCREENED, _PROBED = (1.0, 0.2, 0.04), 100, 5


@dataclass(frozen=True)
class ParameterReplicas:
    """`errors` (1 + replicas, parameters) start with the estimate's zeros.

    `information` is the whole stream's. `shares` is, for each parameter that is watched, the most
    of its evidence that one group holds.
    """

    errors: Array
    shares: Array
    information: Array

    @cached_property
    def refit_savings(self) -> Array:
        """How far each replica lowers its weighted deviance by leaving the estimate."""
        return np.asarray(np.einsum("bi,bi->b", self.errors @ self.information, self.errors))


def draw_replicas(
    score: Array,
    information: Array,
    stiffness: Array,
    bootstrap: Bootstrap,
    keys: Array,
    watched: slice = slice(0),
) -> ParameterReplicas:
    """From each group's score and information. `stiffness` is information that belongs to none.

    `keys` are those of the groups' weights. One matrix of information is shared out equally.
    """
    count = len(score)
    total = information.sum(axis=0) + stiffness
    if len(information) < count:
        information = np.broadcast_to(information / count, (count, *total.shape))
    root = np.linalg.cholesky(damped(total, 1e-13))
    whiten = linalg.lapack.dtrtri(root, lower=1)[0]
    inverse, moves = whiten.T @ whiten[:, watched], score @ whiten.T
    shares = ((information @ inverse) * inverse).sum(axis=1).max(axis=0) / np.diag(inverse[watched])
    if bootstrap.correction:
        moves = _left_out(moves, information, whiten) * np.sqrt(1 - 1 / count)
    weights = bootstrap.weights(keys).T
    errors = weights @ ((moves - moves.mean(axis=0)) @ whiten)
    # The gains bend sharply near a unit root, so the plants are widened and the gains are not.
    errors *= bootstrap.resampling(count, effective=1e300).widening
    errors[0] = 0
    return ParameterReplicas(errors, shares, total)


def _left_out(moves: Array, information: Array, whiten: Array) -> Array:
    """Each group's whitened score, over what the information would be without that group."""
    if len(whiten) <= MANY_PARAMETERS:
        others = np.eye(len(whiten)) - (1 - _KEPT) * whiten @ information @ whiten.T
        return np.asarray(np.linalg.solve(others, moves[..., None])[..., 0])
    # The same by its power series, which needs no product of two matrices.
    term = total = moves
    for _ in range(_MOST_TERMS):
        term = (1 - _KEPT) * (information @ (term @ whiten)[..., None])[..., 0] @ whiten.T
        total = total + term
        if np.linalg.norm(term) < 0.01 * np.linalg.norm(total):
            break
    return total


def trusted_share(
    likelihood: Likelihood, fit: LikelihoodFit, replicas: ParameterReplicas, n_rows: int
) -> float:
    """How much of their errors the replicas can take and still be models that fit the logs.

    That is all of them, except where poles nearly cancel. There a full step loses far more
    likelihood than the information foresaw, or lets a pole that the logs barely show run off.
    """
    errors = replicas.errors[1 : _SCREENED + 1]
    foreseen = replicas.refit_savings[1 : _PROBED + 1] * min(1.0, len(likelihood) / n_rows)
    n = fit.form.order
    for share in _SHARES[:-1]:
        systems = fit.form.system(fit.theta + share * errors)
        if (unstable := ~is_stable(filter_matrix(systems))).any():
            runaway = ~is_stable(systems.A[unstable, :n, :n])
            if runaway.sum() > 0.04 * len(errors):
                continue
        n_sound = 0
        for b, expected in enumerate(foreseen):
            with np.errstate(all="ignore"):
                lost = likelihood.filter(fit.form, System(*(m[b] for m in systems))).deviance.sum()
                excess = (lost - fit.filtered.deviance.sum()) / share**2 - expected
            n_sound += bool(excess < 5 * (expected + fit.form.size))
            if n_sound > len(foreseen) / 2:
                return share
    return _SHARES[-1]
