"""Containers, consoles and caches."""

import io
import os
import subprocess
import sys

import numpy as np
import pytest

import lqinfer as lq
from lqinfer.cli import main
from lqinfer.support import resources
from tests.helpers import estimator, log_frame, unit_cost


def test_the_memory_guard_counts_what_a_container_uses(tmp_path, monkeypatch):
    monkeypatch.setattr(resources, "_CONTAINERS", [(tmp_path, *resources._CONTAINERS[0][1:])])
    (tmp_path / "memory.max").write_text("2000000000\n")
    (tmp_path / "memory.current").write_text("1900000000\n")
    (tmp_path / "memory.stat").write_text("anon 5\ninactive_file 200000000\n")
    with pytest.raises(ValueError, match="0.3 GB is available"):
        resources.require_memory(5e7, "This", "")
    (tmp_path / "memory.max").write_text("max\n")
    resources.require_memory(5e7, "This", "")


def test_a_cp1252_console(tmp_path, monkeypatch):
    frame = log_frame().rename(columns={"T1": "θ"})
    frame.to_csv(path := tmp_path / "log.csv")
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    logs = lq.Trajectories.from_frame(frame, ["θ", "T2"], "Q1", "run")
    summary = estimator(unit_cost(2, 1)).fit(logs).summary()
    print(summary, flush=True)
    assert rb"\u03b8" in console.buffer.getvalue() and "θ" in summary.as_text()
    options = "--states θ T2 --actions Q1 --episode run --q 1 --r 1 --horizon 2 --format csv"
    assert main(["fit", str(path), *options.split()]) == 0
    assert "0,Q1,θ,".encode() in console.buffer.getvalue()


def test_emptied_cache_files_are_compiled_again(tmp_path):
    script = "from lqinfer.compiled.random import keyed_uniforms as f; print(f(1, [2], 3))"

    def run():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-c", script], env=environment)

    expected = run()
    for path in (emptied := list(tmp_path.rglob("*.nb[ic]"))):
        path.write_bytes(b"")
    assert run() == expected and emptied and all(path.stat().st_size for path in emptied)


def test_compiled_weights_are_the_logarithms_of_splitmix_uniforms():
    def mix(z):
        z = (z % 2**64 ^ z % 2**64 >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        return z ^ z >> 31

    golden, keys = 0x9E3779B97F4A7C15, [0, 5, 2**40]
    streams = [mix(7 + mix((key + 1) * golden)) for key in keys]
    bits = np.array([[mix(s + j * golden) >> 12 for j in range(1, 5001)] for s in streams])
    found = lq.Bootstrap(n_replicas=5000, seed=7).weights(keys)[:, 1:]
    np.testing.assert_allclose(found, -np.log((bits + 0.5) / 2**52), rtol=1e-15)
