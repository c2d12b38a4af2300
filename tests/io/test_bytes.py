"""Encodings, compression and archives."""

import inspect
import io
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from scipy.io import savemat
from xopen import xopen

import lqinfer as lq
from lqinfer.cli import main
from lqinfer.data.provenance import ReadOptions
from lqinfer.io import limits
from tests.io.logs import LOG, assert_steps


def written(state, action, encoding, frame=LOG, **options):
    table = frame.rename(columns={"x": state, "u": action}).to_csv(index=False, **options)
    Path("log.csv").write_bytes(table.encode(encoding))
    return "log.csv"


@pytest.mark.parametrize("n_rows", [2, 7, 60])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize(
    "names", [("x", "u"), ("Temp °C", "u"), ("Füllstand m³", "Débit µl"), ("x – ‰", "€")]
)
def test_unicode_and_the_western_code_page_are_recognized(names, encoding, n_rows):
    logs = lq.read_trajectories(written(*names, encoding, LOG[:n_rows]), *names)
    assert_steps(logs, lost=range(n_rows - 1, 59))


@pytest.mark.parametrize(
    ("state", "encoding"),
    [("Průtok", "cp1250"), ("Температура", "cp1251"), ("温度、℃", "cp932"), ("温度", "gbk")]
    + [("Temp °C", "cp850"), ("Temp °C", "mac_roman")],
)
def test_other_code_pages_are_asked_for(state, encoding, inspected):
    path = written(state, "u", encoding)
    with pytest.raises(ValueError, match="encoding="):
        lq.read_trajectories(path, state, "u")
    assert_steps(lq.read_trajectories(path, state, "u", encoding=encoding))
    assert {state, "--encoding", encoding} <= {*inspected(path, "--encoding", encoding)[1]}
    long = LOG.rename(columns={"x": state}).melt("t", var_name="tag")
    with pytest.raises(ValueError, match="encoding="):
        lq.read_trajectories(
            written("x", "u", encoding, long), state, "u", time="t", tag="tag", value="value"
        )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_byte_order_mark_is_not_part_of_the_first_number(encoding):
    path = written("x", "u", encoding, LOG[["x", "u"]], header=False)
    for given in (None, encoding.replace("-sig", "").replace("16", "16-le")):
        assert_steps(lq.read_trajectories(path, 0, 1, header=False, encoding=given))


@pytest.mark.parametrize("shift", range(3))
def test_a_long_file_is_judged_on_whole_characters(shift):
    rows = f"{'n' * shift}note,°C,u\n" + f"{'温' * 1000},1,2\n" * 400
    Path("log.csv").write_bytes(rows.encode())
    assert lq.read_trajectories("log.csv", "°C", "u").n_transitions == 399


def test_an_unknown_encoding_is_refused(capsys):
    for name in ("klingon", "hex"):
        assert main(["inspect", written("x", "u", "utf-8"), "--encoding", name])
        assert "encoding must be" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["PAR1", "PAR10", "PK", "MATLAB 5.0"])
def test_a_first_column_may_be_called_like_a_signature(name):
    assert_steps(lq.read_trajectories(written(name, "u", "utf-8", LOG[["x", "u"]]), name, "u"))


WRITERS = {
    "csv": lambda path: LOG.to_csv(path, index=False),
    "xlsx": lambda path: LOG.to_excel(path, index=False),
    "parquet": LOG.to_parquet,
    "mat": lambda path: savemat(path, {name: LOG[name].to_numpy() for name in LOG}),
    "npz": lambda path: np.savez(path, **LOG),
}


@pytest.mark.parametrize("packing", ["gz", "bz2", "xz", "zst", "zip", "tar", "tar.gz", "tar.zst"])
@pytest.mark.parametrize("suffix", WRITERS)
def test_every_format_is_read_in_every_packing(suffix, packing):
    WRITERS[suffix](inner := Path(f"log.{suffix}"))
    path = Path(f"{inner}.{packing}")
    if packing == "zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.write(inner)
            archive.writestr("__MACOSX/._log", "")
    else:
        with xopen(path, "wb", threads=0) as file:
            if packing.startswith("tar"):
                with tarfile.open(fileobj=file, mode="w|") as tar:
                    tar.add(inner)
            else:
                file.write(inner.read_bytes())
    assert_steps(lq.read_trajectories(path, "x", "u", time="t"))
    assert_steps(lq.read_trajectories(path.rename("export"), "x", "u"))
    assert_steps(lq.read_trajectories(inner.rename(path), "x", "u"))


def test_the_limit_on_unpacked_size_holds_through_two_layers(monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 2**20)
    with pa.output_stream("rows.zst") as file:
        file.write(b"x,u\n" + b"1,2\n" * 2**20)
    # Each layer alone packs less than 200 to 1.
    x = np.tile(np.random.default_rng(0).normal(size=300), 2000)
    np.savez_compressed(inner := io.BytesIO(), x=x, u=x)
    Path("once.npz").write_bytes(inner.getvalue())
    assert lq.read_trajectories("once.npz", "x", "u").n_transitions == len(x) - 1
    with xopen("twice.npz.xz", "wb", threads=0) as file:
        file.write(inner.getvalue())
    for name in ("rows.zst", "twice.npz.xz"):
        with pytest.raises(ValueError, match="unpacks to more than"):
            lq.read_trajectories(name, "x", "u")


def test_every_way_of_reading_has_the_same_defaults():
    defaults = vars(ReadOptions()) | dict.fromkeys(["na_values", "valid", "keep", "angles"])
    assert {*defaults} <= {*inspect.signature(lq.read_trajectories).parameters}
    for read in (lq.read_trajectories, lq.Trajectories.from_frame, lq.Trajectories.from_xarray):
        for name, parameter in inspect.signature(read).parameters.items():
            assert parameter.default == defaults.get(name, parameter.default)


def test_text_that_starts_like_bzip2_is_text():
    path = written("BZh9", "u", "ascii", LOG[["x", "u"]])
    found = lq.read_trajectories(path, states="BZh9", actions="u")
    np.testing.assert_array_equal(found.to_frame()["BZh9"], LOG["x"])


def test_a_packing_that_cannot_be_read_is_named():
    with pa.CompressedOutputStream("log.csv.lz4", "lz4") as file:
        file.write(LOG.to_csv().encode())
    with pytest.raises(ValueError, match=r"log.csv.lz4: it is packed with LZ4.*Unpack it"):
        lq.read_trajectories("log.csv.lz4", states="x", actions="u")
