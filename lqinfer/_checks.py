"""Argument checks shared by every layer."""

from __future__ import annotations

import importlib
import math
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lqinfer.exceptions import CoverageWarning, Finding

Array = NDArray[Any]

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ALWAYS_AFFORDABLE = 2**28


def real_array(value: Any, name: str) -> Array:
    """A finite float64 copy of `value`."""
    try:
        if np.ma.is_masked(value):
            value = value.astype(float).filled(np.nan)
        raw = np.asarray(value)
        if raw.dtype.kind in "cmM":
            raise TypeError(f"its type is {raw.dtype}")
        array = np.array(raw, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a regular array of real numbers: {error}") from None
    if not np.isfinite(array).all():
        index = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
        kind = "NaN" if np.isnan(array[index]) else "an infinite value"
        raise ValueError(f"{name} holds {kind}" + (f" at index {index}" if index else ""))
    return array


def shaped(value: Any, name: str, *shapes: tuple[int, ...]) -> Array:
    """`value` in the last of `shapes`, given a number or an array in any of them."""
    array = real_array(value, name)
    if array.ndim and array.shape not in shapes:
        allowed = " or ".join(str(shape) for shape in dict.fromkeys(shapes))
        raise ValueError(f"{name} must be a number or have shape {allowed}, not {array.shape}")
    return np.broadcast_to(array, shapes[-1]).copy()


def matrices(value: Any, name: str) -> Array:
    """One matrix, or one per stage. A single number is a 1 x 1 matrix."""
    array = real_array(value, name)
    if array.size == 1 and array.ndim < 2:
        return array.reshape(1, 1)
    if array.ndim not in (2, 3) or array.size == 0:
        raise ValueError(f"{name} must be a matrix, or one per stage; its shape is {array.shape}")
    return array


def semidefinite(array: Array, name: str) -> Array:
    """The symmetric part of matrices that are positive semidefinite up to rounding."""
    if array.shape[-1] != array.shape[-2]:
        raise ValueError(f"{name} must be square; its shape is {array.shape}")
    # Judged on a unit diagonal, so that the verdict does not depend on the variables' units.
    diagonal = np.abs(np.diagonal(array, axis1=-2, axis2=-1))
    largest = np.abs(array).max(axis=(-2, -1))[..., None]
    rounding = np.where(largest > 0, 1e-7 * largest, 1.0)
    signed = np.diagonal(array, axis1=-2, axis2=-1)
    root = np.sqrt(np.where(signed > 0, diagonal, rounding))
    scaled = array / root[..., :, None] / root[..., None, :]
    skew = np.abs(scaled - scaled.mT)
    if skew.max() > 1e-6:
        *stage, i, j = (int(k) for k in np.unravel_index(skew.argmax(), skew.shape))
        matrix = array[tuple(stage)]
        raise ValueError(
            f"{name} must be symmetric, but entry ({i}, {j}) is {matrix[i, j]:g} "
            f"and entry ({j}, {i}) is {matrix[j, i]:g}"
        )
    symmetric = (array + array.mT) / 2
    lowest = np.linalg.eigvalsh((scaled + scaled.mT) / 2)[..., 0]
    if lowest.min() < -1e-7:
        worst = symmetric[lowest.argmin()] if array.ndim == 3 else symmetric
        where = f" at stage {lowest.argmin()}" if array.ndim == 3 else ""
        raise ValueError(
            f"{name} must be positive semidefinite, "
            f"but has the eigenvalue {np.linalg.eigvalsh(worst)[0]:.6g}{where}"
        )
    return symmetric


def whole_number(value: Any, name: str, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number, at least {minimum}; got {value!r}")
    return int(value)


def positive(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive number; got {value!r}")
    return float(value)


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}")
    return bool(value)


def one_of(value: Any, name: str, options: Iterable[str | None]) -> Any:
    options = list(options)
    if not isinstance(value, str | None) or value not in options:
        raise ValueError(f"{name} must be one of {listing(options)}; got {value!r}")
    return value


def is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def miss_rate(alpha: Any) -> float:
    if isinstance(alpha, bool) or not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise ValueError(f"alpha must lie strictly between 0 and 1; got {alpha!r}")
    for finding in mistaken_level(float(alpha)):
        finding.warn()
    return float(alpha)


def mistaken_level(alpha: float) -> list[Finding]:
    if alpha <= 0.5:
        return []
    problem = f"alpha is the miss rate: alpha={alpha:g} asks for {1 - alpha:.0%} confidence."
    advice = f"For {alpha:.0%} confidence pass alpha={1 - alpha:.3g}."
    return [Finding("low confidence", CoverageWarning, problem, advice)]


def stage_index(t: Any, horizon: int) -> int:
    if isinstance(t, bool) or not isinstance(t, Integral) or not 0 <= int(t) < horizon:
        raise ValueError(f"t must be a stage from 0 to {horizon - 1}; got {t!r}")
    return int(t)


def listing(items: Sequence[Any], most: int = 30) -> str:
    shown = ", ".join(repr(item) for item in items[:most])
    return shown + (f" and {len(items) - most} more" if len(items) > most else "")


def optional_import(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs the package {module}; install it, or lqinfer's '{extra}' extra"
        ) from error


def require_memory(n_numbers: float, what: str, advice: str) -> None:
    """Refuse work that needs `n_numbers` floats when they cannot be had."""
    needed = 8.0 * n_numbers
    if needed > _ALWAYS_AFFORDABLE and needed > (available := _available_memory()):
        raise ValueError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, "
            f"and {available / 1e9:,.1f} GB is available. {advice}"
        )


def _available_memory() -> float:
    import psutil

    limits = [psutil.virtual_memory().available]
    for path in map(Path, _CONTAINER_LIMITS):
        if path.exists() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return float(min(limits))
