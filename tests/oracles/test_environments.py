"""What environments do that the method does not expect: no noise, set points, early ends."""

import gymnasium
import numpy as np
import pytest

import lqinfer as lq
from tests.helpers import checks, estimator
from tests.systems import environments
from tests.systems.environments import Linear, Upright, linearized_pendulum, upright_in_batches
from tests.systems.random_systems import random_system

SYSTEM = environments.without_last_cost(random_system(3, 2, 1, 0.9, horizon=4))


def from_costs(budget, seed=0, stationary=False):
    oracle = lq.ZerothOrderOracle(budget, stationary=stationary)
    return lq.BootstrapPGEstimator(oracle, n_replicas=400, random_state=seed)


def learning(horizon=None):
    return estimator(lq.LearnedCost(horizon), n_replicas=400)


@pytest.mark.parametrize("seed", range(5))
def test_a_limit_met_in_the_warm_up_does_not_pass_for_noise(seed):
    est = from_costs(5000, seed).fit(upright_in_batches(10))
    np.testing.assert_allclose(
        est.gain_, linearized_pendulum(10).optimal_gain, rtol=3e-3, atol=1e-6
    )
    assert not checks(est) and "no noise" in " ".join(str(est.summary()).split())


def test_a_constant_gain_without_noise_is_not_biased_by_the_probes():
    truth = environments.best_constant_gain(linearized_pendulum(40))
    for seed in range(3):
        est = from_costs(5000, seed, stationary=True).fit(upright_in_batches(40))
        np.testing.assert_allclose(est.gain_, truth, rtol=1e-3)
        assert (np.abs(est.gain_ - truth) < 2 * est.get_results()._ensemble.gain.std_err).all()


@pytest.mark.parametrize(("target", "drift"), [(2, 0), (-1, 0), (0, 0.5), (0, 0)])
def test_a_set_point_or_a_drift_is_noticed_among_several_states(target, drift):
    dynamics = lq.LinearDynamics([[1, 0.3], [0.1, 0.9]], [[0.1], [0.6]], intercept=drift)
    cost = lq.QuadraticCost(Q=np.eye(2), R=0.5, horizon=5, x_target=[target, target])
    system = lq.LQSimulator(dynamics, cost, noise_cov=0.09, initial_mean=2)
    expected = {"stages interact"} if target or drift else set()
    assert all(checks(from_costs(30_000, seed).fit(system)) == expected for seed in range(3))


def test_each_early_end_is_named():
    class Fragile(Linear):
        def step(self, action):
            return *super().step(action)[:2], True, False, {}

    limited = gymnasium.wrappers.TimeLimit(Linear(SYSTEM), 3)
    for env, message in ((limited, "Pass horizon=3"), (Fragile(SYSTEM), "costs nothing more")):
        with pytest.warns(lq.ModelWarning, match=message):
            lq.GymSimulator(env, horizon=4)(np.zeros((1, 4, 1, 2)), [0])


@pytest.mark.parametrize(("length", "gain"), [(10, None), (100, [[10, 2]])])
def test_a_bend_without_noise_is_not_blamed_on_sensors_or_drift(length, gain):
    simulator = lq.GymSimulator(Upright(), horizon=length)
    for seed in range(3):
        logs = simulator.sample(1000 // length, gain=gain, random_state=seed)
        assert checks(learning().fit(logs)) == {"nonlinearity"}


def test_logs_of_a_pendulum_that_falls_get_the_cure():
    logs = lq.GymSimulator(Upright(), horizon=200).sample(8, random_state=0)
    with pytest.warns(lq.LQInferWarning, match=r"sample\(n, length=10\)"):
        learning().fit(logs)


def test_what_a_learned_cost_cannot_use_is_named():
    simulator = lq.GymSimulator("Pendulum-v1", horizon=20)
    with pytest.raises(lq.NotIdentifiedError, match="'x0' and 'x1' are tied"):
        learning().fit(simulator.sample(20, random_state=0))
    with pytest.raises(ValueError, match=r"sample\(\)"):
        learning().fit(simulator)


def test_a_study_of_a_constant_gain_compares_with_the_best_one():
    truth = environments.best_constant_gain(SYSTEM)
    error = {"error": lambda est: np.abs(est.gain_ - truth)}
    est = from_costs(1, stationary=True)
    study = lq.coverage_study(SYSTEM, est, 4000, n_runs=6, checks=error, random_state=0)
    assert study["error"].item() == pytest.approx(study["coverage"].values[0, -1], rel=1e-3)


@pytest.mark.parametrize("horizon", [3, None])
def test_a_study_of_a_learned_cost_matches_one_of_the_cost_that_was_logged(horizon):
    cost = lq.QuadraticCost(Q=np.eye(2), R=1, N=[[0.2], [0]], horizon=6, x_target=[1, 2])
    system = lq.LQSimulator(SYSTEM.dynamics, cost)
    given = environments.without_last_cost(system, horizon=horizon).cost
    model = lq.AutoModel(hidden_state=False)
    found, expected = (
        lq.coverage_study(system, est, 30, n_runs=4, random_state=0)
        for est in (learning(horizon), estimator(given, model, n_replicas=400))
    )
    for name in ("error", "width"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-5)
    discounted = lq.LQSimulator(SYSTEM.dynamics, cost.set_params(discount=0.9))
    with pytest.raises(ValueError, match="one cost for all steps"):
        lq.coverage_study(discounted, learning(horizon), 30)
