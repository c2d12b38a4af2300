"""The bias of slow modes, which a record of finite length makes look faster than they are."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from lqinfer.control.linalg import pole_sizes
from lqinfer.models.hidden_state.barrier import filter_matrix
from lqinfer.models.hidden_state.form import basis, transformed
from lqinfer.models.hidden_state.optimize import LikelihoodFit
from lqinfer.models.hidden_state.signals import Series
from lqinfer.support.tall import column_means
from lqinfer.support.types import Array


def slow_mode_bias(fit: LikelihoodFit, head: Series, n_rows: int) -> Array:
    """The bias of the parameters, from their `fit` to the first rows.

    Along a slow mode the filter's lag matters little, and the fit is in effect a regression of the
    predicted state on its last value. So Pope's (1990) formula applies, under the feedback that
    the logs ran with, and with its series cut at the length of an episode.
    """
    form, system, bias = fit.form, fit.system, np.zeros(fit.form.size)
    if form.drifting:
        # The drift takes up the slowest motion, and the bias with it.
        return bias
    A, B, L, S, _, _ = system
    warm = head.warmth >= form.memory
    states, inputs = fit.filtered.x.compress(warm, axis=0), head.signals.u.compress(warm, axis=0)
    states -= column_means(states)
    length = n_rows if head.episode[0] == head.episode[-1] else np.mean(2 * head.age + 1)
    with suppress(np.linalg.LinAlgError):
        gram = states.T @ states
        roots, modes = np.linalg.eig(A + B @ np.linalg.solve(gram, states.T @ inputs).T)
        roots = roots / np.maximum(1, np.abs(roots) / (1 - 0.5 / length))

        def series(ratio: Array) -> Array:
            gap = 1 - ratio
            return np.asarray((1 - (1 - ratio ** round(length)) / (length * gap)) / gap)

        terms = series(roots) + roots * series(roots**2) + series(np.outer(roots, roots)) @ roots
        # That holds only for modes that far outlast the filter's own memory.
        forgetting = max(1 - float(pole_sizes(filter_matrix(system)).max()), 1e-9)
        slowness = (1 - np.maximum(1 - np.abs(roots), 3 / length) / forgetting).clip(min=0) ** 2
        summed = (modes * terms * slowness @ np.linalg.inv(modes)).real
        change = np.linalg.solve(gram * n_rows / len(states), summed @ L @ S @ L.T).T
        d, dynamics = len(S), slice(form.parts["B" if form.white_sensors else "L"].stop)
        moved = transformed(
            system._replace(A=A + change), basis(A + change, np.eye(d, len(A)), form.indices)
        )
        bias[dynamics] = (fit.theta - form.parameters(moved))[dynamics]
    return np.nan_to_num(bias)
