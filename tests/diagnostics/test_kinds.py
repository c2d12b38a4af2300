"""Findings explain one another by their declared traits, whatever they are called."""

import lqinfer as lq
from lqinfer.diagnostics.diagnose import without_symptoms
from lqinfer.exceptions import Trait
from lqinfer.support.finding_kinds import DOMINANT_UNIT, PLANT_CHANGE, UNCLEAR_EFFECT, FindingKind


def test_a_fault_silences_only_the_doubts_that_it_explains():
    namesake = lq.Finding("unclear effect", lq.ModelWarning, "Mine.", "Look.")
    doubts = [UNCLEAR_EFFECT("Weak.", "Log."), DOMINANT_UNIT("One.", "Log."), namesake]
    new = FindingKind("loose wire", lq.DataWarning, Trait.FAULT | Trait.GROSS)
    assert without_symptoms(None, doubts) == doubts
    assert without_symptoms(PLANT_CHANGE("Changed.", "Split."), doubts) == doubts[1:]
    assert without_symptoms(new("Loose.", "Tighten."), doubts) == [namesake]
