"""Linear dynamics: one plant for users, a batch of them for replicas."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from lqinfer.control.filter import KalmanFilter
from lqinfer.control.stages import StageCosts
from lqinfer.support.labels import PositionalArguments, labels, signal_names
from lqinfer.support.resources import optional_import
from lqinfer.support.storable import storable
from lqinfer.support.types import Array, Index
from lqinfer.support.validation import matrices, positive, shaped


class Plants(NamedTuple):
    """A batch of plants x' = A x + B u + drift e, with axes (plant, stage, row, column).

    The exogenous vector e starts with the constant 1. The stage axis has length 1 for dynamics
    that do not change with t.

    See Also
    --------
    LinearDynamics : One plant.
    PlantEnsemble : Whose `batch` is one.

    Examples
    --------
    >>> lq.Plants(*np.ones((3, 200, 1, 1, 1))).take([0]).A.shape
    (1, 1, 1, 1)
    """

    A: Array
    B: Array
    drift: Array

    def take(self, replicas: Index) -> Plants:
        """Some of the plants."""
        return Plants(*(array[replicas] for array in self))

    def homogeneous(self) -> tuple[Array, Array]:
        """A and B on the state [x, e], where e is held constant."""
        n, stages, d, e = self.drift.shape
        A = np.zeros((n, stages, d + e, d + e))
        A[..., :d, :d], A[..., :d, d:], A[..., d:, d:] = self.A, self.drift, np.eye(e)
        B = np.zeros((n, stages, d + e, self.B.shape[-1]))
        B[..., :d, :] = self.B
        return A, B


class StateSpace(Protocol):
    """What is used of a python-control system."""

    A: Array
    B: Array
    dt: float | None


@storable("linear_dynamics", "A", "B", "intercept")
class LinearDynamics(PositionalArguments):
    """Known dynamics x[t+1] = A x[t] + B u[t] + intercept + noise.

    Parameters
    ----------
    A, B : array
        (d, d) and (d, p), or one matrix per stage.
    intercept : array (d,), optional
        A constant drift, or one per stage.

    See Also
    --------
    FittedDynamics : What a fit to logs gives.
    LQSimulator : With noise and a cost.

    Examples
    --------
    >>> LinearDynamics([[1, 0.1], [0, 1]], [[0], [0.1]])
    LinearDynamics(2 states, 1 actions)
    """

    def __init__(self, A: ArrayLike, B: ArrayLike, intercept: ArrayLike | None = None) -> None:
        self.A, self.B = matrices(A, "A"), matrices(B, "B")
        d = self.A.shape[-1]
        if self.A.shape[-2] != d:
            raise ValueError(f"A must be square; its shape is {self.A.shape}")
        if self.B.shape[-2] != d:
            raise ValueError(f"B must have a row for each of A's {d}; its shape is {self.B.shape}")
        drift = 0.0 if intercept is None else intercept
        self.intercept = shaped(drift, "intercept", (*np.shape(drift)[:-1][:1], d))
        stages = [m.shape[0] for m in (self.A, self.B, self.intercept[..., None]) if m.ndim == 3]
        if len(set(stages)) > 1:
            raise ValueError(f"A, B and intercept must agree on the number of stages: {stages}")
        self._keep_labels(A=(A, "xx"), B=(B, "xu"), intercept=(intercept, "x"))

    @property
    def n_states(self) -> int:
        return int(self.A.shape[-1])

    @property
    def n_actions(self) -> int:
        return int(self.B.shape[-1])

    @staticmethod
    def from_control(system: StateSpace) -> LinearDynamics:
        """The A and B of a discrete-time python-control state-space system.

        Parameters
        ----------
        system : control.StateSpace
            Its labels must be in the order of any others that it meets.

        Returns
        -------
        LinearDynamics

        See Also
        --------
        to_control

        Examples
        --------
        >>> import control
        >>> LinearDynamics.from_control(control.ss(0.9, 1, 1, 0, dt=0.1))
        LinearDynamics(1 states, 1 actions)
        """
        if not all(hasattr(system, name) for name in ("A", "B", "dt")):
            raise ValueError(
                "dynamics must be a LinearDynamics or a discrete python-control state-space "
                f"system, not {type(system).__name__}"
            )
        if system.dt is not None and not system.dt:
            raise ValueError(
                f"the system has dt={system.dt}, which python-control does not take for discrete "
                "time. Discretize it first, as in system.sample(dt)"
            )
        dynamics = LinearDynamics(system.A, system.B)
        axes = [_own_labels(getattr(system, f"{role}_labels", ())) for role in ("state", "input")]
        dynamics._labels["the python-control system"] = (tuple(axes), "xu")
        return dynamics

    def to_control(self, dt: float | bool = True) -> StateSpace:
        """A discrete python-control system whose outputs are the states.

        It describes deviations from an operating point, so the intercept is left out.

        Parameters
        ----------
        dt : float, optional
            The sample time.

        Returns
        -------
        control.StateSpace

        See Also
        --------
        from_control

        Examples
        --------
        >>> LinearDynamics(0.9, 1).to_control(0.1).dt
        0.1
        """
        given = self._labels.get("the python-control system")
        states, inputs = (names or None for names in given[0]) if given else (None, None)
        return _state_space(self.A, self.B, dt, states, inputs, self.n_states)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.n_states} states, {self.n_actions} actions)"


Dynamics = LinearDynamics | StateSpace


@storable(
    "fitted_dynamics",
    "A",
    "B",
    "drift=_drift",
    "noise_cov",
    "disturbance_mean",
    "names=_names",
    "n_logged_states",
    "period",
    "filter",
)
class FittedDynamics(LinearDynamics):
    """Dynamics x[t+1] = A x + B u + E (w - disturbance_mean) + intercept + noise, from logs.

    Attributes
    ----------
    A, B, E, intercept, noise_cov : array
        Each has a leading stage axis if the dynamics are time-varying.
    disturbance_mean : array
        The logged mean of the measured disturbances w.
    state_names, action_names, disturbance_names : tuple of str
    n_logged_states : int
        How many of the first states were logged. The rest are past values, or hidden.
    period : float or None
        The sample time, if the logs gave one.
    filter : named tuple or None
        Where readings y are noisy, the noise is L e with y = [I 0] x + e. This holds L as
        `predictor_gain`, the `innovation_cov` of e, the `correction_gain` M for which the gains act
        on x + M e, and the `error_cov` of the true readings around that.

    See Also
    --------
    Results.dynamics_interval

    Examples
    --------
    >>> est.dynamics_.noise_cov.shape
    (4, 4)
    """

    def __init__(
        self,
        A: Array,
        B: Array,
        drift: Array,
        noise_cov: Array,
        disturbance_mean: Array,
        names: Sequence[tuple[str, ...]],
        *,
        n_logged_states: int | None = None,
        period: float | None = None,
        filter: KalmanFilter | None = None,
    ) -> None:
        super().__init__(A, B, drift[..., 0])
        self.E, self.noise_cov = drift[..., 1:].copy(), noise_cov.copy()
        self.disturbance_mean, self.period, self.filter = disturbance_mean.copy(), period, filter
        self.n_logged_states = n_logged_states or self.n_states
        self.state_names, self.action_names, self.disturbance_names = names
        self._labels = {"the fitted model": (names[:2], "xu")}

    @property
    def _drift(self) -> Array:
        """The intercept and E, side by side."""
        return np.concatenate([self.intercept[..., None], self.E], axis=-1)

    @property
    def _names(self) -> tuple[tuple[str, ...], ...]:
        """The names of the states, the actions and the disturbances."""
        return self.state_names, self.action_names, self.disturbance_names

    def to_control(self, dt: float | bool = True) -> StateSpace:
        """A discrete python-control system: inputs are the actions, then the disturbances.

        It describes deviations from an operating point, so the intercept is left out.
        `control.feedback(plant, controller.to_control(), sign=1)` joins their signals by name.

        Parameters
        ----------
        dt : float, optional
            The sample time; by default that of the logs, if known.

        Returns
        -------
        control.StateSpace

        See Also
        --------
        Controller.to_control : The other half of the loop.

        Examples
        --------
        >>> est.dynamics_.to_control().input_labels
        ['u0', 'u1']
        """
        inputs = self.action_names + self.disturbance_names
        B = np.concatenate([self.B, self.E], axis=-1)
        period = self.period if dt is True and self.period else dt
        n_outputs = self.n_logged_states if self.filter else self.n_states
        return _state_space(self.A, B, period, self.state_names, inputs, n_outputs)


def _own_labels(names: Sequence[str]) -> tuple[str, ...]:
    """None of python-control's defaults, such as x[0]."""
    return () if all(re.search(r"[xu]\[\d+\]$", name) for name in names) else tuple(names)


