import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import lqinfer as lq
from lqinfer.storage import file, format_1
from lqinfer.storage.encoding import Decoder, Encoder
from tests.helpers import assert_same_replicas, estimator, unit_cost
from tests.saved_streams import FIXTURES, RECORDS, SINCE_2, STREAMS, SYSTEM, logs, small

SETTLED = [name for name in STREAMS if name != "too_few"]


@pytest.mark.parametrize("name", STREAMS)
def test_save_load_and_continue_is_exact(tmp_path, name):
    est, (first, second) = STREAMS[name]()
    est.partial_fit(first).save(path := tmp_path / "fit.nc")
    json.loads(xr.load_dataset(path).attrs["manifest"], parse_constant=pytest.fail)
    loaded = lq.load(path)
    for each in (est, loaded):
        each.partial_fit(second, continues=name in RECORDS)
    assert loaded.results_.identical(est.results_)
    assert str(loaded.summary()) == str(est.summary())


@pytest.mark.parametrize(
    ("version", "name"),
    [*((1, name) for name in STREAMS if name not in SINCE_2), *((2, name) for name in STREAMS)],
)
def test_released_files_open_whole_and_go_on(tmp_path, version, name):
    path = FIXTURES / f"version_{version}_{name}.nc"
    loaded, stored = lq.load(path), xr.load_dataset(path, engine="scipy")
    assert stored.attrs["format_version"] == version
    # The replicas of logs are worked out afresh from the sums, with today's corrections.
    variables = list(loaded.results_) if name in SETTLED else []
    if variables and "logged" in loaded.results_.attrs["setting"]:
        variables = ["gain", "feedforward"]
    if variables and "known" in loaded.results_.attrs["setting"].split():
        # With known dynamics, it holds the distance to the exact gains too.
        variables.remove("std_err")
    for variable in variables:
        np.testing.assert_allclose(loaded.results_[variable], stored[variable], 1e-7, 1e-10)
    loaded.save(tmp_path / "again.nc")
    expected = json.loads((FIXTURES / f"version_{version}_resumed.json").read_text())[name]
    for est in (loaded, lq.load(tmp_path / "again.nc")):
        est.partial_fit(STREAMS[name]()[1][1], continues=name in RECORDS)
        np.testing.assert_allclose(est.gain_, expected, rtol=0, atol=1e-10)


def test_arrays_are_cut_into_parts(tmp_path, monkeypatch):
    monkeypatch.setattr(file, "PART_BYTES", 1001)
    est = estimator(SYSTEM.cost).fit(*logs(20))
    est.save(path := tmp_path / "fit.nc")
    assert max(array.nbytes for array in xr.load_dataset(path).values()) == 1001
    assert lq.load(path).results_.identical(est.results_)


def test_values_come_back_as_they_were():
    value = {
        ("a", 1): [np.array([2**64 - 1], np.uint64), np.empty((0, 3), np.float32), np.array(True)],
        "limits": (np.nan, -np.inf, 2**70, None, "θ", {"tag": "not a tag", "state": {}}),
    }
    encoder = Encoder()
    text = json.dumps(encoder.encode(value), allow_nan=False)
    back = Decoder(lambda k, _: encoder.arrays[k], None).decode(json.loads(text))
    assert repr(back) == repr(value)


@pytest.mark.parametrize("form", [pd.Series, xr.DataArray])
def test_labels_on_a_norm_ball_are_kept(tmp_path, form):
    est = estimator(SYSTEM.cost).fit(*logs(20))
    D = form(pd.Series(np.arange(1.0, 7), est.params.index[::-1]))
    est.set_params(interval=lq.NormBall(D)).save(tmp_path / "fit.nc")
    assert lq.load(tmp_path / "fit.nc").conf_int().identical(est.conf_int())


def test_labels_on_a_cost_are_kept(tmp_path):
    cost = unit_cost(2, 1, x_target=pd.Series({"x0": 1.0, "x1": 2.0}))
    estimator(cost).fit(*logs(20)).save(tmp_path / "fit.nc")
    reversed_logs = lq.Trajectories.from_frame(
        logs(20)[0].to_frame(), ["x1", "x0"], "u0", "episode"
    )
    with pytest.raises(ValueError, match="the order elsewhere"):
        lq.load(tmp_path / "fit.nc").fit(reversed_logs)


class Rule:
    def __init__(self, size):
        self.size, self.dt, self.A = size, 0.1, 1

    def sizes(self, steps):
        return self.size(steps)


def test_a_step_rule_is_known_by_its_steps(tmp_path):
    def rule(late):
        return Rule(lambda steps: np.where(steps < 500, 0.1, late))

    est = small(SYSTEM.dynamics, step=rule(0.01)).fit(*logs(20))
    est.save(path := tmp_path / "fit.nc")
    assert lq.load(path, step=rule(0.01)).results_.identical(est.results_)
    est.set_params(step=rule(0.01)).partial_fit(*logs(20))
    with pytest.raises(ValueError, match="step has changed"):
        est.set_params(step=rule(0.02)).partial_fit(*logs(20))
    with pytest.raises(ValueError, match="not the one"):
        lq.load(path, step=rule(0.02))


def test_other_spellings_of_a_setting_are_no_change():
    est = estimator(SYSTEM.cost, initial_gain=[[0, 1]]).fit(*logs(20))
    est.set_params(weights=lq.Exponential(), initial_gain=np.eye(2)[1:])
    assert est.set_params(oracle__dynamics=lq.AutoModel()).partial_fit(*logs(10)).df_ == 29


