"""Shocks that episodes share: named without groups, and no flaw with them."""

import numpy as np
import pytest

import lqinfer as lq
from tests.helpers import checks, estimator
from tests.systems.shared_shocks import COST, B, arrays, logs


def fit(data, model=None):
    return estimator(COST, model, n_replicas=200).fit(data)


@pytest.mark.parametrize("model", [None, lq.LeastSquares()])
def test_shocks_without_labels_are_named_with_the_cure(model):
    for seed in range(3):
        with pytest.warns(lq.CoverageWarning, match=r"share shocks.*Trajectories\(groups=\)"):
            est = fit(logs(seed, grouped=False), model)
        assert "shared shocks" in checks(est)


def test_independent_episodes_are_not_blamed():
    found = [checks(fit(logs(seed, False, share=0), lq.LeastSquares())) for seed in range(30)]
    assert "shared shocks" not in set().union(*found)


def test_with_labels_the_shocks_pass_for_no_flaw_and_no_hidden_state():
    fits = [fit(logs(seed, share=0.9)) for seed in range(40)]
    assert sum(bool(checks(est)) for est in fits) <= 3
    assert sum(not isinstance(est.model_, lq.LeastSquares) for est in fits) <= 2


def test_real_flaws_still_show_through_the_shocks():
    assert isinstance(fit(logs(0, sensor=0.5)).model_, lq.HiddenState)
    assert "correlated residuals" in checks(fit(logs(0, sensor=0.5), lq.LeastSquares()))
    x, u, day = arrays(0, B=B * np.repeat([1, 0.5], 240)[:, None, None])
    assert "plant change" in checks(fit(lq.Trajectories(x, u, groups=day), lq.LeastSquares()))
    x, u, day = arrays(0)
    clipped = lq.Trajectories(x, u + 2 * (u - u.clip(-1, 1)), groups=day)
    assert "nonlinearity" in checks(fit(clipped, lq.LeastSquares()))


def test_returns_that_episodes_share_are_named_and_labels_cure_that():
    cost, day = lq.QuadraticCost(Q=1, R=0.002, horizon=10), np.arange(50).repeat(10)
    for seed in range(4):
        rng = np.random.default_rng(seed)
        held, returns = rng.normal(0, 5, (500, 10, 1)), rng.normal(0.08, 0.16, (50, 10, 1))
        changes = held * returns[day] + rng.normal(0, 0.05, held.shape)
        wealth, est = np.insert(changes, 0, -1, axis=1).cumsum(1), estimator(cost, lq.AutoModel())
        with pytest.warns(lq.CoverageWarning, match="share shocks in the effect of 'u0' on 'x0'"):
            est.set_params(n_replicas=200).fit(lq.Trajectories(wealth, held))
        est.fit(lq.Trajectories(wealth, held, groups=day))
        assert est.model_.per == "step" and not checks(est)
