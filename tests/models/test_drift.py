"""Plants that change: the alarm, and fits that forget."""

import pickle
import re
from functools import partial

import numpy as np
import pandas as pd
import pytest

import lqinfer as lq
from lqinfer.diagnostics.recent import Recent
from tests.helpers import assert_same_replicas, checks, estimator, gains_from, regression_rows
from tests.systems import streams
from tests.systems.streams import COST_V, batches_of_v, record_of_v

pytestmark = pytest.mark.filterwarnings("ignore::lqinfer.LQInferWarning")


def forgetful(half_life, **settings):
    return estimator(COST_V, lq.LeastSquares(half_life=half_life, **settings), n_replicas=200)


def problem(est):
    (row,) = est.diagnostics().itertuples()
    assert row.check == "plant change"
    return f"{row.problem} {row.advice}"


def test_the_alarm_comes_soon_after_a_late_change_and_says_when_and_in_what():
    x, u = record_of_v(np.random.default_rng(0), np.repeat([1, 0.5], [60_000, 300]))
    est = estimator(COST_V, n_replicas=200).fit(lq.Trajectories(x[:60_001], u[:60_000]))
    assert not checks(est)
    for piece in streams.pieces(x[60_000:], u[60_000:], 100):
        est.partial_fit(piece, continues=True)
    said = problem(est)
    before, after, row = re.search(r"from (\S+) to (\S+),.* row ([\d,]+\d)", said).groups()
    assert "effect of 'u0' on 'x1'" in said and "half_life=" in said
    assert abs(int(row.replace(",", "")) - 60_000) < 30
    np.testing.assert_allclose([float(before), float(after)], [1, 0.5], atol=0.1)
    assert problem(estimator(COST_V, n_replicas=200).fit(lq.Trajectories(x, u))) == said


def test_a_halved_effect_is_found_within_500_transitions():
    assert max(streams.alarm_delay(k, 4000, 0.5) for k in range(10)) <= 500


@pytest.mark.slow
def test_many_looks_raise_few_false_alarms(monkeypatch):
    def share_alarmed():
        each = (
            batches_of_v(np.random.default_rng(k), np.ones(6000), 100, True) for k in range(100)
        )
        return np.mean([any(look() for look in streams.faults(batches)) for batches in each])

    assert share_alarmed() <= 0.05
    monkeypatch.setattr(Recent, "looks", lambda _, n_rows, tested: np.ones(np.shape(tested)))
    assert share_alarmed() > 0.08


@pytest.mark.parametrize("steps", [400, 12_000])
def test_forgetting_is_weighted_least_squares(steps):
    x, u = record_of_v(np.random.default_rng(0), np.linspace(1, 0.5, steps))
    (Z,), (Y,) = regression_rows(x[None], u[None])
    roots = np.sqrt(0.5 ** (np.arange(steps)[::-1, None] / 150))
    expected = gains_from(np.linalg.lstsq(roots * Z, roots * Y)[0], COST_V)
    est = forgetful(150).fit(lq.Trajectories(x, u))
    np.testing.assert_allclose(est.gain_, expected, atol=1e-10)
    effective = (roots**2).sum() ** 2 / (roots**4).sum()
    assert f"as good as the last {effective:.0f}" in est.summary().as_text()


def test_an_endless_half_life_forgets_nothing():
    logs = streams.V.sample(40, random_state=0)
    assert_same_replicas(forgetful(1e15).fit(logs), forgetful(None).fit(logs))


@pytest.mark.parametrize("settings", [{}, {"lags": "auto"}, {"lags": 2, "unit": 7}])
def test_batching_and_resuming_leave_no_trace(tmp_path, settings):
    x, u = record_of_v(np.random.default_rng(1), np.linspace(1, 0.8, 13_000))
    x[[5000, 12_900]] = np.nan
    frame = pd.DataFrame({"a": x[:-1, 0], "b": x[:-1, 1], "u": u[:, 0]})
    read = partial(lq.Trajectories.from_frame, states=["a", "b"], actions="u", missing="drop")
    whole = forgetful(80, **settings).fit(read(frame))
    est = forgetful(80, **settings)
    for a, b in [(0, 50), (50, 9990), (9990, 12_950), (12_950, 13_000)]:
        est.partial_fit(read(frame[a:b]), continues=True).save(tmp_path / "fit.nc")
        est = lq.load(tmp_path / "fit.nc")
    assert_same_replicas(est, whole)


def test_forgetful_intervals_hold_their_level():
    """Pooled over a steady plant and one that has changed; a tenth narrower, they would not."""
    right, narrow = [], []
    for k in range(800):
        est, truth = streams.forgetful_fit(k, 60, halved=k % 2, episodes=k % 4 < 2)
        sample = est.get_results()._ensemble.gain
        ends = np.array(lq.Quantile().bounds(sample, 0.05, "two-sided")) - sample.estimate
        for shares, factor in ((right, 1), (narrow, 0.9)):
            error = (truth - sample.estimate) / factor
            shares.append(((ends[0] <= error) & (error <= ends[1])).mean())
    assert np.mean(narrow) < 0.93 < np.mean(right) < 0.97


