"""One self-contained HTML page, for a reader who has not seen the manual."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple, TypeVar

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from lqinfer.control.cost import StageCosts
from lqinfer.control.linalg import spectral_radius
from lqinfer.controllers.controller import Controller
from lqinfer.data.rows import Names
from lqinfer.data.trajectories import Trajectories
from lqinfer.exceptions import LQInferWarning, NotAvailableError
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.render import plots
from lqinfer.render.closed_loop import assessment_table, draw_closed_loop
from lqinfer.render.evidence import draw_evidence
from lqinfer.render.model_plots import draw_validation, plot_step_response
from lqinfer.render.summary import (
    all_findings,
    cost_tables,
    level,
    number,
    overview,
    policy_tables,
    stability_table,
)
from lqinfer.render.tables import Table, template
from lqinfer.results.assessment import assessment, simulation
from lqinfer.results.closed_loop import AnyController
from lqinfer.results.statements import Statements
from lqinfer.results.validation import validation
from lqinfer.results.verdict import Verdict
from lqinfer.support.validation import miss_rate

Part = TypeVar("Part")
_MOST_ENTRIES = 5000
_MOST_STEPS = 500


def render_page(
    results: Statements,
    alpha: float,
    data: Trajectories | None = None,
    controller: AnyController | None = None,
    baseline: AnyController | None = None,
) -> str:
    ensemble, alpha = results._ensemble, miss_rate(alpha)
    with warnings.catch_warnings():
        # The page says these things itself.
        warnings.simplefilter("ignore", LQInferWarning)
        listable = results.gain.size <= _MOST_ENTRIES and len(results.gain) > 1
        checked = _simulation(ensemble, data, alpha)
        return template("page.html").render(
            fit=ensemble,
            switch=_switching_on(results, controller, baseline, alpha),
            level=level(alpha),
            findings=all_findings(ensemble, alpha),
            evidence_plot=lambda found: _png(draw_evidence, found.evidence),
            validation=checked
            and checked.attrs | {"given": data is not None, "rows": checked.sizes["row"]},
            validation_plot=checked and _png(draw_validation, checked),
            response_plot=_available(_response_plot, results, alpha),
            filtered=isinstance(ensemble, FittedPolicies) and ensemble.ensemble.filter is not None,
            laws=_laws(ensemble),
            gains_plot=_png(plots.plot_gains, results, alpha),
            policy=policy_tables(results, alpha, None, None),
            every_stage=policy_tables(results, alpha, None, "all") if listable else [],
            stability=_available(results.stability, alpha),
            stability_table=stability_table,
            costs=cost_tables(results, alpha, None),
            excess_plot=_available(_png, plots.plot_excess_cost, results, alpha),
            residuals_plot=_available(_png, plots.plot_residuals, results),
            model=_available(_model, results, alpha),
            overview=overview(results, alpha, None, None),
            objective=ensemble.cost and _objective(ensemble.cost, ensemble.names),
        )


class _Switch(NamedTuple):
    """`plain` says that the controller judged is the law that the page prints."""

    verdict: Verdict
    plain: bool = True
    subject: str = ""
    table: Table | None = None
    plot: str | None = None


def _switching_on(
    results: Statements, given: AnyController | None, baseline: AnyController | None, alpha: float
) -> _Switch:
    try:
        controller = results.controller() if given is None else given
        found = assessment(results._ensemble, controller, baseline, None, None, alpha, quick=True)
    except NotAvailableError as error:
        reason = f"Whether it is stable cannot be told, since {error}."
        return _Switch(Verdict("not yet", [reason]), given is None)
    own = controller._blueprint if isinstance(controller, Controller) else None
    settling = float(found.table["estimate"].sel(quantity="settling_time"))
    steps = int(np.clip(2 * settling, 20, _MOST_STEPS))
    if (cost := results._ensemble.cost) and cost.horizon and not (own and own.law.endless):
        steps = min(cost.horizon, _MOST_STEPS)
    run = _available(simulation, results._ensemble, controller, steps, None, alpha, True, True)
    return _Switch(
        found.verdict,
        given is None,
        own.description if own else "as given",
        assessment_table(found.table),
        None if run is None else _png(draw_closed_loop, run),
    )


def _simulation(
    ensemble: PolicyEnsemble, data: Trajectories | None, alpha: float
) -> xr.Dataset | None:
    """A plant that is not stable cannot be run on its actions for long, so it is forecast."""
    try:
        A = ensemble.fitted_plants().A[0]
        drifts = len(A) == 1 and spectral_radius(A[0]) > 1.002
        with suppress(ValueError):
            return validation(ensemble, data, "auto", 10 if drifts else None, alpha)
        return validation(ensemble, data, "auto", None, alpha)
    except ValueError:
        if data is not None:
            raise
        return None


def _response_plot(results: Statements, alpha: float) -> str:
    """Over about four of the slowest time constants; for an unstable plant, over a few steps."""
    A = results._ensemble.fitted_plants().A[0]
    radius = float(spectral_radius(A[0]))
    steps = len(A) if len(A) > 1 else int(np.clip(4 / max(abs(1 - radius), 1e-3), 10, 1000))
    return _png(plot_step_response, results, steps, alpha)


def _available(part: Callable[..., Part], *arguments: object) -> Part | None:
    with suppress(NotAvailableError):
        return part(*arguments)
    return None


def _png(plot: Callable[..., object], *arguments: object) -> str:
    figure, picture = Figure(), io.BytesIO()
    plot(*arguments, ax=figure)
    figure.savefig(picture, format="png", dpi=110)
    return base64.b64encode(picture.getvalue()).decode()


def _laws(ensemble: PolicyEnsemble) -> Iterator[str]:
    """The first stage's policy, as one equation for each action."""
    names, d = ensemble.names, ensemble.n_states
    levels = zip(names.disturbances, ensemble.disturbance_mean, strict=True)
    inputs = [*names.states, *(f"({name} - {number(mean)})" for name, mean in levels)]
    for action, row in zip(names.actions, -ensemble.policies[0, 0], strict=True):
        slopes = zip(np.delete(row, d), inputs, strict=True)
        terms = [f"{'-' if slope < 0 else '+'} {abs(slope):.6g} × {name}" for slope, name in slopes]
        yield f"{action} = {row[d] + 0.0:.6g} {' '.join(terms)}"


def _model(results: Statements, alpha: float) -> Table | None:
    found = results.dynamics_interval(alpha)
    if "t" in found.dims or found["estimate"].size > _MOST_ENTRIES:
        return None
    # Equations that only shift a past value along were not fitted.
    fitted = (found["upper"] - found["lower"]).max("input").values > 1e-12
    fitted[: results._ensemble.n_logged_states] = True
    entries = found.isel(next_state=fitted).to_dataframe(["next_state", "input"])
    rows = [
        [*map(str, labels), *(number(value, (values[2] - values[1]) / 4) for value in values)]
        for labels, *values in entries.itertuples()
    ]
    headers = ["next value of", "per unit of", "estimate", "lower", "upper"]
    return Table("The fitted model", headers, rows, 2)


def _objective(cost: StageCosts, names: Names) -> Table:
    weights = np.concatenate([np.diag(cost.Q[0]), np.diag(cost.R[0])])
    targets = np.concatenate([cost.x_target[0], cost.u_target[0]])
    columns = zip(names.states + names.actions, weights, targets, strict=True)
    rows = [[name, number(weight), number(target)] for name, weight, target in columns if weight]
    return Table("The objective", ["", "weight", "target"], rows or [["none", "", ""]])
