"""Optimal policies and their costs where each plant has a stage cost of its own.

A form W gives the cost [s, u]'W [s, u], for s = [x, e] as in `Plants.homogeneous`. It need not be
semidefinite, and the last state costs nothing.
"""

from __future__ import annotations

import numpy as np

from lqinfer.control.dynamics import Plants
from lqinfer.control.linalg import lyapunov, solve_each, spectral_radius, unit_diagonal
from lqinfer.control.policy import Randomness
from lqinfer.support.types import Array

_MOST_IMPROVEMENTS = 40


def finite_optima(plants: Plants, forms: Array, horizon: int) -> Array:
    """Gains (n, T, p, d + e) on s; NaN where the cost is not convex in some stage's action."""
    steps, gains = np.concatenate(plants.homogeneous(), axis=-1), []
    values = np.zeros_like(forms[:, : steps.shape[2], : steps.shape[2]])
    with np.errstate(all="ignore"):
        for t in reversed(range(horizon)):
            total = _backed_up(forms, steps[:, t % steps.shape[1]], values)
            gains.append(_minimizer(total, steps.shape[2]))
            values = _closed(total, gains[-1])
    return np.stack(gains[::-1], axis=1)


def stationary_optima(plants: Plants, forms: Array, start: Array) -> Array:
    """Policy iteration from stabilizing gains (n, 1, p, d + e); NaN where it finds no optimum."""
    step, gain = np.concatenate(plants.homogeneous(), axis=-1)[:, 0], start[:, 0]
    with np.errstate(all="ignore"):
        for _ in range(_MOST_IMPROVEMENTS):
            values = _stationary_values(forms, step, gain, plants.A.shape[-1])
            gain, before = _minimizer(_backed_up(forms, step, values), step.shape[1]), gain
            moving = np.abs(gain - before).max(axis=(1, 2)) > 1e-7 * np.abs(gain).max(axis=(1, 2))
            if not moving.any():
                break
    return np.where(moving[:, None, None], np.nan, gain)[:, None]


def form_costs(
    plants: Plants, forms: Array, policies: Array, randomness: Randomness, horizon: int | None
) -> Array:
    """As `expected_costs`; with no horizon, the cost per step."""
    steps, d = np.concatenate(plants.homogeneous(), axis=-1), plants.A.shape[-1]
    # A given policy may leave out the disturbances.
    policies = np.pad(policies, [(0, 0)] * 3 + [(0, steps.shape[2] - policies.shape[3])])
    noise, total = randomness.noise, np.zeros(len(forms))
    with np.errstate(all="ignore"):
        if horizon is None:
            values = _stationary_values(forms, steps[:, 0], policies[:, 0], d)
        else:
            values = np.zeros_like(forms[:, : steps.shape[2], : steps.shape[2]])
        for t in reversed(range(horizon or 1)):
            total += (values[:, :d, :d] * noise[:, t % noise.shape[1]]).sum(axis=(1, 2))
            values = _backed_up(forms, steps[:, t % steps.shape[1]], values)
            values = _closed(values, policies[:, t])
        total += values[:, d, d]
        if horizon is not None:
            mean, cov, _ = randomness
            second = cov + mean[:, :, None] * mean[:, None]
            total += (values[:, :d, :d] * second).sum(axis=(1, 2))
            total += 2 * (values[:, d, :d] * mean).sum(axis=1)
    return np.where(np.isnan(total), np.inf, total)


def _backed_up(forms: Array, step: Array, values: Array) -> Array:
    return forms + step.mT @ values @ step


def _feedback(gain: Array) -> Array:
    """The map from s to [s, u]."""
    n, _, width = gain.shape
    return np.concatenate([np.broadcast_to(np.eye(width), (n, width, width)), -gain], axis=1)


def _closed(forms: Array, gain: Array) -> Array:
    loop = _feedback(gain)
    values = loop.mT @ forms @ loop
    return (values + values.mT) / 2


def _minimizer(forms: Array, width: int) -> Array:
    M = forms[:, width:, width:]
    convex = np.asarray(np.isfinite(M).all(axis=(1, 2)))
    convex[convex] = np.linalg.eigvalsh(unit_diagonal(M[convex])[0])[:, 0] > 1e-10
    M = np.where(convex[:, None, None], M, np.eye(M.shape[-1]))
    return np.where(convex[:, None, None], solve_each(M, forms[:, width:, :width]), np.nan)


def _stationary_values(forms: Array, step: Array, gain: Array, d: int) -> Array:
    """P under a gain, with its block on e left at zero; NaN where the gain does not stabilize."""
    loop, cost = step @ _feedback(gain), _closed(forms, gain)
    stable = spectral_radius(loop[:, :d, :d])[:, None, None] < 1
    back = np.where(stable, loop[:, :d, :d].mT, 0.0)
    values = np.zeros_like(cost)
    values[:, :d, :d] = P = lyapunov(back, cost[:, :d, :d])
    cross = solve_each(np.eye(d) - back, cost[:, :d, d:] + back @ P @ loop[:, :d, d:])
    values[:, :d, d:], values[:, d:, :d] = cross, cross.mT
    return np.where(stable, values, np.nan)
