"""Only a file that lqinfer wrote as that kind is replaced, and only if no data go with it."""

import copy
import os
import pickle
import shutil
import stat
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lqinfer as lq
from lqinfer.cli import main
from lqinfer.storage.lineage import checks_of
from tests.saved_streams import FIXTURES, STREAMS
from tests.storage import released
from tests.storage.released import cost, frame, squares

RELEASED = FIXTURES / "e1bed9b"


def logs(rows):
    return lq.Trajectories.from_frame(rows, ["T1", "T2"], "Q", "run")


def fitted(rows, **model):
    return squares(**model).fit(logs(rows))


def refused(est, path, match="data that th"):
    before = Path(path).read_bytes()
    with pytest.raises(lq.OverwriteError, match=f"{match}.*overwrite=True"):
        est.save(path)
    assert Path(path).read_bytes() == before


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.nc"


@pytest.mark.parametrize(("start", "first", "second"), [(400, 500, 300), (60_000, 3, 5000)])
def test_a_save_that_would_lose_an_update_is_refused(path, start, first, second):
    fitted(frame(1, start + 1, 0)).save(path)
    one, other = lq.load(path), lq.load(path)
    one.partial_fit(logs(frame(1, first + 1, 1))).save(path)
    refused(other, path, "another process")
    refused(other.partial_fit(batch := logs(frame(1, second + 1, 2))), path, "another process")
    refused(other.partial_fit(logs(frame(1, 900, 3))), path, "another process")
    lq.load(path).partial_fit(batch).save(path)
    assert (
        checks_of(lq.load(path)._run.state).extent.counts["transitions"] == start + first + second
    )


