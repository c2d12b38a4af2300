"""What a careful user would write instead of lqinfer, for the speed comparisons."""

import numpy as np
from scipy import stats


def scipy_bootstrap(x, u, cost, n_replicas):
    """Percentile intervals from resampled episodes, around least squares and Riccati."""
    d = x.shape[-1]
    inputs = np.concatenate([x[:, :-1], u, np.ones((*u.shape[:2], 1))], axis=-1)
    outputs = np.ascontiguousarray(x[:, 1:])

    def gains(episodes):
        Z, Y = inputs[episodes].reshape(-1, inputs.shape[-1]), outputs[episodes].reshape(-1, d)
        coefficients = np.linalg.lstsq(Z, Y)[0].T
        A, B, P, found = coefficients[:, :d], coefficients[:, d:-1], cost.Q, []
        for _ in range(cost.horizon):
            found.append(np.linalg.solve(cost.R + B.T @ P @ B, B.T @ P @ A))
            P = cost.Q + A.T @ P @ (A - B @ found[-1])
        return np.ravel(found[::-1])

    options = {"n_resamples": n_replicas, "method": "percentile", "vectorized": False}
    return stats.bootstrap((np.arange(len(x)),), gains, rng=0, **options).confidence_interval


def weights_and_product(products, n_replicas):
    """The floor: draw a weight for each unit and replica, and multiply, in cache-sized blocks."""
    rng, total = np.random.default_rng(0), 0.0
    for block in np.array_split(products, len(products) // 250):
        total = total + block.T @ rng.standard_exponential((len(block), n_replicas))
    return total


def exact_step(xp, replicas_last, system, K, x, size):
    """One step of the paper's exact update for all replicas, in NumPy or JAX."""
    A, B, Q, R = system.dynamics.A, system.dynamics.B, system.cost.Q, system.cost.R
    if replicas_last:
        A, B, Q, R, x = (array[..., None] for array in (A, B, Q, R, x))

        def times(left, right):
            return sum(left[:, k, None] * right[None, k] for k in range(left.shape[1]))

        def flip(matrix):
            return xp.swapaxes(matrix, 0, 1)
    else:
        times, flip, size = xp.matmul, xp.matrix_transpose, size[:, None, None]
    P, moved = Q, []
    for t in reversed(range(len(K))):
        closed, RK, state = A - times(B, K[t]), times(R, K[t]), x[t][:, None]
        P_closed = times(P, closed)
        E = RK - times(flip(B), P_closed)
        moved.append(K[t] - 2 * size * times(times(E, state), flip(state)))
        P = Q + times(flip(K[t]), RK) + times(flip(closed), P_closed)
    return xp.stack(moved[::-1])


def exact_update(library, replicas_last, system, start):
    """A function from states and weighted step sizes to every replica's average."""

    def begin(xp, members):
        K = xp.full((system.horizon, members, system.n_actions, system.n_states), start)
        return xp.moveaxis(K, 1, -1) if replicas_last else K

    def end(total, steps):
        return np.moveaxis(np.asarray(total), -1 if replicas_last else 1, 0) / steps

    def in_numpy(states, sizes):
        K, total = begin(np, sizes.shape[1]), 0.0
        for x, size in zip(states, sizes, strict=True):
            K = exact_step(np, replicas_last, system, K, x, size)
            total = total + K
        return end(total, len(sizes))

    if library == "numpy":
        return in_numpy
    import jax

    jax.config.update("jax_enable_x64", True)

    def step(carry, inputs):
        K = exact_step(jax.numpy, replicas_last, system, carry[0], *inputs)
        return (K, carry[1] + K), None

    @jax.jit
    def total(states, sizes):
        K = begin(jax.numpy, sizes.shape[1])
        return jax.lax.scan(step, (K, 0 * K), (states, sizes))[0][1]

    return lambda states, sizes: end(total(states, sizes), len(sizes))


def zeroth_order_update(system, start, radius, sizes, draws):
    """Every replica's average under central differences, with all rollouts of a step in one batch.

    `draws` gives each step's perturbations (m, T, p, d) and shocks (m, T + 1, d).
    """
    A, B, Q, R = system.dynamics.A, system.dynamics.B, system.cost.Q, system.cost.R
    horizon, members = system.horizon, sizes.shape[1]
    K, total = np.tile(start, (members, 1, 1, 1)), 0.0
    for size, (U, shocks) in zip(sizes, draws, strict=True):
        x = np.tile(shocks[:, None, 0], (members, 1, 2 * horizon + 1, 1))
        costs = np.zeros(x.shape[:-1])
        for t in range(horizon):
            u = -(x.reshape(members, -1, x.shape[-1]) @ K[:, t].mT).reshape(*costs.shape, -1)
            for probe, sign in ((t, 1), (horizon + t, -1)):
                u[:, :, probe] -= sign * np.einsum("mij,bmj->bmi", U[:, t], x[:, :, probe])
            x, u = x.reshape(costs.size, -1), u.reshape(costs.size, -1)
            costs += (np.einsum("ni,ni->n", x @ Q, x) + np.einsum("ni,ni->n", u @ R, u)).reshape(
                costs.shape
            )
            x = (x @ A.T + u @ B.T).reshape(*costs.shape, -1) + shocks[:, None, t + 1]
        costs += np.einsum("bmji,bmji->bmj", x @ Q, x)
        slopes = (costs[..., :horizon] - costs[..., horizon:-1]) / 2
        gradient = np.einsum("bmt,mtij->btij", slopes, U) * 3 / radius**2 / len(U)
        K = K - size[:, None, None, None] * gradient
        total = total + K
    return total / len(sizes)
