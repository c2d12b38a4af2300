"""A controller run again on logged readings, to see whether the logged actions are its own."""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np
import pandas as pd

from lqinfer.analysis.monitoring.promise import Segment
from lqinfer.controllers.controller import Controller
from lqinfer.data.clock import run_lengths
from lqinfer.exceptions import withheld
from lqinfer.laws.linear import LawMatrices, LinearLaw
from lqinfer.models.forecasts import OneStep
from lqinfer.results.monitor.blocks import Block, other_blocks
from lqinfer.support.types import Array
from lqinfer.support.validation import frozen

# An action is the controller's if it is within this share of a usual move, rounding apart.
_SLACK = 0.1
_FIRST_ROWS = 20
# The share of rows in which another hand may have set the actions, unremarked.
_FOREIGN = 0.02
# A memory from before the log is fitted only with this many rows for each of its entries.
_ROWS_AN_ENTRY = 10
# How far a law of the user's own may have looked ahead.
_OWN_PREVIEW = 100


class Replay(NamedTuple):
    """`gaps` (row, action) are the logged actions less the controller's, NaN where it did not run.

    Those that are `foreign` are too large for rounding. `set_aside` is over the logs' columns.
    """

    runs: list[Segment]
    gaps: Array
    foreign: Array
    set_aside: Array
    block: Block

    @property
    def is_foreign(self) -> bool:
        played = np.isfinite(self.gaps).all(axis=1).sum()
        return bool(self.foreign.any(axis=1).sum() > max(_FOREIGN * played, 2))


def replay(logs: OneStep, controller: Controller, reference: Array | None) -> Replay:
    """With the preview, or for a PID the way of integrating, that matches the logs best."""
    best = _with_preview(_Replayer(logs, Block(controller), reference))
    for block in other_blocks(controller):
        if not best.is_foreign:
            break
        other = _Replayer(logs, block, reference).played((1, 1))
        # With its leeway, a block that runs between the rows would match any log better.
        if not other.is_foreign if block.runs_between else other.foreign.sum() < best.foreign.sum():
            best = other
    return best


def _with_preview(replayer: _Replayer) -> Replay:
    best = replayer.played((1, 1))
    if best.foreign.any() and (ahead := replayer.likeliest_preview(best)) != (1, 1):
        return min(best, replayer.played(ahead), key=lambda found: int(found.foreign.sum()))
    return best


