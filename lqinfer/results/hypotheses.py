"""Tests of each gain, and of whether two fits differ."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

from lqinfer.bootstrap.sample import ReplicaSample
from lqinfer.data.gains import GAIN_DIMS
from lqinfer.diagnostics.comparing import obstacle_to_comparing
from lqinfer.inference.hypotheses import difference, step_down_pvalues
from lqinfer.inference.intervals import IntervalMethod, Quantile, Simultaneous
from lqinfer.inference.pvalues import pvalues, t_statistics
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.results.intervals import labeled_interval
from lqinfer.results.labels import Entries, entry_mask, gain_coords
from lqinfer.results.rest import on_readings
from lqinfer.support.types import Array
from lqinfer.support.validation import listing


def comparison(
    ours: PolicyEnsemble, theirs: PolicyEnsemble, alpha: float, entries: Entries
) -> xr.Dataset:
    """Where a filter gives either fit states that the other lacks, of the gains at rest."""
    if (ours.filter or theirs.filter) and set(ours.names.states) != set(theirs.names.states):
        ours, theirs = on_readings(ours), on_readings(theirs)
    names = [ensemble.names._replace(disturbances=()) for ensemble in (ours, theirs)]
    try:
        order = names[0].positions_in(names[1])
    except ValueError:
        raise ValueError(
            "the two fits must have the same states, actions and lags; they have "
            f"[{listing(names[0].columns)}] and [{listing(names[1].columns)}]"
        ) from None
    if len(ours.policies[0]) != len(theirs.policies[0]):
        raise ValueError("the two fits must have the same horizon")
    d = ours.n_states
    _require_same_weights(ours, theirs, order)
    aligned = theirs.gain[:, :, order[:d]][:, [k - d for k in order[d:]]]
    change = difference(ours.gain, aligned)
    mask = entry_mask(ours, entries)
    band = labeled_interval(
        ours,
        replace(change, unknown=change.unknown | ~mask),
        gain_coords(ours),
        alpha,
        Simultaneous(),
    )
    table = band.where(xr.DataArray(mask, dims=GAIN_DIMS)).merge(
        entry_tests(ours, change, 0.0, mask, Quantile())
    )
    if obstacle := obstacle_to_comparing(*([*fit.findings, *fit.notes] for fit in (ours, theirs))):
        obstacle.warn()
        table.attrs["caveat"] = str(obstacle)
    return table.assign(joint_pvalue=table["adjusted"].min())


def entry_tests(
    ensemble: PolicyEnsemble,
    sample: ReplicaSample,
    null: Array | float,
    entries: Entries,
    method: IntervalMethod,
) -> xr.Dataset:
    mask = entry_mask(ensemble, entries) & ~np.isnan(null)
    null = np.nan_to_num(null)
    t = np.where(mask, t_statistics(sample, null), np.nan)
    chosen = sample[mask], np.broadcast_to(null, mask.shape)[mask]
    alone, adjusted = np.full((2, *mask.shape), np.nan)
    alone[mask] = pvalues(*chosen, method)
    adjusted[mask] = np.maximum(step_down_pvalues(*chosen), alone[mask])
    values = {"statistic": t, "pvalue": alone, "adjusted": adjusted}
    coords = gain_coords(ensemble)
    return xr.Dataset({name: (GAIN_DIMS, value) for name, value in values.items()}, coords)


def require_consistent(R: Array, q: Array) -> None:
    """The test sees no departure along a direction that never varies, as a contradiction is."""
    uses = np.count_nonzero(R, axis=0)
    if not q.any() or uses.max() < 2:
        return
    lengths = np.linalg.norm(R, axis=1)
    lengths[lengths == 0] = 1
    rows, values = R[:, uses > 0] / lengths[:, None], q / lengths
    if not np.allclose(
        rows @ np.linalg.lstsq(rows, values)[0], values, 0, 1e-8 * abs(values).max()
    ):
        raise ValueError("the hypothesis contradicts itself: no gains meet all of its restrictions")


def _require_same_weights(ours: PolicyEnsemble, theirs: PolicyEnsemble, order: list[int]) -> None:
    """Other weights give other gains, which would pass for a change in the plant."""
    a, b, d = ours.cost, theirs.cost, ours.n_states
    if a is None or b is None:
        return
    x, u = np.array(order[:d]), np.array(order[d:]) - d
    pairs = [
        (a.Q[:, :d, :d], b.Q[:, x[:, None], x]),
        (a.R, b.R[:, u[:, None], u]),
        (a.N[:, :d], b.N[:, x[:, None], u]),
        (a.terminal[:d, :d], b.terminal[x[:, None], x]),
        (np.array(a.discount), np.array(b.discount)),
    ]
    if a.horizon != b.horizon or not all(np.allclose(m, n, 1e-9, 0) for m, n in pairs):
        raise ValueError("the two fits must have the same cost; with_cost gives one the other's")
