"""A user's PID runs as a textbook's does, and can be judged, printed, saved and exported."""

import control
import numpy as np
import pytest

import lqinfer as lq
from tests.controllers.test_export import Compiled
from tests.helpers import estimator
from tests.systems.working_plants import Plant

PERIOD = 5.0


@pytest.fixture(scope="module")
def tank():
    y, u = Plant(0.9, 0.2, noise=0.1, rows=400).log(0)
    logs = lq.Trajectories(y, u[:-1], ["level"], ["pump"], period=PERIOD)
    cost = lq.QuadraticCost(Q=1, R=0, R_move=1, horizon=None)
    return estimator(cost, lq.LeastSquares(), n_replicas=99).fit(logs)


def closed_run(controller, steps, reading=lambda t, y: y, y=0.0):
    path = []
    for t in range(steps):
        u = controller.step(reading(t, y))[0]
        path.append((y, u))
        y = 0.9 * y + 0.2 * u
    return np.transpose(path)


@pytest.mark.parametrize("seed", range(8))
def test_it_is_the_isa_form_in_the_logs_time(tank, seed):
    rng = np.random.default_rng(seed)
    kp, weight, ratio, bias = rng.normal(), rng.uniform(), rng.uniform(3, 20), rng.normal()
    ti, td = rng.uniform(10, 100) if seed % 4 else None, rng.uniform(0, 30) * (seed % 3 > 0)
    law = lq.PID(kp, ti, td, bias=bias, setpoint_weight=weight, derivative_filter=ratio)
    controller, integral, slope, before = tank.controller(law=law), bias, 0.0, None
    for y, r in rng.uniform(-0.3, 0.3, (60, 2)):
        lag = td / ratio
        slope = (lag * slope + (0 if before is None else y - before)) / (lag + PERIOD)
        expected = integral + kp * (weight * r - y - td * slope)
        assert controller.step(y, reference=r)[0] == pytest.approx(expected, abs=1e-10)
        integral, before = integral + kp * (r - y) * PERIOD / (ti or np.inf), y


def test_it_leaves_a_limit_as_soon_as_the_error_turns(tank):
    controller = tank.controller(law=lq.PID(1, 20, 3), limits=(-0.5, 0.5))
    controller.target = 2
    y, u = closed_run(controller, 2000)
    assert u[-1] == 0.5
    controller.target = y[-1] - 0.1
    assert controller.step(y[-1])[0] == pytest.approx(0.4)


def test_it_takes_over_without_a_bump_and_follows_manual_mode(tank):
    controller = tank.controller(law=lq.PID(2, 20, 3))
    controller.reset(0.7)
    assert controller.step(0.4)[0] == pytest.approx(0.7)
    for _ in range(200):
        action = controller.step(0.4, applied=-0.2)
    assert action[0] == pytest.approx(-0.2 - 2 * 0.4)


@pytest.mark.parametrize("td", [0, 4])
def test_a_dead_sensor_holds_the_action(tank, td):
    controller = tank.controller(law=lq.PID(1, 40, td, bias=0), limits=(-5, 5))
    _, u = closed_run(controller, 500, lambda t, y: y if t < 1 else np.nan, y=-0.5)
    assert u[0] == u[-1].round(9) == 0.5
    assert np.ptp(u) < (0.1 if td else 1e-9)


def test_it_is_judged_as_its_transfer_function_is(tank):
    z = control.tf([1, 0], [1], PERIOD)
    same = 0.8 * (1 + PERIOD / 30 / (z - 1) + 4 * (z - 1) / ((0.4 + PERIOD) * z - 0.4))
    law = lq.PID(0.8, 30, 4)
    found, expected = (tank.assess(tank.pid(), given) for given in (law, same))
    saving = {"quantity": "saving"}
    np.testing.assert_allclose(found["lower"].sel(saving), expected["lower"].sel(saving), rtol=1e-6)
    exported = tank.controller(law=law).to_control()
    np.testing.assert_allclose(exported(np.exp(0.3j)), -same(np.exp(0.3j)))


