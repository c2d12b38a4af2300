"""One self-contained HTML page, for a reader who has not seen the manual."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from lqinfer.data.trajectories import Trajectories
from lqinfer.exceptions import withheld
from lqinfer.render import plots
from lqinfer.render.closed_loop import assessment_table, draw_closed_loop
from lqinfer.render.evidence import draw_evidence
from lqinfer.render.frequency import draw_loop_response
from lqinfer.render.model_plots import draw_validation, plot_step_response
from lqinfer.render.tables import template
from lqinfer.results.closed_loop import AnyController
from lqinfer.results.report import available, report_contents
from lqinfer.results.statements import Statements
from lqinfer.support.validation import miss_rate

# Inches around each panel.
_LEFT, _RIGHT, _BELOW, _ABOVE = 0.85, 0.25, 0.5, 0.32


def render_page(
    results: Statements,
    alpha: float,
    data: Trajectories | None = None,
    controller: AnyController | None = None,
    baseline: AnyController | None = None,
) -> str:
    alpha = miss_rate(alpha)
    # The page says these things itself.
    with withheld():
        contents = report_contents(results, alpha, data, controller, baseline)
        switch, forecasts, steps = (contents[k] for k in ("switch", "validation", "response_steps"))
        # Where another controller is judged, the plain policy gets only its tables.
        loop, plain = switch.pictures, switch.plain
        return template("page.html").render(
            contents,
            switch_table=switch.assessment and assessment_table(switch.assessment),
            run_plot=loop and _png(draw_closed_loop, loop.run),
            loop_plot=loop and loop.response and _png(draw_loop_response, loop.response),
            evidence_plot=lambda found: _png(draw_evidence, found.evidence),
            validation_plot=forecasts and _png(draw_validation, forecasts),
            response_plot=steps and available(_png, plot_step_response, results, steps, alpha),
            gains_plot=plain and _png(plots.plot_gains, results, alpha),
            excess_plot=plain and available(_png, plots.plot_excess_cost, results, alpha),
            residuals_plot=available(_png, plots.plot_residuals, results),
        )


def _png(plot: Callable[..., object], *arguments: object) -> str:
    canvas, picture = FigureCanvasAgg(Figure(dpi=110)), io.BytesIO()
    plot(*arguments, ax=canvas.figure)
    _space_out(canvas.figure)
    canvas.print_png(picture)
    return base64.b64encode(picture.getvalue()).decode()


def _space_out(figure: Figure) -> None:
    """With fixed margins, since Matplotlib's own layout takes longer than the drawing."""
    figure.set_layout_engine("none")
    places = [place for panel in figure.axes if (place := panel.get_subplotspec())]
    rows, columns = places[0].get_geometry()[:2]
    legends = filter(None, (panel.get_legend() for panel in figure.axes))
    beside = (own for own in legends if own.get_bbox_to_anchor().width == 0)
    widest = max((own.get_window_extent().width / figure.dpi for own in beside), default=0)
    width, height = figure.get_size_inches() / (columns, rows)
    # A panel keeps its width beside a legend of long names.
    figure.set_figwidth(columns * (width := width + max(widest - 1, 0)))
    inner = width - _LEFT - _RIGHT - widest, height - _BELOW - _ABOVE
    for panel, place in zip(figure.axes, places, strict=True):
        corner = place.colspan.start * width + _LEFT, (rows - place.rowspan.stop) * height + _BELOW
        panel.set_position(tuple(np.divide([corner, inner], figure.get_size_inches()).ravel()))
