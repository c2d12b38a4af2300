"""The default fit from costs alone: Newton steps on shared seeds."""

import warnings

import numpy as np
import pytest

import lqinfer as lq
from lqinfer.oracles.costs_alone.newton import probes
from lqinfer.oracles.costs_alone.perturbations import PerturbationBasis
from lqinfer.oracles.costs_alone.rollouts import rollouts_of
from tests.helpers import assert_same_replicas, checks, stage_terms
from tests.inference.test_coverage import METHODS, assert_covers, assert_pool_tells_right_from_wrong
from tests.oracles.helpers import SMALL, assert_near_truth, costs_only
from tests.systems import environments
from tests.systems.environments import boxed, clipping
from tests.systems.random_systems import black_box, random_system

SHORT = lq.benchmark_system(horizon=3)


@pytest.mark.parametrize(("d", "p", "step"), [(3, 1, 1e-5), (2, 3, 1e-5), (3, 2, 0.0)])
def test_a_seeds_quadratic_matches_its_path(d, p, step):
    """The state and the slope in the action come from the path and its adjoint, in NumPy."""
    system, rng = random_system(d, d, p, 0.9, horizon=3), np.random.default_rng(p)
    K, steps, asked = 0.2 * rng.normal(size=(3, p, d)), np.full(3, step), []

    def recording(gains, seeds):
        asked.append(seeds)
        return system(gains, seeds)

    with rollouts_of(boxed(system, recording), 0, 0) as rollouts:
        found = probes.measure(K, PerturbationBasis.plain(K.shape, 1.0), steps, 6, rollouts)
    assert rollouts.spent == sum(map(len, asked)) == probes.batch_cost(steps, p, d, 6)
    x, u = system._paths(K, asked[0].reshape(6, -1)[:, 0], np.zeros((6, 3, p)))
    A, B, Q, R = system.dynamics.A, system.dynamics.B, system.cost.Q, system.cost.R
    adjoint = x[:, 3] @ Q
    for t in (2, 1, 0):
        slope = u[:, t] @ R + adjoint @ B
        adjoint = x[:, t] @ Q + adjoint @ A - slope @ K[t]
    M, first = stage_terms(system, K)[1][0], x[:, 0, None]
    close = {"rtol": 2e-3, "atol": 2e-3}
    np.testing.assert_allclose(found.gradients[:, 0], -2 * slope[..., None] * first, **close)
    np.testing.assert_allclose(found.S[:, 0], M[0, 0] * first.mT * first, **close)
    np.testing.assert_allclose(found.M[0], M / M[0, 0], **close)


def test_the_benchmark_within_40_000_rollouts(system):
    spent = []

    def counting(gains, seeds):
        assert seeds.min() >= 0 and seeds.max() < 2**31
        spent.append(len(seeds))
        return system(gains, seeds)

    assert environments.floor_error(system, 25_000) == pytest.approx(0.03, rel=0.02)
    est = costs_only(40_000, initial_gain=0.4).fit(boxed(system, counting))
    assert 39_800 < est.n_rollouts_ == sum(spent) <= 40_000
    before = est.results_["std_err"].mean()
    assert before * np.sqrt(2 / np.pi) < 0.028 and not checks(est)
    assert_near_truth(est, system)
    est.set_params(oracle__budget=100_000).partial_fit(boxed(system, counting))
    assert est.n_rollouts_ == sum(spent) <= 140_000
    assert 0.42 < est.results_["std_err"].mean() / before < 0.54


def costs_study(seed, p, seeded, scale, noise):
    """Stages err independently, so a long horizon buys precision more cheaply than runs do."""
    system = random_system(1, 2, p, 1.1, horizon=12, cost_scale=scale, noise=noise)
    est = lq.BootstrapPGEstimator(lq.ZerothOrderOracle(), initial_gain=0.4, n_replicas=300)
    budget, runs = (20_000, 30) if seeded else (480_000, 12)
    box = {"sampler": lambda *_: black_box(system, seeded)}
    return lq.coverage_study(
        system, est, budget, n_runs=runs, methods=METHODS, random_state=seed, **box
    )


@pytest.mark.slow
def test_intervals_from_costs_only():
    cases = [(2, True, 1e-6, "gaussian"), (1, True, 1e6, "student_t"), (2, False, 1, "gaussian")]
    studies = [costs_study(seed, *case) for seed, case in enumerate(cases)]
    for study in studies:
        assert_covers(study)
    assert_pool_tells_right_from_wrong(studies, 0.935, 0.968)


def test_the_excess_cost_and_the_optimal_cost_are_on_scale():
    fits = [costs_only(6000, random_state=seed).fit(SMALL) for seed in range(40)]
    best = SMALL.expected_cost(SMALL.optimal_gain)
    excess = np.mean([SMALL.expected_cost(est.gain_) - best for est in fits])
    expected = np.mean([est.excess_cost()["expected"] for est in fits])
    assert excess / expected == pytest.approx(1, abs=0.35)
    costs = [est.get_results()._ensemble.optimal_cost(None) for est in fits]
    errors = [(cost.estimate - best) / cost.std_err for cost in costs]
    assert abs(np.mean(errors)) < 0.45 and 0.7 < np.std(errors) < 1.3


