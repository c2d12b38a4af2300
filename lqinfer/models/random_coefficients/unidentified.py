"""Variation per step that the logs can neither show nor rule out.

It shows as errors that grow with an action's square. Where that square hardly moves, as between +a
and -a, the variation passes for noise, which unlike it would not grow with larger actions.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lqinfer.control.linalg import STABLE_BELOW, spectral_radius, unit_diagonal
from lqinfer.control.mean_square import radii_of_channels
from lqinfer.exceptions import Finding
from lqinfer.models.ensemble import PlantEnsemble
from lqinfer.support.finding_kinds import UNIDENTIFIED_VARIATION
from lqinfer.support.types import Array

# The standard deviation of an action's square, over its mean, below which it has about one size.
# Three equal levels about zero give 0.7, and a normal action 1.4.
_ONE_SIZE = 0.45
# In deviance: the errors are twenty times as likely to be noise.
_CLEAR_LEAD = 6.0
_NEARLY_ALL = 0.9


class PossibleSpread(NamedTuple):
    """An action's logged `size`, and the largest `share` by which its `effect` may vary.

    That effect leaves out any equation that holds exactly.
    """

    action: int
    size: float
    share: float
    effect: Array

    def upsets(self, closed: Array, actions: Array) -> bool:
        """Whether one stable loop, whose state gives these `actions`, is not so in mean square."""
        plain, j = spectral_radius(closed[None]), [self.action]
        if not plain[0] < STABLE_BELOW:
            return False
        effect = self.share * self.effect[None, :, None]
        return bool(radii_of_channels(closed[None], effect, actions[None, j], plain)[0] >= 1)

    def finding(self, names: tuple[str, ...]) -> Finding:
        name = names[self.action]
        problem = (
            f"{name!r} was logged at about one size, {self.size:.3g}, so the logs cannot tell "
            "noise from an effect that varies at each step, as a return does, by up to "
            f"{self.share:.0%}. The model takes it for noise. If it is not, the gains are far too "
            "high, and this loop is unstable in mean square."
        )
        advice = f"Log {name!r} at several sizes, 0 among them, and fit all the logs together."
        return UNIDENTIFIED_VARIATION(problem, advice)


def of_one_size(actions: Array) -> Array:
    """For each column, which may have gaps."""
    squares = np.square(actions.T, order="C")
    count = (~np.isnan(squares)).sum(axis=1)
    squares[np.isnan(squares)] = 0
    return np.asarray(
        count * np.vecdot(squares, squares) < (1 + _ONE_SIZE**2) * squares.sum(axis=1) ** 2
    )


def possible_spreads(
    values: Array, ends: Array, d: int, plants: PlantEnsemble
) -> list[PossibleSpread]:
    """`values` are logged rows with d exact readings, and transitions end at the rows `ends`."""
    A, B, drift = (matrix[0, 0, :d] for matrix in plants.batch)
    actions, found = values[ends - 1, d : d + B.shape[1]], []
    for j in np.flatnonzero(of_one_size(actions)).tolist():
        squares = actions[:, j] ** 2
        noise, scale = unit_diagonal(plants.randomness.noise[0, 0, :d, :d])
        along = np.linalg.pinv(noise, 1e-9, hermitian=True) @ (B[:, j] / scale)
        foreseen = values[ends - 1] @ np.hstack([A[:, :d], B, drift[:, 1:]]).T
        errors = (values[ends, :d] - foreseen) @ (along / scale)
        if not (variance := errors.var()) > 0:
            continue
        # Against errors that nearly all come from variation, and so shrink with the action.
        shape = 1 + _NEARLY_ALL * (squares / squares.mean() - 1)
        lead = (errors - errors.mean()) ** 2 @ (1 / shape - 1) / variance + np.log(shape).sum()
        if lead < _CLEAR_LEAD:
            size = float(np.sqrt(squares.mean()))
            share = np.sqrt(variance) / (size * along @ (B[:, j] / scale))
            found.append(PossibleSpread(j, size, float(share), scale * (noise @ along)))
    return found
