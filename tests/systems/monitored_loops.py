"""Loops to monitor: logs to fit, and logs under the controller after something has changed."""

import copy
import warnings
from dataclasses import dataclass, field, replace

import numpy as np

import lqinfer as lq
from tests.systems.loop_systems import held_signal


@dataclass(frozen=True)
class Change:
    """At the first action or reading, from `onset`, a share of the log, on."""

    gain: float = 1.0
    load: float = 0.0
    offset: float = 0.0
    sensor_noise: float = 0.0
    load_noise: float = 1.0
    delay: int = 0
    stuck: bool = False
    onset: float = 0.0


@dataclass(frozen=True)
class LinearLoop:
    """A plant that is read in its first `d` states, and rests where its actions are at `level`."""

    A: np.ndarray
    B: np.ndarray
    d: int
    noise: float
    sensor_noise: float = 0.0
    level: float = 0.0
    moves: float = 1.0
    options: dict = field(default_factory=dict)

    @property
    def rest(self):
        return np.linalg.solve(np.eye(len(self.A)) - self.A, self.B.sum(axis=1) * self.level)

    def run(self, act, rows, seed, change=Change()):
        generator, (n, p) = np.random.default_rng(seed), self.B.shape
        x, readings, actions = self.rest, [], [np.full(p, self.level)] * change.delay
        for t in range(rows):
            now = change if t >= change.onset * rows else Change()
            y = x[: self.d] + self.sensor_noise * generator.normal(size=self.d)
            y[0] += now.offset + now.sensor_noise * generator.normal()
            if now.stuck:
                y[0] = readings[-1][0]
            readings.append(y)
            actions.append(act(t, y))
            felt = np.array(actions[-1], dtype=float)
            felt[0] = now.gain * actions[-1 - now.delay][0] + now.load
            x = self.A @ x + self.B @ felt + now.load_noise * self.noise * generator.normal(size=n)
        names = [f"y{i}" for i in range(self.d)], [f"u{j}" for j in range(p)]
        return lq.Trajectories(np.array(readings), np.array(actions[change.delay : -1]), *names)

    def log(self, seed, rows=1000):
        """A step test."""
        generator, p = np.random.default_rng([seed, 1]), self.B.shape[1]
        steps = np.transpose([held_signal(generator, rows, -2, 2, (3, 25)) for _ in range(p)])
        return self.run(lambda t, y: self.level + steps[t], rows, [seed, 2])

    def fit(self, seed, rows=1000):
        cost = lq.QuadraticCost.from_tolerances(
            1, moves=self.moves, x_target=self.rest[: self.d], u_target=self.level
        )
        return fitted(cost, self.log(seed, rows), seed)

    def targets(self, rows, moving):
        levels = np.array([0, 1, -1, 0.5, -0.5, 0])[np.arange(rows) * 6 // rows] * moving
        return self.rest[: self.d] + np.outer(levels, np.eye(self.d)[0] * 2 - 0.5)

    def under(self, controller, seed, change=Change(), rows=1000, moving=True):
        """The logs and their set points."""
        targets = self.targets(rows, moving)
        act = following(controller, np.full(self.B.shape[1], self.level), targets)
        return self.run(act, rows, [seed, 3], change), targets


def fitted(cost, logs, seed):
    with warnings.catch_warnings(action="ignore", category=lq.LQInferWarning):
        oracle = lq.ExactOracle(cost)
        return lq.BootstrapPGEstimator(oracle, n_replicas=400, random_state=seed).fit(logs)


def following(controller, action, targets):
    controller = copy.deepcopy(controller)
    controller.reset(action)
    return lambda t, y, w=None: controller.step(y, w, reference=targets[t])


def nonlinear_under(plant, controller, within, seed, gain=1.0, rows=1000, moving=True):
    """For a plant of `nonlinear_plants`, as old as it was halfway through the logs `within`."""
    ends = np.quantile(within.to_frame()[list(plant.readings)], [0.02, 0.98], axis=0)
    levels = np.array([0, 0.5, -0.3, -0.8, 0.8, 0])[np.arange(rows) * 6 // rows] * moving
    each = np.column_stack([np.roll(levels, i * rows // 12) for i in range(len(plant.readings))])
    targets = np.clip(plant.target + each * plant.swing, *ends)
    step, actions = following(controller, plant.action, targets), []

    def act(y, r, w):
        actions.append(step(len(actions), y, w if plant.measured else None))
        return plant.action + gain * (actions[-1] - plant.action)

    loads, noise = plant._chance(np.random.default_rng([seed, 3, *plant.name.encode()]), rows)
    wide = replace(plant, low=-np.inf, high=np.inf)
    _, y, _ = wide._simulate(act, targets, loads, noise, np.full(rows, 0.5))
    logged = {"disturbances": loads[:, :1], "disturbance_names": plant.measured}
    names = plant.readings, plant.actions
    extra = logged if plant.measured else {}
    return lq.Trajectories(y, np.array(actions), *names, period=plant.period, **extra), targets


LINEAR_LOOPS = {
    "one state": LinearLoop(np.array([[0.9]]), np.array([[0.2]]), 1, 0.1, level=5),
    "hidden state": LinearLoop(
        np.array([[0.7, 0.3], [0, 0.92]]), np.array([[0], [0.16]]), 1, 0.05, 0.1, level=5
    ),
    "two loops": LinearLoop(
        np.array([[0.9, 0.05], [0.04, 0.8]]), np.array([[0.2, 0.03], [0.05, 0.3]]), 2, 0.1
    ),
    "two noisy loops": LinearLoop(
        np.array([[0.9, 0.05], [0.04, 0.8]]), np.array([[0.2, 0.03], [0.05, 0.3]]), 2, 0.05, 0.1
    ),
}
