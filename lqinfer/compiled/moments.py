"""The compiled forward pass: the state's mean and covariance, and their cost, under a policy."""

from __future__ import annotations

from lqinfer.compiled.intrinsics import fill, get, keep_loops_rolled, put
from lqinfer.compiled.jit import kernel
from lqinfer.support.types import Array


@kernel
def advance(
    plants: Array,
    weights: Array,
    targets: Array,
    policies: Array,
    discount: float,
    moments: Array,
    costs: Array,
    history: Array,
    scratch: Array,
) -> None:
    """Take tiles of `moments` [cov, mean] through the stages of `policies`, and set `costs`.

    `plants` holds [A, drift, B, noise], and `weights` and `targets` are for [x, u]. An axis of
    tiles or stages may have length 1. `history` receives the first plant's moments at each stage.
    Means and covariances travel apart, since a large offset would swamp a raw second moment.
    """
    keep_loops_rolled()
    d, p = moments.shape[1], policies.shape[2]
    # `joint` is [cov([x, u], x), their mean errors], and `closed` is [A - BK, its drift].
    joint, closed, half = scratch[0], scratch[1], scratch[2]
    for tile in range(len(moments)):
        now, own, total, weight = moments[tile], plants[tile], fill(0.0), 1.0
        for t in range(len(history)):
            F, G = own[t % len(own)], policies[tile % len(policies), t]
            W, target = weights[t % len(weights)], targets[t % len(targets)]
            for j in range(d + 1):
                last = fill(1.0 if j == d else 0.0)
                for i in range(d):
                    entry = get(F, i, j)
                    for k in range(p):
                        entry -= get(F, i, d + 1 + k) * get(G, k, j)
                    put(closed, i, j, entry)
                    put(joint, i, j, get(now, i, j) - last * get(target, i, 0))
                    if tile == 0:
                        history[t, i, j] = now[i, j, 0]
                for i in range(p):
                    entry = fill(0.0) - last * (get(G, i, d) + get(target, d + i, 0))
                    for k in range(d):
                        entry -= get(G, i, k) * get(now, k, j)
                    put(joint, d + i, j, entry)
            for i in range(d + p):
                for j in range(i + 1):
                    entry = get(joint, i, d) * get(joint, j, d)
                    if j < d:
                        entry += get(joint, i, j)
                    else:
                        for k in range(d):
                            entry -= get(joint, i, k) * get(G, j - d, k)
                    total += fill(weight if i == j else 2 * weight) * get(W, i, j) * entry
            weight *= discount
            for i in range(d):
                for j in range(d + 1):
                    entry = fill(0.0)
                    for k in range(d):
                        entry += get(closed, i, k) * get(now, k, j)
                    put(half, i, j, entry)
            for i in range(d):
                put(now, i, d, get(half, i, d) + get(closed, i, d))
                for j in range(i + 1):
                    entry = get(F, i, d + 1 + p + j)
                    for k in range(d):
                        entry += get(half, i, k) * get(closed, j, k)
                    put(now, i, j, entry)
                    put(now, j, i, entry)
        put(costs, tile, 0, total)
