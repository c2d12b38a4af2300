"""Examples in docstrings start from one fit, run in a folder of their own and draw on no screen."""

import copy
import os
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lqinfer as lq

os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture(scope="session")
def _example_fit():
    system = lq.benchmark_system()
    logs = system.sample(50, random_state=0)
    est = lq.BootstrapPGEstimator(lq.ExactOracle(system.cost), random_state=0).fit(logs)
    return {"system": system, "logs": logs, "est": est}


@pytest.fixture(autouse=True)
def _isolated_example(request, doctest_namespace, tmp_path_factory, monkeypatch):
    if isinstance(request.node, pytest.DoctestItem):
        monkeypatch.chdir(tmp_path_factory.mktemp("example"))
        fit = copy.deepcopy(request.getfixturevalue("_example_fit"))
        doctest_namespace.update(fit, lq=lq, np=np, pd=pd, xr=xr)
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
