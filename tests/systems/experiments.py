"""Plants to run planned experiments on, and what a plan truly gains."""

import warnings

import numpy as np
from scipy import linalg

import lqinfer as lq

CHAIN = lq.LQSimulator(
    lq.LinearDynamics([[0.95, 0.1, 0], [0, 0.9, 0.1], [0, 0, 0.8]], [[0, 0], [0.1, 0], [0, 0.2]]),
    lq.QuadraticCost(Q=np.diag([1, 0.1, 0.1]), R=0.1 * np.eye(2), horizon=30),
    noise_cov=0.01,
    initial_mean=[3, 0, 0],
)
SENSED = lq.LQSimulator(
    lq.LinearDynamics([[0.9, 0.2], [-0.1, 0.8]], [[0.0], [0.5]]),
    lq.QuadraticCost(Q=1, R=1, horizon=None, x_target=0.5),
    noise_cov=0.04,
    sensor_cov=0.09,
    n_sensors=1,
)
UNSTABLE = lq.LQSimulator(
    lq.LinearDynamics([[1.1, 0.2], [0, 0.8]], [[0.1], [0.5]]),
    lq.QuadraticCost(Q=1, R=1, horizon=20),
    noise_cov=0.001,
    initial_cov=0.01,
    logging_gain=[[1.2, 0.8]],
)


class Rig:
    """The true plant, which goes on from where it was left. Actions are clipped to +-1."""

    def __init__(self, system, rng):
        self.system = system
        self.x = rng.multivariate_normal(system.initial_mean, system.initial_cov)
        self.y = self.x[: system.n_sensors] + self._noise(rng, system.sensor_cov, 1)[0]

    def run(self, actions, rng, gain=None):
        system, (A, B) = self.system, (self.system.dynamics.A, self.system.dynamics.B)
        gain = system.logging_gain if gain is None else gain
        noises = (
            self._noise(rng, cov, len(actions)) for cov in (system.noise_cov, system.sensor_cov)
        )
        readings, applied = [self.y], []
        for action, shock, error in zip(actions, *noises, strict=True):
            applied.append(np.clip(action - gain @ self.y, -1, 1))
            self.x = A @ self.x + B @ applied[-1] + shock
            self.y = self.x[: len(error)] + error
            readings.append(self.y)
        return np.array(readings), np.array(applied)

    @staticmethod
    def _noise(rng, cov, count):
        return rng.multivariate_normal(np.zeros(len(cov)), cov, count)


def true_excess(system, est):
    if system.n_sensors == system.n_states:
        return system.expected_cost(est.gain_) - system.expected_cost(system.optimal_gain)
    A, C = system.dynamics.A, np.eye(system.n_sensors, system.n_states)
    P = linalg.solve_discrete_are(A.T, C.T, system.noise_cov, system.sensor_cov)
    M = P @ C.T @ np.linalg.inv(C @ P @ C.T + system.sensor_cov)
    best, model = lq.solve_riccati(system.dynamics, _padded(system)), est.dynamics_
    ours = _filtered_cost(system, model, *model.filter[:2], est.gain_[0], est.feedforward_[0])
    return ours - _filtered_cost(
        system, system.dynamics, A @ M, M, best.gain[0], best.feedforward[0]
    )


def _padded(system):
    cost, more = system.cost, (0, system.n_states - system.n_sensors)
    Q, target = np.pad(cost.Q, more), np.pad(np.ravel(cost.x_target), more)
    return lq.QuadraticCost(Q=Q, R=cost.R, horizon=None, x_target=target)


def _filtered_cost(system, model, L, M, K, k):
    """Per step, on the true plant, of u = -K x + k behind the filter (L, M) of `model`."""
    n, m, d = system.n_states, len(model.A), system.n_sensors
    x, predicted, v, one = np.split(np.eye(n + m + d + 1), [n, n + m, n + m + d])
    surprise = x[:d] + v - predicted[:d]
    u = k[:, None] * one - K @ (predicted + M @ surprise)
    plant = system.dynamics.A @ x + system.dynamics.B @ u
    own = model.A @ predicted + model.B @ u + L @ surprise + model.intercept[:, None] * one
    loop = np.vstack([plant, own, 0 * v, 0 * one])
    mean = np.linalg.solve(np.eye(len(loop)) - loop, one.T)
    noise = x.T @ system.noise_cov @ x + v.T @ system.sensor_cov @ v
    error = x[:d] - np.reshape(system.cost.x_target, (d, 1)) * one
    weight = error.T @ system.cost.Q @ error + u.T @ system.cost.R @ u
    return np.sum(weight * (linalg.solve_discrete_lyapunov(loop, noise) + mean @ mean.T))


def one_run(system, model, logged, steps, seed, size=1.0, n_replicas=100):
    """The true excess costs before, after random signs and after the plan; and the predicted one.

    The first log has uniform actions within +-`size`. Both experiments meet the same noise. Under
    a logging gain, the signs are halved to leave it room.
    """
    warnings.simplefilter("ignore", lq.LQInferWarning)
    rng = np.random.default_rng([seed, 1])
    rig, p = Rig(system, rng), system.n_actions
    x, u = rig.run(rng.uniform(-size, size, (logged, p)), rng)
    est = lq.BootstrapPGEstimator(
        lq.ExactOracle(system.cost, model or lq.LeastSquares()),
        n_replicas=n_replicas,
        random_state=seed,
    )
    plan = est.fit(lq.Trajectories(x, u)).next_experiment(steps, (-1, 1))
    found, end = [true_excess(system, est)], (rig.x, rig.y)
    signs = rng.choice([-1.0, 1.0], (steps, p)) * (0.5 if system.logging_gain.any() else 1)
    for actions, gain in ((signs, None), (plan["actions"].values, plan["gain"].values)):
        rig.x, rig.y = end
        more_x, more_u = rig.run(actions, np.random.default_rng([seed, 2]), gain)
        est.fit(lq.Trajectories(np.vstack([x, more_x[1:]]), np.vstack([u, more_u])))
        found.append(true_excess(system, est))
    return [*found, float(plan["excess_cost_after"])]
