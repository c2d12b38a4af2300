"""The numerical study of Pan et al., with the paper's own update and with our defaults."""

import warnings

import numpy as np
from matplotlib.figure import Figure

import lqinfer as lq
from benchmarks.coverage import BENCHMARK, ENTRYWISE, HEAVY, study
from benchmarks.tables import image_folder, markdown, run_tables
from tests.systems.plants import from_logs

STAGE, STEPS, REPLICAS = 1, 100, 200
PLAIN = {"preconditioner": None, "burn_in": 0, "correction": False, "n_replicas": REPLICAS}
DECAY = lq.PolynomialDecay(2e-3, 0.6)
TRUTH = BENCHMARK.optimal_gain

# Mean, least and greatest coverage over the eight entries, in the order of the published rows:
# noise, then m, then interval, then weights.
PUBLISHED = [
    (0.911, 0.869, 0.950),
    (0.821, 0.753, 0.882),
    (0.911, 0.868, 0.942),
    (0.870, 0.815, 0.921),
    (0.955, 0.937, 0.984),
    (0.899, 0.848, 0.938),
    (0.957, 0.940, 0.979),
    (0.927, 0.865, 0.962),
    (0.893, 0.854, 0.916),
    (0.825, 0.728, 0.867),
    (0.899, 0.857, 0.922),
    (0.849, 0.752, 0.882),
    (0.930, 0.907, 0.965),
    (0.872, 0.814, 0.900),
    (0.929, 0.914, 0.958),
    (0.904, 0.857, 0.942),
    (0.963, 0.936, 0.995),
    (0.893, 0.826, 0.927),
    (0.965, 0.939, 0.994),
    (0.937, 0.886, 0.976),
]
DESIGNS = {"normal": (BENCHMARK, (10, 20), 0), "heavy": (HEAVY, (20, 50, 100), 8)}


def literal(m=20, **settings):
    """Known dynamics, plain gradient steps by line search, m fresh episodes in each."""
    oracle = lq.ExactOracle(BENCHMARK.cost, BENCHMARK.dynamics, n_episodes=m * STEPS)
    settings = {**PLAIN, "step": lq.LineSearch(), "batch_size": m, "initial_gain": 0.4, **settings}
    return lq.BootstrapPGEstimator(oracle, **settings)


def known_defaults(**settings):
    oracle = lq.ExactOracle(BENCHMARK.cost, BENCHMARK.dynamics)
    return lq.BootstrapPGEstimator(oracle, initial_gain=0.4, **settings)


def _save(figure, name, options):
    figure.savefig(image_folder(options) / f"{name}.png", dpi=80)


def convergence(options):
    best = BENCHMARK.expected_cost(TRUTH)
    figure = Figure((12, 3.6), layout="constrained")
    panels, rows = figure.subplots(1, 3), []
    kinds = {
        "Literal, line search": literal,
        "Literal, decaying steps": lambda **more: literal(step=DECAY, **more),
        "Natural gradient, line search": lambda **more: literal(preconditioner="natural", **more),
        "Defaults": known_defaults,
    }
    for color, (name, make) in enumerate(kinds.items()):
        runs = [
            make(history=1, n_replicas=60, random_state=seed).fit(BENCHMARK).results_
            for seed in range(max(3, round(100 * options.fraction)))
        ]
        errors = []
        for variable, style in (("history_gain", "-"), ("history_iterate", ":")):
            gains = np.array([run[variable].sel(iteration=slice(STEPS)) for run in runs])
            distance = np.abs(gains - TRUTH).sum(axis=(2, 3, 4))
            cost = np.array([[BENCHMARK.expected_cost(K) for K in run] for run in gains])
            curves = (distance, cost, np.maximum(cost / best - 1, 1e-16))
            label, steps = name if style == "-" else None, np.arange(1, STEPS + 1)
            for panel, curve in zip(panels, curves, strict=True):
                low, middle, high = np.quantile(curve, [0.05, 0.5, 0.95], axis=0)
                panel.plot(steps, middle, style, color=f"C{color}", label=label)
                panel.fill_between(steps, low, high, color=f"C{color}", alpha=0.15, linewidth=0)
            errors += [np.median(distance[:, -1]), np.median(curves[2][:, -1])]
        rows.append([name, *(f"{error:.2g}" if error > 1e-12 else "< 1e-12" for error in errors)])
    titles = ("L1 error of the gains", "Cost", "Relative excess cost")
    for panel, title, scale in zip(panels, titles, ("log", "linear", "log"), strict=True):
        panel.set(title=title, xlabel="step", yscale=scale)
    panels[1].legend(title="solid: average; dotted: last iterate")
    _save(figure, "paper_convergence", options)
    headers = ["Average: L1 error", "excess cost", "Last iterate: L1 error", "excess cost"]
    return markdown(["After 100 steps", *headers], [["Published", "< 0.01", "", "", ""], *rows])


