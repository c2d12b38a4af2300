"""Tuned PIDs are the best by an independent search, and their intervals cover that best."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

import lqinfer as lq
from lqinfer.analysis.spectral_cost import SpectralCost
from lqinfer.controllers.pid.comparison import full_controller, shares_saved, shares_saved_overall
from lqinfer.controllers.pid.cost import TuningCost, gains_at
from lqinfer.controllers.pid.descent import FamilyCost, best_on_all, best_on_one
from lqinfer.controllers.pid.plants import replicas_of, responses_of
from lqinfer.laws.pid import Loops
from tests.helpers import estimator
from tests.systems.nonlinear_plants import NONLINEAR_PLANTS
from tests.systems.pid_loops import PID_PROBLEMS, PIDProblem
from tests.systems.real_plants import real_plants
from tests.systems.varying_plants import portfolio
from tests.systems.working_plants import Plant

LAG, DEAD_TIME, UNSTABLE, COUPLED, NOISY, _ = PID_PROBLEMS.values()


def quick_fit(problem, seed=0, n_replicas=99, **changes):
    plant = problem.plant.but(**changes)
    model = None if plant.sensor else lq.LeastSquares(delay=plant.delay)
    return replace(problem, plant=plant).fit(seed, model, n_replicas=n_replicas)


def tuning_cost(est, n_loops):
    fit, each = est.get_results()._ensemble, np.arange(n_loops)
    plants = responses_of(fit, replicas_of(fit))
    floor = np.full(len(plants.poles), 0.5)
    return TuningCost(plants, SpectralCost(fit), Loops(each, each), np.ones(n_loops), floor)


@pytest.mark.parametrize("name", PID_PROBLEMS)
def test_a_long_log_gives_the_best_settings(name):
    problem = PID_PROBLEMS[name]
    found = quick_fit(problem, rows=20_000, hold=1).pid(derivative=problem.derivative).parameters
    gains = found["estimate"].values
    np.testing.assert_allclose(gains, problem.best, rtol=0.06)
    assert problem.objective(gains) < problem.objective(problem.best) + 0.01
    assert problem.disk_margin(gains) > 0.48


@pytest.mark.parametrize("seed", range(3))
def test_the_cost_its_gradient_and_stability_agree_with_state_space(seed):
    rng = np.random.default_rng(seed)
    A, B = np.diag(rng.uniform(0.5, 1.03, 2)), np.diag([0.3, 0.4])
    plant = Plant(A + rng.normal(0, 0.05, (2, 2)), B + rng.normal(0, 0.1, (2, 2)), noise=0.1, d=2)
    problem = PIDProblem(plant.but(pi=(0.5, 0.05), rows=3000), *rng.uniform(0, 1, 2))
    est = quick_fit(problem, n_replicas=20)
    problem = replace(problem, plant=plant.but(A=est.dynamics_.A, B=est.dynamics_.B))
    cost, first = tuning_cost(est, 2), np.zeros(40, dtype=int)
    points = rng.uniform([-2, 0.3, 0] * 2, [2, 3.5, 1] * 2, (40, 6))
    found = cost(points, first)
    expected = np.array([problem.objective(gains_at(point, cost.signs)) for point in points])
    stable = expected < 1e3
    assert 5 < stable.sum() < 39
    assert np.isfinite(found.cost).tolist() == stable.tolist()
    assert np.median(np.abs(found.cost - expected)[stable]) < 0.02
    step = 1e-6 * rng.normal(size=points.shape)
    ahead, behind = (cost(points + side * step, first).cost[stable] for side in (1, -1))
    slopes = (found.slope * step).sum(axis=1)[stable]
    np.testing.assert_allclose((ahead - behind) / 2, slopes, rtol=0.01, atol=1e-9)


@pytest.mark.slow
def test_intervals_cover_the_best_settings():
    problems = [LAG, DEAD_TIME, UNSTABLE] * 130
    covered = [p.covered(quick_fit(p, seed, 199)) for seed, p in enumerate(problems)]
    assert 0.92 < np.mean(covered) < 0.975


def test_units_and_signs_carry_through():
    y, u = NOISY.plant.but(hold=1).log(0)

    def tuned(reading, action, period):
        logs = lq.Trajectories(300 + reading * y, action * u[:-1], period=period)
        cost = lq.QuadraticCost(
            Q=reading**-2, R=0, R_move=0.003 / action**2, horizon=None, x_target=300
        )
        est = estimator(cost, lq.HiddenState(order=2), n_replicas=99).fit(logs)
        return est.pid(derivative=True).parameters.to_dataarray().values[:, 0]

    expected = tuned(1.0, 1.0, None) * [-1e-5, 60, 60]
    expected[1:, 0] = expected[:0:-1, 0].copy()
    np.testing.assert_allclose(tuned(1e3, -1e-2, 60), expected, rtol=0.02)


def test_a_derivative_that_does_not_help_is_left_at_zero():
    controller = quick_fit(LAG).pid(derivative=True)
    assert controller.parameters["estimate"].sel(parameter="td") == 0
    assert "would not lower this cost" in str(controller)


def test_known_dynamics_give_the_best_settings():
    cost = lq.QuadraticCost(Q=1, R=0.5, horizon=10)
    system = lq.LQSimulator(lq.LinearDynamics(0.9, 0.2), cost, noise_cov=0.01)
    est = estimator(cost, system.dynamics, n_replicas=50).fit(system.sample(30, random_state=0))
    assert replace(LAG, effort=0.5, moves=0).covered(est).all()


def test_plants_that_nothing_saves_do_not_detune_the_loop():
    cost = tuning_cost(quick_fit(LAG), 1)
    own, plant = cost.take([0]), cost.plants.plant.copy()
    start = best_on_one(own, False)[0]
    # Ten have the other sign, and one more is stable only with a tenth of the gain.
    plant[:, :, :10] *= -1
    plant[:, :, 10] *= 50
    family = FamilyCost(replace(cost, plants=cost.plants._replace(plant=plant)), 5, 1.0)
    np.testing.assert_allclose(best_on_all(own, [family], start), start, atol=0.1)


def test_logs_that_leave_the_sign_open_give_a_warning_and_no_yes():
    est = quick_fit(LAG, seed=1, B=0.003)
    with pytest.warns(lq.IdentificationWarning, match="No settings were found"):
        controller = est.pid()
    kp = controller.parameters.sel(parameter="kp")
    assert kp["lower"] < 0 < kp["upper"]
    assert est.assess(controller).verdict == "not yet"


def test_a_gain_that_varies_at_each_step_leaves_the_loop_stable_in_mean_square():
    plant = portfolio()
    est = estimator(plant.cost, lq.RandomCoefficients("step"), n_replicas=99).fit(plant.logs(0))
    kp, ti, _ = est.pid().parameters["estimate"].values[0]
    mean, spread = np.array([[1 - 0.08 * kp, 0.08], [-kp / ti, 1]]), [[-kp, 1], [0, 0]]
    moments = np.kron(mean, mean) + 0.16**2 * np.kron(spread, spread)
    assert np.abs(np.linalg.eigvals(moments)).max() < 1


@pytest.fixture(scope="module")
def crossed():
    """Each action mostly moves the other's reading, with relative gains of -1/3 and 4/3."""
    return quick_fit(COUPLED, n_replicas=200, A=0.8 * np.eye(2), B=[[0.15, -0.3], [0.3, -0.15]])


