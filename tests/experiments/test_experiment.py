"""Planned experiments: the criterion, what a plan does to the true plant, and the command."""

import io
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lqinfer as lq
from lqinfer.cli import main
from lqinfer.experiments.criterion import terms_of
from lqinfer.experiments.loop import loops_of
from lqinfer.experiments.start import start_of
from tests.helpers import COLUMNS, estimator, log_frame, riccati, two_state_logs, unit_cost
from tests.systems.experiments import CHAIN, SENSED, UNSTABLE, Rig, one_run

A, B = np.array([[0.8, 0.2], [-0.1, 0.5]]), np.array([[1.0], [0.5]])
COST = unit_cost(2, 1)
X, U = two_state_logs(300, 5)
EPISODES = lq.Trajectories(X, U)
x_long, u_long = (part[0] for part in two_state_logs(1, 1500))
RECORD = lq.Trajectories(x_long, u_long)


def fit(data, model=None, cost=COST):
    return estimator(cost, model, n_replicas=200).fit(data)


class ReplicasOnly(lq.LeastSquares):
    """A model that tells no more than a user's can."""

    def plants(self, state):
        found = super().plants(state)
        names = ("A", "B", "intercept", "noise_cov", "initial_mean", "initial_cov", "resampling")
        return lq.PlantEnsemble(**{name: getattr(found, name) for name in names})


class OneParameter(lq.LeastSquares):
    """B is known up to a factor, whose standard error is 0.05."""

    def plants(self, state):
        factors = np.append(1, 1 + 0.05 * np.resize([1, -1], 200))[:, None, None]
        resampling = lq.Bootstrap(n_replicas=200, correction=False).resampling(50)
        return lq.PlantEnsemble(
            A=A + 0 * factors, B=B * factors, noise_cov=1.0, initial_cov=1.0, resampling=resampling
        )


def priced():
    costs = (X[:, :-1] ** 2).sum(axis=-1) + U[..., 0] ** 2
    return lq.Trajectories(X, U, costs=costs + np.random.default_rng(1).normal(0, 3, costs.shape))


def disturbed():
    w = 5 + np.random.default_rng(1).normal(size=(len(u_long), 1))
    return lq.Trajectories(x_long, u_long, disturbances=w)


FITS = {
    "record": lambda: fit(RECORD),
    "episodes": lambda: fit(EPISODES),
    "no intercept": lambda: fit(RECORD, lq.LeastSquares(fit_intercept=False)),
    "lags and delay": lambda: fit(
        lq.Trajectories(x_long[:-1], u_long[1:]), lq.LeastSquares(lags=2, delay=1)
    ),
    "disturbances": lambda: fit(disturbed(), lq.LeastSquares(lags=2)),
    "known entries": lambda: fit(RECORD, lq.LeastSquares(known_B=[[np.nan], [0.5]])),
    "time-varying": lambda: fit(EPISODES, lq.LeastSquares(time_varying=True)),
    "forgetting": lambda: fit(RECORD, lq.LeastSquares(half_life=400)),
    "set point": lambda: fit(RECORD, cost=unit_cost(2, 1, None, x_target=[2, 0], R_move=1)),
    "hidden state": lambda: fit(
        SENSED.sample(1, 1500, random_state=0), lq.HiddenState(2), SENSED.cost
    ),
    "hidden state, moves": lambda: fit(
        SENSED.sample(1, 1500, random_state=0), lq.HiddenState(2), unit_cost(1, 1, R_move=1)
    ),
    "learned cost": lambda: fit(priced(), cost=lq.LearnedCost(5)),
    "replicas only": lambda: fit(lq.Trajectories(X[:15], U[:15]), ReplicasOnly()),
    "many replicas only": lambda: fit(EPISODES, ReplicasOnly()),
}


@pytest.fixture(scope="module", params=FITS)
def any_fit(request):
    return FITS[request.param]()


@pytest.fixture(scope="module")
def est():
    return fit(RECORD)


