"""The gain that holds an unstable plant while it is explored."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from lqinfer.analysis.excitation import ExcitedLoop
from lqinfer.analysis.plants import reading_scale
from lqinfer.control.cost import QuadraticCost, stage_costs
from lqinfer.control.riccati import optimal_policies
from lqinfer.control.stages import at
from lqinfer.experiments.loop import loops_of
from lqinfer.experiments.start import InitialCondition, at_rest
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.support.types import Array
from lqinfer.support.validation import listing

# Weights on the actions against the readings, each in units of its range, in order of preference.
_EFFORTS = (1.0, 10.0, 100.0, 1e3, 1e5, 0.1, 0.01)
# The share of an action's half range that the gain may spend on one standard deviation of noise.
_FRUGAL = 0.2
_NEARLY_ALL = 0.95
# In a shorter run, the noise of a stable plant has not settled either.
_LONG_RUN = 20


def runs_away(loops: list[ExcitedLoop], steps: int) -> bool:
    """Whether a mode would double, or surely grows. A fitted integrator does neither."""
    growth = loops[0].growth(steps)
    if len(loops[0].A) > 1:
        # Stages that are fitted apart are noisy, and so is their product.
        return growth > np.log(10)
    return growth > np.log(2) or all(loop.growth(steps) > 1e-6 for loop in loops)


def wanders_off(fit: FittedPolicies, loop: ExcitedLoop, state_limits: Array, steps: int) -> bool:
    """Whether noise alone would carry a reading ever further, as it does an integrator's."""
    if loop.growth(steps) < -1:
        return False
    d, room = fit.n_logged_states, (state_limits[1] - state_limits[0]) / 2
    if fit.logged_range is not None:
        room = np.where(np.isinf(room), 4 * np.ptp(fit.logged_range[:, :d], axis=0), room)
    halfway, last = np.sqrt(loop.variances(steps)[[steps // 2, -1], :d])
    return steps >= _LONG_RUN and bool(((last > 1.2 * halfway) & (3 * last > room)).any())


def stabilizing_gain(
    fit: FittedPolicies, start: InitialCondition, limits: Array, steps: int
) -> Array:
    """Of the gains that hold about the most replica plants, one that leaves room to explore."""
    d, half, rated = fit.n_logged_states, (limits[1] - limits[0]) / 2, []
    for gain in _candidates(fit, half):
        loops = loops_of(fit, gain, start)
        if not runs_away(loops, steps) and (len(gain) > 1 or loops[0].growth(steps) < 0):
            held = np.mean([loop.growth(steps) < 0 for loop in loops])
            spent = np.sqrt(loops[0].variances(min(steps, 200))[-1, d:]) / half
            rated.append((held, max(spent.max(), _FRUGAL), gain))
    if not rated:
        raise ValueError(
            "the fitted plant is unstable, and no gain was found that stabilizes it. Give the gain "
            "that holds it today as gain=, or plan short runs with gain=None and episode_length="
        )
    most = max(held for held, _, _ in rated)
    return min((own for own in rated if own[0] > most - 0.03), key=lambda own: own[1])[2]


def offsets(
    fit: FittedPolicies,
    loop: ExcitedLoop,
    gain: Array,
    limits: Array,
    state_limits: Array,
    steps: int,
) -> Array:
    """(steps, p): how far the range of the planned actions must move from the limits.

    The gain then acts about the logged operating point, brought inside the state's limits, and
    as if clipped while the state is far from there.
    """
    d, (n, p) = fit.n_logged_states, loop.B.shape[1:]
    found = np.zeros((steps, p))
    if not gain.any():
        return found
    logged = fit.logged_range
    low, high = [loop.sensors @ loop.mean] * 2 if logged is None else logged[:, :d]
    inset = np.minimum(high - low, (state_limits[1] - state_limits[0]) / 2)
    point = np.where((low <= 0) & (high >= 0), 0.0, (low + high) / 2)
    point = np.clip(point, state_limits[0] + inset, state_limits[1] - inset)
    if point.any():
        found += gain.mean(axis=0) @ at_rest(fit, point)[: gain.shape[-1]]
    middle, reach = limits.mean(axis=0), _NEARLY_ALL * (limits[1] - limits[0]) / 2
    if (np.abs(loop.path(found[None] + middle)[0, :-1, n:-1] - middle) <= reach).all():
        return found
    x = loop.mean
    with np.errstate(all="ignore"):
        for t in range(steps):
            asked = found[t] - at(loop.gain, t) @ x
            applied = np.clip(asked, -reach, reach)
            found[t] += applied - asked
            x = at(loop.A, t) @ x + at(loop.B, t) @ (middle + applied) + at(loop.push, t)
    lost = ~(
        np.abs(asked) <= np.maximum(3 * reach, np.abs(found[0] - at(loop.gain, 0) @ loop.mean))
    )
    if lost.any():
        raise too_weak(listing([fit.names.actions[j] for j in np.flatnonzero(lost)]))
    return found


def too_weak(actions: str) -> ValueError:
    return ValueError(
        f"limits leave {actions} too weak to hold the fitted plant from this start. Widen them, "
        "start nearer to rest with initial_state=, or plan short runs with gain=None and "
        "episode_length="
    )


def _candidates(fit: FittedPolicies, half: Array) -> Iterator[Array]:
    """Gains on the readings come first, since they need no filter to run."""
    n, d, plant = fit.n_states, fit.n_logged_states, fit.plants.take([0])
    span = 10 * reading_scale(fit)
    if fit.logged_range is not None:
        span = np.fmax(np.ptp(fit.logged_range[:, :d], axis=0) / 2, span / 10)
    stages, gains = plant.A.shape[1], []
    for effort in _EFFORTS:
        Q, R = np.diag(span**-2.0), np.diag(effort / half**2)
        cost = stage_costs(QuadraticCost(Q=Q, R=R, horizon=stages if stages > 1 else None))
        with suppress(ValueError):
            gains.append(optimal_policies(plant, cost.padded(n))[0][0, ..., :n])
    yield from (gain[..., :d] for gain in gains)
    yield from gains * (n > d)
