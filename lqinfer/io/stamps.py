"""Time stamps to seconds, under every way of reading them that fits."""

from __future__ import annotations

import re
import warnings
from collections import Counter
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.tseries.api import guess_datetime_format

from lqinfer.io.numbers import is_number
from lqinfer.io.table import Cells, mask, seconds
from lqinfer.support.types import Array

DAY = 86_400.0
# The ways of reading stamps. The summary shows these names, and saved fits hold them.
NUMBERS, DATES, CLOCK = "numbers", "dates", "times of day"
DAY_FIRST, MONTH_FIRST = "dates with the day first", "dates with the month first"
COMPACT_CLOCK, COMPACT_MONTHS = "times like 235959", "months like 202401"
COMPACT_DATES = "dates like 20240131"
Stamps = dict[str, Array]

_CLOCK = r"(?P<h>\d+):(?P<m>\d\d(?:[.,]\d+)?)(?::(?P<s>\d\d(?:[.,]\d+)?))? ?(?P<half>[ap]m)?"
# As in "Z", "+01:00", "GMT+1", "CET" and "+0100 (CET)".
_ZONE = (
    r"(?:(?:utc|gmt)? ?(?P<zone>[+-]\d\d?)(?::?(?P<minutes>\d\d))?)?"
    r" ?\(?(?P<name>z|utc|gmt|(?-i:[A-Z]{1,4}T|MES?Z|MS[KD]))?\)?"
)
_TIME_OF_DAY = rf"(?i)^(?P<sign>-?){_CLOCK} ?{_ZONE}$"
_DATE_AND_TIME = rf"(?i)^(?P<date>.*?)(?:(?:,? +|[t_]){_CLOCK} ?{_ZONE})?$"
# As Unix and Java print it: "Fri Oct 25 22:00:00 CEST 2024".
_YEAR_LAST = r"^([A-Za-z]{3} [A-Za-z]{3}) +(\d\d?) (\d\d:\d\d:\d\d.*) (\d{4})$"
# Hours east of Greenwich in winter, for the names of winter time and of summer time.
_ZONES = {
    "GMT BST": 0, "WET WEST": 0, "CET CEST": 1, "MET MEST": 1, "MEZ MESZ": 1, "EET EEST": 2,
    "MSK MSD": 3, "ACST ACDT": 9.5, "AEST AEDT": 10, "NZST NZDT": 12, "AKST AKDT": -9,
    "PST PDT": -8, "MST MDT": -7, "CST CDT": -6, "EST EDT": -5, "AST ADT": -4, "NST NDT": -3.5,
}  # fmt: skip
_HOURS_EAST = {"": 0, "Z": 0, "UT": 0, "UTC": 0, "JST": 9, "KST": 9} | {
    name: east + summer for pair, east in _ZONES.items() for summer, name in enumerate(pair.split())
}


def example_of(cells: Cells) -> str | None:
    """A stamp of the commonest form among the first, or None if they are plain numbers."""
    if cells.text is None:
        return None
    n_typed = 0 if cells.numbers is None else np.count_nonzero(~np.isnan(cells.numbers[:200]))
    first = [cell for cell in cells.text[:8].to_pylist() if cell]
    if len(first) > 2 and all(is_number(cell, ".") for cell in first):
        return None
    sample = cells.text.drop_null()[:200].to_pylist()
    sample = [cell for cell in sample if re.search(r"\d", cell)]
    others = [cell for cell in sample if not (is_number(cell, ".") or is_number(cell, ","))]
    shapes = [re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "0", cell)) for cell in others]
    # Status lines may outnumber the rows, but they seldom look like a time.
    counts = Counter(shape for shape in shapes if re.search(r"0[-/.: ]a?[-/.: ]?0|a-0|0a0", shape))
    counts = counts or Counter(shapes)
    if not counts or counts.total() <= len(sample) - len(others) + n_typed:
        return None
    return others[shapes.index(counts.most_common(1)[0][0])]


