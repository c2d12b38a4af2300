"""The bias of slow modes, which a record of finite length makes look faster than they are."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from lqinfer.control.linalg import pole_sizes
from lqinfer.models.hidden_state.barrier import filter_matrix
from lqinfer.models.hidden_state.form import basis, transformed
from lqinfer.models.hidden_state.optimize import LikelihoodFit
from lqinfer.models.hidden_state.signals import Series
from lqinfer.support.tall import centered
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
    states = centered(fit.filtered.x.compress(warm, axis=0))[0]
    inputs = head.signals.u.compress(warm, axis=0)
    length = n_rows if head.episode[0] == head.episode[-1] else np.mean(2 * head.age + 1)
    with suppress(np.linalg.LinAlgError):
        gram = states.T @ states
        roots, modes = np.linalg.eig(A + B @ np.linalg.solve(gram, states.T @ inputs).T)
        roots = roots / np.maximum(1, np.abs(roots) / (1 - 0.5 / length))
        ratios = np.concatenate([roots[None], roots[None] ** 2, roots[:, None] * roots])
        sums = (1 - (1 - ratios ** round(length)) / (length * (1 - ratios))) / (1 - ratios)
        terms = sums[0] + roots * sums[1] + roots @ sums[2:]
        # That holds only for modes that far outlast the filter's own memory.
        forgetting = max(1 - float(pole_sizes(filter_matrix(system)).max()), 1e-9)
        slowness = (1 - np.maximum(1 - np.abs(roots), 3 / length) / forgetting).clip(min=0) ** 2
        summed = (modes * terms * slowness @ np.linalg.inv(modes)).real
        change = np.linalg.solve(gram * n_rows / len(states), summed @ L @ S @ L.T).T
        d, dynamics = len(S), slice(form.parts["B" if form.white_sensors else "L"].stop)
        moved = system._replace(A=A + change)
        if len(A) > d:
            moved = transformed(moved, basis(moved.A, np.eye(d, len(A)), form.indices))
        # White sensors' own parameters stay as they are, and need not be solved for.
        plain = replace(form, white_sensors=False)
        bias[dynamics] = fit.theta[dynamics] - plain.parameters(moved)[dynamics]
    return bias if np.isfinite(bias).all() else np.nan_to_num(bias)
