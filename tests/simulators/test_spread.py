"""Known systems whose coefficients vary, or whose episodes share shocks."""

import numpy as np
import pytest
from scipy import optimize, stats

import lqinfer as lq
from tests.helpers import estimator, unit_cost
from tests.systems.random_systems import random_problem


def dosing(**settings):
    cost = lq.QuadraticCost(Q=1, R=0.2, horizon=5)
    start = {"noise_cov": 0.16, "initial_mean": 2, "initial_cov": 0.49}
    settings = {"B_spread": 0.3 / np.sqrt(3), "spread_law": stats.uniform()} | settings
    return lq.LQSimulator(lq.LinearDynamics(0.7, 0.5), cost, **start, **settings)


@pytest.mark.parametrize("per", ["step", "episode"])
@pytest.mark.parametrize("staged", [False, True])
def test_rollouts_and_logs_average_to_the_exact_cost(per, staged):
    A, B, w = random_problem(5)
    cost = lq.QuadraticCost(horizon=4, discount=0.9, x_target=1.0, u_target=0.5, **w)
    factors = 0.4 * A[None], -0.5 * B[None]
    A = A * np.linspace(0.5, 1.2, 4)[:, None, None] if staged else A
    sim = lq.LQSimulator(
        lq.LinearDynamics(A, B, 0.3),
        cost,
        initial_mean=1,
        A_spread=factors[0] if staged else 0.2,
        B_spread=factors[1],
        per=per,
        spread_law=stats.gamma(6),
    )
    K, k = sim.optimal_gain, sim.optimal_feedforward
    costs = sim(np.tile(K, (40_000, 1, 1, 1)), np.arange(40_000))
    steady = lq.LQSimulator(sim.dynamics, cost, initial_mean=1)
    assert abs(costs.mean() - sim.expected_cost(K)) < 4 * stats.sem(costs)
    assert abs(costs.mean() - steady.expected_cost(K)) > 8 * stats.sem(costs)
    rng = np.random.default_rng(0)
    for _ in range(5):
        moved = (part + 0.01 * rng.normal(size=part.shape) for part in (K, k))
        assert sim.expected_cost(*moved) > sim.expected_cost(K, k)


def test_the_gain_per_step_is_the_closed_form():
    cost = lq.QuadraticCost(Q=1, R=0.002, horizon=10)
    sim = lq.LQSimulator(lq.LinearDynamics(1, 0.08), cost, B_spread=0.16, per="step")
    P = 1.0
    for _ in range(10):
        K = P * 0.08 / (0.002 + P * (0.08**2 + 0.16**2))
        P = 1 + P - P * 0.08 * K
    assert sim.optimal_gain[0].item() == pytest.approx(K)


def test_the_rule_per_episode_is_that_of_a_direct_search():
    b = 0.5 + 0.3 * (np.arange(400) / 200 - 0.9975)

    def cost(rule):
        mean, variance, total = 2.0, 0.49, 0.0
        for K, k in rule.reshape(5, 2):
            total += mean**2 + variance + 0.2 * ((k - K * mean) ** 2 + K**2 * variance)
            mean, variance = (0.7 - b * K) * mean + b * k, (0.7 - b * K) ** 2 * variance + 0.16
        return np.mean(total + mean**2 + variance)

    best, sim = optimize.minimize(cost, np.zeros(10), tol=1e-9), dosing()
    found = np.column_stack([sim.optimal_gain.ravel(), sim.optimal_feedforward.ravel()])
    np.testing.assert_allclose(found.ravel(), best.x, atol=1e-4)
    assert sim.expected_cost(sim.optimal_gain, sim.optimal_feedforward) == pytest.approx(best.fun)


@pytest.mark.parametrize(("per", "lasting"), [("step", 0), ("episode", 1)])
def test_logs_show_the_law_and_how_long_a_draw_lasts(per, lasting):
    sim = lq.LQSimulator(
        lq.LinearDynamics(0, 2),
        unit_cost(1, 1, 2),
        noise_cov=0,
        B_spread=0.5,
        per=per,
        spread_law=stats.expon(),
    )
    _, u, _, x_next, _ = sim.sample(2000, random_state=0).transitions()
    b = (x_next / u).reshape(-1, 2)
    assert stats.kstest(b[:, 0], stats.expon(1.5, 0.5).cdf).pvalue > 0.01
    assert np.corrcoef(b.T)[0, 1] == pytest.approx(lasting, abs=0.07)


def test_groups_share_their_part_of_the_noise():
    sim = lq.LQSimulator(lq.LinearDynamics(0, 0), unit_cost(1, 1), group_size=2, shared_noise=0.3)
    logs = sim.sample(4000, random_state=0)
    noise = logs.transitions()[3].reshape(2000, 2, 5)
    assert np.mean(noise[:, 0] * noise[:, 1]) == pytest.approx(0.3, abs=0.03)
    assert np.mean(noise[1:, 0] * noise[:-1, 1]) == pytest.approx(0, abs=0.03)
    assert noise.var() == pytest.approx(1, abs=0.04)
    assert (logs.groups[::2] == logs.groups[1::2]).all()
    assert len({*logs.groups, *sim.sample(5, random_state=1).groups}) == 2003


def test_a_study_with_a_learned_cost_keeps_the_groups():
    sim = dosing(B_spread=0, group_size=4, shared_noise=0.5)
    est = estimator(lq.LearnedCost(5), n_replicas=50)
    checks = {"by group": lambda fit: (fit.unit_, fit.df_) == ("group", 11)}
    study = lq.coverage_study(sim, est, 48, n_runs=2, checks=checks, random_state=0)
    assert study["coverage"].sel(statement="by group").item() == 1


@pytest.mark.parametrize("per", ["step", "episode"])
def test_costs_alone_find_the_best_gains_over_the_variation(per):
    sim = dosing(per=per, B_spread=0.3)
    est = lq.BootstrapPGEstimator(lq.ZerothOrderOracle(), n_replicas=200)
    study = lq.coverage_study(sim, est, 40_000, n_runs=4, random_state=0)
    shift = np.abs(sim.optimal_gain - dosing(B_spread=0).optimal_gain).mean()
    assert study["error"].item() < shift / 4
    assert study["coverage"].item() >= 0.75


def test_known_dynamics_refuse_what_they_cannot_describe():
    est = estimator(dosing().cost, dosing().dynamics)
    with pytest.raises(ValueError, match="this simulator's vary"):
        est.fit(dosing())
    with pytest.raises(ValueError, match="groups cannot apply"):
        est.fit(dosing(B_spread=0, group_size=2).sample(20))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"per": "patient"}, "per must be"),
        ({"B_spread": -0.1}, "cannot be negative"),
        ({"A_spread": [1, 2]}, "A_spread must be a number or have shape"),
        ({"A_spread": np.ones((2, 1, 1)), "B_spread": np.ones((1, 1, 1))}, "2 factors"),
        ({"spread_law": stats.cauchy()}, "finite variance"),
        ({"spread_law": "uniform"}, "spread_law"),
        ({"shared_noise": 0.5}, "needs group_size"),
        ({"shared_noise": 50, "group_size": 2}, "from 0 to 1"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        dosing(**settings)
