"""The encoding, delimiter and header of a text file, which the wanted names reveal."""

from __future__ import annotations

import codecs
import csv
import re
from dataclasses import dataclass

from lqinfer.io.headers import count_matches, header_names

SAMPLE_BYTES = 2**20
_HEADER_LINES = 200
_DELIMITERS = ("\t", ";", ",", "|", " ")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp932",
    "gbk",
    "cp850",
    "mac_roman",
)


@dataclass(frozen=True)
class Layout:
    encoding: str
    delimiter: str
    header_line: int
    names: list[str]
    lines: list[str]


def _encodings(head: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return (encoding,)
    even, odd = head[:400:2].count(0), head[1:400:2].count(0)
    if max(even, odd) > len(head[:400]) / 8:
        return ("utf-16-be" if even > odd else "utf-16-le",)
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return _CODE_PAGES
    return ("utf-8",)


def split_line(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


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


def find_layout(head: bytes, wanted: list[str]) -> Layout:
    """The first line that holds every wanted name, or else the likeliest header."""
    best, best_score = None, (-1, False, -1, 0)
    for encoding in _encodings(head):
        lines = re.split(r"\r\n|\r|\n", head.decode(encoding, errors="replace"))
        lines = lines[:-1] if len(head) == SAMPLE_BYTES else lines
        filled = [k for k, line in enumerate(lines[: 2 * _HEADER_LINES]) if line.strip()]
        for delimiter in _DELIMITERS:
            widths = [len(split_line(lines[k], delimiter)) for k in filled]
            width = max(set(widths[-20:]), key=widths[-20:].count, default=0)
            for k in filled[:_HEADER_LINES]:
                line = lines[k].removeprefix("#").removeprefix("\ufeff")
                spaced = delimiter == " "
                fields = (
                    _spaced_header(line, wanted, width) if spaced else split_line(line, delimiter)
                )
                # A leading "#" marks a comment, unless it is part of a wanted name.
                whole = split_line(lines[k], delimiter)
                fields = max(fields, whole, key=lambda found: count_matches(found, wanted))
                names = header_names(fields)
                score = (count_matches(names, wanted), len(names) == width > 1, not spaced, -k)
                if score > best_score:
                    best, best_score = Layout(encoding, delimiter, k, names, lines), score
        if best_score[0] == len(wanted):
            break
    if best is None:
        raise ValueError("the file is empty")
    if not best_score[0] and re.search("[\0-\x08]", "".join(best.lines[:_HEADER_LINES])):
        raise ValueError("this is not a text, Parquet or Excel table")
    return best
