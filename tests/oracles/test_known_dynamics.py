"""Exact policy gradient on a known plant."""

import warnings

import numpy as np
import pytest

import lqinfer as lq
from tests.helpers import stage_terms, unit_cost, weights_of
from tests.oracles.helpers import (
    LITERAL,
    distance,
    known,
)
from tests.systems.plants import covers, members


@pytest.mark.parametrize(("batch", "n_replicas"), [(1, 3), (4, 3), (1, 5100)])
def test_literal_exact_update_matches_its_twin(system, batch, n_replicas):
    """With thousands of replicas, the version compiled for this size runs."""
    logs, step = system.sample(60, random_state=0), lq.PolynomialDecay(1e-4, 0.6)
    est = known(system, step=step, batch_size=batch, n_replicas=n_replicas, **LITERAL).fit(logs)
    x = logs.to_frame().to_numpy().reshape(-1, batch, 11, 6)[:, :, :10, :4]
    for member, weights in zip(members(est)[:4], weights_of(est, len(x)).T, strict=False):
        K, path = np.full((10, 2, 4), 0.4), []
        for count, (states, weight) in enumerate(zip(x, weights, strict=True), start=1):
            S = np.einsum("mti,mtj->tij", states, states) / batch
            K = K - 1e-4 * count**-0.6 * weight * 2 * stage_terms(system, K)[2] @ S
            path.append(K)
        np.testing.assert_allclose(member, np.mean(path, axis=0), atol=1e-9)


@pytest.mark.parametrize("source", ["logs", "simulator"])
def test_known_dynamics_defaults_converge(system, source):
    data = system.sample(2000, random_state=0) if source == "logs" else system
    est = known(system, history=50).fit(data)
    assert distance(est.gain_, system) < 0.01
    assert distance(est.results_["history_iterate"].sel(iteration=100).values, system) < 0.01
    assert not est.get_results()._ensemble.all_findings
    assert f"{distance(est.gain_, system):.3g} (L1)" in str(est.summary())


@pytest.mark.filterwarnings("ignore::lqinfer.ConvergenceWarning")
@pytest.mark.parametrize(("episodes", "plain"), [(40, False), (2000, False), (2000, True)])
def test_default_intervals_hold_the_optimum(system, episodes, plain):
    settings = (
        {**LITERAL, "correction": True, "step": lq.PolynomialDecay(1e-4, 0.6)} if plain else {}
    )
    est = known(system, n_replicas=400, **settings).fit(system.sample(episodes, random_state=0))
    for method in ("se", "simultaneous", "quantile"):
        with warnings.catch_warnings(action="error"):
            found = est.conf_int(method=method)
        assert covers(found, system.optimal_gain).all()
    assert est.conf_region().contains(system.optimal_gain)
    # Plain steps leave an error that dwarfs their noise, and the default ones hardly any.
    most = 3 * distance(est.gain_, system) if plain else 0.01
    assert (found["upper"] - found["lower"]).sum() < most or episodes < 50


def test_literal_intervals_miss_and_say_so(system):
    est = known(system, batch_size=20, **LITERAL).fit(system.sample(2000, random_state=0))
    with pytest.warns(lq.CoverageWarning, match="do not hold their level.*correction=True"):
        assert covers(est.conf_int(), system.optimal_gain).mean() < 0.5


@pytest.mark.parametrize(("preconditioner", "steps"), [("gauss_newton", 4), ("natural", 25)])
def test_line_search_converges(system, preconditioner, steps):
    est = known(system, step=lq.LineSearch(), preconditioner=preconditioner, batch_size=20)
    assert distance(est.fit(system.sample(20 * steps, random_state=0)).last_iterate_, system) < 0.01


def test_known_dynamics_with_targets_and_single_episodes():
    plant = lq.LQSimulator(
        lq.LinearDynamics(0.9, 0.5, 1.0), unit_cost(1, 1, x_target=3, discount=0.9), initial_cov=0
    )
    est = known(plant, batch_size=1).fit(plant.sample(1500, random_state=0))
    exact = lq.solve_riccati(plant.dynamics, plant.cost)
    np.testing.assert_allclose(est.gain_, exact.gain, atol=1e-3)
    np.testing.assert_allclose(est.feedforward_, exact.feedforward, atol=1e-3)
