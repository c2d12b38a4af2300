"""Safeguards of the automatic step from costs alone. Both leave ordinary steps untouched."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lqinfer.oracles.costs_alone.perturbations import PerturbationBasis
from lqinfer.support.storable import storable
from lqinfer.support.types import Array


@storable("descent.clipping", "usual", "stiffness")
@dataclass(frozen=True)
class StepClipping:
    """Per stage: the gradient's usual size, and the recent curvature over the basis's."""

    usual: Array
    stiffness: Array


def clip_steps(
    before: StepClipping | None, gradients: Array, basis: PerturbationBasis, added: Array | None
) -> tuple[Array, StepClipping]:
    """Factors (replicas, T) for the step.

    A freak gradient, from heavy tails, is cut to a few times the usual size. A stage whose
    curvature has grown is slowed: a wandering gain spreads the later states, which adds noise to
    their gains in turn, and that can run away.
    """
    pull = np.sqrt((gradients**2).sum(axis=(-2, -1)) / np.trace(basis.M, axis1=1, axis2=2))
    before = before or StepClipping(pull[0], np.ones(len(basis.M)))
    usual, stiffness = np.where(before.usual > 0, before.usual, pull[0]), before.stiffness
    if added is not None:
        fresh = len(added) / (len(added) + 20)
        stiffness = stiffness + fresh * (added.mean(axis=0) / basis.mean_added_cost() - stiffness)
    allowed = np.minimum(pull, 4 * usual)
    factors = np.divide(allowed, pull, out=np.ones_like(pull), where=pull > 0)
    factors /= np.maximum(1, stiffness / 2) ** 1.5
    return factors, StepClipping(0.95 * usual + 0.05 * allowed[0], stiffness)
