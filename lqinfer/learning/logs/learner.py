"""Gains from logs: a multiplier bootstrap of least squares, then each replica's own optimum."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from lqinfer._checks import Array, flag, is_auto, listing, whole_number
from lqinfer.control.cost import StageCosts
from lqinfer.control.riccati import optimal_policies
from lqinfer.data.rows import (
    Names,
    OutOfOrderError,
    Transitions,
    dropped_transitions,
    mixed_sampling,
)
from lqinfer.data.trajectories import Trajectories, require_trajectories
from lqinfer.exceptions import NotAvailableError, NotIdentifiedError
from lqinfer.learning.base import Call, Learner, Setup
from lqinfer.learning.history import Snapshot, next_kept
from lqinfer.learning.logs.diagnostics import Evidence, diagnose, refuse_degenerate
from lqinfer.learning.logs.model import ENOUGH_STARTS, FittedModel, fit_model
from lqinfer.learning.logs.solution import LogSolution
from lqinfer.learning.logs.stream import LogState, Stream
from lqinfer.learning.logs.sums import n_products
from lqinfer.learning.logs.units import unit_keys
from lqinfer.learning.sample import ROUNDING

_LONGEST_BLOCK = 10**9


class LeastSquares(BaseEstimator):
    """Dynamics to be fitted to the logs.

    Parameters
    ----------
    fit_intercept : bool
        Fit a constant drift, as a plant logged around an operating point needs.
    unit : "auto", "episode" or int
        What shares one bootstrap weight: an episode, or a block of this many transitions.
        "auto" takes episodes when there are about ten or more and none dominates, and otherwise
        blocks of about the square root of the number of transitions.
    lags : int
        With `lags=n`, the last n - 1 states and actions join the state. Use it when the states
        do not hold all of the plant's memory.
    time_varying : bool
        Fit A[t] and B[t] stage by stage, from many episodes that start together.
    bias_correction : bool
        Remove the first-order bias of A, which matters near a unit root.
    """

    def __init__(
        self,
        fit_intercept: bool = True,
        unit: str | int = "auto",
        lags: int = 1,
        time_varying: bool = False,
        bias_correction: bool = False,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.unit = unit
        self.lags = lags
        self.time_varying = time_varying
        self.bias_correction = bias_correction


class LogLearner(Learner[LogState]):
    def __init__(self, model: LeastSquares, cost: StageCosts, setup: Setup) -> None:
        self.cost, self.setup = cost, setup
        self.lags = whole_number(model.lags, "lags")
        self.intercept = flag(model.fit_intercept, "fit_intercept")
        self.correct_bias = flag(model.bias_correction, "bias_correction")
        self.time_varying = flag(model.time_varying, "time_varying")
        self.unit = model.unit
        if not (isinstance(self.unit, str) and self.unit in ("auto", "episode")):
            self.unit = whole_number(self.unit, "unit, if not 'auto' or 'episode',")
            if self.unit > _LONGEST_BLOCK:
                raise ValueError(f"unit must be at most {_LONGEST_BLOCK:,}; use 'episode' instead")
        if self.time_varying:
            if cost.horizon is None or self.correct_bias or not isinstance(self.unit, str):
                raise ValueError(
                    "time_varying=True needs a finite horizon, whole episodes as the unit, and "
                    "bias_correction=False"
                )
            self.unit = "episode"
        for name in ("step", "preconditioner", "burn_in", "batch_size"):
            if not is_auto(getattr(setup, name)):
                raise ValueError(
                    f"{name} has no effect with LeastSquares, where one Gauss-Newton sweep is "
                    "exact. Leave it at 'auto', or give the oracle known dynamics"
                )

    def start(self, data: Any) -> LogState:
        names = require_trajectories(data)._names
        d, p = len(names.states), len(names.actions)
        n = self.lags * d + (self.lags - 1) * p
        if self.cost.N.shape[1:] not in ((d, p), (n, p)):
            raise ValueError(
                f"the cost's Q and R are for {self.cost.N.shape[1]} states and "
                f"{self.cost.N.shape[2]} actions, but the data have {d} states "
                f"({listing(names.states)}) and {p} actions ({listing(names.actions)})"
            )
        width = 1 + n + p + len(names.disturbances) + d
        extra = self._n_stages * (6 * n_products(width, n) + 4 * width**2)
        self.setup.check_size(self.cost.horizon or 1, p, n, extra)
        return LogState(names, data._key_columns)

    def advance(self, state: LogState, data: Any, call: Call) -> LogState:
        data = require_trajectories(data)
        try:
            state = self._absorb(state, data, call)
        except OutOfOrderError:
            if (whole := data._fallback()) is None:
                raise
            state = self._absorb(state, data := whole, call)
        steps = [*state.time_steps, *data._steps]
        extremes = (float(min(steps)), float(max(steps))) if steps else ()
        state = replace(state, n_batches=state.n_batches + 1, time_steps=extremes)
        if next_kept(state.n_batches - 1, self.setup.history) == state.n_batches:
            with suppress(ValueError):
                snapshot = Snapshot.of(state.n_batches, self.solve(state))
                state = replace(state, snapshots=(*state.snapshots, snapshot))
        return state

    def solve(self, state: LogState) -> LogSolution:
        fit = fit_model(self._stream(state), state, self._n_stages, self.correct_bias)
        names = state.names.lagged(self.lags)
        thinnest = min(fit.regressions, key=lambda stage: stage.n_rows)
        n_units = thinnest.n_rows if self.time_varying else fit.tally.count
        inflation = thinnest.n_rows / (thinnest.n_rows - thinnest.n_coefficients)
        corrections = self.setup.corrections(n_units, inflation, min(n_units, fit.tally.effective))
        residuals, influence = fit.row_terms()
        evidence = Evidence(
            names=names,
            lags=self.lags,
            intercept=self.intercept,
            bias_corrected=self.correct_bias,
            regressions=fit.regressions,
            plants=fit.plants,
            widening=corrections["widening"],
            n_units=n_units,
            tally=fit.tally,
            head=fit.head,
            keys=unit_keys(fit.head, fit.length),
            residuals=residuals,
            influence=influence,
        )
        refuse_degenerate(evidence)
        cost = self.cost.padded(len(names.states))
        try:
            policies, _ = optimal_policies(fit.plants, cost)
        except ValueError as error:
            raise NotIdentifiedError(f"for the fitted dynamics, {error}") from None
        findings = diagnose(evidence, cost, policies) + mixed_sampling(
            *(state.time_steps or (1, 1))
        )
        if state.n_dropped:
            findings.append(dropped_transitions(state.n_dropped))
        by_episode = self.unit == "episode" or (
            self.unit == "auto" and fit.length > fit.head.stage.max() and fit.length >= 1000
        )
        return LogSolution(
            names=names,
            policies=policies,
            unit="episode" if by_episode else fit.length,
            setting="logged trajectories, dynamics unknown",
            meaning=(
                "Sampling error in the fitted dynamics, carried through to the optimal gains: how "
                "far they could move if the plant were logged again. It assumes that the plant is "
                "linear in these columns, and that the actions did not respond to anything "
                "unrecorded."
            ),
            facts=self._facts(state, fit, "episodes" if by_episode else f"blocks of {fit.length}"),
            findings=findings,
            blind={t: stage.blind for t, stage in enumerate(fit.regressions) if stage.blind.size},
            resolution=_resolution(fit, names),
            disturbance_mean=fit.dynamics.disturbance_mean,
            plants=fit.plants,
            randomness=fit.randomness,
            cost=cost,
            model=fit.dynamics,
            lags=self.lags,
            first_residuals=Transitions(residuals, fit.head.episode, fit.head.stage),
            **corrections,
        )

    def history(self, state: LogState) -> tuple[int, tuple[Snapshot, ...]]:
        return state.n_batches, state.snapshots

    def for_other_cost(self, state: LogState, oracle: Any) -> LogState:
        cost, lagged = oracle.cost, state.names.lagged(self.lags)
        sizes = [(len(names.states), len(names.actions)) for names in (state.names, lagged)]
        if (cost.n_states, cost.n_actions) not in sizes:
            raise ValueError(f"cost must be for {sizes[0][0]} states and {sizes[0][1]} actions")
        if self.time_varying and cost.horizon != self.cost.horizon:
            raise NotAvailableError(
                f"time-varying dynamics were fitted for horizon {self.cost.horizon}; refit to "
                "change it"
            )
        self.setup.check_size(cost.horizon or 1, cost.n_actions, len(lagged.states))
        return replace(state, snapshots=())

    @property
    def _n_stages(self) -> int:
        return (self.time_varying and self.cost.horizon) or 1

    def _stream(self, state: LogState) -> Stream:
        stages = self._n_stages if self.time_varying else None
        multipliers = self.setup.multipliers
        return Stream(state.names, self.lags, stages, self.unit, self.intercept, multipliers)

    def _absorb(self, state: LogState, data: Trajectories, call: Call) -> LogState:
        stream, columns = self._stream(state), state.names.positions_in(data._names)
        if hasattr(data, "partitions"):
            from lqinfer.learning.logs.cluster import absorb_partitions

            return absorb_partitions(stream, state, data, columns, call.continues)  # type: ignore[arg-type]
        for k, (piece, follows) in enumerate(data._pieces()):
            joins = follows if k else call.continues
            state = stream.absorb(state, piece.reordered(columns), joins, call.n_jobs)
        return state

    def _facts(self, state: LogState, fit: FittedModel, units: str) -> dict[str, str]:
        options = {
            "intercept": self.intercept,
            f"lags={self.lags}": self.lags > 1,
            "time-varying": self.time_varying,
            "bias-corrected": self.correct_bias,
        }
        episodes = int(state.tail.episode[-1]) + 1 if state.tail else 0
        plural = "s" * (episodes > 1)
        sampled = fit.n_starts >= ENOUGH_STARTS
        facts = {
            "Data": f"{fit.tally.total:,} transitions in {episodes:,} episode{plural}",
            "Model": ", ".join(["least squares", *(name for name, on in options.items() if on)]),
            "Units resampled": f"{fit.tally.count:,} {units}",
            "Initial state": ("drawn like the logged ones" if sampled else "fixed, as logged")
            + f" at step {self.lags - 1}" * (self.lags > 1),
        }
        if self.time_varying and self.lags > 1:
            facts["Stages"] = f"stage t is the logs' step t + {self.lags - 1}"
        levels = zip(state.names.disturbances, fit.dynamics.disturbance_mean, strict=True)
        if held := [f"{name} = {level:.4g}" for name, level in levels]:
            facts["Disturbances"] = f"held at their logged mean, {', '.join(held)}"
        return facts


def _resolution(fit: FittedModel, names: Names) -> Array:
    """The rounding error of a gain on [x, 1], in its own units."""
    d, p = len(names.states), len(names.actions)
    spread = np.max([stage.spread for stage in fit.regressions], axis=0)
    per_state = 1 / np.where(spread[:d] > 0, spread[:d], 1.0)
    offset = 1 + np.abs(fit.regressions[0].mean[:d]) @ per_state
    return ROUNDING * np.outer(spread[d : d + p], np.append(per_state, offset))
