"""Plants with set points, hidden state, disturbances and changing dynamics, with their truths.

Each function returns the arguments of `coverage_study`, apart from the number of runs.
"""

import numpy as np
from scipy import linalg

import lqinfer as lq
from tests.systems.random_systems import random_system


def from_logs(cost, dynamics=None, **settings):
    return lq.BootstrapPGEstimator(lq.ExactOracle(cost, dynamics), **settings)


def members(est):
    return np.concatenate([est.gain_[None], est.results_["replicas"].values])


def covers(found, truth):
    return (found["lower"].values <= truth) & (truth <= found["upper"].values)


def _case(system, estimator, episodes, **more):
    truth = lq.solve_riccati(system.dynamics, system.cost).feedforward
    checks = {"feedforward": lambda est: covers(est.feedforward_interval(), truth)}
    return {"system": system, "estimator": estimator, "sizes": episodes, "checks": checks, **more}


def set_point(episodes=20):
    base = lq.benchmark_system()
    cost = lq.QuadraticCost(
        Q=base.cost.Q, R=base.cost.R, horizon=10, x_target=[1, 0, 5, 3], u_target=[-1, 1]
    )
    dynamics = lq.LinearDynamics(base.dynamics.A, base.dynamics.B, [1, -1, 0.5, 2])
    system = lq.LQSimulator(
        dynamics, cost, noise_cov=base.noise_cov, initial_mean=base.initial_mean
    )
    return _case(system, from_logs(cost, lq.LeastSquares()), episodes)


def second_order(episodes=20):
    """y' = 1.2 y - 0.4 y[t-1] + 0.5 u + 0.3 u[t-1], of which only y and u are logged."""
    dynamics = lq.LinearDynamics([[1.2, -0.4, 0.3], [1, 0, 0], [0, 0, 0]], [[0.5], [0], [1]])
    cost = lq.QuadraticCost(Q=np.diag([1, 0, 0]), R=0.5, horizon=10)
    system = lq.LQSimulator(dynamics, cost, noise_cov=[0.2, 0, 0])

    def sampler(size, rng):
        frame = system.sample(size, 15, random_state=rng).to_frame()
        return lq.Trajectories.from_frame(frame, "x0", "u0", episode="episode")

    estimator = from_logs(lq.QuadraticCost(Q=1, R=0.5, horizon=10), lq.LeastSquares(lags=2))
    return _case(system, estimator, episodes, sampler=sampler)


def disturbed(episodes=20):
    """A persistent disturbance, to which the logged actions respond."""
    A, B, E = np.array([[0.8, 0.1], [0.0, 0.6]]), np.array([[0.2], [1.0]]), np.array([0.5, -0.2])
    cost = lq.QuadraticCost(Q=np.eye(2), R=0.5, horizon=10, x_target=[2, 0])

    def sampler(size, rng):
        x, u, w = (rng.normal(size=(size, n, k)) for n, k in ((16, 2), (15, 1), (15, 1)))
        w = 3 + 0.5 * w.cumsum(axis=1)
        u -= 0.7 * w
        for t in range(15):
            x[:, t + 1] = x[:, t] @ A.T + u[:, t] @ B.T + w[:, t] * E + 0.4 * x[:, t + 1]
        return lq.Trajectories(x, u, disturbances=w)

    def feedforward(est):
        dynamics = lq.LinearDynamics(A, B, E * est.dynamics_.disturbance_mean)
        return covers(est.feedforward_interval(), lq.solve_riccati(dynamics, cost).feedforward)

    system = lq.LQSimulator(lq.LinearDynamics(A, B), cost)
    return _case(
        system,
        from_logs(cost, lq.LeastSquares()),
        episodes,
        sampler=sampler,
        checks={"feedforward": feedforward},
    )


def time_varying(episodes=40):
    base, phase = random_system(1, 2, 1, 0.9, horizon=6), np.arange(6)[:, None, None]
    dynamics = lq.LinearDynamics(
        base.dynamics.A * (1 + 0.3 * np.sin(phase)), base.dynamics.B + 0.2 * phase
    )
    system = lq.LQSimulator(dynamics, base.cost, noise_cov=0.3)
    return _case(system, from_logs(base.cost, lq.LeastSquares(time_varying=True)), episodes)


def stationary(episodes=20):
    system = lq.benchmark_system(horizon=None)
    case = _case(system, from_logs(system.cost, lq.LeastSquares()), episodes, length=10)
    A, B = system.dynamics.A, system.dynamics.B
    case["checks"]["radius"] = lambda est: covers(
        est.stability(), np.abs(np.linalg.eigvals(A - B @ est.gain_[0])).max()
    )
    return case


def record(system, steps, gain=0.0, dynamics=None):
    """One record under the feedback u = -gain x + N(0, I)."""

    def sampler(_, rng):
        return system.sample(1, steps, gain=gain, random_state=rng)

    estimator = from_logs(system.cost, dynamics or lq.LeastSquares())
    return {"system": system, "estimator": estimator, "sizes": 1, "sampler": sampler}


