"""The full fit to the first rows of a stream, which settles the model's form for the rest."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from lqinfer.bootstrap.units import candidate_lengths
from lqinfer.data.clock import run_lengths
from lqinfer.data.rows import Names, Rows, Transitions
from lqinfer.exceptions import NotIdentifiedError
from lqinfer.models.hidden_state.candidates import FixedStructure, OrderEvidence
from lqinfer.models.hidden_state.form import CanonicalForm
from lqinfer.models.hidden_state.rivals import RivalFit, rival_fits
from lqinfer.models.hidden_state.selection import select
from lqinfer.models.hidden_state.signals import Scaling, Series
from lqinfer.models.hidden_state.starts import interpolated
from lqinfer.models.least_squares.basis import Basis
from lqinfer.models.least_squares.design import Design
from lqinfer.models.least_squares.identification import Regressors, plainly_independent
from lqinfer.models.timing import Timing
from lqinfer.support.storable import storable
from lqinfer.support.types import Array

# With fewer episodes, the law of their first state cannot be fitted.
_MANY_EPISODES = 20


@storable(
    "hidden_state.pilot",
    "scaling",
    "timing",
    "form",
    "theta",
    "floor",
    "lengths",
    "choice",
    "rivals",
)
@dataclass(frozen=True)
class Pilot:
    """`floor` is as in `Likelihood`, and `lengths` are those of the units in use.

    One that a stream goes on from has no `rivals`, since only its own sums are kept.
    """

    scaling: Scaling
    timing: Timing
    form: CanonicalForm
    theta: Array
    floor: Array
    lengths: tuple[int, ...]
    choice: OrderEvidence
    rivals: tuple[RivalFit, ...] = ()

    def series(self, rows: Rows, timing: Timing | None = None) -> Series:
        return self.scaling.series(rows, timing or self.timing, self.form.fitted_start)


def fit_pilot(
    rows: Rows, names: Names, request: FixedStructure, unit: str | int, open_ended: bool
) -> Pilot:
    """More rows may follow an `open_ended` pilot's."""
    _require_independent(rows, names)
    scaling, sizes = (
        Scaling.of(rows, len(names.states), len(names.actions)),
        run_lengths(rows.episode),
    )
    # A vague start biases the fit by about sqrt(episodes / length) standard errors.
    fitted_start = bool(len(sizes) >= max(_MANY_EPISODES, np.median(sizes) / 5))
    series_for = partial(scaling.series, rows, fitted_start=fitted_start)
    # Starts that fail show as deviances that are not finite.
    with np.errstate(all="ignore"):
        found = select(series_for, len(names.actions), request)
    search, fit = found.best
    series, rivals = search.series, () if open_ended else rival_fits(found)
    lengths = candidate_lengths(unit, predicted_rows(series, series.signals.y), open_ended)
    return Pilot(
        scaling, series.timing, fit.form, fit.theta, search.floor, lengths, found.choice, rivals
    )


def predicted_rows(series: Series, values: Array, rows: Array | None = None) -> Transitions:
    """Values of rows, placed as the transitions that end in them. By default, the informative."""
    taken = (series.informative if rows is None else rows).nonzero()[0]
    group = None if series.group is None else series.group[taken]
    return Transitions(
        values.take(taken, axis=0), series.episode[taken], series.stage[taken] - 1, group
    )


def _require_independent(rows: Rows, names: Names) -> None:
    """Refuse columns that are constant, or that the others fix to within rounding."""
    d, columns = len(names.states), names.columns
    missed = np.isnan(rows.values.T.copy())
    usable = ~missed[d:].any(axis=0)
    counts = np.minimum(len(rows.values) - missed.sum(axis=1), usable.sum())
    for name, count in zip(columns, counts, strict=True):
        if count <= len(columns) + 1:
            raise NotIdentifiedError(f"too few data: hardly any usable rows have {name!r}")
    table = rows.values.compress(~missed.any(axis=0), axis=0)
    if len(table) < 5 * len(columns):
        table = interpolated(rows.values)[usable]
    if plainly_independent(table):
        return
    table = np.column_stack([table, table[:, 0]])
    basis = Basis.fitted_to(table, len(columns), True)
    whitened = basis.apply(table)
    regressors = Regressors(whitened.T @ whitened / len(table), basis, names, Design(), True, "")
    regressors.independent(np.arange(len(columns)))
