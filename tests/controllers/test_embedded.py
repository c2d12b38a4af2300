"""The C file in single precision, from C++, on an Arduino Uno, and on any input."""

import copy
import re
import shutil
import subprocess

import numpy as np
import pytest

import lqinfer as lq
from tests.controllers.helpers import fit
from tests.controllers.test_actuators import two_heaters
from tests.controllers.test_bad_readings import read_again
from tests.controllers.test_export import COMPILER, STRICT, Compiled
from tests.saved_streams import FIXTURES
from tests.systems import any_floats
from tests.systems.loop_systems import Building, LinearPlant


def tool(*command, folder):
    if not shutil.which(command[0] or "cc"):
        pytest.skip(f"{command[0] or 'a C compiler'} is not on the PATH")
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


@pytest.fixture(scope="module")
def building():
    cost = {"Q": np.diag([1, 0]), "R": 0.001, "R_move": 0.001, "x_target": [21, 0]}
    return fit(Building(600, seed=0).logs(), lq.LeastSquares(lags=2), **cost)


@pytest.fixture(scope="module")
def controllers(building):
    plant = LinearPlant(two_heaters().A, np.array([[0.5, 0, 0.1], [0, 0.3, 0.2]]), 0.02, 2)
    options = {"angles": {"x0": 40}, "na_values": [-127, 0], "valid": {"x1": (-5, 100)}}
    logs = read_again(plant.logs(1, 400, 0).to_frame(), 2, **options)
    spare = fit(logs, lq.LeastSquares(), Q=np.diag([1, 0]), x_target=[3, 1])
    return {
        "designed": building.controller(limits=(0.1, 9.3), rate_limits=2, integral=True),
        "unlimited": building.controller(integral=True),
        "pid": building.controller(law=lq.PID(3, 20, 1), limits=(0.1, 9.3), rate_limits=2),
        "tuned": building.pid(derivative=True, limits=(0.1, 9.3)),
        "proportional": building.controller(law=lq.LinearLaw(D=[-2, 0]), limits=(0, None)),
        "shared": spare.controller(limits=(-1, [0.3, 1.1, 0.7]), integral=True),
        "released": lq.Controller.load(FIXTURES / "e1bed9b" / "forecast_new.npz"),
    }


def step(unit, y, w, r, u, p, dtype=float):
    with np.errstate(all="ignore"):
        y, w, r, u = (v if v is None else np.array(v, dtype) for v in (y, w, r, u))
    if u is not None:
        unit("applied", u)
    action, (forecast, coming) = np.empty(p, dtype), (0 if v is None else len(v) for v in (w, r))
    unit("follow", y, w, forecast, r, coming, action)
    return action


@pytest.mark.parametrize("dtype", ["double", "float"])
@pytest.mark.parametrize(
    "name", ["designed", "unlimited", "pid", "tuned", "proportional", "shared", "released"]
)
def test_any_floats_give_pythons_actions_within_the_limits(controllers, name, dtype, tmp_path):
    controller, single = copy.copy(controllers[name]), dtype == "float"
    source = controller.to_c("unit", dtype=dtype)
    assert not single or "double" not in re.sub(r"/\*.*?\*/", "", source, flags=re.S)
    unit, spec = Compiled(source, tmp_path, "-Wdouble-promotion"), controller._spec
    assert unit.library.unit_self_test() == 0
    (low, high), kind = controller.limits, np.float32 if single else float
    controller.reset()
    for y, w, r, u in any_floats.calls(0, 1000, spec.assumed, len(low), spec.disturbance_mean):
        action = step(unit, y, w, r, u, len(low), kind)
        assert np.isfinite(action).all() and (low <= action).all() and (action <= high).all()
        if not single:
            expected = controller.step(y, w, reference=r, applied=u)
            assert action == pytest.approx(expected, rel=1e-6, abs=1e-6)
    for k, column in enumerate(() if single else spec.names.states + spec.names.disturbances):
        assert unit("set_aside", k) == controller.set_aside[column] > 0
        assert unit("missed", k) == controller.missed.get(column, 0)


@pytest.mark.parametrize("name", ["designed", "pid"])
def test_a_sensor_that_starts_up_is_screened_as_in_python(controllers, name, tmp_path):
    controller = copy.copy(controllers[name])
    unit, usual = Compiled(controller.to_c("unit"), tmp_path), controller._spec.assumed
    for code, count in [(0, 3), (0, 8), (-127, 3)]:
        controller.reset(), unit("reset")
        for y in [[code, code]] * count + [usual] * 3:
            assert step(unit, y, None, None, None, 1) == pytest.approx(controller.step(y))
        assert unit("set_aside", 0) == (0 if code else min(count, 5)) and not unit("missed", 0)


@pytest.mark.parametrize("name", ["designed", "pid"])
@pytest.mark.parametrize("code", [-9999, 9999])
def test_a_first_error_code_does_not_start_the_rate_limits_at_a_limit(
    building, name, code, tmp_path
):
    law = {"integral": True} if name == "designed" else {"law": lq.PID(3, 20, bias=4)}
    controller = building.controller(limits=(-20, 30), rate_limits=0.1, **law)
    unit, usual = Compiled(controller.to_c("unit"), tmp_path), controller._spec.assumed
    expected = copy.copy(controller).step(usual)
    for y in ([code, code], usual, usual):
        action = controller.step(y)
        assert action == pytest.approx(step(unit, y, None, None, None, 1))
        assert action == pytest.approx(expected, abs=0.5)


