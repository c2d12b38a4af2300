"""Where an experiment begins."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lqinfer.control.linalg import square_root
from lqinfer.controllers.design import model_observer
from lqinfer.controllers.observers import starting_at_the_readings
from lqinfer.data.rows import Rows
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.support.types import Array


class InitialCondition(NamedTuple):
    """The distribution of each episode's first state, and where it comes from."""

    mean: Array
    cov: Array
    meaning: str
    continues: bool = False


def start_of(fit: FittedPolicies, given: Array | None, in_episodes: bool) -> InitialCondition:
    """`given` is a whole state, or readings at which the plant is at rest."""
    n, rows = fit.n_states, fit.last_rows
    if given is not None:
        state = given if len(given) == n else at_rest(fit, given)[:n]
        return InitialCondition(state, np.zeros((n, n)), "the state given")
    if (
        rows
        and not rows.episode[-1]
        and not in_episodes
        and (end := _end_of(fit, rows)) is not None
    ):
        return InitialCondition(end, np.zeros((n, n)), "the end of the record", continues=True)
    # Under a filter this covariance may be indefinite.
    root = square_root(fit.randomness.cov[0])
    return InitialCondition(
        fit.randomness.mean[0], root @ root.T, "states like the logged first ones"
    )


def at_rest(fit: FittedPolicies, readings: Array) -> Array:
    """The state of the fit's observer after these readings have been held for long."""
    observer = starting_at_the_readings(model_observer(fit))
    held = np.concatenate([readings, np.eye(1 + len(fit.disturbance_mean))[0]])
    return np.asarray(observer.start @ np.append(held, observer.hold @ held))


def _end_of(fit: FittedPolicies, rows: Rows) -> Array | None:
    """The state at the first step whose action is not in the log, if the last rows show it."""
    d, p = fit.n_logged_states, len(fit.names.actions)
    values = rows.values[rows.stage - np.arange(len(rows)) == rows.stage[-1] - len(rows) + 1]
    if not len(read := np.flatnonzero(np.isfinite(values[:, :d]).all(axis=1))):
        return None
    model, x = model_observer(fit), at_rest(fit, values[read[0], :d])
    # An input that is missing is taken to have been held.
    inputs = np.append(np.zeros(p), fit.disturbance_mean)
    for t, row in enumerate(values):
        inputs = np.where(np.isnan(row[d:]), inputs, row[d:])
        if t < read[0]:
            continue
        surprise = np.nan_to_num(row[:d] - x[:d])
        if t == len(values) - 1 and np.isnan(row[d : d + p]).all():
            x = x + model.correction @ surprise
        else:
            x = model.A[0] @ x + model.B[0] @ inputs[:p] + model.predictor[0] @ surprise
            x += model.drift[0] @ np.append(1, inputs[p:] - fit.disturbance_mean)
    return x[: fit.n_states]
