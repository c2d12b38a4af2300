"""Tests of hypotheses about the gains."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lqinfer.inference.critical import off_center
from lqinfer.inference.hypotheses import wald
from lqinfer.inference.intervals import Method, StandardError
from lqinfer.results.base import BaseStatements
from lqinfer.results.hypotheses import entry_tests, require_consistent
from lqinfer.results.intervals import announced
from lqinfer.results.labels import (
    Entries,
    Hypothesis,
    entry_names,
    gain_array,
    restrictions,
)
from lqinfer.support.validation import flag

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults


class HypothesisStatements(BaseStatements):
    def t_test(
        self,
        r_matrix: Hypothesis,
        *,
        use_t: bool | None = None,
        method: Method = None,
        alternative: str = "two-sided",
    ) -> ContrastResults:
        """Test linear hypotheses about the gains, one at a time.

        A p-value is the miss rate at which the interval just excludes the value. That interval
        follows any skew and bias in the replicas, so the p-value need not be that of t.

        Parameters
        ----------
        r_matrix : str, array, (array, values), Series, DataFrame or dict
            As in statsmodels: `"K[0,Q1,T1] = 0, K[0,Q1,T2] = K[1,Q1,T2]"`, or rows R of
            R params = values. Labeled rows align with `params` by name.
        use_t : bool, optional
            False takes p-values from the normal law, which is too bold for small samples.
        method, alternative
            As in `conf_int`. "greater" tests against gains above the value. Where the estimator's
            `interval` is one for all entries at once, the default here is "quantile".

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        See Also
        --------
        wald_test : All hypotheses at once.
        adjusted_pvalues : Many gains, allowing for how many.

        Examples
        --------
        >>> bool(est.t_test("K[0,u0,x3] = 0").pvalue < 0.001)
        True
        """
        from lqinfer.results.contrasts import Contrasts, combination

        ensemble = announced(self._ensemble)
        R, null = restrictions(r_matrix, ensemble)
        sample = ensemble.gain.flat().mapped(R)
        if use_t is not None and not flag(use_t, "use_t"):
            sample = replace(sample, df=np.inf)
        if isinstance(chosen := self._for_tests(method), StandardError):
            for finding in off_center(sample, "a test by the standard error"):
                finding.warn()
        names = entry_names(ensemble)
        return Contrasts(sample, null, chosen, alternative, [combination(row, names) for row in R])

    def wald_test(
        self, r_matrix: Hypothesis, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear hypotheses about the gains jointly.

        This is an F test in the `df_num` directions in which the estimate varies appreciably.
        A departure in any other direction goes untested.

        Parameters
        ----------
        r_matrix
            As in `t_test`.
        use_f, scalar : bool
            As in statsmodels, but there is no chi-square form: it would reject far too often.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        See Also
        --------
        adjusted_pvalues : For more gains than the data allow here.

        Examples
        --------
        >>> est.wald_test("K[0,u0,x3] = 0, K[0,u1,x3] = 0").df_num
        2
        """
        from lqinfer.results.contrasts import JointTest

        if use_f is not None and not flag(use_f, "use_f"):
            raise ValueError(
                "use_f=False is not offered: the chi-square form rejects far too often"
            )
        ensemble = announced(self._ensemble)
        R, q = restrictions(r_matrix, ensemble)
        require_consistent(R, q)
        test = wald(
            ensemble.gain.flat().mapped(R), q, ensemble.resampling.n_units, self._for_tests()
        )
        return JointTest(test, flag(scalar, "scalar"))

    def adjusted_pvalues(self, null: ArrayLike = 0.0, *, entries: Entries = None) -> xr.Dataset:
        """For each gain, test that it equals `null`, allowing for how many are tested.

        Rejecting wherever `adjusted` is below alpha makes any mistake with chance at most alpha.

        Parameters
        ----------
        null : number or array
            One matrix, or one for each stage.
        entries : optional
            As in `conf_int`. Other entries are NaN.

        Returns
        -------
        Dataset
            `statistic`, `pvalue` and the step-down `adjusted` p-value over (t, action, state).

        See Also
        --------
        compare : Against another fit.

        References
        ----------
        Romano and Wolf (2005). Stepwise multiple testing as formalized data snooping.
        Econometrica 73(4).

        Examples
        --------
        >>> bool(est.adjusted_pvalues()["adjusted"].min() < 0.01)
        True
        """
        ensemble = announced(self._ensemble)
        return entry_tests(
            self._ensemble,
            ensemble.gain,
            gain_array(null, ensemble, "null"),
            entries,
            self._for_tests(),
        )
