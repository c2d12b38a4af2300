"""A controller follows a moving reference, and acts early on what is to come."""

import copy

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import lqinfer as lq
from tests.controllers.helpers import fit, settled
from tests.systems import servo
from tests.systems.loop_systems import oscillator

Q, R = np.diag([1.0, 0.3]), 0.1


@pytest.fixture(scope="module")
def logs():
    return oscillator().logs(1, 600, seed=0)


def best_first_action(model, x, targets, action_targets):
    """Of the plan with the least cost, by least squares."""

    def misses(actions):
        state, rows = x, []
        for u, target, level in zip(actions, targets, action_targets, strict=False):
            rows += [*np.sqrt(Q) @ (state - target), R**0.5 * (u - level)]
            state = model.A @ state + model.B[:, 0] * u + model.intercept
        return np.array([*rows, *np.sqrt(Q) @ (state - targets[-1])])

    idle = misses(np.zeros(steps := len(targets) - 1))
    return linalg.lstsq(np.transpose([misses(u) - idle for u in np.eye(steps)]), -idle)[0][0]


@pytest.mark.parametrize(
    ("horizon", "options"),
    [(None, {}), (None, {"integral": True}), (12, {}), (12, {"receding": True})],
)
def test_a_preview_gives_the_first_action_of_the_best_plan(logs, horizon, options):
    est = fit(logs, lq.LeastSquares(), Q=Q, R=R, horizon=horizon)
    model, controller = est.dynamics_, est.controller(**options)
    rows = np.random.default_rng(0).normal(size=(7, 2))
    targets = rows[np.minimum(np.arange((horizon or 80) + 1), 6)]
    rest, gain = np.linalg.solve(np.eye(2) - model.A, np.c_[model.intercept, model.B]).T
    # With integral action, an action is priced about the one that would hold that step's target.
    levels = (targets - rest) @ Q @ gain / (gain @ Q @ gain) * ("integral" in options)
    x = rest + 0.3 * gain
    if horizon and not options:
        controller.step(x)
        targets = targets[:-1]
    expected = best_first_action(model, x, targets, levels)
    assert controller.step(x, reference=rows)[0] == pytest.approx(expected, rel=1e-6)


def test_the_present_row_becomes_the_target_and_a_gap_stays_as_it_was(logs):
    controller = fit(logs, Q=Q).controller(integral=True)
    twin, given = copy.copy(controller), np.array([[1, np.nan], [np.inf, 2], [3, -1e300]])
    filled = pd.DataFrame({"x1": [0, 2, 2], "x0": [1, 1, 3]})
    assert controller.step([0, 0], reference=given) == twin.step([0, 0], reference=filled)
    assert controller.target.tolist() == [1, 0] and np.isnan(given[0, 1]) and given.flags.writeable
    twin.target = [1, 0]
    assert controller.step([0.1, 0]) == twin.step([0.1, 0])


def test_a_reference_is_held_without_offset_under_a_load(logs):
    controller = fit(logs, Q=np.diag([1, 0])).controller(integral=True)
    controller.step([0, 0], reference=[[1.5, 0], [2, 0]])
    assert settled(oscillator(), controller, [0, 0.3])[0][0] == pytest.approx(1.5)


@pytest.mark.parametrize("option", ["receding", "integral"])
@pytest.mark.parametrize(
    "path", [{"x_target": np.linspace([0, 0], [1, 0], 9)}, {"u_target": np.c_[:8.0]}]
)
def test_a_path_in_the_cost_is_refused_by_a_law_that_runs_for_ever(logs, option, path):
    est = fit(logs, lq.LeastSquares(), horizon=8, **path)
    with pytest.raises(ValueError, match="not a path.*reference="):
        est.controller(**{option: True})


def test_a_controller_made_for_a_path_takes_no_other(logs):
    est = fit(logs, lq.LeastSquares(), horizon=8, x_target=np.linspace([0, 0], [1, 0], 9))
    with pytest.raises(lq.NotAvailableError, match="follows a path"):
        est.controller().step([0, 0], reference=[1, 0])


def test_a_motor_follows_a_path_better_than_the_best_pid():
    oracle = lq.ExactOracle(servo.COST, lq.LeastSquares(lags=4))
    est = lq.BootstrapPGEstimator(oracle, n_replicas=200, random_state=0).fit(servo.logs(0))
    controller = est.controller(limits=(-servo.VOLTS, servo.VOLTS), integral=True)
    (error, cost), (pid_error, pid_cost) = servo.following(controller, 50, 1), servo.best_pid(1)
    assert error < pid_error and cost < pid_cost and not controller.set_aside
    assert servo.following(controller, 1, 1)[0] > 5 * error
