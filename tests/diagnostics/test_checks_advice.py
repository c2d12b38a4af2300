"""Advice holds whatever a column's offset, and however little noise there is."""

import re

import numpy as np
import pytest

import lqinfer as lq
from tests.helpers import checks, estimator, simulate, two_state_logs, unit_cost


def said(x, u, check):
    cost = unit_cost(x.shape[-1], 1, x_target=np.median(x), u_target=np.median(u))
    table = estimator(cost, n_replicas=200).fit(lq.Trajectories(x, u)).diagnostics()
    return " ".join(table.set_index("check").loc[check])


@pytest.mark.parametrize("offset", [0, 1500, 1e9])
def test_clipping_limits_are_given_finely_enough(offset):
    x, u = simulate(0.9, 0.5, 1, 2000, noise=0.2)
    for t in range(2000):
        x[:, t + 1] = 0.9 * x[:, t] + 0.5 * u[:, t].clip(-1, 1) + 0.2 * np.sin(1000.0 * t**2)
    ends = re.search(r"numpy.clip\(u, (\S+), (\S+)\)", said(x, u + offset, "nonlinearity"))
    np.testing.assert_allclose(np.array(ends.groups(), float) - offset, [-1, 1], atol=0.15)


@pytest.mark.parametrize("offset", [0, 5e6, 1e9])
def test_the_flag_for_spikes_keeps_the_good_rows(offset):
    x, u = simulate(0.9, 0.5, 1, 2000)
    good = x.copy()
    x[0, [300, 900, 1500], 0] += [60, -50, 80]
    ends = re.search(r"--valid x0=(\S+):([^)]+)", said(x + offset, u, "bad values"))
    low, high = np.array(ends.groups(), float) - offset
    assert -40 < low < good.min() and good.max() < high < 50


@pytest.mark.parametrize("noise", [0, 1e-6, 1e-3])
def test_shifted_actions_are_found_without_noise(noise):
    x, u = two_state_logs(1, 1000, noise=noise)
    assert "action_shift=1" in said(x[:, 1:], u, "shifted actions")


@pytest.mark.parametrize(("answer", "memory"), [(0.5, 0.9), (-0.5, 0.9), (1, 0.8)])
def test_a_controller_that_answers_news_is_not_taken_for_a_shift(answer, memory):
    news, exploration = np.random.default_rng(0).normal(size=(2, 1000))
    x, u = np.zeros((2, 1001))
    for t in range(1000):
        x[t + 1] = 0.8 * x[t] + 0.05 * u[t] + news[t]
        u[t + 1] = memory * u[t] + answer * (x[t + 1] - 0.8 * x[t]) + exploration[t]
    est = estimator(unit_cost(1, 1), n_replicas=200).fit(lq.Trajectories(x, u[:-1]))
    assert "shifted actions" not in checks(est)
