"""What `lqinfer monitor` does."""

from __future__ import annotations

import json
import math
from argparse import Namespace
from dataclasses import replace
from typing import Any

import xarray as xr

import lqinfer as lq
from lqinfer.cli.controlling import limits_of, own_pid, rate_limits_of, verdict_text
from lqinfer.cli.numbers import is_named, named_option, pairs_option
from lqinfer.cli.reading import escaped, read_logs, split_names
from lqinfer.data.rows import Names
from lqinfer.oracles.logs.certainty_equivalence import LogState
from lqinfer.render.tables import Summary
from lqinfer.results.tables import TextTable, level, number
from lqinfer.support.validation import miss_rate


def monitor(options: Namespace) -> None:
    alpha, est = miss_rate(options.alpha), lq.load(options.fit)
    state = est._started_run().state
    if not isinstance(state, LogState):
        raise ValueError("monitor needs a fit to logs with unknown dynamics")
    controller, names = _controller(options, est, state.names), state.names
    if options.reference and options.x_target:
        raise ValueError("give --reference or --x-target, but not both")
    reference: Any = named_option(options.x_target, "--x-target", names.states) or None
    if options.reference:
        reference = columns = split_names(options.reference) or []
        if is_named(options.reference):
            reference = pairs_option(options.reference, "--reference", names.states)
            columns = list(reference.values())
        # Read as disturbances, set points are sorted and resampled with the rest.
        logged = [*(split_names(options.disturbances) or names.disturbances), *columns]
        options.disturbances = [escaped(name) for name in dict.fromkeys(logged)]
    # These logs do not carry on from the fit's, and their costs are not read.
    options.costs = options.rewards = None
    logs = read_logs(options, replace(state, reading=replace(state.reading, seam=None)))
    found = est.monitor(logs, controller, reference, alpha=alpha)
    print(_as_json(found) if options.format == "json" else _as_text(found))


def _controller(options: Namespace, est: lq.BootstrapPGEstimator, names: Names) -> lq.Controller:
    settings = (options.kp, options.ti, options.td)
    others = (options.pairs, options.limits, options.low, options.high, options.rate_limits)
    if options.controller and not any((*settings, *others)):
        return lq.Controller.load(options.controller)
    if options.controller or not options.kp:
        raise ValueError(
            "say what ran the plant: either --controller FILE, from fit --save-controller, or a "
            "PID's --kp, with any of --ti, --td, --pairs, --limits and --rate-limits"
        )
    pairs = options.pairs and pairs_option(options.pairs, "--pairs", names.actions)
    return est.controller(
        law=own_pid(settings, "--", pairs, names.actions),
        limits=limits_of(options, names.actions),
        rate_limits=rate_limits_of(options, names.actions),
    )


def _as_text(found: xr.Dataset) -> str:
    rows = [
        [name, number(estimate), number(lower), number(upper), "changed" * changed]
        for name, estimate, lower, upper, changed in found.to_dataframe().itertuples()
    ]
    headers, within = ["", "estimate", "lower", "upper"], f"with {level(found.alpha)} intervals"
    tables = [TextTable(f"The cost {found.cost}, {within}", headers, [row[:4] for row in rows[:2]])]
    if rows[2:]:
        title = f"Changes since the fit, {within} (a gain of -0.3 has fallen by 30%)"
        tables.append(TextTable(title, [*headers, ""], rows[2:]))
    return f"{Summary(tables, [], [])}\n{verdict_text('Is the loop doing as promised?', found)}"


def _as_json(found: xr.Dataset) -> str:
    # JSON has no infinity; an unbounded end is null.
    rows = {
        name: {key: value if math.isfinite(value) else None for key, value in row.items()}
        for name, row in found.to_dataframe().to_dict("index").items()
    }
    document = {**found.attrs, "reasons": found.reasons.splitlines(), "quantities": rows}
    return json.dumps(document, indent=1, allow_nan=False)
