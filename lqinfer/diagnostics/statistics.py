"""All that the checks keep of most rows. The statistics of consecutive stretches add."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lqinfer.bootstrap.groups import GroupSizes
from lqinfer.compiled import screening
from lqinfer.compiled.gram import add_products, padded, room_for, row_products
from lqinfer.data.clock import run_lengths, run_starts
from lqinfer.diagnostics.excerpt import Excerpt
from lqinfer.diagnostics.layout import LONGEST_TIE, AuxiliaryLayout
from lqinfer.diagnostics.liveliest import Liveliest
from lqinfer.support.storable import storable
from lqinfer.support.types import Array

SAMPLE_ROWS = 10_000
_BLOCK = 500
MOST_OUTLIERS = 64
MOST_SPANS = 200
# In standard deviations. Normal noise goes this far once in 500 million readings.
OUTLYING = 6.0
_MOST_PERIODS = 32
_MOST_HASHES = 1024
_ROWS_AT_ONCE = 1024


@storable("checks.products", "total", "opening", "periods", "period_rows")
@dataclass(frozen=True)
class Products:
    """Sums of products of the layout's columns.

    `total` is (stages, w, w), and `opening` its part from transitions with no older row behind
    them. Only the layout's `blocks` of `total` are summed. `periods` splits the regression's own
    columns by runs of `period_rows` rows.
    """

    total: Array
    opening: Array
    periods: Array
    period_rows: int

    @classmethod
    def of(
        cls, rows: Excerpt, z: Array, depth: Array, ends: Array, layout: AuxiliaryLayout
    ) -> Products:
        size, stop = 4, int(rows.position[-1]) + 1
        while size * _MOST_PERIODS < stop:
            size *= 2
        n_stages, w, q = layout.n_stages or 1, layout.width, layout.targets[-1] + 1
        total, periods = np.zeros((n_stages, w, w)), np.zeros((_MOST_PERIODS, n_stages, q, q))
        first, step = int(rows.position[0]), min(size, _ROWS_AT_ONCE)
        starts = np.arange(first - first % step, stop + step, step)
        bounds = np.searchsorted(ends, starts - first).tolist()
        memory = room_for(w, min(step, len(ends)))
        for start, low, high in zip(starts.tolist(), bounds, bounds[1:], strict=False):
            if low == high:
                continue
            table = padded(memory, w, high - low)
            layout.design(rows, z, depth, ends[low:high], table)
            stages = layout.stages(rows, ends[low:high]) if n_stages > 1 else None
            for t in [0] if stages is None else np.unique(stages):
                part = table if stages is None else table.take(np.flatnonzero(stages == t), axis=1)
                add_products(part, layout.blocks, total[t], periods[start // size, t])
        table = layout.design(rows, z, depth, ends[depth[ends] == layout.reach])
        linear = table[:, : 1 + len(layout.linear)]
        return cls(total, row_products(linear.T), periods, size)

    def __add__(self, later: Products) -> Products:
        periods, size = self.periods, self.period_rows
        while size < later.period_rows:
            merged = periods[::2] + periods[1::2]
            periods, size = np.concatenate([merged, np.zeros_like(merged)]), 2 * size
        sums = self.total + later.total, self.opening + later.opening, periods + later.periods
        return Products(*sums, size)


@storable("checks.oddities", "rows", "sizes")
@dataclass(frozen=True)
class Outliers:
    """The most surprising transitions, in order, each with as many of the `rows` before it."""

    rows: Excerpt
    sizes: Array

    @classmethod
    def of(
        cls, rows: Excerpt, z: Array, depth: Array, skip: int, layout: AuxiliaryLayout
    ) -> Outliers:
        sizes = layout.surprises(z, depth)
        ends = skip + _largest(sizes[skip:])
        back = np.minimum(np.arange(layout.reach + 2)[::-1], depth[ends, None])
        return cls(rows[(ends[:, None] - back).ravel()], sizes[ends])

    def __add__(self, later: Outliers) -> Outliers:
        if (
            not (later.sizes > self.sizes.min(initial=np.inf)).any()
            and len(self.sizes) == MOST_OUTLIERS
        ):
            return self
        both = Outliers(self.rows.followed_by(later.rows), np.append(self.sizes, later.sizes))
        return both._only(_largest(both.sizes))

    @property
    def any(self) -> bool:
        return bool((self.sizes > OUTLYING).any())

    def beyond_chance(self) -> Excerpt:
        """The rows of those that normal noise would not give."""
        return self._only(np.flatnonzero(self.sizes > OUTLYING)).rows

    def _only(self, kept: Array) -> Outliers:
        each = len(self.rows) // max(len(self.sizes), 1)
        rows = self.rows[(each * kept[:, None] + np.arange(each)).ravel()]
        return Outliers(rows, self.sizes[kept])


def _largest(sizes: Array) -> Array:
    """Where the largest are, in order. The earlier of two equals wins."""
    if len(sizes) <= MOST_OUTLIERS:
        return np.arange(len(sizes))
    candidates = np.flatnonzero(~(sizes < np.partition(sizes, -MOST_OUTLIERS)[-MOST_OUTLIERS]))
    return np.sort(candidates[np.argsort(-sizes[candidates], kind="stable")[:MOST_OUTLIERS]])


@storable("checks.freezes", "spans", "counts", "n_copies")
@dataclass(frozen=True)
class FlatSpans:
    """Where states stood still.

    The first few `spans` are kept, as rows of [state, first position, last position, episode,
    first stage, value]. `counts` is each state's number of frozen transitions, and `n_copies` the
    number in which no state moved.
    """

    spans: Array
    counts: Array
    n_copies: int

    @classmethod
    def of(
        cls, rows: Excerpt, z: Array, depth: Array, skip: int, layout: AuxiliaryLayout
    ) -> FlatSpans:
        limits, states = layout.tie_limits, z[:, : len(layout.noise)]
        spans, counts = [np.empty((0, 6))], np.zeros(len(limits), dtype=np.int64)
        if not (states[1:] == states[:-1]).any():
            return cls(spans[0], counts, 0)
        runs, copied = np.empty((len(rows), len(limits)), np.int32), np.empty(len(rows), bool)
        screening.ties(rows.values, depth, runs, copied)
        for j in np.flatnonzero(limits <= min(LONGEST_TIE, runs.max())):
            limit, own = limits[j], runs[:, j]
            at = skip + np.flatnonzero(own[skip:] >= limit)
            if len(at):
                breaks = np.flatnonzero(np.diff(at) > 1)
                first, last = at[np.r_[0, breaks + 1]] - limit, at[np.r_[breaks, -1]]
                counts[j] = len(at) + (limit - 1) * np.count_nonzero(own[at] == limit)
                places = rows.position[first], rows.position[last], rows.episode[first]
                columns = np.full(len(first), j), *places, rows.stage[first], rows.values[last, j]
                spans.append(np.column_stack(columns))
        return cls(_first_spans(np.vstack(spans)), counts, int(copied[skip:].sum()))

    def __add__(self, later: FlatSpans) -> FlatSpans:
        spans = self.spans
        if len(later.spans):
            spans = np.vstack([spans, later.spans])
            spans = spans[np.lexsort((spans[:, 1], spans[:, 0]))]
            goes_on = (spans[1:, 0] == spans[:-1, 0]) & (spans[1:, 1] <= spans[:-1, 2])
            last = spans[np.append(~goes_on, True), 2]
            spans = spans[np.append(True, ~goes_on)]
            spans[:, 2] = last
        counts, n_copies = self.counts + later.counts, self.n_copies + later.n_copies
        return FlatSpans(_first_spans(spans), counts, n_copies)


def _first_spans(spans: Array) -> Array:
    return spans[np.lexsort((spans[:, 0], spans[:, 1]))[:MOST_SPANS]]


@storable("checks.sketch", "hashes", "counts", "first", "last")
@dataclass(frozen=True)
class HashSample:
    """The stretches with the smallest hashes, which are a random sample that keeps all copies.

    With each go its count, and the positions at which it was first and last seen.
    """

    hashes: Array
    counts: Array
    first: Array
    last: Array

    @classmethod
    def of(cls, rows: Excerpt, depth: Array, skip: int, layout: AuxiliaryLayout) -> HashSample:
        scratch, hashes = np.empty(len(rows), np.uint64), np.empty(len(rows), np.int64)
        bits, d = rows.values.view(np.uint64), len(layout.noise)
        screening.stretch_hashes(bits, depth, d, layout.stretch, scratch, hashes)
        hashes[:skip] = -1
        # Hashes are uniform, so a cut spares sorting them all, unless many are copies.
        n_stretches = int(np.count_nonzero(hashes >= 0))
        for cut in (2**52 * 1.25 * _MOST_HASHES / max(n_stretches, 1), 2**52):
            # Without a sign, the -1 of a row that ends no stretch is the largest of all.
            at = np.flatnonzero(hashes.view(np.uint64) < int(min(cut, 2**52)))
            place = rows.position[at]
            found = cls(hashes[at], np.ones(len(at), np.int64), place, place)._smallest()
            if len(found.hashes) == _MOST_HASHES or len(at) == n_stretches:
                break
        return found

    def __add__(self, later: HashSample) -> HashSample:
        pairs = zip(vars(self).values(), vars(later).values(), strict=True)
        return HashSample(*map(np.concatenate, pairs))._smallest()

    def _smallest(self) -> HashSample:
        if not len(self.hashes):
            return self
        order = np.argsort(self.hashes)
        hashes = self.hashes[order]
        starts = np.flatnonzero(np.append(True, hashes[1:] != hashes[:-1]))
        merged = (
            hashes[starts],
            np.add.reduceat(self.counts[order], starts),
            np.minimum.reduceat(self.first[order], starts),
            np.maximum.reduceat(self.last[order], starts),
        )
        return HashSample(*(part[:_MOST_HASHES] for part in merged))


@storable(
    "checks.digest",
    "sample",
    "last",
    "limits",
    "products",
    "oddities=outliers",
    "freezes=flat",
    "sketch=hashed",
    "liveliest",
    "longest",
    "groups",
)
@dataclass(frozen=True)
class LogStatistics:
    """`sample` holds blocks of rows spread evenly over the stream, and `last` its last row.

    `limits` holds the lowest value of each column, and then the highest. `longest` is the most
    steps in an episode, and `groups` counts the rows of each group of episodes.
    """

    sample: Excerpt
    last: Excerpt
    limits: Array
    products: Products
    outliers: Outliers
    flat: FlatSpans
    hashed: HashSample
    liveliest: Liveliest | None = None
    longest: int = 0
    groups: GroupSizes | None = None

    @classmethod
    def of(cls, rows: Excerpt, skip: int, layout: AuxiliaryLayout) -> LogStatistics:
        """The statistics of the transitions that end at row `skip` or later."""
        z, depth = layout.standardized(rows.values), rows.depths(len(layout.noise))
        ends = layout.transitions(rows, depth)
        with np.errstate(over="ignore", invalid="ignore"):
            products = Products.of(rows, z, depth, ends[np.searchsorted(ends, skip) :], layout)
        fresh = None if rows.group is None else rows.group[skip:]
        return cls(
            _sampled(rows[max(skip - 1, 0) :]),
            rows[np.array([-1])],
            rows[max(skip - 1, 0) :].limits(),
            products,
            Outliers.of(rows, z, depth, skip, layout),
            FlatSpans.of(rows, z, depth, skip, layout),
            HashSample.of(rows, depth, skip, layout),
            Liveliest.of(rows, depth, skip, len(layout.noise), len(layout.names.actions)),
            int(rows.stage.max()),
            None if fresh is None else GroupSizes.of(fresh[run_starts(fresh)], run_lengths(fresh)),
        )

    def __add__(self, later: LogStatistics) -> LogStatistics:
        return LogStatistics(
            _sampled(self.sample + later.sample) if len(later.sample) else self.sample,
            later.last,
            np.array(
                [np.fmin(self.limits, later.limits)[0], np.fmax(self.limits, later.limits)[1]]
            ),
            self.products + later.products,
            self.outliers + later.outliers,
            self.flat + later.flat,
            self.hashed + later.hashed,
            self.liveliest + later.liveliest if self.liveliest else later.liveliest,
            max(self.longest, later.longest),
            self.groups + later.groups if self.groups and later.groups else None,
        )

    @property
    def n_rows(self) -> int:
        return int(self.last.position[0]) + 1


def _sampled(rows: Excerpt) -> Excerpt:
    """The rows of the blocks whose numbers divide by 2 most often, and among equals the first."""
    n_blocks = int(rows.position[-1]) // _BLOCK + 1 if len(rows) else 0
    wanted = SAMPLE_ROWS // _BLOCK + 1
    if n_blocks < wanted:
        return rows
    stride = 1 << ((n_blocks - 1) // wanted).bit_length()
    blocks = np.arange(0, n_blocks, max(stride // 2, 1))
    twos = np.where(blocks, blocks & -blocks, 2 * n_blocks)
    blocks = blocks[np.argsort(-twos, kind="stable")[:wanted]]
    low, high = (np.searchsorted(rows.position, (blocks + k) * _BLOCK) for k in (0, 1))
    sizes = high - low
    counts = np.maximum(np.minimum(sizes, SAMPLE_ROWS - np.cumsum(sizes) + sizes), 0)
    if counts.sum() == len(rows):
        return rows
    order = np.argsort(low)
    low, counts = low[order], counts[order]
    return rows[np.arange(counts.sum()) + np.repeat(low - np.cumsum(counts) + counts, counts)]
