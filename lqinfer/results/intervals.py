"""Labeled intervals, with the warnings that go with any statement."""

from __future__ import annotations

from collections.abc import Hashable
from functools import lru_cache

import numpy as np
import xarray as xr

from lqinfer.bootstrap.sample import ReplicaSample, flatten
from lqinfer.bootstrap.scheme import Extent
from lqinfer.inference.anytime import Look
from lqinfer.inference.critical import few_replicas, tail_probability
from lqinfer.inference.intervals import IntervalMethod, interval
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.results.labels import Coords, entry_names
from lqinfer.support.types import Array
from lqinfer.support.validation import miss_rate

_MOST_LABELS_KEPT = 1000


def announced(ensemble: PolicyEnsemble, tail: float = 0.5) -> PolicyEnsemble:
    """The ensemble, after warning of whatever undermines a statement with this tail."""
    doubts = [ensemble.caveat, *few_replicas(len(ensemble.converged) - 1, tail)]
    with ensemble.warned.once():
        for finding in filter(None, doubts):
            finding.warn()
    return ensemble


def for_entries(
    method: IntervalMethod, ensemble: PolicyEnsemble | None, mask: Array | None = None
) -> IntervalMethod:
    """`method` for an ensemble's gains, or those in `mask`; given None, for any other quantity."""
    if not hasattr(method, "_for_entries"):
        return method
    names = ensemble and entry_names(ensemble)
    return method._for_entries(
        names if mask is None else np.array(names)[flatten(mask, 3)].tolist()
    )


def look_at(
    method: IntervalMethod, ensemble: PolicyEnsemble, earlier: Extent | None = None
) -> Look | None:
    """An anytime method, for the stream as it stands or as it stood."""
    if not hasattr(method, "_at"):
        return None
    return method._at(earlier or ensemble.extent, ensemble.plan)


def labeled_interval(
    ensemble: PolicyEnsemble,
    sample: ReplicaSample,
    coords: Coords,
    alpha: float,
    method: IntervalMethod,
    alternative: str = "two-sided",
) -> xr.Dataset:
    """`estimate`, `lower` and `upper` over `coords`."""
    alpha = miss_rate(alpha)
    announced(ensemble, tail_probability(alpha, alternative))
    look = look_at(method, ensemble)
    lower, upper = interval(sample, alpha, look or method, alternative)
    values = {"estimate": np.array(sample.estimate), "lower": lower, "upper": upper}
    attrs = {"alpha": alpha, "method": type(method).__name__, "alternative": alternative}
    attrs |= look.attrs if look else {}
    if sum(map(len, coords.values())) > _MOST_LABELS_KEPT:
        return xr.Dataset({k: (tuple(coords), v) for k, v in values.items()}, coords, attrs)
    table = _blank_table(tuple((dim, tuple(labels)) for dim, labels in coords.items()))
    table = table.copy(deep=True, data=values)
    table.attrs = attrs
    return table


@lru_cache(maxsize=16)
def _blank_table(coords: tuple[tuple[str, tuple[Hashable, ...]], ...]) -> xr.Dataset:
    """Indexing labels takes longer than most intervals, and a stream asks for the same ones."""
    axes = {dim: list(labels) for dim, labels in coords}
    blank = (tuple(axes), np.broadcast_to(np.nan, [len(labels) for labels in axes.values()]))
    return xr.Dataset(dict.fromkeys(("estimate", "lower", "upper"), blank), axes)


def numbered(shape: tuple[int, ...]) -> Coords:
    return {f"dim_{k}": range(size) for k, size in enumerate(shape)}
