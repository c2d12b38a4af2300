"""One self-contained HTML page, for a reader who has not seen the manual."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable

from matplotlib.figure import Figure

from lqinfer.data.trajectories import Trajectories
from lqinfer.exceptions import LQInferWarning
from lqinfer.render import plots
from lqinfer.render.closed_loop import assessment_table, draw_closed_loop
from lqinfer.render.evidence import draw_evidence
from lqinfer.render.model_plots import draw_validation, plot_step_response
from lqinfer.render.tables import template
from lqinfer.results.closed_loop import AnyController
from lqinfer.results.report import available, report_contents
from lqinfer.results.statements import Statements
from lqinfer.support.validation import miss_rate


def render_page(
    results: Statements,
    alpha: float,
    data: Trajectories | None = None,
    controller: AnyController | None = None,
    baseline: AnyController | None = None,
) -> str:
    alpha = miss_rate(alpha)
    with warnings.catch_warnings():
        # The page says these things itself.
        warnings.simplefilter("ignore", LQInferWarning)
        contents = report_contents(results, alpha, data, controller, baseline)
        switch, forecasts, steps = (contents[k] for k in ("switch", "validation", "response_steps"))
        return template("page.html").render(
            contents,
            switch_table=switch.assessment and assessment_table(switch.assessment),
            switch_plot=switch.run and _png(draw_closed_loop, switch.run),
            evidence_plot=lambda found: _png(draw_evidence, found.evidence),
            validation_plot=forecasts and _png(draw_validation, forecasts),
            response_plot=steps and available(_png, plot_step_response, results, steps, alpha),
            gains_plot=_png(plots.plot_gains, results, alpha),
            excess_plot=available(_png, plots.plot_excess_cost, results, alpha),
            residuals_plot=available(_png, plots.plot_residuals, results),
        )


def _png(plot: Callable[..., object], *arguments: object) -> str:
    figure, picture = Figure(), io.BytesIO()
    plot(*arguments, ax=figure)
    figure.savefig(picture, format="png", dpi=110)
    return base64.b64encode(picture.getvalue()).decode()
