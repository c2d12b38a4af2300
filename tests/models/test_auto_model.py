"""The default model: what it takes, and that neither batches nor files change that."""

import dask.dataframe as dd
import numpy as np
import pytest
from sklearn.base import clone

import lqinfer as lq
from lqinfer.cli import main
from lqinfer.models.auto import model as auto
from lqinfer.models.auto.moments import LagMoments
from lqinfer.models.auto.sensor_noise import SensorNoise
from lqinfer.models.hidden_state import stream
from tests.systems.working_plants import FAST, PAIR, VALVE, S, covered, default_fit

COST = lq.QuadraticCost(Q=1, R=1, horizon=20)


@pytest.fixture
def short_blocks(monkeypatch):
    for module in (auto, stream):
        monkeypatch.setattr(module, "BLOCK_ROWS", 1500)


def test_logs_that_obey_least_squares_get_its_gains(system):
    same, ratios = 0, []
    for seed in range(20):
        logs = system.sample(50, random_state=seed)
        ours, plain = (default_fit(logs, system.cost, model) for model in (None, lq.LeastSquares()))
        if isinstance(ours.model_, lq.LeastSquares):
            np.testing.assert_array_equal(ours.gain_, plain.gain_)
            widths = [(c["upper"] - c["lower"]).mean() for c in (ours.conf_int(), plain.conf_int())]
            same, ratios = same + 1, [*ratios, widths[0] / widths[1]]
    assert same >= 18 and 1 <= np.mean(ratios) <= 1.1


@pytest.mark.parametrize(
    ("plant", "settings", "words"),
    [
        (S.but(sensor=0.1), {"order": 1}, "order 1 (chosen)"),
        (VALVE, {"order": 2}, "order 2"),
        (S.but(sensor=0.1, delay=4), {"order": 1, "delay": 4}, "delay 4"),
        (S.but(sensor=0.05, load=0.05), {"order": 1, "drift": 1}, "drift"),
        (S.but(feedthrough=0.3), {"order": 1, "feedthrough": True}, "feedthrough"),
        (PAIR.but(load=0.05), {"order": 2, "drift": 2}, "2 drifting states"),
    ],
)
def test_the_structure_is_found_and_can_be_passed_on(plant, settings, words):
    logs = plant.sample(0)
    est = default_fit(logs)
    expected = {"delay": 0, "drift": False, "feedthrough": False, **settings}
    assert expected.items() <= est.model_.get_params().items()
    assert "auto" not in est.model_.get_params().values()
    assert words in est.summary().as_text()
    again = default_fit(logs, model=est.model_)
    np.testing.assert_allclose(again.gain_, est.gain_, rtol=0.02, atol=1e-3)
    assert est.predict(np.zeros(plant.d)).shape == (np.shape(np.atleast_2d(plant.B))[1],)


@pytest.mark.parametrize("steps", [1, 2])
def test_the_shortest_episodes(system, steps):
    logs = system.sample(200, steps, random_state=0)
    np.testing.assert_array_equal(
        *(default_fit(logs, model=m).gain_ for m in (None, lq.LeastSquares()))
    )


def test_the_first_estimate_of_sensor_noise_is_right():
    plant = PAIR.but(noise=0.3, sensor=0.06, rows=200_000)
    y, u = plant.log(0)
    moments = LagMoments.of(lq.Trajectories(y, u[:-1])._rows, 0, 2, np.ones(4))
    noise = SensorNoise.of(moments)
    assert (np.abs(noise.variances - 0.06**2) < 3 * noise.std_err).all()
    assert (noise.std_err < 0.06**2 / 5).all()


def test_its_test_holds_its_level_under_feedback():
    def p_value(seed):
        rows = PAIR.but(sensor=0, pi=(0.5, 0), rows=300).sample(seed)._rows
        return SensorNoise.of(LagMoments.of(rows, 0, 2, np.zeros(4))).p_value

    assert 0.06 < np.mean([p_value(seed) < 0.1 for seed in range(400)]) < 0.15


@pytest.mark.parametrize("plant", [S.but(rows=4000), S.but(sensor=0.1, load=0.03, rows=4000)])
@pytest.mark.parametrize("sizes", [(1, 2, 700, 1501, 1502, 1503), (1499, 3100)])
def test_results_do_not_depend_on_batches(short_blocks, plant, sizes, tmp_path):
    y, u = plant.log(1)
    whole = default_fit(lq.Trajectories(y, u[:-1]))
    est = clone(whole)
    for start, stop in zip((0, *sizes), (*sizes, plant.rows), strict=True):
        est.partial_fit(lq.Trajectories(y[start : stop + 1], u[start:stop]), continues=True)
        est.save(tmp_path / "fit.nc")
        est = lq.load(tmp_path / "fit.nc")
    assert type(est.model_) is (lq.HiddenState if plant.sensor else lq.LeastSquares)
    np.testing.assert_allclose(est.results_["replicas"], whole.results_["replicas"], atol=1e-7)


