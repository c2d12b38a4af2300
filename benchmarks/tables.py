"""Markdown tables, printed and written between their markers in docs/measured."""

import argparse
import re
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"


def markdown(headers, rows):
    lines = [headers, ["---"] * len(headers), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def image_folder(options):
    folder = DOCS / "images" if options.write else DOCS.parent / "benchmarks" / "output"
    folder.mkdir(exist_ok=True)
    return folder


def page_of(study, name):
    """The one page that has the marker `<!-- study.name -->`."""
    marker, pages = f"<!-- {study}.{name} -->", (DOCS / "measured").glob("*.md")
    found = [page for page in pages if marker in page.read_text(encoding="utf-8")]
    if len(found) != 1:
        raise SystemExit(f"{marker} must be on one page of docs/measured, and is on {len(found)}")
    return found[0]


def write_table(study, name, table):
    page, command = page_of(study, name), f"`python -m benchmarks.{study} {name}`"
    text = page.read_text(encoding="utf-8")
    start, stop = re.search(rf"(?s)<!-- {study}\.{name} -->\n(.*?)<!-- end -->", text).span(1)
    page.write_text(f"{text[:start]}{table}\n\n{command}\n{text[stop:]}", encoding="utf-8")


def run_tables(description, study, tables, own_options=()):
    """The command line of a study: `tables` maps each name to a function of the options."""
    parser = argparse.ArgumentParser(description=description, parents=own_options)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(tables)}; all by default")
    parser.add_argument("--write", action="store_true", help="put the tables in docs/measured")
    parser.add_argument("--fraction", type=float, default=1.0, help="of the runs, for a quick look")
    parser.add_argument("--jobs", type=int, default=-1, help="joblib workers")
    options = parser.parse_args()
    names = options.tables or list(tables)
    if unknown := [name for name in names if name not in tables]:
        parser.error(f"there is no table {unknown[0]!r}; choose from {', '.join(tables)}")
    if options.write:
        if options.fraction != 1:
            parser.error("--write takes all of the runs, since the pages say how many there are")
        # A missing marker should stop the study before it runs, not after.
        for name in names:
            page_of(study, name)
    for name in names:
        table = tables[name](options)
        print(f"\n{name}\n\n{table}", flush=True)
        if options.write:
            write_table(study, name, table)
