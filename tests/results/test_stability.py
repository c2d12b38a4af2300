"""The share of replicas that a gain stabilizes is one figure, wherever it is shown."""

import numpy as np
import pytest

import lqinfer as lq
from tests.helpers import estimator, simulate
from tests.systems.working_plants import VALVE, S

pytestmark = pytest.mark.filterwarnings("ignore::lqinfer.LQInferWarning")


def stationary_fit(logs, model, R=0.01, **cost):
    return estimator(lq.QuadraticCost(Q=1, R=R, horizon=None, **cost), model).fit(logs)


def assert_one_figure(est):
    share, text = float(est.stability()["stabilized"]), " ".join(str(est.summary()).split())
    assert f"stable on {share:.1%} of replicas" in text
    assert (f"stabilizes only {share:.1%}" in text) == (share < 0.9)
    return share


@pytest.mark.parametrize("cost", [{}, {"R_move": 0.01}])
def test_a_weak_fit_warns_of_the_share_that_it_shows(cost):
    logs = lq.Trajectories(*simulate(1.05, 0.05, 12, 5, seed=1))
    est = stationary_fit(logs, lq.LeastSquares(), **cost)
    share = assert_one_figure(est)
    assert share < 0.9 and est.assess(est.controller())["stabilized"] == share


@pytest.mark.parametrize("model", [lq.AutoModel(), lq.HiddenState(feedthrough=False)])
def test_the_robot_arm_has_one_figure(shared, model):
    table = np.loadtxt(shared / "daisy" / "robot_arm.dat")[:717]
    assert_one_figure(stationary_fit(lq.Trajectories(table[:, 1:], table[:-1, :1]), model))


def test_drift_is_no_pole_of_the_loop():
    est = stationary_fit(S.but(sensor=0.05, load=0.05).sample(0), lq.HiddenState(1, drift=True))
    assert assert_one_figure(est) == 1 and est.stability()["upper"] < 0.97


def test_the_summary_gives_the_rivals_shares():
    est = stationary_fit(VALVE.but(sensor=0.3, rows=500).sample(0), lq.AutoModel())
    rivals, text = (
        est.get_results()._ensemble.ensemble.rivals,
        " ".join(str(est.summary(full=True)).split()),
    )
    assert rivals and "Rival structures" in text
    for rival in rivals:
        assert f"{rival.description} ({len(rival.replicas) / 10:.1f}% of replicas)" in text
