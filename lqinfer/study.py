"""How often do the intervals cover, and how much data is enough? Simulation answers."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from joblib import Parallel, delayed
from scipy import optimize
from sklearn.base import clone

from lqinfer.control.cost import QuadraticCost, require_cost, stage_costs
from lqinfer.data.trajectories import Trajectories
from lqinfer.estimator import BootstrapPGEstimator
from lqinfer.exceptions import DivergenceError, LQInferWarning, NotIdentifiedError
from lqinfer.inference.intervals import Method, interval_method
from lqinfer.models.auto.model import AutoModel
from lqinfer.models.hidden_state.matching import from_fitted_basis
from lqinfer.oracles.logs.learned_cost import LearnedCost
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.results.intervals import for_entries
from lqinfer.simulators.lq import LQSimulator
from lqinfer.support.execution import progress_bar
from lqinfer.support.types import Array, Seed
from lqinfer.support.validation import miss_rate, resolve_seed, whole_number


def coverage_study(
    system: LQSimulator,
    estimator: BootstrapPGEstimator,
    sizes: int | Sequence[int],
    *,
    n_runs: int = 200,
    length: int | Sequence[int] | None = None,
    alpha: float = 0.05,
    methods: Method | list[Method] | tuple[Method, ...] = None,
    checks: Mapping[str, Callable[[BootstrapPGEstimator], Any]] | None = None,
    sampler: Callable[[int, np.random.Generator], Any] | None = None,
    random_state: Seed = None,
    n_jobs: int | None = None,
    verbose: bool | str = "auto",
) -> xr.Dataset:
    """Fit `estimator` to fresh data from `system` many times, and compare with the true gains.

    Parameters
    ----------
    system : LQSimulator
        A system like yours, whose coefficients may vary and whose episodes may come in groups.
        With `stationary=True` the truth is its best constant gain. For a
        `LearnedCost` its logs carry its own costs, without noise unless a `sampler` adds some.
    sizes : int or list of int
        Numbers of episodes; for a `ZerothOrderOracle`, budgets.
    length : int or list of int, optional
        Steps in each episode; the horizon by default.
    methods : interval method or list of them, optional
        The estimator's own by default. "simultaneous" and "norm_ball" count as covering only
        when every entry is covered.
    checks : mapping, optional
        Further statements: from a name to a function that takes a fitted estimator and says
        whether the statement held (or, for an array, where).
    sampler : callable, optional
        `sampler(size, rng)` makes the data, in place of `system.sample`.
    n_jobs : int, optional
        joblib workers. Results do not depend on it.

    Returns
    -------
    Dataset
        `coverage`, its Monte Carlo error `mc_error` and the mean `width`, over (size,
        statement), a statement being a method or a check; `entry_coverage`, also over (t, action,
        state); and over size, the mean absolute `error` of the gains and the shares of runs
        `refused` and `warned`. Refused runs count in no other figure. With hidden state, the true
        gains are taken in each fit's basis. Only the share `right_order` of runs that found the
        system's order, dead times and drift have gains to compare; `checks` count in all of them.

    See Also
    --------
    LQSimulator : Builds a system like yours.

    Examples
    --------
    >>> est = lq.BootstrapPGEstimator(lq.ExactOracle(system.cost))
    >>> study = lq.coverage_study(system, est, [20, 80], n_runs=20, random_state=0)
    >>> bool(study["width"].sel(size=80) < study["width"].sel(size=20))
    True
    """
    if not isinstance(system, LQSimulator):
        raise ValueError("system must be an LQSimulator, whose true gains are known")
    counts = [whole_number(size, "sizes") for size in np.atleast_1d(np.array(sizes, object))]
    n_runs, seed = whole_number(n_runs, "n_runs", 2), resolve_seed(random_state)
    methods = estimator.interval if methods is None else methods
    methods = list(methods) if isinstance(methods, list | tuple) else [methods]
    cost = getattr(estimator.oracle, "cost", system.cost)
    if isinstance(cost, LearnedCost):
        cost = _as_logged(system.cost, cost.horizon)
        sampler = sampler or partial(_logs_with_costs, system, length)
    require_cost(cost)
    n_logged = system.n_sensors
    if sampler is not None and cost._sized(n_logged, 1) is not cost:
        # Q is a number, and only the sampler's logs show how many states it weighs.
        n_logged = len(sampler(counts[0], np.random.default_rng(seed)).state_names)
    truth = _true_gains(system, cost._sized(n_logged, system.n_actions))
    if getattr(estimator.oracle, "stationary", False):
        truth = _best_gains(system, system.optimal_gain[:1])
    elif hasattr(estimator.oracle, "budget") and system._spread and system.per == "episode":
        # Over a population the best rule has a feedforward, and costs alone give gains only.
        truth = _best_gains(system, truth)
    trial = _Trial(
        system,
        clone(estimator),
        truth,
        length,
        miss_rate(alpha),
        methods,
        dict(checks or {}),
        sampler,
    )
    tasks = (
        delayed(trial.run)(size, [seed, size, run]) for size in counts for run in range(n_runs)
    )
    outcomes = []
    with progress_bar(len(counts) * n_runs, "run", verbose) as bar:
        for outcome in Parallel(n_jobs, return_as="generator", max_nbytes=None)(tasks):
            outcomes.append(outcome)
            bar.update()
    labels = [m if isinstance(m, str) else type(m).__name__ for m in methods] + list(trial.checks)
    coords = {
        "statement": labels,
        "t": np.arange(len(truth)),
        "action": list(system.action_names),
        "state": list(system.state_names),
    }
    tables = [
        _tabulate(outcomes[k * n_runs : (k + 1) * n_runs], coords) for k in range(len(counts))
    ]
    study = xr.concat(tables, "size").assign_coords(size=counts)
    return study.assign_attrs(alpha=trial.alpha, n_runs=n_runs)


def _true_gains(system: LQSimulator, cost: QuadraticCost) -> Array:
    """With lags, the cost is for the logged states, which come first in the system's."""
    stages = stage_costs(cost).padded(max(cost.n_states, system.n_states))
    return system._best_policy(stages)[..., :-1]


