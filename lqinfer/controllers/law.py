"""A controller as the few matrices that it runs on, whatever parts it was built from."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lqinfer.controllers.feedback import Feedback
from lqinfer.controllers.observers import Observer
from lqinfer.support.labels import aligned
from lqinfer.support.types import Array

Limits = tuple[ArrayLike | None, ArrayLike | None] | None


class Law(NamedTuple):
    """Matrices on v = [memory, readings, 1, disturbances from their mean, change of target].

    The action is clip(act[t] v), and the next memory update[t] [v, action]. Before the first step
    the action is taken to have been clip(hold v), and the memory is start [v, that action].
    """

    act: Array
    update: Array
    hold: Array
    start: Array
    preview: Array
    # Rows of lowest and highest actions.
    limits: Array
    n_readings: int
    # Whether the one stage repeats for ever.
    endless: bool

    @property
    def n_memory(self) -> int:
        return len(self.start)

    @property
    def limited(self) -> bool:
        return bool(np.isfinite(self.limits).any())

    def pruned(self) -> Law:
        """Without the memory that can reach an action only when a reading is missed."""
        q = self.n_memory
        needed = np.abs(self.act[..., :q]).sum(axis=(0, 1)) > 0
        feeds = np.abs(self.update[..., :q]).sum(axis=0) > 0
        for _ in range(q):
            needed = needed | feeds[needed].any(axis=0)
        kept = np.concatenate([needed, np.ones(self.start.shape[1] - q, dtype=bool)])
        inputs = kept[: self.act.shape[-1]]
        return self._replace(
            act=self.act[..., inputs],
            update=self.update[:, needed][..., kept],
            hold=self.hold[:, inputs],
            start=self.start[needed][:, kept],
        )


def corrected_state(observer: Observer) -> Array:
    """The state on which the feedback acts, on [memory, readings]."""
    (n, d), M = observer.correction.shape, observer.correction
    return np.hstack([np.eye(n) - M @ np.eye(d, n), M])


def compose(observer: Observer, feedback: Feedback, limits: Array, endless: bool) -> Law:
    """The observer is told the action as limited, which is why nothing winds up."""
    (n, d), p = observer.correction.shape, observer.B.shape[-1]
    act = np.concatenate([-feedback.gain @ corrected_state(observer), feedback.feedforward], -1)
    update = [
        observer.A - observer.predictor @ np.eye(d, n),
        observer.predictor,
        observer.drift,
        np.zeros((len(observer.A), n, d)),
        observer.B,
    ]
    hold, start = (np.pad(m, [(0, 0), (n, d)]) for m in (observer.hold, observer.start[:, :-p]))
    start = np.hstack([start, observer.start[:, -p:]])
    return Law(act, np.concatenate(update, -1), hold, start, feedback.preview, limits, d, endless)


def action_limits(
    limits: Limits, actions: tuple[str, ...], argument: str = "limits", kind: str = "actions"
) -> Array:
    """(2, p), from None or (low, high), each of which is None, a number or one for each action."""
    ends = np.repeat([[-np.inf], [np.inf]], len(actions), axis=1)
    if limits is None:
        return ends
    try:
        for row, given in zip(ends, limits, strict=True):
            if given is not None:
                row[:] = np.asarray(aligned(given, argument, actions), dtype=float)
        readable = not isinstance(limits, str) and not np.isnan(ends).any()
    except (TypeError, ValueError):
        readable = False
    if not readable:
        raise ValueError(
            f"{argument} must be (low, high), each a number or one for each of the {len(actions)} "
            f"{kind}; got {limits!r}"
        )
    for name, (low, high) in zip(actions, ends.T, strict=True):
        if not low < high:
            raise ValueError(
                f"the {argument} of {name!r} are crossed: low is {low:g} and high is {high:g}. "
                f"Give {argument}=(low, high) with low below high"
            )
    return ends
