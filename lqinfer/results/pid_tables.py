"""A report's tables for a PID."""

from __future__ import annotations

import numpy as np

from lqinfer.analysis.assessment import percentile_interval, replica_tail
from lqinfer.controllers.pid.comparison import full_controller, shares_saved
from lqinfer.controllers.pid.cost import TESTS
from lqinfer.controllers.pid.settings import settings_of
from lqinfer.exceptions import NotAvailableError
from lqinfer.laws.spec import ControllerSpec
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.results.tables import TextTable, level


def pid_tables(fit: PolicyEnsemble, spec: ControllerSpec, alpha: float) -> list[TextTable]:
    """The numbers to type in, and what they give up. Empty for any other controller."""
    if (settings := settings_of(spec)) is None or spec.parameters is None:
        return []
    tables = [TextTable("The numbers to type in", *settings)]
    # Without an integral a loop never arrives, and a step has no finite cost.
    arrives = np.isfinite(spec.parameters[0, np.array(spec.pairs) != "", 1]).all()
    if arrives and isinstance(fit, FittedPolicies):
        tables.append(_saving(fit, spec, alpha))
    return tables


def _saving(fit: FittedPolicies, spec: ControllerSpec, alpha: float) -> TextTable:
    title = "What the full controller would save beyond this PID"
    try:
        full = full_controller(fit)
    except (ValueError, NotAvailableError) as error:
        return TextTable(title, None, [], remarks=[f"There is none to compare, since {error}."])
    tail = replica_tail(alpha, fit.resampling.df)
    rows = [
        [test.capitalize(), *map(_percent, percentile_interval(shares, tail))]
        for test, shares in zip(TESTS, shares_saved(fit, spec, full), strict=True)
    ]
    call = f"controller(integral=True, cautious=True{', receding=True' * (not fit.stationary)})"
    unseen = "a preview of the target" + " and the disturbances" * bool(fit.names.disturbances)
    notes = [
        f"That is {call}, with neither at a limit. Below 0 the PID costs less. The full controller "
        f"can also use {unseen}, which is not counted."
    ]
    if full.tuning_failed:
        notes.append("The logs cannot vouch for any tuning of the full controller.")
    headers = ["Share of the cost of", "estimate", f"{level(alpha)} lower", f"{level(alpha)} upper"]
    return TextTable(title, headers, rows, remarks=notes)


def _percent(share: float) -> str:
    return "unbounded" if np.isinf(share) else f"{round(100 * share):,}%"
