"""What monitoring found, in an engineer's words."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lqinfer.analysis.monitoring.changes import Change, Changes
from lqinfer.analysis.monitoring.promise import Costs
from lqinfer.analysis.monitoring.regression import clusters_of
from lqinfer.analysis.monitoring.signatures import LEVELS, OF_ACTIONS, Cause, Kind
from lqinfer.data.rows import Names
from lqinfer.models.forecasts import OneStep
from lqinfer.results.monitor.replay import Replay
from lqinfer.support.types import Array

_NOISES = (Kind.SENSOR_NOISE, Kind.LOAD_NOISE)
_SHARES = (Kind.GAIN, Kind.SPAN, Kind.TIME_CONSTANT, *_NOISES)
# A gain that is known less well than this is said to be so.
_VAGUE_GAIN = 0.2
_STEP = "step the set point up and down, holding each level until the loop settles"
# Each takes the column's name, then the size. The first of a pair is for a size above zero.
_CLAUSES = {
    Kind.GAIN: ("the gain of {} has risen by {}", "the gain of {} has fallen by {}"),
    Kind.TIME_CONSTANT: (
        "the time constant of the answer to {} has grown by {}",
        "the time constant of the answer to {} has shrunk by {}",
    ),
    Kind.DEAD_TIME: ("{} acts later by {} steps", "{} acts sooner by {} steps"),
    Kind.LOAD: (
        "the load has changed, as if {} were higher by {}",
        "the load has changed, as if {} were lower by {}",
    ),
    Kind.PUSH: (
        "a new load raises {} at each step by {}",
        "a new load lowers {} at each step by {}",
    ),
    Kind.SELF_REGULATION: (
        "the share of a deviation that {} keeps at each step has risen by {}",
        "the share of a deviation that {} keeps at each step has fallen by {}",
    ),
    Kind.SPAN: (
        "the sensor {} reads changes too large by {}",
        "the sensor {} reads changes too small by {}",
    ),
    Kind.OFFSET: ("the sensor {} reads too high by {}", "the sensor {} reads too low by {}"),
    Kind.SENSOR_NOISE: ("the sensor {} is noisier, so that forecasts of it err more by {}",) * 2,
    Kind.LOAD_NOISE: ("unmeasured loads vary more, so that forecasts of {} err more by {}",) * 2,
}


@dataclass(frozen=True)
class Wording:
    """Onsets count from the row `first` of the logs."""

    names: Names
    logs: OneStep
    first: int
    alpha: float

    def label(self, cause: Cause) -> str:
        column = self._column(cause, quoted=False)
        if cause.kind in _NOISES:
            return f"noise of {column}"
        return f"{cause.kind} {'at' if cause.kind in (Kind.LOAD, Kind.PUSH) else 'of'} {column}"

    def sizes(self, change: Change) -> Array:
        """The estimate and its bounds: relative changes, steps, or in the column's units."""
        kind, estimate = change.cause.kind, change.estimate
        sizes = estimate.size + estimate.margin(self.alpha) * np.array([-1, 1])
        sizes = np.append(estimate.size, sizes)
        if kind is Kind.TIME_CONSTANT:
            return np.where(
                np.isinf(sizes) | (sizes >= 1), np.where(sizes < 0, -1, np.inf), sizes / (1 - sizes)
            )
        if kind in _NOISES:
            return np.asarray(np.expm1(sizes))
        return sizes * change.cause.steps

    def cost(
        self, promised: Array, realized: Array, spent: Costs, broken: bool, vague: bool
    ) -> str:
        both = (
            f"{realized[0]:.3g} against {promised[0]:.3g} promised ({promised[1]:.3g} to "
            f"{promised[2]:.3g})."
        )
        if vague:
            return f"The fit allows plants that this loop would lose, so it promised little: {both}"
        if realized[0] < promised[1]:
            return f"The cost was less than promised: {both}"
        if not broken:
            over = "a little over the promise" if realized[0] > promised[2] else "as promised"
            return f"The cost was {over}: {both}"
        real, usual = (
            np.sqrt(squares / spent.counted.sum())
            for squares in (spent.squares[0], np.median(spent.squares[1:], axis=0))
        )
        k, d = int(np.nan_to_num(real / usual, posinf=0).argmax()), len(self.names.states)
        what = "error" if k < d else "move"
        return (
            f"The cost was more than promised: {both} The usual {what} of "
            f"{self.names.columns[k]!r} was {real[k]:.3g}, for {usual[k]:.3g} promised."
        )

    def change(self, change: Change) -> str:
        kind, onset = change.cause.kind, change.cause.onset + self.first
        if kind is Kind.STUCK:
            return (
                f"The sensor {self._column(change.cause)} is stuck: from {self._place(onset)} it "
                f"repeats one value, for {change.estimate.size:,.0f} rows in all."
            )
        clause = self._clause(change, bounds=True)
        since = f", from about {self._place(onset)} on" * bool(change.cause.onset)
        text = f"{clause[0].upper()}{clause[1:]}{since}."
        if kind is Kind.GAIN and len(self.names.states) == 1:
            text += " That may be the actuator, the process or the sensor's span."
        rivals = [self._clause(rival, bounds=False) for rival in change.rivals[:3]]
        rivals += ["unmeasured loads vary at another pace than they did"] * change.by_color
        if rivals:
            kinds = {kind, *(rival.cause.kind for rival in change.rivals[:3])}
            sensors = kinds & {Kind.OFFSET, Kind.SPAN, Kind.SENSOR_NOISE}
            tests = [_STEP] * bool(kinds - {*LEVELS, *_NOISES})
            tests += ["check the sensor against another instrument"] * bool(sensors)
            text += f" These logs would look the same if instead {', or if '.join(rivals)}."
            text += f" To tell which, {', and '.join(tests or ['log the load itself'])}."
        return text

    def unchanged(self, seen: Changes | None, broken: bool) -> str:
        if seen is None:
            what = "rows" if clusters_of(self.logs) is None else "independent episodes or groups"
            return f"There are too few {what} to look for a change. Log more."
        text = "No change was found in the plant, the load or the sensors."
        gains = [change for change in seen.each if change.cause.kind is Kind.GAIN]
        vaguest = max(gains, key=lambda change: change.estimate.std_err)
        _, low, high = self.sizes(vaguest)
        if high - low > 2 * _VAGUE_GAIN:
            by = f"{low:+.0%} to {high:+.0%}" if high - low < 2 else "any amount"
            text += (
                f" But the loop was too quiet to show much: the gain of "
                f"{self._column(vaguest.cause)} could have changed by {by} unseen. "
                f"To check it, {_STEP}."
            )
        if broken:
            text += " The model may be too rough for this loop. Fit again with these logs added."
        return text

    def foreign(self, played: Replay, fixed_target: bool) -> str:
        rows, j = np.flatnonzero(played.foreign.any(axis=1)), played.foreign.sum(axis=0).argmax()
        share = len(rows) / np.isfinite(played.gaps).all(axis=1).sum()
        gap = np.median(np.abs(played.gaps[played.foreign[:, j], j]))
        advice = (
            "If the set point was not the controller's target throughout, give reference="
            if fixed_target
            else "Check that reference holds the set points that were in force"
        )
        return (
            f"The logged actions are not this controller's: in {share:.0%} of the rows, from "
            f"{self._place(rows[0])} to {self._place(rows[-1])}, {self.names.actions[j]!r} is "
            f"about {gap:.2g} from what it would have done. {advice}. Else look for manual mode, "
            "other settings or limits, an added test signal, or actions logged a row late."
        )

    def set_aside(self, aside: Array) -> list[str]:
        counts = zip(self.names.columns, aside.sum(axis=0), strict=True)
        return [
            f"The controller set aside {count:,} of the values of {name!r}. They are left out here."
            for name, count in counts
            if count
        ]

    def _clause(self, change: Change, bounds: bool) -> str:
        sizes, kind = self.sizes(change), change.cause.kind
        sign = 1 if sizes[0] > 0 else -1
        size, *ends = (
            f"{v:.0%}" if kind in _SHARES else f"{float(f'{v:.2g}'):g}"
            for v in (sign * sizes[0], *sorted(sign * sizes[1:]))
        )
        clause = _CLAUSES[kind][sign < 0].format(self._column(change.cause), size)
        return f"{clause} ({ends[0]} to {ends[1]})" if bounds else clause

    def _column(self, cause: Cause, quoted: bool = True) -> str:
        if cause.index is None:
            return "every action"
        name = (self.names.actions if cause.kind in OF_ACTIONS else self.names.states)[cause.index]
        return repr(name) if quoted else name

    def _place(self, row: int) -> str:
        rows = self.logs.rows
        episode = f" of episode {rows.episode[row]:,}" * bool(rows.episode[-1] > rows.episode[0])
        return f"step {rows.stage[row]:,}{episode}"
