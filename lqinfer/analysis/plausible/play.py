"""Backlash and stiction in an actuator, and whether they keep a loop hunting."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lqinfer.analysis.loops import ClosedLoops
from lqinfer.control.linalg import STABLE_BELOW
from lqinfer.diagnostics.innovations import Innovations
from lqinfer.support.types import Array

# In standard deviations of the logged action.
_WIDTHS = np.geomspace(0.04, 1.2, 13)
# The normal score that play needs, and the share of its full effect that must show.
_CLEAR, _SHOWN = 6.0, 0.6
_LAGS, _FEWEST_ROWS, _MOST_ROWS = 4, 100, 4000
# Loads that start a loop moving, in widths of the play.
_LOADS, _STEPS = np.tile([0.35, 1.3, 4.7], 2), 900
# Limits on the action, in widths, which keep an unstable loop's swing finite.
_TRAVEL = 20
# A linear fit takes some of what play loses for a lower gain, so a higher one is tried too.
_GAINS = np.repeat([1.0, 1.5], 3)


class Play(NamedTuple):
    """An actuator that ignores moves under `width`, then jumps (stiction) or trails (backlash)."""

    action: int
    sticks: bool
    width: float

    @property
    def kind(self) -> str:
        return "stiction" if self.sticks else "backlash"


def _moved(position: Array, command: Array, width: Array | float, sticks: Array | bool) -> Array:
    away = position - command
    trailing = np.minimum(np.maximum(away, -width / 2), width / 2)
    return np.asarray(command + np.where(sticks, away * (np.abs(away) <= width), trailing))


def find_play(errors: Innovations, p: int) -> Iterator[Play]:
    """The play that explains most of the errors, beyond what a lag or a bend in the action can."""
    if errors.used.any(axis=1).sum() < _FEWEST_ROWS:
        return
    widths, sticks = np.tile(_WIDTHS, 2), np.repeat([False, True], len(_WIDTHS))
    for j, column in enumerate(range(errors.d, errors.d + p)):
        z = errors.z[:, column]
        lost = _positions(z, errors.opens, widths, sticks) - z[:, None]
        others = [errors.earlier(back, z) for back in range(_LAGS)] + [z**2, z**3, np.abs(z)]
        signals = np.column_stack([lost, *others])
        features = errors.driving(signals, errors.effects[:, [j] * signals.shape[1]])[:_MOST_ROWS]
        play, rest = np.split(features.reshape(-1, signals.shape[1]), [len(widths)], axis=1)
        white = errors.white[:_MOST_ROWS].reshape(-1, 1)
        if not (_explained(play, white, rest)[0] > _CLEAR).any():
            continue
        fitted = errors.slopes[:_MOST_ROWS].reshape(len(white), -1)
        scores, shares = _explained(play, white, np.hstack([rest, fitted]))
        # What each would save of the squared errors, were its effect whole.
        saved = np.where((scores > _CLEAR) & (shares > _SHOWN), scores**2 * (2 - 1 / shares), 0)
        if (saved := saved / shares).max() > 0:
            k = int(saved.argmax())
            yield Play(j, bool(sticks[k]), float(widths[k] * errors.scale[column]))


def _positions(commands: Array, opens: Array, widths: Array, sticks: Array) -> Array:
    """(rows, kinds of play). Past the rows that are used, nothing is lost."""
    found = commands[:, None].repeat(len(widths), axis=1)
    for t in np.flatnonzero(~opens[:_MOST_ROWS]):
        held = commands[t] == commands[t - 1]
        found[t] = found[t - 1] if held else _moved(found[t - 1], commands[t], widths, sticks)
    return found


def _explained(features: Array, white: Array, others: Array) -> tuple[Array, Array]:
    """Each feature's normal score and slope, with the others taken out."""
    others, both = others / (np.linalg.norm(others, axis=0) + 1e-150), np.hstack([features, white])
    both = both - others @ np.linalg.lstsq(others.T @ others, others.T @ both, rcond=1e-10)[0]
    left, white = both[:, :-1], both[:, -1:]
    sizes = np.square(left).sum(axis=0) + 1e-6 * np.square(features).sum(axis=0) + 1e-150
    slopes = (left * white).sum(axis=0) / sizes
    noise = np.maximum(np.square(left * (white - left * slopes)).sum(axis=0), sizes * white.var())
    return slopes * sizes / np.sqrt(noise + 1e-300), np.where(slopes, slopes, 1e-9)


def hunting(loop: ClosedLoops, play: Play) -> Array:
    """How far each reading keeps going both up and down, in the first loop without noise."""
    (F, G), law, s = loop.opened(0), loop.action(0)[0, :, :-1], loop.n_plant
    if not loop.radii[0] < STABLE_BELOW:
        return np.zeros(loop.matrices.n_readings)
    closed, into = F[0, :-1, :-1] + G[0, :-1] @ law, G[0, :-1, [play.action]].T.copy()
    into[s:] = 0
    state, position = np.zeros((len(closed), len(_LOADS))), np.zeros(len(_LOADS))
    path = np.empty((_STEPS, s, len(_LOADS)))
    for t in range(_STEPS):
        position = _moved(position, command := law[play.action] @ state, play.width, play.sticks)
        pushed = (_GAINS * position).clip(-_TRAVEL * play.width, _TRAVEL * play.width)
        state = closed @ state + into * (pushed - command + play.width * _LOADS)
        path[t] = state[:s]
    late = loop.sensed.sensors[0] @ path[_STEPS // 2 :]
    rise, fall = late - np.minimum.accumulate(late), np.maximum.accumulate(late) - late
    return np.asarray(np.minimum(rise.max(axis=0), fall.max(axis=0)).max(axis=-1))
