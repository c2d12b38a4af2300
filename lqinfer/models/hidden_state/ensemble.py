"""From a stream's sums to the ensemble of plants, with its rivals, facts and findings."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from lqinfer.bootstrap.scheme import Resampling
from lqinfer.bootstrap.units import described, unit_in_use
from lqinfer.compiled.kalman import System
from lqinfer.data.rows import Names
from lqinfer.models.ensemble import PlantEnsemble, Rival
from lqinfer.models.hidden_state import findings
from lqinfer.models.hidden_state.barrier import penalty_terms
from lqinfer.models.hidden_state.bias import slow_mode_bias
from lqinfer.models.hidden_state.likelihood import Likelihood
from lqinfer.models.hidden_state.optimize import LikelihoodFit
from lqinfer.models.hidden_state.pilot import Pilot, predicted_rows
from lqinfer.models.hidden_state.plants import (
    NoiseSplit,
    error_directions,
    fading,
    realize,
    split_noise,
    state_names,
    vague_start,
)
from lqinfer.models.hidden_state.replicas import ParameterReplicas, draw_replicas, trusted_share
from lqinfer.models.hidden_state.rivals import RivalFit, rival_replicas
from lqinfer.models.hidden_state.signals import Series
from lqinfer.models.hidden_state.stream import GroupSums, ScoreSums, StreamState, slots_of_rows
from lqinfer.models.structure import Structure
from lqinfer.support.tall import any_in_row, column_means
from lqinfer.support.types import Array
from lqinfer.support.validation import is_auto

_LATE_START = (
    "With a delay, costs start from the states logged at step {}, the first whose past actions are "
    "known. For another start, give initial_state."
)


def fitted_ensemble(
    state: StreamState,
    pilot: Pilot,
    likelihood: Likelihood,
    sums: ScoreSums,
    unit: str | int,
    chosen: bool,
) -> PlantEnsemble:
    """`likelihood` is of the pilot's rows, and `chosen` says that the order was searched for."""
    form, names, bootstrap, head = pilot.form, state.names, state.bootstrap, likelihood.series
    which = 0 if sums.groups[0].units.ample else -1
    groups, length = sums.groups[which], pilot.lengths[which]
    findings.require_units(groups.units)
    by_episode = unit == "episode" or (is_auto(unit) and length >= max(1000, head.stage.max()))
    count, total = len(keys := groups.keys), groups.units.total
    d, episodes = len(names.states), int(state.tail.episode[-1]) + 1 if state.tail else 0
    in_use = unit_in_use(length, groups.units, episodes, by_episode)
    fit, stiffness = (
        LikelihoodFit.at(likelihood, form, sums.theta),
        penalty_terms(form, sums.theta, total)[1],
    )
    replicas = draw_replicas(
        groups.score[:count],
        groups.information[:count],
        stiffness,
        bootstrap,
        keys,
        form.parts["B"],
    )
    share = trusted_share(likelihood, fit, replicas, total)
    resampling = bootstrap.resampling(count, in_use)
    resampling = resampling._replace(n_units=groups.units.count, widening=1 / share)
    theta = _replicated(state, fit, head, replicas.errors, total, share)
    level = np.asarray(sums.inputs) / total
    plants, systems, noise = _plants(pilot, theta, head, level, resampling, names, fit.filtered.x)
    rivals = _rivals(state, pilot, likelihood, groups, length, replicas, resampling)
    complete = likelihood.counted(form) & (head.age > 0) & ~any_in_row(np.isnan(head.signals.y))
    late = pilot.timing.longest
    facts = {
        "Data": f"{total:,} transitions in {episodes:,} episode" + "s" * (episodes > 1),
        "Model": "hidden state, " + description(pilot),
        "Units resampled": described(groups.units.count, in_use),
        "Initial state": ("fitted to" if form.fitted_start else "as estimated in")
        + " the logged episodes"
        + f" at step {late}" * (late > 0),
        **_noise_facts(pilot, names, noise),
    }
    if share < 1:
        facts["Replicas"] = "to first order, as some poles nearly cancel"
    return replace(
        plants,
        facts=facts,
        findings=[
            *findings.about_search(pilot, chosen, streamed=state.pilot is not None),
            *findings.about_sample(pilot, names, groups.units, replicas.shares, systems.S[0], head),
            *findings.about_effects(names, pilot.timing, systems, resampling),
            *findings.about_stream(sums, state.n_skipped),
        ],
        structure=plants.structure._replace(unit=unit),
        residuals=predicted_rows(head, fit.filtered.error * pilot.scaling.scale[:d], complete),
        review=partial(findings.about_gains, plants),
        information=partial(error_directions, pilot, sums.theta, replicas.information, head, level),
        first_state_note=_LATE_START.format(late) * (late > 0),
        # Replicas that were taken to first order cannot be mixed with whole ones.
        rivals=tuple(rivals) if share == 1 else (),
    )


