"""A fit to logs. Its costs are biased by the fit's own error, which the replicas measure."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import stats

from lqinfer.bootstrap.sample import ReplicaSample
from lqinfer.control.dynamics import FittedDynamics, Plants
from lqinfer.control.filter import KalmanFilter
from lqinfer.control.filtered_loop import FilteredLoop, filtered_loop, unseen_cost
from lqinfer.control.policy import Randomness, expected_costs
from lqinfer.control.riccati import optimal_policies
from lqinfer.control.variation import Variation
from lqinfer.control.varied import varied_costs
from lqinfer.data.provenance import ReadOptions
from lqinfer.data.rows import Rows, Transitions
from lqinfer.diagnostics.ranges import beyond_the_logs, mean_path
from lqinfer.diagnostics.state import CheckState
from lqinfer.exceptions import CoverageWarning, DataWarning, Finding, ModelWarning, Trait, warn
from lqinfer.models.ensemble import PlantEnsemble
from lqinfer.models.faint_modes import damped
from lqinfer.models.random_coefficients.unidentified import (
    PossibleSpread,
    of_one_size,
    possible_spreads,
)
from lqinfer.models.stability import loop_radii
from lqinfer.oracles.on_plants import PoliciesOnPlants
from lqinfer.support.types import Array, Index


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FittedPolicies(PoliciesOnPlants):
    ensemble: PlantEnsemble
    first_rows: Rows | None = None
    last_rows: Rows | None = None
    # For the rows that they keep, on which a controller is judged.
    checks: CheckState | None = None
    read_options: ReadOptions | None = None
    # In a fit `for_control`, the plants as they were.
    undamped: Plants | None = None

    @cached_property
    def all_findings(self) -> tuple[Finding, ...]:
        """With warnings where the policy leaves what was logged, on average or through noise."""
        own = PoliciesOnPlants.all_findings.func(self)  # type: ignore[attr-defined]
        # Bad values or wrapped angles make the logged range meaningless.
        corrupt = any(f.evidence is not None and f.category is DataWarning for f in own)
        if self.logged_range is None or corrupt:
            return own
        first, d = self.randomness.mean[0], self.n_logged_states
        states, actions = mean_path(self.plants.take([0]), self.policies[0], first, self.stationary)
        beyond = beyond_the_logs(self.names, self.logged_range, states[:, :d], actions)
        if any(Trait.FAULT in finding.traits for finding in own):
            return (*own, *beyond)
        A, B, gain = self.plants.A[0, 0], self.plants.B[0, 0], self.policies[0, 0, :, : len(first)]
        upsetting = [s for s in self.possible_spreads if s.upsets(A - B @ gain, gain)]
        return (*own, *(s.finding(self.names.actions) for s in upsetting[:1]), *beyond)

    @cached_property
    def possible_spreads(self) -> list[PossibleSpread]:
        """Variation per step that passes for noise. None is sought where it was seen or fitted."""
        seen = any(kind and kind.per == "step" for kind in (self.variation, self.unfitted))
        if seen or self.filter or self.time_varying or self.ensemble.structure.depth > 1:
            return []
        # First rows with several sizes settle it, and are at hand.
        first, d = self.first_rows, self.n_logged_states
        if not (first and of_one_size(first.values[:, d : d + len(self.names.actions)]).any()):
            return []
        if not (rows := self.checks and self.checks.kept_rows):
            return []
        ends = np.flatnonzero(rows.depths(d))
        return possible_spreads(rows.values, ends, d, self.ensemble) if len(ends) else []

    @cached_property
    def for_control(self) -> Self:
        """With any faint mode damped, in the plants and in the estimate's policy."""
        if (plants := damped(self.ensemble)) is self.ensemble:
            return self
        policies = np.array(self.replicas)
        if not np.array_equal(plants.A[0], self.ensemble.A[0]):
            policies[0] = optimal_policies(plants.batch.take([0]), self.cost)[0][0]
        found = replace(
            self, ensemble=plants, plants=plants.batch, replicas=policies, undamped=self.plants
        )
        vars(found).update(for_control=found, all_findings=self.all_findings)
        return found

    @property
    def n_logged_states(self) -> int:
        return self.n_states - len(self.ensemble.extra_states)

    @property
    def filter(self) -> KalmanFilter | None:
        return self.ensemble.filter

    @property
    def variation(self) -> Variation | None:
        return self.ensemble.variation

    @property
    def drift_states(self) -> list[int]:
        return list(self.ensemble.drift_states)

    def dynamics(self, replica: int = 0) -> FittedDynamics:
        stages = slice(None) if np.ndim(self.ensemble.A) == 4 else 0
        A, B, drift, noise = (m[replica, stages] for m in (*self.plants, self.randomness.noise))
        filter = self.filter and KalmanFilter(*(m[replica].copy() for m in self.filter))
        model = (A, B, drift, noise, self.disturbance_mean, self.names)
        return FittedDynamics(
            *model, n_logged_states=self.n_logged_states, period=self.period, filter=filter
        )

    def model(self) -> object:
        return copy.deepcopy(self.ensemble.model)

    def fitted_plants(self) -> Plants:
        return self.plants

    def residuals(self) -> Transitions:
        kept = self.ensemble.residuals
        return self.refuse("residuals", "the model keeps none") if kept is None else kept

    def loop_radii(self) -> Array:
        if self.time_varying:
            self.refuse("a spectral radius", "the dynamics are time-varying")
        return loop_radii(self.ensemble, self.policies[0, 0, :, : self.n_states])

    def excess_draws(self, initial_state: Array | None, feedforward: bool) -> Array | None:
        """With a filter, its error counts too: each replica's controller runs the fitted plant.

        With variation, the cost's curvature is not that of the mean plant.
        """
        if self.filter is None and self.variation is None:
            return None
        policies = np.array(self.policies)
        if not feedforward:
            policies[..., self.n_states :] = policies[:1, ..., self.n_states :]
        costs = self._costs(policies, initial_state, on_estimate=True)
        if not np.isfinite(costs[0]):
            self.refuse("an excess cost", "the fitted policy's own cost is infinite")
        return np.abs(costs[1:] - costs[0]) * self.resampling.widening**2

    def _costs_on(
        self, replicas: Array, policies: Array, designed_on: Index | None, randomness: Randomness
    ) -> Array:
        if variation := self.variation:
            plants, varied = self.plants.take(replicas), variation.take(replicas)
            return varied_costs(plants, varied, self.cost, policies, randomness)
        if self.filter is None:
            return super()._costs_on(replicas, policies, designed_on, randomness)
        loop, own = (self._loop(replicas, designed_on, policies), self.filter.take(replicas))
        if designed_on is not None and np.array_equal(replicas, np.asarray(designed_on)):
            loop = loop.matched()
        cost = self.cost.padded(loop.plants.A.shape[-1])
        seen = expected_costs(
            loop.plants,
            cost,
            loop.policies(policies),
            loop.randomness(randomness, own.innovation_cov),
        )
        return seen + unseen_cost(self.cost, own.error_cov)

    def _loop(self, replicas: Index, designed_on: Index | None, policies: Array) -> FilteredLoop:
        filters, d = self.ensemble.observer, self.n_logged_states
        own = [0] if designed_on is None else designed_on
        model, used = self.plants.take(own), filters.take(own)
        if designed_on is None and not policies[..., d : self.n_states].any():
            # Another policy that needs no hidden state acts on the raw readings.
            used = used._replace(correction_gain=np.eye(self.n_states, d)[None])
        return filtered_loop(self.plants.take(replicas), filters.take(replicas), model, used)

    def optimal_cost(self, initial_state: Array | None) -> ReplicaSample:
        raw = super().optimal_cost(initial_state)
        self._state_assumptions(initial_state)
        sample = self._debiased(raw.estimate, raw.deviations, "optimal cost")
        costs = raw.estimate + np.append(0, raw.deviations)
        if (
            self.cost.indefinite
            or not (sample.estimate + sample.deviations).min() < 0 < costs.min()
        ):
            return sample
        # A cost that cannot be negative, and errs by as much as its size, errs by a factor.
        logs = self._debiased(np.log(raw.estimate), np.log(costs[1:] / costs[0]), "optimal cost")
        estimate = np.exp(logs.estimate)
        return ReplicaSample(estimate, estimate * np.expm1(logs.deviations), sample.df)

    def _shift_of_optimum(self, initial_state: Array | None) -> float:
        return 0.0 if self.variation else super()._shift_of_optimum(initial_state)

    def _corrected_saving(
        self, raw: ReplicaSample, theirs: Array, initial_state: Array | None
    ) -> ReplicaSample:
        """A policy looks better on the plant that it was fitted to than on the true one.

        So does each replica's, on its own plant and on the estimate's.
        """
        claimed = theirs - self._optimal_costs(initial_state)
        real = theirs[0] - self._costs(self.policies, initial_state, on_estimate=True)
        optimism = self._finite(claimed - real, "a saving")
        self._state_assumptions(initial_state)
        sample = self._debiased(raw.estimate, optimism.deviations, "saving")
        # Which side needs the long tail depends on how good the other policy is, so both get it.
        ordered, variation = np.sort(sample.deviations), self.variation
        if variation and variation.per == "episode":
            # A population's replicas are more skewed than its estimate, so the tails are pooled.
            ordered = np.sort(np.append(ordered, -ordered))[::2]
        sides = np.sign(np.arange(len(ordered)) - (len(ordered) - 1) / 2)
        mirrored = sides * np.maximum(np.abs(ordered), np.abs(ordered[::-1]))
        return ReplicaSample(sample.estimate, mirrored, sample.df)

    def _debiased(self, estimate: Array, errors: Array, what: str) -> ReplicaSample:
        """The sample of a quantity whose estimate errs as `errors` do, bias and all."""
        # Trimmed, since a replica with B near zero can have any cost.
        center = stats.trim_mean(errors, 0.1)
        # The errors have been widened once, and a bias is of second order.
        bias = self.resampling.widening * center
        if abs(bias) > 3 * errors.std() > 0:
            warn(
                f"The model has many coefficients for these data, so the {what} needed a bias "
                "correction of over three standard errors, and its interval may miss. Collect more "
                "data, or fit a smaller model.",
                CoverageWarning,
            )
        return ReplicaSample(estimate - bias, errors - center, self.resampling.df)

    def _state_assumptions(self, initial_state: Array | None) -> None:
        if len(self.disturbance_mean):
            warn(
                "Costs take the disturbances to stay at their logged mean. What their variation "
                "adds is left out, and may be large.",
                ModelWarning,
            )
        if self.ensemble.first_state_note and initial_state is None and not self.per_step:
            warn(self.ensemble.first_state_note, ModelWarning)
