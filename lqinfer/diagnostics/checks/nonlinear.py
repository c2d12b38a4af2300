"""Actuators that clip, sensors that saturate, and other bends in the plant."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from lqinfer.compiled.screening import POWER_LIMIT
from lqinfer.diagnostics.case import Case, Detection
from lqinfer.diagnostics.excerpt import Excerpt
from lqinfer.diagnostics.innovations import Innovations, powers
from lqinfer.diagnostics.sharing import shared_variance
from lqinfer.exceptions import Evidence, Finding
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
        bent, foreseen = layout.regressor_powers, layout.powers[:, c : c + d]
        lags, each = bent.shape[1], np.arange(c + d)
        features = np.zeros((layout.width, 2, c + d))
        # A state bends the next step, and an input every step that it reaches.
        weights = np.hstack([np.eye(lags, 1).repeat(d, axis=1), case.profiles[:lags, d:]])
        # A bent sensor distorts the readings that a step starts from, and the one it ends in.
        own_slopes = np.einsum("kjj->kj", fit.slopes[1:].reshape(-1, c, d)[:lags, :d])
        for power in range(2):
            features[bent[power], power, each[:c]] = weights
            features[bent[power, :, :d], power, each[c:]] = -own_slopes
            features[foreseen[power], power, each[c:]] = 1
        # Limits are more often on both sides than on one.
        shares = np.repeat([0.6, 1.4], c + d)[:, None]
        levels = case.levels(_ALPHA, np.tile(each % c, 2)) * shares

        def own(k: int) -> Array:
            return np.append(bent[:, :, k], foreseen[:, k : k + 1])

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
        limits = _clipping(case, k) if d <= k < d + case.p else None
        finding = _finding(case, k, j, limits, _bend(case, k, j))
        large = explained > _TOLERATED_SHARE * fit.n
        return Detection(finding, np.inf if large else shift, explained)


class FilteredNonlinearity:
    """The same on a model's innovations: a bend in an input, in the plant, or in a sensor."""

    def examine(self, case: Case) -> Detection | None:
        own, d = case.innovations, case.d
        assert own
        c, n = len(own.scale), len(own.A)
        # A sensor's bend is in the next reading too, but only what is foreseen of that may be used.
        foreseen, read = powers(own.foreseen), powers(own.z[:, :d])
        units = np.append(own.scale[:d], own.scale[:d])
        by_reading, by_state = np.hstack([np.eye(d)] * 2), np.hstack([np.eye(n, d)] * 2)
        signals = np.hstack([foreseen - read, powers(own.z[:, d:]), foreseen])
        into = np.hstack(
            [np.hstack([own.L] * 2) * units, own.effects, own.effects, by_state * units]
        )
        features = own.driving(signals, into)
        features[..., : 2 * d] += own.misreading(foreseen, by_reading * units)
        columns = np.array([*range(d)] * 2 + [*range(d, c)] * 2 + [*range(d)] * 2)
        # Limits are more often on both sides than on one.
        kinds = (0.3, d), (0.5, c - d), (0.2, d)
        shares = np.array([part * of / k for of, k in kinds for part in [0.3] * k + [0.7] * k])
        scores = own.scores(features)
        excess = np.abs(scores) / -special.ndtri(_ALPHA / case.looks * shares / 2)
        errors = np.where(own.used, np.abs(own.white), np.nan)
        if excess.max() > 1:
            suspects = np.unique(columns[excess > 1]).tolist()
        else:
            flatter = np.flatnonzero(scores[d : 2 * d] < special.ndtri(_ALPHA_FLATTER)).tolist()
            before = own.earlier(1, own.z)[:, d:]
            suspects = [
                j
                for j in flatter
                if _quieter(case, own.foreseen[:, j], errors[:, j], before, own.rows)
            ]
        if not suspects:
            return None
        explained, k = max((own.explained(features[..., columns == k]), k) for k in suspects)
        j = k if k < d else int(np.abs(own.impulses[:, k - d] / own.scale[:d]).argmax())
        limits = None
        if d <= k < d + case.p:
            limits = _filtered_clipping(own, k, features[..., columns == k])
        finding = _finding(case, k, j, limits, _filtered_bend(case, own, k, j))
        return Detection(finding, np.inf, explained)


def _finding(case: Case, k: int, j: int, limits: Array | None, evidence: Evidence) -> Finding:
    column, state = case.names.columns[k], case.names.states[j]
    problem = f"The plant is nonlinear in {column!r}: its effect on {state!r} is not a line"
    advice = (
        f"The gains are for an average slope. Fit only data from a narrower range of "
        f"{column!r}, near the target, or transform the column so that the plant is linear."
    )
    if limits is not None:
        texts = [
            to_within(x, 3 * case.layout.scale[k]) if np.isfinite(x) else "None" for x in limits
        ]
        ends, bounds = [text for text in texts if text != "None"], ", ".join(texts)
        problem += f", but flattens at about {' and '.join(ends)}, as when an actuator clips"
        advice = (
            "If it does clip there, log the action that was applied, or clip the column with "
            f"numpy.clip(u, {bounds}). If not, fit a narrower range of it, near the target."
        )
    return NONLINEARITY(f"{problem}.", advice, evidence)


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
        bends = (column / max(np.abs(column).max(), 1e-300))[:, None] ** np.arange(2, 6)
        basis = np.linalg.qr(sample.left(bends, core)[0])[0]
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
    inputs = table[:, 1 + case.d : 1 + len(layout.center)]
    for j in flatter:
        foreseen = table[:, : len(layout.core)] @ case.fit.slopes[:, j]
        sizes = np.abs(table[:, layout.targets[j]] - foreseen)
        if _quieter(case, foreseen, sizes, inputs, case.sample.rows[case.sample.ends]):
            return int(j)
    return None


