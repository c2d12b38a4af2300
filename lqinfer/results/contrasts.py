"""statsmodels' result of a t test, with p-values and intervals from one method."""

from __future__ import annotations

import numpy as np
from statsmodels.stats.contrast import ContrastResults

from lqinfer.bootstrap.sample import ReplicaSample
from lqinfer.inference.intervals import IntervalMethod, interval
from lqinfer.inference.pvalues import pvalues, t_statistics
from lqinfer.support.types import Array
from lqinfer.support.validation import miss_rate


class Contrasts(ContrastResults):  # type: ignore[misc]
    def __init__(
        self, sample: ReplicaSample, null: Array, method: IntervalMethod, alternative: str
    ) -> None:
        t, sd = t_statistics(sample, null), sample.reported_std_err
        if np.isinf(sample.df):
            super().__init__(effect=sample.estimate, statistic=t, sd=sd, distribution="norm")
            self.df_denom = sample.df
        else:
            super().__init__(effect=sample.estimate, t=t, sd=sd, df_denom=sample.df)
        self.pvalue = np.squeeze(pvalues(sample, null, method, alternative))
        self._sample, self._method, self._alternative = sample, method, alternative

    def conf_int(self, alpha: float = 0.05) -> Array:
        bounds = interval(self._sample, miss_rate(alpha), self._method, self._alternative)
        return np.column_stack(bounds)
