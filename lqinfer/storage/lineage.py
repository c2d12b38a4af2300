"""Where a fit's data came from, and whether it holds all that a saved fit does."""

from __future__ import annotations

import hashlib
import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lqinfer.data.trajectories import Trajectories
from lqinfer.diagnostics.excerpt import Excerpt
from lqinfer.diagnostics.state import CheckState, summarized
from lqinfer.support.storable import FORMS_BY_KIND
from lqinfer.support.types import Array


class Version(NamedTuple):
    """A file as a fit last loaded or saved it."""

    checksum: str
    n_rows: int


@dataclass(frozen=True)
class Lineage:
    """What the rows that the checks keep cannot tell about a fit's data.

    `sources` identifies the log files, unless some data came from elsewhere. `unchecked` is a
    digest of the data that the checks did not see. `versions` has the files whose data the fit is
    known to hold; copies with another cost share it, and each later batch gets its own.
    """

    sources: frozenset[str] | None = frozenset()
    unchecked: str = ""
    versions: dict[Path, Version] = field(default_factory=dict)

    def after(self, data: object, checked: bool) -> Lineage:
        files = None if self.sources is None else source_files(data)
        # A file that comes twice gave other rows each time, as from another sheet.
        fresh = files and self.sources is not None and self.sources.isdisjoint(files)
        return Lineage(
            frozenset().union(self.sources or (), files or ()) if fresh else None,
            self.unchecked if checked else _chained(self.unchecked, data),
            dict(self.versions),
        )

    def read_from(self, whole: Trajectories) -> Lineage:
        """For a first fit to a part of `whole`."""
        return replace(self, sources=source_files(whole))


class Holdings(NamedTuple):
    """The data of one fit, on disk or in memory."""

    lineage: Lineage
    checks: CheckState | None
    has_costs: bool

    @classmethod
    def of(cls, lineage: Lineage, state: object) -> Holdings:
        return cls(lineage, checks_of(state), _field(state, "costs") is not None)

    @property
    def n_rows(self) -> int:
        return self.checks.n_rows if self.checks else 0

    def include(self, old: Holdings, path: Path) -> bool:
        ours, theirs = self.lineage.sources, old.lineage.sources
        before = self.lineage.versions.get(path)
        if ours and theirs and theirs <= ours and not before:
            return True
        if old.lineage.unchecked not in ("", self.lineage.unchecked):
            return False
        if not (old.checks and self.checks):
            return old.checks is None
        # What was added behind this fit's back may be too little for a sample to notice.
        return _includes(self.checks, old.checks, bool(before and before.n_rows < old.n_rows))


def checks_of(state: object) -> CheckState | None:
    checks = _field(state, "watch")
    return checks if isinstance(checks, CheckState) and checks.n_rows else None


def _field(state: object, key: str) -> object:
    """By its key in files, so that a state in memory is asked what one on disk is."""
    form = FORMS_BY_KIND.get(type(state))
    return getattr(state, form.fields[key]) if form and key in form.fields else None


def source_files(data: object) -> frozenset[str] | None:
    log = getattr(data._contents, "log", None) if isinstance(data, Trajectories) else None
    return log.fingerprints if log else None


def _chained(before: str, data: object) -> str:
    if not isinstance(data, Trajectories) or data._lazy:
        return os.urandom(16).hex()
    digest = hashlib.sha256(before.encode())
    for rows, _ in data._pieces():
        digest.update(np.ascontiguousarray(rows.values).data)
    return digest.hexdigest()


def _includes(new: CheckState, old: CheckState, to_the_end: bool) -> bool:
    """Exact while both keep all their rows, and by a sample of 1,024 stretches after that."""
    if _n_transitions(new) < _n_transitions(old):
        return False
    d, columns = len(old.names.states), _matching_columns(new, old)
    if columns is None:
        return False
    if _whole(new) and new.head and old.head:
        return _all_among(old.head, new.head, d, columns)
    # The last rows of both are at hand where the new fit goes little further.
    if new.latest and old.latest:
        shared = old.latest[np.flatnonzero(old.latest.position >= new.latest.position[0])]
        if to_the_end and not (len(shared) > 1 and _all_among(shared, new.latest, d, columns)):
            return False
    if not (new.layout and (ours := new.all_statistics)) or columns != [*range(len(columns))]:
        return False
    theirs = summarized(old.head, 0, new.layout) if old.head else old.all_statistics
    if theirs is None:
        return True
    hashes, sample = theirs.hashed.hashes, ours.hashed.hashes
    sampled = hashes[hashes <= sample.max(initial=0)]
    if not np.isin(sampled, sample).all():
        return False
    # A short log may have no stretch in the sample, but it can be seen to start the new one.
    starts = bool(old.first and new.first and _all_among(old.first, new.first, d, columns))
    return starts or len(sampled) >= 50


def _n_transitions(checks: CheckState) -> float:
    return checks.extent.counts["transitions"] if checks.extent else 0


def _whole(checks: CheckState) -> bool:
    return checks.head is not None and len(checks.head) == checks.n_rows


def _matching_columns(new: CheckState, old: CheckState) -> list[int] | None:
    """Where the old columns are among the new: by name, or else by position."""
    ours, theirs = new.names.columns, old.names.columns
    if set(theirs) <= set(ours):
        return [ours.index(name) for name in theirs]
    return [*range(len(ours))] if [*map(len, new.names)] == [*map(len, old.names)] else None


def _all_among(old: Excerpt, new: Excerpt, n_states: int, columns: list[int]) -> bool:
    known = _transitions(replace(new, values=new.values.take(columns, axis=1)), n_states)
    return bool(np.isin(_transitions(old, n_states), known).all())


def _transitions(rows: Excerpt, n_states: int) -> Array:
    """Each as one string of bytes."""
    ends = np.flatnonzero(rows.depths(n_states))
    table = np.ascontiguousarray(np.hstack([rows.values[ends - 1], rows.values[ends, :n_states]]))
    return table.view(f"V{table.itemsize * table.shape[1]}").ravel()
