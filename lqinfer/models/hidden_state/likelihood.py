"""The likelihood of a stretch of logs, with its score and information."""

from __future__ import annotations

from dataclasses import astuple, dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lqinfer.compiled.kalman import (
    FIRST_STAGE,
    Gains,
    Memory,
    Output,
    Signals,
    Slopes,
    System,
    run_filter,
)
from lqinfer.compiled.products import add_squares
from lqinfer.compiled.tiles import LANES, tiles
from lqinfer.control.linalg import left_product
from lqinfer.models.hidden_state.form import CanonicalForm
from lqinfer.models.hidden_state.signals import Series
from lqinfer.models.hidden_state.steady_information import steady_information
from lqinfer.support.execution import tick
from lqinfer.support.storable import storable
from lqinfer.support.tall import products_by_group
from lqinfer.support.types import Array

# Derivatives are held for about this many numbers at a time.
_CHUNK = 2**23
# With more parameters than this, a step takes tenths of a second, so shortcuts are worth taking.
MANY_PARAMETERS = 300
# After this many rows, what is left unknown of a drift's first value is about 0.5% of the noise.
# Many sensors get fewer, as each such row then costs as much as dozens of others.
_SETTLING_ROWS = 200
# With up to this many distinct gains, each one's information is worked out once for all groups.
_FEW_SPREADS = 32
_BLANK = np.zeros((1, 1, LANES))
# The kernel's arguments for no derivatives.
_NO_TILE = -1, System(*[_BLANK] * 6), np.zeros((1, 1), bool), Memory(_BLANK, _BLANK)


class Filtered(NamedTuple):
    """Row by row: the predicted state, its error (0 if missed), that whitened, and -2 log
    likelihood, which is 0 in rows that are not counted."""

    x: Array
    error: Array
    white: Array
    deviance: Array


@storable("hidden_state.carry", "x", "P", "dx", "dP")
@dataclass(frozen=True)
class Carry:
    """The filter between two rows, and tiles of its derivatives."""

    x: Array
    P: Array
    dx: Array
    dP: Array


