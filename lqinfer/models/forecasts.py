"""A fitted model's forecasts of logged readings, with their uncertainty."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from lqinfer.compiled.forecasts import forecast_readings
from lqinfer.control.linalg import lyapunov, spectral_radius, unit_diagonal
from lqinfer.control.stages import at
from lqinfer.data.clock import ages, consecutive, run_lengths
from lqinfer.data.rows import Rows
from lqinfer.models.ensemble import PlantEnsemble
from lqinfer.models.varied_forecasts import varied_variance
from lqinfer.support.types import Array

_MOST_REPLICAS = 100
_LONGEST_WARM_UP = 50
_STEPS_AHEAD = (10, 5, 2, 1)
# The share of stable replicas that shows a plant to be stable. With hidden state it is less,
# since a mode that the readings hardly show wanders in the replicas.
_SURE, _SURE_IF_HIDDEN = 0.975, 0.8
# How many times the spread that noise and the logged inputs give a state, its first value may have.
_VAGUENESS = 4.0


class Forecasts(NamedTuple):
    """Over (row, reading), NaN where there is none. The variance is the noise's plus the fit's.

    `steps` is how far ahead they look, or None for a free run.
    """

    mean: Array
    variance: Array
    warm_up: int
    steps: int | None


def telling_forecasts(plants: PlantEnsemble, rows: Rows, warm_up: int | None) -> Forecasts:
    """A free run, unless the plant may be unstable and the run's own uncertainty exceeds the
    readings' spread. Then the furthest forecasts whose uncertainty is within half of it."""
    free = forecasts(plants, rows, warm_up, None)
    if not _uncertainty(free, rows) > 1 or _surely_stable(plants):
        return free
    for steps in _STEPS_AHEAD:
        found = forecasts(plants, rows, warm_up, steps)
        enough = 2 * np.sum(~np.isnan(found.mean)) >= np.sum(~np.isnan(free.mean))
        if enough and _uncertainty(found, rows) <= 0.5:
            break
    return found


def forecasts(
    plants: PlantEnsemble, rows: Rows, warm_up: int | None, steps: int | None
) -> Forecasts:
    """Read `warm_up` rows of each segment, then run on the inputs, or forecast `steps` ahead."""
    d = plants.n_states - len(plants.extra_states)
    segment, place = _segments(rows, d, _memory(plants))
    warm_up = _warm_up(plants, warm_up, run_lengths(segment))
    read = np.isfinite(rows.values[:, :d]) & ((place < warm_up) | (steps is not None))[:, None]
    schedule = _Schedule(rows, segment, place, read, (steps or 1) - 1)
    with np.errstate(all="ignore"):
        own, *rivals = (_Runs(*part, schedule) for part in _some_replicas(plants))
        paths = [(runs, k) for runs in (own, *rivals) for k in range(1, len(runs.tables))]
        mean = own.path(0)
        squares = ((runs.path(k) - mean) ** 2 for runs, k in paths)
        spread = plants.resampling.widening**2 * _trimmed_variance(squares, len(paths))
        noise = own.variance_with_variation(mean, warm_up, steps)
    unused = (place < warm_up + schedule.ahead) | own.unknown
    mean, variance = (
        np.where(
            unused[:, None], np.nan, np.nan_to_num(v, nan=np.inf, posinf=np.inf, neginf=-np.inf)
        )
        for v in (mean, noise + spread)
    )
    return Forecasts(mean, variance, warm_up, steps)


