"""Plants to try controllers on, and plain simulations of them that share no code with lqinfer."""

from dataclasses import dataclass

import numpy as np

import lqinfer as lq


class Heater:
    """Two coupled heaters that lose heat by convection and radiation, in steps of 5 seconds.

    Each is read by a sensor that lags 20 s, has noise, and reports in steps of 0.1 degrees.
    """

    period = 5.0

    def __init__(self, room, seed):
        self.room, self.generator = room, np.random.default_rng(seed)
        self.metal, self.sensor = np.full((2, 2), float(room))

    def read(self):
        return np.round(self.sensor + self.generator.normal(0, 0.12, 2), 1)

    def apply(self, power):
        drive = np.array([0.0052, 0.0034]) * np.clip(power, 0, 100)
        for _ in range(int(self.period)):
            radiation = 1.7e-11 * ((self.metal + 273.15) ** 4 - (self.room + 273.15) ** 4)
            exchange = (self.metal[::-1] - self.metal) / 500
            self.sensor = self.sensor + (self.metal - self.sensor) / 20
            self.metal = self.metal + drive + exchange - radiation - (self.metal - self.room) / 220

    @property
    def truth(self):
        return self.sensor


class Pendulum:
    """A lightly damped arm under gravity, driven by a torque and read by a coarse encoder."""

    period = 0.1

    def __init__(self, load, seed):
        self.load, self.generator = load, np.random.default_rng(seed)
        self.angle, self.speed = np.arcsin(load / 4), 0.0

    def read(self):
        return np.round(np.array([np.degrees(self.angle) + self.generator.normal(0, 0.15)]), 1)

    def apply(self, torque):
        push = np.clip(torque[0], -2.5, 2.5) + self.load + self.generator.normal(0, 0.01)
        for _ in range(10):
            self.speed += 0.01 * (push - 4 * np.sin(self.angle) - 0.3 * self.speed)
            self.angle += 0.01 * self.speed

    @property
    def truth(self):
        return np.degrees([self.angle])


def held_signal(generator, steps, low, high, holds):
    """Levels drawn between `low` and `high`, each kept for a random number of steps."""
    levels = generator.uniform(low, high, steps)
    return np.repeat(levels, generator.integers(*holds, steps))[:steps]


def logged(plant, actions, states, names):
    readings = [plant.read()]
    for action in actions:
        plant.apply(action)
        readings.append(plant.read())
    return lq.Trajectories(np.array(readings), actions, state_names=states, action_names=names)


def heater_logs(seed):
    """Two hours, in a room at 20 degrees."""
    generator = np.random.default_rng([seed, 1])
    power = np.transpose([held_signal(generator, 1440, 0, 100, (6, 60)) for _ in range(2)])
    return logged(Heater(20, seed), power, ["T1", "T2"], ["Q1", "Q2"])


def pendulum_logs(seed):
    torque = held_signal(np.random.default_rng([seed, 1]), 1500, -0.2, 1.6, (3, 25))
    return logged(Pendulum(0, seed), torque[:, None], ["angle"], ["torque"])


def closed_run(plant, controller, steps):
    """What the sensors would read without noise, and the actions."""
    truths, actions = [], []
    for _ in range(steps):
        truths.append(plant.truth)
        actions.append(controller.step(plant.read()))
        plant.apply(actions[-1])
    return np.array(truths), np.array(actions)


