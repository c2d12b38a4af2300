"""A cost fitted to the logs, and the logs that an environment gives."""

import gymnasium
import numpy as np
import pytest

import lqinfer as lq
from lqinfer.cli import main
from lqinfer.models import cost_regression
from tests.helpers import assert_same_replicas, checks, estimator, two_state_logs
from tests.systems import environments
from tests.systems.environments import Linear, logs_with_costs, without_last_cost
from tests.systems.random_systems import random_system

BASE = random_system(2, 2, 2, 0.9, horizon=4)
TARGETS = {"x_target": [1.0, -2.0], "u_target": [0.5, 0.0]}
SYSTEM = without_last_cost(BASE, **TARGETS)


def learning(horizon=4, dynamics=None, **settings):
    return estimator(lq.LearnedCost(horizon), dynamics, **{"n_replicas": 200, **settings})


def noisy_logs(n_episodes=40, noise=1.0, seed=0, length=8):
    return logs_with_costs(SYSTEM, n_episodes, length, noise, np.random.default_rng(seed))


@pytest.mark.parametrize(("horizon", "lags"), [(4, 1), (None, 1), (4, 2)])
def test_exact_costs_give_what_the_true_cost_gives(horizon, lags):
    rng, (x, u) = np.random.default_rng(0), two_state_logs(30)
    w = 3 + rng.normal(size=u.shape)
    weight = np.array([[2, 0.3, 0.4], [0.3, 1, -0.2], [0.4, -0.2, 0.5]])
    errors = np.concatenate([x[:, :-1] - [1, 2], u - 0.5], axis=-1)
    logs = lq.Trajectories(x, u, disturbances=w, costs=(errors @ weight * errors).sum(axis=-1))
    cost = lq.QuadraticCost(
        Q=weight[:2, :2],
        R=weight[2:, 2:],
        N=weight[:2, 2:],
        horizon=horizon,
        Q_terminal=horizon and np.zeros((2, 2)),
        x_target=[1, 2],
        u_target=0.5,
    )
    learned = learning(horizon, lq.LeastSquares(lags=lags)).fit(logs)
    given = estimator(cost, lq.LeastSquares(lags=lags), n_replicas=200).fit(logs)
    assert_same_replicas(learned, given, atol=1e-6)
    assert_same_replicas(learned.with_cost(cost), given, atol=1e-12)
    for use in (
        "optimal_cost()",
        "saving(0.1)",
        "predict_interval(np.ones(d), 0, disturbances=[1])",
    ):
        found, expected = (
            eval(f"est.{use}", {"est": est, "np": np, "d": est.gain_.shape[2]})
            for est in (learned, given)
        )
        np.testing.assert_allclose(found.to_array(), expected.to_array(), rtol=1e-5, atol=1e-6)


def test_intervals_allow_for_the_costs_own_error():
    """The noise in the costs is the larger part here, and the last stage has no other."""
    truth, scores = lq.solve_riccati(SYSTEM.dynamics, SYSTEM.cost), []
    for seed in range(120):
        found = learning(random_state=seed).fit(noisy_logs(noise=2.0, seed=seed)).get_results()
        for sample, true in (
            (found._ensemble.gain, truth.gain),
            (found._ensemble.feedforward, truth.feedforward),
        ):
            scores.append(np.ravel((sample.estimate - true) / sample.std_err))
    size = np.abs(np.concatenate(scores)) / 2.023
    assert 0.935 < (size < 1).mean() < 0.972 and (size < 0.8).mean() < 0.925


@pytest.mark.parametrize("head", [10_000, 100])
def test_batches_and_files_leave_no_trace(head, monkeypatch, tmp_path):
    monkeypatch.setattr(cost_regression, "_HEAD_SIZE", head)
    logs, parts = noisy_logs(), learning(history=True)
    parts.partial_fit(logs[:1]).partial_fit(logs[1:20]).save(tmp_path / "fit.nc")
    parts = lq.load(tmp_path / "fit.nc").partial_fit(logs[20:])
    assert_same_replicas(parts, learning().fit(logs))
    np.testing.assert_array_equal(parts.results_["history_gain"][-1], parts.gain_)
    assert_same_replicas(parts.with_cost(lq.LearnedCost(None)), learning(None).fit(logs))
    assert "fitted to the logged costs" in str(parts.summary())


def test_costs_survive_a_table():
    x, u = two_state_logs(30)
    costs = (x[:, :-1] ** 2).sum(axis=-1) + u[..., 0] ** 2 + np.cos(x[:, 1:, 0])
    logs = lq.Trajectories(x, u, costs=costs)
    table = logs.to_frame(costs="cost")
    np.testing.assert_array_equal(table["cost"].dropna(), costs.ravel())
    assert table.drop(columns="cost").equals(logs.to_frame())
    paid = table.assign(reward=-table["cost"]).reset_index()
    again = lq.Trajectories.from_frame(paid, ["x0", "x1"], "u0", "episode", rewards="reward")
    assert again.to_frame(costs="cost").equals(table)
    assert_same_replicas(learning().fit(again), learning().fit(logs), atol=1e-12)
    for name in ("x0", "episode", True):
        with pytest.raises(ValueError, match="no other column"):
            logs.to_frame(costs=name)
    with pytest.raises(ValueError, match="hold no costs"):
        lq.Trajectories(x, u).to_frame(costs="cost")


