"""Promised beside realized, and what has changed."""

import copy
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import lqinfer as lq
from tests.systems.monitored_loops import LINEAR_LOOPS, Change, fitted, nonlinear_under
from tests.systems.nonlinear_plants import NONLINEAR_PLANTS
from tests.systems.real_plants import real_plants
from tests.systems.varying_plants import dosing, portfolio

ONE, TWO = LINEAR_LOOPS["one state"], LINEAR_LOOPS["two noisy loops"]


@cache
def tuned(name):
    est = LINEAR_LOOPS[name].fit(0)
    return est, est.controller(integral=True)


def row(found, quantity):
    return [found[name].sel(quantity=quantity).item() for name in ("estimate", "lower", "upper")]


def marked(found):
    return found["quantity"].values[found["changed"].values].tolist()


def test_both_costs_are_on_the_noisy_readings():
    """Against the logs' own sum, and the true loop's Lyapunov equation."""
    est, K, rows = TWO.fit(0, rows=4000), np.diag([1.0, 0.5]), 3000
    logs = TWO.run(lambda t, y: -K @ y, rows, 1)
    found, (y, u, *_) = est.monitor(logs, K), logs.transitions()
    by_hand = (np.sum(y**2) + np.sum(np.diff(u, axis=0) ** 2)) / len(y)
    assert row(found, "realized")[0] == pytest.approx(by_hand)
    F, G, sensors = TWO.A - TWO.B @ K, -TWO.B @ K, TWO.sensor_noise**2 * np.eye(2)
    X = linalg.solve_discrete_lyapunov(F, TWO.noise**2 * np.eye(2) + G @ sensors @ G.T)
    Y, next_y = X + sensors, F @ X + G @ sensors
    truth = np.trace(Y) + 2 * np.trace(K @ (Y - next_y) @ K.T)
    assert row(found, "promised")[0] == pytest.approx(truth, rel=0.04)
    assert row(found, "realized")[1] < truth < row(found, "realized")[2]
    assert found.verdict == "yes" and found.cost == "per step"


@pytest.mark.parametrize(
    ("change", "quantity", "size"),
    [
        (Change(gain=0.7), "gain of u0", -0.3),
        (Change(gain=1.4, onset=0.5), "gain of u0", 0.4),
        (Change(delay=2), "dead time of u0", 2),
        (Change(load=1, onset=0.5), "load at u0", 1),
        (Change(offset=1, onset=0.5), "sensor offset of y0", 1),
        (Change(stuck=True, onset=0.9), "stuck sensor of y0", 100),
        (Change(sensor_noise=0.2), "noise of y0", 1),
    ],
)
def test_a_change_is_named_and_measured(change, quantity, size):
    est, controller = tuned("two noisy loops")
    logs, targets = TWO.under(controller, 0, change)
    found = est.monitor(logs, controller, targets)
    assert found.verdict == "no" and marked(found) == [quantity]
    assert row(found, quantity)[0] == pytest.approx(size, rel=0.25)


def test_a_gain_that_all_actions_lose_is_shown_for_each():
    est, controller = tuned("two noisy loops")
    logs, targets = replace(TWO, B=0.7 * TWO.B).under(controller, 0)
    found = est.monitor(logs, controller, targets)
    assert marked(found) == ["gain of u0", "gain of u1"] and "every action" in found.reasons
    assert [row(found, name)[0] for name in marked(found)] == pytest.approx([-0.3] * 2, abs=0.07)


def test_a_quiet_loop_says_how_little_it_shows():
    est, gentle = tuned("two noisy loops")[0], 0.05 * np.eye(2)
    found = est.monitor(TWO.run(lambda t, y: -gentle @ y, 300, 0), gentle)
    assert found.verdict == "yes" and "too quiet to show much" in found.reasons
    assert est.monitor(TWO.run(lambda t, y: -gentle @ y, 15, 0), gentle).verdict == "not yet"


