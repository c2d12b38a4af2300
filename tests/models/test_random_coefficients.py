"""Plants whose coefficients vary: the fit, its choice by the default model, and its stream."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import lqinfer as lq
from lqinfer.models.random_coefficients import stream
from tests.helpers import assert_same_replicas, checks, estimator, simulate, unit_cost
from tests.systems.real_plants import real_plants
from tests.systems.varying_plants import dosing, mixed_model, portfolio, random_plant, statements
from tests.systems.working_plants import UNDER_PI, default_fit

PLANTS = {"step": portfolio(), "episode": dosing(0.8)}
each_kind = pytest.mark.parametrize("per", PLANTS)


def fitted(plant, model=None, seed=0, logs=None, n_replicas=100):
    est = estimator(plant.cost, model or lq.AutoModel(), n_replicas=n_replicas, random_state=seed)
    return est.fit(plant.logs(seed) if logs is None else logs)


@each_kind
@pytest.mark.parametrize("size", [(1, 1), (3, 2)])
def test_gains_are_those_of_a_direct_search(per, size):
    plant = random_plant(1, per, *size, spread=0.5, n_episodes=4000, horizon=4, shape="uniform")
    est, plain = fitted(plant, lq.RandomCoefficients(per)), fitted(plant, lq.LeastSquares())
    bounds, truth = est.conf_int(alpha=0.001, method="se"), plant.optimum[0]
    assert ((bounds["lower"].values < truth) & (truth < bounds["upper"].values)).all()
    assert np.abs(est.gain_ - truth).max() < np.abs(plain.gain_ - truth).max() / 2
    cost = est.optimal_cost(alpha=0.01)
    assert cost["lower"] < plant.cost_of(*plant.optimum) < cost["upper"]


def test_the_mixed_model_is_that_of_statsmodels():
    pytest.importorskip("statsmodels")
    with pytest.warns(match="boundary|converge|singular|positive definite"):
        ours, theirs = mixed_model(dosing(shape="normal", n_episodes=200), 0)
    np.testing.assert_allclose(ours, theirs, atol=0.015)


def test_a_shape_that_is_not_normal_does_not_bias_the_variance():
    plant = dosing(0.8, n_episodes=12_000)
    found = fitted(plant, n_replicas=20).get_results()._ensemble.ensemble.variation
    assert found.cov[0, 0, 1, 0, 1] == pytest.approx((plant.factors**2).sum(), rel=0.1)
    assert 1.3 < found.kurtosis[0, 0] < 2.3


@pytest.mark.slow
@pytest.mark.parametrize(("per", "count", "narrowed"), [("step", 300, 0.9), ("episode", 1500, 0.8)])
def test_coverage(per, count, narrowed):
    """At a level where narrow intervals show. Those per episode start a little wide."""
    plant, ratios = random_plant(0, per, 2, 2, horizon=4, n_episodes=count), []
    for seed in range(150):
        est = fitted(plant, lq.RandomCoefficients(per), seed)
        bounds, error = est.conf_int(alpha=0.3), plant.optimum[0] - est.gain_
        reach = np.where(error > 0, bounds["upper"], bounds["lower"]) - est.gain_
        ratios.append(error / reach)
    assert abs(np.mean(np.array(ratios) < 1) - 0.7) < 0.035
    assert abs(np.mean(np.array(ratios) < narrowed) - 0.7) > 0.035


@pytest.mark.slow
def test_variation_too_slight_to_show_is_allowed_for():
    plant = dosing(0.3)
    default, plain = (
        np.mean([statements(plant, fitted(plant, model, k, None, 200)) for k in range(100)], axis=0)
        for model in (lq.AutoModel(), lq.LeastSquares())
    )
    assert (default > 0.9).all() and default[0] < 0.99 and plain[0] < default[0] - 0.03


@pytest.mark.slow
def test_the_saving_over_a_population_is_no_wider_than_its_error():
    plant, ratios = dosing(), []
    for seed in range(200):
        est = fitted(plant, lq.RandomCoefficients("episode"), seed, None, 200)
        found = est.saving(plant.logged)
        truth = plant.cost_of(plant.logged) - plant.cost_of(est.gain_, est.feedforward_)
        ratios.append(float((truth - found["estimate"]) / (found["upper"] - found["estimate"])))
    assert 0.92 <= np.mean(np.abs(ratios) < 1) <= 0.98


@each_kind
def test_the_default_model_finds_each_kind(per):
    est = fitted(plant := PLANTS[per], n_replicas=400)
    assert isinstance(est.model_, lq.RandomCoefficients) and est.model_.per == per
    assert not checks(est)
    assert_same_replicas(est, fitted(plant, est.model_, n_replicas=400))
    line = next(row for row in str(est.summary()).splitlines() if row.startswith("Variation"))
    assert "effect of u0 on x0" in line
    assert float(line.split("sd ")[1].split()[0]) == pytest.approx(plant.factors.max(), rel=0.2)


def test_the_default_model_seldom_finds_what_is_not_there():
    logs = (lq.Trajectories(*simulate(0.7, 0.5, 60, 8, seed)) for seed in range(60))
    models = [estimator(unit_cost(1, 1), lq.AutoModel(), n_replicas=2).fit(own) for own in logs]
    assert sum(isinstance(est.model_, lq.RandomCoefficients) for est in models) <= 4


@pytest.mark.parametrize("changed", [slice(15), slice(-15, None)])
def test_a_step_near_an_end_of_the_log_is_a_change_and_shuffled_a_population(changed):
    x, u = simulate(0.7, 0.5, 160, 10, noise=0.3)
    x[changed], u[changed] = simulate(0.7, 0.1, 15, 10, seed=1, noise=0.3)
    est = estimator(unit_cost(1, 1), lq.AutoModel(), n_replicas=400)
    assert "plant change" in checks(est.fit(lq.Trajectories(x, u)))
    order = np.random.default_rng(0).permutation(160)
    assert not checks(est.fit(lq.Trajectories(x[order], u[order])))
    assert est.model_.per == "episode"


def test_a_modest_step_midway_does_not_pass_for_two_kinds_of_episode():
    A, B, named = np.array([[0.8, 0.2], [-0.1, 0.7]]), np.array([[0.5], [1.0]]), 0
    for seed in range(30):
        halves = (simulate(A, f * B, 25, 20, seed=2 * seed + (f < 1), noise=0.5) for f in (1, 0.8))
        logs = lq.Trajectories(*map(np.concatenate, zip(*halves, strict=True)))
        named += "plant change" in checks(estimator(unit_cost(2, 1), lq.AutoModel()).fit(logs))
    assert named >= 29


@pytest.mark.parametrize("seed", range(3))
def test_a_long_log_of_a_large_population_does_not_pass_for_a_step(seed):
    plant = random_plant(1, "episode", 4, 2, n_episodes=3000)
    est = estimator(plant.cost, lq.AutoModel()).fit(plant.logs(seed))
    assert isinstance(est.model_, lq.RandomCoefficients) and est.model_.per == "episode"


def test_the_kicks_of_a_pi_loop_are_no_sign_of_variation():
    assert not any(checks(default_fit(UNDER_PI.sample([2026, k]))) for k in range(10))


def test_rows_at_rest_are_no_sign_of_variation():
    x, u = simulate(0.7, 0.5, 1, 1000)
    logs = lq.Trajectories([np.zeros((801, 1)), x[0]], [np.zeros((800, 1)), u[0]])
    est = estimator(unit_cost(1, 1), lq.AutoModel(), n_replicas=20).fit(logs)
    assert isinstance(est.model_, lq.LeastSquares)


def test_a_few_runs_of_a_real_board_are_no_population(shared):
    board = real_plants(shared)["Heater board"]
    logs = board.logs([table[::10] for table in board.tables])
    est = estimator(unit_cost(2, 1), lq.AutoModel(), n_replicas=20).fit(logs)
    assert isinstance(est.model_, lq.HiddenState)


@each_kind
def test_least_squares_says_what_it_leaves_out(per):
    found = fitted(PLANTS[per], lq.LeastSquares()).diagnostics().set_index("check")
    assert f'RandomCoefficients(per="{per}")' in found.loc["unfitted variation", "advice"]
    assert "plant change" not in found.index


@each_kind
def test_set_points_units_and_disturbances(per):
    """A load that the action can cancel on average, in other units and about another origin."""
    plant = dosing(0.8, per=per, n_episodes=1000)
    x, u = plant.arrays(0)
    own = fitted(plant, lq.RandomCoefficients(per))
    cost = lq.QuadraticCost(Q=1e-4, R=20, horizon=5, x_target=5e4, u_target=-300)
    moved = estimator(cost, lq.RandomCoefficients(per), n_replicas=100)
    moved.fit(lq.Trajectories(100 * x + 5e4, u / 10 - 300))
    np.testing.assert_allclose(moved.gain_ * 1000, own.gain_, rtol=1e-5)
    np.testing.assert_allclose(moved.predict([5.01e4]), own.predict([1.0]) / 10 - 300, atol=1e-5)

    # What this adds to the state is carried on by the mean plant, since A does not vary.
    w, loaded = np.random.default_rng(1).normal(size=u.shape), x.copy()
    for t in range(plant.horizon):
        loaded[:, t + 1] += 0.7 * (loaded - x)[:, t] + 0.3 * w[:, t]
    est = fitted(plant, lq.RandomCoefficients(per), logs=lq.Trajectories(loaded, u, disturbances=w))
    effect = est.dynamics_interval(alpha=0.01).isel(next_state=0, input=-1)
    assert effect["lower"] < 0.3 < effect["upper"]
    np.testing.assert_allclose(est.gain_, own.gain_, atol=0.05)
    # The last action offsets the load as it does the state.
    last = [est.predict([x], t=4, disturbances=[w]) for x, w in ((0.3 / 0.7, 0), (0, 1))]
    np.testing.assert_allclose(*last, atol=0.05)


def test_a_stationary_gain_solves_the_riccati_equation_with_the_variance():
    est = estimator(unit_cost(1, 1, None), lq.AutoModel(), n_replicas=100)
    est.fit(dosing(1.2, per="step", n_episodes=1).logs(0, steps=4000))
    plants, P = est.get_results()._ensemble.ensemble, 1.0
    table, cov = np.append(plants.A[0], plants.B[0]), plants.variation.cov[0, 0, :2, 0, :2]
    (aa, ab), (_, bb) = moments = np.outer(table, table) + cov
    for _ in range(200):
        P = 1 + P * aa - (P * ab) ** 2 / (1 + P * bb)
    gain = P * ab / (1 + P * bb)
    assert est.gain_.item() == pytest.approx(gain)
    radius = np.sqrt([1, -gain] @ moments @ [1, -gain])
    assert float(est.stability()["estimate"]) == pytest.approx(radius)


def test_a_stationary_gain_for_a_population_is_that_of_a_long_horizon():
    plant = dosing(0.8)
    cost = lq.QuadraticCost(Q=1, R=plant.R, horizon=None)
    bounds = estimator(cost, lq.AutoModel(), n_replicas=400).fit(plant.logs(0)).conf_int()
    low, high = bounds["lower"].item(), bounds["upper"].item()
    assert 0.5 < low < replace(plant, horizon=24).optimum[0][12].item() < high < 1


def priced(plant, seed, noise):
    x, u = plant.arrays(seed)
    costs = (x[:, :-1] ** 2).sum(axis=-1) + plant.R * (u**2).sum(axis=-1)
    return lq.Trajectories(x, u, costs=np.random.default_rng([seed, 1]).normal(costs, noise))


@each_kind
def test_a_learned_cost_allows_for_the_variation(per, tmp_path):
    """Its last state costs nothing, so it needs one more stage to meet the plant's own cost."""
    plant = dosing(0.8, per=per, n_episodes=600)
    oracle = lq.ExactOracle(lq.LearnedCost(plant.horizon + 1))
    est = lq.BootstrapPGEstimator(oracle, n_replicas=60, random_state=0)
    exact = est.fit(priced(plant, 0, noise=0)).results_
    given = fitted(plant, n_replicas=60)
    assert est.model_.per == per
    for name in ("gain", "std_err"):
        np.testing.assert_allclose(exact[name][:-1], given.results_[name], rtol=0.02)
    ours, theirs = est.optimal_cost(), given.optimal_cost()
    for bound in ("lower", "upper"):
        assert ours[bound].item() == pytest.approx(theirs[bound].item(), rel=0.01)
    est.fit(priced(plant, 0, noise=2)).save(tmp_path / "fit.nc")
    bounds = lq.load(tmp_path / "fit.nc").conf_int(alpha=0.01, method="se").isel(t=0)
    assert bounds["lower"] < plant.optimum[0][0].item() < bounds["upper"]
    assert est.results_["std_err"][0] > 1.05 * exact["std_err"][0]