def test_every_model_gets_a_plan_within_limits(any_fit):
    plan = any_fit.next_experiment(203, (-1, 2))
    assert plan["actions"].dims == ("t", "action") and plan["actions"].shape == (203, 1)
    assert plan["actions"].min() == -1 and plan["actions"].max() == 2
    assert not plan["gain"].any() and (plan["total_actions"] == plan["actions"]).all()
    assert 0 < plan["excess_cost_after"] < plan["excess_cost_now"]
    # The replicas measure the same thing by another road.
    assert 0.5 < plan["excess_cost_now"] / any_fit.excess_cost()["expected"] < 1.6


def test_the_adjoint_gradient_matches_differences(any_fit):
    policies, rng = any_fit.get_results()._ensemble, np.random.default_rng(0)
    gain = np.full((1, 1, policies.n_states), 0.1)
    loop = loops_of(policies, gain, start_of(policies, None, True))[0]
    terms, (planned, step) = terms_of(policies, np.ones((3, 5))), rng.normal(size=(2, 3, 5, 1))
    gradient = np.zeros_like(loop.path(planned))
    for term in terms:
        term.expect(loop.scatter(6, 5, rng).reshape(2, *gradient.shape))
        term.on_average(loop.path(planned), gradient)
    up, down = (
        sum(t.on_average(loop.path(planned + h * step)) for t in terms) for h in (1e-3, -1e-3)
    )
    assert np.vdot(loop.gradient(gradient), step) == pytest.approx((up - down) / 2e-3, rel=1e-4)


def _plain_excess(est, gram_inverse):
    """trace(H V) / 2, with H by differences of the exact cost and V = noise x gram_inverse."""
    model = est.dynamics_
    law = {"initial_mean": x_long[0], "noise_cov": model.noise_cov}

    def cost(error):
        K = riccati(model.A + error[:, :2], model.B + error[:, 2:3], COST.Q, COST.R, COST.horizon)
        return lq.policy_cost(lq.LinearDynamics(model.A, model.B), COST, K, **law)

    root = np.linalg.cholesky(np.kron(model.noise_cov, gram_inverse))
    return sum(cost(0.01 * e.reshape(2, -1)) - cost(np.zeros((2, 3))) for e in root.T) / 1e-4


@pytest.mark.parametrize("half_life", [None, 300])
def test_costs_match_plain_numpy(half_life):
    est = fit(RECORD, lq.LeastSquares(fit_intercept=False, half_life=half_life))
    plan, model, rng = est.next_experiment(400, 2), est.dynamics_, np.random.default_rng(0)

    def covariance(z):
        w = 0.5 ** (np.arange(len(z))[::-1] / (half_life or np.inf))
        inverse = np.linalg.inv(z.T * w @ z)
        return inverse @ (z.T * w**2 @ z) @ inverse

    old, after = np.hstack([x_long[:-1], u_long]), []
    for _ in range(30):
        x = [x_long[-1]]
        for u, w in zip(plan["actions"].values, rng.normal(size=(400, 2)), strict=True):
            x.append(model.A @ x[-1] + model.B @ u + np.linalg.cholesky(model.noise_cov) @ w)
        after.append(covariance(np.vstack([old, np.hstack([x[:-1], plan["actions"]])])))
    now = _plain_excess(est, covariance(old))
    assert plan["excess_cost_now"] == pytest.approx(now, rel=0.1 if half_life else 0.005)
    assert plan["excess_cost_after"] == pytest.approx(
        _plain_excess(est, np.mean(after, 0)), rel=0.05
    )


def test_a_structured_model_learns_at_the_closed_form_rate():
    plan = fit(EPISODES, OneParameter()).next_experiment(100, 2)
    information = 100 * 2**2 * np.sum(B**2) * 0.05**2
    assert 1 - plan["reduction"] == pytest.approx(1 / (1 + information), rel=0.01)


