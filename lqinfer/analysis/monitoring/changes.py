"""The search for the fewest changes that explain the errors, and for their rivals."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from lqinfer.analysis.monitoring.noise import DECISIVE, noise_ratios, noise_sources
from lqinfer.analysis.monitoring.nonlinearity import nonlinear_errors
from lqinfer.analysis.monitoring.regression import ErrorRegression, Estimate, blocks_of, clusters_of
from lqinfer.analysis.monitoring.signatures import LEVELS, MATERIAL, Cause, Kind, Signatures
from lqinfer.analysis.monitoring.standardizer import Standardizer
from lqinfer.models.forecasts import OneStep

_ONSETS = (0.25, 0.5, 0.75, 0.9)
# The best of all onsets exceeds a critical value about as often as the best of so many apart.
_ONSETS_TRIED = 20
_MOST_CHANGES = 6
_LONGEST_DELAY = 20
# Twice the log odds by which a gain or a load is taken to be likelier than another change, and by
# which a change from the first row on is likelier than one from a given later row.
_COMMON, _FROM_THE_START = 5.0, 10.0
# Of the tests that decide whether the noise is as it was.
_NOISE_LEVEL = 0.01
_SURELY = 0.05
_FEWEST_ROWS, _FEWEST_CLUSTERS = 30, 5


class Change(NamedTuple):
    """`rivals` would explain the logs as well. So would noise of another color, if `by_color`."""

    cause: Cause
    estimate: Estimate
    material: bool = False
    rivals: tuple[Change, ...] = ()
    by_color: bool = False


class Changes(NamedTuple):
    """Those that were `found`, and `each` that was looked for, given the ones found."""

    found: list[Change]
    each: list[Change]


def changes(new: OneStep, old: OneStep, alpha: float) -> Changes | None:
    """With nothing changed, a share `alpha` of logs at most show anything. None for too few."""
    clusters = clusters_of(new)
    few = clusters is not None and len(np.unique(clusters[new.known])) < _FEWEST_CLUSTERS
    if few or new.known.sum() < _FEWEST_ROWS:
        return None
    standard, spread = Standardizer(new), np.nanstd(np.hstack([old.readings, old.actions]), axis=0)
    signatures, deviations = Signatures(new, standard, spread), standard(new.deviations())
    errors, random = standard(new.readings - new.forecast), deviations / np.sqrt(len(deviations))
    # Coefficients that vary at random would pass for curvature, and for noise of another color.
    fixed = new.plants.variation is None
    if curved := fixed and nonlinear_errors(old, new, deviations):
        errors, random = errors - curved.expected, np.concatenate([random, curved.doubt])
    blocks, df = blocks_of(new, new.known), new.plants.resampling.df
    plain = ErrorRegression(errors, random, blocks, df, clustered=clusters is not None)

    # The fit's account of the noise is a strong witness: without it, a loop at rest tells little.
    # It is heard only if the noise has kept its size, and was not partly the model's misfit.
    search = _ForwardSelection(plain, signatures, 0.8 * alpha)
    ratios = [] if curved else noise_ratios(new, standard, search.run().residuals)
    if curved or (fixed and any(ratio.differs(_NOISE_LEVEL / len(ratios)) for ratio in ratios)):
        search.chosen = []
        for _ in range(2):
            search.regression = search.given(search.chosen).recolored()
            if not search.run().free:
                break
        ratios = noise_ratios(new, standard, search.given(search.chosen).residuals)

    found = _with_levels_explained([search.described(s) for s in search.chosen], search)
    told = {change.cause[:2]: change for change in found}
    each = search.each()
    if (Kind.GAIN, None) not in told:
        each = [told.get(change.cause[:2], change) for change in each]
    residuals = search.given(search.chosen).residuals
    for k, ratio in enumerate(ratios):
        grown = ratio.size > 0 and ratio.differs(0.4 * alpha / len(ratios))
        kinds = noise_sources(new, standard, residuals, k) if grown else [Kind.LOAD_NOISE]
        first, *rivals = (Change(Cause(kind, k), ratio) for kind in kinds)
        each.append(first)
        if grown:
            material = ratio.differs(0.4 * alpha / len(ratios), np.log1p(MATERIAL))
            material = material and ratio.size > np.log1p(MATERIAL)
            found.append(first._replace(material=material, rivals=tuple(rivals)))
    return Changes(found, each)


class _ForwardSelection:
    """Forward selection. Half of `alpha` goes to the gains, as they were from the first row on."""

    def __init__(self, regression: ErrorRegression, signatures: Signatures, alpha: float) -> None:
        self.regression, self.signatures, self.causes = regression, signatures, signatures.causes()
        self.signature = lru_cache(maxsize=128)(signatures)
        self.rows = np.flatnonzero(regression.known)
        self.onsets = [0, *(int(self.rows[int(share * len(self.rows))]) for share in _ONSETS)]
        self.alpha, self.chosen = alpha, list[Cause]()

    def level(self, cause: Cause) -> float:
        if cause.kind is Kind.GAIN and not cause.onset:
            return self.alpha / 2 / sum(other.kind is Kind.GAIN for other in self.causes)
        return self.alpha / 4 / len(self.causes) / (_ONSETS_TRIED if cause.onset else 1)

    def given(self, causes: list[Cause]) -> ErrorRegression:
        return self.regression.given(*map(self.signature, causes))

    def run(self) -> ErrorRegression:
        self.chosen = []
        while len(self.chosen) < _MOST_CHANGES and (best := self._likeliest(self.chosen)):
            self.chosen.append(best)
        # An early choice may have stood in for a later one.
        for cause in self.chosen[:-1]:
            others = self.others(cause)
            self.chosen = [*others, *filter(None, [self._likeliest(others)])]
        for cause in self.chosen[::-1]:
            others = self.others(cause)
            if not self.given(others).estimate(self.signature(cause)).differs(self.level(cause)):
                self.chosen = others
        return self.given(self.chosen)

    def described(self, cause: Cause) -> Change:
        others = self.others(cause)
        regression = self.given(others)
        estimate, rivals = regression.estimate(self.signature(cause)), []
        for other in self._unused([*others, cause]):
            if other.kind is cause.kind and None in (other.index, cause.index):
                continue
            other = self._refined(regression, other._replace(onset=cause.onset))
            theirs = regression.estimate(self.signature(other))
            if theirs.chi_square > estimate.chi_square - DECISIVE and _possible(other, theirs.size):
                rivals.append(Change(other, theirs))
        by_color = False
        if regression.color is None and cause.kind not in LEVELS:
            colored = self.given(self.chosen).recolored().given(*regression.free)
            by_color = not colored.estimate(self.signature(cause)).differs(0.05)
        # Much else passes for a change of level or a dated one, so those must be surely large.
        doubt = estimate.margin(_SURELY) if cause.onset or cause.kind in LEVELS else 0
        material = abs(estimate.size) - doubt > self.signatures.smallest(cause)
        return Change(cause, estimate, bool(material), tuple(rivals), by_color)

    def each(self) -> list[Change]:
        taken = {cause[:2]: cause for cause in self.chosen}
        rest, found = self.given(self.chosen), []
        for cause in (taken.get(s[:2], s) for s in self.causes if s.index is not None):
            regression = self.given(self.others(cause)) if cause in self.chosen else rest
            if cause.kind is Kind.GAIN and (every := taken.get((Kind.GAIN, None))):
                # Each action's whole change, and not what it adds to the common one.
                cause = every._replace(index=cause.index)
                apart = [
                    every._replace(index=k) for k in range(self.signatures.p) if k != cause.index
                ]
                regression = self.given(
                    [*(s for s in self.chosen if s.kind is not Kind.GAIN), *apart]
                )
            found.append(Change(cause, regression.estimate(self.signature(cause))))
        return found

    def others(self, cause: Cause) -> list[Cause]:
        return [other for other in self.chosen if other != cause]

    def _unused(self, chosen: list[Cause]) -> list[Cause]:
        return [cause for cause in self.causes if cause[:2] not in {s[:2] for s in chosen}]

    def _likeliest(self, chosen: list[Cause]) -> Cause | None:
        regression, leads = self.given(chosen), []
        onsets = sorted({*self.onsets, *regression.shifts(), *(cause.onset for cause in chosen)})
        # What the last few clusters have in common cannot be told from a change.
        onsets = [0] if regression.clustered else onsets
        for kind in self.causes:
            tried = [kind._replace(onset=row) for row in onsets]
            # By the likelihood, since a change that is still unexplained inflates the blocks' sums.
            shown = [
                cause
                for cause in tried
                if regression.chi_square(self.signature(cause))
                > special.chdtri(1, self.level(cause))
            ]
            if shown:
                leads.append(
                    self._refined(regression, max(shown, key=lambda s: self._score(regression, s)))
                )
        possible = [s for s in leads if _possible(s, regression.estimate(self.signature(s)).size)]
        return max(possible, key=lambda s: self._score(regression, s), default=None)

    def _score(self, regression: ErrorRegression, cause: Cause) -> float:
        common = cause.kind in (Kind.GAIN, Kind.LOAD)
        return (
            regression.chi_square(self.signature(cause))
            + _COMMON * common
            - _FROM_THE_START * bool(cause.onset)
        )

    def _refined(self, regression: ErrorRegression, cause: Cause) -> Cause:
        """With the likeliest dead time and onset, found on ever finer grids."""

        def best(options: list[Cause]) -> Cause:
            return max([cause, *options], key=lambda option: self._score(regression, option))

        if cause.kind is Kind.DEAD_TIME:
            cause = best([cause._replace(steps=k) for k in range(1, _LONGEST_DELAY + 1)])
        if regression.clustered:
            return cause
        if cause.kind is Kind.OFFSET:
            # A sensor's jump stands out in one row, which a grid would miss.
            jumps = np.abs(regression.residuals[:, cause.index]).argsort()[-3:]
            cause = best([cause._replace(onset=int(row)) for row in jumps])
        step, last = len(self.regression.known) / 12, int(self.rows[-1])
        while step > 0.4:
            rows = {int(np.clip(round(cause.onset + k * step), 0, last)) for k in range(-3, 4)}
            cause, step = best([cause._replace(onset=row) for row in sorted(rows)]), step / 3
        return cause


def _possible(cause: Cause, size: float) -> bool:
    match cause.kind:
        case Kind.TIME_CONSTANT:
            return -3 < size < 0.9
        case Kind.DEAD_TIME:
            return 0 < size < 1.5 or (cause.steps == 1 and -1.5 < size < 0)
        case Kind.GAIN | Kind.SPAN:
            return -2.5 < size < 5
    return True


def _with_levels_explained(found: list[Change], search: _ForwardSelection) -> list[Change]:
    """A gain that changes moves the level too, as a load would, unless the action was at zero."""
    gains, kept = {c.cause.index: c for c in found if c.cause.kind is Kind.GAIN}, []
    for change in found:
        load = next((c for c in (change, *change.rivals) if c.cause.kind is Kind.LOAD), None)
        if load is None:
            kept.append(change)
            continue
        gain = load.cause._replace(kind=Kind.GAIN)
        level = search.signatures.level(gain)[gain.index]
        if seen := gains.get(gain.index) or gains.get(None):
            left = abs(load.estimate.size - level * seen.estimate.size)
            doubt = DECISIVE**0.5 * np.hypot(load.estimate.std_err, level * seen.estimate.std_err)
            kept += [change] * bool(left > max(doubt, search.signatures.smallest(load.cause)))
            continue
        regression = search.given(search.others(change.cause))
        whole = regression.estimate(search.signature(gain) + level * search.signature(load.cause))
        implied = Change(gain, whole, change.material)
        lead = whole.chi_square - change.estimate.chi_square
        if lead < -DECISIVE or abs(whole.size) > 1:
            kept.append(change)
        elif lead < 1 or abs(whole.size) < MATERIAL:
            kept.append(change._replace(rivals=(*change.rivals, implied)))
        else:
            kept.append(implied._replace(rivals=(change, *change.rivals) * bool(lead < DECISIVE)))
    return kept
