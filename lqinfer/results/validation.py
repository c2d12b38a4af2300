"""How well a fitted model forecasts logs, and how it responds to a step."""

from __future__ import annotations

import math

import numpy as np
import xarray as xr

from lqinfer.bootstrap.sample import ROUNDING
from lqinfer.control.dynamics import Plants
from lqinfer.data.clock import run_lengths
from lqinfer.data.rows import Names, Rows
from lqinfer.data.trajectories import Trajectories, require_trajectories
from lqinfer.inference.critical import critical_value
from lqinfer.inference.intervals import IntervalMethod
from lqinfer.models.forecasts import forecasts, telling_forecasts
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.results.intervals import labeled_interval
from lqinfer.results.labels import Coords
from lqinfer.support.resources import require_memory
from lqinfer.support.types import Array
from lqinfer.support.validation import is_auto, miss_rate, whole_number


def validation(
    ensemble: PolicyEnsemble,
    data: Trajectories | None,
    warm_up: int | str,
    steps: int | str | None,
    alpha: float,
) -> xr.Dataset:
    """With no `data`, on the first rows of the fit's own logs."""
    if not isinstance(ensemble, FittedPolicies):
        ensemble.refuse("forecasts")
    d, seen, alpha = ensemble.n_logged_states, ensemble.first_rows, miss_rate(alpha)
    names = ensemble.reading_names
    rows = (
        seen if data is None else matching_rows(require_trajectories(data), names, ensemble.period)
    )
    if rows is None:
        ensemble.refuse("forecasts", "it has kept no rows")
    read = None if is_auto(warm_up) else whole_number(warm_up, "warm_up, if not 'auto',")
    if is_auto(steps):
        found = telling_forecasts(ensemble.ensemble, rows, read)
    else:
        ahead = None if steps is None else whole_number(steps, "steps, if not 'auto' or None,")
        found = forecasts(ensemble.ensemble, rows, read, ahead)
    observed = rows.values[:, :d].copy()
    compared = ~np.isnan(observed) & ~np.isnan(found.mean)
    if not compared.any(axis=0).all():
        raise ValueError(
            f"nothing is left to forecast: no unbroken stretch has more than "
            f"{found.warm_up + (found.steps or 1) - 1} rows. Lower warm_up or steps"
        )
    with np.errstate(all="ignore"):
        margin = critical_value(alpha / 2, ensemble.resampling.df) * np.sqrt(found.variance)
        margin += ROUNDING * np.nanmax(np.abs(observed), axis=0)
        error = np.where(compared, observed - found.mean, 0)
        spread = np.where(compared, observed - observed.mean(axis=0, where=compared), 0)
        fit = 100 * (1 - np.linalg.norm(error, axis=0) / np.linalg.norm(spread, axis=0))
        series = {
            "observed": observed,
            "forecast": found.mean,
            "lower": found.mean - margin,
            "upper": found.mean + margin,
        }
    attrs: dict[str, object] = {"alpha": alpha, "warm_up": found.warm_up, "steps": found.steps or 0}
    if is_auto(steps) and found.steps:
        attrs["note"] = (
            f"Each reading is forecast from {found.steps} step{'s' * (found.steps > 1)} before it. "
            "The plant may be unstable or integrate, and a run on the actions alone would be less "
            "certain than the readings' own spread."
        )
    if seen is not None:
        attrs["held_out"] = int(not _overlap(rows, seen))
    return xr.Dataset(
        {
            "fit": ("state", np.where(spread.any(axis=0), fit, np.nan)),
            "coverage": ("state", (np.abs(error) <= margin).mean(axis=0, where=compared)),
            **{name: (("row", "state"), values) for name, values in series.items()},
        },
        {
            "state": list(names.states),
            "episode": ("row", rows.episode.copy()),
            "t": ("row", rows.stage.copy()),
        },
        attrs,
    )


def score(ensemble: PolicyEnsemble, data: Trajectories) -> float:
    found, handicap = validation(ensemble, data, "auto", "auto", 0.05), 0
    if found.steps:
        # Forecasts are easier than a free run, so they must not outscore one.
        found, handicap = validation(ensemble, data, "auto", 1, 0.05), 100
    return float(found["fit"].clip(min=-1e30).mean()) - handicap


def matching_rows(data: Trajectories, names: Names, period: float | None) -> Rows:
    rows, theirs = data._in_order(names)._rows, getattr(data, "period", None)
    if period and theirs and not 0.8 < theirs / period < 1.25:
        raise ValueError(
            f"the model's step is {period:g}, but these logs' is {theirs:g}. "
            f"Read them with period={period:g}"
        )
    return rows


def _overlap(rows: Rows, seen: Rows) -> bool:
    """Whether a stretch of moving rows is in both. A coarse sensor's single rows recur anyway."""
    length = int(np.clip(run_lengths(seen.episode).max() - 1, 1, 30))

    def stretches(values: Array) -> set[int]:
        keys = [hash(row.tobytes()) for row in values]
        found = (tuple(keys[k : k + length]) for k in range(len(keys) - length + 1))
        return {hash(stretch) for stretch in found if len(set(stretch)) > length / 2}

    return not stretches(seen.values).isdisjoint(stretches(rows.values))


def step_responses(
    ensemble: PolicyEnsemble, steps: int, alpha: float, method: IntervalMethod
) -> xr.Dataset:
    (A, B, _), d = ensemble.fitted_plants(), ensemble.n_logged_states
    if 1 < A.shape[1] < whole_number(steps, "steps"):
        raise ValueError(f"steps is {steps}, but the time-varying dynamics end after {A.shape[1]}")
    shape = (len(A), steps, d, B.shape[-1])
    require_memory(3 * math.prod(shape), f"A response of {steps:,} steps", "Ask for fewer.")
    assert isinstance(ensemble, FittedPolicies)
    responses = ensemble.ensemble.over_structures(lambda own: _responses(own.batch, d, steps))
    if not np.abs(responses[0]).max() < 1e100:
        raise ValueError("the plant is unstable, and its response overflows. Ask for fewer steps")
    sample = ensemble.sample(np.clip(np.nan_to_num(responses, nan=np.inf), -1e100, 1e100))
    names = ensemble.names
    coords: Coords = {
        "t": np.arange(1, steps + 1),
        "state": list(names.states[:d]),
        "action": list(names.actions),
    }
    return labeled_interval(ensemble, sample, coords, alpha, method)


def _responses(plants: Plants, d: int, steps: int) -> Array:
    A, B, _ = plants
    responses, x = np.empty((len(A), steps, d, B.shape[-1])), np.zeros_like(B[:, 0])
    with np.errstate(all="ignore"):
        for t in range(steps):
            x = A[:, t % A.shape[1]] @ x + B[:, t % A.shape[1]]
            responses[:, t] = x[:, :d]
    return responses
