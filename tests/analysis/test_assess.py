"""What is said of a controller agrees with python-control, with simulation and with the truth."""

import copy

import control
import numpy as np
import pytest
from scipy import optimize

import lqinfer as lq
from tests.controllers.test_controller import fit
from tests.systems.loop_systems import Building, LinearPlant, oscillator


def estimates(found):
    return found["estimate"].to_series()


def loop_gain(est, controller):
    plant = est.dynamics_.to_control()[: est.dynamics_.n_logged_states, :]
    return -controller.to_control() * plant


def response(system, angles):
    return np.moveaxis(system(np.exp(1j * angles), squeeze=False), -1, 0)


@pytest.fixture(scope="module")
def est():
    return fit(oscillator().logs(1, 800, seed=0), Q=np.diag([1, 0]), R=0.3, x_target=[2, 0])


@pytest.mark.filterwarnings("ignore:stability_margins")
@pytest.mark.parametrize("seed", range(6))
def test_margins_agree_with_python_control(seed):
    generator = np.random.default_rng(seed)
    A = generator.normal(size=(3, 3))
    A *= generator.uniform(0.7, 1.1) / np.abs(np.linalg.eigvals(A)).max()
    plant = LinearPlant(A, generator.normal(size=(3, 1)), 0.02, 3)
    model = lq.LeastSquares(lags=1 + seed % 2)
    est = fit(plant.logs(60, 12, seed), model, n_replicas=40, R=generator.uniform(0.1, 3))
    controller = est.controller(integral=seed > 2)
    found, loop = estimates(est.assess(controller)), loop_gain(est, controller)
    angles = np.geomspace(1e-4, np.pi, 4000)

    def radius(factor):
        return np.abs(control.feedback(factor * loop).poles()).max()

    assert found["spectral_radius"] == pytest.approx(radius(1), abs=1e-6)
    assert found["disk_margin"] == pytest.approx(control.disk_margins(loop, angles)[0], rel=1e-3)
    sampled = control.frd(response(loop, angles)[:, 0, 0], angles)
    _, phases, _, _, crossovers, _ = control.stability_margins(sampled, returnall=True)
    assert found["phase_margin"] == pytest.approx(np.abs(phases).min(initial=np.inf), rel=1e-3)
    delays = np.radians(phases % 360) / crossovers
    assert found["delay_margin"] == pytest.approx(delays.min(initial=np.inf), rel=1e-3)
    up, down = found["gain_margin"], found["gain_margin_down"]
    assert max(map(radius, np.linspace(down + 1e-3, up - 1e-3, 30))) < 1 < radius(up + 1e-3)
    assert down == 0 or radius(down - 1e-3) > 1


@pytest.mark.parametrize("p", [2, 3])
def test_the_disk_margin_is_for_all_actions_at_once(p):
    generator = np.random.default_rng(p)
    plant = LinearPlant(np.diag([0.9, 0.7, 1.0]), generator.normal(size=(3, p)), 0.05, 3)
    est = fit(plant.logs(30, 10, 0), n_replicas=40, R=np.diag([3, 0.5, 8][:p]))
    controller = est.controller()
    loop = response(loop_gain(est, controller), np.geomspace(1e-3, np.pi, 300))
    M = np.linalg.inv(np.eye(p) + loop) - np.eye(p) / 2

    def scaled(logs, matrix):
        scale = np.exp(np.append(logs, 0))
        return np.linalg.norm(matrix * scale[:, None] / scale, 2)

    starts = np.zeros(p - 1)
    peak = max(optimize.minimize(scaled, starts, (m,)).fun for m in M[::-6])
    found = estimates(est.assess(controller))["disk_margin"]
    assert found == pytest.approx(1 / peak, rel=0.005 if p == 2 else 0.05)


def test_overshoot_and_settling_agree_with_python_control(est):
    pid = control.tf([0.5, -0.4], [1, -1], True)
    found = estimates(est.assess(pid, initial_state=[0, 0]))
    model = est.dynamics_
    plant = control.ss(model.A, np.c_[model.B, model.intercept], [[1, 0]], 0, True)
    closed = control.feedback(plant * control.append(control.ss(pid), 1), np.array([[1], [0]]))
    path = control.forced_response(closed, U=np.tile([[2], [1]], 600)).outputs[0]
    info = control.step_info(path, np.arange(600))
    assert found["overshoot"] == pytest.approx(2 * info["Overshoot"] / 100, rel=1e-4)
    assert np.ceil(found["settling_time"]) == info["SettlingTime"]
    assert found["offset"] < 1e-4


