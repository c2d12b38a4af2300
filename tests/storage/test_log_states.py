"""Keys that earlier releases did not write."""

import pytest

import lqinfer as lq
from tests.saved_streams import FIXTURES


@pytest.mark.parametrize(
    ("name", "lags", "staged"),
    [("episodes", 1, False), ("time_varying", 1, True), ("lagged_disturbances", 2, False)],
)
@pytest.mark.parametrize("version", [1, 2])
def test_an_old_fit_has_its_structure_and_its_last_rows(version, name, lags, staged):
    est = lq.load(FIXTURES / f"version_{version}_{name}.nc")
    state = est._run.state
    assert state.structure == lq.Structure(lags, 0, est.oracle.cost.horizon if staged else None)
    assert state.tail.values.tobytes() == state.model_state.tail.values.tobytes()
    assert state.model_state.design.disturbance_lags == (1 if version == 1 else lags)
