"""The exact cost, gradient and curvature of a given policy."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lqinfer.control.cost import QuadraticCost
from lqinfer.control.dynamics import Dynamics, Plants, as_dynamics
from lqinfer.control.linalg import square_root
from lqinfer.control.moments import Randomness as Randomness
from lqinfer.control.moments import state_moments
from lqinfer.control.moves import problem_of
from lqinfer.control.riccati import action_curvatures, policy_values
from lqinfer.control.stages import StageCosts
from lqinfer.support.types import Array
from lqinfer.support.validation import semidefinite, shaped


class Curvature(NamedTuple):
    """Factors of the Hessian: an error D at stage t costs |action[t]' D state[t]|^2."""

    action: Array
    state: Array

    def merged(self, n: int) -> Curvature:
        """With the first n stages as one, for an error and an `action` that they all share."""
        rows = self.state[:n].mT.reshape(-1, self.state.shape[1])
        state = np.concatenate([np.linalg.qr(rows).R.T[None], self.state[n:]])
        return Curvature(self.action[n - 1 :], state)


def policy_cost(
    dynamics: Dynamics,
    cost: QuadraticCost,
    gain: ArrayLike,
    *,
    initial_mean: ArrayLike = 0.0,
    initial_cov: ArrayLike = 0.0,
    noise_cov: ArrayLike = 0.0,
    feedforward: ArrayLike = 0.0,
) -> float:
    """The expected cost of u = -gain[t] x + feedforward[t].

    Parameters
    ----------
    dynamics : LinearDynamics or discrete python-control system
    cost : QuadraticCost
    gain, feedforward : array
        One for all stages, or one for each.
    initial_mean : number or array (d,)
    initial_cov, noise_cov : number, vector of variances, or matrix

    Returns
    -------
    float
        With `horizon=None` and no discount, the long-run cost per step.

    See Also
    --------
    policy_gradient, solve_riccati

    Examples
    --------
    >>> problem = lq.LinearDynamics(1, 1), lq.QuadraticCost(Q=1, R=1, horizon=1)
    >>> lq.policy_cost(*problem, 0.5, initial_mean=1)
    1.5
    """
    moments = (initial_mean, initial_cov, noise_cov)
    return float(expected_costs(*_problem(dynamics, cost, gain, feedforward, *moments))[0])


def policy_gradient(
    dynamics: Dynamics,
    cost: QuadraticCost,
    gain: ArrayLike,
    *,
    initial_mean: ArrayLike = 0.0,
    initial_cov: ArrayLike = 0.0,
    noise_cov: ArrayLike = 0.0,
    feedforward: ArrayLike = 0.0,
) -> Array:
    """The gradient (T, p, d) of `policy_cost` in the gain, for a finite horizon.

    Parameters
    ----------
    dynamics, cost, gain, initial_mean, initial_cov, noise_cov, feedforward
        As in `policy_cost`.

    Returns
    -------
    array (T, p, d)

    See Also
    --------
    policy_cost

    References
    ----------
    Hambly, Xu and Yang (2021). Policy gradient methods for the noisy linear quadratic regulator
    over a finite horizon. SIAM Journal on Control and Optimization 59(5).

    Examples
    --------
    >>> problem = lq.LinearDynamics(1, 1), lq.QuadraticCost(Q=1, R=1, horizon=1)
    >>> lq.policy_gradient(*problem, 0.0, initial_mean=1).item()
    -2.0
    """
    moments = (initial_mean, initial_cov, noise_cov)
    plant, stages, policy, randomness = _problem(dynamics, cost, gain, feedforward, *moments)
    if stages.horizon is None:
        raise ValueError("policy_gradient needs a finite horizon")
    A, B = (matrix[0] for matrix in plant.homogeneous())
    E, _ = gradient_factors(A, B, stages.homogeneous(1), policy[0])
    root = _state_factors(plant, stages, policy, randomness)
    return (2 * E @ root @ root.mT)[..., :-1]


def gradient_factors(A: Array, B: Array, cost: StageCosts, gain: Array) -> tuple[Array, Array]:
    """E and M in current value, for one plant and a cost without targets."""
    values = policy_values(A, B, cost, gain)
    M = action_curvatures(B, cost, values)
    return M @ gain - cost.discount * B.mT @ values[1:] @ A - cost.N.mT, M


def expected_costs(
    plants: Plants, cost: StageCosts, policies: Array, randomness: Randomness
) -> Array:
    """The cost of each policy (n or 1, T, p, d + e) on its plant, with e = (1, 0, ...)."""
    return state_moments(plants, cost, policies, randomness).costs


def curvature_at_optimum(
    plant: Plants, cost: StageCosts, policy: Array, values: Array, randomness: Randomness
) -> Curvature:
    """The Hessian's factors on [x, 1] for one plant, given its optimal policy and its P."""
    M = action_curvatures(plant.B[0], cost, values)
    return Curvature(square_root(M), _state_factors(plant, cost, policy, randomness))


def covariance(value: ArrayLike, name: str, d: int) -> Array:
    """A (d, d) covariance from a matrix, a vector of variances or one variance."""
    if np.ndim(value) < 2:
        return semidefinite(np.diag(shaped(value, name, (d,))), name)
    return semidefinite(shaped(value, name, (d, d)), name)


def affine_policy(gain: ArrayLike, feedforward: ArrayLike, shape: tuple[int, ...]) -> Array:
    """A user's gain and feedforward as one gain on [x, 1]."""
    stationary = np.shape(gain) == (1, *shape[1:])
    K = shaped(np.asarray(gain)[0] if stationary else gain, "gain", shape[1:], shape)
    k = shaped(feedforward, "feedforward", shape[1:2], shape[:2])
    return np.concatenate([K, -k[..., None]], axis=-1)


def _problem(
    dynamics: Dynamics,
    cost: QuadraticCost,
    gain: ArrayLike,
    feedforward: ArrayLike,
    mean: ArrayLike,
    cov: ArrayLike,
    noise: ArrayLike,
) -> tuple[Plants, StageCosts, Array, Randomness]:
    (plant, stages), d = problem_of(dynamics, cost), as_dynamics(dynamics).n_states
    # R_move may have added the last action, which has no noise and starts at its target.
    n, p = plant.B.shape[-2:]
    randomness = Randomness(
        np.append(shaped(mean, "initial_mean", (d,)), stages.u_target[0, : n - d])[None],
        np.pad(covariance(cov, "initial_cov", d), (0, n - d))[None],
        np.pad(covariance(noise, "noise_cov", d), (0, n - d))[None, None],
    )
    width = n if np.shape(gain)[-1:] == (n,) else d
    policy = affine_policy(gain, feedforward, (cost.horizon or 1, p, width))
    return plant, stages, np.insert(policy, [width] * (n - width), 0, axis=-1)[None], randomness


def _state_factors(plant: Plants, cost: StageCosts, policy: Array, randomness: Randomness) -> Array:
    """L[t] with L L' the discounted second moment of [x, 1]."""
    _, weights, moments = state_moments(plant, cost, policy, randomness)
    factors = np.pad(moments, ((0, 0), (0, 1), (0, 0)))
    factors[:, :-1, :-1], factors[:, -1, -1] = square_root(moments[..., :-1]), 1
    return np.asarray(factors * np.sqrt(weights)[:, None, None])
