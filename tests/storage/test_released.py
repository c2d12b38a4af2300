"""What a release stored opens whole, and goes on as it did in that release."""

import json
import shutil

import numpy as np
import pytest

import lqinfer as lq
from lqinfer.cli import main
from tests.saved_streams import FIXTURES
from tests.storage import released

FOLDER = FIXTURES / "e1bed9b"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore::lqinfer.LQInferWarning")


def assert_as_released(est, expected, name):
    found = released.outcome(est)
    # A likelihood's maximum is found only to the search's tolerance.
    tolerance = 1e-5 if name.startswith("hidden") else 1e-8
    for key in ("gain", "feedforward", "replicas", "df"):
        np.testing.assert_allclose(found[key], expected[key], tolerance, tolerance, err_msg=key)
    # Intervals with known dynamics hold the exact gains, so that release's warning has no cause.
    checks = [check for check in expected["checks"] if check != "known dynamics"]
    if name == "hidden_before_pilot":
        # That log's plant is steady, so the release's alarm was false.
        checks = [check for check in checks if check != "plant change"]
    assert (found["unit"], found["checks"]) == (expected["unit"], checks)


@pytest.mark.parametrize("name", released.FITS)
def test_fits_go_on(tmp_path, name):
    as_saved, after = EXPECTED[f"{name}.nc"]
    (_, second), continues = released.FITS[name][1]()
    loaded = lq.load(path := shutil.copy(FOLDER / f"{name}.nc", tmp_path))
    assert_as_released(loaded, as_saved, name)
    loaded.save(tmp_path / "again.nc")
    for est in (lq.load(tmp_path / "again.nc"), loaded):
        assert_as_released(est.partial_fit(second, continues), after, name)
    loaded.save(path)
    assert_as_released(lq.load(path), after, name)


@pytest.mark.parametrize("name", released.COMMANDS)
def test_the_command_resumes(tmp_path, name):
    as_saved, after = EXPECTED[f"{name}.nc"]
    path = shutil.copy(FOLDER / f"{name}.nc", tmp_path)
    assert_as_released(lq.load(path), as_saved, name)
    assert main(["fit", released.write_days(tmp_path)[1], "--resume", path, "--continues"]) == 0
    assert_as_released(lq.load(path), after, name)


@pytest.mark.parametrize("moment", ["new", "running"])
@pytest.mark.parametrize("name", released.CONTROLLERS)
def test_controllers_go_on(tmp_path, name, moment):
    controller = lq.Controller.load(FOLDER / (file := f"{name}_{moment}.npz"))
    controller.save(tmp_path / file)
    for each in (controller, lq.Controller.load(tmp_path / file)):
        np.testing.assert_allclose(released.next_actions(each, name), EXPECTED[file], 1e-10, 1e-12)