@pytest.mark.parametrize("limits", [None, (-0.5, 0.8)])
@pytest.mark.parametrize("steps", [None, 25])
@pytest.mark.parametrize("hidden", [False, True])
def test_costs_are_those_of_running_it(limits, steps, hidden):
    plant = oscillator(sensor=0.2 * hidden)
    model = lq.HiddenState(order=2) if hidden else lq.LeastSquares(lags=2)
    est = fit(plant.logs(1, 15_000, 0), model, n_replicas=40, R=0.1, x_target=[1.5, 0.7])
    controller = est.controller(limits=limits, integral=True)
    found = estimates(est.assess(controller, initial_state=[0, 0], steps=steps))
    x, u = plant.run(controller, np.zeros(2), steps or 400, paths=1000)
    stages = (((x[:-1] - [1.5, 0.7]) ** 2).sum(axis=-1) + 0.1 * u[..., 0] ** 2).mean(axis=1)
    assert found["cost"] == pytest.approx(stages.sum() if steps else stages[100:].mean(), rel=0.04)
    share = np.isin(u[0 if steps else 100 :], limits or []).mean()
    assert found["time_at_limit"] == pytest.approx(share, abs=0.02)


def test_the_plain_simulation_in_these_tests_is_that_of_step(est):
    controller = est.controller(limits=(-1, 1), integral=True)
    readings, actions = oscillator().run(controller, np.array([1.0, -2.0]), 20)
    assert np.array([controller.step(y) for y in readings[:-1, 0]]) == pytest.approx(actions[:, 0])


@pytest.mark.parametrize("cost", [{"horizon": 8}, {"discount": 0.9}, {}])
def test_without_limits_the_cost_is_exact_and_idle_limits_change_nothing(cost):
    est = fit(oscillator().logs(40, 10, 0, first=1), x_target=[1, 0], **cost)
    model, start = est.dynamics_, [3.0, 1.0]
    exact = lq.policy_cost(
        model,
        est.oracle.cost,
        est.gain_,
        feedforward=est.feedforward_,
        initial_mean=start,
        noise_cov=model.noise_cov,
    )
    for limits in (None, (-50, 50)):
        found = est.assess(est.controller(limits=limits), initial_state=start)
        assert estimates(found)["cost"] == pytest.approx(exact)


def test_a_gain_a_system_and_a_controller_are_judged_alike():
    est = fit(oscillator().logs(1, 500, 0), lq.LeastSquares(fit_intercept=False, lags=2))
    controller = est.controller()
    ours = est.assess(controller)
    for same in (est.gain_, est.gain_[0], controller.to_control()):
        found = est.assess(same, baseline=controller)
        assert estimates(found)["saving"] == pytest.approx(0, abs=1e-9)
        for quantity in ("cost", "disk_margin"):
            assert found["upper"].loc[quantity] == pytest.approx(ours["upper"].loc[quantity].item())
    on_errors = control.tf([[[0.3], [0.6]]], [[[1], [1]]], True)
    assert estimates(est.assess(on_errors, [0.3, 0.6]))["saving"] == pytest.approx(0, abs=1e-9)


def test_a_changed_target_is_the_one_judged(est):
    controller = est.controller(integral=True)
    controller.target = [1, 0]
    other = est.with_cost(copy.deepcopy(est.oracle.cost).set_params(x_target=[1, 0]))
    expected = other.assess(other.controller(integral=True), baseline=[0.2, 0])
    assert np.allclose(est.assess(controller, baseline=[0.2, 0])["upper"], expected["upper"])


@pytest.mark.slow
def test_intervals_cover_the_truth():
    """Pooled over quantities; benchmarks/controllers.py has each one, with limits and filters."""
    plant, hits, start = oscillator(), [], np.array([2.0, -2.0])
    truth = lq.LinearDynamics(plant.A, plant.B)
    for seed in range(80):
        est = fit(plant.logs(40, 8, seed, first=1), R=0.2)
        controller = est.controller()
        found = est.assess(controller, baseline=[0.1, 0.1], initial_state=start)
        K, k, noise = est.gain_[0], est.feedforward_[0], plant.noise**2
        cost = lq.policy_cost(truth, est.oracle.cost, K, feedforward=k, noise_cov=noise)
        theirs = lq.policy_cost(truth, est.oracle.cost, [[0.1, 0.1]], noise_cov=noise)
        at_nyquist = (K @ np.linalg.solve(-np.eye(2) - plant.A, plant.B)).item()
        true = {
            "cost": cost,
            "saving": theirs - cost,
            "spectral_radius": np.abs(np.linalg.eigvals(plant.A - plant.B @ K)).max(),
            "gain_margin": -1 / at_nyquist,
        }
        rows = found.sel(quantity=list(true))
        middle, errors = rows["estimate"].values, list(true.values()) - rows["estimate"].values
        hits.append(errors / np.where(errors > 0, rows["upper"] - middle, rows["lower"] - middle))
    assert 0.925 <= (np.array(hits) <= 1).mean() <= 0.98


