"""A controller does, from raw readings, what the mathematics says."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize

import lqinfer as lq
from tests.controllers.helpers import fit, settled
from tests.systems.loop_systems import (
    Building,
    Heater,
    LinearPlant,
    Pendulum,
    closed_run,
    dean_plant,
    heater_logs,
    oscillator,
    pendulum_logs,
)


@pytest.fixture(scope="module")
def logs():
    return oscillator().logs(1, 600, seed=0)


@pytest.fixture(scope="module")
def building():
    cost = {"Q": np.diag([1, 0]), "R": 0.001, "x_target": [21, 0], "u_target": 5}
    return fit(Building(1500, seed=0).logs(), lq.LeastSquares(lags=2), **cost)


def test_steps_follow_the_stages_and_end_with_the_horizon(fitted):
    controller, states = fitted.controller(), np.random.default_rng(0).normal(size=(10, 4))
    for _ in range(2):
        for t, x in enumerate(states):
            assert controller.step(x) == pytest.approx(fitted.predict(x, t), abs=1e-12)
        with pytest.raises(ValueError, match="horizon of 10 steps is over.*receding=True"):
            controller.step(states[0])
        controller.reset()
    receding = fitted.controller(receding=True)
    for x in [*states, *states]:
        assert receding.step(x) == pytest.approx(fitted.predict(x, 0), abs=1e-12)
    assert np.array_equal(controller.gain, fitted.gain_)
    assert receding.gain.shape == fitted.gain_.shape


@pytest.mark.parametrize(("lags", "delay"), [(3, 0), (2, 2)])
def test_it_keeps_past_readings_and_limited_actions(logs, lags, delay):
    est = fit(logs, lq.LeastSquares(lags=lags, delay=delay), x_target=[1, 0])
    controller, actions = est.controller(limits=(-0.4, 0.5)), []
    readings = np.random.default_rng(0).normal(size=(40, 2))
    for t, y in enumerate(readings):
        actions.append(controller.step(y))
        if t > 4:
            past = [readings[t - k] for k in range(lags)] + actions[-2 : -1 - lags - delay : -1]
            expected = np.clip(est.predict(np.concatenate(past)), -0.4, 0.5)
            assert actions[-1] == pytest.approx(expected, abs=1e-10)


def test_it_runs_the_fitted_kalman_filter_and_skips_missed_readings():
    est = fit(oscillator(d=1, sensor=0.2).logs(1, 1500, seed=0), lq.HiddenState(order=2))
    model, controller = est.dynamics_, est.controller(limits=(-0.3, 0.3))
    L, M, x = model.filter.predictor_gain, model.filter.correction_gain, np.zeros(2)
    readings = np.random.default_rng(0).normal(size=(150, 1))
    readings[5::7] = np.nan
    for t, y in enumerate(readings):
        action, surprise = controller.step(y), np.nan_to_num(y - x[:1])
        if t > 100:
            assert action == pytest.approx(np.clip(est.predict(x + M @ surprise), -0.3, 0.3))
        x = model.A @ x + model.B @ action + model.intercept + L @ surprise


def test_time_varying_dynamics_run_to_the_horizon_only(system):
    est = lq.BootstrapPGEstimator(
        lq.ExactOracle(system.cost, lq.LeastSquares(time_varying=True)), n_replicas=200
    ).fit(system.sample(100, random_state=0))
    controller = est.controller()
    for t, x in enumerate(np.random.default_rng(0).normal(size=(10, 4))):
        assert controller.step(x) == pytest.approx(est.predict(x, t))
    found = est.assess(est.controller(cautious=True, limits=(-3, 3)), baseline=0.1)
    assert "spectral_radius" not in found["quantity"]
    assert found["lower"].sel(quantity="saving") > 0
    for option in ("receding", "integral"):
        with pytest.raises(ValueError, match="time-varying"):
            est.controller(**{option: True})


@pytest.mark.parametrize("horizon", [None, 6])
def test_a_new_target_gives_the_law_of_a_fit_with_that_target(logs, horizon):
    cost = {"horizon": horizon, "discount": 0.95, "N": [[0.1], [0.2]], "u_target": 0.3}
    controller = fit(logs, x_target=[1, 0], **cost).controller()
    other = fit(logs, x_target=[-2, 3], **cost)
    controller.step([0, 0])
    controller.target = {"x1": 3, "x0": -2}
    assert controller.target.tolist() == [-2, 3]
    for t in range(1, 6):
        assert controller.step([t, 1]) == pytest.approx(other.predict([t, 1], t))


@pytest.mark.parametrize("seed", range(8))
def test_integral_action_leaves_no_offset_under_any_constant_load(seed):
    """Whatever the numbers of readings and actions, and with a model that is not exact."""
    generator = np.random.default_rng(seed)
    d, p = 1 + seed % 3, 1 + seed // 3
    A = generator.normal(size=(d, d))
    A *= 0.7 / np.abs(np.linalg.eigvals(A)).max()
    plant = LinearPlant(A, generator.normal(size=(d, p)), 0.02, d)
    held, target = np.arange(d) < p, generator.normal(size=d)
    model = lq.LeastSquares(lags=1 + seed % 2)
    moves = {"R_move": 0.5} if seed % 4 == 0 else {}
    est = fit(plant.logs(1, 500, seed), model, Q=np.diag(held * 1.0), x_target=target, **moves)
    controller = est.controller(integral=True, cautious=seed == 5)
    readings, _ = settled(plant, controller, generator.normal(size=d), 1500)
    assert readings[held] == pytest.approx(target[held], abs=1e-5)


def test_with_more_targets_than_actions_q_weighs_the_misses():
    plant, Q, target = oscillator(), np.diag([1.0, 4.0]), np.array([2.0, -1.0])
    plant.noise = 1e-4
    readings, _ = settled(
        plant, fit(plant.logs(1, 300, 0), Q=Q, x_target=target).controller(integral=0.2)
    )
    gain = np.linalg.solve(np.eye(2) - plant.A, plant.B)[:, 0]
    assert readings == pytest.approx(gain * (gain @ Q @ target) / (gain @ Q @ gain), abs=5e-3)


def test_nothing_winds_up_at_a_limit(logs):
    est, plant = fit(logs, Q=np.diag([1, 0]), x_target=[9, 0]), oscillator()
    first_moves = []
    with pytest.warns(lq.ModelWarning, match="cannot be held.*'u0' at 3"):
        controllers = {n: est.controller(limits=(-1, 1), integral=True) for n in (200, 2000)}
    for steps, controller in controllers.items():
        readings, action = settled(plant, controller, steps=steps)
        assert action == 1
        controller.target = 0
        first_moves.append(controller.step(readings))
    assert first_moves[0] == pytest.approx(first_moves[1]) and first_moves[0] < 0
    with pytest.warns(lq.ModelWarning, match="cannot be held"):
        controller.target = [-9, 0]


def test_a_takeover_at_the_target_does_not_move_the_action(logs):
    est = fit(logs, lq.LeastSquares(lags=2), Q=np.diag([1, 0]), x_target=[2, 0])
    controller = est.controller(integral=True)
    readings, action = settled(oscillator(), controller, load=[0, 0.4])
    controller.reset()
    assert abs(controller.step(readings) - action) > 0.3
    controller.reset(action)
    assert controller.step(readings) == pytest.approx(action, abs=0.03)


def test_a_sensor_that_reports_late_starts_the_controller_afresh(logs):
    late, prompt = (fit(logs, lq.LeastSquares(lags=2)).controller() for _ in range(2))
    assert np.isfinite(late.step([np.nan, np.nan])).all()
    assert late.step([3, 1]) == pytest.approx(prompt.step([3, 1]))


@pytest.mark.parametrize("horizon", [None, 12])
def test_a_forecast_gives_the_first_action_of_the_best_plan(building, horizon):
    cost = copy.deepcopy(building.oracle.cost).set_params(horizon=horizon, discount=0.9)
    est = building.with_cost(cost)
    model, controller = est.dynamics_, est.controller()
    past = est.get_results()._ensemble.ensemble.E_past[0, 0, 0]
    before = controller.step([20, 27], [8.0])
    steps, forecast = horizon - 1 if horizon else 150, [3.0, 1.0, np.nan, -2.0, 6.0]
    weather = np.array([8, 3, 1, 1, -2] + [6] * steps, dtype=float)[:, None]

    def misses(actions):
        x, rows = np.array([20.5, 28, 20, 27, *before]), []
        for t, u in enumerate(actions):
            rows += [0.9 ** (t / 2) * (x[0] - 21), 0.9 ** (t / 2) * 0.001**0.5 * (u - 5)]
            x = model.A @ x + model.B[:, 0] * u + model.intercept
            x += model.E @ (weather[t + 1] - model.disturbance_mean)
            x += past @ (weather[t] - weather[t + 1])
        return np.array([*rows, 0.9 ** (steps / 2) * (x[0] - 21)])

    idle = misses(np.zeros(steps))
    plan = linalg.lstsq(np.transpose([misses(u) - idle for u in np.eye(steps)]), -idle)[0]
    assert controller.step([20.5, 28], forecast)[0] == pytest.approx(plan[0], rel=1e-6)


@pytest.mark.parametrize("integral", [False, True])
def test_a_weather_forecast_lowers_the_cost(building, integral):
    def cost(rows):
        controller = building.controller(limits=(0, 30), integral=integral)
        states, heat = Building(1000, seed=1).run(lambda x, ahead: controller.step(x, ahead[:rows]))
        return np.mean((states[:, 0] - 21) ** 2 + 0.001 * (heat[:, 0] - 5) ** 2)

    assert cost(24) < 0.8 * cost(1)


def test_the_heater_holds_its_targets_in_a_warmer_room():
    est = fit(heater_logs(0), lq.HiddenState(), R=0.01 * np.eye(2), x_target=[50, 40])
    controller = est.controller(limits=(0, 100), integral=True)
    temperatures, power = closed_run(Heater(room=25, seed=1), controller, 700)
    assert np.abs(temperatures[300:].mean(axis=0) - [50, 40]).max() < 0.02
    assert (temperatures.max(axis=0) - [50, 40]).max() < 1.5
    assert power.min() >= 0 and power.max() == 100


def test_the_pendulum_holds_its_target_under_a_load():
    est = fit(pendulum_logs(0), lq.HiddenState(), R=10, R_move=10, x_target=15)
    controller = est.controller(limits=(-2.5, 2.5), integral=True)
    controller.reset(action=0)
    angles, _ = closed_run(Pendulum(load=0.3, seed=1), controller, 600)
    assert abs(angles[200:].mean() - 15) < 0.05 and angles.max() < 16.5


def test_a_cost_on_moves_has_the_optimum_of_the_whole_plan():
    plant, x, path = oscillator(), np.array([2.0, -1.0]), np.linspace(0.5, 1, 5)[:, None]
    cost = lq.QuadraticCost(Q=np.eye(2), R=0.1, R_move=3, horizon=5, u_target=path, x_target=1)

    def total(actions):
        states = [x]
        for u in actions:
            states.append(plant.A @ states[-1] + plant.B[:, 0] * u)
        levels = ((np.array(states) - 1) ** 2).sum() + 0.1 * ((actions - path[:, 0]) ** 2).sum()
        return levels + 3 * (np.diff(actions, prepend=0.5) ** 2).sum()

    best, dynamics = optimize.minimize(total, np.zeros(5)), lq.LinearDynamics(plant.A, plant.B)
    solved = lq.solve_riccati(dynamics, cost)
    found = lq.policy_cost(
        dynamics, cost, solved.gain, feedforward=solved.feedforward, initial_mean=x
    )
    assert found == pytest.approx(best.fun)
    plant.noise = 1e-6
    for lags in (1, 2):
        est = lq.BootstrapPGEstimator(lq.ExactOracle(cost, lq.LeastSquares(lags=lags)))
        est.fit(plant.logs(1, 200, 0) if lags == 1 else oscillator().logs(1, 200, 0))
        assert list(est.conf_int()["state"].values).count("u0[t-1]") == 1
        assert est.gain_ == pytest.approx(lq.solve_riccati(est.dynamics_, cost).gain)
        if lags == 1:
            assert est.controller().step(x)[0] == pytest.approx(best.x[0], abs=1e-4)
    with pytest.raises(ValueError, match="R_move is for a model fitted to logs"):
        lq.BootstrapPGEstimator(lq.ExactOracle(cost, dynamics)).fit(plant.logs(20, 5, 0))


@pytest.mark.parametrize("model", [lq.LeastSquares(), lq.HiddenState(order=2)], ids=repr)
def test_a_fit_with_a_cost_on_moves_makes_every_statement(model, tmp_path):
    logs = oscillator(sensor=0.1).logs(1, 600, 0)
    est = fit(logs, model, R_move=2)
    assert est.score(logs) == pytest.approx(fit(logs, model).score(logs))
    assert "u0[t-1]" in est.summary(full=True).as_text()
    est.save(tmp_path / "fit.nc")
    assert np.array_equal(lq.load(tmp_path / "fit.nc").gain_, est.gain_)
    optimum = est.optimal_cost()
    assert optimum["lower"] < est.assess(est.controller())["estimate"][0] < optimum["upper"]


@pytest.mark.slow
def test_cautious_gains_stabilize_where_plain_ones_do_not():
    plant, stable = dean_plant(), np.zeros(2)
    for seed in range(12):
        est = fit(plant.logs(10, 6, seed), lq.LeastSquares(fit_intercept=False), Q=1e-3 * np.eye(3))
        gains = est.gain_[0], est.controller(cautious=True).gain[0]
        stable += [np.abs(np.linalg.eigvals(plant.A - K)).max() < 1 for K in gains]
    assert stable[0] <= 8 and stable[1] >= 11


@pytest.mark.parametrize("horizon", [None, 4])
def test_cautious_gains_minimize_the_mean_cost_and_approach_the_plain_ones(horizon):
    model = lq.LeastSquares(fit_intercept=False)
    est = fit(oscillator().logs(12, 4, 0, first=1), model, n_replicas=40, horizon=horizon, R=0.1)
    plants = est.get_results()._ensemble.ensemble
    controller = est.controller(cautious=True)

    def mean_cost(gain):
        costs = [
            lq.policy_cost(
                lq.LinearDynamics(A, B),
                est.oracle.cost,
                gain.reshape(est.gain_.shape),
                initial_cov=plants.initial_cov[0],
                noise_cov=plants.noise_cov[0],
            )
            for A, B in zip(plants.A[:21], plants.B[:21], strict=True)
        ]
        return np.mean(costs if horizon else np.log(costs))

    assert mean_cost(controller.gain) < mean_cost(est.gain_)
    ample = fit(oscillator().logs(5000, 4, 0, first=1), horizon=horizon, R=0.1)
    assert ample.controller(cautious=True).gain == pytest.approx(ample.gain_, abs=5e-3)


def test_fits_without_logs_give_a_controller_or_a_reason(system):
    known = lq.BootstrapPGEstimator(
        lq.ExactOracle(system.cost, system.dynamics), n_replicas=200, random_state=0
    )
    costs_only = lq.BootstrapPGEstimator(lq.ZerothOrderOracle(), n_replicas=200, random_state=0)
    for est in (known.fit(system), costs_only.fit(system)):
        controller, x = est.controller(limits=(-2, None)), np.array([5.0, 2, 8, 5])
        assert controller.step(x) == pytest.approx(np.maximum(est.predict(x), -2))
        assert controller.step(x / 9) == pytest.approx(est.predict(x / 9, 1))
        with pytest.raises(lq.NotAvailableError, match="cautious gains"):
            est.controller(cautious=True)
    assert known.assess(known.controller())["estimate"][0] == pytest.approx(182.7, rel=0.02)
    with pytest.raises(lq.NotAvailableError, match="no model"):
        costs_only.assess(controller)
    assert known.assess(controller)["estimate"][0] > 182


def test_a_saved_controller_goes_on_where_it_stopped(building, tmp_path):
    controller = building.controller(limits=(0, 30), integral=True)
    controller.step([20, 27], 4)
    controller.target = [22, 0]
    controller.save(tmp_path / "controller")
    twins = [lq.Controller.load(tmp_path / "controller"), copy.copy(controller)]
    twins.append(pickle.loads(pickle.dumps(controller)))
    for y in np.random.default_rng(0).normal([22, 30], 0.1, (5, 2)):
        action = controller.step(y)
        assert all(twin.step(y) == action for twin in twins)
    assert repr(twins[0]) == repr(controller) and twins[0].to_c("a") == controller.to_c("a")
    building.save(tmp_path / "fit.nc")
    (tmp_path / "cut").write_bytes((tmp_path / "controller").read_bytes()[:-200])
    for name in ("fit.nc", "cut"):
        with pytest.raises(ValueError, match="damaged, or was not written by Controller.save"):
            lq.Controller.load(tmp_path / name)


def test_labeled_input_is_matched_by_name(building):
    frame = pd.DataFrame({"wind": [9.0, 9.0], "outdoors": [4.0, 2.0]})
    expected = building.controller().step([20, 27], [[4.0], [2.0]])
    for readings in (
        {"floor": 27, "room": 20},
        pd.Series({"time": "noon", "floor": 27, "room": 20}),
    ):
        assert building.controller().step(readings, frame) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: c.step([20.0]), "measured must hold 2 values"),
        (lambda c: c.step([[20, 27], [20, 27]]), "measured must hold 2 values"),
        (lambda c: c.step(["hot", 27]), "measured must be real numbers"),
        (lambda c: c.step([20, 27], 3, reference=[22]), "reference must hold 2 values"),
        (lambda c: c.step([20, 27], 3, reference=[22, 0], applied=[1, 2]), "applied must hold 1"),
        (lambda c: c.step({"room": 20}), "no value in measured for 'floor'"),
        (lambda c: c.step([20, 27], [[1, 2]]), "disturbances must hold 1 values"),
        (lambda c: setattr(c, "target", [1e300, 0]), "far beyond anything that could be read"),
        (lambda c: c.to_c("heater", dtype="half"), "dtype must be"),
        (lambda c: c.reset([1, 2]), "action must hold 1 values"),
        (lambda c: setattr(c, "target", [1, np.nan]), "target holds NaN"),
        (lambda c: c.to_c("my heater"), "C identifier"),
    ],
)
def test_bad_input_leaves_the_memory_alone(building, call, message):
    controller = building.controller(integral=True)
    controller.step([19, 26], 5)
    twin = copy.copy(controller)
    with pytest.raises(ValueError, match=message):
        call(controller)
    assert controller.step([20, 27]) == twin.step([20, 27])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"limits": (1, 0)}, "limits of 'u0' are crossed"),
        ({"limits": (0, [1, 2])}, r"limits must be \(low, high\)"),
        ({"limits": 3}, r"limits must be \(low, high\)"),
        ({"limits": (np.nan, 1)}, r"limits must be \(low, high\)"),
        ({"rate_limits": 0}, "rate_limits of 'u0' are 0, so it could never move"),
        ({"rate_limits": (-1, 1)}, "rate_limits must be a number, or one for each"),
        ({"rate_limits": np.nan}, "rate_limits must be a number, or one for each"),
        ({"integral": 2}, "integral must be True, False, or the share"),
        ({"cautious": "yes"}, "cautious must be True or False"),
    ],
)
def test_bad_options_are_refused(logs, options, message):
    with pytest.raises(ValueError, match=message):
        fit(logs).controller(**options)


def test_integral_action_is_refused_where_actions_have_no_lasting_effect():
    """A speed cannot be held away from zero when the position is tied to a spring."""
    plant = LinearPlant(np.array([[1, 0.2], [-0.3, 0.7]]), np.array([[0], [0.5]]), 0.1, 2)
    logs, cost = plant.logs(1, 500, 0), {"Q": np.diag([0, 1]), "x_target": [0, 1]}
    with pytest.raises(ValueError, match="integral action is not safe.*integral=False"):
        fit(logs, **cost).controller(integral=True)
    pinned = lq.LeastSquares(known_A=[[1, 0.2], [np.nan] * 2], known_B=[[0], [np.nan]])
    with pytest.raises(ValueError, match="integral action is not possible"):
        fit(logs, pinned, **cost).controller(integral=True)


def test_a_late_sensor_does_not_wipe_the_learned_load(logs):
    controller, plant = (
        fit(logs, Q=np.diag([1, 0]), x_target=[2, 0]).controller(integral=True),
        oscillator(),
    )
    x, actions = np.zeros(2), []
    for t in range(301):
        actions.append(controller.step([x[0], x[1] if t == 300 else np.nan]))
        x = plant.A @ x + plant.B @ actions[-1] + [0, 0.8]
    assert actions[-1] == pytest.approx(actions[-2], abs=0.1)


def test_cautious_gains_agree_with_plain_ones_after_a_fixed_start():
    plant = LinearPlant(np.array([[0.9]]), np.array([[0.5]]), 0.03, 1)
    est = fit(plant.logs(1, 1200, 0), lq.LeastSquares(lags=2), horizon=8, R=0.1, x_target=1)
    assert est.controller(cautious=True).gain == pytest.approx(est.gain_, abs=0.03)
