"""A least-squares fit's sums of products, as the planning of an experiment needs them."""

from __future__ import annotations

import numpy as np

from lqinfer.control.linalg import square_root
from lqinfer.models.forgetting import Forgetting
from lqinfer.models.information import Equations
from lqinfer.models.least_squares.plants import FittedModel


def equations_of(fit: FittedModel) -> list[Equations]:
    """Disturbances, past ones too, are taken to stay at their logged mean."""
    found, inputs = [], sum(fit.plants.B.shape[-2:])
    newest = 1.0
    if fit.half_life:
        step, oldest = Forgetting(fit.half_life).weight(np.array([1, fit.unit_sizes.total]))
        newest = (1 + step) / (1 + oldest)
    for t, regression in enumerate(fit.regressions):
        basis, (q, d) = regression.basis, regression.fitted.shape
        regressors = np.eye(inputs + 1, q)
        regressors[-1, inputs:] = np.tile(fit.disturbance_mean, fit.design.disturbance_lags)
        regressors[-1] -= basis.shift[:q]
        coordinates = np.column_stack(
            [np.eye(inputs + 1)[-1], regressors @ basis.transform[:q, :q]]
        )
        for own, whitening in regression.groups:
            noise = np.eye(d)[:, own] @ square_root(regression.noise[0][np.ix_(own, own)])
            stage = t if len(fit.regressions) > 1 else None
            if whitening.size:
                found.append(
                    Equations(coordinates @ whitening, noise, stage, fit.half_life, newest)
                )
    return found