def text_stamps(text: pa.Array, example: str, dayfirst: bool | None) -> Stamps:
    """Seconds, with NaN where a stamp is not written like `example`."""
    if re.match(_TIME_OF_DAY, example):
        parts = pc.extract_regex(text, _TIME_OF_DAY)
        sign = 1 - 2 * mask(pc.equal(pc.struct_field(parts, "sign"), "-"))
        elapsed = re.match(r"-|\d{3}", example)
        within = sign * _clock_seconds(parts) - _seconds_east(parts)
        return {DATES if elapsed else CLOCK: within}
    if re.match(_YEAR_LAST, example):
        order = r"\1 \2 \4 \3"
        text = pc.replace_substring_regex(text, _YEAR_LAST, order)
        example = re.sub(_YEAR_LAST, order, example)
    if re.match(r"\d{4}-\d\d-\d\d", example):
        zoned = re.search(r":\d\d.*(Z|[+-]\d\d:?(\d\d)?)$", example)
        with suppress(pa.ArrowInvalid):
            micros = pc.cast(text, pa.timestamp("us", "UTC" if zoned else None)).cast(pa.int64())
            return {DATES: micros.to_numpy(zero_copy_only=False) / 1e6}
    parts = pc.extract_regex(text, _DATE_AND_TIME)
    within = _clock_seconds(parts) - _seconds_east(parts)
    days = pc.struct_field(parts, "date").fill_null("").dictionary_encode()
    written = pd.Series(days.dictionary.to_pylist(), dtype=object)
    found = re.match(_DATE_AND_TIME, example, re.DOTALL)
    date = found["date"] if found else example
    if re.fullmatch(r"\d{4}[- ]?Q[1-4]", date):
        written = written.str.replace(
            r"[- ]?Q([1-4])$", lambda q: f"-{3 * int(q[1]) - 2:02}", regex=True
        )
        date = "2024-01"
    if re.fullmatch(r"\d+ days?", date):
        whole = written.str.extract(r"^(\d+) days?$")[0].to_numpy(float, na_value=np.nan)
        return {DATES: DAY * whole[days.indices.to_numpy()] + within}
    if re.fullmatch(r"\d{4}-\d\d-\d\d/.*", date):
        # A week, as pandas writes it.
        written = written.str.partition("/")[0]
    return {
        name: _dates(written, layout)[days.indices.to_numpy()] + within
        for name, layout in _layouts(date, dayfirst).items()
    }


def _field(parts: pa.Array, name: str) -> Array:
    """A part of each stamp: 0 where it is left out, and NaN where the stamp is not understood."""
    text = pc.struct_field(parts, name)
    text = pc.if_else(pc.equal(text, ""), "0", pc.replace_substring(text, ",", "."))
    return pc.cast(text, pa.float64()).to_numpy(zero_copy_only=False)


def _seconds_east(parts: pa.Array) -> Array:
    """An unknown zone is taken as it stands, if no other is named."""
    hours = _field(parts, "zone")
    east = 3600 * hours + np.copysign(60 * _field(parts, "minutes"), hours)
    unnumbered = pc.equal(pc.struct_field(parts, "zone"), "").fill_null(False)
    names = pc.if_else(unnumbered, pc.struct_field(parts, "name"), "").fill_null("")
    names = pc.utf8_upper(names).dictionary_encode()
    found = names.dictionary.to_pylist()
    if len(named := [*filter(None, found)]) > 1 and (unknown := {*named} - {*_HOURS_EAST}):
        raise ValueError(
            f"the time zone {min(unknown)!r} is not known, and the times name others too. "
            "Give them with their UTC offset, as in 2024-01-31 22:00:00+01:00"
        )
    offsets = np.array([3600.0 * _HOURS_EAST.get(name, 0) for name in found])
    return east + offsets[names.indices.to_numpy()]


