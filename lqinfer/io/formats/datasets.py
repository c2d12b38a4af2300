"""xarray Datasets, as frames."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lqinfer.io.columns import find_columns
from lqinfer.io.selection import as_names
from lqinfer.support.labels import axis_labels
from lqinfer.support.types import Columns
from lqinfer.support.validation import listing

if TYPE_CHECKING:
    import xarray as xr


def dataset_frame(
    dataset: xr.Dataset, roles: Sequence[Columns], episode: str | None, time: str, group: str | None
) -> tuple[pd.DataFrame, list[list[str]]]:
    """An xarray Dataset as a table, with the column names of each role's variables."""
    if not hasattr(dataset, "data_vars"):
        raise ValueError(f"dataset must be an xarray Dataset, not {type(dataset).__name__}")
    dims = [time] if episode is None else [episode, time]
    if absent := [dim for dim in dims if dim not in dataset.dims]:
        raise ValueError(
            f"there is no dimension {absent[0]!r}; there are {listing([*dataset.dims])}"
        )
    columns, variables = {}, list(dataset.data_vars)
    names: list[list[str]] = [[] for _ in roles]
    chosen = find_columns(variables, [name for role in roles for name in as_names(role)])
    for role, found in zip(roles, names, strict=True):
        for k in find_columns(variables, as_names(role)):
            variable = dataset[variables[k]]
            extra = [dim for dim in variable.dims if dim not in dims]
            if len(extra) > 1:
                raise ValueError(f"{variable.name!r} has too many dimensions: {variable.dims}")
            if not extra:
                parts = {str(variable.name): variable}
            else:
                shared = sum(extra[0] in dataset[variables[j]].dims for j in chosen) > 1
                prefix = f"{variable.name}_" if shared else ""
                prefix = prefix if axis_labels(variable[extra[0]])[0] else str(variable.name)
                along = enumerate(variable[extra[0]].values)
                parts = {f"{prefix}{label}": variable.isel({extra[0]: i}) for i, label in along}
            found.extend(parts)
            for name, part in parts.items():
                part = part.expand_dims({d: dataset.sizes[d] for d in dims if d not in part.dims})
                columns[name] = part.transpose(*dims).values.ravel()
    if group is not None and group not in dims:
        known = list(dataset.variables)
        labels = dataset[known[find_columns(known, [group])[0]]]
        if not {*labels.dims} <= {*dims}:
            raise ValueError(f"{group!r} must have one label for each episode: {labels.dims}")
        labels = labels.expand_dims({d: dataset.sizes[d] for d in dims if d not in labels.dims})
        columns[group] = labels.transpose(*dims).values.ravel()
    index = pd.MultiIndex.from_product([dataset.get_index(dim) for dim in dims], names=dims)
    frame = pd.DataFrame(columns, index)
    logged = frame[names[0]].notna().any(axis=1).to_numpy().reshape(-1, dataset.sizes[time])
    unpadded = np.logical_or.accumulate(logged[:, ::-1], axis=1)[:, ::-1]
    return frame[unpadded.ravel()].reset_index(), names
