"""Online policy gradient, with known dynamics and from costs alone."""

import re

import gymnasium
import numpy as np
import pytest
from joblib import parallel_config

import lqinfer as lq
from tests.helpers import assert_same_replicas, checks, stage_terms, unit_cost, weights_of
from tests.oracles.helpers import (
    LITERAL,
    SMALL,
    assert_near_truth,
    costs_only,
    known,
    wrapped,
)
from tests.systems.plants import members
from tests.systems.random_systems import black_box


@pytest.mark.parametrize("differences", ["one-sided", "central"])
def test_literal_zeroth_order_update_matches_its_twin(differences):
    calls, radius, m = [], 0.2, 2

    def recording(gains, seeds):
        calls.append((gains.copy(), seeds.copy()))
        return SMALL(gains, seeds)

    oracle = {"replicas": "rollout", "radius": radius, "differences": differences}
    settings = {"step": lq.PolynomialDecay(2e-3, 0.7), "batch_size": m, "n_replicas": 3, **LITERAL}
    est = costs_only(1500, oracle, initial_gain=0.1, **settings).fit(wrapped(recording))
    steps = [
        (gains.reshape(4, m, -1, 3, 1, 2)[0], seeds.reshape(4, m, -1)[0, :, 0])
        for gains, seeds in calls[2:]
    ]
    for member, weights in zip(members(est), weights_of(est, len(steps)).T, strict=True):
        K, path = np.full((3, 1, 2), 0.1), []
        for count, ((probes, seeds), weight) in enumerate(
            zip(steps, weights, strict=True), start=1
        ):
            gradient = np.zeros_like(K)
            for probe, seed in zip(probes, seeds, strict=True):
                for U in probe[1:4] - probe[0]:
                    assert 0 < np.abs(U).max() < radius
                    up, base, down = SMALL([K + U, K, K - U], [seed] * 3)
                    slope = (up - down) / 2 if differences == "central" else up - base
                    gradient += 3 / radius**2 * slope * U / m
            K = K - 2e-3 * count**-0.7 * weight * gradient
            path.append(K)
        np.testing.assert_allclose(member, np.mean(path, axis=0), atol=1e-9)


def test_gradient_estimate_is_unbiased():
    settings = {"step": lq.PolynomialDecay(1e-9, 0.5), "batch_size": 4000, **LITERAL}
    est = costs_only(130_000, {"radius": 0.5}, **settings).fit(SMALL)
    S, _, E = stage_terms(SMALL, np.zeros((3, 1, 2)))
    found = -est.last_iterate_ / est.step.sizes(np.arange(1, 5)).sum()
    np.testing.assert_allclose(found, 2 * E @ S, atol=0.05 * np.abs(2 * E @ S).max())


@pytest.mark.parametrize("batch", ["auto", 3])
def test_partial_fit_continues_the_schedule(system, batch):
    logs = system.sample(200, random_state=0)
    whole, parts = (known(system, burn_in=4, batch_size=batch, history=True) for _ in "ab")
    for piece in (logs[:1], logs[1:5], logs[5:77], logs[77:]):
        parts.partial_fit(piece)
    assert_same_replicas(whole.fit(logs), parts, atol=1e-10)
    np.testing.assert_allclose(
        whole.results_["history_replicas"], parts.results_["history_replicas"], atol=1e-9
    )
    np.testing.assert_array_equal(whole.results_["history_gain"][-1], whole.gain_)


