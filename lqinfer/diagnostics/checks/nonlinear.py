"""Actuators that clip, sensors that saturate, and other bends in the plant."""

from __future__ import annotations

import numpy as np
from scipy import special

from lqinfer.compiled.screening import POWER_LIMIT
from lqinfer.diagnostics.case import Case, Detection
from lqinfer.exceptions import Evidence
from lqinfer.models.gram import least_squares
from lqinfer.support.finding_kinds import NONLINEARITY
from lqinfer.support.types import Array
from lqinfer.support.validation import to_within

_ALPHA = 0.012
# For the two marks of a sensor that saturates, which chance would give independently.
_ALPHA_FLATTER, _ALPHA_QUIETER = 0.06, 0.03
# A bend that explains this share of the residuals matters, even if it leaves the slopes alone.
_TOLERATED_SHARE = 0.02
_WHOLE_SHARE = 0.9
_BINS = 24


class Nonlinearity:
    """The square or the cube of a logged column explains the residuals."""

    def examine(self, case: Case) -> Detection | None:
        fit, d, c = case.fit, case.d, len(case.layout.center)
        layout = case.layout
        powers, foreseen = layout.regressor_powers, layout.powers[:, c : c + d]
        lags, each = powers.shape[1], np.arange(c + d)
        features = np.zeros((layout.width, 2, c + d))
        # A state bends the next step, and an input every step that it reaches.
        weights = np.hstack([np.eye(lags, 1).repeat(d, axis=1), case.profiles[:lags, d:]])
        # A bent sensor distorts the readings that a step starts from, and the one it ends in.
        own_slopes = np.einsum("kjj->kj", fit.slopes[1:].reshape(-1, c, d)[:lags, :d])
        for power in range(2):
            features[powers[power], power, each[:c]] = weights
            features[powers[power, :, :d], power, each[c:]] = -own_slopes
            features[foreseen[power], power, each[c:]] = 1
        # Limits are more often on both sides than on one.
        shares = np.repeat([0.6, 1.4], c + d)[:, None]
        levels = case.levels(_ALPHA, np.tile(each % c, 2)) * shares

        def own(k: int) -> Array:
            return np.append(powers[:, :, k], foreseen[:, k : k + 1])

        if case.significant(fit, features.reshape(layout.width, -1), case.outputs, levels):
            k = int(np.argmax([fit.explained(own(k)) for k in range(c)]))
        elif (sensor := _saturating(case, features[:, 1, c:])) is not None:
            k = sensor
        else:
            return None
        if (only := _only_cause(case)) is not None:
            k, explained = only, np.inf
        else:
            explained = max(fit.explained(layout.powers.ravel()), fit.explained(own(k)))
        j = int(np.square(fit.scores(case.unit(own(k)), np.eye(d))).sum(axis=0).argmax())
        shift = float((np.abs(case.shift_with(fit, own(k))) / fit.errors)[1:].max())
        column, state = case.names.columns[k], case.names.states[j]
        problem = f"The plant is nonlinear in {column!r}: its effect on {state!r} is not a line"
        advice = (
            f"The gains are for an average slope. Fit only data from a narrower range of "
            f"{column!r}, near the target, or transform the column so that the plant is linear."
        )
        if case.d <= k < case.d + case.p and (limits := _clipping(case, k, j)):
            texts = [
                to_within(x, 3 * layout.scale[k]) if np.isfinite(x) else "None" for x in limits
            ]
            ends, bounds = [text for text in texts if text != "None"], ", ".join(texts)
            problem += f", but stops at about {' and '.join(ends)}, as when an actuator clips"
            advice = (
                "Log the action that was applied, not the command: clip the column, as with "
                f"numpy.clip(u, {bounds})."
            )
        finding = NONLINEARITY(f"{problem}.", advice, _bend(case, k, j))
        large = explained > _TOLERATED_SHARE * fit.n
        return Detection(finding, np.inf if large else shift, explained, of_input=k >= d)


