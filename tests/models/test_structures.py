"""Drift, dead times, feedthrough and rival structures, each against the plant that made the log."""

import numpy as np
import pandas as pd
import pytest

import lqinfer as lq
from lqinfer.models.hidden_state import likelihood
from lqinfer.models.hidden_state.form import CanonicalForm
from lqinfer.models.hidden_state.signals import Scaling
from lqinfer.models.timing import Timing
from tests.systems.broken_logs import CLEAN, HIDDEN_RIGS, as_logs
from tests.systems.real_plants import fitted_to, real_logs
from tests.systems.working_plants import (
    PAIR,
    UNDER_PI,
    VALVE,
    S,
    covered,
    default_fit,
    many_sensors,
    random_plants,
    reactor,
    wood_and_berry,
)

STATIONARY = lq.QuadraticCost(Q=1, R=0.1, horizon=None, x_target=1.0)


def likelihood_of(logs, d, p, timing):
    series = Scaling.of(logs._rows, d, p).series(logs._rows, timing, False)
    return likelihood.Likelihood(series, np.zeros(d))


def plain_parameters(form, seed):
    """Small ones around a stable filter."""
    theta = 0.03 * np.random.default_rng(seed).standard_normal(form.size)
    d, n = len(form.indices), form.order
    theta[form.parts["A"]] -= 0.3 * np.eye(n)[form.free_rows].ravel()
    theta[form.parts["A"]] -= 0.1 * np.eye(d, n).ravel()
    theta[form.parts["S"]] += np.eye(d)[np.triu_indices(d)]
    theta[form.parts["persistence"]] = 0.95
    theta[form.parts["L"]] += 0.1 * np.eye(d)[[*range(d), *[0] * (n - d), *form.drifting]].ravel()
    return theta


@pytest.mark.parametrize("drifting", [(), (1,), (0, 1)])
@pytest.mark.parametrize("random_walk", [False, True])
def test_scores_match_finite_differences(drifting, random_walk):
    form = CanonicalForm((2, 1), 5, False, drifting=drifting, n_leads=2, random_walk=random_walk)
    found = likelihood_of(PAIR.but(rows=400).sample(0), 2, 2, Timing(((0,), (0,)), True))
    theta = plain_parameters(form, 0)
    np.testing.assert_allclose(form.parameters(form.system(theta)), theta, atol=1e-12)
    assert not form.system(theta).B[form.order :, :-1].any()

    def deviance(step):
        return found.filter(form, form.system(theta + step)).deviance.sum()

    slopes = [(deviance(-step) - deviance(step)) / 4e-6 for step in 1e-6 * np.eye(form.size)]
    np.testing.assert_allclose(found.derivatives(form, theta)[0][0], slopes, rtol=1e-4, atol=1e-2)


def test_the_information_from_autocovariances_is_that_of_the_rows(monkeypatch):
    form = CanonicalForm((2, 1), 3, False)
    found = likelihood_of(PAIR.but(rows=5000).sample(0), 2, 2, Timing.uniform(0, 2))
    theta = plain_parameters(form, 1)
    exact = found.derivatives(form, theta)[1][0]
    monkeypatch.setattr(likelihood, "MANY_PARAMETERS", 0)
    ratios = np.linalg.eigvals(np.linalg.solve(exact, found.derivatives(form, theta)[1][0]))
    np.testing.assert_allclose(ratios, 1, atol=0.05)


@pytest.mark.parametrize(("D", "steady"), [(-0.3, 4.7), (0.1, 5.1), (0.5, 5.5)])
def test_readings_that_answer_their_own_row(D, steady):
    plant = S.but(noise=0.05, feedthrough=D)
    est = default_fit(plant.sample(0), STATIONARY)
    found = est.step_response(200).squeeze()
    np.testing.assert_allclose(found["estimate"][[0, -1]], [0.5 + D, steady], rtol=0.04)
    assert covered(plant, est).mean() > 0.8 and est.diagnostics().empty
    controller, x, u = est.controller(integral=True), 0.0, 0.0
    for _ in range(300):
        u = controller.step([x + D * u])[0]
        x = 0.9 * x + 0.5 * u
    assert x + D * u == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("plant", [UNDER_PI, S.but(sensor=0.1, pi=(0.8, 0))])
def test_feedback_is_not_taken_for_feedthrough(plant):
    assert not any(default_fit(plant.sample(seed)).model_.feedthrough for seed in range(4))


def test_feedback_that_hides_slow_exploration_is_not_taken_for_it():
    rig = HIDDEN_RIGS["V"].but(**CLEAN["All three"], action_noise=1.0)
    logs = (as_logs(*rig.run(np.random.default_rng(seed))) for seed in range(6))
    assert not any("feedthrough=True" in repr(default_fit(log).model_) for log in logs)


