"""Starts for models whose noise has slow states of its own, which the actions cannot reach."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import linalg

from lqinfer.compiled.kalman import System
from lqinfer.models.gram import slow_part
from lqinfer.models.hidden_state.barrier import filter_matrix
from lqinfer.models.hidden_state.form import basis, choose_indices, transformed
from lqinfer.models.hidden_state.optimize import LikelihoodFit
from lqinfer.models.hidden_state.search import OrderSearch
from lqinfer.models.hidden_state.starts import enlarged, spread_root, stabilized
from lqinfer.support.types import Array

# A state that fades faster than this is not drift, and stays within the actions' reach.
LEAST_PERSISTENCE = 0.9
# The shares of an offset that a first filter may learn at each step.
_SPEEDS = (0.004, 0.02, 0.1)
# A mode that persists more than this starts out as a random walk.
_AS_GOOD_AS_ONE = 0.99


def persistence(fit: LikelihoodFit) -> float:
    return float(fit.system.A[-1, -1]) if fit.form.drifting else 1.0


def no_slow_errors(fit: LikelihoodFit) -> float:
    """The p-value of the innovations having no slow part."""
    return slow_part(fit.filtered.white.compress(fit.filtered.deviance != 0, axis=0))[0]


def with_new_drift(search: OrderSearch, fit: LikelihoodFit) -> Iterator[LikelihoodFit]:
    """The model with a further slow state, which follows what its innovations keep of an offset."""
    A, B, L, S, mean, cov = fit.system
    (size, d), n, white = (
        L.shape,
        fit.form.order,
        fit.filtered.white.compress(fit.filtered.deviance != 0, axis=0),
    )
    with suppress(np.linalg.LinAlgError):
        root, pushes = np.linalg.cholesky(S), np.eye(size)[:, fit.form.free_rows]
        lasting = np.linalg.solve(np.eye(size) - filter_matrix(fit.system), pushes)[:d]
        # A constant push shows in the innovations only where no drift follows it already.
        shown, sizes, pushed = np.linalg.svd(np.linalg.solve(root, lasting))
        left = d - len(fit.form.drifting)
        along = slow_part(white @ shown[:, :left])[1]
        direction, A = shown[:, :left] @ along, linalg.block_diag(A, persistence(fit))
        A[:-1, -1] = pushes @ (along / sizes[:left] @ pushed[:left])
        B, mean = (np.pad(part, [(0, 1), (0, 0)]) for part in (B, mean))
        gain, cov = np.linalg.solve(root.T, direction), linalg.block_diag(cov, 0.01)
        spread = linalg.block_diag(_spread(search, fit), 1.0)
        systems = (System(A, B, np.vstack([L, s * gain]), S, mean, cov) for s in _SPEEDS)
        drift = np.eye(size + 1)[n:]
        starts = (_in_form(search, fit, s, np.eye(d, size + 1), drift, spread) for s in systems)
        yield from sorted((start for one in starts for start in one), key=lambda f: f.deviance)[:1]


def with_mode_as_drift(search: OrderSearch, fit: LikelihoodFit) -> Iterator[LikelihoodFit]:
    """The model with the slow mode that the inputs reach least put out of their reach."""
    n, (size, d) = fit.form.order, fit.system.L.shape
    if n == d:
        return
    starts: list[LikelihoodFit] = []
    with suppress(np.linalg.LinAlgError):
        poles, modes = np.linalg.eig(fit.system.A[:n, :n])
        inverse, spread = np.linalg.inv(modes), _spread(search, fit)
        for k in np.flatnonzero((poles.imag == 0) & (poles.real > LEAST_PERSISTENCE)):
            left, (A, B) = inverse[k].real, (m.copy() for m in fit.system[:2])
            projector = np.outer(modes[:, k].real, left)
            fades = not fit.form.drifting and poles[k].real < _AS_GOOD_AS_ONE
            pole = poles[k].real if fades else persistence(fit)
            A[:n] -= projector @ A[:n]
            A[:n, :n] += pole * projector
            B[:n, :-1] -= projector @ B[:n, :-1]
            drift = np.vstack([np.eye(size)[n:], np.pad(left, (0, size - n))])
            system = fit.system._replace(A=A, B=B)
            starts += _in_form(search, fit, system, np.eye(d, size), drift, spread)
    yield from sorted(starts, key=lambda start: start.deviance)[:1]


def with_new_state(search: OrderSearch, fit: LikelihoodFit) -> Iterator[LikelihoodFit]:
    """The model with its drift as it is, and one more state that the actions reach."""
    errors = fit.filtered.error[fit.filtered.deviance != 0]
    correlation = (errors[1:] * errors[:-1]).sum(axis=0) / ((errors**2).sum(axis=0) + 1e-300)
    n, size = fit.form.order, fit.form.n_states
    for pole in (0.0, 0.8):
        system, C = enlarged(fit.system, pole, int(np.abs(correlation).argmax()))
        spread = linalg.block_diag(_spread(search, fit), 1.0)
        yield from _in_form(search, fit, system, C, np.eye(size + 1)[n:-1], spread)


def other_persistence(search: OrderSearch, fit: LikelihoodFit) -> LikelihoodFit:
    """A drift that fades as a random walk, and a random walk as one that may fade."""
    form = replace(fit.form, random_walk=not fit.form.random_walk)
    A = fit.system.A.copy()
    A[form.order :, form.order :] = np.eye(len(form.drifting))
    return LikelihoodFit.at(
        search.likelihood, form, form.parameters(stabilized(fit.system._replace(A=A)))
    )


def _spread(search: OrderSearch, fit: LikelihoodFit) -> Array:
    return spread_root(fit.filtered.x[search.series.warmth > fit.form.memory])


def _in_form(
    search: OrderSearch, like: LikelihoodFit, system: System, C: Array, drift: Array, spread: Array
) -> Iterator[LikelihoodFit]:
    """A realization in the model's basis. `drift` gives its slow states, and `spread` is a root
    of its states' covariance."""
    with suppress(np.linalg.LinAlgError):
        reached = linalg.null_space(drift @ spread)
        into = spread @ reached
        indices = choose_indices(reached.T @ np.linalg.solve(spread, system.A @ into), C @ into)
        n, k = sum(indices), len(drift)
        system = transformed(system, np.vstack([basis(system.A, C, indices)[:n], drift]))
        form = replace(like.form, indices=indices, drifting=(), white_sensors=False)
        effects = system.A[form.free_rows, n:]
        sizes = np.linalg.norm(effects, axis=0) + 1e-300
        drifting = np.sort(linalg.qr((effects / sizes).T, pivoting=True, mode="r")[1][:k])
        system = transformed(system, linalg.block_diag(np.eye(n), effects[drifting]))
        walks = bool(abs(system.A[-1, -1] - 1) < 1e-6)
        form = replace(form, drifting=tuple(drifting.tolist()), random_walk=walks)
        start = LikelihoodFit.at(search.likelihood, form, form.parameters(stabilized(system)))
        if start.deviance < np.inf:
            yield start
