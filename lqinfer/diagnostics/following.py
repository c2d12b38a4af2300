"""The checks beside a model: they see the same batches, and judge the plants that it fits."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TypeVar

import numpy as np

from lqinfer.data.rows import TAIL_ROWS, Rows
from lqinfer.data.trajectories import Trajectories
from lqinfer.diagnostics.known import known_entries
from lqinfer.diagnostics.recent import HALF_LIVES, Recent, remembered
from lqinfer.diagnostics.review import Review
from lqinfer.diagnostics.watch import Watch
from lqinfer.exceptions import DataWarning, Finding, NotIdentifiedError
from lqinfer.models.ensemble import PlantEnsemble

State = TypeVar("State")
_OF_OLD_ROWS = ("old plant", "stale evidence")
# A model's own doubts that a flaw can bring about, and whose advice would then mislead.
_SYMPTOMS = (
    *_OF_OLD_ROWS,
    "unclear effect",
    "unclear direction",
    "unclear delay",
    "near unit root",
)
_SYMPTOMS_OF_BAD_DATA = (
    "few stabilized",
    "dominant unit",
    "unclear order",
    "no order fits",
    "not converged",
)
_CAUSES_OF_REFUSAL = ("bad values", "wrapped angle", "stuck sensor", "shifted actions")


def watching(
    watch: Watch, data: Trajectories, update: Callable[[Trajectories], State]
) -> tuple[State, Watch]:
    """A model's update, and the watch after the same batch, from one reading of it if possible."""
    seen: list[Watch] = []

    def pieces() -> Iterator[tuple[Rows, bool]]:
        after = watch
        for piece, follows in data._pieces():
            yield piece, follows
            after = after if seen else after.seeing(piece, follows)
        seen.append(after)

    shared = data
    if data._lazy:
        shared = copy.copy(data)
        vars(shared)["_pieces"] = pieces
    state = update(shared)
    if not seen and (parts := data._partitions(TAIL_ROWS + watch.context)):
        from lqinfer.diagnostics.cluster import seeing_partitions

        return state, seeing_partitions(watch, parts)
    if not seen:
        for _ in pieces():
            pass
    return state, seen[0]


def reviewed(watch: Watch, plants: PlantEnsemble, n_batches: int) -> Review:
    """What the checks make of the stream and of these plants."""
    d, p = len(watch.names.states), len(watch.names.actions)
    if plants.A.ndim == 4 and not watch.form.n_stages:
        return Review()
    lags, delay = plants.lags, plants.delay
    regression = plants.filter is None and plants.n_states == lags * d + (lags + delay - 1) * p
    form = plants.structure._replace(lags=lags if regression else None, delay=delay)
    known = known_entries(plants, d)
    whole = watch.review(form, plants.residuals, Recent(n_batches=n_batches), known)
    if form.half_life is None or not watch.latest:
        return whole
    # A wild value spoils a fit long after its weight is small, and the model can tell if it does.
    faded = remembered(form.half_life) + 1 > HALF_LIVES * form.half_life
    faded &= not any(finding.check in _OF_OLD_ROWS for finding in plants.findings)
    if _is_gross(whole.fault) and not faded:
        return whole
    ends = np.flatnonzero(watch.latest.depths(d))[-remembered(form.half_life) :]
    rows = watch.latest[ends[0] - 1 :] if len(ends) else watch.latest
    n_forgotten = int(rows.position[0])
    if not n_forgotten:
        return whole
    rows = replace(rows, position=rows.position - n_forgotten)
    late = Watch(watch.names, watch.form, head=rows, latest=rows)
    fault, notes = late.review(form, plants.residuals, Recent(None, n_batches, n_forgotten), known)
    if fault and fault.evidence and fault.evidence.x_label == "row":
        fault = replace(fault, evidence=replace(fault.evidence, x=fault.evidence.x + n_forgotten))
    if whole.fault and _is_gross(whole.fault):
        return whole if fault and _is_gross(fault) else Review(fault, (*notes, whole.fault))
    return Review(fault, notes)


def _is_gross(fault: Finding | None) -> bool:
    return fault is not None and (fault.category is DataWarning or fault.check == "dead time")


def without_symptoms(fault: Finding | None, doubts: Sequence[Finding]) -> list[Finding]:
    """Those of a model's own doubts that the fault does not explain."""
    if fault is None:
        return list(doubts)
    symptoms = _SYMPTOMS + _SYMPTOMS_OF_BAD_DATA * _is_gross(fault)
    return [doubt for doubt in doubts if doubt.check not in symptoms]


@contextmanager
def explaining(watch: Watch) -> Iterator[None]:
    """Add to a refusal the flaw in the log that is likely to be behind it."""
    try:
        yield
    except NotIdentifiedError as error:
        fault = watch.review(watch.form).fault
        if not fault or fault.check not in _CAUSES_OF_REFUSAL:
            raise
        raise NotIdentifiedError(f"{error}. But mend this first. {fault}") from None
