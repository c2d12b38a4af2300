"""The checks see a whole stream, however it arrives, and serve any model."""

import pickle
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lqinfer as lq
from lqinfer.diagnostics.regression import AuxiliaryRegression
from lqinfer.diagnostics.state import CheckState
from lqinfer.diagnostics.statistics import SAMPLE_ROWS
from lqinfer.io import logs as pipeline
from lqinfer.io import read as reading
from lqinfer.models.structure import Structure
from tests.helpers import checks, estimator
from tests.systems import broken_logs as broken

S, V = broken.RIGS["S"], broken.RIGS["V"]
STRUCTURE = Structure(1, 0)


def quick(rig=V, model=None):
    return estimator(rig.cost, model or lq.LeastSquares(), n_replicas=200)


def checked(*pieces, follows=False, structure=STRUCTURE):
    state = CheckState(pieces[0]._names, structure)
    for piece in pieces:
        state = state.updated(piece._rows, follows)
    return state


def messy(episodes, steps):
    """A log with something for every part of the statistics to keep."""
    x, u = V.but(episodes=episodes, steps=steps).run(np.random.default_rng(0))
    flat = x.reshape(-1, 2)
    flat[[700, 12_345, 20_001], 0] = -999
    flat[10_990:11_400, 1] = 0.25
    return x, u


def assert_same_statistics(first, second):
    for part in ("sample", "last", "products", "flat", "hashed"):
        for name, value in vars(getattr(first, part)).items():
            other = getattr(getattr(second, part), name)
            if value is not None or other is not None:
                np.testing.assert_allclose(value, other, rtol=1e-7, atol=1e-5, err_msg=name)
    np.testing.assert_array_equal(first.outliers.rows.position, second.outliers.rows.position)
    np.testing.assert_array_equal(first.limits, second.limits)


@pytest.mark.parametrize("seed", range(3))
def test_a_record_gives_the_same_digest_in_any_pieces(seed):
    x, u = messy(1, 40_000)
    cuts = np.unique([0, 3, 11_000, 11_001, *np.random.default_rng(seed).choice(40_000, 12)])
    ends = [*cuts[1:], 40_000]
    pieces = [lq.Trajectories(x[0, a : b + 1], u[0, a:b]) for a, b in zip(cuts, ends, strict=True)]
    whole, streamed = checked(lq.Trajectories(x, u)), checked(*pieces, follows=True)
    assert_same_statistics(whole.statistics, streamed.all_statistics)
    np.testing.assert_array_equal(whole.first_rows.values, streamed.first_rows.values)
    assert whole.review(STRUCTURE) == streamed.review(STRUCTURE)
    assert "row 700, row 12,345, row 20,001" in whole.review(STRUCTURE).fault.problem
    assert whole.statistics.flat.spans[:, :3].tolist() == [[1, 10_990, 11_399]]
    assert len(whole.statistics.sample) == SAMPLE_ROWS and len(whole.first_rows) == 2000
    np.testing.assert_array_equal(whole.limits[:, :2], [x[0].min(axis=0), x[0].max(axis=0)])


def test_short_pieces_that_wait_to_be_digested_are_counted():
    x, u = messy(1, 21_000)
    cuts = [0, *range(10_500, 12_400, 7)]
    pieces = [lq.Trajectories(x[0, a : b + 1], u[0, a:b]) for a, b in pairwise(cuts)]
    whole = checked(lq.Trajectories(x[0, : cuts[-1] + 1], u[0, : cuts[-1]]))
    streamed = checked(*pieces, follows=True)
    assert streamed.n_waiting
    assert_same_statistics(whole.statistics, streamed.all_statistics)
    assert "row 700, row 12,345" in streamed.review(STRUCTURE).fault.problem


def test_episodes_give_the_same_digest_in_any_batches():
    logs = lq.Trajectories(*messy(1200, 20))
    batches = [logs[a:b] for a, b in [(0, 1), (1, 470), (470, 480), (480, 1199), (1199, 1200)]]
    assert_same_statistics(checked(logs).statistics, checked(*batches).all_statistics)


