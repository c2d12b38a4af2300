"""A Gymnasium environment as a simulator."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lqinfer.data.trajectories import Trajectories
from lqinfer.exceptions import ModelWarning, SimulatorError, warn
from lqinfer.simulators.base import Simulator, episode_lengths
from lqinfer.support.execution import lock_on
from lqinfer.support.resources import optional_import, require_memory
from lqinfer.support.types import Array, Seed
from lqinfer.support.validation import resolve_seed, shaped, whole_number

_BIASED = (
    "If the best policy does too, the problem is not linear-quadratic and the gains are biased."
)


class _Episode(NamedTuple):
    states: list[Array]
    actions: list[Array]
    costs: list[float]
    clipped: bool
    terminated: bool


class GymSimulator(Simulator):
    """A Gymnasium environment, where the observation is the state and the cost is minus the reward.

    Parameters
    ----------
    env : gymnasium.Env or str
        An environment with flat Box spaces, or the id of one.
    horizon : int
        Steps in a rollout. An episode that ends sooner costs nothing more.
    seeded : bool
        Whether `reset(seed=...)` fixes all of an episode's noise.
    state_names, action_names : sequence of str, optional

    See Also
    --------
    CallableSimulator, LQSimulator : The other simulators.
    ZerothOrderOracle : Learns from its costs alone.

    Notes
    -----
    Actions are passed in float64 unless the environment asserts its space's own type, since
    float32 blurs the small cost differences that the method reads. They are clipped to the space's
    bounds, with a warning.

    Examples
    --------
    >>> GymSimulator("Pendulum-v1", horizon=10)
    GymSimulator(3 states, 1 actions, horizon=10)
    """

    def __init__(
        self,
        env: Any,
        *,
        horizon: int,
        seeded: bool = True,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
    ) -> None:
        gymnasium = optional_import("gymnasium", "gym")
        try:
            self.env = gymnasium.make(env) if isinstance(env, str) else env
        except gymnasium.error.Error as error:
            raise ValueError(f"cannot make the environment {env!r}: {error}") from error
        sizes = []
        for name in ("observation_space", "action_space"):
            space = getattr(self.env, name, None)
            if not isinstance(space, gymnasium.spaces.Box) or len(space.shape) != 1:
                raise ValueError(f"env.{name} must be a one-dimensional Box; got {space}")
            sizes.append(space.shape[0])
        super().__init__(horizon, sizes[0], sizes[1], seeded, state_names, action_names)
        self._warned = False
        self._action_type = np.dtype(float)

    def _silenced(self) -> GymSimulator:
        quiet = copy.copy(self)
        quiet._warned = True
        return quiet

    def sample(
        self,
        n_episodes: int,
        length: int | Sequence[int] | None = None,
        *,
        gain: ArrayLike | None = None,
        exploration: ArrayLike | None = None,
        random_state: Seed = None,
    ) -> Trajectories:
        """Logs under u = -gain x + exploration * N(0, I), with the cost of every step.

        Actions are logged as they were applied, after clipping. An episode stops where the
        environment ends it.

        Parameters
        ----------
        n_episodes : int
        length : int or list of int, optional
            The steps in every episode, or in each; the horizon by default.
        gain : array, optional
            One matrix, or one for each step; zero by default.
        exploration : number or array (p,), optional
            By default a twentieth of each action's range, and 1 where it has none.
        random_state : int or NumPy generator, optional

        Returns
        -------
        Trajectories

        Examples
        --------
        >>> GymSimulator("Pendulum-v1", horizon=10).sample(3, random_state=0).n_transitions
        30
        """
        count, (horizon, p, d) = whole_number(n_episodes, "n_episodes"), self._shape
        lengths = episode_lengths(horizon if length is None else length, count)
        steps = max(lengths)
        require_memory(8 * count * steps * (d + p), "This sample", "Draw it in smaller batches.")
        K = shaped(0.0 if gain is None else gain, "gain", (p, d), (steps, p, d))
        if exploration is None:
            span = self.env.action_space.high.astype(float) - self.env.action_space.low
            # Some environments mark a missing bound with the largest float32.
            exploration = np.where(span < 1e30, span / 20, 1.0)
        scale = shaped(exploration, "exploration", (p,))
        rng = np.random.default_rng(resolve_seed(random_state))
        plans = [
            (K[:n], int(rng.integers(2**31)), scale * rng.standard_normal((n, p)))
            for n in np.broadcast_to(lengths, count).tolist()
        ]
        with self._running():
            states, actions, costs, *_ = zip(*(self._episode(*plan) for plan in plans), strict=True)
        x, u, c = ([np.array(episode) for episode in part] for part in (states, actions, costs))
        return Trajectories(x, u, self.state_names, self.action_names, costs=c)

    def _costs(self, gains: Array, seeds: Array) -> Array:
        offsets, costs, doubt = np.zeros(self._shape[:2]), np.empty(len(seeds)), ""
        with self._running():
            for k, (gain, seed) in enumerate(zip(gains, seeds.tolist(), strict=True)):
                episode = self._episode(gain, seed, offsets)
                costs[k] = sum(episode.costs)
                doubt = doubt or self._doubt(episode)
        if doubt and not self._warned:
            self._warned = True
            warn(doubt, ModelWarning)
        return costs

    def _doubt(self, episode: _Episode) -> str:
        if (steps := len(episode.costs)) == self.horizon:
            return f"Some rollouts hit the action bounds. {_BIASED}" if episode.clipped else ""
        if episode.terminated:
            return (
                f"Some rollouts ended before the horizon. {_BIASED} An episode that ends costs "
                "nothing more; LearnedCost on the logs from sample() is not misled by that."
            )
        return (
            f"The environment cut a rollout off after {steps} steps, as a time limit does, and so "
            f"it ended before the horizon of {self.horizon}. Pass horizon={steps}, or raise its "
            "max_episode_steps."
        )

    @contextmanager
    def _running(self) -> Iterator[None]:
        try:
            with lock_on(getattr(self.env, "unwrapped", self.env)):
                yield
        except Exception as error:
            raise SimulatorError(
                f"the environment raised {type(error).__name__}: {error}"
            ) from error

    def _episode(self, gain: Array, seed: int, offsets: Array) -> _Episode:
        low, high = self.env.action_space.low, self.env.action_space.high
        # Copies, since an environment may change its observation in place.
        states = [np.array(self.env.reset(seed=seed)[0], dtype=float)]
        actions, costs, clipped, terminated = [], [], False, False
        for K, offset in zip(gain, offsets, strict=True):
            wanted = offset - K @ states[-1]
            action = np.minimum(np.maximum(wanted, low), high)
            clipped = clipped or bool((action != wanted).any())
            try:
                state, reward, terminated, truncated, _ = self.env.step(
                    action.astype(self._action_type)
                )
            except AssertionError:
                if self._action_type == self.env.action_space.dtype:
                    raise
                self._action_type = self.env.action_space.dtype
                return self._episode(gain, seed, offsets)
            states.append(np.array(state, dtype=float))
            actions.append(action)
            costs.append(-float(np.asarray(reward).item()))
            if terminated or truncated:
                break
        return _Episode(states, actions, costs, clipped, bool(terminated))
