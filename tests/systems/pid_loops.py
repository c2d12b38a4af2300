"""Linear plants under PID loops, and the best settings by Lyapunov equations and SciPy."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, optimize

import lqinfer as lq
from tests.systems.plants import from_logs
from tests.systems.working_plants import Plant

_CIRCLE = np.exp(1j * np.geomspace(1e-3, np.pi, 600))[:, None, None]


@dataclass(frozen=True)
class PIDProblem:
    """Action i holds reading i, at a cost of y^2 + `effort` u^2 + `moves` (u - the last u)^2."""

    plant: Plant
    effort: float = 0.0
    moves: float = 1.0
    derivative: bool = False
    # Stable settings for one loop, from which the search starts.
    start: tuple = (0.2, 10.0, 0.5)

    @property
    def cost(self):
        one = np.eye(self.plant.d)
        weights = {"Q": one, "R": self.effort * one, "R_move": self.moves * one}
        return lq.QuadraticCost(**weights, horizon=None)

    def fit(self, seed, model=None, **settings):
        est = from_logs(self.cost, model, random_state=seed, **settings)
        return est.fit(self.plant.sample(seed))

    def loop(self, gains):
        """The next state, y, u and the move, on [state, set points, loads, sensor noise].

        The state is x, the integrals, the filtered readings and the past actions.
        """
        (kp, ti, td), plant = np.transpose(gains)[..., None], self.plant
        A, B, d = np.atleast_2d(plant.A), np.atleast_2d(plant.B), plant.d
        sizes = [len(A), d, d, *[d] * max(plant.delay, 1), d, d, d]
        x, total, smooth, *past, r, load, v = np.split(np.eye(sum(sizes)), np.cumsum(sizes[:-1]))
        y = x[:d] + v
        slope = (y - smooth) / (1 + td / 10)
        u = kp * (r - y - td * slope) + total
        moved = A @ x + B @ ([u, *past][plant.delay] + load)
        following = [moved, total + kp / ti * (r - y), smooth + slope, u, *past[:-1]]
        return np.vstack(following), y, u, u - past[0]

    def costs(self, gains):
        """Of the noise, a step in each set point, and a step in each load."""
        following, y, u, move = self.loop(gains)
        n, d, plant = len(following), self.plant.d, self.plant
        F, G = np.split(following, [n], axis=1)
        if np.abs(np.linalg.eigvals(F)).max() >= 1:
            return np.full(1 + 2 * d, np.inf)
        weight = y.T @ y + self.effort * u.T @ u + self.moves * move.T @ move
        P = linalg.solve_discrete_lyapunov(F.T, weight[:n, :n])
        settled = np.linalg.solve(np.eye(n) - F, G[:, : 2 * d])
        steps, sensors = np.diag(settled.T @ P @ settled), G[:, -d:]
        noise = plant.noise**2 * np.diag(P)[: len(np.atleast_2d(plant.A))].sum()
        noise += plant.sensor**2 * np.trace(sensors.T @ P @ sensors + weight[-d:, -d:])
        # A load that is a random walk is a step at every row.
        return np.r_[noise + plant.load**2 * steps[d:].sum(), steps]

    def disk_margin(self, gains):
        following, _, u, _ = self.loop(gains)
        n, d = len(following), self.plant.d
        answer = np.linalg.solve(_CIRCLE * np.eye(n) - following[:, :n], following[:, n + d : -d])
        # The loads enter after the dead time.
        M = u[:, :n] @ answer * _CIRCLE**-self.plant.delay + np.eye(d) / 2
        if d == 2:
            balance = np.sqrt(np.abs(M[:, 1, 0] / M[:, 0, 1]))
            M[:, 0, 1], M[:, 1, 0] = M[:, 0, 1] * balance, M[:, 1, 0] / balance
        return 1 / np.linalg.norm(M, 2, axis=(1, 2)).max()

    def objective(self, gains):
        noise, steps, loads = np.split(np.log(self.costs(gains)), [1, 1 + self.plant.d])
        return min(noise[0] / 4 + steps.mean() / 2 + loads.mean() / 4, 1e3)

    @cached_property
    def best(self):
        """(loops, 3): the least objective with a disk margin of 0.5."""
        d, k = self.plant.d, 2 + self.derivative

        def gains(point):
            return np.pad(np.exp(point.reshape(d, k)), [(0, 0), (0, 3 - k)])

        floor = {"type": "ineq", "fun": lambda point: self.disk_margin(gains(point)) - 0.5}
        start = np.tile(np.log(self.start[:k]), d)
        found = optimize.minimize(
            lambda point: self.objective(gains(point)),
            start,
            bounds=np.c_[start - 4, start + 4],
            constraints=floor,
            options={"ftol": 1e-10},
        )
        assert found.success, found.message
        return gains(found.x)

    def covered(self, est):
        """(loops, 2 or 3): where the intervals hold the best settings."""
        found = est.pid(derivative=self.derivative).parameters
        lower, upper, truth = found["lower"].values, found["upper"].values, self.best
        return ((lower <= truth) & (truth <= upper))[:, : 2 + self.derivative]


_LAG = Plant(0.9, 0.2, noise=0.1, rows=400)
_TWO_LAGS = Plant([[0.95, 0.1], [0, 0.85]], [[0], [0.3]], noise=0.02, sensor=0.05, hold=8)
_COUPLED = Plant([[0.9, 0.05], [-0.05, 0.8]], [[0.3, 0.1], [0.1, 0.4]], noise=0.1, d=2, rows=400)
PID_PROBLEMS = {
    "One lag": PIDProblem(_LAG, effort=0.1),
    "Dead time, at the margin's floor": PIDProblem(_LAG.but(delay=3), moves=0.01),
    "Unstable, logged under PI": PIDProblem(
        Plant(1.05, 0.2, noise=0.05, pi=(1.5, 0.1), hold=20, rows=400), start=(1.5, 15, 0.5)
    ),
    "Two coupled loops": PIDProblem(_COUPLED),
    "Two lags and a noisy sensor, PID": PIDProblem(_TWO_LAGS, moves=0.003, derivative=True),
    "The same with a wandering load, logged under PI": PIDProblem(
        _TWO_LAGS.but(load=0.005, pi=(0.4, 0.02), hold=40, rows=1500)
    ),
}
