"""A model that only wraps another gets the same findings as the one inside."""

import numpy as np
import pandas as pd
import pytest

import lqinfer as lq


class Wrapper:
    def __init__(self, inner):
        self._inner = inner

    def init(self, data, bootstrap):
        return {"inner": self._inner.init(data, bootstrap)}

    def update(self, state, data):
        return {"inner": self._inner.update(state["inner"], data)}

    def plants(self, state):
        return self._inner.plants(state["inner"])


MODELS = {
    "lags and delay": lq.LeastSquares(lags=2, delay=1),
    "chosen": lq.LeastSquares(lags="auto", delay="auto"),
    "time-varying": lq.LeastSquares(time_varying=True, delay=1),
    "forgetting": lq.LeastSquares(half_life=150, delay=1),
    "hidden state": lq.HiddenState(order=1, delay=1),
}


def episodes(count, broken):
    """Episodes of 20 steps with a delay of 1, and an error code in one of the last."""
    rng = np.random.default_rng(0)
    u, x = rng.normal(size=(count, 20, 1)), rng.normal(size=(count, 21, 1))
    for t in range(1, 20):
        x[:, t + 1] = 0.7 * x[:, t] + u[:, t - 1] + 0.3 * x[:, t + 1]
    if broken:
        x[-3, 5] = x[-8, 3] = -999
    return lq.Trajectories(x, u)


def estimator(model, cost=None, **options):
    oracle = lq.ExactOracle(cost or lq.QuadraticCost(Q=1, R=1, horizon=8), model)
    return lq.BootstrapPGEstimator(oracle, n_replicas=50, random_state=0, **options)


@pytest.mark.parametrize(("count", "batch"), [(60, 60), (1000, 170)], ids=["short", "streamed"])
@pytest.mark.parametrize("broken", [False, True], ids=["clean", "broken"])
@pytest.mark.parametrize("name", MODELS)
def test_it_gets_the_same_findings(name, broken, count, batch):
    logs, plain, wrapped = (
        episodes(count, broken),
        estimator(MODELS[name]),
        estimator(Wrapper(MODELS[name])),
    )
    for start in range(0, count, batch):
        for est in (plain, wrapped):
            est.partial_fit(logs[start : start + batch])
    pd.testing.assert_frame_equal(wrapped.diagnostics(), plain.diagnostics())
    assert ("bad values" in wrapped.diagnostics().to_string()) == broken
    np.testing.assert_array_equal(wrapped.gain_, plain.gain_)
    assert wrapped._run.state.structure == plain._run.state.structure


def test_it_is_refused_what_the_model_inside_is_refused():
    model, logs = Wrapper(MODELS["forgetting"]), episodes(60, broken=False)
    with pytest.raises(ValueError, match="never settles"):
        estimator(model, interval="anytime").fit(logs)
    with pytest.raises(ValueError, match="cannot go with half_life"):
        estimator(model, lq.LearnedCost(8)).fit(logs)


def test_it_saves_and_goes_on(tmp_path):
    model, logs = MODELS["time-varying"], episodes(60, broken=True)
    estimator(Wrapper(model)).fit(logs[:30]).save(tmp_path / "fit.nc")
    resumed = lq.load(tmp_path / "fit.nc", dynamics=Wrapper(model)).partial_fit(logs[30:])
    whole = estimator(model).fit(logs[:30]).partial_fit(logs[30:])
    pd.testing.assert_frame_equal(resumed.diagnostics(), whole.diagnostics())
