"""The pictures in the README and the manual, apart from those of the paper's study."""

import argparse

import matplotlib.pyplot as plt

import lqinfer as lq
from benchmarks.tables import image_folder
from tests.systems.plants import from_logs


def overview():
    """The README's example."""
    any_cost = lq.QuadraticCost(Q=1, R=1, horizon=None)
    heater = lq.LinearDynamics([[0.8, 0.2], [0, 0.95]], [[0], [0.1]])
    plant = lq.LQSimulator(heater, any_cost, noise_cov=0.0004, sensor_cov=0.01, n_sensors=1)
    log, held_out = plant.sample(1, 2000, random_state=0), plant.sample(1, 400, random_state=1)
    cost = lq.QuadraticCost.from_tolerances(readings=0.1, moves=0.2, x_target=0.5)
    est = lq.BootstrapPGEstimator(lq.ExactOracle(cost), random_state=0).fit(log)
    figure = plt.figure(figsize=(12, 3.9), layout="constrained")
    left, middle, right = figure.subfigures(1, 3, width_ratios=[1.3, 0.9, 1.1])
    lq.plot_validation(est, held_out, ax=left.subplots())
    lq.plot_step_response(est, 80, ax=middle.subplots())
    controller = est.controller(integral=True, limits=(-2, 2))
    lq.plot_closed_loop(est, controller, 40, initial_state=[0], ax=right.subplots(2))
    questions = (
        "Is the model any good?",
        "How sure is its response?",
        "What will the controller do?",
    )
    for part, question in zip((left, middle, right), questions, strict=True):
        part.suptitle(question, fontweight="bold")
    return figure


def gains():
    system = lq.benchmark_system()
    est = from_logs(system.cost, random_state=0).fit(system.sample(50, random_state=0))
    return lq.plot_gains(est, truth=system.optimal_gain)[0].figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="put the pictures in docs/images")
    folder = image_folder(parser.parse_args())
    for picture in (overview, gains):
        picture().savefig(folder / f"{picture.__name__}.png", dpi=90)
