"""Episodes that share a weight: the law of the replicas, streams, files of fits, and refusals."""

import numpy as np
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import stats

import lqinfer as lq
from lqinfer.bootstrap.groups import GroupSizes
from lqinfer.data.groups import group_keys
from tests.helpers import assert_same_replicas, checks, estimator, regression_rows
from tests.systems.shared_shocks import COST, arrays, held, logs, plant

MODELS = {
    "default": None,
    "least squares": lq.LeastSquares(),
    "lags": lq.LeastSquares(lags=2),
    "time-varying": lq.LeastSquares(time_varying=True),
    "per step": lq.RandomCoefficients("step"),
    "per episode": lq.RandomCoefficients("episode"),
    "hidden state": lq.HiddenState(order=2, drift=False, feedthrough=False),
}
every_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def fit(data, model=None, **settings):
    return estimator(COST, model, **{"n_replicas": 50, **settings}).fit(data)


def test_standard_errors_are_those_of_statsmodels_clusters():
    x, u, day = arrays(0, n_days=60, per_day=8, share=0.8)
    model = lq.LeastSquares(bias_correction=False)
    ours = fit(lq.Trajectories(x, u, groups=day), model, n_replicas=4000)
    ends = ours.dynamics_interval(method="se")
    std_err = (ends["upper"] - ends["lower"]).values / (2 * stats.t.ppf(0.975, 59))
    Z, targets = regression_rows(x, u)
    for j in range(2):
        ols = sm.OLS(targets[..., j].ravel(), Z.reshape(-1, 4))
        theirs = ols.fit(cov_type="cluster", cov_kwds={"groups": day.repeat(8)})
        np.testing.assert_allclose(std_err[j], theirs.bse, rtol=0.06)
        assert theirs.bse[3] > 1.8 * ols.fit().bse[3]


def test_the_correction_and_the_summary_count_groups():
    est = fit(logs(0, n_days=12))
    assert (est.unit_, est.df_, est.model_.unit) == ("group", 11, "group")
    assert "12 groups" in str(est.summary())


@every_model
def test_order_batches_and_saving_leave_no_trace(model, tmp_path):
    data = logs(1, n_days=12, per_day=5)
    mixed = np.array_split(np.random.default_rng(0).permutation(len(data)), [1, 25])
    stream = estimator(COST, model, n_replicas=50)
    for batch in mixed:
        stream.partial_fit(data[batch]).save(tmp_path / "fit.nc")
        stream = lq.load(tmp_path / "fit.nc")
    whole = fit(data, model)
    assert (stream.unit_, stream.df_) == ("group", 11)
    # Hidden state is searched to a tolerance.
    atol = 2e-3 if isinstance(model, lq.HiddenState) else 1e-8
    assert_same_replicas(stream, whole, atol)
    xr.testing.assert_allclose(stream.optimal_cost(), whole.optimal_cost(), rtol=10 * atol)


@pytest.mark.parametrize("name", ["least squares", "time-varying", "per step", "per episode"])
def test_every_episode_of_a_group_gives_its_first_state(name):
    x, u, day = arrays(1, n_days=12, per_day=5)
    start = fit(lq.Trajectories(x, u, groups=day), MODELS[name])._run.ensemble.randomness
    np.testing.assert_allclose(start.mean[0], x[:, 0].mean(axis=0))


def test_groups_come_back_after_the_first_rows_are_gone(tmp_path):
    data = logs(2, n_days=20, per_day=200)
    stream = estimator(COST, lq.LeastSquares(), n_replicas=50)
    for batch in np.array_split(np.random.default_rng(0).permutation(len(data)), 4):
        stream.partial_fit(data[batch]).save(tmp_path / "fit.nc")
        stream = lq.load(tmp_path / "fit.nc")
    assert stream.df_ == 19
    # The correction of the bias is judged on the first rows.
    assert_same_replicas(stream, fit(data, lq.LeastSquares()), 1e-5)


