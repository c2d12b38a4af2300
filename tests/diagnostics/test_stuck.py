"""A noisy sensor that stands still is blamed, and a coarse one at rest is not."""

import ast
import re

import numpy as np
import pytest

import lqinfer as lq
from lqinfer.data.freezes import freezes
from tests.helpers import checks, estimator
from tests.systems.historian import frozen, pi_loop
from tests.systems.real_plants import real_plants

COST = lq.QuadraticCost.from_tolerances(readings=0.5, moves=0.3, x_target=60, u_target=50)
pytestmark = pytest.mark.filterwarnings("ignore::lqinfer.LQInferWarning")


def fit(table, **options):
    logs = lq.Trajectories.from_frame(table, "PV", "OP", **options)
    return estimator(COST, n_replicas=200).fit(logs)


def found(values):
    return freezes(np.asarray(values), np.arange(len(values)) > 0)


@pytest.mark.parametrize(("seed", "decimals"), [(0, 3), (1, 2), (2, 1)])
def test_a_freeze_at_rest_is_a_fault_of_a_model_with_a_filter(seed, decimals):
    table = pi_loop(seed, decimals=decimals)
    assert checks(fit(frozen(table, 2100, 26))) == {"stuck sensor"}
    assert not checks(fit(table))


def test_a_few_frozen_rows_in_a_long_log_are_a_note():
    est = fit(frozen(pi_loop(decimals=4), 2100, 4))
    assert not checks(est)
    assert [note.check for note in est.get_results()._ensemble.notes] == ["stuck sensor"]


def test_the_advice_leaves_out_the_frozen_value_unless_true_readings_share_it():
    table = frozen(pi_loop(decimals=3), 2100, 26)
    codes = re.search(r"na_values=(\{.*?\})", fit(table).diagnostics()["advice"][0])[1]
    assert not checks(fit(table, na_values=ast.literal_eval(codes)))
    coarse = frozen(pi_loop(decimals=1), 2100, 26)
    assert "na_values" not in fit(coarse).diagnostics()["advice"][0]


@pytest.mark.parametrize("noise", [0, 0.01, 0.03, 0.06, 0.1, 0.2])
def test_rounding_alone_makes_no_freeze(noise):
    assert not any(found(pi_loop(seed, noise=noise, decimals=1)["PV"]) for seed in range(10))
    assert "stuck sensor" not in checks(fit(pi_loop(noise=noise, decimals=1)))


def test_a_freeze_is_found_to_the_row():
    assert found(frozen(pi_loop(decimals=4), 2100, 26)["PV"]) == [slice(2100, 2126)]


def test_no_real_sensor_freezes(shared):
    for name, plant in real_plants(shared).items():
        readings = (column for table in plant.tables for column in table.T[: plant.readings])
        assert not any(map(found, readings)), name
