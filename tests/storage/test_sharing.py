"""Which outputs hold the log, by a search of their bytes."""

import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lqinfer as lq
from tests.helpers import estimator, simulate, unit_cost


def found_in(content, values):
    """Those of the values that are there, as doubles in either byte order or written out."""
    numbers = [
        np.frombuffer(content, order, (len(content) - start) // 8, start)
        for start in range(8)
        for order in ("<f8", ">f8")
    ]
    numbers.append([float(text) for text in re.findall(rb"-?\d+\.\d{6,}(?:e-?\d+)?", content)])
    return set(values[np.isin(values, np.concatenate(numbers))].tolist())


@pytest.mark.parametrize(
    "model", [lq.LeastSquares(), lq.HiddenState(1), lq.RandomCoefficients("episode")], ids=repr
)
def test_only_a_saved_fit_holds_rows_or_labels(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x, u = simulate(0.7, 0.5, 40, 12)
    log = pd.DataFrame({"level": x[:, :-1].ravel(), "dose": u.ravel()}).round(9)
    values, extremes = log.to_numpy().ravel(), {*log.min(), *log.max()}
    log.assign(patient=np.repeat([f"Name{k}" for k in range(40)], 12)).to_csv("clinic.csv")
    logs = lq.read_trajectories("clinic.csv", states="level", actions="dose", episode="patient")
    est = estimator(unit_cost(1, 1), model, n_replicas=200).fit(logs)

    est.save("fit.nc")
    assert len(found_in(Path("fit.nc").read_bytes(), values)) > 0.9 * len(values)
    est.results_.to_netcdf("results.nc")
    est.conf_int().to_netcdf("intervals.nc")
    free = [Path(name).read_bytes() for name in ("results.nc", "intervals.nc")]
    free.append(est.summary(full=True).as_html().encode())
    (controller := est.controller()).save("law.npz")
    with zipfile.ZipFile("law.npz") as archive:
        laws = [b"".join(map(archive.read, archive.namelist())), controller.to_c("law").encode()]
    assert not any(found_in(content, values) for content in free)
    assert all(found_in(content, values) <= extremes for content in laws)
    assert not any(re.search(rb"Name\d|clinic", c.replace(b"\0", b"")) for c in free + laws)
