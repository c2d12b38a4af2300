"""What `lqinfer experiment` does."""

from __future__ import annotations

import csv
import re
import sys
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import lqinfer as lq
from lqinfer.cli.controlling import limits_of
from lqinfer.cli.numbers import table_option
from lqinfer.cli.outputs import require_free, use_utf8_if_piped
from lqinfer.cli.reading import named_range
from lqinfer.data.rows import Names
from lqinfer.render.tables import csv_text
from lqinfer.results.tables import number
from lqinfer.support.files import replacing

_FIRST_COLUMN = "plan step"


def experiment(options: Namespace) -> None:
    if not (options.limits or (options.low and options.high)):
        raise ValueError("give --limits LOW HIGH, or both --low and --high")
    est = lq.load(options.fit)
    objection = partial(_plan_objection, names=est.get_results()._ensemble.names)
    require_free([(options.output, objection)], [options.fit], options.force)
    p, d = est.gain_.shape[1], est.get_results()._ensemble.n_logged_states
    ranges, words = options.state_limits or [], options.gain or ["auto"]
    gain: Any = "auto" if words == ["auto"] else None
    if words not in (["auto"], ["none"]):
        gain = table_option(words, "--gain", p, d)
    state_limits: dict[str, Any] = dict(named_range(word, "--state-limits") for word in ranges)
    start = table_option(options.initial_state, "--initial-state", 1, d)
    plan = est.next_experiment(
        options.steps,
        limits_of(options, est.get_results()._ensemble.names.actions),
        None if start is None else start.ravel(),
        state_limits=state_limits,
        gain=gain,
        episode_length=options.episode_length,
        alpha=options.alpha,
        random_state=options.seed,
    )
    if options.output:
        with replacing(options.output, objection, options.force) as scratch:
            scratch.write_text(_as_csv(plan), encoding="utf-8")
    else:
        use_utf8_if_piped()
        print(_as_csv(plan), end="")
    print(_description(plan), file=sys.stdout if options.output else sys.stderr)
    for warning in plan.attrs["warnings"].splitlines():
        print(f"lqinfer: warning: {warning}", file=sys.stderr)


def _as_csv(plan: xr.Dataset) -> str:
    """A row for each step, with all that it takes to run it."""
    columns = [(_FIRST_COLUMN, plan["t"])]
    if plan["episode"].any():
        columns.append(("plan episode", plan["episode"]))
    if "period" in plan.attrs:
        columns.append(("plan time", plan["t"] * plan.attrs["period"]))
    actions, states, inputs = (plan[axis].values.tolist() for axis in ("action", "state", "input"))
    columns += [(u, plan["actions"].sel(action=u)) for u in actions]
    if plan["gain"].any():
        gain = plan["gain"]
        columns += [
            (f"gain[{u},{x}]", gain.sel(action=u, input=x)) for u in actions for x in inputs
        ]
        columns += [(f"predicted {u}", plan["total_actions"].sel(action=u)) for u in actions]
    for label, name in (("predicted", "states"), ("lower", "lower"), ("upper", "upper")):
        columns += [(f"{label} {x}", plan[name].sel(state=x)) for x in states]
    values = (np.broadcast_to(column, plan.sizes["t"]).tolist() for _, column in columns)
    return csv_text([[name for name, _ in columns], *zip(*values, strict=True)])


def _plan_objection(path: Path, names: Names) -> str | None:
    """A plan has no room for a seal, so it is known by its columns, steps and full digits."""
    forecasts = [f"{label} {x}" for label in ("predicted", "lower", "upper") for x in names.columns]
    columns = [_FIRST_COLUMN, "plan episode", "plan time", *names.actions, *forecasts]
    own = next(csv.reader([csv_text([columns])]))
    with path.open(encoding="utf-8", errors="replace", newline="") as file:
        if file.read(len(_FIRST_COLUMN) + 1) != f"{_FIRST_COLUMN},":
            return "is not a plan written by lqinfer"
        file.seek(0)
        try:
            header, *rows = filter(None, csv.reader(file))
        except csv.Error:
            return "is a plan that has been edited"
    if added := [c for c in header if c not in own and not re.fullmatch(r"gain\[.*\]", c)]:
        return f"is a plan with the column {added[0]!r}, which the new one lacks"
    steps = [row[0] for row in rows] == [str(t) for t in range(len(rows))]
    whole = all(len(row) == len(set(header)) and all(map(_as_printed, row)) for row in rows)
    return None if steps and whole else "is a plan that has been edited"


def _as_printed(cell: str) -> bool:
    try:
        return cell.isdecimal() or repr(float(cell)) == cell
    except ValueError:
        return False


def _description(plan: xr.Dataset) -> str:
    now, after = (number(plan[f"excess_cost_{when}"]) for when in ("now", "after"))
    lines = [
        f"These {plan.sizes['t']:,} steps, from {plan.attrs['start']}, should take the expected "
        f"excess cost from {now} to {after}."
    ]
    if plan["gain"].any():
        lines.append(f"Run them with the gain's columns, as {plan.attrs['law']}.")
    return "\n".join(lines)