def _state_space(
    A: Array,
    B: Array,
    dt: float | bool,
    states: Sequence[str] | None,
    inputs: Sequence[str] | None,
    n_outputs: int,
) -> Any:
    if A.ndim == 3 or B.ndim == 3:
        raise ValueError("python-control has no time-varying state-space system")
    optional_import("control", "control")
    from lqinfer.control.named_plant import NamedPlant

    d, p = B.shape
    x = signal_names(labels(states, d, "x", "names"))
    u = signal_names(labels(inputs, p, "u", "names"))
    period = dt if dt is True else positive(dt, "dt")
    C, D = np.eye(n_outputs, d), np.zeros((n_outputs, p))
    return NamedPlant(A, B, C, D, period, states=x, outputs=x[:n_outputs], inputs=u)


def as_dynamics(dynamics: Dynamics) -> LinearDynamics:
    if isinstance(dynamics, LinearDynamics):
        return dynamics
    return LinearDynamics.from_control(dynamics)


def as_plant(dynamics: Dynamics, cost: StageCosts) -> Plants:
    """A batch of one, checked against the cost."""
    known = as_dynamics(dynamics)
    d, p = known.n_states, known.n_actions
    if (d, p) != cost.N.shape[1:]:
        raise ValueError(
            f"the dynamics have {d} states and {p} actions, but the cost's Q and R are for "
            f"{cost.N.shape[1]} and {cost.N.shape[2]}"
        )
    parts = (known.A, known.B, known.intercept[..., None])
    stages = max((len(part) for part in parts if part.ndim == 3), default=None)
    if stages not in (None, cost.horizon):
        raise ValueError(f"the dynamics have {stages} stages, but horizon is {cost.horizon}")
    return Plants(*(np.broadcast_to(m, (1, stages or 1, *m.shape[-2:])).copy() for m in parts))