def test_actions_logged_a_row_late_are_not_taken_for_it():
    y, u = S.but(sensor=0.05).log(0)
    est = default_fit(lq.Trajectories(y[1:], u[:-2]))
    assert "shifted actions" in set(est.diagnostics()["check"])


def test_missing_readings_are_not_taken_for_it():
    for seed in range(3):
        y, u = S.but(sensor=0.1).log(seed)
        y[np.random.default_rng(seed).random(len(y)) < 0.3] = np.nan
        frame = pd.DataFrame({"y": y[:, 0], "u": u[:, 0]})
        assert not default_fit(lq.Trajectories.from_frame(frame, "y", "u")).model_.feedthrough


def test_feedthrough_adds_nothing_to_the_first_state():
    plant, cost = (
        S.but(feedthrough=2.0, sensor=0.05, rows=10),
        lq.QuadraticCost(Q=1, R=1, horizon=10),
    )
    logs = [plant.log(seed) for seed in range(200)]
    est = default_fit(lq.Trajectories([y for y, _ in logs], [u[:-1] for _, u in logs]), cost)
    at_rest = sum(0.1**2 * (1 - 0.81**t) / 0.19 for t in range(11))
    assert est.model_.feedthrough and abs(est.optimal_cost()["estimate"] - at_rest) < 2


def test_a_dead_time_past_the_long_regression():
    plant = S.but(sensor=0.05, delay=36)
    est = default_fit(plant.sample(0))
    assert est.model_.delay == 36 and covered(plant, est, 80).mean() > 0.8


@pytest.mark.parametrize("late", [4, 20])
def test_a_late_disturbance_is_fitted_or_named(late):
    rng, x = np.random.default_rng(0), np.zeros((1501, 1))
    u, w = rng.normal(size=(2, 1500, 1))
    for t in range(late, 1500):
        x[t + 1] = 0.9 * x[t] + 0.5 * u[t] + 0.5 * w[t - late] + 0.1 * rng.normal()
    est = default_fit(lq.Trajectories(x, u, disturbances=w))
    model = est.dynamics_
    steady = np.linalg.solve(np.eye(len(model.A)) - model.A, model.E)[0, 0]
    assert steady == pytest.approx(5, rel=0.1) or (late > 8 and not est.diagnostics().empty)


