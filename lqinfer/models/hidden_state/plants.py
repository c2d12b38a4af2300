"""From scaled parameters to plants and filters in the units of the logs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from lqinfer.compiled.kalman import VAGUE_VARIANCE, System
from lqinfer.control.dynamics import Plants
from lqinfer.control.filter import KalmanFilter
from lqinfer.control.linalg import identity, inverse_definite, is_definite, product
from lqinfer.data.rows import Names
from lqinfer.models.hidden_state.form import CanonicalForm, links
from lqinfer.models.hidden_state.optimize import damped
from lqinfer.models.hidden_state.pilot import Pilot
from lqinfer.models.hidden_state.signals import Series
from lqinfer.models.hidden_state.starts import first_states
from lqinfer.models.information import Directions
from lqinfer.models.timing import Timing
from lqinfer.support.tall import centered
from lqinfer.support.types import Array

_MOST_STARTS, _START_ROWS = 500, 30
# In standard errors.
_STEP = 1e-4


class NoiseSplit(NamedTuple):
    """The gain M that corrects the state with a reading, and the sensors' noise covariance R.

    `strain` is how far the estimate's R / S lay outside [0, 1] before it was brought back.
    """

    M: Array
    R: Array
    strain: float


class Realized(NamedTuple):
    """A stack of plants in the units of the logs, with any past actions as their last states."""

    A: Array
    B: Array
    E: Array
    intercept: Array
    initial_mean: Array
    initial_cov: Array
    filter: KalmanFilter
    feedthrough: Array


def fading(form: CanonicalForm, systems: System, states: Array, head: Series) -> System:
    """The models with drift that returns to its logged mean about as fast as it was seen to.

    No log can tell a random walk from that, and a random walk has neither a mean nor a finite cost.
    `states` are the estimate's predictions along `head`.
    """
    if not form.drifting:
        return systems
    drift, (A, B) = np.arange(form.order, form.n_states), systems[:2]
    settled = head.age - min(_START_ROWS, int(head.age.max()) // 2)
    seen = states[settled >= 0][:, drift]
    leak = np.array([_fading_rate(z - z.mean(), settled[settled >= 0]) for z in seen.T])
    A, B, lasting = A.copy(), B.copy(), A[:, drift, drift] > 1 - leak
    A[:, drift, drift] = np.where(lasting, 1 - leak, A[:, drift, drift])
    B[:, drift, -1] = np.where(lasting, leak * seen.mean(axis=0), B[:, drift, -1])
    return systems._replace(A=A, B=B)


def _fading_rate(values: Array, age: Array) -> float:
    """That of a first-order lag with the same autocorrelation, where that has fallen to 1 / e."""
    rate = 0.0
    for lag in np.unique(np.geomspace(1, max(age.max() // 2, 1), 60).astype(int)):
        later = np.flatnonzero(age >= lag)
        if not len(later):
            break
        correlation = values[later] @ values[later - lag] / len(later) / (values.var() + 1e-300)
        rate = -np.log(np.clip(correlation, 0.1, 1)) / lag
        if correlation < 1 / np.e:
            break
    return float(np.clip(rate, 0.1 / len(values), 0.01))


def split_noise(form: CanonicalForm, theta: Array, systems: System) -> NoiseSplit:
    """If the sensors' noise is white and apart from the plant's, L = A M and C M = I - R S^-1."""
    A, _, L, S, _, _ = systems
    n, d = L.shape[1:]
    # The fixed rows of A give the rest of M from its top, whether or not A is singular.
    fixed = [row for row in range(n) if row not in form.free_rows]
    rows = A[: len(A) if form.drifting else 1, fixed]
    known, from_top = L[:, fixed], rows[..., :d]
    if fixed:
        inverse = np.linalg.inv(rows[..., d:])
        known, from_top = inverse @ known, -inverse @ from_top
    if form.white_sensors:
        R = np.zeros_like(S)
        R[:, range(d), range(d)] = form.sensor_variances(theta)
    else:
        free = A[:, form.free_rows]
        effect = free[..., :d] + free[..., d:] @ from_top
        excess = L[:, form.free_rows] - free[..., d:] @ known - effect
        # Where a reading has no effect on what follows, it is taken to be exact.
        R = -np.linalg.solve(effect.mT @ effect + 1e-6 * identity(d), effect.mT @ excess) @ S
        R = (R + R.mT) / 2
    S, strain = S * (1 + 1e-12 * identity(d)), 0.0
    if not (within := is_definite(R) & is_definite(S - R)).all():
        root = np.linalg.cholesky(S[~within])
        whiten = np.linalg.inv(root)
        values, vectors = np.linalg.eigh(whiten @ R[~within] @ whiten.mT)
        clipped, vectors = values.clip(0, 1), root @ vectors
        R[~within] = vectors * clipped[:, None] @ vectors.mT
        strain = 0.0 if within[0] else float(np.abs(values - clipped)[0].max())
    M = identity(d) - product(inverse_definite(S), R).mT
    return NoiseSplit(np.concatenate([M, known + from_top @ M], axis=1) if fixed else M, R, strain)


def realize(
    pilot: Pilot, systems: System, noise: NoiseSplit, head: Series, level: Array
) -> Realized:
    """`level` is the mean of the scaled inputs, at which the disturbances are held."""
    scaling, timing, (n, d) = pilot.scaling, pilot.timing, systems.L.shape[1:]
    p, sensor, n_taps = scaling.n_actions, scaling.scale[:d], len(timing.taps)
    unit = _state_units(pilot)[:, None]
    origin = np.append(scaling.center[:d], np.zeros(n - d))
    sources = [j for j, _ in timing.taps] + list(range(p, len(scaling.scale) - d))
    columns = d + np.array(sources + list(range(pilot.form.n_leads)))
    A, inputs = systems.A * (unit / unit.T), systems.B[..., :-1] * unit / scaling.scale[columns]
    held = [*range(n_taps, len(sources)), -1]
    intercept = unit[:, 0] * (systems.B[..., held] @ level[held]) + origin - A @ origin
    on_actions = np.flatnonzero(columns < d + p)
    intercept -= inputs[..., on_actions] @ scaling.center[columns[on_actions]]
    starts = _episode_starts(head, timing.longest)
    mean, cov = _first_state(pilot.form, systems, noise.M, head, starts)
    square = np.outer(sensor, sensor)
    error_cov = product(noise.M[:, :d], noise.R)
    L, M = systems.L * unit / sensor, noise.M * unit / sensor
    parts = L, M, systems.S * square, (error_cov + error_cov.mT) / 2 * square
    # Kernels take single plants of the stack, which must then be contiguous.
    A, inputs, intercept, cov, *kalman = map(
        np.ascontiguousarray, (A, inputs, intercept, unit * cov * unit.T, *parts)
    )
    plants = Realized(
        A,
        inputs[..., :n_taps],
        inputs[..., n_taps : len(sources)],
        intercept,
        np.ascontiguousarray(origin + unit[:, 0] * mean),
        cov,
        KalmanFilter(*kalman),
        inputs[..., len(sources) :],
    )
    if not timing.in_transit:
        return plants
    # An action of some age at the start takes effect as its longest dead time runs out.
    past = []
    for j, age in timing.in_transit:
        lag = timing.delays[j][-1]
        rows = np.minimum(starts + max(lag - age, 0), len(head.age) - 1)
        logged = head.signals.u[rows, timing.taps.index((j, lag))]
        past.append(scaling.center[d + j] + scaling.scale[d + j] * logged)
    return _with_past_actions(plants, timing, np.column_stack(past))


def error_directions(
    pilot: Pilot, theta: Array, information: Array, head: Series, level: Array
) -> Directions:
    """The errors that the parameters' `information` leaves in the plant and its filter."""
    steps = linalg.lapack.dtrtri(np.linalg.cholesky(damped(information, 1e-13)), lower=1)[0]
    moved = np.vstack([theta, theta + _STEP * steps])
    systems = pilot.form.system(moved)
    found = realize(pilot, systems, split_noise(pilot.form, moved, systems), head, level)
    A, B, drift, *filter = (
        (m[1:] - m[0]) / _STEP for m in (found.A, found.B, found.intercept, *found.filter)
    )
    return Directions(
        Plants(A[:, None], B[:, None], drift[:, None, :, None]), KalmanFilter(*filter)
    )


