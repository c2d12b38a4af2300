"""The main job: gains from logs."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import lqinfer as lq
from lqinfer.models.least_squares.stream import HEAD_SIZE
from tests.helpers import (
    COLUMNS,
    assert_same_replicas,
    checks,
    estimator,
    gains_from,
    log_frame,
    regression_rows,
    simulate,
    two_state_logs,
    unit_cost,
    weights_of,
)
from tests.systems.plants import members
from tests.systems.random_systems import random_system

COST = unit_cost(2, 1)


def fit(x, u, dynamics=None, **settings):
    cost = unit_cost(np.shape(x[0])[-1], np.shape(u[0])[-1])
    return estimator(cost, dynamics, **settings).fit(lq.Trajectories(x, u))


@pytest.mark.parametrize("weights", ["exponential", "folded_normal", stats.gamma(4)])
def test_raw_replicas_match_weighted_least_squares(weights):
    x, u = two_state_logs(15, drift=2.0)
    est = fit(x, u, lq.LeastSquares(), weights=weights, n_replicas=40, correction=False)
    Z, Y = regression_rows(x, u)
    raw = np.array(
        [
            gains_from(np.linalg.lstsq((w * Z).reshape(150, -1), (w * Y).reshape(150, -1))[0], COST)
            for w in np.sqrt(weights_of(est, 15)).T[..., None, None]
        ]
    )
    law = {"exponential": stats.expon(), "folded_normal": stats.foldnorm(1)}.get(weights, weights)
    widening = law.mean() / law.std()
    np.testing.assert_allclose(members(est), raw[0] + widening * (raw - raw[0]), atol=1e-10)
    assert (est.unit_, est.df_) == ("episode", np.inf)


@pytest.mark.parametrize(
    ("weights", "law"),
    [("exponential", stats.expon()), (lq.FoldedNormal(False), stats.foldnorm(1))],
)
def test_weights_follow_their_law_and_are_independent(weights, law):
    drawn = weights_of(fit(*two_state_logs(), weights=weights, n_replicas=300), 300)[:, 1:]
    assert stats.kstest(drawn.ravel(), law.cdf).pvalue > 0.001
    for table in (drawn, drawn.T):
        correlations = np.corrcoef(table)[np.triu_indices(300, 1)]
        assert correlations.std() == pytest.approx(300**-0.5, rel=0.03)


def test_standard_errors_match_the_delta_method():
    x, u = two_state_logs(3000)
    Z, Y = regression_rows(x, u)
    coefficients = np.linalg.lstsq(Z.reshape(-1, 4), Y.reshape(-1, 2))[0]
    scores = np.linalg.inv(np.einsum("mti,mtj->ij", Z, Z)) @ Z.mT @ (Y - Z @ coefficients)
    jacobian = optimize.approx_fprime(
        coefficients.ravel(), lambda c: gains_from(c.reshape(4, 2), COST).ravel(), 1e-7
    )
    expected = np.linalg.norm(scores.reshape(3000, -1) @ jacobian.T, axis=0)
    found = fit(x, u, lq.LeastSquares(), n_replicas=6000).results_["std_err"].values.ravel()
    np.testing.assert_allclose(found, expected, rtol=0.04)


@pytest.mark.parametrize(
    "lengths",
    [
        [10] * 30,
        [200] + [5] * 11,
        [7] * 3000,
        [4000] * 3 + [30] * 5,
        [1500] * 14,
        [10] * 1100 + [9000],
    ],
    ids=["few", "unequal", "many", "long", "long and many", "late giant"],
)
@pytest.mark.parametrize("unit", ["auto", "episode", 4])
def test_batching_leaves_no_trace(system, lengths, unit):
    logs = system.sample(len(lengths), lengths, random_state=0)
    whole, parts = (estimator(system.cost, lq.LeastSquares(unit=unit), n_replicas=50) for _ in "ab")
    cuts = np.unique([0, 1, *np.random.default_rng(0).integers(len(lengths), size=5), len(lengths)])
    for start, stop in zip(cuts, cuts[1:], strict=False):
        parts.partial_fit(logs[start:stop]).__sklearn_is_fitted__()
    assert_same_replicas(whole.fit(logs), parts)


@pytest.mark.parametrize(
    ("lengths", "unit"),
    [([10] * 10, "episode"), ([200], 14), ([200] + [5] * 11, 16), ([1500] * 14, "episode")],
)
def test_automatic_unit(system, lengths, unit):
    assert (
        estimator(system.cost).fit(system.sample(len(lengths), lengths, random_state=0)).unit_
        == unit
    )


def test_state_stops_growing(system):
    est, sizes = estimator(system.cost, n_replicas=20), []
    for batch in range(6):
        sizes.append(
            len(pickle.dumps(est.partial_fit(system.sample(HEAD_SIZE // 10, random_state=batch))))
        )
    assert max(sizes) < 1.001 * sizes[0]


def test_no_transition_crosses_an_episode_boundary():
    x, u = [[[8], [5], [2.5]], [[-6], [-3], [-0.5]]], [[[1], [0]], [[0], [1]]]
    with pytest.warns(lq.LQInferWarning) as caught:
        est = fit(x, u, lq.LeastSquares(fit_intercept=False))
    assert any("zero width" in str(warning.message) for warning in caught)
    np.testing.assert_allclose([est.dynamics_.A, est.dynamics_.B], [[[0.5]], [[1]]])


def feedback_logs(exploration=0.0):
    rng = np.random.default_rng(0)
    x, u = rng.normal(size=(20, 11, 2)), exploration * rng.normal(size=(20, 10, 1))
    for t in range(10):
        u[:, t] -= 0.5 * x[:, t, :1]
        x[:, t + 1] += 0.8 * x[:, t] + u[:, t]
    return x, u


@pytest.mark.parametrize("scale", [1.0, 1e-9, 3e7])
@pytest.mark.parametrize(
    "blur",
    [
        lambda a: a,
        np.float32,
        *(lambda a, digits=digits: a.round(digits) for digits in (6, 4, 3, 2, 1)),
        np.vectorize(lambda value: float(f"{value:.5g}")),
    ],
)
def test_feedback_without_exploration_is_refused(blur, scale):
    x, u = (blur(array).astype(float) for array in feedback_logs())
    with pytest.raises(lq.NotIdentifiedError, match="'u0' is a linear function of 'x0'.*A - BK"):
        fit(x * scale + 7 * scale, u / scale)


def test_slight_exploration_warns():
    with pytest.warns(lq.IdentificationWarning):
        assert "weak excitation" in checks(fit(*feedback_logs(0.01)))


def test_a_state_logged_twice_in_other_units_is_refused():
    x, u = two_state_logs()
    with pytest.raises(ValueError, match="'x2' is a linear function of 'x0'"):
        fit(np.concatenate([x, 1.8 * x[..., :1] + 32], axis=-1).round(2), u)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("value", [0.0, 0.1, 1e9 / 3])
@pytest.mark.parametrize(("which", "name"), [(0, "x1"), (1, "u0")])
def test_constant_columns_are_named(which, name, value, intercept):
    logs = two_state_logs()
    logs[which][..., -1] = value
    with pytest.raises(ValueError, match=f"'{name}' never changes"):
        fit(*logs, lq.LeastSquares(fit_intercept=intercept))


def test_rare_and_binary_actions_are_accepted():
    x, u = simulate(np.zeros((2, 2)), np.zeros((2, 1)), 40, 10)
    binary = (u > 1.5).astype(float)
    for t in range(10):
        x[:, t + 1] = 0.5 * x[:, t] + binary[:, t] + 0.1 * x[:, t + 1]
    np.testing.assert_allclose(fit(x, binary).dynamics_.B, 1, atol=0.1)


def test_identification_is_judged_on_all_data_so_far():
    x, u = two_state_logs(1200)
    idle = simulate([[0.8, 0.2], [-0.1, 0.5]], [[0.0], [0.0]], 1200, 10, seed=1)[0]
    est = estimator(COST).partial_fit(lq.Trajectories(idle, 0 * u))
    with pytest.raises(Exception, match="no results yet.*'u0' never changes"):
        est.conf_int()
    est.partial_fit(lq.Trajectories(x, u)).partial_fit(lq.Trajectories(idle[:1] + 1, 0 * u[:1]))
    np.testing.assert_allclose(est.dynamics_.B, [[1], [0.5]], atol=0.04)


def test_noise_free_equation_gives_exact_entries_and_finite_statistics():
    x, u = simulate(np.diag([1.0, 0.5]), [[-1.0], [0.0]], 20, 10, noise=np.array([0, 1]))
    cost = lq.QuadraticCost(Q=np.diag([1, 0]), R=1, horizon=4)
    est = estimator(cost).fit(lq.Trajectories(x, u))
    truth = lq.solve_riccati(lq.LinearDynamics(np.diag([1, 0.5]), [[-1], [0]]), cost).gain
    found = est.conf_int()
    assert ((found["lower"] <= truth) & (truth <= found["upper"])).all()
    assert (est.results_["std_err"] == 0).all() and est.conf_region().contains(truth)
    assert np.isfinite(est.t_test(np.eye(8)).tvalue).all()
    assert np.isfinite(est.adjusted_pvalues().to_array()).all()
    text = str(est.summary())
    assert "exact" in text and not {"nan", "inf", "-inf"} & set(text.split())


@pytest.mark.parametrize("B", [1e-4, -1e-4])
def test_an_effect_lost_in_noise_warns(B):
    with pytest.warns(lq.IdentificationWarning, match="weakly identified"):
        fit(*simulate(1.2, B, 30, 10))


def test_an_unreachable_unstable_mode_warns():
    assert "unclear effect" in checks(fit(*simulate(np.diag([1.2, 0.5]), [[0], [1]], 30, 10)))


@pytest.mark.parametrize("copies", [2, 5, 30, 1500])
def test_identical_episodes_are_refused(copies):
    x, u = two_state_logs(1)
    with pytest.raises(ValueError, match="identical"):
        fit(x.repeat(copies, axis=0), u.repeat(copies, axis=0), lq.LeastSquares())


def test_repeated_episodes_warn():
    x, u = two_state_logs()
    assert "repeated episodes" in checks(fit(x.repeat(2, axis=0), u.repeat(2, axis=0)))


@pytest.mark.parametrize(
    ("shape", "unit", "message"),
    [((2, 50), "episode", "too few units"), ((1, 4), "auto", "too few data")],
)
def test_too_little_is_refused(shape, unit, message):
    with pytest.raises(ValueError, match=message):
        fit(*two_state_logs(*shape), lq.LeastSquares(unit=unit))


def test_storage_type_offset_and_units_do_not_matter():
    x, u = (np.rint(2000 * array) for array in two_state_logs())
    plain = fit(x, u)
    assert_same_replicas(plain, fit(x.astype(np.int16), u.astype(np.int16)), atol=0)
    # Variation is about an action's zero if that is in range, so the default's allowance moves.
    for model, atol in ((lq.LeastSquares(), 1e-10), (None, 1e-4)):
        near, far = (members(fit(x + offset, u - offset, model)) for offset in (0, 1e9))
        np.testing.assert_allclose(far[0], near[0], atol=1e-10)
        np.testing.assert_allclose(far, near, atol=atol)
    s = np.array([1e-12, 1e9])
    cost = lq.QuadraticCost(Q=np.diag(s**-2), R=1, horizon=5)
    scaled = estimator(cost).fit(lq.Trajectories(x * s, u))
    np.testing.assert_allclose(members(scaled) * s, members(plain), atol=1e-10)
    assert checks(scaled) == checks(plain)


def test_explosive_growth_keeps_its_precision():
    plant = random_system(0, 3, 1, 1.5)
    est = estimator(plant.cost).fit(plant.sample(20, 55, gain=0.0, random_state=0))
    assert (np.abs(est.gain_ - plant.optimal_gain) < 4 * est.results_["std_err"]).all()


def test_later_columns_are_matched_by_name():
    first, second = (log_frame(seed=seed) for seed in (0, 1))
    swapped = {**COLUMNS, "states": ["t2", "T1"]}
    fits = [
        estimator(COST)
        .fit(lq.Trajectories.from_frame(first, **COLUMNS))
        .partial_fit(lq.Trajectories.from_frame(second, **columns))
        for columns in (COLUMNS, swapped)
    ]
    assert_same_replicas(*fits, atol=0)
    with pytest.raises(ValueError, match="'x0', 'x1'.*'T1', 'T2'"):
        fits[0].partial_fit(lq.Trajectories(*two_state_logs()))
    assert_same_replicas(*fits, atol=0)


def test_seeds():
    logs, before = two_state_logs(), pickle.dumps(np.random.get_state())  # noqa: NPY002
    first, again, other, free = (members(fit(*logs, random_state=s)) for s in (1, 1, 2, None))
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002
    np.testing.assert_array_equal(first, again)
    assert len(np.unique([first[1:, 0, 0, 0], other[1:, 0, 0, 0], free[1:, 0, 0, 0]])) == 3000
    few, many = (members(fit(*logs, correction=False, n_replicas=n)) for n in (10, 100))
    np.testing.assert_allclose(few, many[:11])


def test_with_cost_equals_a_refit():
    logs = lq.Trajectories(*two_state_logs())
    est, other = estimator(COST).fit(logs), unit_cost(2, 1, 9, x_target=[1, 0])
    changed = est.with_cost(other)
    assert_same_replicas(changed, estimator(other).fit(logs), atol=0)
    assert changed.partial_fit(logs).df_ == 39
    assert est.df_ == 19 and est.gain_.shape == (5, 1, 2) and est.oracle.cost is COST


def test_predict_uses_the_feedforward_that_the_intercept_implies():
    est = fit(*two_state_logs(drift=3.0))
    exact = lq.solve_riccati(est.dynamics_, COST)
    expected = -exact.gain[2] @ [1, 2] + exact.feedforward[2]
    assert abs(exact.feedforward[2, 0]) > 1
    np.testing.assert_allclose(est.predict([1, 2], 2), expected)
    np.testing.assert_allclose(est.predict(pd.DataFrame({"x1": [2], "x0": [1]}), 2), [expected])
    for x, t, message in (
        ([1], 0, "x must hold 2"),
        ([1, 2], 5, "t must"),
        ([1, np.nan], 0, "NaN"),
    ):
        with pytest.raises(ValueError, match=message):
            est.predict(x, t)


def test_small_and_lopsided_samples_warn(system):
    def found(lengths):
        logs = system.sample(len(lengths), lengths, random_state=0)
        return checks(estimator(system.cost, lq.LeastSquares(unit="episode")).fit(logs))

    assert "few units" in found([20] * 5)
    assert "few transitions" in found([2] * 10)
    assert "dominant unit" in found([200] + [5] * 11)
    x, u = two_state_logs()
    u[1:] *= 0.02
    assert "dominant unit" in checks(fit(x, u))
