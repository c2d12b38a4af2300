"""Streams of batches from a small plant, V, which may change along the way."""

from itertools import islice, pairwise

import numpy as np
from scipy import signal

import lqinfer as lq
from lqinfer.diagnostics.recent import Recent
from lqinfer.diagnostics.state import CheckState
from lqinfer.results.intervals import look_at
from tests.systems.plants import covers, from_logs

A_V, B_V = np.array([[0.8, 0.2], [-0.1, 0.7]]), np.array([[0.5], [1.0]])
COST_V = lq.QuadraticCost(Q=np.eye(2), R=0.1, horizon=5)
V = lq.LQSimulator(lq.LinearDynamics(A_V, B_V), COST_V, noise_cov=0.25)
REPLICAS = 400


def pieces(x, u, size):
    """One record, cut for `partial_fit(..., continues=True)`."""
    bounds = pairwise([*range(0, len(u), size), len(u)])
    return [lq.Trajectories(x[a : b + 1], u[a:b]) for a, b in bounds]


def episode_stream(system, size, length=None, dynamics=None):
    def stream(k, looks, **settings):
        est = from_logs(system.cost, dynamics or lq.LeastSquares(), **settings)
        rng = np.random.default_rng([1, k])
        est.set_params(interval=lq.Anytime(size * looks))
        for _ in range(looks):
            yield est.partial_fit(system.sample(size, length, random_state=rng))

    return system, stream


def record_stream(system, size, dynamics=None):
    def stream(k, looks, **settings):
        model = dynamics or lq.LeastSquares()
        est = from_logs(system.cost, model, interval=lq.Anytime(size * looks), **settings)
        rows = (
            system.sample(1, size * looks, random_state=np.random.default_rng([2, k]))
            .to_frame()
            .to_numpy()
        )
        d = rows.shape[1] - system.n_actions
        for piece in pieces(rows[:, :d], rows[:-1, d:], size):
            yield est.partial_fit(piece, continues=True)

    return system, stream


def cost_stream(system, first, size):
    def stream(k, looks, **settings):
        plan = lq.Anytime(first + size * (looks - 1))
        est = lq.BootstrapPGEstimator(lq.ZerothOrderOracle(first), interval=plan, **settings)
        for _ in range(looks):
            yield est.partial_fit(system)
            est.set_params(oracle__budget=size)

    return system, stream


def ever_missed(system, stream, k, looks=50, costs=False):
    """Which first-stage gains were ever missed, by anytime and by fixed intervals; the ratio of
    their last widths; and with `costs`, whether the saving or the excess cost ever was."""
    truth, misses, lost = system.optimal_gain[0], False, np.zeros(2, bool)
    best, poor = system.expected_cost(system.optimal_gain), system.expected_cost(0.0)
    for est in stream(k, looks, n_replicas=REPLICAS, random_state=k):
        if not est.__sklearn_is_fitted__():
            continue
        # As `conf_int` does it, without the labels that take as long as these fits.
        ensemble = est.get_results()._ensemble
        methods = (look_at(est.interval, ensemble), lq.Quantile())
        bounds = np.array([m.bounds(ensemble.gain[0], 0.05, "two-sided") for m in methods])
        misses = misses | (truth < bounds[:, 0]) | (bounds[:, 1] < truth)
        if costs:
            saved = poor - system.expected_cost(est.gain_, est.feedforward_)
            excess = system.expected_cost(est.gain_) - best
            lost |= [not covers(est.saving(0.0), saved), excess > est.excess_cost()["upper"].item()]
    widths = bounds[:, 1] - bounds[:, 0]
    return misses, (widths[0] / widths[1]).max(), lost


def record_of_v(rng, scale, noise=None):
    """States and actions of V, whose B is multiplied by `scale[t]` at step t."""
    u = rng.normal(size=(len(scale), 1))
    w = 0.5 * (noise or rng.normal)(size=(len(scale), 2))
    roots, modes = np.linalg.eig(A_V)
    pushes = np.linalg.solve(modes, np.vstack([[0, 0], scale[:, None] * u @ B_V.T + w]).T)
    paths = [
        signal.lfilter([1], [1, -root], push) for root, push in zip(roots, pushes, strict=True)
    ]
    return (modes @ paths).real.T, u


def batches_of_v(rng, scale, size, episodes, noise=None):
    """Batches of `size` transitions, and whether they continue one another."""
    x, u = record_of_v(rng, scale, noise)
    if not episodes:
        return [(piece, True) for piece in pieces(x, u, size)]
    x = np.stack([x[t : len(u) + t : 20] for t in range(21)], axis=1)
    u, cuts = u.reshape(-1, 20, 1), range(0, len(x), size // 20)
    return [(lq.Trajectories(x[a : a + size // 20], u[a : a + size // 20]), False) for a in cuts]


def faults(batches):
    """The checks' verdict after each batch. They use no replicas, so no model is fitted."""
    state = CheckState(batches[0][0]._names, lq.Structure())
    for count, (batch, continues) in enumerate(batches, 1):
        state = state.updated(batch._rows, continues)
        yield (
            lambda state=state, count=count: (
                state.review(state.structure, None, Recent(None, count)).fault
            )
        )


def alarm_delay(k, before, factor):
    """Transitions from a change in B to the alarm, with a look at every 100."""
    rng = np.random.default_rng([4, k])
    steady = batches_of_v(rng, np.ones(before), max(before // 20, 100), True)
    looks = faults(steady + batches_of_v(rng, np.full(2000, factor), 100, True))
    for count, look in enumerate(islice(looks, len(steady), None), 1):
        if (fault := look()) and fault.check == "plant change":
            return 100 * count
    return np.inf


def forgetful_fit(k, half_life, halved, episodes):
    """The fit after twenty half-lives of V, over the last ten of which B may be halved."""
    scale = np.repeat([1, 0.5 if halved else 1], 10 * half_life)
    ((logs, _),) = batches_of_v(np.random.default_rng([5, k]), scale, len(scale), episodes)
    model = lq.LeastSquares(half_life=half_life)
    est = from_logs(COST_V, model, n_replicas=REPLICAS, random_state=k).fit(logs)
    return est, lq.solve_riccati(lq.LinearDynamics(A_V, scale[-1] * B_V), COST_V).gain
