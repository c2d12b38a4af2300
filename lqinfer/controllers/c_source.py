"""A controller as C99."""

from __future__ import annotations

import re
from functools import cache
from importlib import resources

import numpy as np
from jinja2 import Environment, StrictUndefined, Template

from lqinfer import __version__
from lqinfer.controllers import c_test_vectors
from lqinfer.exceptions import ModelWarning, NotAvailableError, warn
from lqinfer.laws import screening as rules
from lqinfer.laws.linear import ObserverLaw
from lqinfer.laws.spec import ControllerSpec
from lqinfer.support.documents import C_FIRST_LINE, C_SEAL, C_VERDICT, sealed
from lqinfer.support.types import Array
from lqinfer.support.validation import one_of

_NUMBERS_A_LINE = 4
# Constants keep within single precision, which is all that a double has on AVR.
_SMALLEST, _LARGEST = 1e-37, 1e37
# The share of an action's range by which single precision may change it unremarked.
_COARSE = 1e-3


def c_source(
    spec: ControllerSpec, targets: Array, name: str, dtype: str, verdict: str | None
) -> str:
    """`targets` has the present row, or those of a path."""
    one_of(dtype, "dtype", ("double", "float"))
    one_of(verdict, "verdict", ("yes", "not yet", "no", None))
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise ValueError(
            f"name must be a C identifier of letters, digits and underscores; got {name!r}"
        )
    law, screening = spec.law.linearized().matrices, spec.screening_in_use
    if len(targets) > 1 and not np.array_equal(targets, law.target):
        raise NotAvailableError(
            "this law takes its reference from a path in the cost, which the C file does not hold. "
            f"Fit with one x_target, and give the path to {name}_follow"
        )
    test, limits = c_test_vectors.self_test(spec, targets), spec.limits
    if dtype == "float":
        _warn_if_coarse(spec, test)
        limits = _rounded_inward(limits)
    codes = [[code for code in own if not isinstance(code, str)] for own in screening.codes]
    width = max(map(len, codes))
    source = _template().render(
        first_line=C_FIRST_LINE,
        verdict=f"{C_VERDICT} {(verdict or 'not assessed').capitalize()}.",
        name=name,
        real=dtype,
        version=__version__,
        spec=spec,
        law=law,
        is_observer=isinstance(spec.law, ObserverLaw),
        sharing=law.sharing if np.isfinite(limits).any() else None,
        limits=limits,
        target=targets[0],
        screening=screening,
        conceivable=rules.conceivable(screening.logged),
        codes=np.array([own + [_LARGEST] * (width - len(own)) for own in codes]),
        rules=rules,
        test=test,
        vectors=c_test_vectors,
    )
    return sealed(source, C_SEAL)


@cache
def _template() -> Template:
    environment = Environment(
        trim_blocks=True, lstrip_blocks=True, keep_trailing_newline=True, undefined=StrictUndefined
    )
    environment.filters |= {"number": _number, "numbers": _numbers, "strings": _strings}
    template = resources.files(__package__).joinpath("templates/controller.c.jinja")
    return environment.from_string(template.read_text(encoding="utf-8"))


def _warn_if_coarse(spec: ControllerSpec, test: c_test_vectors.SelfTest) -> None:
    d, p = len(spec.names.states), len(spec.names.actions)
    logged = np.ptp(spec.screening_in_use.logged[:, d : d + p], axis=0)
    ranges = np.minimum(logged, np.ptp(spec.limits, axis=0))
    for action, error, size in zip(spec.names.actions, test.rounding, ranges, strict=True):
        if error > _COARSE * size:
            warn(
                f"Single precision changes {action!r} by about {error:.2g}, of a range of "
                f"{size:.3g}. Use dtype='double', or fit and run on readings from which a large "
                "constant part has been taken.",
                ModelWarning,
            )


def _rounded_inward(limits: Array) -> Array:
    """In single precision, so that an action at a limit does not pass it by rounding."""
    single = np.clip(limits, -_LARGEST, _LARGEST).astype(np.float32)
    outside = np.array([single[0] < limits[0], single[1] > limits[1]])
    return np.where(outside, np.nextafter(single, single[::-1]), single)


def _number(value: float, dtype: str) -> str:
    """A literal that reads back to the same number. An open limit is the largest one."""
    value = 0.0 if abs(value) < _SMALLEST else min(max(float(value), -_LARGEST), _LARGEST)
    return repr(value) if dtype == "double" else f"{np.float32(value)!s}f"


def _numbers(values: Array, dtype: str) -> str:
    """A flat initializer."""
    flat = [_number(value, dtype) for value in np.ravel(values).tolist()]
    lines = (flat[k : k + _NUMBERS_A_LINE] for k in range(0, len(flat), _NUMBERS_A_LINE))
    return "{\n" + "".join(f"    {', '.join(line)},\n" for line in lines) + "}"


def _strings(names: tuple[str, ...]) -> str:
    """Users' names appear only here, with every byte that C could act on in octal."""

    def literal(name: str) -> str:
        raw = name.encode("utf-8", "replace")[:4000]
        plain = re.sub(rb"[^A-Za-z0-9 _.,:()\[\]+-]", lambda found: b"\\%03o" % found[0][0], raw)
        return f'"{plain.decode("ascii")}"'

    return "{" + ", ".join(map(literal, names)) + "}"
