"""The compiled backward sweep: values, gradients and Gauss-Newton steps for a tile of policies."""

from __future__ import annotations

import math
from typing import NamedTuple

from lqinfer.compiled.intrinsics import fill, get, keep_loops_rolled, put
from lqinfer.compiled.jit import inlined, kernel
from lqinfer.compiled.tiles import tiles
from lqinfer.support.types import Array

# As a share of its diagonal entry. A smaller pivot of R + B'PB may be rounding error.
LEAST_PIVOT = 1e-10


class Workspace(NamedTuple):
    """Scratch tiles for one thread."""

    P: Array
    closed: Array
    P_closed: Array
    RK: Array
    E: Array
    BP: Array
    M: Array

    @classmethod
    def sized(cls, d: int, p: int) -> Workspace:
        shapes = [(d, d)] * 3 + [(p, d)] * 3 + [(p, p)]
        return cls(*(tiles(*shape) for shape in shapes))


@inlined
def stage(stages: Array, t: int) -> int:
    """The index of stage t, along a stage axis that may have length 1."""
    return t if t < len(stages) else len(stages) - 1


@inlined
def copy(source: Array, target: Array) -> None:
    keep_loops_rolled()
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            put(target, i, j, get(source, i, j))


@inlined
def solve_in_place(M: Array, X: Array) -> None:
    """Overwrite X with M^-1 X. M is positive definite, so elimination needs no pivoting."""
    keep_loops_rolled()
    n, m = X.shape[0], X.shape[1]
    for k in range(n):
        inverse = fill(1.0) / get(M, k, k)
        put(M, k, k, inverse)
        for i in range(k + 1, n):
            factor = get(M, k, i) * inverse
            for j in range(i, n):
                put(M, i, j, get(M, i, j) - factor * get(M, k, j))
            for j in range(m):
                put(X, i, j, get(X, i, j) - factor * get(X, k, j))
    for i in range(n - 1, -1, -1):
        for j in range(m):
            total = get(X, i, j)
            for k in range(i + 1, n):
                total -= get(M, i, k) * get(X, k, j)
            put(X, i, j, total * get(M, i, i))


@inlined
def action_curvature(B: Array, R: Array, discount: float, work: Workspace) -> None:
    """Set BP = discount B'P and the upper triangle of M = R + BP B."""
    keep_loops_rolled()
    d, p = B.shape[0], B.shape[1]
    for i in range(p):
        for j in range(d):
            total = fill(0.0)
            for k in range(d):
                total += get(B, k, i) * get(work.P, k, j)
            put(work.BP, i, j, fill(discount) * total)
        for j in range(i, p):
            total = get(R, i, j)
            for k in range(d):
                total += get(work.BP, i, k) * get(B, k, j)
            put(work.M, i, j, total)


@inlined
def step_back(
    A: Array, B: Array, Q: Array, R: Array, N: Array, discount: float, K: Array, work: Workspace
) -> None:
    """Take P from the next stage to this one under the gain K, and set E = M K - B'PA - N'."""
    keep_loops_rolled()
    d, p = B.shape[0], B.shape[1]
    P, closed, P_closed, RK = work.P, work.closed, work.P_closed, work.RK
    for i in range(d):
        for j in range(d):
            total = get(A, i, j)
            for k in range(p):
                total -= get(B, i, k) * get(K, k, j)
            put(closed, i, j, total)
    for i in range(d):
        for j in range(d):
            total = fill(0.0)
            for k in range(d):
                total += get(P, i, k) * get(closed, k, j)
            put(P_closed, i, j, fill(discount) * total)
    for i in range(p):
        for j in range(d):
            total = fill(-0.0) - get(N, j, i)
            for k in range(p):
                total += get(R, i, k) * get(K, k, j)
            put(RK, i, j, total)
            for k in range(d):
                total -= get(B, k, i) * get(P_closed, k, j)
            put(work.E, i, j, total)
    # A sum of squares, unlike the shorter form of the recursion, stays semidefinite.
    for i in range(d):
        for j in range(i, d):
            total = get(Q, i, j)
            for k in range(p):
                total += get(K, k, i) * get(RK, k, j)
                total -= get(N, i, k) * get(K, k, j)
            for k in range(d):
                total += get(closed, k, i) * get(P_closed, k, j)
            put(P, i, j, total)
            put(P, j, i, total)


@inlined
def solve_if_convex(K: Array, work: Workspace) -> None:
    """K becomes M^-1 K; or NaN where M is not positive, so that the stage has no best action."""
    keep_loops_rolled()
    p = K.shape[0]
    diagonal = work.RK
    for i in range(p):
        put(diagonal, i, 0, get(work.M, i, i))
    solve_in_place(work.M, K)
    for i in range(p):
        for lane in range(K.shape[2]):
            inverse_pivot = work.M[i, i, lane]
            if not (inverse_pivot > 0 and inverse_pivot * diagonal[i, 0, lane] < 1 / LEAST_PIVOT):
                for j in range(p):
                    for k in range(K.shape[1]):
                        K[j, k, lane] = math.nan


@kernel
def sweep(
    A: Array,
    B: Array,
    Q: Array,
    R: Array,
    N: Array,
    terminal: Array,
    discount: float,
    optimize: bool,
    indefinite: bool,
    gains: Array,
    values: Array,
    work: Workspace,
) -> None:
    """Sweep tiles of plants backwards in time; `values` receives P for the first plant.

    With `optimize`, each stage first takes its Gauss-Newton step. From any gain that step lands
    on M^-1 (B'PA + N'), so one sweep is the Riccati recursion. Q, R and N are tiles too, or
    (1, stages, rows, columns) if all plants share them.
    """
    keep_loops_rolled()
    horizon, p, d = gains.shape[1], gains.shape[2], gains.shape[3]
    for tile in range(gains.shape[0]):
        copy(terminal[tile % len(terminal)], work.P)
        Qs, Rs, Ns = Q[tile % len(Q)], R[tile % len(R)], N[tile % len(N)]
        for t in range(horizon - 1, -1, -1):
            a, b, K = A[tile, stage(A[tile], t)], B[tile, stage(B[tile], t)], gains[tile, t]
            q, r, n = Qs[stage(Qs, t)], Rs[stage(Rs, t)], Ns[stage(Ns, t)]
            if optimize:
                action_curvature(b, r, discount, work)
                for i in range(p):
                    for j in range(d):
                        total = get(n, j, i)
                        for k in range(d):
                            total += get(work.BP, i, k) * get(a, k, j)
                        put(K, i, j, total)
                if indefinite:
                    solve_if_convex(K, work)
                else:
                    solve_in_place(work.M, K)
            step_back(a, b, q, r, n, discount, K, work)
            if tile == 0:
                for i in range(d):
                    for j in range(d):
                        values[t, i, j] = work.P[i, j, 0]


@kernel
def solve_tiles(M: Array, X: Array) -> None:
    keep_loops_rolled()
    for tile in range(len(M)):
        solve_in_place(M[tile], X[tile])
