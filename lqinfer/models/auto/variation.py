"""Whether the default model should take the coefficients to vary."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lqinfer.data.rows import Names, Rows, Transitions
from lqinfer.models.auto.screening import Departure
from lqinfer.models.random_coefficients.misfit import CHANGE, misfit
from lqinfer.models.random_coefficients.stream import VariationStream
from lqinfer.models.shifts import step_p_value
from lqinfer.models.variation_evidence import Evidence, evidence_in

# Variation biases the gains before it shows, so less evidence will do than for hidden state.
# This is divided by the number of states, since with many a needless fit is slow and much wider.
_LEVEL = 0.035
_CLEAR_SLOPES = 3.0


def varied_stream(
    rows: Rows,
    head: Transitions,
    names: Names,
    found: dict[Departure, float],
    start: Callable[[str], VariationStream],
) -> tuple[VariationStream | None, Evidence | None]:
    """The stream of `RandomCoefficients` on these rows, if they call for it; or else what was seen.

    `head` holds their transitions. Variation sets off the tests whose results are `found`, and what
    they look for sets off the tests of variation. So it must outlast a longer regression on the
    usual rows, and then leave nothing to explain.
    """
    evidence, level = evidence_in(head, names), _LEVEL / len(names.states)
    if not evidence or evidence.p_value > level or Departure.FEEDTHROUGH in found:
        return None, evidence
    if evidence.per == "step" and Departure.DRIFT in found:
        return None, evidence
    longer = evidence_in(_usual(head, len(names.states)), names, lags=2) if found else None
    if longer and longer.p_value > level:
        return None, longer
    try:
        stream = start(evidence.per).with_rows(rows, 0)
        if evidence.in_intercept and not _slopes_vary(stream):
            return None, evidence
        other = misfit(stream)
        if not other and _is_a_step(stream, evidence):
            return None, replace(evidence, obstacle=CHANGE[0], in_no_order=False)
    except ValueError as error:
        return None, replace(evidence, obstacle=str(error))
    return (None, replace(evidence, obstacle=other[0])) if other else (stream, None)


def _is_a_step(stream: VariationStream, evidence: Evidence) -> bool:
    """Whether one change along the log explains the episodes better than variation does.

    A modest change looks like two kinds of episode, against whose spread it then seems slight.
    """
    state = stream.completed
    assert state.fit and state.first
    if evidence.per != "episode" or state.first.group is not None:
        return False
    return step_p_value(*state.fit.frame.white(state.first), state.first) < evidence.p_value


def _usual(head: Transitions, d: int) -> Transitions:
    """Without the 1% of most leverage. At a jump of the set point any wrong model errs widely."""
    columns = head.values[:, :-d] - head.values[:, :-d].mean(axis=0)
    leverage = np.square(np.linalg.qr(columns)[0]).sum(axis=1)
    return head[leverage <= np.quantile(leverage, 0.99)]


def _slopes_vary(stream: VariationStream) -> bool:
    """Episodes that differ by a constant alone have a load, which hidden state can follow."""
    state = stream.completed
    assert state.fit and state.sums
    variation = state.fit.moved(state.sums.rescaled[:200], state.sums.information)[2]
    variances = np.einsum("bk,bkij->bj", variation.signs, variation.factors[..., 1:] ** 2)
    return bool((variances[0] > _CLEAR_SLOPES * variances[1:].std(axis=0)).any())
