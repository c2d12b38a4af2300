"""One small log, to be written in many ways."""

import numpy as np
import pandas as pd

N = 60
X, U = np.random.default_rng(0).normal(20, 2, (2, N)).round(2)
LOG = pd.DataFrame({"t": np.arange(N), "x": X, "u": U})


def assert_steps(logs, lost=()):
    """The logs hold the transitions of LOG, except those from the rows `lost`."""
    x, u, _, x_next, _ = logs.transitions()
    expected = np.delete(np.column_stack([X[:-1], U[:-1], X[1:]]), list(lost), axis=0)
    np.testing.assert_array_equal(np.hstack([x, u, x_next]), expected)
