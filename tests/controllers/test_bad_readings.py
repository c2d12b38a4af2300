"""A value that cannot be true counts as missed, and a true one is used."""

import copy

import numpy as np
import pytest

import lqinfer as lq
from tests.controllers.helpers import fit
from tests.laws.test_own_law import PI
from tests.saved_streams import FIXTURES
from tests.systems import any_floats, upsets
from tests.systems.loop_systems import Building, Heater, closed_run, heater_logs, oscillator
from tests.systems.nonlinear_plants import NONLINEAR_PLANTS
from tests.systems.real_plants import real_plants

LAWS = {"designed": {"integral": True}, "pid": {"law": lq.PID(kp=6, ti=40, td=2)}}
TARGET = np.array([50.0, 40.0])


def read_again(frame, d, **options):
    """The logs in a frame whose first d columns are the readings, and the rest the actions."""
    names = list(frame.columns)
    return lq.Trajectories.from_frame(frame.reset_index(drop=True), names[:d], names[d:], **options)


def heater_fit(**options):
    logs = read_again(heater_logs(0).to_frame(), 2, **options)
    return fit(logs, lq.LeastSquares(lags=4), R=0.01 * np.eye(2), x_target=TARGET)


@pytest.fixture(scope="module")
def heater():
    return heater_fit()


@pytest.fixture(scope="module", params=LAWS)
def settled(request, heater):
    controller, plant = heater.controller(limits=(0, 100), **LAWS[request.param]), Heater(20, 1)
    closed_run(plant, controller, 400)
    assert not controller.set_aside
    return controller, plant


def assert_missed(controller, bad, good):
    controller, twin = copy.copy(controller), copy.copy(controller)
    with pytest.warns(lq.DataWarning, match="'T1' was set aside"):
        assert np.array_equal(controller.step([bad, good[1]]), twin.step([np.nan, good[1]]))
    assert controller.missed == twin.missed == controller.set_aside == {"T1": 1}
    assert not twin.set_aside and "Set aside: 1 of 'T1'" in repr(controller)
    assert np.array_equal(controller.step(good), twin.step(good)) and not controller.missed


@pytest.mark.parametrize("bad", [-127, 0, 85, 9.9e37, 1.7976931348623157e308, np.inf, -np.inf])
def test_a_reading_that_the_plant_could_not_have_produced_is_missed(settled, bad):
    assert_missed(settled[0], bad, TARGET)


@pytest.mark.parametrize("bad", [-127, 9.9e37])
def test_so_it_is_for_a_controller_of_the_last_release(bad):
    old = lq.Controller.load(FIXTURES / "e1bed9b" / "integral_running.npz")
    assert_missed(old, bad, [0.3, 0.1])


@pytest.mark.parametrize("law", LAWS)
def test_codes_and_ranges_reach_the_controller_through_saved_files(law, tmp_path):
    heater_fit(na_values={"T1": [49.93, "ERR"]}, valid={"T1": (0, 90)}).save(tmp_path / "fit.nc")
    lq.load(tmp_path / "fit.nc").controller(**LAWS[law]).save(tmp_path / "controller.npz")
    controller = lq.Controller.load(tmp_path / "controller.npz")
    for bad in (90.5, 49.93, float(np.float32(49.93))):
        assert_missed(controller, bad, TARGET)
    for _ in range(20):
        controller.step([49.93, 49.93]), controller.step([" err", 49.93])
    assert controller.missed == {"T1": 40}
    with pytest.raises(ValueError, match="measured must be real numbers"):
        controller.step([50, "ERR"])


def test_a_jump_that_lasts_is_believed(settled):
    """The sensor is moved to where it reads 70 degrees less, and then back."""
    controller, plant = copy.deepcopy(settled)
    for shift in (-70, 0):
        missed = []
        for _ in range(400 if shift == 0 else 12):
            plant.apply(action := controller.step(plant.read() + [shift, 0]))
            missed.append(controller.missed.get("T1", 0))
        assert all(missed[: 3 if shift else 1]) and not any(missed[5:])
        assert action[0] > 70 if shift else abs(plant.truth - TARGET).max() < 0.5


def test_an_overload_code_is_never_believed(settled):
    controller, twin = (copy.copy(settled[0]) for _ in range(2))
    for _ in range(50):
        assert np.array_equal(controller.step([9.9e37, 40]), twin.step([np.nan, 40]))


@pytest.mark.parametrize("count", [1, 2, 30])
@pytest.mark.parametrize("action", [None, [40, 30]])
def test_a_wild_first_reading_is_forgotten_at_the_first_true_one(settled, action, count):
    controller, twin = (copy.copy(settled[0]) for _ in range(2))
    controller.reset(action), twin.reset(action)
    for _ in range(count):
        controller.step([-127, 40])
    for y in TARGET + np.random.default_rng(0).normal(0, 0.1, (5, 2)):
        assert np.array_equal(controller.step(y), twin.step(y)) and not controller.missed


@pytest.mark.parametrize("action", [None, [40, 30]])
def test_the_zeros_of_a_sensor_that_starts_up_are_missed(settled, action):
    controller, twin = (copy.copy(settled[0]) for _ in range(2))
    controller.reset(action), twin.reset(action)
    with pytest.warns(lq.DataWarning, match="first value of exactly 0"):
        actions = [controller.step([0, 40]) for _ in range(5)]
    assert np.array_equal(actions, [twin.step([np.nan, 40]) for _ in range(5)])
    assert np.max(actions) < 70
    for y in TARGET + np.random.default_rng(0).normal(0, 0.1, (5, 2)):
        assert np.array_equal(controller.step(y), twin.step(y)) and not controller.missed