def test_a_learned_cost_gives_the_stationary_gain_under_variation():
    plant = portfolio()
    endless = lq.QuadraticCost(Q=1, R=plant.R, horizon=None)
    learned, given = (
        estimator(cost, lq.AutoModel(), n_replicas=20).fit(priced(plant, 0, noise=0))
        for cost in (lq.LearnedCost(None), endless)
    )
    assert_same_replicas(learned, given, atol=1e-3)


@each_kind
@pytest.mark.parametrize("chosen", [False, True])
def test_batches_and_files_change_nothing(per, chosen, tmp_path):
    plant = replace(PLANTS[per], n_episodes=4500 if chosen or per == "episode" else 2500)
    (x, u), model = plant.arrays(0), lq.AutoModel() if chosen else lq.RandomCoefficients(per)
    est = estimator(plant.cost, model, n_replicas=20)
    for part in np.split(np.arange(len(x)), [700, 2300, 2301, len(x) - 100]):
        est.partial_fit(lq.Trajectories(x[part], u[part])).save(tmp_path / "fit.nc")
        est = lq.load(tmp_path / "fit.nc")
    assert est.model_.per == per
    assert_same_replicas(est, fitted(plant, model, n_replicas=20), atol=1e-6)


@each_kind
def test_memory_is_bounded(per, monkeypatch):
    monkeypatch.setattr(stream, "_FIRST", {"step": 2000, "episode": 300})
    plant, sizes = replace(PLANTS[per], n_episodes=2000), []
    est = estimator(plant.cost, lq.RandomCoefficients(per), n_replicas=20)
    for seed in range(8):
        state = est.partial_fit(plant.logs(seed))._run.state.model_state
        sizes.append(len(pickle.dumps(replace(state.varied))))
    assert sizes[-1] < 1.1 * sizes[2]


