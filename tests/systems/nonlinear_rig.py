"""Logs a nonlinear plant, runs controllers on it, and says how they did."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, signal

import lqinfer as lq

LOGGINGS = ("steps", "pi", "quiet")
STYLES = {"gentle": 1, "aggressive": 10}  # the move that is tolerated, over the plant's `move`
RUN_HOLD, RUN_LEVELS = 120, (0.5, -0.3, -0.8, 0.8, 0)
CALM_HOLD, CALM_LEVELS = 300, (0.8, -0.8)
_PER_LOOP = "action low high noise quantum step swing kp ti error move".split()  # noqa: SIM905


@dataclass
class Plant:
    """Differential equations with sensors, loads, limits and the PI that runs them today.

    Action i is paired with reading i, and the fields from `action` to `move` have an entry for each
    such loop. Times are in seconds, and the equations' own unit of time is `unit` seconds.
    """

    name: str
    rates: Callable  # (state, delayed actions, loads, age) -> d state / dt, on numbers or arrays
    output: Callable  # state -> the readings without noise
    near: tuple  # a state near the operating point
    readings: tuple
    actions: tuple
    period: float
    action: np.ndarray  # at the operating point
    low: np.ndarray
    high: np.ndarray
    noise: np.ndarray
    quantum: np.ndarray
    step: np.ndarray  # a step test moves the action up to this far either way
    swing: np.ndarray  # and set points move up to this far, which is about as far as that leads
    kp: np.ndarray
    ti: np.ndarray
    error: np.ndarray  # the error and the move that a gentle cost weighs alike
    move: np.ndarray
    loads: tuple  # standard deviations. Each wanders, with a memory of 200 steps
    hold: int = 40  # the mean number of steps between changes in a log
    unit: float = 1
    substeps: int = 1
    delays: tuple = ()  # (action, steps) for each entry of the delayed actions; by default none
    measured: tuple = ()  # the name of the first load, if it is logged
    daily: float = 0  # the amplitude of the first load's daily cycle
    stable: bool = True

    def __post_init__(self):
        for field in _PER_LOOP:
            setattr(self, field, np.full(len(self.actions), getattr(self, field), dtype=float))
        self.delays = self.delays or tuple((i, 0) for i in range(len(self.actions)))

    @property
    def limits(self):
        return self.low, self.high

    @property
    def pairs(self):
        return dict(zip(self.actions, self.readings, strict=True))

    @cached_property
    def target(self):
        """The readings at the operating point."""
        return np.array(self.output(self.rest(1)))

    def rest(self, age):
        """The steady state under `action`. The age is 0 when a log begins, and 1 when it ends."""
        u, loads = [self.action[i] for i, _ in self.delays], np.zeros(len(self.loads))
        return list(optimize.fsolve(lambda x: self.rates(x, u, loads, age), self.near))

    def cost(self, style):
        return lq.QuadraticCost(
            Q=np.diag(self.error**-2),
            R=np.zeros((len(self.actions),) * 2),
            R_move=np.diag((STYLES[style] * self.move) ** -2),
            horizon=None,
            x_target=self.target,
            u_target=self.action,
        )

    @property
    def baseline(self):
        """Today's PI, as `assess` takes it."""
        one, ki = np.eye(len(self.kp)), self.kp * self.period / self.ti
        return lq.LinearLaw(one, -np.diag(ki), one, -np.diag(self.kp), offset=self.action)

    def log(self, how, seed, rows=1500):
        """Logs of "steps" in the action, "pi" with set-point moves, or "quiet" at one set point.

        An unstable plant gets its steps added to the action of its PI.
        """
        if how not in LOGGINGS:
            raise ValueError(f"how must be one of {LOGGINGS}")
        rng = np.random.default_rng([seed, 0, *self.name.encode()])
        levels = np.column_stack([_levels(rng, rows, self.hold) for _ in self.actions])
        targets = self.target + self.swing * levels * (how == "pi")
        pi = self._pid(self.kp, self.ti, 0 * self.kp)
        steps = iter(self.step * levels * (how == "steps"))

        def act(y, r, w):
            return next(steps) + (self.action if how == "steps" and self.stable else pi(y, r, w))

        loads, noise = self._chance(rng, rows)
        _, y, u = self._simulate(act, targets, loads, noise, np.linspace(0, 1, rows))
        logged = {"disturbances": loads[:, :1], "disturbance_names": self.measured}
        return lq.Trajectories(
            y, u, self.readings, self.actions, period=self.period, **logged if self.measured else {}
        )

    def run(self, controller, seed, within=None):
        """A `Controller` on the plant, from the end of its log, over set-point steps and loads.

        A seed gives every controller the same loads and noise. Set points stay in the range of the
        logs `within`, if those are given.
        """
        controller = copy.deepcopy(controller)

        def begin():
            controller.reset(self.action)
            held = None

            def act(y, r, w):
                nonlocal held
                if held != (held := r.tolist()):
                    with warnings.catch_warnings(action="ignore"):
                        controller.target = r
                return controller.step(y, w if self.measured else None)

            return act

        return self.run_law(begin, seed, within)

    def run_baseline(self, seed, within=None):
        return self.run_pid(self.kp, self.ti, seed=seed, within=within)

    def run_pid(self, kp, ti, td=0, *, seed, within=None, filter_ratio=10):
        """ISA settings (loops,), or a batch (n, loops), with the derivative on the reading."""
        kp, ti, td = np.broadcast_arrays(*(np.asarray(v, dtype=float) for v in (kp, ti, td)))
        return self.run_law(
            lambda: self._pid(kp, ti, td, filter_ratio), seed, within, kp.shape[:-1]
        )

    def run_law(self, begin, seed, within=None, batch=()):
        """`begin()` gives a fresh act(readings (*batch, d), set point, disturbances) -> actions."""
        ends = -np.inf, np.inf
        if within is not None:
            ends = np.quantile(within.to_frame()[list(self.readings)], [0.02, 0.98], axis=0)

        def targets(levels, hold):
            each = np.column_stack([np.roll(levels, i) for i in range(len(self.readings))])
            return np.clip(self.target + np.repeat(each, hold, axis=0) * self.swing, *ends)

        def calm():
            r = targets(CALM_LEVELS, CALM_HOLD)
            loads, ages = np.zeros((len(r), len(self.loads))), np.ones(len(r))
            return self._simulate(begin(), r, loads, None, ages, batch)

        r = targets(RUN_LEVELS, RUN_HOLD)
        rng = np.random.default_rng([seed, 1, *self.name.encode()])
        loads, noise = self._chance(rng, len(r))
        y, _, u = self._simulate(begin(), r, loads, noise, np.linspace(1, 1.4, len(r)), batch)
        return Run(self, r, y, u, calm)

    def advance(self, x, u, loads, age):
        """The state one period on, by the classical Runge-Kutta rule."""
        h, f = self.period / self.unit / self.substeps, self.rates
        for _ in range(self.substeps):
            a = f(x, u, loads, age)
            b = f([v + h / 2 * k for v, k in zip(x, a, strict=True)], u, loads, age)
            c = f([v + h / 2 * k for v, k in zip(x, b, strict=True)], u, loads, age)
            d = f([v + h * k for v, k in zip(x, c, strict=True)], u, loads, age)
            slopes = zip(x, a, b, c, d, strict=True)
            x = [v + h / 6 * (i + 2 * (j + k) + m) for v, i, j, k, m in slopes]
        return x

    def _chance(self, rng, rows):
        memory = 1 - 1 / 200
        shocks = rng.standard_normal((rows, len(self.loads))) * self.loads
        loads = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks, axis=0)
        loads[:, 0] += self.daily * np.sin(2 * np.pi * np.arange(rows) * self.period / 86400)
        return loads, rng.standard_normal((rows, len(self.readings))) * self.noise

    def _pid(self, kp, ti, td, filter_ratio=10):
        integral, smooth = self.action, None
        ki, lag = kp * self.period / ti, td / filter_ratio + self.period

        def act(y, r, w):
            nonlocal integral, smooth
            slope = (y - (smooth := y if smooth is None else smooth)) / lag
            smooth = smooth + self.period * slope
            u = integral + kp * (r - y - td * slope)
            integral = np.minimum(np.maximum(integral + ki * (r - y), self.low), self.high)
            return u

        return act

    def _simulate(self, act, targets, loads, noise, ages, batch=()):
        """The true readings, the measured ones and the actions, each (steps, *batch, loops)."""
        x = [np.full(batch, v) if batch else float(v) for v in self.rest(ages[0])]
        true, seen, applied = np.empty((3, len(targets), *batch, len(self.actions)))
        # An action is held for as long as its delay. Until then the plant gets the one before.
        past = [self.action.tolist()] * max(steps for _, steps in self.delays)
        # Sensors have a range, so that a plant that has run away still gives readings.
        bottom, top = self.target - 100 * self.swing, self.target + 100 * self.swing
        with np.errstate(all="ignore"):
            for t, (load, age) in enumerate(zip(loads.tolist(), ages.tolist(), strict=True)):
                true[t].T[:] = self.output(x)
                y = true[t]
                if noise is not None:
                    y = np.rint((y + noise[t]) / self.quantum) * self.quantum
                seen[t] = y = np.fmax(np.fmin(y, top), bottom)
                u = act(y, targets[t], loads[t, :1])
                applied[t] = u = np.minimum(np.maximum(u, self.low), self.high)
                past.append(u.T if batch else u.tolist())
                x = self.advance(x, [past[-1 - steps][i] for i, steps in self.delays], load, age)
        return true, seen, applied


