"""Actuators that clip, sensors that saturate, and other bends in the plant."""

from __future__ import annotations

import numpy as np

from lqinfer.exceptions import Evidence, Finding, ModelWarning
from lqinfer.models.checks.case import Case, Verdict
from lqinfer.support.types import Array

_ALPHA = 0.012
# A bend that explains this share of the residuals matters, even if it leaves the slopes alone.
_TOLERATED_SHARE = 0.02
_BINS = 24


class Nonlinearity:
    """The square or the cube of a logged column explains the residuals."""

    def examine(self, case: Case) -> Verdict | None:
        fit, d, c = case.fit, case.d, len(case.layout.center)
        powers, foreseen = case.layout.powers[:, :c], case.layout.powers[:, c:]
        # A bent sensor distorts both the reading that a step starts from and the one it ends in.
        own_slopes = np.tile(np.diag(fit.slopes[1 : 1 + d]), 2)
        sensors = case.unit(foreseen.ravel()) - case.unit(powers[:, :d].ravel()) * own_slopes
        features = np.hstack([case.unit(powers.ravel()), sensors])
        columns = np.r_[np.tile(np.arange(c), 2), np.tile(np.arange(d), 2)]
        # Limits are more often on both sides than on one.
        weights = np.r_[np.repeat([0.6, 1.4], c), np.repeat([0.6, 1.4], d)]
        levels = case.levels(_ALPHA, columns) * weights[:, None]
        if case.significant(fit, features, case.outputs, levels) is None:
            return None
        own = [np.append(powers[:, k], foreseen[:, k : k + 1]) for k in range(c)]
        k = int(np.argmax([fit.explained(group) for group in own]))
        j = int(np.square(fit.scores(case.unit(own[k]), np.eye(d))).sum(axis=0).argmax())
        explained = fit.explained(case.layout.powers.ravel())
        shift = float((np.abs(case.shift_with(fit, own[k])) / fit.errors)[1:].max())
        column, state = case.names.columns[k], case.names.states[j]
        problem = f"The plant is nonlinear in {column!r}: its effect on {state!r} is not a line"
        advice = (
            f"The gains are for an average slope. Fit only data from a narrower range of "
            f"{column!r}, near the target, or transform the column so that the plant is linear."
        )
        if case.d <= k < case.d + case.p and (limits := _clipping(case, k, j)):
            low, high = limits
            ends = [f"{limit:.3g}" for limit in limits if np.isfinite(limit)]
            problem += f", but stops at about {' and '.join(ends)}, as when an actuator clips"
            bounds = ", ".join(f"{x:.3g}" if np.isfinite(x) else "None" for x in (low, high))
            advice = (
                "Log the action that was applied, not the command: clip the column, as with "
                f"numpy.clip(u, {bounds})."
            )
        finding = Finding("nonlinearity", ModelWarning, f"{problem}.", advice, _bend(case, k, j))
        large = explained > _TOLERATED_SHARE * fit.n
        return Verdict(finding, np.inf if large else shift, explained)


def _clipping(case: Case, k: int, j: int) -> tuple[float, float] | None:
    """The limits of an action, if clipping it fits about as well as any smooth bend."""
    closeup, layout = case.closeup, case.layout
    action, others = closeup.table[:, 1 + k], np.delete(layout.core, 1 + k)
    target = closeup.left(closeup.table[:, layout.targets] @ case.outputs[:, k], others)[0]

    def misfits(candidates: Array) -> Array:
        left = closeup.left(candidates, others)[0]
        return target @ target - (target @ left) ** 2 / ((left**2).sum(axis=0) + 1e-300)

    limits = [-np.inf, np.inf]
    for side, points in [(1, 12), (0, 12), (1, 40), (0, 40)]:
        knots = np.linspace(np.median(action), action.max() if side else action.min(), points)
        bounds = (limits[0], knots) if side else (knots, limits[1])
        errors = misfits(np.clip(action[:, None], *bounds))
        clear = errors[-1] - errors.min() > 6 * errors.min() / len(target)
        limits[side] = knots[errors.argmin()] if clear else (np.inf if side else -np.inf)
    clipped = misfits(np.clip(action[:, None], limits[0], limits[1]))[0]
    smooth = closeup.left(target, np.append(layout.core, layout.powers[:, k]))[0]
    if np.isinf(limits).all() or clipped > (smooth @ smooth) * (1 + 4 / len(target)):
        return None
    low, high = layout.center[k] + layout.scale[k] * np.array(limits)
    return float(low), float(high)


def _bend(case: Case, k: int, j: int) -> Evidence:
    """The column's effect on the state in bins, beside the fitted line."""
    closeup, layout = case.closeup, case.layout
    column, errors = closeup.table[:, 1 + k], closeup.residuals[:, j] * layout.scale[j]
    low, high = np.quantile(column, [0.005, 0.995])
    edges = np.linspace(low, high, _BINS)
    bins = np.unique(np.searchsorted(edges, column), return_inverse=True)[1]
    counts = np.bincount(bins)
    middles, means = (np.bincount(bins, values) / counts for values in (column, errors))
    line = case.fit.slopes[1 + k, j] * middles * layout.scale[j]
    margin, name = 2 * errors.std() / np.sqrt(counts), case.names.columns[k]
    return Evidence(
        f"The effect of {name} on {case.names.states[j]}",
        name,
        "effect on the next step",
        layout.center[k] + layout.scale[k] * middles,
        line + means,
        marked=np.abs(means) > margin,
        expected=line,
        margin=margin,
        joined=True,
    )