def test_simulated_bands_hold_runs_of_the_true_plant(est):
    controller, start = est.controller(limits=(-1, 1.2), integral=True), np.array([-1.0, 0.5])
    found = est.simulate(controller, 40, start)
    x, u = oscillator().run(controller, start, 40, paths=500)
    inside = (found["lower"].values[1:, None, :2] <= x[1:-1]) & (
        x[1:-1] <= found["upper"].values[1:, None, :2]
    )
    assert 0.93 < inside.mean() < 0.97
    assert found["upper"].sel(signal="u0").max() == 1.2
    quiet = est.simulate(controller, 40, start, noise=False)
    model, x = est.dynamics_, start
    for row in quiet["estimate"].values:
        assert row == pytest.approx([*x, *(action := controller.step(x))])
        x = model.A @ x + model.B @ action + model.intercept
    assert ((quiet["upper"] - quiet["lower"]) <= (found["upper"] - found["lower"]))[:, :2].all()
    assert [panel.get_title() for panel in lq.plot_closed_loop(est, controller, 9)] == [
        "x0",
        "x1",
        "u0",
    ]


def test_the_verdict_gives_its_reasons(est, tmp_path):
    def verdict(fitted, *controllers):
        found = fitted.assess(*controllers).attrs
        return f"{found['verdict']}: {found['reasons']}"

    good = est.controller(limits=(-3, 3))
    assert verdict(est, good, [0.05, 0]).startswith("yes: It stabilizes 100.0%")
    assert verdict(est, [0.05, 0], good).startswith("no: It costs more than the baseline")
    assert verdict(est, [-1, 0]).startswith("no: It stabilizes 0.0%")
    assert "no: The target cannot be held" in verdict(
        est, est.controller(limits=(0, 0.1), integral=True)
    )
    assert verdict(est, [0, 3.5]).startswith("not yet: A small change in the plant")
    misfit = fit(oscillator(sensor=0.4).logs(1, 2000, 0), lq.LeastSquares())
    said = verdict(misfit, misfit.controller())
    assert said.startswith("yes") and "not exact (correlated residuals)" in said
    est.report(tmp_path / "page.html", controller=good, baseline=[0.05, 0])
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert (
        "Should I switch this on?" in page and "<b>Yes.</b>" in page and "It saves at least" in page
    )


def test_an_infinite_cost_is_put_down_to_its_policy(est):
    with pytest.raises(lq.NotAvailableError, match="the policy that was given has infinite cost"):
        est.saving([[-1, 0]])
    with pytest.warns(lq.ModelWarning, match="The baseline does not stabilize.*its sign"):
        found = est.assess(est.controller(), baseline=control.tf(-1, 1, True))
    assert found["lower"].sel(quantity="saving") == np.inf


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda est: est.assess(est), "must be a Controller, a gain or"),
        (lambda est: est.assess([1, 2, 3]), "controller must be a number or have shape"),
        (lambda est: est.assess(0, control.tf(1, [1, 0])), "baseline is in continuous time"),
        (lambda est: est.assess(control.drss(2, 2, 2)), "has 2 outputs"),
        (lambda est: est.assess(control.drss(2, 1, 3)), "one error for each of the 2 readings"),
        (lambda est: est.assess(np.ones((4, 1, 2))), "ends after 4 steps"),
        (lambda est: est.assess(0, initial_state=[1]), "initial_state must hold 2"),
        (lambda est: est.simulate(0, steps=0), "steps must be a whole number"),
    ],
)
def test_bad_input_is_refused(est, call, message):
    with pytest.raises(ValueError, match=message):
        call(est)


def test_leaving_the_logged_range_is_warned_of():
    logs = oscillator().logs(1, 500, 0)
    assert fit(logs, x_target=[1, 0]).diagnostics().empty
    with pytest.warns(lq.ModelWarning, match=r"take 'x0' to .*'u0' to .*controller\(limits="):
        est = fit(logs, Q=np.diag([1, 0]), R=0.01, x_target=[12, 0])
    found = est.assess(est.controller())
    assert found.attrs["verdict"] == "not yet" and "would take 'x0'" in found.attrs["reasons"]
    # What counts is where this controller goes, and not where the plain policy would.
    gentle = est.controller(limits=(-3, 3))
    gentle.target = [1, 0]
    assert "would take" not in est.assess(gentle).attrs["reasons"]
    assert "beyond the logs" not in est.assess(gentle).attrs["reasons"]


@pytest.mark.parametrize("steps", [None, 5])
def test_limits_that_lose_an_unstable_plant_are_a_no(steps):
    plant = LinearPlant(np.array([[1.2]]), np.eye(1), 0.3, 1)
    est = fit(plant.logs(100, 5, 0))
    found = est.assess(est.controller(limits=(-0.25, 0.25)), steps=steps)
    assert found.attrs["verdict"] == "no" and "runs away" in found.attrs["reasons"]
    assert (
        "away" not in est.assess(est.controller(limits=(-1.2, 1.2)), steps=steps).attrs["reasons"]
    )


def test_the_verdict_does_not_depend_on_the_memory():
    est = fit(Building(300, 0).logs(), Q=np.diag([1, 0]), R=0.01, x_target=[21, 0])
    controller = est.controller(limits=(0, 3), integral=True)
    controller.step([21, 22], 20)
    assert "cannot be held" in est.assess(controller, steps=5).attrs["reasons"]
