"""What may have changed, and the signature that each change leaves in the one-step errors."""

from __future__ import annotations

from enum import StrEnum
from typing import NamedTuple

import numpy as np
from scipy import signal

from lqinfer.analysis.monitoring.standardizer import Standardizer
from lqinfer.models.forecasts import OneStep
from lqinfer.support.types import Array

# A linear model of a real plant is seldom better than this, and a sound loop does not mind it.
MATERIAL = 0.15


class Kind(StrEnum):
    GAIN = "gain"
    TIME_CONSTANT = "time constant"
    DEAD_TIME = "dead time"
    LOAD = "load"
    SELF_REGULATION = "self-regulation"
    PUSH = "push"
    SPAN = "sensor gain"
    OFFSET = "sensor offset"
    SENSOR_NOISE = "sensor noise"
    LOAD_NOISE = "load noise"
    STUCK = "stuck sensor"


OF_ACTIONS = (Kind.GAIN, Kind.TIME_CONSTANT, Kind.DEAD_TIME, Kind.LOAD)
LEVELS = (Kind.LOAD, Kind.PUSH, Kind.OFFSET)


class Cause(NamedTuple):
    """A change at one action or reading, or at every action if `index` is None, from a row on."""

    kind: Kind
    index: int | None  # type: ignore[assignment]
    onset: int = 0
    # Of added dead time.
    steps: int = 1


class Signatures:
    """The standardized errors that one unit of each change would leave in these logs.

    `spread` holds the standard deviations of the fitted logs' readings, then of their actions.
    """

    def __init__(self, logs: OneStep, standard: Standardizer, spread: Array) -> None:
        self.logs, self.standard, self.spread = logs, standard, spread
        self.d, self.p = logs.readings.shape[1], logs.actions.shape[1]
        self.readings = np.where(np.isnan(logs.readings), logs.forecast, logs.readings)
        self.actions, self.rows = np.nan_to_num(logs.actions), np.arange(len(logs.actions))
        A = logs.plants.without_drift.A[0, 0]
        poles = np.linalg.eigvals(A)
        self.leaks, self.pole = 1 - np.diag(A), poles[np.abs(poles).argmax()]

    def causes(self) -> list[Cause]:
        """Each change, as if it had been there from the first row. The more common come first."""
        d, p, logs = self.d, self.p, self.logs
        lagging = not self.pole.imag and 0.3 < self.pole.real < 1
        counts = {
            Kind.GAIN: p,
            Kind.LOAD: p,
            Kind.PUSH: d * (d > p),
            Kind.OFFSET: d,
            # With one reading, its gain is the plant's.
            Kind.SPAN: d * (d > 1),
            Kind.TIME_CONSTANT: p * lagging,
            Kind.SELF_REGULATION: d * (not logs.plants.filter and logs.plants.lags == 1),
            Kind.DEAD_TIME: p,
        }
        each = [Cause(kind, k) for kind, count in counts.items() for k in range(count)]
        return [Cause(Kind.GAIN, None)] * (p > 1) + each

    def __call__(self, cause: Cause) -> Array:
        (kind, index, onset, _), d, p = cause, self.d, self.p
        added, which = np.zeros((len(self.rows), p + 2 * d)), [index or 0]
        which = list(range(p)) if index is None else which
        first = 0 if kind in OF_ACTIONS else p + d * (kind in (Kind.SPAN, Kind.OFFSET))
        added[onset:, first + np.array(which)] = self._signal(cause, which)[onset:]
        errors = self.logs.errors_from(added)
        if kind is Kind.SPAN:
            # A row's own noise must stay out of its signature.
            errors[onset:, which] -= (self.readings - self.logs.forecast)[onset:, which]
        return self.standard(errors)

    def level(self, cause: Cause) -> Array:
        """The mean, from the onset on, of each action or reading that a gain multiplies."""
        values = self.logs.actions if cause.kind in OF_ACTIONS else self.readings
        if self.logs.plants.variation:
            # Its gains vary about zero, and that is where their change must be measured from.
            return np.zeros(values.shape[1])
        used = values[cause.onset :][np.isfinite(values[cause.onset :]).all(axis=1)]
        return np.asarray(used.sum(axis=0) / max(len(used), 1))

    def smallest(self, cause: Cause) -> float:
        """The least size that matters."""
        k = cause.index or 0
        leak = max(abs(self.leaks[min(k, self.d - 1)]), 0.02)
        match cause.kind:
            case Kind.LOAD:
                return float(MATERIAL * self.spread[self.d + k])
            case Kind.OFFSET:
                return float(MATERIAL * self.spread[k])
            case Kind.PUSH:
                return float(MATERIAL * self.spread[k] * max(1 - abs(self.pole), 0.02))
            case Kind.SELF_REGULATION:
                return float(2 * MATERIAL * leak)
            case Kind.DEAD_TIME:
                return 0.5
        return MATERIAL

    def _signal(self, cause: Cause, which: list[int]) -> Array:
        place = self.logs.place
        if cause.kind in LEVELS:
            return np.ones((len(place), 1))
        values = (self.actions if cause.kind in OF_ACTIONS else self.readings)[:, which]
        if cause.kind is Kind.DEAD_TIME:
            return values[self.rows - np.minimum(place, cause.steps)] - values
        if cause.kind is Kind.TIME_CONSTANT:
            pole, first = self.pole.real, self.rows - place
            lagged = signal.lfilter([0, 1 - pole], [1, -pole], values, axis=0)
            # Each segment starts at rest.
            return np.asarray(lagged - values - (lagged - values)[first] * pole ** place[:, None])
        # About its mean, since what a gain does to the level cannot be told from a load.
        return values - self.level(cause)[which]
