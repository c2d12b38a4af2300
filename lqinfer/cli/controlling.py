"""From the command line's options to a controller, its verdict and its files."""

from __future__ import annotations

import re
from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import lqinfer as lq
from lqinfer.cli.advice import with_flags
from lqinfer.cli.numbers import filled_option, named_option, pairs_option, table_option
from lqinfer.data.rows import Names
from lqinfer.exceptions import Finding
from lqinfer.render.closed_loop import assessment_table
from lqinfer.render.tables import Summary, bulleted
from lqinfer.results.assessment import assessment
from lqinfer.results.report import cause_and_cure
from lqinfer.support.documents import c_objection
from lqinfer.support.files import replacing
from lqinfer.support.types import Array
from lqinfer.support.validation import shaped

_QUESTION = "Should I switch this on?"
_ASKS = (
    *("low", "high", "limits", "rate_limits", "integral", "cautious", "receding", "pid"),
    *("derivative", "baseline", "baseline_kp", "c_file", "save_controller"),
)


class AssessedController(NamedTuple):
    controller: lq.Controller
    baseline: Array | lq.LinearLaw | lq.PID | None
    assessed: xr.Dataset
    c_source: str | None

    @property
    def verdict(self) -> str:
        return self.assessed.attrs["verdict"]

    def __str__(self) -> str:
        table = Summary([assessment_table(self.assessed)], [], [])
        return f"{verdict_text(_QUESTION, self.assessed)}\n\n{self.controller}\n\n{table}"

    def withheld(self, corrupt: Finding) -> str:
        """What is printed instead where the log is corrupt."""
        reasons = "\n".join(cause_and_cure(corrupt))
        return verdict_text(_QUESTION, self.assessed.assign_attrs(reasons=reasons))

    def write(self, options: Namespace) -> None:
        if self.c_source:
            objection = partial(c_objection, verdict=self.verdict)
            with replacing(options.c_file, objection, options.force) as scratch:
                scratch.write_text(self.c_source, encoding="ascii")
        if options.save_controller:
            self.controller.save(options.save_controller, overwrite=options.force)


def check_controller_flags(options: Namespace) -> None:
    """What can be refused before the fit."""
    for name in ("c_name", "c_dtype"):
        if getattr(options, name) and not options.c_file:
            raise ValueError(f"--{name.replace('_', '-')} needs --c-file")
    shaping = [name for name in ("integral", "cautious", "receding") if getattr(options, name)]
    shaping += ["no-integral"] * (options.integral is False)
    if _wants_pid(options) and shaping:
        raise ValueError(f"--{shaping[0]} shapes the full controller, and does not go with --pid")
    if (options.baseline_ti or options.baseline_td) and not options.baseline_kp:
        raise ValueError("--baseline-ti and --baseline-td need --baseline-kp")
    if options.baseline_intercept and not options.baseline:
        raise ValueError("--baseline-intercept needs --baseline, which is 0 for a fixed action")
    if options.baseline and options.baseline_kp:
        raise ValueError("give --baseline or --baseline-kp, but not both")
    if options.pairs and not (_wants_pid(options) or options.baseline_kp):
        raise ValueError("--pairs needs --pid or --baseline-kp")


def request_of(
    options: Namespace, est: lq.BootstrapPGEstimator, names: Names, tuning: bool
) -> AssessedController | None:
    """None unless some option is about the controller, or the command is `tuning` to a target."""
    if not tuning and all(getattr(options, name) is None for name in _ASKS):
        return None
    fit, actions = est.get_results()._ensemble, names.actions
    bounds: dict[str, Any] = {"limits": limits_of(options, actions)}
    bounds["rate_limits"] = rate_limits_of(options, actions)
    pairs = options.pairs and pairs_option(options.pairs, "--pairs", actions)
    if _wants_pid(options):
        controller = est.pid(derivative=bool(options.derivative), pairs=pairs, **bounds)
        pairs = {u: y for u, y in zip(actions, controller._spec.pairs, strict=True) if y}
    else:
        held = np.count_nonzero(np.diag(fit.cost.Q[0])[: len(names.states)]) if fit.cost else 0
        holds = bool(tuning and fit.stationary and held <= len(actions))
        controller = est.controller(
            integral=holds if options.integral is None else options.integral,
            cautious=bool(options.cautious),
            receding=bool(options.receding),
            **bounds,
        )
    baseline: Any = table_option(options.baseline, "--baseline", len(actions), len(names.states))
    if options.baseline_intercept:
        baseline = _rule(baseline, options.baseline_intercept, names)
    if options.baseline_kp:
        settings = options.baseline_kp, options.baseline_ti, options.baseline_td
        baseline = own_pid(settings, "--baseline-", pairs, actions)
    found = assessment(fit, controller, baseline, None, None, options.alpha, quick=True).table
    name = options.c_file and (options.c_name or _name_of(options.c_file))
    dtype = options.c_dtype or "double"
    source = name and controller.to_c(name, dtype=dtype, verdict=found.attrs["verdict"])
    return AssessedController(controller, baseline, found, source)


def _rule(gain: Array, intercept: list[str], names: Names) -> lq.LinearLaw:
    """u = intercept - gain y, whatever the target."""
    slopes = -shaped(gain, "--baseline", (len(names.actions), len(names.states)))
    offset = filled_option(intercept, "--baseline-intercept", names.actions, 0.0)
    return lq.LinearLaw(D=slopes, D_reference=slopes, offset=np.asarray(offset))


def own_pid(
    settings: Sequence[list[str] | None],
    prefix: str,
    pairs: dict[str, str] | None,
    actions: Sequence[str],
) -> lq.PID:
    """From the words for kp, ti and td."""
    given: dict[str, Any] = {
        name: named_option(words, prefix + name, list(pairs or actions))
        for name, words in zip(("kp", "ti", "td"), settings, strict=True)
        if words
    }
    return lq.PID(**given, pairs=pairs)


def limits_of(options: Namespace, actions: Sequence[str]) -> tuple[Array | None, Array | None]:
    if options.limits and (options.low or options.high):
        raise ValueError("give --limits, or --low and --high, but not both")
    low, high = ([end] for end in options.limits) if options.limits else (options.low, options.high)
    lowest = filled_option(low, "--low", actions, -np.inf)
    return lowest, filled_option(high, "--high", actions, np.inf)


def rate_limits_of(options: Namespace, actions: Sequence[str]) -> Array | None:
    return filled_option(options.rate_limits, "--rate-limits", actions, np.inf)


def verdict_text(question: str, found: xr.Dataset) -> str:
    reasons = with_flags(found.attrs["reasons"])
    lines = map(bulleted, reasons.splitlines())
    return "\n".join([f"{question} {found.attrs['verdict'].capitalize()}.", *lines])


def _wants_pid(options: Namespace) -> bool:
    return bool(options.pid or options.derivative)


def _name_of(path: str) -> str:
    name = re.sub(r"[^A-Za-z0-9]+", "_", Path(path).stem).strip("_")
    return name if name[:1].isalpha() else f"controller_{name}".rstrip("_")
