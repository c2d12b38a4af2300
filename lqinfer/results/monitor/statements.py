"""Did a running controller keep its promise, and has anything changed?"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

from lqinfer.analysis.assessment import percentile_interval, replica_tail
from lqinfer.analysis.monitoring.changes import Change, changes
from lqinfer.analysis.monitoring.noise import stuck_rows
from lqinfer.analysis.monitoring.promise import FAR, Costs, MeasuredCost, costs
from lqinfer.analysis.monitoring.regression import Estimate, blocks_of, clusters_of
from lqinfer.analysis.monitoring.signatures import MATERIAL, Cause, Kind
from lqinfer.control.moves import last_action_places
from lqinfer.controllers.controller import Controller
from lqinfer.data.rows import Rows
from lqinfer.data.trajectories import Trajectories
from lqinfer.inference.critical import critical_value
from lqinfer.laws.wrappers import limited
from lqinfer.models.forecasts import OneStep
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.results.base import BaseStatements
from lqinfer.results.closed_loop import AnyController
from lqinfer.results.intervals import announced
from lqinfer.results.monitor.inputs import Reference, controller_of, rows_and_reference
from lqinfer.results.monitor.reasons import Wording
from lqinfer.results.monitor.replay import replay
from lqinfer.support.labels import interval_variables
from lqinfer.support.types import Array
from lqinfer.support.validation import miss_rate

# Changes are sought in this many of the latest readings, counting each sensor's.
_MOST_READINGS = 50_000
_NOT_HELD = (
    "Its moves between the rows can pass for such a change. To tell, log at its scan time, and "
    "read those logs with the fit's period."
)


class MonitorStatements(BaseStatements):
    def monitor(
        self,
        logs: Trajectories,
        controller: AnyController,
        reference: Reference | None = None,
        *,
        alpha: float = 0.05,
    ) -> xr.Dataset:
        """Did the controller keep its promise, and has the plant, the load or a sensor changed?

        The promise is the cost that this fit expects of these very logs: on the readings with their
        noise, from the same start, through the same set points, disturbances and limits.

        Parameters
        ----------
        logs : Trajectories
            Taken under the controller, and not part of the fit. Up to 200,000 rows.
        controller : Controller, PID, ControlLaw, gain or discrete python-control system
            Its memory is neither used nor changed. To give a law limits, use `controller(law=...)`.
        reference : array, mapping, DataFrame or column name, optional
            The set points that were in force: one row, or one for each row of the logs. A name is
            that of a column which was read among the logs' disturbances. By default, and for any
            reading that is left out, the controller's `target`.
        alpha : float
            The miss rate of the intervals, and the most that a false alarm may have.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper` over `quantity`: "promised", with the range in which
            this run's cost should lie; "realized", with an interval for the cost of such runs; and
            the size of each change that was looked for, such as "gain of valve", where -0.3 is a
            fall of 30%. `changed` marks those that raise an alarm. The attribute `verdict` is "yes"
            if all is as promised, "no" if not, or "not yet", and `reasons` says why.

        See Also
        --------
        assess : The promise, before switching on.
        validate : Forecasts of any logs.

        Examples
        --------
        >>> later = system.sample(50, gain=est.gain_, exploration=0, random_state=1)
        >>> est.monitor(later, est.gain_).verdict
        'yes'
        """
        fit, alpha = self._ensemble, miss_rate(alpha)
        if not isinstance(fit, FittedPolicies) or fit.first_rows is None:
            fit.refuse(
                "monitoring", "it has no model fitted to logs. Fit ExactOracle(cost) to logs"
            )
        running = controller_of(fit, controller)
        rows, targets = rows_and_reference(fit, logs, running, reference)
        with np.errstate(all="ignore"):
            found = _monitored(fit, rows, running, targets, alpha)
        announced(fit)
        return found


def _monitored(
    fit: FittedPolicies, rows: Rows, controller: Controller, targets: Array | None, alpha: float
) -> xr.Dataset:
    if rows.stage.max() > (horizon := controller._running.horizon):
        raise ValueError(
            f"the controller ends after {horizon} steps, but an episode of these logs "
            f"has {rows.stage.max()}. If it was reset between runs, give each as an episode"
        )
    logs = _followed(fit, rows)
    played = replay(logs, controller, targets)
    if (aside := played.set_aside).any():
        logs = _followed(fit, replace(rows, values=np.where(aside, np.nan, rows.values)))
        played = replay(logs, controller, targets)
    if not played.runs:
        raise ValueError("no episode of these logs has its first row, from which this law starts")
    spec, cost = played.block.controller._spec, _measured_cost(fit, rows)
    law = limited(spec.law, spec.limits, spec.rate_limits)
    spent = costs(logs, played.runs, law, spec.limits, cost)
    count = len(played.runs) if cost.episodic else spent.counted.sum()
    realized = _realized(logs, spent, alpha) / count
    usual = np.append(np.median(spent.totals[1:]), spent.totals[1:])
    promised = percentile_interval(usual, replica_tail(alpha, fit.resampling.df)) / count
    if rows.group is not None and clusters_of(logs) is not None:
        # The replicas' runs share no shocks, so the logs themselves say how much those matter.
        reach = np.hypot(promised - promised[0], realized - realized[0])
        promised = promised[0] + reach * [0, -1, 1]
    broken = realized[0] > max(promised[2], promised[0] + MATERIAL * abs(promised[0]))

    assert fit.first_rows is not None
    old = OneStep(fit.ensemble, fit.first_rows)
    stuck, d = stuck_rows(logs.readings, old.readings), fit.n_logged_states
    first = max(0, len(rows) - _MOST_READINGS // d)
    values = np.where(
        np.pad(stuck, [(0, 0), (0, rows.values.shape[1] - d)]), np.nan, logs.rows.values
    )
    latest = (
        OneStep(fit.ensemble, replace(rows, values=values)[first:])
        if first or stuck.any()
        else logs
    )
    # Once the promise is broken there is an alarm in any case, so a cause needs less proof.
    seen = changes(latest, old, 2 * alpha if broken else alpha / 2)
    each, found = (seen.each, seen.found) if seen else ([], [])
    frozen = [
        Change(
            Cause(Kind.STUCK, k, int(own.argmax()) - first),
            Estimate(own.sum(), 0, np.inf, 0),
            True,
        )
        for k, own in enumerate(stuck.T)
        if own.any()
    ]
    # A change too small to raise an alarm may still be why a promise was broken.
    named = [change for change in (*frozen, *found) if change.material or broken]
    foreign = played.is_foreign

    words = Wording(fit.reading_names, logs, first, alpha)
    reasons = [words.foreign(played, targets is None)] if foreign else []
    vague = np.isinf(promised[2]) or promised[2] > FAR * np.abs(promised[:2]).max() > 0
    reasons.append(words.cost(promised, realized, spent, bool(broken), bool(vague)))
    reasons += [words.change(change) for change in named]
    if not named:
        reasons.append(words.unchanged(seen, bool(broken and not foreign)))
    reasons += words.set_aside(aside)
    if played.block.way and not foreign:
        reasons.append(f"The actions fit a PID block that {played.block.way}.")
    # The tests for a change take each logged action to have lasted its whole step.
    doubted = played.block.runs_between and bool(named) and not frozen
    reasons += [_NOT_HELD] * doubted
    unsure = seen is None or vague or doubted
    changed = {change.cause[:2] for change in named if change.material and not doubted}
    if (Kind.GAIN, None) in changed:
        changed |= {(Kind.GAIN, k) for k in range(logs.actions.shape[1])}
    table = {"promised": promised, "realized": realized}
    table |= {words.label(change.cause): words.sizes(change) for change in (*each, *frozen)}
    marked = [False, False, *(change.cause[:2] in changed for change in (*each, *frozen))]
    columns = interval_variables("quantity", np.transpose([*table.values()]))
    return xr.Dataset(
        columns | {"changed": ("quantity", marked)},
        {"quantity": list(table)},
        {
            "alpha": alpha,
            "cost": "per episode" if cost.episodic else "per step",
            "actions": "foreign" if foreign else "own",
            "verdict": "no" if foreign or broken or changed else "not yet" if unsure else "yes",
            "reasons": "\n".join(reasons),
        },
    )


def _followed(fit: FittedPolicies, rows: Rows) -> OneStep:
    logs = OneStep(fit.ensemble, rows)
    if logs.known.sum() < 2:
        raise ValueError(
            f"these logs are too short to monitor: they need unbroken stretches of over "
            f"{logs.memory + 1} rows in which every column has a value that the controller "
            "does not set aside"
        )
    return logs


def _measured_cost(fit: FittedPolicies, rows: Rows) -> MeasuredCost:
    d, horizon = fit.n_logged_states, fit.cost.horizon
    last, lacking = last_action_places(fit.names.states, fit.names.actions, d)
    episodic = horizon is not None and rows.stage.max() <= horizon
    return MeasuredCost(fit.cost, [*range(d), *([] if lacking else last)], bool(episodic))


def _realized(logs: OneStep, spent: Costs, alpha: float) -> Array:
    """The total, and an interval from how far each block of rows strayed from its own promise."""
    total, blocks = spent.totals[0], blocks_of(logs, spent.counted)
    real, promised = (blocks @ spent.by_row.T).T
    # Costs that are above their promise throughout are so by a factor, not by an amount.
    factor = total / promised.sum() if 0 < promised.sum() < np.inf else 0
    error = np.std(real - np.nan_to_num(factor * promised), ddof=1) * np.sqrt(len(real))
    margin = critical_value(alpha / 2, len(real) - 1) * error * np.array([0, -1, 1])
    positive = total > 0 and (spent.by_row[0] >= 0).all()
    return np.asarray(total * np.exp(margin / total) if positive else total + margin)
