"""Limits on what a plan brings about: the readings, and the actions once a gain has its say."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lqinfer.support.types import Array


class SignalLimits(NamedTuple):
    """Ends over (episode, t, signal), infinite where there is none.

    `room` is each signal's half range, or its usual size if it is limited on one side only.
    """

    low: Array
    high: Array
    room: Array

    @property
    def binding(self) -> bool:
        return bool(np.isfinite(self.low).any() or np.isfinite(self.high).any())

    def excess(self, signals: Array) -> Array:
        """How far each signal lies outside, with its sign, in units of its room."""
        return (signals - np.minimum(np.maximum(signals, self.low), self.high)) / self.room

    def narrowed(self, margin: Array | float) -> SignalLimits:
        return SignalLimits(self.low + margin, self.high - margin, self.room)

    def admitting(self, signals: Array, slack: Array | float = 0.0) -> SignalLimits:
        ends = np.minimum(self.low, signals - slack), np.maximum(self.high, signals + slack)
        return SignalLimits(*ends, self.room)

    def share(self, inside: Array, other: Array) -> float:
        """How much of the way from signals `inside` to the `other` stays inside."""
        if not (outside := self.excess(other) != 0).any():
            return 1.0
        reach = (np.clip(other, self.low, self.high) - inside)[outside]
        return float((reach / (other - inside)[outside]).min()) * (1 - 1e-9)
