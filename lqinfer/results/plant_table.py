"""What the fitted plant is like, as a table."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeGuard

import numpy as np

from lqinfer.analysis.process_model import overshoots, process_models, response_after
from lqinfer.control.linalg import STABLE_BELOW, spectral_radius
from lqinfer.inference.anytime import Look
from lqinfer.inference.intervals import Quantile, interval
from lqinfer.models.ensemble import PlantEnsemble
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.results.tables import TextTable, with_interval
from lqinfer.support.types import Array

_MOST_PAIRS = 6


def describes_plant(fit: PolicyEnsemble) -> TypeGuard[FittedPolicies]:
    """With exact states and a finite horizon, the gains are the result and speak for themselves."""
    if not isinstance(fit, FittedPolicies) or fit.time_varying:
        return False
    return fit.stationary or fit.filter is not None


def plant_tables(
    fit: PolicyEnsemble, alpha: float, look: Look | None, full: bool
) -> list[TextTable]:
    """The answer to a unit step in each action, if this is a fit that `describes_plant`."""
    if not describes_plant(fit):
        return []

    def intervals(values: Array) -> Array:
        bounds = interval(fit.sample(values), alpha, look or Quantile(), "two-sided")
        return np.stack([values[0], *bounds], axis=-1)

    radii = fit.ensemble.over_structures(lambda own: spectral_radius(_matrices(own)[0]))
    settles = intervals(radii).max() < STABLE_BELOW
    headers, sizes, cells = (_settled if settles else _on_the_way)(fit, intervals)
    (readings, actions, _), d = fit.reading_names, fit.n_logged_states
    pairs, title = list(np.ndindex(sizes.shape)), "Step response"
    if not full and len(pairs) > _MOST_PAIRS:
        spans = 1 if fit.logged_range is None else np.ptp(fit.logged_range, axis=0)[d:]
        pairs = list(enumerate(np.argmax(np.abs(sizes) * spans, axis=1)))[:_MOST_PAIRS]
        title += " to the strongest actions"
    unit = "steps" if fit.period is None else "s" if fit.period_in_seconds else "the logs' unit"
    title += " of the mean plant" * bool(fit.variation) + ", which may not settle" * (not settles)
    rows = [[actions[j], readings[i], *cells(i, j)] for i, j in pairs]
    headers = ["action", "reading", *headers]
    return [TextTable(f"{title}; times in {unit}", headers, rows, 2, leads=True)]


class _Columns(NamedTuple):
    """With the size of each response, and its cells, by reading and action."""

    headers: list[str]
    sizes: Array
    cells: Callable[[int, int], list[str]]


def _settled(fit: FittedPolicies, intervals: Callable[[Array], Array]) -> _Columns:
    d = fit.n_logged_states
    values = fit.ensemble.over_structures(lambda own: process_models(*_matrices(own), d))
    # A replica that does not settle lies beyond all those that do.
    sign = np.where(values[0] < 0, -1, 1)
    sign[..., 1:] = 1
    found = intervals(np.where(np.isnan(values), sign * np.nanmax(sign * values, axis=0), values))
    A, B = _matrices(fit.ensemble)
    too_far = overshoots(A[0], B[0], d)

    def cells(i: int, j: int) -> list[str]:
        gain, times = found[i, j, 0], found[i, j, 1:].clip(0).round(9) * (fit.period or 1)
        if gain[1] * gain[2] <= 0:
            return [with_interval(*gain), "no clear effect", ""]
        if too_far[i, j]:
            return [with_interval(*gain), "overshoots", ""]
        return [with_interval(*values) for values in (gain, *times)]

    return _Columns(["steady gain", "time constant", "dead time"], values[0, ..., 0], cells)


def _on_the_way(fit: FittedPolicies, intervals: Callable[[Array], Array]) -> _Columns:
    """Early, and as late as the logs can speak for, or as an unstable plant has grown tenfold."""
    d, counts = fit.n_logged_states, fit.extent.counts
    rows = counts.get("transitions", 100)
    longest = min(rows / 20, rows / counts.get("episodes", 1) / 2)
    if (radius := float(spectral_radius(_matrices(fit.ensemble)[0][0]))) > 1:
        longest = min(longest, np.log(10) / np.log(radius))
    late = max(int(float(f"{longest:.1g}")), 2)
    steps = [max(late // 5, 1), late]
    values = fit.ensemble.over_structures(
        lambda own: np.stack([response_after(n, *_matrices(own))[:, :d] for n in steps], axis=-1)
    )
    found = intervals(np.clip(np.nan_to_num(values, nan=np.inf), -1e100, 1e100))
    headers = [f"after {n * (fit.period or 1):,.4g}" for n in steps]
    return _Columns(
        headers, values[0, ..., -1], lambda i, j: [with_interval(*own) for own in found[i, j]]
    )


def _matrices(plants: PlantEnsemble) -> tuple[Array, Array]:
    return plants.without_drift.A[:, 0], plants.without_drift.B[:, 0]
