"""A quadratic fitted to logged costs, with replicas under the weights that the dynamics get."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import stats

from lqinfer.bootstrap.scheme import Bootstrap, Resampling
from lqinfer.bootstrap.units import WHOLE_EPISODE, candidate_lengths, unit_keys
from lqinfer.control.linalg import pair_products, unit_diagonal, upper_triangle
from lqinfer.data.clock import run_starts
from lqinfer.data.rows import Names, Rows, Transitions
from lqinfer.exceptions import Finding, NotIdentifiedError
from lqinfer.models.stream import StreamBuffer
from lqinfer.support.finding_kinds import COST_NOT_QUADRATIC
from lqinfer.support.storable import storable
from lqinfer.support.types import Array

# The first transitions are held. They settle the coordinates, the pilot fit and the units.
_HEAD_SIZE = 10_000
_ROWS_AT_ONCE = 2000
_DEPENDENT = 1e-9


@storable("cost_regression.sums")
@dataclass(frozen=True)
class CostSums:
    """Sums over the products of z = [1, x, u, w] @ transform.

    `scores[k, :, b]` adds up weight b times each product times the residual of `pilot`, with
    units of `lengths[k]`.
    """

    transform: Array
    pilot: Array
    lengths: tuple[int, ...]
    gram: Array
    scores: Array


@storable("cost_regression")
@dataclass(frozen=True)
class CostRegression(StreamBuffer):
    """Transitions are rows of [x, u, w, cost]. `sums` is None until `head` is full."""

    bootstrap: Bootstrap
    unit: str | int
    head: Transitions | None = None
    sums: CostSums | None = None

    def emptied(self) -> CostRegression:
        return CostRegression(self.names, self.bootstrap, self.unit)

    def absorb(self, piece: Rows, continues: bool) -> CostRegression:
        state, rows, skip = self.take(piece, continues, 1)
        fresh, sums = rows.transitions(self.names, skip=skip)[0], state.sums
        fresh = replace(fresh, values=fresh.values[:, : len(self.names.columns)])
        if len(fresh) and np.abs(fresh.values).max() > 1e70:
            raise ValueError("the data hold values above 1e70, whose products overflow")
        head = state.head
        if sums is None:
            held = fresh if head is None else Transitions.joined([head, fresh])
            head, fresh = held[np.arange(min(len(held), _HEAD_SIZE))], held[_HEAD_SIZE:]
            if len(head) == _HEAD_SIZE:
                sums = self._opened(head, candidate_lengths(self.unit, head, open_ended=True))
        sums = sums and self._added(sums, fresh)
        return replace(state, head=head, sums=sums)

    def forms(self, resampling: Resampling) -> tuple[Array, list[Finding]]:
        """W (1 + replicas, n, n) with cost = z'W z for z = [1, x, u, w], and any doubts.

        `resampling` is the dynamics', whose widening will later be applied to these replicas too.
        """
        width, head = len(self.names.columns), self.head
        n_terms, count = width * (width + 1) // 2, 0 if head is None else len(head)
        if head is None or count < 2 * n_terms:
            raise NotIdentifiedError(
                f"too few data: a cost with {n_terms} coefficients needs {2 * n_terms} transitions "
                f"with a logged cost, and there are {count}"
            )
        length = resampling.unit if isinstance(resampling.unit, int) else WHOLE_EPISODE
        sums = self.sums or self._opened(head, (length,))
        scaled, scale = unit_diagonal(sums.gram)
        if np.linalg.eigvalsh(scaled)[0] < _DEPENDENT or scale.min() < 1e-6 * scale.max():
            raise NotIdentifiedError(
                f"the logs do not show the cost's curvature, since {_tie(head, self.names)}; or "
                "give a QuadraticCost"
            )
        scores = sums.scores[0 if length == WHOLE_EPISODE else -1]
        steps = np.linalg.solve(sums.gram, scores).T
        widening = self.bootstrap.resampling(resampling.n_units).widening / resampling.widening
        coefficients = sums.pilot + steps[0] + widening * (steps - steps[0])
        forms, (i, j) = np.zeros((len(steps), width, width)), upper_triangle(width)
        forms[:, i, j] = coefficients / 2
        forms = sums.transform @ (forms + forms.mT) @ sums.transform.T
        return forms, _misfit(head, sums.transform, self.names)

    def information(self) -> tuple[Array, Array, float]:
        """The transform of `CostSums`, the terms' sums of products, and the costs' noise."""
        assert self.head is not None
        sums = self.sums or self._opened(self.head, ())
        errors = self.head.values[:, -1] - _terms(self.head, sums.transform) @ sums.pilot
        return sums.transform, sums.gram, float(errors @ errors) / (len(errors) - len(sums.gram))

    def _opened(self, head: Transitions, lengths: tuple[int, ...]) -> CostSums:
        columns = head.values[:, :-1]
        mean = columns.mean(axis=0)
        correlation, spread = unit_diagonal((columns - mean).T @ (columns - mean) / len(head))
        values, vectors = np.linalg.eigh(correlation)
        transform = np.eye(1 + len(mean))
        transform[1:, 1:] = vectors / np.sqrt(np.maximum(values, 1e-12)) / spread[:, None]
        transform[0, 1:] = -mean @ transform[1:, 1:]
        terms = _terms(head, transform)
        inverse = np.linalg.pinv(terms, rcond=1e-8)
        pilot = inverse @ head.values[:, -1]
        scores = np.zeros((len(lengths), len(pilot), 1 + self.bootstrap.n_replicas))
        empty = CostSums(transform, pilot, lengths, np.zeros((len(pilot), len(pilot))), scores)
        # A quadratic bends toward its few far-out rows, which makes their residuals too small.
        leverage = np.einsum("ij,ji->i", terms, inverse) * self.bootstrap.correction
        return self._added(empty, head, 1 / np.maximum(1 - leverage, 0.05) ** 0.75)

    def _added(self, sums: CostSums, fresh: Transitions, stretch: Array | float = 1.0) -> CostSums:
        """`stretch` scales each row's residual in the replicas' deviations."""
        gram, scores = sums.gram.copy(), sums.scores.copy()
        stretch = np.broadcast_to(stretch, len(fresh))
        for start in range(0, len(fresh), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            part = fresh[rows]
            terms = _terms(part, sums.transform)
            pulls = terms * (part.values[:, -1] - terms @ sums.pilot)[:, None]
            gram += terms.T @ terms
            scores += pulls.sum(axis=0)[:, None]
            for k, length in enumerate(sums.lengths):
                keys = unit_keys(part, length)
                first = run_starts(keys)
                by_unit = np.add.reduceat(pulls * stretch[rows, None], first)
                scores[k] += by_unit.T @ (self.bootstrap.weights(keys[first]) - 1)
        return replace(sums, gram=gram, scores=scores)


def _terms(transitions: Transitions, transform: Array) -> Array:
    return pair_products(transform[0] + transitions.values[:, :-1] @ transform[1:])


def _tie(head: Transitions, names: Names) -> str:
    """Which columns' squares and products are dependent, and what would free them."""
    columns = head.values[:, :-1]
    standard = (columns - columns.mean(axis=0)) / np.maximum(columns.std(axis=0), 1e-300)
    for size in (1, 2):
        for group in map(list, combinations(range(len(standard.T)), size)):
            terms = pair_products(np.insert(standard[:, group], 0, 1, axis=1))
            if np.linalg.eigvalsh(terms.T @ terms)[0] > _DEPENDENT * len(terms):
                continue
            tied = " and ".join(repr(names.columns[k]) for k in group)
            if size == 1:
                return (
                    f"{tied} has under three values. Each action and state must take three or more "
                    "values, so explore with noise, not with two levels"
                )
            return (
                f"{tied} are tied by a quadratic equation, as a cosine and a sine are. Log one "
                "column for the two, such as the angle from the target"
            )
    return (
        "the squares and products of their columns are dependent. Leave out a column that follows "
        "from the others, and explore with noise"
    )


