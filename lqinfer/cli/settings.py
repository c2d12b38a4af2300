"""From the command line's options to an estimator."""

from __future__ import annotations

from argparse import Namespace
from typing import Any, cast

from sklearn.base import BaseEstimator

import lqinfer as lq
from lqinfer.cli.costs import cost_for, resume_cost
from lqinfer.cli.numbers import integer_or_text, table_option

_ANSWERS = {"auto": "auto", "yes": True, "no": False}


def estimator_for(
    options: Namespace, data: lq.Trajectories, saved: lq.BootstrapPGEstimator | None
) -> lq.BootstrapPGEstimator:
    """The saved estimator or a default one, with the options that were given laid over it."""
    d, p = len(data.state_names), len(data.action_names)
    given = _model_options(options, d, p)
    hidden = options.hidden_state or options.order or options.drift or options.feedthrough
    if hidden and options.least_squares:
        raise ValueError("--least-squares does not go with the options of hidden state")
    plain, per = options.least_squares or given.keys() - {"--unit"}, options.random_coefficients
    if per and (hidden or plain):
        raise ValueError("--random-coefficients takes none of the other models' options but --unit")
    if saved is None:
        chosen: Any = lq.HiddenState() if hidden else lq.LeastSquares() if plain else None
        chosen = lq.RandomCoefficients(per) if per else chosen
        oracle = lq.ExactOracle(cost_for(options, data), chosen)
        saved = lq.BootstrapPGEstimator(oracle, random_state=0)
    else:
        resume_cost(options, data._names, cast(lq.ExactOracle, saved.oracle).cost)
    model = cast(lq.ExactOracle, saved.oracle)._with_defaults().dynamics
    if hidden and not isinstance(model, lq.HiddenState):
        raise ValueError("the saved fit has no hidden state; fit the whole log afresh to add it")
    if options.least_squares and not isinstance(model, lq.LeastSquares):
        raise ValueError("the saved fit is not held to least squares; fit the whole log afresh")
    if per and getattr(model, "per", None) != per:
        raise ValueError(f"the saved fit is not held to variation per {per}; fit the log afresh")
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
        f"--{name}": (name, integer_or_text(text))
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
    each = tuple(map(integer_or_text, text.replace(",", " ").split()))
    return each[0] if len(each) == 1 else each


def _model_settings(given: dict[str, tuple[str, Any]], model: BaseEstimator) -> dict[str, Any]:
    if unused := [flag for flag, (name, _) in given.items() if name not in model.get_params()]:
        raise ValueError(f"{unused[0]} does not apply to {type(model).__name__}")
    return {f"oracle__dynamics__{name}": value for name, value in given.values()}


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}