def state_names(names: Names, pilot: Pilot) -> tuple[str, ...]:
    """Names for the states past the readings."""
    hidden = links(pilot.form.indices)[len(names.states) :]
    extra = [f"diff{k if k > 1 else ''}({names.states[j]})" for j, k in hidden]
    extra += [f"drift({names.states[j]})" for j in pilot.form.drifting]
    extra += [f"{names.actions[j]}[t-{age}]" for j, age in pilot.timing.in_transit]
    while set(extra) & set(names.columns):
        extra = [f"{name}'" for name in extra]
    return tuple(extra)


def vague_start(pilot: Pilot, states: Array) -> Array | None:
    """The variances of the first state that the fit assumed, unless it fitted them.

    A drift's is taken from its range in `states`, the estimate's predictions.
    """
    if pilot.form.fitted_start:
        return None
    variances, n = np.full(pilot.form.n_states, VAGUE_VARIANCE), pilot.form.order
    if pilot.form.drifting:
        variances[n:] = np.subtract(*np.quantile(states[:, n:], [0.95, 0.05], axis=0)) ** 2
    return np.append(variances * _state_units(pilot) ** 2, np.zeros(len(pilot.timing.in_transit)))


def _state_units(pilot: Pilot) -> Array:
    return pilot.scaling.scale[[*(j for j, _ in links(pilot.form.indices)), *pilot.form.drifting]]


