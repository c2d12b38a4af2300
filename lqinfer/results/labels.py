"""Names for the gains, and users' labeled input lined up with them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from lqinfer.bootstrap.sample import flatten
from lqinfer.data.gains import GAIN_DIMS, gain_in_order, stage_entry_names
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.support.alignment import by_name, positions_of, unlabeled
from lqinfer.support.labels import aligned
from lqinfer.support.types import Array
from lqinfer.support.validation import real_array, shaped

Coords = Mapping[str, Sequence[Hashable] | Array]
Entries = ArrayLike | Mapping[str, ArrayLike] | None
Hypothesis = ArrayLike | tuple[ArrayLike, ArrayLike | None] | Mapping[str, float]
# A state or a disturbance, or rows of them.
Point = ArrayLike | Mapping[str, ArrayLike]


def gain_coords(ensemble: PolicyEnsemble) -> dict[str, Any]:
    return {
        "t": np.arange(ensemble.policies.shape[1]),
        "action": list(ensemble.names.actions),
        "state": list(ensemble.names.states),
    }


def entry_names(ensemble: PolicyEnsemble, stages: Sequence[int] | None = None) -> list[str]:
    """Ordered by t, then state, then action."""
    stages = range(ensemble.policies.shape[1]) if stages is None else stages
    return stage_entry_names(ensemble.names, stages)


def on_all_states(value: Any, ensemble: PolicyEnsemble, argument: str, fill: Any) -> Any:
    """Values for the gains, in order. Any for the readings alone get `fill` for the others."""
    names, d, n = ensemble.names, ensemble.n_logged_states, ensemble.n_states
    if isinstance(value, xr.DataArray) and "state" in value.dims:
        short = value.sizes["state"] == d
    elif isinstance(value, pd.Series) and all(str(k).startswith("K[") for k in value.index):
        short = not any(str(k).endswith(f",{names.states[-1]}]") for k in value.index)
    else:
        short = np.shape(value)[-1:] == (d,)
    if d == n or not short:
        return gain_in_order(value, names, argument)
    given = np.asarray(gain_in_order(value, ensemble.reading_names, argument))
    given = given if given.dtype == bool else real_array(given, argument)
    rest = np.broadcast_to(fill, (*given.shape[:-1], n))[..., d:]
    return np.concatenate([given, rest], axis=-1)


def gain_array(value: ArrayLike, ensemble: PolicyEnsemble, argument: str) -> Array:
    """(T, p, d), from a number, one matrix or one for each stage; NaN for states left out."""
    shape = ensemble.shape
    zeros, ones = (
        shaped(on_all_states(value, ensemble, argument, fill), argument, shape[1:], shape)
        for fill in (0.0, 1.0)
    )
    return np.where(zeros == ones, zeros, np.nan)


def entry_mask(ensemble: PolicyEnsemble, entries: Any) -> Array:
    """(T, p, d): the entries chosen by names, by a mapping of coordinates, or by a mask."""
    coords = gain_coords(ensemble)
    shape = tuple(len(labels) for labels in coords.values())
    mask = np.ones(shape, dtype=bool)
    if isinstance(entries, Mapping):
        for dim, wanted in entries.items():
            axis = positions_of([dim], GAIN_DIMS, "dimension")[0]
            chosen = np.zeros(shape[axis], dtype=bool)
            chosen[positions_of(np.atleast_1d(wanted).tolist(), coords[dim], dim)] = True
            mask &= chosen.reshape([-1 if k == axis else 1 for k in range(3)])
    elif entries is not None and np.asarray(entries).dtype == bool:
        if isinstance(entries, pd.Series) and not unlabeled(entries):
            return entry_mask(ensemble, entries.index[entries.to_numpy()])
        mask = np.asarray(on_all_states(entries, ensemble, "entries", False))
        if mask.shape != shape:
            raise ValueError(f"a mask of entries must have shape {shape}, not {mask.shape}")
    elif entries is not None:
        order = flatten(np.arange(mask.size).reshape(shape), 3)
        named = positions_of(np.atleast_1d(entries).tolist(), entry_names(ensemble), "entry")
        mask = np.isin(np.arange(mask.size), order[named]).reshape(shape)
    if not mask.any():
        raise ValueError("entries selects nothing")
    return mask


def column_positions(column: ArrayLike, names: Sequence[str]) -> list[int]:
    wanted = np.atleast_1d(column)
    if not wanted.size:
        raise ValueError("column selects nothing")
    return positions_of(
        wanted.tolist(), range(len(names)) if wanted.dtype.kind in "iu" else names, "column"
    )


def restrictions(hypothesis: Any, ensemble: PolicyEnsemble) -> tuple[Array, Array]:
    """R and q in R params = q, from any form that statsmodels takes."""
    names = entry_names(ensemble)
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
    logged = np.arange(ensemble.n_states) < ensemble.n_logged_states
    logged = flatten(np.broadcast_to(logged, ensemble.shape), 3)
    if R.ndim == 2 and R.shape[1] == logged.sum() < len(names):
        R, narrow = np.zeros((len(R), len(names))), R
        R[:, logged] = narrow
    if isinstance(matrix, pd.DataFrame) and isinstance(values, pd.Series):
        values = aligned(values.rename(str), "q", list(map(str, matrix.index)))
    q = real_array(0.0 if values is None else values, "the hypothesis's values").ravel()
    if R.ndim != 2 or R.shape[1] != len(names) or len(q) not in (1, len(R)):
        raise ValueError(
            f"r_matrix must have {len(names)} columns, and one value for each row; "
            f"got shapes {R.shape} and {q.shape}"
        )
    return R, np.broadcast_to(q, len(R))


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
    rows[np.arange(len(chosen)), positions_of(chosen, names, "entry")] = 1
    return rows
