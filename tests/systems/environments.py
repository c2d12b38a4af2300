"""Simulators and Gymnasium environments with known answers, for the studies and the tests."""

import gymnasium
import numpy as np
from scipy import optimize, special

import lqinfer as lq
from lqinfer.compiled.random import keyed_uniforms


def boxed(system, function):
    """A function of gains and seeds, as a simulator with the system's sizes."""
    sizes = {name: getattr(system, name) for name in ("horizon", "n_states", "n_actions")}
    return lq.CallableSimulator(function, **sizes)


def clipping(system, limit):
    """The system with its actions held within the limit."""
    A, B, Q, R = system.dynamics.A, system.dynamics.B, system.cost.Q, system.cost.R

    def total_costs(gains, seeds):
        shocks = system._shocks(seeds, system.horizon)
        x, costs = shocks[:, 0], 0.0
        for t in range(system.horizon):
            u = np.clip(-np.einsum("kij,kj->ki", gains[:, t], x), -limit, limit)
            costs = costs + (x @ Q * x).sum(axis=1) + (u @ R * u).sum(axis=1)
            x = x @ A.T + u @ B.T + shocks[:, t + 1]
        return costs + (x @ Q * x).sum(axis=1)

    return boxed(system, total_costs)


def with_noisy_costs(system, reward_noise):
    """The total costs of `Linear(system, reward_noise)`, at the speed of the system itself."""

    def total_costs(gains, seeds):
        noise = special.ndtri(keyed_uniforms(1, seeds, 1)[:, 0])
        return system(gains, seeds) + reward_noise * np.sqrt(system.horizon) * noise

    return boxed(system, total_costs)


def floor_error(system, budget):
    """The mean absolute error of the efficient estimate from gradients of T p d + 1 rollouts."""
    A, B, W = system.dynamics.A, system.dynamics.B, system.noise_cov
    solution = lq.solve_riccati(system.dynamics, system.cost)
    closed = A - B @ solution.gain
    S = [system.initial_cov + np.outer(system.initial_mean, system.initial_mean)]
    for F in closed[:-1]:
        S.append(F @ S[-1] @ F.T + W)
    # `later` is the covariance that later noise gives the slope of the cost in the next state.
    later, spreads = np.zeros_like(A), []
    for t in reversed(range(system.horizon)):
        P = solution.cost_to_go[t + 1]
        later = later + P @ W @ P
        to_action = np.linalg.solve(system.cost.R + B.T @ P @ B, B.T)
        variances = np.diag(to_action @ later @ to_action.T), np.diag(np.linalg.inv(S[t]))
        spreads.append(np.sqrt(np.outer(*variances)))
        later = closed[t].T @ later @ closed[t]
    return np.mean(spreads) * np.sqrt(2 / np.pi * (solution.gain.size + 1) / budget)


def best_constant_gain(system):
    """The one gain (1, p, d) with the least expected cost over the system's horizon."""
    start = system.optimal_gain[0]
    moments = {name: getattr(system, name) for name in ("initial_mean", "initial_cov", "noise_cov")}

    def gradient(entries):
        gain = entries.reshape(start.shape)
        return lq.policy_gradient(system.dynamics, system.cost, gain, **moments).sum(axis=0).ravel()

    return optimize.root(gradient, start.ravel()).x.reshape(1, *start.shape)


class Upright(gymnasium.Wrapper):
    """Gymnasium's Pendulum with angle and velocity as the state, each starting within 0.05."""

    def __init__(self):
        super().__init__(gymnasium.make("Pendulum-v1").unwrapped)
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (2,))

    def reset(self, *, seed=None, options=None):
        self.env.reset(seed=seed, options={"x_init": 0.05, "y_init": 0.05})
        return self.env.state.astype(np.float32), {}

    def step(self, action):
        outcome = self.env.step(action)
        return self.env.state.astype(np.float32), *outcome[1:]


def upright_in_batches(horizon):
    """The total costs of `Upright()`, from Pendulum's equations, for many rollouts at once."""

    def total_costs(gains, seeds):
        (angle, speed), costs = 0.1 * keyed_uniforms(1, seeds, 2).T - 0.05, 0.0
        for K in gains[:, :, 0].transpose(1, 2, 0):
            u = np.clip(-K[0] * angle.astype(np.float32) - K[1] * speed.astype(np.float32), -2, 2)
            costs = (
                costs + ((angle + np.pi) % (2 * np.pi) - np.pi) ** 2 + speed**2 / 10 + u**2 / 1e3
            )
            speed = np.clip(speed + 0.75 * np.sin(angle) + 0.15 * u, -8, 8)
            angle = angle + 0.05 * speed
        return costs

    return lq.CallableSimulator(total_costs, horizon=horizon, n_states=2, n_actions=1)


def linearized_pendulum(horizon):
    """An environment charges nothing for the last state."""
    dynamics = lq.LinearDynamics([[1.0375, 0.05], [0.75, 1]], [[0.0075], [0.15]])
    last = None if horizon is None else np.zeros((2, 2))
    cost = lq.QuadraticCost(Q=np.diag([1, 0.1]), R=0.001, horizon=horizon, Q_terminal=last)
    return lq.LQSimulator(dynamics, cost, noise_cov=0, initial_cov=0.05**2 / 3)


class Linear(gymnasium.Env):
    """An LQSimulator as an environment, whose rewards have noise of their own."""

    def __init__(self, system, reward_noise=0.0):
        self.system, self.reward_noise = system, reward_noise
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (system.n_states,))
        self.action_space = gymnasium.spaces.Box(-np.inf, np.inf, (system.n_actions,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.system.initial_mean + self._draw(0)
        return self.x, {}

    def step(self, action):
        dynamics, cost = self.system.dynamics, self.system.cost
        x = self.x if cost.x_target is None else self.x - cost.x_target
        u = action if cost.u_target is None else action - cost.u_target
        reward = self.reward_noise * self.np_random.normal() - x @ cost.Q @ x - u @ cost.R @ u
        self.x = dynamics.A @ self.x + dynamics.B @ action + dynamics.intercept + self._draw(1)
        return self.x, reward, False, False, {}

    def _draw(self, which):
        return self.system._roots[which] @ self.np_random.normal(size=self.system.n_states)


def without_last_cost(system, **changes):
    """The system as an environment scores it, with nothing charged for the last state."""
    params = system.cost.get_params() | changes
    params["Q_terminal"] = None if params["horizon"] is None else 0 * system.cost.Q
    moments = {name: getattr(system, name) for name in ("initial_mean", "initial_cov", "noise_cov")}
    return lq.LQSimulator(system.dynamics, lq.QuadraticCost(**params), **moments)


def logs_with_costs(system, n_episodes, length, reward_noise, rng):
    """What `GymSimulator(Linear(system, reward_noise)).sample` logs, drawn all at once."""
    cost, d = system.cost, system.n_states
    rows = system.sample(n_episodes, length, random_state=rng).to_frame().to_numpy()
    rows = rows.reshape(n_episodes, length + 1, -1)
    x, u = rows[..., :d], rows[:, :-1, d:]
    costs = reward_noise * rng.normal(size=u.shape[:2])
    for values, target, weight in ((x[:, :-1], cost.x_target, cost.Q), (u, cost.u_target, cost.R)):
        errors = values if target is None else values - target
        costs += (errors @ weight * errors).sum(axis=-1)
    return lq.Trajectories(x, u, costs=costs)
