"""A yes holds on the plant itself, and the step that a "not yet" names earns one."""

import re

import numpy as np
import pytest
from scipy import signal

import lqinfer as lq
from lqinfer.analysis.logged_law import ran_the_log
from lqinfer.results.closed_loop import scenario_of
from lqinfer.support.validation import to_within
from tests.controllers.helpers import fit
from tests.systems.loop_systems import LinearPlant
from tests.systems.nonlinear_plants import NONLINEAR_PLANTS
from tests.systems.plants import from_logs
from tests.systems.real_plants import real_plants


def verdict(est, *controllers):
    found = est.assess(*controllers).attrs
    return found["verdict"], found["reasons"]


def valve(y, u):
    return 0.85 * y + 1.5 * 8 ** (u / 100)


@pytest.fixture(scope="module")
def valve_fit():
    rng = np.random.default_rng(0)
    u, y = np.repeat(rng.uniform(10, 90, 75), 20), [20.0]
    for opening in u:
        y.append(valve(y[-1], opening) + rng.normal(0, 0.1))
    cost = lq.QuadraticCost.from_tolerances(readings=0.5, moves=40, horizon=None, x_target=30)
    return from_logs(cost, lq.LeastSquares(), n_replicas=200).fit(lq.Trajectories(y, u))


def swing(controller, target):
    controller.target, y, path = [target], 0.95 * target, []
    controller.reset(80)
    for _ in range(300):
        path.append(y := valve(y, controller.step([y]).item()))
    return np.ptp(path[-50:])


def test_a_gain_that_varies_is_a_demand_on_the_margin_and_no_veto(valve_fit):
    plain, cautious = (
        valve_fit.controller(integral=True, limits=(0, 100), cautious=c) for c in (False, True)
    )
    answer, reasons = verdict(valve_fit, plain)
    assert answer == "not yet" and "Next step: Add cautious=True" in reasons
    low, high = map(float, re.search(r"ranged from ([\d.]+) to ([\d.]+) times", reasons).groups())
    assert low < 0.75 and high > 1.2
    answer, reasons = verdict(valve_fit, cautious)
    assert answer == "yes" and "The model is not exact" in reasons
    assert re.search(r"It is detuned, .* costs [\d.]+ times as much", repr(cautious), re.S)
    assert swing(cautious, 60) < 1e-3 < 0.1 < swing(plain, 60)


def test_the_gain_that_is_advised_for_a_pi_passes(valve_fit):
    answer, reasons = verdict(valve_fit, lq.PID(12, 6))
    factor = float(re.search(r"Multiply its gain by ([\d.]+),", reasons).group(1))
    assert answer == "not yet" and verdict(valve_fit, lq.PID(12 * factor, 6))[0] == "yes"


def test_the_verdict_does_not_depend_on_alpha(valve_fit):
    controller = valve_fit.controller(cautious=True)
    answers = (valve_fit.assess(controller, alpha=alpha).attrs for alpha in (0.05, 0.5))
    assert {found["verdict"] for found in answers} == {"yes"}


@pytest.mark.parametrize("seed", range(4))
def test_the_experiment_that_is_advised_earns_a_yes(seed):
    rng = np.random.default_rng(seed)

    def logged(u):
        noise = rng.normal(0, 0.6, len(u))
        return lq.Trajectories(signal.lfilter([0, 1], [1, -0.9], 0.1 * u + noise), u)

    est = fit(logged(rng.normal(size=60)), lq.LeastSquares(), R=0.01)
    answer, reasons = verdict(est, est.controller(cautious=True), [0.0])
    assert answer == "not yet"
    # A second round is for the saving, whose size an unstable replica hides at first.
    for _ in range(2):
        steps = int(re.search(r"Log about ([\d,]+) steps", reasons).group(1).replace(",", ""))
        assert steps < 10_000
        u = rng.normal(size=steps)
        if found := re.search(r"plus or minus ([\d.]+) .* every (\d+) steps", reasons):
            u = float(found[1]) * np.cumprod(np.where(rng.random(steps) < 1 / int(found[2]), -1, 1))
        answer, reasons = verdict(est.partial_fit(logged(u)), est.controller(cautious=True), [0.0])
        if answer == "yes":
            break
    assert answer == "yes"


