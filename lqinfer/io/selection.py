"""The arguments that say which columns to read, and how."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral, Real

import numpy as np

from lqinfer.data.clock import Clock, duration
from lqinfer.data.provenance import ReadOptions
from lqinfer.data.rows import Names
from lqinfer.support.labels import plain_name
from lqinfer.support.types import Columns
from lqinfer.support.validation import flag, is_auto, listing, one_of, positive

_LONGEST_SHIFT = 1_000


@dataclass(frozen=True)
class Selection:
    """Which columns play which part, and how to read them."""

    names: Names
    episode: str | None
    time: str | None
    options: ReadOptions
    # 1 if the last disturbance is the cost of each step, and -1 if it is the reward.
    cost_sign: int = 0

    @classmethod
    def of(
        cls,
        states: Columns,
        actions: Columns,
        disturbances: Columns,
        episode: Hashable,
        time: Hashable,
        **given: object,
    ) -> Selection:
        names = Names(as_names(states), as_names(actions), as_names(disturbances))
        if not names.states or not names.actions:
            raise ValueError("states and actions must each name at least one column")
        episode, time = _name(episode), _name(time)
        options = _checked(vars(ReadOptions()) | given, names.columns, time)
        # A column that plays another part too goes by one spelling.
        spelled = {plain_name(name): name for name in cls(names, episode, time, options).parts}
        keep = {spelled.get(plain_name(name), name): own for name, own in options.keep.items()}
        options = replace(options, keep=keep)
        if (options.tag is None) != (options.value is None):
            raise ValueError("a long table needs both tag= and value= (--tag, --value)")
        if options.costs is not None and options.rewards is not None:
            raise ValueError("give costs= or rewards=, not both")
        if options.period and (options.costs, options.rewards) != (None, None):
            raise ValueError(
                "logged costs are those of the logged steps, so period= cannot be used"
            )
        timed = {"max_gap": isinstance(options.max_gap, float)}
        timed |= {name: getattr(options, name) for name in ("tag", "join", "period")}
        if time is None and (needy := [name for name, used in timed.items() if used]):
            raise ValueError(f"{needy[0]} needs a time column; name it with time= (--time)")
        return cls(names, episode, time, options)

    def with_costs(self) -> Selection | None:
        """This selection with the column of costs, if there is one, as a last disturbance."""
        costs, rewards = self.options.costs, self.options.rewards
        if (column := rewards if costs is None else costs) is None:
            return None
        names = self.names._replace(disturbances=(*self.names.disturbances, column))
        options = replace(self.options, missing="drop")
        return replace(self, names=names, options=options, cost_sign=-1 if costs is None else 1)

    @cached_property
    def clock(self) -> Clock:
        return Clock.from_setting(self.options.max_gap)

    @property
    def keys(self) -> list[str]:
        keys = [name for name in (self.episode, self.time) if name is not None]
        group = self.options.group
        return keys if group is None or group in keys else [*keys, group]

    @property
    def parts(self) -> list[str]:
        """The columns that hold the signals and the keys."""
        tag, value = self.options.tag, self.options.value
        signals = self.names.columns if tag is None or value is None else (value, tag)
        return [*signals, *self.keys]

    @property
    def wanted(self) -> list[str]:
        """The columns to take from a table."""
        parts = self.parts
        return [*parts, *(name for name in self.options.keep if name not in parts)]

    @property
    def optional(self) -> tuple[str, ...]:
        """The wanted columns that another of the joined files may hold instead."""
        return self.names.columns if self.options.join and self.options.tag is None else ()


def as_names(columns: Columns) -> tuple[str, ...]:
    if columns is None:
        return ()
    if isinstance(columns, str) or not isinstance(columns, Iterable):
        return (str(columns),)
    return tuple(str(name) for name in columns)


def _name(name: object) -> str | None:
    return None if name is None else str(name)


def _checked(given: Mapping[str, object], columns: Sequence[str], time: str | None) -> ReadOptions:
    gap, shift, header = given["max_gap"], given["action_shift"], given["header"]
    limit = Clock.from_setting(gap).limit
    if (
        isinstance(shift, bool)
        or not isinstance(shift, Integral)
        or abs(int(shift)) > _LONGEST_SHIFT
    ):
        raise ValueError(
            f"action_shift must be a whole number of rows, up to {_LONGEST_SHIFT}; got {shift!r}"
        )
    if not is_auto(header) and not isinstance(header, bool | np.bool_):
        raise ValueError(f"header must be 'auto', True or False; got {header!r}")
    with_time = [*columns, *filter(None, [time])]
    return ReadOptions(
        missing=one_of(given["missing"], "missing", ("drop", "raise")),
        max_gap="auto" if is_auto(gap) else limit if math.isfinite(limit) else None,
        decimal=one_of(given["decimal"], "decimal", (None, ".", ",")),
        dayfirst=None if given["dayfirst"] is None else flag(given["dayfirst"], "dayfirst"),
        encoding=_encoding(given["encoding"]),
        sheet=_name(given["sheet"]),
        header="auto" if is_auto(header) else bool(header),
        na_values=_codes(given["na_values"], with_time),
        valid=_ranges(given["valid"], columns),
        keep=_marks(given["keep"]),
        angles=_turns(given["angles"], with_time),
        action_shift=int(shift),
        tag=_name(given["tag"]),
        value=_name(given["value"]),
        costs=_name(given["costs"]),
        rewards=_name(given["rewards"]),
        group=_name(given["group"]),
        join=flag(given["join"], "join"),
        period=None if given["period"] is None else duration(given["period"], "period"),
    )


def _encoding(name: object) -> str | None:
    try:
        "a".encode("utf-8" if name is None else str(name))
    except (LookupError, ValueError):
        raise ValueError(f"encoding must be a name such as 'cp1251'; got {name!r}") from None
    return _name(name)


def _column(name: object, columns: Sequence[str], argument: str) -> str:
    found = [c for c in columns if c == str(name)]
    found = found or [c for c in columns if plain_name(c) == plain_name(name)]
    if not found:
        raise ValueError(f"{argument} names {name!r}, which is not among {listing(columns)}")
    return found[0]


def _codes(given: object, columns: Sequence[str]) -> dict[str | None, tuple[float | str, ...]]:
    codes: dict[str | None, tuple[float | str, ...]] = {}
    for name, own in (given if isinstance(given, Mapping) else {None: given}).items():
        if own is not None:
            listed = own if isinstance(own, Iterable) and not isinstance(own, str) else [own]
            key = None if name is None else _column(name, columns, "na_values")
            codes[key] = (*codes.get(key, ()), *map(_code, listed))
    return codes


def _code(code: object) -> float | str:
    if not isinstance(code, Real | str):
        raise ValueError(f"na_values must hold numbers or text; got {code!r}")
    try:
        return float(code)
    except ValueError:
        return str(code).strip().lower()


def _ranges(given: object, columns: Sequence[str]) -> dict[str, tuple[float, float]]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise ValueError(f"valid must map columns to (low, high); got {given!r}")
    ranges = {}
    for name, ends in given.items():
        try:
            low, high = ends
            low = float(-np.inf if low is None else low)
            high = float(np.inf if high is None else high)
        except (TypeError, ValueError):
            low = high = math.nan
        if not low < high or isinstance(ends, str):
            raise ValueError(f"valid[{name!r}] must be (low, high), with low < high; got {ends!r}")
        ranges[_column(name, columns, "valid")] = (low, high)
    return ranges


def _marks(given: object) -> dict[str, tuple[str, ...]]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise ValueError(
            f"keep must map columns to values, as in {{'Quality': 'Good'}}; got {given!r}"
        )
    marks = {}
    for name, own in given.items():
        listed = list(own) if isinstance(own, Iterable) and not isinstance(own, str) else [own]
        if not listed or not all(isinstance(mark, Real | str | np.bool_) for mark in listed):
            raise ValueError(f"keep[{name!r}] must hold numbers or text; got {own!r}")
        marks[str(name)] = tuple(map(str, listed))
    return marks


def _turns(given: object, columns: Sequence[str]) -> dict[str, float]:
    if not isinstance(given, Mapping):
        listed = given if isinstance(given, Iterable | None) else str(given)
        given = dict.fromkeys(as_names(listed), math.tau)
    return {
        _column(name, columns, "angles"): positive(turn, f"angles[{name!r}]")
        for name, turn in given.items()
    }
