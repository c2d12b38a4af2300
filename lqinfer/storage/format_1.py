"""The reader of format 1, which rewrites its manifest in the tags of format 2.

It is frozen: it names no class of the package, so nothing that happens to those can change it.
"""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

_TAGS = {
    "ExactOracle": "exact_oracle",
    "ZerothOrderOracle": "zeroth_order_oracle",
    "LeastSquares": "least_squares",
    "QuadraticCost": "quadratic_cost",
    "LinearDynamics": "linear_dynamics",
    "Exponential": "exponential",
    "FoldedNormal": "folded_normal",
    "PolynomialDecay": "polynomial_decay",
    "LineSearch": "line_search",
    "Quantile": "quantile",
    "StandardError": "standard_error",
    "Simultaneous": "simultaneous",
    "NormBall": "norm_ball",
    "LogState": "logs",
    "Names": "names",
    "Rows": "rows",
    "Clock": "clock",
    "Transitions": "transitions",
    "Plan": "least_squares.layout",
    "Basis": "least_squares.basis",
    "Sums": "least_squares.sums",
    "Tally": "unit_sizes",
    "Snapshot": "snapshot",
    "DescentState": "descent.state",
    "Schedule": "descent.schedule",
    "KnownSource": "descent.episode_moments",
    "CostOnlySource": "descent.rollout_progress",
    "WarmUp": "descent.warm_up",
    "Frame": "descent.basis",
    "Window": "descent.window",
    "CurvatureSums": "descent.curvature_sums",
    "Restraint": "descent.clipping",
}
_KEYS = {
    "plan": "layout",
    "blur": "rounding",
    "tallies": "unit_sizes",
    "marks": "earlier_averages",
    "frame": "basis",
    "restraint": "clipping",
    "wander": "iterate_excess",
}
_PROBES = {"weights": ("ppf", [0.1, 0.5, 0.9]), "step": ("sizes", [1.0, 10.0, 100.0])}


def checksum(dataset: xr.Dataset) -> str:
    digest = hashlib.sha256(str(dataset.attrs.get("manifest")).encode())
    for name in sorted(map(str, dataset.data_vars)):
        digest.update(name.encode())
        if dataset[name].dtype.kind == "f":
            digest.update(np.ascontiguousarray(dataset[name].values, dtype="<f8").data)
    return digest.hexdigest()


def array(dataset: xr.Dataset, index: int | None, dtype: str) -> np.ndarray:
    return np.array([] if index is None else dataset[f"array_{index}"].values, dtype=dtype)


def upgraded(manifest: dict[str, Any], own: Mapping[str, object]) -> dict[str, Any]:
    settings = {name: _setting(name, node, own) for name, node in manifest["settings"].items()}
    node = _node(manifest["state"])
    state = node["state"]
    state["bootstrap"] = {"shared": "bootstrap"}
    if node["tag"] == "logs":
        oracle = settings["oracle"]["state"]
        varying = oracle["dynamics"] and oracle["dynamics"]["state"]["time_varying"]
        model = {key: state.pop(key) for key in ("head", "tail", "layout", "sums", "n_dropped")}
        model |= {key: state[key] for key in ("names", "bootstrap")}
        model["n_stages"] = oracle["cost"]["state"]["horizon"] if varying else None
        # Of the options for reading, this format keeps only what counts as a gap.
        clock = model["tail"] and model["tail"]["state"]["clock"]["state"]
        if clock and not clock["automatic"] and state["key_columns"][1]:
            options = {"tag": "reading.options", "state": {"max_gap": clock["limit"]}}
            state["reading"] = {"tag": "reading", "state": {"options": options}}
        state["model_state"] = {"tag": "least_squares.state", "state": model}
    else:
        state["iteration"] = {"shared": "iteration"}
    return {"settings": settings, "seed": manifest["seed"], "state": node}


def _setting(name: str, node: Any, own: Mapping[str, object]) -> Any:
    if not (isinstance(node, dict) and "own" in node):
        return _node(node)
    if name in own and name in _PROBES:
        method, points = _PROBES[name]
        outputs = getattr(own[name], method, np.zeros_like)(np.array(points))
        if not np.allclose(outputs, node["probe"], rtol=1e-9, atol=0):
            raise ValueError(f"{name} is not the one that this fit used")
    return {"own": name, "type": node["own"], "description": None}


def _node(node: Any) -> Any:
    match node:
        case list():
            return [_node(item) for item in node]
        case {"type": name, "fields": fields}:
            if name not in _TAGS:
                raise ValueError(f"the file names {name!r}, which is not part of the format")
            return {
                "tag": _TAGS[name],
                "state": {_KEYS.get(k, k): _node(v) for k, v in fields.items()},
            }
        case {"labels": labels, "values": values}:
            return {"pandas": values, "axes": [None] * (len(values["shape"]) - 1) + [labels]}
        case {"scipy": name, "args": args, "kwds": keywords}:
            return {
                "scipy": name,
                "arguments": [args, {"dict": [[*pair] for pair in keywords.items()]}],
            }
    return node
