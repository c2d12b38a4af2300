"""Stretches of a log that were passed more than once."""

from __future__ import annotations

import numpy as np

from lqinfer.diagnostics.case import Case, Detection
from lqinfer.exceptions import Evidence
from lqinfer.support.finding_kinds import REPEATED_EPISODES, TOLERATED_SHIFT

# Copies in this share make the standard errors about 4% too small.
_TOLERATED_SHARE = 0.04


class RepeatedEpisodes:
    """Copied episodes, or exports that overlap."""

    def examine(self, case: Case) -> Detection | None:
        hashed = case.statistics.hashed
        again = hashed.counts > 1
        if not again.any() or not case.fit.noisy.any():
            return None
        share = 1 - len(again) / hashed.counts.sum()
        first, last = hashed.first[again], hashed.last[again]
        k = last.argmin()
        problem = (
            f"About {share:.{0 if share > 0.02 else 1}%} of the transitions repeat earlier ones "
            f"exactly: {case.place(last[k])} copies {case.place(first[k])}, counting from 0. "
            "Copies add no information, so the intervals are too narrow."
        )
        advice = "Pass each recorded episode once, and of a log that has grown, only the new rows."
        evidence = Evidence(
            "Rows that were seen before",
            "row",
            "row where it was first seen",
            hashed.last,
            hashed.first,
            marked=np.asarray(again),
        )
        finding = REPEATED_EPISODES(problem, advice, evidence)
        return Detection(finding, TOLERATED_SHIFT * share / _TOLERATED_SHARE)