def test_the_plan_beats_random_signs_on_the_true_plant():
    runs = [one_run(CHAIN, lq.LeastSquares(), 300, 300, seed, n_replicas=20) for seed in range(20)]
    _, signs, planned, _ = np.mean(runs, axis=0)
    assert planned < 0.8 * signs


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [(CHAIN, lq.LeastSquares(), 100, 300), (SENSED, lq.HiddenState(2), 400, 800)]
)
def test_the_predicted_cost_is_near_the_realized_mean(case):
    _, signs, planned, predicted = np.mean([one_run(*case, seed) for seed in range(300)], axis=0)
    assert 0.7 < predicted / planned < 1.3 and planned < 0.8 * signs


def test_the_same_call_gives_the_same_plan_however_the_fit_came(est, tmp_path):
    plan = est.next_experiment(150, 1)
    xr.testing.assert_identical(plan, est.get_results().next_experiment(150, (-1, 1)))
    est.save(tmp_path / "fit.nc")
    xr.testing.assert_allclose(plan, lq.load(tmp_path / "fit.nc").next_experiment(150, 1))
    stream = fit(lq.Trajectories(x_long[:701], u_long[:700]))
    stream.partial_fit(lq.Trajectories(x_long[700:], u_long[700:]), continues=True)
    xr.testing.assert_allclose(plan, stream.next_experiment(150, 1), atol=1e-4)
    assert (plan["actions"] != est.next_experiment(150, 1, random_state=1)["actions"]).any()


def test_units_and_offsets_do_not_matter(est):
    scale = np.array([1e4, 1e-3])
    cost = lq.QuadraticCost(
        Q=np.diag(scale**-2), R=1e-4, horizon=5, x_target=1e5 * scale, u_target=300
    )
    moved = fit(lq.Trajectories((x_long + 1e5) * scale, 100 * u_long + 300), cost=cost)
    plain = fit(RECORD, cost=unit_cost(2, 1, x_target=[1e-12, 0])).next_experiment(200, 1)
    plan = moved.next_experiment(200, (200, 400))
    for name in ("excess_cost_now", "excess_cost_after"):
        assert plan[name] == pytest.approx(float(plain[name]), rel=0.02)


@pytest.mark.parametrize("name", ["episodes", "disturbances"])
def test_files_of_the_first_format_get_a_plan(name):
    old = lq.load(Path(__file__).parents[1] / "fixtures" / f"version_1_{name}.nc")
    assert old.next_experiment(50, 1)["reduction"] > 0


def test_where_a_plan_starts(est):
    def first(fitted, *start, **options):
        return fitted.next_experiment(12, 1, *start, **options)["states"].values

    np.testing.assert_allclose(first(est)[0], x_long[-1])
    np.testing.assert_allclose(first(est, {"x1": 4, "x0": 3})[0], [3, 4])
    np.testing.assert_allclose(first(fit(EPISODES), episode_length=5)[::5], [X[:, 0].mean(0)] * 3)
    # A table's last row holds an action, which has moved the plant on.
    frame = pd.DataFrame(np.hstack([x_long[:-1], u_long]), columns=["a", "b", "u"])
    table = fit(lq.Trajectories.from_frame(frame, ["a", "b"], ["u"]))
    model = table.dynamics_
    expected = model.A @ x_long[-2] + model.B @ u_long[-1] + model.intercept
    np.testing.assert_allclose(first(table)[0], expected)


def test_predicted_states_follow_the_model_with_its_past_values():
    est = fit(RECORD, lq.LeastSquares(lags=2))
    plan, model = est.next_experiment(30, 1), est.dynamics_
    x = np.concatenate([x_long[-1], x_long[-2], u_long[-1]])
    for u, predicted in zip(plan["actions"].values, plan["states"].values, strict=True):
        np.testing.assert_allclose(predicted, x[:2], atol=1e-9)
        x = model.A @ x + model.B @ u + model.intercept


