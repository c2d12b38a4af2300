"""The one form of a log: numbered rows, and the transitions between them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from lqinfer.data.clock import Clock, consecutive, places_in_runs
from lqinfer.data.groups import joined_groups, mixed_groups
from lqinfer.exceptions import DataWarning, Finding
from lqinfer.support.finding_kinds import MIXED_SAMPLING
from lqinfer.support.labels import plain_name
from lqinfer.support.storable import storable
from lqinfer.support.types import Array, Index
from lqinfer.support.validation import listing

# Rows kept from the end of a record: enough to read its clock when pieces are tiny.
TAIL_ROWS = 64


class OutOfOrderError(ValueError):
    """Pieces of a log do not follow one another."""


@storable("names", "states", "actions", "disturbances")
class Names(NamedTuple):
    states: tuple[str, ...]
    actions: tuple[str, ...]
    disturbances: tuple[str, ...] = ()

    @property
    def columns(self) -> tuple[str, ...]:
        return self.states + self.actions + self.disturbances

    def positions_in(self, other: Names) -> list[int]:
        """Where each of these columns is among `other`'s."""
        for key in (str, plain_name):
            ours, theirs = ([sorted(map(key, group)) for group in names] for names in (self, other))
            if ours == theirs:
                columns = [key(name) for name in other.columns]
                return [columns.index(key(name)) for name in self.columns]
        role = next(k for k in range(3) if ours[k] != theirs[k])
        raise ValueError(
            f"this batch has the {self._fields[role]} [{listing(other[role])}], "
            f"but earlier data had [{listing(self[role])}]"
        )


@storable("transitions", "values", "episode", "stage", "group")
@dataclass(frozen=True)
class Transitions:
    """A row of values for each transition, such as its residuals, and its place in the stream.

    Parameters
    ----------
    values : array (transitions, k)
    episode, stage : array of int (transitions,)
        Two rows are one step apart if their episode is equal and their stage differs by 1.
    group : array of int (transitions,), optional
        The key of each row's group, if the episodes have groups.

    See Also
    --------
    PlantEnsemble : Whose `residuals` are one.

    Examples
    --------
    >>> len(lq.Transitions(np.zeros((3, 2)), np.array([0, 0, 1]), np.array([0, 1, 0])))
    3
    """

    values: Array
    episode: Array
    stage: Array
    group: Array | None = None

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Index) -> Transitions:
        group = None if self.group is None else self.group[rows]
        return Transitions(self.values[rows], self.episode[rows], self.stage[rows], group)

    @staticmethod
    def joined(parts: Sequence[Transitions]) -> Transitions:
        """The rows of all the parts, in order."""
        if len(parts) == 1:
            return parts[0]
        columns = zip(*((part.values, part.episode, part.stage) for part in parts), strict=True)
        values, episode, stage = map(np.concatenate, columns)
        return Transitions(values, episode, stage, joined_groups([part.group for part in parts]))


