"""What can go wrong in a fit from costs alone. A fit keeps these flags, and so do saved files."""

from __future__ import annotations

from collections.abc import Mapping

from lqinfer.exceptions import (
    ConvergenceWarning,
    CoverageWarning,
    Finding,
    IdentificationWarning,
    ModelWarning,
)

# As a share of the cost. Above it, coverage without shared seeds can fall below 92%.
_TOLERATED_EXCESS = 0.005

_SYMPTOMS = {
    "no noise": ("repeats", "coupled", "warm-up"),
    "repeats": ("coupled",),
    "shape": ("coupled",),
}
_FINDINGS = {
    "seeds": Finding(
        "seeds ignored",
        ModelWarning,
        "Equal seeds did not give equal costs, so the simulator was treated as unseeded, which "
        "makes the intervals much wider.",
        "Draw each rollout's noise from its own seed alone, or pass seeded=False.",
    ),
    "no noise": Finding(
        "no noise",
        ModelWarning,
        "Different seeds gave the same cost, so the gains are fitted to that one scenario and the "
        "intervals are nearly points.",
        "If the simulator is meant to be random, make its noise depend on the seed.",
    ),
    "repeats": Finding(
        "repeated scenarios",
        ModelWarning,
        "Different seeds gave exactly the same rollouts, so the simulator has only so many "
        "scenarios. The gains are the best for those, and the intervals leave out how far that is "
        "from the best for new ones.",
        "Let the whole seed choose the noise, not seed % n. If the scenarios are recorded data, "
        "log them as Trajectories and use ExactOracle.",
    ),
    "shape": Finding(
        "not quadratic",
        ModelWarning,
        "The cost is not quadratic in the gains, as happens when actions are clipped, episodes end "
        "early, the plant is nonlinear or costs are rounded. The intervals do not allow for the "
        "bias that this brings.",
        "Start closer to the target, remove the limits, or penalize large actions until they stay "
        "within bounds.",
    ),
    "coupled": Finding(
        "stages interact",
        ModelWarning,
        "The best gain at one stage depends on where the earlier ones leave the state, which the "
        "method assumes it does not. A set point, a drift, a hidden state or a nonlinear plant "
        "causes this. The intervals can miss badly.",
        "For a set point or a drift, add a constant 1 to the state; add any hidden state too.",
    ),
    "uneven": Finding(
        "uneven curvature",
        CoverageWarning,
        "The cost's curvature changes within the range of gains that the rollouts leave open, so "
        "the intervals may not hold their level.",
        "Go on with partial_fit, which narrows that range.",
    ),
    "negative": Finding(
        "negative cost",
        ModelWarning,
        "The cost is negative and does not curve upward in the gains, so it has no minimum.",
        "If the simulator returns a reward, negate it.",
    ),
    "faint": Finding(
        "faint states",
        IdentificationWarning,
        "Without shared seeds, a state that varies little cannot be told from one that never does.",
        "If the states with unbounded intervals do vary, raise the budget.",
    ),
    "plain": Finding(
        "plain steps",
        CoverageWarning,
        "Without a preconditioner, steps barely move the gains where the cost is flat. The "
        "estimate keeps the error of initial_gain there, and the intervals do not allow for it.",
        "Leave preconditioner at 'auto' for intervals that hold their level.",
    ),
    "warm-up": Finding(
        "warm-up unfinished",
        ConvergenceWarning,
        "The warm-up stopped before the gains had settled, so the intervals may miss.",
        "Fit again with a larger budget or a better initial_gain.",
    ),
    "curvature": Finding(
        "curvature unclear",
        CoverageWarning,
        "The cost's curvature is poorly measured, so the intervals may not hold their level.",
        "Raise the budget, and leave radius and preconditioner at 'auto'.",
    ),
}


def raised(conditions: Mapping[str, object]) -> tuple[str, ...]:
    """The flags whose condition holds."""
    return tuple(flag for flag, holds in conditions.items() if holds)


def root_causes(flags: tuple[str, ...]) -> tuple[str, ...]:
    """Each flag once, without those that another explains."""
    explained = {symptom for flag in flags for symptom in _SYMPTOMS.get(flag, ())}
    return tuple(flag for flag in dict.fromkeys(flags) if flag not in explained)


def simulator_findings(flags: tuple[str, ...]) -> list[Finding]:
    return [_FINDINGS[flag] for flag in flags]


def small_budget(iterate_excess: float, spent: int) -> list[Finding]:
    """Later gains that wander raise the cost-to-go, which biases the earlier ones."""
    if not iterate_excess > _TOLERATED_EXCESS:
        return []
    needed = float(f"{1.5 * spent * iterate_excess / _TOLERATED_EXCESS:.2g}")
    problem = (
        "The budget is small for a simulator without shared seeds. The noisy steps bias the gains, "
        "and 95% intervals may cover less than 90% of the time."
    )
    advice = f"Fit again with a budget of about {needed:,.0f}, or make the simulator honor seeds."
    return [Finding("small budget", CoverageWarning, problem, advice)]
