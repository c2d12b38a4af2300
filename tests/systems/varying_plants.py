"""Plants whose coefficients vary, with their logs and their optima, made without the package."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize, stats
from scipy.stats import qmc

import lqinfer as lq

# From uniform numbers to draws of mean 0 and variance 1.
SHAPES = {
    "normal": stats.norm.ppf,
    "uniform": lambda u: np.sqrt(12) * (u - 0.5),
    "skewed": lambda u: (stats.gamma.ppf(u, 4) - 4) / 2,
    "two kinds": lambda u: np.where(u < 0.75, -np.sqrt(1 / 3), np.sqrt(3)),
}


@dataclass(frozen=True)
class VaryingPlant:
    """[A, B] is `table` plus each of the `factors` times a draw. Logs use u = -logged x + moves.

    The episodes are dealt to `n_groups`, each of which has half of the noise's variance in common.
    """

    per: str
    table: np.ndarray
    factors: np.ndarray
    R: float
    horizon: int
    noise: float
    start: tuple
    logged: np.ndarray
    exploration: float
    n_episodes: int
    shape: str = "normal"
    n_groups: int = 0

    @property
    def d(self):
        return len(self.table)

    @property
    def cost(self):
        return lq.QuadraticCost(
            Q=np.eye(self.d), R=self.R * np.eye(len(self.logged)), horizon=self.horizon
        )

    def drawn(self, uniform):
        return self.table + np.tensordot(SHAPES[self.shape](uniform), self.factors, 1)

    def arrays(self, seed, steps=None):
        rng, n, steps = np.random.default_rng(seed), self.n_episodes, steps or self.horizon
        x, u = np.empty((n, steps + 1, self.d)), np.empty((n, steps, len(self.logged)))
        x[:, 0] = rng.normal(*self.start, (n, self.d))
        shocks = rng.normal(size=(n, steps, self.d))
        if self.n_groups:
            shared = rng.normal(size=(self.n_groups, steps, self.d))
            shocks = (shocks + shared[np.arange(n) % self.n_groups]) / np.sqrt(2)
        for t in range(steps):
            if t == 0 or self.per == "step":
                tables = self.drawn(rng.uniform(size=(n, len(self.factors))))
            u[:, t] = -x[:, t] @ self.logged.T + rng.normal(0, self.exploration, u[:, t].shape)
            moved = tables @ np.hstack([x[:, t], u[:, t]])[..., None]
            x[:, t + 1] = moved[..., 0] + self.noise * shocks[:, t]
        return x, u

    def logs(self, seed, steps=None):
        groups = np.arange(self.n_episodes) % self.n_groups if self.n_groups else None
        return lq.Trajectories(*self.arrays(seed, steps), groups=groups)

    @cached_property
    def population(self):
        """Tables on [x, 1, u], whose draws have exactly the right mean and covariance."""
        k = len(self.factors)
        count = 2 ** (6 if self.per == "step" else 9 if k == 1 else 10)
        uniform = (
            qmc.Sobol(k, seed=0).random(count)
            if k > 1
            else (np.arange(count)[:, None] + 0.5) / count
        )
        draws = SHAPES[self.shape](uniform)
        draws -= draws.mean(axis=0)
        draws = draws @ np.linalg.inv(np.linalg.cholesky(draws.T @ draws / count)).T
        tables = np.insert(self.table + np.tensordot(draws, self.factors, 1), self.d, 0, axis=-1)
        last = np.eye(tables.shape[-1])[self.d]
        return np.concatenate([tables, np.tile(last, (count, 1, 1))], axis=1)

    def cost_and_slope(self, policy, slope=True):
        """Of u = -policy[t] [x, 1], over the population."""
        d, mixed = self.d, (lambda m: m.mean(axis=0)) if self.per == "step" else (lambda m: m)
        A, B = np.split(self.population, [d + 1], axis=-1)
        Q, mean = np.diag([1.0] * d + [0]), np.append(np.full(d, self.start[0]), 1)
        moments, loops = (
            [self.start[1] ** 2 * Q + np.outer(mean, mean)],
            [A - B @ K for K in policy],
        )
        for F in loops:
            moments.append(mixed(F @ moments[-1] @ F.mT) + self.noise**2 * Q)
        weights = [*(Q + self.R * K.T @ K for K in policy), Q]
        total = sum(
            (W * S).sum(axis=(-2, -1)).mean() for W, S in zip(weights, moments, strict=True)
        )
        if not slope:
            return total
        P, slopes = Q, np.empty(policy.shape)
        for t in reversed(range(self.horizon)):
            slopes[t] = 2 * ((self.R * policy[t] - B.mT @ P @ loops[t]) @ moments[t]).mean(axis=0)
            P = mixed(weights[t] + loops[t].mT @ P @ loops[t])
        return total, slopes.ravel()

    def cost_of(self, gain, feedforward=0.0):
        policy = np.zeros((self.horizon, len(self.logged), self.d + 1))
        policy[..., :-1], policy[..., -1] = gain, -np.asarray(feedforward)
        return self.cost_and_slope(policy, slope=False)

    @cached_property
    def optimum(self):
        """The gain and the feedforward, by a direct search."""
        shape = (self.horizon, len(self.logged), self.d + 1)
        start = np.broadcast_to(np.pad(self.logged, [(0, 0), (0, 1)]), shape).ravel()
        found = optimize.minimize(
            lambda flat: self.cost_and_slope(flat.reshape(shape)),
            start,
            jac=True,
            method="BFGS",
            options={"gtol": 1e-9 * self.cost_of(self.logged)},
        ).x.reshape(shape)
        return found[..., :-1], -found[..., -1]


def portfolio(spread=0.16, **changes):
    """Wealth, measured from its goal, and the amount that is held in an asset."""
    table, factors = np.array([[1, 0.08]]), np.array([[[0, spread]]])
    plant = VaryingPlant(
        "step", table, factors, 0.002, 10, 0.05, (-1, 0.2), np.ones((1, 1)), 5, 500
    )
    return replace(plant, **changes)


def dosing(spread=0.6, **changes):
    """The response to a dose is uniform within this share of its mean."""
    table, factors = np.array([[0.7, 0.5]]), np.array([[[0, 0.5 * spread / np.sqrt(3)]]])
    settings = 0.2, 5, 0.4, (2, 0.7), np.array([[0.6]]), 0.5, 300, "uniform"
    return replace(VaryingPlant("episode", table, factors, *settings), **changes)


def random_plant(seed, per, d, p, spread=0.3, **changes):
    """Each action's effect varies by `spread`. In every other plant A varies too, in two ways."""
    rng = np.random.default_rng([seed, d, p])
    A, B = rng.normal(size=(d, d)), rng.normal(size=(d, p))
    A *= rng.uniform(0.5, 0.9) / np.abs(np.linalg.eigvals(A)).max()
    A *= min(1, 1.3 / np.linalg.norm(A, 2))
    table = np.hstack([A, B / np.linalg.norm(B, axis=0)])
    factors = [spread * table * (np.arange(d + p) == d + j) for j in range(p)]
    if seed % 2:
        factors += [
            *np.pad(rng.normal(0, 0.25 * spread / np.sqrt(d), (2, d, d)), [(0, 0), (0, 0), (0, p)])
        ]
    settings = 0.5, 8, 0.4, (1, 1), np.zeros((p, d)), 1.0, 300
    return replace(VaryingPlant(per, table, np.array(factors), *settings), **changes)


