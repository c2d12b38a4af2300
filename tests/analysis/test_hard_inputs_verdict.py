"""No log that misleads a fit gets a yes for a loop that diverges on the plant that made it."""

import control
import numpy as np
import pytest

import lqinfer as lq
from tests.systems.hard_inputs import CASES, case_of, diverges, trials
from tests.systems.working_plants import PAIR, default_fit

UNSOUND = "one set point", "one sine", "historian", "reactor"


def bad_yeses(found):
    assert any(lost for *_, lost in found), "no loop diverged, so nothing was tested"
    return [settings for settings, verdict, lost in found if lost and verdict == "yes"]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name == "column")) for name in CASES]
)
def test_no_loop_that_diverges_gets_a_yes(name):
    found = list(trials(CASES[name], seed=0))
    assert not bad_yeses(found)
    # Nor may it be safe by never saying yes.
    assert name in UNSOUND or any(verdict == "yes" for _, verdict, _ in found)


def test_a_hidden_state_fit_to_one_set_point_gets_no_yes():
    """Such a fit can take the PI's inverse for the plant, which has the wrong sign."""
    case = CASES["one set point"]
    found = [row for seed in range(4) for row in trials(case, seed, [1], model=lq.HiddenState())]
    assert {verdict for _, verdict, _ in found} == {"not yet"}


def test_a_short_horizon_that_leaves_a_plant_unstable_gets_no_yes():
    found = list(trials(CASES["unstable"], seed=0, efforts=[100], horizon=3))
    assert any(lost and "gain" not in settings for settings, _, lost in found)
    assert not bad_yeses(found)


def test_a_pi_given_as_a_transfer_matrix_is_judged_as_it_would_run():
    case = case_of(PAIR)
    est = default_fit(case.logs(0), lq.QuadraticCost(Q=np.eye(2), R=np.eye(2), horizon=None))
    for gain, lost in ((1, False), (-0.1, True), (8, True)):
        pi = gain * control.tf([0.55, -0.5], [1, -1], True)
        assert diverges(case.truth, -control.append(control.ss(pi), control.ss(pi))) == lost
        matrix = control.combine_tf([[pi, 0 * pi], [0 * pi, pi]])
        assert (est.assess(matrix).verdict == "yes") != lost
