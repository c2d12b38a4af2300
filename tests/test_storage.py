import inspect
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import lqinfer as lq
from benchmarks.systems import random_system
from lqinfer import storage
from tests.helpers import COLUMNS, estimator, log_frame, unit_cost

SYSTEM = random_system(0, 2, 1, 0.9, horizon=3)
FIXTURES = Path(__file__).parent / "fixtures"


def logs(*sizes):
    return [SYSTEM.sample(size, random_state=size) for size in sizes]


def costs_only(budget, replicas):
    oracle = lq.ZerothOrderOracle(budget, replicas)
    return lq.BootstrapPGEstimator(oracle, n_replicas=5, random_state=0, history=200), [SYSTEM] * 2


def record_in_pieces():
    frame = log_frame(1, 200).rename(columns={"T1": "θ/°C"})
    columns = {**COLUMNS, "states": ["θ/°C", "T2"]}
    est = estimator(unit_cost(2, 1, None, x_target=1), lq.LeastSquares(lags=2), n_replicas=5)
    return est, [lq.Trajectories.from_frame(part, **columns) for part in (frame[:90], frame[90:])]


STREAMS = {
    "logs": lambda: (
        estimator(SYSTEM.cost, history=True, weights=stats.gamma(2, scale=3)),
        logs(20, 30),
    ),
    "long": lambda: (
        estimator(SYSTEM.cost, n_replicas=5, random_state=np.random.default_rng(0)),
        logs(4000, 9),
    ),
    "too_few": lambda: (estimator(SYSTEM.cost, interval=lq.NormBall(np.ones(6))), logs(1, 30)),
    "record": record_in_pieces,
    "known": lambda: (
        estimator(SYSTEM.cost, SYSTEM.dynamics, n_replicas=5, burn_in=2),
        logs(23, 30),
    ),
    "fresh": lambda: (
        estimator(SYSTEM.cost, SYSTEM.dynamics, n_replicas=5, step=lq.LineSearch(), batch_size=500),
        [SYSTEM] * 2,
    ),
    "linearized": lambda: costs_only(5000, "linearized"),
    "rollout": lambda: costs_only(20_000, "rollout"),
}


@pytest.mark.parametrize("name", STREAMS)
def test_save_load_and_continue_is_exact(tmp_path, name):
    est, (first, second) = STREAMS[name]()
    est.partial_fit(first).save(tmp_path / "fit.nc")
    loaded = lq.load(tmp_path / "fit.nc")
    for each in (est, loaded):
        each.partial_fit(second, continues=name == "record")
    assert loaded.results_.identical(est.results_)
    assert str(loaded.summary()) == str(est.summary())


@pytest.mark.parametrize("name", ["record", "known", "linearized"])
def test_version_1_files_open_whole_and_go_on(name):
    """These files are never rewritten: every later release must open them."""
    path = FIXTURES / f"version_1_{name}.nc"
    loaded, stored = lq.load(path), xr.load_dataset(path, engine="scipy")
    assert stored.attrs["format_version"] == 1
    for variable in loaded.results_:
        np.testing.assert_allclose(
            loaded.results_[variable], stored[variable], rtol=1e-7, atol=1e-10
        )
    before = loaded.df_
    assert loaded.partial_fit(STREAMS[name]()[1][1], continues=name == "record").df_ > before


def test_every_type_of_version_1_can_still_be_built():
    types = json.loads((FIXTURES / "version_1_types.json").read_text())
    for name, fields in types.items():
        inspect.signature(storage._TYPES[name]).bind(**dict.fromkeys(fields))
    assert storage.FORMAT_VERSION > 1 or set(types) == set(storage._TYPES)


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


def test_damage_is_never_misread(tmp_path):
    original, rng = FIXTURES / "version_1_record.nc", np.random.default_rng(0)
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
lqinfer.load({str(FIXTURES / "version_1_known.nc")!r}).save(sys.argv[1])
"""
    with subprocess.Popen([sys.executable, "-c", script, path], stdout=subprocess.PIPE) as process:
        assert process.stdout.readline().strip() == b"halfway"
        process.kill()
    assert path.read_bytes() == before and lq.load(path).gain_.shape == (1, 1, 5)
