"""HiddenState through the estimator: orders, streams, awkward logs and refusals."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lqinfer as lq
from lqinfer.models.hidden_state import stream
from tests.helpers import checks, estimator, unit_cost
from tests.systems.hidden_plants import random_plant, system, true_step_response, two_states

NOISY = two_states(0.3, logging_gain=[[0.5, 0.8]])


def model(d=2, p=1, **settings):
    return estimator(unit_cost(d, p, 20), lq.HiddenState(**settings), n_replicas=200)


def record(plant, steps, seed=0):
    """Readings, and actions with an empty last row."""
    table = plant.sample(1, steps, random_state=seed).to_frame().to_numpy(copy=True)
    return table[:, : plant.n_sensors], table[:, plant.n_sensors :]


def frame(y, u):
    return pd.DataFrame(np.hstack([y, u]), columns=["a", "b", "u"]).assign(t=np.arange(len(y)))


def logs(table, **options):
    return lq.Trajectories.from_frame(table, ["a", "b"], ["u"], **options)


def assert_near(est, truth, errors=4.0):
    found = est.step_response(len(truth))
    margin = errors / 4 * (found["upper"] - found["lower"]).values
    assert (np.abs(found["estimate"].values - truth) <= margin + 1e-6).all()
    assert margin.max() < 0.5 * np.abs(truth).max()


@pytest.mark.parametrize(("n", "d", "p"), [(3, 1, 1), (3, 2, 1), (6, 3, 2), (7, 6, 2)])
def test_finds_the_order_and_the_response(n, d, p):
    plant = random_plant(1, n, d, p, feedback=True)
    est = model(d, p).fit(plant.sample(1, 2000, random_state=0))
    assert est.gain_.shape == (20, p, n)
    assert not {"not converged", "no order fits"} & set(checks(est))
    assert_near(est, true_step_response(plant, 15))


def test_units_and_offsets_change_nothing_else():
    y, u = record(random_plant(0, 3, 2, 1), 600)
    plain = model().fit(lq.Trajectories(y, u[:-1])).step_response(10)
    scale = np.array([1e-3, 1e4])
    moved = model().fit(lq.Trajectories(y * scale + [300, 1e9], 50 * u[:-1] + 1e5))
    for name, values in moved.step_response(10).items():
        assert_allclose(values.values * 50 / scale[:, None], plain[name], rtol=1e-4, atol=1e-5)


def test_missing_readings_actions_and_rows_cost_little():
    table = frame(*record(NOISY, 4000))
    rng = np.random.default_rng(0)
    holed = table.mask(rng.random(table.shape) < [0.1, 0.1, 0.02, 0])
    holed = holed[(rng.random(len(table)) > 0.02) & ~table["t"].between(1000, 1100)]
    est, whole = model().fit(logs(holed, time="t")), model().fit(logs(table))
    assert_near(est, true_step_response(NOISY, 15))
    widths = [np.mean((c := e.conf_int())["upper"] - c["lower"]) for e in (est, whole)]
    assert 0.9 < widths[0] / widths[1] < 1.5


def test_a_sensor_read_at_every_fourth_step():
    y, u = record(two_states(0.2), 2000)
    y[np.arange(len(y)) % 4 > 0, 0] = np.nan
    assert_near(model().fit(logs(frame(y, u))), true_step_response(NOISY, 15))


def test_disturbances_and_the_intercept():
    A, B, drift = [[0.9, 0.2], [-0.1, 0.8]], [[0.0, 0.3], [0.5, -0.2]], [2.0, -1.0]
    dynamics = lq.LinearDynamics(A, B, drift)
    plant = lq.LQSimulator(dynamics, unit_cost(2, 2), noise_cov=0.01, sensor_cov=0.04)
    y, u = record(plant, 4000)
    data = lq.Trajectories(y, u[:-1, :1], disturbances=u[:-1, 1:] + 7)
    fitted = model().fit(data).dynamics_
    assert_allclose(fitted.E, np.array(B)[:, 1:], atol=0.02)
    assert_allclose(fitted.disturbance_mean, u[:-1, 1].mean() + 7, atol=1e-3)
    assert_allclose(fitted.intercept, drift, atol=0.08)


@pytest.mark.parametrize("delay", [3, "auto"])
def test_delay(delay):
    plant = random_plant(0, 2, 2, 1)
    y, u = record(plant, 1500)
    est = model(delay=delay).fit(lq.Trajectories(y[:-3], u[3:-1]))
    assert list(est.conf_int()["state"].values) == ["x0", "x1", "u0[t-1]", "u0[t-2]", "u0[t-3]"]
    assert_near(est, np.concatenate([np.zeros((3, 2, 1)), true_step_response(plant, 10)]))


@pytest.mark.parametrize("noise", [0.0, [0.0, 0.04], [[0.01, 0.02], [0.02, 0.04]]])
@pytest.mark.parametrize(("episodes", "steps"), [(1, 500), (50, 10)])
def test_exact_sensors_with_noise_in_few_directions(noise, episodes, steps):
    A, B = [[0.9, 0.2], [-0.1, 0.8]], [[0.0], [0.5]]
    plant = system(A, B, 2, noise_cov=noise, initial_cov=0.0, initial_mean=[1.0, 2.0])
    est = model().fit(plant.sample(episodes, steps, random_state=0))
    assert est.gain_.shape == (20, 1, 2)
    assert ("no noise" in checks(est)) == (not np.any(noise))
    assert "not converged" not in checks(est)
    assert_near(est, true_step_response(plant, 10))


def test_an_unstable_plant_under_feedback():
    options = {"noise_cov": 0.01, "sensor_cov": 0.01, "logging_gain": [[1.0, 1.2]]}
    plant = system([[1.05, 0.2], [0.0, 1.0]], [[0.0], [0.5]], 2, **options)
    est = model().fit(plant.sample(1, 1500, random_state=0))
    assert_near(est, true_step_response(plant, 10))


@pytest.fixture
def short_blocks(monkeypatch):
    monkeypatch.setattr(stream, "BLOCK_ROWS", 500)


@pytest.mark.usefixtures("short_blocks")
@pytest.mark.parametrize("delay", [0, 1])
@pytest.mark.parametrize("episode_rows", [10**6, 700, 12])
def test_batches_partitions_and_saving_leave_no_trace(tmp_path, episode_rows, delay):
    table = frame(*record(NOISY, 2400)).assign(run=lambda f: f["t"] // episode_rows)
    table.loc[[499, 500, 1200], "a"] = table.loc[[999, 1730], "u"] = np.nan
    table = table.drop([1498, 1499])
    options = {"episode": "run", "time": "t"}
    whole = model(order=2, delay=delay).fit(logs(table, **options))
    pieces = model(order=2, delay=delay)
    for start, stop in zip(cuts := [0, 3, 499, 501, 502, 1300], [*cuts[1:], None], strict=True):
        pieces.partial_fit(logs(table.iloc[start:stop], **options), continues=start > 0)
        if start == 502:
            pieces.save(tmp_path / "fit.nc")
            pieces = lq.load(tmp_path / "fit.nc")
    lazy = model(order=2, delay=delay).fit(logs(dd.from_pandas(table, npartitions=7), **options))
    for other in (pieces, lazy):
        for name, values in other.conf_int().items():
            assert_allclose(values, whole.conf_int()[name], rtol=1e-9, atol=1e-12)


def test_a_stream_ends_where_a_full_fit_does(monkeypatch):
    data = NOISY.sample(1, 12_000, random_state=0)
    full = model(order=2).fit(data).conf_int()
    monkeypatch.setattr(stream, "BLOCK_ROWS", 500)
    streamed = model(order=2).fit(data).conf_int()
    width = (full["upper"] - full["lower"]).values
    assert (np.abs(streamed["estimate"] - full["estimate"]) <= 0.1 * width + 1e-12).all()
    assert np.mean(streamed["upper"] - streamed["lower"]) == pytest.approx(width.mean(), rel=0.25)


@pytest.mark.usefixtures("short_blocks")
def test_a_stream_that_starts_at_rest_or_changes():
    y, u = record(NOISY, 2000)
    idle = lq.Trajectories([y[:1001], y], [np.zeros((1000, 1)), u[:-1]])
    assert "skipped rows" in checks(model(order=2).fit(idle))
    flipped = lq.Trajectories([y[:601], y], [-u[:600], u[:-1]])
    assert "not converged" in checks(model(order=2).fit(flipped))


def test_a_short_fit_survives_a_new_cost_and_saving(tmp_path):
    est = model().fit(NOISY.sample(1, 400, random_state=0))
    other = est.with_cost(unit_cost(2, 1, 5))
    assert_allclose(other.gain_, est.gain_[-5:], atol=1e-12)
    other.save(tmp_path / "fit.nc")
    assert_allclose(lq.load(tmp_path / "fit.nc").conf_int()["upper"], other.conf_int()["upper"])


def test_an_order_too_high_is_named():
    assert "order too high" in checks(model(order=3).fit(NOISY.sample(1, 800, random_state=0)))


def test_refusals_name_the_cause_and_keep_the_fit():
    y, u = record(NOISY, 300)
    exact = system([[0.9, 0.2], [-0.1, 0.8]], [[0.0], [0.5]], 2, noise_cov=0.0)
    good, u = lq.Trajectories(y, u[:-1]), u[:-1]
    est = model().fit(good)
    before = est.gain_.copy()
    for settings, data, cause in [
        ({"order": 1}, good, "at least the number of logged states, 2"),
        ({"order": 2.5}, good, "order"),
        ({"order": 500}, good, "too many parameters"),
        ({"delay": -1}, good, "delay"),
        ({"delay": 150}, lq.Trajectories(y[:100], u[:99]), "too few data"),
        ({"unit": "episode"}, good, "too few units"),
        ({"order": 8}, lq.Trajectories(y[:31], u[:30]), "cannot fix the .* parameters"),
        ({}, lq.Trajectories(y[:3], u[:2]), "too few data"),
        ({"order": 4}, exact.sample(1, 300, random_state=0), "cannot be observed"),
        ({}, lq.Trajectories(y * [1, 0], u), "cannot be observed"),
        ({}, lq.Trajectories(y[:, [0, 0]], u), "nothing new is observed"),
        ({}, lq.Trajectories(y, 0 * u), "never changes"),
        ({}, lq.Trajectories(y, y[:-1] @ [[0.3], [0.1]]), "Without exploration"),
    ]:
        est.set_params(oracle__dynamics=lq.HiddenState(**settings))
        with pytest.raises(ValueError, match=cause):
            est.fit(data)
        assert_allclose(est.gain_, before)
