"""Exported controllers act as the Python one does."""

import ctypes
import shlex
import shutil
import subprocess
from pathlib import Path

import control
import numpy as np
import pytest

import lqinfer as lq
from lqinfer.cli import main
from tests.controllers.helpers import fit
from tests.systems.loop_systems import Building, oscillator

COMPILER = next(filter(None, map(shutil.which, ("cc", "gcc", "clang"))), None)
STRICT = "-std=c99 -O2 -pedantic -Wall -Wextra -Wshadow -Wconversion -Wmissing-prototypes -Werror"


class Compiled:
    def __init__(self, source, folder, *flags):
        if COMPILER is None:
            pytest.skip("there is no C compiler on the PATH")
        (folder / "unit.c").write_text(source, encoding="ascii")
        command = [COMPILER, *STRICT.split(), *flags, "-shared", "-fPIC", "unit.c", "-ounit.so"]
        built = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        assert built.returncode == 0, built.stderr
        self.library, self.state = ctypes.CDLL(str(folder / "unit.so")), np.full(1000, np.nan)
        self("reset")

    def __call__(self, function, *arguments):
        def passed(value):
            if isinstance(value, np.ndarray):
                return ctypes.c_void_p(value.ctypes.data)
            return value if value is None else ctypes.c_long(value)

        return getattr(self.library, f"unit_{function}")(*map(passed, (self.state, *arguments)))


@pytest.fixture(scope="module")
def building():
    cost = {"Q": np.diag([1, 0]), "R": 0.01, "R_move": 0.01, "x_target": [21, 0]}
    return fit(Building(600, seed=0).logs(), lq.LeastSquares(lags=3), **cost)


def test_c_matches_python_over_a_long_closed_loop(building, tmp_path):
    controller = building.controller(limits=(0, 9), integral=True)
    unit, site = Compiled(controller.to_c("unit"), tmp_path), Building(10_000, seed=1)
    generator, errors = np.random.default_rng(0), []
    assert unit.library.unit_self_test() == 0
    controller.reset([4.0])
    unit("take_over", np.array([4.0]))

    def both(x, ahead):
        y, w = (np.where(generator.random(len(v)) < 0.1, np.nan, v) for v in (x, ahead))
        action, rows = np.empty(1), int(generator.choice([0, 1, 2, 24]))
        if len(errors) % 1000 == 999:
            controller.target = target = generator.uniform(18, 23, 2)
            unit("set_target", target)
        if rows > 1:
            unit("step_ahead", y, w, rows, action)
        else:
            unit("step", y, w if rows else None, action)
        errors.append(action - controller.step(y, w[:rows] if rows else None))
        return action

    _, heat = site.run(both)
    assert np.abs(errors).max() < 1e-9
    assert 0.05 < np.isin(heat, [0, 9]).mean() < 0.95


@pytest.mark.parametrize("model", [lq.HiddenState(order=2), lq.LeastSquares(time_varying=True)])
def test_c_follows_the_stages_and_then_holds(model, tmp_path):
    est = fit(oscillator(sensor=0.1).logs(100, 6, 0, first=1), model, horizon=6, x_target=1)
    controller, action = est.controller(limits=(None, 0.8)), np.empty(1)
    unit = Compiled(controller.to_c("unit"), tmp_path)
    assert unit.library.unit_self_test() == 0
    for y in np.random.default_rng(0).normal(size=(6, 2)):
        unit("step", y, None, action)
        assert action == pytest.approx(last := controller.step(y), abs=1e-12)
    unit("step", y + 1, None, action)
    assert action == pytest.approx(last, abs=1e-12)


def test_the_test_vectors_notice_a_changed_coefficient(building, tmp_path):
    source = building.controller(limits=(0, 9)).to_c("unit")
    coefficient = repr(float(building.controller()._spec.law.matrices.act[0, 0, 2]))
    assert coefficient in source
    changed = source.replace(coefficient, f"{coefficient} * 1.0001")
    assert Compiled(changed, tmp_path).library.unit_self_test() > 0


def test_names_stay_text_in_c(tmp_path):
    names = ['*/ #error "no" /* ??/', "°C\\\n%s {{ 1 }}\x019"]
    states = np.random.default_rng(0).normal(size=(201, 2))
    logs = lq.Trajectories(states, states[1:, :1] + states[:0:-1, 1:], state_names=names)
    unit = Compiled(fit(logs).controller().to_c("unit"), tmp_path)
    kept = (ctypes.c_char_p * 2).in_dll(unit.library, "unit_reading_names")
    assert [name.decode() for name in kept] == names


def test_python_control_gets_the_same_deviations(building):
    moved, still = (building.controller(integral=True) for _ in range(2))
    system, inputs = moved.to_control(), np.random.default_rng(0).normal(size=(30, 3))
    inputs[0] = 0
    changes = [moved.step(20 + v[:2], 5 + v[2]) - still.step([20, 20], 5) for v in inputs]
    response = control.forced_response(system, U=inputs.T).outputs
    assert pytest.approx(np.array(changes), abs=1e-8) == response.T
    assert system.input_labels == ["room", "floor", "outdoors"] and system.output_labels == ["heat"]


def test_python_control_refuses_a_law_that_changes(fitted):
    with pytest.raises(ValueError, match="receding=True"):
        fitted.controller().to_control()
    assert pytest.approx(-fitted.gain_[0]) == fitted.controller(receding=True).to_control().D


def test_one_command_goes_from_logs_to_the_report_and_the_c_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    oscillator().logs(1, 500, 0).to_frame().to_csv("log.csv")
    command = shlex.split(
        "fit log.csv --states x0 x1 --actions u0 --q 1 0 --r 0.1 --r-move 0.2 --horizon inf "
        "--x-target 1 0 --replicas 250 --limits -2 2 --integral --cautious --baseline 0.1 0 "
        "--report page.html --save-controller saved.npz --c-file"
    )
    assert main([*command, "unit.c"]) == 0
    assert "Should I switch this on? Yes." in capsys.readouterr().out
    assert "integral action" in Path("page.html").read_text(encoding="utf-8")
    source = Path("unit.c").read_text()
    assert source == lq.Controller.load("saved.npz").to_c("unit", verdict="yes")
    Path("mine.c").write_text("int main(void) { return 0; }")
    assert main([*command, "mine.c"]) == 1 and "would destroy it" in capsys.readouterr().err
    assert Compiled(source, tmp_path).library.unit_self_test() == 0
