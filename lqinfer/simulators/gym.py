"""A Gymnasium environment as a simulator."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from lqinfer.exceptions import ModelWarning, SimulatorError, warn
from lqinfer.simulators.base import Simulator
from lqinfer.support.execution import lock_on
from lqinfer.support.resources import optional_import
from lqinfer.support.types import Array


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

    def _costs(self, gains: Array, seeds: Array) -> Array:
        try:
            with lock_on(getattr(self.env, "unwrapped", self.env)):
                results = [self._rollout(*pair) for pair in zip(gains, seeds.tolist(), strict=True)]
        except Exception as error:
            raise SimulatorError(
                f"the environment raised {type(error).__name__}: {error}"
            ) from error
        costs, irregular = np.array(results, dtype=float).reshape(-1, 2).T
        if irregular.any() and not self._warned:
            self._warned = True
            warn(
                "Some rollouts hit the action bounds or ended before the horizon. If the best "
                "policy does too, the problem is not linear-quadratic and the gains are biased.",
                ModelWarning,
            )
        return costs

    def _rollout(self, gain: Array, seed: int) -> tuple[float, bool]:
        low, high = self.env.action_space.low, self.env.action_space.high
        state, _ = self.env.reset(seed=seed)
        total, clipped = 0.0, False
        for t, K in enumerate(gain):
            wanted = -K @ np.asarray(state, dtype=float)
            action = np.minimum(np.maximum(wanted, low), high)
            clipped |= bool((action != wanted).any())
            try:
                state, reward, terminated, truncated, _ = self.env.step(
                    action.astype(self._action_type)
                )
            except AssertionError:
                if self._action_type == self.env.action_space.dtype:
                    raise
                self._action_type = self.env.action_space.dtype
                return self._rollout(gain, seed)
            total -= float(reward)
            if (terminated or truncated) and t < len(gain) - 1:
                return total, True
        return total, clipped
