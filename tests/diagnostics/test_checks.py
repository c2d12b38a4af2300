"""Each kind of broken log gets one warning, which names its cause and leads to a cure."""

import ast
import io
import re

import numpy as np
import pytest
from matplotlib.figure import Figure

import lqinfer as lq
from lqinfer.diagnostics.state import CheckState
from lqinfer.exceptions import Trait
from lqinfer.models.structure import Structure
from lqinfer.render.evidence import draw_evidence
from tests.helpers import checks, estimator, unit_cost
from tests.systems import broken_logs as broken
from tests.systems.broken_logs import as_logs
from tests.systems.hidden_plants import random_plant

S, V, P = broken.RIGS.values()
H = broken.HIDDEN_RIGS["H"]
STRUCTURE = Structure(1, 0)


def rng(seed=0):
    return np.random.default_rng(seed)


def review(x, u, w=None, structure=STRUCTURE, **names):
    logs = lq.Trajectories(x, u, disturbances=w, **names)
    return CheckState(logs._names, structure).updated(logs._rows, False).review(structure)


def blamed(x, u, **more):
    fault = review(x, u, **more).fault
    return fault and fault.check


def many(rig, count, seed=0):
    """Independent logs, simulated together."""
    x, u = rig.but(episodes=rig.episodes * count).run(rng(seed))
    return zip(np.split(x, count), np.split(u, count), strict=True)


def fit(rig, logs, model=None):
    return estimator(rig.cost, model or lq.LeastSquares(), n_replicas=200).fit(logs)


def advised(finding, option):
    """The value that the advice gives for an option, as the user would paste it."""
    found = re.search(rf"{option}=(\{{.*?\}}|\[.*?\]|\d+)", finding.advice)
    return {option: ast.literal_eval(found[1])}


@pytest.mark.parametrize("label", broken.FAULTS)
def test_a_large_fault_gives_one_warning_with_its_evidence(label):
    fault, sizes, name = broken.FAULTS[label]
    for rig in (S, V):
        log = fault(rig, sizes[-1], rng(1))
        with pytest.warns(lq.LQInferWarning) as caught:
            est = fit(rig, lq.Trajectories(log.x, log.u))
        assert len(caught) == 1 and checks(est) == {name}
    evidence = est.get_results()._ensemble.findings[0].evidence
    assert np.isfinite(evidence.y).all() and evidence.marked.any()
    points, marked = draw_evidence(evidence, ax=Figure()).lines[:2]
    np.testing.assert_array_equal(marked.get_ydata(), points.get_ydata()[evidence.marked])


def test_clean_logs_are_seldom_blamed():
    rigs = [V.but(**changes) for changes in broken.CLEAN.values()]
    rigs += [S.but(steps=300, **changes) for changes in broken.CLEAN.values()]
    alarms = [bool(blamed(*log)) for k, rig in enumerate(rigs) for log in many(rig, 30, k)]
    assert 0 < np.mean(alarms) < 0.05


@pytest.mark.parametrize("code", [85, 0, -9999, 3.4e38])
def test_codes_are_located_and_the_advice_removes_them(code):
    rig = S.but(noise=0.1, level=20)
    x, u = rig.run(rng())
    x[0, 100::100] = code
    fault = review(x, u).fault
    assert "'x0'" in fault.problem and "20 rows (row 100, row 200" in fault.problem
    est = fit(rig, as_logs(x, u, **advised(fault, "na_values")))
    assert est.gain_[0, 0, 0] == pytest.approx(0.6242, abs=0.01)


@pytest.mark.parametrize("cell", [np.s_[3, 0], np.s_[3, -1], np.s_[3, 5:12], np.s_[:25, 4:9]])
def test_codes_are_found_at_the_ends_of_episodes_and_in_runs(cell):
    x, u = V.run(rng())
    x[..., 1][cell] = -999
    assert advised(review(x, u).fault, "na_values") == {"na_values": {"x1": [-999]}}


def test_codes_are_found_in_actions_and_disturbances():
    x, u = P.run(rng())
    for j, name in enumerate(["u0", "w0"]):
        inputs = u.copy()
        inputs[[4, 40], 3, j] = 9999
        fault = review(x, inputs[..., :1], inputs[..., 1:]).fault
        assert advised(fault, "na_values") == {"na_values": {name: [9999]}}