def _best_gains(system: LQSimulator, start: Array) -> Array:
    """The gains, one or one for each stage, with the least expected cost and no feedforward."""
    shape = start.shape[len(start) == 1 :]
    scale = abs(system.expected_cost(start.reshape(shape))) or 1.0

    def cost(entries: Array) -> float:
        return min(system.expected_cost(entries.reshape(shape)) / scale, 1e100)

    found = optimize.minimize(cost, start.ravel(), jac="3-point", options={"gtol": 1e-9})
    return found.x.reshape(start.shape)


def _as_logged(cost: QuadraticCost, horizon: int | None) -> QuadraticCost:
    """The cost that `LearnedCost(horizon)` is after, which charges nothing for the last state."""
    stages = stage_costs(cost)
    parts = (stages.Q, stages.R, stages.N, stages.x_target, stages.u_target)
    if max(map(len, parts)) > 1 or cost.discount < 1:
        raise ValueError(
            "LearnedCost fits one cost for all steps, so the system's cost must not be discounted "
            "or change with the stage"
        )
    last = None if horizon is None else 0 * stages.terminal
    return clone(cost).set_params(horizon=horizon, Q_terminal=last)


def _logs_with_costs(
    system: LQSimulator, length: int | Sequence[int] | None, size: int, rng: np.random.Generator
) -> Trajectories:
    if system.n_sensors < system.n_states:
        raise ValueError("LearnedCost needs every state logged, so leave out n_sensors")
    logs, stages = system.sample(size, length, random_state=rng), system._stages
    x, u = np.hsplit(logs._rows.values, [system.n_states])
    dx, du = x - stages.x_target[0], u - stages.u_target[0]
    costs = (dx @ stages.Q[0] * dx).sum(axis=1)
    costs += ((du @ stages.R[0] + 2 * dx @ stages.N[0]) * du).sum(axis=1)
    starts = np.flatnonzero(logs._rows.stage == 0)[1:]
    actions, logged = ([rows[:-1] for rows in np.split(part, starts)] for part in (u, costs))
    names = system.state_names, system.action_names
    return Trajectories(np.split(x, starts), actions, *names, costs=logged, groups=logs.groups)


