"""Summaries, diagnostics and pages. Their libraries load only when one is asked for."""

from __future__ import annotations

from os import PathLike
from typing import TYPE_CHECKING, Any

import pandas as pd

from lqinfer._files import replacing
from lqinfer.report.costs import CostResults
from lqinfer.report.derived import DerivedResults
from lqinfer.report.gains import GainResults

if TYPE_CHECKING:
    from lqinfer.report.tables import Summary


class DocumentResults(GainResults, CostResults, DerivedResults):
    def summary(
        self,
        alpha: float = 0.05,
        method: Any = None,
        stages: Any = None,
        baseline: Any = None,
        *,
        title: str | None = None,
    ) -> Summary:
        """The setting, gains, costs and warnings, with `as_text`, `as_html` and `as_latex`.

        `stages` is "all" or a list; by default a long horizon shows its first, middle and last.
        `baseline` is the gain to measure the saving against; by default, doing nothing.
        """
        from lqinfer.report.summary import build_summary

        return build_summary(self, alpha, method, stages, baseline, title)

    def diagnostics(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each warning: the `check`, the `problem` it saw, and `advice`."""
        from lqinfer.report.summary import all_findings

        rows = [(f.check, f.problem, f.advice) for f in all_findings(self._solution(), alpha)]
        return pd.DataFrame(rows, columns=["check", "problem", "advice"])

    def report(self, path: str | PathLike[str], alpha: float = 0.05) -> None:
        """Write one self-contained HTML page: the policy, how far to trust it, and what to do."""
        from lqinfer.report.page import render_page

        page = render_page(self, alpha)
        with replacing(path) as scratch:
            scratch.write_text(page, encoding="utf-8")
