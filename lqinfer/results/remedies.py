"""A controller on the plants that a fit's logs allow, and the step that would earn it a yes."""

from __future__ import annotations

import math
from functools import cached_property, partial

import numpy as np

from lqinfer.analysis.loops import ClosedLoops
from lqinfer.analysis.plausible.family import Source
from lqinfer.analysis.plausible.plants import plausible_plants
from lqinfer.analysis.robustness import FamilyLoops, Robustness
from lqinfer.controllers.cautious import Detuning
from lqinfer.controllers.design import spec_of
from lqinfer.controllers.pid.comparison import shares_saved_overall
from lqinfer.exceptions import Trait
from lqinfer.laws.linear import ObserverLaw
from lqinfer.laws.spec import ControllerSpec
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.oracles.on_plants import PoliciesOnPlants
from lqinfer.results.tables import number, time_in_words
from lqinfer.support.types import Array

_GAIN_FACTORS = (0.7, 0.5, 0.3, 0.2, 0.1, 1.5, 2.0)
# Nobody will log this many times what they have.
_HOPELESS = 100


class Remedies:
    """`designed` is the `spec` of a `Controller`, if its law is the fit's own."""

    def __init__(
        self,
        fit: PoliciesOnPlants,
        loops: ClosedLoops,
        spec: ControllerSpec | None,
        stability: dict[str, Array],
        baseline: ClosedLoops | None = None,
    ) -> None:
        self.fit, self.stability, self.is_tuned = fit, stability, bool(spec and spec.n_tuned)
        own = spec and isinstance(spec.law, ObserverLaw) and spec.parameters is None
        self.designed = spec if own else None
        self.limits, self.baseline = loops.limits, baseline
        self.robustness: Robustness | None = None
        self.families: list[FamilyLoops] = []
        if isinstance(fit, FittedPolicies) and not fit.time_varying:
            self.robustness = Robustness(plausible_plants(fit, loops.limits), loops.matrices)
            self.families = [self.robustness.on(f) for f in self.robustness.plants.judging]

    @property
    def unstructured(self) -> FamilyLoops | None:
        return next((f for f in self.families if f.family.source is Source.UNSTRUCTURED), None)

    @property
    def too_few_rows(self) -> bool:
        if not self.robustness or self.unstructured:
            return False
        return (
            self.robustness.plants.rows is not None
            and not self.robustness.plants.takes_entries_as_given
        )

    def saving_with_steps(self) -> Array | None:
        """The share of the baseline's cost that is saved once steps count too, on each plant.

        Integral action is there for steps of the target and the load, which a long run at one
        target leaves out. None unless both laws have it.
        """
        now, other = self.robustness, self.baseline
        if not (now and now.integrates and other and isinstance(self.fit, FittedPolicies)):
            return None
        if not Robustness(now.plants, other.matrices).integrates:
            return None
        return shares_saved_overall(self.fit, now.law, other.matrices)

    def for_doubt(self) -> str:
        if step := self._one_way or self._gentler or self._refit:
            return step
        if self.robustness and self.robustness.own_slack > 1.2:
            return self.experiment()
        return self.for_an_unstable_loop()

    def for_straying(self, advice: str) -> str:
        """A gentler design is tried against the logged range too, and a lower gain is not."""
        fit = self.fit
        if fit.logged_range is not None:
            logged = fit.logged_range[:, fit.n_logged_states :].T
            for name, (low, high), ends in zip(
                fit.names.actions, logged, self.limits.T, strict=False
            ):
                if ends[1] < low or ends[0] > high:
                    return f"Check the limits of {name!r}: it was logged from {low:g} to {high:g}."
        if self.designed:
            return self._gentler or advice
        fails = any(loops.slack < 1 for loops in self.families)
        return (
            f"{self._gentler} If it still leaves the logged range: {advice}"
            if fails and self._gentler
            else advice
        )

    def for_variation(self) -> str:
        narrower = (
            "No gentler tuning covers all of that. Fit a log of only the range, or the period, in "
            "which the controller is to work."
        )
        return self._one_way or self._gentler or self._refit or narrower

    def for_hunting(self) -> str:
        assert self.robustness
        name = self.fit.names.actions[self.robustness.hunts[0][0].action]
        instead = ", or do without integral action" * self.robustness.integrates
        return (
            self._gentler or f"Repair the actuator of {name!r}, or give it a positioner{instead}."
        )

    def for_no_tuning(self) -> str:
        if self.robustness and self.robustness.hunts:
            return self.for_hunting()
        if step := self._one_way or self._refit:
            return step
        failed = {loops.family.source for loops in self.families if loops.slack < 1}
        return self.for_variation() if failed == {Source.LOCAL} else self.experiment()

    def for_an_unstable_loop(self) -> str:
        if gentler := self._gentler:
            return gentler
        if not (self.designed or self.is_tuned):
            return (
                "Check its sign and its units, or tune one with pid() or controller(cautious=True)."
            )
        if self.designed and self.fit.cost.horizon:
            return "A short horizon leaves an unstable plant to itself: refit with horizon=None."
        if self.robustness and not self.is_tuned:
            return "Use controller(cautious=True), which searches for a tuning with more margin."
        if self.robustness:
            return self.experiment()
        return "Raise R (tolerate smaller moves), or slow the integral action."

    def for_saving(self, saving: Array) -> str:
        if not np.isfinite(saving[1]):
            return self.for_doubt()
        if not (saving[0] > 0 and self.robustness):
            return "Keep the baseline: on the fitted plant, it does as well under this cost."
        factor = ((saving[0] - saving[1]) / saving[0] * 1.5) ** 2 - 1
        if factor > _HOPELESS:
            return "Keep the baseline: any saving is too small for logs like these to show."
        steps = _rounded_up(factor * self.robustness.plants.n_logged)
        return (
            f"Log about {self.duration(steps)} more in the same way, and add them with partial_fit."
        )

    def experiment(self) -> str:
        assert self.robustness
        plan = self.robustness.experiment()
        names = zip(self.fit.names.actions, plan.sizes, strict=True)
        moves = ", ".join(f"{size:.2g} to {name!r}" for name, size in names)
        return (
            f"Log about {self.duration(_rounded_up(plan.steps))} more while you add plus or minus "
            f"{moves}, changing the sign at random about every {self.duration(plan.hold)}, "
            "and refit."
        )

    def duration(self, steps: float) -> str:
        words = f"{steps:,.0f} step{'s' * (round(steps) != 1)}"
        time = steps * (period := self.fit.period or 1)
        if self.fit.period_in_seconds:
            return f"{words} ({time_in_words(time, 3)})"
        return words if period == 1 else f"{words} ({number(time)} in the logs' unit of time)"

    @property
    def _one_way(self) -> str | None:
        if not self.robustness:
            return None
        for curve in (plants := self.robustness.plants).curves:
            if curve.reverses(plants.limits[:, curve.action]):
                (low, high), name = curve.one_way, self.fit.names.actions[curve.action]
                return (
                    f"The effect of {name!r} stops or reverses, which no tuning can cover. Give "
                    f"limits that keep it between {low:.3g} and {high:.3g}, and fit a log of "
                    "that range."
                )
        return None

    @property
    def _refit(self) -> str | None:
        """More rows do not help a model without a filter whose errors are not white."""
        if not isinstance(self.fit, FittedPolicies) or self.fit.filter:
            return None
        found = (f for f in self.fit.all_findings if Trait.COLORED in f.traits)
        return next((finding.advice for finding in found), None)

    @cached_property
    def _gentler(self) -> str | None:
        """A setting that was tried on these plants, and passed."""
        fit, spec, now = self.fit, self.designed, self.robustness
        if not (now and isinstance(fit, FittedPolicies)) or (spec and self.is_tuned):
            return None
        if spec:
            make = partial(spec_of, fit, spec.limits, now.integrates, now.law.time_invariant)
            if found := Detuning(fit, make, spec.limits).any_gentler():
                return (
                    "Add cautious=True to the call of controller(). It finds a gentler tuning that "
                    f"passes, as does one with {found.tuning}."
                )
            return None
        for factor in _GAIN_FACTORS:
            if now.scaled(factor).slack(now.plants.tuning, enough=1.5) > 1.5:
                return (
                    f"Multiply its gain by {factor}, with any ti and td unchanged: it then passes."
                )
        return None


def _rounded_up(count: float) -> int:
    """To two figures."""
    unit = 10 ** max(math.floor(math.log10(max(count, 1))) - 1, 1)
    return int(math.ceil(count / unit) * unit)
