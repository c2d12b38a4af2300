"""How often the checks miss a broken log or blame a clean one, and what they cost."""

import copy
import time
import warnings
import zlib
from unittest import mock

import numpy as np
from joblib import Parallel, delayed

import lqinfer as lq
from benchmarks.tables import markdown, run_tables
from lqinfer.diagnostics.state import CheckState
from lqinfer.models.protocol import declared_structure
from lqinfer.oracles.logs import certainty_equivalence
from tests.systems.broken_logs import CLEAN, FAULTS, HIDDEN_RIGS, RIGS, as_logs, noisy, shifted
from tests.systems.plants import covers, from_logs

_STEPS = 8
_FLAWS_IN_THE_DATA = (
    "bad values",
    "wrapped angle",
    "stuck sensor",
    "repeated rows",
    "repeated episodes",
)
# What the summary says where the model has allowed for a fault.
_MODELED = {
    "dead time": ("delay", "dead time"),
    "episode drift": ("drift",),
    "correlated residuals": ("hidden state", "sensor noise"),
}


def fit(rig, logs, model=None):
    """The estimator, and the names of the checks that warn."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lq.LQInferWarning)
        est = from_logs(rig.cost, model, n_replicas=200, random_state=0).fit(logs)
    return est, {finding.check for finding in est.get_results()._ensemble.all_findings}


def coverage(est, log):
    """Of the first gains; if the model may add states of its own, of the step response."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lq.LQInferWarning)
        if not isinstance(est.oracle.dynamics, lq.LeastSquares):
            truth = log.plant.step_response(_STEPS, log.delay)
            return covers(est.step_response(_STEPS), truth)[log.delay :].mean()
        found = est.conf_int().isel(t=0, state=slice(len(log.plant.A)))
        return covers(found, log.plant.gain(log.delay)).mean()


def cured(rig, log):
    """The fit that the advice leads to; None if there is no cure."""
    options = dict(log.cure)
    if not (log.cured or options):
        return None
    model = lq.LeastSquares(delay=options.pop("delay", 0))
    model = lq.HiddenState() if options.pop("hidden", False) else model
    return fit(rig, as_logs(*(log.cured or (log.x, log.u)), **options), model)[0]


def _broken_run(fault, size, name, rig, model, seed):
    """Whether the cause was named or else modeled, and the share of intervals that miss unnamed."""
    log = fault(rig, size, np.random.default_rng(seed))
    logs = lq.Trajectories(log.x, log.u)
    # Most of these verdicts do not depend on the fitted plant, which saves fitting it.
    if isinstance(model, lq.LeastSquares) or name in _FLAWS_IN_THE_DATA:
        structure = declared_structure(model, model.init(logs, lq.Bootstrap()))
        state = CheckState(logs._names, structure).updated(logs._rows, False)
        if (found := state.review(state.structure).fault) and found.check == name:
            return 1.0, 0.0, 0.0
    try:
        est, found = fit(rig, logs, model)
    except lq.NotIdentifiedError:
        return 0.0, 0.0, 1.0
    if name in found:
        return 1.0, 0.0, 0.0
    results = est.get_results()._ensemble
    said = " ".join([results.facts["Model"], *(note.check for note in results.notes)])
    modeled = any(words in said for words in _MODELED.get(name, ()))
    return 0.0, float(modeled), 1 - coverage(est, log)


def _cured_run(fault, size, rig, seed):
    log = fault(rig, size, np.random.default_rng(seed))
    est = cured(rig, log)
    return np.nan if est is None else coverage(est, log)


def _runs(options, label, work, count, *arguments):
    """Each label has seeds of its own."""
    key, count = zlib.crc32(repr(label).encode()), max(2, round(count * options.fraction))
    return Parallel(options.jobs)(delayed(work)(*arguments, [key, k]) for k in range(count))


def _by_size(options, label, rigs, model, count):
    """The cells for the share named at each size, and for the silent misses."""
    fault, sizes, name = FAULTS[label]
    runs = [
        [
            _runs(options, (label, size, key), _broken_run, count, fault, size, name, rig, model)
            for key, rig in rigs.items()
        ]
        for size in sizes
    ]
    named, modeled, missed = np.mean(runs, axis=(1, 2)).T
    cell = ", ".join(f"{share:.2f}" for share in named)
    if modeled.any():
        cell += "; modeled: " + ", ".join(f"{share:.2f}" for share in modeled)
    return cell, f"{missed.mean():.2f} ({missed.max():.2f})"