def test_the_relative_gain_array_pairs_the_loops(crossed):
    controller = crossed.pid()
    assert controller.parameters["reading"].values.tolist() == ["x1", "x0"]
    assert np.sign(controller.parameters["estimate"].values[:, 0]).tolist() == [1, -1]
    assert crossed.assess(controller).verdict == "yes"


def test_an_action_without_a_pair_stays_at_its_target(crossed):
    controller = crossed.pid(pairs={"u1": "x1"})
    assert [controller.step([0.2, 0.1])[0] for _ in range(3)] == [0, 0, 0]
    assert "No loop holds 'x0'" in str(controller)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"pairs": {"u0": "x0", "u1": "x1"}}, "relative gain is -0.3.*pairs={'u0': 'x1', 'u1'"),
        ({"pairs": {"u0": "x0", "u1": "x0"}}, "another action has that reading too"),
        ({"pairs": {"u0": "level"}}, "'level'"),
        ({"pairs": {}}, "must map each action"),
        ({"limits": (1, -1)}, "crossed"),
        ({"rate_limits": 0}, "could never move"),
        ({"derivative": "yes"}, "derivative"),
    ],
)
def test_bad_arguments_are_named(crossed, arguments, message):
    with pytest.raises(ValueError, match=message):
        crossed.pid(**arguments)


