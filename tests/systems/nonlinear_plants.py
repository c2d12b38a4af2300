"""Nonlinear plants from the process-control literature, and the `tclab` package's simulator.

The equations follow the sources named. Sensors, loads, limits, tolerances and the sluggish PI are
chosen here, as are the constants where a source is said to give only the form.

    plant = NONLINEAR_PLANTS["tanks"]
    logs, cost = plant.log("pi", seed=0), plant.cost("gentle")
    plant.run(controller, seed=0).outcome(cost, plant.run_baseline(seed=0))
"""

import contextlib
import importlib.util
import io
from functools import cached_property

import numpy as np

from tests.systems.nonlinear_rig import Plant


def _outflow(area, level):
    """Torricelli's law, in cm and seconds."""
    return area * (981 * (level + abs(level))) ** 0.5


def tanks(x, u, load, age):
    """A pump fills one tank, which drains into another (the form of Åström and Östberg, 1986)."""
    between = _outflow(0.07, x[0])
    return (0.27 * u[0] + load[0] - between) / 27, (between - _outflow(0.07, x[1])) / 27


def reactor(x, u, load, age):
    """Concentration by coolant flow, ever less damped as it rises (Lightbody and Irwin, 1995)."""
    concentration, temperature = x
    rate = 7.2e10 * np.exp(-1e4 / temperature) * concentration
    cooling = u[0] / 100 * (1 - np.exp(-700 / u[0])) * (temperature - 350)
    return 1 + load[0] - concentration - rate, 350 + load[1] - temperature + 200 * rate - cooling


def van_de_vusse(x, u, load, age):
    """A -> B -> C and 2A -> D. B first answers the feed the wrong way (van de Vusse, 1964)."""
    a, b = x
    return u[0] * (10 + load[0] - a) - 5 / 6 * a - a * a / 6, 5 / 6 * a - (5 / 3 + u[0]) * b


def exchanger(x, u, load, age):
    """A jacket heats three cells of tube, which foul (the form of Kern and Seaton, 1959)."""
    jacket, first, second, third, sensor = x
    inlet, flow = 20 + load[0], 3 / 30 * (1 + load[1])
    transfer = 1 / 30 / (1 + 0.5 * (1 - np.e**-age))
    return (
        (20 + 150 * (u[0] / 100) ** 1.5 - jacket) / 20,
        flow * (inlet - first) + transfer * (jacket - first),
        flow * (first - second) + transfer * (jacket - second),
        flow * (second - third) + transfer * (jacket - third),
        (third - sensor) / 8,
    )


def neutralization(x, u, load, age):
    """Acid, buffer and base in a tank, as two invariants in mmol/l (Henson and Seborg, 1994)."""
    acid, buffer, base = 16.6 + load[0], 0.55 + load[1], u[0]
    total = acid + buffer + base
    return (
        (3 * acid - 30 * buffer - 3.05 * base - total * x[0]) / 2900,
        (30 * buffer + 0.05 * base - total * x[1]) / 2900,
    )


def _ph(x):
    """The root of the charge balance, by bisection."""
    ph = 7.0
    for k in range(1, 18):
        h = 10**-ph
        carbonate = (1 + 2 * 10**-10.25 / h) / (1 + h * 10**6.35 + 10**-10.25 / h)
        ph = ph + 7 / 2**k * (1 - 2 * (x[0] + 1e3 * (1e-14 / h - h) + x[1] * carbonate > 0))
    return (ph,)


def motor(x, u, load, age):
    """Speed, down to a standstill, with Stribeck friction (the form of Armstrong, 1991)."""
    voltage, speed = x
    friction = 8 * speed / (1 + speed * speed) ** 0.5 * (1 + 0.5 / (1 + (speed / 5) ** 2))
    return (u[0] - voltage) / 0.015, (20 * voltage - speed - friction - load[0]) / 0.2


