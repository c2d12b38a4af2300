"""The compiled exact policy-gradient update."""

from __future__ import annotations

from lqinfer.compiled.intrinsics import get, put, scratch, sized
from lqinfer.compiled.jit import Size, kernel
from lqinfer.compiled.riccati import (
    Workspace,
    action_curvature,
    copy,
    solve_in_place,
    stage,
    step_back,
)
from lqinfer.support.types import Array


@kernel
def exact_steps(
    A: Array,
    B: Array,
    Q: Array,
    R: Array,
    N: Array,
    terminal: Array,
    discount: float,
    gauss_newton: bool,
    moments: Array,
    sizes: Array,
    gains: Array,
    totals: Array,
    space: Workspace,
    xs: Size,
    us: Size,
) -> None:
    """For each step: K[t] -= size [M^-1] E[t] moments[step, t], with P from before the step.

    A tile takes all its steps before the next begins, so that it stays in cache.
    """
    work = Workspace(
        scratch(space.P, xs, xs),
        scratch(space.closed, xs, xs),
        scratch(space.P_closed, xs, xs),
        scratch(space.RK, us, xs),
        scratch(space.E, us, xs),
        scratch(space.BP, us, xs),
        scratch(space.M, us, us),
    )
    p, d = work.E.shape[0], work.E.shape[1]
    for tile in range(len(gains)):
        for step in range(len(moments)):
            size = get(sizes[tile], step, 0)
            copy(sized(terminal, xs, xs), work.P)
            for t in range(gains.shape[1] - 1, -1, -1):
                K, total = sized(gains[tile, t], us, xs), sized(totals[tile, t], us, xs)
                a, b = sized(A[stage(A, t)], xs, xs), sized(B[stage(B, t)], xs, us)
                q, r = sized(Q[stage(Q, t)], xs, xs), sized(R[stage(R, t)], us, us)
                n, X = sized(N[stage(N, t)], xs, us), sized(moments[step, t], xs, xs)
                if gauss_newton:
                    action_curvature(b, r, discount, work)
                step_back(a, b, q, r, n, discount, K, work)
                if gauss_newton:
                    solve_in_place(work.M, work.E)
                for i in range(p):
                    for j in range(d):
                        direction = get(work.E, i, 0) * get(X, 0, j)
                        for k in range(1, d):
                            direction += get(work.E, i, k) * get(X, k, j)
                        moved = get(K, i, j) - size * direction
                        put(K, i, j, moved)
                        put(total, i, j, get(total, i, j) + moved)