def _misfit(head: Transitions, transform: Array, names: Names) -> list[Finding]:
    """Whether the third and fourth powers of some column explain a share of the costs."""
    columns, costs = head.values[:, :-1], head.values[:, -1]
    basis = np.linalg.qr(_terms(head, transform))[0]
    residuals = costs - basis @ (basis.T @ costs)
    standard = (columns - columns.mean(axis=0)) / np.maximum(columns.std(axis=0), 1e-300)
    shares = {}
    for name, column in zip(names.columns, standard.T, strict=False):
        powers = np.column_stack([column**3, column**4])
        powers = np.linalg.qr(powers - basis @ (basis.T @ powers))[0]
        pulls = powers * residuals[:, None]
        total = pulls.sum(axis=0)
        statistic = total @ np.linalg.pinv(pulls.T @ pulls) @ total
        if stats.chi2.sf(statistic, 2) < 0.005 / len(standard.T):
            shares[name] = total @ total / max(len(costs) * costs.var(), 1e-300)
    if max(shares.values(), default=0) < 1e-3:
        return []
    problem = (
        f"The logged costs are not quadratic in {max(shares, key=shares.__getitem__)!r}. The gains "
        "are for the quadratic nearest to them, and the intervals do not allow for the difference."
    )
    advice = "Log closer to where the plant will run, or give a QuadraticCost."
    return [COST_NOT_QUADRATIC(problem, advice)]