def building(x, u, load, age):
    """Radiator, air and walls (the form of Bacher and Madsen, 2011), with a radiator's power law.

    The first load is the outdoor temperature about its mean of 5 °C; the second is sun and people.
    """
    radiator, air, walls = x
    emitted = 0.1 * (radiator - air) * abs(radiator - air) ** 0.3
    outdoors, to_walls = 5 + load[0], (air - walls) / 0.9
    return (
        (u[0] - emitted) / 0.2,
        (emitted + load[1] - to_walls - (air - outdoors) / 20) / 1.5,
        (to_walls - (walls - outdoors) / 3.5) / 15,
    )


def resonance(x, u, load, age):
    """A fan on a lightly damped shaft that stiffens as it twists (the form of Szabat and
    Orlowska-Kowalska, 2007). The speed is read at the fan."""
    drive, twist, fan = x
    torque = 8 * twist * (1 + twist * twist / 0.16) + 0.01 * (drive - fan)
    drag = 0.0004 * fan * abs(fan) + load[0]
    return (u[0] - torque - 0.01 * drive) / 0.01, drive - fan, (torque - drag) / 0.01


def runaway(x, u, load, age):
    """An exothermic reactor held at its unstable steady state (Henson and Seborg, 1997)."""
    concentration, temperature = x
    # The cap, which binds only after ignition, keeps the equations from being stiff.
    rate = np.minimum(7.2e10 * np.exp(-8750 / temperature), 40) * concentration
    heating = 350 + load[1] - temperature + 209.2 * rate + 2.092 * (u[0] - temperature)
    return 1 + load[0] - concentration - rate, heating


def quadruple_tank(x, u, load, age):
    """Two pumps, each feeding a lower tank and the other's upper one (Johansson, 2000)."""
    q = [_outflow(area, level) for area, level in zip((0.071, 0.057) * 2, x, strict=True)]
    return (
        (0.7 * 3.33 * u[0] + q[2] - q[0] + load[0]) / 28,
        (0.6 * 3.35 * u[1] + q[3] - q[1] + load[1]) / 32,
        (0.4 * 3.35 * u[1] - q[2]) / 28,
        (0.3 * 3.33 * u[0] - q[3]) / 32,
    )


def column(x, u, load, age):
    """Methanol and water (Wood and Berry, 1973), taken as linear in the impurities' logarithms."""
    return (
        (12.8 * (u[0] - 1.95) - x[0]) / 16.7,
        (-18.9 * (u[1] - 1.71) - x[1]) / 21,
        (6.6 * (u[2] - 1.95) - x[2]) / 10.9,
        (-19.4 * (u[1] - 1.71) - x[3]) / 14.4,
        (load[0] - x[4]) / 14,
    )


def _purities(x):
    top, bottom = x[0] + x[1] + 3.8 * x[4], x[2] + x[3] + 4.9 * x[4]
    return 100 - 3.75 * np.exp(-top / 3.75), 2 * np.exp(bottom / 2)


class TCLab(Plant):
    """The package's own model of its heater board, with its second heater as the load.

    Its clock is ours. So is its sensor, which has the package's noise and resolution: the package
    draws from Python's global generator, and for one board at a time.
    """

    @cached_property
    def board(self):
        import tclab

        with contextlib.redirect_stdout(io.StringIO()):
            board = tclab.TCLabModel(synced=False)
        board.maxstep = 1
        return board

    def rest(self, age):
        return self.advance(self.near, self.action, [0], age, seconds=3000)

    def advance(self, x, u, loads, age, seconds=None):
        board = self.board
        board._H1, board._H2, board._T1, board._T2 = (v + 0.0 for v in x)
        board._Q1, board.tlast = u[0], 0
        board.Q2(40 + loads[0])
        board.update(seconds or self.period)
        return [board._H1, board._H2, board._T1, board._T2]


