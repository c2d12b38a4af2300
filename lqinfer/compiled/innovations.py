"""A fitted model's exact filter along logged rows, and its response to other signals.

The plant is x[t+1] = A x + L e + inputs, and reading j is x[j] + e[j]. A row's joint vector is its
readings and then the next state. Readings are taken in one at a time, which whitens their errors
and lets any of them be missing.
"""

from __future__ import annotations

from lqinfer.compiled.intrinsics import keep_loops_rolled
from lqinfer.compiled.jit import kernel
from lqinfer.support.types import Array

_STEADY = 1e-7


@kernel
def filter_gains(
    A: Array,
    shocks: Array,
    first: Array,
    opens: Array,
    read: Array,
    index: Array,
    gains: Array,
    weights: Array,
    work: Array,
) -> None:
    """Row t has `gains[index[t]]`, and `weights[index[t]]` whiten its errors: 0 if unread.

    It works on square roots, since a covariance that starts vague and ends near 0 is lost in its
    own rounding. `shocks` is the root of what the noise adds to the joint vector. Where `opens` is
    k > 0 a stretch starts, and the whole root is `first[k - 1]`.
    """
    keep_loops_rolled()
    (m, d), n = shocks.shape, len(A)
    joint, state, count, steady = work[0], work[1], -1, 0
    for t in range(len(opens)):
        usual = not opens[t]
        for j in range(d):
            usual = usual and read[t, j]
        steady *= usual
        count += steady <= n
        index[t] = count
        if steady > n:
            continue
        for i in range(m):
            for k in range(m):
                if opens[t]:
                    joint[i, k] = first[opens[t] - 1, i, k]
                else:
                    joint[i, k] = shocks[i, k - n] if k >= n else state[i, k] if i < d else 0.0
        for i in range(0 if opens[t] else n):
            for j in range(n):
                if A[i, j] != 0:
                    for k in range(j + 1):
                        joint[d + i, k] += A[i, j] * state[j, k]
        # Gram-Schmidt on the rows: the readings' give the gains, and the rest the next root.
        for j in range(m):
            size = 0.0
            for k in range(m):
                size += joint[j, k] * joint[j, k]
            weight = size**-0.5 if size > 1e-290 and (j >= d or read[t, j]) else 0.0
            for i in range(j, m):
                along = 0.0
                for k in range(m):
                    along += joint[i, k] * joint[j, k]
                along *= weight
                if j < d:
                    gains[count, j, i] = along
                else:
                    state[i - d, j - d] = along
                for k in range(m if i > j else 0):
                    joint[i, k] -= along * weight * joint[j, k]
            if j < d:
                weights[count, j] = weight
                usual = usual and abs(weight - weights[count - 1, j]) < _STEADY * weight
        steady = (steady + 1) * usual


@kernel
def filter_errors(
    A: Array,
    opens: Array,
    index: Array,
    gains: Array,
    weights: Array,
    signals: Array,
    into: Array,
    onto: Array,
    start: Array,
    out: Array,
    foreseen: Array,
    work: Array,
) -> None:
    """White errors (rows, readings, signals), for each signal alone.

    Signal k drives the next state along `into[:, k]`, and its own row's readings along
    `onto[:, k]`. Its state is `start[opens[t] - 1, :, k]` where a stretch opens. `foreseen` gets
    the readings that all of the signals together lead the filter to expect.
    """
    n, d, width = len(A), len(onto), signals.shape[1]
    x, joint = work[0], work[1]
    for t in range(len(opens)):
        signal = signals[t]
        for i in range(n):
            for k in range(width):
                x[i, k] = start[opens[t] - 1, i, k] if opens[t] else joint[d + i, k]
        for j in range(d):
            foreseen[t, j] = 0.0
            for k in range(width):
                joint[j, k] = x[j, k]
                foreseen[t, j] += x[j, k]
        for i in range(n):
            for k in range(width):
                joint[d + i, k] = into[i, k] * signal[k]
            for j in range(n):
                slope = A[i, j]
                if slope != 0:
                    for k in range(width):
                        joint[d + i, k] += slope * x[j, k]
        for j in range(d):
            error, weight = out[t, j], weights[index[t], j]
            for k in range(width):
                error[k] = weight * (onto[j, k] * signal[k] - joint[j, k])
            for i in range(j + 1, d + n):
                gain = gains[index[t], j, i]
                for k in range(width):
                    joint[i, k] += gain * error[k]