class Rig(lq.LinearDynamics):
    def __init__(self, serial):
        super().__init__(SYSTEM.dynamics.A, SYSTEM.dynamics.B)
        self.serial = serial


def test_subclasses_of_dynamics_keep_their_fields(tmp_path):
    fitted = estimator(SYSTEM.cost).fit(*logs(20)).dynamics_
    for dynamics in (Rig(("B", 7)), fitted):
        small(dynamics).fit(*logs(20)).save(tmp_path / "fit.nc")
        loaded = lq.load(tmp_path / "fit.nc").partial_fit(*logs(9)).oracle.dynamics
        assert type(loaded) is type(dynamics)
        np.testing.assert_equal(vars(loaded), vars(dynamics))


def test_own_strategies_are_passed_back(tmp_path):
    class Uniform:
        def __init__(self, top):
            self.ppf, self.mean, self.std = (
                getattr(stats.uniform(1, top), f) for f in ("ppf", "mean", "std")
            )

    est = estimator(SYSTEM.cost, weights=Uniform(3)).fit(*logs(20))
    est.save(path := tmp_path / "fit.nc")
    with pytest.raises(ValueError, match=r"your own weights \(Uniform\)"):
        lq.load(path)
    with pytest.raises(ValueError, match="not the one"):
        lq.load(path, weights=Uniform(4))
    assert lq.load(path, weights=Uniform(3)).results_.identical(est.results_)


def test_newer_and_foreign_files_are_refused(tmp_path):
    stored = xr.load_dataset(FIXTURES / "version_1_record.nc", engine="scipy")
    stored.assign_attrs(format_version=99).to_netcdf(path := tmp_path / "fit.nc", engine="scipy")
    with pytest.raises(ValueError, match="version 99, newer"):
        lq.load(path)
    stored.drop_attrs().to_netcdf(path, engine="scipy")
    with pytest.raises(ValueError, match="not a file saved by lqinfer"):
        lq.load(path)


@pytest.mark.parametrize("saved_again", [False, True])
def test_damage_is_never_misread(tmp_path, saved_again):
    original, rng = FIXTURES / "version_1_record.nc", np.random.default_rng(0)
    if saved_again:
        lq.load(original).save(original := tmp_path / "new.nc")
    whole, expected, refused = original.read_bytes(), lq.load(original).results_, 0
    for trial, position in enumerate(rng.integers(len(whole), size=120)):
        flipped = whole[:position] + bytes([whole[position] ^ 0x10]) + whole[position + 1 :]
        (path := tmp_path / "fit.nc").write_bytes(flipped if trial % 4 else whole[:position])
        try:
            assert lq.load(path).results_.identical(expected)
        except ValueError as error:
            refused += "damaged" in str(error)
    assert refused > 100


def test_a_process_killed_while_saving_leaves_the_previous_file(tmp_path):
    path = Path(shutil.copy(FIXTURES / "version_1_record.nc", tmp_path / "fit.nc"))
    before = path.read_bytes()
    script = f"""
import sys, time, lqinfer, scipy.io
def stall(self, *args):
    self.fp.flush()
    print("halfway", flush=True)
    time.sleep(60)
scipy.io.netcdf_file._write_var_data = stall
lqinfer.load({str(FIXTURES / "version_1_known.nc")!r}).save(sys.argv[1], overwrite=True)
"""
    with subprocess.Popen([sys.executable, "-c", script, path], stdout=subprocess.PIPE) as process:
        assert process.stdout.readline().strip() == b"halfway"
        process.kill()
    assert path.read_bytes() == before and lq.load(path).gain_.shape == (1, 1, 5)
    assert list(tmp_path.glob(".*.partial"))
    lq.load(path).save(path)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("model", [{}, {"half_life": 300}, {"time_varying": True}])
def test_short_batches_that_wait_to_be_summed_are_saved_and_counted(model, tmp_path):
    system = lq.benchmark_system()
    logs = system.sample(1200, random_state=0)
    whole, est = (estimator(system.cost, lq.LeastSquares(**model), n_replicas=50) for _ in "ab")
    est.fit(logs[:1050])
    for k in range(1050, 1090):
        est.partial_fit(logs[k])
    assert 0 < len(est._run.state.model_state.waiting) < 400
    est.save(tmp_path / "fit.nc")
    est = lq.load(tmp_path / "fit.nc").partial_fit(logs[1090:1195]).partial_fit(logs[1195:])
    assert_same_replicas(est, whole.fit(logs))


def test_partial_fit_takes_the_none_that_scikit_learn_passes():
    first, second = logs(20, 30)
    assert_same_replicas(
        small().fit(first).partial_fit(second, None), small().fit(first).partial_fit(second)
    )


def test_format_1_keeps_what_counts_as_a_gap(monkeypatch):
    upgraded = format_1.upgraded

    def with_a_given_gap(manifest, own):
        manifest["state"]["fields"]["tail"]["fields"]["clock"]["fields"]["automatic"] = False
        return upgraded(manifest, own)

    monkeypatch.setattr(format_1, "upgraded", with_a_given_gap)
    est = lq.load(Path(__file__).parents[1] / "fixtures/version_1_record.nc")
    assert est._started_run().state.reading.options.max_gap == 0.75