def behind(actuator, act, steps=1000, noise=0.0):
    """A lag with dead time, whose actuator takes (position, command) to its next position."""
    rng, y, u, moved = np.random.default_rng(0), [0.0], [], [0.0, 0.0]
    for t in range(steps):
        u.append(act(t, y[-1] + noise * rng.normal()))
        moved.append(actuator(moved[-1], u[-1]))
        y.append(0.85 * y[-1] + 0.15 * moved[-2])
    return np.array(y) + noise * rng.normal(size=steps + 1), np.array(u)


def tried(actuator, target, limits=(-1, 1), **settings):
    """The verdict on a cautious controller, and its last readings on the plant."""
    levels = np.random.default_rng(1).uniform(-1, 1, 50)
    logs = lq.Trajectories(*behind(actuator, lambda t, y: levels[t // 20], noise=0.01))
    cost = lq.QuadraticCost.from_tolerances(readings=0.02, moves=0.2, horizon=None, x_target=target)
    est = from_logs(cost, n_replicas=200, random_state=0).fit(logs)
    controller = est.controller(**{"integral": True, "cautious": True} | settings, limits=limits)
    answer, reasons = verdict(est, controller)
    return answer, reasons, behind(actuator, lambda t, y: controller.step([y]).item())[0][-300:]


def test_a_valve_that_is_steep_at_the_target_does_not_ring():
    answer, _, path = tried(lambda _, u: 0.7 * u + 0.3 * np.tanh((u - 0.3) / 0.1), 0.21)
    assert answer == "yes" and np.ptp(path) < 1e-3


def test_a_gain_that_reverses_gets_no_yes():
    answer, reasons, _ = tried(lambda _, u: u - u * u, 0.2)
    assert answer == "not yet"
    assert 0.3 < float(re.search(r"reverses.* and ([\d.]+), and fit", reasons)[1]) < 0.65


@pytest.mark.parametrize(("target", "held"), [(0.7, True), (0.9, False)])
def test_what_the_limits_can_hold_follows_the_bend(target, held):
    answer, _, path = tried(lambda _, u: np.tanh(2 * u), target, limits=(-0.5, 0.5))
    assert (answer == "yes") == held == (abs(path[-1] - target) < 1e-3)


def test_stiction_bars_integral_action():
    answer, reasons, path = tried(lambda last, u: u if abs(u - last) > 0.25 else last, 0.3)
    assert answer == "not yet" and "Repair" in reasons and np.ptp(path) > 0.05
    assert 0.15 < float(re.search(r"stiction of about ([\d.]+),", reasons)[1]) < 0.35


def test_backlash_is_tuned_for():
    answer, reasons, path = tried(lambda last, u: np.clip(last, u - 0.15, u + 0.15), 0.3)
    assert answer == "yes" and "backlash of about" in reasons and np.ptp(path) < 0.03


def test_feedback_of_the_wrong_sign_gets_no_yes_for_being_stable(valve_fit):
    answer, reasons = verdict(valve_fit, lq.PID(-0.2, bias=50))
    assert answer == "not yet" and "Check its sign" in reasons


def under_pi(seed, kp=0.6, ti=8.0, rows=600):
    rng, y, u, integral = np.random.default_rng(seed), [0.0], [], 0.0
    for target in np.repeat(rng.uniform(-1, 1, rows // 50), 50):
        integral += kp / ti * (target - y[-1])
        u.append(kp * (target - y[-1]) + integral)
        y.append(0.9 * y[-1] + 0.2 * u[-1] + rng.normal(0, 0.05))
    return lq.Trajectories(y, u)


def test_a_baseline_is_recognized_in_the_log_that_it_ran():
    ensemble = fit(under_pi(0), lq.LeastSquares(), n_replicas=40).get_results()._ensemble
    scenario = scenario_of(ensemble, [None], None, None)
    for kp, ran in ((0.6, True), (0.3, False), (1.2, False), (-0.6, False)):
        law = lq.LinearLaw(A=1, B=-kp / 8, C=1, D=-kp * (1 + 1 / 8))
        assert ran_the_log(scenario.loops(law, "baseline"), ensemble.checks.kept_rows) == ran


def test_a_no_never_rests_on_extrapolation():
    est = fit(under_pi(1), lq.LeastSquares(), n_replicas=200, x_target=30)
    answer, reasons = verdict(est, est.controller(integral=True, limits=(-5, 5)))
    assert answer == "not yet" and "Next step" in reasons


def test_a_cost_on_moves_alone_starts_from_the_logged_action():
    u = np.repeat(np.random.default_rng(0).uniform(40, 60, 50), 10)
    y = 25 + signal.lfilter([0, 0.1], [1, -0.8], u - 50 + np.random.default_rng(1).normal(size=500))
    cost = lq.QuadraticCost.from_tolerances(readings=0.5, moves=2, horizon=None, x_target=25)
    est = from_logs(cost, n_replicas=200).fit(lq.Trajectories(y, u))
    assert est.diagnostics().empty and verdict(est, est.controller())[0] == "yes"


def test_logs_that_begin_at_the_target_still_show_the_overshoot():
    logs = under_pi(2)
    est, ringing = fit(logs, lq.LeastSquares(), n_replicas=40), lq.PID(0.5, 1)
    farthest = logs.to_frame()["x0"].abs().max()
    assert est.assess(ringing)["estimate"].loc["overshoot"] > 0.3 * farthest / 2


def test_limits_in_other_units_are_named(valve_fit):
    answer, reasons = verdict(valve_fit, valve_fit.controller(integral=True, limits=(-100, -99)))
    assert answer == "not yet" and "Check the limits of 'u0'" in reasons


def test_rate_limits_are_in_the_cost():
    est = fit(under_pi(2), lq.LeastSquares(), n_replicas=40, R=0.01)
    free, slow = (
        est.assess(est.controller(rate_limits=rate), initial_state=[1], steps=30)
        for rate in (None, 0.01)
    )
    assert slow["estimate"].loc["cost"] > 1.2 * free["estimate"].loc["cost"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pH", "runaway"])
def test_a_cautious_controller_runs_a_nonlinear_plant_well(name):
    plant = NONLINEAR_PLANTS[name]
    logs, cost = plant.log("pi", 0), plant.cost("aggressive")
    est = from_logs(cost, n_replicas=400, random_state=0).fit(logs)
    controller = est.controller(integral=True, limits=plant.limits, cautious=True)
    assert verdict(est, controller)[0] == "yes"
    today = plant.run_baseline(0, within=logs)
    assert plant.run(controller, 0, within=logs).outcome(cost, today) == "good"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Heater board", "Hair dryer"])
def test_a_real_plant_gets_a_yes(shared, name):
    plant = real_plants(shared)[name]
    est = from_logs(plant.cost(), random_state=0).fit(plant.logs())
    controller = est.controller(integral=True, limits=plant.limits, cautious=True)
    assert verdict(est, controller)[0] == "yes"


@pytest.mark.slow
def test_every_real_plant_gets_a_fit_and_a_verdict_with_reasons(shared):
    for name, plant in real_plants(shared).items():
        est = from_logs(plant.cost(), n_replicas=100, random_state=0).fit(plant.logs())
        assert np.isfinite(est.gain_).all(), name
        answer, reasons = verdict(est, est.controller(limits=plant.limits))
        assert answer in ("yes", "not yet", "no") and reasons, name


@pytest.mark.parametrize("pole", np.linspace(1.17, 1.2, 4))
def test_a_run_that_escapes_to_the_largest_floats_is_named_as_that(pole):
    plant = LinearPlant(np.array([[pole]]), np.eye(1), 0.001, 1)
    est = fit(plant.logs(100, 5, 0), lq.LeastSquares(), n_replicas=40, x_target=0.5)
    found = est.assess(est.controller(limits=(0.5, 0.6)))
    assert "runs away" in found.attrs["reasons"] and "e+" not in found.attrs["reasons"]


def test_the_largest_floats_can_be_put_into_words():
    assert float(to_within(1.5e308, 1e-3)) == 1.5e308


@pytest.mark.slow
def test_a_coarse_sensor_under_sines_is_no_valve_that_reverses(shared):
    files = sorted((shared / "tclab_notre_dame").glob("*.csv"))
    logs = lq.read_trajectories(files, ["T1", "T2"], "Q1", time="Time")
    cost = lq.QuadraticCost.from_tolerances({"T1": 2.4}, moves=3, x_target={"T1": 45}, u_target=50)
    est = from_logs(cost, None, random_state=0).fit(logs)
    assert est.assess(est.pid(limits=(0, 100))).verdict == "yes"
