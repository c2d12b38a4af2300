"""A controller that runs from raw readings."""

from __future__ import annotations

import copy
from collections.abc import Iterator

import numpy as np
import xarray as xr

from lqinfer.control.dynamics import StateSpace
from lqinfer.controllers.c_source import c_source
from lqinfer.controllers.inputs import Values, one_row, rows_of
from lqinfer.controllers.pid.settings import settings_of
from lqinfer.controllers.python_control import as_system
from lqinfer.diagnostics.ranges import beyond_the_logs, unreachable_target
from lqinfer.exceptions import DataWarning, Finding, NotAvailableError, warn
from lqinfer.laws.linear import LinearLaw
from lqinfer.laws.running import RunningLaw
from lqinfer.laws.screening import Column
from lqinfer.laws.spec import ControllerSpec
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
        self._spec, self._running, self._shape = spec, RunningLaw(spec), spec.assumed.shape
        codes, (d, p, _) = self._running.screening.codes, map(len, spec.names)
        self._codes, self._warned = (codes[:d], codes[d : d + p], codes[d + p :]), False

    def __repr__(self) -> str:
        readings, actions, _ = (listing(names, 4) for names in self._spec.names)
        counts = ", ".join(f"{count:,} of {name!r}" for name, count in self.set_aside.items())
        first = f"Controller({readings} -> {actions}; {self._spec.description})"
        rest = settings_of(self._spec), self._spec.remark, counts and f"Set aside: {counts}"
        return "\n".join([first, *map(str, filter(None, rest))])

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
    def rate_limits(self) -> Array:
        """The largest change of each action in one step."""
        rates = self._spec.rate_limits
        return np.full(self._running.p, np.inf) if rates is None else rates.copy()

    @property
    def missed(self) -> dict[str, int]:
        """The readings and disturbances whose newest value was NaN or was set aside.

        With each goes the number of steps in a row for which it has been missed.
        """
        return {name: column.missed for name, column in self._columns() if column.missed}

    @property
    def set_aside(self) -> dict[str, int]:
        """The readings and disturbances with values not believed since `reset`, and how many."""
        return {name: column.set_aside for name, column in self._columns() if column.set_aside}

    @property
    def target(self) -> Array:
        """The set point of the readings. It can be set while running, and outlasts `reset`."""
        if self._spec.target is None:
            raise NotAvailableError("a fit without a model has no target that the controller knows")
        # Changing one entry of a copy would silently do nothing.
        targets = self._running.targets
        return frozen(targets[min(self._running.t, len(targets) - 1)])

    @target.setter
    def target(self, value: Values) -> None:
        self._require_movable_target()
        row = one_row(value, self._spec.names.states, "target")
        low, high = self._running.conceivable[:, : len(row)]
        if not ((low <= row) & (row <= high)).all():
            raise ValueError(f"target is {row}, which is far beyond anything that could be read")
        moved = copy.copy(self._running)
        moved.take_reference(np.array([row]))
        for finding in self._doubts(moved.shift):
            finding.warn()
        self._running.targets = moved.targets

    def reset(self, action: Values | None = None) -> None:
        """Forget the past. The next step takes the plant to be at rest at its readings.

        Parameters
        ----------
        action : array (p,), optional
            The action that is being applied now, for a smooth takeover. It is clipped.

        Examples
        --------
        >>> controller = est.controller(limits=(-1, 1), receding=True)
        >>> controller.reset(action=[0.5, 0])
        """
        names = self._spec.names.actions
        self._running.reset(None if action is None else one_row(action, names, "action"))
        self._warned = False

    def step(
        self,
        measured: Values,
        disturbances: Values | None = None,
        *,
        reference: Values | None = None,
        applied: Values | None = None,
    ) -> Array:
        """The action for the newest readings. Call it once a period.

        Whatever numbers it is given, the action is finite and within the limits.

        Parameters
        ----------
        measured : array (d,), mapping or Series
            NaN is a missed reading, which the law's prediction replaces. So is a value that the
            logs' `na_values` or `valid` rule out, or that the plant could not have produced.
        disturbances : array (m,) or (rows, m), mapping or DataFrame, optional
            The present values, then any forecast, whose last row is taken to last. One that is left
            out or missed stays as it was.
        reference : array (d,) or (rows, d), mapping or DataFrame, optional
            The present target, then those to come, of which the last is taken to last. The present
            one becomes `target`. One that is left out or NaN stays as it was.
        applied : array (p,), optional
            The action that really reached the plant in the last period, as in manual mode or behind
            another limiter. By default, or where it is NaN, the one that `step` returned.

        Returns
        -------
        array (p,)

        See Also
        --------
        missed, set_aside : Which values were not used.

        Examples
        --------
        >>> controller = est.controller(limits=(-1, 1), receding=True)
        >>> controller.step([5, 2, float("nan"), 5], reference=np.zeros((3, 4))).shape
        (2,)
        >>> controller.missed
        {'x2': 1}
        """
        y, running, names = measured, self._running, self._spec.names
        if type(y) is not np.ndarray or y.shape != self._shape or y.dtype != float:
            y = rows_of(measured, names.states, "measured", False, self._codes[0])[0]
        if running.t >= running.horizon:
            raise ValueError(
                f"the horizon of {running.t} steps is over. Call reset() to begin another episode; "
                "to run without an end, use controller(receding=True) or horizon=None"
            )
        levels = targets = last = None
        if disturbances is not None:
            if not names.disturbances:
                raise ValueError("disturbances were given, but the fit has none")
            levels = rows_of(disturbances, names.disturbances, "disturbances", True, self._codes[2])
        if reference is not None:
            self._require_movable_target()
            targets = rows_of(reference, names.states, "reference", several=True)
        if applied is not None:
            last = rows_of(applied, names.actions, "applied", False, self._codes[1])[0]
        if running.own_law:
            with running.undone_on_error():
                action = running.step(y, levels, targets, last)
        else:
            action = running.step(y, levels, targets, last)
        if running.has_set_aside and not self._warned:
            self._warned = True
            warn(
                f"A value of {listing(list(self.set_aside))} was set aside, and counts as missed: "
                "it is a code, out of range, further from the last than the plant can move, or a "
                "first value of exactly 0 far from those logged. "
                "This is said once; watch controller.missed and controller.set_aside.",
                DataWarning,
            )
        return action

    def to_control(self) -> StateSpace:
        """The controller without its limits, as a discrete python-control system.

        Its inputs are the readings, then the disturbances, and its outputs the actions, each as a
        deviation from a steady state. The minus sign of the feedback is inside it. A law of your
        own gives its linearization.

        Returns
        -------
        control.StateSpace

        See Also
        --------
        FittedDynamics.to_control : The other half of the loop.

        Examples
        --------
        >>> controller = est.controller(limits=(-1, 1), receding=True)
        >>> controller.to_control().output_labels
        ['u0', 'u1']
        """
        return as_system(self._spec)

    def to_c(self, name: str, dtype: str = "double", *, verdict: str | None = None) -> str:
        """C99 source that needs no library and allocates nothing, with its own test vectors.

        It can be called from C++, and on AVR its constants stay in flash.

        Parameters
        ----------
        name : str
            The prefix of `name_state`, `name_reset`, `name_step` and the rest, which the head of
            the source describes.
        dtype : "double" or "float"
            Of every number. "float" warns if single precision is too coarse for this controller.
        verdict : "yes", "not yet" or "no", optional
            From `assess`, for the head to state. Without it, the head says "Not assessed".

        Returns
        -------
        str

        See Also
        --------
        save : To run it in Python later.

        Examples
        --------
        >>> controller = est.controller(limits=(-1, 1), receding=True)
        >>> "void heater_reset(heater_state *state)" in controller.to_c("heater")
        True
        """
        self._require_matrices("exported to C")
        return c_source(self._spec, self._running.targets, name, dtype, verdict)

    def save(self, path: FilePath, *, overwrite: bool = False) -> None:
        """Write the controller with its memory and target, for `Controller.load`.

        Parameters
        ----------
        path : path
            Of a NumPy archive, which is replaced only once the new one is whole.
        overwrite : bool
            Replace the file even if it is not a saved controller.

        See Also
        --------
        load
        to_c : To run it without Python.

        Examples
        --------
        >>> controller = est.controller(limits=(-1, 1), receding=True)
        >>> controller.save("controller.npz")
        """
        self._require_matrices("saved")
        write_controller(path, self._spec, self._running.memory(), overwrite)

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

        See Also
        --------
        save

        Examples
        --------
        >>> controller = est.controller(limits=(-1, 1), receding=True)
        >>> controller.save("controller.npz")
        >>> lq.Controller.load("controller.npz").gain.shape
        (10, 2, 4)
        """
        spec, memory = read_controller(path)
        controller = cls(spec)
        controller._running.recall(memory)
        return controller

    def __copy__(self) -> Controller:
        return copy.deepcopy(self)

    def _columns(self) -> Iterator[tuple[str, Column]]:
        names, running = self._spec.names, self._running
        yield from zip(names.states, running.sensors, strict=True)
        yield from zip(names.disturbances, running.columns[running.d + running.p :], strict=True)

    def _require_matrices(self, done: str) -> None:
        if not isinstance(self._spec.law, LinearLaw):
            raise NotAvailableError(
                f"this controller runs your own law, whose code cannot be {done}. Keep the law's "
                "class in your program, and call controller(law=...) there"
            )

    def _require_movable_target(self) -> None:
        if (targets := self._spec.target) is None or len(targets) > 1:
            why = "has no model" if targets is None else "follows a path"
            raise NotAvailableError(f"this controller {why}, so its target cannot be changed")

    def _doubts(self, shift: Array | None = None, reach: Array | None = None) -> list[Finding]:
        """About holding a new target under the last disturbances, or else the present one under
        their mean. `reach` stands for the limits where the actions' effect is not a line."""
        spec, d, actuators = self._spec, self._shape[0], self._running.actuators
        if spec.steady is None:
            return []
        levels = spec.disturbance_mean if shift is None else self._running.levels[0]
        away, shift = (
            levels - spec.disturbance_mean,
            self._running.shift if shift is None else shift,
        )
        readings, actions = np.split(spec.steady @ np.concatenate([[1], away, shift]), [d])
        actions = actuators.shared(actions)
        reach = spec.limits if reach is None else reach
        return unreachable_target(spec.names.actions, actions, reach) or (
            beyond_the_logs(
                spec.names, spec.logged_range, readings[None], actions[None], spec.limits
            )
        )
