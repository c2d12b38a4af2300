"""Step rules."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from lqinfer._checks import Array, is_auto, positive, whole_number


class PolynomialDecay(BaseEstimator):
    """Steps c l^-a, for l = 1, 2, ...

    Parameters
    ----------
    c : float
        The first step.
    a : float in [0.5, 1)
    delay : float
        Slows the decay, to c (1 + (l - 1) / delay)^-a.
    """

    def __init__(self, c: float, a: float, delay: float = 1.0) -> None:
        self.c = c
        self.a = a
        self.delay = delay

    def sizes(self, steps: Array) -> Array:
        """The sizes of the given steps, which count from 1."""
        if not 0.5 <= positive(self.a, "a") < 1:
            raise ValueError(f"a must lie in [0.5, 1) for the average to converge; got {self.a}")
        return positive(self.c, "c") * (1 + (steps - 1) / positive(self.delay, "delay")) ** -self.a


class LineSearch(BaseEstimator):
    """The step that minimizes the local quadratic model, halved until the cost does not rise.

    Parameters
    ----------
    max_trials : int
        Sizes to try before giving up the step. From costs alone, each spends a batch of rollouts.
    """

    def __init__(self, max_trials: int = 6) -> None:
        self.max_trials = max_trials

    def search(self, size: float, improves: Callable[[float], bool]) -> float:
        for _ in range(whole_number(self.max_trials, "max_trials")):
            if size > 0 and improves(size):
                return size
            size /= 2
        return 0.0


def check_step(step: Any) -> None:
    if isinstance(step, LineSearch):
        step.search(0.0, bool)
    elif hasattr(step, "sizes") and not isinstance(step, type):
        step.sizes(np.ones(1))
    elif not is_auto(step):
        raise ValueError(
            f"step must be 'auto', PolynomialDecay(c, a) or LineSearch(); got {step!r}"
        )
