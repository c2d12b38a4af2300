"""Readings that the plant never had: error codes and spikes."""

from __future__ import annotations

import numpy as np
from scipy import special

from lqinfer.diagnostics.case import Case, Detection, counted
from lqinfer.diagnostics.statistics import MOST_OUTLIERS, OUTLYING
from lqinfer.exceptions import Finding
from lqinfer.models.gram import robust_scale
from lqinfer.support.finding_kinds import BAD_VALUES
from lqinfer.support.types import Array
from lqinfer.support.validation import to_within

# In robust standard deviations of the column.
_FAR = 8.0


class BadValues:
    """A true shock moves the plant, which carries on from there. A bad reading leaves no trace."""

    def examine(self, case: Case) -> Detection | None:
        if not case.doubtful:
            return None
        sample = case.sample
        away, far = _excursions(sample.z)
        suspect = sample.touching(far)
        if np.count_nonzero(~suspect) < 3 * len(case.layout.core):
            return None
        fit = _RobustFit(case, suspect)
        bad = np.zeros(far.shape, dtype=bool)
        codes: dict[int, list[float]] = {}
        for j, values in enumerate(sample.rows.values.T):
            spikes = fit.spikes(j, away[:, j], far[:, j])
            codes[j] = fit.codes(j, spikes, far[:, j])
            bad[:, j] = spikes | np.isin(values, codes[j])
        if not bad.any():
            return None
        # Once the list of outliers is full, there is no telling how many more there are.
        countless = not sample.complete and bad.sum() >= MOST_OUTLIERS / 4
        shift = np.inf if countless else case.shift_without(sample.touching(bad))
        return Detection(_finding(case, bad, codes), shift)


def _excursions(z: Array) -> tuple[Array, Array]:
    """Each value's distance from its column's median, and whether that is far beyond the rest."""
    away, far = np.zeros(z.shape), np.zeros(z.shape, dtype=bool)
    for j, column in enumerate(z.T):
        known = column[~np.isnan(column)]
        distinct = np.unique(known)
        away[:, j] = np.nan_to_num(column - np.median(known))
        spread = float(robust_scale(known - np.median(known)))
        if len(distinct) > 2:
            spread = max(spread, float(robust_scale(distinct - np.median(distinct))))
        far[:, j] = np.abs(away[:, j]) > _FAR * (spread or np.inf)
    return away, far


class _RobustFit:
    """For each row, the errors of the transitions into and out of it, in standard deviations."""

    def __init__(self, case: Case, suspect: Array) -> None:
        self.case, sample = case, case.sample
        slopes, errors, self.noise = sample.robust_fit(suspect)
        self.slopes = slopes / self.noise
        self.errors = np.full((len(sample.rows) + case.layout.reach + 1, case.d), np.nan)
        self.errors[sample.ends] = errors / self.noise
        self.n = len(sample.rows)

    def leading(self, j: int) -> int:
        """The lag at which an input has most effect: through a hidden state, not the first."""
        slopes = self.slopes[1 + j :: len(self.case.layout.center)]
        return int(np.square(slopes).sum(axis=1).argmax()) * (j >= self.case.d)

    def spikes(self, j: int, away: Array, far: Array) -> Array:
        """Readings whose effect, as the model expects it, is missing from the next state."""
        case = self.case
        layout, lag = case.layout, self.leading(j)
        wait = 1 + lag + layout.delay * (case.d <= j < case.d + case.p)
        out, size = self.errors[wait : wait + self.n], np.where(far, away, 0.0)
        entry = np.zeros(self.n)
        if j < case.d:
            entry = np.nan_to_num(self.errors[: self.n, j])
            entry[1:][far[:-1] & (case.sample.depth[1:] > 0)] = 0
            size = np.where(np.abs(entry) > OUTLYING - 1, entry * self.noise[j], size)
        expected = -size[:, None] * self.slopes[1 + j + lag * len(layout.center)]
        reach = np.linalg.norm(expected, axis=1)
        found = (reach > 4) & (np.linalg.norm(out - expected, axis=1) < 0.35 * reach)
        if found.any():
            # The heavier the tails of the other errors, the more it takes.
            touched = np.convolve(found, np.ones(layout.reach + 1))[: self.n] > 0
            others = np.abs(self.errors[: self.n][~touched])
            tails = max(np.nanquantile(np.append(others, 0), 0.995) / 2.8, 1.0)
            found &= reach > (4 if j < case.d else 8) * tails**1.5
        if j >= case.d:
            # A run of large and varied moves is an experiment, whatever came of it.
            varied = far[1:] & far[:-1] & (np.diff(away) != 0)
            return found & ~np.append(varied, False) & ~np.append(False, varied)
        # Among heavy tails a few shocks are undone by chance, but not half of the largest ones.
        events = np.flatnonzero((np.abs(entry) > OUTLYING - 1) & ~np.isnan(out[:, 0]))
        events = events[(events == 0) | ~found[events - 1]]
        events = events[np.argsort(-np.abs(entry[events]))]
        mostly = np.flatnonzero(2 * np.cumsum(found[events]) > np.arange(1, len(events) + 1))
        chance = events[mostly[-1] + 1 if len(mostly) else 0 :]
        found[chance[reach[chance] < 50]] = False
        # No transition leaves the last row of a record, so only its size can give it away.
        usual = np.abs(entry[~far]).max(initial=1.0)
        return found | (far & np.isnan(out[:, 0]) & (np.abs(entry) > 25 * usual))

    def codes(self, j: int, spikes: Array, far: Array) -> list[float]:
        """Exact values that turn up again and again where the model expects something else."""
        values = self.case.sample.rows.values[:, j]
        arrives = np.append(True, values[1:] != values[:-1])
        odd = spikes.copy()
        if j < self.case.d:
            entry = np.abs(self.errors[: self.n, j])
            odd |= arrives & (entry > 3)
            arrives &= ~np.isnan(entry)
        distinct, copies = np.unique(values[~np.isnan(values)], return_counts=True)
        candidates, n_odd = np.unique(values[odd], return_counts=True)
        found = []
        for k in np.argsort(-n_odd, kind="stable")[:8]:
            code, at = candidates[k], values == candidates[k]
            place = np.searchsorted(distinct, code)
            neighbors = np.delete(copies, place)[max(place - 5, 0) : place + 5]
            if far[at].all():
                # A value that the plant truly reached would not come back to the last digit.
                alone = np.abs(np.delete(distinct, place) - code).min() > 0.01 * np.ptp(distinct)
                is_code = (alone and at.sum() > 1) or (spikes[at].any() and code == round(code))
            else:
                tries, rate = max(np.count_nonzero(at & arrives), n_odd[k]), odd.mean()
                is_code = (
                    copies[place] >= 3 * neighbors.max(initial=1)
                    and special.bdtrc(n_odd[k] - 1, tries, rate) < 1e-5
                    # Readings pile up at the limit of a sensor too, but they approach it first.
                    and (0 < place < len(distinct) - 1 or 2 * spikes[at].sum() >= tries)
                )
            if is_code:
                found.append(float(code))
        return found


