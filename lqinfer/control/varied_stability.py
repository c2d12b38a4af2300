"""Whether a loop stays stable when its plant's coefficients vary."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from lqinfer.control.linalg import STABLE_BELOW, spectral_radius
from lqinfer.control.mean_square import mean_square_radii
from lqinfer.control.variation import Variation
from lqinfer.support.types import Array

# Per episode, the radius is one that all but this share of the population stay under.
LEFT_OUT = 0.01
# Members are ranked on the first plant, and one stands for each of these strata, worst first.
_STRATA = np.array([0, 1, 2, 4, 6, 9, 12, 16, 22, 30, 42, 60, 85, 120, 180, 280, 440, 680, 1024])
_NUMBERS_AT_ONCE = 2**22


class VariedRadii(NamedTuple):
    """For each plant. Per step, `radii` are those in mean square, and there are no `shares`.

    Per episode, `shares` are of the population that is stabilized.
    """

    per: str
    radii: Array
    shares: Array | None


def meaning(per: str) -> str:
    """Of "stable", and of a radius, under such variation."""
    return "in mean square" if per == "step" else f"for {1 - LEFT_OUT:.0%} of the population"


def radii_under(variation: Variation, closed: Array, inputs: Array) -> VariedRadii:
    """`closed` (plant, w, w) are the mean loops, and `inputs` takes their state to [x, u]."""
    (size, w, _), n = closed.shape, variation.factors.shape[2]

    def loops(part: slice, deviations: Array) -> Array:
        members = np.repeat(closed[part, None], deviations.shape[1], axis=1)
        members[:, :, :n] += deviations[..., :-1] @ inputs[part, None]
        return members

    at_once = max(_NUMBERS_AT_ONCE // (w * w * max(w * w, 2 * variation.signs.shape[1])), 1)
    parts = [slice(start, start + at_once) for start in range(0, size, at_once)]
    if variation.per == "step":
        nodes = ((part, *variation.take(part).nodes()) for part in parts)
        found = [mean_square_radii(loops(part, own), weights) for part, own, weights in nodes]
        return VariedRadii("step", np.concatenate(found), None)
    draws = _normal_draws(variation.signs.shape[1])[None]
    first = spectral_radius(loops(slice(1), variation.take([0]).drawn(draws)))[0]
    chosen = draws[:, np.argsort(-first)[(_STRATA[:-1] + _STRATA[1:]) // 2]]
    radii = np.concatenate(
        [spectral_radius(loops(part, variation.take(part).drawn(chosen))) for part in parts]
    )
    weights, order = np.diff(_STRATA) / _STRATA[-1], np.argsort(-radii, axis=1)
    place = (np.cumsum(weights[order], axis=1) > LEFT_OUT).argmax(axis=1)
    every = np.arange(size)
    return VariedRadii(
        "episode", radii[every, order[every, place]], (radii < STABLE_BELOW) @ weights
    )


@cache
def _normal_draws(n_factors: int) -> Array:
    from scipy.stats import qmc

    return np.asarray(special.ndtri(qmc.Sobol(n_factors, seed=0).random(_STRATA[-1])))
