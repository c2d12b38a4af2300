"""What to sum over a stream, settled once from its first rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from lqinfer.compiled import screening
from lqinfer.compiled.gram import covering
from lqinfer.data.freezes import TIE_CHANCE
from lqinfer.data.rows import Names
from lqinfer.diagnostics.excerpt import Excerpt
from lqinfer.models.gram import least_squares, robust_scale
from lqinfer.models.lag_search import LagSearch
from lqinfer.models.structure import Structure
from lqinfer.support.storable import storable
from lqinfer.support.types import Array

# Rows of context that a piece of the stream needs from the one before.
CONTEXT = 96
LONGEST_TIE = 32
_OLDER_ROWS = 2
_PROBES = 512
_MOST_LAGS = 6
# In robust standard deviations.
_WILD = 12


@storable(
    "checks.layout",
    *("names", "lags", "delay", "n_stages", "center", "scale", "pilot", "noise"),
    *("tie_limits", "stretch", "span", "forecast"),
)
@dataclass(frozen=True)
class AuxiliaryLayout:
    """The checks' own regression on `lags` rows, and the columns that they try adding to it.

    Values are standardized by `center` and `scale`. `pilot` and `noise` are a rough one-step fit.
    A state is frozen once it has not moved for its `tie_limits` steps. Repeats are sought in runs
    of `stretch` transitions. `span` is the usual episode's length, or 0 in a long record.
    `forecast` is a rough fit of the whole regression, where that reaches further back than `pilot`.
    With it go powers of the older regressors.
    """

    names: Names
    lags: int
    delay: int
    n_stages: int | None
    center: Array
    scale: Array
    pilot: Array
    noise: Array
    tie_limits: Array
    stretch: int
    span: float
    forecast: Array | None = None

    @classmethod
    def settled(cls, head: Excerpt, names: Names, structure: Structure) -> AuxiliaryLayout | None:
        """None while there are too few transitions."""
        d = len(names.states)
        depth = head.depths(d)
        ends = np.flatnonzero(depth)
        if len(ends) < 4:
            return None
        ends = _probes(ends, _PROBES)
        before, after = head.values.take(ends - 1, axis=0), head.values.take(ends, axis=0)[:, :d]
        center, scale = _location_and_scale(before)
        pilot, noise = _pilot((before - center) / scale, (after - center[:d]) / scale[:d])
        lags, delay = structure.lags, structure.delay
        if lags is None or delay is None or lags + delay + _OLDER_ROWS > CONTEXT:
            z, tame = _standardized(head.values, center, scale), depth
            # One wild value would decide the search.
            if (wild := np.abs(z) >= _WILD).any():
                tame = replace(head, values=np.where(wild, np.nan, head.values).copy()).depths(d)
            most = np.count_nonzero(tame) > np.count_nonzero(depth) / 2
            search = LagSearch(z, tame if most else depth, names, _MOST_LAGS)
            found = search.best(lags or 1, delay or 0)
            lags, delay = found.lags, min(found.delays)
        tied = after == before[:, :d]
        earlier = head.values.take(ends - 2, axis=0)[:, :d]
        fresh = (depth[ends] > 1)[:, None] & (before[:, :d] != earlier)
        rate = ((tied & fresh).sum(axis=0) + 1) / (fresh.sum(axis=0) + 2)
        length = np.count_nonzero(depth) / np.count_nonzero(depth == 1)
        n_episodes = int(head.episode[-1] - head.episode[0]) + 1
        layout = cls(
            names,
            lags,
            delay,
            structure.n_stages,
            center,
            scale,
            pilot,
            noise,
            tie_limits=np.maximum(np.ceil(np.log(TIE_CHANCE) / np.log(rate)), 3).astype(np.int64),
            stretch=min(max(int(length // 2), 3 if tied.any() else 1), 20),
            span=len(head) / n_episodes if n_episodes >= 5 else 0.0,
        )
        if layout.reach == 1:
            return layout
        ends = _probes(np.flatnonzero(depth >= layout.reach), 8 * _PROBES)
        if len(ends) < 2 * len(layout.core):
            return replace(layout, forecast=layout._forecast)
        table = layout.design(head, layout.standardized(head.values), depth, ends)
        forecast = _pilot(table[:, layout.core[1:]], table[:, layout.targets])[0]
        return replace(layout, forecast=forecast)

    @property
    def reach(self) -> int:
        """How many rows before its end a transition needs."""
        return self.lags + self.delay

    def regressors(self, lags: int, delay: int) -> Array:
        """The columns of the constant and of a model's regressors."""
        return np.array([0, *(self._index[source] for source in self._sources(lags, delay))])

    def at(self, back: int, columns: range) -> Array:
        """The columns that hold the row `back` steps before a transition's end."""
        return np.array([self._index[back, j] for j in columns], dtype=int)

    def earlier(self, columns: Array) -> Array:
        """The columns that hold the same values one step earlier."""
        sources = (self.linear[k - 1] for k in columns.tolist())
        return np.array([self._index[back + 1, j] for back, j in sources])

    @cached_property
    def core(self) -> Array:
        return np.arange(1 + self.lags * len(self.center))

    @cached_property
    def targets(self) -> Array:
        return len(self.core) + np.arange(len(self.names.states))

    @cached_property
    def linear(self) -> list[tuple[int, int]]:
        """(steps back, logged column) for each column after the constant."""
        first = self._sources(self.lags, self.delay) + [(0, j) for j in range(len(self.noise))]
        backs = range(1, self.reach + _OLDER_ROWS + 1)
        return list(dict.fromkeys(first + [(k, j) for k in backs for j in range(len(self.center))]))

    @cached_property
    def powers(self) -> Array:
        """Squares, and below them cubes: of the logged columns, foreseen states, older values."""
        count = len(self.center) + len(self.noise) + len(self._bent)
        return 1 + len(self.linear) + np.arange(2 * count).reshape(2, count)

    @cached_property
    def regressor_powers(self) -> Array:
        """(squares or cubes, lag, logged column), for as many lags as have them."""
        c, d = len(self.center), len(self.noise)
        if self.forecast is None:
            return self.powers[:, None, :c]
        place = {(1, j): j for j in range(c)} | {s: c + d + k for k, s in enumerate(self._bent)}
        sources = self._sources(min(self.lags, _MOST_LAGS), self.delay)
        return self.powers[:, [place[source] for source in sources]].reshape(2, -1, c)

    @cached_property
    def staged(self) -> Array:
        """The constant and the logged columns, times the share of the episode that has passed."""
        return self.powers[-1, -1] + 1 + np.arange(1 + len(self.center))

    @cached_property
    def recent(self) -> Array:
        """Sums over the last few transitions of the constant, the columns and the targets."""
        return self.staged[-1] + 1 + np.arange(1 + len(self.center) + len(self.noise))

    @cached_property
    def width(self) -> int:
        return int(self.recent[-1]) + 1

    @cached_property
    def blocks(self) -> Array:
        """The products that tests need: of any regression with all, and within each kind."""
        starts = int(self.powers[0, 0]), int(self.staged[0]), int(self.recent[0])
        return _blocks(
            starts[0] if self.reach > 1 else int(self.targets[-1]) + 1, starts, self.width
        )

    def standardized(self, values: Array) -> Array:
        """Laid out column by column, as `design` reads them."""
        return _standardized(values, self.center, self.scale)

    def design(
        self, rows: Excerpt, z: Array, depth: Array, ends: Array, out: Array | None = None
    ) -> Array:
        """(transitions, columns). Its transpose is written at the start of each row of `out`."""
        out = np.empty((self.width, len(ends))) if out is None else out
        stage, span = np.ascontiguousarray(rows.stage, np.int64), self.span or np.inf
        screening.design(z.T, depth, stage, span, ends, *self._gathered, self._forecast, out)
        return out.T

    def regression(self, z: Array, ends: Array) -> Array:
        """The first columns of `design`, up to the targets, for a small part of its cost."""
        return self.logged(z, ends, range(self.targets[-1] + 1))

    def logged(self, z: Array, ends: Array, columns: Sequence[int]) -> Array:
        """Some columns of `design`: the constant, then logged values within the `reach`."""
        out, sources = (
            np.empty((len(columns), len(ends))),
            [self.linear[k - 1] for k in columns[1:]],
        )
        out[0], rows = 1, {back: ends - back for back in {back for back, _ in sources}}
        for column, (back, j) in zip(out[1:], sources, strict=True):
            z[:, j].take(rows[back], out=column, mode="clip")
        return out.T

    def surprises(self, z: Array, depth: Array) -> Array:
        """How far the step into each row is from `pilot`, or its inputs from their usual size."""
        d, sizes = len(self.noise), np.zeros(len(z))
        errors = self.pilot[:, 1:] @ z.T[:, :-1]
        errors += self.pilot[:, :1]
        errors -= z.T[:d, 1:]
        errors *= 1 / self.noise[:, None]
        inputs = np.abs(z.T[d:, :-1]).max(axis=0)
        np.maximum(np.abs(errors, out=errors).max(axis=0), inputs, out=sizes[1:])
        sizes[depth == 0] = 0
        return sizes

    def transitions(self, rows: Excerpt, depth: Array) -> Array:
        """The rows at which the regression's transitions end."""
        usable = depth >= self.reach
        if self.n_stages:
            usable &= rows.stage < self.reach + self.n_stages
        return np.flatnonzero(usable)

    def stages(self, rows: Excerpt, ends: Array) -> Array:
        """Which of the regressions each transition belongs to."""
        return (rows.stage[ends] - self.reach) * bool(self.n_stages)

    def _sources(self, lags: int, delay: int) -> list[tuple[int, int]]:
        d, p = len(self.names.states), len(self.names.actions)
        columns = range(len(self.center))
        return [(1 + k + delay * (d <= j < d + p), j) for k in range(lags) for j in columns]

    @cached_property
    def _index(self) -> dict[tuple[int, int], int]:
        return {source: 1 + k for k, source in enumerate(self.linear)}

    @cached_property
    def _gathered(self) -> tuple[Array, ...]:
        bent = np.array([self._index[source] for source in self._bent], dtype=int)
        return *np.array(self.linear).T.copy(), self.at(1, range(len(self.center))), bent

    @cached_property
    def _bent(self) -> list[tuple[int, int]]:
        lags = 0 if self.forecast is None else min(self.lags, _MOST_LAGS)
        return [source for source in self._sources(lags, self.delay) if source[0] > 1]

    @cached_property
    def _forecast(self) -> Array:
        """Slopes on the first columns, which foresee the next states."""
        if self.forecast is not None:
            return self.forecast
        columns = np.append(0, self.at(1, range(len(self.center))))
        slopes = np.zeros((len(self.noise), columns.max() + 1))
        slopes[:, columns] = self.pilot
        return slopes


