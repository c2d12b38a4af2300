"""The fit's plants as an experiment meets them: under any gain, from its start."""

from __future__ import annotations

import numpy as np

from lqinfer.analysis.excitation import ExcitedLoop, excited_loops
from lqinfer.analysis.loops import ClosedLoops
from lqinfer.analysis.plants import sensed
from lqinfer.control.dynamics import Plants
from lqinfer.control.filter import KalmanFilter
from lqinfer.control.policy import Randomness
from lqinfer.controllers.feedback import Feedback, compose
from lqinfer.controllers.observers import Observer, last_reading, observer_of
from lqinfer.experiments.start import InitialCondition
from lqinfer.laws.linear import LawMatrices
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.support.types import Array

_REPLICAS = 40


def loops_of(fit: FittedPolicies, gain: Array, start: InitialCondition) -> list[ExcitedLoop]:
    """The fitted plant's loop, then some replicas'.

    `gain` (stages, p, d or n) acts on the raw readings, or on the state as the fit estimates it.
    With a filter the loop's state is [x + M e, e, the filter's own x].
    """
    some, n, d = fit.converged[: 1 + _REPLICAS], fit.n_states, fit.n_logged_states

    def widened(values: Array) -> Array:
        return fit.resampling.widened(values[some])

    plants, noisy = Plants(*map(widened, fit.plants)), fit.filter
    noisy = noisy and KalmanFilter(*map(widened, noisy))
    first = Randomness(start.mean[None], start.cov[None], fit.randomness.noise[:1])
    # Without a filter, past values are known as well as the readings are.
    met = sensed(plants, first, noisy, d if noisy else n)
    mean, cov, noise = met.randomness.take(0)
    if noisy:
        gains = noisy.predictor_gain[:1], noisy.correction_gain[0]
        law = _under_gain(observer_of(plants.take([0]), *gains, np.ones(d)), gain)
        # The filter has been running, so it starts from the plant's own predicted state.
        mean, cov = np.append(mean, start.mean), np.pad(cov, (0, n))
        cov[:n, -n:] = cov[-n:, :n] = cov[-n:, -n:] = start.cov
        noise = np.pad(noise, [(0, 0), (0, n), (0, n)])
    else:
        whole = np.pad(gain, [(0, 0), (0, 0), (0, n - gain.shape[-1])])
        law = _under_gain(last_reading(n, gain.shape[1]), whole).pruned()
    return excited_loops(ClosedLoops.as_designed(met, law), Randomness(mean, cov, noise), d)


def _under_gain(observer: Observer, gain: Array) -> LawMatrices:
    """The observer runs even if the gain is on the readings, as what is learned depends on it."""
    (n, d), (stages, p, width) = observer.correction.shape, gain.shape
    on_state = np.zeros((stages, p, n)) if width == d else gain
    settings = np.zeros((stages, p, observer.drift.shape[-1] + d))
    law = compose(observer, Feedback(on_state, settings), stages == 1)
    if width == d:
        law.act[..., n : n + d] = -gain
    return law
