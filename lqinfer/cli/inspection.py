"""What `lqinfer inspect` does."""

from __future__ import annotations

import shlex
import textwrap
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lqinfer.cli.outputs import require_free
from lqinfer.cli.reading import escaped, given_settings
from lqinfer.data.clock import consecutive
from lqinfer.data.provenance import Reading, gaps_in
from lqinfer.data.rows import Rows
from lqinfer.io.files import files_at
from lqinfer.io.logs import Log, naming
from lqinfer.io.overview import (
    Loop,
    Suspect,
    guess_columns,
    is_set_point,
    likely_actions,
    loops_among,
    stuck,
    suspects,
)
from lqinfer.io.quality import count_marks, good_marks
from lqinfer.io.samples import Dropped
from lqinfer.io.selection import Selection
from lqinfer.io.signals import UnsharedStampsError
from lqinfer.render.tables import Summary
from lqinfer.results.tables import TextTable
from lqinfer.support.documents import PLOT_METADATA, plot_objection
from lqinfer.support.files import replacing, writable
from lqinfer.support.types import Array
from lqinfer.support.validation import listing

_SHOWN = 5
_MOST_PANELS = 16


class _Roles(NamedTuple):
    """If there are `loops`, the state and the action are those of the first."""

    states: list[str]
    actions: list[str]
    loops: list[Loop]


def inspect(options: Namespace) -> None:
    if options.plot and writable(options.plot).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"--plot takes a .png, .svg or .pdf file; got {options.plot!r}")
    require_free([(options.plot, plot_objection)], options.files, options.force)
    files = files_at(options.files)
    given = Selection.of("x", "u", None, None, "t", **given_settings(options)).options
    with naming(str(files[0].path)):
        guessed = guess_columns(files[0], given, options.episode, options.time)
    selection, others, notes, quality = guessed
    log = Log(files, selection)
    try:
        rows, dropped = log.load()
    except UnsharedStampsError as error:
        selection = replace(selection, options=replace(selection.options, period=error.period))
        rows, dropped = (log := Log(files, selection)).load()
    names = selection.names.states
    reading, roles = log.summary.reading if log.summary else Reading(), _roles(rows, names)
    found = _suspects(rows, names, roles, reading)
    keep, marked = _good_rows(log, quality, roles)
    facts = _facts(rows, reading, selection)
    facts |= {"Quality marks": listing(quality)} if quality else {}
    facts |= {"Other columns": listing(others)} if others else {}
    facts |= notes
    tables = [
        TextTable("The log", None, [[key, text] for key, text in facts.items()], 2),
        TextTable(
            "Columns",
            ["name", "missing", "distinct", "min", "median", "max"],
            _columns(rows, names),
        ),
    ]
    doubts = [f"{name!r} {own.problem}." for name, every in found.items() for own in every]
    print(Summary(tables, [*marked, *doubts, *_first_dropped(dropped)], []))
    usable = _usable(rows)
    lacking = np.isnan(rows.values[:, usable] if len(usable) > 1 else rows.values)
    if lacking.any(axis=1).all() and (first := _first_dropped(dropped)):
        raise ValueError(f"every row would be dropped, as at {first[0]}")
    if options.plot:
        _plot(rows, found, writable(options.plot), options.force)
    if keep:
        # What the marks leave out needs no flag of its own.
        selection = replace(selection, options=replace(selection.options, keep=keep))
        rows = Log(files, selection).load().rows
        found = _suspects(rows, names, roles, reading)
    print(f"\n{textwrap.fill(_advice(roles, names), 88, break_on_hyphens=False)}\n")
    print(
        shlex.join([*_command(options.files, selection, roles, found), *_cost(rows, names, roles)])
    )


def _roles(rows: Rows, names: tuple[str, ...]) -> _Roles:
    usable = _usable(rows)
    moving = [names[k] for k in usable]
    loops = [loop for loop in loops_among(names) if {loop.reading, loop.action} <= set(moving)]
    if loops:
        return _Roles([loops[0].reading], [loops[0].action], loops)
    unusable = [name for name in names if name not in moving]
    actions = likely_actions(moving, rows.values[:, usable], unusable)
    states = [name for name in moving if name not in actions and not is_set_point(name)]
    return _Roles(states, actions, [])


def _suspects(
    rows: Rows, names: tuple[str, ...], roles: _Roles, reading: Reading
) -> dict[str, list[Suspect]]:
    def place(row: int) -> str:
        timed = len(rows.time) and not rows.episode[-1]
        return reading.moment(rows.time[row]) if timed else f"row {row:,}, counting from 0"

    follows, found = np.append(False, consecutive(rows.episode, rows.stage)), {}
    for name, column in zip(names, rows.values.T, strict=True):
        found[name] = suspects(name, column, rows.episode)
        # An action may well be held.
        if name in (*roles.states, *(loop.reading for loop in roles.loops)):
            found[name] += stuck(name, _tame(column, found[name]), follows, place)
    return found


def _tame(column: Array, found: list[Suspect]) -> Array:
    column = column.copy()
    for own in found:
        if own.wild:
            column[own.rows] = np.nan
    return column


def _good_rows(
    log: Log, quality: list[str], roles: _Roles
) -> tuple[dict[str, tuple[str, ...]], list[str]]:
    """What to `keep`, and a sentence on each column that marks some rows as not good."""
    keep, sentences = {}, []
    wide = replace(log.selection.options, tag=None, value=None, period=None)
    used = roles.states + roles.actions
    for name in quality:
        counts = count_marks(log.sources, name, wide)
        good = good_marks(counts)
        if bad := [f"{mark!r} in {n:,}" for mark, n in counts.most_common() if mark not in good]:
            sentences.append(f"{name!r} is {', '.join(bad[:_SHOWN])} rows; --keep leaves them out.")
            # In a wide table, each signal may have its own.
            owners = [own for own in log.selection.names.states if name.startswith(own)]
            if not owners or max(owners, key=len) in used:
                keep[name] = good
    return keep, sentences