def _only_cause(case: Case) -> int | None:
    """A column whose smooth bend leaves next to nothing of the residuals, as in a simulation.

    Such residuals follow the state, so older rows foretell them almost as well as the bend does.
    """
    sample, core = case.sample, case.layout.core
    errors = sample.residuals[:, case.fit.noisy]
    if len(errors) < 10 * (len(core) + 4):
        return None
    shares = []
    for column in sample.table[:, core[1 : 1 + len(case.layout.center)]].T:
        powers = (column / max(np.abs(column).max(), 1e-300))[:, None] ** np.arange(2, 6)
        basis = np.linalg.qr(sample.left(powers, core)[0])[0]
        shares.append(np.square(basis.T @ errors).sum() / np.square(errors).sum())
    return int(np.argmax(shares)) if max(shares) > _WHOLE_SHARE else None


def _saturating(case: Case, cubes: Array) -> int | None:
    """A state whose response flattens far from the middle, and whose noise shrinks there too."""
    scores = np.diag(case.fit.scores(cubes, np.eye(case.d)))
    flatter = np.flatnonzero(scores < special.ndtri(_ALPHA_FLATTER)).tolist()
    if not flatter or len(case.sample.ends) < 30:
        return None
    layout = case.layout
    table = layout.regression(case.sample.z, case.sample.ends)
    # Noise may grow with the inputs, and under feedback they go with the states.
    inputs = table[:, 1 + case.d : 1 + len(layout.center)].T
    others = np.vstack([table[:, 0], inputs, np.abs(inputs), inputs**2]).T
    for j in flatter:
        foreseen = table[:, : len(layout.core)] @ case.fit.slopes[:, j]
        # Sizes and not squares, since the tails may be heavy.
        sizes = np.abs(table[:, layout.targets[j]] - foreseen)
        both = np.column_stack([np.minimum(foreseen**2, POWER_LIMIT**2), sizes])
        far, sizes = (both - others @ least_squares(others, both)).T
        spread = max(np.sum((far * sizes) ** 2), far @ far * sizes.var())
        if far @ sizes < np.sqrt(spread) * special.ndtri(_ALPHA_QUIETER / (case.d * case.looks)):
            return int(j)
    return None


def _clipping(case: Case, k: int, j: int) -> tuple[float, float] | None:
    """The limits of an action, if clipping it fits about as well as any smooth bend."""
    sample, layout = case.sample, case.layout
    own = layout.core[1 + k :: len(layout.center)]
    past, others = sample.table[:, own], np.delete(layout.core, own)
    action = past[:, 0]
    target = sample.left(sample.table[:, layout.targets] @ case.outputs[:, k], others)[0]

    def misfits(low: Array | float, high: Array | float) -> Array:
        clipped = (np.clip(values[:, None], low, high) for values in past.T)
        candidates = np.asarray(sum(map(np.multiply, case.profiles[:, k], clipped)))
        left = sample.left(candidates, others)[0]
        return target @ target - (target @ left) ** 2 / ((left**2).sum(axis=0) + 1e-300)

    limits = [-np.inf, np.inf]
    for side, points in [(1, 12), (0, 12), (1, 40), (0, 40)]:
        knots = np.linspace(np.median(action), action.max() if side else action.min(), points)
        bounds = (limits[0], knots) if side else (knots, limits[1])
        errors = misfits(*bounds)
        clear = errors[-1] - errors.min() > 6 * errors.min() / len(target)
        limits[side] = knots[errors.argmin()] if clear else (np.inf if side else -np.inf)
    clipped = misfits(*limits)[0]
    powers = layout.regressor_powers[:, :, k]
    smooth = sample.left(target, np.append(layout.core, powers))[0]
    if np.isinf(limits).all() or clipped > (smooth @ smooth) * (
        1 + (6 * len(own) - 2) / len(target)
    ):
        return None
    low, high = layout.center[k] + layout.scale[k] * np.array(limits)
    return float(low), float(high)


def _bend(case: Case, k: int, j: int) -> Evidence:
    """The column's effect on the state in bins, beside the fitted line."""
    sample, layout = case.sample, case.layout
    leading = 1 + k + len(layout.center) * int(case.profiles[:, k].argmax()) * (k >= case.d)
    column, errors = sample.table[:, leading], sample.residuals[:, j] * layout.scale[j]
    low, high = np.quantile(column, [0.005, 0.995])
    edges = np.linspace(low, high, _BINS)
    bins = np.unique(np.searchsorted(edges, column), return_inverse=True)[1]
    counts = np.bincount(bins)
    middles, means = (np.bincount(bins, values) / counts for values in (column, errors))
    line = case.fit.slopes[leading, j] * middles * layout.scale[j]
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
