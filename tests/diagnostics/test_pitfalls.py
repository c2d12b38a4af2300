"""Inputs that would give a confident wrong answer if they passed unnoticed."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lqinfer as lq
from tests.helpers import COLUMNS, assert_same_replicas, checks, estimator, log_frame, unit_cost
from tests.systems.plants import covers
from tests.systems.random_systems import black_box

RECORD = log_frame(1, 600)


def logs(frame):
    return lq.Trajectories.from_frame(frame, **COLUMNS)


def fit(frame, cost=None, **model):
    return estimator(cost or unit_cost(2, 1), lq.LeastSquares(**model)).fit(logs(frame))


def test_pieces_may_overlap_by_a_row():
    est = estimator(unit_cost(2, 1), lq.LeastSquares())
    for first in range(0, 600, 50):
        est.partial_fit(logs(RECORD[first : first + 51]), continues=True)
    assert_same_replicas(est, fit(RECORD))


def test_runs_that_share_a_clock_are_not_taken_for_a_coarse_one():
    with pytest.raises(ValueError, match="separate runs"):
        logs(log_frame(2, 200).sort_values("Time", kind="stable").assign(run=0))
    assert_same_replicas(fit(RECORD.assign(Time=RECORD["Time"] // 1)), fit(RECORD))


def test_a_log_that_has_grown_is_noticed():
    assert "repeated episodes" in checks(fit(RECORD[:400]).partial_fit(logs(RECORD[100:])))


@pytest.mark.parametrize(
    "frame",
    [pd.concat([RECORD[:120], RECORD[120::2]]), RECORD.sample(frac=0.4, random_state=0)],
    ids=["a change of rate", "most rows lost"],
)
def test_uneven_sampling_within_a_record_warns(frame):
    assert "mixed sampling" in checks(fit(frame.sort_index()))


def test_time_varying_episodes_must_start_together():
    frame = log_frame(60, 6)
    with pytest.raises(ValueError, match="start together"):
        fit(frame.query("Time > 0 or run < 40"), time_varying=True)
    in_turn = frame.assign(Time=frame["Time"] + 100 * frame["run"])
    assert_same_replicas(fit(in_turn, time_varying=True), fit(frame, time_varying=True))


def test_time_slices_of_a_fleet_are_not_continued():
    fleet, est = log_frame(6, 40), estimator(unit_cost(2, 1))
    est.partial_fit(logs(fleet.query("Time < 10")), continues=True)
    with pytest.raises(ValueError, match="scattered"):
        est.partial_fit(logs(fleet.query("Time >= 10")), continues=True)


@pytest.mark.slow
@pytest.mark.parametrize("unit", ["auto", 5])
@pytest.mark.parametrize("lost", [[1], [1, 2, 3], [2], [1, 3], [40]])
def test_gaps_in_the_first_rows_of_a_stream(lost, unit):
    record = RECORD[:150].drop(lost)
    est = estimator(unit_cost(2, 1), lq.LeastSquares(unit=unit))
    for first in range(len(record)):
        est.partial_fit(logs(record[first : first + 1]), continues=True)
    assert_same_replicas(est, fit(record, unit=unit))
    assert "dropped transitions" in checks(est)


@pytest.mark.parametrize(
    ("law", "heavy"),
    [
        (stats.lognorm(1.5), True),
        (stats.pareto(3), True),
        (stats.expon(), False),
        (stats.gamma(2), False),
        (stats.uniform(0, 2), False),
    ],
)
def test_weights_with_a_heavy_tail_warn(law, heavy):
    data = logs(log_frame())
    own, usual = (estimator(unit_cost(2, 1), weights=w).fit(data) for w in (law, "exponential"))
    assert ("heavy weights" in checks(own)) == heavy
    assert ((own.results_["std_err"] / usual.results_["std_err"]).mean() < 0.9) == heavy


def test_fits_under_other_weights_are_not_compared():
    with pytest.raises(ValueError, match="same cost"):
        fit(RECORD).compare(fit(RECORD, lq.QuadraticCost(Q=np.eye(2), R=5, horizon=5)))


def test_costs_allow_for_the_optimism_of_a_large_model():
    dynamics = lq.LinearDynamics(0.8 * np.eye(6), np.eye(6, 1))
    system = lq.LQSimulator(dynamics, unit_cost(6, 1, horizon=10))
    best, idle, held = system.expected_cost(system.optimal_gain), system.expected_cost(0), []
    for seed in range(40):
        est = estimator(system.cost, lq.LeastSquares(time_varying=True), n_replicas=200)
        est.fit(system.sample(40, random_state=seed))
        saved = idle - system.expected_cost(est.gain_, est.feedforward_)
        held.append([covers(est.optimal_cost(method="se"), best), covers(est.saving(0), saved)])
    assert (np.mean(held, axis=0) >= 0.85).all()


def test_costs_say_what_they_leave_out():
    with pytest.warns(lq.ModelWarning, match="logged at step 1"):
        fit(RECORD, lags=2).optimal_cost()
    disturbed = lq.Trajectories.from_frame(RECORD, "T1", "Q1", disturbances="T2")
    text = " ".join(str(estimator(unit_cost(1, 1, None)).fit(disturbed).summary()).split())
    assert "their variation adds is left out" in text and "per step" in text


def costs_only(simulator, budget):
    oracle = lq.ZerothOrderOracle(budget)
    return checks(lq.BootstrapPGEstimator(oracle, random_state=0).fit(simulator))


def scalar_system(**cost):
    cost = lq.QuadraticCost(Q=1, R=2, horizon=5, **cost)
    return lq.LQSimulator(lq.LinearDynamics(0.9, 1), cost, noise_cov=0.25, initial_mean=3)


def test_a_set_point_in_a_black_box_is_noticed():
    assert "stages interact" in costs_only(black_box(scalar_system(x_target=5)), 30_000)
    assert not costs_only(black_box(scalar_system()), 30_000)


def test_a_reward_is_told_from_a_cost():
    system = scalar_system()
    reward = lq.CallableSimulator(lambda K, s: -system(K, s), horizon=5, n_states=1, n_actions=1)
    assert "negative cost" in costs_only(reward, 20_000)


def test_plain_steps_warn():
    oracle = lq.ZerothOrderOracle(5000, radius=0.1)
    est = lq.BootstrapPGEstimator(oracle, preconditioner=None, random_state=0)
    assert "plain steps" in checks(est.fit(scalar_system()))


def test_a_small_budget_without_seeds_warns():
    box = black_box(scalar_system(), seeded=False)
    assert "small budget" in costs_only(box, 14_000)
    assert not costs_only(box, 150_000)