def _on_the_true_plant(system, plan, start, runs=20):
    found = []
    for seed in range(runs):
        rig = Rig(system, rng := np.random.default_rng(seed))
        rig.x = rig.y = np.array(start, dtype=float)
        found.append(rig.run(plan["actions"].values, rng, plan["gain"].values))
    return (np.array(part) for part in zip(*found, strict=True))


def test_state_limits_hold_with_room_for_the_noise():
    est = fit(CHAIN.sample(1, 2000, random_state=0), cost=CHAIN.cost)
    with pytest.warns(lq.ModelWarning, match="state_limits"):
        free = est.next_experiment(300, 10, [0, 0, 0])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        plan = est.next_experiment(
            300, 1, [0, 0, 0], state_limits={"x0": (-1.5, 2), "x2": (None, 1)}
        )
    assert np.abs(free["states"]).max() > 3
    assert plan["states"][:, 0].min() >= -1.5 and (plan["states"].max("t") <= [2, np.inf, 1]).all()
    assert plan["reduction"] > 0.15
    x, _ = _on_the_true_plant(CHAIN, plan, [0, 0, 0])
    assert np.mean((x[..., 0] < -1.5) | (x[..., 0] > 2)) < 0.05
    inside = (plan["lower"].values <= x[:, :-1]) & (x[:, :-1] <= plan["upper"].values)
    assert 0.92 < inside[:, 1:].mean() < 0.99


def test_state_limits_that_cannot_be_kept_are_named(est):
    with pytest.warns(lq.ModelWarning, match="'x0' cannot be kept within state_limits until step"):
        plan = est.next_experiment(100, 1, [30, 0], state_limits=(-8, 8))
    assert np.abs(plan["states"][10:]).max() <= 8
    with pytest.warns(lq.ModelWarning, match="may well take the true one outside"):
        plan = est.next_experiment(100, 1, [0, 0], state_limits=0.5)
    assert np.abs(plan["states"]).max() <= 0.5
    with pytest.raises(ValueError, match="keep 'x1' within state_limits"):
        est.next_experiment(100, 1, state_limits={"x1": (50, 60)})


@pytest.fixture(scope="module")
def unstable():
    return fit(UNSTABLE.sample(1, 300, exploration=0.3, random_state=0), cost=UNSTABLE.cost)


@pytest.mark.parametrize("start", [[0, 0], [2, 0]], ids=["at rest", "far"])
def test_an_unstable_plant_is_explored_under_a_gain(unstable, start):
    plan = unstable.next_experiment(300, 1, start)
    K, true = plan["gain"].values, UNSTABLE.dynamics
    assert np.abs(np.linalg.eigvals(true.A - true.B @ K)).max() < 1
    total = plan["actions"].values - plan["states"].values @ K.T
    np.testing.assert_allclose(plan["total_actions"], total, atol=1e-9)
    assert np.abs(total).max() <= 1 and plan["reduction"] > 0.7
    x, u = _on_the_true_plant(UNSTABLE, plan, start)
    assert np.abs(x).max() < 3 and np.mean(np.abs(u[:, 50:]) == 1) < 0.05


def test_an_integrator_gets_a_gain_once_noise_alone_would_take_it_out_of_range():
    dynamics = lq.LinearDynamics([[1, 0.1], [0, 1]], [[0], [0.1]])
    cart = lq.LQSimulator(dynamics, COST, noise_cov=[0, 1e-3])
    est = fit(cart.sample(40, 20, random_state=0), lq.LeastSquares(known_A=dynamics.A))
    assert not est.next_experiment(25, 1, [0, 0], state_limits=3)["gain"].any()
    x, _ = _on_the_true_plant(cart, est.next_experiment(500, 1, [0, 0], state_limits=3), [0, 0], 5)
    assert np.mean(np.abs(x) > 3) < 0.02


def test_a_gain_acts_about_the_logged_operating_point():
    x, u = Rig(UNSTABLE, rng := np.random.default_rng(0)).run(rng.normal(0, 0.3, (300, 1)), rng)
    plan = fit(lq.Trajectories(x + [50, 20], u + 40)).next_experiment(200, (39, 41))
    assert np.abs(plan["total_actions"] - 40).max() <= 1 and plan["reduction"] > 0.5
    assert np.abs(plan["states"] - [50, 20]).max() < 2


