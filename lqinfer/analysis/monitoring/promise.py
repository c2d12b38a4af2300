"""The cost of a logged run, and that of the same run on the plants that the fit allows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lqinfer.analysis.varied_runs import varied_shocks
from lqinfer.control.linalg import symmetric_root
from lqinfer.control.stages import StageCosts, at
from lqinfer.laws.protocol import CompleteLaw
from lqinfer.models.forecasts import OneStep
from lqinfer.support.types import Array

_PLANTS = 399
# A run has got away if it costs this many times the median.
FAR = 100
# Hidden states take some readings to learn: this many each, but at most a fifth of the segment.
_READINGS_A_STATE = 3


class Segment(NamedTuple):
    """One segment of the logs, and how the controller came to it.

    It started from the action `before`. `leftover` is what a memory from before the log adds to
    each action. `reference` and `disturbances` run from the segment's first row.
    """

    rows: range
    before: Array
    leftover: Array
    reference: Array
    disturbances: Array
    # How many rows of each the controller was given at a step.
    ahead: tuple[int, int]

    def given(self, t: int) -> tuple[Array, Array]:
        reference = self.reference[min(t, len(self.reference) - 1) :][: self.ahead[0]]
        return reference, self.disturbances[t : t + self.ahead[1]]


class MeasuredCost(NamedTuple):
    """The part of a cost that logs can show: on the readings, the actions and their moves.

    `places` are those of the readings in the cost's state, then of any last actions. A run that is
    `episodic` ends with the horizon; any other is charged as the first stage is.
    """

    cost: StageCosts
    places: list[int]
    episodic: bool

    def stage(self, t: int, errors: Array, action: Array | None, last: Array) -> Array:
        """For each plant. Without an action, the episode has ended."""
        cost, t = self.cost, t * self.episodic
        targets = at(cost.x_target, t)[self.places[errors.shape[1] :]]
        x = np.hstack([errors, last - targets]) if len(targets) else errors
        if action is None:
            ended = cost.discount**t * (t == cost.horizon)
            return ended * _form(x, cost.terminal[self.places][:, self.places], x)
        u, Q, N = action - at(cost.u_target, t), at(cost.Q, t), at(cost.N, t)[self.places]
        total = _form(x, Q[self.places][:, self.places], x) + _form(u, at(cost.R, t), u)
        return cost.discount**t * (total + 2 * _form(x, N, u))


class Costs(NamedTuple):
    """The logs are at index 0 of the first axis, and the runs of the replica plants follow."""

    # (1 + plants,), and (2, rows): each row's cost in the logs, and its usual promise.
    totals: Array
    by_row: Array
    # (1 + plants, readings and actions): the sums of squares of each error and each move.
    squares: Array
    counted: Array


def costs(
    logs: OneStep, runs: list[Segment], law: CompleteLaw, limits: Array, cost: MeasuredCost
) -> Costs:
    """Each replica plant is run once, with its own noise, through all that the logs went through.

    While the state is still being learned from the first rows, every run is the logged one.
    """
    plants, d, generator = logs.plants, logs.readings.shape[1], np.random.default_rng(0)
    chosen = np.append(0, np.resize(np.arange(1, len(plants.A)), _PLANTS))
    size, n, widening = len(chosen), plants.n_states, plants.resampling.widening
    widened = plants.resampling.widened
    tables, drift = logs.tables(chosen), list(plants.drift_states)
    # Widened, a drift that fades slowly might grow.
    fading, tables = tables[..., drift, drift], widened(tables)
    tables[..., drift, drift] = fading
    if plants.filter:
        gains = widened(plants.filter.predictor_gain[chosen])[:, None]
        cov = plants.filter.innovation_cov[chosen, None]
    else:
        gains, cov = tables[..., :d], plants.randomness.noise[chosen, :, :d, :d]
    roots = symmetric_root(cov)
    # A replica's residuals are smaller than the estimate's, which says nothing of the plant.
    roots = roots[0] + widening * (roots - roots[1:].mean(axis=0))
    totals, by_row = np.zeros(size), np.zeros((2, len(logs.place)))
    squares, counted = np.zeros((size, d + limits.shape[1])), np.zeros(len(logs.place), dtype=bool)
    variation = plants.variation and plants.variation.take(chosen)

    def draw(root: Array) -> Array:
        return np.asarray(root @ generator.standard_normal((size, root.shape[-1], 1)))

    for run in runs:
        shocks = variation and varied_shocks(variation, plants.randomness.noise[chosen, 0], draw)
        varied = None
        x = np.tile(logs.starts[logs.segment[run.rows[0]]], (size, 1))
        learning = (
            min(_READINGS_A_STATE * n, len(run.rows) // 5 + 1) if plants.filter else logs.memory
        )
        state, last = None, np.tile(run.before, (size, 1))
        for t, row in enumerate(run.rows):
            logged, stage = logs.before_action[row], logs.stage[row]
            missed, root = np.isnan(logs.readings[row]), logs.stage[row - 1] % roots.shape[1]
            noise = draw(roots[:, root])[..., 0] if varied is None else varied
            readings = np.tile(logged, (size, 1)) if t < learning else x[:, :d] + noise
            readings[0] = logged
            surprise, seen = np.nan_to_num(readings - x[:, :d]), readings
            reference, disturbances = run.given(t)
            errors, action = readings - reference[0], None
            if not np.isnan(logs.actions[row]).any():
                if missed.any():
                    seen = np.where(missed, law.predicted(state), readings)
                state = state if t else law.init(seen, last)
                state, action = law.step(state, seen, reference, disturbances)
                action = np.clip(action + run.leftover[t], *limits)
                action[: size if t < learning else 1] = logs.actions[row]
                state = law.applied(state, action)
            if t == 0 and action is not None:
                last = np.tile(cost.cost.u_target[0], (size, 1)) if cost.episodic else action
            if not missed.any() and (action is not None or cost.episodic):
                stage_cost = np.nan_to_num(
                    cost.stage(t, errors, action, last), nan=np.inf, posinf=np.inf
                )
                totals += stage_cost
                by_row[:, row], counted[row] = (stage_cost[0], _usual(stage_cost[1:])), True
                squares += np.hstack([errors, 0 * last if action is None else action - last]) ** 2
            if action is None:
                break
            inputs = np.tile(logs.inputs[row], (size, 1))
            inputs[:, : action.shape[1]], last = action, action
            gain, doubt = gains[:, stage % gains.shape[1]], None
            if plants.filter and t < learning:
                gain, doubt = logs.filter_after(row)
            if shocks:
                now = np.hstack([x[:, :d] + surprise, x[:, d:], action, np.ones((size, 1))])
                varied = shocks(now.T[..., None])[:d, :, 0].T
            x = _each(tables[:, stage], np.hstack([x, inputs])) + _each(gain, surprise)
            if doubt is not None and t == learning - 1:
                x += generator.standard_normal((size, n)) @ symmetric_root(doubt[None])[0].T
            # A run that has got away stays finite, so that any law can take it.
            x = np.clip(np.nan_to_num(x), -1e60, 1e60)
    return Costs(totals, by_row, squares, counted)


def _usual(values: Array) -> float:
    """The mean, but for the few runs that may have got away."""
    most = FAR * np.median(np.abs(values))
    return float(np.clip(values, -most, most).mean())


def _each(matrices: Array, rows: Array) -> Array:
    return np.asarray(np.einsum("...ij,...j->...i", matrices, rows))


def _form(a: Array, weight: Array, b: Array) -> Array:
    return np.asarray(np.einsum("bi,bi->b", a.dot(weight), b))
