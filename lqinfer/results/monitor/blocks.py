"""The ways in which a PID block may run the settings that were typed into it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lqinfer.controllers.controller import Controller
from lqinfer.laws.linear import ObserverLaw
from lqinfer.laws.spec import ControllerSpec
from lqinfer.support.types import Array

# The share of a step's error that the integral holds at once, whether the block also runs between
# the rows, and that in words.
_WAYS = (
    (1.0, False, "adds each error to its integral at once"),
    (0.5, False, "integrates by the trapezoidal rule"),
    (0.5, True, "scans faster than the log"),
)
# In standard deviations of what the integral took in between the rows.
_UNSEEN = 2


class Block(NamedTuple):
    """A controller as the hardware runs it. `way` is empty if that is as it runs here."""

    controller: Controller
    way: str = ""
    runs_between: bool = False

    def leeway(self, errors: Array) -> Array:
        """(row, action): how far errors between those logged may have moved the action."""
        spec = self.controller._spec
        squares = np.zeros((len(errors), len(spec.names.actions)))
        if self.runs_between and spec.parameters is not None:
            moves = np.nan_to_num(np.diff(errors, axis=0)) @ _integral_gains(spec).T
            # Noise goes on between two rows that happen to read alike.
            moves = np.maximum(np.abs(moves), np.median(np.abs(moves), axis=0))
            # A replay's integral follows the logged action, and so forgets over the integral time.
            kept = (1 - np.minimum((spec.period or 1) / spec.parameters[0, :, 1], 1)) ** 2
            for t, move in enumerate(moves):
                squares[t + 1] = kept * squares[t] + move**2
        return _UNSEEN * np.sqrt(squares)


def other_blocks(controller: Controller) -> Iterator[Block]:
    """None unless it is a PID with an integral."""
    spec = controller._spec
    if not (gains := _integral_gains(spec)).any():
        return
    law, (p, d) = spec.law.linearized().matrices, gains.shape
    _, readings, one, _, shift = np.split(
        np.eye(law.act.shape[-1]), np.cumsum([law.n_memory, d, 1, len(law.disturbance_mean)])
    )
    step = gains @ (law.target[0][:, None] * one + shift - readings)
    for share, runs_between, way in _WAYS:
        # The action gains this term, and the memory is told the action without it.
        term = share * step
        padded = np.pad(term, [(0, 0), (0, p)])
        own = law._replace(
            act=law.act + term,
            hold=law.hold + term,
            update=law.update - law.update[..., -p:] @ padded,
            start=law.start - law.start[:, -p:] @ padded,
        )
        other = Controller(spec._replace(law=ObserverLaw(own)))
        other._running.targets = controller._running.targets
        yield Block(other, way, runs_between)


def _integral_gains(spec: ControllerSpec) -> Array:
    """(action, reading): what one step of a unit error adds to the action."""
    gains = np.zeros((len(spec.names.actions), len(spec.names.states)))
    for j, reading in enumerate(spec.pairs):
        if reading and spec.parameters is not None:
            kp, ti, _ = spec.parameters[0, j]
            gains[j, spec.names.states.index(reading)] = kp * (spec.period or 1) / ti
    return gains
