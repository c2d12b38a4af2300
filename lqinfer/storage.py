"""An estimator as one versioned netCDF file, without pickle. docs/saving.md has the format."""

from __future__ import annotations

import copy
import dataclasses
import hashlib
import json
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from lqinfer import __version__
from lqinfer._checks import Array
from lqinfer._files import replacing
from lqinfer._run import STATISTICAL, Run, fingerprint
from lqinfer.control.cost import QuadraticCost
from lqinfer.control.dynamics import LinearDynamics, as_dynamics
from lqinfer.data.clock import Clock
from lqinfer.data.rows import Names, Rows, Transitions
from lqinfer.estimator import BootstrapPGEstimator
from lqinfer.inference.intervals import NormBall, Quantile, Simultaneous, StandardError
from lqinfer.learning.descent.cost_only import Window
from lqinfer.learning.descent.driver import DescentState, Schedule
from lqinfer.learning.descent.geometry import CurvatureSums, Frame
from lqinfer.learning.descent.known import KnownSource
from lqinfer.learning.descent.restraint import Restraint
from lqinfer.learning.descent.steps import LineSearch, PolynomialDecay
from lqinfer.learning.descent.warm_up import WarmUp
from lqinfer.learning.descent.zeroth_order import CostOnlySource
from lqinfer.learning.history import Snapshot
from lqinfer.learning.logs.basis import Basis
from lqinfer.learning.logs.learner import LeastSquares
from lqinfer.learning.logs.stream import LogState
from lqinfer.learning.logs.sums import Plan, Sums
from lqinfer.learning.logs.units import Tally
from lqinfer.learning.oracles import ExactOracle, ZerothOrderOracle
from lqinfer.learning.weights import Exponential, FoldedNormal

FORMAT_VERSION = 1

# The only types that a file can name. Their names and fields are part of the format.
_SETTINGS = (ExactOracle, ZerothOrderOracle, LeastSquares, QuadraticCost, LinearDynamics)
_STRATEGIES = (Exponential, FoldedNormal, PolynomialDecay, LineSearch)
_INTERVALS = (Quantile, StandardError, Simultaneous, NormBall)
_LOGS = (LogState, Names, Rows, Clock, Transitions, Plan, Basis, Sums, Tally, Snapshot)
_DESCENT = (
    DescentState,
    Schedule,
    KnownSource,
    CostOnlySource,
    WarmUp,
    Frame,
    Window,
    CurvatureSums,
    Restraint,
)
_TYPES: dict[str, Any] = {
    kind.__name__: kind for kind in (*_SETTINGS, *_STRATEGIES, *_INTERVALS, *_LOGS, *_DESCENT)
}
_REPLACEABLE = ("weights", "interval", "step")
_LARGEST_ARRAY = 2**31 - 4


def save(estimator: BootstrapPGEstimator, path: str | PathLike[str]) -> None:
    run = estimator._started_run()
    arrays: list[Array] = []
    settings = {**estimator.get_params(deep=False), **run.settings}
    settings["oracle"] = oracle = copy.copy(settings["oracle"])
    for name in oracle._per_call:
        setattr(oracle, name, getattr(estimator.oracle, name, getattr(oracle, name)))
    if fingerprint(settings["random_state"]) is None:
        settings["random_state"] = None
    manifest = {
        "settings": {
            name: _encode_setting(name, value, arrays) for name, value in settings.items()
        },
        "seed": run.seed,
        "state": _encode(run.state, arrays),
    }
    dataset = estimator.results_ if estimator.__sklearn_is_fitted__() else xr.Dataset()
    for k, array in enumerate(arrays):
        dataset[f"array_{k}"] = (f"array_{k}_index", array)
    if any(variable.nbytes > _LARGEST_ARRAY for variable in dataset.values()):
        raise ValueError("an array of this fit is above the file format's limit of 2 GB")
    dataset.attrs |= {
        "format": "lqinfer",
        "format_version": FORMAT_VERSION,
        "lqinfer_version": __version__,
        "manifest": json.dumps(manifest),
    }
    dataset.attrs["sha256"] = _checksum(dataset)
    with replacing(path) as scratch:
        dataset.to_netcdf(scratch, engine="scipy", format="NETCDF3_64BIT")


def load(
    path: str | PathLike[str], *, weights: Any = None, interval: Any = None, step: Any = None
) -> BootstrapPGEstimator:
    """Open a file written by `save`. The estimator goes on with `partial_fit` where it stopped.

    A file holds no code, so a weight law, interval method or step rule of your own must be
    passed back under the estimator's name for it.
    """
    dataset = _read(Path(path).expanduser())
    manifest = json.loads(dataset.attrs["manifest"])
    given = dict(zip(_REPLACEABLE, (weights, interval, step), strict=True))
    settings = {
        name: _decode_setting(name, stored, given.get(name), dataset)
        for name, stored in manifest["settings"].items()
    }
    estimator = BootstrapPGEstimator(**settings)
    state = _decode(manifest["state"], dataset)
    estimator._run = Run({name: settings[name] for name in STATISTICAL}, manifest["seed"], state)
    return estimator


