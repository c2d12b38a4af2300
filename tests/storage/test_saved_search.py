"""A file keeps the search for hidden state, which is most of a fit's time."""

import pytest
import xarray as xr

import lqinfer as lq
from lqinfer.models.hidden_state import pilot
from tests.systems.working_plants import default_fit, wood_and_berry


@pytest.mark.parametrize("model", [lq.HiddenState(delay="auto"), lq.AutoModel()])
def test_a_loaded_fit_searches_again_only_for_new_rows(model, tmp_path, monkeypatch):
    logs, cost = wood_and_berry(0)[0], lq.QuadraticCost(Q=1, R=3, horizon=5)
    est = default_fit(logs, model=model)
    assert "Rival structures" in est._run.ensemble.facts
    est.save(path := tmp_path / "fit.nc")
    monkeypatch.setattr(pilot, "select", lambda *_: 1 / 0)
    loaded = lq.load(path)
    xr.testing.assert_identical(loaded.conf_int(), est.conf_int())
    xr.testing.assert_identical(*(one.with_cost(cost).conf_int() for one in (loaded, est)))
    with pytest.raises(ZeroDivisionError):
        loaded.partial_fit(wood_and_berry(1, rows=100)[0]).conf_int()
