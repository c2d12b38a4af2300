"""A run of a nonlinear plant in which the loads step, as well as the set points."""

import numpy as np

from tests.systems.nonlinear_rig import RUN_HOLD, RUN_LEVELS

# In each load's standard deviations, on top of its wandering. The steps fall between the target's.
LOAD_LEVELS = (0, 3, -3, 0, 3, 0)


def run(plant, act, seed):
    """The readings under `act(readings, set point, disturbances)`."""
    targets = plant.target + np.repeat(RUN_LEVELS, RUN_HOLD)[:, None] * plant.swing
    loads, noise = plant._chance(np.random.default_rng(seed), steps := len(targets))
    loads += np.outer(np.repeat(LOAD_LEVELS, RUN_HOLD)[RUN_HOLD // 2 :][:steps], plant.loads)
    return plant._simulate(act, targets, loads, noise, np.ones(steps))[1]
