"""What `Trajectories` hold: rows in memory, or a log to be read when they are needed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from lqinfer.data.clock import duration
from lqinfer.data.provenance import Reading, sampled_every
from lqinfer.data.rows import (
    OutOfOrderError,
    Rows,
    dropped_transitions,
    episode_steps,
    mixed_sampling,
)
from lqinfer.support.types import Array, Duration

if TYPE_CHECKING:
    import pandas as pd

    from lqinfer.io.logs import Log
    from lqinfer.io.partitions import Partition
    from lqinfer.io.samples import Dropped

# The rows kept from the end of each Dask partition, so that one survey serves every caller.
_SURVEYED_ROWS = 160


@dataclass
class Contents:
    """Without a `log`, the rows came from arrays or from other logs, and `given` describes them."""

    log: Log | None = None
    lazy: bool = False
    held: Rows | None = None
    left_out: Sequence[Dropped] = ()
    given: Reading = field(default_factory=Reading)
    _surveys: dict[int, list[Partition] | None] = field(default_factory=dict, init=False)

    @classmethod
    def of_arrays(cls, rows: Rows, period: Duration | None) -> Contents:
        seconds = None if period is None else duration(period, "period")
        return cls(held=rows, given=Reading(periods=sampled_every(seconds)))

    @classmethod
    def of_log(cls, log: Log, lazy: bool) -> Contents:
        return cls(log, lazy=True) if lazy else cls(log).in_memory()

    @classmethod
    def quietly(cls, log: Log) -> Contents:
        """A log read now, with no word of what was dropped."""
        contents = cls(log, False, *log.load())
        log.release()
        return contents

    @property
    def rows(self) -> Rows:
        if self.held is None:
            assert self.log is not None
            self.held, self.left_out = self.log.load()
        return self.held

    @property
    def reading(self) -> Reading:
        return self.log.outcome.reading if self.log and self.log.outcome else self.given

    @property
    def steps(self) -> Array:
        """The usual time steps of the log, or at least their extremes."""
        if self.log is not None:
            return self.log.outcome.steps if self.log.outcome else np.empty(0)
        return episode_steps(self.rows) if len(self.rows.time) else np.array(self.given.periods)

    @property
    def period(self) -> float | None:
        if self.log and self.log.outcome is None:
            with suppress(OutOfOrderError):
                return next(self.log.pieces())[0].reading.period
            self.held, self.left_out = self.log.load()
        return self.reading.period

    def dropped(self) -> pd.DataFrame:
        import pandas as pd

        found = self.left_out
        if self.log and self.held is None:
            try:
                found = [drop for piece, _ in self.log.pieces() for drop in piece.dropped]
            except OutOfOrderError:
                self.held, found = self.log.load()
                self.left_out = found
        files = np.array([drop.file for drop in found], object)
        counts = [len(drop.line) for drop in found]
        line = np.concatenate([np.empty(0, int), *(drop.line for drop in found)])
        reason = np.concatenate([np.empty(0, object), *(drop.reason for drop in found)])
        order = np.lexsort((line, pd.factorize(files)[0].repeat(counts)))
        columns = {"file": files.repeat(counts), "line": line, "reason": reason}
        return pd.DataFrame({name: column[order] for name, column in columns.items()})

    def in_memory(self) -> Contents:
        """These contents with their rows read, saying what was dropped."""
        assert self.log is not None
        rows = self.rows
        whole = replace(self, log=(log := replace(self.log)), lazy=False)
        log.release()
        for finding in mixed_sampling(*whole.steps) if len(whole.steps) else []:
            finding.warn()
        if count := rows.count_transitions(len(log.selection.names.states))[1]:
            first = next((drop for drop in reversed(self.left_out) if len(drop.line)), None)
            finding = dropped_transitions(count)
            if first is not None:
                where = f"{first.file}, line" if first.file else "row"
                listed = f"`.dropped` lists the rows, such as {where} {first.line[0]}: "
                finding = replace(finding, advice=f"{finding.advice} {listed}{first.reason[0]}.")
            finding.warn()
        return whole

    def part(self, rows: Rows) -> Contents:
        """Some of these rows. What was read and dropped is told of the whole log only."""
        reading = self.reading
        options = reading.options
        return Contents(
            held=rows,
            given=Reading(
                periods=reading.periods,
                in_seconds=reading.in_seconds,
                guesses=reading.guesses,
                movement=reading.movement,
                options=options,
            ),
        )

    def following(self, earlier: Reading, continues: bool) -> Contents:
        log = self.log and self.log.following(earlier, continues)
        if log is None:
            return self
        return Contents(log, True) if self.lazy else Contents.quietly(log)

    def as_logged(self) -> Contents:
        """These contents before angles were unwrapped, actions shifted or rows resampled."""
        if self.log is None or not self.log.selection.options.looks_back:
            return self
        return Contents(replace(self.log, cures=False, outcome=None), self.lazy)

    def reordered(self, columns: list[int]) -> Contents:
        held = self.held and self.held.reordered(columns)
        return replace(self, log=self.log and self.log.reordered(columns), held=held)

    def pieces(self) -> Iterator[tuple[Rows, bool]]:
        if not (self.lazy and self.log):
            return iter([(self.rows, False)])
        return ((piece.rows, follows) for piece, follows in self.log.pieces())

    def partitions(self, n_last_rows: int) -> list[Partition] | None:
        if not (self.lazy and self.log) or self.log.sortable:
            return None
        from lqinfer.io.partitions import partitions

        if (count := max(n_last_rows, _SURVEYED_ROWS)) not in self._surveys:
            self._surveys[count] = partitions(self.log, count)
        return self._surveys[count]