def test_a_given_gain_is_used_and_a_hopeless_case_is_refused(unstable):
    assert unstable.next_experiment(50, 1, gain=[1.2, 0.8])["gain"].values.tolist() == [[1.2, 0.8]]
    assert not unstable.next_experiment(300, 1, gain=None, episode_length=10)["gain"].any()
    with pytest.raises(ValueError, match="runs away within 300 steps without feedback"):
        unstable.next_experiment(300, 1, gain=None)
    with pytest.raises(ValueError, match="too weak to hold"):
        unstable.next_experiment(300, 1, [30, 0])


def test_a_gain_on_hidden_states_runs_behind_the_fitted_filter():
    dynamics = lq.LinearDynamics([[1.02, 0.3], [0, 1.0]], [[0.0], [0.3]])
    cost, rng = unit_cost(1, 1), np.random.default_rng(0)
    plant = lq.LQSimulator(
        dynamics, cost, noise_cov=1e-4, sensor_cov=1e-4, n_sensors=1, initial_cov=0.01
    )
    est = fit(plant.sample(100, 15, random_state=0), lq.HiddenState(2), cost)
    plan, model = est.next_experiment(200, 1, [0, 0]), est.dynamics_
    assert "dynamics_.filter" in plan.attrs["law"]
    (L, M, _, _), true, x, readings = model.filter, np.zeros(2), np.zeros(2), []
    for planned in plan["actions"].values:
        readings.append(true[:1] + 0.01 * rng.normal(size=1))
        e = readings[-1] - x[:1]
        u = np.clip(planned - plan["gain"].values @ (x + M @ e), -1, 1)
        x = model.A @ x + model.B @ u + model.intercept + L @ e
        true = dynamics.A @ true + dynamics.B @ u + 0.01 * rng.normal(size=2)
    assert np.mean((plan["lower"].values <= readings) & (readings <= plan["upper"].values)) > 0.85


def test_weak_excitation_points_to_a_plan_that_cures_it():
    rig = Rig(CHAIN, rng := np.random.default_rng(0))
    est = fit(lq.Trajectories(*rig.run(rng.uniform(-0.02, 0.02, (200, 2)), rng)), cost=CHAIN.cost)
    assert "next_experiment(steps, limits=" in " ".join(est.diagnostics()["advice"])
    with pytest.warns(lq.IdentificationWarning, match="costs may be many times too low"):
        plan = est.next_experiment(300, 1)
    est.partial_fit(lq.Trajectories(*rig.run(plan["actions"].values, rng)), continues=True)
    assert "next_experiment" not in " ".join(est.diagnostics()["advice"])


def test_a_stable_plant_that_looks_unstable_is_not_refused():
    logs = (CHAIN.sample(1, 30, exploration=0.03, random_state=seed) for seed in range(1000))
    fits = (fit(log, cost=CHAIN.cost) for log in logs)
    unstable = (
        est for est in fits if 1.003 < np.abs(np.linalg.eigvals(est.dynamics_.A)).max() < 1.03
    )
    with pytest.warns(lq.ModelWarning, match="replica plants run away"):
        plan = next(unstable).next_experiment(300, 0.01)
    assert not plan["gain"].any()


def test_a_model_with_nothing_to_learn_still_gets_a_plan():
    plan = fit(RECORD, lq.LeastSquares(known_A=A, known_B=B)).next_experiment(20, 1)
    assert plan["excess_cost_now"] == plan["excess_cost_after"] == plan["reduction"] == 0