class _Replayer:
    def __init__(self, logs: OneStep, block: Block, reference: Array | None) -> None:
        self.block, controller = block, block.controller
        self.logs, self.controller, self.reference = logs, copy.deepcopy(controller), reference
        self.spec, self.law = controller._spec, controller._spec.law.linearized().matrices
        self.targets, m = controller._running.targets, len(self.spec.names.disturbances)
        known = pd.DataFrame(logs.disturbances[:, :m]).ffill().bfill()
        self.disturbances = frozen(known.to_numpy(float))
        lengths = run_lengths(logs.segment)
        spans = map(range, np.cumsum(lengths) - lengths, np.cumsum(lengths))
        # A law with stages can only be followed from its first.
        self.spans = [
            rows
            for rows in spans
            if len(rows) > 1 and (self.law.time_invariant or not logs.rows.stage[rows[0]])
        ]
        moves = np.diff(logs.actions, axis=0)[logs.place[1:] > 0]
        # What the limits and rate limits allowed in each row.
        rates = np.inf if self.spec.rate_limits is None else self.spec.rate_limits
        last = np.where(logs.place[:, None] > 0, np.roll(logs.actions, 1, axis=0), np.nan)
        self.low = np.fmax(self.spec.limits[0], last - rates)
        self.high = np.fmin(self.spec.limits[1], last + rates)
        direct = np.abs(self.law.act[0, :, self.law.n_memory :][:, : self.law.n_readings])
        self.slack = (
            _SLACK * np.sqrt(np.nansum(moves**2, axis=0) / max(len(moves), 1))
            + _rounding(logs.actions)
            + 2 * direct @ _rounding(logs.readings)
            + 1e-9 * np.nanmax(np.abs(logs.actions), axis=0)
        )

    def played(self, ahead: tuple[int, int]) -> Replay:
        logs, runs = self.logs, []
        gaps, aside = np.full(logs.actions.shape, np.nan), np.zeros(logs.rows.values.shape, bool)
        slack = np.tile(self.slack, (len(gaps), 1))
        for rows in self.spans:
            first, part = logs.actions[rows[0]], slice(rows.start, rows.stop)
            reference = self.targets if self.reference is None else self.reference[part]
            run = Segment(rows, first, 0 * gaps[part], reference, self.disturbances[part], ahead)
            settings = self.law.settings(reference, run.disturbances)
            holding = self.law.holding(logs.before_action[rows[0]], settings)
            # It was switched on here, or else it took over smoothly or was running already.
            starts = [run._replace(before=np.clip(holding, *self.spec.limits)), run]
            run = min(starts, key=lambda own: self._misfit(own._replace(rows=rows[:_FIRST_ROWS])))
            gaps[part], aside[part] = self._stepped(run)
            runs.append(run := run._replace(leftover=self._leftover(gaps[part], part)))
            gaps[part] = self._gaps_with(gaps[part], run.leftover, part)
            goals = reference[np.minimum(np.arange(len(rows)), len(reference) - 1)]
            slack[part] += self.block.leeway(goals - logs.readings[part])
        return Replay(runs, gaps, np.abs(gaps) > slack, aside, self.block)

    def likeliest_preview(self, plain: Replay) -> tuple[int, int]:
        if not isinstance(self.spec.law, LinearLaw):
            return _OWN_PREVIEW, _OWN_PREVIEW
        gaps, found, every = np.nan_to_num(plain.gaps), [], slice(None)
        free, added = self._free(self.logs.actions - gaps, every), np.zeros(gaps.shape)
        ends = np.cumsum(lengths := run_lengths(self.logs.segment)).repeat(lengths) - 1
        given = (self.reference, self.law.reference_preview), (self.disturbances, self.law.preview)
        for values, preview in given:
            options = [added]
            for k, gain in enumerate(preview[0] if values is not None and preview.size else ()):
                later, sooner = (np.minimum(np.arange(len(gaps)) + k + j, ends) for j in (1, 0))
                options.append(options[-1] + (values[later] - values[sooner]) @ gain.T)  # type: ignore[index]
            left = (self._gaps_with(gaps, own, every) / self.slack for own in options)
            found.append(int(np.argmin([np.sum(own[free] ** 2) for own in left])))
            added = options[found[-1]]
        return found[0] + 1, found[1] + 1

    def _free(self, actions: Array, part: slice) -> Array:
        slack = 1e-6 * self.slack
        return np.asarray((self.low[part] + slack < actions) & (actions < self.high[part] - slack))

    def _gaps_with(self, gaps: Array, added: Array, part: slice) -> Array:
        """Had the law asked for this much more."""
        actions = self.logs.actions[part]
        return np.asarray(
            actions - np.clip(actions - gaps + added, self.low[part], self.high[part])
        )

    def _misfit(self, run: Segment) -> float:
        return float(np.nansum((self._stepped(run)[0] / self.slack) ** 2))

    def _stepped(self, run: Segment) -> tuple[Array, Array]:
        logs, controller, names = self.logs, self.controller, self.spec.names
        asked = np.full((len(run.rows), len(names.actions)), np.nan)
        aside = np.zeros((len(run.rows), logs.rows.values.shape[1]), dtype=bool)
        controller.reset(run.before)
        with withheld():
            for t, row in enumerate(run.rows):
                if np.isnan(logs.actions[row]).any():
                    break
                reference, disturbances = run.given(t)
                asked[t] = controller.step(
                    logs.before_action[row],
                    disturbances if disturbances.size else None,
                    reference=None if self.reference is None else reference,
                    applied=logs.actions[row - 1] if t else None,
                )
                for name in controller.missed:
                    aside[t, names.columns.index(name)] = True
        rows = slice(run.rows.start, run.rows.stop)
        return logs.actions[rows] - asked, aside & ~np.isnan(logs.rows.values[rows])

    def _leftover(self, gaps: Array, part: slice) -> Array:
        """The part of the gaps that is the law's free response, from a memory that is not known."""
        law, q, actions = self.law, self.law.n_memory, self.logs.actions[part]
        free = self._free(actions, part) & self._free(actions - gaps, part)
        enough = law.time_invariant and 0 < _ROWS_AN_ENTRY * q <= free.sum()
        if not enough or not (np.abs(gaps) > self.slack / 2).any():
            return np.zeros(gaps.shape)
        responses = _free_responses(law, len(gaps))
        scaled = (responses / self.slack[:, None])[free]
        size = np.maximum(np.abs(scaled).max(axis=0), 1e-300)
        memory = np.linalg.lstsq(scaled / size, (gaps / self.slack)[free], rcond=1e-8)[0]
        leftover = responses @ (memory / size)
        # A stretch in manual is no such response, and should not be smeared over the rest.
        before, after = ((np.abs(own) > self.slack)[free].sum() for own in (gaps, gaps - leftover))
        return np.asarray(leftover * (after <= before))


def _free_responses(law: LawMatrices, steps: int) -> Array:
    """(step, action, entry of the first memory), while the logged actions are fed back."""
    q = law.n_memory
    responses, power = law.act[:1, :, :q], law.update[0, :, :q]
    while len(responses) < steps:
        responses = np.concatenate([responses, np.clip(responses @ power, -1e100, 1e100)])
        power = np.clip(power @ power, -1e100, 1e100)
    return responses[:steps]


def _rounding(values: Array) -> Array:
    """For each column, the most that writing it with its few decimals may have changed it."""
    steps = 10.0 ** -np.arange(7)[:, None, None]
    whole = ~(np.abs(values / steps - np.rint(values / steps)) > 1e-4).any(axis=1)
    return np.asarray((whole * steps[:, 0]).max(axis=0) / 2)