class OneStep:
    """Each reading as forecast from the rows before it, by the estimate and by some replicas.

    Arrays are over (row, reading). A segment is a stretch of known inputs, and `place` is a row's
    number in its segment. `known` rows have both readings and a forecast, and `memory` rows come
    before the first of them.
    """

    def __init__(self, plants: PlantEnsemble, rows: Rows) -> None:
        self.plants, self.rows, self.memory = plants, rows, _memory(plants)
        d = plants.n_states - len(plants.extra_states)
        self.segment, self.place = _segments(rows, d, self.memory)
        self.readings, self.actions, self.disturbances = np.hsplit(
            rows.values, [d, d + np.shape(plants.B)[-1]]
        )
        read, chosen = np.isfinite(self.readings), np.arange(len(plants.A))[: _MOST_REPLICAS + 1]
        self._own = own = _Runs(plants, chosen, _Schedule(rows, self.segment, self.place, read, 0))
        self.forecast, self.variance = own.path(0), own.noise_variance
        self.stage, self.inputs, self.starts = own.stage, own.inputs, own.starts
        self.known = (self.place >= self.memory) & ~own.unknown & read.all(axis=1)
        if plants.feedthrough is not None:
            self.before_action = self.readings - own.moves @ plants.feedthrough[0].T
        else:
            self.before_action = self.readings

    def deviations(self) -> Array:
        """(replicas, row, reading): how far each replica's forecasts are from the estimate's.

        All take the estimate's structure, since a rival with drift would follow any change.
        """
        with np.errstate(all="ignore"):
            paths = [self._own.path(k) for k in range(1, len(self._own.tables))]
            return self.plants.resampling.widening * (np.array(paths) - self.forecast)

    def errors_from(self, added: Array) -> Array:
        """The errors that unlogged signals would leave. The columns of `added` are added to the
        actions, to the next logged states, and to the readings."""
        (d, p), own = (self.readings.shape[1], self.actions.shape[1]), self._own
        (stages, n, _), out = own.tables[0].shape, np.zeros(self.readings.shape)
        table = np.concatenate([own.tables[0, ..., : n + p], [np.eye(n, d)] * stages], axis=-1)
        inputs, read = (np.ascontiguousarray(part) for part in np.hsplit(added, [p + d]))
        logged = (self.stage, inputs, -read, self.segment, np.zeros_like(self.starts))
        forecast_readings(table, *logged, self._gains, own.gain_index, 0, out, np.empty((4, n)))
        return out + read

    def tables(self, chosen: Array) -> Array:
        """(plant, stage, row, column): the next state of these plants, on [state, `inputs`]."""
        return _inputs(self.plants, chosen, self.rows, self.readings.shape[1], self.place)[1]

    def filter_after(self, row: int) -> tuple[Array, Array]:
        """The estimate's gain on this row's errors, and the covariance of the next state."""
        node = self._own.gain_index[row]
        return self._gains[node], self._own.filter.covariances[node]

    @cached_property
    def _gains(self) -> Array:
        return self._own.filter.gains_of(0, self._own.tables[0])


def _uncertainty(found: Forecasts, rows: Rows) -> float:
    """The error that the model expects of itself over the readings' spread, averaged over them."""
    ratios = []
    for variance, readings in zip(found.variance.T, rows.values.T, strict=False):
        compared = ~np.isnan(variance + readings)
        if compared.any() and (spread := readings[compared].var()):
            with np.errstate(over="ignore"):
                ratios.append(np.sqrt(variance[compared].mean() / spread))
    return float(np.mean(ratios)) if ratios else np.nan


def _surely_stable(plants: PlantEnsemble) -> bool:
    A = plants.resampling.widened(plants.without_drift.A[: _MOST_REPLICAS + 1])
    return bool(
        np.mean(spectral_radius(A).max(axis=1) < 1) >= (_SURE_IF_HIDDEN if plants.filter else _SURE)
    )


def _some_replicas(plants: PlantEnsemble) -> Iterator[tuple[PlantEnsemble, Array]]:
    """Each structure, with the places in it of its estimate and of the replicas that are run."""
    count = len(plants.A) - 1
    left = chosen = np.linspace(1, count, min(count, _MOST_REPLICAS)).astype(int)
    for rival in plants.rivals:
        left = np.setdiff1d(left, rival.replicas)
    yield plants, np.append(0, left)
    for rival in plants.rivals:
        if len(places := np.flatnonzero(np.isin(rival.replicas, chosen))):
            yield rival.plants, np.append(0, places + 1)


class _Schedule(NamedTuple):
    """Each row's segment and place in it, which of its readings are read, and the steps to skip."""

    rows: Rows
    segment: Array
    place: Array
    read: Array
    ahead: int


