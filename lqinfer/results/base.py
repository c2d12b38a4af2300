"""What every group of statements starts from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from inspect import isfunction

import xarray as xr

from lqinfer.bootstrap.sample import ReplicaSample
from lqinfer.inference.intervals import IntervalMethod, Method, Quantile, interval_method
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.results.intervals import for_entries, labeled_interval, look_at
from lqinfer.results.labels import (
    Coords,
)


def _warning_once(method: Callable[..., object]) -> Callable[..., object]:
    @wraps(method)
    def statement(self: BaseStatements, /, *args: object, **kwargs: object) -> object:
        with self._ensemble.warned.once():
            return method(self, *args, **kwargs)

    return statement


@dataclass(frozen=True, eq=False, repr=False)
class BaseStatements:
    """The policies of one fit, and its default interval method."""

    _ensemble: PolicyEnsemble
    _default: str | IntervalMethod = "quantile"

    def __init_subclass__(cls) -> None:
        """No public method gives a warning that its fit has given before."""
        for name, method in list(vars(cls).items()):
            if isfunction(method) and not name.startswith("_"):
                setattr(cls, name, _warning_once(method))

    def _method(self, method: Method) -> IntervalMethod:
        """The default's settings are for the gains, and this is for any other quantity."""
        if method is None:
            return for_entries(interval_method(self._default), None)
        return interval_method(method)

    def _for_tests(self, method: Method = None) -> IntervalMethod:
        """The interval that a test of one value inverts. A default for all entries is not one."""
        chosen = self._method(method)
        chosen = Quantile() if method is None and hasattr(chosen, "_covers") else chosen
        return look_at(chosen, self._ensemble) or chosen

    def _interval(
        self,
        sample: ReplicaSample,
        coords: Coords,
        alpha: float,
        method: Method,
        alternative: str = "two-sided",
    ) -> xr.Dataset:
        return labeled_interval(
            self._ensemble, sample, coords, alpha, self._method(method), alternative
        )
