"""What has been released stays, and everything public is documented."""

import inspect
import json

import pytest

from tests.interface import interface, public_objects
from tests.saved_streams import FIXTURES

RELEASED = [FIXTURES / "released_interface.json", FIXTURES / "e1bed9b" / "interface.json"]
CHANGELOG = FIXTURES.parents[1] / "CHANGELOG.md"
# Taken out or changed on purpose, each with its upgrade step in the changelog.
WITHDRAWN = {"LeastSquares.for_horizon"}
NEW_DEFAULTS = {("validate", "steps"): "'auto'", ("plot_validation", "steps"): "'auto'"}


@pytest.fixture(params=RELEASED, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


@pytest.fixture(scope="module")
def now():
    return interface()


def test_released_calls_still_work(now, released):
    for name, before in released["names"].items():
        # Only a fit or a file makes one, from an argument of a private type.
        if name == "Controller":
            continue
        if name in WITHDRAWN:
            assert f"`{name}`" in CHANGELOG.read_text(encoding="utf-8")
            continue
        after, before = (
            [p for p in parameters if not p[0].startswith("_")]
            for parameters in (now["names"][name], before)
        )
        short = name.split(".")[-1]
        before = [[key, kind, NEW_DEFAULTS.get((short, key), was)] for key, kind, was in before]
        positional = [p for p in before if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert after[: len(positional)] == positional, name
        defaults = {key: default for key, _, default in after}
        assert all(defaults[key] == default for key, _, default in before), name
        assert all(p[2] or "VAR" in p[1] for p in after if p[0] not in {q[0] for q in before}), name


def test_released_flags_are_still_taken(now, released):
    for command, flags in released["flags"].items():
        assert set(flags) <= set(now["flags"][command])


def test_public_callables_have_numpydoc_docstrings():
    """A step of a protocol, or of SciPy's and statsmodels' interfaces, is shown by its class."""
    lacking = []
    shown_by_class = ("Model", "Oracle", "Summary", "MixedChiSquare", "Exponential", "FoldedNormal")
    shown_by_class += ("Plants", "KalmanFilter", "Transitions", "ControlLaw", "LinearLaw")
    for name, value in public_objects().items():
        text = inspect.getdoc(value) or ""
        if not callable(value) or (text and text.startswith("See `")):
            continue
        needed = {"Examples"}
        is_error = inspect.isclass(value) and issubclass(value, Exception)
        if is_error or ("." in name and name.split(".")[0] in shown_by_class):
            needed = set()
        elif inspect.isfunction(value):
            signature = inspect.signature(value)
            needed |= {"Parameters"} if signature.parameters.keys() - {"self"} else set()
            needed |= {"Returns"} if signature.return_annotation != "None" else set()
        lacking += [(name, part) for part in needed if f"{part}\n---" not in text]
        lacking += [(name, "any")] * (not text)
    assert not lacking