@each_kind
def test_groups_widen_the_intervals(per):
    plant = dosing(0.8, per=per, n_groups=30)
    model, plain = lq.RandomCoefficients(per), lq.Trajectories(*plant.arrays(0))
    grouped, alone = fitted(plant, model), fitted(plant, model, logs=plain)
    assert (grouped.unit_, grouped.df_) == ("group", 29)
    errors = (est.dynamics_interval().isel(next_state=0, input=-1) for est in (grouped, alone))
    wide, narrow = (float(found["upper"] - found["lower"]) for found in errors)
    assert wide > 1.4 * narrow


@pytest.mark.parametrize(("level", "jitter"), [(50, 0), (0, 0.02)])
def test_a_binary_signal_is_no_hint_of_variation(level, jitter):
    cost, ratios = lq.QuadraticCost(Q=1, R=0.2, horizon=5, u_target=level), []
    for seed in range(12):
        rng, x = np.random.default_rng(seed), np.zeros((601, 1))
        u = rng.choice([-1.0, 1.0], (600, 1)) + jitter * rng.normal(size=(600, 1))
        for t in range(600):
            x[t + 1] = 0.8 * x[t] + 0.5 * u[t] + 0.3 * rng.normal()
        default, plain = (
            estimator(cost, model, n_replicas=100).fit(lq.Trajectories(x, u + level))
            for model in (lq.AutoModel(), lq.LeastSquares())
        )
        if isinstance(default.model_, lq.LeastSquares):
            assert "unidentified variation" not in checks(default)
            ratios.append((default.results_["std_err"] / plain.results_["std_err"]).max())
    assert len(ratios) >= 10 and max(ratios) < 2