def test_a_forgetful_fit_warns_of_a_change_until_it_has_faded():
    x, u = record_of_v(np.random.default_rng(2), np.repeat([1, 0.5], [5000, 1000]))
    est = forgetful(100).fit(lq.Trajectories(x[:5301], u[:5300]))
    row, wait = re.search(r"row ([\d,]+\d).* about (\d+) more", problem(est)).groups()
    assert abs(int(row.replace(",", "")) - 5000) < 30 and abs(int(wait) - 700) < 30
    assert not checks(est.partial_fit(lq.Trajectories(x[5300:], u[5300:]), continues=True))


def after_a_change(seed, factor=0.5, noise=(0.5, 0.5), moves=1.0):
    """A fit ten half-lives after B, the noise or the size of the moves changed."""
    rng, late = np.random.default_rng(seed), np.arange(2000) >= 1000
    u = rng.normal(size=(2000, 1)) * np.where(late, moves, 1)[:, None]
    x = np.vstack([[0, 0], rng.normal(size=(2000, 2)) * np.take(noise, late * 1)[:, None]])
    for t in range(2000):
        x[t + 1] += streams.A_V @ x[t] + streams.B_V @ u[t] * (factor if late[t] else 1)
    return forgetful(100).fit(lq.Trajectories(x, u))


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"noise": (0.002, 0.002), "moves": 0.05}, {"old plant"}),
        ({"noise": (1e-4, 1e-4)}, {"old plant"}),
        ({"noise": (0.002, 0.002), "moves": 0.01, "factor": 1}, {"stale evidence"}),
        ({"noise": (1e-4, 1e-4), "factor": 1}, set()),
    ],
)
def test_old_rows_that_still_count_are_reported(change, expected):
    assert all(checks(after_a_change(seed, **change)) == expected for seed in range(3))


def test_rows_quieter_than_the_stream_do_not_throw_the_bias_correction():
    x, u = record_of_v(np.random.default_rng(0), np.ones(1000))
    x, u = np.vstack([x, np.zeros((350, 2))]), np.vstack([u, u[:350]])
    for t in range(1000, 1350):
        x[t + 1] = streams.A_V @ x[t] + streams.B_V @ u[t] + 1e-3 * x[t - 999] * (-1) ** t
    gain = forgetful(100).fit(lq.Trajectories(x, u)).get_results()._ensemble.gain
    assert (np.abs(gain.deviations.mean(axis=0)) < gain.std_err).all()


def test_half_lives_are_counted_in_transitions_even_in_episodes_of_one_step():
    for seed in range(25):
        rng = np.random.default_rng(seed)
        x, u = rng.normal(size=(1410, 2)), rng.normal(size=(1410, 1))
        effect = np.repeat([1, 0.5], [1000, 410])[:, None] * u @ streams.B_V.T
        after = x @ streams.A_V.T + effect + 0.1 * rng.normal(size=x.shape)
        est = forgetful(100).fit(lq.Trajectories(np.stack([x, after], axis=1), u[:, None]))
        assert abs(int(re.search(r"about (\d+) more", problem(est))[1]) - 590) < 40


def test_a_wild_value_is_reported_long_after_its_weight_is_small():
    x, u = record_of_v(np.random.default_rng(3), np.ones(3000))
    x[[1900, 2000], 0] = -9999
    assert checks(forgetful(100).fit(lq.Trajectories(x, u))) == {"bad values"}
    later = forgetful(20).fit(lq.Trajectories(x, u))
    assert not checks(later) and "-9999" in later.summary().as_text()


def test_memory_does_not_grow():
    est, sizes = forgetful(500), []
    for seed in range(6):
        sizes.append(
            len(pickle.dumps(est.partial_fit(streams.V.sample(1500, 20, random_state=seed))))
        )
    assert max(sizes) < 1.05 * min(sizes)


@pytest.mark.parametrize(
    ("cost", "model", "said"),
    [
        (COST_V, lq.HiddenState(half_life=100), r"LeastSquares\(lags='auto', half_life=100\)"),
        (COST_V, lq.LeastSquares(half_life=2), "too few to fit 4 coefficients"),
        (COST_V, lq.LeastSquares(half_life=-1), "half_life must be"),
        (COST_V, lq.LeastSquares(half_life=np.nan), "half_life must be"),
        (COST_V, lq.LeastSquares(half_life=50, time_varying=True), "fit the latest episodes"),
        (lq.LearnedCost(5), lq.LeastSquares(half_life=50), "does not forget"),
    ],
)
def test_refusals(cost, model, said):
    with pytest.raises(ValueError, match=said):
        estimator(cost, model).fit(streams.V.sample(20, random_state=0))


def test_no_interval_holds_at_every_look_of_a_fit_that_forgets():
    with pytest.raises(lq.NotAvailableError, match="never settles"):
        forgetful(100).fit(streams.V.sample(50, random_state=0)).conf_int(method="anytime")
    with pytest.raises(ValueError, match="never settles"):
        forgetful(100).set_params(interval="anytime").partial_fit(streams.V.sample(2))
