"""A historian's straight lines are named, and smooth or coarse readings are not."""

import numpy as np
import pytest
from scipy.io import loadmat

import lqinfer as lq
from tests.helpers import checks, estimator, unit_cost
from tests.systems.real_plants import real_logs
from tests.systems.unexcited import compressed, logged
from tests.systems.working_plants import Plant, S

NAME = "interpolation"
STEPS = [None, np.float32, 0.01, 1 / 256]
HONEST = {
    "noisy": S,
    "noise near the rounding": S.but(noise=0.02, hold=50),
    "noise under the rounding": S.but(noise=0, sensor=0.004, hold=50),
    "noise-free": S.but(noise=0, hold=30),
    "slow and noise-free": Plant(0.995, 0.1, hold=40, delay=7, rows=3000),
    "sampled fast": Plant(0.999, 0.005, noise=0.001, hold=200, rows=5000),
    "integrator": Plant(1.0, 0.5, hold=10),
    "integrator with two actions": Plant(1.0, [[0.5, 0.2]], hold=25, delay=3),
    "wandering load": Plant(0.98, 0.1, load=0.02, hold=100, rows=3000),
}


def fit(data, model):
    cost = unit_cost(len(data.state_names), len(data.action_names), None)
    return estimator(cost, model, n_replicas=50 if model else 400).fit(data)


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("plant", [S, S.but(hold=10), S.but(hold=100), S.but(noise=0.02, hold=50)])
def test_straight_lines_are_named(plant, step):
    for seed in range(3):
        y, u = plant.log(seed)
        assert NAME in checks(fit(logged(compressed(y[:, 0], 0.3), u, step), lq.LeastSquares()))


def test_the_default_gives_the_cure_and_no_yes():
    y, u = S.log(0)
    est = fit(logged(compressed(y[:, 0], 0.3), u, 0.01), None)
    assert checks(est) == {NAME} and "raw values" in " ".join(str(est.summary()).split())
    assert est.assess(est.controller()).attrs["verdict"] != "yes"


@pytest.mark.parametrize("step", [*STEPS, 0.1])
@pytest.mark.parametrize("kind", HONEST)
def test_honest_readings_are_not(kind, step):
    for seed in range(3):
        assert NAME not in checks(fit(logged(*HONEST[kind].log(seed), step), lq.LeastSquares()))


def test_real_logs_are_not_interpolated(shared):
    emps = loadmat(shared / "emps/DATA_EMPS.mat")
    evaporator = np.loadtxt(shared / "daisy/evaporator.dat")
    others = logged(emps["qm"], emps["vir"]), logged(evaporator[:, 3:], evaporator[:, :3])
    for data in [*(logs for _, logs, _ in real_logs(shared)), *others]:
        assert NAME not in checks(fit(data, lq.LeastSquares()))
