"""Feeding a stream of logs to the likelihood in bounded memory.

The first block of rows gets a full fit. For each later block, scores and information at that fit
add to running sums, from which one Newton step is efficient. The point at which they are taken
moves up to the estimate whenever the stream has doubled, so that step stays short.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lqinfer.bootstrap.groups import GroupSizes
from lqinfer.bootstrap.scheme import Bootstrap
from lqinfer.bootstrap.units import Sizes, added, unit_keys, unit_sizes
from lqinfer.compiled.tiles import from_tiles
from lqinfer.data.clock import run_lengths
from lqinfer.data.rows import TAIL_ROWS, Rows
from lqinfer.exceptions import NotIdentifiedError
from lqinfer.models.hidden_state.barrier import penalty, penalty_terms
from lqinfer.models.hidden_state.form import CanonicalForm
from lqinfer.models.hidden_state.likelihood import Carry, Likelihood
from lqinfer.models.hidden_state.optimize import newton_step
from lqinfer.models.hidden_state.pilot import Pilot, predicted_rows
from lqinfer.models.hidden_state.signals import Series
from lqinfer.models.stream import StreamBuffer, held_with, require_summable
from lqinfer.support.storable import storable
from lqinfer.support.types import Array

BLOCK_ROWS = 20_000
_MOST_GROUPS, _FEWEST_GROUPS, _INFORMATION_ENTRIES = 256, 48, 2**21


@storable("hidden_state.groups", "score", "information", "units")
@dataclass(frozen=True)
class GroupSums:
    """Scores and information by slot. Units are dealt to the slots in turn, as they arrive.

    Groups of episodes go by their keys instead, so that their order does not matter. A model with
    many parameters may have one matrix of information for all the slots.
    """

    score: Array
    information: Array
    units: Sizes

    @property
    def keys(self) -> Array:
        """Those of the weights of the slots in use, which come first."""
        return slot_keys(self.units, len(self.score))

    def plus(self, later: GroupSums) -> GroupSums:
        """`later` has the slots and the units of both stretches."""
        score, information = later.score.copy(), later.information.copy()
        slots = np.arange(count := len(self.keys))
        if isinstance(later.units, GroupSizes):
            slots = group_slots(self.keys, later.units, len(score))
        np.add.at(score, slots, self.score[:count])
        if len(information) == len(score):
            np.add.at(information, slots, self.information[:count])
        else:
            information += self.information
        return GroupSums(score, information, later.units)

    def moved(self, step: Array) -> GroupSums:
        if len(self.information) == len(self.score):
            return replace(self, score=self.score - self.information @ step)
        used = np.arange(len(self.score))[:, None] < len(self.keys)
        return replace(self, score=self.score - used / used.sum() * (self.information @ step))


@storable("hidden_state.sums", "theta", "groups", "carry", "inputs", "n_blocks", "strain")
@dataclass(frozen=True)
class ScoreSums:
    """Groups for each length of unit, taken at `theta`; and the sum of the scaled inputs.

    `strain` is the longest Newton step so far, in squared standard errors for each parameter.
    """

    theta: Array
    groups: tuple[GroupSums, ...] = ()
    carry: Carry | None = None
    inputs: Array | float = 0.0
    n_blocks: int = 0
    strain: float = 0.0

    def extended(self, pilot: Pilot, likelihood: Likelihood) -> ScoreSums:
        form, series = pilot.form, likelihood.series
        if not len(series.age):
            return self
        most = int(np.clip(_INFORMATION_ENTRIES // form.size**2, _FEWEST_GROUPS, _MOST_GROUPS))
        if not series.informative.any():
            carry = likelihood.derivatives(form, self.theta, carry=self.carry)[2]
            return replace(self, carry=carry)
        groups = []
        for k, length in enumerate(pilot.lengths):
            own = unit_sizes(predicted_rows(series, series.age), length)
            units = added(self.groups[k].units, own) if self.groups else own
            slots = slots_of_rows(series, length, units, most, units.count - own.count)
            score, information, carry = likelihood.derivatives(
                form, self.theta, slots, most, self.carry
            )
            if not (np.isfinite(score).all() and np.isfinite(information).all()):
                raise ValueError(
                    "these rows are so far from the earlier ones that the fit overflows"
                )
            fresh = GroupSums(score, information, units)
            groups.append(self.groups[k].plus(fresh) if self.groups else fresh)
        inputs = self.inputs + series.informative @ series.signals.u
        return replace(self, groups=tuple(groups), carry=carry, inputs=inputs)

    def stepped(self, form: CanonicalForm) -> ScoreSums:
        """The same sums, taken at the estimate that they imply."""
        groups = self.groups[0]
        score, information = penalty_terms(form, self.theta, groups.units.total)
        score, information = score + groups.score.sum(0), information + groups.information.sum(0)
        strain = max(self.strain, float(score @ newton_step(information, score)) / form.size)
        noise = np.arange(form.size) >= form.parts["L"].start
        # If the filter would turn unstable, first see whether the noise model alone can hold back.
        for hold in (0, 1e-2, 1, 1e2):
            held = information + hold * np.diag(np.diag(information) * noise)
            step = np.nan_to_num(newton_step(held, score))
            if penalty(form.system(self.theta + step), groups.units.total) < np.inf:
                break
        else:
            return replace(self, strain=np.inf)
        carry = self.carry
        if carry is not None:
            carry = replace(
                carry, x=carry.x + np.tensordot(step, from_tiles(carry.dx, len(step)), 1)
            )
        return replace(
            self,
            theta=self.theta + step,
            groups=tuple(groups.moved(step) for groups in self.groups),
            carry=carry,
            strain=strain,
        )


def slot_keys(units: Sizes, n_slots: int) -> Array:
    """Each group has a slot of its own, until there are more groups than slots."""
    if not isinstance(units, GroupSizes):
        return np.arange(min(units.count, n_slots))
    return units.keys if units.count <= n_slots else np.unique(units.keys % n_slots)


def group_slots(group: Array, units: GroupSizes, n_slots: int) -> Array:
    keys = slot_keys(units, n_slots)
    places = np.searchsorted(keys, group if units.count <= n_slots else group % n_slots)
    # A group with no usable row has no slot, and nothing to put in one.
    return places.clip(max=len(keys) - 1)


def slots_of_rows(series: Series, length: int, units: Sizes, n_slots: int, first: int = 0) -> Array:
    """`first` units came before. A fitted start joins the unit of the rows after it."""
    if series.group is not None and isinstance(units, GroupSizes):
        return group_slots(series.group, units, n_slots)
    informative = series.informative
    sizes = run_lengths(keys := unit_keys(predicted_rows(series, series.age, informative), length))
    following = np.minimum(np.cumsum(informative) - informative, len(keys) - 1)
    return (first + np.arange(len(sizes)).repeat(sizes)[following]) % n_slots


@storable(
    "hidden_state.state",
    "names",
    "bootstrap",
    "pending",
    "tail",
    "head",
    "pilot",
    "sums",
    "n_skipped",
)
@dataclass(frozen=True)
class StreamState(StreamBuffer):
    """`head`, `pilot` and `sums` are None until a block is full.

    `pending` holds the rows that are in no block yet, after a few that lead up to them if there is
    a pilot. `n_skipped` first rows were let go, as they could not fix a model.
    """

    bootstrap: Bootstrap
    pending: Rows | None = None
    head: Rows | None = None
    pilot: Pilot | None = None
    sums: ScoreSums | None = None
    n_skipped: int = 0

    def emptied(self) -> StreamState:
        return StreamState(self.names, self.bootstrap)

    @cached_property
    def pilots(self) -> dict[str, Pilot]:
        """Fits to `pending` by the model's settings, so that a new cost needs no new search."""
        return {}

    def _stored(self) -> dict[str, object]:
        return {"pilots": self.pilots}

    @classmethod
    def _from_stored(cls, pilots: dict[str, Pilot] | None = None, **fields: Any) -> StreamState:
        state = cls(**fields)
        state.pilots.update(pilots or {})
        return state


