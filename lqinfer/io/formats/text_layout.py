"""The encoding, delimiter and header of a text file, which the wanted names reveal."""

from __future__ import annotations

import codecs
import csv
import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import charset_normalizer

from lqinfer.io import columns, limits
from lqinfer.io.columns import HEADER_LINES, count_matches, header_names, is_value, trimmed
from lqinfer.io.selection import Selection

DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
# In place of a delimiter, where each cell carries its name.
LABELED = ":"
# What a serial monitor writes before each line, and the names that this column answers to.
PREFIX = r"(?:(\d\d?:\d\d:\d\d(?:[.,]\d+)?) ?-> ?|\[([-\d]* ?\d\d?:\d\d:\d\d(?:[.,]\d+)?)\] ?)"
PREFIX_NAMES = ("time", "timestamp", "received")
# A log has too few letters to tell one code page from another: left free, detectors take
# "Temp °C" for Chinese. Latin-1 stands in where garbage holds a byte that Windows-1252 lacks.
_DETECTED = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_NOT_A_TABLE = (
    "this is not a text, Parquet, Excel, MATLAB or NumPy table. If it is text, say how it is "
    "encoded with encoding= (--encoding)"
)


@dataclass(frozen=True)
class TextLayout:
    """`names` are on line `n_above`, or there is no header and they are positions."""

    encoding: str
    delimiter: str
    n_above: int
    names: list[str]
    prefixed: bool
    lines: list[str]

    @property
    def headed(self) -> bool:
        return self.n_above > 0

    def below(self, count: int = 2000) -> list[list[str]]:
        lines = self.lines[self.n_above :][:count]
        return [split_line(line, self.delimiter) for line in lines if line.strip()]

    @property
    def guesses(self) -> tuple[str, ...]:
        named = f"{DELIMITERS.get(self.delimiter)} between cells"
        found = ["labeled cells" if self.delimiter == LABELED else named]
        found += [f"encoding {self.encoding}"] * (not self.encoding.startswith("utf-8"))
        found += [f"header on line {self.n_above}"] * (self.n_above > 1)
        return (*found, *["a time before each line"] * self.prefixed)


def label_pattern(name: str) -> str:
    """Finds the value of a cell such as `name:20.1`, `name = on` or `"name": 3`."""
    word = r"\s+".join(re.sub(r"([!-/:-@\[-`{-~])", r"\\\1", part) for part in name.split())
    value = r'"[^"]*"|\d{4}-\d\d-\d\d \d[^,;|\s}]*|[^,;|\s}]*(?:,\d+\b)?'
    return rf'(?i)(?:^|[,;|\s{{>])"?{word}"? *[:=] *(?P<value>{value})'


