import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import lqinfer as lq
from tests.helpers import estimator, stage_terms


def flat_deviations(est):
    return (est.results_["replicas"].values - est.gain_).mT.reshape(est.n_replicas, -1)


def test_intervals_follow_their_definitions(fitted):
    deviations = fitted.results_["replicas"].values - fitted.gain_
    critical, sd = stats.t.ppf(0.95, 49), deviations.std(axis=0, ddof=1)
    stretch = critical / stats.norm.ppf(0.95)

    def quantile(values, level):
        return stretch * np.quantile(values, level, axis=0, method="weibull")

    largest = quantile((np.abs(deviations) / sd).max(axis=(1, 2, 3)), 0.9) / stretch
    margins = {
        "quantile": quantile(deviations, 0.95),
        "se": critical * sd,
        "simultaneous": sd * stats.t.isf(stats.norm.sf(largest), 49),
    }
    for method, margin in margins.items():
        np.testing.assert_allclose(fitted.conf_int(0.1, method)["upper"], fitted.gain_ + margin)
    assert fitted.conf_int()["lower"].dims == ("t", "action", "state")


@pytest.mark.parametrize("method", ["quantile", "se"])
def test_a_one_sided_95_percent_bound_is_a_two_sided_90_percent_one(fitted, method):
    both, less, greater = (
        fitted.conf_int(0.1, method),
        *(fitted.conf_int(0.05, method, a) for a in ("less", "greater")),
    )
    np.testing.assert_allclose([less["upper"], greater["lower"]], [both["upper"], both["lower"]])
    assert np.isneginf(less["lower"]).all() and np.isposinf(greater["upper"]).all()


@pytest.mark.parametrize("alpha", [0, 1, -0.1, 5, np.nan, "0.05"])
def test_alpha_is_checked(fitted, alpha):
    for call in (fitted.conf_int, fitted.conf_region, fitted.excess_cost, fitted.summary):
        with pytest.raises(ValueError, match="alpha"):
            call(alpha)


def test_doubtful_levels_warn(fitted):
    with pytest.warns(lq.CoverageWarning, match="miss rate"):
        fitted.conf_int(0.95)
    with pytest.warns(lq.CoverageWarning, match="n_replicas=10000"):
        fitted.conf_int(0.001)


def test_parameters_run_by_stage_then_state_then_action(fitted):
    assert list(fitted.params.index[:3]) == ["K[0,u0,x0]", "K[0,u1,x0]", "K[0,u0,x1]"]
    assert fitted.params["K[3,u1,x2]"] == fitted.gain_[3, 1, 2]
    cov = fitted.cov_params()
    np.testing.assert_allclose(cov, np.cov(flat_deviations(fitted).T))
    pd.testing.assert_frame_equal(fitted.cov_params(entries={"t": 0}), cov.iloc[:8, :8])


def test_bands_over_chosen_entries(fitted):
    names = ["K[0,u0,x1]", "K[2,u1,x3]"]
    few, every = (
        fitted.conf_int(method="simultaneous", entries=names),
        fitted.conf_int(method="simultaneous"),
    )
    assert few["upper"].count() == 2
    place = {"t": 2, "action": "u1", "state": "x3"}
    assert (
        fitted.conf_int(method="se")["upper"].sel(place)
        < few["upper"].sel(place)
        < every["upper"].sel(place)
    )
    assert fitted.conf_int(entries={"t": [1]}).equals(fitted.conf_int().sel(t=[1]))
    with pytest.raises(ValueError, match="no state 'x9'"):
        fitted.conf_int(entries={"state": "x9"})


