"""A thinned record of the estimate and its replicas."""

from __future__ import annotations

import math
from dataclasses import dataclass

from lqinfer.bootstrap.scheme import Extent
from lqinfer.support.storable import storable
from lqinfer.support.types import Array

_GROWTH = 1.15


@storable("snapshot", "iteration", "estimate", "deviations", "df", "unknown", "iterate", "extent")
@dataclass(frozen=True)
class Snapshot:
    iteration: int
    estimate: Array
    deviations: Array
    df: float
    unknown: Array
    iterate: Array | None
    extent: Extent


def next_kept(iteration: int, history: bool | int) -> float:
    """The first iteration after this one that the history keeps."""
    if history is False:
        return math.inf
    if history is not True:
        return (iteration // history + 1) * history
    kept = 1
    while kept <= iteration:
        kept = math.ceil(kept * _GROWTH)
    return kept
