"""Intervals that hold at every look of a stream."""

import numpy as np
import pytest
from scipy import integrate, stats

import lqinfer as lq
from lqinfer.inference.anytime import Look
from lqinfer.inference.loss import ExcessCost
from tests.helpers import estimator
from tests.systems import streams
from tests.systems.streams import V


def planned_for(size, **settings):
    return estimator(V.cost, interval=lq.Anytime(size), **settings)


def width(found):
    return (found["upper"] - found["lower"]).values


@pytest.mark.parametrize(("units", "planned"), [(20, 20), (200, 30), (15, 100)])
def test_the_boundary_is_where_a_mixture_of_t_likelihoods_reaches_one_over_alpha(units, planned):
    t = Look(units, planned).critical(0.05, units - 1)
    # Under a normal prior on the effect, t is Student's, scaled up.
    scale = np.sqrt(1 + 8.212 * units / planned)
    ratio = stats.t.pdf(t, units - 1, scale=scale) / stats.t.pdf(t, units - 1)
    assert ratio == pytest.approx(20, rel=1e-3)


def test_without_the_correction_the_boundary_is_the_normal_one():
    z = Look(50, 50).critical(0.05, np.inf)
    prior = stats.norm(scale=np.sqrt(8.212))
    mixture = integrate.quad(lambda mu: np.exp(mu * z - mu**2 / 2) * prior.pdf(mu), -30, 30)[0]
    assert mixture == pytest.approx(20, rel=1e-3)


def test_means_of_normal_units_are_ever_missed_at_about_the_level():
    """A look after every unit, so that little of the level is left unspent."""
    sizes = np.arange(1, 3001)
    x = np.random.default_rng(0).normal(size=(4000, len(sizes)))
    means, squares = x.cumsum(axis=1) / sizes, (x**2).cumsum(axis=1) / sizes
    t = np.abs(means[:, 1:]) / np.sqrt((squares - means**2)[:, 1:] / (sizes[1:] - 1))
    limits = [Look(n, 100).critical(0.05, n - 1) for n in sizes[1:]]
    assert 0.025 < (t > limits).any(axis=1).mean() < 0.05
    assert (t > 0.9 * np.array(limits)).any(axis=1).mean() > 0.06


@pytest.mark.parametrize("rank", [1, 5, 30])
def test_a_sum_of_squares_stays_under_its_bound(rank):
    sizes = np.unique(np.geomspace(20, 2000, 100).astype(int))
    steps = np.random.default_rng(rank).normal(size=(2000, rank, len(sizes)))
    sums = (steps * np.sqrt(np.diff(sizes, prepend=0))).cumsum(axis=2)
    loss = ExcessCost(np.full(rank, 2.0), np.empty(0), np.inf)
    bounds = [loss.upper(0.05, "mixed_chi2", Look(n, 200)) for n in sizes]
    assert 0.005 < ((sums**2).sum(axis=1) / sizes > bounds).any(axis=1).mean() < 0.05


@pytest.mark.slow
def test_gains_are_seldom_ever_missed():
    case = streams.episode_stream(V, 8)
    misses = np.array([streams.ever_missed(*case, k, looks=25)[0] for k in range(300)])
    anytime, fixed = misses.mean(axis=(0, 2, 3))
    assert 0.01 < anytime < 0.06 and fixed > 0.2


def test_the_interval_is_tightest_near_the_plan():
    est = estimator(V.cost).fit(V.sample(200, random_state=0))
    fixed = width(est.conf_int())
    ratios = [(width(est.conf_int(method=lq.Anytime(n))) / fixed).max() for n in (20, 200, 2000)]
    assert 1.5 < ratios[1] < 1.6 and ratios[1] < min(ratios[::2])


@pytest.mark.parametrize("plan", ["anytime", lq.Anytime(300)])
def test_batching_and_resuming_leave_no_trace(tmp_path, plan):
    x, u = streams.record_of_v(np.random.default_rng(0), np.ones(900))
    whole = estimator(V.cost, interval=plan).fit(lq.Trajectories(x, u))
    est = estimator(V.cost, interval=plan)
    for piece in streams.pieces(x, u, 217):
        est.partial_fit(piece, continues=True).save(tmp_path / "fit.nc")
        est = lq.load(tmp_path / "fit.nc")
    assert est.conf_int().attrs == whole.conf_int().attrs
    assert est.conf_int().attrs["seen"] == "900 transitions"
    np.testing.assert_allclose(est.conf_int().to_array(), whole.conf_int().to_array(), atol=1e-8)