def replicas(options):
    """Histograms at t = 1 and bands along the way, for one run in each setting."""
    kept = {"history": True, "random_state": 0}
    logs, stream = BENCHMARK.sample(2000, random_state=0), from_logs(BENCHMARK.cost, **kept)
    for start in range(0, 2000, 20):
        stream.partial_fit(logs[start : start + 20])
    black_box = lq.BootstrapPGEstimator(
        lq.ZerothOrderOracle(warm_up=True), initial_gain=0.4, **kept
    )
    fits = {
        "literal": literal(step=DECAY, **kept).fit(BENCHMARK),
        "logs": stream,
        "costs_only": black_box.fit(BENCHMARK),
    }
    rows = []
    for name, est in fits.items():
        for plot, kind in ((lq.plot_replicas, "replicas"), (lq.plot_convergence, "bands")):
            plot(est, STAGE, truth=TRUTH, ax=(figure := Figure()))
            _save(figure, f"paper_{kind}_{name}", options)
        found = est.conf_int().sel(t=STAGE)
        covered = (found["lower"] <= TRUTH[STAGE]) & (found["upper"] >= TRUTH[STAGE])
        sizes = (np.abs(found["estimate"] - TRUTH[STAGE]), (found["upper"] - found["lower"]) / 2)
        label = name.replace("_", " ").capitalize()
        rows.append([label, *(f"{float(v.mean()):.2g}" for v in sizes), int(covered.sum())])
    return markdown(["One run", "Mean error", "Mean half-width", "Covered, of 8"], rows)


def _spread(mean, least, greatest):
    return f"{mean:.3f} ({least:.2f} to {greatest:.2f})"


def _at_stage(found, method):
    entries = found["entry_coverage"].sel(statement=method, t=STAGE).values
    return _spread(entries.mean(), entries.min(), entries.max())


def _coverage_table(options, design):
    system, sizes, first = DESIGNS[design]
    laws = {"Exp(1)": "exponential", "Folded normal": lq.FoldedNormal(standardize=False)}
    rows = []
    for m in sizes:
        common, found = {"system": system, "sizes": m, "methods": ENTRYWISE}, {}
        for name, raw in laws.items():
            found[name] = [
                study(options, 100, m, estimator=est, sampler=lambda *_: system, **common)
                for est in (literal(m, weights=raw), literal(m, weights=raw, step=DECAY))
            ]
        for method in ENTRYWISE:
            for name in laws:
                published = _spread(*PUBLISHED[first + len(rows)])
                rows.append(
                    [m, method, name, published, *(_at_stage(f, method) for f in found[name])]
                )
    settings = ["Published", "Literal, line search", "Literal, decaying steps"]
    return markdown(["m", "Interval", "Weights", *settings], rows)


def normal_noise(options):
    return _coverage_table(options, "normal")


def heavy_noise(options):
    return _coverage_table(options, "heavy")


def zeroth_order(options):
    oracle = lq.ZerothOrderOracle(replicas="rollout", radius=0.1, differences="one-sided")
    step = lq.PolynomialDecay(2e-4, 0.6)
    cases = {
        "Literal": (
            lq.BootstrapPGEstimator(oracle, step=step, batch_size=20, initial_gain=0.4, **PLAIN),
            10_000_000,
        ),
        "Averaged steps": (
            lq.BootstrapPGEstimator(lq.ZerothOrderOracle(warm_up=True), initial_gain=0.4),
            250_000,
        ),
    }
    rows = []
    for name, (est, budget) in cases.items():
        found = study(options, 100, system=BENCHMARK, estimator=est, sizes=budget)
        figures = [f"{float(found['error']):.3f}", f"{float(found['warned']):.0%}"]
        rows.append([name, f"{budget:,}", _at_stage(found, "quantile"), *figures])
    return markdown(["Settings", "Rollouts", "Coverage", "Mean absolute error", "Warned"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", lq.LQInferWarning)
    tables = (convergence, replicas, normal_noise, heavy_noise, zeroth_order)
    run_tables(__doc__, "paper", {table.__name__: table for table in tables})
