"""The manual as a site: `sphinx-build docs site`."""

import re

import lqinfer

project, release = "lqinfer", lqinfer.__version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc"]
html_theme = "furo"
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_default_options = {
    "members": True,
    "inherited-members": "BaseEstimator,BaseException,Summary,tuple",
}
numpydoc_show_class_members = False
default_role = "literal"


def _home_page(app, name, source):
    """The README is the first page, and its tables of pages are the site's contents."""
    if name == "index":
        readme = (app.srcdir.parent / "README.md").read_text(encoding="utf-8")
        contents = ""
        for caption, rows in re.findall(r"(?m)^\| (.*) \| What is there \|\n((?:\|.*\n)+)", readme):
            pages = "\n".join(re.findall(r"(?m)^\| \[[^]]*\]\(docs/([^)]*)\.md\)", rows))
            contents += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n{pages}\n```\n"
        # Links to the rest of the repository have no page here.
        text = re.sub(r"\[([^\]]*)\]\((?!docs/|#)[^)]*\)", r"\1", readme).replace("](docs/", "](")
        source[0] = text + contents
    elif name == "measured/index":
        source[0] += "\n```{toctree}\n:hidden:\n:glob:\n*\n```\n"


def _reference(app, name, source):
    """Each name in the reference's tables is documented beneath them, from its docstring."""

    def documented(table):
        names = dict.fromkeys(
            re.findall(r"`(\w+)`", "".join(re.findall(r"(?m)^\|[^|]*", table[0])))
        )
        kinds = {n: "class" if isinstance(getattr(lqinfer, n), type) else "function" for n in names}
        directives = "\n".join(f".. auto{kind}:: lqinfer.{n}" for n, kind in kinds.items())
        return f"{table[0]}\n```{{eval-rst}}\n{directives}\n```\n"

    if name == "reference/names":
        source[0] = re.sub(r"(?m)^\| Name \|.*\n(\|.*\n)+", documented, source[0])


def _skip_routing(app, what, name, member, skip, options):
    return skip or name.endswith(("_request", "_routing"))


def _plain_formulas(app, what, name, member, options, lines):
    """Bars, stars and last underscores in a docstring's prose are mathematics, not markup."""
    stop = lines.index("Examples") if "Examples" in lines else len(lines)
    lines[:stop] = [
        re.sub(r"(\||(?<=[( ])\*(?=[a-z])|(?<=[a-z])_(?![\w`]))", r"\\\1", line)
        for line in lines[:stop]
    ]


def setup(app):
    app.connect("source-read", _home_page)
    app.connect("source-read", _reference)
    app.connect("autodoc-process-docstring", _plain_formulas, priority=100)
    app.connect("autodoc-skip-member", _skip_routing)
