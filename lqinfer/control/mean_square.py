"""The long run of a loop whose coefficients are drawn anew at each step."""

from __future__ import annotations

import numpy as np

from lqinfer.control.linalg import (
    packed,
    packed_places,
    solve_each,
    spectral_radius,
    unit_diagonal,
    upper_triangle,
)
from lqinfer.control.stages import StageCosts
from lqinfer.support.types import Array

# A channel's response is followed for two to this power steps.
_DOUBLINGS = 8


def mean_square_radii(loops: Array, weights: Array) -> Array:
    """The factor by which the state's root mean square grows in a step. Under 1 is stable.

    `loops` is (plant, node, n, n), and `weights` (plant, node).
    """
    return np.sqrt(spectral_radius(_on_moments(loops, weights)))


def radii_of_channels(closed: Array, effects: Array, signals: Array, plain: Array) -> Array:
    """The same for wide loops, in which k `signals` (plant, k, w) each meet a random gain.

    `effects` (plant, n, k) move the first n states, and `plain` are the radii without them. At the
    radius, the energy that the channels hand round the loop just keeps itself up.
    """
    (size, w, _), k, scale = closed.shape, effects.shape[-1], np.maximum(plain, 0.01)[:, None, None]
    states, power = np.pad(effects, [(0, 0), (0, w - effects.shape[1]), (0, 0)]), closed / scale
    for _ in range(_DOUBLINGS):
        states, power = np.concatenate([states, power @ states], axis=-1), power @ power
    energy = np.square(signals @ states / scale).reshape(size, k, -1, k).swapaxes(1, 2)
    energy, steps = energy.reshape(size, -1, k * k), np.arange(1, 2**_DOUBLINGS + 1)
    # By bisection, on the logarithm of the radius over the plain one.
    low, width = np.zeros(size), 8.0
    for _ in range(20):
        width /= 2
        handed = np.exp(-2 * (low + width)[:, None, None] * steps) @ energy
        kept = solve_each(np.eye(k) - handed.reshape(size, k, k), np.ones((size, k, 1)))
        low += width * ~(kept > 0).all(axis=(1, 2))
    return np.asarray(scale[:, 0, 0] * np.exp(low))


def policy_iteration(
    tables: Array,
    weights: Array,
    moments: tuple[Array, Array],
    n: int,
    cost: StageCosts,
    gains: Array,
    most_steps: int,
) -> tuple[Array, Array]:
    """Improved gains (plant, p, w) and their costs per step, which are infinite if unstable.

    `tables` are the nodes' [A, B] on the w entries of [x, e], of which x has n. `moments` are the
    second moments of the first state and of the noise. `cost` is homogeneous.
    """
    (first, noise), discount, w = moments, cost.discount, gains.shape[-1]
    rows, columns = upper_triangle(w)
    free, inner = rows < n, np.flatnonzero(columns < n)
    W = np.block([[cost.Q[0], cost.N[0]], [cost.N[0].T, cost.R[0]]])
    for step in range(most_steps + 1):
        closing = np.concatenate([np.broadcast_to(np.eye(w), (len(gains), w, w)), -gains], axis=1)
        loops, stage = tables @ closing[:, None], closing.mT @ W @ closing
        leak = np.eye(len(rows)) - discount * _on_moments(loops.mT, weights)
        # The block of P on e alone moves no gain, and is left at zero.
        values = np.zeros((len(gains), len(rows), 1))
        values[:, free] = solve_each(leak[:, free][..., free], packed(stage)[:, free, None])
        P = values[:, packed_places(w), 0]
        if step == 0 or step == most_steps:
            stable = _is_stable(leak[:, inner][..., inner], n)
        ahead = (tables.mT @ (P[:, None] * weights[..., None, None] @ tables)).sum(axis=1)
        whole = W + discount * ahead
        if step == most_steps:
            break
        better = solve_each(whole[:, w:, w:], whole[:, w:, :w])
        settled = np.abs(better - gains).max(axis=0, where=stable[:, None, None], initial=0)
        gains = np.where(stable[:, None, None], better, gains)
        if not (settled > 1e-9 * np.abs(gains).max(axis=0)).any():
            return policy_iteration(tables, weights, moments, n, cost, gains, 0)
    constant = (closing.mT @ whole @ closing)[:, n, n]
    costs = constant + (P * (discount * noise + (1 - discount) * first)).sum(axis=(1, 2))
    return gains, np.where(stable, costs, np.inf)


def _on_moments(loops: Array, weights: Array) -> Array:
    """The map S -> E[F S F'], on the upper triangle of S."""
    size, count, n, _ = loops.shape
    flat, (i, j) = loops.reshape(size, count, n * n), upper_triangle(n)
    products = (flat.mT * weights[:, None] @ flat).reshape(size, n, n, n, n)
    a, b = i[:, None], j[:, None]
    return np.asarray(products[:, a, i, b, j] + (i != j) * products[:, a, j, b, i])


def _is_stable(leak: Array, n: int) -> Array:
    """A loop is stable in mean square just when its Lyapunov equation has a positive solution."""
    source = np.broadcast_to(packed(np.eye(n))[:, None], (*leak.shape[:2], 1))
    solution = np.nan_to_num(solve_each(leak, source)[:, packed_places(n), 0], posinf=0, neginf=0)
    return np.asarray(np.linalg.eigvalsh(unit_diagonal(solution)[0])[:, 0] > 0)