@pytest.mark.parametrize(("u_target", "weight"), [(0, 1), (50, 1), (50, 0.3)])
def test_its_integral_starts_at_the_action_that_holds_the_plant(u_target, weight):
    # At rest, level = 2 pump - 80.
    y, u = Plant(0.9, 0.2, noise=0.01, rows=400).log(0)
    logs = lq.Trajectories(y + 20, u[:-1] + 50, ["level"], ["pump"])
    cost = lq.QuadraticCost(Q=1, R=0, R_move=1, horizon=None, x_target=22, u_target=u_target)
    fit = estimator(cost, lq.LeastSquares(), n_replicas=99).fit(logs)
    run = fit.simulate(lq.PID(0.5, 8, setpoint_weight=weight), 40, initial_state=[18], noise=False)
    level, integral, path = 18.0, 49.0, []
    for _ in range(40):
        path.append((level, pump := integral + 0.5 * (18 + weight * (22 - 18) - level)))
        integral += 0.5 / 8 * (22 - level)
        level = 20 + 0.9 * (level - 20) + 0.2 * (pump - 50)
    np.testing.assert_allclose(run["estimate"], path, atol=0.1)
    assert fit.controller(law=lq.PID(0.5)).step(18) == pytest.approx(u_target + 2)


def test_settings_go_with_their_pairs(fitted):
    pairs = {"u1": "x0", "u0": "x3"}
    by_position = lq.PID([1, 2], [10, None], pairs=pairs, bias=0)
    by_name = lq.PID({"u0": 2, "u1": 1}, {"u0": None, "u1": 10}, pairs=pairs, bias=0)
    for law in (by_position, by_name):
        controller = fitted.controller(law=law)
        assert controller.step([0.1, 0, 0, 0.3]) == pytest.approx([-0.6, -0.1])
        assert controller.parameters["reading"].values.tolist() == ["x3", "x0"]
    one_loop = fitted.controller(law=lq.PID(1, pairs={"u1": "x0"}, bias={"u0": 4}))
    assert one_loop.step([0.1, 0, 0, 0]) == pytest.approx([4, -0.1])


def test_print_gives_both_forms(tank):
    text = str(tank.controller(law=lq.PID(-2, 40, 3)))
    rows = {row[3]: row for row in map(str.split, text.splitlines()) if row[0] == "pump"}
    values = {name: float(row[4]) for name, row in rows.items()}
    assert values == {"kp": -2, "ti": 40, "td": 3, "ki": -0.05, "kd": -6}
    assert "a step is 5" in text
    assert "td / 10" in text


def test_a_file_and_the_c_source_go_on_as_python_does(tank, tmp_path):
    controller = tank.pid(limits=(-0.5, 0.5), rate_limits=0.2)
    unit, rng = Compiled(controller.to_c("unit"), tmp_path), np.random.default_rng(0)
    assert unit.library.unit_self_test() == 0
    readings, action = np.where(rng.random(300) < 0.2, np.nan, rng.normal(0, 0.4, 300)), np.empty(1)
    for t, y in enumerate(readings):
        if t == 100:
            controller.save(tmp_path / "pid.npz")
            saved, controller = controller, lq.Controller.load(tmp_path / "pid.npz")
            assert controller.parameters.identical(saved.parameters)
            assert str(controller) == str(saved)
        unit("step", np.array([y]), None, action)
        assert controller.step(y) == pytest.approx(action, abs=1e-12)


@pytest.mark.parametrize(
    "settings",
    [
        *({"kp": bad} for bad in (None, np.nan, np.inf, "2", True, [], [[1]], 1j)),
        *({"ti": bad} for bad in (0, -1, np.nan)),
        *({"td": bad} for bad in (-1, np.inf)),
        {"bias": np.inf},
        {"setpoint_weight": 2},
        {"derivative_filter": 0},
    ],
    ids=str,
)
def test_a_bad_setting_is_named(settings):
    with pytest.raises(ValueError, match=f"^{next(iter(settings))} must be"):
        lq.PID(**{"kp": 1} | settings)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (lq.PID(1), "which reading each action looks after"),
        (lq.PID(1, pairs={"x0": "u0"}), "maps each action to its reading, but"),
        (lq.PID(1, pairs=["x0", "x1"]), "must map each action"),
        (lq.PID([1, 2, 3], pairs={"u0": "x0", "u1": "x1"}), "has 3 values"),
        (lq.PID({"u0": 1}, pairs={"u0": "x0", "u1": "x1"}), "kp of baseline is for 'u0'"),
    ],
)
def test_a_pid_that_does_not_fit_the_plant_is_refused(fitted, law, message):
    with pytest.raises(ValueError, match=message):
        fitted.assess(0.1, law)
