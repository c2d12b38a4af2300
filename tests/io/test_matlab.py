"""Runs in MATLAB's structs and cell arrays, in format 5 and in format 7.3."""

from itertools import count

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import lqinfer as lq
from lqinfer.io import limits
from tests.io.logs import LOG, N, U, X, assert_steps

RUNS = [slice(0, 25), slice(25, 40), slice(40, N)]
BETWEEN_RUNS = [24, 39]


def cell(items):
    found = np.empty(len(items), object)
    for k, item in enumerate(items):
        found[k] = item
    return found


def struct_array(items):
    found = np.empty(len(items), [(name, object) for name in items[0]])
    for name in items[0]:
        found[name] = cell([item[name] for item in items])
    return found


def save_hdf5(path, variables):
    """As MATLAB lays out format 7.3: transposed, with elements as references into `#refs#`."""
    numbers = count()

    def references(group, name, items):
        held = [write(file.require_group("#refs#"), str(next(numbers)), item) for item in items]
        return group.create_dataset(name, data=[[own.ref] for own in held], dtype=h5py.ref_dtype)

    def write(group, name, value):
        if isinstance(value, str):
            codes = np.array([[ord(c)] for c in value] or [0, 0], np.uint16)
            node, kind = group.create_dataset(name, data=codes), "char"
            node.attrs.update({} if value else {"MATLAB_empty": 1})
        elif isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, own in value.items():
                write(node, field, own)
        elif (value := np.asarray(value)).dtype.names:
            node, kind = group.create_group(name), "struct"
            for field in value.dtype.names:
                references(node, field, value[field].ravel())
        elif value.dtype == object:
            node, kind = references(group, name, value), "cell"
        else:
            data = np.atleast_2d(value.T).astype(float)
            node, kind = group.create_dataset(name, data=data, compression="gzip"), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            write(file, name, value)
    with open(path, "r+b") as raw:
        raw.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.fixture(params=[savemat, save_hdf5])
def saved(request):
    return lambda **variables: request.param("log.mat", variables) or "log.mat"


def test_vectors_fields_and_matrices(saved):
    path = saved(log={"x": X, "u": U[:-1]}, data=LOG.to_numpy(), Ts=0.1, note="tank")
    assert_steps(lq.read_trajectories(path, "log.x", "log.u"))
    assert_steps(lq.read_trajectories(path, "data[1]", "data[2]", time="data[0]"))


@pytest.mark.parametrize("form", [struct_array, cell])
def test_each_element_is_a_run(saved, form, inspected):
    runs = [{"y": X[run], "u": U[run][:-1], "t": LOG["t"].values[run], "Ts": 1.0} for run in RUNS]
    path = saved(runs=form(runs))
    for y, u, t in (("runs.y", "runs.u", "runs.t"), "yut"):
        assert_steps(logs := lq.read_trajectories(path, y, u, time=t), BETWEEN_RUNS)
        assert (logs.n_episodes, logs.period) == (3, 1)
    printed, _ = inspected(path)
    assert "--states runs.y --actions runs.u --time runs.t" in printed
    runs[1]["u"] = U[:5]
    with pytest.raises(ValueError, match="'u' has 5 values in run 2, and 'y' has 15"):
        lq.read_trajectories(saved(runs=form(runs)), "y", "u")


def test_a_struct_array_with_two_axes_keeps_every_run():
    runs = struct_array([{"y": X[k : k + 10], "u": U[k : k + 10]} for k in range(0, N, 10)])
    savemat("log.mat", {"runs": runs.reshape(2, 3)})
    assert_steps(lq.read_trajectories("log.mat", "runs.y", "runs.u"), range(9, N - 1, 10))


def test_a_struct_array_of_numbers_is_one_record(saved):
    path = saved(log=struct_array(LOG.to_dict("records")))
    assert_steps(lq.read_trajectories(path, "log.x", "log.u", time="log.t"))


def test_cell_arrays_of_runs(saved):
    path = saved(y=cell([X[run] for run in RUNS]), u=cell([U[run] for run in RUNS]))
    assert_steps(lq.read_trajectories(path, "y", "u"), BETWEEN_RUNS)
    path = saved(runs=cell([LOG.to_numpy()[run] for run in RUNS]))
    assert_steps(lq.read_trajectories(path, "runs[1]", "runs[2]"), BETWEEN_RUNS)
    assert_steps(lq.read_trajectories(path, 1, 2, time=0), BETWEEN_RUNS)
    path = saved(parts=cell([X, np.c_[U, U]]))
    assert_steps(lq.read_trajectories(path, "parts{1}", "parts{2}[0]"))


def test_simulink_structures_with_time(saved):
    def scope(*signals):
        fields = [{"values": v, "dimensions": d, "label": label} for v, d, label in signals]
        held = struct_array(fields) if len(fields) > 1 else fields[0]
        return {"time": np.arange(N) / 10, "signals": held, "blockName": "tank/Scope"}

    path = saved(out=scope((X, 1, "level"), (U, 1, "")))
    for state in ("level", "out.level", "out.signals(1).values"):
        logs = lq.read_trajectories(path, state, "out.signals(2).values", time="out.time")
        assert_steps(logs)
        assert (logs.n_episodes, logs.period) == (1, 0.1)
    path = saved(y=scope((X, 1, "level")), u=scope((np.stack([X, U])[:, None], [2, 1], "")))
    assert_steps(lq.read_trajectories(path, "y.signals.values", "u.signals.values[1]"))


def test_inspect_lists_arrays_that_differ_in_length(saved, inspected):
    printed, _ = inspected(saved(y=X, u=U, A=np.eye(3), spectrum=np.arange(500.0)))
    for fact in ("y (60 x 1)", "A (3 x 3)", "spectrum (500 x 1)", "--states y --actions u"):
        assert fact in printed
    printed, _ = inspected(saved(y=X, u=U[:30]))
    assert "y (60 x 1)" in printed and "u (30 x 1)" in printed


def test_format_7_3_is_limited_and_its_damage_named(monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 2**20)
    save_hdf5("log.mat", {"x": np.zeros(2**21)})
    with pytest.raises(ValueError, match="unpacks to more than"):
        lq.read_trajectories("log.mat", "x", "u")
    with open("log.mat", "r+b") as file:
        file.truncate(900)
    with pytest.raises(ValueError, match="cannot be read as a MATLAB file"):
        lq.read_trajectories("log.mat", "x", "u")


def test_a_matrix_with_a_signal_in_each_row_is_refused():
    savemat("log.mat", {"ans": LOG.to_numpy().T})
    with pytest.raises(ValueError, match=r"ans \(3 x 60\) seems to have a signal in each row"):
        lq.read_trajectories("log.mat", "ans[1]", "ans[2]")
