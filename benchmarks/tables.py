"""Markdown tables, printed and written between their markers in docs/."""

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


def run_tables(description, page, tables, own_options=()):
    """The command line of a study: `tables` maps each name to a function of the options."""
    parser = argparse.ArgumentParser(description=description, parents=own_options)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(tables)}; all by default")
    parser.add_argument("--write", action="store_true", help=f"put the tables in docs/{page}")
    parser.add_argument("--fraction", type=float, default=1.0, help="of the runs, for a quick look")
    parser.add_argument("--jobs", type=int, default=-1, help="joblib workers")
    options = parser.parse_args()
    for name in options.tables or tables:
        text = tables[name](options)
        print(f"\n{name}\n\n{text}", flush=True)
        if options.write:
            marked = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
            before = (DOCS / page).read_text(encoding="utf-8")
            start, stop = marked.search(before).end(1), marked.search(before).start(2)
            (DOCS / page).write_text(f"{before[:start]}{text}\n{before[stop:]}", encoding="utf-8")
