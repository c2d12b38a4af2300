"""The compiled exact policy-gradient update."""

from __future__ import annotations

from lqinfer._checks import Array
from lqinfer._lanes import get, kernel, put
from lqinfer.control.kernels import Workspace, action_curvature, copy, solve_in_place, step_back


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
    work: Workspace,
) -> None:
    """For each step: K[t] -= size [M^-1] E[t] moments[step, t], with P from before the step.

    A tile takes all its steps before the next begins, so that it stays in cache.
    """
    horizon, p, d = gains.shape[1], gains.shape[2], gains.shape[3]
    for tile in range(len(gains)):
        for step in range(len(moments)):
            size = get(sizes[tile], step, 0)
            copy(terminal, work.P)
            for t in range(horizon - 1, -1, -1):
                K, total, X = gains[tile, t], totals[tile, t], moments[step, t]
                b, r = B[min(t, len(B) - 1)], R[min(t, len(R) - 1)]
                if gauss_newton:
                    action_curvature(b, r, discount, work)
                a, q, n = A[min(t, len(A) - 1)], Q[min(t, len(Q) - 1)], N[min(t, len(N) - 1)]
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
