"""The names of the gains, and users' labeled gains lined up with them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import pandas as pd
import xarray as xr

from lqinfer.data.rows import Names
from lqinfer.support.alignment import columns_in_order
from lqinfer.support.labels import aligned

GAIN_DIMS = ("t", "action", "state")


def entry_name(t: int, action: str, state: str) -> str:
    return f"K[{t},{action},{state}]"


def gain_in_order(value: Any, names: Names, argument: str) -> Any:
    """Labeled values for the gains with axes (t, action, state), or the last two of them."""
    if isinstance(value, xr.DataArray):
        value = value.sortby("t") if "t" in value.indexes else value
        value = value.transpose(..., *(dim for dim in GAIN_DIMS if dim in value.dims))
    elif isinstance(value, pd.Series):
        found = [re.match(r"K\[(\d+),", str(label)) for label in value.index]
        if stages := sorted({int(match[1]) for match in found if match}):
            flat = columns_in_order(value, stage_entry_names(names, stages), argument)
            gains = flat.reshape(len(stages), len(names.states), -1).mT
            return gains[0] if len(stages) == 1 else gains
    return aligned(value, argument, names.actions, names.states)


def stage_entry_names(names: Names, stages: Sequence[int]) -> list[str]:
    return [entry_name(t, a, s) for t in stages for s in names.states for a in names.actions]
