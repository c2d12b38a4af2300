"""Jobs whose time or peak memory `performance` measures, each in a process of its own."""

import resource
import sys
import time
from pathlib import Path

import numpy as np

import lqinfer as lq
from lqinfer.cli import main
from tests.systems.hidden_plants import heater, held_actions
from tests.systems.plants import from_logs
from tests.systems.random_systems import random_system

SYSTEM = lq.benchmark_system()


def estimator(system):
    return from_logs(system.cost, lq.LeastSquares(), random_state=0)


def stream():
    est = estimator(SYSTEM)
    for batch in range(100):
        est.partial_fit(SYSTEM.sample(10_000, random_state=batch))
    est.conf_int()


def write_file(path):
    for batch in range(50):
        frame = SYSTEM.sample(10_000, random_state=batch).to_frame().reset_index()
        frame["episode"] += 10_000 * batch
        frame.round(6).to_csv(path, mode="a", header=batch == 0, index=False)


def large_file(path):
    columns = {"states": SYSTEM.state_names, "actions": SYSTEM.action_names}
    estimator(SYSTEM).fit(lq.read_trajectories(path, episode="episode", time="t", **columns))


def large_plant():
    system = random_system(0, 30, 10, 0.9, horizon=100)
    est = estimator(system).fit(system.sample(200, random_state=0))
    assert "Excess cost" in str(est.summary())


def first_fit():
    estimator(SYSTEM).fit(SYSTEM.sample(20, random_state=0)).conf_int()


def first_summary():
    est = estimator(SYSTEM).fit(SYSTEM.sample(20, random_state=0))
    est.conf_int()
    est.summary()


def first_report(folder):
    """From the noisy log of two heaters to PI settings and a verdict, by the command line."""
    logs, page = Path(folder) / "plant.csv", Path(folder) / "report.html"
    held_actions(heater(), 720, np.random.default_rng(0)).to_frame().to_csv(logs)
    flags = "--states x0 x1 --actions u0 u1 --x-target 40 30 --tolerance 0.5 --move-tolerance 5"
    flags += " --limits 0 100 --pid"
    assert main(["fit", str(logs), *flags.split(), "--report", str(page)]) == 0


def every_oracle():
    first_fit()
    for oracle in (lq.ExactOracle(SYSTEM.cost, SYSTEM.dynamics, 80), lq.ZerothOrderOracle(60_000)):
        lq.BootstrapPGEstimator(oracle, n_replicas=10).fit(SYSTEM)


def peak_megabytes():
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    # On Linux, getrusage would report the parent's peak if that was higher.
    with open("/proc/self/status") as status:
        return (
            next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e6
        )


if __name__ == "__main__":
    estimator(SYSTEM)
    start = time.perf_counter()
    globals()[sys.argv[1]](*sys.argv[2:])
    print(time.perf_counter() - start, peak_megabytes())
