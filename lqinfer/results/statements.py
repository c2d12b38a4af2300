"""Everything that a fit can state. The arithmetic is in the modules beside the groups."""

from __future__ import annotations

from typing import Protocol

import xarray as xr

from lqinfer.results.control_statements import ControlStatements
from lqinfer.results.cost_statements import CostStatements
from lqinfer.results.gain_statements import GainStatements
from lqinfer.results.hypotheses import comparison
from lqinfer.results.hypothesis_statements import HypothesisStatements
from lqinfer.results.intervals import announced
from lqinfer.results.labels import Entries
from lqinfer.results.monitor.statements import MonitorStatements
from lqinfer.results.pid_statements import PIDStatements
from lqinfer.results.plant_statements import PlantStatements


class Statements(
    GainStatements,
    HypothesisStatements,
    CostStatements,
    PlantStatements,
    ControlStatements,
    PIDStatements,
    MonitorStatements,
):
    """What pages and plots are made from. `Results` adds the pages."""

    def compare(self, other: Fitted, alpha: float = 0.05, *, entries: Entries = None) -> xr.Dataset:
        """Did the gains change? Compare with a fit to independent data, under the same cost.

        A drift in the plant moves the feedforward only, and is not tested. Fits that chose
        different hidden states are compared by their gains on the readings, the rest being at rest.

        Parameters
        ----------
        other : fitted estimator or Results
        alpha, entries
            As in `conf_int`.

        Returns
        -------
        Dataset
            This fit minus the other as `estimate`, with a simultaneous band in `lower` and `upper`;
            the variables of `adjusted_pvalues`; and `joint_pvalue`, for no change in any gain.

        See Also
        --------
        adjusted_pvalues : Against given gains.

        Examples
        --------
        >>> later = lq.BootstrapPGEstimator(est.oracle, random_state=1)
        >>> change = est.compare(later.fit(system.sample(50, random_state=1)))
        >>> change["estimate"].shape
        (10, 2, 4)
        """
        theirs = announced(results_of(other, "other")._ensemble)
        return comparison(self._ensemble, theirs, alpha, entries)


class HasResults(Protocol):
    def get_results(self) -> Statements: ...


Fitted = Statements | HasResults


def results_of(fitted: Fitted, argument: str) -> Statements:
    results = fitted.get_results() if hasattr(fitted, "get_results") else fitted
    if not isinstance(results, Statements):
        raise ValueError(f"{argument} must be a fitted estimator, not {type(fitted).__name__}")
    return results
