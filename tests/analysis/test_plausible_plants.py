"""The plants that a log cannot rule out, against eigenvalues and against plants of known make."""

import control
import numpy as np
import pytest
from scipy import signal

import lqinfer as lq
from lqinfer.analysis.first_order import linear_in_prediction
from lqinfer.analysis.plausible.family import Source
from lqinfer.analysis.plausible.plants import plausible_plants
from lqinfer.analysis.robustness import Robustness
from lqinfer.control.dynamics import Plants
from lqinfer.control.filter import KalmanFilter
from lqinfer.models.faint_modes import damping
from lqinfer.results.closed_loop import scenario_of
from tests.controllers.helpers import fit
from tests.systems.loop_systems import LinearPlant, oscillator


def closed(est, controller):
    scenario = scenario_of(est.get_results()._ensemble, [controller], None, None)
    loops = scenario.loops(controller, "controller")
    return scenario, loops, Robustness(plausible_plants(scenario.fit), loops.matrices)


def families(est, source):
    found = plausible_plants(est.get_results()._ensemble).judging
    return [family for family in found if family.source is source]


def first_order_log(gains, seed, pole=0.8):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-1, 1, len(gains) // 5), 5)
    y = signal.lfilter([0, 1], [1, -pole], gains * u + rng.normal(0, 0.1, len(u)))
    return lq.Trajectories(y, u)


def test_winding_finds_the_stable_loops_that_eigenvalues_do():
    mixed = 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        p, A = 1 + seed % 3, rng.normal(size=(3, 3))
        A *= rng.uniform(0.8, 1.2) / np.abs(np.linalg.eigvals(A)).max()
        plant = LinearPlant(A, 0.3 * rng.normal(size=(3, p)), 1.0, 3)
        est = fit(plant.logs(8, 5, seed), lq.LeastSquares(), R=0.1 * np.eye(p))
        scenario, loops, law = closed(est, est.controller())
        found, exact = law.on(law.plants.tuning[0]), scenario.stability(loops)
        radii, margins = (exact[k][: len(found.stable)] for k in ("spectral_radius", "disk_margin"))
        clear = np.abs(radii - 1) > 0.01
        assert (found.stable == (radii < 1))[clear].all()
        assert found.margins[radii < 0.9] == pytest.approx(margins[radii < 0.9], rel=0.1)
        mixed += 0 < found.stable.mean() < 1
    assert mixed >= 5


def test_costs_by_frequency_are_those_of_running_the_loop():
    logs = first_order_log(np.ones(2000), 0)
    est = fit(logs, lq.LeastSquares(fit_intercept=False), n_replicas=40, R=0.2, R_move=3)
    controller = est.controller(integral=True)
    law = closed(est, controller)[2]
    noise, load = law.costs(law.plants.tuning[0].take(slice(0)))[:, 0]
    assert noise == pytest.approx(est.assess(controller)["estimate"].loc["cost"].item(), rel=0.02)
    a, b, size = est.dynamics_.A[0, 0], est.dynamics_.B[0, 0], law.plants.action_scale[0]
    y, last, total = 0.0, 0.0, 0.0
    for _ in range(2000):
        u = controller.step([y]).item()
        total += y**2 + 0.2 * (u + size) ** 2 + 3 * (u - last) ** 2
        y, last = a * y + b * (u + size), u
    assert load == pytest.approx(total, rel=0.02)


def test_a_gain_that_changes_is_measured():
    gains = np.repeat([0.5, 0.75, 1, 1.25, 1.5], 400)
    est = fit(first_order_log(gains, 0), lq.LeastSquares(), n_replicas=40)
    by_time = [f.gains[0] for f in families(est, Source.LOCAL) if f.where.startswith("in rows")]
    assert np.multiply(by_time, est.dynamics_.B[0, 0]) == pytest.approx(gains[::400], abs=0.06)


