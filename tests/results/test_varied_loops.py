"""Stability, costs and the verdict where the plant varies."""

import numpy as np
import pytest

import lqinfer as lq
from lqinfer.control.mean_square import radii_of_channels
from tests.helpers import checks, estimator
from tests.systems.varying_plants import dosing, portfolio


def fitted(plant, model=None, logs=None):
    est = estimator(plant.cost, model or lq.AutoModel(), n_replicas=400)
    return est.fit(plant.logs(0) if logs is None else logs)


def row(table, quantity):
    return table.sel(quantity=quantity)


def test_the_portfolios_least_squares_gain_gets_a_no():
    own, plain = fitted(plant := portfolio()), fitted(plant, lq.LeastSquares())
    assert own.assess(own.controller()).attrs["verdict"] == "yes"
    gain = plain.gain_[0].item()
    for judge in (own, plain):
        found = judge.assess(plain.controller())
        assert found.attrs["verdict"] == "no" and "in mean square" in found.attrs["reasons"]
        radius = float(row(found, "spectral_radius")["estimate"])
        assert radius == pytest.approx(np.hypot(1 - 0.08 * gain, 0.16 * gain), rel=0.15)
    assert 'RandomCoefficients(per="step")' in found.attrs["reasons"]


@pytest.mark.parametrize("seed", range(3))
def test_a_hint_of_variation_leaves_an_exact_equation_alone(seed):
    market = lq.optimal_liquidation()
    est = estimator(market.cost, lq.AutoModel(), n_replicas=100)
    errors = est.fit(market.sample(2000, random_state=seed)).results_["std_err"]
    assert errors.sel(state="inventory").max() < 1e-6


def test_unfitted_variation_leaves_an_exact_equation_alone():
    cost = lq.QuadraticCost(Q=np.eye(2), R=1, horizon=10)
    plant = lq.LinearDynamics(np.diag([0.5, 1]), [[0.2], [-1]])
    spread = {"B_spread": [[0.3], [0]], "per": "step"}
    logs = lq.LQSimulator(plant, cost, noise_cov=[0.01, 0], **spread).sample(300, random_state=0)
    with pytest.warns(lq.ModelWarning, match="varied from step to step"):
        est = estimator(cost, lq.LeastSquares(), n_replicas=100).fit(logs)
    found = est.assess(np.array([[0, -0.9]]))
    assert float(row(found, "spectral_radius")["estimate"]) == pytest.approx(0.5, abs=0.05)


def test_the_advised_gain_bears_the_variation():
    est = fitted(portfolio())
    advice = est.assess(np.array([[10.0]])).attrs["reasons"]
    factor = float(advice.split("Multiply its gain by ")[1].split(":")[0])
    assert est.assess(np.array([[10 * factor]])).attrs["verdict"] == "yes"


def test_the_share_of_the_population_that_is_stabilized():
    est = fitted(dosing(n_episodes=3000))
    assert float(est.stability()["population_stabilized"]) == 1
    # Unstable where the response, uniform from 0.2 to 0.8, is above 1.7 / 2.8.
    found = est.assess(np.array([[2.8]]))
    share = float(row(found, "population_stabilized")["estimate"])
    assert share == pytest.approx((1.7 / 2.8 - 0.2) / 0.6, abs=0.07)
    assert found.attrs["verdict"] == "no"


@pytest.mark.parametrize("per", ["step", "episode"])
def test_costs_and_bands_include_the_variation(per):

    plant = dosing(0.8, per=per, n_episodes=2000)
    est = fitted(plant)
    cost = row(est.assess(np.array([[1.6]]), alpha=0.01), "cost")
    assert cost["lower"] < plant.cost_of([[1.6]]) < cost["upper"]
    band = est.simulate(np.array([[1.6]]), 2, initial_state=[3.0]).sel(t=1, signal="x0")
    # The response moves the state by up to 0.4 times the dose of 4.8, and the noise by 0.8.
    assert 3.6 < float(band["upper"] - band["lower"]) < 5


def test_variation_beside_hidden_state_is_named_and_allowed_for():
    x, u = dosing(n_episodes=60, exploration=1).arrays(0, 40)
    logs = lq.Trajectories(x + np.random.default_rng(0).normal(0, 0.4, x.shape), u)
    est = fitted(dosing(), logs=logs)
    assert isinstance(est.model_, lq.HiddenState) and checks(est) == {"unfitted variation"}
    assert est.assess(est.controller()).attrs["verdict"] == "yes"
    # Stable on the mean plant, by a margin that would do.
    found = est.assess(np.array([[2.4]]))
    assert row(found, "disk_margin")["lower"] > 0.2 and found.attrs["verdict"] == "not yet"
    assert "Multiply its gain" in found.attrs["reasons"]


def test_random_gains_in_channels_give_the_radius_of_the_moments():
    rng = np.random.default_rng(0)
    closed, effects, signals = (rng.normal(0, 0.4, (20, *s)) for s in [(5, 5), (5, 2), (2, 5)])
    found = radii_of_channels(closed, effects, signals, np.abs(np.linalg.eigvals(closed)).max(1))
    for F, b, c, radius in zip(closed, effects, signals, found, strict=True):
        moments = sum(np.kron(m, m) for m in (F, *map(np.outer, b.T, c)))
        assert radius == pytest.approx(np.abs(np.linalg.eigvals(moments)).max() ** 0.5, rel=0.01)
