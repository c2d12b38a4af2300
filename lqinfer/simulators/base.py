"""What every simulator offers, and the wrapper for a user's own function."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lqinfer.data.rows import Names
from lqinfer.exceptions import SimulatorError
from lqinfer.support.execution import lock_on
from lqinfer.support.labels import labels
from lqinfer.support.types import Array
from lqinfer.support.validation import flag, whole_number

_NUMBERS_PER_CALL = 2**22


class Simulator:
    """Maps gains (k, T, p, d) and seeds (k,) to total costs (k,)."""

    # Whether calls are worth sending to other processes.
    slow = True

    def __init__(
        self,
        horizon: int,
        n_states: int,
        n_actions: int,
        seeded: bool,
        state_names: Sequence[str] | None,
        action_names: Sequence[str] | None,
    ) -> None:
        self.horizon = whole_number(horizon, "horizon")
        self.n_states = whole_number(n_states, "n_states")
        self.n_actions = whole_number(n_actions, "n_actions")
        self.seeded = flag(seeded, "seeded")
        self.state_names = labels(state_names, self.n_states, "x", "state_names")
        self.action_names = labels(action_names, self.n_actions, "u", "action_names")

    def __call__(self, gains: ArrayLike, seeds: ArrayLike) -> Array:
        """The total cost of one rollout of each policy u = -gains[i, t] x."""
        gains, seeds = np.asarray(gains, dtype=float), np.asarray(seeds, dtype=np.int64)
        if seeds.ndim != 1 or gains.shape != (len(seeds), *self._shape):
            raise ValueError(
                f"gains must have shape (k, {', '.join(map(str, self._shape))}) and seeds (k,); "
                f"got {gains.shape} and {seeds.shape}"
            )
        return self._costs(gains, seeds)

    def __repr__(self) -> str:
        size = f"{self.n_states} states, {self.n_actions} actions, horizon={self.horizon}"
        return f"{type(self).__name__}({size})"

    @property
    def _shape(self) -> tuple[int, int, int]:
        return self.horizon, self.n_actions, self.n_states

    @property
    def _names(self) -> Names:
        return Names(self.state_names, self.action_names)

    def _silenced(self) -> Simulator:
        """The same simulator, without its own warnings about the policies that it is given."""
        return self

    def _costs(self, gains: Array, seeds: Array) -> Array:
        raise NotImplementedError

    def _perturbed_costs(self, gains: Array, stages: Array, changes: Array, seeds: Array) -> Array:
        """Costs (n, m, j) of n policies under seeds[m, j], with changes[m, j] at stages[j]."""
        shape = (len(gains), *seeds.shape)
        costs = np.empty(np.prod(shape))
        size = max(1, _NUMBERS_PER_CALL // gains[0].size)
        for start in range(0, len(costs), size):
            policy, draw, j = np.unravel_index(
                np.arange(start, min(start + size, len(costs))), shape
            )
            batch = gains[policy]
            batch[np.arange(len(j)), stages[j]] += changes[draw, j]
            costs[start : start + size] = self._costs(batch, seeds[draw, j])
        return costs.reshape(shape)


def episode_lengths(length: int | Sequence[int], count: int) -> list[int]:
    """One length for all episodes, or one for each."""
    lengths = [whole_number(n, "length") for n in np.atleast_1d(np.array(length, object))]
    if len(lengths) not in (1, count):
        raise ValueError(f"length must be one number, or {count}; got {len(lengths)}")
    return lengths


class CallableSimulator(Simulator):
    """Your own simulator, as a function from gains and seeds to total costs.

    Parameters
    ----------
    fn : callable
        `fn(gains, seeds)` maps (k, T, p, d) gains, for u = -K[t] x, and (k,) integers below
        2**31 to (k,) total costs.
    horizon, n_states, n_actions : int
    seeded : bool
        Whether equal seeds mean equal noise. That makes a fit far cheaper, and is checked.
    batched : bool
        If False, `fn(gain, seed)` takes one policy and one seed, and returns one cost.
    state_names, action_names : sequence of str, optional

    See Also
    --------
    ZerothOrderOracle : Fits it.
    GymSimulator : For a Gymnasium environment.

    Examples
    --------
    >>> def cost(gain, seed):
    ...     return float((gain**2).sum())
    >>> simulator = CallableSimulator(cost, horizon=2, n_states=1, n_actions=1, batched=False)
    >>> simulator(np.ones((1, 2, 1, 1)), [0]).tolist()
    [2.0]
    """

    def __init__(
        self,
        fn: Callable[[Any, Any], Any],
        *,
        horizon: int,
        n_states: int,
        n_actions: int,
        seeded: bool = True,
        batched: bool = True,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
    ) -> None:
        if not callable(fn):
            raise ValueError(f"fn must be a function of gains and seeds, not {type(fn).__name__}")
        super().__init__(horizon, n_states, n_actions, seeded, state_names, action_names)
        self.fn, self.batched = fn, flag(batched, "batched")

    def _costs(self, gains: Array, seeds: Array) -> Array:
        try:
            # A function may hold an environment, which threads would share.
            with lock_on(getattr(self.fn, "__self__", self.fn)):
                if self.batched:
                    result = self.fn(gains, seeds)
                else:
                    result = [self.fn(K, int(seed)) for K, seed in zip(gains, seeds, strict=True)]
        except Exception as error:
            raise SimulatorError(f"the simulator raised {type(error).__name__}: {error}") from error
        try:
            if np.iscomplexobj(result):
                raise TypeError("they are complex")
            costs = np.array(result, dtype=float)
        except (TypeError, ValueError) as error:
            raise SimulatorError(f"the simulator's costs are not real numbers: {error}") from None
        if costs.shape != seeds.shape:
            one_policy = self.batched and costs.shape[:1] != seeds.shape
            hint = " If it takes one policy at a time, pass batched=False." * one_policy
            raise SimulatorError(
                f"the simulator must return one total cost for each policy, shape {seeds.shape}, "
                f"but returned shape {costs.shape}.{hint}"
            )
        return costs