def _advice(roles: _Roles, names: tuple[str, ...]) -> str:
    if not roles.loops:
        return (
            "To fit, check which columns are states and which are actions, and set the cost. To "
            "tune a controller, put --x-target NAME=VALUE in place of --q, --r and --horizon:"
        )
    loop, *more = roles.loops
    text = (
        f"To tune the loop of {loop.reading!r}, check the target, and add the output's --limits "
        "and today's --baseline-kp and --baseline-ti."
    )
    if more:
        text += f" Tune {listing([own.reading for own in more])} likewise."
    if rest := [name for name in names if not any(name in own for own in roles.loops)]:
        text += f" Left out: {listing(rest)}. Name any that upset the loop in --disturbances."
    return text


def _cost(rows: Rows, names: tuple[str, ...], roles: _Roles) -> list[str]:
    if not roles.loops:
        return ["--q", "1", "--r", "1", "--horizon", "20"]
    loop = roles.loops[0]
    columns = (rows.values[:, names.index(name)] for name in (loop.set_point, loop.reading) if name)
    medians = (np.nanmedian(column) for column in columns if not np.isnan(column).all())
    return ["--x-target", f"{next(medians, 0):.4g}", "--pid"]


def _facts(rows: Rows, reading: Reading, selection: Selection) -> dict[str, str]:
    facts = {"Rows": f"{reading.n_rows:,}", "Episodes": f"{rows.episode[-1] + 1:,}"}
    facts["Time column"] = "none found" if selection.time is None else repr(selection.time)
    facts |= reading.facts
    if len(rows.time):
        longest = reading.longest_gap(rows)
        facts["Gaps"] = f"{len(gaps_in(rows)):,}; the longest is {longest}" if longest else "none"
    return facts


def _columns(rows: Rows, names: tuple[str, ...]) -> list[list[str]]:
    table = []
    for name, column in zip(names, rows.values.T, strict=True):
        known = column[~np.isnan(column)]
        levels = [f"{x:.6g}" for x in np.quantile(known, [0, 0.5, 1])] if len(known) else [""] * 3
        table.append([name, f"{len(column) - len(known):,}", f"{len(np.unique(known)):,}", *levels])
    return table


def _first_dropped(dropped: list[Dropped]) -> list[str]:
    first = [
        f"{drop.file}, line {line}: {reason}."
        for drop in dropped[:_SHOWN]
        for line, reason in zip(drop.line[:_SHOWN], drop.reason, strict=False)
    ]
    return first[:_SHOWN]


def _usable(rows: Rows) -> list[int]:
    """A column that is mostly empty, or never changes, would stop a fit."""
    return [
        k
        for k, column in enumerate(rows.values.T)
        if np.isnan(column).mean() < 0.5 and np.nanmin(column) < np.nanmax(column)
    ]


def _command(
    files: list[str], selection: Selection, roles: _Roles, found: dict[str, list[Suspect]]
) -> list[str]:
    options, (states, actions, _) = selection.options, roles
    words = ["lqinfer", "fit", *files]
    for flag, own in (("--states", states), ("--actions", actions)):
        words += [flag, *([escaped(name) for name in own] or ["..."])]
    settings = {"time": selection.time, "episode": selection.episode}
    settings |= {
        name: getattr(options, name) for name in ("tag", "value", "sheet", "decimal", "encoding")
    }
    settings["period"] = f"{options.period:g}" if options.period else None
    words += [
        word for name, own in settings.items() if own is not None for word in (f"--{name}", own)
    ]
    for name in ("header", "dayfirst"):
        if isinstance(switch := getattr(options, name), bool):
            words.append(f"--{'' if switch else 'no-'}{name}")
    for name, marks in options.keep.items():
        words += ["--keep", f"{name}={','.join(map(escaped, marks))}"]
    return words + [word for name in states + actions for own in found[name] for word in own.flag]


def _plot(rows: Rows, found: dict[str, list[Suspect]], path: Path, force: bool) -> None:
    """Episodes end to end, broken at gaps, with suspects marked: wild ones at the edge."""
    from matplotlib.figure import Figure

    names = list(found)[:_MOST_PANELS]
    steps = np.where(np.diff(rows.episode) == 0, np.diff(rows.stage), 2)
    at, breaks = np.append(0, np.cumsum(steps)), np.flatnonzero(steps > 1) + 1
    figure = Figure((9, 0.6 + 1.3 * len(names)), layout="constrained")
    axes = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for k, (ax, name) in enumerate(zip(axes, names, strict=True)):
        column = _tame(logged := rows.values[:, k], found[name])
        ax.plot(np.insert(at, breaks, at[breaks]), np.insert(column, breaks, np.nan), linewidth=0.8)
        ax.set_ylim(ends := ax.get_ylim())
        for own in found[name]:
            ax.plot(at[own.rows], logged[own.rows].clip(*ends), "x", color="C3", clip_on=False)
        ax.set_title(name, loc="left", fontsize="medium", parse_math=False)
    axes[-1].set_xlabel("step")
    with replacing(path, plot_objection, force) as scratch:
        figure.savefig(scratch, format=path.suffix[1:].lower(), metadata=dict(PLOT_METADATA))
