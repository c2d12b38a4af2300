"""A fitted model's exact filter along logged rows, and its response to other signals.

The plant is x[t+1] = table [x, e] + inputs, and reading j is x[j] + e[j]. Readings are taken in one
at a time, which whitens their errors and lets any of them be missing.
"""

from __future__ import annotations

from lqinfer.compiled.intrinsics import keep_loops_rolled
from lqinfer.compiled.jit import kernel
from lqinfer.support.types import Array

_STEADY = 1e-7
# First readings may all be alike, whatever the noise that follows.
_LEAST_AT_START = 1e-6


@kernel
def filter_gains(
    table: Array,
    noise: Array,
    least: Array,
    first: Array,
    opens: Array,
    read: Array,
    index: Array,
    gains: Array,
    weights: Array,
    work: Array,
) -> None:
    """Row t has `gains[index[t]]`, and `weights[index[t]]` whiten its errors: 0 if unread.

    Where `opens` is k > 0, a stretch starts with the covariance `first[k - 1]`. No later error's
    variance is below `least`.
    """
    keep_loops_rolled()
    (n, m), d = table.shape, len(noise)
    cov, half, count, steady = work[0], work[1], -1, 0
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
                if i >= n and k >= n:
                    cov[i, k] = noise[i - n, k - n]
                elif i >= n or k >= n:
                    cov[i, k] = 0.0
                elif opens[t]:
                    cov[i, k] = first[opens[t] - 1, i, k]
        for j in range(d):
            gain = gains[count, j]
            for i in range(m):
                gain[i] = cov[i, j] + cov[i, n + j]
            variance = max(gain[j] + gain[n + j], least[j] * (_LEAST_AT_START if opens[t] else 1.0))
            weights[count, j] = weight = read[t, j] / variance**0.5
            usual = usual and abs(weight - weights[count - 1, j]) < _STEADY * weight
            for i in range(m):
                gain[i] *= weight
            for i in range(m):
                for k in range(m):
                    cov[i, k] -= gain[i] * gain[k]
        steady = (steady + 1) * usual
        for side in range(2):
            source, target = (half, cov) if side else (cov, half)
            for i in range(n):
                for k in range(m):
                    target[k, i] = 0.0
                for j in range(m):
                    if table[i, j] != 0:
                        for k in range(n if side else m):
                            target[k, i] += table[i, j] * source[j, k]


@kernel
def filter_errors(
    table: Array,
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
    (n, m), d, width = table.shape, len(onto), signals.shape[1]
    x, following = work[0], work[1]
    for t in range(len(opens)):
        signal = signals[t]
        for i in range(m):
            for k in range(width):
                if i >= n:
                    x[i, k] = 0.0
                else:
                    x[i, k] = start[opens[t] - 1, i, k] if opens[t] else following[i, k]
        for j in range(d):
            foreseen[t, j] = 0.0
            for k in range(width):
                foreseen[t, j] += x[j, k]
        for j in range(d):
            error, weight = out[t, j], weights[index[t], j]
            for k in range(width):
                error[k] = weight * (onto[j, k] * signal[k] - x[j, k] - x[n + j, k])
            for i in range(m):
                gain = gains[index[t], j, i]
                for k in range(width):
                    x[i, k] += gain * error[k]
        for i in range(n):
            for k in range(width):
                following[i, k] = into[i, k] * signal[k]
            for j in range(m):
                slope = table[i, j]
                if slope != 0:
                    for k in range(width):
                        following[i, k] += slope * x[j, k]
