"""Step rules."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol, TypeGuard

import numpy as np
from sklearn.base import BaseEstimator

from lqinfer.support.storable import storable
from lqinfer.support.types import Array
from lqinfer.support.validation import is_auto, positive, whole_number


class DecayRule(Protocol):
    def sizes(self, steps: Array) -> Array: ...


class SearchRule(Protocol):
    max_trials: int

    def search(self, size: float, improves: Callable[[float], bool]) -> float: ...


def searches(rule: object) -> TypeGuard[SearchRule]:
    return hasattr(rule, "search") and not hasattr(rule, "sizes")


@storable("polynomial_decay", "c", "a", "delay")
class PolynomialDecay(BaseEstimator):
    """Steps c l^-a, for l = 1, 2, ...

    Parameters
    ----------
    c : float
        The first step.
    a : float in [0.5, 1)
    delay : float
        Slows the decay, to c (1 + (l - 1) / delay)^-a.

    See Also
    --------
    LineSearch

    References
    ----------
    Polyak and Juditsky (1992). Acceleration of stochastic approximation by averaging. SIAM
    Journal on Control and Optimization 30(4).

    Examples
    --------
    >>> print(PolynomialDecay(0.1, 0.6))
    PolynomialDecay(c=0.1, a=0.6)
    """

    def __init__(self, c: float, a: float, delay: float = 1.0) -> None:
        self.c = c
        self.a = a
        self.delay = delay

    def sizes(self, steps: Array) -> Array:
        """The sizes of the given steps, which count from 1.

        Parameters
        ----------
        steps : array

        Returns
        -------
        array

        Examples
        --------
        >>> PolynomialDecay(1, 0.5).sizes(np.array([1, 4])).tolist()
        [1.0, 0.5]
        """
        if not 0.5 <= positive(self.a, "a") < 1:
            raise ValueError(f"a must lie in [0.5, 1) for the average to converge; got {self.a}")
        return positive(self.c, "c") * (1 + (steps - 1) / positive(self.delay, "delay")) ** -self.a

    def __str__(self) -> str:
        delay = f", delay={self.delay:.3g}" * int(self.delay != 1)
        return f"{type(self).__name__}(c={self.c:.3g}, a={self.a:.3g}{delay})"


@storable("line_search", "max_trials")
class LineSearch(BaseEstimator):
    """The step that minimizes the local quadratic model, halved until the cost does not rise.

    Parameters
    ----------
    max_trials : int
        Sizes to try before giving up the step. From costs alone, each spends a batch of rollouts.

    See Also
    --------
    PolynomialDecay

    Examples
    --------
    >>> LineSearch(max_trials=3)
    LineSearch(max_trials=3)
    """

    def __init__(self, max_trials: int = 6) -> None:
        self.max_trials = max_trials

    def search(self, size: float, improves: Callable[[float], bool]) -> float:
        """Choose the size of one step.

        Parameters
        ----------
        size : float
            The first to try.
        improves : callable
            Whether a step of a given size keeps the cost from rising.

        Returns
        -------
        float
            0 if no size would do.

        Examples
        --------
        >>> LineSearch().search(1.0, lambda size: size < 0.3)
        0.25
        """
        for _ in range(whole_number(self.max_trials, "max_trials")):
            if size > 0 and improves(size):
                return size
            size /= 2
        return 0.0


def check_step(step: object) -> None:
    if searches(step) and not isinstance(step, type):
        step.search(0.0, bool)
    elif hasattr(step, "sizes") and not isinstance(step, type):
        step.sizes(np.ones(1))
    elif not is_auto(step):
        raise ValueError(
            f"step must be 'auto', PolynomialDecay(c, a) or LineSearch(); got {step!r}"
        )
