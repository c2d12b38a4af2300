"""The manual's examples and the notebooks run, and what it says of the code is so."""

import glob
import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest

import lqinfer as lq
from lqinfer.cli import main
from tests.conftest import SHARED

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PUBLIC_DATA = ("tclab_notre_dame", "building")


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def commands(block):
    lines = [shlex.split(line, comments=True) for line in block.replace("\\\n", "").splitlines()]
    return [words[1:] for words in lines if words[:1] == ["lqinfer"]]


def needs_public_data(words):
    return any(word.startswith(f"{folder}/") for word in words for folder in PUBLIC_DATA)


def run_command(words):
    expanded = [path for w in words for path in (sorted(glob.glob(w)) if "*" in w else [w])]
    assert main(expanded) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for language, block in blocks(page):
        if language == "python":
            exec(compile(block, page.name, "exec"), names)
        elif language == "sh":
            for words in commands(block):
                if not needs_public_data(words):
                    run_command(words)
        else:
            printed = capsys.readouterr().out.splitlines()
            assert [line for line in block.splitlines() if line not in [*printed, "..."]] == []
    plt.close("all")


@pytest.mark.slow
def test_examples_on_public_data_run(shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in PUBLIC_DATA:
        (tmp_path / folder).symlink_to(shared / folder)
    for language, block in blocks(ROOT / "docs" / "guide" / "model.md"):
        for words in filter(needs_public_data, commands(block) if language == "sh" else []):
            run_command(words)
    assert "Correlated residuals" not in Path("heater.html").read_text(encoding="utf-8")
    assert "(Ta - 6.951)" in Path("building.html").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebooks_run_and_draw(path, tmp_path, monkeypatch):
    if "real" in path.name and not SHARED.is_dir():
        pytest.skip("the public data sets are not in ../shared/data")
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("HEATER_LOGS", str(SHARED / "tclab_notre_dame"))
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        linked = page.parent / (target or page.name)
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_reference_has_every_public_name():
    names = (ROOT / "docs/reference/names.md").read_text(encoding="utf-8")
    listed = set(re.findall(r"`(\w+)", names))
    assert not set(lq.__all__) - listed