@storable(
    "rows",
    "values",
    "episode",
    "stage",
    "time",
    "clock",
    "first_label",
    "last_label",
    "overlaps",
    "spare",
    "group",
)
@dataclass(frozen=True)
class Rows:
    """Rows of [state, action, disturbance], NaN where a value is missing.

    Two rows are one step apart when their `episode` is equal and their `stage` differs by 1.
    `time` is empty if there are no time stamps, and the labels if episodes have none.
    `overlaps` says that the first row is the last one of the piece before, now completed.
    `spare` is the last row with the inputs that were given for it, where `values` leaves them out.
    `group` is the key of each row's group, if the episodes have groups.
    """

    values: Array
    episode: Array
    stage: Array
    time: Array = field(default_factory=lambda: np.empty(0))
    clock: Clock = Clock()
    first_label: str = ""
    last_label: str = ""
    overlaps: bool = False
    spare: Array | None = None
    group: Array | None = None

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Index) -> Rows:
        time = self.time[rows] if len(self.time) else self.time
        kept = (self.values[rows], self.episode[rows], self.stage[rows], time)
        group = None if self.group is None else self.group[rows]
        return Rows(*kept, self.clock, self.first_label, self.last_label, group=group)

    def reordered(self, columns: list[int]) -> Rows:
        if columns == sorted(columns):
            return self
        spare = None if self.spare is None else self.spare[columns]
        return replace(self, values=self.values.take(columns, axis=1), spare=spare)

    def retimed(self) -> Rows:
        """These rows with their gaps judged afresh."""
        clock = self.clock.measured(self.time, self.episode)
        return replace(self, clock=clock, stage=clock.stages(self.time, self.episode))

    def tail(self, lags: int) -> Rows:
        """A copy of what a later piece needs of the last episode."""
        start = max(len(self) - TAIL_ROWS - lags, np.searchsorted(self.episode, self.episode[-1]))
        return replace(self[np.arange(start, len(self))], spare=self.spare)

    def after(self, tail: Rows | None, continues: bool, names: Names) -> tuple[Rows, int]:
        """These rows numbered to follow `tail`, and how many rows of it now precede them."""
        if tail is None:
            return self, 0
        if (self.group is None) != (tail.group is None):
            raise mixed_groups(self.group is not None)
        if continues:
            self._require_fresh_labels(tail)
        relabeled = tail.last_label and self.first_label not in ("", tail.last_label)
        if not continues or relabeled:
            first = tail.first_label if continues else self.first_label
            return replace(self, episode=self.episode + tail.episode[-1] + 1, first_label=first), 0
        group = joined_groups([tail.group, self.group])
        if group is not None and group[len(tail) - 1] != group[len(tail)]:
            raise ValueError(
                "the group changes within an episode: these rows carry on the last one under "
                "another label. Keep its label, or begin a new episode"
            )
        episode = np.concatenate([tail.episode, self.episode + tail.episode[-1]])
        timed = len(tail.time) and len(self.time)
        time = np.concatenate([tail.time, self.time]) if timed else np.empty(0)
        clock, stage, step = self.clock, self.stage.copy(), 1
        if timed:
            if self.time[0] < tail.time[-1] and not self.overlaps:
                raise OutOfOrderError(
                    f"this piece starts at time {self.time[0]:.15g}, before the end of the record "
                    f"that it should continue ({tail.time[-1]:.15g}). Pass the pieces in order; "
                    "after a clock has restarted, begin a new episode"
                )
            if len(self) < TAIL_ROWS and (clock.automatic or np.isnan(clock.step)):
                clock = clock.measured(time, episode)
                stage = clock.stages(self.time, self.episode)
            step = clock.periods(self.time[:1] - tail.time[-1])[0]
        repeats = self.overlaps or self._repeats_last_row_of(tail, names)
        stage[self.episode == 0] += tail.stage[-1] + (0 if repeats else step)
        values, stage = np.vstack([tail.values, self.values]), np.concatenate([tail.stage, stage])
        labels = tail.first_label, self.last_label
        whole = Rows(values, episode, stage, time, clock, *labels, group=group)
        if repeats:
            whole = whole[np.arange(len(whole)) != len(tail) - 1]
        elif tail.spare is not None:
            values[len(tail) - 1] = tail.spare
        return replace(whole, spare=self.spare), len(tail)

    def _require_fresh_labels(self, tail: Rows) -> None:
        """Time slices of a fleet would otherwise pass for ever more episodes."""
        opened = [self.first_label] * (self.first_label != tail.last_label)
        opened += [self.last_label] * (self.last_label != self.first_label)
        if again := {*opened} & {tail.first_label, tail.last_label} - {""}:
            raise OutOfOrderError(
                f"the rows of episode {min(again)!r} are scattered over the pieces or partitions, "
                "and only the last episode can be continued. Sort the table by episode and then "
                "by time, or pass slices of a fleet with continues=False, as new episodes"
            )

    def _repeats_last_row_of(self, tail: Rows, names: Names) -> bool:
        """Arrays end on a state without an action, and tables may overlap by one timed row."""
        d, p = len(names.states), len(names.actions)
        timed, last = bool(len(tail.time) and len(self.time)), tail.values[-1]
        if timed and tail.time[-1] != self.time[0]:
            return False
        if timed and np.diff(tail.time).all() and equal_rows(last, self.values[0]):
            return True
        return bool(np.isnan(last[d : d + p]).all() and (last[:d] == self.values[0, :d]).all())

    def transitions(
        self, names: Names, skip: int = 0, sources: tuple[Array, Array] | None = None
    ) -> tuple[Transitions, int]:
        """The usable transitions that end at row `skip` or later, and how many were lost.

        `sources` gives each regressor's column, and how many steps back that is read; by default,
        every column of the present row. Stages count from the first row that has them all.
        """
        (n, width), d = self.values.shape, len(names.states)
        columns, ages = sources or (np.arange(width), np.zeros(width, dtype=int))
        lags = 1 + int(ages.max())
        first = min(max(lags, skip), n)
        ends, oldest = slice(first, n), slice(max(first - lags, 0), max(n - lags, 0))
        possible = self.episode[ends] == self.episode[oldest]
        past = np.flatnonzero(possible & (self.stage[ends] - self.stage[oldest] == lags))
        past += first - lags
        offsets = np.concatenate([columns - ages * width, width + np.arange(d)])
        # Column by column in memory, since NumPy is slow along short rows.
        table, flat = np.empty((len(offsets), len(past))).T, self.values.ravel()
        now, places = past + (lags - 1), past * width
        for column, offset in zip(table.T, offsets + (lags - 1) * width, strict=True):
            flat[offset:].take(places, out=column, mode="clip")
        group = None if self.group is None else self.group[now]
        usable = Transitions(table, self.episode.take(now), self.stage.take(past), group)
        if np.isnan(table.min(initial=0)):
            usable = usable[np.flatnonzero(~np.isnan(table).any(axis=1))]
        return usable, int(np.count_nonzero(possible)) - len(usable)

    def count_transitions(self, n_states: int) -> tuple[int, int]:
        """How many transitions are usable, and how many were lost."""
        possible = self.episode[1:] == self.episode[:-1]
        usable = possible & (self.stage[1:] - self.stage[:-1] == 1)
        if (lacking := np.isnan(self.values)).any():
            usable &= ~lacking[:-1].any(axis=1) & ~lacking[1:, :n_states].any(axis=1)
        return int(np.count_nonzero(usable)), int(np.count_nonzero(possible & ~usable))


