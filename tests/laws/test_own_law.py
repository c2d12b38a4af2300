"""A control law that is written against public names alone is run, assessed and simulated."""

import copy

import control
import numpy as np
import pytest

import lqinfer as lq

A, B, NOISE, R, TARGET = np.array([[0.9, 0.2], [-0.1, 0.8]]), np.array([[0], [0.5]]), 0.2, 0.1, 2.0
LIMITS = (0.0, 1.1)


class PI:
    """On the first reading, with anti-windup. `cubic` stiffens it against large errors."""

    def __init__(self, kp=0.4, ki=0.03, cubic=0.0):
        self.kp, self.ki, self.cubic = kp, ki, cubic

    def init(self, readings, action):
        return {"integral": action}

    def step(self, state, readings, reference, disturbances):
        error = (reference[0] - readings)[:, :1]
        action = state["integral"] + self.kp * error + self.cubic * error**3
        return {"integral": state["integral"] + self.ki * error, "asked": action}, action

    def applied(self, state, action):
        return {"integral": state["integral"] + action - state["asked"], "asked": action}

    def linearized(self):
        return lq.LinearLaw(A=1, B=[-self.ki, 0], C=1, D=[-self.kp, 0])


def by_hand(law, A, B, push, steps, noise_root=None, paths=1):
    """The first reading and the action over (t, path), from rest at zero."""
    x, integral, rows, generator = np.zeros((2, paths)), 0.0, [], np.random.default_rng(1)
    for _ in range(steps):
        error = TARGET - x[0]
        asked = integral + law.kp * error + law.cubic * error**3
        u = np.clip(asked, *LIMITS)
        integral = integral + law.ki * error + u - asked
        rows.append([x[0], u])
        x = A @ x + B * u + np.reshape(push, (-1, 1))
        if noise_root is not None:
            x += noise_root @ generator.normal(size=x.shape)
    return np.moveaxis(rows, 1, 0)


def fit(horizon=None, x_target=(TARGET, 0), model=None):
    cost = lq.QuadraticCost(Q=np.diag([1, 0]), R=R, horizon=horizon, x_target=x_target)
    plant = lq.LQSimulator(lq.LinearDynamics(A, B), cost, noise_cov=NOISE**2)
    oracle = lq.ExactOracle(cost, model or lq.LeastSquares())
    est = lq.BootstrapPGEstimator(oracle, n_replicas=200, random_state=0)
    return est.fit(plant.sample(1, 1500, random_state=0))


@pytest.fixture(scope="module")
def est():
    return fit()


def estimate(found, quantity):
    return float(found["estimate"].sel(quantity=quantity))


def test_it_runs_within_limits_and_learns_what_was_applied(est):
    law, x, actions = PI(cubic=0.3), np.zeros(2), []
    controller = est.controller(law=law, limits=LIMITS)
    for _ in range(80):
        actions.append(controller.step(x)[0])
        x[:] = A @ x + B[:, 0] * actions[-1]
    assert actions == pytest.approx(by_hand(law, A, B, 0, 80)[1, :, 0], abs=1e-12)
    assert max(actions) == LIMITS[1]


def test_it_takes_over_follows_the_target_and_never_sees_a_missed_reading(est):
    controller = est.controller(law=PI())
    controller.reset(action=0.7)
    assert controller.step([TARGET, 5]) == pytest.approx(0.7)
    controller.target = [3, 0]
    twin = copy.copy(controller)
    assert controller.step([np.nan, 1]) == twin.step([TARGET, 1]) == pytest.approx(0.7 + 0.4)


def test_its_simulation_is_the_run_on_the_fitted_plant(est):
    law, model = PI(cubic=0.3), est.dynamics_
    run = est.simulate(est.controller(law=law, limits=LIMITS), 60, initial_state=[0, 0])
    expected = by_hand(law, model.A, model.B, model.intercept, 60)[..., 0]
    assert pytest.approx(expected, abs=1e-10) == run["estimate"].sel(signal=["x0", "u0"]).values.T
    assert run["upper"].sel(signal="u0").max() == LIMITS[1]