def split_line(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split(None if delimiter == " " else delimiter)
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def find_layout(head: bytes, whole: bool, selection: Selection) -> TextLayout:
    """The first line that holds every wanted name, or else the likeliest header."""
    start = _Start(
        head, whole, codecs.lookup(selection.options.encoding or _encoding(head, whole)).name
    )
    if not start.filled:
        raise ValueError("the file is empty")
    # Names that look like values can be matched by any row.
    named = selection.options.header is not False and not all(map(is_value, selection.wanted))
    if named and (layout := start.search(selection)):
        return layout
    if not start.score[0] and re.search("[\0-\x08]", "".join(start.lines[:HEADER_LINES])):
        raise ValueError(_NOT_A_TABLE)
    if selection.options.header is False:
        return start.likeliest(headed=False)
    if labeled := start.labeled():
        return labeled
    if not selection.wanted and selection.options.header is not True:
        return start.likeliest(headed=None)
    return start.best if start.best and start.score[0] else start.likeliest(headed=True)


def _encoding(head: bytes, whole: bool) -> str:
    # The sample must not end within a character.
    ends = (k for k in range(len(head) // 4 * 4, 0, -4) if head[k - 1] < 128)
    sample = head if whole else head[: next(ends, 0)]
    # Digits and garbage score as a mess, so no score rules a text out, or outranks valid UTF-8.
    found = charset_normalizer.from_bytes(
        sample, cp_isolation=_DETECTED, threshold=math.inf, preemptive_behaviour=False
    )
    if not found:
        raise ValueError(_NOT_A_TABLE)
    return max(found, key=lambda own: own.encoding == "utf_8" and own.multi_byte_usage).encoding


class _Start:
    """The first lines of a file."""

    def __init__(self, head: bytes, whole: bool, encoding: str) -> None:
        text = head.decode(encoding, errors="replace").removeprefix("\ufeff").rstrip("\0\x1a")
        if "\r" in text:
            text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        lines = text.split("\n", 2000 + HEADER_LINES)
        if not whole and len(lines) == 1:
            raise limits.long_line(1)
        lines = lines if whole and len(lines) <= 2000 + HEADER_LINES else lines[:-1]
        self.filled = [k for k, line in enumerate(lines[: 2 * HEADER_LINES]) if line.strip()]
        last = self.filled[-20:]
        self.prefixed = 2 * sum(bool(re.match(PREFIX, lines[k])) for k in last) > len(last)
        self.lines = [re.sub(f"^{PREFIX}", "", own) for own in lines] if self.prefixed else lines
        self.encoding, self.score = encoding, (0, False, False, 0)
        self.best: TextLayout | None = None
        self._widths: dict[str, int] = {}

    def width(self, delimiter: str) -> int:
        if delimiter not in self._widths:
            counts = Counter(len(row) for row in self._last_rows(delimiter))
            self._widths[delimiter] = max(counts, key=lambda n: (n > 1, counts[n]))
        return self._widths[delimiter]

    def _last_rows(self, delimiter: str) -> list[list[str]]:
        return [split_line(self.lines[k], delimiter) for k in self.filled[-20:]]

    def _layout(self, delimiter: str, n_above: int, names: list[str]) -> TextLayout:
        return TextLayout(self.encoding, delimiter, n_above, names, self.prefixed, self.lines)

    def search(self, selection: Selection) -> TextLayout | None:
        """The header, if a line holds enough of the wanted names."""
        stamp = self.prefixed and count_matches(PREFIX_NAMES, [selection.time or "-"])
        wanted, needed = selection.wanted, columns.n_needed(selection) - stamp
        words = [name.split()[0].casefold() for name in wanted if name.strip()]
        for k in self.filled[:HEADER_LINES]:
            line, n_lines = self._with_breaks(k)
            if not any(word in line.casefold() for word in words):
                continue
            for delimiter, names in self._splits(line, wanted):
                fits = len(names) == self.width(delimiter) > 1
                score = (count_matches(names, wanted), fits, delimiter != " ", -k)
                if score > self.score:
                    self.best, self.score = self._layout(delimiter, k + n_lines, names), score
                if self.score[0] >= needed and self.score[1:3] == (True, True):
                    return self.best
        if self.best is None or self.score[0] < needed:
            return None
        header = self.lines[self.best.n_above - 1]
        return None if re.search(r"\w +[:=] +\S", header) and self.labeled() else self.best

    def _with_breaks(self, k: int) -> tuple[str, int]:
        """Line k, with the next few if a quoted name runs on into them."""
        line = self.lines[k]
        for n in range(1, 5) if re.search(r'(^|[,;\t|])"[^"]*$', line) else ():
            if (joined := " ".join(self.lines[k : k + n])).count('"') % 2 == 0:
                return joined, n
        return line, 1

    def _splits(self, whole: str, wanted: list[str]) -> Iterator[tuple[str, list[str]]]:
        line = re.sub("^[#%\ufeff]+", "", whole)
        for delimiter in DELIMITERS:
            if delimiter == " ":
                fields = _spaced_header(line, wanted, self.width(" "))
            elif delimiter in line:
                fields = split_line(line, delimiter)
            else:
                continue
            if line != whole:
                # A leading "#" marks a comment, unless it is part of a wanted name.
                other = split_line(whole, delimiter)
                fields = max(fields, other, key=lambda found: count_matches(found, wanted))
            limits.require_columns(len(trimmed(fields)))
            yield delimiter, header_names(fields[: limits.COLUMNS])

    def labeled(self) -> TextLayout | None:
        """The layout of lines such as `temp:20.1,heat:1`, if most are so."""
        pattern = r'(?:^|[,;|\s{>])"?([^\W\d][^,;|:="\t]{0,60}?)"? *[:=] *("[^"]*"|[^,;|\s}]+)'
        counts: Counter[str] = Counter()
        for k in self.filled:
            counts.update(name for name, _ in re.findall(pattern, self.lines[k][:10_000]))
        names = [name for name, n in counts.items() if n >= max(2, len(self.filled) / 10)]
        often = names and max(counts.values()) >= len(self.filled) / 4
        return self._layout(LABELED, 0, names) if often and len(names) + self.prefixed > 1 else None

    @cached_property
    def _delimiter(self) -> str:
        def merit(delimiter: str) -> float:
            rows = [row[:200] for row in map(trimmed, self._last_rows(delimiter)) if len(row) > 1]
            return sum(0.01 + sum(map(is_value, row)) ** 2 / len(row) for row in rows)

        return max(DELIMITERS, key=merit)

    def likeliest(self, headed: bool | None) -> TextLayout:
        """The layout when no names are there to go by. `headed=None` leaves that open too."""
        delimiter = self._delimiter
        counts = Counter(len(trimmed(row)) for row in self._last_rows(delimiter))
        usual = max(counts, key=lambda n: (n > 1, counts[n]))
        limits.require_columns(usual)
        bare = self._layout(delimiter, 0, [str(k) for k in range(usual)])
        if headed is False:
            return bare
        rows = {k: self._names(k, delimiter) for k in self.filled[:HEADER_LINES]}
        k = [*rows][columns.likeliest_header([*rows.values()], usual)]
        layout = replace(bare, n_above=k + 1, names=header_names(rows[k][: limits.COLUMNS]))
        return bare if headed is None and columns.lacks_names(rows[k], layout.below(5)) else layout

    def _names(self, k: int, delimiter: str) -> list[str]:
        line = re.sub("^[#%\ufeff]+", "", self.lines[k])
        spaced = delimiter == " "
        return _spaced_header(line, [], self.width(" ")) if spaced else split_line(line, delimiter)


def _spaced_header(line: str, wanted: list[str], width: int) -> list[str]:
    """Names in a space-separated header, where a name may itself hold spaces."""
    if len(words := split_line(line, " ")) == width:
        return words
    if len(wide := re.split(r"\s{2,}|\t", line.strip())) == width:
        return wide
    for name in sorted(wanted, key=len, reverse=True):
        if " " in name.strip():
            pattern = r"(?<!\S)" + r"\s+".join(map(re.escape, name.split())) + r"(?!\S)"
            line = re.sub(pattern, lambda found: f'"{found[0]}"', line, flags=re.IGNORECASE)
    return split_line(re.sub(r'(?<!\S)([^\s"]+) ([(\[][^\s"]*[)\]])', r'"\1 \2"', line), " ")
