"""A law is judged by what it does, however it was written, and exports join up."""

import control
import numpy as np
import pytest
import xarray as xr

import lqinfer as lq
from lqinfer.laws.minimal import minimal, minimal_realization
from tests.helpers import simulate
from tests.systems.loop_systems import Building
from tests.systems.plants import from_logs

Z = control.tf([1, 0], [1], True)


def fitted(A, B):
    logs = lq.Trajectories(*simulate(np.array(A), np.array(B), 1, 400))
    cost = lq.QuadraticCost(Q=1, R=0.1, horizon=None)
    return from_logs(cost, lq.LeastSquares(), n_replicas=100, random_state=0).fit(logs)


def assert_judged_alike(est, given, plain):
    controller = est.controller()
    for found, expected in [
        (est.assess(controller, given), est.assess(controller, plain)),
        (est.assess(given), est.assess(plain)),
    ]:
        assert np.isfinite(expected["estimate"].values[:2]).all()
        assert found.attrs["verdict"] == expected.attrs["verdict"]
        xr.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    "given",
    [
        0.5 + 0.02 / (Z - 1) + 0.03 / (Z - 1),
        control.ss(np.eye(2), [[0.02], [0.03]], [[1, 1]], 0.5, True),
        lq.LinearLaw(np.eye(2), [[-0.02], [-0.03]], [1, 1], -0.5),
    ],
)
def test_two_integrators_side_by_side_are_one(given):
    assert_judged_alike(fitted([[0.8]], [[0.5]]), given, control.ss(1, 0.05, 1, 0.5, True))


def test_a_pi_as_a_transfer_matrix():
    kp, ki = np.array([[0.4, -0.1], [0.1, 0.3]]), np.array([[0.05, -0.01], [0.02, 0.04]])
    matrix = control.combine_tf([[kp[i, j] + ki[i, j] / (Z - 1) for j in (0, 1)] for i in (0, 1)])
    est = fitted([[0.8, 0.1], [0, 0.7]], [[0.5, 0.1], [0, 0.6]])
    assert_judged_alike(est, matrix, control.ss(np.eye(2), ki, np.eye(2), kp, True))


@pytest.mark.parametrize("seed", range(30))
def test_only_spare_states_go_in_any_units(seed):
    rng = np.random.default_rng(seed)
    n, p, d = rng.integers(1, [7, 4, 4])
    A = np.diag(np.r_[1, rng.uniform(-1, 1, n - 1)]) + np.triu(rng.normal(0, 0.3, (n, n)), 1)
    inputs, outputs = 10 ** rng.uniform(-6, 6, d), 10 ** rng.uniform(-6, 6, (p, 1))
    B, C = rng.normal(size=(n, d)) * inputs, rng.normal(size=(p, n)) * outputs
    states = 10 ** rng.uniform(-4, 4, (2 * n, 1))
    twice = np.kron(np.eye(2), A), np.vstack([0.3 * B, 0.7 * B]), np.hstack([C, C])
    a, b, c = minimal_realization(
        twice[0] * states / states.T, twice[1] * states, twice[2] / states.T
    )
    assert len(a) == len(minimal_realization(A, B, C)[0]) == n
    for k in range(2 * n):
        miss = c @ np.linalg.matrix_power(a, k) @ b - C @ np.linalg.matrix_power(A, k) @ B
        np.testing.assert_allclose(miss / inputs / outputs, 0, atol=1e-7)


def test_a_faint_integral_and_a_hidden_runaway_stay():
    pid = control.ss(1 + 1e-7 / (Z - 1) + 50 * (Z - 1) / (Z - 0.99))
    assert len(minimal_realization(pid.A, pid.B, pid.C)[0]) == 2
    law = lq.LinearLaw(np.diag([1, 1.5]), [[-0.05], [1]], [1, 0], -0.5)
    assert minimal(law) is law


@pytest.mark.parametrize("model", [lq.LeastSquares(lags=3), lq.HiddenState(order=3)])
def test_feedback_closes_the_loop_with_lags_and_disturbances(model):
    cost = lq.QuadraticCost(Q=np.diag([1, 0]), R=0.01, R_move=0.01, horizon=None, x_target=[21, 0])
    est = from_logs(cost, model, n_replicas=50, random_state=0).fit(Building(600, seed=0).logs())
    plant, system = est.dynamics_.to_control(), est.controller(integral=True).to_control()
    loop = control.feedback(plant, system, sign=1)
    weather, room = plant.input_labels[1], plant.output_labels[0]
    peer = control.interconnect([plant, system], inputs=weather, outputs=room, check_unused=False)
    steps = np.arange(200)
    found, expected = (control.step_response(s, steps).outputs for s in (loop[room, weather], peer))
    np.testing.assert_allclose(found, expected, atol=1e-9)
    assert abs(found[-1]) < 0.01 * np.abs(found).max()
