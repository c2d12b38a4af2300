"""The numbers to type into a PID block."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lqinfer.laws.spec import ControllerSpec
from lqinfer.support.types import Array

_LABELS = ("action", "reading", "form", "setting")
_UNBOUNDED = "An end is unbounded where the logs allow plants for which no such loop was found."


class Settings(NamedTuple):
    """A table whose first `n_labels` columns are text, and the lines that explain it."""

    headers: list[str]
    rows: list[list[str]]
    n_labels: int
    notes: list[str]

    def __str__(self) -> str:
        widths = [max(map(len, column)) for column in zip(self.headers, *self.rows, strict=True)]
        lines = (
            "  ".join(
                cell.ljust(width) if k < self.n_labels else cell.rjust(width)
                for k, (cell, width) in enumerate(zip(row, widths, strict=True))
            ).rstrip()
            for row in (self.headers, *self.rows)
        )
        return "\n".join([*lines, *self.notes])


def settings_of(spec: ControllerSpec) -> Settings | None:
    """None unless it is a PID. A term that a loop lacks is left out."""
    if spec.parameters is None:
        return None
    has_intervals, rows = bool((spec.parameters[2] > spec.parameters[1]).any()), []
    for action, reading, (kp, ti, td) in zip(
        spec.names.actions, spec.pairs, spec.parameters.transpose(1, 2, 0), strict=True
    ):
        summed, derived = np.isfinite(ti[0]), td[2] > 0
        terms = [
            ("both", "kp", kp, True),
            ("ISA", "ti", ti, summed),
            ("ISA", "td", td, derived),
            ("parallel", "ki", kp[:1] / ti[0], summed),
            ("parallel", "kd", kp[:1] * td[0], derived),
        ]
        for form, name, values, present in terms if reading else ():
            cells = [*map(_typed, values), "", ""][: 1 + 2 * has_intervals]
            rows += [[action, reading, form, name, *cells]] * bool(present)
    has = {row[3] for row in rows}
    isa = " + integral of e / ti" * ("ti" in has) + " - td dy/dt" * ("td" in has)
    parallel = " + ki integral of e" * ("ki" in has) + " - kd dy/dt" * ("kd" in has)
    unit = "seconds" if spec.in_seconds else "the logs' unit"
    times = f"{unit} (a step is {spec.period:g})" if spec.period else "steps"
    notes = [
        f"ISA: u = kp (e{isa}). Parallel: u = kp e{parallel}.",
        f"e is the target less the reading y. Times are in {times}.",
    ]
    if any("unbounded" in row for row in rows):
        notes.append(_UNBOUNDED)
    if has_intervals and "ti" in has:
        notes += [
            "If your block, scanning once a step, adds each error to its integral at once, type in",
            *_at_once(spec.names.actions, spec.parameters[0], spec.period or 1),
        ]
    headers = [*_LABELS, "value", *["95% lower", "95% upper"] * has_intervals]
    return Settings(headers, rows, len(_LABELS), notes)


def _at_once(actions: tuple[str, ...], settings: Array, period: float) -> Iterator[str]:
    """The same loops, for an integral that already acts as part of the proportional term.

    Where ti is near a step, the plain settings would double that term, and may be unstable.
    """
    for action, (kp, ti, td) in zip(actions, settings.tolist(), strict=True):
        if not (kp and np.isfinite(ti)):
            continue
        if (share := round(1 - period / ti, 6)) <= 0:
            yield f"  for {action}: the parallel form, with kp {_typed(kp * share)}"
            continue
        isa = f"ti {_typed(ti * share)}" + f" and td {_typed(td / share)}" * (td > 0)
        yield f"  for {action}: kp {_typed(kp * share)}, with {isa} if ISA"


def _typed(value: float) -> str:
    """Four figures, without an exponent unless it is far from 1."""
    if np.isinf(value):
        return "unbounded"
    return f"{float(f'{value + 0.0:.4g}'):.9g}"