def test_norm_ball_with_a_matrix(fitted):
    D = np.random.default_rng(0).normal(size=(8, 8))
    ball = fitted.conf_region(t=1, D=D)
    norms = np.linalg.norm(flat_deviations(fitted)[:, 8:16] @ D.T, axis=1)
    stretch = stats.t.ppf(0.975, 49) / stats.norm.ppf(0.975)
    assert 1 < ball.radius / np.quantile(norms, 0.95, method="weibull") * 1.02 < 1.02 * stretch
    line = fitted.conf_region(t=1, D=D[:1]).radius
    along = np.abs(flat_deviations(fitted)[:, 8:16] @ D[0])
    assert line == pytest.approx(stretch * np.quantile(along, 0.95, method="weibull"), rel=2e-3)
    edge = ball.radius * np.linalg.inv(D)[:, 0].reshape(4, 2).T
    assert ball.contains(fitted.gain_[1] + 0.99 * edge) and not ball.contains(
        fitted.gain_[1] + 1.01 * edge
    )
    np.testing.assert_allclose(
        ball.half_widths().T.ravel(), ball.radius * np.linalg.norm(np.linalg.inv(D), axis=1)
    )
    labeled = pd.DataFrame(D, columns=fitted.params.index[8:16]).iloc[:, ::-1]
    assert fitted.conf_region(t=1, D=labeled).radius == pytest.approx(ball.radius)
    by_hand = fitted.conf_region(D=np.diag(fitted.cov_params()) ** -0.5)
    assert fitted.conf_region(D="studentize").radius == pytest.approx(by_hand.radius)


@pytest.mark.slow
@pytest.mark.parametrize("spreads", [np.ones(3), 0.7 ** np.arange(12), np.r_[1, [0.2] * 5]])
def test_joint_statements_hold_on_the_mean_of_ten_normal_vectors(spreads):
    rng, reach = np.random.default_rng(0), []
    methods = (lq.NormBall(), lq.NormBall("studentize"), lq.Simultaneous())
    for _ in range(1200):
        units = spreads * rng.normal(size=(10, len(spreads)))
        mean = units.mean(axis=0)
        deviations = rng.normal(size=(200, 10)) @ (units - mean) / np.sqrt(90)
        sample = lq.ReplicaSample(mean, deviations, 9)
        ball, round_ball, band = (
            mean / (m.bounds(sample, 0.05, "two-sided")[1] - mean) for m in methods
        )
        reach.append([np.linalg.norm(ball), np.linalg.norm(round_ball), np.abs(band).max()])
    coverage, narrow = (np.mean(np.array(reach) <= factor, axis=0) for factor in (1, 0.9))
    assert (np.abs(coverage - 0.95) < 0.025).all() and narrow.mean() < 0.925, (coverage, narrow)


def test_hypotheses_in_every_form_agree(fitted):
    row = np.eye(80)[0] - 2 * np.eye(80)[9]
    named = pd.Series({"K[1,u1,x0]": -2, "K[0,u0,x0]": 1})
    t = (row @ fitted.params - 0.1) / np.sqrt(row @ fitted.cov_params() @ row)
    for form in ("K[0,u0,x0] - 2 * K[1,u1,x0] = 0.1", (row, 0.1), (named, 0.1)):
        test, joint = fitted.t_test(form), fitted.wald_test(form)
        np.testing.assert_allclose([test.tvalue[0], joint.statistic], [t, t**2])
        assert test.pvalue == joint.pvalue and test.conf_int(test.pvalue.item())[
            0, 1
        ] == pytest.approx(0.1)
        assert fitted.t_test(form, method="se").pvalue == pytest.approx(2 * stats.t.sf(abs(t), 49))
    single = fitted.t_test({"K[0,u0,x0]": 0}, method="se")
    assert single.conf_int()[0, 1] == pytest.approx(fitted.conf_int(method="se")["upper"][0, 0, 0])
    assert "P>|t|" in str(single.summary())
    with pytest.raises(ValueError, match=r"named as in params"):
        fitted.t_test("K[0,u7,x0] = 0")


def test_wald_test_reports_its_directions_and_refuses_too_many(system, fitted):
    test = fitted.wald_test(np.eye(80))
    assert 8 <= test.df_num <= 24 and test.df_denom == 50 - test.df_num and test.pvalue < 1e-6
    with pytest.raises(ValueError, match="too many for 10 units"):
        estimator(system.cost).fit(system.sample(10, random_state=0)).wald_test(np.eye(80))


def test_adjusted_pvalues_agree_with_the_band(system, fitted):
    table = fitted.adjusted_pvalues(system.optimal_gain + 0.02)
    assert (table["adjusted"] >= table["pvalue"]).all()
    order = np.argsort(-np.abs(table["statistic"].values.ravel()))
    assert (np.diff(table["adjusted"].values.ravel()[order]) >= 0).all()
    for factor, covers in ((0.7, True), (1.3, False)):
        band = fitted.conf_int(factor * float(table["adjusted"].min()), "simultaneous")
        null = system.optimal_gain + 0.02
        assert ((band["lower"] <= null) & (null <= band["upper"])).all() == covers