FitPilot = Callable[[Rows, bool], Pilot]


def absorb(state: StreamState, piece: Rows, continues: bool, fit: FitPilot) -> StreamState:
    require_summable(piece.values)
    state, rows, skip = state.take(piece, continues, 1)
    return in_blocks(replace(state, pending=held_with(state.pending, rows, skip)), fit)


def in_blocks(state: StreamState, fit: FitPilot) -> StreamState:
    """The state with every whole block of its pending rows summed."""
    pending = state.pending
    assert pending is not None
    # The last row's action may be still to come, and with feedthrough the row before needs it.
    while len(pending) - 1 > (end := _lead(state.pilot) + BLOCK_ROWS):
        if state.pilot is None or state.sums is None:
            try:
                pilot = fit(head := pending[np.arange(end)], True)
            except NotIdentifiedError:
                pending = pending[end // 2 :]
                state = replace(state, n_skipped=state.n_skipped + end // 2)
                continue
            sums, state = ScoreSums(pilot.theta), replace(state, head=head, pilot=pilot)
        else:
            pilot, sums = state.pilot, state.sums
        sums = sums.extended(pilot, _between(pilot, pending[: end + 1], end - BLOCK_ROWS, end))
        sums = replace(sums, n_blocks=sums.n_blocks + 1)
        if sums.n_blocks > 1 and sums.n_blocks.bit_count() == 1:
            sums = sums.stepped(pilot.form)
        pending, state = pending[end - _lead(pilot) :], replace(state, sums=sums)
    return replace(state, pending=pending[np.arange(len(pending))])


def totals(state: StreamState, fit: FitPilot, settings: str) -> tuple[Pilot, Likelihood, ScoreSums]:
    """The pilot, the likelihood of its rows, and the sums over the whole stream at the estimate."""
    assert state.pending is not None
    if state.pilot is None or state.sums is None or state.head is None:
        pilot = state.pilots[settings] = state.pilots.get(settings) or fit(state.pending, False)
        head = Likelihood(pilot.series(state.pending), pilot.floor)
        return pilot, head, ScoreSums(pilot.theta).extended(pilot, head)
    rest = _between(state.pilot, state.pending, _lead(state.pilot), len(state.pending))
    sums = state.sums.extended(state.pilot, rest).stepped(state.pilot.form)
    return state.pilot, Likelihood(state.pilot.series(state.head), state.pilot.floor), sums


def _lead(pilot: Pilot | None) -> int:
    return 0 if pilot is None else TAIL_ROWS + pilot.timing.longest


def _between(pilot: Pilot, rows: Rows, start: int, stop: int) -> Likelihood:
    """Of the series from row `start` up to row `stop`, with any gap just before that filled in."""
    series = pilot.series(rows)

    def place(row: int) -> int:
        if row == len(rows):
            return len(series.age)
        episode, stage = rows.episode[row], rows.stage[row]
        before = (series.episode < episode) | (series.episode == episode) & (series.stage < stage)
        return int(before.sum())

    return Likelihood(series.take(slice(place(start), place(stop))), pilot.floor)
