"""A summary's tables and notes, rendered by statsmodels with users' text kept as text."""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable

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


@dataclass(frozen=True)
class Table:
    """The first `n_labels` columns are text, and the rest numbers."""

    title: str
    headers: Sequence[str] | None
    rows: list[list[str]]
    n_labels: int = 1
    remarks: Sequence[str] = ()

    def simple(self, escape: Callable[[str], str] = str, titled: bool = True) -> SimpleTable:
        width = len(self.rows[0])
        aligns = "l" * self.n_labels + "r" * (width - self.n_labels)
        cells = {"data_fmts": ["%s"], "data_aligns": aligns}
        table = SimpleTable(
            [[escape(" ".join(cell.splitlines())) for cell in row] for row in self.rows],
            headers=self.headers and [escape(header) for header in self.headers],
            title=escape(self.title) if titled else "",
            txt_fmt={**cells, "colsep": "  ", "title_align": "l", "table_dec_below": "-"},
            ltx_fmt={**cells, "replacements": {}, "header": "%s"},
            html_fmt=cells,
        )
        # Headers must align like their columns, or LaTeX gets them as a separate tabular.
        for k, cell in enumerate(table[0]):
            cell.datatype = k
        return table

    def as_html(self) -> str:
        """Aligned by inline styles, since notebooks restyle a table's classes."""

        def row(cells: Sequence[str], tag: str) -> str:
            sides = ["left"] * self.n_labels + ["right"] * len(cells)
            return (
                "<tr>"
                + "".join(
                    f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>'
                    for cell, side in zip(cells, sides, strict=False)
                )
                + "</tr>"
            )

        rows = [row(self.headers, "th")] if self.headers else []
        rows += [row(cells, "td") for cells in self.rows]
        caption = f'<caption style="text-align:left"><b>{html.escape(self.title)}</b></caption>'
        return '<table class="simpletable">\n' + "\n".join([caption, *rows]) + "\n</table>"


class Summary(summary.Summary):
    """Tables and notes, as text, HTML, LaTeX or CSV. `tables` holds statsmodels' `SimpleTable`s."""

    def __init__(self, parts: list[Table], warnings: list[str], notes: list[str]) -> None:
        super().__init__()
        self.parts, self.warnings, self.notes = parts, warnings, notes
        self.tables = [part.simple() for part in parts]

    def as_text(self) -> str:
        blocks = [re.sub(r"(?m) +$", "", table.as_text()) for table in self.tables]
        for title, items in self._remarks():
            wrapped = [
                textwrap.fill(item, WIDTH, initial_indent="- ", subsequent_indent="  ")
                for item in items
            ]
            blocks.append("\n".join([title, *wrapped]))
        return "\n\n".join(blocks)

    def as_html(self) -> str:
        blocks = [part.as_html() for part in self.parts]
        for title, items in self._remarks():
            entries = "".join(f"<li>{html.escape(item)}</li>" for item in items)
            blocks.append(f"<p><b>{title}</b></p><ul>{entries}</ul>")
        return (
            '<div class="lqinfer tex2jax_ignore mathjax_ignore">\n' + "\n".join(blocks) + "\n</div>"
        )

    def as_latex(self) -> str:
        """For a document that uses the booktabs package."""
        blocks = [
            f"\\paragraph{{{latex_text(part.title)}}}\n"
            + part.simple(latex_text, titled=False).as_latex_tabular()
            for part in self.parts
        ]
        for title, items in self._remarks():
            entries = "".join(f"\\item {latex_text(item)}\n" for item in items)
            blocks.append(f"\\paragraph{{{title}}}\n\\begin{{itemize}}\n{entries}\\end{{itemize}}")
        return "\n\n".join(blocks)

    def as_csv(self) -> str:
        rows: list[Sequence[str]] = []
        for part in self.parts:
            rows += [[part.title], *([part.headers] if part.headers else []), *part.rows, []]
        rows += [[title, item] for title, items in self._remarks() for item in items]
        return csv_text(rows)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_latex_(self) -> None:
        """Notebooks show the HTML; their math renderers cannot set a tabular."""

    def _remarks(self) -> list[tuple[str, list[str]]]:
        groups = (("Warnings", self.warnings), ("Notes", self.notes))
        return [(title, items) for title, items in groups if items]


def latex_text(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def csv_text(rows: Sequence[Sequence[Any]]) -> str:
    """CSV in which no text can be taken for a formula by a spreadsheet."""

    def guarded(cell: Any) -> Any:
        risky = isinstance(cell, str) and cell.lstrip()[:1] in tuple("=+-@")
        return (
            "'" + cell
            if risky and not re.fullmatch(r"[-+]?([\d.]+(e[-+]?\d+)?|inf)", cell)
            else cell
        )

    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows([map(guarded, row) for row in rows])
    return out.getvalue()