def _read(path: Path) -> xr.Dataset:
    with path.open("rb") as file:
        try:
            # Another engine may have written it: a later version, or a user's copy.
            engine = "scipy" if file.read(3) == b"CDF" else None
            file.seek(0)
            dataset = xr.load_dataset(file if engine else path, engine=engine, decode_times=False)
        except Exception as error:  # A damaged header can fail in any way.
            raise ValueError(f"{path} is damaged, or is not a file saved by lqinfer") from error
    version = dataset.attrs.get("format_version")
    if str(dataset.attrs.get("format")) != "lqinfer" or not isinstance(version, int | np.integer):
        raise ValueError(f"{path} is damaged, or is not a file saved by lqinfer")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than this lqinfer can read "
            f"({FORMAT_VERSION}). Upgrade lqinfer"
        )
    if version < 1 or str(dataset.attrs.get("sha256")) != _checksum(dataset):
        raise ValueError(f"{path} is damaged: its contents do not match its checksum")
    return dataset


def _checksum(dataset: xr.Dataset) -> str:
    digest = hashlib.sha256(str(dataset.attrs.get("manifest")).encode())
    for name in sorted(map(str, dataset.data_vars)):
        digest.update(name.encode())
        if dataset[name].dtype.kind == "f":
            digest.update(np.ascontiguousarray(dataset[name].values, dtype="<f8").data)
    return digest.hexdigest()


class _ForeignTypeError(ValueError):
    pass


def _encode_setting(name: str, value: Any, arrays: list[Array]) -> Any:
    try:
        return _encode(value, arrays)
    except _ForeignTypeError:
        if name not in _REPLACEABLE:
            raise
        return {"own": type(value).__name__, "probe": _probe(name, value)}


def _decode_setting(name: str, stored: Any, given: Any, dataset: xr.Dataset) -> Any:
    own = isinstance(stored, dict) and "own" in stored
    if given is None:
        if own:
            raise ValueError(
                f"this fit used your own {name} ({stored['own']}); pass it back, as in "
                f"load(path, {name}=...)"
            )
        return _decode(stored, dataset)
    if name != "interval":
        if own:
            same = np.allclose(_probe(name, given), stored["probe"], rtol=1e-9, atol=0)
        else:
            same = fingerprint(given) == fingerprint(_decode(stored, dataset))
        if not same:
            raise ValueError(f"{name} is not the one that this fit used")
    return given


def _probe(name: str, strategy: Any) -> list[float]:
    """A few outputs, to recognize a user's strategy when it is passed back."""
    method, inputs = (
        ("ppf", [0.1, 0.5, 0.9]) if name == "weights" else ("sizes", [1.0, 10.0, 100.0])
    )
    function = getattr(strategy, method, np.zeros_like)
    return np.asarray(function(np.array(inputs)), dtype=float).tolist()


def _encode(value: Any, arrays: list[Array]) -> Any:
    """JSON for `value`, with its arrays moved to `arrays`."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, np.ndarray | xr.DataArray):
        flat = np.asarray(value, dtype=float).ravel()
        if flat.size:
            arrays.append(np.where(np.isnan(flat), np.nan, flat) if np.isnan(flat).any() else flat)
        kind = {"b": "bool", "i": "int64"}.get(value.dtype.kind, "float64")
        return {
            "array": len(arrays) - 1 if flat.size else None,
            "shape": value.shape,
            "dtype": kind,
        }
    if type(value) in (tuple, list):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, pd.Series | pd.DataFrame):
        labeled = not isinstance(value.axes[-1], pd.RangeIndex)
        values = _encode(value.to_numpy(float), arrays)
        return {"labels": list(map(str, value.axes[-1])), "values": values} if labeled else values
    if type(getattr(stats, getattr(getattr(value, "dist", None), "name", ""), None)) is type(
        getattr(value, "dist", 0)
    ):
        keywords = {name: _encode(item, arrays) for name, item in value.kwds.items()}
        return {"scipy": value.dist.name, "args": _encode(value.args, arrays), "kwds": keywords}
    if isinstance(value, LinearDynamics) or hasattr(value, "dt"):
        known = as_dynamics(value)
        value = LinearDynamics(known.A, known.B, known.intercept)
    if _TYPES.get(type(value).__name__) is not type(value):
        raise _ForeignTypeError(f"a {type(value).__name__} cannot be saved; use pickle for it")
    fields = {name: _encode(item, arrays) for name, item in _fields(value).items()}
    return {"type": type(value).__name__, "fields": fields}


def _fields(value: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if hasattr(value, "get_params"):
        return value.get_params(deep=False)
    if isinstance(value, Names):
        return value._asdict()
    return {name: item for name, item in vars(value).items() if not name.startswith("_")}


def _decode(node: Any, dataset: xr.Dataset) -> Any:
    if isinstance(node, list):
        return tuple(_decode(item, dataset) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        flat: Any = [] if node["array"] is None else dataset[f"array_{node['array']}"].values
        kind = {"bool": bool, "int64": np.int64}.get(node["dtype"], float)
        return np.array(flat, dtype=kind).reshape(node["shape"])
    if "labels" in node:
        values, labels = _decode(node["values"], dataset), node["labels"]
        return pd.Series(values, labels) if values.ndim == 1 else pd.DataFrame(values, None, labels)
    if "scipy" in node:
        family = getattr(stats, node["scipy"], None)
        if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
            raise ValueError(f"the file names {node['scipy']!r}, which is not a SciPy law")
        return family(*node["args"], **node["kwds"])
    if node["type"] not in _TYPES:
        raise ValueError(f"the file names {node['type']!r}, which is not part of the format")
    return _TYPES[node["type"]](**{k: _decode(v, dataset) for k, v in node["fields"].items()})
