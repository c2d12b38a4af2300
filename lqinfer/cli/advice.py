"""Advice that names Python's calls, put in the command line's flags."""

from __future__ import annotations

import re

_FLAGS = {
    "cautious=True to the call of controller()": "--cautious",
    "controller(cautious=True)": "--cautious",
    "pid()": "--pid",
    "integral=False": "--no-integral",
    "horizon=None": "--horizon inf",
    "controller(limits=(low, high))": "--limits LOW HIGH",
    "diagnostics() says": "The warnings say",
    "reference=": "--reference or --x-target",
    "with validate()": "with --hold-out 0.3 or --validate",
    "with assess()": "by its verdict",
    "with partial_fit": "with --resume",
    "next_experiment(steps, limits=(low, high))": "lqinfer experiment",
    "move x_target": "move --x-target",
}
# Options alone, where the text does not go on to give the flags itself.
_HIDDEN_STATE = re.compile(r"HiddenState\((\w+=[\w']+(?:, \w+=[\w']+)*)\)(?! \(--)")


def with_flags(text: str) -> str:
    for call, flag in _FLAGS.items():
        text = text.replace(call, flag)
    return _HIDDEN_STATE.sub(_model_flags, text)


def _model_flags(call: re.Match[str]) -> str:
    options = call[1].replace("'", "").replace("True", "yes").split(", ")
    return " ".join("--" + option.replace("=", " ") for option in options)
