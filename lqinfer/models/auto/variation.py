"""Whether the default model should take the coefficients to vary."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from lqinfer.data.rows import Names, Rows
from lqinfer.models.auto.screening import Departure
from lqinfer.models.random_coefficients.evidence import evidence_in
from lqinfer.models.random_coefficients.misfit import misfit
from lqinfer.models.random_coefficients.stream import VariationStream
from lqinfer.models.random_coefficients.unfitted import DECISIVE, unfitted_finding

# Variation biases the gains before it shows, so less evidence will do than for hidden state.
_LEVEL = 0.04
_CLEAR_SLOPES = 3.0


def varied_stream(
    rows: Rows,
    names: Names,
    found: dict[Departure, float],
    start: Callable[[str], VariationStream],
) -> tuple[VariationStream | None, tuple[str, str] | None]:
    """The stream of `RandomCoefficients` on these rows, if they call for it; or what to warn of.

    Variation sets off the tests whose results are `found`, and what they look for sets off the
    tests of variation. So it must outlast a longer regression, and then leave nothing to explain.
    """
    head = rows.transitions(names)[0]
    evidence = evidence_in(head, names)
    if evidence.p_value > _LEVEL or Departure.FEEDTHROUGH in found:
        return None, None
    if evidence.per == "step" and Departure.DRIFT in found:
        return None, None
    if found and evidence_in(head, names, lags=2).p_value > _LEVEL:
        return None, None
    try:
        stream = start(evidence.per).with_rows(rows, 0)
        if evidence.in_intercept and not _slopes_vary(stream):
            return None, None
        if not (other := misfit(stream)):
            return stream, None
        why = other[0]
    except ValueError as error:
        why = str(error)
    if evidence.p_value > DECISIVE or evidence.in_intercept:
        return None, None
    finding = unfitted_finding(evidence, names, why)
    return None, (finding.problem, finding.advice)


def _slopes_vary(stream: VariationStream) -> bool:
    """Episodes that differ by a constant alone have a load, which hidden state can follow."""
    state = stream.completed
    assert state.fit and state.sums
    scores = state.sums.scores / (state.sums.counts / state.sums.counts[0])[:, None]
    variation = state.fit.moved(scores[:200], state.sums.information)[2]
    variances = np.einsum("bk,bkij->bj", variation.signs, variation.factors[..., 1:] ** 2)
    return bool((variances[0] > _CLEAR_SLOPES * variances[1:].std(axis=0)).any())