@pytest.mark.parametrize(("lags", "delay"), [(1, 0), (2, 0), (2, 3)])
def test_the_sums_give_the_regression_on_the_rows(lags, delay):
    x, u = V.but(episodes=600).run(np.random.default_rng(1))
    state = checked(lq.Trajectories(x, u), structure=Structure(lags, delay))
    fit = AuxiliaryRegression(
        state.statistics.products.total, state.layout.core, state.layout.targets
    )
    now = np.arange(lags + delay - 1, V.steps)
    blocks = [part for k in range(lags) for part in (x[:, now - k], u[:, now - k - delay])]
    rows = np.concatenate([np.ones((600, len(now), 1)), *blocks], axis=-1).reshape(-1, 1 + 3 * lags)
    slopes = np.linalg.lstsq(rows, x[:, now + 1].reshape(-1, 2))[0][1:]
    scale = state.layout.scale
    np.testing.assert_allclose(fit.slopes[1:] * scale[:2] / np.tile(scale, lags)[:, None], slopes)


@pytest.mark.parametrize("structure", [STRUCTURE, Structure(3, 1)])
def test_the_sums_are_those_of_the_columns_as_numpy_builds_them(structure):
    x, u = V.but(episodes=120, steps=90).run(np.random.default_rng(1))
    state = checked(lq.Trajectories(x, u), structure=structure)
    layout, total = state.layout, state.all_statistics.products.total[0]
    z = (np.dstack([x, np.pad(u, [(0, 0), (0, 1), (0, 0)])]) - layout.center) / layout.scale
    rows = []
    for t in range(layout.reach, 91):
        one = np.ones((120, 1))
        linear = np.column_stack([one, *(z[:, max(t - k, 0), j] for k, j in layout.linear)])
        slopes = layout.pilot if structure == STRUCTURE else layout.forecast
        older = [linear[:, k] for k in layout.core[1:] if layout.linear[k - 1][0] > 1]
        bent = np.column_stack([z[:, t - 1], linear[:, layout.core] @ slopes.T, *older]).clip(-4, 4)
        staged, first = t / layout.span * np.hstack([one, z[:, t - 1]]), max(t - 65, 0)
        sums = one * (t - 1 - first), z[:, first : t - 1].sum(1), z[:, first + 1 : t, :2].sum(1)
        rows.append(np.hstack([linear, bent**2, bent**3, staged, *sums]))
    expected = np.vstack(rows).T @ np.vstack(rows)
    np.testing.assert_allclose(total[layout.core], expected[layout.core], atol=1e-5)
    np.testing.assert_allclose(total[layout.targets], expected[layout.targets], atol=1e-5)
    for own in (np.arange(len(linear.T)), layout.powers.ravel(), layout.staged, layout.recent):
        np.testing.assert_allclose(total[np.ix_(own, own)], expected[np.ix_(own, own)], atol=1e-5)


def table(x, u):
    actions = np.concatenate([u, np.zeros_like(u[:, :1])], axis=1)
    frame = pd.DataFrame(np.concatenate([x, actions], axis=-1).reshape(-1, 3), columns=[*"abu"])
    return frame.assign(run=np.arange(len(x)).repeat(x.shape[1]))


@pytest.mark.parametrize("shape", [(1, 30_000), (1200, 20)])
def test_a_dask_frame_is_checked_like_one_in_memory(shape):
    dd = pytest.importorskip("dask.dataframe")
    frame = table(*messy(*shape))
    fits = [
        quick().fit(lq.Trajectories.from_frame(rows, ["a", "b"], ["u"], episode="run"))
        for rows in (frame, dd.from_pandas(frame, npartitions=13))
    ]
    assert_same_statistics(*(fit._run.state.checks.all_statistics for fit in fits))
    assert checks(fits[1]) == {"bad values"}


def test_a_change_long_after_the_first_rows_is_found_and_saved(tmp_path):
    rng, est = np.random.default_rng(2), quick()
    for _ in range(3):
        est.partial_fit(lq.Trajectories(*V.but(episodes=300).run(rng)))
    assert not checks(est)
    est.save(tmp_path / "fit.nc")
    size, resumed = len(pickle.dumps(est._run.state.checks)), lq.load(tmp_path / "fit.nc")
    later = lq.Trajectories(*V.but(episodes=100, B=0.8 * V.B).run(rng))
    with pytest.warns(
        lq.ModelWarning, match="changes during the log.*'u0'.*episode (8[6-9]|9[0-3])"
    ):
        resumed.partial_fit(later).conf_int()
    assert resumed.diagnostics().equals(est.partial_fit(later).diagnostics())
    assert len(pickle.dumps(est._run.state.checks)) < 1.001 * size


