"""What is said of a loop whose plant varies, and what would make it bear that."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from lqinfer.analysis.variation import bears_variation, failures
from lqinfer.control.varied_stability import meaning
from lqinfer.exceptions import Finding
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.results.remedies import Remedies

_GAIN_FACTORS = (0.7, 0.5, 0.3, 0.2, 0.1)
_AS_LOGGED = 1.05


class VariedCase:
    """`sense` is what "stable" means here, or empty if the plant does not vary."""

    def __init__(self, case: Remedies) -> None:
        fit, self.case = case.fit, case
        self.unfitted = fit.unfitted
        self.sense = " and ".join(
            meaning(kind.per) for kind in (fit.variation, fit.unfitted) if kind
        )

    @property
    def to_blame(self) -> bool:
        """Whether the variation upsets the loop more than doubt about the mean plant does."""
        if not (self.sense and (now := self.case.robustness)):
            return False
        unstable, upset = failures(now.plants.first, now.law)
        return bool(upset[0] or upset.sum() > unstable.sum())

    @property
    def is_rough(self) -> bool:
        """Whether the variation's size is only an estimate beside a model that cannot fit it."""
        return bool(self.unfitted and self.unfitted.obstacle)

    @property
    def unidentified(self) -> Finding | None:
        """If variation that the logs cannot tell from noise would upset the loop."""
        fit, now = self.case.fit, self.case.robustness
        if not (now and isinstance(fit, FittedPolicies)):
            return None
        for spread in fit.possible_spreads:
            # Within its logged size, an action can bring no more noise than was logged.
            free = np.abs(self.case.limits[:, spread.action]).max() > _AS_LOGGED * spread.size
            if free and spread.upsets(now.loop.closed[0], now.loop.action(0)[0, :, :-1]):
                return spread.finding(fit.names.actions)
        return None

    def refit(self) -> str:
        assert self.unfitted
        return f'Refit with RandomCoefficients(per="{self.unfitted.per}"), which allows for that.'

    def remedy(self, otherwise: Callable[[], str]) -> str:
        if not self.to_blame:
            return otherwise()
        if self.unfitted and not self.is_rough:
            return self.refit()
        now = self.case.robustness
        assert now
        for factor in _GAIN_FACTORS:
            if bears_variation(now.plants.first, now.scaled(factor).law):
                if self.case.designed:
                    return (
                        f"Raise R (tolerate smaller moves) until the gain is about {factor} times "
                        "what it is."
                    )
                return f"Multiply its gain by {factor}: it then bears the variation."
        return (
            "No gentler gain bears that variation. Log more, which measures it better, or find "
            "what sets the plants apart and fit each kind on its own."
        )
