"""A user's oracle, written against public names only."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

import lqinfer as lq


@lq.storable("tests.imitation_sums")
@dataclass(frozen=True)
class Sums:
    bootstrap: lq.Bootstrap
    names: tuple
    n_episodes: int = 0
    gram: np.ndarray | float = 0.0
    cross: np.ndarray | float = 0.0


class Imitation:
    """The gain that the logs were taken under, by regressing actions on states."""

    def init(self, data, bootstrap, iteration):
        return Sums(bootstrap, (data.state_names, data.action_names))

    def update(self, state, data):
        x, u, _, _, episode = data.transitions()
        weighted = state.bootstrap.weights(state.n_episodes + episode).T[:, None] * x.T
        return replace(
            state,
            n_episodes=state.n_episodes + data.n_episodes,
            gram=state.gram + weighted @ x,
            cross=state.cross + weighted @ u,
        )

    def policies(self, state):
        return lq.policy_ensemble(
            -np.linalg.solve(state.gram, state.cross).mT[:, None],
            state.bootstrap.resampling(state.n_episodes),
            state_names=state.names[0],
            action_names=state.names[1],
            setting="imitation",
        )


@lq.storable("tests.imitation")
class StorableImitation(Imitation):
    pass


def estimator(oracle):
    return lq.BootstrapPGEstimator(oracle, n_replicas=200, random_state=0)


def test_it_fits_and_summarizes(system, tmp_path):
    est = estimator(Imitation()).fit(system.sample(200, random_state=0))
    assert isinstance(est.oracle, lq.Oracle) and "imitation" in str(est.summary())
    assert est.conf_region().contains(system.logging_gain[None])
    assert not est.conf_region().contains(2 * system.logging_gain[None])
    total = est.statistic(lambda plant, policy: policy.gain.sum())
    np.testing.assert_allclose(
        total.conf_int().to_array(), est.function_interval(np.sum).to_array()
    )
    est.report(tmp_path / "page.html")
    for lacking in (est.optimal_cost, lambda: est.with_cost(system.cost)):
        with pytest.raises(lq.NotAvailableError):
            lacking()


@pytest.mark.parametrize("storable", [False, True])
def test_it_saves_loads_and_resumes(system, tmp_path, storable):
    oracle, logs = (
        StorableImitation() if storable else Imitation(),
        system.sample(40, random_state=0),
    )
    estimator(oracle).fit(logs[:15]).save(tmp_path / "fit.nc")
    resumed = lq.load(tmp_path / "fit.nc", oracle=None if storable else Imitation())
    np.testing.assert_allclose(
        resumed.partial_fit(logs[15:]).results_["replicas"],
        estimator(oracle).fit(logs).results_["replicas"],
    )
