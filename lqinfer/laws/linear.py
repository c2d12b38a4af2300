"""Linear control laws, as the few matrices that they run on."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lqinfer.support.types import Array
from lqinfer.support.validation import real_array, shaped


class Sharing(NamedTuple):
    """How actions take over from one that cannot hold its share of a load within its limits.

    The demand on the actions, `demand` v, is brought within the limits by the change that is least
    in `metric`, and `push` times that change is added to the action.
    """

    demand: Array
    metric: Array
    push: Array
    # Next to zero for the changes of steady actions that leave the weighted readings alone.
    steady_metric: Array


class LawMatrices(NamedTuple):
    """Matrices on v = [memory, readings, settings], with the settings [1, w - mean, r - target].

    The action is act[t] v, and the next memory update[t] [v, applied action]. The first memory is
    start [v, the action before], and hold v stands in for that action where it is not known.
    """

    act: Array
    update: Array
    hold: Array
    start: Array
    # (stage, steps ahead, action, disturbance), on the changes in a forecast.
    preview: Array
    # If not, the law ends with its last stage.
    time_invariant: bool
    disturbance_mean: Array
    # One row, or one for each stage.
    target: Array
    # (stage, steps ahead, action, reading), on the changes in the reference to come.
    reference_preview: Array = np.empty((1, 0, 0, 0))
    sharing: Sharing | None = None

    @property
    def n_memory(self) -> int:
        return len(self.start)

    @property
    def n_readings(self) -> int:
        return int(self.target.shape[1])

    @property
    def n_actions(self) -> int:
        return len(self.hold)

    def settings(self, reference: Array, disturbances: Array, stage: int = 0) -> Array:
        mean, target = self.disturbance_mean, self.target[min(stage, len(self.target) - 1)]
        return np.concatenate([[1], disturbances[0, : len(mean)] - mean, reference[0] - target])

    def holding(self, readings: Array, settings: Array) -> Array:
        """The actions (plants, p) that are taken to have led to these first readings."""
        hold, d = self.hold[:, self.n_memory :], self.n_readings
        return readings.dot(hold[:, :d].T) + hold[:, d:].dot(settings)

    def state_space(self) -> list[Array]:
        """A, B, C and D of the first stage without limits, on the inputs [readings, settings]."""
        q, p, act, update = self.n_memory, self.n_actions, self.act[0], self.update[0]
        return [*np.hsplit(update[:, :-p] + update[:, -p:] @ act, [q]), *np.hsplit(act, [q])]

    def pruned(self) -> LawMatrices:
        """Without the memory that stays zero, or reaches an action only past a missed reading."""
        q = self.n_memory
        needed = np.abs(self.act[..., :q]).sum(axis=(0, 1)) > 0
        if sharing := self.sharing:
            needed |= sharing.demand[:, :q].any(axis=0)
        feeds = np.abs(self.update[..., :q]).sum(axis=0) > 0
        for _ in range(q):
            needed = needed | feeds[needed].any(axis=0)
        # An integral with a gain of zero would pass for an unstable mode.
        constant = (self.update == np.eye(*self.start.shape)).all(axis=(0, 2))
        needed &= ~constant | self.start.any(axis=1)
        kept = np.concatenate([needed, np.ones(self.start.shape[1] - q, dtype=bool)])
        inputs = kept[: self.act.shape[-1]]
        return self._replace(
            act=self.act[..., inputs],
            update=self.update[:, needed][..., kept],
            hold=self.hold[:, inputs],
            start=self.start[needed][:, kept],
            sharing=sharing and sharing._replace(demand=sharing.demand[:, inputs]),
        )


class LinearState:
    """The last step's [v, applied action], a column for each plant, with views of its parts.

    The memory is updated only when the next step begins, so that until then the action can be
    corrected. `pending` is the matrix for that, and None before the first step.
    """

    def __init__(self, v: Array, sizes: tuple[int, ...], stage: int, pending: Array | None) -> None:
        (q, d, p), self.sizes, self.stage, self.pending = sizes, sizes, stage, pending
        self.v, self.inputs, self.memory, v[q + d] = v, v[:-p], v[:q], 1
        self.readings, self.levels = v[q : q + d].T, v[q + d + 1 : -p - d].T
        self.shift, self.action = v[-p - d : -p].T, v[-p:].T
        # Read-only rows that come again need no second look, which is much of a step's time.
        self.reference: Array | None = None
        self.disturbances: Array | None = None

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        # Views that were copied one by one would come apart.
        return LinearState, (self.v, self.sizes, self.stage, self.pending)

    @classmethod
    def resumed(cls, law: LawMatrices, memory: Array) -> LinearState:
        """The state whose next step finds this memory (plants, q)."""
        q, width = law.start.shape
        v = np.zeros((width, len(memory)))
        v[:q] = memory.T
        return cls(v, (q, law.n_readings, law.n_actions), 0, np.eye(q, width))

    @classmethod
    def stored(cls, law: LawMatrices, v: Array, stage: int, is_updated: bool) -> LinearState:
        """Of one plant, after `stage` steps."""
        pending = (
            np.eye(*law.start.shape) if is_updated else law.update[(stage - 1) % len(law.update)]
        )
        return cls(v[:, None].copy(), (law.n_memory, law.n_readings, law.n_actions), stage, pending)

    @property
    def is_updated(self) -> bool:
        """Whether the next step finds the memory as it is."""
        assert self.pending is not None
        return np.array_equal(self.pending, np.eye(*self.pending.shape))

    def next_memory(self) -> Array:
        assert self.pending is not None
        return self.pending.dot(self.v)


class LinearLaw:
    """A discrete linear system from the readings y to the actions u, with memory z.

    With the reference r and the measured disturbances w, and from z = 0::

        u[t]   = C z + D (y - r) + D_reference r + D_disturbance w + offset
        z[t+1] = A z + B (y - r) + B_reference r + B_disturbance w + B_applied u

    The minus sign of the feedback is inside B and D. It is a `ControlLaw` itself.

    Parameters
    ----------
    A, B, C : array (q, q), (q, d) and (p, q), optional
        Leave them out for a law without memory.
    D : array (p, d)
        It sets the numbers of actions and readings.
    offset : array (p,), optional
    B_reference, D_reference : array (q, d) and (p, d), optional
    B_disturbance, D_disturbance : array (q, m) and (p, m), optional
    B_applied : array (q, p), optional
        On the action as the limits leave it, as in a filter or in anti-windup.

    See Also
    --------
    ControlLaw : Any law, linear or not.
    Controller.to_control : A controller as a python-control system.

    Examples
    --------
    A PI law with a gain of 2, whose integral grows by 0.5 of the error at each step:

    >>> law = lq.LinearLaw(A=1, B=-0.5, C=1, D=-2)
    >>> y, r, w = np.array([[3.0]]), np.array([[4.0]]), np.empty((1, 0))
    >>> state = law.init(y, np.zeros((1, 1)))
    >>> for _ in range(2):
    ...     state, action = law.step(state, y, r, w)
    ...     print(action)
    [[2.]]
    [[2.5]]
    """

    def __init__(
        self,
        A: ArrayLike | None = None,
        B: ArrayLike | None = None,
        C: ArrayLike | None = None,
        D: ArrayLike | None = None,
        *,
        offset: ArrayLike = 0.0,
        B_reference: ArrayLike | None = None,
        D_reference: ArrayLike | None = None,
        B_disturbance: ArrayLike | None = None,
        D_disturbance: ArrayLike | None = None,
        B_applied: ArrayLike | None = None,
    ) -> None:
        if D is None or len({A is None, B is None, C is None}) > 1:
            raise ValueError("a LinearLaw needs D, and with memory all of A, B and C")
        (p, d), q = _matrix(D, "D").shape[-2:], 0 if A is None else len(_matrix(A, "A"))
        given = {"B_disturbance": B_disturbance, "D_disturbance": D_disturbance}
        m = max(0 if v is None else _matrix(v, name).shape[-1] for name, v in given.items())
        B, D = _matrix(B, "B", q, d), _matrix(D, "D", p, d)
        act = [
            _matrix(C, "C", p, q),
            D,
            (offset := shaped(offset, "offset", (p,)))[:, None],
            _matrix(D_disturbance, "D_disturbance", p, m),
            _matrix(D_reference, "D_reference", p, d) - D,
        ]
        update = [
            _matrix(A, "A", q, q),
            B,
            np.zeros((q, 1)),
            _matrix(B_disturbance, "B_disturbance", q, m),
            _matrix(B_reference, "B_reference", q, d) - B,
            _matrix(B_applied, "B_applied", q, p),
        ]
        width = q + d + 1 + m + d
        self._adopt(
            LawMatrices(
                act=np.hstack(act)[None],
                update=np.hstack(update)[None],
                hold=np.outer(offset, np.eye(width)[q + d]),
                start=np.zeros((q, width + p)),
                preview=np.zeros((1, 0, p, m)),
                time_invariant=True,
                disturbance_mean=np.zeros(m),
                target=np.zeros((1, d)),
            )
        )

    def __repr__(self) -> str:
        return "LinearLaw(memory {}, readings {}, actions {})".format(*self._sizes)

    def init(self, readings: Array, action: Array) -> LinearState:
        """As in `ControlLaw`."""
        v = np.zeros((self.matrices.start.shape[1], len(readings)))
        return self.applied(LinearState(v, self._sizes, 0, None), action)

    def step(
        self, state: LinearState, readings: Array, reference: Array, disturbances: Array
    ) -> tuple[LinearState, Array]:
        """As in `ControlLaw`."""
        stage, pending = state.stage, state.pending
        if pending is not None:
            state.memory[...] = pending.dot(state.v)
        state.readings[...] = readings
        coming = None if reference is state.reference else self._take_reference(state, reference)
        ahead = None if disturbances is state.disturbances else self._take(state, disturbances)
        if pending is None:
            state.memory[...] = self.matrices.start.dot(state.v)
        act, state.pending = self._stages[stage % self._n_stages]
        action = act.dot(state.inputs).T
        if ahead is not None:
            action += ahead
        if coming is not None:
            action += coming
        state.action[...], state.stage = action, stage + 1
        return state, action

    def applied(self, state: LinearState, action: Array) -> LinearState:
        """As in `ControlLaw`."""
        state.action[...] = action
        return state

    def predicted(self, state: LinearState) -> Array:
        """The last readings."""
        return state.readings

    def linearized(self) -> LinearLaw:
        """The law itself."""
        return self

    def _adopt(self, matrices: LawMatrices) -> None:
        self.matrices, updates = matrices, matrices.update
        self._sizes = matrices.n_memory, matrices.n_readings, matrices.n_actions
        self._n_stages = max(len(matrices.act), len(updates))
        self._stages = [
            (matrices.act[t % len(matrices.act)], updates[t % len(updates)])
            for t in range(self._n_stages)
        ]

    def _take_reference(self, state: LinearState, rows: Array) -> Array | None:
        """Notes the present reference, and gives what any to come adds to the action."""
        targets = self.matrices.target
        state.shift[...] = rows[0] - targets[min(state.stage, len(targets) - 1)]
        state.reference = None if len(targets) + len(rows) > 2 or rows.flags.writeable else rows
        # A law that was designed for a path knows what is to come.
        return None if len(targets) > 1 else _ahead(self.matrices.reference_preview, state, rows)

    def _take(self, state: LinearState, rows: Array) -> Array | None:
        """Notes the present disturbances, and gives what any forecast adds to the action."""
        matrices = self.matrices
        if len(matrices.disturbance_mean):
            state.levels[...] = rows[0] - matrices.disturbance_mean
        state.disturbances = None if len(rows) > 1 or rows.flags.writeable else rows
        return _ahead(matrices.preview, state, rows)


class MatrixLaw(LinearLaw):
    """One of the package's own, which may have stages, a first memory and a preview."""

    def __init__(self, matrices: LawMatrices) -> None:
        self._adopt(matrices)


class ObserverLaw(MatrixLaw):
    """A filter and a gain, as designed from a fit. Its memory starts with the next readings."""

    def predicted(self, state: LinearState) -> Array:
        return state.next_memory()[: self.matrices.n_readings].T


def _ahead(preview: Array, state: LinearState, rows: Array) -> Array | None:
    if len(rows) == 1 or not preview.size:
        return None
    gains = preview[state.stage % len(preview), : len(rows) - 1]
    return np.einsum("ipm,im->p", gains, rows[1 : len(gains) + 1] - rows[: len(gains)])


def _matrix(value: ArrayLike | None, name: str, *shape: int) -> Array:
    matrix = np.zeros(shape) if value is None else np.atleast_2d(real_array(value, name))
    if shape and matrix.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, not {matrix.shape}")
    return matrix
