"""Streams: intervals over many looks, the change alarm, forgetting, and memory."""

import pickle
import warnings

import numpy as np
from joblib import Parallel, delayed

import lqinfer as lq
from benchmarks.tables import markdown, run_tables
from tests.systems import hidden_plants
from tests.systems.plants import covers, from_logs, slow_plant
from tests.systems.random_systems import random_system
from tests.systems.streams import (
    COST_V,
    V,
    alarm_delay,
    batches_of_v,
    cost_stream,
    episode_stream,
    ever_missed,
    faults,
    forgetful_fit,
    record_stream,
)


def each_run(options, runs, run):
    def quietly(k):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lq.LQInferWarning)
            return run(k)

    count = max(4, round(runs * options.fraction))
    return Parallel(options.jobs)(delayed(quietly)(k) for k in range(count))


NOISY = hidden_plants.two_states(0.1)
# Fixed, so that the gains keep their shape from look to look.
STRUCTURE = lq.HiddenState(2, drift=False, feedthrough=False)
HEAVY = random_system(7, 3, 2, 1.0, noise="student_t")
STREAMS = {
    "V, 4 episodes a look": (1000, episode_stream(V, 4)),
    "V, one record, 40 steps a look": (1000, record_stream(V, 40)),
    "Hidden state, 40 steps a look": (1000, record_stream(NOISY, 40, STRUCTURE)),
    "V, costs alone, 500 rollouts a look from 5,000": (1000, cost_stream(V, 5000, 500)),
    "3 states, t(4) noise, 2 episodes a look": (300, episode_stream(HEAVY, 2)),
    "A root at 0.997, 40 steps a look": (300, record_stream(slow_plant(0.997, 100), 40)),
}


def anytime_row(options, name):
    runs, case = STREAMS[name]
    found = each_run(options, runs, lambda k: ever_missed(*case, k))
    misses, ratios, _ = map(np.array, zip(*found, strict=True))
    ours, fixed = misses.mean(axis=0)
    cells = [f"{ours.mean():.1%} ({ours.max():.1%})", f"{fixed.mean():.0%}", f"{ratios.max():.2f}"]
    return [name, f"{len(found):,}", *cells]


def anytime(options):
    headers = ["Stream", "Runs", "Anytime ever misses (worst gain)", "Quantile does", "Width ratio"]
    return markdown(headers, [anytime_row(options, name) for name in STREAMS])


def anytime_costs(options):
    case = episode_stream(V, 10)
    found = each_run(options, 300, lambda k: ever_missed(*case, k, looks=20, costs=True)[2])
    row = ["V, 20 looks of 10 episodes", len(found), *(f"{x:.1%}" for x in np.mean(found, axis=0))]
    return markdown(["Stream", "Runs", "Saving over u = 0", "Bound on the excess cost"], [row])


def failed_checks(est):
    return {found.check for found in est.get_results()._ensemble.all_findings}


def false_alarms(options):
    def run(k, episodes, heavy):
        rng = np.random.default_rng([3, k])
        noise = (lambda size: rng.standard_t(4, size) / np.sqrt(2)) if heavy else None
        looks = faults(batches_of_v(rng, np.ones(100_000), 500, episodes, noise))
        seen = {fault.check for look in looks if (fault := look())}
        return "plant change" in seen, bool(seen)

    rows = []
    cases = {"Episodes of 20": (True, False), "One record, t(4) noise": (False, True)}
    for name, case in cases.items():
        found = each_run(options, 200, lambda k, case=case: run(k, *case))
        rows.append([name, len(found), *(f"{share:.1%}" for share in np.mean(found, axis=0))])
    return markdown(["Stream", "Runs", "Alarm", "Any check warns"], rows)


def delays(options):
    rows = []
    for case in [(1000, 0.5), (10_000, 0.5), (100_000, 0.5), (10_000, 0.75)]:
        found = np.array(each_run(options, 200, lambda k, case=case: alarm_delay(k, *case)))
        middle, late = np.quantile(found, [0.5, 0.95], method="higher")
        cells = [f"{middle:,.0f}", f"{late:,.0f}", f"{(found <= 500).mean():.1%}"]
        rows.append([f"{case[0]:,}", case[1], len(found), *cells])
    headers = ["Transitions before", "Factor on B", "Runs", "Median delay", "95th percentile"]
    return markdown([*headers, "Found within 500"], rows)


def forgetting(options):
    def run(k, *case):
        est, truth = forgetful_fit(k, *case)
        return covers(est.conf_int(), truth).mean(), bool(failed_checks(est)), est.df_

    rows = []
    for half_life, episodes in [(30, False), (200, False), (200, True), (1000, True)]:
        row = [f"{half_life:,}", "Episodes of 20" if episodes else "One record"]
        for halved in (False, True):
            case = (half_life, halved, episodes)
            covered, warned, df = np.mean(each_run(options, 600, lambda k, c=case: run(k, *c)), 0)
            row += [f"{covered:.3f} ({warned:.1%})"]
        rows.append([*row, f"{df:.0f}"])
    headers = ["Half-life", "Log", "Steady (warned)", "Ten half-lives after B halves", "df"]
    return markdown(headers, rows)


def memory(options):
    rows = []
    for name, settings in {
        "Anytime intervals and the alarm": {"interval": "anytime"},
        "`half_life=1000`": {"dynamics": lq.LeastSquares(half_life=1000)},
    }.items():
        est, rng, sizes = from_logs(COST_V, **settings), np.random.default_rng(0), []
        for count in range(1, 1001):
            est.partial_fit(V.sample(500, 20, random_state=rng))
            if count in (10, 100, 1000):
                sizes.append(f"{len(pickle.dumps(est)) / 1e6:.2f}")
        rows.append([name, *sizes])
    return markdown(["MB held after", "100,000 transitions", "A million", "Ten million"], rows)


if __name__ == "__main__":
    tables = (anytime, anytime_costs, false_alarms, delays, forgetting, memory)
    run_tables(__doc__, "streams", {table.__name__: table for table in tables})
