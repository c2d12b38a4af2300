"""Argument checks shared by every layer."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lqinfer.exceptions import CoverageWarning, Finding
from lqinfer.support.types import Array, Seed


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


def symmetric(array: Array, name: str) -> Array:
    """The symmetric part of matrices that are symmetric up to rounding."""
    if array.shape[-1] != array.shape[-2]:
        raise ValueError(f"{name} must be square; its shape is {array.shape}")
    skew = np.abs((scaled := _unit_free(array)) - scaled.mT)
    if skew.max() > 1e-6:
        *stage, i, j = (int(k) for k in np.unravel_index(skew.argmax(), skew.shape))
        matrix = array[tuple(stage)]
        raise ValueError(
            f"{name} must be symmetric, but entry ({i}, {j}) is {matrix[i, j]:g} "
            f"and entry ({j}, {i}) is {matrix[j, i]:g}"
        )
    return (array + array.mT) / 2


def semidefinite(array: Array, name: str, advice: str = "") -> Array:
    """The symmetric part of matrices that are positive semidefinite up to rounding."""
    array = symmetric(array, name)
    lowest = np.linalg.eigvalsh(_unit_free(array))[..., 0]
    if lowest.min() < -1e-7:
        worst = array[lowest.argmin()] if array.ndim == 3 else array
        where = f" at stage {lowest.argmin()}" if array.ndim == 3 else ""
        raise ValueError(
            f"{name} must be positive semidefinite, "
            f"but has the eigenvalue {np.linalg.eigvalsh(worst)[0]:.6g}{where}{advice}"
        )
    return array


def _unit_free(array: Array) -> Array:
    """On a unit diagonal, so that a verdict does not depend on the variables' units."""
    diagonal = np.diagonal(array, axis1=-2, axis2=-1)
    largest = np.abs(array).max(axis=(-2, -1))[..., None]
    root = np.sqrt(np.where(diagonal > 0, diagonal, np.where(largest > 0, 1e-7 * largest, 1.0)))
    return array / root[..., :, None] / root[..., None, :]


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


def to_within(value: float, spread: float) -> str:
    """With the digits to tell it from values a hundredth of `spread` away, at any offset."""
    known = 0 < spread < abs(value) < np.inf
    more = int(np.log10(abs(value)) - np.log10(spread)) + 1 if known else 0
    return f"{float(f'{value:.{min(3 + more, 15)}g}'):.15g}"


def resolve_seed(random_state: Seed) -> int:
    """A 63-bit seed from None, an integer or a NumPy generator. Global state is never used."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**63, dtype=np.int64))
    if not isinstance(random_state, np.random.Generator | np.random.SeedSequence | None):
        whole_number(random_state, "random_state", minimum=0)
    return int(np.random.default_rng(random_state).integers(2**63))


def frozen(values: ArrayLike) -> Array:
    """A view that cannot be written to."""
    view = np.asarray(values).view()
    view.flags.writeable = False
    return view
