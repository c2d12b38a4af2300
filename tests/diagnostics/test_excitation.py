"""Logs that cannot identify the plant are named, and ordinary ones are not."""

import numpy as np
import pytest
from scipy.io import loadmat

import lqinfer as lq
from lqinfer.diagnostics.state import CheckState
from tests.helpers import checks, estimator, unit_cost
from tests.systems.real_plants import real_logs
from tests.systems.unexcited import FOURTH_ORDER, driven, logged, regulated, sines
from tests.systems.working_plants import UNDER_PI, reactor

NAME = "too little excitation"
TIME = np.arange(3000)


def fit(data, model=None):
    cost = unit_cost(len(data.state_names), len(data.action_names), None)
    return estimator(cost, model, n_replicas=400).fit(data)


def named(*batches):
    """By the checks alone, which need no fit."""
    state = CheckState(batches[0]._names, lq.Structure())
    for data in batches:
        for piece, _ in data._pieces():
            state = state.updated(piece, True)
    fault = state.review(state.structure).fault
    return fault is not None and fault.check == NAME


def two_loops(seed):
    return np.stack([regulated(seed, dither=0.2), regulated(seed + 99)], axis=-1)


def episodes(records, step):
    y, u = (
        step * np.round(np.array(part)[..., None] / step) for part in zip(*records, strict=True)
    )
    return lq.Trajectories(y, u[:, :-1])


UNEXCITED = {
    "PI": regulated,
    "PID": lambda seed: regulated(seed, kd=0.4),
    "filtered PID": lambda seed: regulated(seed, kd=1.0, smoothing=0.7),
    "slowly filtered PID": lambda seed: regulated(seed, kd=3.0, smoothing=0.9),
    "clipped PI": lambda seed: regulated(seed, limit=0.55),
    "short PI": lambda seed: regulated(seed, rows=300),
    "PI about 50": lambda seed: np.add(regulated(seed), 50),
    "one loop of two": two_loops,
    "sine": lambda seed: driven(seed, sines(0.05 + 0.2 * seed)),
    "sine of 12 rows": lambda seed: driven(seed, sines(np.pi / 6)),
    "ramp": lambda seed: driven(seed, TIME / 777),
}
EXCITED = {
    "two steps": lambda seed: regulated(seed, 6000, target=np.repeat([0, 0.3, -0.1], 2000)),
    "small step": lambda seed: regulated(seed, target=0.1 * (TIME > 1000)),
    "steps that clip": lambda seed: regulated(seed, limit=1.2, target=3.0 * (TIME // 1000 == 1)),
    "smooth set point": lambda seed: regulated(seed, target=0.2 * sines(0.004, 0.011, rows=3000)),
    "slow set point": lambda seed: regulated(seed, target=0.5 * np.sin(1e-6 * TIME**2)),
    "dither": lambda seed: regulated(seed, dither=0.03),
    "valve": UNDER_PI.log,
    "step test": lambda seed: driven(seed, 1.0 * (TIME > 100)),
    "staircase": lambda seed: driven(seed, TIME // 300 / 10),
    "three levels": lambda seed: driven(seed, TIME // 100 % 3 - 1.0),
    "sine and a step": lambda seed: driven(seed, sines(0.1, rows=3000) + 0.5 * (TIME > 900)),
    "slow multisine": lambda seed: driven(seed, sines(*0.007 * np.arange(1, 7), rows=3000)),
    "noise-free multisine": lambda seed: driven(seed, sines(0.1, 0.3, 0.7, 1.1, 2), sensor=0),
    "chirp": lambda seed: driven(seed, np.sin(2e-5 * TIME**2)),
}


@pytest.mark.parametrize("step", [0.01, 1 / 256, np.float32, None])
@pytest.mark.parametrize("kind", [*UNEXCITED, *EXCITED])
def test_only_what_is_beyond_rounding_counts(kind, step):
    for seed in range(3):
        assert named(logged(*(UNEXCITED | EXCITED)[kind](seed), step)) == (kind in UNEXCITED)


@pytest.mark.parametrize("model", [None, lq.LeastSquares(), lq.HiddenState()])
@pytest.mark.parametrize("step", [0.01, None])
@pytest.mark.parametrize("kind", ["PI", "sine", "ramp"])
def test_no_model_says_yes(kind, step, model):
    try:
        est = fit(logged(*UNEXCITED[kind](1), step), model)
    except lq.NotIdentifiedError as error:
        assert "exploration" in str(error)
    else:
        assert NAME in checks(est) and "Log again" in str(est.summary())
        assert est.assess(est.controller()).attrs["verdict"] != "yes"


@pytest.mark.parametrize("model", [None, lq.LeastSquares(lags=2)])
def test_two_sines_cannot_rule_out_a_third_state(model):
    assert NAME in checks(fit(logged(*driven(0, sines(0.1, 0.6), FOURTH_ORDER, 0.01), 0.01), model))


def test_only_the_unexcited_loop_is_blamed():
    table = fit(logged(*two_loops(0), 0.01), lq.LeastSquares()).diagnostics()
    assert "action 'u1' is" in table.set_index("check").loc[NAME, "problem"]


def test_a_known_effect_needs_no_exploration():
    assert NAME not in checks(fit(logged(*regulated(0), 0.01), lq.LeastSquares(known_B=0.5)))


def test_episodes_may_differ_only_in_their_level():
    ramp = np.arange(200) / 200
    tests = [driven(k, u) for k, u in enumerate([ramp, 2 * ramp, 0 * ramp + 1, 0 * ramp + 2])]
    loops = [regulated(k, 500, target=target) for k, target in enumerate([0, 1, -1])]
    assert not named(episodes(tests, 0.01)) and not named(episodes(loops, 0.01))
    assert named(episodes([regulated(k, 500) for k in range(3)], 0.01))
    assert not named(reactor(0)[0])


@pytest.mark.parametrize("size", [7_001, 60_000])
def test_a_brief_test_late_in_a_long_stream_counts(size):
    time = np.arange(60_000)
    pulse = 0.5 * (abs(time - 41_700) < 60)
    for extra in (0, pulse):
        for y, u in (regulated(0, 60_000, target=extra), driven(0, np.sin(0.1 * time) + extra)):
            batches = [logged(y[k : k + size + 1], u[k : k + size + 1], 0.01) for k in time[::size]]
            assert named(*batches) == (extra is not pulse)


def test_real_logs_are_excited(shared):
    arm, emps = np.loadtxt(shared / "daisy/robot_arm.dat"), loadmat(shared / "emps/DATA_EMPS.mat")
    records = [logs for _, logs, _ in real_logs(shared)]
    for data in [*records, logged(emps["qm"], emps["vir"])]:
        assert NAME not in checks(fit(data, lq.LeastSquares(lags=2)))
    assert NAME not in checks(fit(logged(arm[:, 1], arm[:, 0]), lq.HiddenState(order=6)))
