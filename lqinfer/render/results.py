"""A fit's statements, and the pages that are made of them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd
from numpy.typing import ArrayLike

from lqinfer.data.trajectories import Trajectories
from lqinfer.inference.intervals import Method
from lqinfer.results.brief import brief_contents
from lqinfer.results.closed_loop import AnyController
from lqinfer.results.statements import Statements
from lqinfer.results.summary import findings_at, full_contents
from lqinfer.support.documents import REPORT_SEAL, report_objection, sealed
from lqinfer.support.files import replacing, require_replaceable
from lqinfer.support.types import FilePath
from lqinfer.support.validation import flag

if TYPE_CHECKING:
    from lqinfer.render.tables import Summary


class Results(Statements):
    """A fit as it stood when `get_results` was called. Nothing changes it afterwards.

    The estimator has each of these methods too, and each attribute with a trailing underscore.

    See Also
    --------
    BootstrapPGEstimator.get_results

    Examples
    --------
    >>> est.get_results().gain.shape
    (10, 2, 4)
    """

    def __repr__(self) -> str:
        return f"Results({self._ensemble.setting}; gain {self.gain.shape})"

    def summary(
        self,
        alpha: float = 0.05,
        method: Method = None,
        stages: str | ArrayLike | None = None,
        baseline: ArrayLike | None = None,
        *,
        title: str | None = None,
        full: bool = False,
    ) -> Summary:
        """The gains, the cost of their error and the warnings, on one screen.

        With hidden state or `horizon=None`, it starts with the plant and the loop's stability. The
        time constant and dead time are read from 28% and 63% of the step response.

        Parameters
        ----------
        alpha, method
            As in `conf_int`.
        stages : "all" or list of int, optional
            Show every gain of these stages. By default, as many of the first, last and middle
            stages as there is room for.
        baseline : array, optional
            The gain to measure the saving against. By default, the action stays at its target.
        title : str, optional
        full : bool
            Add the gains on hidden states and past values, more stages, each kind of excess cost,
            and the details of the fit.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With `as_text`, `as_html`, `as_latex` and `as_csv`.

        See Also
        --------
        to_frame : Every gain, as a DataFrame.
        report : A page with plots.

        Examples
        --------
        >>> "50 episodes" in est.summary(stages=[0]).as_text()
        True
        """
        from lqinfer.render.tables import Summary

        if flag(full, "full"):
            return Summary(*full_contents(self, alpha, method, stages, baseline, title))
        return Summary(*brief_contents(self, alpha, method, stages, baseline, title))

    def diagnostics(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each warning: the `check`, the `problem` it saw, and `advice`.

        Parameters
        ----------
        alpha : float
            The miss rate, since a small one needs more replicas.

        Returns
        -------
        DataFrame

        See Also
        --------
        validate : How well the model forecasts.

        Examples
        --------
        >>> list(est.diagnostics())[:3]
        ['check', 'problem', 'advice']
        """
        rows = [(f.check, f.problem, f.advice) for f in findings_at(self, alpha)]
        return pd.DataFrame(rows, columns=["check", "problem", "advice"])

    def report(
        self,
        path: FilePath,
        alpha: float = 0.05,
        *,
        validation: Trajectories | None = None,
        controller: AnyController | None = None,
        baseline: AnyController | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write one self-contained HTML page: whether to switch on, the policy, and its checks.

        Parameters
        ----------
        path : path
        alpha : float
            The miss rate.
        validation : Trajectories, optional
            Held-out logs to draw the model's simulation over; by default, the first rows fitted.
        controller, baseline : optional
            As in `assess`. By default the page judges `controller()`.
        overwrite : bool
            Replace the file even if it is not a report as lqinfer wrote it.

        See Also
        --------
        summary, assess

        Examples
        --------
        >>> est.report("report.html")
        """
        from lqinfer.render.page import render_page

        require_replaceable(path, report_objection, overwrite)
        page = render_page(self, alpha, validation, controller, baseline)
        with replacing(path, report_objection, overwrite) as scratch:
            scratch.write_text(sealed(page, REPORT_SEAL), encoding="utf-8")
