"""Names of states and actions, and arrays that carry them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np

from lqinfer.support.validation import listing

Axes = Sequence[Sequence[str]]


def plain_name(name: object) -> str:
    """A name without regard to letter case and stray spaces."""
    return " ".join(str(name).replace("\ufeff", "").split()).casefold()


def labels(names: object, count: int, prefix: str, argument: str) -> tuple[str, ...]:
    """`count` distinct names: those given, or the prefix and a number."""
    if names is None:
        return tuple(f"{prefix}{i}" for i in range(count))
    if not isinstance(names, Iterable):
        raise ValueError(f"{argument} must be a list of {count} names; got {names!r}")
    given = (names,) if isinstance(names, str) else tuple(str(name) for name in names)
    if len(given) != count or len(set(given)) != count:
        raise ValueError(f"{argument} must be {count} distinct names; got {listing(given)}")
    return given


def signal_names(names: Iterable[str]) -> list[str]:
    """For python-control, which reserves the dot for naming a subsystem's signal."""
    return [name.replace(".", "_") for name in names]


def interval_variables(dims: str | tuple[str, ...], values: Any) -> dict[str, Any]:
    """For a Dataset, from the estimate, the lower bound and the upper one along the first axis."""
    return {k: (dims, v) for k, v in zip(("estimate", "lower", "upper"), values, strict=True)}


def axis_labels(value: Any) -> tuple[tuple[str, ...], ...]:
    """The labels on each axis of a pandas or xarray object; empty for an axis that has no text."""
    if hasattr(value, "dims") and hasattr(value, "coords"):
        axes = [value[dim].values.tolist() for dim in value.dims]
    else:
        axes = getattr(value, "axes", [])
    return tuple(tuple(axis) if all(isinstance(k, str) for k in axis) else () for axis in axes)


def aligned(value: Any, argument: str, *wanted: Sequence[str]) -> Any:
    """`value` with the names `wanted` along its last axes, in order.

    An axis that has none of those names goes by position.
    """
    given = list(_spelled_like(axis_labels(value), wanted))
    if not any(given):
        return value
    array = np.asarray(value)
    for place, names in zip(range(-1, -1 - array.ndim, -1), wanted[::-1], strict=False):
        found = [k for k in range(array.ndim + place + 1) if sorted(given[k]) == sorted(names)]
        if found:
            own = given.pop(found[-1])
            array = array.take([own.index(name) for name in names], found[-1])
            array = np.moveaxis(array, found[-1], place)
            given.insert(array.ndim + place, names)
    require_order(given, wanted, argument)
    return array


def require_order(given: Axes, wanted: Axes, argument: str) -> None:
    """Refuse labels that put one of the names `wanted` on the last axes out of its place."""
    known = {name for names in wanted for name in names}
    for own, names in zip(_spelled_like(given, wanted)[::-1], wanted[::-1], strict=False):
        if any(name in known and name not in names[k : k + 1] for k, name in enumerate(own)):
            raise ValueError(
                f"{argument} is labeled [{listing(own)}], but the order elsewhere is "
                f"[{listing(names)}]. Put it in that order"
            )


class PositionalArguments:
    """For objects that use their arguments by position, and so must not ignore labels on them."""

    _labels: dict[str, tuple[Axes, str]]

    def _stored(self) -> dict[str, object]:
        return {"labels": self._labels}

    @classmethod
    def _from_stored(
        cls, labels: dict[str, tuple[Axes, str]] | None = None, **fields: object
    ) -> Self:
        built = cls(**fields)
        built._labels |= labels or {}
        return built

    def _keep_labels(self, **arguments: tuple[object, str]) -> None:
        """Each argument comes with what its last axes run over: states (x) or actions (u)."""
        self._labels = {name: (axis_labels(v), roles) for name, (v, roles) in arguments.items()}
        require_same_order(self)


def require_same_order(*parts: object, names: Axes = ()) -> None:
    """Labels on a cost and dynamics must agree with the data's `names`, and with each other."""
    labeled = [part._labels for part in parts if isinstance(part, PositionalArguments)]
    arguments = [(name, *kept) for part in labeled for name, kept in part.items() if any(kept[0])]
    if names:
        _require_agreement(arguments, states=names[0], actions=names[1])
    # Labels that the data do not use can still contradict one another.
    _require_agreement(arguments)


def _require_agreement(
    arguments: list[tuple[str, Axes, str]], states: Sequence[str] = (), actions: Sequence[str] = ()
) -> None:
    """Where no order is given, the first labeled axis sets it."""
    order = {"x": states, "u": actions}
    for name, axes, roles in arguments:
        for own, role in zip(axes[::-1], roles[::-1], strict=False):
            order[role] = order[role] or own
        require_order(axes, [order[role] for role in roles], name)


def _spelled_like(given: Axes, wanted: Axes) -> Axes:
    known = [name for names in wanted for name in names]
    spelling = dict(zip(map(plain_name, signal_names(known)), known, strict=True))
    spelling |= {plain_name(name): name for name in known}
    exact = set(known)
    return [
        tuple(name if name in exact else spelling.get(plain_name(name), name) for name in axis)
        for axis in given
    ]
