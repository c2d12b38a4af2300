"""When two fits can differ although their plants do not."""

from __future__ import annotations

from collections.abc import Sequence

from lqinfer.exceptions import Finding, ModelWarning, Trait


def obstacle_to_comparing(ours: Sequence[Finding], theirs: Sequence[Finding]) -> Finding | None:
    """Why a difference between two fits with these findings need not be a change in the plant."""
    flaws = [[found for found in own if Trait.MISFIT in found.traits] for own in (ours, theirs)]
    if not any(flaws):
        return None
    which = "both fits" if all(flaws) else "this fit" if flaws[0] else "the other fit"
    first = (flaws[0] or flaws[1])[0]
    problem = (
        f"compare cannot tell whether the plant changed, because the model is inadequate for "
        f"{which} ({first.check}). Its gains then depend on how each log was excited, so they can "
        "differ, with small p-values, for one and the same plant."
    )
    return Finding("inadequate model", ModelWarning, problem, first.advice)
