"""The contents of `Trajectories` that come from files or a frame."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from lqinfer.data.contents import Contents, Partition
from lqinfer.data.provenance import Reading
from lqinfer.data.rows import OutOfOrderError, Rows, dropped_transitions, mixed_sampling
from lqinfer.io.logs import Log
from lqinfer.io.samples import Dropped, Fault
from lqinfer.support.types import Array

# The rows kept from the end of each Dask partition, so that one survey serves every caller.
_SURVEYED_ROWS = 160


@dataclass(kw_only=True)
class LogContents(Contents):
    """A lazy log holds no rows until something other than a fit asks for them."""

    log: Log
    left_out: Sequence[Dropped] = ()
    _surveys: dict[int, list[Partition] | None] = field(default_factory=dict, init=False)

    @staticmethod
    def of(log: Log, lazy: bool) -> LogContents:
        contents = LogContents(log=log, lazy=lazy)
        if not lazy:
            contents._load()
            log.release()
        return contents

    def _load(self) -> Rows:
        self.held, self.left_out = self.log.load()
        self.group_labels = self.log.group_labels()
        return self.held

    @property
    def rows(self) -> Rows:
        return self._load() if self.held is None else self.held

    @property
    def reading(self) -> Reading:
        return self.log.summary.reading if self.log.summary else self.given

    @property
    def grouped(self) -> bool:
        return self.log.selection.options.group is not None

    @property
    def steps(self) -> Array:
        return self.log.summary.steps if self.log.summary else np.empty(0)

    @property
    def period(self) -> float | None:
        if self.log.summary is None:
            with suppress(OutOfOrderError):
                return next(self.log.pieces())[0].reading.period
            self._load()
        return self.reading.period

    def dropped(self) -> pd.DataFrame:
        found = self.left_out
        if self.held is None:
            try:
                found = [drop for piece, _ in self.log.pieces() for drop in piece.dropped]
            except OutOfOrderError:
                self._load()
                found = self.left_out
        files = np.array([drop.file for drop in found], object)
        counts = [len(drop.line) for drop in found]
        line = np.concatenate([np.empty(0, int), *(drop.line for drop in found)])
        reason = np.concatenate([np.empty(0, object), *(drop.reason for drop in found)])
        order = np.lexsort((line, pd.factorize(files)[0].repeat(counts)))
        columns = {"file": files.repeat(counts), "line": line, "reason": reason}
        return pd.DataFrame({name: column[order] for name, column in columns.items()})

    def warn(self) -> None:
        """Say what was dropped from the rows, and whether their sampling is mixed."""
        for finding in mixed_sampling(*self.steps) if len(self.steps) else []:
            finding.warn()
        if count := self.rows.count_transitions(len(self.log.selection.names.states))[1]:
            finding = dropped_transitions(count)
            replace(finding, advice=" ".join([finding.advice, *self._examples()])).warn()

    def _examples(self) -> Iterator[str]:
        """Of what broke the record."""
        if gap := self.reading.longest_gap(self.rows):
            yield f"The longest gap is {gap}."
        for drop in reversed(self.left_out):
            if len(lost := np.flatnonzero(drop.fault != Fault.OTHER_TAG)):
                where = f"{drop.file}, line" if drop.file else "row"
                line, reason = drop.line[lost[0]], drop.reason[lost[0]]
                yield f"`.dropped` lists the rows, such as {where} {line}: {reason}."
                return

    def fallback(self) -> Contents | None:
        if not (self.lazy and self.log.sortable):
            return None
        rows = self.rows
        whole = replace(self, held=rows, log=replace(self.log), lazy=False)
        whole.log.release()
        whole.warn()
        return whole

    def following(self, earlier: Reading, continues: bool) -> Contents:
        log = self.log.following(earlier, continues)
        return self if log is None else self.of(log, self.lazy)

    def as_logged(self) -> Contents:
        if not self.log.selection.options.looks_back:
            return self
        return LogContents(log=replace(self.log, preprocess=False, summary=None), lazy=self.lazy)

    def reordered(self, columns: list[int]) -> Contents:
        held = self.held and self.held.reordered(columns)
        return replace(self, log=self.log.reordered(columns), held=held)

    def pieces(self) -> Iterator[tuple[Rows, bool]]:
        if not self.lazy:
            return super().pieces()
        return ((piece.rows, follows) for piece, follows in self.log.pieces())

    def partitions(self, n_last_rows: int) -> list[Partition] | None:
        if not self.lazy or self.log.sortable:
            return None
        from lqinfer.io.partitions import partitions

        if (count := max(n_last_rows, _SURVEYED_ROWS)) not in self._surveys:
            self._surveys[count] = partitions(self.log, count)
        return self._surveys[count]
