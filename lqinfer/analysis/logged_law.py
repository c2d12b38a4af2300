"""Whether a law is the one that ran the plant while it was logged."""

from __future__ import annotations

import numpy as np

from lqinfer.analysis.loops import ClosedLoops
from lqinfer.diagnostics.excerpt import Excerpt

# What the law may leave of the actions' typical move, and the fewest rows to tell by.
_LEFT, _FEWEST_ROWS = 0.2, 50


def ran_the_log(loops: ClosedLoops, rows: Excerpt) -> bool:
    """Set points are not logged, and shift the action by a constant or a ramp. So second
    differences are compared, by their medians, which the few rows at a new set point do not move.
    """
    law = loops.matrices
    q, d, p = law.n_memory, law.n_readings, law.n_actions
    ends = np.flatnonzero(rows.depths(d)[:-1] >= 2)
    ends = ends[np.isfinite(rows.values[ends, d : d + p]).all(axis=1)]
    if len(ends) < _FEWEST_ROWS or not law.time_invariant:
        return False
    values = rows.values[:, : d + p]
    bends = values[ends] - 2 * values[ends - 1] + values[ends - 2]
    act, update = law.act[0, :, : q + d], law.update[0]
    # After a gap an integrator is out by a constant, which one more difference removes.
    memory, misses = np.zeros(q), np.empty((len(ends), p))
    with np.errstate(all="ignore"):
        for t, bend in enumerate(bends):
            seen = np.concatenate([memory, bend[:d]])
            misses[t] = bend[d:] - (action := act @ seen)
            memory = update[:, : q + d] @ seen + update[:, -p:] @ action
        left, whole = (
            np.median(np.abs(np.diff(v, axis=0)), axis=0) for v in (misses, bends[:, d:])
        )
    return bool((left <= _LEFT * whole).all() and whole.any())
