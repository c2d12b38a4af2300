"""A fit to logs. Its costs are biased by the fit's own error, which the replicas measure."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats

from lqinfer.bootstrap.sample import ReplicaSample
from lqinfer.control.dynamics import FittedDynamics, Plants
from lqinfer.exceptions import CoverageWarning, ModelWarning, warn
from lqinfer.models.ensemble import PlantEnsemble
from lqinfer.policies.on_plants import PoliciesOnPlants
from lqinfer.records.rows import Transitions
from lqinfer.support.types import Array


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FittedPolicies(PoliciesOnPlants):
    ensemble: PlantEnsemble

    @property
    def n_logged_states(self) -> int:
        return self.n_states - len(self.ensemble.extra_states)

    def dynamics(self, replica: int = 0) -> FittedDynamics:
        stages = slice(None) if np.ndim(self.ensemble.A) == 4 else 0
        A, B, drift, noise = (m[replica, stages] for m in (*self.plants, self.randomness.noise))
        return FittedDynamics(A, B, drift, noise, self.disturbance_mean, self.names)

    def fitted_plants(self) -> Plants:
        return self.plants

    def residuals(self) -> Transitions:
        kept = self.ensemble._residuals
        return self.refuse("residuals", "the model keeps none") if kept is None else kept

    def optimal_cost(self, initial_state: Array | None) -> ReplicaSample:
        raw = super().optimal_cost(initial_state)
        self._state_assumptions(initial_state)
        return self._debiased(raw.estimate, raw.deviations, "optimal cost")

    def _corrected_saving(
        self, raw: ReplicaSample, theirs: Array, initial_state: Array | None
    ) -> ReplicaSample:
        """A policy looks better on the plant that it was fitted to than on the true one.

        So does each replica's, on its own plant and on the estimate's.
        """
        claimed = theirs - self._costs(self.policies, initial_state)
        real = theirs[0] - self._costs(self.policies, initial_state, on_estimate=True)
        optimism = self._finite(claimed - real, "a saving")
        self._state_assumptions(initial_state)
        sample = self._debiased(raw.estimate, optimism.deviations, "saving")
        # Which side needs the long tail depends on how good the other policy is, so both get it.
        ordered = np.sort(sample.deviations)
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
        if self.ensemble._first_state_note and initial_state is None and not self.per_step:
            warn(self.ensemble._first_state_note, ModelWarning)
