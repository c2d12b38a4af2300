"""From the command line's options to a controller, its verdict and its files."""

from __future__ import annotations

import re
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import xarray as xr

import lqinfer as lq
from lqinfer.cli.settings import table_option, vector_option
from lqinfer.render.closed_loop import assessment_table
from lqinfer.render.tables import Summary
from lqinfer.results.assessment import assessment
from lqinfer.support.documents import c_objection
from lqinfer.support.files import replacing
from lqinfer.support.types import Array

_ASKS = ("low", "high", "limits", "integral", "cautious", "receding", "baseline", "c_file")


class AssessedController(NamedTuple):
    controller: lq.Controller
    baseline: Array | None
    assessed: xr.Dataset
    c_source: str | None

    @property
    def verdict(self) -> str:
        return self.assessed.attrs["verdict"]

    def __str__(self) -> str:
        lines = [f"Should I switch this on? {self.verdict.capitalize()}."]
        lines += [f"- {reason}" for reason in self.assessed.attrs["reasons"].splitlines()]
        return "\n".join([str(Summary([assessment_table(self.assessed)], [], [])), *lines])

    def write(self, options: Namespace) -> None:
        if self.c_source:
            objection = partial(c_objection, verdict=self.verdict)
            with replacing(options.c_file, objection, options.force) as scratch:
                scratch.write_text(self.c_source, encoding="ascii")
        if options.save_controller:
            self.controller.save(options.save_controller, overwrite=options.force)


def request_of(
    options: Namespace, est: lq.BootstrapPGEstimator, d: int, p: int
) -> AssessedController | None:
    """None unless some option is about the controller."""
    if all(getattr(options, name) is None for name in (*_ASKS, "save_controller")):
        return None
    controller = est.controller(
        limits=limits_of(options, p),
        integral=False if options.integral is None else options.integral,
        cautious=bool(options.cautious),
        receding=bool(options.receding),
    )
    baseline, fit = table_option(options.baseline, "--baseline", p, d), est.get_results()._ensemble
    found = assessment(fit, controller, baseline, None, None, options.alpha, quick=True).table
    name = options.c_file and (options.c_name or _name_of(options.c_file))
    source = name and controller.to_c(name, found.attrs["verdict"])
    return AssessedController(controller, baseline, found, source)


def limits_of(options: Namespace, p: int) -> tuple[Array | None, Array | None]:
    if options.limits and (options.low or options.high):
        raise ValueError("give --limits, or --low and --high, but not both")
    low, high = ([end] for end in options.limits) if options.limits else (options.low, options.high)
    return vector_option(low, "--low", p), vector_option(high, "--high", p)


def _name_of(path: str) -> str:
    name = re.sub(r"[^A-Za-z0-9]+", "_", Path(path).stem).strip("_")
    return name if name[:1].isalpha() else f"controller_{name}".rstrip("_")