@pytest.mark.parametrize(
    "simulator",
    [
        boxed(SHORT, lambda gains, seeds: SHORT(gains, seeds).astype(np.float32)),
        boxed(SHORT, lambda gains, seeds: SHORT(gains, seeds) + SHORT(gains, seeds + 1)),
        boxed(SHORT, lambda gains, seeds: SHORT(gains, seeds) + 1e4),
        clipping(SHORT, 6),
    ],
    ids=["single precision", "two episodes", "offset", "clipped at the start"],
)
def test_awkward_simulators_give_the_right_gains_and_no_warning(simulator):
    est = costs_only(12_000, initial_gain=2.0).fit(simulator)
    assert not checks(est)
    assert_near_truth(est, SHORT)


def test_clipping_at_the_optimum_gives_one_warning():
    assert checks(costs_only(12_000).fit(clipping(SHORT, 4.2))) - {"unvisited states"} == {
        "not quadratic"
    }


@pytest.mark.parametrize("warm_up", ["auto", True])
def test_scenarios_that_repeat_are_noticed(warm_up):
    repeating = boxed(SMALL, lambda gains, seeds: SMALL(gains, seeds % 100))
    with pytest.warns(lq.ModelWarning, match="only so many scenarios"):
        costs_only(oracle={"warm_up": warm_up}).fit(repeating)
    plenty = boxed(SMALL, lambda gains, seeds: SMALL(gains, seeds % 10**6))
    assert not checks(costs_only(oracle={"warm_up": warm_up}).fit(plenty))


def test_pendulum_near_upright():
    """Without noise the states fall onto a curve, and a gain of 8.8 could be fitted as 281."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        est = costs_only(5000).fit(lq.GymSimulator(environments.Upright(), horizon=10))
    assert lq.ModelWarning not in [w.category for w in seen]
    found, truth = est.conf_int(), environments.linearized_pendulum(10).optimal_gain
    np.testing.assert_allclose(est.gain_, truth, rtol=0.02, atol=0.01)
    assert ((found["lower"] <= truth) & (truth <= found["upper"]))[:-1].mean() >= 0.9


def test_a_saved_stream_goes_on_as_it_would_have(tmp_path):
    est = costs_only(4000, history=True).fit(SMALL)
    est.save(tmp_path / "fit.nc")
    resumed = lq.load(tmp_path / "fit.nc").partial_fit(SMALL)
    assert_same_replicas(resumed, est.partial_fit(SMALL), atol=1e-12)
    np.testing.assert_array_equal(resumed.results_["history_gain"][-1], est.gain_)
    assert resumed.results_.sizes["iteration"] > 5 and resumed.unit_ == "seed"
    with pytest.raises(ValueError, match="must be the earlier ones"):
        est.partial_fit(SHORT)
    with pytest.raises(ValueError, match="least budget for one step"):
        est.set_params(oracle__budget=3).partial_fit(SMALL)


def stationary(budget, **settings):
    return costs_only(budget, {"stationary": True}, **settings)


@pytest.mark.slow
@pytest.mark.parametrize(("p", "radius"), [(1, 1.3), (2, 0.9)])
def test_stationary_intervals_are_for_the_best_constant_gain(p, radius):
    system = random_system(p, 2, p, radius, horizon=8)
    truth = environments.best_constant_gain(system)
    fits = [stationary(5000, random_state=seed).fit(system) for seed in range(60)]
    gains = [est.get_results()._ensemble.gain for est in fits]
    scores = np.array([(gain.estimate - truth) / gain.std_err for gain in gains])
    assert 0.85 < scores.std() < 1.15 and np.abs(scores.mean(axis=0)).max() < 0.4
    assert sum(bool(checks(est)) for est in fits) <= 4
    best = system.expected_cost(truth[0])
    excess = np.mean([system.expected_cost(est.gain_) - best for est in fits])
    expected = np.mean([est.excess_cost()["expected"] for est in fits[:10]])
    assert excess / expected == pytest.approx(1, abs=0.4)


def test_a_stationary_fit_does_not_grow_with_the_horizon(tmp_path):
    system = random_system(0, 2, 1, 1.1, horizon=300)
    est = stationary(2500).fit(system)
    assert est.gain_.shape == (1, 1, 2) and 2490 < est.n_rollouts_ <= 2500
    np.testing.assert_allclose(est.gain_[0], system.optimal_gain[0], atol=0.03)
    np.testing.assert_array_equal(est.predict([1, 2], 250), est.predict([1, 2]))
    found = est.optimal_cost(alpha=0.001)
    assert found["lower"] < system.expected_cost(est.gain_) < found["upper"]
    assert est.saving(0.5 * est.gain_, simulator=system)["lower"] > 0
    assert "stationary" in str(est.summary())
    est.save(tmp_path / "fit.nc")
    assert_same_replicas(lq.load(tmp_path / "fit.nc").partial_fit(system), est.partial_fit(system))


def test_a_stationary_gain_from_a_pendulum_that_falls():
    est = stationary(1300).fit(lq.GymSimulator(environments.Upright(), horizon=40))
    truth = environments.best_constant_gain(environments.linearized_pendulum(40))
    np.testing.assert_allclose(est.gain_, truth, rtol=0.02)


def test_what_a_stationary_fit_refuses():
    scrambled = boxed(SMALL, black_box(SMALL, seeded=False))
    reward = boxed(SMALL, lambda gains, seeds: -SMALL(gains, seeds))
    for est, simulator, message in (
        (stationary(5000), black_box(SMALL, seeded=False), "equal seeds give equal costs"),
        (stationary(5000), scrambled, "equal seeds give equal costs"),
        (stationary(5000, burn_in=3), SMALL, "at their defaults"),
        (stationary(100), SMALL, "least budget"),
        (stationary(5000), reward, "negate it"),
    ):
        with pytest.raises(ValueError, match=message):
            est.fit(simulator)
        assert not est.__sklearn_is_fitted__()
