"""The gains, their intervals and their regions."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lqinfer._checks import Array, miss_rate, require_memory, stage_index
from lqinfer.inference.intervals import NormBall
from lqinfer.inference.regions import ConfidenceRegion, norm_ball
from lqinfer.learning.sample import ReplicaSample, flatten
from lqinfer.report.base import Results
from lqinfer.report.labels import (
    GAIN_DIMS,
    by_name,
    column_positions,
    entry_mask,
    entry_names,
    gain_coords,
    gain_in_order,
    restrictions,
)


class GainResults(Results):
    @property
    def gain_(self) -> Array:
        """K (T, p, d), for u = -K[t] x + k[t]."""
        solution = self._solution()
        return solution.policies[0, ..., : solution.n_states].copy()

    @property
    def feedforward_(self) -> Array:
        """k (T, p), with any disturbances at their logged mean."""
        solution = self._solution()
        return 0.0 - solution.policies[0, ..., solution.n_states]

    @property
    def last_iterate_(self) -> Array:
        """The gain after the last step, where `gain_` is the average of the steps."""
        solution = self._solution()
        return (
            solution.refuse("an iterate") if solution.iterate is None else solution.iterate.copy()
        )

    @property
    def unit_(self) -> str | int:
        """What shared a weight: "episode", a block length, or "step"."""
        return self._solution().unit

    @property
    def df_(self) -> float:
        """Degrees of freedom: the units less one, or infinite without the correction."""
        return self._solution().df

    @property
    def params(self) -> pd.Series:
        """The gains as a Series, ordered by t, then state, then action."""
        return pd.Series(flatten(self.gain_, 3), entry_names(self._solution()), name="gain")

    @property
    def results_(self) -> xr.Dataset:
        """The gain and the feedforward, each with its standard error and replicas.

        With `history`, the variables `history_gain`, `history_replicas` and, for an iteration,
        `history_iterate` add an `iteration` dimension.
        """
        solution = self._solution()
        variables: dict[str, Any] = {}
        for name, prefix, sample, dims in (
            ("gain", "", solution.gain, GAIN_DIMS),
            ("feedforward", "feedforward_", solution.feedforward, GAIN_DIMS[:2]),
        ):
            variables[name] = (dims, sample.estimate.copy())
            variables[f"{prefix}std_err"] = (dims, sample.reported_std_err)
            variables[f"{prefix}replicas"] = (
                ("replica", *dims),
                sample.estimate + sample.deviations,
            )
        coords = gain_coords(solution) | {"replica": solution.members[1:] - 1}
        if kept := self._snapshots():
            coords["iteration"] = [snapshot.iteration for snapshot in kept]
            over = ("iteration", *GAIN_DIMS)
            replicas = [s.estimate + s.deviations[coords["replica"]] for s in kept]
            variables["history_gain"] = (over, [s.estimate for s in kept])
            variables["history_replicas"] = (("iteration", "replica", *GAIN_DIMS), replicas)
            if solution.iterate is not None:
                variables["history_iterate"] = (over, [s.iterate for s in kept])
        attrs = {
            "setting": solution.setting,
            "convention": "u = -gain[t] x + feedforward[t]",
            "n_units": solution.n_units,
            "df": float(solution.df),
            "n_diverged": solution.n_diverged,
        }
        return xr.Dataset(variables, coords, attrs)

    def conf_int(
        self,
        alpha: float = 0.05,
        method: Any = None,
        alternative: str = "two-sided",
        *,
        entries: Any = None,
    ) -> xr.Dataset:
        """Confidence intervals for the optimal gains.

        Parameters
        ----------
        alpha : float
            The miss rate: 0.05 gives 95% intervals.
        method : str or interval method, optional
            "quantile" and "se" hold entry by entry; "simultaneous" and "norm_ball" hold for all
            entries at once. Defaults to the estimator's `interval`.
        alternative : "two-sided", "less" or "greater"
            As in SciPy, "less" gives an upper bound and "greater" a lower one.
        entries : optional
            Restricts the statement: names from `params`, a mapping such as
            `{"t": 0, "state": ["T1"]}`, or a boolean mask (T, p, d). Other entries are dropped or
            NaN.

        Returns
        -------
        Dataset of `estimate`, `lower` and `upper` over (t, action, state).
        """
        solution, chosen = self._solution(), self._method(method, all_gains=True)
        coords = gain_coords(solution)
        if entries is None:
            if isinstance(chosen, NormBall):
                chosen = NormBall(by_name(chosen.D, entry_names(solution)))
            return self._interval(solution.gain, coords, alpha, chosen, alternative)
        mask = entry_mask(solution, entries)
        t, state, action = np.nonzero(mask.mT)
        if isinstance(chosen, NormBall):
            names = np.array(entry_names(solution))[flatten(mask, 3)]
            chosen = NormBall(by_name(chosen.D, names.tolist()))
        sample = solution.gain[t, action, state]
        found = self._interval(sample, {"entry": range(len(t))}, alpha, chosen, alternative)
        cube = xr.Dataset(coords=coords, attrs=found.attrs)
        for name in found:
            cube[name] = (GAIN_DIMS, np.full(mask.shape, np.nan))
            cube[name].values[t, action, state] = found[name].values
        return cube.isel(t=np.unique(t), action=np.unique(action), state=np.unique(state))

    def conf_region(
        self, alpha: float = 0.05, t: int | None = None, D: Any = None
    ) -> ConfidenceRegion:
        """The norm ball: all K with |D vec(K - gain_)| <= radius.

        Parameters
        ----------
        t : int, optional
            One stage; by default all.
        D : None, "studentize", vector or matrix
            The identity; one over each standard error; a diagonal; or any matrix. Its columns
            follow `params` (those of stage t, if given), and labeled ones align by name.
        """
        alpha = miss_rate(alpha)
        solution = self._for_inference(alpha)
        stages = None if t is None else [stage_index(t, len(solution.gain.estimate))]
        sample = solution.gain if stages is None else solution.gain[stages[0]]
        region = norm_ball(sample, alpha, by_name(D, entry_names(solution, stages)))
        return replace(region, _in_order=partial(gain_in_order, names=solution.names, argument="K"))

    def cov_params(
        self, r_matrix: Any = None, column: Any = None, *, entries: Any = None
    ) -> pd.DataFrame:
        """The covariance of `params`, or of one of the following.

        Parameters
        ----------
        r_matrix : optional
            Linear combinations of `params`, as in `t_test`.
        column : name or position in `params`, or a list of them, optional
        entries : optional
            As in `conf_int`.
        """
        if sum(choice is not None for choice in (r_matrix, column, entries)) > 1:
            raise ValueError("give only one of r_matrix, column and entries")
        solution = self._for_inference()
        names = entry_names(solution)
        if r_matrix is not None:
            return _covariance(solution.gain.flat().mapped(restrictions(r_matrix, names)[0]), None)
        chosen = (
            np.flatnonzero(flatten(entry_mask(solution, entries), 3))
            if column is None
            else column_positions(column, names)
        )
        # Select before flattening, which would copy every replica of every gain.
        t, state, action = np.unravel_index(chosen, solution.gain.estimate.mT.shape)
        return _covariance(solution.gain[t, action, state], [names[k] for k in chosen])

    def to_frame(self, alpha: float = 0.05, method: Any = None) -> pd.DataFrame:
        """One row for each gain: t, action, state, estimate, std_err, lower and upper."""
        table = self.conf_int(alpha, method)
        table["std_err"] = (GAIN_DIMS, self._solution().gain.reported_std_err)
        columns = ["estimate", "std_err", "lower", "upper"]
        return table.to_dataframe(GAIN_DIMS)[columns].reset_index()


def _covariance(sample: ReplicaSample, names: list[str] | None) -> pd.DataFrame:
    n = len(sample.estimate)
    require_memory(3.0 * n**2, f"The covariance of {n:,} gains", "Choose entries.")
    cov = np.atleast_2d(np.cov(sample.deviations * sample.uncertain, rowvar=False))
    cov[sample.unknown, sample.unknown] = np.inf
    return pd.DataFrame(cov, names, names)
