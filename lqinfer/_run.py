"""One fit or stream: the settings it began with, its running state, and its solution."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from lqinfer._checks import flag, whole_number
from lqinfer.control.dynamics import as_dynamics
from lqinfer.learning.base import Oracle, Setup
from lqinfer.learning.logs.learner import LeastSquares
from lqinfer.learning.oracles import ExactOracle
from lqinfer.learning.solution import Solution
from lqinfer.learning.weights import Multipliers

# The estimator's parameters that shape the replicas, and so cannot change within a stream.
STATISTICAL = (
    "oracle",
    "weights",
    "n_replicas",
    "initial_gain",
    "random_state",
    "step",
    "preconditioner",
    "burn_in",
    "batch_size",
    "correction",
    "history",
)


class Run:
    def __init__(self, settings: dict[str, Any], seed: int, state: Any = None) -> None:
        self.settings, self.seed, self.state = copy.deepcopy(settings), seed, state
        own = self.settings
        if not isinstance(own["oracle"], Oracle):
            raise ValueError(
                "oracle must be an ExactOracle or a ZerothOrderOracle, as in "
                f"BootstrapPGEstimator(ExactOracle(cost)); got {type(own['oracle']).__name__}"
            )
        history = own["history"]
        self.setup = Setup(
            Multipliers(own["weights"], whole_number(own["n_replicas"], "n_replicas", 2), seed),
            flag(own["correction"], "correction"),
            history
            if isinstance(history, bool)
            else whole_number(history, "history, if not a bool,"),
            **{
                name: own[name]
                for name in ("initial_gain", "step", "preconditioner", "burn_in", "batch_size")
            },
        )
        self.learner = own["oracle"]._learner(self.setup)
        self.fingerprints = {name: fingerprint(value) for name, value in own.items()}
        self.announced = False
        self._solved: Solution | None = None

    def at(self, state: Any) -> Run:
        """The same run with another state."""
        run = object.__new__(Run)
        vars(run).update(vars(self), state=state, announced=False, _solved=None)
        return run

    def solution(self) -> Solution:
        if self._solved is None:
            solution = self.learner.solve(self.state)
            multipliers = self.setup.multipliers
            solution.facts["Replicas"] = f"{multipliers.n_members - 1:,}; weights {multipliers}"
            solution.findings += multipliers.findings(solution.n_units)
            self._solved = solution
        return self._solved

    def require_unchanged(self, settings: dict[str, Any]) -> None:
        for name, value in settings.items():
            if (now := fingerprint(value)) != self.fingerprints[name]:
                raise ValueError(
                    f"{name}{_changed_part(self.fingerprints[name], now)} has changed since the "
                    "first batch, and replicas cannot mix settings. Change it back or fit afresh; "
                    "in Python, with_cost gives a fit another cost without the data"
                )

    def __reduce__(self) -> tuple[Any, ...]:
        return Run, (self.settings, self.seed, self.state)


def _changed_part(before: Any, now: Any) -> str:
    """The path, as `set_params` writes it, to where two fingerprints of objects differ."""
    match before, now:
        case (str(kind), dict(old)), (str(other), dict(new)) if kind == other:
            for name in sorted(old.keys() & new.keys()):
                if old[name] != new[name]:
                    return f"__{name}{_changed_part(old[name], new[name])}"
    return ""


def fingerprint(value: Any, depth: int = 0) -> Any:
    """A value that is equal for settings that mean the same."""
    if value is None or isinstance(value, str | bool | int | float | np.number):
        return value
    if isinstance(value, np.ndarray):
        return value.shape, np.asarray(value, dtype=float).tobytes()
    if isinstance(value, np.random.Generator | np.random.RandomState | np.random.SeedSequence):
        return None
    if isinstance(value, list | tuple):
        return tuple(fingerprint(item, depth + 1) for item in value)
    if isinstance(value, dict):
        return {key: fingerprint(item, depth + 1) for key, item in value.items()}
    if hasattr(value, "dist") and hasattr(value, "kwds"):
        return value.dist.name, fingerprint([value.args, value.kwds])
    if hasattr(value, "dt") and hasattr(value, "A"):
        value = as_dynamics(value)
    elif hasattr(value, "__array__"):
        return fingerprint(np.asarray(value))
    if hasattr(value, "ppf") and not hasattr(value, "get_params"):
        # A user's law is known by what it does, since its attributes may be caches.
        return fingerprint(np.asarray(value.ppf(np.array([0.1, 0.5, 0.9]))))
    if isinstance(value, ExactOracle) and value.dynamics is None:
        value = ExactOracle(value.cost, LeastSquares())
    skipped = getattr(value, "_per_call", ())
    attributes = getattr(value, "__dict__", {}).items() if depth < 6 else ()
    return type(value).__name__, {
        name: fingerprint(item, depth + 1)
        for name, item in attributes
        if name[0] != "_" and name not in skipped
    }