class _Runs:
    """Some plants of one structure, run along the rows. `unknown` rows have no forecast."""

    def __init__(self, plants: PlantEnsemble, chosen: Array, schedule: _Schedule) -> None:
        rows, _, place, read, ahead = self.schedule = schedule
        self.plants, self.chosen, d = plants, chosen, read.shape[1]
        self.inputs, self.tables = _inputs(plants, chosen, rows, d, place)
        n_stages, elapsed = self.tables.shape[1], rows.stage - (_memory(plants) - 1)
        self.stage = np.clip(elapsed, 0, n_stages - 1)
        self.unknown = (np.ndim(plants.A) == 4) & (elapsed > n_stages)
        actions = rows.values[:, d : d + np.shape(plants.B)[-1]]
        self.moves = np.nan_to_num(actions - actions[np.arange(len(rows)) - (place > 0)])
        if plants.feedthrough is not None:
            self.unknown |= np.isnan(actions).any(axis=1)
        self.filter = _Uncertainty(plants, self.tables[0], self.inputs, d)
        self.gain_index, self.noise_variance = self.filter.along(read, place, self.stage, ahead)
        self.readings, first = np.nan_to_num(rows.values[:, :d]), place == 0
        self.starts = _starts(self.tables[0, 0], self.readings[first], self.inputs[first])

    def path(self, k: int) -> Array:
        table, out = self.tables[k], np.full(self.readings.shape, np.nan)
        D, segment, ahead = self.plants.feedthrough, self.schedule.segment, self.schedule.ahead
        # The plants are read before the action, and the log after it.
        answer = 0.0 if D is None else self.moves @ D[self.chosen[k]].T
        logged = (self.stage, self.inputs, self.readings - answer, segment, self.starts)
        gains, work = self.filter.gains_of(self.chosen[k], table), np.empty((4, table.shape[1]))
        forecast_readings(table, *logged, gains, self.gain_index, ahead, out, work)
        return out + answer

    def variance_with_variation(self, mean: Array, warm_up: int, steps: int | None) -> Array:
        """`noise_variance`, with what the plant's variation adds to it on these inputs."""
        if not (variation := self.plants.variation):
            return self.noise_variance
        _, segment, place, read, _ = self.schedule
        lengths = run_lengths(segment)[segment] - 1 - place
        origins = np.flatnonzero(place == warm_up - 1 if steps is None else lengths >= steps)
        found = varied_variance(
            variation,
            self.tables[0, 0],
            self.filter.noise[0],
            np.where(read, self.readings, mean),
            self.inputs,
            origins,
            lengths[origins].clip(max=steps),
            last_only=steps is not None,
        )
        return np.where(np.isnan(found), self.noise_variance, found)