def description(pilot: Pilot) -> str:
    """The structure, in a few words."""
    k, timing = len(pilot.form.drifting), pilot.timing
    parts = {
        f"order {pilot.form.order}": True,
        f"delay {timing.setting}": timing.longest,
        "drift" if k == 1 else f"{k} drifting states": k,
        "feedthrough": timing.feedthrough,
    }
    return ", ".join(part for part, present in parts.items() if present)


def _replicated(
    state: StreamState,
    fit: LikelihoodFit,
    series: Series,
    errors: Array,
    n_rows: int,
    share: float = 1.0,
) -> Array:
    """The parameters, then those of the replicas, which are centered to undo their bias."""
    theta = fit.theta + share * errors
    if state.bootstrap.correction:
        theta[1:] -= share * slow_mode_bias(fit, series, n_rows)
    return np.asarray(theta)


def _plants(
    pilot: Pilot,
    theta: Array,
    head: Series,
    level: Array,
    resampling: Resampling,
    names: Names,
    states: Array,
) -> tuple[PlantEnsemble, System, NoiseSplit]:
    """`states` are those that the estimate predicts along `head`."""
    form, timing, d = pilot.form, pilot.timing, len(names.states)
    systems = fading(form, form.system(theta), states, head)
    noise = split_noise(form, theta, systems)
    found = realize(pilot, systems, noise, head, level)
    L, _, S, _ = found.filter
    measured = slice(d + len(names.actions), None)
    mean = level[len(timing.taps) :][: len(names.disturbances)]
    plants = PlantEnsemble(
        A=found.A,
        B=found.B,
        intercept=found.intercept,
        E=found.E,
        disturbance_mean=pilot.scaling.center[measured] + pilot.scaling.scale[measured] * mean,
        noise_cov=L @ S @ L.mT.copy(),
        initial_mean=found.initial_mean,
        initial_cov=found.initial_cov,
        resampling=resampling,
        extra_states=state_names(names, pilot),
        structure=Structure(None, timing.longest),
        filter=found.filter,
        vague_start=vague_start(pilot, states),
        drift_states=tuple(range(form.order, form.n_states)),
        feedthrough=found.feedthrough[:, :d] if timing.feedthrough else None,
    )
    return plants, systems, noise


def _rivals(
    state: StreamState,
    pilot: Pilot,
    head: Likelihood,
    groups: GroupSums,
    length: int,
    own: ParameterReplicas,
    resampling: Resampling,
) -> Iterator[Rival]:
    if not pilot.rivals:
        return
    slots = slots_of_rows(head.series, length, groups.units, len(groups.score))

    def likelihood_of(rival: RivalFit) -> Likelihood:
        if rival.timing == pilot.timing and np.array_equal(rival.floor, pilot.floor):
            return head
        assert state.pending is not None
        return Likelihood(pilot.series(state.pending, rival.timing), rival.floor)

    found = rival_replicas(pilot.rivals, likelihood_of, own, slots, groups.keys, state.bootstrap)
    for series, fit, taken, errors in found:
        theirs = replace(pilot, timing=series.timing, form=fit.form, theta=fit.theta)
        theta = _replicated(
            state, fit, series, np.vstack([0 * fit.theta, errors]), groups.units.total
        )
        level = column_means(series.signals.u.compress(series.informative, axis=0))
        plants = _plants(theirs, theta, series, level, resampling, state.names, fit.filtered.x)[0]
        yield Rival(description(theirs), taken, plants)


def _noise_facts(pilot: Pilot, names: Names, noise: NoiseSplit) -> dict[str, str]:
    d = len(names.states)
    sizes = np.sqrt(np.diag(noise.R[0])) * pilot.scaling.scale[:d]
    text = ", ".join(f"{name} {size:.3g}" for name, size in zip(names.states, sizes, strict=True))
    facts = {"Sensor noise (sd)": text}
    if noise.strain > 0.25 or not (pilot.form.white_sensors or d == 1):
        facts["Noise split"] = "sensors and plant not separable; costs use the nearest split"
    corrects = np.abs(noise.M[0, :d]).max() > 0
    return facts | {
        "Gain acts on": "the state as corrected by the newest reading"
        if corrects
        else "the state as predicted; the newest reading is all sensor noise",
    }