def test_comparison_finds_a_changed_plant(system, fitted):
    worn = lq.LQSimulator(
        lq.LinearDynamics(system.dynamics.A, 0.3 * system.dynamics.B), system.cost, noise_cov=0.2
    )
    other = estimator(system.cost).fit(worn.sample(200, random_state=0))
    change = fitted.compare(other)
    assert change["joint_pvalue"] < 0.01
    np.testing.assert_allclose(change["estimate"], fitted.gain_ - other.gain_)
    assert fitted.compare(other, entries={"t": 0})["adjusted"].count() == 8


def test_excess_cost_follows_its_definition(system):
    est = estimator(system.cost, lq.LeastSquares(fit_intercept=False)).fit(
        system.sample(50, random_state=0)
    )
    model, start = est.dynamics_, [1, 2, 3, 4]
    plant = lq.LQSimulator(
        model, system.cost, noise_cov=model.noise_cov, initial_mean=start, initial_cov=0
    )
    S, M, _ = stage_terms(plant, est.gain_)
    H = linalg.block_diag(*(2 * np.kron(s, m) for s, m in zip(S, M, strict=True)))
    eigenvalues = np.sort(np.linalg.eigvals(est.cov_params().to_numpy() @ H).real)[::-1]
    found = est.excess_cost(initial_state=start)
    np.testing.assert_allclose(found["eigenvalues"], eigenvalues, atol=1e-10)
    assert found["expected"] == pytest.approx(eigenvalues.sum() / 2)
    draws = np.einsum("bi,ij,bj->b", flat_deviations(est), H, flat_deviations(est)) / 2
    by_bootstrap = est.excess_cost(method="bootstrap", initial_state=start)
    assert by_bootstrap["expected"] == pytest.approx(draws.mean())
    assert by_bootstrap["upper"] == pytest.approx(float(found["upper"]), rel=0.15)
    # The fitted plant flatters the fitted policy, by about twice its excess cost.
    own, excess = plant.expected_cost(est.gain_), float(found["expected"])
    optimum = est.optimal_cost(initial_state=start)
    assert abs(optimum["estimate"] - own) < 0.1 * (optimum["upper"] - optimum["lower"])
    optimism = -est.saving(est.gain_, initial_state=start)
    assert float(optimism["estimate"]) == pytest.approx(2 * excess, rel=0.25)


def test_excess_cost_with_more_entries_than_replicas(system):
    est = estimator(system.cost, n_replicas=30).fit(system.sample(50, random_state=0))
    found = est.excess_cost()
    assert found["eigenvalues"].size == 80 and (found["eigenvalues"] > 0).sum() <= 30
    assert found["expected"] == pytest.approx(
        float(est.excess_cost(method="bootstrap")["expected"]), rel=0.1
    )


def test_derived_intervals(system, fitted):
    entry = fitted.function_interval(lambda K: K[0, 1, 2])
    assert entry["upper"] == pytest.approx(float(fitted.conf_int()["upper"][0, 1, 2]))
    at_zero = fitted.predict_interval(np.zeros((2, 4)), 3)
    np.testing.assert_allclose(at_zero["lower"][1], fitted.feedforward_interval()["lower"][3])
    np.testing.assert_allclose(
        fitted.predict_interval(np.ones(4), 2)["estimate"], fitted.predict(np.ones(4), 2)
    )
    model = fitted.dynamics_interval(method="simultaneous")
    truth = np.hstack([system.dynamics.A, system.dynamics.B, np.zeros((4, 1))])
    assert ((model["lower"] < truth) & (truth < model["upper"])).all()
    np.testing.assert_array_equal(model["estimate"].sel(input=["u0", "u1"]), fitted.dynamics_.B)


def test_a_vague_optimal_cost_is_not_corrected_below_zero():
    cost = lq.QuadraticCost(Q=1, R=1, horizon=None)
    plant = lq.LQSimulator(lq.LinearDynamics(1.02, 0.05), cost, noise_cov=0.25)
    for seed in range(12):
        est = lq.BootstrapPGEstimator(lq.ExactOracle(cost, lq.LeastSquares()), random_state=seed)
        found = est.fit(plant.sample(30, 6, random_state=seed)).optimal_cost()
        assert 0 < found["lower"] < found["estimate"]
