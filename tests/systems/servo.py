"""A position servo that follows a moving reference, under any law or the best PID for it."""

import numpy as np
from scipy import optimize

import lqinfer as lq
from tests.systems.loop_systems import held_signal

PERIOD, VOLTS, COUNT = 0.01, 12.0, 2 * np.pi / 4096
# An error of 10 mrad weighs as much as a move of 1 V.
COST = lq.QuadraticCost.from_tolerances(0.01, moves=1.0, horizon=None, x_target=0)
TIMES = PERIOD * np.arange(700)
PATH = 1 - np.cos(2 * np.pi * 0.5 * TIMES) + 0.3 * (1 - np.cos(2 * np.pi * 1.3 * TIMES))
STEPS = 600


def run(act, steps, seed, load=0.0, batch=()):
    """The encoder's readings and the voltages, where `act(t, reading)` gives a voltage.

    The motor has viscous and dry friction, and a torque with noise.
    """
    angle, speed, rows = np.zeros(batch), np.zeros(batch), []
    for t, noise in enumerate(np.random.default_rng(seed).normal(0, 0.05, steps)):
        reading = np.round(angle / COUNT) * COUNT
        volts = np.clip(act(t, reading), -VOLTS, VOLTS)
        rows.append([reading, volts])
        for _ in range(2):
            drive = 20 * (volts + load + noise - 0.2 * np.tanh(speed / 0.2)) - 8 * speed
            angle, speed = (
                angle + PERIOD / 2 * (speed + PERIOD / 4 * drive),
                speed + PERIOD / 2 * drive,
            )
    return np.moveaxis(rows, 1, 0)


def logs(seed):
    volts = held_signal(np.random.default_rng([seed, 1]), 1500, -6, 6, (2, 15))
    angle, volts = run(lambda t, reading: volts[t] - reading, len(volts), seed)
    return lq.Trajectories(angle[:, None], volts[:, None], ["angle"], ["volts"], period=PERIOD)


def outcome(act, seed, batch=()):
    """Along the path, under a load that was never logged: the RMS error, and the mean cost."""
    angle, volts = run(act, STEPS, seed, load=0.5, batch=batch)
    errors = ((angle.T - PATH[:STEPS]) ** 2).mean(axis=-1)
    return np.sqrt(errors), errors / 0.01**2 + (np.diff(volts, axis=0) ** 2).mean(axis=0)


def following(controller, rows, seed):
    controller.reset(0)
    return outcome(lambda t, y: controller.step(y, reference=PATH[t : t + rows])[0], seed)


def extrapolating(controller, rows, seed):
    """With no more to go on than a PID has: the path is taken to keep its last slope."""
    slopes, ahead = np.diff(PATH, prepend=PATH[0]), np.arange(rows)
    controller.reset(0)
    return outcome(lambda t, y: controller.step(y, reference=PATH[t] + slopes[t] * ahead)[0], seed)


def best_pid(seed):
    """The outcome of the PID, with its derivative on the error, that costs least on this run."""

    def of(logarithms):
        kp, ki, kd, lag = np.exp(logarithms)
        integral = smooth = 0 * kp

        def act(t, reading):
            nonlocal integral, smooth
            error = PATH[t] - reading
            slope = (error - smooth) / (lag + PERIOD)
            smooth = smooth + PERIOD * slope
            integral = np.clip(integral + ki * PERIOD * error, -VOLTS, VOLTS)
            return kp * error + integral + kd * slope

        return outcome(act, seed, kp.shape)

    bounds = np.log([[10, 1000], [1, 2e4], [0.3, 20], [1e-4, 0.05]])
    settings = {"vectorized": True, "updating": "deferred", "polish": False, "seed": 0}
    found = optimize.differential_evolution(lambda x: of(x)[1], bounds, maxiter=20, **settings)
    return of(found.x)