# fmt: off
_PLANTS = [
    Plant("tanks", tanks, lambda x: x[1:], (12, 12), ("level",), ("pump",), period=5,
          action=40, low=0, high=100, noise=0.05, quantum=0.05, step=10, swing=4,
          kp=0.8, ti=130, error=0.5, move=1, loads=(0.4,), hold=60),
    Plant("reactor", reactor, lambda x: x[:1], (0.1, 438.5), ("concentration",), ("coolant",),
          period=6, unit=60, substeps=2, delays=((0, 1),),
          action=103.41, low=85, high=111, noise=2e-4, quantum=2e-4, step=4, swing=0.012,
          kp=15, ti=12, error=0.002, move=0.2, loads=(0.002, 0.2)),
    Plant("van de Vusse", van_de_vusse, lambda x: x[1:], (3, 1.1), ("product",), ("feed",),
          period=6, unit=60,
          action=0.5714, low=0.1, high=1.1, noise=0.002, quantum=0.002, step=0.18, swing=0.07,
          kp=0.3, ti=45, error=0.02, move=0.01, loads=(0.15,)),
    Plant("exchanger", exchanger, lambda x: x[4:], (90, 35, 45, 55, 55), ("outlet",), ("valve",),
          period=4, delays=((0, 3),),
          action=60, low=0, high=100, noise=0.1, quantum=0.1, step=10, swing=6,
          kp=0.25, ti=45, error=1, move=0.5, loads=(1, 0.03), hold=50),
    Plant("pH", neutralization, _ph, (-0.43, 0.53), ("pH",), ("base",),
          period=15, delays=((0, 1),),
          action=15.6, low=0, high=30, noise=0.015, quantum=0.01, step=1.1, swing=0.8,
          kp=0.25, ti=100, error=0.1, move=0.05, loads=(0.1, 0.04)),
    Plant("motor", motor, lambda x: x[1:], (2, 30), ("speed",), ("voltage",), period=0.01,
          action=1.65, low=-12, high=12, noise=0.3, quantum=0.6, step=2, swing=28,
          kp=0.03, ti=0.2, error=3, move=0.1, loads=(3,), hold=50),
    Plant("building", building, lambda x: x[1:2], (40, 21, 18), ("indoors",), ("heating",),
          period=900, unit=3600, measured=("outdoors",), daily=3,
          action=4.4, low=0, high=12, noise=0.03, quantum=0.1, step=2.5, swing=1.5,
          kp=0.6, ti=21600, error=0.3, move=0.2, loads=(2, 0.3), hold=50),
    Plant("resonance", resonance, lambda x: x[2:], (50, 0.12, 50), ("speed",), ("torque",),
          period=0.02, substeps=2,
          action=1.5, low=0, high=4, noise=0.1, quantum=0.1, step=0.5, swing=8,
          kp=0.02, ti=0.4, error=1, move=0.02, loads=(0.05,), hold=50),
    Plant("runaway", runaway, lambda x: x[1:], (0.5, 350), ("temperature",), ("jacket",),
          period=3, unit=60, stable=False,
          action=300, low=270, high=330, noise=0.05, quantum=0.05, step=4, swing=2,
          kp=4, ti=90, error=0.5, move=1, loads=(0.01, 1)),
    Plant("quadruple tank", quadruple_tank, lambda x: x[:2], (12, 13, 2, 1),
          ("level 1", "level 2"), ("pump 1", "pump 2"), period=5,
          action=3, low=0, high=10, noise=0.04, quantum=0.02, step=0.5, swing=2.5,
          kp=0.2, ti=90, error=0.4, move=0.05, loads=(0.3, 0.3), hold=50),
    Plant("column", column, _purities, (0,) * 5, ("top", "bottom"), ("reflux", "steam"),
          period=60, unit=60, delays=((0, 1), (1, 3), (0, 7)),
          action=(1.95, 1.71), low=(1.4, 1.3), high=(2.5, 2.1), noise=0.02, quantum=0.01,
          step=0.05, swing=(0.7, 0.6), kp=(0.1, -0.04), ti=(900, 1200), error=0.1, move=0.004,
          loads=(0.05,), hold=60),
]
if importlib.util.find_spec("tclab"):
    _PLANTS.append(
        TCLab("tclab", None, lambda x: x[2:3], (21,) * 4, ("T1",), ("Q1",), period=10,
              action=50, low=0, high=100, noise=0.043, quantum=0.3223, step=20, swing=8,
              kp=1.5, ti=160, error=1, move=2, loads=(15,))
    )
# fmt: on
NONLINEAR_PLANTS = {plant.name: plant for plant in _PLANTS}