def test_a_building_follows_a_daily_schedule_for_a_year(building, tmp_path):
    controller = building.controller(limits=(0, 30), integral=True)
    source, hours = controller.to_c("unit", dtype="float"), np.arange(8760)
    assert len(source) < 100_000
    day = np.where((hours[:24] >= 7) & (hours[:24] < 22), 21.0, 20.0)
    schedule, unit = np.c_[np.tile(day, 2), np.zeros(48)], Compiled(source, tmp_path)

    def errors(rows):
        clock = iter(hours % 24)

        def act(x, ahead):
            return step(unit, x, ahead, schedule[next(clock) :][:rows], None, 1, np.float32)

        unit("reset")
        return Building(len(hours), seed=1).run(act)[0][:, 0] - day[hours % 24]

    early, late = errors(24), errors(1)
    assert early.std() < 0.8 * late.std() and unit("set_aside", 0) == 0
    # Nothing creeps: the last month is followed as the first was.
    assert abs(early[-720:].mean()) < 0.2 and early[-720:].std() < 1.5 * early[:720].std()


def test_single_precision_that_is_too_coarse_gets_a_warning():
    table = two_heaters().logs(1, 300, 0).to_frame().to_numpy()
    est = fit(lq.Trajectories(1e6 + table[:, :2], table[:-1, 2:]), lq.LeastSquares(), x_target=1e6)
    with pytest.warns(lq.ModelWarning, match="Single precision changes 'u0'"):
        est.controller().to_c("unit", dtype="float")


RELEASED_PROGRAM = """
#define unit_DECLARATIONS_ONLY
#include "unit.c"
#include <stdio.h>
int main(void)
{
    unit_state state;
    double y[unit_READINGS] = {20, 28}, w[2 * unit_DISTURBANCES] = {4, 2}, u[unit_ACTIONS] = {3};
    const double target[2] = {22, 0};
    unit_reset(&state);
    unit_take_over(&state, u);
    unit_step(&state, y, 0, u);
    unit_set_target(&state, target);
    unit_step_ahead(&state, y, w, 2, u);
    printf("%s %s ", unit_reading_names[1], unit_action_names[0]);
    printf("%s %.17g", unit_disturbance_names[0], u[0]);
    return unit_self_test();
}
"""


@pytest.mark.parametrize("build", ["c", "c++ calls c", "c++"])
def test_a_program_for_the_last_releases_interface_runs_in_c_and_cpp(building, build, tmp_path):
    controller = building.controller(limits=(0, 30), integral=True)
    (tmp_path / "unit.c").write_text(controller.to_c("unit"))
    (tmp_path / "main.c").write_text(RELEASED_PROGRAM)
    c, cpp = (COMPILER, *STRICT.split()), ("c++", "-Wall", "-Wextra", "-Werror", "-x", "c++")
    tool(*(cpp if build == "c++" else c), "-c", "unit.c", folder=tmp_path)
    tool(*(c if build == "c" else cpp), "main.c", "-x", "none", "unit.o", folder=tmp_path)
    *names, action = tool(str(tmp_path / "a.out"), folder=tmp_path).split()
    controller.reset([3])
    controller.step([20, 28])
    controller.target = [22, 0]
    assert names == ["floor", "heat", "outdoors"]
    assert float(action) == pytest.approx(controller.step([20, 28], [4, 2])[0])


# It prints to the serial port, and the simulator stops at a sleep without interrupts.
SKETCH = """
#define unit_DECLARATIONS_ONLY
#include "unit.c"
#include <avr/interrupt.h>
#include <avr/sleep.h>
static void put(char c) { loop_until_bit_is_set(UCSR0A, UDRE0); UDR0 = c; }
int main()
{
    int wrong = unit_self_test();
    UCSR0B = _BV(TXEN0);
    for (const char *c = wrong ? "failed\\n" : "passed\\n"; *c; c++) put(*c);
    cli();
    sleep_mode();
}
"""


@pytest.mark.parametrize(
    ("name", "dtype"),
    [("designed", "float"), ("designed", "double"), ("tuned", "float"), ("shared", "float")],
)
def test_the_self_test_passes_on_an_atmega328p(controllers, name, dtype, tmp_path):
    if lacking := [need for need in ("avr-gcc", "simavr") if not shutil.which(need)]:
        pytest.skip(f"{lacking[0]} is not on the PATH: install gcc-avr, avr-libc and simavr")

    def run(source):
        (tmp_path / "unit.c").write_text(source)
        (tmp_path / "sketch.cpp").write_text(SKETCH)
        flags = "-mmcu=atmega328p", "-Os", "-Wall", "-Wextra", "-Werror"
        tool("avr-gcc", *flags, "-std=c99", "-c", "unit.c", folder=tmp_path)
        tool("avr-g++", *flags, "sketch.cpp", "unit.o", "-o", "uno.elf", folder=tmp_path)
        return tool("simavr", "-m", "atmega328p", "-f", "16000000", "uno.elf", folder=tmp_path)

    # A target that holds the actions at their limits must not blind the self-test.
    controller = copy.copy(controllers[name])
    controller.target = controller.target + 15
    source = controller.to_c("unit", dtype=dtype)
    assert "passed" in run(source)
    code, data, zeroed = map(int, tool("avr-size", "uno.elf", folder=tmp_path).split()[6:9])
    # Only the columns' names and the sketch's words are in RAM.
    assert code + data < 20_000 and data + zeroed < 80
    assert "failed" in run(re.sub(r"(unit_update\[\d+\] unit_FLASH = \{)", r"\1 0.1 +", source))
