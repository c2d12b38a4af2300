"""What `lqinfer inspect` does."""

from __future__ import annotations

import shlex
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

from lqinfer.cli.outputs import require_free
from lqinfer.cli.reading import escaped, given_settings
from lqinfer.data.provenance import Reading
from lqinfer.data.rows import Rows
from lqinfer.io.files import files_at
from lqinfer.io.logs import Log, naming
from lqinfer.io.overview import Suspect, guess_columns, is_set_point, likely_actions, suspects
from lqinfer.io.samples import Dropped
from lqinfer.io.selection import Selection
from lqinfer.io.signals import UnsharedStampsError
from lqinfer.render.tables import Summary
from lqinfer.results.tables import TextTable
from lqinfer.support.documents import PLOT_METADATA, plot_objection
from lqinfer.support.files import replacing, writable
from lqinfer.support.validation import listing

_SHOWN = 5
_MOST_PANELS = 16


def inspect(options: Namespace) -> None:
    if options.plot and writable(options.plot).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"--plot takes a .png, .svg or .pdf file; got {options.plot!r}")
    require_free([(options.plot, plot_objection)], options.files, options.force)
    files = files_at(options.files)
    given = Selection.of("x", "u", None, None, "t", **given_settings(options)).options
    with naming(str(files[0].path)):
        selection, others, notes = guess_columns(files[0], given, options.episode, options.time)
    log = Log(files, selection)
    try:
        rows, dropped = log.load()
    except UnsharedStampsError as error:
        selection = replace(selection, options=replace(selection.options, period=error.period))
        rows, dropped = (log := Log(files, selection)).load()
    names = selection.names.states
    found = [suspects(name, rows.values[:, k], rows.episode) for k, name in enumerate(names)]
    facts = _facts(rows, log.summary.reading if log.summary else Reading(), selection)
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
    doubts = [
        f"{name!r} {own.problem}."
        for name, every in zip(names, found, strict=True)
        for own in every
    ]
    print(Summary(tables, [*doubts, *_first_dropped(dropped)], []))
    usable = _usable(rows)
    lacking = np.isnan(rows.values[:, usable] if len(usable) > 1 else rows.values)
    if lacking.any(axis=1).all() and (first := _first_dropped(dropped)):
        raise ValueError(f"every row would be dropped, as at {first[0]}")
    print(
        "\nTo fit, check which columns are states and which are actions, and set the cost. To tune"
        "\na controller, put --x-target NAME=VALUE in place of --q, --r and --horizon:\n"
    )
    print(shlex.join(_command(options.files, selection, rows, found)))
    if options.plot:
        _plot(rows, selection, found, writable(options.plot), options.force)


def _facts(rows: Rows, reading: Reading, selection: Selection) -> dict[str, str]:
    facts = {"Rows": f"{reading.n_rows:,}", "Episodes": f"{rows.episode[-1] + 1:,}"}
    facts["Time column"] = "none found" if selection.time is None else repr(selection.time)
    facts |= reading.facts
    if len(rows.time):
        gaps = np.flatnonzero((np.diff(rows.episode) == 0) & (np.diff(rows.stage) > 1))
        facts["Gaps"] = f"{len(gaps):,}" if len(gaps) else "none"
        if len(gaps):
            k = gaps[np.diff(rows.time)[gaps].argmax()]
            length, start = rows.time[k + 1] - rows.time[k], rows.time[k]
            dated = reading.in_seconds and 1e7 < start < 1e10
            when = np.datetime64(round(start), "s") if dated else f"{start:.10g}"
            facts["Gaps"] += (
                f"; the longest is {length:.6g}{' s' * reading.in_seconds}, from {when}"
            )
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
    files: list[str], selection: Selection, rows: Rows, found: list[list[Suspect]]
) -> list[str]:
    names, options = selection.names.states, selection.options
    usable = _usable(rows)
    unusable = [name for k, name in enumerate(names) if k not in usable]
    actions = likely_actions([names[k] for k in usable], rows.values[:, usable], unusable)
    states = [names[k] for k in usable if names[k] not in actions and not is_set_point(names[k])]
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
    words += [word for k in usable for own in found[k] for word in own.flag]
    return [*words, "--q", "1", "--r", "1", "--horizon", "20"]


def _plot(
    rows: Rows, selection: Selection, found: list[list[Suspect]], path: Path, force: bool
) -> None:
    """Episodes end to end, broken at gaps, with the suspect readings marked."""
    from matplotlib.figure import Figure

    names = selection.names.states[:_MOST_PANELS]
    steps = np.where(np.diff(rows.episode) == 0, np.diff(rows.stage), 2)
    at, breaks = np.append(0, np.cumsum(steps)), np.flatnonzero(steps > 1) + 1
    figure = Figure((9, 0.6 + 1.3 * len(names)), layout="constrained")
    axes = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for k, (ax, name) in enumerate(zip(axes, names, strict=True)):
        column = rows.values[:, k]
        ax.plot(np.insert(at, breaks, at[breaks]), np.insert(column, breaks, np.nan), linewidth=0.8)
        for own in found[k]:
            ax.plot(at[own.rows], column[own.rows], "x", color="C3")
        ax.set_title(name, loc="left", fontsize="medium", parse_math=False)
    axes[-1].set_xlabel("step")
    with replacing(path, plot_objection, force) as scratch:
        figure.savefig(scratch, format=path.suffix[1:].lower(), metadata=dict(PLOT_METADATA))