def _trimmed_variance(squares: Iterator[Array], count: int) -> Array:
    """A normal variance from all but the largest twentieth of the squares, taken as they come.

    A few unstable replicas would otherwise swamp the band of a long forecast.
    """
    largest = [np.nan_to_num(next(squares), nan=np.inf) for _ in range(count // 20)]
    total: Array | float = 0.0
    for square in squares:
        square = np.nan_to_num(square, nan=np.inf)
        for k, held in enumerate(largest):
            largest[k], square = np.maximum(held, square), np.minimum(held, square)
        total = total + square
    kept = special.chdtr(3, special.chdtri(1, len(largest) / count))
    return np.asarray(total / (count * kept))


def _memory(plants: PlantEnsemble) -> int:
    """The rows that it takes to know the state, where readings are exact."""
    return 1 if plants.filter else plants.lags + plants.delay


def _segments(rows: Rows, d: int, memory: int) -> tuple[Array, Array]:
    """Each row's stretch of known inputs, which opens on whole readings, and its place in it."""
    known = np.isnan(rows.values[:, d:]).sum(axis=1) == 0
    follows = consecutive(rows.episode, rows.stage) & known[:-1]
    opens = np.append(True, ~follows)
    incomplete = np.isnan(rows.values[:, :d]).sum(axis=1)
    for row in np.flatnonzero(incomplete[:-1]):
        opens[row + 1] |= opens[max(0, row - memory + 1) : row + 1].any()
    return np.cumsum(opens) - 1, ages(opens)


def _warm_up(plants: PlantEnsemble, given: int | None, lengths: Array) -> int:
    memory = _memory(plants)
    if given is None:
        # The same for most models, so that their scores can be compared.
        usual = int(np.median(lengths.repeat(lengths)))
        return max(memory, min(_LONGEST_WARM_UP, usual // 5 + 1))
    if given < memory:
        raise ValueError(
            f"warm_up must be at least {memory}, the rows that this model's state holds"
        )
    return given


def _inputs(
    plants: PlantEnsemble, chosen: Array, rows: Rows, d: int, place: Array
) -> tuple[Array, Array]:
    """Rows of [u, 1, w - mean, each w[t-k] - w[t]], and the chosen plants' tables on [x, those]."""
    batch = plants.batch.take(chosen)
    u, w = np.hsplit(np.nan_to_num(rows.values[:, d:]), [batch.B.shape[-1]])
    columns, blocks = [u, np.ones((len(u), 1)), w - plants.disturbance_mean], [*batch]
    for k in range(0 if plants.E_past is None else plants.E_past.shape[2]):
        assert plants.E_past is not None
        columns.append(w[np.arange(len(w)) - np.minimum(k + 1, place)] - w)
        blocks.append(plants.E_past[chosen, :, k])
    return np.hstack(columns), np.concatenate(blocks, axis=-1)


def _starts(table: Array, readings: Array, inputs: Array) -> Array:
    """States with these readings that are as nearly at rest as they can be."""
    n, d = len(table), readings.shape[1]
    change = table[:, :n] - np.eye(n)
    pushed = readings @ change[:, :d].T + inputs @ table[:, n:].T
    return np.hstack([readings, -pushed @ np.linalg.pinv(change[:, d:]).T])


class _Uncertainty:
    """The exact filter's covariances and gains, computed once for each pattern of readings."""

    def __init__(self, plants: PlantEnsemble, tables: Array, inputs: Array, d: int) -> None:
        self.plants, self.d, n = plants, d, plants.n_states
        self.A = tables[..., :n]
        if plants.filter:
            self.L, self.noise = (
                m[:1] for m in (plants.filter.predictor_gain, plants.filter.innovation_cov)
            )
            driven = tables[0, :, n:] * inputs.std(axis=0)
            source = self.L[0] @ self.noise[0] @ self.L[0].T + driven @ driven.T
            damped = self.A[0] * min(1.0, 0.995 / max(float(spectral_radius(self.A[0])), 1e-9))
            first = _VAGUENESS**2 * lyapunov(damped, source)
            if plants.vague_start is not None:
                # A mode that nothing drives, such as a room's temperature, may start anywhere.
                first += np.diag(plants.vague_start)
        else:
            # The noise in a stage's reading is that of the step before it.
            self.L, noise = self.A[..., :d], plants.randomness.noise[0, :, :d, :d]
            self.noise, first = np.concatenate([noise[:1], noise]), np.zeros((n, n))
        self.covariances, self.gains = [first], [np.zeros((n, d))]
        self.variances = [np.diag(first)[:d] + np.diag(self.noise[0])]
        self.origins: list[tuple[int, Array]] = [(0, np.zeros(d, dtype=bool))]
        self._known: dict[tuple[int, int, bytes], int] = {}

    def along(self, read: Array, place: Array, stage: Array, ahead: int) -> tuple[Array, Array]:
        """For each row, the index of its gain, and the variance that noise gives its forecast."""
        gain_index, forecast = np.zeros((2, len(read) + ahead), dtype=np.int64)
        node, unread, stages = 0, np.zeros(self.d, dtype=bool), stage.tolist()
        for row, opens in enumerate((place == 0).tolist()):
            far = node = 0 if opens else node
            for later in stages[row : row + ahead]:
                far = self._after(far, later, unread)
            forecast[row + ahead] = far
            gain_index[row] = node = self._after(node, stages[row], read[row])
        return gain_index, np.array(self.variances)[forecast[: len(read)]]

    def gains_of(self, replica: int, tables: Array) -> Array:
        """The estimate's gains, moved as the replica's steady gain is."""
        steady = (
            self.plants.filter.predictor_gain[[replica]]
            if self.plants.filter
            else tables[..., : self.d]
        )
        stage, read = self._stacked[1:]
        return self._stacked[0] + (steady - self.L)[stage] * read[:, None]

    @cached_property
    def _stacked(self) -> list[Array]:
        return [np.array(self.gains), *map(np.array, zip(*self.origins, strict=True))]

    def _after(self, node: int, t: int, read: Array) -> int:
        key = (node, t, read.tobytes())
        if key not in self._known:
            self._known[key] = self._step(node, t, read)
        return self._known[key]

    def _step(self, node: int, t: int, read: Array) -> int:
        A, L, noise, P, d = self.A[t], self.L[t], self.noise[t], self.covariances[node], self.d
        gain = L * read
        if read.any() and P.any() and np.isfinite(P).all():
            # Solved for the change from L, which stands where a noise-free reading tells nothing.
            cross = (A @ P[:, :d] + L @ noise - gain @ (P[:d, :d] + noise))[:, read]
            scaled, scale = unit_diagonal((P[:d, :d] + noise)[np.ix_(read, read)])
            gain[:, read] += cross / scale @ np.linalg.pinv(scaled, hermitian=True) / scale
        closed, leak = A - gain @ np.eye(d, len(A)), L - gain
        following = closed @ P @ closed.T + leak @ noise @ leak.T
        variance = np.diag(following)[:d] + np.diag(at(self.noise, t + 1))
        same = self.origins[node][0] == t and (self.origins[node][1] == read).all()
        if node and same and np.abs(following - P).max() <= 1e-9 * variance.min():
            return node
        self.covariances.append(following)
        self.gains.append(gain)
        self.variances.append(variance)
        self.origins.append((t, read))
        return len(self.gains) - 1
