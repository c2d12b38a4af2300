"""Names for the gains, and users' labeled input lined up with them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lqinfer._checks import Array, listing, real_array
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
    names = solution.names
    stages = range(solution.policies.shape[1]) if stages is None else stages
    return [entry_name(t, a, s) for t in stages for s in names.states for a in names.actions]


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
        if np.shape(entries) != shape:
            raise ValueError(f"a mask of entries must have shape {shape}, not {np.shape(entries)}")
        mask = np.asarray(entries)
    elif entries is not None:
        order = flatten(np.arange(mask.size).reshape(shape), 3)
        named = _positions(np.atleast_1d(entries).tolist(), entry_names(solution), "entry")
        mask = np.isin(np.arange(mask.size), order[named]).reshape(shape)
    if not mask.any():
        raise ValueError("entries selects nothing")
    return mask


def by_name(value: Any, names: Sequence[str]) -> Any:
    """Labeled weights in the order of `names`, with 0 for those left out; others unchanged."""
    if isinstance(value, Mapping):
        value = pd.Series(value)
    if not isinstance(value, pd.Series | pd.DataFrame) or isinstance(value.axes[-1], pd.RangeIndex):
        return value
    aligned = np.zeros((*value.shape[:-1], len(names)))
    aligned[..., _positions(list(value.axes[-1]), names, "entry")] = value.to_numpy(float)
    return aligned


def restrictions(hypothesis: Any, names: list[str]) -> tuple[Array, Array]:
    """R and q in R params = q, from any form that statsmodels takes."""
    if isinstance(hypothesis, list | tuple) and all(isinstance(part, str) for part in hypothesis):
        hypothesis = ", ".join(hypothesis)
    if isinstance(hypothesis, str):
        return _parse(hypothesis, names)
    if isinstance(hypothesis, Mapping):
        hypothesis = (_selector(list(hypothesis), names), list(hypothesis.values()))
    paired = isinstance(hypothesis, tuple) and len(hypothesis) == 2 and np.ndim(hypothesis[0]) > 0
    matrix, values = hypothesis if paired else (hypothesis, 0.0)
    R = np.atleast_2d(real_array(by_name(matrix, names), "r_matrix"))
    q = real_array(values, "the hypothesis's values").ravel()
    if R.ndim != 2 or R.shape[1] != len(names) or len(q) not in (1, len(R)):
        raise ValueError(
            f"r_matrix must have {len(names)} columns, and one value for each row; "
            f"got shapes {R.shape} and {q.shape}"
        )
    return R, np.broadcast_to(q, len(R))


def columns_in_order(value: Any, names: Sequence[str], argument: str) -> Array:
    """One row, or several, with a value for every name."""
    if isinstance(value, Mapping):
        value = pd.DataFrame(value) if any(np.ndim(v) for v in value.values()) else pd.Series(value)
    if isinstance(value, pd.Series | pd.DataFrame) and not isinstance(
        value.axes[-1], pd.RangeIndex
    ):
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