def test_spikes_are_cured_by_the_range_that_is_advised():
    log = broken.spikes(S, 100, rng())
    est = fit(S, as_logs(log.x, log.u, **advised(review(log.x, log.u).fault, "valid")))
    assert est.gain_[0, 0, 0] == pytest.approx(0.6242, abs=0.04)


def test_a_true_shock_is_no_bad_value():
    shocks = np.zeros((1, S.steps, 1))
    shocks[0, [500, 1500]] = 15
    assert blamed(*S.run(rng(), drift=shocks)) is None


def test_a_refusal_names_the_bad_values_behind_it():
    class Refusing(lq.LeastSquares):
        def plants(self, state):
            raise lq.NotIdentifiedError("no order fits")

    log = broken.codes(V, 2, rng())
    with pytest.raises(lq.NotIdentifiedError, match="no order fits.*na_values"):
        fit(V, lq.Trajectories(log.x, log.u), Refusing())


def test_an_angle_is_unwrapped_as_advised():
    rig = broken.Rig(np.array([[1, 0.05], [0, 0.95]]), np.array([[0], [0.5]]), 0, 1, 3000)
    x, u = rig.but(noise=np.array([0.002, 0.05])).run(rng())
    x[..., 0] = (x[..., 0] + np.pi) % (2 * np.pi) - np.pi
    options = advised(review(x, u).fault, "angles")
    assert options == {"angles": ["x0"]}
    assert fit(rig, as_logs(x, u, **options)).gain_[0, 0, 0] == pytest.approx(0.7763, abs=0.02)


@pytest.mark.parametrize("period", [256, 65536, 1000, 750])
def test_a_counter_that_rolls_over_gives_its_period(period):
    x, u = S.but(A=np.eye(1), B=np.eye(1)).run(rng(), drift=period / 150)
    found = advised(review(np.floor(x) % period, u).fault, "angles")["angles"]["x0"]
    assert found == pytest.approx(period, abs=period == 750)


@pytest.mark.parametrize(("delay", "hold"), [(2, 20), (1, 1), (25, 1)])
def test_dead_time_is_measured_and_cured(delay, hold):
    log = broken.dead_time(S.but(hold=hold), delay, rng())
    options = advised(review(log.x, log.u).fault, "delay")
    assert options == {"delay": delay}
    assert not checks(fit(S, lq.Trajectories(log.x, log.u), lq.LeastSquares(**options)))


def test_one_late_action_among_two_is_named():
    x, u = P.but(steps=30).run(rng(), lambda u: np.dstack([u[..., 0], np.roll(u[..., 1], 2, 1)]))
    fault = review(x, u).fault
    assert "'u1' 2 steps" in fault.problem and "'u0'" not in fault.problem
    options = advised(fault, "delay")
    assert options == {"delay": [0, 2]}
    assert not checks(fit(P, lq.Trajectories(x, u), lq.LeastSquares(**options)))


@pytest.mark.parametrize("rig", [S.but(steps=500), V])
@pytest.mark.parametrize("hold", [1, 5])
def test_feedback_is_told_from_actions_on_the_wrong_row(rig, hold):
    for x, u in many(rig.but(feedback=1, hold=hold), 6):
        assert blamed(x, u) != "shifted actions"
        assert blamed(x[:, 1:], u[:, :-1]) == "shifted actions"


@pytest.mark.parametrize("structure", [STRUCTURE, Structure(None, 0)])
def test_feedback_on_a_reading_with_little_memory_is_no_shift(structure):
    logs = random_plant(3, 4, 1, 1, feedback=True).sample(1, 1000, random_state=0)
    fault = CheckState(logs._names, structure).updated(logs._rows, False).review(structure).fault
    assert not fault or fault.check == "correlated residuals"


@pytest.mark.parametrize("effect", [0.02, 0.4])
def test_slight_feedback_of_either_sign_is_no_shift(effect):
    for seed, gain in enumerate([0.1, -0.1] * 4):
        rig = S.but(A=np.array([[0.6]]), B=np.array([[effect]]), noise=1, steps=1000)
        assert blamed(*under_pid(rig, (gain, 0, 0), 0.5, seed)) != "shifted actions"


