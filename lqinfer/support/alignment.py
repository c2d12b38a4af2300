"""Users' labeled rows and weights, lined up with our names."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lqinfer.support.labels import axis_labels
from lqinfer.support.types import Array
from lqinfer.support.validation import listing, real_array


def by_name(value: Any, names: Sequence[str]) -> Any:
    """Labeled weights in the order of `names`, with 0 for those left out; others unchanged."""
    value = _as_pandas(value)
    if unlabeled(value):
        return value
    weights = np.zeros((*value.shape[:-1], len(names)))
    weights[..., positions_of(list(value.axes[-1]), names, "entry")] = value.to_numpy(float)
    return weights


def columns_in_order(value: Any, names: Sequence[str], argument: str) -> Array:
    """One row, or several, with a value for every name."""
    value = _as_pandas(value, names)
    if not unlabeled(value):
        present = [str(label) for label in value.axes[-1]]
        value = value.take(
            positions_of(names, present, f"value in {argument} for"), axis=value.ndim - 1
        )
    array = np.atleast_1d(real_array(value, argument))
    if array.ndim > 2 or array.shape[-1] != len(names):
        raise ValueError(
            f"{argument} must hold {len(names)} values ({listing(names)}), or rows of them; "
            f"its shape is {array.shape}"
        )
    return array


def leading_columns(value: Any, names: Sequence[str], count: int, argument: str) -> Array:
    """As `columns_in_order`, for all of the names or for the first `count` alone."""
    table = _as_pandas(value, names)
    if unlabeled(table):
        width = np.atleast_1d(real_array(table, argument)).shape[-1]
        if count < len(names) and width not in (count, len(names)):
            raise ValueError(
                f"{argument} must hold the {count} readings ({listing(names[:count])}) or all "
                f"{len(names)} values ({listing(names)}), or rows of them; it holds {width}"
            )
        whole = width != count
    else:
        whole = not set(names[count:]).isdisjoint(map(str, table.axes[-1]))
    return columns_in_order(table, names if whole else names[:count], argument)


def _as_pandas(value: Any, names: Sequence[str] = ()) -> Any:
    """Mappings and labeled xarray objects as pandas ones, with `names` on the last axis."""
    if isinstance(value, xr.DataArray) and value.ndim <= 2 and any(axes := axis_labels(value)):
        across = not axes[-1] or bool(set(names) & set(axes[0]))
        return (value.T if across else value).to_pandas()
    if isinstance(value, Mapping):
        value = {k: v.values if isinstance(v, xr.DataArray) else v for k, v in value.items()}
        if any(np.ndim(v) for v in value.values()):
            return pd.DataFrame(value)
        return pd.Series({k: np.asarray(v).item() for k, v in value.items()})
    return value


def unlabeled(value: Any) -> bool:
    return not isinstance(value, pd.Series | pd.DataFrame) or isinstance(
        value.axes[-1], pd.RangeIndex
    )


def positions_of(wanted: Sequence[Any], present: Sequence[Any], kind: str) -> list[int]:
    known = np.asarray(present).tolist()
    index = {name: k for k, name in enumerate(known)}
    if absent := [name for name in wanted if name not in index]:
        raise ValueError(f"there is no {kind} {absent[0]!r}; there are {listing(known, 12)}")
    return [index[name] for name in wanted]
