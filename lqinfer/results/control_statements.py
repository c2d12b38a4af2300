"""Controllers, how they would do, and the experiment to run next."""

from __future__ import annotations

from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from lqinfer.controllers.controller import Controller
from lqinfer.controllers.design import design
from lqinfer.controllers.given import spec_of_law
from lqinfer.controllers.safeguards import safeguarded
from lqinfer.laws.limits import Limits, RateLimits
from lqinfer.laws.pid import PID
from lqinfer.laws.protocol import ControlLaw
from lqinfer.results.assessment import assessment, doubts_about, simulation
from lqinfer.results.base import BaseStatements
from lqinfer.results.closed_loop import AnyController
from lqinfer.results.experiment import StateLimits, experiment
from lqinfer.results.intervals import announced
from lqinfer.results.labels import (
    Point,
)
from lqinfer.support.types import Seed


class ControlStatements(BaseStatements):
    def controller(
        self,
        *,
        limits: Limits = None,
        rate_limits: RateLimits = None,
        integral: bool | float = False,
        cautious: bool = False,
        receding: bool = False,
        law: ControlLaw[Any] | PID | None = None,
    ) -> Controller:
        """The policy as a controller that runs from raw readings.

        Parameters
        ----------
        limits : (low, high), optional
            Of the actions. Each is a number, one for each action, or None for no limit.
        rate_limits : number, array (p,) or mapping, optional
            The largest change of each action in one step.
        integral : bool or float
            Hold the readings that Q weighs at their target, whatever constant load the model
            misses. A number in (0, 1] is the share of that load to learn at each step.
        cautious : bool
            Tune over all the plants that the logs allow, and detune until the loop has room on
            each. Printing the controller shows what that cost. It warns if nothing passes.
        receding : bool
            With a finite horizon, apply the first stage's law for ever.
        law : ControlLaw, optional
            Your own, to run in place of the policy. Its reference is the cost's `x_target`.

        Returns
        -------
        Controller

        See Also
        --------
        assess : How it would do.
        Controller : The equations that it runs.

        Examples
        --------
        >>> est.controller(limits=(-1, 1)).step([5, 2, 8, 5]).tolist()
        [1.0, -1.0]
        """
        if law is None:
            spec = design(self._ensemble, limits, integral, cautious, receding)
        elif integral or cautious or receding:
            raise ValueError("integral, cautious and receding shape the fit's own law, not law=")
        else:
            spec = spec_of_law(self._ensemble, law, limits)
        controller = Controller(safeguarded(self._ensemble, spec, rate_limits))
        for finding in doubts_about(self._ensemble, controller):
            finding.warn()
        return controller

    def assess(
        self,
        controller: AnyController,
        baseline: AnyController | None = None,
        initial_state: Point | None = None,
        steps: int | None = None,
        alpha: float = 0.05,
    ) -> xr.Dataset:
        """Intervals for how a controller would do, with its limits and filter, and a verdict.

        Parameters
        ----------
        controller, baseline : Controller, ControlLaw, gain or discrete python-control system
            `baseline` is what runs today. A gain K means u = u_target - K (x - x_target). A system
            is given the error, target - reading, unless its inputs are named after the readings.
            If only one of the two has limits or rate limits, they hold for the other too.
        initial_state : array, optional
            Readings at which the plant is at rest, or a whole state. By default, states like the
            logged first ones.
        steps : int, optional
            Total the cost over this many steps, up to a million. By default it is over the horizon,
            and with `horizon=None` and no discount it is per step in the long run.
        alpha : float
            The miss rate.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper` over `quantity`: "cost", "saving" (with a baseline),
            "spectral_radius", "disk_margin", "gain_margin", "gain_margin_down", "phase_margin"
            (degrees), "delay_margin" (steps), "overshoot" and "offset" (in the readings' units),
            "settling_time" (steps) and "time_at_limit". `stabilized` is the share of replica plants
            that the loop leaves stable. The attributes `verdict` ("yes", "not yet" or "no") and
            `reasons` say whether to switch it on: whether it works on every plant that the logs
            cannot rule out. The last reason for "not yet" is the step that would change it.
            The overshoot is that of the reading `moved`, which starts `move` from its target. In
            the long run, cost and saving are for the loop at rest at its target, under noise.
            Where the plant varies, the radius is as in `stability`, and variation per episode adds
            the quantity "population_stabilized".

        See Also
        --------
        controller : Makes one.
        simulate : The run itself.

        Examples
        --------
        >>> found = est.assess(est.controller(limits=(-4, 4)), baseline=0.1)
        >>> bool(found["lower"].sel(quantity="saving") > 0)
        True
        """
        found = assessment(self._ensemble, controller, baseline, initial_state, steps, alpha)
        announced(self._ensemble)
        for finding in found.findings:
            finding.warn()
        return found.table

    def simulate(
        self,
        controller: AnyController,
        steps: int,
        initial_state: Point | None = None,
        alpha: float = 0.05,
        *,
        noise: bool = True,
    ) -> xr.Dataset:
        """The readings and the actions under a controller, with its limits applied.

        Parameters
        ----------
        controller, initial_state, alpha
            As in `assess`.
        steps : int
            Up to a million.
        noise : bool
            Whether the band is for one noisy run of the true plant, or for its run without noise.

        Returns
        -------
        Dataset
            Over (t, signal), where the signals are the logged states and then the actions:
            `estimate`, the fitted plant's run without noise; `lower` and `upper`; and `target`.

        See Also
        --------
        assess : Costs and margins.
        plot_closed_loop : Draws this.

        Examples
        --------
        >>> run = est.simulate(est.controller(limits=(-1, 1)), 10)
        >>> float(run["lower"].sel(signal="u1").min())
        -1.0
        """
        return simulation(announced(self._ensemble), controller, steps, initial_state, alpha, noise)

    def next_experiment(
        self,
        steps: int,
        limits: Limits | float,
        initial_state: Point | None = None,
        *,
        state_limits: StateLimits = None,
        gain: ArrayLike | None = "auto",
        episode_length: int | None = None,
        alpha: float = 0.05,
        random_state: Seed = 0,
    ) -> xr.Dataset:
        """The actions to log next that most reduce the expected excess cost.

        That is trace(H F^-1) / 2, where H is the cost's curvature in the model's parameters and F
        the information about them after the experiment.

        Parameters
        ----------
        steps : int
        limits : (low, high) or number
            Of the actions: each end is a number or one for each action. One number means plus or
            minus that.
        initial_state : array, optional
            Readings at which the plant is at rest, or a whole state. By default the experiment
            carries on where a single record ended, or else starts as the logged episodes did.
        state_limits : (low, high) or dict from a state's name to that, optional
            The predicted readings stay within these, and as far as possible so does their band.
        gain : "auto", None or array
            Feedback that runs during the experiment, on the readings or on the whole state. "auto"
            finds one if the plant would otherwise run away or wander off.
        episode_length : int, optional
            Split the steps into episodes of this length, each from the start. Time-varying
            dynamics are split at their horizon by default.
        alpha : float
            The miss rate of the band.
        random_state : int or NumPy generator
            For the search's starting signals.

        Returns
        -------
        Dataset
            `actions` over (t, action), to be applied as u = actions[t] - `gain` x. The gain is zero
            for a stable plant, and `total_actions` is u as predicted. `excess_cost_now` and
            `excess_cost_after` are expected values, and `reduction` is the share removed. `states`,
            with the band `lower` and `upper`, are the readings expected before each action.

        See Also
        --------
        excess_cost : The same loss, as the replicas measure it now.

        Examples
        --------
        >>> plan = est.next_experiment(200, limits=(-2, 2))
        >>> plan["actions"].shape, bool(plan["reduction"] > 0.3)
        ((200, 2), True)
        """
        options = state_limits, gain, episode_length, alpha, random_state
        return experiment(self._ensemble, steps, limits, initial_state, *options)
