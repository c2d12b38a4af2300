"""The rows around and between the data: units, comments, empty rows, remarks and totals."""

from __future__ import annotations

import numpy as np

from lqinfer.io.samples import Fault, Samples
from lqinfer.support.types import Array


def column_sums(samples: Samples) -> Array:
    values = samples.values
    sums = np.einsum("ij->j", values)
    return sums if np.isfinite(sums).all() else np.where(np.isfinite(values), values, 0).sum(axis=0)


def is_total(last: Array, sums: Array) -> bool:
    """Whether a row sums the ones above it, whatever its label."""
    known = np.isfinite(last)
    close = np.abs(last - sums)[known] <= 1e-3 * np.abs(sums[known])
    return bool(close.all() and np.count_nonzero(sums[known]) > 1)


def mark_footer(samples: Samples, earlier_sums: Array | None) -> Samples:
    """Mark the last rows that are statistics. `earlier_sums` are of rows already passed on."""
    words, end, found = samples.statistics[-len(samples) :], len(samples), []
    for k, word in enumerate(reversed(words[2:])):
        if word and words.count(word) == 1 and not _on_the_clock(samples, end - 1):
            found.append(end - 1)
        elif samples.fault[end - 1] not in (Fault.EMPTY, Fault.TEXT, Fault.COMMENT):
            break
        end = len(samples) - k - 1
    if (end > 5 or earlier_sums is not None) and end and not _on_the_clock(samples, end - 1):
        sums = column_sums(samples[: end - 1]) + (0 if earlier_sums is None else earlier_sums)
        found += [end - 1] * is_total(samples.values[end - 1], sums)
    if not found:
        return samples
    return samples.marked(np.array(found), Fault.TOTALS, "the row holds totals or statistics")


def _on_the_clock(samples: Samples, row: int) -> bool:
    """Whether this row comes about one time step after the row above, as data would."""
    for stamps in samples.stamps.values():
        if row >= 2:
            before, step = np.diff(stamps[row - 2 : row + 1])
            if before and 0.4 < step / before < 2.5:
                return True
    return False


def passed_over(samples: Samples, opens: bool, closes: bool, filed: bool) -> Array:
    """The rows to leave out without breaking the record.

    The edges of a frame without times may be those of a piece of a stream, so they break it.
    """
    fault = samples.fault
    passed = (fault == Fault.COMMENT) | (fault == Fault.OTHER_TAG)
    idle = passed | (fault == Fault.EMPTY) | (fault == Fault.TEXT) | (fault == Fault.TOTALS)
    if not idle.any() or idle.all():
        return idle
    data = np.flatnonzero(~idle)
    if filed or samples.stamps:
        passed[: data[0]] |= opens
        passed[data[-1] + 1 :] |= closes
    between = np.flatnonzero(idle[data[0] : data[-1]]) + data[0]
    after = np.searchsorted(data, between)
    above, below = data[after - 1], data[after]
    labels = samples.episode[above], samples.episode[below]
    passed[between] |= (labels[0] != labels[1]) & (np.minimum(*labels) >= 0)
    for stamps in samples.stamps.values():
        # An empty row is a lost sample, unless the clock shows that none was lost.
        steps = np.abs(np.diff(stamps[data]))
        if (steps > 0).any():
            none_lost = np.abs(stamps[below] - stamps[above]) <= 1.5 * np.median(steps[steps > 0])
            passed[between] |= none_lost & (fault[between] == Fault.EMPTY)
    return passed