def test_set_points_in_every_form_and_the_memory_left_alone():
    est, controller = tuned("one state")
    logs, targets = ONE.under(controller, 0, rows=120)
    controller = copy.deepcopy(controller)
    controller.step([3.0])
    twin, expected = copy.deepcopy(controller), est.monitor(logs, controller, targets)
    column = targets[:, 0]
    for form in (column, {"y0": column}, pd.DataFrame({"y0": column}), pd.Series(column)):
        assert est.monitor(logs, controller, form).identical(expected)
    assert expected.verdict == "yes" and controller.step([4.0]) == twin.step([4.0])
    forgotten = est.monitor(logs, controller)
    assert forgotten.verdict == "no" and "give reference=" in forgotten.reasons


def test_limits_preview_bad_readings_and_a_log_that_starts_late():
    est = tuned("one state")[0]
    controller = est.controller(integral=True, limits=(3, 7), rate_limits=0.3)
    running, targets = copy.deepcopy(controller), ONE.targets(600, moving=True)

    def act(t, y):
        y[0] = 9999 if t == 300 else y[0]
        return running.step(y, reference=targets[t : t + 10])

    frame = ONE.run(act, 600, 0).to_frame()
    logs = lq.Trajectories(frame[["y0"]].values[150:], frame[["u0"]].values[150:-1], ["y0"], ["u0"])
    found = est.monitor(logs, controller, targets[150:])
    assert found.verdict == "yes" and "set aside 1 of" in found.reasons


