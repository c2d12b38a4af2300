"""Columns of cells to numbers and times. What could mean two things is refused."""

from __future__ import annotations

import datetime
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from lqinfer.support.types import Array

_MISSING = {"", "na", "n/a", "nan", "-nan", "null", "none", "#n/a", "<na>", "nat", "-", "–", "—"}
_SPACES = "[ \u00a0\u202f\u2009'’]"
_DAY = 86_400.0


def place(column: pd.Series, position: Any) -> str:
    """Names a cell for an error message. Readers put line numbers in the index."""
    return f"column {column.name!r}, {column.index.name or 'row'} {column.index[position]}"


def texts(column: pd.Series) -> pd.Series:
    """Cells as trimmed text, with every spelling of "missing" as an empty string."""
    text = column.astype("string").fillna("").str.strip().str.replace("−", "-")
    return text.mask(text.str.lower().isin(_MISSING), "")


def _number_pattern(decimal: str) -> str:
    point, group = re.escape(decimal), re.escape("," if decimal == "." else ".")
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d{{0,2}}(?:{_SPACES}\d{{3}})+)"
    return rf"[+-]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?"


def is_number(text: pd.Series, decimal: str) -> Array:
    return text.str.fullmatch(_number_pattern(decimal)).to_numpy(bool)


def decimal_mark(columns: list[pd.Series], delimiter: str) -> str | None:
    """The decimal mark of a file, from a sample of its cells; None if they show no mark."""
    proved: dict[str, str] = {}
    possible: dict[str, str] = {}
    beside_whole = False
    for column in columns:
        text = texts(column)
        point, comma = is_number(text, "."), is_number(text, ",")
        for mark, only in ((".", point & ~comma), (",", comma & ~point)):
            either = point & comma & text.str.contains(mark, regex=False).to_numpy(bool)
            for examples, found in ((proved, only), (possible, either)):
                if found.any():
                    first = found.argmax()
                    examples[mark] = f"{text.iloc[first]!r} ({place(column, first)})"
            beside_whole |= either.any() and text.str.fullmatch(r"[+-]?[1-9]\d*").any()
    if len(proved) == 2:
        raise ValueError(f"decimal marks are mixed: {proved['.']} and {proved[',']}")
    if proved or not possible:
        return next(iter(proved), None)
    # Custom makes 1.234 a decimal, and 1,234 too between semicolons; but not beside a plain 980.
    if [*possible] == ["."] and (delimiter == "," or not beside_whole):
        return "."
    if [*possible] == [","] and delimiter == ";" and not beside_whole:
        return ","
    raise ValueError(
        f"{' and '.join(possible.values())} could hold a decimal mark or a thousands separator. "
        "Say which mark is the decimal one with decimal='.' or ',' (--decimal)"
    )


def numbers(column: pd.Series, decimal: str | None = None) -> Array:
    """A column as float64, with NaN where a value is missing."""
    if column.dtype.kind in "cmM":
        raise ValueError(f"column {column.name!r} holds {column.dtype} values, not real numbers")
    if column.dtype.kind in "fiub":
        values = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        values = _parse_numbers(column, decimal)
    if (infinite := np.isinf(values)).any():
        raise ValueError(f"{place(column, infinite.argmax())} is infinite")
    return values


def _parse_numbers(column: pd.Series, decimal: str | None) -> Array:
    values = np.full(len(column), np.nan)
    if column.dtype == object:
        # A spreadsheet's true numbers stay as they are, whatever mark its text cells use.
        typed = np.array([isinstance(cell, int | float | np.number) for cell in column], bool)
        values[typed] = column[typed].to_numpy(float)
    else:
        typed = np.zeros(len(column), bool)
    cells = column[~typed]
    text = texts(cells).str.lower().replace({"true": "1", "false": "0"})
    decimal = decimal or decimal_mark([cells], ",") or "."
    wrong = ~(is_number(text, decimal) | text.str.fullmatch("|[+-]?inf(inity)?").to_numpy(bool))
    if wrong.any():
        first = wrong.argmax()
        raise ValueError(
            f"{place(cells, first)} holds {cells.iloc[first]!r}, which is not a number"
        )
    text = text.str.replace(f"{_SPACES}|[{',' if decimal == '.' else '.'}]", "", regex=True)
    values[~typed] = text.str.replace(",", ".").mask(text == "", "nan").to_numpy(object)
    return values


