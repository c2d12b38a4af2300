"""From the command line's options to `Trajectories`."""

from __future__ import annotations

import re
from argparse import Namespace
from contextlib import suppress

import numpy as np

import lqinfer as lq
from lqinfer.controllers.optimal import LogState
from lqinfer.records.rows import Names, OutOfOrderError, equal_rows


def holds_end_of(state: LogState, data: lq.Trajectories) -> bool:
    """Whether the last few states of a fit, if they were moving, come again in `data`."""
    d, columns = len(state.names.states), state.names.positions_in(data._names)
    end = state.tail.values[-16:, :d] if state.tail else np.empty((0, d))
    if len(np.unique(end, axis=0)) < 8:
        return False
    with suppress(OutOfOrderError):
        for piece, _ in data._pieces():
            states = piece.values[:, columns[:d]]
            starts = np.flatnonzero(equal_rows(states[: 1 - len(end)], end[0]))
            if any(equal_rows(states[k : k + len(end)], end).all() for k in starts):
                return True
    return False


def read_logs(options: Namespace, saved: LogState | None) -> lq.Trajectories:
    roles = {role: _names(getattr(options, role)) for role in Names._fields}
    keys = {"episode": options.episode, "time": options.time}
    gap = options.max_gap
    if saved is None:
        required = ("states", "actions", "q", "r", "horizon")
        if absent := [f"--{name}" for name in required if getattr(options, name) is None]:
            raise ValueError(f"these options are required: {', '.join(absent)}")
    else:
        roles = {role: given or getattr(saved.names, role) for role, given in roles.items()}
        earlier = zip(keys.items(), saved.key_columns, strict=True)
        keys = {key: before if given is None else given for (key, given), before in earlier}
        if gap is None and saved.tail and not saved.tail.clock.automatic:
            gap = repr(saved.tail.clock.limit)
    gap = gap or "auto"
    gap = None if gap.lower() == "none" else gap
    return lq.read_trajectories(
        options.files,
        **roles,
        **keys,
        missing=options.missing,
        max_gap=float(gap) if gap and re.fullmatch(r"inf|[-+\d.e]+", gap) else gap,
        decimal=options.decimal,
        dayfirst=options.dayfirst,
        sheet=options.sheet,
    )


def _names(words: list[str] | None) -> list[str] | None:
    """Split at commas, except those written as a backslash and a comma."""
    if words is None:
        return None
    parts = [part for word in words for part in re.split(r"(?<!\\),", word)]
    return [part.replace("\\,", ",").strip() for part in parts if part.strip()]