def _clock_seconds(parts: pa.Array) -> Array:
    hours, minutes, rest = (_field(parts, name) for name in "hms")
    half = pc.utf8_lower(pc.struct_field(parts, "half"))
    hours = np.where(mask(pc.equal(half, "")), hours, hours % 12 + 12 * mask(pc.equal(half, "pm")))
    return np.where((minutes < 60) & (rest < 61), 3600 * hours + 60 * minutes + rest, np.nan)


def _dates(written: pd.Series, layout: str) -> Array:
    found = np.full(len(written), np.nan)
    # "May" does not show whether the names of months are short.
    for own in dict.fromkeys([layout, layout.replace("%B", "%b"), layout.replace("%b", "%B")]):
        parsed = seconds(pd.to_datetime(written, format=own, errors="coerce", utc=True))
        found = np.where(np.isnan(found), parsed, found)
    return found


def _layouts(date: str, dayfirst: bool | None) -> dict[str, str]:
    if re.match(r"\d{4}-\d\d", date):
        return {DATES: "ISO8601"}
    if re.fullmatch(r"[A-Za-z]{3}-\d\d", date):
        return {DATES: "%b-%y"}
    short = re.fullmatch(r"\d\d?([ ./-])(\d\d?|[A-Za-z]{3})\1(\d{4}|\d\d)", date)
    if short is None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            return {DATES: guess_datetime_format(date) or "ISO8601"}
    mark, year = short[1], "%Y" if len(short[3]) == 4 else "%y"
    if short[2].isalpha():
        return {DATES: mark.join(("%d", "%b", year))}
    orders = {DAY_FIRST: ("%d", "%m", year), MONTH_FIRST: ("%m", "%d", year)}
    ruled_out = None if dayfirst is None else MONTH_FIRST if dayfirst else DAY_FIRST
    return {name: mark.join(order) for name, order in orders.items() if name != ruled_out}


def with_compact_forms(values: Array) -> Stamps:
    """Plain numbers, and whatever dates or times of day they could all spell; likeliest first."""
    known = ~np.isnan(values)
    own = values if known.all() else values[known]
    if not len(own) or own.min() < 0:
        return {NUMBERS: values}
    forms: Stamps = {}
    digits = len(str(int(own.max())))
    # The first stamps rule out most columns at little cost.
    for part in (own[:100], own):
        forms = {}
        if digits in (8, 10, 12, 14):
            days, clock = np.divmod(part, 10.0 ** (digits - 8))
            whole = digits == 14 or not (part % 1).any()
            within = _compact_clock(clock * 10.0 ** (14 - digits)) if whole else np.nan
            forms[COMPACT_DATES] = _compact_days(days) + within
        if digits == 6:
            forms[COMPACT_MONTHS] = _compact_days(100 * part + 1) + np.where(part % 1, np.nan, 0)
        if digits <= 6:
            forms[COMPACT_CLOCK] = _compact_clock(part)
        forms = {name: form for name, form in forms.items() if not np.isnan(form).any()}
        if not forms or len(own) <= 100:
            break
    stamps = {name: np.full(len(values), np.nan) for name in forms}
    for name, form in forms.items():
        stamps[name][known] = form
    calendar = {name: form for name, form in stamps.items() if name != COMPACT_CLOCK}
    return calendar | {NUMBERS: values} | stamps


def _compact_clock(values: Array) -> Array:
    whole = values.astype(np.int64)
    hours, minutes = whole // 10_000, whole // 100 % 100
    rest = values - (whole - whole % 100)
    fits = (hours < 24) & (minutes < 60) & (rest < 60)
    return np.where(fits, 3600.0 * hours + 60 * minutes + rest, np.nan)


def _compact_days(values: Array) -> Array:
    whole = values.astype(np.int64)
    year, month, day = whole // 10_000, whole // 100 % 100, whole % 100
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1)
    fits = (year >= 1900) & (year < 2100) & (month >= 1) & (month <= 12)
    fits &= days.astype("datetime64[M]") == months
    return np.where(fits, DAY * days.astype(np.int64), np.nan)
