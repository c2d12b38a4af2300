"""What `inspect` guesses, and the causes that are named when a file gives nothing."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import lqinfer as lq
from lqinfer.cli import main
from lqinfer.io import read
from tests.helpers import estimator, unit_cost
from tests.io.logs import LOG, N, assert_steps

FIT = ["--states", "x", "--actions", "u", "--q", "1", "--r", "1", "--horizon", "3"]


@pytest.mark.parametrize(
    "above",
    [
        '[Protocol]\n{"a":1,"b":2,"c":3,"d":4}\n[Data]\n',
        '{"a":1,"b":2,"c":3}\n',
        "kp=1,ki=2,kd=3\n",
        "Tank test, north line, by day shift, second try\n\n",
        "rig,gain,offset\nA,1.5,0.2\n[Data]\n",
        "Operator,Ann,Bob\n[Data]\n",
    ],
)
@pytest.mark.parametrize("units", ["", "s,m,%\n"])
def test_the_header_is_the_line_that_heads_the_values(above, units, inspected):
    header, rows = LOG.to_csv(index=False, lineterminator="\n").split("\n", 1)
    Path("log.csv").write_text(f"{above}{header}\n{units}{rows}")
    assert "--states x --actions u --time t" in inspected("log.csv")[0]
    assert_steps(lq.read_trajectories("log.csv", "x", "u", time="t"))


@pytest.mark.parametrize(
    ("names", "actions"),
    [
        ("h1 h2 v1 v2 sp1 sp2", "..."),
        ("a b c d e f", "..."),
        ("h1 h2 pump1 pump2 r1 r2", "pump1 pump2"),
        ("T1 T2 Q1 Q2 heaterSP1 heater_setpoint", "Q1 Q2"),
    ],
)
def test_a_set_point_is_not_offered_as_the_action(names, actions, inspected):
    rng = np.random.default_rng(0)
    targets = rng.normal(10, 2, (6, 2)).repeat(100, axis=0)
    levels = lfilter([0.3], [1, -0.7], targets, axis=0) + rng.normal(0, 0.02, targets.shape)
    table = np.hstack([levels, 3 + targets - levels, targets])
    pd.DataFrame(table, columns=names.split()).to_csv("log.csv", index=False)
    assert f"--actions {actions} --" in inspected("log.csv")[0]


def test_a_held_column_that_nothing_follows_is_offered_as_the_action(inspected):
    LOG.assign(u=np.arange(N) // 10 % 2).set_axis(["t", "a", "b"], axis=1).to_csv(
        "log.csv", index=False
    )
    assert "--states a --actions b" in inspected("log.csv")[0]


def test_a_heater_that_is_mostly_off_is_no_set_point_of_a_reading_near_zero(inspected):
    rng = np.random.default_rng(0)
    power = np.tile([0] * 15 + [1] * 9, 30) * rng.uniform(20, 100, 240).repeat(3)
    inside = 18 + lfilter([0.01], [1, -0.9], power) + rng.normal(0, 0.1, 720)
    table = {"P": power, "Ti": inside, "Ta": rng.normal(3, 2, 720)}
    pd.DataFrame(table).to_csv("log.csv", index=False)
    assert "--states Ti Ta --actions P " in inspected("log.csv")[0]


def test_the_action_of_a_real_building_is_guessed(shared, inspected):
    assert "--actions Ph " in inspected(shared / "building" / "demo_data.csv")[0]


def test_a_sensor_is_not_offered_in_place_of_an_action_that_never_moves(inspected):
    log = {"T1": np.linspace(20, 50, N), "T2": np.linspace(20, 25, N).round(), "Q1": 50}
    pd.DataFrame(log).to_csv("log.csv", index=False)
    assert "--states T1 T2 --actions ... " in inspected("log.csv")[0]


def test_a_second_copy_of_the_clock_is_no_state(inspected):
    LOG.assign(t2=LOG["t"]).to_csv("log.csv", index=False)
    assert "--states x --actions u --time t " in inspected("log.csv")[0]


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize(
    ("frame", "flags", "cause"),
    [
        (LOG.assign(u=None), [], "column 'u' is empty"),
        (LOG.assign(x=None), ["--time", "t", "--period", "2"], "column 'x' is empty"),
        (LOG.assign(x="NA"), [], "column 'x' is empty"),
        (
            LOG.assign(x=-LOG["x"]),
            ["--valid", "x=0:100"],
            "every transition .* 'x' is not in 0 to 100",
        ),
        (
            LOG.assign(u=-999),
            ["--na-values=-999"],
            "every transition .* 'u' holds one of na_values",
        ),
        (LOG.assign(x=LOG["x"][::2], u=LOG["u"][1::2]), [], "every transition .* 'u' is missing"),
        (LOG.assign(x=LOG["x"][::2]), [], "every transition .* 'x' is missing"),
        (
            LOG.assign(t=5 * LOG["t"]),
            ["--time", "t", "--max-gap", "2"],
            "every transition .*max_gap",
        ),
    ],
)
def test_a_file_that_gives_nothing_is_refused(frame, flags, cause, large, capsys, monkeypatch):
    monkeypatch.setattr(read, "LARGE_BYTES", 0 if large else 2**20)
    LOG.to_csv("good.csv", index=False)
    frame.to_csv("bad.csv", index=False)
    assert main(["fit", "good.csv", "bad.csv", *FIT, *flags])
    assert re.search(f"bad.csv: {cause}", capsys.readouterr().err)


@pytest.mark.parametrize("name", ["x", "u"])
def test_an_empty_column_of_a_frame_is_named_by_the_fit(name):
    logs = lq.Trajectories.from_frame(LOG.assign(**{name: np.nan}), "x", "u")
    with pytest.raises(ValueError, match=f"column '{name}' is empty"):
        estimator(unit_cost(1, 1)).fit(logs)


def test_inspect_goes_on_beside_an_empty_column(capsys):
    LOG.assign(x=LOG["x"][::2], spare=None).to_csv("log.csv", index=False)
    assert main(["inspect", "log.csv"]) == 0
    assert "'spare'" in capsys.readouterr().out


def test_inspect_fails_where_every_row_is_dropped(capsys):
    LOG.assign(x=LOG["x"][::2], u=LOG["u"][1::2]).to_csv("log.csv", index=False)
    assert main(["inspect", "log.csv"])
    assert "every row would be dropped, as at log.csv, line 2" in capsys.readouterr().err


def test_a_column_that_moves_only_in_the_rows_held_out(capsys):
    LOG.assign(u=LOG["u"].where(LOG["t"] > 50, 0)).to_csv("log.csv", index=False)
    assert main(["fit", "log.csv", *FIT, "--hold-out", "0.3"])
    assert "'u' changes only in the rows that are held out" in capsys.readouterr().err
