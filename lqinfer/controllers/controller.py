"""A controller that runs from raw readings."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lqinfer.control.cost import at
from lqinfer.control.dynamics import StateSpace
from lqinfer.controllers.blueprint import MEMORY, Blueprint, read_controller, write_controller
from lqinfer.controllers.c_source import Trial, c_source, trial_inputs
from lqinfer.controllers.python_control import as_system
from lqinfer.diagnostics.ranges import beyond_the_logs, unreachable_target
from lqinfer.exceptions import Finding, NotAvailableError
from lqinfer.support.alignment import columns_in_order, positions_of, unlabeled
from lqinfer.support.labels import aligned
from lqinfer.support.types import Array, FilePath
from lqinfer.support.validation import listing

Values = ArrayLike | Mapping[str, ArrayLike]


class Controller:
    """A filter, a law and limits, ready to run. `BootstrapPGEstimator.controller` makes one.

    It holds neither the logs nor the replicas. One controller runs one plant, from one thread.

    Examples
    --------
    >>> import lqinfer as lq
    >>> system = lq.benchmark_system()
    >>> cost = lq.QuadraticCost(Q=np.diag([0, 0, 1, 1]), R=np.eye(2), horizon=None)
    >>> est = lq.BootstrapPGEstimator(lq.ExactOracle(cost), random_state=0)
    >>> controller = est.fit(system.sample(50, random_state=0)).controller(limits=(-1, 1))
    >>> controller.step([5, 2, 8, 5]).tolist()
    [1.0, -1.0]
    """

    def __init__(self, blueprint: Blueprint) -> None:
        if not isinstance(blueprint, Blueprint):
            raise ValueError("a Controller comes from a fit's controller(), or Controller.load")
        self._blueprint, law = blueprint, blueprint.law
        q, d, self._width = law.n_memory, law.n_readings, law.act.shape[-1]
        self._low, self._high = law.limits
        self._limited, self._shape = law.limited, (d,)
        # Places in the law's v, which the action follows.
        self._memory, self._readings = slice(q), slice(q, q + d)
        self._disturbances = slice(q + d + 1, self._width - d)
        self._shift = slice(self._width - d, self._width)
        self._v = np.zeros(law.start.shape[1])
        self.reset()

    def __repr__(self) -> str:
        readings, actions, _ = (listing(names, 4) for names in self._blueprint.names)
        return f"Controller({readings} -> {actions}; {self._blueprint.description})"

    @property
    def gain(self) -> Array:
        """K (T, p, n) as applied to the model's state."""
        return self._blueprint.gain.copy()

    @property
    def limits(self) -> tuple[Array, Array]:
        """The lowest and the highest of each action."""
        return self._low.copy(), self._high.copy()

    @property
    def target(self) -> Array:
        """The set point of the readings. It can be set while running, and outlasts `reset`."""
        if (targets := self._blueprint.target) is None:
            raise NotAvailableError("a fit without a model has no target that the controller knows")
        target = at(targets, min(self._t, len(targets) - 1)) + self._v[self._shift]
        # Changing one entry of a copy would silently do nothing.
        target.flags.writeable = False
        return target

    @target.setter
    def target(self, value: Values) -> None:
        targets, names = self._blueprint.target, self._blueprint.names.states
        if targets is None or len(targets) > 1:
            why = "has no model" if targets is None else "follows a path"
            raise NotAvailableError(f"this controller {why}, so its target cannot be changed")
        shift = _one_row(value, names, "target") - targets[0]
        for finding in self._doubts(shift):
            finding.warn()
        self._v[self._shift] = shift

    def reset(self, action: Values | None = None) -> None:
        """Forget the past. The next step takes the plant to be at rest at its readings.

        Parameters
        ----------
        action : array (p,), optional
            The action that is being applied now, for a smooth takeover.

        Examples
        --------
        >>> import lqinfer as lq
        >>> system = lq.benchmark_system()
        >>> cost = lq.QuadraticCost(Q=np.diag([0, 0, 1, 1]), R=np.eye(2), horizon=None)
        >>> est = lq.BootstrapPGEstimator(lq.ExactOracle(cost), random_state=0)
        >>> controller = est.fit(system.sample(50, random_state=0)).controller(limits=(-1, 1))
        >>> controller.reset(action=[0.5, 0])
        """
        actions, d = self._blueprint.names.actions, self._shape[0]
        self._before = np.empty(0) if action is None else _one_row(action, actions, "action")
        self._v[: self._shift.start] = self._v[self._width :] = 0
        self._v[:d], self._v[self._readings.stop] = self._blueprint.assumed, 1
        self._seen, self._t, self._running = np.zeros(d, dtype=bool), 0, False

    def step(self, measured: Values, disturbances: Values | None = None) -> Array:
        """The action for the newest readings. Call it once a period.

        Parameters
        ----------
        measured : array (d,), mapping or Series
            NaN is a missed reading, which the model's prediction replaces.
        disturbances : array (m,) or (rows, m), mapping or DataFrame, optional
            The present values, then any forecast, whose last row is taken to last. One that is left
            out or NaN stays as it was.

        Returns
        -------
        array (p,)

        Examples
        --------
        >>> import lqinfer as lq
        >>> system = lq.benchmark_system()
        >>> cost = lq.QuadraticCost(Q=np.diag([0, 0, 1, 1]), R=np.eye(2), horizon=None)
        >>> est = lq.BootstrapPGEstimator(lq.ExactOracle(cost), random_state=0)
        >>> controller = est.fit(system.sample(50, random_state=0)).controller(limits=(-1, 1))
        >>> controller.step([5, 2, float("nan"), 5]).shape
        (2,)
        """
        law, v, y = self._blueprint.law, self._v, measured
        if type(y) is not np.ndarray or y.shape != self._shape or y.dtype != float:
            y = _rows(measured, self._blueprint.names.states, "measured", several=False)[0]
        stage = 0 if law.endless else self._stage()
        complete = math.isfinite(sum(y.tolist()))
        if not complete:
            _refuse_infinite(y, "measured")
        ahead = None if disturbances is None else self._take_disturbances(disturbances, stage)
        v[self._readings] = y if complete else np.where(np.isnan(y), v[: len(y)], y)
        if not self._running:
            self._start(~np.isnan(y))
        action = law.act[stage].dot(v[: self._width])
        if ahead is not None:
            action += ahead
        if self._limited:
            np.minimum(np.maximum(action, self._low, out=action), self._high, out=action)
        v[self._width :] = action
        v[self._memory] = law.update[stage % len(law.update)].dot(v)
        self._t += 1
        return action

    def to_control(self) -> StateSpace:
        """The controller without its limits, as a discrete python-control system.

        Its inputs are the readings, then the disturbances, and its outputs the actions, each as a
        deviation from a steady state. The minus sign of the feedback is inside it.

        Returns
        -------
        control.StateSpace

        Examples
        --------
        >>> import lqinfer as lq
        >>> system = lq.benchmark_system()
        >>> cost = lq.QuadraticCost(Q=np.diag([0, 0, 1, 1]), R=np.eye(2), horizon=None)
        >>> est = lq.BootstrapPGEstimator(lq.ExactOracle(cost), random_state=0)
        >>> controller = est.fit(system.sample(50, random_state=0)).controller(limits=(-1, 1))
        >>> controller.to_control().output_labels
        ['u0', 'u1']
        """
        return as_system(self._blueprint)

    def to_c(self, name: str, verdict: str | None = None) -> str:
        """C99 source that needs no library and allocates nothing, with its own test vectors.

        Parameters
        ----------
        name : str
            The prefix of `name_state`, `name_reset`, `name_step` and the rest, which the head of
            the source describes.
        verdict : "yes", "not yet" or "no", optional
            From `assess`, for the head to state. Without it, the head says "Not assessed".

        Returns
        -------
        str

        Examples
        --------
        >>> import lqinfer as lq
        >>> system = lq.benchmark_system()
        >>> cost = lq.QuadraticCost(Q=np.diag([0, 0, 1, 1]), R=np.eye(2), horizon=None)
        >>> est = lq.BootstrapPGEstimator(lq.ExactOracle(cost), random_state=0)
        >>> controller = est.fit(system.sample(50, random_state=0)).controller(limits=(-1, 1))
        >>> "void heater_reset(heater_state *state)" in controller.to_c("heater")
        True
        """
        twin = copy.deepcopy(self)
        twin.reset()
        readings, levels = trial_inputs(self._blueprint)
        given = zip(readings, levels, strict=True)
        actions = np.array([twin.step(y, w if w.size else None) for y, w in given])
        return c_source(
            self._blueprint, self._v[self._shift], name, Trial(readings, levels, actions), verdict
        )

    def save(self, path: FilePath, *, overwrite: bool = False) -> None:
        """Write the controller with its memory and target, for `Controller.load`.

        Parameters
        ----------
        path : path
            Of a NumPy archive, which is replaced only once the new one is whole.
        overwrite : bool
            Replace the file even if it is not a saved controller.

        Examples
        --------
        >>> import lqinfer as lq
        >>> system = lq.benchmark_system()
        >>> cost = lq.QuadraticCost(Q=np.diag([0, 0, 1, 1]), R=np.eye(2), horizon=None)
        >>> est = lq.BootstrapPGEstimator(lq.ExactOracle(cost), random_state=0)
        >>> controller = est.fit(system.sample(50, random_state=0)).controller(limits=(-1, 1))
        >>> controller.save("controller.npz")
        """
        write_controller(
            path, self._blueprint, {name: getattr(self, name) for name in MEMORY}, overwrite
        )

    @classmethod
    def load(cls, path: FilePath) -> Controller:
        """Open a file written by `save`.

        Parameters
        ----------
        path : path

        Returns
        -------
        Controller
            It goes on where it stopped.

        Examples
        --------
        >>> import lqinfer as lq
        >>> system = lq.benchmark_system()
        >>> cost = lq.QuadraticCost(Q=np.diag([0, 0, 1, 1]), R=np.eye(2), horizon=None)
        >>> est = lq.BootstrapPGEstimator(lq.ExactOracle(cost), random_state=0)
        >>> controller = est.fit(system.sample(50, random_state=0)).controller(limits=(-1, 1))
        >>> controller.save("controller.npz")
        >>> lq.Controller.load("controller.npz").gain.shape
        (1, 2, 4)
        """
        blueprint, memory = read_controller(path)
        controller = cls(blueprint)
        vars(controller).update({name: memory[name] for name in MEMORY})
        return controller

    def __copy__(self) -> Controller:
        return copy.deepcopy(self)

    def _settings(self, levels: Array | None = None, shift: Array | None = None) -> Array:
        """[1, disturbances from their mean, change of target]; by default at that mean."""
        mean = self._blueprint.disturbance_mean
        away = 0 * mean if levels is None else levels - mean
        return np.concatenate([[1], away, self._v[self._shift] if shift is None else shift])

    def _doubts(self, shift: Array | None = None, at_mean: bool = False) -> list[Finding]:
        """About holding the target, with the disturbances as last given or at their mean."""
        plan, d = self._blueprint, self._shape[0]
        if plan.steady is None:
            return []
        levels = None if at_mean else plan.disturbance_mean + self._v[self._disturbances]
        steady = plan.steady @ self._settings(levels, shift)
        return unreachable_target(plan.names.actions, steady[d:], plan.law.limits) or (
            beyond_the_logs(plan.names, plan.logged_range, steady[None, :d], steady[None, d:], True)
        )

    def _stage(self) -> int:
        if self._t >= len(self._blueprint.law.act):
            raise ValueError(
                f"the horizon of {self._t} steps is over. Call reset() to begin another episode; "
                "to run without an end, use controller(receding=True) or horizon=None"
            )
        return self._t

    def _start(self, seen: Array) -> None:
        """At the first step, and again whenever a sensor reports for the first time."""
        law, v = self._blueprint.law, self._v
        if self._t == 0 or (seen & ~self._seen).any():
            holding = np.clip(law.hold @ v[: self._width], self._low, self._high)
            # Once the loop has been closed, the last action is what holds the load.
            if not self._seen.any():
                v[self._width :] = self._before if len(self._before) else holding
            v[self._memory] = law.start @ v
        self._seen = self._seen | seen
        self._running = bool(self._seen.all())

    def _take_disturbances(self, disturbances: Values, stage: int) -> Array | None:
        """Notes the present ones, and gives what any forecast adds to the action."""
        plan, v = self._blueprint, self._v
        if not plan.names.disturbances:
            raise ValueError("disturbances were given, but the fit has none")
        rows = _rows(disturbances, plan.names.disturbances, "disturbances", several=True)
        rows -= plan.disturbance_mean
        if not np.isfinite(rows).all():
            _refuse_infinite(rows, "disturbances")
            rows = pd.DataFrame([v[self._disturbances], *rows]).ffill().to_numpy()[1:]
        v[self._disturbances], gains = rows[0], plan.law.preview[stage, : len(rows) - 1]
        if not len(gains):
            return None
        return np.einsum("ipm,im->p", gains, np.diff(rows[: len(gains) + 1], axis=0))


