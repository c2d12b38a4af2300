"""The arrays in a MATLAB file, out of their structs and cell arrays."""

from __future__ import annotations

import struct
import warnings
import zlib
from collections.abc import Iterator, Mapping
from numbers import Number
from pathlib import Path
from typing import Any

import numpy as np

from lqinfer.support.types import Array

_COMPRESSED = 15
# One array, or one for each element of a struct array or cell array.
Variable = Array | list[Array]


def _is_hdf5(path: Path) -> bool:
    from scipy.io.matlab import matfile_version

    with path.open("rb") as file:
        return bool(matfile_version(file)[0] == 2)


def load(path: Path) -> Mapping[str, Any]:
    from scipy.io import loadmat

    if not _is_hdf5(path):
        with path.open("rb") as file:
            return loadmat(file, simplify_cells=True)
    from pymatreader import read_mat

    # About objects and strings, which are not logs.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return _sorted(read_mat(path, ignore_fields=["#subsystem#"]))


def _sorted(value: Any) -> Any:
    """Fields in an order that is the same in every process."""
    if isinstance(value, Mapping):
        return {name: _sorted(value[name]) for name in sorted(value)}
    return [*map(_sorted, value)] if isinstance(value, list) else value


def unpacked_sizes(path: Path) -> Iterator[int]:
    """Sizes that add up to what `load` would unpack."""
    if _is_hdf5(path):
        import h5py

        sizes: list[int] = []
        with h5py.File(path) as groups:
            groups.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
        yield from sizes
        return
    # Earlier formats do not say how large their compressed variables are.
    with path.open("rb") as file:
        head = file.read(128)
        tag = struct.Struct("<II" if head[126:] == b"IM" else ">II")
        while head.startswith(b"MATLAB 5") and len(raw := file.read(8)) == 8:
            kind, size = tag.unpack(raw)
            data, inflater = file.read(min(size, path.stat().st_size)), zlib.decompressobj()
            for start in range(0, len(data) * (kind == _COMPRESSED), 2**14):
                yield len(inflater.decompress(data[start : start + 2**14]))


def flattened(value: Any, name: str = "") -> dict[str, Variable]:
    """Every array or number within `value`, by its path. One array may have several paths."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    elif hasattr(value, "_fieldnames"):
        value = {field: getattr(value, field) for field in value._fieldnames}
    if isinstance(value, Mapping):
        fields = _with_signals_named(value) if {"time", "signals"} <= {*value} else value
        parts = (flattened(own, f"{name}.{key}" if name else key) for key, own in fields.items())
        return {path: own for part in parts for path, own in part.items()}
    if isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        return _runs(value, name)
    if isinstance(value, np.ndarray | Number) and (array := np.asarray(value)).ndim <= 3:
        return {name: array.astype(array.dtype.newbyteorder("="), copy=False)}
    return {}


def _runs(elements: Any, name: str) -> dict[str, Variable]:
    """The elements of a struct array or cell array as runs, or as samples if they are numbers."""
    items = list(elements.ravel() if isinstance(elements, np.ndarray) else elements)
    if all(isinstance(item, Number) for item in items):
        return {name: np.array(elements.tolist() if isinstance(elements, np.ndarray) else items)}
    parts = [flattened(item, name) for item in items]
    found: dict[str, Variable] = {}
    for path in dict.fromkeys(path for part in parts for path in part):
        # An element that lacks the field keeps its place, so that the runs stay in step.
        held = [part.get(path, np.empty(0)) for part in parts]
        runs = [run for own in held for run in (own if isinstance(own, list) else [own])]
        if all(run.size <= 1 for run in runs):
            found[path] = np.array([run.item() if run.size else np.nan for run in runs])
        elif all(run.ndim < 3 for run in runs):
            found[path] = runs
    return found


def _with_signals_named(log: Mapping[str, Any]) -> Mapping[str, Any]:
    """The elements of `signals` in a Simulink structure are signals of one run."""
    signals = log["signals"]
    if isinstance(signals, Mapping):
        # Format 7.3 gives a struct array as a list for each field.
        several = all(isinstance(own, list) for own in signals.values())
        columns = zip(*signals.values(), strict=False) if several else [signals.values()]
        signals = [dict(zip(signals, own, strict=True)) for own in columns]
    if not isinstance(signals, list) or not all(
        isinstance(own, Mapping) and "values" in own for own in signals
    ):
        return log
    fields = {key: own for key, own in log.items() if key != "signals"}
    labels = [own.get("label") if isinstance(own.get("label"), str) else "" for own in signals]
    for k, (signal, label) in enumerate(zip(signals, labels, strict=True), 1):
        values = np.asarray(signal["values"])
        if np.size(signal.get("dimensions", 1)) > 1 and values.ndim > 1:
            # A matrix signal has time along its last axis.
            values = values.reshape(-1, values.shape[-1], order="F").T
        names = [label] * bool(label and labels.count(label) == 1 and label not in fields)
        names += ["signals.values"] * (len(signals) == 1) + [f"signals({k}).values"]
        fields |= dict.fromkeys(names, values)
    return fields
