"""A controller as C99."""

from __future__ import annotations

import re
import sys
from importlib import resources
from typing import NamedTuple

import numpy as np
from jinja2 import Environment, StrictUndefined

from lqinfer import __version__
from lqinfer.laws.spec import ControllerSpec
from lqinfer.support.documents import C_FIRST_LINE, C_SEAL, C_VERDICT, sealed
from lqinfer.support.types import Array
from lqinfer.support.validation import one_of

_TEST_STEPS = 16
_TEST_ROWS = 3
_NUMBERS_A_LINE = 4


class SelfTest(NamedTuple):
    """Test vectors: for each step the readings, rows of disturbances, and the action."""

    readings: Array
    disturbances: Array
    actions: Array


def self_test_inputs(spec: ControllerSpec) -> tuple[Array, Array]:
    """Readings near those assumed, at sizes from tiny to large so that limits do not hide all."""
    law, generator, mean = (
        spec.law.linearized().matrices,
        np.random.default_rng(0),
        spec.disturbance_mean,
    )
    steps, d = _TEST_STEPS if law.time_invariant else min(_TEST_STEPS, len(law.act)), law.n_readings
    logged = spec.logged_range
    spread = 1.0 if logged is None else (logged[1] - logged[0])[:d]
    sizes = np.geomspace(1e-3, 0.5, steps)[:, None]
    readings = spec.assumed + spread * sizes * generator.uniform(-1, 1, (steps, d))
    readings[steps // 2, 0] = np.nan
    return readings, mean + sizes[:, None] * generator.uniform(
        -1, 1, (steps, _TEST_ROWS, len(mean))
    )


def c_source(
    spec: ControllerSpec, shift: Array, name: str, test: SelfTest, verdict: str | None
) -> str:
    one_of(verdict, "verdict", ("yes", "not yet", "no", None))
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise ValueError(
            f"name must be a C identifier of letters, digits and underscores; got {name!r}"
        )
    environment = Environment(
        trim_blocks=True, lstrip_blocks=True, keep_trailing_newline=True, undefined=StrictUndefined
    )
    environment.filters |= {"numbers": _numbers, "strings": _strings}
    template = resources.files(__package__).joinpath("templates/controller.c.jinja")
    targets, missed = spec.target, np.isnan(test.readings)
    source = environment.from_string(template.read_text(encoding="utf-8")).render(
        first_line=C_FIRST_LINE,
        verdict=f"{C_VERDICT} {(verdict or 'not assessed').capitalize()}.",
        name=name,
        version=__version__,
        spec=spec,
        law=spec.law.linearized().matrices,
        target=targets[0] if targets is not None and len(targets) == 1 else None,
        shift=shift,
        test=test._replace(readings=np.where(missed, 0.0, test.readings)),
        missed_step=int(missed[:, 0].argmax()),
        tolerance=1e-9 * np.abs(test.actions).max(axis=0) + 1e-12,
    )
    return sealed(source, C_SEAL)


def _numbers(values: Array) -> str:
    """A flat initializer that reads back to the same doubles; an open limit is the largest one."""
    flat = np.clip(np.ravel(values), -sys.float_info.max, sys.float_info.max).tolist()
    lines = (flat[k : k + _NUMBERS_A_LINE] for k in range(0, len(flat), _NUMBERS_A_LINE))
    return (
        "{\n" + "".join(f"    {', '.join(repr(x + 0.0) for x in line)},\n" for line in lines) + "}"
    )


def _strings(names: tuple[str, ...]) -> str:
    """Users' names appear only here, with every byte that C could act on in octal."""

    def literal(name: str) -> str:
        raw = name.encode("utf-8", "replace")[:4000]
        plain = re.sub(rb"[^A-Za-z0-9 _.,:()\[\]+-]", lambda found: b"\\%03o" % found[0][0], raw)
        return f'"{plain.decode("ascii")}"'

    return "{" + ", ".join(map(literal, names)) + "}"