def test_a_steady_linear_plant_is_seldom_split():
    logs = (first_order_log(np.ones(600), seed) for seed in range(30))
    fits = (fit(log, lq.LeastSquares(), n_replicas=40) for log in logs)
    assert sum(bool(families(est, Source.LOCAL)) for est in fits) <= 1


def test_the_fit_without_structure_finds_what_the_model_left_out():
    rng = np.random.default_rng(0)
    u, zeros, poles = rng.normal(size=3000), [0, 1, 0, 0, 0, 0.5], [1, -0.7]
    y = signal.lfilter(zeros, poles, u) + signal.lfilter([1], poles, rng.normal(0, 0.2, 3000))
    est = fit(lq.Trajectories(y, u), lq.LeastSquares(), n_replicas=40)
    (family,) = families(est, Source.UNSTRUCTURED)
    truth = np.polyval(zeros[::-1], 1 / family.z) / np.polyval(poles[::-1], 1 / family.z)
    errors = np.abs(family.response[..., 0, 0] / truth - 1)
    assert np.median(errors[1:], axis=0).max() < 0.1 < 0.5 < errors[0].max()


def tamed_poles(zeros, poles):
    model = control.canonical_form(control.ss(control.zpk(zeros, poles, 1, dt=1)), "observable")[0]
    A, B = np.array(model.A)[None], np.array(model.B)[None]
    return np.sort(np.abs(np.linalg.eigvals(A + damping(A, B, np.eye(1), 1000))[0]))


@pytest.mark.parametrize(
    ("zeros", "poles"),
    [([1.0002], [0.8, 1.0003]), ([1.0003], [0.8, 0.9999]), ([-1.3], [0.8, -1.301])],
)
def test_a_pole_that_a_zero_hides_is_made_to_fade(zeros, poles):
    found = tamed_poles(zeros, poles)
    assert found.max() < 0.998 and np.isclose(found, 0.8).any()


@pytest.mark.parametrize("seed", range(20))
def test_a_plant_that_is_really_unstable_or_integrating_is_left_alone(seed):
    rng = np.random.default_rng(seed)
    poles = [*rng.uniform(0.5, 0.995, 1 + seed % 3), rng.choice([1, 1.001, 1.02, 1.15, 1.6])]
    zeros = rng.uniform(-0.9, 0.9, seed % 2)
    assert tamed_poles(zeros, poles) == pytest.approx(np.sort(poles))


def test_small_replicas_are_scaled_up_in_their_predictions():
    rng, widening, z = np.random.default_rng(0), 25, np.exp(0.3j)
    shapes = (3, 3), (3, 2), (3, 1)
    first = [0.3 * rng.normal(size=shape) for shape in shapes]
    errors = [0.01 * rng.normal(size=shape) for shape in shapes]

    def prediction(A, B, L):
        sensors = np.eye(1, len(A))
        return sensors @ np.linalg.solve(z * np.eye(len(A)) - A + L @ sensors, np.hstack([B, L]))

    A, B, L = (np.array([m, m + widening * e]) for m, e in zip(first, errors, strict=True))
    plants = Plants(A[:, None], B[:, None], 0 * L[:, None])
    whole, noisy = linear_in_prediction(plants, KalmanFilter(L, L, L[:, :1], L[:, :1]), widening)
    small = prediction(*(m + e for m, e in zip(first, errors, strict=True))) - prediction(*first)
    found = prediction(whole.A[1, 0], whole.B[1, 0], noisy.predictor_gain[1])
    assert found == pytest.approx(prediction(*first) + widening * small)


def test_a_cautious_controller_is_judged_on_other_plants_than_it_was_tuned_on():
    est = fit(oscillator().logs(1, 500, 0))
    scenario, _, law = closed(est, est.controller(cautious=True))
    assert scenario.replicas[1] == len(law.plants.tuning[0])
    tuning, judging = (half[-1].response[1:] for half in (law.plants.tuning, law.plants.judging))
    assert not np.isin(tuning, judging).any()