def test_divergence_drift_and_lost_replicas_are_reported(system):
    logs = system.sample(300, random_state=0)

    def literal(c):
        return known(
            system, step=lq.PolynomialDecay(c, 0.6), batch_size=1, n_replicas=200, **LITERAL
        )

    est = literal(1.0)
    with pytest.raises(lq.DivergenceError, match="smaller step"):
        est.fit(logs)
    assert not est.__sklearn_is_fitted__()
    with pytest.warns(lq.ConvergenceWarning, match="still drifting"):
        literal(1e-5).fit(logs)
    with pytest.warns(lq.ConvergenceWarning, match=r"\d+ of 200 replicas diverged"):
        results = literal(7e-3).fit(logs).results_
    assert results.attrs["n_diverged"] + results.sizes["replica"] == 200
    wild = costs_only(
        9000, {"radius": 0.1}, step=lq.PolynomialDecay(50, 0.6), batch_size=1, **LITERAL
    )
    with pytest.raises(lq.DivergenceError, match="smaller step"):
        wild.fit(SMALL)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("oracle", "settings"),
    [
        ({"differences": "one-sided"}, {}),
        ({"radius": 0.05}, {}),
        ({"replicas": "rollout"}, {"n_replicas": 40}),
        ({}, {"preconditioner": "natural"}),
        ({"warm_up": True}, {"preconditioner": None}),
        ({}, {"step": lq.LineSearch(), "batch_size": 40}),
        ({"warm_up": False}, {}),
        ({"warm_up": True}, {}),
    ],
)
def test_every_variant_lands_near_the_truth_within_its_budget(oracle, settings):
    budget = 400_000 if "replicas" in oracle else 40_000
    est = costs_only(budget, oracle, **settings).fit(SMALL)
    assert est.n_rollouts_ <= budget
    assert_near_truth(est, SMALL)


@pytest.mark.parametrize("seeded", [True, False])
@pytest.mark.parametrize("replicas", ["linearized", "rollout"])
def test_the_least_budget_is_named_and_suffices(replicas, seeded):
    def run(budget):
        return costs_only(budget, {"replicas": replicas}, n_replicas=20).fit(
            black_box(SMALL, seeded)
        )

    with pytest.raises(ValueError, match="least budget") as refusal:
        run(10)
    least = int(re.search(r"is (\d+)\.", str(refusal.value))[1])
    assert run(least).n_rollouts_ <= least
    with pytest.raises(ValueError, match=str(least)):
        run(least - 1)


def test_plain_functions_and_workers_give_the_same_answer():
    expected = costs_only(3000).fit(SMALL)
    single = wrapped(lambda gain, seed: SMALL(gain[None], [seed])[0], batched=False)
    # Second differences magnify the rounding, which differs with how the costs are batched.
    assert_same_replicas(costs_only(3000).fit(single), expected, atol=1e-4)
    alone = costs_only(3000).fit(black_box(SMALL))
    with parallel_config("threading"):
        assert_same_replicas(costs_only(3000, n_jobs=2).fit(black_box(SMALL)), alone, atol=1e-12)


@pytest.mark.parametrize(
    "function",
    [
        lambda gains, seeds: SMALL(
            gains, np.random.default_rng(seeds).integers(2**31, size=len(seeds))
        ),
        lambda gains, seeds: SMALL(gains, seeds[0] + np.arange(len(seeds))),
    ],
)
def test_seeds_that_are_not_honored_are_noticed(function):
    with pytest.warns(lq.ModelWarning, match="Equal seeds did not give equal costs"):
        est = costs_only(100_000).fit(wrapped(function))
    assert_near_truth(est, SMALL)
    assert (est.results_["std_err"] > costs_only(100_000).fit(SMALL).results_["std_err"]).all()


def test_a_fixed_initial_state_gives_flagged_entries():
    fixed = lq.LQSimulator(SMALL.dynamics, SMALL.cost, initial_mean=[1, 2], initial_cov=0)
    with pytest.warns(lq.IdentificationWarning, match="At stage 0"):
        est = costs_only().fit(black_box(fixed))
    found = est.conf_int()
    assert np.isinf(found["upper"][0]).all() and np.isfinite(found["upper"][1:]).all()
    visited, elsewhere = (est.predict_interval(x, 0, alpha=0.01) for x in ([1, 2], [2, 1]))
    assert -5 < visited["lower"] < -fixed.optimal_gain[0] @ [1, 2] < visited["upper"] < 5
    assert np.isinf(elsewhere["upper"]).all() and np.isfinite(est.excess_cost()["upper"])
    assert "unbounded" in str(est.summary())


def test_only_the_fixed_state_is_flagged():
    partly = lq.LQSimulator(SMALL.dynamics, SMALL.cost, initial_cov=[0, 1])
    assert np.isinf(costs_only().fit(partly).results_["std_err"][0, 0]).values.tolist() == [
        True,
        False,
    ]


