"""A known linear-quadratic system: a source of logs, of costs, and of the true answer."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lqinfer.compiled.jit import size_tags
from lqinfer.compiled.paths import follow_paths
from lqinfer.compiled.rollouts import RolloutSpace, rollouts
from lqinfer.compiled.tiles import LANES, from_tiles, tiles
from lqinfer.control.cost import QuadraticCost, require_cost, stage_costs
from lqinfer.control.dynamics import Dynamics, as_dynamics, as_plant
from lqinfer.control.linalg import square_root
from lqinfer.control.policy import Randomness, affine_policy, covariance, expected_costs
from lqinfer.control.riccati import optimal_policies
from lqinfer.control.stages import StageCosts
from lqinfer.control.varied import varied_costs, varied_policies
from lqinfer.data.trajectories import Trajectories
from lqinfer.simulators.base import Simulator, episode_lengths
from lqinfer.simulators.noise import check_noise, noise_draws, start_draws
from lqinfer.simulators.spread import Spread
from lqinfer.support.labels import aligned, labels, require_same_order
from lqinfer.support.resources import require_memory
from lqinfer.support.types import Array, Seed
from lqinfer.support.validation import resolve_seed, shaped, whole_number


class LQSimulator(Simulator):
    """A known system with any noise law.

    Call it with gains and seeds for total costs, or use `sample` for logs. Its attributes are
    for reading; to change one, make another simulator.

    Parameters
    ----------
    dynamics : LinearDynamics or discrete python-control system
    cost : QuadraticCost
    noise_cov, initial_cov : number, vector of variances, or matrix
    initial_mean : number or array (d,)
        The first state is Gaussian.
    noise : "gaussian", "student_t", a frozen SciPy law, or a function
        The shape of the noise, which is then scaled to `noise_cov`. A function
        `noise(rng, shape)` must return draws of mean 0 and variance 1.
    df : float
        Degrees of freedom of "student_t".
    logging_gain, exploration : array, optional
        The defaults of `sample`.
    state_names, action_names : sequence of str, optional
    sensor_cov : number, vector of variances, or matrix
        Noise in the logged readings, of the same shape as `noise`.
    n_sensors : int, optional
        Log only this many of the first states. The cost and `state_names` may then be for those
        alone. Sensors affect only `sample`: costs and `optimal_gain` are for the true state.
    A_spread, B_spread : number or array
        The standard deviation of each entry of A and B, which vary independently. With a first
        axis more they are factors: the matrix is its mean plus each factor times one draw, the
        same draw for A and B. The true gains and costs are those over this variation.
    per : "episode" or "step"
        How often A and B are drawn. Episodes come from a population of 2,048 plants.
    spread_law : "gaussian" or a frozen SciPy law
        The shape of the draws, which are scaled to mean 0 and variance 1.
    group_size : int, optional
        `sample` puts this many episodes in a row into one group, and labels them so.
    shared_noise : float
        The share of the noise's variance that the episodes of a group have in common at each step.

    See Also
    --------
    benchmark_system, optimal_liquidation : Ready-made ones.
    coverage_study : Tries an estimator on it.

    Examples
    --------
    >>> system = lq.LQSimulator(lq.LinearDynamics(1, 1), lq.QuadraticCost(Q=1, R=1, horizon=1))
    >>> system.optimal_gain.item()
    0.5
    >>> lq.LQSimulator(system.dynamics, system.cost, B_spread=0.5).optimal_gain.round(3).item()
    0.444
    """

    slow = False

    def __init__(
        self,
        dynamics: Dynamics,
        cost: QuadraticCost,
        *,
        noise_cov: ArrayLike = 1.0,
        initial_mean: ArrayLike = 0.0,
        initial_cov: ArrayLike = 1.0,
        noise: Any = "gaussian",
        df: float = 4.0,
        logging_gain: ArrayLike = 0.0,
        exploration: ArrayLike = 1.0,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
        sensor_cov: ArrayLike = 0.0,
        n_sensors: int | None = None,
        A_spread: ArrayLike = 0.0,
        B_spread: ArrayLike = 0.0,
        per: str = "episode",
        spread_law: Any = "gaussian",
        group_size: int | None = None,
        shared_noise: float = 0.0,
    ) -> None:
        self.dynamics, self.cost = as_dynamics(dynamics), cost
        require_cost(cost)
        d = self.dynamics.n_states
        self.n_sensors = d if n_sensors is None else whole_number(n_sensors, "n_sensors")
        if self.n_sensors > d:
            raise ValueError(f"n_sensors is {n_sensors}, but the dynamics have only {d} states")
        self.cost = cost = cost._sized(self.n_sensors, self.dynamics.n_actions)
        self._stages = stage_costs(cost)
        if cost.n_states == self.n_sensors:
            self._stages = self._stages.padded(d)
        self._plant, p = as_plant(self.dynamics, self._stages), cost.n_actions
        if self.n_sensors < d and np.shape(np.asarray(state_names)) == (self.n_sensors,):
            hidden = labels(None, d - self.n_sensors, "hidden", "state_names")
            state_names = labels(state_names, self.n_sensors, "x", "state_names") + hidden
        super().__init__(cost.horizon or 1, d, p, True, state_names, action_names)
        require_same_order(self.dynamics, cost, names=self._names)
        check_noise(noise, df)
        self.noise, self.df = noise, df
        self.noise_cov = covariance(noise_cov, "noise_cov", d)
        self.initial_mean = shaped(initial_mean, "initial_mean", (d,))
        self.initial_cov = covariance(initial_cov, "initial_cov", d)
        self.logging_gain = shaped(logging_gain, "logging_gain", (p, self.n_sensors))
        self.sensor_cov = covariance(sensor_cov, "sensor_cov", self.n_sensors)
        self.exploration = shaped(exploration, "exploration", (p,))
        self._roots = square_root(np.stack([self.initial_cov, self.noise_cov]))
        self._spread = Spread.of(A_spread, B_spread, per, spread_law, d, p)
        self.A_spread, self.B_spread = np.array(A_spread, float), np.array(B_spread, float)
        self.per, self.spread_law = per, spread_law
        self.group_size = None if group_size is None else whole_number(group_size, "group_size")
        self.shared_noise = float(shaped(shared_noise, "shared_noise", ()))
        if not 0 <= self.shared_noise <= 1:
            raise ValueError(f"shared_noise is a share, from 0 to 1; got {shared_noise}")
        if self.shared_noise and group_size is None:
            raise ValueError("shared_noise needs group_size, the number of episodes that share it")

    @property
    def optimal_gain(self) -> Array:
        """The true optimal gains (T, p, d)."""
        return self._optimum[..., :-1].copy()

    @property
    def optimal_feedforward(self) -> Array:
        """The k (T, p) of the true optimal policy, u = -K[t] x + k[t]."""
        return -self._optimum[..., -1]

    @cached_property
    def _optimum(self) -> Array:
        return self._best_policy(self._stages)

    def _best_policy(self, cost: StageCosts) -> Array:
        """Gains on [x, 1]."""
        plant = as_plant(self.dynamics, cost)
        if self._spread is None:
            return np.asarray(optimal_policies(plant, cost)[0][0])
        return np.asarray(varied_policies(plant, self._spread.variation, cost, self._randomness)[0])

    @property
    def _randomness(self) -> Randomness:
        return Randomness(
            self.initial_mean[None], self.initial_cov[None], self.noise_cov[None, None]
        )

    def expected_cost(self, gain: ArrayLike, feedforward: ArrayLike = 0.0) -> float:
        """The exact expected cost of u = -gain[t] x + feedforward[t].

        Parameters
        ----------
        gain, feedforward : array
            One for all stages, or one for each.

        Returns
        -------
        float

        See Also
        --------
        policy_cost : The same for any known dynamics.

        Examples
        --------
        >>> round(system.expected_cost(0.4), 1)
        645.7
        """
        policy = affine_policy(
            aligned(gain, "gain", self.action_names, self.state_names),
            aligned(feedforward, "feedforward", self.action_names),
            self._shape,
        )
        problem = self._stages, policy[None], self._randomness
        if self._spread is None:
            return float(expected_costs(self._plant, *problem)[0])
        return float(varied_costs(self._plant, self._spread.variation, *problem)[0])

    def sample(
        self,
        n_episodes: int,
        length: int | Sequence[int] | None = None,
        *,
        gain: ArrayLike | None = None,
        exploration: ArrayLike | None = None,
        random_state: Seed = None,
    ) -> Trajectories:
        """Logs of the readings y under u = -gain y + exploration * N(0, I).

        Parameters
        ----------
        n_episodes : int
        length : int or list of int, optional
            The steps in every episode, or in each; the horizon by default.
        gain : array, optional
            One matrix, or one for each step.
        exploration : number or array (p,), optional
        random_state : int or NumPy generator, optional

        Returns
        -------
        Trajectories
            With `group_size`, each call draws new groups, under labels of their own.

        Examples
        --------
        >>> system.sample(3, [10, 20, 30], random_state=0).n_transitions
        60
        """
        count = whole_number(n_episodes, "n_episodes")
        length = self.cost.horizon if length is None else length
        if length is None:
            raise ValueError("with horizon=None, give the length of the episodes")
        lengths = episode_lengths(length, count)
        steps, (_, p, n), d = max(lengths), self._shape, self.n_sensors
        require_memory(8 * count * steps * (n + p), "This sample", "Draw it in smaller batches.")
        K = shaped(self.logging_gain if gain is None else gain, "gain", (p, d), (steps, p, d))
        scale = shaped(
            self.exploration if exploration is None else exploration, "exploration", (p,)
        )
        rng = np.random.default_rng(resolve_seed(random_state))
        seeds = rng.integers(2**62, size=count)
        offsets, names = scale * rng.standard_normal((count, steps, p)), self.state_names[:d]
        errors = np.zeros((1, 1, d))
        if self.sensor_cov.any():
            draws = noise_draws(
                self.noise, self.df, rng.integers(2**62, size=count), (steps + 1, d)
            )
            errors = draws @ square_root(self.sensor_cov).T
            offsets -= np.einsum("tpd,mtd->mtp", K, errors[:, :-1])
        groups = None
        if self.group_size:
            groups = rng.integers(2**52, size=count)[np.arange(count) // self.group_size]
        x, u = self._paths(K, seeds, offsets, groups)
        x = x[..., :d] + errors
        if len(lengths) == 1:
            return Trajectories(x, u, names, self.action_names, groups=groups)
        states = [path[: k + 1] for path, k in zip(x, lengths, strict=True)]
        actions = [path[:k] for path, k in zip(u, lengths, strict=True)]
        return Trajectories(states, actions, names, self.action_names, groups=groups)

    def _paths(
        self, gain: Array, seeds: Array, offsets: Array, groups: Array | None = None
    ) -> tuple[Array, Array]:
        """States and actions under u = -gain[t] x + offsets[:, t]. `groups` are seeds too."""
        A, B, _ = (matrix[0] for matrix in self._plant)
        if 1 < len(A) < len(gain):
            raise ValueError(f"length is {len(gain)}, but the dynamics end after {len(A)} stages")
        x, u = self._shocks(seeds, len(gain), groups), offsets.copy()
        if self._spread is None:
            follow_paths(A, B, np.array(gain, order="C"), x, u)
        else:
            self._spread.follow(np.concatenate([A, B], axis=-1), gain[None], seeds, x, u)
        return x, u

    def _shocks(self, seeds: Array, steps: int, groups: Array | None = None) -> Array:
        """For each seed: the first state, then intercept plus noise at each step."""
        d = self.n_states
        start, spread = self._roots
        shocks = np.empty((len(seeds), steps + 1, d))
        shocks[:, 0] = self.initial_mean + start_draws(seeds, d) @ start.T
        draws = noise_draws(self.noise, self.df, seeds, (steps, d))
        if groups is not None:
            shared = noise_draws(self.noise, self.df, groups, (steps, d))
            draws = np.sqrt(1 - self.shared_noise) * draws + np.sqrt(self.shared_noise) * shared
        shocks[:, 1:] = draws @ spread.T
        shocks[:, 1:] += self.dynamics.intercept.reshape(-1, d)[:steps]
        return shocks

    def _costs(self, gains: Array, seeds: Array) -> Array:
        if self._spread is not None:
            return self._varied_costs(self._spread, gains, seeds)
        distinct, draws = np.unique(seeds, return_inverse=True)
        unchanged = np.zeros((len(distinct), 1, *self._shape[1:]))
        pairs = (_in_tiles(np.arange(len(gains))), _in_tiles(draws)[:, None])
        return self._run(gains, distinct, *pairs, np.array([-1]), unchanged).ravel()[: len(gains)]

    def _varied_costs(self, spread: Spread, gains: Array, seeds: Array) -> Array:
        (table, weights, targets), (horizon, p, _) = self._tables, self._shape
        x, u = self._shocks(seeds, horizon), np.zeros((len(seeds), horizon + 1, p))
        with np.errstate(over="ignore", invalid="ignore"):
            spread.follow(table, gains, seeds, x, u[:, :-1])
            errors = (np.concatenate([x, u], axis=-1) - targets).swapaxes(0, 1)
            return np.asarray((errors @ weights * errors).sum(axis=(0, 2)))

    def _perturbed_costs(self, gains: Array, stages: Array, changes: Array, seeds: Array) -> Array:
        if self._spread is not None or (seeds != seeds[:, :1]).any():
            return super()._perturbed_costs(gains, stages, changes, seeds)
        n, (m, probes) = len(gains), seeds.shape
        stages = np.where(changes.any(axis=(0, 2, 3)), stages, -1)
        if n >= LANES:
            policies = _in_tiles(np.arange(n))
            draws = np.broadcast_to(np.arange(m)[:, None], (len(policies), m, LANES)).copy()
            return from_tiles(self._run(gains, seeds[:, 0], policies, draws, stages, changes), n)
        # Too few policies to fill the lanes, so draws share them.
        policies, draws = map(_in_tiles, np.divmod(np.arange(n * m), m))
        costs = self._run(gains, seeds[:, 0], policies, draws[:, None], stages, changes)
        return from_tiles(costs, n * m).reshape(n, m, probes)

    def _run(
        self,
        gains: Array,
        seeds: Array,
        policies: Array,
        draws: Array,
        stages: Array,
        changes: Array,
    ) -> Array:
        horizon, p, d = self._shape
        costs = tiles(*draws.shape[:2], len(stages))
        xs, us = size_tags(len(gains) >= LANES and len(stages) > 1, d, p)
        rollouts(
            *self._tables,
            np.ascontiguousarray(gains.swapaxes(0, 1)),
            policies,
            self._shocks(seeds, horizon),
            np.ascontiguousarray(draws),
            stages.astype(np.int64),
            np.ascontiguousarray(changes.swapaxes(0, 1)),
            costs,
            RolloutSpace.sized(horizon, p, d),
            xs,
            us,
            xs + us,
        )
        return costs

    @cached_property
    def _tables(self) -> tuple[Array, Array, Array]:
        """[A B], and each stage's discounted upper triangular weight and target on [x, u]."""
        cost, plant = self._stages, self._plant
        if cost.horizon is None:
            raise ValueError("total costs need a finite horizon")
        horizon, p, d = self._shape
        weights, targets = np.zeros((horizon + 1, d + p, d + p)), np.zeros((horizon + 1, d + p))
        weights[:-1, :d, :d], weights[:-1, :d, d:], weights[:-1, d:, d:] = cost.Q, cost.N, cost.R
        weights[-1, :d, :d] = cost.terminal
        weights *= (2 * np.tri(d + p).T - np.eye(d + p)) * cost.discount ** np.arange(horizon + 1)[
            :, None, None
        ]
        targets[:, :d], targets[:-1, d:] = cost.x_target, cost.u_target
        return np.concatenate([plant.A[0], plant.B[0]], axis=-1), weights, targets


def _in_tiles(indices: Array) -> Array:
    """Rows of `LANES` indices; spare lanes wrap around."""
    return np.resize(indices, (-(-len(indices) // LANES), LANES))
