"""The public model, and the state of its stream."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace

from sklearn.base import BaseEstimator

from lqinfer.bootstrap.scheme import Bootstrap
from lqinfer.data.rows import Names
from lqinfer.data.trajectories import Trajectories
from lqinfer.models.ensemble import PlantEnsemble
from lqinfer.models.least_squares.model import LeastSquares
from lqinfer.models.least_squares.stream import LeastSquaresState
from lqinfer.models.random_coefficients.both_kinds import within_episodes
from lqinfer.models.random_coefficients.misfit import first_state_findings, misfit_findings
from lqinfer.models.random_coefficients.plants import varied_plants
from lqinfer.models.random_coefficients.stream import VariationStream
from lqinfer.support.execution import current
from lqinfer.support.storable import storable
from lqinfer.support.validation import one_of

# Their covariance has half the square of this many entries, and its information the square of that.
_MOST_COEFFICIENTS = 64


@storable("random_coefficients.state")
@dataclass(frozen=True)
class RandomState:
    """Least squares runs alongside, for the first states and the checks of excitation."""

    plain: LeastSquaresState
    varied: VariationStream


@storable("random_coefficients", "per", "unit")
class RandomCoefficients(BaseEstimator):
    """Dynamics whose A, B and intercept vary at random, to be fitted to the logs.

    The gains are those with the least expected cost over that variation, and every cost is such an
    expectation. The readings must be exact and hold the whole state.

    Parameters
    ----------
    per : "step" or "episode"
        "step" draws the coefficients anew at each step, as for returns or market impact. "episode"
        gives each episode its own, as for patients or machines, independent of its first state.
    unit : "auto", "group", "episode" or int
        What shares one bootstrap weight, as in `LeastSquares`. Blocks are only for "step".

    See Also
    --------
    AutoModel : Chooses this model where the logs call for it.

    References
    ----------
    Gravell, Mohajerin Esfahani and Summers (2021). Learning optimal controllers for linear systems
    with multiplicative noise via policy gradient. IEEE Transactions on Automatic Control 66(11).

    Laird and Ware (1982). Random-effects models for longitudinal data. Biometrics 38(4).

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> held, returns = rng.normal(0, 5, (500, 10, 1)), rng.normal(0.08, 0.16, (500, 10, 1))
    >>> gains = held * returns + rng.normal(0, 0.05, (500, 10, 1))
    >>> trades = lq.Trajectories(np.insert(gains, 0, -1, axis=1).cumsum(axis=1), held)
    >>> cost = lq.QuadraticCost(Q=1, R=0.002, horizon=10)
    >>> oracle = lq.ExactOracle(cost, lq.RandomCoefficients(per="step"))
    >>> lq.BootstrapPGEstimator(oracle, random_state=0).fit(trades).gain_[0].round(1)
    array([[2.5]])
    """

    def __init__(self, per: str, unit: str | int = "auto") -> None:
        self.per = per
        self.unit = unit

    def init(self, data: Trajectories, bootstrap: Bootstrap) -> RandomState:
        """See `Model.init`."""
        one_of(self.per, "per", ("step", "episode"))
        varied = self._stream(data._names, bootstrap)
        return RandomState(self._plain(data._grouped).init(data, bootstrap), varied)

    def update(self, state: RandomState, data: Trajectories) -> RandomState:
        """See `Model.update`."""
        plain, varied = state.plain, state.varied
        stream = self._plain(data._grouped)._stream(plain)
        for piece, continues in data._pieces():
            plain = stream.absorb(plain, piece, continues, current().n_jobs)
            varied = varied.absorbed(piece, continues)
        return RandomState(plain, varied)

    def plants(self, state: RandomState) -> PlantEnsemble:
        """See `Model.plants`."""
        tail = state.varied.tail
        if tail is not None and self.per == "episode":
            # First, since it names the true cause where there are too few episodes.
            _ = state.varied.completed
        grouped = tail is None or tail.group is not None
        plants = self._plants(state.varied, self._plain(grouped).plants(state.plain))
        return replace(plants, findings=[*plants.findings, *misfit_findings(state.varied)])

    def _plants(self, stream: VariationStream, plain: PlantEnsemble) -> PlantEnsemble:
        plants = varied_plants(stream, plain)
        model = copy.copy(self).set_params(unit=plants.resampling.unit)
        seen = within_episodes(stream, plants.B[0])
        findings = [*plants.findings, *first_state_findings(stream)]
        return replace(plants, model=model, variation_seen=seen, findings=findings)

    def _plain(self, grouped: bool) -> LeastSquares:
        whole = self.per == "episode" and self.unit == "auto" and not grouped
        return LeastSquares(unit="episode" if whole else self.unit)

    def _stream(self, names: Names, bootstrap: Bootstrap) -> VariationStream:
        if self.per == "episode" and not isinstance(self.unit, str):
            raise ValueError(
                f'unit={self.unit!r} cannot apply with per="episode", where the steps of an '
                "episode share its coefficients. Leave unit at 'auto'"
            )
        d, p = len(names.states), len(names.actions)
        if (count := d * (d + p + 1)) > _MOST_COEFFICIENTS:
            raise ValueError(
                f"{d} states and {p} actions have {count} coefficients, and at most "
                f"{_MOST_COEFFICIENTS} may vary. Fit the part of the plant that varies"
            )
        bootstrap._check_size(bootstrap.horizon or 1, p, d, 6 * count**2)
        return VariationStream(names, self.per, self.unit, bootstrap)
