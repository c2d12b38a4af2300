"""The values that a running controller is given, in the order of its names."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lqinfer.support.alignment import columns_in_order, positions_of, unlabeled
from lqinfer.support.labels import aligned
from lqinfer.support.types import Array
from lqinfer.support.validation import listing

Values = ArrayLike | Mapping[str, ArrayLike]


def one_row(value: Values, names: Sequence[str], argument: str) -> Array:
    if np.isscalar(value):
        value = np.full(len(names), value)
    row = columns_in_order(value, names, argument)
    if row.ndim != 1:
        raise ValueError(f"{argument} must be one row; its shape is {row.shape}")
    return row


def rows_of(
    value: Values,
    names: Sequence[str],
    argument: str,
    several: bool,
    codes: Sequence[Sequence[object]] = (),
) -> Array:
    """A copy with a column for each name, and NaN for any words among a column's `codes`."""
    ordered: object = value
    if isinstance(value, Mapping) or not unlabeled(value):
        keys = list(value.keys())  # type: ignore[union-attr]
        places = positions_of(names, list(map(str, keys)), f"value in {argument} for")
        ordered = pd.DataFrame([np.ravel(value[keys[k]]) for k in places]).T  # type: ignore[index,call-overload]
        ordered = ordered.astype(object).to_numpy(na_value=np.nan)  # type: ignore[attr-defined]
    elif not isinstance(value, list | tuple):
        ordered = aligned(value, argument, names)
    try:
        if np.ma.isMaskedArray(ordered):
            ordered = ordered.astype(float).filled(np.nan)  # type: ignore[attr-defined]
        if ordered is None or np.iscomplexobj(ordered):  # type: ignore[arg-type]
            raise TypeError(f"got {ordered!r:.60}")
        given = _numbers(ordered, codes)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{argument} must be real numbers: {error}") from None
    rows = given.reshape(-1, 1) if len(names) == 1 and given.ndim < 2 else np.atleast_2d(given)
    if rows.shape[1:] != (len(names),) or not len(rows) or (len(rows) > 1 and not several):
        raise ValueError(
            f"{argument} must hold {len(names)} values ({listing(names)})"
            f"{', or rows of them' * several}; its shape is {given.shape}"
        )
    return rows


def _numbers(values: object, codes: Sequence[Sequence[object]]) -> Array:
    try:
        return np.array(values, dtype=float)
    except ValueError:
        if not any(codes):
            raise
    cells = np.array(values, dtype=object)
    for k, cell in enumerate(cells.flat):
        if isinstance(cell, str) and cell.strip().lower() in codes[k % len(codes)]:
            cells.flat[k] = np.nan
    return cells.astype(float)