def under_pid(rig, gains, exploration, seed):
    """One record under a PID on the first reading."""
    r, x, errors, y, u = rng(seed), np.zeros(len(rig.A)), [0.0], [], []
    for _ in range(rig.steps):
        y.append(x[: rig.n_sensors] + rig.sensor_noise * r.normal(size=rig.n_sensors))
        errors.append(-y[-1][0])
        terms = errors[-1], sum(errors), errors[-1] - errors[-2]
        u.append([np.dot(gains, terms) + exploration * r.normal()])
        x = rig.A @ x + rig.B @ u[-1] + rig.noise * r.normal(size=len(x))
    return np.array(y), np.array(u[:-1])


@pytest.mark.parametrize("structure", [STRUCTURE, Structure(None, 0)])
def test_a_pid_with_little_exploration_is_not_taken_for_shifted_actions(structure):
    slow = S.but(A=np.array([[0.98]]), B=np.array([[0.05]]), noise=0.05, sensor_noise=0.1)
    for rig, gains in [(H, (0.3, 0.02, 1.0)), (slow, (0.8, 0.1, 0)), (S, (0.5, 0, 0.5))]:
        for seed, exploration in enumerate([0.002, 0.002, 0.02, 0, 0.1, 0.1, 0.5]):
            assert (
                blamed(*under_pid(rig, gains, exploration, seed), structure=structure)
                != "shifted actions"
            )
    y, u = under_pid(S, (0.8, 0.1, 0), 0.1, 0)
    assert blamed(y[1:], u[:-1], structure=structure) == "shifted actions"


@pytest.mark.parametrize(
    ("fault", "size", "name", "words"),
    [
        (broken.clipped, 1.2, "nonlinearity", r"clip\(u, -1\.[0-4]\d*, 1\.[0-4]"),
        (broken.action_codes, 5, "bad values", r"na_values={'u0': \[-999\]}"),
        (broken.change, 0.3, "plant change", "effect of 'u0'"),
        (broken.decline, 0.4, "plant change", "effect of 'u0'"),
        (broken.saturating, 24, "nonlinearity", "nonlinear in 'x0'"),
    ],
)
def test_flaws_are_followed_through_a_hidden_state(fault, size, name, words):
    for seed, model in enumerate([lq.HiddenState(), lq.LeastSquares(lags=8)]):
        log = fault(H, size, rng(seed))
        found = fit(H, lq.Trajectories(log.x, log.u), model).get_results()._ensemble.findings[0]
        assert found.check == name and re.search(words, str(found))


def test_a_late_action_is_seen_to_clip():
    x, u = S.run(rng(), lambda u: np.roll(u, 3, axis=1).clip(-1.2, 1.2))
    assert "actuator clips" in review(x, u, structure=Structure(1, 3)).fault.problem


@pytest.mark.slow
def test_clean_logs_with_hidden_state_are_seldom_blamed():
    rigs = [H.but(steps=500, **changes) for changes in broken.CLEAN.values()]
    logs = [log for k, rig in enumerate(rigs) for log in many(rig, 25, k)]
    fits = (fit(H, lq.Trajectories(*log), lq.HiddenState()) for log in logs)
    findings = (est.get_results()._ensemble.findings for est in fits)
    assert np.mean([any(Trait.FAULT in one.traits for one in own) for own in findings]) < 0.06


@pytest.mark.parametrize(
    ("fault", "size", "words"), [(broken.drift, 1.0, ", drift"), (broken.dead_time, 3, "dead time")]
)
def test_what_the_model_has_absorbed_is_in_the_summary(fault, size, words):
    log = fault(broken.HIDDEN_RIGS["S"].but(horizon=10), size, rng())
    est = fit(log.plant, lq.Trajectories(log.x, log.u), lq.HiddenState())
    assert not checks(est) and est.gain_.shape[-1] > 1
    assert words in " ".join(str(est.summary()).split())


def test_a_model_that_chose_its_lags_is_not_told_to():
    log = broken.noisy(S.but(hold=10), 2, rng())
    logs = lq.Trajectories(log.x, log.u)
    for declared, advised in [(Structure(2, 0), True), (Structure(None, 0), False)]:
        state = CheckState(logs._names, declared).updated(logs._rows, False)
        assert ("lags='auto'" in state.review(Structure(2, 0)).fault.advice) == advised


