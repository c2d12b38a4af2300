"""Sound logs of plants at work are not blamed, and the same logs with a flaw are."""

import re
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import signal
from scipy.io import loadmat

import lqinfer as lq
from tests.helpers import checks, estimator, unit_cost
from tests.systems.broken_logs import HIDDEN_RIGS
from tests.systems.working_plants import PAIR, UNDER_PI, VALVE, S

pytestmark = pytest.mark.filterwarnings("ignore::lqinfer.LQInferWarning")
either_model = pytest.mark.parametrize("model", [None, lq.HiddenState()], ids=["default", "hidden"])


def found(logs, model=None):
    cost = unit_cost(len(logs.state_names), len(logs.action_names), horizon=20)
    return checks(estimator(cost, model, n_replicas=200).fit(logs))


def record(y, u):
    return lq.Trajectories(y, u[: len(y) - 1])


def retuned(seed):
    """The valve under a sluggish PI, and then under a brisk one."""
    rng, x, total, rows = np.random.default_rng(seed), np.zeros(2), 0.0, []
    for t, target in enumerate(rng.uniform(-0.5, 0.5, 30).repeat(100)):
        y = x[0] + VALVE.sensor * rng.normal()
        gain, reset = (0.5, 0.02) if t < 1500 else (3, 0.15)
        total += reset * (target - y)
        rows.append([y, gain * (target - y) + total])
        x = VALVE.A @ x + np.ravel(VALVE.B) * rows[-1][1] + VALVE.noise * rng.normal(size=2)
    return record(*np.hsplit(np.array(rows), 2))


def ramps_and_steps(seed):
    rng, time = np.random.default_rng(seed), np.arange(200) / 200
    u, v = np.array([time, -time, time >= 0.1, -0.6 * (time >= 0.1)]), np.zeros((4, 201))
    for t in range(200):
        v[:, t + 1] = 0.905 * v[:, t] + 0.0476 * u[:, t]
    return lq.Trajectories((v + 0.02 * rng.normal(size=v.shape))[..., None], u[..., None])


def encoder(seed, noise=1e-6):
    axis = S.but(A=[[1, 0.01], [0, 0.98]], B=[[0], [0.02]], noise=0, sensor=noise, hold=50)
    return axis.but(rows=2000).sample(seed)


SOUND = {
    "a load that wanders": S.but(sensor=0.05, load=0.05).sample,
    "a load on two sensors": PAIR.but(load=0.03).sample,
    "a valve under PI": UNDER_PI.but(rows=6000).sample,
    "a load under PI": UNDER_PI.but(load=0.01).sample,
    "a controller that is changed": retuned,
    "ramps and steps": ramps_and_steps,
    "fast sampling": S.but(A=0.999, B=0.001, noise=0, sensor=0.01, hold=1000, rows=8000).sample,
    "fast sampling of a quiet sensor": S.but(
        A=0.999, B=0.001, noise=1e-5, sensor=1e-4, hold=1000, rows=8000
    ).sample,
    "an encoder": encoder,
    "feedthrough": S.but(noise=0, sensor=0.05, feedthrough=0.5).sample,
}


@either_model
@pytest.mark.parametrize("name", SOUND)
def test_a_sound_log_gets_no_warning(name, model):
    """One alarm in four is within chance, where a misfire would give three or four."""
    assert sum(bool(found(SOUND[name](seed), model)) for seed in range(4)) <= 1


def test_only_rounding_counts_as_no_noise():
    assert "no noise" in found(VALVE.but(noise=0, sensor=0).sample(0), lq.HiddenState())


@either_model
def test_real_logs_are_not_blamed_for_their_sensors(shared, model):
    buck, emps = pd.read_csv(shared / "buck/buck_id.csv"), loadmat(shared / "emps/DATA_EMPS.mat")
    assert "bad values" not in found(record(buck[["y"]].values, buck[["input"]].values), model)
    assert "no noise" not in found(record(emps["qm"], emps["vir"]), model)


@either_model
def test_late_actions_are_told_from_feedthrough(model):
    for seed, plant in enumerate([S, S.but(sensor=0.05, hold=5), S.but(pi=(0.5, 0.05), hold=50)]):
        y, u = plant.log(seed)
        assert found(record(y[1:], u[:-1]), model) == {"shifted actions"}


def under_pi(seed, applied, rows=4000):
    """The valve and a load under PI, where `applied(row, action)` acts in the action's place."""
    rng, x, total, load, log = np.random.default_rng(seed), np.zeros(2), 0.0, 0.0, []
    for t, target in enumerate(rng.uniform(-0.5, 0.5, rows // 50).repeat(50)):
        y = x[0] + VALVE.sensor * rng.normal()
        total += 0.15 * (target - y)
        log.append([y, 3 * (target - y) + total])
        load += 0.002 * rng.normal()
        push = np.ravel(VALVE.B) * (applied(t, log[-1][1]) + load)
        x = VALVE.A @ x + push + VALVE.noise * rng.normal(size=2)
    return np.hsplit(np.array(log), 2)


def said(logs):
    table = estimator(unit_cost(1, 1), n_replicas=200).fit(logs).diagnostics()
    return " ".join(table.iloc[0])


def test_a_valve_that_clips_under_pi_is_measured():
    text = said(record(*under_pi(0, lambda _, u: np.clip(u, -1.5, 1.5))))
    limits = re.search(r"numpy.clip\(u, (\S+), (\S+)\)", text).groups()
    np.testing.assert_allclose(np.array(limits, float), [-1.5, 1.5], atol=0.25)


def test_a_valve_that_weakens_under_pi_is_placed_and_sized():
    text = said(record(*under_pi(0, lambda t, u: u * (1 - 0.3 * (t >= 2500)))))
    numbers = re.search(r"'u0' on 'x0' goes from (\S+) to (\S+),.*row ([\d,]+),", text).groups()
    before, after, row = (float(number.replace(",", "")) for number in numbers)
    assert after / before == pytest.approx(0.7, abs=0.07) and abs(row - 2500) < 200


@pytest.mark.parametrize("moment", [30_000, 49_500])
def test_a_long_stream_is_checked_along_its_length_in_any_batches(moment):
    rng = np.random.default_rng(0)
    u = rng.normal(size=(50_000, 1))
    push = 0.5 * u * np.where(np.arange(len(u)) < moment, 1, 0.7)[:, None]
    x = signal.lfilter([0, 1], [1, -0.9], push + 0.1 * rng.normal(size=u.shape), axis=0)
    y = x + 0.2 * rng.normal(size=u.shape)
    whole, est = (estimator(unit_cost(1, 1), n_replicas=200) for _ in range(2))
    whole.fit(record(y, u))
    for start, stop in pairwise([0, 21_000, 29_000, 49_900, 50_000]):
        est.partial_fit(record(y[start : stop + 1], u[start:]), continues=True)
        assert ("plant change" in checks(est)) == (stop > moment)
    assert est.diagnostics().equals(whole.diagnostics())
    row = re.search(r"row ([\d,]+\d)", est.diagnostics()["problem"][0])[1]
    assert abs(int(row.replace(",", "")) - moment) < (50 if moment > 49_000 else 4000)


def test_a_change_within_each_episode_shows_behind_noisy_sensors():
    fading = np.linspace(1, 0.6, 20)[:, None]
    logs = HIDDEN_RIGS["V"].run(np.random.default_rng(0), lambda u: u * fading)
    est = estimator(unit_cost(2, 1), n_replicas=200).fit(lq.Trajectories(*logs))
    assert "course of each episode: the effect of 'u0'" in est.diagnostics()["problem"][0]
