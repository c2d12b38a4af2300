"""From the errors that a user would just accept to the weights of a cost."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lqinfer.support.labels import axis_labels
from lqinfer.support.types import Array
from lqinfer.support.validation import listing, real_array


def weights_of(tolerances: dict[str, Any], target: str, value: Any) -> tuple[dict[str, Any], Any]:
    """The weight for each argument over the readings, or over the actions, and their target.

    Whatever is given by name comes back labeled, with the same names in the same order.
    """
    given = {key: _named(v) for key, v in {**tolerances, target: value}.items() if v is not None}
    labeled = [v for v in given.values() if isinstance(v, pd.Series)]
    names = list(dict.fromkeys(name for series in labeled for name in series.index))
    if names:
        listed = [key for key, v in given.items() if np.ndim(v) and not isinstance(v, pd.Series)]
        if listed:
            raise ValueError(
                f"{listed[0]} goes by position, beside values by name ({listing(names)}). "
                f"Give {listed[0]} by name too"
            )
    elif len(sizes := {len(given[key]) for key in tolerances if np.ndim(given.get(key, 0))}) > 1:
        raise ValueError(f"{' and '.join(tolerances)} must be equally long; got {sorted(sizes)}")
    weights: dict[str, Any] = {}
    for key in tolerances.keys() & given.keys():
        own = given[key]
        if isinstance(own, pd.Series):
            weight = _inverse_square(own.reindex(names, fill_value=np.inf), key)
            weights[key] = pd.DataFrame(np.diag(weight), names, names)
        else:
            weight = _inverse_square(own, key)
            weights[key] = np.diag(weight) if weight.ndim else float(weight)
    value = given.get(target)
    if isinstance(value, pd.Series):
        # The first argument weighs the distance from the target.
        first = weights.get(next(iter(tolerances)))
        weighed = first.index[np.diag(first) > 0] if isinstance(first, pd.DataFrame) else []
        if absent := [name for name in weighed if name not in value.index]:
            raise ValueError(f"{target} has no value for {absent[0]!r}, which has a tolerance")
        value = pd.Series(real_array(value, target), value.index).reindex(names, fill_value=0.0)
    return weights, value


def _named(value: Any) -> Any:
    if isinstance(value, Mapping):
        return pd.Series({str(name): v for name, v in value.items()}, dtype=object)
    axes = axis_labels(value)
    return pd.Series(np.asarray(value), axes[0], object) if len(axes) == 1 and axes[0] else value


def _inverse_square(tolerance: Any, argument: str) -> Array:
    try:
        size = np.asarray(tolerance, dtype=float)
    except (TypeError, ValueError):
        size = np.array(np.nan)
    with np.errstate(all="ignore"):
        weight = size**-2.0
    if size.ndim > 1 or not size.size or not ((size > 0) & np.isfinite(weight)).all():
        shown = tolerance.to_dict() if isinstance(tolerance, pd.Series) else tolerance
        raise ValueError(
            f"{argument} must be a positive number, or one for each in order or by name, with inf "
            f"for any that does not matter; got {shown!r}"
        )
    return weight
