"""The fitted plant: its coefficients, its responses, and how well it forecasts."""

from __future__ import annotations

import xarray as xr

from lqinfer.bootstrap.sample import ReplicaSample
from lqinfer.control.dynamics import LinearDynamics
from lqinfer.data.trajectories import Trajectories, require_trajectories
from lqinfer.inference.intervals import Method
from lqinfer.results.base import BaseStatements
from lqinfer.results.derived import (
    PlantFunction,
    dynamics_intervals,
    spectral_radii,
    statistic_sample,
)
from lqinfer.results.intervals import numbered
from lqinfer.results.validation import score, step_responses, validation


class PlantStatements(BaseStatements):
    @property
    def dynamics(self) -> LinearDynamics:
        """A copy of the fitted model, or of the known one."""
        return self._ensemble.dynamics()

    @property
    def model(self) -> object:
        """The model in use, with all of its choices made, so that another fit can take it."""
        return self._ensemble.model()

    def dynamics_interval(self, alpha: float = 0.05, method: Method = None) -> xr.Dataset:
        """Intervals for the fitted [A, B, intercept, E] over (next_state, input).

        The inputs are the states, the actions, "(intercept)" and the disturbances. Time-varying
        dynamics add the dimension t.

        Parameters
        ----------
        alpha, method
            As in `conf_int`.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper` over (next_state, input).

        See Also
        --------
        step_response : Does not depend on the choice of states.

        Examples
        --------
        >>> est.dynamics_interval()["upper"].shape
        (4, 7)
        """
        return dynamics_intervals(self._ensemble, alpha, self._method(method))

    def stability(self, alpha: float = 0.05, method: Method = None) -> xr.Dataset:
        """Will the gain stabilize the true plant, if K[0] is applied at every step?

        Parameters
        ----------
        alpha, method
            As in `conf_int`.

        Returns
        -------
        Dataset
            An interval for the spectral radius of the closed loop, and `stabilized`, the share of
            replica plants for which it is below 1. With `RandomCoefficients` per step, the radius
            is that in mean square. Per episode, 99% of the population stay under it, and
            `population_stabilized` is the share that stay under 1.

        See Also
        --------
        assess : Margins, for any controller.

        Examples
        --------
        >>> float(est.stability()["stabilized"])
        1.0
        """
        return spectral_radii(self._ensemble, alpha, self._method(method))

    def validate(
        self,
        data: Trajectories,
        warm_up: int | str = "auto",
        steps: int | str | None = "auto",
        alpha: float = 0.05,
    ) -> xr.Dataset:
        """Is the model any good? Run it on logged actions, and compare with the readings.

        Parameters
        ----------
        data : Trajectories
            Best if the fit has not seen them. A gap in time or in the inputs starts a new stretch.
        warm_up : "auto" or int
            The rows read at the start of each stretch. "auto" is a fifth of it, and at most 50.
        steps : "auto", int or None
            Forecast this far ahead throughout, or with None run on the actions alone. "auto" runs
            on the actions alone, unless the plant may be unstable and the model expects that run
            to miss by more than the readings' spread. It then takes the longest of 10, 5, 2 and 1
            steps at which the model expects to miss by at most half of the spread.
        alpha : float
            The miss rate of the bands, which allow for noise and for the model's uncertainty.

        Returns
        -------
        Dataset
            Over state: `fit`, which is 100 (1 - norm(error) / norm(observed - its mean)), and the
            bands' `coverage`. Over (row, state): `observed`, `forecast`, `lower` and `upper`. The
            attribute `held_out` is 0 if these rows repeat the first ones fitted. `steps` is 0 for
            a run on the actions alone, and `note` says why if "auto" chose otherwise.

        See Also
        --------
        plot_validation, score

        Examples
        --------
        >>> found = est.validate(system.sample(200, random_state=1))
        >>> bool((found["coverage"] > 0.9).all())
        True
        """
        return validation(self._ensemble, require_trajectories(data), warm_up, steps, alpha)

    def score(self, data: Trajectories, y: None = None) -> float:
        """The mean `fit` of `validate`, for scikit-learn's searches.

        Parameters
        ----------
        data : Trajectories
        y : None

        Returns
        -------
        float
            100 is perfect, and 0 no better than the readings' mean. A model that `validate` does
            not run on the actions alone scores its fit one step ahead, less 100: it ranks below
            any that simulates the logs, and fairly among its like.

        See Also
        --------
        validate

        Examples
        --------
        >>> 0 < est.score(system.sample(20, random_state=1)) < 100
        True
        """
        return score(self._ensemble, require_trajectories(data))

    def step_response(self, steps: int, alpha: float = 0.05, method: Method = None) -> xr.Dataset:
        """How the logged states move after a unit step in each action.

        Parameters
        ----------
        steps : int
        alpha, method
            As in `conf_int`.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper` over (t, state, action), for t from 1 to `steps`.

        See Also
        --------
        plot_step_response
        simulate : Under a controller.

        Examples
        --------
        >>> est.step_response(30)["upper"].shape
        (30, 4, 2)
        """
        return step_responses(self._ensemble, steps, alpha, self._method(method))

    def statistic(self, f: PlantFunction) -> Statistic:
        """Any function of a plant and its optimal policy, at the estimate and at each replica.

        Parameters
        ----------
        f : callable
            `f(plant, policy)` returns a number or an array, and should be smooth. `plant` has `A`,
            `B` and the rest of `dynamics_`, or is None for a fit without a model. `policy` has
            `gain` (T, p, d) and `feedforward` (T, p).

        Returns
        -------
        ReplicaSample
            With `estimate`, `std_err` and `conf_int(alpha, method, alternative)`.

        See Also
        --------
        function_interval : For a function of the gains alone.

        Examples
        --------
        >>> loop = est.statistic(lambda plant, policy: plant.A - plant.B @ policy.gain[0])
        >>> list(loop.conf_int())
        ['estimate', 'lower', 'upper']
        """
        return Statistic(statistic_sample(self._ensemble, f), self)


class Statistic(ReplicaSample):
    """The sample of a user's function, which can state its own interval."""

    _results: BaseStatements

    def __init__(self, sample: ReplicaSample, results: BaseStatements) -> None:
        vars(self).update(vars(sample), _results=results)

    def conf_int(
        self, alpha: float = 0.05, method: Method = None, alternative: str = "two-sided"
    ) -> xr.Dataset:
        """`estimate`, `lower` and `upper`; the arguments are those of `Results.conf_int`."""
        return self._results._interval(
            self, numbered(self.estimate.shape), alpha, method, alternative
        )