def trades(held, seed=0, returns=None):
    rng = np.random.default_rng([seed, 1])
    returns = rng.normal(0.08, 0.16, held.shape) if returns is None else returns
    changes = held * returns + rng.normal(0, 0.05, held.shape)
    return np.insert(changes, 0, -1, axis=1).cumsum(1), held


@pytest.mark.parametrize(("jitter", "n_flat"), [(0, 0), (0.03, 0), (0, 3)])
def test_variation_that_passes_for_noise_bars_a_yes_until_other_sizes_are_logged(jitter, n_flat):
    rng, plant = np.random.default_rng(0), portfolio()
    held = rng.choice([-5.0, 5.0], (400, 10, 1)) + rng.normal(0, jitter, (400, 10, 1))
    held[:n_flat, 0] = 0
    est = fitted(plant, logs=lq.Trajectories(*trades(held)), n_replicas=200)
    assert checks(est) == {"unidentified variation"}
    (spread,) = est.get_results()._ensemble.possible_spreads
    assert spread.share == pytest.approx(0.16 / 0.08, rel=0.1)
    found = est.assess(est.controller())
    assert found.verdict == "not yet" and "Next step: Log 'u0' at several sizes" in found.reasons
    # With the true returns, gains under 5 are stable in mean square.
    assert [est.assess(np.array([[k]])).verdict for k in (4.5, 5.5)] == ["yes", "not yet"]
    assert "one size" not in est.assess(est.controller(limits=(-5, 5))).reasons
    est.partial_fit(lq.Trajectories(*trades(rng.normal(0, 3, (100, 10, 1)), seed=1)))
    assert not checks(est) and est.gain_[0] == pytest.approx(plant.optimum[0][0], rel=0.15)