@dataclass(frozen=True)
class _Trial:
    system: LQSimulator
    estimator: BootstrapPGEstimator
    truth: Array
    length: int | Sequence[int] | None
    alpha: float
    methods: list[Any]
    checks: dict[str, Callable[[BootstrapPGEstimator], Any]]
    sampler: Any

    def run(self, size: int, key: list[int]) -> dict[str, Any] | None:
        rng = np.random.default_rng(key)
        fit = clone(self.estimator).set_params(random_state=int(rng.integers(2**62)), verbose=False)
        if costs_only := hasattr(fit.oracle, "budget"):
            fit.set_params(oracle__budget=size)
        if self.sampler is not None:
            data = self.sampler(size, rng)
        else:
            data = (
                self.system
                if costs_only
                else self.system.sample(size, self.length, random_state=rng)
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", LQInferWarning)
            try:
                fit.fit(data)
            except (NotIdentifiedError, DivergenceError):
                return None
            return self._judge(fit)

    def _judge(self, fit: BootstrapPGEstimator) -> dict[str, Any]:
        ensemble = fit.get_results()._ensemble
        plants = ensemble.ensemble if isinstance(ensemble, FittedPolicies) else None
        outcome: dict[str, Any] = {"warned": bool(ensemble.all_findings)}
        held = [np.mean(check(fit)) for check in self.checks.values()]
        truth, places = self.truth, np.arange(self.truth.shape[-1])
        chosen = isinstance(getattr(fit.oracle, "dynamics", False), AutoModel | None)
        if plants is not None and (plants.filter is not None or chosen):
            back = from_fitted_basis(self.system._plant, plants, ensemble.names.actions)
            outcome["right_order"] = back is not None
            if back is None:
                return outcome | {"coverage": [np.nan] * len(self.methods) + held}
            truth, places = truth @ back, np.flatnonzero(~np.isnan(back[0]))
        if fit.gain_.shape != truth.shape:
            raise ValueError(
                f"the estimator's gains have shape {fit.gain_.shape}, but the system's have "
                f"{truth.shape}. With lags, give a system on the lagged state and a sampler; for "
                "states that no sensor reads, fit HiddenState()"
            )
        # A drift that the system lacks has no true gain.
        judged = ~np.isnan(truth)
        truth = np.where(judged, truth, fit.gain_)
        coverage, widths, entries = [], [], []
        for method in map(interval_method, self.methods):
            found = fit.conf_int(self.alpha, method)
            lower, upper = found["lower"].values, found["upper"].values
            bounded = np.isfinite(upper - lower) & judged
            entries.append((lower <= truth) & (truth <= upper))
            widths.append((upper - lower)[bounded].mean())
            method = for_entries(method, ensemble)
            if hasattr(method, "_covers"):
                coverage.append(float(method._covers(ensemble.gain, self.alpha, truth)))
            else:
                coverage.append(entries[-1][bounded].mean())
        blank = len(self.checks)
        entries = [held[..., places] for held in entries]
        return outcome | {
            "coverage": coverage + held,
            "width": widths + [np.nan] * blank,
            "entry_coverage": entries + [np.full(self.truth.shape, np.nan)] * blank,
            "error": np.abs(fit.gain_ - truth)[~ensemble.gain.unknown & judged].mean(),
        }


def _tabulate(outcomes: list[dict[str, Any] | None], coords: dict[str, Any]) -> xr.Dataset:
    done = [outcome for outcome in outcomes if outcome is not None]
    dims = {
        "coverage": ("statement",),
        "width": ("statement",),
        "entry_coverage": tuple(coords),
        "error": (),
        "warned": (),
    }
    if any("right_order" in outcome for outcome in done):
        dims["right_order"] = ()
    table = xr.Dataset(coords=coords)
    for name, over in dims.items():
        blank = np.full([len(coords[dim]) for dim in over], np.nan)
        runs = xr.DataArray([blank, *(run.get(name, blank) for run in done)], dims=("run", *over))
        counts = runs.count("run")
        table[name] = runs.sum("run") / counts.where(counts > 0)
        if name == "coverage":
            # Entries of one run are far from independent, so the error comes from the runs' spread.
            squares = ((runs - table[name]) ** 2).sum("run")
            mc_error = (squares / (counts * (counts - 1)).where(counts > 1)) ** 0.5
    table["mc_error"] = mc_error
    return table.assign(refused=1 - len(done) / len(outcomes))
