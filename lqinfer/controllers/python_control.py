"""Controllers to and from python-control."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from lqinfer.control.dynamics import StateSpace
from lqinfer.data.rows import Names
from lqinfer.laws.linear import LinearLaw
from lqinfer.laws.minimal import minimal, minimal_realization
from lqinfer.laws.spec import ControllerSpec
from lqinfer.support.labels import signal_names
from lqinfer.support.resources import optional_import
from lqinfer.support.types import Array
from lqinfer.support.validation import listing, real_array


def as_system(spec: ControllerSpec) -> StateSpace:
    law, names = spec.law.linearized().matrices.pruned(), spec.names
    if len(law.act) > 1:
        raise ValueError(
            "python-control has no time-varying system. Use controller(receding=True), or a cost "
            "with horizon=None"
        )
    (A, B, C, D), d = law.state_space(), law.n_readings
    inputs = np.r_[:d, d + 1 : D.shape[1] - d]
    return optional_import("control", "control").ss(
        *(A, B[:, inputs], C, D[:, inputs], spec.period or True),
        inputs=signal_names(names.states + names.disturbances[: len(law.disturbance_mean)]),
        outputs=signal_names(names.actions),
    )


def is_system(value: object) -> bool:
    return all(hasattr(value, name) for name in ("dt", "ninputs", "noutputs"))


def system_law(
    system: Any, argument: str, names: Names, weighted: Array, period: float | None, offset: Array
) -> LinearLaw:
    """The system, with `offset` added to its outputs.

    Inputs named after readings get those, less their targets. Any others get the errors.
    """
    _check_period(system.dt, period, argument)
    A, B, C, D = _matrices(system, argument)
    (p, k), d = D.shape, len(names.states)
    readings, given = signal_names(names.states), list(system.input_labels)
    if set(given) <= set(readings + signal_names(names.disturbances)):
        select = np.array([[float(name == reading) for reading in readings] for name in given])
    elif k in (d, weighted.sum()) and not set(given) & set(readings):
        select = -np.eye(d)[slice(None) if k == d else weighted]
    else:
        raise ValueError(
            f"{argument} has the inputs {listing(given)}. It needs one error for each of the {d} "
            f"readings, or inputs that are all named after readings: {listing(readings)}"
        )
    if p != len(names.actions):
        raise ValueError(f"{argument} has {p} outputs, but there are {len(names.actions)} actions")
    if sorted(system.output_labels) == sorted(signal_names(names.actions)):
        order = [system.output_labels.index(name) for name in signal_names(names.actions)]
        C, D = C[order], D[order]
    return minimal(LinearLaw(A, B @ select, C, D @ select, offset=offset))


def _matrices(system: Any, argument: str) -> list[Array]:
    control = optional_import("control", "control")
    if not isinstance(system, control.StateSpace | control.TransferFunction):
        raise ValueError(f"{argument} must be a linear system, not a {type(system).__name__}")
    if isinstance(system, control.StateSpace):
        return [real_array(getattr(system, name), argument) for name in "ABCD"]
    # Entry by entry, since python-control needs Slycot for a whole transfer matrix.
    p, k = system.noutputs, system.ninputs
    whole = control.append(*(control.ss(system[i, j]) for i in range(p) for j in range(k)))
    fan, add = np.tile(np.eye(k), (p, 1)), np.repeat(np.eye(p), k, axis=1)
    return [*minimal_realization(whole.A, whole.B @ fan, add @ whole.C), add @ whole.D @ fan]


def _check_period(dt: float | bool | None, period: float | None, argument: str) -> None:
    if dt is not None and not dt:
        raise ValueError(
            f"{argument} is in continuous time. Discretize it first, as in "
            f"system.sample({period or 'dt'}, 'tustin')"
        )
    if dt is not True and dt and period and not math.isclose(dt, period, rel_tol=0.02):
        raise ValueError(f"{argument} has dt={dt:g}, but the logs' period is {period:g}")