@pytest.mark.parametrize("angle", [0.2, 1.0, 3.0])
def test_a_stable_plant_with_a_sharp_resonance_gets_a_stable_loop(angle):
    A = 0.99 * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    logs = Plant(A, [[0], [0.2]], noise=0.01, d=2).sample(0)
    cost = lq.QuadraticCost(Q=np.diag([1, 0]), R=0.1, horizon=None)
    est = estimator(cost, lq.LeastSquares(), n_replicas=99).fit(logs)
    assert est.assess(est.pid())["stabilized"] == 1


def test_loops_that_nearly_cancel_get_their_best_settings():
    plant = COUPLED.plant.but(A=0.8 * np.eye(2), B=[[0.3, 0.29], [0.29, 0.3]], noise=0.005)
    problem = PIDProblem(plant, effort=1)
    found = quick_fit(problem).pid().parameters["estimate"]
    np.testing.assert_allclose(found, problem.best, rtol=0.03)


def test_an_inverted_pendulum_needs_the_derivative():
    rng, A = np.random.default_rng(0), np.array([[1, 0.1], [0.1, 1]])
    x, u = rng.normal(size=(200, 6, 2)), rng.normal(size=(200, 5, 1))
    for t in range(5):
        x[:, t + 1] = x[:, t] @ A.T + u[:, t] * [0, 0.1] + 0.003 * x[:, t + 1]
    cost = lq.QuadraticCost(Q=np.diag([1, 0]), R=0.01, horizon=None)
    est = estimator(cost, lq.LeastSquares(), n_replicas=99).fit(lq.Trajectories(x, u))
    with pytest.raises(ValueError, match=r"no PI .* stabilizes .* Try derivative=True"):
        est.pid()
    assert est.assess(est.pid(derivative=True))["stabilized"] == 1


def test_a_pi_that_only_slows_a_runaway_is_refused(shared):
    beam = real_plants(shared)["Ball and beam"]
    est = estimator(beam.cost(), lq.HiddenState(order=2), n_replicas=20).fit(beam.logs())
    with pytest.raises(ValueError, match="Try derivative=True"):
        est.pid()


def test_a_plant_that_changes_with_the_stage_is_refused(system):
    est = estimator(system.cost, lq.LeastSquares(time_varying=True), n_replicas=20)
    with pytest.raises(lq.NotAvailableError, match="time-varying"):
        est.fit(system.sample(50, random_state=0)).pid()


def test_the_shares_saved_are_those_of_simulated_runs():
    est = quick_fit(LAG)
    fit, a, b = est.get_results()._ensemble, est.dynamics_.A[0, 0], est.dynamics_.B[0, 0]
    pid, full = est.pid()._spec, full_controller(fit)

    def total(spec, push, target, load):
        controller, y, path = lq.Controller(spec), 0.0, []
        for t in range(900):
            u = controller.step(y, reference=target * (t >= 450))[0]
            path.append((y, u))
            y = a * y + b * (u + load * (t >= 450)) + push * (t == 450)
        y, u = (np.array(path) - path[-1]).T
        return np.sum(y[450:] ** 2 + 0.1 * u[450:] ** 2 + np.diff(u)[449:] ** 2)

    expected = [1 - total(full, *test) / total(pid, *test) for test in 0.3 * np.eye(3)]
    np.testing.assert_allclose(shares_saved(fit, pid, full)[:, 0], expected, atol=0.01)
    overall = shares_saved_overall(fit, *(spec.law.linearized().matrices for spec in (full, pid)))
    kept = np.prod((1 - np.array(expected)) ** [0.25, 0.5, 0.25])
    assert overall[0] == pytest.approx(1 - kept, abs=0.01)


