"""Gains from logs: a model fits the plants, and each plant gets its own optimal policy."""

from __future__ import annotations

import copy
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from lqinfer.bootstrap.scheme import Bootstrap
from lqinfer.control.cost import QuadraticCost, require_cost
from lqinfer.control.riccati import optimal_policies
from lqinfer.control.stages import StageCosts
from lqinfer.control.varied import varied_policies
from lqinfer.data.provenance import Reading
from lqinfer.data.rows import Names, OutOfOrderError, Rows, mixed_sampling
from lqinfer.data.trajectories import require_trajectories
from lqinfer.diagnostics.diagnose import diagnose, explaining, update_with_checks, without_symptoms
from lqinfer.diagnostics.state import CheckState
from lqinfer.exceptions import NotAvailableError, NotIdentifiedError, Trait
from lqinfer.models.ensemble import PlantEnsemble
from lqinfer.models.protocol import Model, declared_structure
from lqinfer.models.random_coefficients.unfitted import (
    allowing_for_hints,
    unfitted,
    unfitted_finding,
)
from lqinfer.models.stability import few_stabilized
from lqinfer.models.structure import Structure
from lqinfer.oracles.history import Snapshot, next_kept
from lqinfer.oracles.logs.moves import for_cost
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.oracles.protocol import Iteration
from lqinfer.support.labels import labels, require_same_order
from lqinfer.support.storable import storable
from lqinfer.support.types import Array
from lqinfer.support.validation import is_auto, listing

_MEANING = (
    "Sampling error in the fitted dynamics, carried through to the optimal gains: how far they "
    "could move if the plant were logged again. It assumes that the plant is linear in these "
    "columns, and that the actions did not respond to anything unrecorded."
)


STORED_KEYS = (
    *("model_state", "bootstrap", "names", "key_columns", "watch=checks", "time_steps"),
    *("n_batches", "snapshots", "reading", "tail"),
)


@storable("logs", *STORED_KEYS)
@dataclass(frozen=True)
class LogState:
    """The model's own state, and what is kept of the logs whatever the model."""

    model_state: object
    bootstrap: Bootstrap
    names: Names
    key_columns: tuple[str | None, str | None]
    checks: CheckState
    time_steps: tuple[float, ...] = ()
    n_batches: int = 0
    snapshots: tuple[Snapshot, ...] = ()
    reading: Reading = Reading()
    # The end of the last record.
    tail: Rows | None = None

    @property
    def structure(self) -> Structure:
        """As the model declared it before any data."""
        return self.checks.structure