def _one_row(value: Values, names: Sequence[str], argument: str) -> Array:
    if np.isscalar(value):
        value = np.full(len(names), value)
    row = columns_in_order(value, names, argument)
    if row.ndim != 1:
        raise ValueError(f"{argument} must be one row; its shape is {row.shape}")
    return row


def _rows(value: Values, names: Sequence[str], argument: str, several: bool) -> Array:
    """A copy with a column for each name, in which NaN may stand."""
    ordered: object = value
    if isinstance(value, Mapping) or not unlabeled(value):
        keys = list(value.keys())  # type: ignore[union-attr]
        places = positions_of(names, list(map(str, keys)), f"value in {argument} for")
        ordered = pd.DataFrame([np.ravel(value[keys[k]]) for k in places]).T  # type: ignore[index,call-overload]
        ordered = ordered.to_numpy(na_value=np.nan)  # type: ignore[attr-defined]
    elif not isinstance(value, list | tuple):
        ordered = aligned(value, argument, names)
    try:
        if np.ma.isMaskedArray(ordered):
            ordered = ordered.astype(float).filled(np.nan)  # type: ignore[attr-defined]
        if ordered is None or np.iscomplexobj(ordered):  # type: ignore[arg-type]
            raise TypeError(f"got {ordered!r:.60}")
        given = np.array(ordered, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{argument} must be real numbers: {error}") from None
    rows = given.reshape(-1, 1) if len(names) == 1 and given.ndim < 2 else np.atleast_2d(given)
    if rows.shape[1:] != (len(names),) or not len(rows) or (len(rows) > 1 and not several):
        raise ValueError(
            f"{argument} must hold {len(names)} values ({listing(names)})"
            f"{', or rows of them' * several}; its shape is {given.shape}"
        )
    return rows


def _refuse_infinite(values: Array, argument: str) -> None:
    if np.isinf(values).any():
        raise ValueError(f"{argument} holds an infinite value. Pass NaN for one that is missing")
