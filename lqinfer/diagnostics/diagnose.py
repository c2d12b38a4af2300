"""The checks beside a model: they see the same batches, and judge the plants that it fits."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TypeVar

from lqinfer.bootstrap.units import FEWEST_UNITS, require_applicable
from lqinfer.data.rows import TAIL_ROWS, Rows
from lqinfer.data.trajectories import Trajectories
from lqinfer.diagnostics.checks.known import known_entries
from lqinfer.diagnostics.recent import Recent
from lqinfer.diagnostics.review import Review
from lqinfer.diagnostics.state import CheckState
from lqinfer.exceptions import Finding, NotIdentifiedError, Trait
from lqinfer.models.ensemble import PlantEnsemble
from lqinfer.models.forgetting import HALF_LIVES, remembered

State = TypeVar("State")


def update_with_checks(
    state: CheckState, data: Trajectories, update: Callable[[Trajectories], State]
) -> tuple[State, CheckState]:
    """The model's state and the checks' after a batch, from one reading of it if possible."""
    require_applicable(state.structure.unit, data._grouped)
    fitted, after = _updated(state, data, update)
    # A block's length is judged once, as soon as there are episodes enough to stand in for blocks.
    if state.n_episodes < FEWEST_UNITS <= after.n_episodes:
        require_applicable(state.structure.unit, data._grouped, after.longest)
    return fitted, after


def _updated(
    state: CheckState, data: Trajectories, update: Callable[[Trajectories], State]
) -> tuple[State, CheckState]:
    seen: list[CheckState] = []

    def pieces() -> Iterator[tuple[Rows, bool]]:
        after = state
        for piece, follows in data._pieces():
            yield piece, follows
            after = after if seen else after.updated(piece, follows)
        seen.append(after)

    shared = data
    if data._lazy:
        shared = copy.copy(data)
        vars(shared)["_pieces"] = pieces
    fitted = update(shared)
    if not seen and (parts := data._partitions(TAIL_ROWS + state.context)):
        return fitted, state.with_partitions(parts)
    if not seen:
        for _ in pieces():
            pass
    return fitted, seen[0]


def diagnose(state: CheckState, plants: PlantEnsemble, n_batches: int, blurred: bool) -> Review:
    """What the checks make of the stream and of these plants. `blurred` is as in `Case`."""
    if state.tail and state.tail.group is not None and plants.resampling.unit != "group":
        raise ValueError(
            "these logs have groups, but the model did not resample them. Have it take its units "
            "from Bootstrap.units, or leave out the groups"
        )
    d, p = len(state.names.states), len(state.names.actions)
    if plants.A.ndim == 4 and not state.structure.n_stages:
        return Review()
    lags, delay = plants.lags, plants.delay
    regression = plants.filter is None and plants.n_states == lags * d + (lags + delay - 1) * p
    structure = plants.structure._replace(lags=lags if regression else None, delay=delay)
    known = known_entries(plants, d)
    whole = state.review(structure, plants, Recent(n_batches=n_batches), known, blurred)
    if structure.half_life is None or not state.latest:
        return whole
    # A wild value spoils a fit long after its weight is small, and the model can tell if it does.
    faded = remembered(structure.half_life) + 1 > HALF_LIVES * structure.half_life
    faded &= not any(Trait.OLD_ROWS in finding.traits for finding in plants.findings)
    if _is_gross(whole.fault) and not faded:
        return whole
    rows = replace(state, structure=structure).kept_rows or state.latest
    n_forgotten = int(rows.position[0])
    if not n_forgotten:
        return whole
    rows = replace(rows, position=rows.position - n_forgotten)
    late = CheckState(state.names, state.structure, head=rows, latest=rows)
    recent = Recent(None, n_batches, n_forgotten)
    fault, notes = late.review(structure, plants, recent, known, blurred)
    if fault and fault.evidence and fault.evidence.x_label == "row":
        fault = replace(fault, evidence=replace(fault.evidence, x=fault.evidence.x + n_forgotten))
    if whole.fault and _is_gross(whole.fault):
        return whole if fault and _is_gross(fault) else Review(fault, (*notes, whole.fault))
    return Review(fault, notes)


def _is_gross(fault: Finding | None) -> bool:
    return fault is not None and Trait.GROSS in fault.traits


def without_symptoms(fault: Finding | None, doubts: Sequence[Finding]) -> list[Finding]:
    """Those of a model's own doubts that the fault does not explain."""
    return [doubt for doubt in doubts if not (fault and fault.traits & doubt.explained_by)]


@contextmanager
def explaining(state: CheckState) -> Iterator[None]:
    """Add to a refusal the flaw in the log that is likely to be behind it."""
    try:
        yield
    except NotIdentifiedError as error:
        fault = state.review(state.structure).fault
        if not fault or Trait.PREVENTS_FIT not in fault.traits:
            raise
        raise NotIdentifiedError(f"{error}. But mend this first. {fault}") from None
