"""The known system's rollouts and noise."""

import numpy as np
import pytest
from scipy import stats

import lqinfer as lq
from tests.helpers import unit_cost
from tests.systems.random_systems import random_problem


@pytest.mark.parametrize(
    "noise", ["gaussian", "student_t", stats.expon(), lambda rng, shape: rng.choice([-1, 1], shape)]
)
def test_rollouts_average_to_the_exact_cost(noise):
    A, B, w = random_problem(5)
    cost = lq.QuadraticCost(horizon=4, discount=0.9, x_target=1.0, u_target=0.5, **w)
    sim = lq.LQSimulator(lq.LinearDynamics(A, B, 0.3), cost, initial_mean=1, noise=noise, df=6)
    costs = sim(np.tile(sim.optimal_gain, (20_000, 1, 1, 1)), np.arange(20_000))
    assert abs(costs.mean() - sim.expected_cost(sim.optimal_gain)) < 4 * stats.sem(costs)


def test_student_noise_has_its_law():
    sim = lq.LQSimulator(lq.LinearDynamics(0, 0), unit_cost(1, 1), noise="student_t")
    draws = sim.sample(1, 20_000, random_state=0).to_frame()["x0"][1:]
    assert stats.kstest(draws, stats.t(4, scale=np.sqrt(0.5)).cdf).pvalue > 0.01
