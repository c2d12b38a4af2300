"""Costs from tolerances."""

import numpy as np
import pandas as pd
import pytest

import lqinfer as lq

from_tolerances = lq.QuadraticCost.from_tolerances


def test_each_weight_is_one_over_the_square():
    cost = from_tolerances([0.5, np.inf], 10, [2, 4], x_target=[50, 0], horizon=7, discount=0.9)
    np.testing.assert_allclose(cost.Q, np.diag([4, 0]))
    np.testing.assert_allclose(cost.R, np.eye(2) / 100)
    np.testing.assert_allclose(cost.R_move, np.diag([1 / 4, 1 / 16]))
    assert (cost.horizon, cost.discount, cost.x_target.tolist()) == (7, 0.9, [50, 0])
    plain = from_tolerances(0.5, moves=5)
    assert (plain.horizon, plain.R.item()) == (None, 0)


@pytest.mark.parametrize("kind", [dict, pd.Series, lambda given: pd.Series(given).to_xarray()])
def test_names_pick_their_columns(kind):
    cost = from_tolerances(kind({"c": 0.5, "A": 1}), 10, kind({"v": 2}), x_target={"A": 1, "c": 3})
    matched = cost.set_params(horizon=5)._for_columns(("a", "b", "c"), ("u", "v"))
    np.testing.assert_allclose(matched.Q, np.diag([1, 0, 4]))
    np.testing.assert_allclose(matched.R, np.eye(2) / 100)
    np.testing.assert_allclose(matched.R_move, np.diag([0, 1 / 4]))
    np.testing.assert_allclose(matched.x_target, [1, 0, 3])
    with pytest.raises(ValueError, match="names 'c', but the logs have 'a', 'b'"):
        cost._for_columns(("a", "b"), ("u", "v"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *[({"readings": bad}, "readings must") for bad in (0, -1, np.nan, "x", [], None, 1e-200)],
        ({"readings": np.inf}, "finite tolerance"),
        ({"readings": np.eye(2) + 1}, "readings must"),
        ({"readings": 1, "moves": {"u": 0}}, "moves must"),
        ({"readings": 1, "actions": [1, 2], "moves": [1, 2, 3]}, "equally long"),
        ({"readings": {"a": 1, "b": 1}, "x_target": [1, 2]}, "x_target by name too"),
        ({"readings": {"a": 1, "b": 1}, "x_target": {"a": 1}}, "no value for 'b'"),
        ({"readings": 1, "x_target": {"a": 1}}, "no value for 'b'"),
    ],
)
def test_bad_tolerances_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        from_tolerances(**arguments)._for_columns(("a", "b"), ("u", "v"))
