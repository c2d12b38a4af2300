"""Joint statements from few units, over many directions."""

import numpy as np
import pytest

import lqinfer as lq
from lqinfer.bootstrap.sample import ReplicaSample
from lqinfer.inference.regions import norm_ball
from tests.helpers import estimator
from tests.systems import plants


def test_the_ball_holds_its_level_for_the_mean_of_twelve_units():
    rng, ratios = np.random.default_rng(0), []
    for spread in (np.ones(4), np.ones(8), 0.92 ** np.arange(24)):
        for _ in range(500):
            units = spread * rng.normal(size=(12, len(spread)))
            mean, weights = units.mean(axis=0), rng.dirichlet(np.ones(12), 200)
            sample = ReplicaSample(mean, weights @ (units - mean) * np.sqrt(13 / 11), 11)
            ratios.append(np.linalg.norm(mean) / norm_ball(sample, 0.05, None).radius)
    assert np.mean(np.less(ratios, 0.9)) < 0.94 < np.mean(np.less(ratios, 1)) < 0.967


@pytest.mark.slow
def test_joint_statements_hold_from_twelve_flights():
    held = []
    for lateral in (False, True):
        system = plants.boeing_747(lateral)
        truth, est = system.optimal_gain, estimator(system.cost, lq.LeastSquares(), n_replicas=200)
        for seed in range(250):
            est.set_params(random_state=seed).fit(system.sample(12, random_state=seed))
            ball, gain = est.conf_region(), est.get_results()._ensemble.gain
            ratio = ball.distance(truth) / ball.radius
            held.append([ratio < 0.9, ratio < 1, lq.Simultaneous()._covers(gain, 0.05, truth)])
    narrow, ball, band = np.mean(held, axis=0)
    assert narrow < 0.93 < ball < 0.97 and 0.93 < band < 0.975, (narrow, ball, band)