@pytest.mark.parametrize(
    ("fault", "error", "message"),
    [
        (lambda costs: 1 / 0, lq.SimulatorError, "raised ZeroDivisionError"),
        (lambda costs: costs * np.nan, lq.SimulatorError, "returned NaN"),
        (lambda costs: costs[:, None], lq.SimulatorError, "shape"),
        (lambda costs: (_ for _ in "x").throw(KeyboardInterrupt), KeyboardInterrupt, None),
    ],
)
@pytest.mark.parametrize(("warm_up", "failing_at"), [("auto", 300), ("auto", 6000), (True, 9000)])
def test_a_failure_keeps_the_work_so_far(fault, error, message, warm_up, failing_at):
    spent = [0]

    def failing_once(gains, seeds):
        spent.append(spent[-1] + len(seeds))
        costs = SMALL(gains, seeds)
        return fault(costs) if spent[-2] < failing_at <= spent[-1] else costs

    simulator = wrapped(failing_once)
    est = costs_only(oracle={"warm_up": warm_up})
    with pytest.raises(error, match=message):
        est.fit(simulator)
    assert est.__sklearn_is_fitted__() == (failing_at > 300)
    kept = getattr(est._run.state, "source", est._run.state).spent
    assert 0 < kept < est.partial_fit(simulator).n_rollouts_ - 14_000
    assert_near_truth(est, SMALL)


class Cart(gymnasium.Env):
    def __init__(self, limit=np.inf):
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,))
        self.action_space = gymnasium.spaces.Box(-limit, limit, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.normal(size=1)
        return self.x.astype(np.float32), {}

    def step(self, action):
        self.x = 0.9 * self.x + action + 0.3 * self.np_random.normal(size=1)
        return self.x.astype(np.float32), -float(self.x[0] ** 2 + action[0] ** 2), False, False, {}


def test_gym_environment():
    est = costs_only(2500).fit(lq.GymSimulator(Cart(), horizon=3))
    assert not checks(est)
    assert_near_truth(est, lq.LQSimulator(lq.LinearDynamics(0.9, 1), unit_cost(1, 1, 3)))


def test_an_environment_may_insist_on_its_action_type():
    class Strict(Cart):
        def step(self, action):
            assert self.action_space.contains(action)
            return super().step(action)

    gains, seeds = np.full((4, 3, 1, 1), 0.3), np.arange(4)
    strict, lax = (lq.GymSimulator(env, horizon=3)(gains, seeds) for env in (Strict(), Cart()))
    np.testing.assert_allclose(strict, lax, rtol=1e-5)
    with pytest.raises(ValueError, match="cannot make"):
        lq.GymSimulator("Nowhere-v0", horizon=3)


def test_clipped_and_nonlinear_environments_warn():
    with pytest.warns(lq.ModelWarning, match="action bounds"):
        assert "not quadratic" in checks(
            costs_only(1500).fit(lq.GymSimulator(Cart(0.5), horizon=3))
        )
    pendulum = lq.GymSimulator("Pendulum-v1", horizon=2)
    assert "not quadratic" in checks(costs_only(2500).fit(pendulum))
    with pytest.raises(ValueError, match="action_space"):
        lq.GymSimulator("CartPole-v1", horizon=3)


def test_what_an_oracle_cannot_supply_says_so(fitted):
    est = costs_only().fit(SMALL)
    for use in (
        "dynamics_",
        "dynamics_interval()",
        "stability()",
        "saving(0)",
        "with_cost(SMALL.cost)",
    ):
        with pytest.raises(lq.NotAvailableError):
            eval(f"est.{use}")
    assert not hasattr(fitted, "last_iterate_") and not hasattr(fitted, "n_rollouts_")
    saving = est.saving(0, alpha=0.01, simulator=SMALL)
    assert (
        saving["lower"] < SMALL.expected_cost(0) - SMALL.expected_cost(est.gain_) < saving["upper"]
    )


def test_progress_is_shown_when_asked(capsys):
    costs_only(3000).fit(SMALL)
    assert not capsys.readouterr().err
    costs_only(3000, verbose=True).fit(SMALL)
    assert "100%" in capsys.readouterr().err
