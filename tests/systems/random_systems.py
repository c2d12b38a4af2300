"""Systems and samplers that the studies and the tests share."""

import numpy as np

import lqinfer as lq


def random_system(seed, d, p, radius, *, horizon=10, cost_scale=1.0, noise="gaussian"):
    """A system with the given spectral radius, and random costs, noise and initial state."""
    rng = np.random.default_rng(seed)

    def definite(n):
        root = rng.normal(size=(n, n))
        return root @ root.T / n + 0.3 * np.eye(n)

    A = rng.normal(size=(d, d))
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    B = rng.normal(size=(d, p))
    cost = lq.QuadraticCost(Q=cost_scale * definite(d), R=cost_scale * definite(p), horizon=horizon)
    return lq.LQSimulator(
        lq.LinearDynamics(A, B),
        cost,
        noise_cov=0.3 * definite(d),
        initial_mean=2 * rng.normal(size=d),
        initial_cov=definite(d),
        noise=noise,
    )


def black_box(system, seeded=True):
    """The system behind a plain function of gains and seeds. Unseeded, it scrambles its seeds."""
    shape = {"horizon": system.horizon, "n_states": system.n_states, "n_actions": system.n_actions}

    def scrambled(gains, seeds):
        return system(gains, np.random.default_rng(seeds).integers(2**31, size=len(seeds)))

    return lq.CallableSimulator(system if seeded else scrambled, seeded=seeded, **shape)


def random_problem(seed):
    rng = np.random.default_rng(seed)
    d, p = rng.integers(1, 6), rng.integers(1, 4)
    root = rng.normal(size=(d + p, d + p))
    joint = root @ root.T + 0.1 * np.eye(d + p)
    weights = {"Q": joint[:d, :d], "R": joint[d:, d:], "N": joint[:d, d:]}
    return 0.7 * rng.normal(size=(d, d)), rng.normal(size=(d, p)), weights