def test_a_few_rows_at_rest_show_that_noise_is_noise():
    rng = np.random.default_rng(0)
    held = rng.choice([-5.0, 5.0], (400, 10, 1))
    held[:3] = 0
    changes = 0.08 * held + rng.normal(0, 0.8, held.shape)
    logs = lq.Trajectories(np.insert(changes, 0, -1, axis=1).cumsum(1), held)
    est = fitted(portfolio(), logs=logs, n_replicas=200)
    assert "unidentified variation" not in checks(est)
    assert "one size" not in est.assess(est.controller()).reasons


def test_an_action_that_is_on_or_off_gives_the_size_of_its_variation():
    rng = np.random.default_rng(0)
    u = 5.0 * rng.integers(0, 2, (400, 10, 1))
    changes = u * rng.normal(0.08, 0.16, u.shape) + rng.normal(0, 0.05, u.shape)
    logs = lq.Trajectories(np.insert(changes, 0, -1, axis=1).cumsum(1), u)
    plain, est = (fitted(portfolio(), model, logs=logs) for model in (lq.LeastSquares(), None))
    assert plain.get_results()._ensemble.unfitted.spreads[1] == pytest.approx(2, rel=0.2)
    bounds = est.conf_int(alpha=0.01, method="se").isel(t=0)
    assert 2 < bounds["lower"] < portfolio().optimum[0][0].item() < bounds["upper"] < 3


@pytest.mark.parametrize("tie", [0, 0.2])
def test_baselines_that_go_with_the_first_state_are_named(tie):
    rng, x, u = np.random.default_rng(0), np.zeros((400, 6, 1)), np.zeros((400, 5, 1))
    x[:, 0], effect = rng.normal(2, 0.7, (400, 1)), rng.normal(0.5, 0.2, (400, 1))
    for t in range(5):
        u[:, t] = rng.normal(-0.6 * x[:, t], 0.5)
        x[:, t + 1] = rng.normal(0.7 * x[:, t] + effect * u[:, t] + tie * (x[:, 0] - 2), 0.4)
    est = fitted(dosing(), lq.RandomCoefficients("episode"), 0, lq.Trajectories(x, u), 200)
    assert ("go with its first 'x0'" in " ".join(map(str, est.diagnostics().values))) == bool(tie)