def test_each_action_has_its_own_delay():
    rng = np.random.default_rng(0)
    u, x = rng.normal(size=(1000, 2)), np.zeros((1001, 1))
    for t in range(5, 1000):
        x[t + 1] = 0.8 * x[t] + 0.5 * u[t, 0] - 0.4 * u[t - 5, 1] + 0.1 * rng.normal()
    logs = lq.Trajectories(x + 0.1 * rng.normal(size=x.shape), u)
    chosen, given = (default_fit(logs, model=m) for m in (None, lq.HiddenState(delay={"u1": 5})))
    assert chosen.model_.delay == given.model_.delay == (0, 5)
    assert list(chosen.conf_int()["state"].values) == ["x0", *(f"u1[t-{k}]" for k in range(1, 6))]
    response = chosen.step_response(7)["estimate"].values[:, 0]
    np.testing.assert_allclose(response[[0, 4, 5], [0, 1, 1]], [0.5, 0, -0.4], atol=0.02)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"delay": [1, 2]}, "an entry for each of the 1 actions"),
        ({"delay": {"valve": 1}}, "'valve'"),
        ({"drift": 2}, "at most 1"),
        ({"drift": "yes"}, "drift"),
        ({"feedthrough": True, "delay": 2}, "delay must be 0"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        default_fit(S.sample(0), model=lq.HiddenState(**settings))


@pytest.mark.parametrize("integral", [True, 0.05])
@pytest.mark.parametrize(
    "plant",
    [
        S.but(load=0.02),
        VALVE.but(load=0.02, hold=10),
        PAIR.but(load=0.03),
        S.but(load=0.02, delay=2),
    ],
)
def test_a_wandering_load_gets_integral_action(plant, integral):
    est = default_fit(plant.sample(0), STATIONARY)
    assert est.model_.drift and est.stability()["upper"] < 1
    controller = est.controller(integral=integral)
    A, B = np.atleast_2d(plant.A), np.atleast_2d(plant.B)
    x, waiting = np.zeros(len(A)), [np.zeros(B.shape[1])] * plant.delay
    for _ in range(600):
        waiting.append(controller.step(x[: plant.d]))
        x = A @ x + B @ waiting.pop(0) + 0.1
    np.testing.assert_allclose(x[: plant.d], 1, atol=1e-6)


def test_the_integral_action_is_as_fast_as_the_load_calls_for():
    """Behind a plant with no memory, the best filter for a random walk has a closed form."""
    for load in (0.02, 0.1):
        plant = S.but(A=0.0, B=1.0, noise=0.0, sensor=0.3, load=load, rows=8000)
        ratio = (load / 0.3) ** 2
        best = (np.sqrt(ratio**2 + 4 * ratio) - ratio) / 2
        text = repr(default_fit(plant.sample(0), STATIONARY).controller(integral=True))
        assert float(text.split("speed ")[1].rstrip(")")) == pytest.approx(best, rel=0.2)


def test_a_slow_mode_that_the_actions_reach_weakly_is_not_lost_to_drift():
    plant = random_plants()[1]
    shares = [covered(plant, default_fit(plant.sample(seed))).mean() for seed in range(25)]
    assert np.mean(shares) > 0.87


def test_a_weak_state_that_is_dropped_stays_in_some_replicas():
    plant, shares = random_plants()[0], []
    for logs in map(plant.sample, range(60)):
        if (est := default_fit(logs, n_replicas=199)).model_.order == 1:
            assert "order 2" in est.summary(full=True).as_text()
            known = default_fit(logs, model=est.model_, n_replicas=199)
            shares.append([covered(plant, one).mean() for one in (est, known)])
    with_rivals, without = np.mean(shares, axis=0)
    assert len(shares) >= 3 and with_rivals > 0.7 > without


@pytest.mark.slow
def test_the_column_of_wood_and_berry():
    shares = []
    for seed in range(4):
        logs, truth = wood_and_berry(seed)
        est = default_fit(logs)
        found = est.step_response(40)
        assert est.model_.delay == ((1, 7), 3)
        np.testing.assert_allclose(found["estimate"], truth, atol=0.5)
        shares.append(
            ((found["lower"] <= truth + 1e-9) & (truth - 1e-9 <= found["upper"])).mean("t")
        )
    assert (np.mean(shares, axis=0) > 0.85).all()


@pytest.mark.parametrize("seed", range(2))
def test_the_radius_admits_that_of_a_reactor_under_pi(seed):
    logs, A, B = reactor(seed)
    est = default_fit(logs, lq.QuadraticCost(Q=1, R=1, horizon=None))
    model, K, n = est.dynamics_, est.gain_[0], est.gain_.shape[-1]
    (L, M, _, _), read, predicted = model.filter, np.eye(1, 2), np.eye(1, n)
    action = -np.hstack([K @ M @ read, K @ (np.eye(n) - M @ predicted)])
    loop = np.block([[A, np.zeros((2, n))], [L @ read, model.A - L @ predicted]])
    radius = np.abs(np.linalg.eigvals(loop + np.vstack([B, model.B]) @ action)).max()
    found = est.stability()
    assert found["lower"] <= radius <= found["upper"]


@pytest.mark.slow
@pytest.mark.parametrize("order", [12, 3])
def test_many_sensors(order):
    logs, truth = many_sensors(order, 12)
    found = default_fit(logs).step_response(20)
    assert ((found["lower"] <= truth) & (truth <= found["upper"])).mean() > 0.85
    np.testing.assert_allclose(found["estimate"], truth, atol=0.25)


def test_assess_and_stability_count_the_same_rivals():
    fits = (default_fit(S.but(sensor=0.1, delay=4, hold=5).sample(s), STATIONARY) for s in range(9))
    est = next(one for one in fits if "Rival" in one.summary(full=True).as_text())
    found, assessed = est.stability(), est.assess(est.controller()).sel(quantity="spectral_radius")
    assert found["stabilized"] == assessed["stabilized"]
    # The two take their quantiles a little differently.
    np.testing.assert_allclose(assessed["upper"], found["upper"], atol=0.02)


def test_a_long_search_shows_progress(capsys):
    est = lq.BootstrapPGEstimator(lq.ExactOracle(STATIONARY), n_replicas=50)
    for verbose in (False, True):
        est.set_params(verbose=verbose).fit(VALVE.sample(0))
        assert ("Fitting the model" in capsys.readouterr().err) == verbose


@pytest.mark.slow
def test_real_plants_are_simulated_about_as_well_as_by_n4sid(shared):
    """The figures are SIPPY's, at its best order in hindsight; but it cannot take episodes."""
    peer = {"Heater board": 83, "Hair dryer": 84, "CD player arm": 72, "Cascaded tanks": 72}
    peer |= {"Evaporator": 61, "Glass furnace": 42, "Heating system": 73}
    for name, train, test in real_logs(shared):
        found = fitted_to(train, None).validate(test, warm_up=50)
        assert found.attrs["steps"] == 0 and found["fit"].mean() > peer[name] - 3, name
