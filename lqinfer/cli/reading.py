"""From the command line's options to `Trajectories`."""

from __future__ import annotations

import math
import re
from argparse import Namespace
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

import lqinfer as lq
from lqinfer.data.clock import duration
from lqinfer.data.provenance import Reading, ReadOptions
from lqinfer.data.rows import Names, OutOfOrderError, equal_rows
from lqinfer.io.preprocessing import END_READINGS
from lqinfer.io.read import read_files
from lqinfer.io.samples import ABSENT
from lqinfer.io.selection import Selection
from lqinfer.oracles.logs.certainty_equivalence import LogState
from lqinfer.support.types import Array


def holds_end_of(state: LogState, data: lq.Trajectories) -> bool:
    """Whether the last few states of a fit, if they were moving, come again in `data`.

    They are compared as logged, since unwrapping and resampling depend on where a file starts.
    """
    seam, options = state.reading.seam, state.reading.options
    if not (last := (seam and seam.rows) or state.tail):
        return False
    states, columns = state.names.states, np.array(state.names.positions_in(data._names))
    turns = np.array([options.angles.get(name, 0.0) if options else 0.0 for name in states])
    values, together = last.values[:, : len(states)], np.arange(len(states))
    # Signals that were logged apart need not end together, so each is looked for alone.
    groups = [*together[:, None]] if (values == ABSENT).any() else [together]
    logged = data._contents.as_logged()
    for own in groups:
        end = _readings(values, own)[-END_READINGS:]
        if len(np.unique(end, axis=0)) < 8:
            continue
        try:
            pieces = (_readings(rows.values, columns[own]) for rows, _ in logged.pieces())
            found = _occurs(end, pieces, turns[own])
        except OutOfOrderError:
            found = _occurs(end, [_readings(logged.rows.values, columns[own])], turns[own])
        if found:
            return True
    return False


def _readings(values: Array, columns: Array) -> Array:
    values = values[:, columns]
    return values[(values != ABSENT).all(axis=1)]


def _occurs(run: Array, pieces: Iterable[Array], turns: Array) -> bool:
    """Whether these rows follow one another somewhere, up to whole turns of the angles."""
    rows, angles = run[:0], np.flatnonzero(turns)
    for piece in pieces:
        rows = np.vstack([rows[1 - len(run) :], piece])
        starts = np.arange(len(rows) - len(run) + 1)
        for k, wanted in enumerate(run):
            found = rows[starts + k]
            apart = (found[:, angles] - wanted[angles]) / turns[angles]
            whole = np.abs(apart - np.rint(apart)) < 1e-9
            found[:, angles] = np.where(whole, wanted[angles], found[:, angles])
            starts = starts[equal_rows(found, wanted)]
        if len(starts):
            return True
    return False


def read_logs(options: Namespace, saved: LogState | None) -> lq.Trajectories:
    """With a saved fit, whatever is not given is as it was for the earlier files."""
    roles = {role: split_names(getattr(options, role)) for role in Names._fields}
    keys = {"episode": options.episode, "time": options.time}
    settings = given_settings(options)
    if saved is None:
        if absent := [f"--{role}" for role in ("states", "actions") if not roles[role]]:
            raise ValueError(f"these options are required: {', '.join(absent)}")
    else:
        roles = {role: given or list(getattr(saved.names, role)) for role, given in roles.items()}
        earlier = zip(keys.items(), saved.key_columns, strict=True)
        keys = {key: before if given is None else given for (key, given), before in earlier}
        settings = vars(saved.reading.options or ReadOptions()) | settings
        for name in ("action_shift", "period"):
            _require_unchanged(name, settings[name], saved.reading.options)
    selection = Selection.of(
        roles["states"],
        roles["actions"],
        roles["disturbances"],
        keys["episode"],
        keys["time"],
        **settings,
    )
    return read_files(options.files, selection, saved.reading if saved else Reading())