@pytest.mark.parametrize("n_days", [25, 400])
def test_hidden_state_streams_groups_in_any_order(n_days):
    """400 are more than have a slot each."""
    data = logs(3, n_days=n_days, per_day=5000 // n_days, sensor=0.3)
    order = np.random.default_rng(0).permutation(len(data))
    first, second = (
        fit(own, MODELS["hidden state"], n_replicas=200) for own in (data, data[order])
    )
    assert f"{n_days} groups" in str(second.summary())
    ours, theirs = (
        est.results_["replicas"].values[:, 0, 0] - est.gain_[0, 0] for est in (first, second)
    )
    assert np.linalg.norm(ours - theirs) < 0.25 * np.linalg.norm(ours)


def test_forgetting_counts_the_groups_that_it_remembers():
    est = fit(logs(0, n_days=100, per_day=4), lq.LeastSquares(half_life=320))
    # Ten groups to a half-life; squared weights fall twice as fast, so 10 / ln 2 count.
    assert est.unit_ == "group"
    assert est.df_ + 1 == pytest.approx(10 / np.log(2), abs=1)
    with pytest.raises(lq.NotIdentifiedError, match="longer half_life"):
        fit(logs(0, n_days=20, per_day=40), lq.LeastSquares(half_life=100))


def test_countless_groups_are_counted_in_bounded_memory():
    keys = group_keys(range(200_000))[0]
    sizes = GroupSizes.of(keys[:150_000], np.ones(150_000)) + GroupSizes.of(
        keys, np.ones(len(keys))
    )
    assert len(sizes.keys) == 2**16
    assert sizes.count == pytest.approx(200_000, rel=0.015)
    assert sizes.effective == pytest.approx(350_000**2 / 650_000, rel=0.015)


@every_model
def test_too_few_groups_are_refused_and_the_fit_stays(model):
    est = fit(logs(0, n_days=12, per_day=5), model)
    before = est.conf_int()
    with pytest.raises(lq.NotIdentifiedError, match="too few groups.* has 3"):
        est.fit(logs(0, n_days=3, per_day=30))
    assert est.conf_int().identical(before)
    with pytest.warns(lq.CoverageWarning, match="Only 6 groups"):
        est.fit(logs(0, n_days=6, per_day=15))


def test_a_stream_waits_for_its_fourth_group():
    data, est = logs(0, n_days=4), estimator(COST, n_replicas=50)
    with pytest.raises(ValueError, match="too few groups"):
        est.partial_fit(data[:48]).conf_int()
    assert_same_replicas(est.partial_fit(data[48:]), fit(data))


def test_a_group_that_holds_most_of_the_log_is_named():
    x, u, day = arrays(0)
    assert "dominant unit" in checks(fit(lq.Trajectories(x, u, groups=day.clip(max=14))))


@every_model
@pytest.mark.parametrize("grouped", [False, True])
def test_a_stream_has_groups_throughout_or_not_at_all(model, grouped):
    est = fit(logs(0, grouped, n_days=12, per_day=3, share=0), model)
    before = est.conf_int()
    with pytest.raises(ValueError, match="Give every batch groups="):
        est.partial_fit(logs(1, not grouped, n_days=2))
    assert est.conf_int().identical(before)


def test_an_episode_cannot_carry_on_in_another_group():
    x, u, day = arrays(0)
    est = fit(lq.Trajectories(x[:, :5], u[:, :4], groups=day))
    with pytest.raises(ValueError, match="group changes within an episode"):
        est.partial_fit(lq.Trajectories(x[-1:, 4:], u[-1:, 4:], groups=[0]), continues=True)
    est.partial_fit(lq.Trajectories(x[-1:, 4:], u[-1:, 4:], groups=[29]), continues=True)
    assert "1,924 transitions in 480 episodes" in str(est.summary())


@pytest.mark.parametrize("model", [lq.AutoModel, lq.LeastSquares, lq.HiddenState])
@pytest.mark.parametrize(
    ("unit", "grouped", "message"),
    [
        (160, False, "unit=160 cannot apply.* longest has 8 transitions.* groups="),
        ("group", False, "these logs have none"),
        ("episode", True, "cannot apply to logs with groups"),
        (4, True, "cannot apply to logs with groups"),
    ],
)
def test_a_unit_that_cannot_apply_is_refused(model, unit, grouped, message):
    with pytest.raises(ValueError, match=message):
        fit(logs(0, grouped, n_days=5), model(unit=unit))


class Mean:
    """The least of models: x' = u + c, with c the mean of what is left."""

    def __init__(self, heeds_groups):
        self.heeds_groups = heeds_groups

    def init(self, data, bootstrap):
        return bootstrap, None, 0.0

    def update(self, state, data):
        bootstrap, tally, sums = state
        units, tally = bootstrap.units(data, tally)
        _, u, _, x_next, episode = data.transitions()
        rows = np.hstack([x_next - u, np.ones_like(u)])
        return bootstrap, tally, sums + bootstrap.weights(units[episode]).T @ rows

    def plants(self, state):
        bootstrap, tally, sums = state
        return lq.PlantEnsemble(
            A=np.zeros((len(sums), 2, 2)),
            B=np.ones((len(sums), 2, 1)),
            noise_cov=np.tile(np.eye(2), (len(sums), 1, 1)),
            intercept=sums[:, :2] / sums[:, 2:],
            resampling=bootstrap.resampling(tally if self.heeds_groups else 480),
        )


def test_a_model_of_ones_own_takes_groups_or_is_refused():
    data, stream = logs(0), estimator(COST, Mean(True), n_replicas=50)
    stream.partial_fit(data[1::2]).partial_fit(data[::2])
    assert (stream.unit_, stream.df_) == ("group", 29)
    assert_same_replicas(stream, fit(data, Mean(True)))
    with pytest.raises(ValueError, match="the model did not resample them"):
        fit(data, Mean(False))


@pytest.mark.slow
def test_thirty_groups_cover_by_default():
    system, found = plant(), []
    for seed in range(500):
        data = system.sample(480, random_state=np.random.default_rng([2026, 30, seed]))
        found.append(held(system, estimator(COST, random_state=seed).fit(data)))
    covered = np.nanmean(found, axis=0)
    # The gains are many, so their share is known well enough to tell intervals a tenth too narrow.
    assert ((covered >= [0.945, 0.93, 0.93]) & (covered <= 0.975)).all(), covered
