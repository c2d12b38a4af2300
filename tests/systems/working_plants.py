"""Plants as they are found at work: noisy sensors, loads that wander, and a PI in the loop."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg

import lqinfer as lq
from tests.systems.hidden_plants import random_plant, true_step_response

# Order, sensors and actions.
SHAPES = [(2, 1, 1), (3, 1, 1), (4, 1, 1), (6, 1, 2), (3, 2, 1)]
SHAPES += [(4, 2, 2), (5, 2, 1), (6, 2, 2), (3, 3, 1), (6, 3, 2)]


@dataclass(frozen=True)
class Plant:
    """x' = A x + B (u + load) + noise, of which the first `d` states are read.

    The load is `persistence` times its last value, plus a step of sd `load`. With `pi`, each action
    follows its reading's set point, which is drawn anew every `hold` rows; otherwise it is random,
    and held for `hold` rows.
    """

    A: object
    B: object
    noise: float = 0.0
    sensor: float = 0.0
    d: int = 1
    load: float = 0.0
    persistence: float = 1.0
    pi: tuple | None = None
    set_points: float = 1.0
    hold: int = 1
    delay: int = 0
    feedthrough: float = 0.0
    rows: int = 1000
    but = replace

    def log(self, seed):
        """Readings and actions, row by row."""
        rng, A, B = np.random.default_rng(seed), np.atleast_2d(self.A), np.atleast_2d(self.B)
        (n, p), rows = B.shape, self.rows + 1
        noise = self.noise * rng.standard_normal((rows, n))
        y = self.sensor * rng.standard_normal((rows, self.d))
        steps = self.load * rng.standard_normal((rows, p))
        count = (rows // self.hold + 1, p)
        levels = self.set_points * rng.uniform(-1, 1, count) if self.pi else rng.normal(size=count)
        u = levels.repeat(self.hold, axis=0)[:rows]
        x, load, total = np.zeros(n), np.zeros(p), np.zeros(p)
        for t in range(rows):
            y[t] += x[: self.d]
            if self.pi:
                miss = u[t] - y[t, :p]
                total += miss
                u[t] = self.pi[0] * miss + self.pi[1] * total
            x = A @ x + B @ (u[t - self.delay] * (t >= self.delay) + load) + noise[t]
            load = self.persistence * load + steps[t]
        return y + self.feedthrough * u[:, : self.d] if self.feedthrough else y, u

    def sample(self, seed):
        y, u = self.log(seed)
        return lq.Trajectories(y, u[:-1])

    def step_response(self, steps):
        A, B = np.atleast_2d(self.A), np.atleast_2d(self.B)
        states = [0 * B] * (self.delay + 1)
        for _ in range(steps):
            states.append(A @ states[-1] + B)
        return np.array(states[1 : steps + 1])[:, : self.d] + self.feedthrough


@dataclass(frozen=True)
class Simulated:
    """One record of an `LQSimulator`, with the methods of `Plant`."""

    system: lq.LQSimulator = field(repr=False)
    rows: int = 1000

    def sample(self, seed):
        return self.system.sample(1, self.rows, random_state=np.random.default_rng(seed))

    def step_response(self, steps):
        return true_step_response(self.system, steps)


def random_plants():
    return [Simulated(random_plant(k, *shape, k % 2)) for k, shape in enumerate(SHAPES)]


S = Plant(0.9, 0.5, noise=0.1)
FAST = Plant(0.3, 0.5, noise=0.5)
SLOW = Plant(0.97, 0.2, noise=0.2)
# A valve that lags, under a PI whose set point moves.
VALVE = Plant([[0.92, 0.1], [0, 0.6]], [[0], [0.4]], noise=0.01, sensor=0.05)
UNDER_PI = VALVE.but(pi=(3, 0.15), set_points=0.5, hold=100, rows=2000)
PAIR = Plant([[0.85, 0.1], [-0.05, 0.7]], [[0.5, 0.1], [-0.1, 0.4]], 0.05, 0.1, d=2)


def wood_and_berry(seed, rows=1500, sensor=0.1, steps=40):
    """The column of Wood and Berry (1973), a minute to a row: a log, and its step response."""
    rng = np.random.default_rng(seed)
    gains, lags = np.array([[12.8, -18.9], [6.6, -19.4]]), np.array([[16.7, 21], [10.9, 14.4]])
    delays, poles = np.array([[1, 3], [7, 3]]), np.exp(-1 / lags)
    u = 0.1 * rng.choice([-1.0, 1.0], (rows // 5, 2)).repeat(5, axis=0)
    padded, x, y = np.vstack([u, np.zeros((7, 2))]), np.zeros((2, 2)), np.zeros((rows + 1, 2))
    for t in range(rows):
        x = poles * x + (1 - poles) * gains * padded[t - delays, [0, 1]]
        y[t + 1] = x.sum(axis=1)
    elapsed = (np.arange(1, steps + 1)[:, None, None] - delays).clip(min=0)
    return lq.Trajectories(y + sensor * rng.normal(size=y.shape), u), gains * (1 - poles**elapsed)


def reactor(seed, rows=6000, period=0.05):
    """A stirred reactor with an exothermic reaction (Seborg, Edgar and Mellichamp), held by a PI at
    its unstable steady state, with two changes of set point: a log, and A and B on [T, C] there."""
    rng = np.random.default_rng(seed)

    def rates(x, coolant):
        reaction = 7.2e10 * np.exp(-8750 / x[0]) * x[1]
        heating = 350 - x[0] + 209.2 * reaction + 2.092 * (coolant - x[0])
        return np.array([heating, 1 - x[1] - reaction])

    rest = np.array([350.0, 0.5])
    x, total, y, u = rest, 0.0, np.zeros(rows + 1), np.zeros(rows)
    for t in range(rows):
        y[t] = x[0] + 0.05 * rng.normal()
        miss = 350 + (0, 1, -1)[3 * t // rows] - y[t]
        total += miss
        u[t] = 300 + 5 * miss + 0.2 * total
        for _ in range(4):
            x = x + period / 4 * rates(x + period / 8 * rates(x, u[t]), u[t])
        x = x + [0.02 * rng.normal(), 0]
    y[-1] = x[0] + 0.05 * rng.normal()
    nudges = 1e-5 * np.eye(3)
    slopes = [(rates(rest + v[:2], 300 + v[2]) - rates(rest, 300)) / 1e-5 for v in nudges]
    step = linalg.expm(period * np.vstack([np.column_stack(slopes), np.zeros(3)]))
    return lq.Trajectories(y[:, None], u[:, None]), step[:2, :2], step[:2, 2:]


def many_sensors(n, d, seed=1, rows=2000, steps=20):
    """A random plant of order n with two actions, whose d sensors each read a mix of its states if
    they outnumber them: a log, and its step response."""
    if d <= n:
        plant = Simulated(random_plant(seed, n, d, 2), rows)
        return plant.sample(seed), plant.step_response(steps)
    rng, system = np.random.default_rng(seed), random_plant(seed, n, n, 2)
    plant = Plant(system.dynamics.A, system.dynamics.B, noise=0.2, d=n, rows=rows)
    (x, u), C = plant.log(seed), rng.standard_normal((d, n)) / np.sqrt(n)
    y = x @ C.T + 0.3 * rng.standard_normal((len(x), d))
    return lq.Trajectories(y, u[:-1]), C @ plant.step_response(steps)


def default_fit(logs, cost=None, model=None, n_replicas=399, seed=0):
    oracle = lq.ExactOracle(cost or lq.QuadraticCost(Q=1, R=1, horizon=20), model)
    return lq.BootstrapPGEstimator(oracle, n_replicas=n_replicas, random_state=seed).fit(logs)


def covered(plant, est, steps=20):
    """Where the intervals hold the true step response."""
    found, truth = est.step_response(steps), plant.step_response(steps)
    return (found["lower"].values <= truth + 1e-12) & (truth - 1e-12 <= found["upper"].values)