def equal_rows(first: Array, second: Array) -> Array:
    return ((first == second) | (np.isnan(first) & np.isnan(second))).all(axis=-1)


def require_aligned(rows: Rows) -> None:
    """Stages count from an episode's first row, so episodes on one clock must start together."""
    first = rows.time[rows.stage == 0] if len(rows.time) else rows.time
    if len(first) < 4:
        return
    starts, counts = np.unique(first, return_counts=True)
    usual, offsets = starts[counts.argmax()], np.abs(starts - starts[counts.argmax()])
    odd = (offsets > rows.clock.step / 2) & (offsets < rows.clock.step * rows.stage.max())
    if counts.max() >= max(2, len(first) / 4) and odd.any():
        raise ValueError(
            f"time_varying=True needs episodes that start together, but some start at time "
            f"{usual:.15g} and some at {starts[odd][0]:.15g}. Add the absent first rows, with "
            "empty values; or, if each did start then, count time from its own start"
        )


def from_episodes(episodes: Array, lengths: Array) -> Rows:
    """Rows for episodes laid end to end."""
    episode = np.arange(len(lengths)).repeat(lengths)
    stage = np.arange(len(episode)) - (np.cumsum(lengths) - lengths).repeat(lengths)
    return Rows(episodes, episode, stage)


def concatenate(logs: Sequence[Rows]) -> Rows:
    """Separate logs as one; no episode spans two of them."""
    if len(logs) == 1:
        return logs[0]
    offsets = np.cumsum([0] + [log.episode[-1] + 1 for log in logs])
    return Rows(
        np.concatenate([log.values for log in logs]),
        np.concatenate([log.episode + n for log, n in zip(logs, offsets, strict=False)]),
        np.concatenate([log.stage for log in logs]),
        np.concatenate([log.time for log in logs]),
        logs[-1].clock,
        logs[0].first_label,
        logs[-1].last_label,
        logs[0].overlaps,
        group=joined_groups([log.group for log in logs]),
    )


def episode_steps(rows: Rows) -> Array:
    """The usual time step in stretches of the episodes, and the extremes of a very uneven one."""
    if not len(rows.time):
        return np.empty(0)
    steps = np.diff(rows.time)
    if len(steps) >= 8 and 0 < steps.max() <= min(1.2 * steps.min(), rows.clock.limit):
        return np.array([steps.mean()])
    fitted = consecutive(rows.episode, rows.stage) & (steps > 0)
    # A line of text between two rows was given a time halfway.
    read = ~np.isnan(rows.values[:, 0])
    fitted &= read[1:] & read[:-1]
    steps, episode = steps[fitted], rows.episode[1:][fitted]
    if len(steps) < 8:
        return np.empty(0)
    place = places_in_runs(episode)
    starts = np.flatnonzero(place % 100 == 0)
    sizes = np.diff(starts, append=len(steps))
    usual = (np.add.reduceat(steps, starts) / sizes)[sizes >= np.where(place[starts], 50, 8)]
    short, long = np.quantile(steps, [0.1, 0.9])
    return np.append(usual, [short, long]) if long > 2.9 * short else usual


def empty_column_note(tail: Rows | None, names: Names) -> str:
    """To follow an error about too few transitions."""
    if tail is None or len(tail) <= 2:
        return ""
    empty = np.flatnonzero(np.isnan(tail.values).all(axis=0))
    return f"; column {names.columns[empty[0]]!r} is empty" if len(empty) else ""


def dropped_transitions(count: int) -> Finding:
    return Finding(
        "dropped transitions",
        DataWarning,
        f"Dropped {count:,} transition{'s' * (count != 1)} touching a missing value or a gap in "
        "time.",
        "This does no harm unless the losses depend on what the plant was doing.",
    )


def mixed_sampling(shortest: float, longest: float) -> list[Finding]:
    if not longest > 1.25 * shortest:
        return []
    problem = f"The log was sampled at different rates: steps of {shortest:g} to {longest:g}."
    advice = "One model cannot describe both; resample them to one rate, or fit them apart."
    return [MIXED_SAMPLING(problem, advice)]