def _episode_starts(head: Series, delay: int) -> Array:
    starts = np.flatnonzero((head.age == 0) & (head.stage == delay))
    return starts[:_MOST_STARTS] if len(starts) else np.zeros(1, int)


def _first_state(
    form: CanonicalForm, systems: System, M: Array, head: Series, starts: Array
) -> tuple[Array, Array]:
    """The law of the state as predicted before the first reading.

    Its covariance is net of what the filter's correction then adds, and so may be indefinite.
    """
    if form.fitted_start:
        return systems.mean[..., 0], systems.cov
    own, d = System(*(matrix[0] for matrix in systems)), len(form.indices)
    x = first_states(own, head, starts, min(_START_ROWS, int(head.age.max()) + 1))
    errors = head.signals.y[starts] - x[:, :d]
    x += np.where(np.isnan(errors), 0, errors) @ M[0].T
    x, mean = centered(x)
    return mean[None].repeat(len(M), axis=0), x.T @ x / len(x) - product(
        product(M, systems.S), M.mT
    )


def _with_past_actions(plants: Realized, timing: Timing, past: Array) -> Realized:
    """`past` holds each episode's first past actions, and B has a column for each dead time.

    With feedthrough D, the state that was fitted has D u[t] in it. A controller reads before it
    acts, so its state has D u[t-1] instead.
    """
    (count, n, _), p, extra = plants.B.shape, len(timing.delays), past.shape[1]

    def grown(array: Array, axes: int = 1) -> Array:
        return np.pad(array, [(0, extra * (0 < k <= axes)) for k in range(array.ndim)])

    column = {pair: n + k for k, pair in enumerate(timing.in_transit)}
    column |= {(j, 0): n + extra + j for j in range(p)}
    table = np.zeros((count, n + extra, n + extra + p))
    table[:, :n, :n], table[:, :n, [column[tap] for tap in timing.taps]] = plants.A, plants.B
    for j, age in timing.in_transit:
        table[:, column[j, age], column[j, age - 1]] = 1
    if timing.feedthrough:
        table[:, :n, -p:] += plants.A @ plants.feedthrough + plants.feedthrough
        table[:, :n, n : n + p] -= plants.A @ plants.feedthrough
    A, B = table[..., :-p], table[..., -p:]
    mean = grown(plants.initial_mean) + np.pad(past.mean(axis=0), (n, 0))
    cov, spread = grown(plants.initial_cov, 2), np.atleast_2d(np.cov(past.T, bias=True))
    if timing.feedthrough:
        # The first readings held their own actions, and no action came before those.
        cov[:, :n, :n] -= plants.feedthrough @ spread @ plants.feedthrough.mT
    else:
        cov[:, n:, n:] = spread
    L, M, S, error_cov = plants.filter
    kalman = KalmanFilter(grown(L), grown(M), S, error_cov)
    E, intercept = grown(plants.E), grown(plants.intercept)
    return Realized(A, B, E, intercept, mean, cov, kalman, plants.feedthrough)
