"""The end of a stream, which is where a change shows first and all that a forgetting fit knows."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lqinfer.diagnostics.excerpt import Excerpt
from lqinfer.models.forgetting import remembered
from lqinfer.support.types import Array

_FEWEST_ROWS = 1024
# The looks that a normal score near 4 is worth, each time that the stream grows by a factor of e.
_LOOKS_PER_FOLD = 8


class Recent(NamedTuple):
    """The last rows, if they are at hand, and the number of batches that the stream came in.

    Where a fit forgets, the checks are shown only the rows after the first `n_forgotten`.
    """

    rows: Excerpt | None = None
    n_batches: int = 1
    n_forgotten: int = 0

    def looks(self, n_rows: int, n_tested: ArrayLike) -> Array:
        """The divisor that makes a test of the last `n_tested` rows hold its level over all looks.

        There are no more looks than batches, and 1 / k^2 has a finite sum.
        """
        return np.minimum(float(self.n_batches) ** 2, self.sequential_looks(n_rows, n_tested))

    def sequential_looks(self, n_rows: int, n_tested: ArrayLike) -> Array:
        """The same for a look after every row.

        A test says something new only once a part of its rows is new, and the level is spent over
        the logarithm of the stream's length in parts that add up to one.
        """
        total = n_rows + self.n_forgotten
        spending = 3 * (1 + math.log(max(total / 100, 1)) / 3) ** 2
        return _LOOKS_PER_FOLD * spending * total / np.maximum(n_tested, 1)


ONE_LOOK = Recent()


def latest_rows(
    before: Excerpt | None, placed: Excerpt, skip: int, half_life: float | None
) -> Excerpt:
    """A copy of the stream's last rows, once those from `skip` on have followed `before`."""
    # The shortest episodes take two rows for each transition.
    count = max(_FEWEST_ROWS, 2 * remembered(half_life or 0))
    rows = placed[max(skip - 1, len(placed) - count, 0) :]
    if before and len(rows) < count and before.position[-1] + 1 >= rows.position[0]:
        stop = len(before) - int(before.position[-1] == rows.position[0])
        return before[max(stop + len(rows) - count, 0) : stop].followed_by(rows)
    return rows[np.arange(len(rows))]