def fitted_and_held_out(
    options: Namespace, data: lq.Trajectories, saved: LogState | None
) -> tuple[lq.Trajectories, lq.Trajectories | None]:
    """The logs to fit, and those to check the model on."""
    if options.hold_out is None:
        others = Namespace(**{**vars(options), "files": options.validate})
        return data, read_logs(others, saved) if options.validate else None
    if options.validate or not 0 < options.hold_out < 1:
        raise ValueError("--hold-out takes a share between 0 and 1, and goes without --validate")
    if (groups := data.groups) is not None and len(labels := [*dict.fromkeys(groups)]) > 1:
        # Shocks that were fitted would flatter the model, so whole groups are held out.
        kept = int(np.clip(round(len(labels) * (1 - options.hold_out)), 1, len(labels) - 1))
        early = np.isin(groups.astype(str), labels[:kept])
        fitted, held_out = data[early], data[~early]
    elif len(data) < 4:
        fitted, held_out = data.split(1 - options.hold_out)
    else:
        kept = int(np.clip(round(len(data) * (1 - options.hold_out)), 1, len(data) - 1))
        fitted, held_out = data[:kept], data[kept:]
    if saved is None and (
        moved := [name for name in _constant(fitted) if name not in _constant(data)]
    ):
        raise ValueError(
            f"column {moved[0]!r} changes only in the rows that are held out, so the fit cannot "
            "learn its effect. Give a smaller --hold-out, or none"
        )
    return fitted, held_out


def _constant(data: lq.Trajectories) -> list[str]:
    rows = np.hstack(data.transitions()[:3])
    same = (rows == rows[:1]).all(axis=0) & (len(rows) > 1)
    return [data._names.columns[k] for k in np.flatnonzero(same)]


def given_settings(options: Namespace) -> dict[str, object]:
    """The arguments of `read_trajectories` that were given as flags."""
    given = {name: getattr(options, name, None) for name in vars(ReadOptions())}
    given = {name: value for name, value in given.items() if value is not None}
    if str(given.get("max_gap", "auto")).lower() in ("none", "inf"):
        given["max_gap"] = None
    if "na_values" in given:
        codes: dict[str | None, list[str]] = {}
        for word in options.na_values:
            column, _, own = word.rpartition("=")
            codes.setdefault(column or None, []).extend(split_names([own]) or [])
        given["na_values"] = codes
    if "valid" in given:
        given["valid"] = dict(map(named_range, options.valid))
    if "keep" in given:
        marks: dict[str, list[str]] = {}
        for word in options.keep:
            column, _, own = word.partition("=")
            if not (column and (listed := split_names([own]))):
                raise ValueError(f"--keep takes NAME=VALUE, as in Quality=Good; got {word!r}")
            marks.setdefault(column, []).extend(listed)
        given["keep"] = marks
    if "angles" in given:
        given["angles"] = dict(map(_turn, split_names(options.angles) or []))
    return given


def _require_unchanged(name: str, value: object, earlier: ReadOptions | None) -> None:
    value = duration(value, name) if name == "period" and value is not None else value
    if earlier is not None and value != (before := getattr(earlier, name)):
        raise ValueError(
            f"the saved fit was read with {name}={before}, and would be mixed with logs of "
            f"{name}={value}. Fit all the logs afresh"
        )


def named_range(word: str, option: str = "--valid") -> tuple[str, tuple[float | None, ...]]:
    column, _, ends = word.rpartition("=")
    with suppress(ValueError):
        low, high = (float(end) if end.strip() else None for end in re.split("[:,]", ends))
        if column:
            return column, (low, high)
    raise ValueError(f"{option} takes NAME=LOW:HIGH, as in T1=0:60; got {word!r}")


def _turn(word: str) -> tuple[str, float]:
    column, _, turn = word.rpartition("=")
    try:
        return (column, float(turn)) if column else (word, math.tau)
    except ValueError:
        raise ValueError(f"--angles takes NAME or NAME=PERIOD; got {word!r}") from None


def split_names(words: list[str] | None) -> list[str] | None:
    """Split at commas, except those written as a backslash and a comma."""
    if words is None:
        return None
    parts = [part for word in words for part in re.split(r"(?<!\\),", word)]
    return [part.replace("\\,", ",").strip() for part in parts if part.strip()]


def escaped(name: str) -> str:
    """As `split_names` must be given it."""
    return name.replace(",", "\\,")
