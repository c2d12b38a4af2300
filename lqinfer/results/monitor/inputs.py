"""What `monitor` is given, checked and lined up with the fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lqinfer.controllers.controller import Controller
from lqinfer.controllers.design import plain_spec
from lqinfer.controllers.given import law_of
from lqinfer.controllers.inputs import rows_of
from lqinfer.controllers.pid.spec import given_pid
from lqinfer.controllers.safeguards import safeguarded
from lqinfer.data.clock import run_lengths
from lqinfer.data.rows import Rows
from lqinfer.data.trajectories import Trajectories, require_trajectories
from lqinfer.laws.limits import no_limits
from lqinfer.laws.pid import PID
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.results.closed_loop import AnyController
from lqinfer.results.validation import matching_rows
from lqinfer.support.alignment import positions_of, unlabeled
from lqinfer.support.types import Array
from lqinfer.support.validation import listing

Reference = ArrayLike | Mapping[str, ArrayLike | str] | Sequence[ArrayLike]
MOST_ROWS = 200_000


def controller_of(fit: FittedPolicies, given: AnyController) -> Controller:
    names, free = fit.reading_names, no_limits(len(fit.names.actions))
    if isinstance(given, PID):
        spec = given_pid(fit, given, free, "controller")
        return Controller(safeguarded(fit, spec, None))
    if not isinstance(given, Controller):
        law = law_of(fit, fit.cost, given, "controller")
        return Controller(safeguarded(fit, plain_spec(fit, law, free, type(given).__name__), None))
    own = given._spec.names
    if own[:2] != names[:2] or own.disturbances not in ((), names.disturbances):
        raise ValueError(
            f"the controller is for the columns {listing(own.columns)}, but the fit is for "
            f"{listing(names.columns)}"
        )
    return given


def rows_and_reference(
    fit: FittedPolicies, logs: Trajectories, controller: Controller, reference: Reference | None
) -> tuple[Rows, Array | None]:
    """The logs in the fit's order, and each row's set points if they were given."""
    names, logs = fit.reading_names, require_trajectories(logs)
    columns = _named_columns(fit, reference)
    extra = tuple(dict.fromkeys(c for c in columns.values() if c not in names.disturbances))
    if absent := [column for column in extra if column not in logs.disturbance_names]:
        raise ValueError(
            f"reference names the column {absent[0]!r}, which these logs lack. Read them with it "
            f"among the disturbances: disturbances={[*names.disturbances, *extra]!r}"
        )
    wide = names._replace(disturbances=names.disturbances + extra)
    rows = matching_rows(logs, wide, fit.period)
    if len(rows) > MOST_ROWS:
        raise ValueError(
            f"the logs have {len(rows):,} rows, and at most {MOST_ROWS:,} can be monitored at "
            "once. Pass a shorter stretch"
        )
    values, rows = rows.values, replace(rows, values=rows.values[:, : len(names.columns)])
    if reference is None:
        return rows, None
    if len(controller._running.targets) > 1:
        raise ValueError("this controller follows the path in its cost, so leave reference out")
    if columns:
        reference = {name: values[:, wide.columns.index(c)] for name, c in columns.items()}
    return rows, _set_points(reference, names.states, controller._running.targets[0], rows)


def _named_columns(fit: FittedPolicies, reference: Any) -> dict[str, str]:
    """For each reading, the column of the logs that holds its set point."""
    named = [reference] if isinstance(reference, str) else reference
    given = list(named.values()) if isinstance(named, Mapping) else named
    if (
        not isinstance(given, list | tuple)
        or not given
        or not all(isinstance(c, str) for c in given)
    ):
        return {}
    if isinstance(named, Mapping):
        return dict(named)
    weights = np.diag(fit.reading_weight)
    held = [name for name, weight in zip(fit.names.states, weights, strict=False) if weight]
    if len(given) != len(held):
        raise ValueError(
            f"reference must name a column for each of {listing(held)}, or map readings to "
            f"columns; it names {listing(given)}"
        )
    return dict(zip(held, given, strict=True))


def _set_points(given: Any, names: Sequence[str], target: Array, rows: Rows) -> Array:
    """A reading that is left out keeps the controller's target, and a gap the value before it."""
    lengths = run_lengths(rows.episode)
    if isinstance(given, pd.Series) and len(names) == 1 and names[0] not in given.index:
        given = given.to_numpy()
    places = list(range(len(names)))
    if isinstance(given, Mapping) or not unlabeled(given):
        places = positions_of(list(map(str, given.keys())), names, "reading")
        columns = np.broadcast_arrays(*(np.ravel(given[key]) for key in given.keys()))  # noqa: SIM118
        given = np.transpose(columns)
    elif isinstance(given, list | tuple) and len(given) == len(lengths) and np.ndim(given[0]):
        given = np.concatenate(given)
    elif np.isscalar(given):
        given = np.full(len(names), given)
    elif np.ndim(given) == 3:
        given = np.concatenate(list(given))
    table = rows_of(given, [names[k] for k in places], "reference", several=True)
    if np.isinf(table).any():
        raise ValueError("reference holds an infinite value")
    if len(table) == len(rows) - len(lengths):
        # One for each action, so each episode's last row has none.
        table = np.insert(table, np.cumsum(lengths - 1), np.nan, axis=0)
    elif len(table) not in (1, len(rows)):
        raise ValueError(
            f"reference must be one row, or one for each of the logs' {len(rows):,} rows; it has "
            f"{len(table):,}"
        )
    whole = np.tile(target, (len(rows), 1))
    whole[:, places] = pd.DataFrame(table).ffill().bfill().to_numpy()
    return np.where(np.isnan(whole), target, whole)
