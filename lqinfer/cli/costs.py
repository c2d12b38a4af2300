"""From the command line's options to a cost: by weights, or by tolerances and the logs' scales."""

from __future__ import annotations

import math
import shlex
from argparse import Namespace
from collections.abc import Iterable
from typing import Any

import numpy as np

import lqinfer as lq
from lqinfer.cli.numbers import (
    filled_option,
    integer_or_text,
    is_named,
    matrix_option,
    named_option,
    table_option,
)
from lqinfer.cli.reading import escaped
from lqinfer.data.rows import Names, OutOfOrderError, Rows
from lqinfer.render.tables import Summary
from lqinfer.results.tables import TextTable, number
from lqinfer.support.types import Array

_TOLERANCES = ("tolerance", "action_tolerance", "move_tolerance")
_WEIGHTS = ("q", "r", "r_move", "q_terminal", "cross")
# Default tolerances, in standard deviations of the logged column.
_ERROR, _MOVE, _ACTION = 0.25, 0.1, 3.0


def uses_tolerances(options: Namespace) -> bool:
    """For a first fit. Refuses options that state no cost, or two."""
    stated, weights = _flags(options, _TOLERANCES), _flags(options, _WEIGHTS)
    logged = options.costs or options.rewards
    if stated and weights:
        raise ValueError(f"{stated[0]} does not go with {weights[0]}: give tolerances or weights")
    if stated or (options.x_target and not weights and not logged):
        return True
    learned = logged and options.q is None and options.r is None
    required = (*("q", "r") * (not learned), "horizon")
    if absent := [f"--{name}" for name in required if getattr(options, name) is None]:
        instead = "; or give just --x-target, for a cost from the logs' own scales" * (not weights)
        if logged:
            instead = "; or leave out both --q and --r, to learn the cost from the log" * (
                not learned
            )
        raise ValueError(f"these options are required: {', '.join(absent)}{instead}")
    return False


def cost_for(options: Namespace, data: lq.Trajectories) -> lq.QuadraticCost | lq.LearnedCost:
    if uses_tolerances(options):
        return _from_tolerances(options, data)
    settings = cost_settings(options, data._names, learned=options.q is None)
    return lq.LearnedCost(**settings) if options.q is None else lq.QuadraticCost(**settings)


def resume_cost(options: Namespace, names: Names, cost: lq.QuadraticCost | lq.LearnedCost) -> None:
    """Lays the options over a saved fit's cost, which refuses any change that matters."""
    settings = cost_settings(options, names, learned=isinstance(cost, lq.LearnedCost))
    if not is_from_tolerances(cost):
        if stated := _flags(options, _TOLERANCES):
            raise ValueError(f"{stated[0]} does not apply, as the saved fit has weights of its own")
        cost.set_params(**settings)
        return
    assert isinstance(cost, lq.QuadraticCost)
    for flag, kept in _stated(cost, names).items():
        given = named_option(getattr(options, flag[2:].replace("-", "_")), flag, _of(flag, names))
        if any(not math.isclose(v, kept[name]) for name, v in given.items() if name in kept):
            raise ValueError(f"{flag} differs from the saved fit's. Fit all the logs afresh")
    cost.set_params(**{key: value for key, value in settings.items() if "target" not in key})


def is_from_tolerances(cost: object) -> bool:
    """Only those costs name their columns."""
    return isinstance(cost, lq.QuadraticCost) and all(cost._by_name)


def cost_settings(options: Namespace, names: Names, learned: bool = False) -> dict[str, Any]:
    """The arguments of the cost that were given as flags."""
    d, p = len(names.states), len(names.actions)
    given = {
        "Q": matrix_option(options.q, "--q", d),
        "R": matrix_option(options.r, "--r", p),
        "R_move": matrix_option(options.r_move, "--r-move", p),
        "Q_terminal": matrix_option(options.q_terminal, "--q-terminal", d),
        "N": table_option(options.cross, "--cross", d, p),
        "indefinite": options.indefinite,
        "discount": options.discount,
        "x_target": filled_option(options.x_target, "--x-target", names.states, 0),
        "u_target": filled_option(options.u_target, "--u-target", names.actions, 0),
    }
    settings = {name: value for name, value in given.items() if value is not None}
    if learned and settings:
        raise ValueError(f"{min(settings)} does not apply to a cost that is learned from the log")
    if options.horizon is not None:
        stationary = options.horizon.lower() in ("inf", "none", "stationary")
        settings["horizon"] = None if stationary else integer_or_text(options.horizon)
    return settings


def tolerance_table(cost: lq.QuadraticCost, names: Names) -> str:
    """The cost, and the flags that would state it."""
    stated = _stated(cost, names)
    targets = stated["--x-target"] | stated["--u-target"]
    away, moves = stated["--tolerance"] | stated["--action-tolerance"], stated["--move-tolerance"]
    rows = [
        [name, *(number(own[name]) if name in own else "-" for own in (targets, away, moves))]
        for name in (*names.states, *names.actions)
    ]
    words = [
        word
        for flag, own in stated.items()
        if own
        for word in (flag, *(escaped(name) + f"={v:.10g}" for name, v in own.items()))
    ]
    headers = ["", "target", "tolerated distance", "tolerated move in a step"]
    table = Summary(
        [TextTable("The cost, in which each tolerance counts alike", headers, rows)], [], []
    )
    return (
        f"{table}\nTolerances that you did not give come from the logs' own spread. A smaller move "
        f"gives a\ncalmer loop. To change them, start from:\n  {shlex.join(words)}"
    )


