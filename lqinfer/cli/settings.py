"""From the command line's options to an estimator."""

from __future__ import annotations

import re
from argparse import Namespace
from typing import Any, cast

import numpy as np
from sklearn.base import BaseEstimator

import lqinfer as lq
from lqinfer.support.types import Array

_ANSWERS = {"auto": "auto", "yes": True, "no": False}


def estimator_for(
    options: Namespace, data: lq.Trajectories, saved: lq.BootstrapPGEstimator | None
) -> lq.BootstrapPGEstimator:
    """The saved estimator or a default one, with the options that were given laid over it."""
    d, p = len(data.state_names), len(data.action_names)
    cost = _given(
        Q=_matrix(options.q, "--q", d),
        R=_matrix(options.r, "--r", p),
        R_move=_matrix(options.r_move, "--r-move", p),
        Q_terminal=_matrix(options.q_terminal, "--q-terminal", d),
        N=table_option(options.cross, "--cross", d, p),
        indefinite=options.indefinite,
        discount=options.discount,
        x_target=vector_option(options.x_target, "--x-target", d),
        u_target=vector_option(options.u_target, "--u-target", p),
    )
    if options.horizon is not None:
        stationary = options.horizon.lower() in ("inf", "none", "stationary")
        cost["horizon"] = None if stationary else _integer_or_text(options.horizon)
    given = _model_options(options, d, p)
    hidden = options.hidden_state or options.order or options.drift or options.feedthrough
    if hidden and options.least_squares:
        raise ValueError("--least-squares does not go with the options of hidden state")
    plain = not hidden and (options.least_squares or given.keys() - {"--unit"})
    earlier = saved and cast(lq.ExactOracle, saved.oracle).cost
    learned = isinstance(earlier, lq.LearnedCost) if saved else "Q" not in cost
    if learned and (unused := sorted(cost.keys() - {"horizon"})):
        raise ValueError(f"{unused[0]} does not apply to a cost that is learned from the log")
    if saved is None:
        oracle = lq.ExactOracle(
            lq.LearnedCost(**cost) if learned else lq.QuadraticCost(**cost),
            lq.HiddenState() if hidden else lq.LeastSquares() if plain else None,
        )
        saved = lq.BootstrapPGEstimator(oracle, random_state=0)
    else:
        cast(lq.ExactOracle, saved.oracle).cost.set_params(**cost)
    model = cast(lq.ExactOracle, saved.oracle)._with_defaults().dynamics
    if hidden and not isinstance(model, lq.HiddenState):
        raise ValueError("the saved fit has no hidden state; fit the whole log afresh to add it")
    if options.least_squares and not isinstance(model, lq.LeastSquares):
        raise ValueError("the saved fit is not held to least squares; fit the whole log afresh")
    settings = _model_settings(given, cast(BaseEstimator, model)) | _given(
        weights=options.weights,
        n_replicas=options.replicas,
        random_state=options.seed,
        n_jobs=options.jobs,
        interval=_interval(options),
    )
    return saved.set_params(**settings)


def _interval(options: Namespace) -> str | lq.Anytime | None:
    if options.planned is None:
        return cast(str | None, options.interval)
    if options.interval not in (None, "anytime"):
        raise ValueError(f"--planned goes with --interval anytime, not {options.interval}")
    return lq.Anytime(options.planned)


def _model_options(options: Namespace, d: int, p: int) -> dict[str, tuple[str, Any]]:
    """For each flag that was given, the model's parameter and its value."""
    by_flag = {
        f"--{name}": (name, _integer_or_text(text))
        for name in ("order", "lags", "unit")
        if (text := getattr(options, name))
    } | {
        "--delay": ("delay", _delay(options.delay) if options.delay else None),
        "--drift": ("drift", _ANSWERS.get(options.drift)),
        "--feedthrough": ("feedthrough", _ANSWERS.get(options.feedthrough)),
        "--no-intercept": ("fit_intercept", options.no_intercept and False),
        "--time-varying": ("time_varying", options.time_varying),
        "--bias-correction": ("bias_correction", options.bias_correction),
        "--half-life": ("half_life", options.half_life),
        "--known-a": ("known_A", table_option(options.known_a, "--known-a", d, d)),
        "--known-b": ("known_B", table_option(options.known_b, "--known-b", d, p)),
    }
    return {flag: (name, value) for flag, (name, value) in by_flag.items() if value is not None}


def _delay(text: str) -> int | str | tuple[int | str, ...]:
    each = tuple(map(_integer_or_text, text.replace(",", " ").split()))
    return each[0] if len(each) == 1 else each


def _model_settings(given: dict[str, tuple[str, Any]], model: BaseEstimator) -> dict[str, Any]:
    if unused := [flag for flag, (name, _) in given.items() if name not in model.get_params()]:
        raise ValueError(f"{unused[0]} does not apply to {type(model).__name__}")
    return {f"oracle__dynamics__{name}": value for name, value in given.values()}


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _integer_or_text(text: str) -> int | str:
    return int(text) if re.fullmatch(r"-?\d+", text) else text


def _rows(words: list[str], option: str) -> Array:
    text = re.sub(r"\]\s*,\s*\[", ";", " ".join(words)).strip("[] ")
    try:
        return np.array(
            [[float(x) for x in row.replace(",", " ").split()] for row in text.split(";")]
        )
    except ValueError:
        raise ValueError(
            f"{option} must be numbers in rows of equal length; got {text!r}"
        ) from None


def vector_option(words: list[str] | None, option: str, size: int) -> Array | None:
    if words is None:
        return None
    values = _rows(words, option).ravel()
    if len(values) not in (1, size):
        raise ValueError(f"{option} takes one number, or {size}; got {len(values)}")
    return np.broadcast_to(values, size)


def table_option(words: list[str] | None, option: str, rows: int, columns: int) -> Array | None:
    if words is None:
        return None
    values = _rows(words, option)
    return values.reshape(rows, columns) if values.size == rows * columns else values


def _matrix(words: list[str] | None, option: str, size: int) -> Array | None:
    if words is None:
        return None
    values = _rows(words, option)
    if values.shape == (size, size):
        return values
    if len(values) > 1 or values.size not in (1, size):
        raise ValueError(
            f"{option} takes one number, a diagonal of {size}, or a {size} x {size} matrix with "
            f"';' between rows; got {values.size} numbers"
        )
    return np.diag(np.broadcast_to(values[0], size))
