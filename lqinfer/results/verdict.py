"""Should this controller be switched on? Yes, if it works on every plant that the logs allow."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from lqinfer.analysis.assessment import percentile_interval, replica_tail
from lqinfer.analysis.plants import reading_scale
from lqinfer.analysis.plausible.family import Source
from lqinfer.analysis.plausible.plants import share_to_stabilize
from lqinfer.analysis.robustness import DISK_MARGIN, FamilyLoops, nearly_least
from lqinfer.control.linalg import STABLE_BELOW
from lqinfer.exceptions import Finding, Trait
from lqinfer.models.faint_modes import span_of
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.results.remedies import Remedies
from lqinfer.results.variation import VariedCase
from lqinfer.support.types import Array

YES, NOT_YET, NO = "yes", "not yet", "no"
_HARDLY_ANY = 0.025
# No gain on steps earns a yes for a loop that may cost this many times the baseline's at rest.
_MOST_AT_REST = 2
_WITH_STEPS = "With steps of the target and the load counted"
AT_REST = "at rest at its target, under the logged noise"
_STEPS_ARE_FREE = (
    f" That is for the loop {AT_REST}; to count a move to the target, give initial_state and steps."
)


class ControllerVerdict(NamedTuple):
    """The answer is "yes", "not yet" or "no". The last reason for "not yet" is the next step."""

    answer: str
    reasons: list[str]


class Reason(NamedTuple):
    answer: str
    text: str
    # What would change a "not yet". Only one is worked out.
    step: Callable[[], str] | None = None


def verdict_on(
    table: xr.Dataset, findings: list[Finding], case: Remedies, long_run: bool
) -> ControllerVerdict:
    """`findings` are about the controller. `table` assesses it, per step if in the `long_run`."""
    doubts = [*_unusable_logs(case), *_extrapolation(findings, case)]
    reasons = [
        *_replicas(table, case),
        *_unfitted_variation(case),
        *(_beyond_the_model(table, case) if _holds_the_model(case) else ()),
        *_of_the_controller(findings),
        *_saving(table, case, long_run),
    ]
    # What the model says where the logs are unsound or silent is no ground for a no.
    answers = {reason.answer for reason in reasons}
    answer = NOT_YET if doubts else next(a for a in (NO, NOT_YET, YES) if a in answers | {YES})
    if answer == YES:
        reasons += [*_allowed_for(case), *_scope(table, case)]
        return ControllerVerdict(YES, [reason.text for reason in reasons])
    against = doubts + [r for kind in (NO, NOT_YET) for r in reasons if r.answer == kind]
    texts = [reason.text for reason in against]
    if step := against[0].step:
        texts.append(f"Next step: {step()}")
    return ControllerVerdict(answer, texts)


def _holds_the_model(case: Remedies) -> bool:
    """If not, other plants have nothing to add."""
    return not case.stability or case.stability["spectral_radius"][0] < STABLE_BELOW


def _beyond_the_model(table: xr.Dataset, case: Remedies) -> Iterator[Reason]:
    yield from _play(case)
    yield from _local(table, case)
    yield from _unstructured(case)
    tuned = case.designed or case.is_tuned or _row(table, "saving") is not None
    if case.robustness and not tuned and case.robustness.pushes_away:
        text = "It makes a lasting error larger than it would be with no feedback."
        yield Reason(NOT_YET, text, lambda: "Check its sign. If that is meant, give a baseline.")


def _play(case: Remedies) -> Iterator[Reason]:
    if not case.robustness:
        return
    names, hunts = case.fit.names, {play: rest for play, *rest in case.robustness.hunts}
    for play in case.robustness.plants.play:
        text = f"{names.actions[play.action]!r} shows {play.kind} of about {play.width:.2g}"
        if play in hunts:
            reading, swing = names.states[int(hunts[play][0])], hunts[play][1]
            text += f", with which this loop keeps {reading!r} swinging by {swing:.2g}."
            yield Reason(NOT_YET, text, case.for_hunting)
        else:
            yield Reason(YES, f"{text}, with which this loop does not hunt beyond the noise.")


def _scope(table: xr.Dataset, case: Remedies) -> Iterator[Reason]:
    if not (now := case.robustness):
        return
    offset, noise = _row(table, "offset"), reading_scale(case.fit).max()
    if offset is not None and not now.integrates and noise < offset[0] < np.inf:
        yield Reason(YES, f"With no integral action, it settles {offset[0]:.2g} from the target.")
    if span := span_of(now.plants.ensemble):
        yield Reason(YES, f"The logs cannot show a response slower than {case.duration(span)}.")


def blocking(case: Remedies) -> list[Finding]:
    """A corrupt log, or one that says too little; and any misfit that nothing has measured."""
    traits = Trait.GROSS | Trait.BLOCKING | (Trait.NONE if case.unstructured else Trait.FAULT)
    return [finding for finding in case.fit.all_findings if finding.traits & traits]


def _from(finding: Finding, answer: str) -> Reason:
    return Reason(answer, finding.problem, lambda: finding.advice)


def _unusable_logs(case: Remedies) -> Iterator[Reason]:
    for finding in blocking(case):
        if Trait.WEAK in finding.traits and case.robustness:
            yield Reason(NOT_YET, finding.problem, case.experiment)
        else:
            yield _from(finding, NOT_YET)
    if case.too_few_rows:
        text = (
            "The loop could not be checked against errors in the model's form: the logs are too "
            "short for that, or the model cannot follow them."
        )
        yield Reason(NOT_YET, text, case.experiment)


def _extrapolation(findings: list[Finding], case: Remedies) -> Iterator[Reason]:
    for finding in findings:
        if Trait.EXTRAPOLATION in finding.traits:
            yield Reason(NOT_YET, finding.problem, partial(case.for_straying, finding.advice))


def _of_the_controller(findings: list[Finding]) -> Iterator[Reason]:
    for finding in findings:
        if not finding.traits & (Trait.OF_BASELINE | Trait.EXTRAPOLATION):
            yield _from(finding, NO if Trait.DISQUALIFYING in finding.traits else NOT_YET)


def _allowed_for(case: Remedies) -> Iterator[Reason]:
    found = (f.check for f in case.fit.all_findings if f.traits & (Trait.FAULT | Trait.MISFIT))
    if names := list(dict.fromkeys(found)):
        text = f"The model is not exact ({', '.join(names)}), so its costs are rough."
        yield Reason(YES, f"{text} These margins allow for that.")


def _row(table: xr.Dataset, quantity: str) -> Array | None:
    names = table["quantity"].values.tolist()
    if quantity not in names:
        return None
    return np.array(
        [table[k].values[names.index(quantity)] for k in ("estimate", "lower", "upper")]
    )


def _replicas(table: xr.Dataset, case: Remedies) -> Iterator[Reason]:
    if not (stability := case.stability):
        return
    share, margin = (
        float(table["stabilized"]),
        nearly_least(stability["disk_margin"], Source.REPLICAS),
    )
    varied = VariedCase(case)
    found = f"It stabilizes {share:.1%} of the plants that fit the data (the replicas)"
    found += f", {varied.sense}" * bool(varied.sense)
    fitted = stability["spectral_radius"][0] < STABLE_BELOW
    needed = share_to_stabilize(case.fit.ensemble) if isinstance(case.fit, FittedPolicies) else 1
    if share <= _HARDLY_ANY and not fitted:
        answer = NOT_YET if varied.is_rough and varied.to_blame else NO
        step = partial(varied.remedy, case.for_an_unstable_loop)
        yield Reason(answer, f"{found}, and not the fitted plant.", step)
    elif share < needed or not fitted:
        text = f"{found}. A yes needs {needed:.1%} of them, and the fitted plant."
        yield Reason(NOT_YET, text, partial(varied.remedy, case.for_doubt))
    elif margin >= DISK_MARGIN:
        yield Reason(YES, f"{found}. On 95% of them it stays stable {_room(margin)}.")
    else:
        text = (
            f"A small change in the plant could make it unstable: {_shortage(margin)}. A yes "
            f"needs a disk margin of {DISK_MARGIN}."
        )
        yield Reason(NOT_YET, text, case.for_doubt)


def _room(margin: float) -> str:
    """The gain and phase errors that a disk margin guarantees, each taken alone."""
    phase, low = np.degrees(2 * np.arctan(margin / 2)), (2 - margin) / (2 + margin)
    gain = f"{low:.2f} to {1 / low:.3g} times the gain" if low > 0.005 else "any gain"
    return f"at {gain}, or with {phase:.0f} degrees more lag (disk margin {margin:.2g})"


def _shortage(margin: float) -> str:
    if margin > 0:
        return f"it is sure to stay stable only {_room(margin)}"
    return "it may have no margin at all"


def _unfitted_variation(case: Remedies) -> Iterator[Reason]:
    varied = VariedCase(case)
    if finding := varied.unidentified:
        yield _from(finding, NOT_YET)
    if not (seen := varied.unfitted):
        return
    text = (
        f"The effect of {seen.column!r} varies from {seen.per} to {seen.per}, which the model's "
        "gains and costs leave out."
    )
    # Where another flaw is blamed, the variation may be its symptom, and a refit no cure.
    blamed = any(Trait.VARIATION in f.traits for f in case.fit.all_findings)
    if blamed and not varied.is_rough:
        yield Reason(NOT_YET, text, varied.refit)
    elif blamed:
        yield Reason(YES, f"{text} The test of stability allows for it.")


def _local(table: xr.Dataset, case: Remedies) -> Iterator[Reason]:
    parts = [loops for loops in case.families if loops.family.source is Source.LOCAL]
    up, down = _row(table, "gain_margin"), _row(table, "gain_margin_down")
    if up is None or down is None or not case.families:
        return
    ends = [f"down to {down[0]:.2g}"] * bool(down[0] > 0.005) + [f"up to {up[0]:.2g}"] * bool(
        up[0] < np.inf
    )
    span = f"{' and '.join(ends)} times" if ends else "at any multiple of"
    tolerated = f"the fitted loop stays stable {span}"
    if not parts:
        gain = "mean gain" if VariedCase(case).sense else "gain"
        text = f"The logs show no change in the plant's {gain}, and {tolerated} that gain."
        yield Reason(YES, text)
        return
    gains = np.array([loops.family.gains for loops in parts])
    widest = int(np.ptp(gains, axis=0).argmax())
    whose = f"gain of {case.fit.names.actions[widest]!r}" if gains.shape[1] > 1 else "plant's gain"
    low, high = min(gains[:, widest].min(), 1), max(gains[:, widest].max(), 1)
    ranged = (
        f"In the logs the {whose} ranged from {low:.2g} to {high:.2g} times the model's, and "
        f"{tolerated} the model's."
    )
    worst = min(parts, key=lambda loops: loops.slack)
    there = f"On the plant as it was {worst.family.where}"
    if worst.slack >= 1:
        yield Reason(
            YES, f"{ranged} On the plant at its worst, it stays stable {_room(worst.margin)}."
        )
    else:
        yield Reason(NOT_YET, f"{ranged} {there}, {_shortfall(worst)}.", case.for_variation)


def _unstructured(case: Remedies) -> Iterator[Reason]:
    if not (loops := case.unstructured):
        return
    source = Source.UNSTRUCTURED.value
    if loops.slack >= 1:
        yield Reason(
            YES, f"It also stabilizes {loops.stable[1:].mean():.0%} of the plants from {source}."
        )
        return
    period = case.duration(2 * np.pi / loops.least_known_frequency)
    text = (
        f"On the plants from {source}, {_shortfall(loops)}. The logs say too little about how the "
        f"plant answers cycles of about {period}, and this controller acts on those."
    )
    yield Reason(NOT_YET, text, case.for_doubt)


def _shortfall(loops: FamilyLoops) -> str:
    if loops.margin > 0:
        return _shortage(loops.margin)
    return f"the loop is unstable in {1 - loops.stable[1:].mean():.0%} of cases"


def _saving(table: xr.Dataset, case: Remedies, long_run: bool) -> Iterator[Reason]:
    if (saving := _row(table, "saving")) is None:
        return
    cost = float(table["estimate"].loc["cost"]) + saving[0]
    overall = _saved_with_steps(table, saving, case) if long_run else None
    if np.isposinf(saving[1]):
        yield Reason(YES, "The baseline does not stabilize the plant.")
    elif saving[1] > 0:
        whose = f", whose cost is about {cost:.3g}" * bool(np.isfinite(cost))
        text = f"It saves at least {saving[1]:.3g} over the baseline{whose}."
        yield Reason(YES, text + f" That is for the loop {AT_REST}." * long_run)
        if overall is not None and overall[2] < 0:
            yield Reason(YES, f"{_WITH_STEPS}, it costs {-overall[0]:.0%} more.")
    elif overall is not None and overall[1] > 0:
        yield _better_only_with_steps(overall[1], 1 - saving[:2] / cost)
    elif saving[2] < 0:
        yield Reason(NO, f"It costs more than the baseline.{_STEPS_ARE_FREE * long_run}")
    else:
        text = "The logs do not show that it saves anything over the baseline."
        yield Reason(NOT_YET, text + _STEPS_ARE_FREE * long_run, lambda: case.for_saving(saving))


def _saved_with_steps(table: xr.Dataset, saving: Array, case: Remedies) -> Array | None:
    """An interval for a share. At rest under noise alone, the laziest loop often costs least."""
    if VariedCase(case).sense or not np.isfinite(saving).all():
        return None
    tail = replica_tail(table.attrs["alpha"], case.fit.resampling.df)
    return (
        None if (shares := case.saving_with_steps()) is None else percentile_interval(shares, tail)
    )


def _better_only_with_steps(share: float, at_rest: Array) -> Reason:
    """`at_rest` is the cost over the baseline's, and its upper bound."""
    text = (
        f"{_WITH_STEPS}, it saves at least {share:.0%} of the baseline's cost. With the loop "
        f"{AT_REST}, it costs {at_rest[0]:.2f} times as much as the baseline."
    )
    step = (
        "Tolerate smaller moves, for a calmer loop. If following steps is what matters, give "
        "initial_state and steps, which judge it on one."
    )
    return Reason(YES, text) if at_rest[1] < _MOST_AT_REST else Reason(NOT_YET, text, lambda: step)