@pytest.mark.parametrize("settings", [{}, {"lags": 2}, {"delay": 2}])
def test_a_wrong_known_entry_is_named_and_measured(settings):
    late = settings.get("delay")
    log = broken.dead_time(V, late, rng()) if late else broken.Broken(*V.run(rng()), V)
    logs = lq.Trajectories(log.x * [1, 100], log.u)
    A, B = V.A * [[1, 0.01], [100, 1]], V.B * [[1], [100]]
    assert not checks(fit(V, logs, lq.LeastSquares(known_A=A, known_B=B, **settings)))
    for wrong, words, truth in [
        ({"known_B": B * [[1], [1.2]]}, "known_B.*'u0' on 'x1' is given as 120", 100),
        (
            {"known_A": [[np.nan, 0], [np.nan, np.nan]]},
            "known_A.*'x1' on 'x0' is given as 0",
            0.002,
        ),
    ]:
        with pytest.warns(lq.ModelWarning, match=words) as caught:
            fit(V, logs, lq.LeastSquares(**wrong, **settings))
        seen = re.search(r"is about (\S+)\. ", str(caught[0].message))[1]
        assert float(seen) == pytest.approx(truth, rel=0.25)


def test_a_known_integrator_is_seldom_blamed():
    known = np.array([[1, np.nan]])
    blames = []
    for x, u in many(S.but(A=np.eye(1), B=0.1 * S.B, steps=200), 200):
        logs = lq.Trajectories(x, u)
        state = CheckState(logs._names, STRUCTURE).updated(logs._rows, False)
        fault = state.review(STRUCTURE, known=known).fault
        blames.append(bool(fault) and fault.check == "wrong known entry")
    assert np.mean(blames) < 0.02


def test_a_change_is_placed_and_sized():
    log = broken.change(S, 0.5, rng())
    problem = review(log.x, log.u).fault.problem
    found = re.search(r"'u0' on 'x0' goes from (\S+) to (\S+),.*row ([\d,]+),", problem)
    before, after, row = (float(number.replace(",", "")) for number in found.groups())
    assert (before, after) == pytest.approx((0.5, 0.25), abs=0.05) and abs(row - 1000) < 40


def test_a_change_within_each_episode_is_cured_by_time_varying_dynamics():
    rig = V.but(episodes=200, steps=5)
    x, u = rig.run(rng(), lambda u: u * np.linspace(1, 0.5, 5)[:, None])
    assert "time_varying=True" in review(x, u).fault.advice
    assert not checks(fit(rig, lq.Trajectories(x, u), lq.LeastSquares(time_varying=True)))


def test_stuck_episodes_are_named():
    x, u = V.run(rng())
    x[[3, 17, 41], :, 1] = x[[3, 17, 41], :1, 1]
    assert re.search(
        "'x1' is stuck.* 60 transitions, in episodes 3, 17, 41,", str(review(x, u).fault)
    )


def test_a_coarse_sensor_at_rest_is_not_stuck():
    x, u = S.but(noise=0.002, hold=200).run(rng())
    assert blamed(x.round(1), u) not in ("stuck sensor", "repeated rows")


def test_the_limits_of_an_actuator_are_measured():
    x, u = V.but(episodes=200).run(rng(), lambda u: u.clip(None, 1.0))
    found = re.search(r"clip\(u, None, (\S+)\)", review(x, u).fault.advice)
    assert float(found[1]) == pytest.approx(1.0, abs=0.1)


def test_a_saturating_sensor_is_named():
    x, u = V.run(rng())
    x[..., 1] = 3 * np.tanh(x[..., 1] / 3)
    assert "nonlinear in 'x1'" in review(x, u).fault.problem


def test_noise_that_grows_with_the_action_is_no_saturating_sensor():
    # Under feedback, held moves leave the action small, and so the plant quiet, at the extremes.
    rig = P.but(feedback=1, hold=5, action_noise=1)
    assert np.mean([blamed(*log) == "nonlinearity" for log in many(rig, 100)]) < 0.04


def test_slight_flaws_are_notes():
    x, u = V.but(episodes=450).run(rng(1))
    stuck, copied = x.copy(), np.r_[:450, 0]
    stuck[7, 3:9, 0] = stuck[7, 3, 0]
    for logs, name in [((stuck, u), "stuck sensor"), ((x[copied], u[copied]), "repeated episodes")]:
        est = fit(V, lq.Trajectories(*logs))
        assert not checks(est)
        assert [note.check for note in est.get_results()._ensemble.notes] == [name]
        assert "Too slight to move" in str(est.summary())
    # Rounding is sensor noise, but beside such large moves it biases nothing.
    x, u = V.but(noise=0).run(rng())
    assert [note.check for note in review(x.round(3), u).notes] == ["correlated residuals"]


