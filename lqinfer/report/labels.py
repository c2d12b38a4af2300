"""Names for the gains, and users' labeled input lined up with them."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lqinfer._checks import Array, listing, real_array, shaped
from lqinfer._labels import aligned, axis_labels
from lqinfer.data.rows import Names
from lqinfer.learning.sample import flatten
from lqinfer.learning.solution import Solution

GAIN_DIMS = ("t", "action", "state")


def gain_coords(solution: Solution) -> dict[str, Any]:
    return {
        "t": np.arange(solution.policies.shape[1]),
        "action": list(solution.names.actions),
        "state": list(solution.names.states),
    }


def entry_name(t: int, action: str, state: str) -> str:
    return f"K[{t},{action},{state}]"


def entry_names(solution: Solution, stages: Sequence[int] | None = None) -> list[str]:
    """Ordered by t, then state, then action."""
    stages = range(solution.policies.shape[1]) if stages is None else stages
    return _entry_names(solution.names, stages)


def gain_in_order(value: Any, names: Names, argument: str) -> Any:
    """Labeled values for the gains with axes (t, action, state), or the last two of them."""
    if isinstance(value, xr.DataArray):
        value = value.sortby("t") if "t" in value.indexes else value
        value = value.transpose(..., *(dim for dim in GAIN_DIMS if dim in value.dims))
    elif isinstance(value, pd.Series):
        found = [re.match(r"K\[(\d+),", str(label)) for label in value.index]
        if stages := sorted({int(match[1]) for match in found if match}):
            flat = columns_in_order(value, _entry_names(names, stages), argument)
            gains = flat.reshape(len(stages), len(names.states), -1).mT
            return gains[0] if len(stages) == 1 else gains
    return aligned(value, argument, names.actions, names.states)


def gain_array(value: Any, solution: Solution, argument: str) -> Array:
    """(T, p, d), from a number, one matrix or one for each stage."""
    shape = solution.gain.estimate.shape
    return shaped(gain_in_order(value, solution.names, argument), argument, shape[1:], shape)


def entry_mask(solution: Solution, entries: Any) -> Array:
    """(T, p, d): the entries chosen by names, by a mapping of coordinates, or by a mask."""
    coords = gain_coords(solution)
    shape = tuple(len(labels) for labels in coords.values())
    mask = np.ones(shape, dtype=bool)
    if isinstance(entries, Mapping):
        for dim, wanted in entries.items():
            axis = _positions([dim], GAIN_DIMS, "dimension")[0]
            chosen = np.zeros(shape[axis], dtype=bool)
            chosen[_positions(np.atleast_1d(wanted).tolist(), coords[dim], dim)] = True
            mask &= chosen.reshape([-1 if k == axis else 1 for k in range(3)])
    elif entries is not None and np.asarray(entries).dtype == bool:
        if isinstance(entries, pd.Series) and not _unlabeled(entries):
            return entry_mask(solution, entries.index[entries.to_numpy()])
        mask = np.asarray(gain_in_order(entries, solution.names, "entries"))
        if mask.shape != shape:
            raise ValueError(f"a mask of entries must have shape {shape}, not {mask.shape}")
    elif entries is not None:
        order = flatten(np.arange(mask.size).reshape(shape), 3)
        named = _positions(np.atleast_1d(entries).tolist(), entry_names(solution), "entry")
        mask = np.isin(np.arange(mask.size), order[named]).reshape(shape)
    if not mask.any():
        raise ValueError("entries selects nothing")
    return mask


def column_positions(column: Any, names: Sequence[str]) -> list[int]:
    wanted = np.atleast_1d(column)
    if not wanted.size:
        raise ValueError("column selects nothing")
    return _positions(
        wanted.tolist(), range(len(names)) if wanted.dtype.kind in "iu" else names, "column"
    )


def by_name(value: Any, names: Sequence[str]) -> Any:
    """Labeled weights in the order of `names`, with 0 for those left out; others unchanged."""
    value = _as_pandas(value)
    if _unlabeled(value):
        return value
    weights = np.zeros((*value.shape[:-1], len(names)))
    weights[..., _positions(list(value.axes[-1]), names, "entry")] = value.to_numpy(float)
    return weights


def restrictions(hypothesis: Any, names: list[str]) -> tuple[Array, Array]:
    """R and q in R params = q, from any form that statsmodels takes."""
    if isinstance(hypothesis, list | tuple | pd.Index | Mapping) and not len(hypothesis):
        raise ValueError("r_matrix holds no hypothesis")
    if isinstance(hypothesis, list | tuple | pd.Index) and all(
        isinstance(part, str) for part in hypothesis
    ):
        hypothesis = ", ".join(hypothesis)
    if isinstance(hypothesis, str):
        return _parse(hypothesis, names)
    if isinstance(hypothesis, Mapping):
        hypothesis = (_selector(list(hypothesis), names), list(hypothesis.values()))
    paired = isinstance(hypothesis, tuple) and len(hypothesis) == 2 and np.ndim(hypothesis[0]) > 0
    matrix, values = hypothesis if paired else (hypothesis, None)
    R = np.atleast_2d(real_array(by_name(matrix, names), "r_matrix"))
    if isinstance(matrix, pd.DataFrame) and isinstance(values, pd.Series):
        values = aligned(values.rename(str), "q", list(map(str, matrix.index)))
    q = real_array(0.0 if values is None else values, "the hypothesis's values").ravel()
    if R.ndim != 2 or R.shape[1] != len(names) or len(q) not in (1, len(R)):
        raise ValueError(
            f"r_matrix must have {len(names)} columns, and one value for each row; "
            f"got shapes {R.shape} and {q.shape}"
        )
    return R, np.broadcast_to(q, len(R))


def columns_in_order(value: Any, names: Sequence[str], argument: str) -> Array:
    """One row, or several, with a value for every name."""
    value = _as_pandas(value, names)
    if not _unlabeled(value):
        present = [str(label) for label in value.axes[-1]]
        value = value.take(
            _positions(names, present, f"value in {argument} for"), axis=value.ndim - 1
        )
    array = np.atleast_1d(real_array(value, argument))
    if array.ndim > 2 or array.shape[-1] != len(names):
        raise ValueError(
            f"{argument} must hold {len(names)} values ({listing(names)}), or rows of them; "
            f"its shape is {array.shape}"
        )
    return array


def _entry_names(names: Names, stages: Sequence[int]) -> list[str]:
    return [entry_name(t, a, s) for t in stages for s in names.states for a in names.actions]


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


def _unlabeled(value: Any) -> bool:
    return not isinstance(value, pd.Series | pd.DataFrame) or isinstance(
        value.axes[-1], pd.RangeIndex
    )


def _parse(text: str, names: list[str]) -> tuple[Array, Array]:
    from patsy import DesignInfo, PatsyError

    used = [name for name in names if name in text] or names[:1]
    try:
        parsed = DesignInfo(used).linear_constraint(text)
    except PatsyError as error:
        raise ValueError(
            f"cannot read the hypothesis {text!r} ({error.message}). Entries are named as in "
            f"params, such as {names[0]!r}"
        ) from None
    return parsed.coefs @ _selector(used, names), parsed.constants.ravel()


def _selector(chosen: Sequence[str], names: Sequence[str]) -> Array:
    rows = np.zeros((len(chosen), len(names)))
    rows[np.arange(len(chosen)), _positions(chosen, names, "entry")] = 1
    return rows


def _positions(wanted: Sequence[Any], present: Sequence[Any], kind: str) -> list[int]:
    known = np.asarray(present).tolist()
    index = {name: k for k, name in enumerate(known)}
    if absent := [name for name in wanted if name not in index]:
        raise ValueError(f"there is no {kind} {absent[0]!r}; there are {listing(known, 12)}")
    return [index[name] for name in wanted]