@lru_cache(32)
def _blocks(n_shared: int, starts: tuple[int, ...], width: int) -> Array:
    columns = np.arange(width)
    kind = np.searchsorted(starts, columns, side="right")
    return covering((columns < n_shared)[:, None] | (kind[:, None] == kind))


def _standardized(values: Array, center: Array, scale: Array) -> Array:
    z = np.subtract(values.T, center[:, None], order="C")
    z *= 1 / scale[:, None]
    return z.T


def _probes(ends: Array, count: int) -> Array:
    """Steps of the golden ratio cannot fall in with the length of the episodes."""
    if len(ends) <= count:
        return ends
    return ends[(np.arange(count) * 0.6180339887498949 % 1 * len(ends)).astype(int)]


def _location_and_scale(values: Array) -> tuple[Array, Array]:
    """Robust to wild values, and positive even for a column that seldom moves."""
    ordered, n = np.sort(values, axis=0), len(values)
    center = ordered[n // 2]
    scale = (ordered[n - 1 - n // 6] - ordered[n // 6]) / 1.93
    for fallback in (ordered[-1] - ordered[0], np.abs(center), 1.0):
        scale = np.where(scale > 0, scale, fallback)
    return center, scale


def _pilot(before: Array, after: Array) -> tuple[Array, Array]:
    regressors = np.column_stack([np.ones(len(before)), before])
    wild = np.abs(np.hstack([before, after])) >= _WILD
    tame = ~wild.any(axis=1) if wild.any() else slice(None)
    pilot = least_squares(regressors[tame], after[tame])
    errors = after - regressors @ pilot
    return pilot.T.copy(), np.maximum(robust_scale(errors), 1e-6)
