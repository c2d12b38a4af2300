"""What the tests of controllers and of their analysis share."""

import numpy as np

import lqinfer as lq
from tests.helpers import estimator


def fit(logs, model=None, n_replicas=200, **cost):
    d, p = len(logs.state_names), len(logs.action_names)
    cost = lq.QuadraticCost(**{"Q": np.eye(d), "R": np.eye(p), "horizon": None, **cost})
    return estimator(cost, model, n_replicas=n_replicas).fit(logs)


def settled(plant, controller, load=0.0, steps=600):
    """The readings and action of a plant without noise, under a constant load on its states."""
    x = np.zeros(len(plant.A))
    for _ in range(steps):
        action = controller.step(x[: plant.d])
        x = plant.A @ x + plant.B @ action + load
    return x[: plant.d], action
