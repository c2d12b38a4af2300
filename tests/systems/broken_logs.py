"""Plants, ways of logging them, and faults of any size, on which to try the checks."""

import warnings
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

import lqinfer as lq


@dataclass(frozen=True)
class Rig:
    """x' = A x + B u + noise, logged under u = -feedback x + exploration.

    The last `hidden` states are not read, and the others with noise of `sensor_noise`.
    """

    A: np.ndarray
    B: np.ndarray
    noise: float
    episodes: int
    steps: int
    R: float = 1.0
    horizon: int | None = None
    feedback: float = 0.0
    hold: int = 1
    tails: float | None = None
    action_noise: float = 0.0
    level: float = 0.0
    hidden: int = 0
    sensor_noise: float = 0.0

    @property
    def n_sensors(self):
        return len(self.A) - self.hidden

    @property
    def cost(self):
        d, p = self.n_sensors, self.B.shape[1]
        return lq.QuadraticCost(Q=np.eye(d), R=self.R * np.eye(p), horizon=self.horizon)

    def gain(self, delay=0):
        """The first stage's optimal gain on x. With a delay, the actions in transit are states."""
        (d, p), n = self.B.shape, len(self.A) + delay * self.B.shape[1]
        table, Q = np.zeros((n, p + n)), np.zeros((n, n))
        table[:d, p : p + d], Q[:d, :d] = self.A, np.eye(d)
        actions = np.r_[:p, p + d : p + n]
        table[:d, actions[-p:]], table[np.arange(d, n), actions[:-p]] = self.B, 1
        cost = lq.QuadraticCost(Q=Q, R=self.cost.R, horizon=self.horizon)
        return lq.solve_riccati(lq.LinearDynamics(table[:, p:], table[:, :p]), cost).gain[0, :, :d]

    def step_response(self, steps, delay=0):
        levels = [0 * self.B] * (1 + delay)
        while len(levels) <= steps:
            levels.append(self.A @ levels[-1] + self.B)
        return np.array(levels[1:])[:, : self.n_sensors]

    def run(self, rng, applied=None, drift=0.0):
        """Readings and commands. Without feedback, `applied(commands)` may act in their place."""
        (d, p), m, T = self.B.shape, self.episodes, self.steps
        x = np.zeros((m, T + 1, d))
        x[:, 0] = rng.normal(size=(m, d))
        u = rng.normal(size=(m, T, p))
        if self.hold > 1:
            u = np.sign(u).repeat(self.hold, axis=1)[:, :T]
        if self.tails:
            noise = rng.standard_t(self.tails, (m, T, d)) * np.sqrt(1 - 2 / self.tails)
        else:
            noise = rng.normal(size=(m, T, d))

        def push(u, noise):
            return u @ self.B.T + self.noise * (1 + self.action_noise * abs(u[..., :1])) * noise

        read = self.n_sensors
        errors = np.zeros((m, T + 1, read))
        if self.sensor_noise:
            errors = self.sensor_noise * rng.normal(size=errors.shape)
        K = self.feedback * self.gain()[:, :read] if self.feedback else None
        x[:, 1:] = drift + (0 if self.feedback else push(applied(u) if applied else u, noise))
        for t in range(T):
            x[:, t + 1] += x[:, t] @ self.A.T
            if self.feedback:
                u[:, t] -= (x[:, t, :read] + errors[:, t]) @ K.T
                x[:, t + 1] += push(u[:, t], noise[:, t])
        return x[..., :read] + errors + self.level, u

    def passed(self):
        """The share of the log that lies before each step."""
        total = self.episodes * self.steps
        return np.arange(total).reshape(self.episodes, -1, 1) / total

    def in_episodes(self, count):
        """One record as this many episodes; episodes as they are."""
        return self if self.episodes > 1 else self.but(episodes=count, steps=self.steps // count)

    def but(self, **changes):
        return replace(self, **changes)


_PAPER = lq.benchmark_system().dynamics
RIGS = {
    "S": Rig(np.array([[0.9]]), np.array([[0.5]]), 0.5, 1, 2000),
    "V": Rig(np.array([[0.8, 0.2], [-0.1, 0.7]]), np.array([[0.5], [1.0]]), 0.5, 50, 20, 0.1, 5),
    "P": Rig(_PAPER.A, _PAPER.B, 0.5, 100, 10, 0.5, 10),
}
# For models of hidden state. In H the action reaches the one sensor only through the other state.
_CHAIN = np.array([[0.9, 0.2], [-0.1, 0.8]]), np.array([[0.0], [0.5]])
HIDDEN_RIGS = {
    "S": RIGS["S"].but(sensor_noise=0.25),
    "V": RIGS["V"].but(sensor_noise=0.25),
    "H": Rig(*_CHAIN, 0.1, 1, 1500, horizon=20, hidden=1, sensor_noise=0.1),
}


@dataclass(frozen=True)
class Broken:
    """A faulty log and its plant. The advice leads to a `cured` log, or to the options `cure`."""

    x: np.ndarray
    u: np.ndarray
    plant: Rig
    delay: int = 0
    cured: tuple | None = None
    cure: dict = field(default_factory=dict)


def codes(rig, size, rng, code=-999.0):
    """`size` readings of the first state are replaced by a code."""
    x, u = rig.run(rng)
    x[..., 0].flat[rng.choice(x[..., 0].size, size, replace=False)] = code
    return Broken(x, u, rig, cure={"na_values": {"x0": [code]}})


def zeros(rig, size, rng):
    """The same, with a code that lies among the true readings."""
    return codes(rig, size, rng, code=0.0)


def action_codes(rig, size, rng):
    """`size` of the first action's values are replaced by a code."""
    x, u = rig.run(rng)
    u[..., 0].flat[rng.choice(u[..., 0].size, size, replace=False)] = -999
    return Broken(x, u, rig, cure={"na_values": {"u0": [-999]}})


def spikes(rig, size, rng):
    """One reading in 200 is off by about `size` times the noise."""
    x, u = rig.run(rng)
    hit = rng.random(x.shape[:2]) < 0.005
    x[hit, 0] += (
        size * rig.noise * rng.uniform(0.7, 1.3, hit.sum()) * rng.choice([-1, 1], hit.sum())
    )
    return Broken(x, u, rig)


def wrapped(rig, size, rng):
    """The first state is an angle in degrees of which the share `size` lies beyond 360."""
    x, u = rig.run(rng)
    x[..., 0] = (x[..., 0] - np.quantile(x[..., 0], 1 - size)) % 360
    return Broken(x, u, rig, cure={"angles": {"x0": 360}})


def dead_time(rig, size, rng):
    """Actions take effect `size` steps late."""
    x, u = rig.run(rng, applied=lambda u: np.pad(u, [(0, 0), (size, 0), (0, 0)])[:, :-size])
    return Broken(x, u, rig, size, cure={"delay": size})


def shifted(rig, size, rng):
    """Each action stands on the row that it led to, and is held for `size` steps."""
    x, u = rig.but(hold=size, steps=rig.steps + 1).run(rng)
    return Broken(x[:, 1:], u[:, :-1], rig, cure={"action_shift": 1})


def change(rig, size, rng):
    """B loses the share `size` midway. The later plant is the one wanted."""
    x, u = rig.run(rng, applied=lambda u: u * (1 - size * (rig.passed() >= 0.5)))
    k, t = rig.episodes // 2, rig.steps // 2 * (rig.episodes == 1)
    return Broken(x, u, rig.but(B=rig.B * (1 - size)), cured=(x[k:, t:], u[k:, t:]))


def decline(rig, size, rng):
    """B loses the share `size` steadily."""
    x, u = rig.run(rng, applied=lambda u: u * (1 - size * rig.passed()))
    return Broken(x, u, rig.but(B=rig.B * (1 - size)))


def drift(rig, size, rng):
    """Each episode has a drift of about `size` times the noise."""
    rig = rig.in_episodes(20)
    own = size * rig.noise * rng.normal(size=(rig.episodes, 1, len(rig.A)))
    x, u = rig.run(rng, drift=own)
    return Broken(x, u, rig, cured=(x, u, own.repeat(rig.steps, axis=1)))


def offsets(rig, size, rng):
    """In each episode the sensors are off by about `size` times the noise."""
    rig = rig.in_episodes(20)
    x, u = rig.run(rng)
    own = size * rig.noise * rng.normal(size=(rig.episodes, 1, rig.n_sensors))
    return Broken(x + own, u, rig, cured=(x, u))


def stuck(rig, size, rng):
    """The first sensor freezes for the share `size` of the log."""
    x, u = rig.run(rng)
    emptied = x.copy()
    if rig.episodes > 1:
        where = rng.choice(rig.episodes, max(1, round(size * rig.episodes)), replace=False)
        x[where, :, 0], emptied[where] = x[where, :1, 0], np.nan
    else:
        start = rng.integers(rig.steps // 2)
        where = slice(start, start + round(size * rig.steps))
        x[0, where, 0], emptied[0, where] = x[0, start, 0], np.nan
    return Broken(x, u, rig, cured=(emptied, u))


def clipped(rig, size, rng):
    """The actuator clips at `size`, and the command is logged."""
    x, u = rig.run(rng, applied=lambda u: u.clip(-size, size))
    return Broken(x, u, rig, cured=(x, u.clip(-size, size)))


def saturating(rig, size, rng):
    """The sensors read c tanh(x / c), where c is `size` times the noise."""
    (x, u), size = rig.run(rng), size * rig.noise
    return Broken(size * np.tanh(x / size), u, rig)


def noisy(rig, size, rng):
    """The sensors have `size` times the plant's noise."""
    x, u = rig.run(rng)
    x += size * rig.noise * rng.normal(size=x.shape)
    return Broken(x, u, rig, cure={"hidden": True})


def copied_episodes(rig, size, rng):
    """The first share `size` of the log is passed again."""
    rig = rig.in_episodes(10)
    x, u = rig.run(rng)
    k = round(size * rig.episodes)
    return Broken(np.vstack([x, x[:k]]), np.vstack([u, u[:k]]), rig, cured=(x, u))


def copied_rows(rig, size, rng):
    """The share `size` of the rows is written twice."""
    x, u = rig.run(rng)
    rows = np.arange(rig.steps)
    twice = max(1, round(size * rig.steps))
    hit = rng.random(rig.episodes) < size * rig.steps / twice
    order = np.array(
        [
            np.sort(np.r_[rows, rng.choice(rows, twice) if own else [rig.steps] * twice])
            for own in hit
        ]
    )[:, : rig.steps + 1]
    x_logged = np.take_along_axis(x, order[..., None], axis=1)
    u_logged = np.take_along_axis(u, order[:, :-1, None], axis=1)
    return Broken(x_logged, u_logged, rig, cured=(x, u))


# The name of each fault, its sizes, and the check that should name it.
FAULTS = {
    "Code -999, in 1 to 20 readings": (codes, (1, 2, 5, 20), "bad values"),
    "Code 0 among true readings, in 5 to 100": (zeros, (5, 15, 40, 100), "bad values"),
    "Code -999, in 1 to 20 actions": (action_codes, (1, 2, 5, 20), "bad values"),
    "Spikes of 5 to 100 noise sd": (spikes, (5, 10, 25, 100), "bad values"),
    "An angle, wrapped in 0.1% to 50% of rows": (
        wrapped,
        (0.001, 0.02, 0.15, 0.5),
        "wrapped angle",
    ),
    "Dead time of 1 to 4 steps": (dead_time, (1, 2, 3, 4), "dead time"),
    "Actions on the next row, held 1 to 8 steps": (shifted, (1, 2, 4, 8), "shifted actions"),
    "B drops midway by 5% to 50%": (change, (0.05, 0.1, 0.2, 0.5), "plant change"),
    "B falls steadily by 10% to 70%": (decline, (0.1, 0.2, 0.4, 0.7), "plant change"),
    "Episode drifts of 0.1 to 1 noise sd": (drift, (0.1, 0.2, 0.4, 1.0), "episode drift"),
    "Sensor offsets of 0.3 to 3 noise sd": (offsets, (0.3, 0.7, 1.5, 3.0), "episode drift"),
    "A sensor stuck for 1% to 30%": (stuck, (0.01, 0.04, 0.1, 0.3), "stuck sensor"),
    "Actions clipped at 2.5 to 1": (clipped, (2.5, 2.0, 1.5, 1.0), "nonlinearity"),
    "Sensors read c tanh(x / c), c 24 to 4 noise sd": (saturating, (24, 12, 8, 4), "nonlinearity"),
    "Sensor noise of 0.15 to 1.2 noise sd": (noisy, (0.15, 0.3, 0.6, 1.2), "correlated residuals"),
    "10% to 100% of episodes copied": (copied_episodes, (0.1, 0.2, 0.5, 1.0), "repeated episodes"),
    "1% to 30% of rows copied": (copied_rows, (0.01, 0.03, 0.1, 0.3), "repeated rows"),
}

# Ways of logging that break nothing.
CLEAN = {
    "Plain": {},
    "Feedback": {"feedback": 1.0},
    "Heavy tails, t(4)": {"tails": 4},
    "Actions held for 5 steps": {"hold": 5},
    "All three": {"feedback": 1.0, "tails": 4, "hold": 5},
}


def as_logs(x, u, w=None, **options):
    """Through a table, so that values may be missing and the reader's options apply."""
    inputs = [np.pad(part, [(0, 0), (0, 1), (0, 0)], "edge") for part in (u, w) if part is not None]
    names = [
        [f"{role}{j}" for j in range(part.shape[-1])]
        for role, part in zip("xuw", [x, *inputs], strict=False)
    ]
    values = np.concatenate([x, *inputs], axis=-1)
    frame = pd.DataFrame(values.reshape(-1, values.shape[-1]), columns=sum(names, []))
    frame["run"] = np.arange(len(x)).repeat(x.shape[1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lq.LQInferWarning)
        known = names[2] if w is not None else None
        return lq.Trajectories.from_frame(frame, *names[:2], "run", disturbances=known, **options)