def statements(plant, est):
    """The share of the gains that are covered; and whether the saving is, and the excess cost."""
    gain, feedforward = plant.optimum
    if est.gain_.shape != gain.shape:
        return [0.0] * 3

    def covers(found, truth):
        return float(np.mean((found["lower"].values <= truth) & (truth <= found["upper"].values)))

    saving = plant.cost_of(plant.logged) - plant.cost_of(est.gain_, est.feedforward_)
    excess = plant.cost_of(est.gain_, feedforward) - plant.cost_of(gain, feedforward)
    bounded = excess <= float(est.excess_cost()["upper"])
    return [covers(est.conf_int(), gain), covers(est.saving(plant.logged), saving), float(bounded)]


def mixed_model(plant, seed):
    """A, B, B's standard deviation and the noise variance: the package's, then statsmodels'."""
    from statsmodels.regression.mixed_linear_model import MixedLM

    oracle = lq.ExactOracle(plant.cost, lq.RandomCoefficients("episode"))
    est = lq.BootstrapPGEstimator(oracle, n_replicas=40, random_state=0).fit(plant.logs(seed))
    own, (x, u) = est.get_results()._ensemble.ensemble, plant.arrays(seed)
    table = np.column_stack([x[:, :-1].ravel(), u.ravel(), np.ones(u.size)])
    episodes = np.arange(len(u)).repeat(u.shape[1])
    peer = MixedLM(x[:, 1:].ravel(), table, episodes, table).fit(reml=False, method="lbfgs")
    ours = own.A[0, 0, 0], own.B[0, 0, 0], own.variation.cov[0, 0, 1, 0, 1] ** 0.5
    theirs = *peer.fe_params[:2], peer.cov_re[1, 1] ** 0.5, peer.scale
    return np.append(ours, own.noise_cov[0]), np.array(theirs)