@pytest.mark.parametrize("steps", [None, 40])
def test_its_cost_under_limits_is_that_of_many_runs(est, steps):
    law, model = PI(cubic=0.3), est.dynamics_
    found = est.assess(est.controller(law=law, limits=LIMITS), initial_state=[0, 0], steps=steps)
    root = np.linalg.cholesky(model.noise_cov)
    y, u = by_hand(law, model.A, model.B, model.intercept, steps or 600, root, 4000)
    kept = slice(None if steps else 300, None)
    cost = ((y - TARGET) ** 2 + R * u**2)[kept].mean() * (steps or 1)
    assert estimate(found, "cost") == pytest.approx(cost, rel=0.02)
    assert estimate(found, "time_at_limit") == pytest.approx(
        np.isin(u[kept], LIMITS).mean(), abs=0.01
    )
    assert "linearized" not in found.attrs["reasons"]


def test_its_poles_and_margins_are_python_controls(est):
    model, law = est.dynamics_, PI()
    pi = control.tf([law.kp, law.ki - law.kp], [1, -1], True)
    loop = control.ss(pi) * control.ss(model.A, model.B, [1, 0], 0, True)
    found = est.assess(law, baseline=pi)
    radius = np.abs(control.feedback(loop).poles()).max()
    assert estimate(found, "spectral_radius") == pytest.approx(radius)
    gain, phase, *_ = control.stability_margins(loop, method="frd")
    assert estimate(found, "gain_margin") == pytest.approx(gain, rel=1e-3)
    assert estimate(found, "phase_margin") == pytest.approx(phase, rel=1e-3)
    # The one is stepped and the other solved, but they are the same law.
    assert (
        np.abs(found[["estimate", "lower", "upper"]].sel(quantity="saving").to_array()).max() < 1e-9
    )


def test_it_serves_as_a_baseline_under_the_controllers_limits(est, tmp_path):
    ours, theirs = est.controller(limits=LIMITS), est.controller(law=PI(), limits=LIMITS)
    costs = [estimate(est.assess(controller), "cost") for controller in (ours, theirs)]
    saving = estimate(est.assess(ours, baseline=PI()), "saving")
    assert saving == pytest.approx(costs[1] - costs[0]) and saving > 0
    est.report(tmp_path / "page.html", controller=theirs, baseline=PI(kp=0.1))
    assert "PI, limited" in (tmp_path / "page.html").read_text(encoding="utf-8")
    assert lq.plot_closed_loop(est, PI(), 30).shape == (3,)


@pytest.mark.parametrize("linear", [False, True])
def test_it_is_given_a_path_of_targets(linear):
    path = np.outer(np.linspace(0, 2, 9), [1, 0])
    est, law = fit(horizon=8, x_target=path), PI().linearized() if linear else PI()
    model, controller, x, actions = est.dynamics_, est.controller(law=law), np.zeros(2), []
    for _ in range(8):
        actions.append(controller.step(x)[0])
        x = model.A @ x + model.B[:, 0] * actions[-1] + model.intercept
    run = est.simulate(law, 8, initial_state=[0, 0])
    assert run["estimate"].sel(signal="u0").values == pytest.approx(actions, abs=1e-12)
    assert actions[-1] > 0.4


