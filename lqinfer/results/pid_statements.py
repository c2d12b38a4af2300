"""A tuned PID."""

from __future__ import annotations

from collections.abc import Mapping

from lqinfer.controllers.controller import Controller
from lqinfer.controllers.pid.tuning import ALPHA, SOME_ARE_LOST, tuned_pid
from lqinfer.controllers.safeguards import safeguarded
from lqinfer.exceptions import IdentificationWarning, warn
from lqinfer.laws.limits import Limits, RateLimits
from lqinfer.results.assessment import doubts_about
from lqinfer.results.base import BaseStatements
from lqinfer.results.intervals import announced


class PIDStatements(BaseStatements):
    def pid(
        self,
        *,
        derivative: bool = False,
        pairs: Mapping[str, str] | None = None,
        limits: Limits = None,
        rate_limits: RateLimits = None,
    ) -> Controller:
        """PI or PID loops, tuned on the cost over the plants that the logs cannot rule out.

        They minimize a geometric mean of three costs: that of a step in each set point, which
        counts for half; that of a step in each action's load; and that of the logged noise. As far
        as the plant allows, the disk margin is kept at 0.5 or more on the fitted plant, and at
        twice what a yes needs on the others.

        Parameters
        ----------
        derivative : bool
            Add a derivative term on the reading, filtered over td / 10.
        pairs : mapping, optional
            From each action to its reading. An action that is left out stays at the cost's
            `u_target`. By default the relative gain array chooses among the readings that Q weighs.
        limits, rate_limits
            As in `controller`. They do not change the gains.

        Returns
        -------
        Controller
            Its `parameters` are `kp`, `ti` and `td` of the ISA form, with times in the logs' units,
            and 95% intervals for the settings that are best on the true plant. Print it for the
            parallel form too. A `report` on it adds what the full controller would save.

        See Also
        --------
        PID : The equation, and the loops that run today.
        assess : Whether to switch it on.

        Examples
        --------
        >>> controller = est.pid(limits=(-4, 4))
        >>> controller.parameters["estimate"].sel(parameter="kp").shape
        (2,)
        """
        fit = self._ensemble
        spec = tuned_pid(fit, derivative, pairs, limits)
        controller = Controller(safeguarded(fit, spec, rate_limits))
        announced(fit, ALPHA / 2)
        for finding in doubts_about(fit, controller):
            finding.warn()
        if spec.tuning_failed:
            advice = "assess(controller) says which are lost, and gives the next step."
            warn(f"{SOME_ARE_LOST} {advice}", IdentificationWarning)
        return controller
