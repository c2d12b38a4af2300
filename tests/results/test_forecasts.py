"""What `validate` makes of feedthrough, and of plants that cannot be run on their actions."""

import numpy as np
import pytest

import lqinfer as lq
from lqinfer.cli import main
from tests.helpers import estimator, unit_cost
from tests.systems.working_plants import Plant, S

pytestmark = pytest.mark.filterwarnings("ignore::lqinfer.LQInferWarning")


def under_feedback(pole):
    return Plant(pole, 0.5, noise=0.1, pi=(1.2, 0.05), hold=20, set_points=0.5)


@pytest.mark.parametrize("steps", [None, 1])
def test_forecasts_hold_the_answer_to_their_own_rows_action(steps):
    plant = S.but(noise=0.01, sensor=0.05, feedthrough=0.5)
    est = estimator(unit_cost(1, 1), lq.AutoModel()).fit(plant.sample(0))
    found = est.validate(plant.sample(1), steps=steps)
    exact = plant.but(noise=0, sensor=0).log(1)[0]
    assert np.nanstd(found["forecast"] - exact) < 0.025 and np.isnan(found["forecast"][-1])
    assert found["coverage"].item() == pytest.approx(0.95, abs=0.025)


def test_an_integrator_under_feedback_is_forecast_unless_its_log_passes_for_stable():
    plant = under_feedback(1.0)
    fits = (estimator(unit_cost(1, 1), lq.LeastSquares()).fit(plant.sample(k)) for k in range(20))
    assert sum(est.validate(plant.sample(20)).steps > 0 for est in fits) >= 18


def test_a_plant_that_runs_away_is_forecast_and_says_so(tmp_path):
    # Its noise gives errors of 0.1, 0.16 and 0.43 at 1, 2 and 5 steps, and the spread is 0.35.
    steps, (logs, held_out) = 2, (under_feedback(1.3).sample(seed) for seed in (0, 1))
    est = estimator(unit_cost(1, 1), lq.LeastSquares()).fit(logs)
    found, said = est.validate(held_out), f"forecast from {steps} step"
    assert found.steps == steps and said in found.note and found["fit"] > 45
    np.testing.assert_array_equal(found["fit"], est.validate(held_out, steps=steps)["fit"])
    assert est.validate(held_out, steps=None)["fit"] < 0
    assert f"{steps} step" in lq.plot_validation(est, held_out).get_legend().texts[1].get_text()
    est.report(tmp_path / "page.html", validation=held_out)
    assert said in (tmp_path / "page.html").read_text(encoding="utf-8")
    assert est.score(held_out) == est.validate(held_out, steps=1)["fit"].item() - 100


@pytest.mark.parametrize(
    "plant",
    [S.but(noise=3), S.but(sensor=0.05, load=0.1), Plant(1.0003, 0.5, noise=0.01)],
    ids=["mostly noise", "drift", "barely unstable"],
)
def test_a_free_run_is_kept_where_the_plant_is_stable_or_the_run_is_sure(plant):
    est = estimator(unit_cost(1, 1), lq.AutoModel()).fit(plant.sample(0))
    found = est.validate(plant.sample(1))
    assert found.steps == 0 and "note" not in found.attrs


def test_the_command_says_that_it_forecast_the_ball_and_beam(shared, capsys):
    file = str(shared / "daisy" / "ballbeam.dat")
    main(
        [
            "fit",
            file,
            "--no-header",
            "--states=1",
            "--actions=0",
            "--q=1",
            "--r=1",
            "--horizon=20",
            "--hold-out=0.5",
        ]
    )
    scores = capsys.readouterr().out.split("Forecasts of the held-out logs")[1]
    assert "is forecast from" in scores and float(scores.split("%")[0].split()[-1]) > 50
