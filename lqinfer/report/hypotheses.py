"""Tests on the gains, in statsmodels' forms."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from lqinfer._checks import Array, flag, listing
from lqinfer.inference.hypotheses import (
    difference,
    step_down_pvalues,
    t_statistics,
    two_sided_pvalues,
    wald,
)
from lqinfer.learning.sample import ReplicaSample
from lqinfer.learning.solution import ModelSolution, Solution
from lqinfer.report.base import Results
from lqinfer.report.labels import (
    GAIN_DIMS,
    entry_mask,
    entry_names,
    gain_array,
    gain_coords,
    restrictions,
)


class HypothesisResults(Results):
    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> Any:
        """Test linear hypotheses about the gains, one at a time.

        Parameters
        ----------
        r_matrix : str, array, (array, values), Series, DataFrame or dict
            As in statsmodels: `"K[0,Q1,T1] = 0, K[0,Q1,T2] = K[1,Q1,T2]"`, or rows R of
            R params = values. Labeled rows align with `params` by name.
        use_t : bool, optional
            False takes p-values from the normal law, which is too bold for small samples.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        from statsmodels.stats.contrast import ContrastResults

        solution = self._for_inference()
        R, null = restrictions(r_matrix, entry_names(solution))
        sample = solution.gain.flat().mapped(R)
        t, sd = t_statistics(sample, null), sample.reported_std_err
        if use_t is not None and not flag(use_t, "use_t"):
            return ContrastResults(effect=sample.estimate, statistic=t, sd=sd, distribution="norm")
        return ContrastResults(effect=sample.estimate, t=t, sd=sd, df_denom=sample.df)

    def wald_test(self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True) -> Any:
        """Test linear hypotheses about the gains jointly; `r_matrix` is as in `t_test`.

        This is an F test in the `df_num` directions in which the estimate varies appreciably.
        A departure in any other direction goes untested. statsmodels' `use_f` and `scalar` are
        taken, but there is no chi-square form: it would reject far too often.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        from statsmodels.stats.contrast import ContrastResults

        if use_f is not None and not flag(use_f, "use_f"):
            raise ValueError(
                "use_f=False is not offered: the chi-square form rejects far too often"
            )
        solution = self._for_inference()
        R, q = restrictions(r_matrix, entry_names(solution))
        _require_consistent(R, q)
        test = wald(solution.gain.flat().mapped(R), q, solution.n_units)
        F = test.statistic if flag(scalar, "scalar") else np.array([[test.statistic]])
        return ContrastResults(F=F, df_num=test.n_directions, df_denom=test.df_denom)

    def adjusted_pvalues(self, null: Any = 0.0, *, entries: Any = None) -> xr.Dataset:
        """For each gain, test that it equals `null`, allowing for how many are tested.

        Returns `statistic`, `pvalue` and the step-down `adjusted` p-value over (t, action, state).
        Rejecting wherever `adjusted` is below alpha makes any mistake with chance at most alpha.
        Entries outside `entries` (as in `conf_int`) are NaN.
        """
        solution = self._for_inference()
        return self._entry_tests(solution.gain, gain_array(null, solution, "null"), entries)

    def compare(self, other: Results, alpha: float = 0.05, *, entries: Any = None) -> xr.Dataset:
        """Did the gains change? Compare with a fit to independent data, under the same cost.

        Returns this fit minus the other as `estimate`, with a simultaneous band in `lower` and
        `upper`; the variables of `adjusted_pvalues`; and `joint_pvalue`, for no change in any
        gain. A drift in the plant moves the feedforward only, and is not tested.
        """
        if not isinstance(other, Results):
            raise ValueError(f"other must be a fitted estimator, not {type(other).__name__}")
        ours, theirs = self._solution(), other._for_inference()
        names = [solution.names._replace(disturbances=()) for solution in (ours, theirs)]
        try:
            order = names[0].positions_in(names[1])
        except ValueError:
            raise ValueError(
                "the two fits must have the same states, actions and lags; they have "
                f"[{listing(names[0].columns)}] and [{listing(names[1].columns)}]"
            ) from None
        if len(ours.policies[0]) != len(theirs.policies[0]):
            raise ValueError("the two fits must have the same horizon")
        d = ours.n_states
        _require_same_weights(ours, theirs, order)
        aligned = theirs.gain[:, :, order[:d]][:, [k - d for k in order[d:]]]
        change = difference(ours.gain, aligned)
        mask = entry_mask(ours, entries)
        band = self._interval(
            replace(change, unknown=change.unknown | ~mask),
            gain_coords(ours),
            alpha,
            "simultaneous",
        )
        table = band.where(xr.DataArray(mask, dims=GAIN_DIMS)).merge(
            self._entry_tests(change, 0.0, mask)
        )
        return table.assign(joint_pvalue=table["adjusted"].min())

    def _entry_tests(self, sample: ReplicaSample, null: Any, entries: Any) -> xr.Dataset:
        mask = entry_mask(self._solution(), entries)
        t = np.where(mask, t_statistics(sample, null), np.nan)
        adjusted = np.full(mask.shape, np.nan)
        adjusted[mask] = step_down_pvalues(sample[mask], np.broadcast_to(null, mask.shape)[mask])
        values = {"statistic": t, "pvalue": two_sided_pvalues(t, sample.df), "adjusted": adjusted}
        coords = gain_coords(self._solution())
        return xr.Dataset({name: (GAIN_DIMS, value) for name, value in values.items()}, coords)


def _require_consistent(R: Array, q: Array) -> None:
    """The test sees no departure along a direction that never varies, as a contradiction is."""
    uses = np.count_nonzero(R, axis=0)
    if not q.any() or uses.max() < 2:
        return
    lengths = np.linalg.norm(R, axis=1)
    lengths[lengths == 0] = 1
    rows, values = R[:, uses > 0] / lengths[:, None], q / lengths
    if not np.allclose(
        rows @ np.linalg.lstsq(rows, values)[0], values, 0, 1e-8 * abs(values).max()
    ):
        raise ValueError("the hypothesis contradicts itself: no gains meet all of its restrictions")


def _require_same_weights(ours: Solution, theirs: Solution, order: list[int]) -> None:
    """Other weights give other gains, which would pass for a change in the plant."""
    if not (isinstance(ours, ModelSolution) and isinstance(theirs, ModelSolution)):
        return
    a, b, d = ours.cost, theirs.cost, ours.n_states
    x, u = np.array(order[:d]), np.array(order[d:]) - d
    pairs = [
        (a.Q, b.Q[:, x[:, None], x]),
        (a.R, b.R[:, u[:, None], u]),
        (a.N, b.N[:, x[:, None], u]),
        (a.terminal, b.terminal[x[:, None], x]),
        (np.array(a.discount), np.array(b.discount)),
    ]
    if a.horizon != b.horizon or not all(np.allclose(m, n, 1e-9, 0) for m, n in pairs):
        raise ValueError("the two fits must have the same cost; with_cost gives one the other's")
