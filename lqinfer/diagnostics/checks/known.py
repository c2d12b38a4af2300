"""Entries of A and B that a model was given, and that the log contradicts."""

from __future__ import annotations

import numpy as np
from scipy import special

from lqinfer.diagnostics.case import Case, Detection
from lqinfer.diagnostics.regression import AuxiliaryRegression
from lqinfer.exceptions import Finding
from lqinfer.models.ensemble import PlantEnsemble
from lqinfer.models.gram import ROUNDING
from lqinfer.support.finding_kinds import WRONG_KNOWN_ENTRY
from lqinfer.support.types import Array

_ALPHA = 0.008
# Within this many times 1 / n of a unit root, a state's score has Dickey and Fuller's law,
# whose tail lies further out by about this much.
_NEAR_UNIT_ROOT, _DICKEY_FULLER = 30, 1.2
_REPLICAS_COMPARED = 8


def known_entries(plants: PlantEnsemble, n_readings: int) -> Array | None:
    """The readings' rows of [A, B] where the replicas all agree, and NaN elsewhere; or None."""
    both = np.concatenate([plants.A[:_REPLICAS_COMPARED], plants.B[:_REPLICAS_COMPARED]], axis=-1)
    both = (both[:, 0] if both.ndim == 4 else both)[:, :n_readings]
    fixed = (np.abs(both - both[0]) <= 1e-13 * np.abs(both[0])).all(axis=0)
    return np.where(fixed, both[0], np.nan) if fixed.any() else None


class WrongEntries:
    """Setting one of them free would explain the errors of its equation."""

    def examine(self, case: Case) -> Detection | None:
        if case.known is None or (own := case.own) is None:
            return None
        layout, slopes = case.layout, _in_regression(case, case.known, own)
        given, total = ~np.isnan(slopes), case.statistics.products.total
        if not given.any():
            return None
        source = np.array([layout.linear[k - 1][1] for k in own.regressors[1:]])
        limit = -special.ndtri(_ALPHA / (2 * given.sum() * case.looks))
        limits = limit + _DICKEY_FULLER * (source < case.d) * _near_unit_root(case, own)
        found = []
        for j in np.flatnonzero(given.any(axis=0)).tolist():
            fixed, units = given[:, j], layout.scale[source] / layout.scale[j]
            columns, free = own.regressors[1:][fixed], np.append(0, own.regressors[1:][~fixed])
            # The equation as the model fits it: the target, less what the given entries explain.
            fit = AuxiliaryRegression(total, free, np.append(own.targets[j], columns))
            output = np.append(1, -(slopes[:, j] * units)[fixed])[:, None]
            left = (fit.left[:, fit.targets] @ output)[:, 0]
            if not left[fit.targets] @ output[:, 0] > ROUNDING * fit.size[own.targets[j]]:
                continue
            features, levels = case.unit(columns), 2 * special.ndtr(-limits[fixed, None])
            if worst := case.significant(fit, features, output, levels):
                k, column = np.flatnonzero(fixed)[worst[0]], columns[worst[0]]
                seen = slopes[k, j] + left[column] / fit.left[column, column] / units[k]
                score = abs(fit.scores(features, output)[worst])
                found.append((score, column, j, slopes[k, j], seen))
        return Detection(_finding(case, *max(found)[1:])) if found else None


def _in_regression(case: Case, known: Array, own: AuxiliaryRegression) -> Array:
    """(regressors after the constant, readings), from a state of readings and then past actions."""
    d, p, lags = case.d, case.p, case.structure.lags or 1
    backs = [*range(2, 1 + lags + (case.structure.delay or 0)), 1]
    sources = [(1 + k, j) for k in range(lags) for j in range(d)]
    sources += [(back, d + j) for back in backs for j in range(p)]
    entries, free = dict(zip(sources, known.T, strict=True)), np.full(d, np.nan)
    return np.array([entries.get(case.layout.linear[k - 1], free) for k in own.regressors[1:]])


def _near_unit_root(case: Case, own: AuxiliaryRegression) -> bool:
    lasting = own.slopes[1:].reshape(-1, len(case.layout.center), case.d).sum(axis=0)[: case.d]
    poles = np.linalg.eigvals(np.nan_to_num(lasting))
    return bool(np.abs(poles).max() > 1 - _NEAR_UNIT_ROOT / own.n)


def _finding(case: Case, column: int, j: int, given: float, seen: float) -> Finding:
    back, k = case.layout.linear[column - 1]
    argument = "known_A" if k < case.d or back > 1 + (case.structure.delay or 0) else "known_B"
    name = case.names.columns[k] + f"[t-{back - 1}]" * (back > 1 and argument == "known_A")
    problem = (
        f"The log contradicts {argument}: the effect of {name!r} on {case.names.states[j]!r} is "
        f"given as {given:.4g}, but is about {seen:.4g}. The intervals take it as exact, and the "
        "fitted entries are biased to make up for it."
    )
    advice = f"Check its units and the sample time, or put NaN there in {argument} to fit it."
    return WRONG_KNOWN_ENTRY(problem, advice)