def test_fits_of_an_inadequate_model_cannot_be_compared():
    def fitted(size, hold):
        log = broken.noisy(S.but(hold=hold), size, rng(hold))
        return fit(S, lq.Trajectories(log.x, log.u), lq.LeastSquares(lags=2))

    assert "caveat" not in fitted(0, 1).compare(fitted(0, 10)).attrs
    first, second = fitted(2, 1), fitted(2, 10)
    with pytest.warns(lq.ModelWarning, match="cannot tell.*both fits.*HiddenState"):
        assert "caveat" in first.compare(second).attrs


def test_the_report_plots_the_evidence(tmp_path):
    log = broken.codes(V, 2, rng())
    fit(V, lq.Trajectories(log.x, log.u)).report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert 'alt="Evidence"' in page and "None of the checks" not in page


def test_names_stay_text_in_the_plot():
    log = broken.clipped(V, 1.0, rng())
    fault = review(log.x, log.u, action_names=[r"$\nonsense{$"]).fault
    panel = draw_evidence(fault.evidence, ax=Figure())
    panel.figure.savefig(io.BytesIO())
    assert panel.get_xlabel() == r"$\nonsense{$"


@pytest.mark.parametrize("label", [label for label in broken.FAULTS if "angle" not in label])
def test_units_and_offsets_change_no_verdict(label):
    fault, sizes, name = broken.FAULTS[label]
    log = fault(V, sizes[-1], rng(2))
    assert blamed(log.x * [2.0**20, 2.0**-20], 1e4 + log.u / 8) == name


@pytest.mark.filterwarnings("error")
def test_odd_logs_never_break_the_checks():
    spoilers = [
        lambda v, r: v.round(),
        lambda v, r: np.sign(v),
        lambda v, r: 0 * v,
        lambda v, r: v * 10.0 ** r.integers(-60, 60),
        lambda v, r: np.where(r.random(v.shape) < r.random() / 2, np.nan, v),
        lambda v, r: np.where(r.random(v.shape) < r.random(), -999, v),
        lambda v, r: v * (r.random(v.shape) < 0.02),
        lambda v, r: np.exp(5 * np.tanh(v)) % 7,
        lambda v, r: np.maximum.accumulate(v, axis=1),
        lambda v, r: np.roll(v, r.integers(-2, 3), axis=1),
    ]
    found = set()
    for seed in range(250):
        r = rng(seed)
        episodes, steps = [(1, 30), (1, 200), (6, 40), (40, 1), (40, 6)][r.integers(5)]
        x, u = [V, P][seed % 2].but(episodes=episodes, steps=steps, noise=r.choice([0, 0.5])).run(r)
        for _ in range(r.integers(1, 4)):
            part = [x, u][r.integers(2)]
            j = r.integers(part.shape[-1])
            part[..., j] = spoilers[r.integers(len(spoilers))](part[..., j], r)
        structure = [STRUCTURE, Structure(2, 1), Structure(None, None), Structure(1, 0, 5)][
            r.integers(4)
        ]
        names = lq.Trajectories(np.nan_to_num(x), np.nan_to_num(u))
        rows = names._rows
        rows.values[:, : x.shape[-1]] = x.reshape(len(rows), -1)
        fault = CheckState(names._names, structure).updated(rows, False).review(structure).fault
        if fault:
            assert not re.search(r"\b(nan|inf)\b", str(fault)), seed
            found.add(fault.check)
    assert len(found) >= 8


def test_real_logs_are_blamed_for_what_is_known_of_them(shared):
    tanks = lq.read_trajectories(shared / "cascaded_tanks/cascaded_tanks.csv", ["yEst"], ["uEst"])
    with pytest.warns(lq.ModelWarning, match="'yEst' clips at 10"):
        estimator(unit_cost(1, 1), n_replicas=200).fit(tanks)
    columns = ["Temperature 1", "Temperature 2"], ["Heater 1", "Heater 2"]
    heaters = lq.read_trajectories(shared / "tclab_apmonitor/data.txt", *columns)
    with pytest.warns(lq.ModelWarning, match=r"'Temperature 1' \(\+0.7.*HiddenState"):
        estimator(unit_cost(2, 2), lq.LeastSquares(), n_replicas=200).fit(heaters)