def slow_plant(root, horizon):
    """Costly actions, so that the gains depend on the slow mode."""
    dynamics = lq.LinearDynamics([[root, 0.05], [0, 0.8]], [[0.1], [0.3]])
    cost = lq.QuadraticCost(Q=np.eye(2), R=10, horizon=horizon)
    return lq.LQSimulator(dynamics, cost, noise_cov=0.05)


def with_roots(seed, roots, p, horizon=100):
    """A random plant with these eigenvalues, and costly actions."""
    rng, d = np.random.default_rng(seed), len(roots)
    modes = np.linalg.qr(rng.normal(size=(d, d)))[0] + 0.3 * rng.normal(size=(d, d))
    A = modes @ np.diag(roots) @ np.linalg.inv(modes)
    cost = lq.QuadraticCost(Q=np.eye(d), R=10 * np.eye(p), horizon=horizon)
    dynamics = lq.LinearDynamics(A, 0.2 * rng.normal(size=(d, p)))
    return lq.LQSimulator(dynamics, cost, noise_cov=0.05)


def portfolio(exploration, steps=500):
    """A position that should track a signal, logged under a trading rule with little noise."""
    cost = lq.QuadraticCost(Q=[[1, -1], [-1, 1]], R=2, horizon=None)
    system = lq.LQSimulator(
        lq.LinearDynamics([[1, 0], [0, 0.9]], [[1], [0]]), cost, noise_cov=[0, 0.04]
    )

    def sampler(_, rng):
        return system.sample(
            1, steps, gain=[[0.3, -0.2]], exploration=exploration, random_state=rng
        )

    return {
        "system": system,
        "estimator": from_logs(cost, lq.LeastSquares()),
        "sizes": 1,
        "sampler": sampler,
    }


def wald_pvalue(est, values):
    """For the hypothesis that the first gains have these values; NaN if the test is refused."""
    try:
        return float(est.wald_test((np.eye(est.gain_.size)[: len(values)], values)).pvalue)
    except ValueError:
        return np.nan


def joint_statements(system):
    """Checks of every statement that goes past single entries. A test "covers" if it accepts."""
    truth = system.optimal_gain
    best, vector = system.expected_cost(truth), truth.mT.ravel()
    per_stage = truth[0].size

    def excess(method):
        return lambda est: (
            system.expected_cost(est.gain_) - best <= est.excess_cost(method=method)["upper"]
        )

    def accepts(count):
        return lambda est: not wald_pvalue(est, vector[:count]) <= 0.05

    def saving(gain):
        def check(est):
            gained = system.expected_cost(gain) - system.expected_cost(est.gain_, est.feedforward_)
            simulator = system if isinstance(est.oracle, lq.ZerothOrderOracle) else None
            return covers(est.saving(gain, simulator=simulator), gained)

        return check

    return {
        "Norm ball, one stage": lambda est: est.conf_region(t=1).contains(truth[1]),
        "Norm ball, studentized": lambda est: est.conf_region(D="studentize").contains(truth),
        "Excess cost, mixed chi-square": excess("mixed_chi2"),
        "Excess cost, bootstrap": excess("bootstrap"),
        "Optimal cost": lambda est: covers(est.optimal_cost(), best),
        "Saving over a poor policy": saving(0.1),
        "Saving over a nearly optimal policy": saving(0.9 * truth),
        "Action at a state": lambda est: covers(
            est.predict_interval(system.initial_mean), -truth[0] @ system.initial_mean
        ),
        "t test accepts": lambda est: est.t_test((np.eye(len(vector)), vector)).pvalue > 0.05,
        "Wald test accepts, one stage": accepts(per_stage),
        "Wald test accepts, all stages": accepts(len(vector)),
        "Step-down test accepts": lambda est: est.adjusted_pvalues(truth)["adjusted"].min() > 0.05,
    }


def boeing_747(lateral=False, horizon=10):
    """In cruise at 40,000 feet, a second to a step, with gusts on every state."""
    A = [[-0.003, 0.039, 0, -0.322], [-0.065, -0.319, 7.74, 0], [0.02, -0.101, -0.429, 0]]
    A, B = [*A, [0, 0, 1, 0]], [[0.01, 1], [-0.18, -0.04], [-1.16, 0.598], [0, 0]]
    if lateral:
        A = [[-0.0558, -0.9968, 0.0802, 0.0415], [0.598, -0.115, -0.0318, 0]]
        A += [[-3.05, 0.388, -0.465, 0], [0, 0.0805, 1, 0]]
        B = [[0.00729, 0], [-0.475, 0.00775], [0.153, 0.143], [0, 0]]
    step = linalg.expm(np.vstack([np.hstack([A, B]), np.zeros((2, 6))]))
    cost = lq.QuadraticCost(Q=np.eye(4), R=np.eye(2), horizon=horizon)
    return lq.LQSimulator(lq.LinearDynamics(step[:4, :4], step[:4, 4:]), cost, noise_cov=0.01)


def integrator(effect=0.5, noise=0.1, R=1.0, horizon=30):
    """A level that adds up its inflow."""
    cost = lq.QuadraticCost(Q=1, R=R, horizon=horizon)
    return lq.LQSimulator(lq.LinearDynamics(1.0, effect), cost, noise_cov=noise)
