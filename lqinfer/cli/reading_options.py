"""The options that say how to read logs."""

from __future__ import annotations

import argparse
from typing import Any

_FILES = "text, Parquet, Excel, MATLAB or NumPy logs"
_SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend"}


def add_reading_options(fit: argparse.ArgumentParser) -> None:
    fit.add_argument("files", nargs="+", metavar="FILE", help=_FILES)
    names = {**_SEVERAL, "metavar": "NAME"}
    either = argparse.BooleanOptionalAction
    add = fit.add_argument_group("the log").add_argument
    add("--states", **names, help="columns that hold the state")
    add("--actions", **names, help="columns that hold the action applied from that state")
    add("--disturbances", **names, help="measured inputs that you do not control")
    add("--episode", metavar="NAME", help="column that tells runs apart within a file")
    add("--group", metavar="NAME", help="column that says which episodes share shocks: their day")
    add("--time", metavar="NAME", help="time column: orders the rows and shows gaps")
    add("--costs", metavar="NAME", help="column that holds the cost of the step from each row")
    add("--rewards", metavar="NAME", help="or minus that cost")
    add("--period", metavar="STEP", help="resample to the controller's period: 10, 500ms, 1h")

    add = fit.add_argument_group("how it is laid out").add_argument
    add("--header", action=either, help="without one, give columns by position from 0")
    add("--tag", metavar="NAME", help="in a long table, the column that names each signal")
    add("--value", metavar="NAME", help="in a long table, the column that holds its value")
    add("--join", action=either, help="merge the files by time, as signals of one run")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ',', if that is ambiguous")
    add("--dayfirst", action=either, help="if dates are ambiguous")
    add("--encoding", metavar="NAME", help="of text, if not Unicode or Windows-1252: cp1251")
    add("--sheet", metavar="NAME", help="the Excel sheet or MATLAB matrix, if several fit")

    add = fit.add_argument_group("its faults").add_argument
    add("--missing", choices=["drop", "raise"], help="at a missing value (drop)")
    add("--max-gap", metavar="STEP", help="longest step that is no gap: 2.5, 90s, 3D or none")
    add("--na-values", **_SEVERAL, metavar="CODE", help="codes that mean missing: -999 or T1=85")
    add("--valid", **_SEVERAL, metavar="NAME=LOW:HIGH", help="readings outside count as missing")
    add("--keep", **_SEVERAL, metavar="NAME=VALUE", help="other rows are missing: Quality=Good")
    add("--angles", **names, help="columns to unwrap: theta (in radians) or count=65536")
    add("--action-shift", type=int, metavar="N", help="1: actions are on the row they led to (0)")


def add_inspect_command(commands: argparse._SubParsersAction[Any]) -> None:
    inspect = commands.add_parser("inspect", help="describe a log, and start a fit command for it")
    either, add = argparse.BooleanOptionalAction, inspect.add_argument
    add("files", nargs="+", metavar="FILE", help=_FILES)
    add("--plot", metavar="IMAGE", help="draw each column, as PNG, SVG or PDF")
    add = inspect.add_argument_group("where a guess is wrong").add_argument
    for name in ("time", "episode", "tag", "value", "sheet", "encoding"):
        add(f"--{name}", metavar="NAME", help="as in fit")
    add("--header", action=either, help="as in fit")
    add("--decimal", choices=[".", ","], metavar="MARK", help="as in fit")
    add("--dayfirst", action=either, help="as in fit")
