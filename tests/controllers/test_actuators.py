"""Limits, rate limits, manual mode, and loads that several actions share."""

import copy

import numpy as np
import pytest
from scipy import linalg, optimize

import lqinfer as lq
from lqinfer.laws.actuators import Actuators
from lqinfer.laws.linear import MatrixLaw, Sharing
from tests.controllers.helpers import fit, settled
from tests.laws.test_own_law import PI
from tests.systems.loop_systems import LinearPlant, oscillator

LAWS = {
    "designed": {"integral": True},
    "pid": {"law": lq.PID(kp=0.4, ti=12)},
    "own": {"law": PI()},
}


@pytest.fixture(scope="module")
def est():
    cost = {"Q": np.diag([1, 0]), "R": 0.1, "x_target": [2, 0]}
    return fit(oscillator().logs(1, 1000, seed=0), lq.LeastSquares(), **cost)


def run(plant, controller, steps, x=None, load=0.0, downstream=None):
    """The states and the controller's actions. `downstream(t, action)` reaches the plant."""
    x, applied, rows = np.zeros(len(plant.A)) if x is None else x, None, []
    for t in range(steps):
        action = controller.step(x[: plant.d], applied=applied)
        applied = downstream and downstream(t, action)
        rows.append([*x, *action])
        x = plant.A @ x + plant.B @ (action if applied is None else applied) + load
    return np.hsplit(np.array(rows), [len(x)])


@pytest.mark.parametrize("law", LAWS)
def test_rate_limits_hold_and_simulate_runs_with_them(est, law):
    controller, model = est.controller(rate_limits=0.02, **LAWS[law]), est.dynamics_
    plant = LinearPlant(model.A, model.B, 0, 2)
    states, actions = run(plant, controller, 400, load=model.intercept)
    assert np.abs(np.diff(actions[:, 0])).max() == pytest.approx(0.02)
    assert states[-1, 0] == pytest.approx(2, abs=1e-3) and controller.rate_limits == 0.02
    simulated = est.simulate(controller, 400, initial_state=[0, 0])["estimate"].values
    assert simulated == pytest.approx(np.hstack([states, actions]), abs=1e-9)
    controller.reset(-1)
    assert abs(controller.step([np.nan, np.nan])[0] + 1) <= 0.02 + 1e-12
    assert abs(controller.step([0, 0], applied=3)[0] - 3) <= 0.02 + 1e-12


def test_a_rate_limit_that_loses_the_plant_gets_a_no():
    plant = LinearPlant(np.array([[1.1]]), np.array([[0.5]]), 0.1, 1)
    est = fit(plant.logs(60, 10, seed=0, first=1), lq.LeastSquares())
    free, slow = (est.assess(est.controller(rate_limits=rate)) for rate in (5, 0.005))
    assert free.attrs["verdict"] == "yes" and slow.attrs["verdict"] == "no"
    exact = est.assess(est.controller())["estimate"].sel(quantity="cost")
    assert float(free["estimate"].sel(quantity="cost")) == pytest.approx(float(exact), rel=0.02)
    assert np.isinf(slow["estimate"].sel(quantity="cost"))
    assert slow["upper"].sel(quantity="spectral_radius") < 1


@pytest.mark.parametrize("law", ["designed", "pid"])
def test_the_return_from_manual_mode_is_bumpless(est, law):
    """By hand the plant is held on target against a load that was never logged."""
    controller, by_hand = est.controller(limits=(-3, 3), **LAWS[law]), np.array([2.0])
    load = [0, 0.4 - 0.5 * by_hand[0]]
    manual = lambda t, action: by_hand if t < 300 else action  # noqa: E731
    states, actions = run(oscillator(), controller, 320, load=load, downstream=manual)
    assert actions[295:] == pytest.approx(2, abs=1e-3)
    assert states[295:, 0] == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize("law", LAWS)
def test_a_limiter_downstream_acts_as_the_controllers_own(est, law):
    ours, told = est.controller(limits=(0, 0.85), **LAWS[law]), est.controller(**LAWS[law])
    ours.reset(0.8), told.reset(0.8)
    expected, actions = run(oscillator(), ours, 80)
    found, _ = run(oscillator(), told, 80, downstream=lambda t, action: action.clip(0, 0.85))
    assert found == pytest.approx(expected, abs=1e-12) and (actions == 0.85).any()


def test_a_takeover_from_beyond_the_limits_is_clipped(est):
    controller, twin = (est.controller(limits=(-2, 2), integral=True) for _ in range(2))
    controller.reset([50]), twin.reset([2])
    _, actions = run(oscillator(), controller, 40, np.array([2.0, 1.0]))
    assert actions == pytest.approx(run(oscillator(), twin, 40, np.array([2.0, 1.0]))[1])
    assert (np.abs(actions) == 2).sum() < 3


def two_heaters(pole=0.9, second=0.2):
    """The second acts through a lag."""
    return LinearPlant(np.array([[pole, 0.2], [0, 0.7]]), np.diag([0.5, second * 1.5]), 0.02, 2)


def shared(plant, limits, target=3):
    cost = {"Q": np.diag([1, 0]), "R": np.diag([0.1, 1]), "x_target": [target, 0]}
    est = fit(plant.logs(20, 40, seed=0), lq.LeastSquares(), **cost)
    return est, est.controller(limits=limits, integral=True)


