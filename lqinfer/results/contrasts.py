"""statsmodels' test results, with p-values and intervals from one method, and notebook tables."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from lqinfer.bootstrap.sample import ReplicaSample
from lqinfer.inference.hypotheses import Wald
from lqinfer.inference.intervals import IntervalMethod, interval
from lqinfer.inference.pvalues import pvalues, t_statistics
from lqinfer.results.tables import number
from lqinfer.support.types import Array
from lqinfer.support.validation import miss_rate

_MOST_TERMS, _MOST_ROWS = 4, 60
_AGAINST = {"two-sided": "≠", "less": "<", "greater": ">"}


class Contrasts(ContrastResults):  # type: ignore[misc]
    def __init__(
        self,
        sample: ReplicaSample,
        null: Array,
        method: IntervalMethod,
        alternative: str,
        tested: Sequence[str],
    ) -> None:
        t, sd = t_statistics(sample, null), sample.reported_std_err
        if np.isinf(sample.df):
            super().__init__(effect=sample.estimate, statistic=t, sd=sd, distribution="norm")
            self.df_denom = sample.df
        else:
            super().__init__(effect=sample.estimate, t=t, sd=sd, df_denom=sample.df)
        self.pvalue = np.squeeze(pvalues(sample, null, method, alternative))
        self._sample, self._method, self._alternative = sample, method, alternative
        self._tested, self._null = tested, null

    def conf_int(self, alpha: float = 0.05) -> Array:
        bounds = interval(self._sample, miss_rate(alpha), self._method, self._alternative)
        return np.column_stack(bounds)

    def _repr_html_(self) -> str:
        lower, upper = self.conf_int().T
        columns = {
            "coef": self.effect,
            "std err": self.sd,
            "t-stat": self.statistic,
            "p-value": np.atleast_1d(self.pvalue),
            "95% lower": lower,
            "95% upper": upper,
        }
        sides = [
            f"{left} = {number(value)}, against {_AGAINST[self._alternative]}"
            for left, value in zip(self._tested, self._null, strict=True)
        ]
        return _html(pd.DataFrame(columns, sides))


class JointTest(ContrastResults):  # type: ignore[misc]
    def __init__(self, test: Wald, scalar: bool) -> None:
        F = test.statistic if scalar else np.array([[test.statistic]])
        super().__init__(F=F, df_num=test.n_directions, df_denom=test.df_denom)
        if test.pvalue is not None:
            self.pvalue = np.float64(test.pvalue)

    def _repr_html_(self) -> str:
        columns = {
            "F": np.ravel(self.fvalue),
            "p-value": float(self.pvalue),
            "directions tested (df_num)": self.df_num,
            "df_denom": self.df_denom,
        }
        return _html(pd.DataFrame(columns, ["All hypotheses at once"]))


def combination(row: Array, names: Sequence[str]) -> str:
    """A row of restrictions, as a sum of named gains."""
    used = np.flatnonzero(row)
    terms = [
        ("- " if row[k] < 0 else "+ ")
        + f"{number(abs(row[k]))} " * bool(abs(row[k]) != 1)
        + names[k]
        for k in used[:_MOST_TERMS]
    ]
    return " ".join(terms + ["+ ..."] * (len(used) > _MOST_TERMS)).removeprefix("+ ") or "0"


def _html(table: pd.DataFrame) -> str:
    """The classes keep a notebook from taking a name with dollar signs for mathematics."""
    return str(
        table.to_html(
            float_format=number,
            formatters={"p-value": "{:.3f}".format},
            max_rows=_MOST_ROWS,
            classes="tex2jax_ignore mathjax_ignore",
        )
    )
