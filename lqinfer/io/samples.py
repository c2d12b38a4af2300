"""Rows whose cells are understood, still in the order of their file, each with its fault."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from lqinfer.data.groups import GroupLabels, joined_groups
from lqinfer.io.stamps import Stamps
from lqinfer.io.table import LAST_ROWS
from lqinfer.support.types import Array

# Marks a signal that was not logged at this time, where NaN is a reading that failed.
ABSENT = np.inf


class Fault(IntEnum):
    """Why a row is left out. The summary counts them under these names."""

    NONE = 0
    MISSING_VALUE = 1
    INVALID_VALUE = 2
    UNREADABLE_CELL = 3
    WRONG_LENGTH = 4
    EMPTY = 5
    TEXT = 6
    COMMENT = 7
    TOTALS = 8
    REPEATED = 9
    OTHER_TAG = 10

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")


class Dropped(NamedTuple):
    file: str | None
    line: Array
    fault: Array
    reason: Array

    @property
    def counts(self) -> dict[str, int]:
        return {Fault(fault).label: n for fault, n in Counter(self.fault.tolist()).items()}


@dataclass(frozen=True)
class Samples:
    """`episode` is a position in `labels`, or -1; `signal` is the column that a long row fills."""

    values: Array
    episode: Array
    labels: list[str]
    stamps: Stamps
    signal: Array
    line: Array
    fault: Array
    reason: Array
    unit: str
    statistics: list[str]
    group_keys: Array | None = None
    group_labels: GroupLabels = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice | Array) -> Samples:
        return replace(
            self,
            values=self.values[rows],
            episode=self.episode[rows],
            stamps={name: stamps[rows] for name, stamps in self.stamps.items()},
            signal=self.signal[rows],
            line=self.line[rows],
            fault=self.fault[rows],
            reason=self.reason[rows],
            group_keys=None if self.group_keys is None else self.group_keys[rows],
        )

    def place(self, row: int) -> str:
        return f"{self.unit} {self.line[row]}"

    def timed(self) -> Array:
        """The rows that have a time stamp."""
        known = np.zeros(len(self), bool)
        for stamps in self.stamps.values():
            known |= ~np.isnan(stamps)
        return known

    def dropped(self, rows: Array, file: str | None) -> Dropped:
        return Dropped(file, self.line[rows], self.fault[rows], self.reason[rows])

    def marked(self, rows: Array, fault: Fault, reason: str) -> Samples:
        faults, reasons = self.fault.copy(), self.reason.copy()
        faults[rows], reasons[rows] = fault, reason
        return replace(self, fault=faults, reason=reasons)

    def reordered(self, columns: list[int]) -> Samples:
        # Signals only tell groups of rows apart, so their numbers can stay.
        return replace(self, values=self.values.take(columns, axis=1))

    def relabeled(self) -> Samples:
        """These rows with only the labels that they use."""
        used, episode = np.unique(np.append(self.episode, -1), return_inverse=True)
        labels = [self.labels[k] for k in used[1:]]
        keys = [] if self.group_keys is None else np.unique(self.group_keys).tolist()
        groups = {key: self.group_labels.get(key, "") for key in keys}
        return replace(self, episode=episode[:-1] - 1, labels=labels, group_labels=groups)


def no_reasons(count: int) -> Array:
    """Takes no memory, which matters for long logs without a fault."""
    return np.broadcast_to(np.array(None), count)


def joined(parts: Sequence[Samples]) -> Samples:
    if len(parts) == 1:
        return parts[0]
    labels: dict[str, int] = {}
    episodes = []
    for part in parts:
        codes = [labels.setdefault(label, len(labels)) for label in part.labels]
        same = codes == [*range(len(codes))]
        episodes.append(part.episode if same else np.array([*codes, -1])[part.episode])
    faults = np.concatenate([part.fault for part in parts])
    ways = dict.fromkeys(name for part in parts for name in part.stamps)
    return Samples(
        np.concatenate([part.values for part in parts]),
        np.concatenate(episodes),
        list(labels),
        {
            name: np.concatenate(
                [p.stamps[name] if name in p.stamps else np.full(len(p), np.nan) for p in parts]
            )
            for name in ways
        },
        np.concatenate([part.signal for part in parts]),
        np.concatenate([part.line for part in parts]),
        faults,
        np.concatenate([part.reason for part in parts])
        if faults.any()
        else no_reasons(len(faults)),
        parts[0].unit,
        [word for part in parts for word in part.statistics][-LAST_ROWS:],
        joined_groups([part.group_keys for part in parts]),
        {key: label for part in parts for key, label in part.group_labels.items()},
    )
