"""A thinned record of the estimate and its replicas."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lqinfer._checks import Array
from lqinfer.learning.solution import Solution

_GROWTH = 1.15


@dataclass(frozen=True)
class Snapshot:
    iteration: int
    estimate: Array
    deviations: Array
    df: float
    unknown: Array
    iterate: Array | None

    @classmethod
    def of(cls, iteration: int, solution: Solution) -> Snapshot:
        gain = solution.gain
        total = len(solution.members) + solution.n_diverged - 1
        deviations = np.full((total, *gain.estimate.shape), np.nan)
        deviations[solution.members[1:] - 1] = gain.deviations
        return cls(iteration, gain.estimate, deviations, gain.df, gain.unknown, solution.iterate)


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