class CertaintyEquivalence:
    """The oracle for logs: it acts on each fitted plant as if that were the true one."""

    def __init__(self, model: Model[Any], cost: QuadraticCost) -> None:
        require_cost(cost)
        self.model = model.for_horizon(cost.horizon) if hasattr(model, "for_horizon") else model
        self.cost = cost

    def init(self, data: object, bootstrap: Bootstrap, iteration: Iteration) -> LogState:
        for name in ("step", "preconditioner", "burn_in", "batch_size"):
            if not is_auto(getattr(iteration, name)):
                raise ValueError(
                    f"{name} has no effect with {type(self.model).__name__}, where one "
                    "Gauss-Newton sweep is exact. Leave it at 'auto', or give known dynamics"
                )
        logs = require_trajectories(data)
        told = copy.copy(bootstrap)
        told.horizon = self.cost.horizon
        empty = self.model.init(logs, told)
        checks = CheckState(logs._names, declared_structure(self.model, empty))
        return self.adopt(LogState(empty, bootstrap, logs._names, logs._key_columns, checks))

    def adopt(self, state: LogState) -> LogState:
        """A state to go on with under this cost."""
        cost, names = self._cost_for(state.names), state.names
        if cost.n_actions != len(names.actions) or cost.n_states < len(names.states):
            raise self._wrong_size(names)
        require_same_order(cost, names=names)
        state.bootstrap._check_size(cost.horizon or 1, cost.n_actions, cost.n_states)
        return replace(state, snapshots=())

    def update(self, state: LogState, data: object) -> LogState:
        logs = require_trajectories(data)._in_order(state.names)._following(state.reading)
        update = partial(self.model.update, state.model_state)
        try:
            fitted, checks = update_with_checks(state.checks, logs, update)
        except OutOfOrderError:
            if (whole := logs._fallback()) is None:
                raise
            fitted, checks = update_with_checks(state.checks, logs := whole, update)
        steps = [*state.time_steps, *logs._steps]
        extremes = (float(min(steps)), float(max(steps))) if steps else ()
        state = replace(
            state,
            model_state=fitted,
            n_batches=state.n_batches + 1,
            time_steps=extremes,
            reading=state.reading + logs._reading,
            checks=checks,
            tail=checks.tail,
        )
        if state.n_batches == 1 and self._cost_for(state.names).n_states != len(state.names.states):
            # Only the plants can tell whether a longer Q is for all of their states.
            with suppress(NotIdentifiedError):
                self.policies(state)
        if next_kept(state.n_batches - 1, state.bootstrap.history) == state.n_batches:
            with suppress(ValueError):
                state = replace(
                    state, snapshots=(*state.snapshots, self.policies(state).snapshot())
                )
        return state

    def policies(self, state: LogState) -> FittedPolicies:
        with explaining(state.checks):
            return self._policies(state)

    def _policies(self, state: LogState) -> FittedPolicies:
        fitted = self._plants(state)
        first_rows = state.checks.first_rows
        plants, cost = for_cost(fitted, self._cost_for(state.names), state.names, first_rows)
        names = state.names._replace(states=(*state.names.states, *plants.extra_states))
        try:
            policies = _optima(plants, cost, state)
        except ValueError as error:
            raise NotIdentifiedError(f"for the fitted dynamics, {error}") from None
        facts = {
            "Model": type(self.model).__name__,
            "Units resampled": f"{plants.resampling.n_units:,}",
        }
        facts = {key: facts[key] for key in facts if key not in plants.facts} | {**plants.facts}
        facts |= _structure_facts(plants, names)
        levels = zip(names.disturbances, plants.disturbance_mean, strict=True)
        if held := [f"{name} = {level:.4g}" for name, level in levels]:
            facts["Disturbances"] = f"held at their logged mean, {', '.join(held)}"
        facts |= state.reading.facts
        sampling = [*mixed_sampling(*(state.time_steps or (1, 1))), *state.reading.findings]
        d, p, _ = map(len, state.names)
        blurred = state.reading.blurs_rows(slice(d, d + p))
        fault, notes = diagnose(state.checks, fitted, state.n_batches, blurred)
        of_gains = plants.review(cost, policies) if plants.review else []
        doubts = [*of_gains, *few_stabilized(plants, cost, policies), *sampling, *plants.findings]
        if seen := unfitted(first_rows, state.names, fitted):
            # A flaw in the logs may have been found by the model, and not by a check.
            flaw = next((f for f in plants.findings if Trait.FAULT in f.traits), None)
            doubts += without_symptoms(flaw, [unfitted_finding(seen, state.names)])
            # Episodes that differ pass for a plant that changed.
            fault = None if seen.in_no_order and fault and Trait.CHANGE in fault.traits else fault
        return FittedPolicies(
            replicas=policies,
            names=names,
            resampling=plants.resampling,
            setting="logged trajectories, dynamics unknown",
            meaning=_MEANING,
            facts=facts,
            findings=[*([fault] if fault else []), *without_symptoms(fault, doubts)],
            notes=notes,
            period=state.reading.period,
            seen=state.checks.extent,
            first_rows=first_rows,
            last_rows=state.tail,
            unvisited=plants.unvisited,
            resolution=plants.resolution,
            disturbance_mean=plants.disturbance_mean,
            cost=cost,
            iteration=state.n_batches * (state.bootstrap.history is not False),
            snapshots=state.snapshots,
            plants=plants.batch,
            randomness=plants.randomness,
            ensemble=plants,
            logged_range=state.checks.limits,
            checks=state.checks,
            read_options=state.reading.options,
            unfitted=seen,
        )

    def _plants(self, state: LogState) -> PlantEnsemble:
        """The model's plants, checked against the logs and the cost."""
        plants, (d, p, w) = self.model.plants(state.model_state), map(len, state.names)
        if not isinstance(plants, PlantEnsemble):
            raise ValueError(f"plants must return a PlantEnsemble, not {type(plants).__name__}")
        n, shape = plants.n_states, np.shape(plants.B)
        if n < d or shape[-1] != p or len(plants.disturbance_mean) != w:
            raise ValueError(
                f"the model's plants must have at least {d} states, {p} actions and a "
                f"disturbance_mean of {w}; they have {n}, {shape[-1]} and "
                f"{len(plants.disturbance_mean)}"
            )
        if self._cost_for(state.names).n_states not in (d, n):
            raise self._wrong_size(state.names)
        if len(shape) == 4 and shape[1] != self.cost.horizon:
            raise NotAvailableError(
                f"time-varying dynamics were fitted for horizon {shape[1]}; refit to change it"
            )
        extra = labels(plants.extra_states or None, n - d, "hidden", "extra_states")
        if isinstance(plants.extra_states, tuple) and extra == plants.extra_states and plants.model:
            return plants
        return replace(plants, extra_states=extra, model=plants.model or self.model)

    def _cost_for(self, names: Names) -> QuadraticCost:
        return self.cost._for_columns(names.states, names.actions)

    def _wrong_size(self, names: Names) -> ValueError:
        cost = self._cost_for(names)
        return ValueError(
            f"the cost's Q and R are for {cost.n_states} states and {cost.n_actions} "
            f"actions, but the data have {len(names.states)} states ({listing(names.states)}) and "
            f"{len(names.actions)} actions ({listing(names.actions)})"
        )


def _optima(plants: PlantEnsemble, cost: StageCosts, state: LogState) -> Array:
    if plants.variation:
        return varied_policies(plants.batch, plants.variation, cost, plants.randomness)
    found = optimal_policies(plants.batch, cost)
    return allowing_for_hints(*found, plants, cost, state.checks.n_rows, state.bootstrap.seed)


def _structure_facts(plants: PlantEnsemble, names: Names) -> dict[str, str]:
    drifts, count = [], len(plants.A) - 1
    for k in plants.drift_states:
        loss = 1 - plants.batch.A[0, 0, k, k]
        fading = f"fades over about {1 / loss:,.0f} steps" if loss > 0 else "does not fade"
        drifts.append(f"{names.states[k]} {fading}")
    rivals = sorted(plants.rivals, key=lambda rival: -len(rival.replicas))
    shares = [f"{r.description} ({len(r.replicas) / count:.1%} of replicas)" for r in rivals]
    facts = {"Drift": drifts, "Rival structures": shares}
    return {name: "; ".join(parts) for name, parts in facts.items() if parts}
