"""The options that say how to read logs."""

from __future__ import annotations

import argparse
from typing import Any


def add_reading_options(fit: argparse.ArgumentParser) -> None:
    fit.add_argument("files", nargs="+", metavar="FILE", help="CSV, TSV, Parquet or Excel logs")
    names: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "NAME"}
    add = fit.add_argument_group("the log").add_argument
    add("--states", **names, help="columns that hold the state")
    add("--actions", **names, help="columns that hold the action applied from that state")
    add("--disturbances", **names, help="measured inputs that you do not control")
    add("--episode", metavar="NAME", help="column that tells runs apart within a file")
    add("--time", metavar="NAME", help="time column: orders the rows and shows gaps")
    add("--missing", choices=["drop", "raise"], default="drop", help="at a missing value (drop)")
    add("--max-gap", metavar="STEP", help="longest step that is no gap: 2.5, 90s, 3D or none")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ',', if that is ambiguous")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="if dates are ambiguous")
    add("--sheet", metavar="NAME", help="the Excel sheet, if several fit")
