"""The encoded form of settings, by which they are saved and compared."""

from __future__ import annotations

import hashlib
import inspect
import sys
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lqinfer.bootstrap.weights import weight_law
from lqinfer.inference.intervals import interval_method
from lqinfer.storage.encoding import SCALARS, Encoder, Json
from lqinfer.support.types import Array

# The settings that may be a user's own object, which `load` then takes back by that name.
OWN = ("oracle", "dynamics", "weights", "interval", "step")
# A law or a rule is known by what it does, since its attributes may be caches or functions.
_PROBES = {
    "weights": ("ppf", np.linspace(0.01, 0.99, 15)),
    "step": ("sizes", np.r_[1:10, 10 ** np.arange(1, 7.1, 0.25) // 1]),
}
_DEEPEST = 5


class SettingsEncoder(Encoder):
    def takes(self, value: Any) -> bool:
        try:
            return np.asarray(value).dtype.kind in "biufO" and np.asarray(value, float).size >= 0
        except (TypeError, ValueError):
            return False

    def foreign(self, value: Any, name: str) -> Json:
        node = described(value, name, portable=True)
        if name in OWN:
            return {
                "own": name,
                "type": type(value).__name__,
                "description": node,
                "code": code_digest(value, name),
            }
        return node and super().foreign(value, name)


def described(value: object, name: str, portable: bool = False) -> Json:
    """The encoded form of a setting with defaults spelled out, equal wherever the meaning is.

    A `portable` one leaves out what depends on the version of Python.
    """
    if name == "weights" and isinstance(value, str):
        value = weight_law(value)
    elif name == "interval" and isinstance(value, str):
        value = interval_method(value)
    elif type(value) in SCALARS:
        return value
    elif name == "initial_gain" and isinstance(value, list | tuple):
        value = np.asarray(value, dtype=float)
    if hasattr(value, "_with_defaults"):
        value = value._with_defaults()
    return _Describer(portable).encode(value, name)


def code_digest(value: object, name: str) -> list[str]:
    """This version of Python, and a digest that covers the code of any functions in a setting."""
    digest = hashlib.sha256(repr(described(value, name)).encode()).hexdigest()
    return [str(sys.implementation.cache_tag), digest]


def changed_part(before: Json, now: Json) -> str:
    """The path, as `set_params` writes it, to where two descriptions differ."""
    match before, now:
        case {"tag": tag, "state": old}, {"tag": other, "state": new} if tag == other:
            name = next(name for name in old if old[name] != new[name])
            return f"__{name}{changed_part(old[name], new[name])}"
    return ""


class _Describer(SettingsEncoder):
    """Arrays become digests, and a user's object whatever can be learned of it."""

    def __init__(self, portable: bool) -> None:
        self.portable, self.depth = portable, 0

    def array(self, array: Array) -> Json:
        raw = array.astype("<c16" if array.dtype.kind == "c" else "<f8", copy=False).tobytes()
        return [*array.shape, hashlib.sha256(raw).hexdigest() if self.portable else raw]

    def left_out(self, value: object) -> tuple[str, ...]:
        return ("labels", "numbers", *getattr(value, "per_call", ()))

    def foreign(self, value: Any, name: str) -> Json:
        if isinstance(value, np.random.Generator | np.random.RandomState | np.random.SeedSequence):
            return None
        if name in _PROBES and hasattr(value, _PROBES[name][0]):
            method, points = _PROBES[name]
            with suppress(LookupError):  # A rule that reads a table may end early.
                outputs = np.ravel(getattr(value, method)(points.copy()))
                raw = not getattr(value, "standardize", True)
                return {"described": [raw, *(f"{output:.9g}" for output in outputs)]}
        self.depth += 1
        parts = self._parts(value) if self.depth < _DEEPEST else {}
        node = {"described": [type(value).__name__, self.encode(dict(sorted(parts.items())))]}
        self.depth -= 1
        return node

    def _parts(self, value: Any) -> dict[str, object]:
        if inspect.isfunction(value):
            code = value.__code__
            body = () if self.portable else (code.co_code.hex(), code.co_consts, code.co_names)
            cells = inspect.getclosurevars(value).nonlocals
            return {"name": value.__name__, "body": body, "defaults": value.__defaults__, **cells}
        if isinstance(value, partial):
            return {"call": (value.func, value.args, value.keywords)}
        if inspect.ismethod(value):
            return {"name": value.__name__, "of": value.__self__}
        if isinstance(value, set | frozenset):
            return {"items": sorted(map(repr, value))}
        if isinstance(value, Mapping):
            return {"items": dict(value)}
        if isinstance(value, np.ndarray | pd.Series | pd.DataFrame | pd.Index):
            return {
                "items": np.asarray(value).tolist(),
                "axes": [*map(list, getattr(value, "axes", []))],
            }
        if inspect.isclass(value) or inspect.ismodule(value) or inspect.isroutine(value):
            return {"name": getattr(value, "__name__", None)}
        slots = getattr(value, "_fields", None) or getattr(value, "__slots__", ())
        held = {k: getattr(value, k, None) for k in slots} | getattr(value, "__dict__", {})
        skipped = getattr(value, "per_call", ())
        # As in scikit-learn, a name that starts or ends with an underscore is no setting.
        public = {k: v for k, v in held.items() if k == k.strip("_") and k not in skipped}
        # Values such as a path, a range or a duration show what they are only in print.
        printed = "" if public or skipped else repr(value)
        return public or ({} if " at 0x" in printed else {"repr": printed})