_HEADERS = ["Fault", "Named, by size", "Silent misses (worst size)"]


def broken(options):
    rows = []
    for label, (fault, sizes, _) in FAULTS.items():
        mended = np.mean(
            [
                _runs(options, (label, key), _cured_run, 30, fault, sizes[2], rig)
                for key, rig in RIGS.items()
            ]
        )
        cure = "" if np.isnan(mended) else f"{mended:.2f}"
        rows.append([label, *_by_size(options, label, RIGS, lq.LeastSquares(), 25), cure])
        print(*rows[-1], sep=" | ", flush=True)
    return markdown([*_HEADERS, "Cured"], rows)


def hidden(options):
    rows = []
    for label, (fault, _, _) in FAULTS.items():
        # Sensor noise is part of this model. H with its actions shifted is another sound plant.
        if fault is not noisy:
            rigs = {key: r for key, r in HIDDEN_RIGS.items() if not (fault is shifted and r.hidden)}
            rows.append([label, *_by_size(options, label, rigs, lq.HiddenState(), 4)])
            print(*rows[-1], sep=" | ", flush=True)
    return markdown(_HEADERS, rows)


def default(options):
    rows = []
    for label in FAULTS:
        rows.append([label, *_by_size(options, label, RIGS, lq.AutoModel(), 4)])
        print(*rows[-1], sep=" | ", flush=True)
    return markdown(_HEADERS, rows)


def _clean_run(rig, model, seed):
    return bool(fit(rig, lq.Trajectories(*rig.run(np.random.default_rng(seed))), model)[1])


def clean(options):
    columns = [(key, rig, lq.LeastSquares(), 100) for key, rig in RIGS.items()]
    columns += [(f"{k}, `HiddenState`", r, lq.HiddenState(), 20) for k, r in HIDDEN_RIGS.items()]
    rows, totals = [], []
    for label, changes in CLEAN.items():
        rates = [
            np.mean(_runs(options, (label, key), _clean_run, count, rig.but(**changes), model))
            for key, rig, model, count in columns
        ]
        rows.append([label, *(f"{rate:.3f}" for rate in rates)])
        totals.append(rates)
        print(*rows[-1], sep=" | ", flush=True)
    rows.append(["Mean", *(f"{rate:.3f}" for rate in np.mean(totals, axis=0))])
    return markdown(["Logged with", *(column[0] for column in columns)], rows)


def _ratio(work, repeats):
    """The time with the checks over the time without, in alternating runs."""

    def timed():
        start = time.process_time()
        work()
        return time.process_time() - start

    def unchecked():
        with (
            mock.patch.object(
                certainty_equivalence,
                "update_with_checks",
                lambda checks, data, update: (update(data), checks),
            ),
        ):
            return timed()

    return np.median([timed() / unchecked() for _ in range(repeats + 1)][1:])


def cost(options):
    system, rows = lq.benchmark_system(), []
    warnings.simplefilter("ignore", lq.LQInferWarning)

    def start():
        return from_logs(system.cost, lq.LeastSquares(), random_state=0)

    for label, size, repeats in [
        ("Fit, 50 episodes of 10 steps", (50, 10), 40),
        ("Fit, 1,000 episodes", (1000, 10), 40),
        ("Fit, 30,000 episodes", (30_000, 10), 4),
        ("Fit, one record of 300,000 steps", (1, 300_000), 4),
    ]:
        logs = system.sample(*size, random_state=0)
        rows.append([label, _ratio(lambda logs=logs: start().fit(logs), repeats)])
    one = system.sample(1, random_state=1)
    for episodes in (50, 2000):
        est = start().fit(system.sample(episodes, random_state=0))
        label = f"`partial_fit` of one episode after {episodes:,}, and `gain_`"
        rows.append([label, _ratio(lambda est=est: copy.copy(est).partial_fit(one).gain_, 40)])
    return markdown(
        ["Work", "Time with the checks, over time without"], [[a, f"{b:.2f}"] for a, b in rows]
    )


if __name__ == "__main__":
    tables = {"broken": broken, "default": default, "hidden": hidden}
    tables |= {"clean": clean, "cost": cost}
    run_tables(__doc__, "checks", tables)
