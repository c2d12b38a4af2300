"""Values as strict JSON with their arrays apart, and back."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from lqinfer.bootstrap.scheme import Bootstrap
from lqinfer.control.dynamics import LinearDynamics
from lqinfer.exceptions import DataWarning, warn
from lqinfer.oracles.protocol import Iteration
from lqinfer.support.storable import FORMS_BY_KIND, FORMS_BY_TAG, StoredForm
from lqinfer.support.types import Array

Json = Any
SCALARS = (str, bool, int, type(None))


class ForeignTypeError(ValueError):
    pass


class Encoder:
    """Moves arrays to `arrays`. The bootstrap and the iteration are rebuilt from the settings."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []

    def encode(self, value: Any, name: str = "") -> Json:
        """`name` is the parameter or field that holds `value`."""
        if isinstance(value, SCALARS):
            return value
        if isinstance(value, np.generic) and value.dtype.kind in "biuf":
            return self.encode(value.item())
        if isinstance(value, float):
            return value if math.isfinite(value) else {"float": str(value)}
        if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
            return self.array(value)
        if form := FORMS_BY_KIND.get(type(value)):
            return self.tagged(value, form)
        if isinstance(value, Bootstrap | Iteration):
            return {"shared": "bootstrap" if isinstance(value, Bootstrap) else "iteration"}
        if type(value) in (tuple, list):
            items = [self.encode(item, name) for item in value]
            return items if type(value) is tuple else {"list": items}
        if type(value) is dict:
            return {"dict": [self.encode(pair, name) for pair in value.items()]}
        if isinstance(value, pd.Series | pd.DataFrame | xr.DataArray) and not self.takes(value):
            return self.foreign(value, name)
        if isinstance(value, pd.Series | pd.DataFrame):
            axes = [None if isinstance(k, pd.RangeIndex) else [*map(str, k)] for k in value.axes]
            return {"pandas": self.array(value.to_numpy(float)), "axes": axes}
        if isinstance(value, xr.DataArray):
            coords = {str(k): self.encode(tuple(index)) for k, index in value.indexes.items()}
            return {
                "xarray": self.array(value.values),
                "dims": [*map(str, value.dims)],
                "coords": coords,
            }
        family = getattr(getattr(value, "dist", None), "name", "")
        if family and type(getattr(stats, str(family), None)) is type(value.dist):
            return {"scipy": family, "arguments": self.encode((value.args, value.kwds))}
        if isinstance(value, LinearDynamics):
            return self._derived_dynamics(value)
        if hasattr(value, "__array__") and self.takes(value):
            return self.array(np.asarray(value))
        return self.foreign(value, name)

    def array(self, array: Array) -> Json:
        self.arrays.append(array.astype(array.dtype.newbyteorder("<"), order="C", copy=False))
        return {"array": len(self.arrays) - 1, "shape": array.shape, "dtype": array.dtype.name}

    def tagged(self, value: object, form: StoredForm) -> Json:
        state = {key: getattr(value, attribute) for key, attribute in form.fields.items()}
        state |= getattr(value, "_stored", dict)()
        for key in self.left_out(value):
            state.pop(key, None)
        return {"tag": form.tag, "state": {k: self.encode(item, k) for k, item in state.items()}}

    def takes(self, value: Any) -> bool:
        """Whether a labeled or foreign array may go as floats with text for labels."""
        return False

    def left_out(self, value: object) -> tuple[str, ...]:
        return ()

    def foreign(self, value: Any, name: str) -> Json:
        raise ForeignTypeError(
            f"the {type(value).__name__} in {name or 'the state'!r} cannot be saved. Use numbers, "
            "NumPy arrays of them, text, tuples, lists, dicts, or classes under lqinfer.storable"
        )

    def _derived_dynamics(self, value: LinearDynamics) -> Json:
        """A user's subclass, as its base and the attributes that it adds."""
        kind = type(value)
        form = next(FORMS_BY_KIND[k] for k in kind.__mro__ if k in FORMS_BY_KIND)
        base = form.kind(**{k.lstrip("_"): getattr(value, k) for k in form.fields.values()})
        added = {}
        for key in sorted(vars(value).keys() - vars(base).keys()):
            try:
                added[key] = self.encode(vars(value)[key])
            except ForeignTypeError:
                warn(f"The attribute {key!r} of {kind.__name__} cannot be saved.", DataWarning)
        return {"subclass": _full_name(kind), "base": self.tagged(value, form), "attributes": added}


class Decoder:
    """`given(name, node)` supplies what the file does not hold: shared parts and users' objects."""

    def __init__(
        self, arrays: Callable[[int, str], Array], given: Callable[[str, Json], object]
    ) -> None:
        self.arrays, self.given = arrays, given

    def decode(self, node: Json) -> Any:
        match node:
            case list():
                return tuple(map(self.decode, node))
            case {"tag": tag, "state": state}:
                form = _form(tag)
                fields = {
                    form.fields.get(k, k).lstrip("_"): self.decode(item)
                    for k, item in state.items()
                }
                return getattr(form.kind, "_from_stored", form.kind)(**fields)
            case {"array": index, "shape": shape, "dtype": dtype}:
                return self.arrays(index, dtype).reshape(shape)
            case {"float": text}:
                return float(text)
            case {"list": items}:
                return list(self.decode(items))
            case {"dict": pairs}:
                return dict(self.decode(pairs))
            case {"shared": name} | {"own": name}:
                return self.given(name, node)
            case {"pandas": values, "axes": axes}:
                return (pd.Series if len(axes) == 1 else pd.DataFrame)(self.decode(values), *axes)
            case {"xarray": values, "dims": dims, "coords": coords}:
                labels = {dim: list(self.decode(index)) for dim, index in coords.items()}
                return xr.DataArray(self.decode(values), labels, dims)
            case {"scipy": name, "arguments": arguments}:
                family = getattr(stats, name, None)
                if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
                    raise ValueError(f"the file names {name!r}, which is not a SciPy law")
                positional, keywords = self.decode(arguments)
                return family(*positional, **keywords)
            case {"subclass": name, "base": base, "attributes": attributes}:
                value = self.decode(base)
                vars(value).update({key: self.decode(item) for key, item in attributes.items()})
                # Nothing is imported on a file's word, so the class must be defined already.
                value.__class__ = _subclasses(type(value)).get(name, type(value))
                return value
        return node


def _form(tag: str) -> StoredForm:
    if tag not in FORMS_BY_TAG:
        # The package loads its classes, and so their tags, on first use.
        package = sys.modules["lqinfer"]
        for name in package.__all__:
            getattr(package, name)
    if tag not in FORMS_BY_TAG:
        raise ValueError(
            f"the file holds a {tag!r}, which is not known here. Define or import that class "
            "first; if it is not your own, upgrade lqinfer"
        )
    return FORMS_BY_TAG[tag]


def _full_name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def _subclasses(kind: type) -> dict[str, type]:
    found = {_full_name(kind): kind}
    for child in cast(list[type], kind.__subclasses__()):
        found |= _subclasses(child)
    return found
