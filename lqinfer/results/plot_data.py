"""What plots need of a fit, beyond its statements."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lqinfer.bootstrap.sample import ReplicaSample
from lqinfer.data.gains import GAIN_DIMS
from lqinfer.data.rows import Transitions
from lqinfer.inference.intervals import Method, interval
from lqinfer.inference.loss import ExcessCost
from lqinfer.results.derived import loss_of
from lqinfer.results.intervals import announced, look_at
from lqinfer.results.labels import Point, gain_array, gain_coords
from lqinfer.results.statements import Statements
from lqinfer.support.labels import interval_variables
from lqinfer.support.types import Array
from lqinfer.support.validation import miss_rate


def true_gains(fit: Statements, truth: ArrayLike | None) -> Array | None:
    return None if truth is None else gain_array(truth, fit._ensemble, "truth")


def gain_history(fit: Statements, t: int, alpha: float, method: Method) -> xr.Dataset:
    """Stage t's intervals over "batch" or "step". The attribute `anytime` says of which kind."""
    ensemble, chosen = announced(fit._ensemble), fit._method(method)
    if not (kept := ensemble.history()):
        ensemble.refuse("a history", "fit with history=True")
    rows = []
    for snapshot in kept:
        deviations = snapshot.deviations[:, t]
        alive = deviations[~np.isnan(deviations[:, 0, 0])]
        sample = ReplicaSample(snapshot.estimate[t], alive, snapshot.df, snapshot.unknown[t])
        look = look_at(chosen, ensemble, snapshot.extent)
        bounds = interval(sample, miss_rate(alpha), look or chosen, "two-sided")
        rows.append((sample.estimate, *bounds))
    dims = ("batch" if ensemble.iterate is None else "step", *GAIN_DIMS[1:])
    coords = gain_coords(ensemble) | {"t": t, dims[0]: [snapshot.iteration for snapshot in kept]}
    curves = interval_variables(dims, np.swapaxes(np.array(rows), 0, 1))
    return xr.Dataset(curves, coords, {"anytime": bool(look)})


def gain_replicas(fit: Statements, t: int) -> tuple[ReplicaSample, list[str], list[str]]:
    """Stage t's gains, with the names of the actions and of the states."""
    ensemble = announced(fit._ensemble)
    return ensemble.gain[t], list(ensemble.names.actions), list(ensemble.names.states)


def excess_cost_law(fit: Statements, initial_state: Point | None) -> ExcessCost:
    return loss_of(announced(fit._ensemble), initial_state, None)


def residuals_of(fit: Statements) -> tuple[Transitions, tuple[str, ...]]:
    """The one-step errors, with the names of the states."""
    return fit._ensemble.residuals(), fit._ensemble.names.states