@pytest.mark.parametrize("size", [300, 30_000])
def test_a_program_saves_its_own_fit_again_and_again(path, size):
    fitted(frame(1, size, 0)).save(path)
    est = lq.load(path)
    for seed in range(1, 6):
        est.partial_fit(logs(frame(1, size // 2, seed)))
        for each in [est.with_cost(cost(7))] if seed < 3 else [est, est, copy.deepcopy(est)]:
            each.save(path)
    est = pickle.loads(pickle.dumps(est)).partial_fit(logs(frame(1, size, 9)))
    behind = copy.copy(est)
    est.partial_fit(logs(frame(1, 4, 10))).save(path)
    refused(behind, path)
    assert lq.load(path).df_ == est.df_


@pytest.mark.parametrize("seed", range(8))
def test_a_fresh_fit_replaces_one_whose_rows_it_holds(path, seed):
    random = np.random.default_rng(seed)
    size = int(np.geomspace(100, 40_000, 8)[seed])
    rows = frame(1, int(size * random.uniform(1.1, 3)), seed)
    for model in ({}, {}, {"lags": 2, "half_life": 500}):
        fitted(rows[:size], **model).save(path)
    refused(fitted(rows[: size - 1]), path)
    refused(fitted(frame(1, 2 * size, seed + 100)), path)
    refused(fitted(rows[size // 10 :]), path)
    cut = random.integers(20, size)
    squares().fit(logs(rows[:cut])).partial_fit(logs(rows[cut:]), continues=True).save(path)
    refused(fitted(rows[:size]), path)
    fitted(rows[:size]).save(path, overwrite=True)
    assert lq.load(path).df_ == fitted(rows[:size]).df_


def test_episodes_may_come_in_another_order_and_with_more_columns(path):
    fitted(rows := frame(30, 6, 0)).save(path)
    rows = rows.sort_values("run", ascending=False, kind="stable")
    wider = lq.Trajectories.from_frame(rows, ["T2", "T1"], "Q", "run", disturbances="W")
    squares().fit(wider).save(path)
    refused(fitted(rows), path)


def test_a_log_file_may_be_read_in_another_way(tmp_path, path):
    def fit(**options):
        return squares().fit(lq.read_trajectories(log, ["T1", "T2"], "Q", **options))

    frame(1, 300, 0).to_csv(log := tmp_path / "log.csv")
    fit().save(path)
    fit(valid={"T1": (-3, 3)}).save(path)
    frame(1, 400, 1).to_csv(log)
    refused(fit(), path)


def test_logged_costs_are_data(path):
    make, batches = released.FITS["learned_cost"]
    (est := make().fit(batches()[0][0])).save(path)
    refused(est.with_cost(cost()), path, "logged costs")


@pytest.mark.parametrize("name", ["known_logs", "costs_only", "default_model", "long_changing"])
def test_a_script_runs_again_on_what_a_release_left(path, name):
    make, batches = released.FITS[name]
    (first, second), continues = batches()
    shutil.copy(RELEASED / f"{name}.nc", path)
    for replicas in (12, 9):
        (est := make().set_params(n_replicas=replicas).fit(first)).save(path)
    lq.load(path).partial_fit(second, continues).save(path)
    refused(est, path)


def test_rows_from_before_the_checks_are_not_forgotten(path):
    shutil.copy(FIXTURES / "version_1_episodes.nc", path)
    est, (first, second) = STREAMS["episodes"]()
    refused(est.fit(second), path)
    lq.load(path).partial_fit(second).save(path)
    refused(est, path)
    est.fit(first).partial_fit(second).save(path)


def test_links_folders_and_syncing(tmp_path, path, monkeypatch):
    est, synced, sync = fitted(frame(1, 100, 0)), [], os.fsync
    monkeypatch.setattr(
        os, "fsync", lambda file: (synced.append(stat.S_ISDIR(os.fstat(file).st_mode)), sync(file))
    )
    (link := tmp_path / "link").symlink_to(path)
    est.save(link)
    assert link.is_symlink() and synced == [False, True] and lq.load(path).df_ == est.df_
    path.write_text("mine")
    refused(est, link, "not a fit")
    (loop := tmp_path / "loop").symlink_to(loop)
    for place in (tmp_path, loop, tmp_path / "absent" / "fit.nc"):
        with pytest.raises(ValueError, match="cannot write"):
            est.save(place, overwrite=True)


def test_a_damaged_controller_is_named(tmp_path):
    whole, path = dict(np.load(source := RELEASED / "integral_running.npz")), tmp_path / "c.npz"
    for key in whole:
        np.savez(path, **{k: v for k, v in whole.items() if k != key})
        with pytest.raises(ValueError, match="damaged" if key == "manifest" else key):
            lq.Controller.load(path)
    content, expected = source.read_bytes(), lq.Controller.load(source).step([1, 2])
    for at in np.random.default_rng(0).integers(len(content), size=200):
        path.write_bytes(content[:at] + bytes([content[at] ^ 0x11]) + content[at + 1 :])
        try:
            assert lq.Controller.load(path).step([1, 2]) == expected
        except ValueError as error:
            assert "damaged" in str(error)


@pytest.fixture(scope="module")
def writers(tmp_path_factory):
    """For each way to write, its kind and a function of the path and whether to force it."""
    folder = tmp_path_factory.mktemp("inputs")
    log, fit = released.write_days(folder)[0], str(folder / "fit.nc")
    fitting = ["fit", log, *released.COMMAND.split()]
    assert main([*fitting, "--save", fit]) == 0
    est = lq.load(fit)

    def command(*words):
        return lambda path, force: main([*words, str(path), *["--force"] * force]) == 0

    def method(write):
        def attempt(path, force):
            try:
                return write(path, overwrite=force) is None
            except lq.OverwriteError:
                return False

        return attempt

    plan = ["experiment", fit, "--steps", "5", "--limits", "-1", "1", "--output"]
    return {
        "save": ("fit", method(est.save)),
        "report": ("report", method(est.report)),
        "Controller.save": ("controller", method(est.controller().save)),
        "--save": ("fit", command(*fitting, "--save")),
        "--report": ("report", command(*fitting, "--report")),
        "--save-controller": ("controller", command(*fitting, "--save-controller")),
        "--c-file": ("c", command(*fitting, "--c-file")),
        "--output": ("plan", command(*plan)),
        "--plot": ("plot", command("inspect", log, "--plot")),
    }


@pytest.fixture(scope="module")
def existing(writers, tmp_path_factory):
    """Pairs of the kind that may replace a file, if any, and its content."""
    path, random = tmp_path_factory.mktemp("files") / "file.png", np.random.default_rng(0)

    def content(write):
        path.unlink(missing_ok=True)
        with path.open("wb") as file:
            write(file)
        return path.read_bytes()

    def archive(file):
        with zipfile.ZipFile(file, "w") as opened:
            opened.writestr("manifest.npy", "mine")

    ours = {}
    for kind, write in dict(writers.values()).items():
        path.unlink(missing_ok=True)
        assert write(path, False)
        ours[kind] = path.read_bytes()
    old = {"fit": "command.nc", "report": "report.html", "controller": "plain_new.npz"}
    old |= {"c": "controller.c", "plan": "plan.csv"}
    old = {kind: (RELEASED / name).read_bytes() for kind, name in old.items()}
    table, plan = frame(1, 20, 0), pd.read_csv(RELEASED / "plan.csv")
    measured = plan.copy()
    measured.insert(3, "T1", random.normal(size=len(plan)))
    users = [
        random.bytes(3000),
        b"\n",
        b"CDF",
        b"<!DOCTYPE html>\n<html><body>Mine</body></html>\n",
        b"/* Mine */\nint main(void) { return 0; }\n",
        content(table.to_csv),
        content(table.to_parquet),
        content(lambda file: table.to_excel(file, engine="openpyxl")),
        content(lambda file: np.savez(file, x=table["T1"])),
        content(lambda file: table.plot().figure.savefig(file, format="png")),
        content(archive),
        bytes(table.to_xarray().to_netcdf(engine="scipy")),
        bytes(xr.load_dataset(RELEASED / "command.nc").assign(y=1.0).to_netcdf(engine="scipy")),
        content(lambda file: np.savez(file, **np.load(RELEASED / "plain_new.npz"), log=[1])),
        content(lambda file: measured.to_csv(file, index=False)),
        (RELEASED / "lags.nc").read_bytes(),
        ours["report"].replace(b"<h2>", b"<p>My note</p><h2>", 1),
        ours["c"].replace(b"\n#define", b"\nint mine;\n#define", 1),
        *(own[k] + b"int mine;\n" for own in (ours, old) for k in ("report", "c", "plan")),
        *(ours[kind][: random.integers(9, len(ours[kind]))] for kind in ("fit", "controller")),
    ]
    return [*ours.items(), *old.items(), *((None, file) for file in users)]


@pytest.mark.parametrize(
    "way",
    [
        *("save", "report", "Controller.save", "--save", "--report", "--save-controller"),
        *("--c-file", "--output", "--plot"),
    ],
)
def test_every_output_against_every_file(tmp_path, writers, existing, way, capsys):
    (kind, write), random = writers[way], np.random.default_rng(0)
    suffixes = [".png", ".svg", ".pdf"] if kind == "plot" else [".nc", ".html", ".npz", ".c", ""]
    for k, (replaced_by, content) in enumerate([*existing, (kind, b"")]):
        (path := tmp_path / f"file{k}{random.choice(suffixes)}").write_bytes(content)
        assert write(path, False) == (replaced_by == kind), (k, capsys.readouterr().err)
        if replaced_by != kind:
            assert path.read_bytes() == content
            assert way[0] != "-" or "--force" in capsys.readouterr().err
    for suffix in suffixes if kind == "plot" else suffixes[:1]:
        (path := tmp_path / f"forced{suffix}").write_text("mine")
        assert write(path, True) and path.read_bytes() != b"mine" and write(path, False)
    assert not list(tmp_path.glob(".*"))


def test_a_note_added_to_a_fit_is_not_lost(fitted, tmp_path):
    fitted.save(path := tmp_path / "fit.nc")
    xr.load_dataset(path).assign_attrs(operator="night shift").to_netcdf(path, engine="scipy")
    with pytest.raises(lq.OverwriteError, match="'operator'"):
        lq.load(path).save(path)
    assert xr.load_dataset(path).attrs["operator"] == "night shift"