def test_a_stream_keeps_its_plan(tmp_path):
    est = planned_for(40).partial_fit(V.sample(20, random_state=0))
    assert est.conf_int(method="anytime").identical(est.conf_int())
    est.set_params(interval__planned=20)
    with pytest.raises(ValueError, match=r"began with interval=Anytime\(planned=40\)"):
        est.partial_fit(V.sample(20, random_state=1))
    with pytest.warns(lq.CoverageWarning, match="began with planned=40"):
        est.conf_int()
    est.save(tmp_path / "fit.nc")
    assert lq.load(tmp_path / "fit.nc").conf_int().attrs["planned"] == "40 episodes"
    assert est.fit(V.sample(20, random_state=1)).conf_int().attrs["planned"] == "20 episodes"


@pytest.mark.parametrize("plan", ["anytime", lq.Anytime(2000, counting="transitions")])
def test_a_plan_in_transitions_stays_one_when_episodes_become_the_units(plan):
    est, ratios = estimator(V.cost, interval=plan), []
    for seed in range(8):
        found = est.partial_fit(V.sample(3, 100, random_state=seed)).conf_int()
        assert found.attrs["seen"] == f"{300 * (seed + 1):,} transitions"
        ratios.append(width(found).max() / width(est.conf_int(method="quantile")).max())
    assert est.unit_ == "episode" and max(ratios) < 2.5
    with pytest.raises(ValueError, match="counted in transitions or episodes"):
        est.conf_int(method=lq.Anytime(counting="rollouts"))


def test_every_statement_with_a_method_follows_the_estimator():
    logs = V.sample(60, random_state=0)
    ours, fixed = planned_for(60).fit(logs), estimator(V.cost).fit(logs)
    for statement in (
        lambda est: est.saving(0.0),
        lambda est: est.optimal_cost(),
        lambda est: est.step_response(3),
        lambda est: est.statistic(lambda plant, _: np.trace(plant.A)).conf_int(),
    ):
        np.testing.assert_allclose(width(statement(ours)) / width(statement(fixed)), 1.57, 0.01)
    bound = ours.excess_cost()["upper"].item()
    assert bound == fixed.excess_cost(method=lq.Anytime(60))["upper"]
    assert 2 < bound / fixed.excess_cost()["upper"] < 3.2
    assert ours.excess_cost(method="bootstrap")["upper"] == pytest.approx(bound, rel=0.2)
    text = fixed.summary(method=lq.Anytime(60)).as_text()
    assert text == ours.summary().as_text() and f"{bound:.4g}" in text and "60 episodes" in text


def test_early_looks_are_unbounded_and_can_be_drawn():
    est = planned_for(100, history=1).partial_fit(V.sample(6, 5, random_state=0))
    assert np.isinf(width(est.conf_int())).all() and np.isinf(est.excess_cost()["upper"])
    assert "inf" in est.summary().as_text()
    est.partial_fit(V.sample(60, random_state=1))
    band = lq.plot_convergence(est, t=0)
    drawn = np.concatenate([c.get_paths()[0].vertices[:, 1] for c in np.ravel(band)[0].collections])
    assert np.isclose(drawn, est.conf_int()["upper"].values[0, 0, 0]).any()


def test_a_saving_from_costs_alone_uses_the_same_seeds_at_every_look():
    est = lq.BootstrapPGEstimator(lq.ZerothOrderOracle(5000), interval="anytime", random_state=0)
    first, second = (est.partial_fit(V).saving(0.0, simulator=V) for _ in range(2))
    assert abs(first["estimate"] - second["estimate"]) < 0.03 * width(first)
    assert second.attrs["planned"] == "20,000 rollouts"


@pytest.mark.parametrize("planned", [0, 2.5, "soon", None])
def test_a_bad_plan_is_refused(planned):
    with pytest.raises(ValueError, match="planned"):
        planned_for(planned).fit(V.sample(20, random_state=0))
