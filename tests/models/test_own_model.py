"""A user's model, written against public names only. The manual shows the same one."""

from collections import OrderedDict
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lqinfer as lq


class Ridge:
    """Least squares through the origin with a penalty, and one weight for each episode."""

    def __init__(self, penalty=0.0):
        self.penalty = penalty

    def init(self, data, bootstrap):
        return {"bootstrap": bootstrap, "d": len(data.state_names), "episodes": 0, "sums": 0.0}

    def update(self, state, data):
        x, u, _, x_next, episode = data.transitions()
        rows = np.hstack([x, u, x_next, np.ones((len(x), 1))])
        weights = state["bootstrap"].weights(state["episodes"] + episode)
        sums = state["sums"] + np.tensordot(weights.T, rows[:, :, None] * rows[:, None], 1)
        return state | {"episodes": state["episodes"] + data.n_episodes, "sums": sums}

    def plants(self, state):
        if state["episodes"] < 5:
            raise lq.NotIdentifiedError("Ridge needs five episodes")
        d, moments = state["d"], state["sums"][:, :-1, :-1] / state["sums"][:, -1:, -1:]
        gram, cross = moments[:, :-d, :-d], moments[:, :-d, -d:]
        AB = np.linalg.solve(gram + self.penalty * np.eye(gram.shape[-1]), cross).mT
        return lq.PlantEnsemble(
            A=AB[..., :d],
            B=AB[..., d:],
            noise_cov=moments[:, -d:, -d:] - AB @ cross,
            resampling=state["bootstrap"].resampling(state["episodes"]),
        )


def estimator(system, model):
    return lq.BootstrapPGEstimator(
        lq.ExactOracle(system.cost, model), n_replicas=200, random_state=0
    )


def test_it_fits_and_summarizes(system, tmp_path):
    logs = system.sample(200, random_state=0)
    own = estimator(system, Ridge()).fit(logs)
    ours = estimator(system, lq.LeastSquares(fit_intercept=False)).fit(logs)
    np.testing.assert_allclose(own.gain_, ours.gain_, atol=1e-10)
    np.testing.assert_allclose(own.results_["std_err"], ours.results_["std_err"], rtol=0.1)
    assert all(word in str(own.summary()) for word in ("Ridge", "Optimal cost"))
    assert own.with_cost(lq.benchmark_system(horizon=None).cost).stability()["stabilized"] == 1
    own.report(tmp_path / "page.html")
    assert "The fitted model" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_it_saves_loads_and_resumes(system, tmp_path):
    logs, path = system.sample(40, random_state=0), tmp_path / "fit.nc"
    estimator(system, Ridge(0.1)).partial_fit(logs[:3]).save(path)
    with pytest.raises(ValueError, match=r"load\(path, dynamics=\.\.\.\)"):
        lq.load(path)
    with pytest.raises(ValueError, match="not the one"):
        lq.load(path, dynamics=Ridge(0.2))
    reordered = lq.Trajectories.from_frame(
        logs[3:].to_frame(), system.state_names[::-1], system.action_names, episode="episode"
    )
    resumed = lq.load(path, dynamics=Ridge(0.1)).partial_fit(reordered)
    whole = estimator(system, Ridge(0.1)).fit(logs)
    np.testing.assert_allclose(resumed.results_["replicas"], whole.results_["replicas"])
    resumed.oracle.dynamics.penalty = 1
    with pytest.raises(ValueError, match="oracle__dynamics has changed"):
        resumed.partial_fit(logs)


def test_its_mistakes_are_named(system, tmp_path):
    class Transposed(Ridge):
        def plants(self, state):
            found = super().plants(state)
            return lq.PlantEnsemble(
                A=found.A, B=found.B.mT, noise_cov=1, resampling=found.resampling
            )

    class Opaque(Ridge):
        def init(self, data, bootstrap):
            return super().init(data, bootstrap) | {"extra": pd.Series([1], [10])}

    logs = system.sample(10, random_state=0)
    with pytest.raises(ValueError, match="A and B must have shapes"):
        estimator(system, Transposed()).fit(logs)
    with pytest.raises(ValueError, match="lqinfer.storable"):
        estimator(system, Opaque()).fit(logs).save(tmp_path / "fit.nc")


class Tagged(Ridge):
    def __init__(self, tag):
        super().__init__()
        self.tag = tag


@pytest.mark.parametrize(
    "make",
    [
        lambda k: {f"a{k}"},
        range,
        lambda k: np.array([f"a{k}"]),
        lambda k: pd.Series([f"a{k}"]),
        lambda k: Path(f"a{k}"),
        lambda k: OrderedDict(a=k),
        lambda k: pd.Timedelta(seconds=k),
        lambda k: stats.norm(k).ppf,
        lambda k: [np.sin, np.cos][k],
        lambda k: [lambda x: x, lambda x: 2 * x][k],
        lambda k: lambda x: k * x,
    ],
)
def test_a_changed_setting_of_any_type_is_noticed(system, tmp_path, make):
    logs = system.sample(2, random_state=0)
    est = estimator(system, Tagged(make(0))).partial_fit(logs)
    est.set_params(oracle__dynamics=Tagged(make(0))).partial_fit(logs).save(tmp_path / "fit.nc")
    lq.load(tmp_path / "fit.nc", dynamics=Tagged(make(0)))
    with pytest.raises(ValueError, match="not the one"):
        lq.load(tmp_path / "fit.nc", dynamics=Tagged(make(1)))
    with pytest.raises(ValueError, match="has changed"):
        est.set_params(oracle__dynamics=Tagged(make(1))).partial_fit(logs)