def test_a_real_heater_is_kept_cool_and_a_poor_model_is_doubted(shared):
    files = sorted((shared / "tclab_notre_dame").glob("*.csv"))
    logs = lq.read_trajectories(files, ["T1", "T2"], ["Q1"])
    est = fit(logs, lq.LeastSquares(lags=4), lq.QuadraticCost(Q=1, R=0.01, horizon=20))
    with pytest.warns(lq.ModelWarning, match="The replicas put the excess cost at"):
        plan = est.next_experiment(900, (0, 100), state_limits={"T1": (None, 45)})
    assert 35 < plan["states"].sel(state="T1").max() <= 45


@pytest.mark.parametrize(
    "changed, message",
    [
        ({"steps": 0}, "steps"),
        ({"steps": 2.5}, "steps"),
        ({"steps": 10**12}, "steps"),
        ({"limits": None}, "limits must be finite"),
        ({"limits": (0, np.inf)}, "limits must be finite"),
        ({"limits": (1, -1)}, "crossed"),
        ({"limits": 1e30}, "limits"),
        ({"limits": np.nan}, "limits must be"),
        ({"limits": ([0, 0], [1, 1])}, "one for each of the 1 actions"),
        ({"initial_state": [1, 2, 3]}, "initial_state"),
        ({"initial_state": [1, np.nan]}, "initial_state"),
        ({"initial_state": [1e200, 0]}, "initial_state"),
        ({"state_limits": {"T9": (0, 1)}}, "'T9'"),
        ({"state_limits": ([0, 0, 0], 1)}, "state_limits must be .* 2 states"),
        ({"state_limits": (2, 1)}, "state_limits of 'x0' are crossed"),
        ({"gain": "lqr"}, "gain"),
        ({"gain": [[1, 2, 3]]}, "gain"),
        ({"episode_length": 0}, "episode_length"),
        ({"alpha": 2}, "alpha"),
        ({"random_state": -1}, "random_state"),
    ],
)
def test_bad_arguments_are_named(est, changed, message):
    with pytest.raises(ValueError, match=message):
        est.next_experiment(**{"steps": 20, "limits": 1, **changed})


@pytest.mark.parametrize("name", ["known", "rollout"])
def test_fits_without_a_fitted_plant_refuse(name):
    with pytest.raises(lq.NotAvailableError, match="no fitted plant"):
        lq.load(Path(__file__).parents[1] / "fixtures" / f"version_1_{name}.nc").next_experiment(
            10, 1
        )


def test_the_command_writes_the_plan(tmp_path, monkeypatch, capsys, unstable):
    monkeypatch.chdir(tmp_path)
    log_frame().rename(columns={"Q1": "=Q1"}).to_csv("log.csv", index=False)
    est = fit(lq.read_trajectories("log.csv", **COLUMNS | {"actions": ["=Q1"]}))
    est.save("fit.nc")
    command = (
        "experiment fit.nc --steps 40 --limits -1 2 --state-limits T1=-7:7 --initial-state 1,0"
    )
    assert main([*command.split(), "--output", "plan.csv"]) == main(command.split()) == 0
    printed = capsys.readouterr()
    assert "expected excess cost" in printed.err and Path("plan.csv").read_text() in printed.out
    table = pd.read_csv("plan.csv")
    plan = est.next_experiment(40, (-1, 2), [1, 0], state_limits={"T1": (-7, 7)})
    np.testing.assert_allclose(table["'=Q1"], plan["actions"][:, 0], atol=1e-9)
    np.testing.assert_allclose(table["plan time"], 0.5 * np.arange(40))

    before = Path("log.csv").read_bytes()
    assert main([*command.split(), "--output", "log.csv"]) == 1
    assert Path("log.csv").read_bytes() == before and "not a plan" in capsys.readouterr().err
    assert main(["experiment", "fit.nc", "--steps", "40", "--low", "0"]) == 1

    unstable.save("fit.nc", overwrite=True)
    assert main(["experiment", "fit.nc", "--steps", "40", "--limits", "-1", "1"]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    gain = unstable.next_experiment(40, 1)["gain"].values
    np.testing.assert_allclose(table[["gain[u0,x0]", "gain[u0,x1]"]], gain.repeat(40, 0))
