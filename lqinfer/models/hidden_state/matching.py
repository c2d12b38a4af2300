"""A known plant's states, in terms of those of a model that was fitted to its logs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from lqinfer.control.dynamics import Plants
from lqinfer.models.ensemble import PlantEnsemble
from lqinfer.models.hidden_state.form import basis, indices_of
from lqinfer.support.types import Array


def from_fitted_basis(true: Plants, fit: PlantEnsemble, actions: Sequence[str]) -> Array | None:
    """The map from the fit's states to the true plant's, or None if their structures differ.

    The columns for a drift that only the fit has are NaN.
    """
    A, B, size = true.A[0, 0], true.B[0, 0], fit.n_states
    d, drift = size - len(fit.extra_states), list(fit.drift_states)
    if size == d:
        return np.eye(d) if len(A) == d else None
    names: dict[str, int] = {}
    shifts = dict(zip(range(len(A), len(A) + len(actions)), actions, strict=True))
    for age in range(1, len(A)):
        rows = np.hstack([A, B])[d:, None] == np.eye(len(A) + len(actions))[list(shifts)]
        shifts = {d + i: list(shifts.values())[j] for i, j in np.argwhere(rows.all(axis=-1))}
        names |= {f"{action}[t-{age}]": place for place, action in shifts.items()}
    past = {d + k: names[name] for k, name in enumerate(fit.extra_states) if name in names}
    own = [k for k in range(size) if k not in past and k not in drift]
    core, n = np.delete(np.arange(len(A)), list(past.values())), len(own)
    unmatched = sum("[t-" in name for name in fit.extra_states) > len(past)
    if unmatched or len(core) not in (n, n + len(drift)):
        return None
    inner, drift = A[np.ix_(core, core)], drift * (len(core) > n)
    change = basis(inner, np.eye(d, len(core)), indices_of(fit.A[0, :n, :n], d))[:n]
    if drift:
        reach = np.hstack([np.linalg.matrix_power(A, k) @ B for k in range(len(A))])[core]
        change = np.vstack([change, linalg.null_space(reach.T, 1e-9).T])
    sizes = np.abs(change).max(axis=1, keepdims=True).clip(1e-300)
    if len(change) != len(core) or np.linalg.matrix_rank(change / sizes) < len(core):
        return None
    inverse = np.linalg.inv(change)
    if drift:
        # The drift is scaled by effects that are the same in every replica.
        effects = fit.A[:, :n, drift]
        pinned = np.ptp(effects, axis=0).max(axis=1) == 0
        scale = np.linalg.lstsq((change @ inner @ inverse)[:n, n:][pinned], effects[0, pinned])[0]
        inverse[:, n:] = inverse[:, n:] @ scale
    back = np.zeros((len(A), size))
    back[:, list(fit.drift_states)] = 0 if drift else np.nan
    back[np.ix_(core, np.array(own + drift))], back[list(past.values()), list(past)] = inverse, 1
    return back
