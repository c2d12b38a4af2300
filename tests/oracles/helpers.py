"""Small fits by iteration, and how far they land from the truth."""

import numpy as np

import lqinfer as lq
from tests.systems.random_systems import random_system

LITERAL = {"preconditioner": None, "burn_in": 0, "correction": False}
SMALL = random_system(0, 2, 1, 0.9, horizon=3)


def known(system, **settings):
    settings = {"initial_gain": 0.4, "random_state": 0, "n_replicas": 40, **settings}
    return lq.BootstrapPGEstimator(lq.ExactOracle(system.cost, system.dynamics), **settings)


def costs_only(budget=15_000, oracle=(), **settings):
    settings = {"random_state": 0, "n_replicas": 200, **settings}
    return lq.BootstrapPGEstimator(lq.ZerothOrderOracle(budget, **dict(oracle)), **settings)


def wrapped(function, **settings):
    return lq.CallableSimulator(function, horizon=3, n_states=2, n_actions=1, **settings)


def distance(gain, system):
    return np.abs(gain - system.optimal_gain).sum()


def assert_near_truth(est, system):
    errors = np.abs(est.gain_ - system.optimal_gain) / est.results_["std_err"].values
    assert 0.2 < errors.max() < 4.5