def _quieter(case: Case, foreseen: Array, sizes: Array, inputs: Array, rows: Excerpt) -> bool:
    """Whether errors shrink far from the middle. Sizes and not squares, as tails may be heavy."""
    # Noise may grow with the inputs, and under feedback they go with the states.
    known = ~np.isnan(sizes)
    others = np.column_stack([np.ones(len(sizes)), inputs, np.abs(inputs), inputs**2])[known]
    both = np.column_stack([np.minimum(foreseen**2, POWER_LIMIT**2), sizes])[known]
    far, sizes = (both - others @ least_squares(others, both)).T
    shared = shared_variance(far * sizes, far**2, rows[np.flatnonzero(known)])
    spread = max(np.sum((far * sizes) ** 2), far @ far * sizes.var(), float(shared))
    limit = special.ndtri(_ALPHA_QUIETER / (case.d * case.looks))
    return bool(far @ sizes < np.sqrt(spread) * limit)


def _clipping(case: Case, k: int) -> Array | None:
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

    smooth = sample.left(target, np.append(layout.core, layout.regressor_powers[:, :, k]))[0]
    bar = (smooth @ smooth) * (1 + (6 * len(own) - 2) / len(target))
    limits = _best_limits(action, misfits, bar)
    return None if limits is None else layout.center[k] + layout.scale[k] * limits


def _filtered_clipping(own: Innovations, k: int, bends: Array) -> Array | None:
    action, effect, errors = own.z[:, [k]], own.effects[:, [k - own.d]], own.errors.ravel()

    def misfits(low: Array | float, high: Array | float) -> Array:
        lost = action - np.clip(action, low, high)
        left = own.left(own.driving(lost, effect.repeat(lost.shape[1], axis=1)))
        left = left.reshape(len(errors), -1)
        return np.asarray(errors @ errors - (errors @ left) ** 2 / ((left**2).sum(axis=0) + 1e-300))

    limits = _best_limits(action[:, 0], misfits, errors @ errors - own.explained(bends))
    return None if limits is None else own.center[k] + own.scale[k] * limits


def _best_limits(action: Array, misfits: Callable[..., Array], bar: float) -> Array | None:
    """The limits with the least of `misfits(low, high)`, if that is within the bar."""
    limits = [-np.inf, np.inf]
    for side, points in [(1, 12), (0, 12), (1, 40), (0, 40)]:
        knots = np.linspace(np.median(action), action.max() if side else action.min(), points)
        bounds = (limits[0], knots) if side else (knots, limits[1])
        errors = misfits(*bounds)
        clear = errors[-1] - errors.min() > 6 * errors.min() / len(action)
        limits[side] = knots[errors.argmin()] if clear else (np.inf if side else -np.inf)
    return None if np.isinf(limits).all() or misfits(*limits)[0] > bar else np.array(limits)


def _bend(case: Case, k: int, j: int) -> Evidence:
    """The column's effect on the state in bins, beside the fitted line."""
    sample, layout = case.sample, case.layout
    leading = 1 + k + len(layout.center) * int(case.profiles[:, k].argmax()) * (k >= case.d)
    column, errors = sample.table[:, leading], sample.residuals[:, j] * layout.scale[j]
    slope = case.fit.slopes[leading, j] * layout.scale[j] / layout.scale[k]
    return _binned(case, k, j, layout.center[k] + layout.scale[k] * column, errors, slope)


def _filtered_bend(case: Case, own: Innovations, k: int, j: int) -> Evidence:
    """The errors against a reading as foreseen, or an input at the lag where it shows most."""
    errors, used = own.white @ own.root[j], own.used[:, j]
    if k < own.d:
        column, slope = own.foreseen[:, k], 1.0
    else:
        lagged = (own.earlier(back, own.z)[:, k] for back in range(1, len(own.A) + 1))
        column = max(lagged, key=lambda z: np.square(errors @ powers(z[:, None])).sum())
        slope = own.impulses[j, k - own.d]
    return _binned(case, k, j, own.center[k] + own.scale[k] * column[used], errors[used], slope)


def _binned(case: Case, k: int, j: int, column: Array, errors: Array, slope: float) -> Evidence:
    low, high = np.quantile(column, [0.005, 0.995])
    edges = np.linspace(low, high, _BINS)
    bins = np.unique(np.searchsorted(edges, column), return_inverse=True)[1]
    counts = np.bincount(bins)
    middles, means = (np.bincount(bins, values) / counts for values in (column, errors))
    line = slope * (middles - np.median(column))
    margin, name = 2 * errors.std() / np.sqrt(counts), case.names.columns[k]
    return Evidence(
        f"The effect of {name} on {case.names.states[j]}",
        name,
        "effect on the next step",
        middles,
        line + means,
        marked=np.abs(means) > margin,
        expected=line,
        margin=margin,
        joined=True,
    )