def _finding(case: Case, bad: Array, codes: dict[int, list[float]]) -> Finding:
    rows, names = case.sample.rows, case.names.columns
    columns = np.flatnonzero(bad.any(axis=0)).tolist()
    seen, missing, valid = [], {}, {}
    for j in columns:
        values, own = rows.values[:, j], bad[:, j]
        strays = values[own & ~np.isin(values, codes[j])]
        kinds = [" or ".join(map(_number, codes[j]))] * bool(codes[j])
        kinds += [
            f"spikes such as {to_within(stray, case.layout.scale[j])}" for stray in strays[:1]
        ]
        count = counted(int(own.sum()), "row", case.sample.complete)
        where = case.places(rows.position[own], 3)
        seen.append(f"{names[j]!r} reads {' and '.join(kinds)} in {count} ({where})")
        if codes[j]:
            missing[names[j]] = codes[j]
        if len(strays):
            low, high = np.nanmin(values[~own]), np.nanmax(values[~own])
            if ((strays < low) | (strays > high)).mean() > 0.5:
                valid[names[j]] = _outward(low, high, strays)
    options, flags = [], []
    if missing:
        lists = (f"{name!r}: [{', '.join(map(_number, own))}]" for name, own in missing.items())
        options.append(f"na_values={{{', '.join(lists)}}}")
        flags += [f"--na-values {n}={_number(code)}" for n, own in missing.items() for code in own]
    if valid:
        options.append(f"valid={valid}")
        flags += [f"--valid {name}={low:.15g}:{high:.15g}" for name, (low, high) in valid.items()]
    problem = (
        f"The log holds bad values, which the plant's motion around them does not bear out: "
        f"{'; '.join(seen[:4])}."
    )
    advice = (
        f"Read the log with {' and '.join(options)} ({' '.join(flags)}), which leaves them out."
        if options
        else "They lie within the usual range, so valid= cannot remove them: empty those cells."
    )
    j = max(columns, key=lambda j: bad[:, j].sum())
    evidence = case.trace(j, bad[:, j], f"Bad values of {names[j]}")
    return BAD_VALUES(problem, advice, evidence)


def _outward(low: float, high: float, strays: Array) -> tuple[float, float]:
    """Round limits a little beyond the good readings, and short of the strays."""
    gaps = np.maximum(low - strays, strays - high)
    margin = min(0.2 * (high - low), gaps[gaps > 0].min() / 3) or 1e-9
    digits = -int(np.floor(np.log10(margin)))
    return round(float(low - margin), digits), round(float(high + margin), digits)


def _number(code: float) -> str:
    return f"{code:.0f}" if code == round(code) and abs(code) < 1e15 else repr(code)