@pytest.mark.parametrize(
    ("sensor", "moves", "answer"), [(0, 0.3, "yes"), (0.2, 0.3, "yes"), (0.4, 1, "not yet")]
)
def test_a_lazy_baseline_does_not_win_for_being_calm_at_rest(sensor, moves, answer):
    rng = np.random.default_rng(1)
    valve = rng.choice([-10, 10], 24).repeat(25)
    level = signal.lfilter([0, 0.06], [1, -0.9], valve + rng.normal(0, 2, 600))
    logs = lq.Trajectories(level + rng.normal(0, sensor, 600), valve)
    cost = lq.QuadraticCost.from_tolerances(readings=0.5, moves=moves)
    est = lq.BootstrapPGEstimator(lq.ExactOracle(cost), n_replicas=300, random_state=0).fit(logs)
    tuned, lazy = est.pid(), lq.PID(kp=0.3, ti=30)
    found = est.assess(tuned, baseline=lazy)
    assert found["upper"].loc["saving"] < 0
    assert found.verdict == answer and "With steps of the target" in found.reasons
    assert "under the logged noise.\nWith steps" in est.assess(lazy, baseline=tuned).reasons
    # A loop that loses both ways, or on the very run that was asked about, gets a no.
    assert est.assess(lq.PID(kp=12, ti=20), baseline=tuned).verdict == "no"
    assert est.assess(tuned, baseline=lazy, initial_state=[0], steps=300).verdict == "no"


def test_the_report_has_the_numbers_to_type_in(tmp_path):
    y, u = LAG.plant.log(0)
    logs = lq.Trajectories(y, u[:-1], ["<b>level"], ["pump"])
    est = estimator(LAG.cost, lq.LeastSquares(), n_replicas=99).fit(logs)
    est.report(tmp_path / "pid.html", controller=(controller := est.pid()))
    page, (kp, ti, _) = (tmp_path / "pid.html").read_text(), controller.parameters["estimate"][0]
    assert all(f">{float(value):.4g}<" in page for value in (kp, ti, kp / ti))
    assert "would save beyond this PID" in page
    assert "<b>level" not in page


@pytest.mark.parametrize("name", ["exchanger", "quadruple tank"])
def test_it_gets_a_yes_and_beats_todays_pi_on_a_nonlinear_plant(name):
    plant = NONLINEAR_PLANTS[name]
    logs, cost = plant.log("pi", 0), plant.cost("gentle")
    est = estimator(cost, n_replicas=199).fit(logs)
    controller = est.pid(limits=plant.limits)
    run, today = plant.run(controller, 0, logs), plant.run_baseline(0, logs)
    assert (est.assess(controller).verdict, run.outcome(cost, today)) == ("yes", "good")
    assert run.cost(cost) < 0.7 * today.cost(cost)


@pytest.mark.slow
def test_the_real_heater_board_gets_settings_for_its_two_lags(shared):
    """Its step tests show about 0.6 degrees for each percent, and lags near 15 s and 140 s."""
    board = real_plants(shared)["Heater board"]
    est = estimator(board.cost(), n_replicas=199).fit(board.logs())
    gains = est.pid(limits=board.limits).parameters["estimate"].values
    slow, fast = np.exp(-1 / np.array([140, 15]))
    model = Plant([[fast, 1 - fast], [0, slow]], [[0], [0.6 * (1 - slow)]], noise=0.01)
    assert PIDProblem(model).disk_margin(gains) > 0.4
    assert gains[0, 0] > 3


@pytest.mark.parametrize("pole", [0.0, 0.8])
def test_the_settings_for_a_block_that_integrates_at_once_give_the_same_actions(pole):
    generator = np.random.default_rng(0)
    valve, flow = generator.normal(size=30).repeat(10), np.zeros(301)
    for t in range(300):
        flow[t + 1] = pole * flow[t] + valve[t] + generator.normal(0, 0.1)
    oracle = lq.ExactOracle(lq.QuadraticCost.from_tolerances(1, moves=1), lq.LeastSquares())
    est = lq.BootstrapPGEstimator(oracle, n_replicas=200, random_state=0)
    controller = est.fit(lq.Trajectories(flow, valve, period=5)).pid()
    printed, errors = str(controller), np.append(0, generator.normal(0, 0.1, 20))
    kp = float(re.search(r"for u0: .*kp ([-.e\d]+)", printed)[1])
    ki = float(re.search(r"parallel +ki +(\S+)", printed)[1])
    if ti := re.search(r"with ti (\S+)", printed):
        assert kp / float(ti[1]) == pytest.approx(ki, rel=2e-3)
    controller.reset([0])
    actions = [controller.step(-error)[0] for error in errors]
    assert actions == pytest.approx(kp * errors + 5 * ki * errors.cumsum(), abs=1e-3)
