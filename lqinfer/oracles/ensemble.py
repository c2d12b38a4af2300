"""What every oracle ends in: a policy, its replicas, and what else its setting can tell."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from lqinfer.bootstrap.sample import ReplicaSample
from lqinfer.bootstrap.scheme import Extent, PlannedSize, Resampling
from lqinfer.control.dynamics import LinearDynamics, Plants
from lqinfer.control.filter import KalmanFilter
from lqinfer.control.moments import steady_stages
from lqinfer.control.policy import Curvature
from lqinfer.control.stages import StageCosts
from lqinfer.control.variation import Variation
from lqinfer.data.rows import Names, Transitions
from lqinfer.exceptions import (
    ConvergenceWarning,
    Finding,
    IdentificationWarning,
    NotAvailableError,
    NotIdentifiedError,
)
from lqinfer.oracles.history import Snapshot
from lqinfer.simulators.base import Simulator
from lqinfer.support.labels import labels
from lqinfer.support.once import WarningsGiven
from lqinfer.support.types import Array, Index
from lqinfer.support.validation import frozen


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PolicyEnsemble:
    """A policy and its replicas. A subclass supplies what its setting can tell besides."""

    # G in u = -G[t] [x, 1, w - mean w], for the estimate and then each replica; NaN if it diverged.
    # Replicas are raw: `sample` applies the corrections, after any function has been taken.
    replicas: Array
    # The ensemble as it was drawn, where `replicas` were then moved by an error that is known.
    drawn: PolicyEnsemble | None = None
    names: Names
    resampling: Resampling
    setting: str
    meaning: str
    facts: Mapping[str, str] = field(default_factory=dict)
    findings: Sequence[Finding] = ()
    # Flaws too small to move the intervals, which are listed but raise no warning.
    notes: Sequence[Finding] = ()
    # A doubt about the intervals alone, which is raised with the first statement.
    caveat: Finding | None = None
    warned: WarningsGiven = field(default_factory=WarningsGiven)
    # By stage, as columns: the directions of [x, 1] never visited, scaled so that a visited state
    # has a product of at most 1 with each.
    unvisited: Mapping[int, Array] = field(default_factory=dict)
    # The rounding error of a gain on [x, 1].
    resolution: Array | float = 0.0
    disturbance_mean: Array = field(default_factory=lambda: np.empty(0))
    cost: StageCosts | None = None
    # Of any logs: the sample time, and rows of the lowest and the highest of each column.
    period: float | None = None
    logged_range: Array | None = None
    iterate: Array | None = None
    n_rollouts: int | None = None
    # The steps or batches so far, or 0 if no history is kept, and what it kept of them.
    iteration: int = 0
    snapshots: tuple[Snapshot, ...] = ()
    # For logs, how many there have been; and the stream's plan, if it began with one.
    seen: Extent | None = None
    plan: PlannedSize | None = None

    @property
    def extent(self) -> Extent:
        if self.seen:
            return self.seen
        if self.n_rollouts:
            return Extent({"rollouts": self.n_rollouts})
        return Extent({"units": self.resampling.n_units})

    @cached_property
    def converged(self) -> Array:
        """The positions of the estimate and of the replicas that did not diverge."""
        finite = np.isfinite(self.replicas.reshape(len(self.replicas), -1).sum(axis=1))
        if not finite[0]:
            raise NotIdentifiedError("the estimated gains are not finite")
        return np.flatnonzero(finite)

    @property
    def n_diverged(self) -> int:
        return len(self.replicas) - len(self.converged)

    @cached_property
    def policies(self) -> Array:
        return frozen(self.replicas[self.converged] if self.n_diverged else self.replicas)

    @cached_property
    def all_findings(self) -> tuple[Finding, ...]:
        """The findings, with those that the replicas themselves show."""
        diverged = [_diverged(self.n_diverged, len(self.replicas) - 1)] * (self.n_diverged > 0)
        unvisited = [_unvisited_states(self.unknown, self.names)] if self.unvisited else []
        return (*self.findings, *diverged, *unvisited)

    @property
    def period_in_seconds(self) -> bool:
        """Or else the logs' times are plain numbers, of a unit that only the user knows."""
        return self.facts.get("Sample time", "").startswith(f"{self.period or 0:.6g} s")

    @property
    def stationary(self) -> bool:
        return self.cost is not None and self.cost.horizon is None

    @property
    def has_target(self) -> bool:
        return self.cost is not None and self.cost.has_target

    @property
    def per_step(self) -> bool:
        return self.cost is not None and self.stationary and self.cost.discount == 1

    def snapshot(self) -> Snapshot:
        gain = self.gain
        deviations = np.full((len(self.replicas) - 1, *gain.estimate.shape), np.nan)
        deviations[self.converged[1:] - 1] = gain.deviations
        return Snapshot(
            self.iteration,
            gain.estimate,
            deviations,
            gain.df,
            gain.unknown,
            self.iterate,
            self.extent,
        )

    def history(self) -> list[Snapshot]:
        """The snapshots up to now; empty if none was asked for."""
        # A model that chooses its own order may have had another, early in the stream.
        earlier = [
            kept
            for kept in self.snapshots
            if kept.iteration < self.iteration and kept.estimate.shape == self.shape
        ]
        return [*earlier, self.snapshot()] if self.iteration else []

    @property
    def n_states(self) -> int:
        return len(self.names.states)

    @property
    def n_logged_states(self) -> int:
        """The states that are not past values."""
        return self.n_states

    @property
    def reading_names(self) -> Names:
        """`names` with the logged states alone."""
        return self.names._replace(states=self.names.states[: self.n_logged_states])

    @property
    def filter(self) -> KalmanFilter | None:
        """Where the readings are noisy."""
        return None

    @property
    def variation(self) -> Variation | None:
        """Where the model's coefficients vary."""
        return None

    @cached_property
    def unknown(self) -> Array:
        """(T, p, d + 1): entries of the gain, then the feedforward, that nothing pins down."""
        mask = np.zeros((*self.policies.shape[1:3], self.n_states + 1), dtype=bool)
        for t, directions in self.unvisited.items():
            mask[t, :, :-1] = directions[:-1].any(axis=1)
            mask[t, :, -1] = (np.abs(directions[-1]) > 1).any()
        return mask

    def sample(
        self, values: Array, unknown: ArrayLike = False, resolution: ArrayLike = 0.0
    ) -> ReplicaSample:
        """The sample of a quantity, from its value in every replica."""
        if len(values) < 3:
            self.refuse("intervals", "nearly all replicas diverged")
        deviations = values[1:] - values[0]
        deviations *= self.resampling.widening
        return ReplicaSample(
            frozen(values[0].copy()), frozen(deviations), self.resampling.df, unknown, resolution
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the gains."""
        return (*self.replicas.shape[1:3], self.n_states)

    @cached_property
    def n_steady(self) -> int:
        """How many of the first stages share one gain, in every replica."""
        return steady_stages(self.policies)

    @cached_property
    def has_feedforward(self) -> bool:
        offsets = self.policies[..., self.n_states]
        return bool(offsets[0].any() or offsets.any())

    @cached_property
    def gain(self) -> ReplicaSample:
        return self.gain_at(slice(None))

    @cached_property
    def feedforward(self) -> ReplicaSample:
        return self.feedforward_at(slice(None))

    def gain_at(self, stages: Index) -> ReplicaSample:
        d, unknown = self.n_states, self.unknown[stages]
        return self.sample(
            self.policies[:, stages][..., :d], unknown[..., :d], self._rounding[:, :d]
        )

    def feedforward_at(self, stages: Index) -> ReplicaSample:
        d, unknown = self.n_states, self.unknown[stages]
        return self.sample(
            0.0 - self.policies[:, stages][..., d], unknown[..., d], self._rounding[:, d]
        )

    def action(self, inputs: Array, t: int) -> ReplicaSample:
        """The sample of the actions at `inputs`, which are rows of [x, 1, w - mean w]."""
        seen = inputs[:, : self.n_states + 1]
        unknown = (
            t in self.unvisited and (np.abs(seen @ self.unvisited[t]) > 1).any(axis=1)[:, None]
        )
        actions = -inputs @ self.policies[:, t].mT
        return self.sample(actions, unknown, self._rounding[:, self.n_states])

    @property
    def _rounding(self) -> Array:
        return np.broadcast_to(self.resolution, (self.policies.shape[2], self.n_states + 1))

    def refuse(self, what: str, why: str | None = None) -> NoReturn:
        reason = why or f"the setting is '{self.setting}'"
        raise NotAvailableError(f"this fit cannot supply {what}: {reason}")

    def curvature(self, initial_state: Array | None) -> Curvature:
        self.refuse("the curvature of the cost")

    def optimal_cost(self, initial_state: Array | None) -> ReplicaSample:
        self.refuse("the optimal cost")

    def saving(
        self, policy: Array, initial_state: Array | None, simulator: Simulator | None
    ) -> ReplicaSample:
        self.refuse("a saving")

    def dynamics(self, replica: int = 0) -> LinearDynamics:
        self.refuse("a model of the dynamics")

    def model(self) -> object:
        self.refuse("a model", "no model was fitted to logs")

    def fitted_plants(self) -> Plants:
        self.refuse("replicas of A and B")

    def residuals(self) -> Transitions:
        self.refuse("residuals")


def policy_ensemble(
    gains: ArrayLike,
    resampling: Resampling,
    *,
    feedforward: ArrayLike = 0.0,
    state_names: Sequence[str] | None = None,
    action_names: Sequence[str] | None = None,
    setting: str = "your own oracle",
    meaning: str = "Sampling error, as the oracle's replicas show it.",
    facts: Mapping[str, str] | None = None,
    findings: Sequence[Finding] = (),
) -> PolicyEnsemble:
    """What an `Oracle` ends in: the policies u = -gains[b, t] x + feedforward[b, t].

    Parameters
    ----------
    gains : array (1 + replicas, T, p, d)
        The estimate, then its replicas. One that holds NaN counts as diverged.
    resampling : named tuple
        From `Bootstrap.resampling`.
    feedforward : array (1 + replicas, T, p), optional
    state_names, action_names : sequence of str, optional
    setting, meaning : str, optional
        For the summary: what was known, and what the intervals show.
    facts, findings : optional
        As in `PlantEnsemble`.

    Returns
    -------
    object
        For the oracle's `policies` to return. Its attributes are not public.

    See Also
    --------
    PlantEnsemble : What a model ends in.

    Examples
    --------
    >>> resampling = lq.Bootstrap(n_replicas=2).resampling(30)
    >>> policies = lq.policy_ensemble(np.ones((3, 5, 1, 2)), resampling, action_names=["heat"])
    """
    K = np.asarray(gains, dtype=float)
    if K.ndim != 4:
        raise ValueError(f"gains must have shape (1 + replicas, T, p, d), not {K.shape}")
    k = np.broadcast_to(np.asarray(feedforward, dtype=float), K.shape[:-1])
    return PolicyEnsemble(
        replicas=np.concatenate([K, -k[..., None]], axis=-1),
        names=Names(
            labels(state_names, K.shape[3], "x", "state_names"),
            labels(action_names, K.shape[2], "u", "action_names"),
        ),
        resampling=resampling,
        setting=setting,
        meaning=meaning,
        facts=facts or {},
        findings=findings,
    )


def _diverged(count: int, total: int) -> Finding:
    return Finding(
        "diverged replicas",
        ConvergenceWarning,
        f"{count} of {total} replicas diverged or have no optimal gain. Intervals rest on the "
        "others, so they are too narrow.",
        "For an iteration, use a smaller step or a larger batch_size; for logs, collect more data.",
    )


def _unvisited_states(unknown: Array, names: Names) -> Finding:
    stages = np.flatnonzero(unknown[..., :-1].any(axis=(1, 2))).tolist()
    states = [names.states[j] for j in np.flatnonzero(unknown[..., :-1].any(axis=(0, 1)))]
    return Finding(
        "unvisited states",
        IdentificationWarning,
        f"At stage {', '.join(map(str, stages[:12]))}{' and later' * (len(stages) > 12)}, the "
        f"state never varies freely in {', '.join(map(repr, states))}. The gains on those states "
        "are unknown there, and their intervals are unbounded.",
        "The action at states that were visited is still known (predict_interval). To learn the "
        "gains, vary the initial state.",
    )
