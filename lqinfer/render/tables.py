"""A summary's tables and notes, rendered by statsmodels with users' text kept as text."""

from __future__ import annotations

import copy
import csv
import html
import io
import re
import sys
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined, Template
from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable

from lqinfer.results.tables import TextTable

WIDTH = 88
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
}


@cache
def template(name: str) -> Template:
    loader = PackageLoader("lqinfer.render")
    settings = Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    return settings.get_template(name)


class _EscapingTable(SimpleTable):
    """statsmodels writes cells into markup as they are."""

    def as_html(self, **formats: object) -> str:
        return SimpleTable.as_html(self._escaped(html.escape), **formats)

    def as_latex_tabular(self, center: bool = True, **formats: object) -> str:
        return SimpleTable.as_latex_tabular(self._escaped(latex_text), center, **formats)

    def as_csv(self, **formats: object) -> str:
        return SimpleTable.as_csv(
            self._escaped(lambda text: csv_text([[text or " "]]).strip()), **formats
        )

    def _escaped(self, escape: Callable[[str], str]) -> SimpleTable:
        table = copy.deepcopy(self)
        table.title = escape(self.title or "")
        for cell in (cell for row in table for cell in row if isinstance(cell.data, str)):
            cell.data = escape(cell.data)
        return table


def _simple(part: TextTable) -> SimpleTable:
    aligns = "l" * part.n_labels + "r" * (len(part.rows[0]) - part.n_labels)
    cells = {"data_fmts": ["%s"], "data_aligns": aligns}
    table = _EscapingTable(
        [[" ".join(cell.splitlines()) for cell in row] for row in part.rows],
        headers=part.headers,
        title=part.title,
        txt_fmt={**cells, "colsep": "  ", "title_align": "l", "table_dec_below": "-"},
        ltx_fmt={**cells, "replacements": {}, "header": "%s"},
        html_fmt=cells,
    )
    # Headers must align like their columns, or LaTeX gets them as a separate tabular.
    for k, cell in enumerate(table[0]):
        cell.datatype = k
    return table


def _plain(part: TextTable) -> str:
    """A rule runs on from the title. A last column of text is wrapped."""
    table = [part.headers] * bool(part.headers) + [*part.rows]
    rows = [[" ".join(cell.splitlines()) for cell in row or ()] for row in table]
    widths, lines = [max(map(len, column)) for column in zip(*rows, strict=True)], []
    for row in rows:
        *cells, last = (
            cell.ljust(width) if k < part.n_labels else cell.rjust(width)
            for k, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        start = "".join(f"{cell}  " for cell in cells)
        rest = textwrap.wrap(last, max(WIDTH - len(start), 40)) if len(row) <= part.n_labels else []
        lines.append((start + f"\n{' ' * len(start)}".join(rest or [last])).rstrip())
    width = max(len(line) for text in lines for line in text.split("\n"))
    return "\n".join([f"{part.title} ".lstrip().ljust(width, "-").rstrip(), *lines])


def bulleted(text: str) -> str:
    return textwrap.fill(
        text, WIDTH, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False
    )


class Summary(summary.Summary):
    """Tables and notes, as text, HTML, LaTeX or CSV. `tables` holds statsmodels' `SimpleTable`s.

    Examples
    --------
    >>> len(est.summary().tables)
    4
    """

    def __init__(self, parts: list[TextTable], warnings: list[str], notes: list[str]) -> None:
        super().__init__()
        self.parts, self.warnings, self.notes = parts, warnings, notes
        self.tables = [_simple(part) for part in parts]

    def as_text(self) -> str:
        """Plain text."""
        blocks = [_plain(part) for part in self._shown()]
        for title, items in self._remarks():
            blocks.append("\n".join([title, *map(bulleted, items)]))
        return "\n\n".join(blocks)

    def as_html(self) -> str:
        """An HTML fragment."""
        return template("summary.html").render(tables=self._shown(), remarks=self._remarks())

    def as_latex(self) -> str:
        """For a document that uses the booktabs package."""
        blocks = [
            f"\\paragraph{{{latex_text(part.title)}}}\n"
            + _simple(replace(part, title="")).as_latex_tabular()
            for part in self._shown()
        ]
        for title, items in self._remarks():
            entries = "".join(f"\\item {latex_text(item)}\n" for item in items)
            blocks.append(f"\\paragraph{{{title}}}\n\\begin{{itemize}}\n{entries}\\end{{itemize}}")
        return "\n\n".join(blocks)

    def as_csv(self) -> str:
        """CSV in which no text can be taken for a formula."""
        rows: list[Sequence[str]] = []
        for part in self.parts:
            rows += [[part.title], *([part.headers] if part.headers else []), *part.rows, []]
        rows += [[title, item] for title, items in self._remarks() for item in items]
        return csv_text(rows)

    def __repr__(self) -> str:
        """Printable on any console: a character that it lacks is written as an escape."""
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        return self.as_text().encode(encoding, "backslashreplace").decode(encoding)

    __str__ = __repr__

    def _repr_latex_(self) -> None:
        """Notebooks show the HTML; their math renderers cannot set a tabular."""

    def _shown(self) -> list[TextTable]:
        return self.parts[:1] + sorted(self.parts[1:], key=lambda part: not part.leads)

    def _remarks(self) -> list[tuple[str, list[str]]]:
        groups = (
            ("Warnings", self.warnings),
            ("Notes", self.notes + (self.extra_txt or "").splitlines()),
        )
        return [(title, items) for title, items in groups if items]


def latex_text(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def csv_text(rows: Sequence[Sequence[object]]) -> str:
    """CSV in which no text can be taken for a formula by a spreadsheet."""

    def guarded(cell: object) -> object:
        if not isinstance(cell, str) or re.fullmatch(r"[-+]?([\d.]+(e[-+]?\d+)?|inf)", cell):
            return cell
        return "'" * cell.lstrip().startswith(tuple("=+-@")) + cell

    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows([map(guarded, row) for row in rows])
    return out.getvalue()
