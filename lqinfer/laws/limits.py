"""Limits as users give them."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from lqinfer.support.labels import aligned
from lqinfer.support.types import Array
from lqinfer.support.validation import listing

Limits = tuple[ArrayLike | None, ArrayLike | None] | None
RateLimits = ArrayLike | Mapping[str, float] | None


def no_limits(size: int) -> Array:
    return np.repeat([[-np.inf], [np.inf]], size, axis=1)


def action_limits(
    limits: Limits, actions: tuple[str, ...], argument: str = "limits", kind: str = "actions"
) -> Array:
    """(2, p), from None or (low, high), each of which is None, a number or one for each action."""
    ends = no_limits(len(actions))
    if limits is None:
        return ends
    try:
        for row, given in zip(ends, limits, strict=True):
            if given is not None:
                row[:] = np.asarray(aligned(given, argument, actions), dtype=float)
        readable = not isinstance(limits, str) and not np.isnan(ends).any()
    except (TypeError, ValueError):
        readable = False
    if not readable:
        raise ValueError(
            f"{argument} must be (low, high), each a number or one for each of the {len(actions)} "
            f"{kind}; got {limits!r}"
        )
    for name, (low, high) in zip(actions, ends.T, strict=True):
        if not low < high:
            raise ValueError(
                f"the {argument} of {name!r} are crossed: low is {low:g} and high is {high:g}. "
                f"Give {argument}=(low, high) with low below high"
            )
    return ends


def action_rate_limits(rate_limits: RateLimits, actions: tuple[str, ...]) -> Array | None:
    """(p,), from a number, one for each action, or a mapping. None where no action has one."""
    if rate_limits is None:
        return None
    rates, given = np.empty(len(actions)), rate_limits
    if isinstance(given, Mapping):
        if unknown := [str(name) for name in given if name not in actions]:
            raise ValueError(
                f"rate_limits names {listing(unknown)}, but the actions are {listing(actions)}"
            )
        given = [given.get(name, np.inf) for name in actions]
    try:
        rates[:] = np.asarray(aligned(given, "rate_limits", actions), dtype=float)
        readable = not isinstance(rate_limits, str | bool) and not np.isnan(rates).any()
    except (TypeError, ValueError):
        readable = False
    if not readable:
        raise ValueError(
            f"rate_limits must be a number, or one for each of the {len(actions)} actions, with "
            f"inf for none; got {rate_limits!r}"
        )
    for name, rate in zip(actions, rates, strict=True):
        if rate <= 0:
            raise ValueError(
                f"the rate_limits of {name!r} are {rate:g}, so it could never move. Give the "
                "largest change in one step, up or down, as one number above 0"
            )
    return rates if np.isfinite(rates).any() else None
