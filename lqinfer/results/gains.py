"""The gains as labeled tables: their replicas, intervals and covariance."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from lqinfer.bootstrap.sample import ReplicaSample, flatten
from lqinfer.data.gains import GAIN_DIMS
from lqinfer.inference.intervals import IntervalMethod
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.results.intervals import announced, for_entries, labeled_interval, numbered
from lqinfer.results.labels import (
    Entries,
    Hypothesis,
    column_positions,
    entry_mask,
    entry_names,
    gain_coords,
    restrictions,
)
from lqinfer.support.resources import require_memory


def gain_dataset(ensemble: PolicyEnsemble) -> xr.Dataset:
    variables: dict[str, Any] = {}
    for name, prefix, sample, dims in (
        ("gain", "", ensemble.gain, GAIN_DIMS),
        ("feedforward", "feedforward_", ensemble.feedforward, GAIN_DIMS[:2]),
    ):
        variables[name] = (dims, sample.estimate.copy())
        variables[f"{prefix}std_err"] = (dims, sample.reported_std_err)
        sample = getattr(ensemble.drawn or ensemble, name)
        variables[f"{prefix}replicas"] = (
            ("replica", *dims),
            sample.estimate + sample.deviations,
        )
    coords = gain_coords(ensemble) | {"replica": ensemble.converged[1:] - 1}
    if kept := ensemble.history():
        coords["iteration"] = [snapshot.iteration for snapshot in kept]
        over = ("iteration", *GAIN_DIMS)
        replicas = [s.estimate + s.deviations[coords["replica"]] for s in kept]
        variables["history_gain"] = (over, [s.estimate for s in kept])
        variables["history_replicas"] = (("iteration", "replica", *GAIN_DIMS), replicas)
        if ensemble.iterate is not None:
            variables["history_iterate"] = (over, [s.iterate for s in kept])
    attrs = {
        "setting": ensemble.setting,
        "convention": "u = -gain[t] x + feedforward[t]",
        "n_units": ensemble.resampling.n_units,
        "df": float(ensemble.resampling.df),
        "n_diverged": ensemble.n_diverged,
    }
    return xr.Dataset(variables, coords, attrs)


def gain_intervals(
    ensemble: PolicyEnsemble,
    alpha: float,
    method: IntervalMethod,
    alternative: str,
    entries: Entries,
) -> xr.Dataset:
    coords, mask = gain_coords(ensemble), None if entries is None else entry_mask(ensemble, entries)
    level = (alpha, for_entries(method, ensemble, mask), alternative)
    if mask is None:
        return labeled_interval(ensemble, ensemble.gain, coords, *level)
    t, state, action = np.nonzero(mask.mT)
    found = labeled_interval(ensemble, ensemble.gain[t, action, state], numbered(t.shape), *level)
    cube = xr.Dataset(coords=coords, attrs=found.attrs)
    for name in found:
        cube[name] = (GAIN_DIMS, np.full(mask.shape, np.nan))
        cube[name].values[t, action, state] = found[name].values
    return cube.isel(t=np.unique(t), action=np.unique(action), state=np.unique(state))


def gain_covariance(
    ensemble: PolicyEnsemble,
    r_matrix: Hypothesis | None,
    column: ArrayLike | None,
    entries: Entries,
) -> pd.DataFrame:
    if sum(choice is not None for choice in (r_matrix, column, entries)) > 1:
        raise ValueError("give only one of r_matrix, column and entries")
    announced(ensemble)
    names = entry_names(ensemble)
    if r_matrix is not None:
        return _covariance(ensemble.gain.flat().mapped(restrictions(r_matrix, ensemble)[0]), None)
    chosen = (
        np.flatnonzero(flatten(entry_mask(ensemble, entries), 3))
        if column is None
        else column_positions(column, names)
    )
    # Select before flattening, which would copy every replica of every gain.
    t, state, action = np.unravel_index(chosen, ensemble.gain.estimate.mT.shape)
    return _covariance(ensemble.gain[t, action, state], [names[k] for k in chosen])


def _covariance(sample: ReplicaSample, names: list[str] | None) -> pd.DataFrame:
    n = len(sample.estimate)
    require_memory(3.0 * n**2, f"The covariance of {n:,} gains", "Choose entries.")
    cov = np.atleast_2d(np.cov(sample.deviations * sample.uncertain, rowvar=False))
    cov[sample.unknown, sample.unknown] = np.inf
    return pd.DataFrame(cov, names, names)
