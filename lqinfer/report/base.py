"""What the groups of result methods share."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from lqinfer._checks import miss_rate
from lqinfer.inference.critical import few_replicas
from lqinfer.inference.intervals import NormBall, interval, interval_method, tail_probability
from lqinfer.learning.history import Snapshot
from lqinfer.learning.sample import ReplicaSample
from lqinfer.learning.solution import Solution


class Results:
    """Base of the mixins that turn a solution into labeled statements."""

    interval: Any

    def _solution(self) -> Solution:
        raise NotImplementedError

    def _snapshots(self) -> list[Snapshot]:
        raise NotImplementedError

    def _for_inference(self, tail: float = 0.5) -> Solution:
        """The solution, after warning of whatever undermines a statement with this tail."""
        solution = self._solution()
        doubts = few_replicas(len(solution.members) - 1, tail)
        for finding in [solution.caveat, *doubts] if solution.caveat else doubts:
            finding.warn()
        return solution

    def _method(self, method: Any, all_gains: bool = False) -> Any:
        chosen = interval_method(self.interval if method is None else method)
        # The estimator's own D is sized for its gains, and fits no other quantity.
        if method is None and not all_gains and isinstance(chosen, NormBall):
            return chosen if isinstance(chosen.D, str) else NormBall()
        return chosen

    def _interval(
        self,
        sample: ReplicaSample,
        coords: dict[str, Any],
        alpha: float,
        method: Any,
        alternative: str = "two-sided",
    ) -> xr.Dataset:
        """`estimate`, `lower` and `upper` over `coords`."""
        alpha, chosen = miss_rate(alpha), self._method(method)
        self._for_inference(tail_probability(alpha, alternative))
        lower, upper = interval(sample, alpha, chosen, alternative)
        values = {"estimate": np.array(sample.estimate), "lower": lower, "upper": upper}
        attrs = {"alpha": alpha, "method": type(chosen).__name__, "alternative": alternative}
        return xr.Dataset({k: (tuple(coords), v) for k, v in values.items()}, coords, attrs)
