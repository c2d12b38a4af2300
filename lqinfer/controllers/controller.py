"""A controller that runs from raw readings."""

from __future__ import annotations

import copy
import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lqinfer.control.dynamics import StateSpace
from lqinfer.controllers.c_source import SelfTest, c_source, self_test_inputs
from lqinfer.controllers.inputs import Values, one_row, refuse_infinite, rows_of
from lqinfer.controllers.python_control import as_system
from lqinfer.diagnostics.ranges import beyond_the_logs, unreachable_target
from lqinfer.exceptions import Finding, NotAvailableError
from lqinfer.laws.linear import LinearState, ObserverLaw
from lqinfer.laws.spec import ControllerMemory, ControllerSpec
from lqinfer.laws.wrappers import UserLaw, limited
from lqinfer.storage.controller_file import read_controller, write_controller
from lqinfer.support.types import Array, FilePath
from lqinfer.support.validation import frozen, listing


class Controller:
    """A control law and its limits, ready to run one plant. A fit's `controller` makes one.

    As designed from a fit, with the model's state x, the readings y = C x, and the disturbances w::

        e      = y - C x
        u[t]   = clip(k[t] - K[t] (x + M e), low, high)
        x[t+1] = A x + B u + intercept + E (w - mean) + L e

    The feedforward k follows the target and w. A controller holds neither the logs nor the
    replicas. Use it from one thread.

    See Also
    --------
    Results.controller : Makes one.
    Results.assess : How it would do.
    ControlLaw : A law of your own.

    Examples
    --------
    >>> controller = est.controller(limits=(-1, 1), receding=True)
    >>> controller.step([5, 2, 8, 5]).tolist()
    [1.0, -1.0]
    """

    def __init__(self, spec: ControllerSpec) -> None:
        if not isinstance(spec, ControllerSpec):
            raise ValueError("a Controller comes from a fit's controller(), or Controller.load")
        self._spec, self._law = spec, limited(spec.law, spec.limits)
        self._shape, self._own_law = spec.assumed.shape, isinstance(spec.law, UserLaw)
        self._no_sensor, self._every_sensor = np.full((2, *self._shape), [[False], [True]])
        self._linear = linear = spec.law.linearized().matrices
        self._horizon = math.inf if linear.time_invariant else len(linear.act)
        self._mean = frozen(spec.disturbance_mean[None])
        self._move_target(np.zeros(self._shape))
        self.reset()

    def __repr__(self) -> str:
        readings, actions, _ = (listing(names, 4) for names in self._spec.names)
        remark = f"\n{self._spec.remark}" if self._spec.remark else ""
        return f"Controller({readings} -> {actions}; {self._spec.description}){remark}"

    @property
    def gain(self) -> Array:
        """K (T, p, n) as applied to the model's state."""
        if self._spec.gain is None:
            why = "runs your own law, so it has no gain"
            if self._spec.parameters is not None:
                why = "is a PID, whose gains are in `parameters`"
            raise NotAvailableError(f"this controller {why}")
        return self._spec.gain.copy()

    @property
    def parameters(self) -> xr.Dataset:
        """A PID's `estimate`, `lower` and `upper`, over (action, parameter).

        The parameters are `kp`, `ti` and `td` of the ISA form, with times in the logs' units.
        """
        spec = self._spec
        if spec.parameters is None:
            raise NotAvailableError(
                "this controller is no PID, so it has no kp, ti and td. A fit's pid() tunes one"
            )
        parts = zip(("estimate", "lower", "upper"), spec.parameters.copy(), strict=True)
        coords = {"action": list(spec.names.actions), "parameter": ["kp", "ti", "td"]}
        table = xr.Dataset({name: (tuple(coords), values) for name, values in parts}, coords)
        return table.assign_coords(reading=("action", list(spec.pairs))) if spec.pairs else table

    @property
    def limits(self) -> tuple[Array, Array]:
        """The lowest and the highest of each action."""
        return self._spec.limits[0].copy(), self._spec.limits[1].copy()

    @property
    def target(self) -> Array:
        """The set point of the readings. It can be set while running, and outlasts `reset`."""
        if self._spec.target is None:
            raise NotAvailableError("a fit without a model has no target that the controller knows")
        # Changing one entry of a copy would silently do nothing.
        return frozen(self._reference[min(self._t, len(self._reference) - 1)])

    @target.setter
    def target(self, value: Values) -> None:
        targets, names = self._spec.target, self._spec.names.states
        if targets is None or len(targets) > 1:
            why = "has no model" if targets is None else "follows a path"
            raise NotAvailableError(f"this controller {why}, so its target cannot be changed")
        shift = one_row(value, names, "target") - targets[0]
        for finding in self._doubts(shift):
            finding.warn()
        self._move_target(shift)

    def reset(self, action: Values | None = None) -> None:
        """Forget the past. The next step takes the plant to be at rest at its readings.

        Parameters
        ----------
        action : array (p,), optional
            The action that is being applied now, for a smooth takeover.

        Examples
        --------
        >>> controller = est.controller(limits=(-1, 1), receding=True)
        >>> controller.reset(action=[0.5, 0])
        """
        # The action that the law starts from, until every sensor has reported.
        self._action = (
            None if action is None else one_row(action, self._spec.names.actions, "action")
        )
        self._disturbances = self._mean
        self._state: Any = None
        self._seen, self._t, self._running = self._no_sensor, 0, False

    def step(self, measured: Values, disturbances: Values | None = None) -> Array:
        """The action for the newest readings. Call it once a period.

        Parameters
        ----------
        measured : array (d,), mapping or Series
            NaN is a missed reading, which the law's prediction replaces.
        disturbances : array (m,) or (rows, m), mapping or DataFrame, optional
            The present values, then any forecast, whose last row is taken to last. One that is left
            out or NaN stays as it was.

        Returns
        -------
        array (p,)

        Examples
        --------
        >>> controller = est.controller(limits=(-1, 1), receding=True)
        >>> controller.step([5, 2, float("nan"), 5]).shape
        (2,)
        """
        y, reference, t = measured, self._reference, self._t
        if type(y) is not np.ndarray or y.shape != self._shape or y.dtype != float:
            y = rows_of(measured, self._spec.names.states, "measured", several=False)[0]
        if t >= self._horizon:
            raise ValueError(
                f"the horizon of {t} steps is over. Call reset() to begin another episode; "
                "to run without an end, use controller(receding=True) or horizon=None"
            )
        if not (complete := math.isfinite(sum(y.tolist()))):
            refuse_infinite(y, "measured")
        rows = self._disturbances if disturbances is None else self._take_disturbances(disturbances)
        if len(reference) > 1:
            reference = reference[min(t, len(reference) - 1) :]
        if not (complete and self._running):
            y = self._completed(y, complete, reference)
        state, action = self._law.step(self._state, y[None], reference, rows)
        if self._own_law and not np.isfinite(action).all():
            raise ValueError(f"the law's step gave the action {action[0]} for the readings {y}")
        self._state, self._t = state, t + 1
        if not self._running and self._seen.any():
            self._action = action[0].copy()
        return action[0]

    def to_control(self) -> StateSpace:
        """The controller without its limits, as a discrete python-control system.

        Its inputs are the readings, then the disturbances, and its outputs the actions, each as a
        deviation from a steady state. The minus sign of the feedback is inside it. A law of your
        own gives its linearization.

        Returns
        -------
        control.StateSpace

        Examples
        --------
        >>> controller = est.controller(limits=(-1, 1), receding=True)
        >>> controller.to_control().output_labels
        ['u0', 'u1']
        """
        return as_system(self._spec)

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
        >>> controller = est.controller(limits=(-1, 1), receding=True)
        >>> "void heater_reset(heater_state *state)" in controller.to_c("heater")
        True
        """
        self._designed_law("exported to C")
        twin = copy.deepcopy(self)
        twin.reset()
        readings, levels = self_test_inputs(self._spec)
        given = zip(readings, levels, strict=True)
        actions = np.array([twin.step(y, w if w.size else None) for y, w in given])
        return c_source(self._spec, self._shift, name, SelfTest(readings, levels, actions), verdict)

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
        >>> controller = est.controller(limits=(-1, 1), receding=True)
        >>> controller.save("controller.npz")
        """
        write_controller(path, self._spec, self._memory(), overwrite)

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
        >>> controller = est.controller(limits=(-1, 1), receding=True)
        >>> controller.save("controller.npz")
        >>> lq.Controller.load("controller.npz").gain.shape
        (10, 2, 4)
        """
        spec, memory = read_controller(path)
        controller = cls(spec)
        controller._recall(memory)
        return controller

    def __copy__(self) -> Controller:
        return copy.deepcopy(self)

    def _designed_law(self, done: str) -> ObserverLaw:
        if not isinstance(self._spec.law, ObserverLaw):
            raise NotAvailableError(
                f"this controller runs your own law, whose code cannot be {done}. Keep the law's "
                "class in your program, and call controller(law=...) there"
            )
        return self._spec.law

    def _memory(self) -> ControllerMemory:
        law, assumed = self._designed_law("saved").matrices, self._spec.assumed
        memory = np.pad(assumed, (0, law.n_memory - len(assumed)))
        if self._t:
            memory = self._state.next_memory()[:, 0]
        settings = self._settings(self._disturbances[0], self._shift)
        return ControllerMemory(memory, settings, self._seen, self._action, self._t)

    def _recall(self, memory: ControllerMemory) -> None:
        away, shift = np.split(memory.settings[1:], [len(self._spec.disturbance_mean)])
        self._move_target(shift)
        self._disturbances = frozen(self._disturbances + away)
        self._state = LinearState.resumed(self._linear, memory.memory[None], memory.stage)
        self._seen, self._action, self._t = memory.seen, memory.action, memory.stage
        self._running = bool(self._seen.all())

    def _move_target(self, shift: Array) -> None:
        targets = np.zeros((1, len(shift))) if self._spec.target is None else self._spec.target
        self._shift, self._reference = shift, frozen(targets + shift)

    def _settings(self, levels: Array, shift: Array) -> Array:
        return np.concatenate([[1], levels - self._spec.disturbance_mean, shift])

    def _doubts(self, shift: Array | None = None) -> list[Finding]:
        """About holding a new target under the last disturbances, or else the present one under
        their mean."""
        spec, d = self._spec, self._shape[0]
        if spec.steady is None:
            return []
        levels = spec.disturbance_mean if shift is None else self._disturbances[0]
        steady = spec.steady @ self._settings(levels, self._shift if shift is None else shift)
        return unreachable_target(spec.names.actions, steady[d:], spec.limits) or (
            beyond_the_logs(
                spec.names, spec.logged_range, steady[None, :d], steady[None, d:], spec.limits
            )
        )

    def _completed(self, y: Array, complete: bool, reference: Array) -> Array:
        """The readings with any gaps filled. The law starts afresh when a sensor first reports."""
        seen, law, t = self._every_sensor if complete else ~np.isnan(y), self._law, self._t
        if not complete:
            y = np.where(seen, y, law.predicted(self._state)[0] if t else self._spec.assumed)
        if self._running or (t and not (seen & ~self._seen).any()):
            return y
        # Once the loop has been closed, the last action is what holds the load.
        if (action := self._action) is None:
            linear, limits = self._linear, self._spec.limits
            action = linear.holding(y, linear.settings(reference, self._disturbances, t))
            action = np.minimum(np.maximum(action, limits[0]), limits[1])
        self._state = law.init(y[None], action[None])
        self._seen = seen if complete else self._seen | seen
        self._running = complete or bool(self._seen.all())
        if isinstance(self._state, LinearState):
            self._state.stage = t
        return y

    def _take_disturbances(self, disturbances: Values) -> Array:
        """Rows without gaps, of which the present one is noted."""
        if not self._spec.names.disturbances:
            raise ValueError("disturbances were given, but the fit has none")
        rows = rows_of(disturbances, self._spec.names.disturbances, "disturbances", several=True)
        if not np.isfinite(rows).all():
            refuse_infinite(rows, "disturbances")
            rows = pd.DataFrame([self._disturbances[0], *rows]).ffill().to_numpy()[1:]
        rows.setflags(write=False)
        self._disturbances = rows if len(rows) == 1 else rows[:1]
        return rows