class Building:
    """A room over a heavy heated floor, hour by hour, with the outdoor temperature measured."""

    A = np.array([[0.70, 0.20], [0.06, 0.94]])
    B, E = np.array([[0.0], [0.10]]), np.array([[0.10], [0.0]])

    def __init__(self, hours, seed):
        generator = np.random.default_rng(seed)
        fronts = np.convolve(generator.normal(size=hours + 71), np.hanning(48) * 0.7, "valid")
        self.weather = 5 + fronts + 4 * np.sin(2 * np.pi * np.arange(hours + 24) / 24)
        self.noise = generator.normal(0, 0.05, (hours, 2))
        self.forecast_errors = np.cumsum(generator.normal(0, 0.3, (hours, 24)), axis=1)
        self.forecast_errors -= self.forecast_errors[:, :1]

    def run(self, policy):
        """`policy` takes the state and a day's forecast, whose first entry is exact."""
        states, actions = [np.array([21.0, 29.0])], []
        for t, noise in enumerate(self.noise):
            actions.append(policy(states[-1], self.weather[t : t + 24] + self.forecast_errors[t]))
            pushed = self.B @ actions[-1] + self.E[:, 0] * self.weather[t]
            states.append(self.A @ states[-1] + pushed + noise)
        return np.array(states[:-1]), np.array(actions)

    def logs(self):
        power = iter(held_signal(np.random.default_rng(0), len(self.noise), 0, 10, (2, 12)))
        states, actions = self.run(lambda state, forecast: np.array([next(power)]))
        return lq.Trajectories(
            states,
            actions[:-1],
            disturbances=self.weather[: len(states) - 1, None],
            state_names=["room", "floor"],
            action_names=["heat"],
            disturbance_names=["outdoors"],
        )


@dataclass
class LinearPlant:
    """x' = A x + B u + noise, of which the first d states are read with noise of sd `sensor`."""

    A: np.ndarray
    B: np.ndarray
    noise: float
    d: int
    sensor: float = 0.0

    def logs(self, episodes, length, seed, first=0.0):
        generator, (n, p) = np.random.default_rng(seed), self.B.shape
        states, actions = (
            np.zeros((episodes, length + 1, n)),
            generator.normal(size=(episodes, length, p)),
        )
        states[:, 0] = first * generator.normal(size=(episodes, n))
        for t in range(length):
            pushed = actions[:, t] @ self.B.T + self.noise * generator.normal(size=(episodes, n))
            states[:, t + 1] = states[:, t] @ self.A.T + pushed
        readings = states[..., : self.d]
        return lq.Trajectories(
            readings + self.sensor * generator.normal(size=readings.shape), actions
        )

    def run(self, controller, first, steps, paths=None, seed=0):
        """The true first d states (steps + 1, paths, d) and the actions; without `paths`, no noise.

        It applies the matrices that `Controller.step` applies, to many paths at once.
        """
        law, n, generator = (
            controller._spec.law.matrices,
            len(self.A),
            np.random.default_rng(seed),
        )
        size, noisy, q = paths or 1, paths is not None, law.n_memory
        x, memory = np.broadcast_to(first, (size, n)), np.zeros((size, q))
        settings, states, actions = (
            np.tile(law.settings(controller.target[None], law.disturbance_mean[None]), (size, 1)),
            [x],
            [],
        )
        for t in range(steps):
            y = x[:, : self.d] + noisy * self.sensor * generator.normal(size=(size, self.d))
            v = np.hstack([memory, y, settings])
            if t == 0:
                v[:, :q] = np.hstack([v, np.clip(v @ law.hold.T, *controller.limits)]) @ law.start.T
            u = np.clip(v @ law.act[t % len(law.act)].T, *controller.limits)
            memory = np.hstack([v, u]) @ law.update[0].T
            x = x @ self.A.T + u @ self.B.T + noisy * self.noise * generator.normal(size=(size, n))
            states.append(x)
            actions.append(u)
        return np.array(states)[..., : self.d], np.array(actions)

    def system(self):
        import control

        return control.ss(self.A, self.B, np.eye(self.d, len(self.A)), 0, True)

    def radius(self, controller):
        loop = self.system().feedback(controller.to_control(), sign=1)
        return np.abs(loop.poles()).max()


def oscillator(d=2, sensor=0.0):
    return LinearPlant(
        np.array([[0.9, 0.2], [-0.1, 0.8]]), np.array([[0.0], [0.5]]), 0.2, d, sensor
    )


def dean_plant():
    """Dean, Mania, Matni, Recht and Tu (2020): slightly unstable, with a cost that barely minds."""
    return LinearPlant(
        1.01 * np.eye(3) + 0.01 * (np.eye(3, k=1) + np.eye(3, k=-1)), np.eye(3), 1.0, 3
    )
