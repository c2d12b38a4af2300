"""Logs that cannot identify their plant, ordinary ones that look like them, and a historian's."""

import numpy as np
from scipy.signal import lfilter

import lqinfer as lq

SECOND_ORDER = [0, 0.1, 0.05], [1, -1.5, 0.56]
FOURTH_ORDER = [0, 0.02, 0.01], np.poly([0.9, 0.7, 0.6 + 0.5j, 0.6 - 0.5j]).real


def logged(y, u, step=None):
    """Rounded to `step`, which may also be a type of float."""
    y, u = (np.reshape(column, (len(y), -1)) for column in (y, u))
    if step:
        y, u = (v.astype(step) if callable(step) else step * np.round(v / step) for v in (y, u))
    return lq.Trajectories(y, u[:-1])


def regulated(seed, rows=3000, kd=0.0, smoothing=0.0, limit=np.inf, target=0.0, dither=0.0):
    """x' = 0.9 x + 0.5 (u + load), under u = 0.5 e + 0.05 sum(e) and a filtered derivative."""
    rng = np.random.default_rng(seed)
    load = lfilter([0.05], [1, -0.98], rng.normal(size=rows))
    y, u = 0.05 * rng.normal(size=rows), dither * rng.normal(size=rows)
    x = total = last = rate = 0.0
    for t, wanted in enumerate(np.broadcast_to(target, rows)):
        y[t] += x
        miss = wanted - y[t]
        total, rate, last = total + miss, smoothing * rate + (1 - smoothing) * (miss - last), miss
        u[t] = min(max(u[t] + 0.5 * miss + 0.05 * total + kd * rate, -limit), limit)
        x = 0.9 * x + 0.5 * (u[t] + load[t])
    return y, u


def driven(seed, u, plant=SECOND_ORDER, sensor=0.05):
    return lfilter(*plant, u) + sensor * np.random.default_rng(seed).normal(size=len(u)), u


def sines(*frequencies, rows=1000):
    return sum(np.sin(w * np.arange(rows) + k) for k, w in enumerate(frequencies))


def compressed(y, within):
    """Straight lines between stored points, each as long as stays `within` of the readings."""
    stored, low, high = [0], -np.inf, np.inf
    for t in range(1, len(y)):
        if not low <= (y[t] - y[stored[-1]]) / (t - stored[-1]) <= high:
            stored, low, high = [*stored, t - 1], -np.inf, np.inf
        rise, run = y[t] - y[stored[-1]], t - stored[-1]
        low, high = max(low, (rise - within) / run), min(high, (rise + within) / run)
    stored.append(len(y) - 1)
    return np.interp(np.arange(len(y)), stored, y[stored])