@pytest.mark.parametrize(
    ("at_once", "scans", "way"),
    [(1, 1, "at once"), (0.5, 1, "trapezoidal"), (1, 4, "scans faster")],
)
@pytest.mark.parametrize("kp", [1.0, 1.6])
def test_a_pid_block_may_integrate_in_its_own_way(at_once, scans, way, kp):
    def run(act, scans):
        generator, x, rows, a = np.random.default_rng(scans), 0.0, [], 0.9 ** (1 / scans)
        for t in range(400 * scans):
            y = x + 0.05 * generator.normal()
            rows.append((y, act(t // scans, y)))
            x = a * x + (1 - a) * rows[-1][1]
        readings, actions = np.array(rows)[::scans].T
        return lq.Trajectories(readings, actions[:-1])

    def block(t, y):
        errors.append(steps[t] - y)
        return kp * (errors[-1] + (sum(errors[:-1]) + at_once * errors[-1]) / (5 * scans))

    steps, errors = np.tile([0.0, 1.0], 4).repeat(50), []
    cost = lq.QuadraticCost.from_tolerances(1, moves=1)
    est = fitted(cost, run(lambda t, y: 3 * steps[t], 1), 0)
    found = est.monitor(run(block, scans), lq.PID(kp=1, ti=5), steps)
    assert (
        (found.actions == "own") == (way in found.reasons) == (found.verdict != "no") == (kp == 1)
    )


@pytest.mark.parametrize("seed", range(2))
def test_a_fast_loop_that_scans_between_the_rows_is_still_its_own(seed):
    """With an integral time of one row, the noise of the scans between moves each action most."""
    generator, steps = np.random.default_rng(seed), np.tile([0.0, 1.0], 4).repeat(50)

    def run(scans, closed):
        x, integral, rows, a = 0.0, 0.0, [], 0.4 ** (1 / scans)
        for target in steps.repeat(scans):
            y = x + 0.05 * generator.normal()
            integral += (target - y) / scans
            rows.append((y, 0.5 * (target - y + integral) if closed else 3 * target))
            x = a * x + (1 - a) * rows[-1][1]
        readings, actions = np.array(rows)[::scans].T
        return lq.Trajectories(readings, actions[:-1])

    est = fitted(lq.QuadraticCost.from_tolerances(1, moves=1), run(1, False), 0)
    found = est.monitor(run(10, True), lq.PID(kp=0.5, ti=1), steps)
    assert found.actions == "own" and found.verdict != "no"


def test_bad_input_is_refused():
    est, controller = tuned("one state")
    logs, targets = ONE.under(controller, 0, rows=50)
    for arguments, message in (
        ((logs, controller, targets[:7]), "one for each of the logs' 50 rows"),
        ((logs, controller, np.inf), "infinite"),
        ((logs, controller, "SP"), "disturbances="),
        ((logs, controller, {"y7": 1}), "y7"),
        ((logs, tuned("two noisy loops")[1]), "the controller is for the columns"),
        ((TWO.log(0, 50), controller), "y1"),
        ((ONE.log(0, 2), controller), "too short"),
    ):
        with pytest.raises(ValueError, match=message):
            est.monitor(*arguments)


@pytest.mark.parametrize("plant", [portfolio(), dosing()], ids=["step", "episode"])
def test_coefficients_that_vary_as_they_did_are_no_change(plant):
    est, K = fitted(plant.cost, plant.logs(0), 0), 1.5 * plant.logged
    later = replace(plant, logged=K, exploration=0, n_episodes=100)
    found = est.monitor(later.logs(1), K)
    assert isinstance(est.model_, lq.RandomCoefficients) and found.cost == "per episode"
    assert found.verdict == "yes"
    assert row(found, "promised")[1] < row(found, "realized")[0] < row(found, "promised")[2]
    if plant.per == "episode":
        weaker = replace(later, table=plant.table * [1, 0.6])
        assert marked(est.monitor(weaker.logs(1), K)) == ["gain of u0"]


@pytest.mark.slow
def test_intervals_are_as_wide_as_their_errors():
    """Intervals of one standard error, with a fresh fit for each run."""
    K, plant = np.ones((1, 1)), replace(dosing(0), horizon=4, R=1, n_episodes=40)
    later, errors = replace(plant, logged=K, exploration=0, n_episodes=20, start=(2, 0)), []
    for seed in range(300):
        oracle = lq.ExactOracle(plant.cost, lq.LeastSquares())
        est = lq.BootstrapPGEstimator(oracle, n_replicas=100, random_state=seed)
        x, u = later.arrays([seed, 1])
        found = est.fit(plant.logs([seed, 0])).monitor(lq.Trajectories(x, u), K, alpha=0.3173)
        (_, low, high), (real, _, most) = row(found, "promised"), row(found, "realized")
        errors.append((2 * real - low - high) / (high - low))
        each = np.sum(x**2, axis=(1, 2)) + np.sum(u**2, axis=(1, 2))
        student = stats.t.isf(0.3173 / 2, 19) * stats.sem(each)
        assert real * np.log(most / real) == pytest.approx(student, rel=0.07)
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(1, abs=0.08)


@pytest.mark.slow
def test_a_nonlinear_plant_is_not_taken_for_a_changed_one():
    plant = NONLINEAR_PLANTS["tanks"]
    before = plant.log("pi", 0)
    est = fitted(plant.cost("gentle"), before, 0)
    controller = est.controller(law=lq.PID(plant.kp, plant.ti), limits=plant.limits)
    for gain, expected in ((1, []), (0.7, ["gain of pump"])):
        logs, targets = nonlinear_under(plant, controller, before, 0, gain)
        assert marked(est.monitor(logs, controller, targets)) == expected


@pytest.mark.slow
def test_a_real_hair_dryer_that_loses_power(shared):
    plant = real_plants(shared)["Hair dryer"]
    est, (y, u) = fitted(plant.cost(), plant.halves()[0], 0), plant.tables[0][500:].T
    for gain, expected in ((1, []), (0.7, ["gain of u0"])):
        logs = plant.logs([np.column_stack([y, u.mean() + (u - u.mean()) / gain])])
        found = est.monitor(logs, np.zeros((1, 1)))
        assert marked(found) == expected and found.actions == "foreign"
