"""Advice can be followed as it is written."""

import pytest

import lqinfer as lq
from lqinfer.cli.advice import with_flags
from lqinfer.cli.arguments import parser
from lqinfer.models.structure import hidden_state_with


@pytest.mark.parametrize(("delay", "flag", "setting"), [(0, None, 0), (3, "auto", "auto")])
def test_an_advised_model_keeps_the_dead_time_in_python_and_as_flags(delay, flag, setting):
    advice = hidden_state_with("drift=True", delay)
    model = eval(advice, {"HiddenState": lq.HiddenState})
    assert (model.drift, model.delay) == (True, setting)
    options = parser().parse_args(["fit", "log.csv", *with_flags(advice).split()])
    assert (options.drift, options.delay) == ("yes", flag)


def test_advice_that_gives_its_own_flags_is_left_alone():
    text = "Refit with HiddenState(delay=2) (--hidden-state --delay 2)."
    assert with_flags(text) == text