def test_a_linear_law_follows_its_equations():
    generator, (q, d, p, m) = np.random.default_rng(0), (3, 2, 1, 4)
    shapes = {"A": (q, q), "B": (q, d), "C": (p, q), "D": (p, d), "offset": p, "B_applied": (q, p)}
    shapes |= {"B_reference": (q, d), "D_reference": (p, d)}
    shapes |= {"B_disturbance": (q, m), "D_disturbance": (p, m)}
    M = {name: generator.normal(size=shape) for name, shape in shapes.items()}
    law, z, r, w = lq.LinearLaw(**M), np.zeros(q), np.zeros((1, d)), np.zeros((1, m))
    state = law.init(np.zeros((1, d)), np.zeros((1, p)))
    for _ in range(5):
        y, r[0], w[0], applied = (generator.normal(size=k) for k in (d, d, m, p))
        state, action = law.step(state, y[None], r, w)
        state = law.applied(state, applied[None])
        u, after = (
            M[own] @ z
            + M[k] @ (y - r[0])
            + M[f"{k}_reference"] @ r[0]
            + M[f"{k}_disturbance"] @ w[0]
            for own, k in ("CD", "AB")
        )
        assert action[0] == pytest.approx(u + M["offset"])
        z = after + M["B_applied"] @ applied


@pytest.mark.parametrize("role", ["controller", "baseline"])
def test_a_linearization_that_is_not_the_laws_gets_no_yes(est, role):
    class Misdescribed(PI):
        def linearized(self):
            return PI(kp=self.kp / 2).linearized()

    pair = {"controller": est.controller(), role: Misdescribed()}
    with pytest.warns(lq.ModelWarning, match=f"{role}'s step and its linearized"):
        assert est.assess(**pair).attrs["verdict"] != "yes"


def test_an_integral_without_gain_is_no_unstable_mode(est):
    plain = est.assess(lq.LinearLaw(D=[-0.4, 0]))
    for law in (PI(ki=0), PI(ki=0).linearized()):
        found = est.assess(law)
        assert float(found["stabilized"]) == 1
        for quantity in ("spectral_radius", "disk_margin", "gain_margin"):
            assert estimate(found, quantity) == pytest.approx(estimate(plain, quantity))


def test_an_action_that_is_no_number_never_reaches_the_plant(est):
    controller = est.controller(law=(law := PI()), limits=LIMITS)
    controller.step([1, 0])
    twin, law.cubic = copy.deepcopy(controller), np.nan
    with pytest.raises(ValueError, match=r"gave the action \[nan\]"):
        controller.step([1, 0])
    law.cubic = 0
    assert controller.step([1, 0]) == twin.step([1, 0])


def test_a_law_that_diverges_despite_stable_poles_gets_a_no(est):
    found = est.assess(PI(cubic=5), initial_state=[-3, 0])
    assert found.attrs["verdict"] == "no" and estimate(found, "spectral_radius") < 1


def test_what_needs_a_designed_law_is_refused(est, tmp_path):
    controller = est.controller(law=PI())
    for call in (lambda: controller.to_c("unit"), lambda: controller.save(tmp_path / "law.npz")):
        with pytest.raises(lq.NotAvailableError, match="your own law"):
            call()
    assert not list(tmp_path.iterdir())
    assert controller.to_control().D.tolist() == [[-0.4, 0]]
    with pytest.raises(ValueError, match="shape the fit's own law"):
        est.controller(law=PI(), integral=True)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"linearized": lambda self: [[1, 0]]}, "must return a lqinfer.LinearLaw"),
        ({"linearized": lambda self: lq.LinearLaw(D=-1)}, "1 readings.*but the fit has 2"),
        ({"linearized": lambda self: lq.LinearLaw(1, 1, 1, [1, 0])}, r"B must have shape \(1, 2\)"),
        ({"linearized": None}, "init, step and linearized"),
        ({"step": lambda self, state, y, r, w: y[:, :1]}, r"must return \(state, action\)"),
        ({"step": lambda self, state, y, r, w: (state, y[:, 0])}, r"shape \(plants, actions\)"),
    ],
)
def test_a_law_that_breaks_the_protocol_is_told_how(est, changes, message):
    with pytest.raises(ValueError, match=message):
        est.assess(type("Broken", (PI,), changes)())


def test_a_run_of_a_billion_steps_is_refused(est):
    for call in (est.assess, est.simulate):
        with pytest.raises(ValueError, match="steps is 1,000,000,000, and at most"):
            call(est.controller(limits=LIMITS), steps=10**9)