@pytest.mark.parametrize("spread", [0, 0.3])
def test_variation_per_step_beside_that_per_episode_is_named(spread):
    """The patients also differ in their noise, which under feedback must not pass for it."""
    rng, x, u = np.random.default_rng(0), np.full((1500, 7, 1), 2.0), np.zeros((1500, 6, 1))
    own, noise = rng.uniform(0.2, 0.8, (2, 1500, 1))
    for t in range(6):
        move, change, shock = rng.normal(size=(3, 1500, 1))
        u[:, t] = move - 0.6 * x[:, t]
        x[:, t + 1] = 0.7 * x[:, t] + (own + spread * change) * u[:, t] + noise * shock
    est = fitted(dosing(), lq.RandomCoefficients("episode"), 0, lq.Trajectories(x, u), 200)
    assert ("unfitted variation" in checks(est)) == bool(spread)
    if spread:
        seen = est.get_results()._ensemble.unfitted
        assert seen.per == "step" and seen.spreads[1] == pytest.approx(spread / 0.5, rel=0.2)
        assert "in mean square" in est.assess(est.gain_[0]).attrs["reasons"]


@each_kind
@pytest.mark.parametrize("R_move", [None, np.eye(2)])
def test_the_bands_of_validate_allow_for_the_variation(per, R_move):
    plant = replace(random_plant(1, per, 2, 2, spread=0.5), noise=0.1)
    cost = lq.QuadraticCost(Q=np.eye(2), R=np.eye(2), R_move=R_move, horizon=4)
    est = estimator(cost, lq.RandomCoefficients(per), n_replicas=50).fit(plant.logs(0))
    table = plant.logs(1).to_frame().reset_index()
    table.loc[3::90, "x0"] = np.nan
    logs = lq.Trajectories.from_frame(
        table, states=["x0", "x1"], actions=["u0", "u1"], episode="episode"
    )
    for steps in (None, 1, 3):
        held = est.validate(logs, steps=steps)["coverage"]
        assert (abs(held - 0.95) < 0.025).all()


def two_levels():
    x, u = portfolio().arrays(0)
    return lq.Trajectories(x, np.sign(u))


@pytest.mark.parametrize(
    ("model", "logs", "cause"),
    [
        (lq.RandomCoefficients("day"), lambda: dosing().logs(0), "per must be"),
        (lq.RandomCoefficients("episode", unit=3), lambda: dosing().logs(0), "cannot apply"),
        (
            lq.RandomCoefficients("episode"),
            lambda: dosing(n_episodes=6).logs(0, 50),
            "few episodes",
        ),
        (lq.RandomCoefficients("episode"), lambda: dosing().logs(0, 1), "too short"),
        (lq.RandomCoefficients("episode"), lambda: dosing(n_groups=2).logs(0), "few groups"),
        (lq.RandomCoefficients("step"), two_levels, "three levels"),
        (lq.RandomCoefficients("step"), lambda: dosing(0, noise=0).logs(0), "nothing varies"),
    ],
)
def test_bad_input_names_its_cause_and_the_earlier_fit_stays(model, logs, cause):
    est = fitted(dosing())
    oracle, gain = est.oracle, est.gain_.copy()
    with pytest.raises(ValueError, match=cause):
        est.set_params(oracle=lq.ExactOracle(oracle.cost, model)).fit(logs())
    np.testing.assert_array_equal(est.set_params(oracle=oracle).gain_, gain)


def test_few_episodes_and_noisy_sensors_are_warned_of():
    model = lq.RandomCoefficients("episode")
    assert "few episodes" in checks(fitted(dosing(n_episodes=20, horizon=20), model))
    x, u = dosing(exploration=1).arrays(0, 20)
    noisy = lq.Trajectories(x + np.random.default_rng(1).normal(0, 0.5, x.shape), u)
    assert "more than variation" in checks(fitted(dosing(), model, logs=noisy))