@pytest.mark.filterwarnings("error:The target cannot be held")
@pytest.mark.parametrize("pole", [0.9, 1.0, 1.03])
def test_when_one_action_saturates_the_others_take_over_its_load(pole):
    plant, load = two_heaters(pole), [-0.3 - 3 * (pole - 0.9), 0]
    est, controller = shared(plant, (-3, [0.6, 3]))
    states, actions = run(plant, controller, 900, np.array([3.0, 0]), load)
    assert states[-1, 0] == pytest.approx(3, abs=1e-3)
    assert actions[-1] == pytest.approx([0.6, 1.5], abs=1e-3)
    # Once the load has gone, R shares the rest again.
    light = [0.2 - 3 * (pole - 0.9), 0]
    expected = settled(plant, est.controller(integral=True), light)[1]
    assert run(plant, controller, 900, states[-1], light)[1][-1] == pytest.approx(expected)


def test_assess_shares_the_load_as_the_controller_does():
    est, controller = shared(two_heaters(), (-3, [0.3, 3]))
    found, model = est.assess(controller, initial_state=[0, 0]), est.dynamics_
    states, _ = run(LinearPlant(model.A, model.B, 0, 2), controller, 300, load=model.intercept)
    overshoot, offset = found["estimate"].sel(quantity=["overshoot", "offset"]).values
    assert overshoot == pytest.approx(max(states[:, 0].max() - 3, 0), abs=1e-6) and offset < 1e-3
    assert "cannot be held" not in found.attrs["reasons"]
    with pytest.warns(lq.ModelWarning, match="cannot be held"):
        _, weak = shared(two_heaters(), (-3, [0.3, 0.2]))
    assert settled(two_heaters(), weak)[1] == pytest.approx([0.3, 0.2])


def test_an_action_without_a_known_effect_is_not_asked_to_take_over():
    plant = two_heaters(second=0)
    _, controller = shared(plant, (None, [0.3, np.inf]))
    assert np.abs(run(plant, controller, 300)[1][:, 1]).max() < 0.1


@pytest.mark.parametrize("seed", range(4))
def test_the_change_that_shares_a_load_is_the_least(seed):
    generator, p = np.random.default_rng(seed), 2 + seed
    effects = generator.normal(size=(1 + seed // 2, p))
    metric, law = effects.T @ effects + 1e-4 * np.eye(p), lq.LinearLaw(D=np.eye(p)).matrices
    sharing = Sharing(law.hold, metric, np.eye(p), metric)
    actuators = Actuators(MatrixLaw(law._replace(sharing=sharing)), np.outer([-1, 1], np.ones(p)))
    holding, root = generator.normal(size=(40, p)), linalg.cholesky(metric)
    for row, shift in zip(holding, actuators.shift_within_limits(holding), strict=True):
        best = optimize.lsq_linear(root, np.zeros(p), (-1 - row, 1 - row), "bvls", tol=1e-14)
        assert shift == pytest.approx(best.x, abs=1e-7)


@pytest.mark.parametrize("model", [lq.LeastSquares(lags=2), lq.HiddenState(order=2)], ids=repr)
@pytest.mark.parametrize("unit", [1e-11, 1e8, 1e11])
def test_the_actions_are_the_same_in_any_units(model, unit):
    table = oscillator(sensor=0.05).logs(1, 500, 0).to_frame().to_numpy()
    readings, found = np.random.default_rng(0).normal(1, 0.3, size=(20, 2)), []
    readings[5, 0], readings[9, 1] = np.nan, 500
    for units in (np.ones(2), np.array([1, unit])):
        logs = lq.Trajectories(table[:, :2] * units, table[:-1, 2:])
        cost = {"Q": np.diag([1, 0.5] / units**2), "x_target": [2, 1] * units}
        est = fit(logs, copy.copy(model), **cost)
        controllers = est.controller(), est.controller(integral=True)
        found.append([[own.step(y * units) for y in readings] for own in controllers])
    assert np.array(found[1]) == pytest.approx(np.array(found[0]), abs=1e-4)


def test_rate_limits_go_by_name():
    est, _ = shared(two_heaters(), None)
    assert est.controller(rate_limits={"u1": 0.5}).rate_limits.tolist() == [np.inf, 0.5]
    with pytest.raises(ValueError, match="names 'valve', but the actions are 'u0', 'u1'"):
        est.controller(rate_limits={"valve": 0.5})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"limits": (2, 1)}, "limits of 'u0' are crossed"),
        ({"rate_limits": 0}, "could never move"),
    ],
)
def test_a_pid_refuses_limits_that_contradict_each_other(est, options, words):
    with pytest.raises(ValueError, match=words):
        est.pid(**options)


@pytest.mark.parametrize("law", LAWS)
def test_a_refused_call_leaves_the_memory_as_it_was(est, law):
    controller = est.controller(limits=(-2, 2), rate_limits=0.5, **LAWS[law])
    controller.step([1.5, 1])
    twin, sound = copy.copy(controller), {"reference": [1.8, 0], "applied": 0.3}
    for wrong in ({"reference": [1, 2, 3]}, {"applied": [1, 2]}, {"disturbances": 1}):
        with pytest.raises(ValueError, match=next(iter(wrong))):
            controller.step([-127, 1], **sound | wrong)
    with pytest.raises(ValueError, match="action"):
        controller.reset(np.nan)
    with pytest.raises(ValueError, match="target"):
        controller.target = [1e300, 0]
    assert controller.step([1.6, 1]) == twin.step([1.6, 1]) and not controller.set_aside
