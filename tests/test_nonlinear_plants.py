"""The plants that verdicts are measured on are themselves sound."""

import numpy as np
import pytest

import lqinfer as lq
from tests.systems.nonlinear_plants import NONLINEAR_PLANTS
from tests.systems.plants import from_logs


@pytest.mark.parametrize(
    ("name", "published"),
    [
        ("reactor", 0.1),
        ("van de Vusse", 1.117),
        ("pH", 7.03),
        ("runaway", 350),
        ("quadruple tank", [12.3, 12.8]),
    ],
)
def test_operating_points_are_the_published_ones(name, published):
    np.testing.assert_allclose(NONLINEAR_PLANTS[name].target, published, rtol=0.005)


@pytest.mark.parametrize("name", NONLINEAR_PLANTS)
def test_todays_pi_is_sound(name):
    run = NONLINEAR_PLANTS[name].run_baseline(seed=0)
    assert not run.rang and not run.diverged


def test_ringing_begins_at_the_limit_of_stability():

    plant, gains = NONLINEAR_PLANTS["runaway"], np.arange(10.0, 30)
    x, h = np.array(plant.rest(1)), 1e-6

    def moved(dx, du):
        return (np.array(plant.advance(x + dx, plant.action + du, [0, 0], 1)) - x) / h

    A, B = np.column_stack([moved(h * e, 0) for e in np.eye(2)]), moved(0, h)
    radius = np.array([abs(np.linalg.eigvals(A - k * np.outer(B, [0, 1]))).max() for k in gains])
    rang = plant.run_pid(gains[:, None], plant.ti, seed=0).rang
    assert (radius > 1.05).any() and rang[radius > 1.05].all() and not rang[radius < 0.96].any()


@pytest.mark.parametrize("name", ["building", "column"])
def test_the_pi_runs_alike_alone_in_a_batch_and_as_a_controller(name):
    plant = NONLINEAR_PLANTS[name]
    cost = plant.cost("gentle")
    est = from_logs(cost, lq.LeastSquares()).fit(plant.log("pi", 0, rows=300))
    controller = est.controller(law=plant.baseline, limits=plant.limits)
    alone = plant.run_baseline(seed=1).cost(cost)
    batch = plant.run_pid([plant.kp, 2 * plant.kp], plant.ti, seed=1).cost(cost)
    np.testing.assert_allclose([batch[0], plant.run(controller, seed=1).cost(cost)], alone)
    assert batch[1] != pytest.approx(alone)