@dataclass
class Run:
    """What a controller did. For a batch, each answer has an entry for each member."""

    plant: Plant
    targets: np.ndarray
    readings: np.ndarray  # without the sensors' noise
    actions: np.ndarray
    calm: Callable  # runs the loop again without noise, rounding or loads

    @property
    def errors(self):
        return (self.readings.swapaxes(0, -2) - self.targets).swapaxes(0, -2)

    def cost(self, cost):
        """The mean over the steps, with errors taken from the set point of the moment."""
        moves = np.diff(self.actions - self.plant.action, axis=0, prepend=0)
        terms = (self.errors, cost.Q), (self.actions - self.plant.action, cost.R)
        total = 0
        for v, weight in (*terms, (moves, cost.R_move)):
            weight = np.reshape(weight, (v.shape[-1],) * 2)
            total = total + np.einsum("t...i,ij,t...j->...", v, weight, v) / len(v)
        return np.nan_to_num(total, nan=np.inf, posinf=np.inf)

    @property
    def diverged(self):
        """A reading got five swings from its set point, or ended a hold over two swings away."""
        away = np.abs(self.errors) / self.plant.swing
        at_the_end = away.reshape(-1, RUN_HOLD, *away.shape[1:])[:, -20:].min(axis=1)
        return ~((away < 5).all(axis=(0, -1)) & (at_the_end < 2).all(axis=(0, -1)))

    @cached_property
    def rang(self):
        """The loop keeps swinging with nothing to drive it, which no baseline here does.

        Without noise, rounding or loads, a high and a low set point are each held for 300 steps. In
        the last 100 a reading or an action still goes both up and down by over 5% of its `swing` or
        `step`, and by over half as much as in the 100 before.
        """
        y, _, u = self.calm()
        z = np.concatenate([y / self.plant.swing, u / self.plant.step], axis=-1)
        z = z.reshape(len(CALM_LEVELS), 3, CALM_HOLD // 3, *z.shape[1:])
        rise = (z - np.minimum.accumulate(z, axis=2)).max(axis=2)
        fall = (np.maximum.accumulate(z, axis=2) - z).max(axis=2)
        _, before, last = np.minimum(rise, fall).swapaxes(0, 1)
        return ((last > 0.05) & (last > before / 2)).any(axis=(0, -1))

    def outcome(self, cost, baseline):
        """Of one run, against the baseline's run with the same seed."""
        if self.diverged:
            return "diverges"
        if self.rang:
            return "rings"
        return "costly" if self.cost(cost) > 2 * baseline.cost(cost) else "good"


def _levels(rng, rows, hold):
    """Steps between 0.3 and 1 either way, mostly to the other side, at uneven intervals."""
    n = 2 * rows // hold + 2
    sides = np.cumprod(rng.choice([-1, 1], n, p=[0.75, 0.25]))
    lengths = rng.integers(hold // 2, 3 * hold // 2 + 1, n)
    return np.repeat(sides * rng.uniform(0.3, 1, n), lengths)[:rows]