class Likelihood:
    """The likelihood of some signals under any model. It keeps its scratch memory between calls.

    `floor` is added to the squared errors of fitted starts. Episodes that all start alike would
    otherwise have an infinite likelihood.
    """

    def __init__(self, series: Series, floor: Array) -> None:
        signals, self._warmth, self.group = series.signals, series.warmth, series.group
        self.series, self.floor = series, floor
        self.signals, self._floors = signals, np.array([0 * floor, floor])
        starts, self._shared_stages = signals.kind.nonzero()[0], 0
        if len(starts) > 1:
            self._shared_stages = int(np.sort(np.diff(starts, append=len(signals.kind)))[-2])
        settling = max(2 * _SETTLING_ROWS // max(signals.y.shape[1], 2), _SETTLING_ROWS // 5)
        self._cuts = (series.age == settling).nonzero()[0].tolist()
        self._order, self._numbers = 0, np.empty(0)
        # The slopes of the errors, and the parameters at which they were taken.
        self._means: Array | None = None
        self._taken_at: Array | None = None

    def __len__(self) -> int:
        return len(self.signals.y)

    def counted(self, form: CanonicalForm) -> Array:
        """The likelihood is conditional on the rows that a vague start needs to find the state."""
        return self._warmth >= form.memory

    def filter(self, form: CanonicalForm, model: System) -> Filtered:
        """The filter alone. The signals must begin with a start."""
        n = form.n_states
        gains, slopes = self._slots(n)
        out = self._output(n, self.counted(form) - 1, _BLANK, _BLANK, _BLANK)
        memory = Memory(np.zeros((n, 1)), np.zeros((n, n)))
        for rows in self._stretches(form, slice(0, len(self))):
            if self._is_cut(form, rows.start):
                memory.P[:] = 0
            part, own = self.signals, out
            if rows.stop - rows.start < len(self):
                part = Signals(*(signal[rows] for signal in self.signals))
                own = Output._make([*(column[rows] for column in out[:6]), *out[6:]])
            run_filter(model, part, self._floors, memory, gains, own, *_NO_TILE, slopes)
        return Filtered(*out[:4])

    def _stretches(self, form: CanonicalForm, rows: slice) -> list[slice]:
        """Drift would keep the filter from ever settling, so it is taken to have at these cuts."""
        cuts = [row for row in self._cuts if rows.start < row < rows.stop] if form.drifting else []
        return [slice(*ends) for ends in pairwise([rows.start, *cuts, rows.stop])]

    def _is_cut(self, form: CanonicalForm, row: int) -> bool:
        return bool(form.drifting) and row in self._cuts

    def derivatives(
        self,
        form: CanonicalForm,
        theta: Array,
        group: Array | None = None,
        n_groups: int = 1,
        carry: Carry | None = None,
    ) -> tuple[Array, Array, Carry]:
        """Each group's score and information, and the filter after the last row.

        With many parameters and long episodes, the information is one matrix for all groups.
        """
        size, n, d, count = form.size, form.n_states, len(form.indices), -(-form.size // LANES)
        model, seeds = form.system(theta), form.seeds(theta)
        moves = np.concatenate([seeds.A.any(axis=-1), seeds.B.any(axis=-1)], axis=-1)
        if carry is None:
            x, P = np.zeros((n, 1)), np.zeros((n, n))
            dx, dP = tiles(count, n, 1), tiles(count, n, n)
        else:
            x, P, dx, dP = astuple(carry)
        group = self.counted(form) - 1 if group is None else np.where(self.counted(form), group, -1)
        pooled, signals = size > MANY_PARAMETERS and not form.fitted_start, []
        score, information = (
            tiles(n_groups, count),
            np.zeros((1 if pooled else n_groups, size, size)),
        )
        (gains, slopes), pairs = self._slots(n), d * (d + 1) // 2
        at_once = max(1, min(_CHUNK // (count * LANES * d), len(group)))
        table = self._table(at_once * d + (len(gains.K) + at_once) * pairs, count)
        for first in range(0, len(group), at_once):
            for rows in self._stretches(form, slice(first, min(first + at_once, len(group)))):
                if self._is_cut(form, rows.start):
                    P, dP = 0 * P, tiles(count, n, n)
                part = Signals(*(signal[rows] for signal in self.signals))
                means = table[(rows.start - first) * d : at_once * d]
                out = self._output(n, group[rows], means, table[at_once * d :], score)
                for k in range(count):
                    memory, own = Memory(x.copy(), P.copy()), System(*(seed[k] for seed in seeds))
                    tile = (k, own, moves[k], Memory(dx[k], dP[k]), slopes)
                    run_filter(model, part, self._floors, memory, gains, out, *tile)
                x, P = memory
                tick()
                _add_information(out, information, not pooled)
                if pooled:
                    signals.append(
                        np.hstack([out.x, part.u, out.error]) * (out.group >= 0)[:, None]
                    )
        if pooled:
            information += steady_information(model, seeds, np.vstack(signals), size)
        whole, self._taken_at = at_once == len(group), theta
        self._means = table[: at_once * d].reshape(at_once * d, -1)[:, :size] if whole else None
        return score.reshape(n_groups, -1)[:, :size], information, Carry(x, P, dx, dP)

    def curvature_score(
        self, form: CanonicalForm, theta: Array, change: Array, step: Array
    ) -> Array | None:
        """The score of what the derivatives did not foresee of the errors' `change` in `step`.

        None if those are too large to keep.
        """
        if self._taken_at is not theta:
            self.derivatives(form, theta)
        if self._means is None:
            return None
        return (change.ravel() + self._means @ step) @ self._means

    def _slots(self, n: int) -> tuple[Gains, Slopes]:
        if n != self._order:
            d = self.signals.y.shape[1]
            n_slots = FIRST_STAGE + min(
                self._shared_stages, _CHUNK // (2 * LANES * n * (n + 2 * d))
            )
            self._order, self._scratch = (
                n,
                (Gains.sized(n, d, n_slots), Slopes.sized(n, d, n_slots)),
            )
        return self._scratch

    def _table(self, rows: int, count: int) -> Array:
        if len(self._numbers) < rows * count:
            self._numbers = tiles(rows * count, zeroed=False)
        return self._numbers[: rows * count].reshape(rows, count, LANES)

    def _output(self, n: int, group: Array, means: Array, spreads: Array, score: Array) -> Output:
        rows, d = len(group), self.signals.y.shape[1]
        filtered = (np.empty((rows, n)), np.empty((rows, d)), np.empty((rows, d)), np.empty(rows))
        return Output(*filtered, group, np.empty(rows, np.intp), means, spreads, score)


def _add_information(out: Output, information: Array, with_means: bool) -> None:
    (count, d), size = out.error.shape, information.shape[-1]
    width = out.means.shape[1] * LANES
    means = out.means.reshape(-1, d, width)[:count, :, :size]
    spreads = out.spreads.reshape(-1, d * (d + 1) // 2, width)[..., :size]

    counted, n_groups = out.group >= 0, len(information)
    last, n_spreads = out.group.max() + 1, out.spread_of.max() + 1
    if with_means and width == LANES:
        add_squares(out.means[: count * d], out.group, information)
    elif n_groups > 1:
        information[:last] += products_by_group(means, out.group, last)
    elif with_means:
        # Rows that are not counted hold zeros, so a lone group needs no copy.
        rows = means.reshape(-1, size)
        information[0] += rows.T @ rows
    if n_groups == 1:
        repeats = np.bincount(out.spread_of[counted])
        used = repeats.nonzero()[0]
        second = (spreads[used] * np.sqrt(repeats[used])[:, None, None]).reshape(-1, size)
        information[0] += second.T @ second
        return
    pairs = (out.group * n_spreads + out.spread_of)[counted]
    if n_spreads <= _FEW_SPREADS:
        repeats = np.bincount(pairs, minlength=last * n_spreads).reshape(last, n_spreads)
        own = spreads[used := np.flatnonzero(repeats.any(axis=0))]
        information[:last] += left_product(1.0 * repeats[:, used], own.mT @ own)
        return
    pairs, repeats = np.unique(pairs, return_counts=True)
    group, used = np.divmod(pairs, n_spreads)
    weighted = spreads[used] * np.sqrt(repeats)[:, None, None]
    information[:last] += products_by_group(weighted, group, last)