def _from_tolerances(options: Namespace, data: lq.Trajectories) -> lq.QuadraticCost:
    names = data._names
    mean, spread, low, high = (dict(zip(names.columns, own, strict=True)) for own in _scales(data))
    targets = named_option(options.x_target or ["0"], "--x-target", names.states)
    errors = named_option(options.tolerance, "--tolerance", names.states)
    stated_each = is_named(options.tolerance) or len(set(errors.values())) > 1
    if is_named(options.x_target):
        held = list(targets)
        if is_named(options.tolerance) and (lacking := [n for n in errors if n not in targets]):
            raise ValueError(f"--tolerance names {lacking[0]!r}, but --x-target does not")
    elif stated_each:
        held = list(errors)
    else:
        # The actions can hold only as many readings. A target far from the logs is a placeholder.
        def distance(name: str) -> float:
            return max(low[name] - targets[name], targets[name] - high[name], 0) / spread[name]

        held = sorted(names.states, key=distance)[: len(names.actions)]
    held = [name for name in names.states if name in held and errors.get(name) != math.inf]
    if not held:
        raise ValueError("--tolerance must be finite for a state that has a target")

    def defaults(share: float, columns: Iterable[str]) -> dict[str, float]:
        return {name: float(f"{share * spread[name]:.2g}") for name in columns}

    # Where several mixes of actions hold the target, one must be preferred.
    actions = defaults(_ACTION, names.actions) if len(names.actions) > len(held) else {}
    levels = {
        name: float(f"{mean[name]:.{_digits(mean[name], spread[name])}g}") for name in names.actions
    }
    settings: dict[str, Any] = cost_settings(options, names) | {
        "x_target": {name: targets[name] for name in held},
        "u_target": levels | named_option(options.u_target, "--u-target", names.actions),
    }
    return lq.QuadraticCost.from_tolerances(
        defaults(_ERROR, held) | {name: errors[name] for name in held if name in errors},
        actions | named_option(options.action_tolerance, "--action-tolerance", names.actions)
        or None,
        defaults(_MOVE, names.actions)
        | named_option(options.move_tolerance, "--move-tolerance", names.actions),
        **settings,
    )


def _digits(value: float, spread: float) -> int:
    return 2 + max(0, int(np.log10(max(abs(value), spread) / spread)))


def _scales(data: lq.Trajectories) -> tuple[Array, ...]:
    """Each column's mean, standard deviation, lowest and highest value, piece by piece."""

    def summed(pieces: Iterable[Rows]) -> tuple[Array, ...]:
        parts = []
        for values in (np.ma.masked_invalid(rows.values) for rows in pieces):
            stats = values.count(0), values.mean(0), values.var(0), values.min(0), values.max(0)
            parts.append(np.ma.array(stats))
        count, mean, variance, low, high = np.ma.array(parts).swapaxes(0, 1)
        center = np.ma.average(mean, axis=0, weights=count)
        spread = np.ma.average(variance + (mean - center) ** 2, axis=0, weights=count) ** 0.5
        # A column that never moves is refused by the fit, which can say more about it.
        spread = np.where(np.ma.filled(spread, 0) > 0, spread, 1)
        return tuple(np.ma.filled(own, 0) for own in (center, spread, low.min(0), high.max(0)))

    try:
        return summed(rows for rows, _ in data._pieces())
    except OutOfOrderError:
        return summed([data._rows])


def _stated(cost: lq.QuadraticCost, names: Names) -> dict[str, dict[str, float]]:
    """Each flag's values for a cost from tolerances."""
    cost = cost._for_columns(names.states, names.actions)
    weights = {"--tolerance": cost.Q, "--action-tolerance": cost.R, "--move-tolerance": cost.R_move}
    stated = {
        flag: {n: w**-0.5 for n, w in zip(_of(flag, names), np.diag(weight), strict=True) if w}
        if weight is not None
        else {}
        for flag, weight in weights.items()
    }
    x, u = (
        dict(zip(columns, np.zeros(len(columns)) if own is None else own, strict=True))
        for columns, own in ((names.states, cost.x_target), (names.actions, cost.u_target))
    )
    return {
        "--x-target": {name: x[name] for name in stated["--tolerance"]},
        **stated,
        "--u-target": u,
    }


def _of(flag: str, names: Names) -> tuple[str, ...]:
    return names.states if flag in ("--x-target", "--tolerance") else names.actions


def _flags(options: Namespace, names: Iterable[str]) -> list[str]:
    return [f"--{name.replace('_', '-')}" for name in names if getattr(options, name) is not None]