@pytest.mark.parametrize(
    ("fault", "size", "name"),
    [(broken.noisy, 0.15, "correlated residuals"), (broken.clipped, 3.0, "nonlinearity")],
)
def test_more_data_give_more_power(fault, size, name):
    def found(episodes):
        log = fault(V.but(episodes=episodes), size, np.random.default_rng(3))
        review = checked(lq.Trajectories(log.x, log.u)).review(STRUCTURE)
        return [finding.check for finding in (review.fault, *review.notes) if finding]

    assert found(SAMPLE_ROWS // 100) == [] and found(20_000) == [name]


class Wrapped:
    """A user's model, which says nothing of its lags and gives no residuals."""

    inner = lq.LeastSquares()

    def init(self, data, bootstrap):
        return self.inner.init(data, bootstrap)

    def update(self, state, data):
        return self.inner.update(state, data)

    def plants(self, state):
        return replace(self.inner.plants(state), residuals=None)


@pytest.mark.parametrize("model", [Wrapped(), lq.HiddenState()], ids=["own", "hidden"])
@pytest.mark.parametrize(
    ("fault", "size", "name"),
    [
        (broken.zeros, 100, "bad values"),
        (broken.dead_time, 2, "dead time"),
        (broken.shifted, 4, "shifted actions"),
        (broken.change, 0.5, "plant change"),
        (broken.clipped, 1.5, "nonlinearity"),
        (broken.stuck, 0.1, "stuck sensor"),
    ],
)
def test_other_models_are_checked_too(model, fault, size, name):
    log = fault(V, size, np.random.default_rng(4))
    est = quick(V, model).fit(lq.Trajectories(log.x, log.u))
    # Dead time that the model has made up for with further states is a note.
    absorbed = est.get_results()._ensemble.notes if est.gain_.shape[-1] > 2 else ()
    assert name in checks(est) | {note.check for note in absorbed if note.check == "dead time"}


def test_correlated_residuals_lead_to_a_model_that_clears_them():
    log = broken.noisy(S, 1.0, np.random.default_rng(5))
    logs = lq.Trajectories(log.x, log.u)
    assert checks(quick(S, Wrapped()).fit(logs)) == {"correlated residuals"}
    with pytest.warns(lq.ModelWarning, match=r"HiddenState\(\) \(--hidden-state\)"):
        quick(S).fit(logs)
    assert not checks(quick(S, lq.HiddenState()).fit(logs))


def test_a_large_file_is_parsed_once_for_the_model_and_the_checks(tmp_path, monkeypatch):
    log = broken.codes(V, 3, np.random.default_rng(6))
    table(log.x, log.u).to_csv(path := tmp_path / "log.csv")
    monkeypatch.setattr(reading, "LARGE_BYTES", 0)
    monkeypatch.setattr(pipeline, "PIECE_ROWS", 100)
    logs, walks = lq.read_trajectories(path, ["a", "b"], ["u"], episode="run"), []
    pieces = lq.Trajectories._pieces
    monkeypatch.setattr(lq.Trajectories, "_pieces", lambda data: walks.append(1) or pieces(data))
    assert checks(quick().fit(logs)) == {"bad values"}
    assert logs._lazy and len(walks) == 1


def test_a_stream_saved_without_checks_is_checked_from_its_next_batch():
    est = lq.load(Path(__file__).parents[1] / "fixtures" / "version_1_episodes.nc")
    names, rng = est._run.state.names, np.random.default_rng(7)
    assert est._run.state.checks.n_rows == 0 and np.isfinite(est.gain_).all()
    x = rng.normal(size=(30, 11, len(names.states)))
    x[[2, 9], 4, 0] = -999
    u = rng.normal(size=(30, 10, len(names.actions)))
    assert "bad values" in checks(est.partial_fit(lq.Trajectories(x, u, *names[:2])))


def test_a_cost_on_moves_changes_no_verdict():
    log = broken.noisy(S, 1.0, np.random.default_rng(5))
    logs, moves = lq.Trajectories(log.x, log.u), lq.QuadraticCost(Q=1, R=1, horizon=None, R_move=1)
    advice = estimator(moves, lq.LeastSquares(), n_replicas=200).fit(logs).diagnostics()
    assert advice.equals(quick(S).fit(logs).diagnostics())