@pytest.mark.parametrize("plant", [S.but(rows=6000), S.but(sensor=0.1, rows=6000)])
def test_a_dask_frame_gives_the_same(short_blocks, plant):
    frame = plant.sample(2).to_frame().reset_index()
    whole, parts = (
        default_fit(lq.Trajectories.from_frame(table, "x0", "u0", time="t"))
        for table in (frame, dd.from_pandas(frame, npartitions=7))
    )
    np.testing.assert_allclose(parts.results_["replicas"], whole.results_["replicas"], atol=1e-7)


def test_noise_that_only_later_rows_show_is_corrected(short_blocks):
    plant = S.but(sensor=0.04, rows=300_000, noise=0.25)
    logs = plant.sample(3)
    est, plain = default_fit(logs), default_fit(logs, model=lq.LeastSquares())
    assert "corrected for slight sensor noise" in est.summary().as_text()
    assert covered(plant, est).all() and not covered(plant, plain)[-1].any()


def test_the_choice_waits_for_the_plant_to_move(short_blocks):
    y, u = S.but(sensor=0.15, rows=3000).log(0)
    rest = np.zeros((2000, 1))
    est = default_fit(lq.Trajectories([np.vstack([rest, [[0]]]), y], [rest, u[:-1]]))
    assert isinstance(est.model_, lq.HiddenState)


def test_a_model_that_cannot_be_fitted_is_not_passed_over_in_silence():
    d = 31
    plant = S.but(A=0.9 * np.eye(d), B=np.ones((d, 1)), d=d, sensor=0.2)
    with pytest.warns(lq.ModelWarning, match="sensor noise.*limit on the order"):
        est = default_fit(plant.sample(0), n_replicas=50)
    assert isinstance(est.model_, lq.LeastSquares)


def test_settings_of_least_squares_still_mean_it(tmp_path, capsys):
    logs = S.but(sensor=0.1).sample(0)
    est = lq.BootstrapPGEstimator(lq.ExactOracle(COST), n_replicas=50)
    assert clone(est).set_params(oracle__dynamics__lags=2).fit(logs).model_.lags == 2
    assert clone(est).set_params(oracle__dynamics__unit=50).fit(logs).model_.order == 1
    logs.to_frame().to_csv(path := tmp_path / "log.csv")
    command = f"fit {path} --states x0 --actions u0 --q 1 --r 1 --horizon 5 --replicas 50".split()
    for flags, words in {
        "": "hidden state, order 1 (chosen)",
        "--lags 2": "least squares, intercept, lags=2",
        "--least-squares": "least squares, intercept",
        "--drift yes": "hidden state, order 1, drift",
    }.items():
        assert not main(command + flags.split())
        assert words in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("sensor", [0.25, 0.5, 1.0])
def test_gains_are_covered_where_sensor_noise_hardly_shows(sensor):
    truth = lq.solve_riccati(lq.LinearDynamics(FAST.A, FAST.B), COST).gain[0, 0, 0]
    held = []
    for seed in range(200):
        found = default_fit(FAST.but(sensor=sensor).sample(seed), n_replicas=199, seed=seed)
        ends = found.conf_int().isel(t=0, action=0, state=0)
        held.append(ends["lower"] <= truth <= ends["upper"])
    assert 0.92 <= np.mean(held) <= 0.985


@pytest.mark.slow
def test_step_responses_are_covered_under_a_load_and_narrower_ones_are_not():
    plant, held = PAIR.but(load=0.03, rows=600), []
    truth = plant.step_response(20)
    for seed in range(120):
        found = default_fit(plant.sample(seed), n_replicas=199, seed=seed).step_response(20)
        low, high = (found[end].values - found["estimate"].values for end in ("lower", "upper"))
        error = truth - found["estimate"].values
        held.append([np.mean((k * low <= error) & (error <= k * high)) for k in (1, 0.9)])
    usual, narrower = np.mean(held, axis=0)
    assert narrower < 0.95 < usual < 0.975


def patients(seed, count=300, baseline=0.15):
    """Five doses each, under feedback. Each patient has a constant push of their own."""
    rng, x, u = np.random.default_rng(seed), np.zeros((count, 6, 1)), np.zeros((count, 5, 1))
    x[:, 0], own = rng.normal(2, 0.7, (count, 1)), rng.normal(0, baseline, (count, 1))
    for t in range(5):
        u[:, t] = rng.normal(-0.6 * x[:, t], 0.5)
        x[:, t + 1] = rng.normal(0.7 * x[:, t] + 0.5 * u[:, t] + own, 0.4)
    return lq.Trajectories(x, u)


def test_patients_with_baselines_of_their_own_get_hidden_state_and_no_warning():
    fits = [default_fit(patients(seed, baseline=0.17), COST) for seed in range(16)]
    assert sum(isinstance(est.model_, lq.HiddenState) for est in fits) >= 15
    assert sum(len(est.diagnostics()) > 0 for est in fits) <= 2
    # Least squares takes the baselines for slower dynamics.
    final = [float(est.step_response(5)["estimate"].squeeze()[-1]) for est in fits]
    assert np.mean(final) == pytest.approx(0.5 * (1 - 0.7**5) / 0.3, abs=0.08)


def test_baselines_are_found_in_a_stream_too(short_blocks):
    est = default_fit(patients(0, count=600), COST)
    assert est.model_.drift == 1 and not len(est.diagnostics())