def test_a_plant_that_does_stand_at_zero_is_brought_up(settled):
    controller = copy.copy(settled[0])
    for readings in ([0] * 6, [0, 0.1], [0.1]):
        controller.reset()
        actions = [controller.step([y, y]) for y in readings]
        assert actions[-1][0] == 100 and not controller.missed


def test_a_dead_sensor_leaves_no_windup_when_it_comes_back(settled):
    controller = copy.copy(settled[0])
    usual = copy.copy(controller).step(TARGET)
    for _ in range(40):
        controller.step([-127, 40])
    assert controller.step(TARGET) == pytest.approx(usual, abs=10) and not controller.missed


@pytest.mark.parametrize("options", [{"integral": True}, {"law": lq.PID(kp=0.004, ti=20)}])
@pytest.mark.parametrize("gain", [10, 100], ids=["about the cut", "all round"])
def test_angles_are_unwrapped_as_in_the_logs(options, gain):
    frame = oscillator(d=1).logs(1, 600, 0).to_frame().eval(f"x0 = 175 + {gain} * x0")
    cut = read_again(frame.eval("x0 = (x0 + 180) % 360 - 180"), 1, angles={"x0": 360})
    wrapped, plain = (
        fit(logs, lq.LeastSquares(lags=2), Q=1 / gain**2, x_target=178).controller(**options)
        for logs in (cut, read_again(frame, 1))
    )
    for y in 183 + gain * np.sin(np.arange(60) / 5):
        rows = y + np.array([-4.0, 0, 5])
        found = wrapped.step((y + 180) % 360 - 180, reference=(rows + 180) % 360 - 180)
        assert found == pytest.approx(plain.step(y, reference=rows))
    assert not wrapped.set_aside


@pytest.fixture(scope="module")
def building():
    cost = {"Q": np.diag([1, 0]), "R": 0.01, "x_target": [21, 0]}
    return fit(Building(600, seed=0).logs(), lq.LeastSquares(lags=2), **cost)


@pytest.mark.parametrize("bad", [-127, 9.9e37, np.inf])
def test_a_wild_disturbance_stays_as_it_was(building, bad):
    controller, twin = (building.controller(integral=True) for _ in range(2))
    controller.step([21, 29], -127)  # Nothing shows that a first value is wrong until the second.
    assert controller.step([21, 29], 5) == twin.step([21, 29], 5)
    assert controller.step([21, 29], bad) == twin.step([21, 29])
    assert controller.set_aside == {"outdoors": 1}


@pytest.mark.parametrize(
    "limits", [{}, {"limits": (0, 9)}, {"limits": (0, None), "rate_limits": 1}]
)
@pytest.mark.parametrize("law", [{}, {"integral": True}, {"law": lq.PID(3, 20, 1)}, {"law": PI()}])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_any_floats_give_finite_actions_within_the_limits(building, law, limits, tmp_path):
    controller, last = building.controller(**law, **limits), None
    low, high = controller.limits
    for t, (y, w, r, u) in enumerate(any_floats.calls(len(limits), 600, [21, 29], 1, [5])):
        if t % 97 == 50 and not isinstance(law.get("law"), PI):
            controller.save(tmp_path / "saved.npz")
            loaded = lq.Controller.load(tmp_path / "saved.npz").step(y, w, reference=r, applied=u)
            assert loaded == copy.copy(controller).step(y, w, reference=r, applied=u)
        action = controller.step(y, w, reference=r, applied=u)
        assert np.isfinite(action) and low <= action <= high
        assert u is not None or t == 0 or abs(action - last) <= controller.rate_limits * (1 + 1e-6)
        last = action
    if "limits" in limits and law.get("integral"):
        controller.target = [21, 0]
        states, _ = Building(400, seed=1).run(lambda x, ahead: controller.step(x, ahead))
        assert abs(states[300:, 0].mean() - 21) < 0.5


def test_a_law_whose_numbers_overflow_holds_its_action_and_starts_again(building):
    unstable = lq.LinearLaw(A=1e10, B=[1, 0], C=1, D=[0, 0])
    controller = building.controller(law=unstable)
    actions = np.array([controller.step([22, 29]) for _ in range(100)])
    assert np.abs(actions).max() < 1e30 and actions[-10:].min() == 0


def test_clean_runs_of_nonlinear_plants_are_believed():
    aside = total = 0
    for plant in NONLINEAR_PLANTS.values():
        oracle = lq.ExactOracle(plant.cost("gentle"), lq.LeastSquares(lags=3))
        est = lq.BootstrapPGEstimator(oracle, n_replicas=20).fit(plant.log("steps", 0, rows=600))
        controller = est.controller(law=plant.baseline, limits=plant.limits)
        readings = upsets.run(plant, lambda y, r, w, c=controller: c.step(y, reference=r), seed=1)
        aside, total = aside + sum(controller.set_aside.values()), total + readings.size
    assert aside < 1e-3 * total


def test_real_logs_are_believed(shared):
    for name, plant in real_plants(shared).items():
        oracle = lq.ExactOracle(plant.cost(), lq.LeastSquares(lags=3))
        est = lq.BootstrapPGEstimator(oracle, n_replicas=20).fit(plant.halves()[0])
        controller, table = est.controller(), plant.tables[-1][-3000:]
        y, u, w = np.split(table, np.cumsum([plant.readings, plant.actions]), axis=1)
        for t in range(1, len(table)):
            controller.step(y[t], w[t] if w.size else None, applied=u[t - 1])
        assert sum(controller.set_aside.values()) < 1e-3 * y.size, name