def times(column: pd.Series, decimal: str | None = None, dayfirst: bool | None = None) -> Array:
    """A column of time stamps as float64: its own numbers, or seconds. NaN where missing."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return np.where(column.isna(), np.nan, column.array.asi8)
    if column.dtype.kind in "mM":
        return _seconds(column)
    if column.dtype.kind in "fiub":
        return numbers(column)
    text = texts(column)
    sample = text[text != ""].iloc[:200]
    if not len(sample) or (is_number(sample, ".") | is_number(sample, ",")).mean() > 0.5:
        return numbers(column, decimal)
    if isinstance(column.loc[column.notna()].iloc[0], datetime.timedelta):
        return _seconds(pd.to_timedelta(column))
    if sample.str.fullmatch(r"(?i)\d+:\d\d(:\d\d)?([.,]\d+)?( ?[ap]m)?").mean() > 0.5:
        return _times_of_day(column, text)
    # ISO's decimal comma, and quarters as their first months.
    text = text.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    if sample.str.fullmatch(r"\d{4}[- ]?Q[1-4]").all():
        for quarter in range(4):
            text = text.str.replace(f"[- ]?Q{quarter + 1}$", f"-{3 * quarter + 1:02}", regex=True)
    return _dates(column, text, dayfirst)


def compact_dates(values: Array) -> Array:
    """Seconds, if every value is a date written like 20240131; otherwise the values."""
    known = values[~np.isnan(values)]
    if not len(known) or known.min() < 1900e4 or known.max() > 2100e4 or (known % 1).any():
        return values
    text = pd.Series(values).astype("Int64").astype("string")
    seconds = _seconds(pd.to_datetime(text, format="%Y%m%d", errors="coerce"))
    return seconds if np.isnan(seconds).sum() == len(values) - len(known) else values


def _seconds(stamps: pd.Series) -> Array:
    if stamps.dtype.kind == "M":
        stamps = stamps - pd.Timestamp(0, tz=stamps.dt.tz).as_unit("s")
    return (stamps / pd.Timedelta(1, "s").as_unit("s")).to_numpy(float, na_value=np.nan)


def _require_parsed(column: pd.Series, text: pd.Series, seconds: Array) -> None:
    if (wrong := np.isnan(seconds) & (text != "").to_numpy(bool)).any():
        raise ValueError(
            f"{place(column, wrong.argmax())} holds {text.iloc[wrong.argmax()]!r}, which is not a "
            "number, or a time written like the others. The form 2024-01-31 22:00:00 is always read"
        )


def _times_of_day(column: pd.Series, text: pd.Series) -> Array:
    pattern = r"^(\d+):(\d\d(?:\.\d+)?)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?$"
    parts = text.str.lower().str.replace(",", ".").str.extract(pattern)
    hours, minutes, rest = (
        parts[k].astype("Float64").to_numpy(float, na_value=np.nan) for k in range(3)
    )
    half = parts[3].fillna("").to_numpy(object)
    hours = np.where(half == "", hours, hours % 12 + 12 * (half == "pm"))
    seconds = 3600 * hours + 60 * minutes + np.nan_to_num(rest)
    _require_parsed(column, text, seconds)
    known = ~np.isnan(seconds)
    steps = np.diff(seconds[known], prepend=seconds[known][0])
    midnight = steps < -_DAY / 2
    if (steps[~midnight] >= 0).all():
        seconds[known] += _DAY * np.cumsum(midnight)
    return seconds


def _dates(column: pd.Series, text: pd.Series, dayfirst: bool | None) -> Array:
    example = text[text != ""].iloc[0]
    if re.match(r"\d{4}-\d\d", example):
        layouts = ["ISO8601"]
    else:
        layouts = _date_layouts(example, (True, False) if dayfirst is None else (dayfirst,))
    readings = [
        _seconds(pd.to_datetime(text, format=layout, errors="coerce", utc=True))
        for layout in layouts
    ] or [np.full(len(text), np.nan)]
    fewest = min(np.isnan(reading).sum() for reading in readings)
    readings = [reading for reading in readings if np.isnan(reading).sum() == fewest]
    _require_parsed(column, text, readings[0])
    if len(readings) == 1:
        return readings[0]
    # Day and month could be swapped. That is harmless if it leaves order and gaps alone;
    # otherwise a reading wins only if it alone is evenly spaced.
    first, second = (_uneven_steps(reading) for reading in readings)
    same_order = not np.diff(np.argsort(readings, kind="stable"), axis=0).any()
    if same_order and np.array_equal(first, second):
        return readings[0]
    if first.any() != second.any():
        return readings[int(first.any())]
    raise ValueError(
        f"the dates in column {column.name!r}, such as {example!r}, read both day first and "
        "month first. Say which with dayfirst=True or False (--dayfirst, --no-dayfirst)"
    )


def _date_layouts(example: str, orders: tuple[bool, ...]) -> list[str]:
    if re.fullmatch(r"[A-Za-z]{3}-\d\d", example):
        return ["%b-%y"]
    date = r"\d\d?([ ./-])(\d\d?|[A-Za-z]{3})\1(\d{4}|\d\d)"
    short = re.fullmatch(date + r"(?:(,? +|T)(.+))?", example)
    if short is None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            guess = guess_datetime_format(example)
        return [guess] if guess else []
    mark, month, year, space, clock = short.groups()
    rest = ""
    if clock:
        twelve = re.search(r"(?i)( ?)[ap]m", clock)
        rest = space + ("%I" if twelve else "%H") + ":%M" + ":%S" * (clock.count(":") > 1)
        rest += ".%f" * ("." in clock) + (twelve[1] + "%p" if twelve else "")
        rest += "%z" * bool(re.search(r"[+-]\d\d:?\d\d$|Z$", clock))
    years = "%Y" if len(year) == 4 else "%y"
    fields = [("%d", "%m", years) if order else ("%m", "%d", years) for order in orders]
    fields = [("%d", "%b", years)] if month.isalpha() else fields
    return [mark.join(order) + rest for order in fields]


def _uneven_steps(seconds: Array) -> Array:
    """For each step: 1 if it is unusually long, -1 if unusually short, else 0."""
    steps = np.diff(np.unique(seconds[~np.isnan(seconds)]))
    usual = np.median(steps) if len(steps) else 1.0
    return (steps > 1.5 * usual).astype(int) - (steps < usual / 3)
