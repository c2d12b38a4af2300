"""Noise laws, as functions of a seed."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import ndtri

from lqinfer.compiled.random import keyed_uniforms
from lqinfer.exceptions import SimulatorError
from lqinfer.support.types import Array
from lqinfer.support.validation import one_of, positive

_START, _NOISE = 1, 2


def check_noise(noise: Any, df: float) -> None:
    if isinstance(noise, str) or not (hasattr(noise, "ppf") or callable(noise)):
        one_of(noise, "noise", ("gaussian", "student_t"))
    if positive(df, "df") <= 2:
        raise ValueError(f"df must exceed 2, or the noise has no variance; got {df}")


def start_draws(seeds: Array, d: int) -> Array:
    return ndtri(keyed_uniforms(_START, seeds, d))


def noise_draws(noise: Any, df: float, seeds: Array, shape: tuple[int, int]) -> Array:
    """Draws of mean 0 and variance 1, shaped (seeds, steps, d)."""
    count = shape[0] * shape[1]
    if noise == "gaussian":
        draws = ndtri(keyed_uniforms(_NOISE, seeds, count))
    elif noise == "student_t":
        # Bailey's polar method, scaled to unit variance.
        u = keyed_uniforms(_NOISE, seeds, 2 * count)
        draws = np.sqrt((df - 2) * (u[:, ::2] ** (-2 / df) - 1)) * np.cos(2 * np.pi * u[:, 1::2])
    elif hasattr(noise, "ppf"):
        draws = (noise.ppf(keyed_uniforms(_NOISE, seeds, count)) - noise.mean()) / noise.std()
    else:
        draws = np.array([noise(np.random.default_rng(seed), shape) for seed in seeds], float)
        if draws.shape[1:] != shape:
            raise SimulatorError(f"noise(rng, shape) must return {shape}, not {draws.shape[1:]}")
    if not np.isfinite(draws).all():
        raise SimulatorError("noise gave a value that is not finite; it needs a finite variance")
    return draws.reshape(len(seeds), *shape)
