"""Whether actions stand on the wrong row, in logs that are resampled."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import lqinfer as lq


def blames_the_rows(logs):
    oracle = lq.ExactOracle(lq.QuadraticCost(Q=1, R=1, horizon=None), lq.LeastSquares(lags=2))
    with warnings.catch_warnings(record=True, action="always") as caught:
        lq.BootstrapPGEstimator(oracle, n_replicas=20, random_state=0).fit(logs)
    return any("the row that it led to" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("period", [10, 20])
def test_the_means_of_smooth_actions_are_not_taken_for_shifted_ones(shared, period):
    files = sorted((shared / "tclab_notre_dame").glob("*.csv"))
    logs = lq.read_trajectories(files, states=["T1"], actions=["Q1"], time="Time", period=period)
    assert not blames_the_rows(logs)


@pytest.mark.parametrize("shift", [0, 1])
def test_a_shift_is_still_found_at_the_logs_own_period(shift):
    generator = np.random.default_rng(0)
    u = generator.normal(size=600)
    y = signal.lfilter([0, 1], [1, -0.8], u + generator.normal(0, 0.1, 600))
    frame = pd.DataFrame({"t": 2 * np.arange(600), "y": y, "u": np.roll(u, shift)})
    logs = lq.Trajectories.from_frame(frame, ["y"], ["u"], time="t", period=2)
    assert blames_the_rows(logs) == shift