def test_the_cost_and_the_dynamics_share_their_weights():
    """A cost that holds the plant's own noise moves with B from replica to replica."""
    rng = np.random.default_rng(0)
    x, u, noise = np.zeros((60, 6, 1)), rng.normal(size=(60, 5, 1)), rng.normal(size=(60, 5, 1))
    for t in range(5):
        x[:, t + 1] = 0.5 * x[:, t] + u[:, t] + noise[:, t]
    logs = lq.Trajectories(x, u, costs=(x[:, :-1] ** 2 + u**2 + noise)[..., 0])
    found = learning().fit(logs).get_results()._ensemble
    assert np.corrcoef(found.plants.B[1:].ravel(), found.weights[1:, 1, 2])[0, 1] > 0.8


@pytest.mark.parametrize("horizon", [4, None])
def test_a_cost_without_an_optimum_is_refused(horizon):
    x, u = two_state_logs()
    costs = (x[:, :-1] ** 2).sum(axis=-1) + u[..., 0] ** 2
    est = learning(horizon)
    with pytest.raises(lq.NotIdentifiedError, match="not convex enough.*rewards="):
        est.fit(lq.Trajectories(x, u, costs=-costs))
    with pytest.raises(lq.NotIdentifiedError, match="three or more"):
        est.fit(lq.Trajectories(x, np.sign(u), costs=costs))
    with pytest.raises(ValueError, match="needs logs with costs"):
        est.fit(lq.Trajectories(x, u))
    assert not est.__sklearn_is_fitted__()
    with pytest.raises(ValueError, match="leave those out"):
        learning(horizon, lq.LinearDynamics(1, 1)).fit(lq.Trajectories(x, u, costs=costs))
    with pytest.raises(lq.NotAvailableError, match="kept no logged costs"):
        estimator(BASE.cost).fit(noisy_logs()).with_cost(lq.LearnedCost(horizon))


def test_a_cost_of_another_shape_is_noticed():
    x, u = two_state_logs(100)
    est = learning().fit(lq.Trajectories(x, u, costs=np.abs(x[:, :-1, 1]) + u[..., 0] ** 2))
    assert "not quadratic in 'x1'" in est.diagnostics()["problem"].str.cat()
    assert "cost not quadratic" not in checks(learning().fit(noisy_logs(100)))


def test_a_reward_column_on_the_command_line(tmp_path):
    x, u = two_state_logs()
    rewards = -(x[:, :-1] ** 2).sum(axis=-1) - u[..., 0] ** 2
    logs = lq.Trajectories(x, u, disturbances=rewards[..., None], disturbance_names=["r"])
    for name, part in (("a", logs[:12]), ("b", logs[12:])):
        part.to_frame().to_csv(tmp_path / f"{name}.csv")
    saved, columns = str(tmp_path / "fit.nc"), "--states x0 x1 --actions u0 --episode episode"
    options = f"{columns} --rewards r --horizon 4 --replicas 200 --save".split()
    assert not main(["fit", str(tmp_path / "a.csv"), *options, saved])
    assert not main(["fit", str(tmp_path / "b.csv"), "--resume", saved, "--save", saved])
    assert_same_replicas(lq.load(saved), learning().fit(lq.Trajectories(x, u, costs=-rewards)))


def test_an_environment_logs_what_it_did():
    simulator = lq.GymSimulator(Linear(SYSTEM), horizon=4, state_names=["a", "b"])
    gain = SYSTEM.optimal_gain[0]
    logs = simulator.sample(3, [2, 5, 3], gain=gain, exploration=0, random_state=0)
    x, u, costs, _, episode = logs._with_costs().transitions()
    assert np.bincount(episode).tolist() == [2, 5, 3] and logs.state_names == ("a", "b")
    np.testing.assert_allclose(u, -x @ gain.T)
    x, u = x - TARGETS["x_target"], u - TARGETS["u_target"]
    expected = (x @ BASE.cost.Q * x).sum(axis=1) + (u @ BASE.cost.R * u).sum(axis=1)
    np.testing.assert_allclose(costs[:, 0], expected)
    short = lq.GymSimulator(gymnasium.make("Pendulum-v1", max_episode_steps=6), horizon=50)
    first, again = (short.sample(4, exploration=9, random_state=1).transitions()[1] for _ in "ab")
    assert first.shape == (24, 1) and np.abs(first).max() == 2 and (first == again).all()
    with pytest.raises(ValueError, match="length must be one number, or 3"):
        simulator.sample(3, [2, 5])


def test_pendulum_from_its_own_rewards():
    logs = lq.GymSimulator(environments.Upright(), horizon=10).sample(100, random_state=0)
    for horizon in (None, 10):
        truth = environments.linearized_pendulum(horizon).optimal_gain
        np.testing.assert_allclose(learning(horizon).fit(logs).gain_, truth, rtol=0.02, atol=1e-3)
