"""Actions that take effect at another step than the model assumes."""

from __future__ import annotations

import numpy as np
from scipy import special

from lqinfer.diagnostics.case import Case, Detection, counted
from lqinfer.diagnostics.regression import AuxiliaryRegression
from lqinfer.exceptions import Evidence
from lqinfer.models.gram import least_squares, misfit
from lqinfer.models.lag_search import LagFit
from lqinfer.support.finding_kinds import DEAD_TIME, SHIFTED_ACTIONS
from lqinfer.support.types import Array
from lqinfer.support.validation import listing

# The fall in the log of the variance when nine tenths of it is explained.
_NEARLY_EXACT = 2.3
# And when a fifth is, which is more than noisy sensors leave for an older row.
_MUCH = 0.2
_LEAST_NOISE = 1e-6


class ShiftedActions:
    """The action on a state's own row explains that state, and feedback is not the reason.

    Feedback also ties an action to the state beside it. But then the earlier action still has its
    effect, and the earlier state tells of the action only through the present one.
    """

    def examine(self, case: Case) -> Detection | None:
        detection = self._from_rows(case, case.layout.reach)
        # Lags that stand in for noisy sensors give the earlier actions an effect, and hide it.
        if not detection and case.layout.lags > 1 and not case.layout.delay:
            return self._from_rows(case, 1)
        return detection

    def _from_rows(self, case: Case, reach: int) -> Detection | None:
        layout, d, p = case.layout, case.d, case.p
        gram = case.past_products.sum(axis=0)
        # Without any noise, these tests would compare rounding errors.
        gram = gram + _LEAST_NOISE * np.diag(np.diag(gram))
        backs, c = range(2, reach + 2), len(layout.center)
        if (n := gram[0, 0] - 1 - c * len(backs)) < 20:
            return None
        states, own = layout.at(1, range(d)), layout.at(1, range(d, d + p))
        past_states, past_actions, given = (
            np.concatenate([layout.at(back, columns) for back in backs])
            for columns in (range(d), range(d, d + p), range(d + p, c))
        )
        given = np.append(0, given)

        def gain(targets: Array, added: Array, *others: Array) -> tuple[float, float]:
            """The likelihood ratio for adding columns, and its p-value."""
            base = np.concatenate([given, *others])
            fall = misfit(gram, base, targets) - misfit(gram, np.append(base, added), targets)
            ratio = max(n * float(fall), 0.0)
            return ratio, special.chdtrc(len(added) * len(targets), ratio)

        beside, chance = gain(states, own, past_states, past_actions)
        if chance > 1e-5:
            return None
        before, chance_before = gain(states, past_actions, past_states, own)
        if before > beside:
            return None
        foreseen, chance_foreseen = gain(own, past_states, past_actions)
        feedback = chance_foreseen < 1e-3
        agreement = _agreement(gram, np.r_[past_actions, given, past_states], own, states)
        if chance_before > 1e-3 or before < 0.002 * beside:
            shifted = gain(own, past_states, states, past_actions)[1] < 1e-3
            # A controller with memory and hardly any exploration, read backward, looks the same.
            if feedback and not agreement and beside > _NEARLY_EXACT * n:
                shifted &= gain(own, past_actions, past_states)[1] > 0.01
            if shifted and not agreement:
                oldest = layout.at(reach + 2, range(c))
                # But its law reaches further back, while a plant that forgets its actions does not.
                memory = gain(states, oldest, own, past_states, past_actions)[0]
                # And a true effect that takes two steps to show goes against the feedback.
                later = np.r_[past_actions[p:], oldest[d : d + p], past_actions[:p], oldest[:d]]
                agreement = _agreement(gram, np.r_[later, given, past_states], own, states, 4)
                shifted = memory < _MUCH * n
        else:
            shifted = not feedback and foreseen < 0.05 * beside
            # Under plain feedback, the past says no more of an action than the state beside it.
            shifted &= gain(own, np.append(past_states, past_actions), states)[1] < 1e-3
            # Without exploration the past actions hold all that the past states could tell.
            shifted &= bool(agreement) or beside < _NEARLY_EXACT * n
            shifted &= not _undone(gram, np.r_[own, past_actions, given, past_states], p, states)
        if not shifted or agreement < 0:
            return None
        problem = (
            f"Each action seems to stand on the row that it led to: {listing(case.names.actions)} "
            "explains the step into its own row, not the step out of it, and feedback does not "
            "account for that."
        )
        advice = (
            "Read the log with action_shift=1 (--action-shift 1). If the rows are right and a "
            "controller ran, log with more exploration."
        )
        evidence = _effects(case, 0, [-1])
        return Detection(SHIFTED_ACTIONS(problem, advice, evidence))


class DeadTime:
    """An older action explains the next state better than the one that the model uses."""

    def examine(self, case: Case) -> Detection | None:
        if not (case.doubtful or case.own is None):
            return None
        search, delay = case.sample.search, case.structure.delay or 0
        lags = case.structure.lags or 1
        if search.n < 30 or lags > search.most_lags or lags + delay > search.window:
            return None
        best = search.best(lags, delay)
        late = [j for j, found in enumerate(best.delays) if found != delay]
        if not late:
            return None
        absorbed = False
        if case.structure.lags:
            # A slow plant's hidden state can pass for a short wait, but explains far more.
            fitted = float(search.misfit(lags, np.full(case.p, delay)))
            waited = search.with_lags(lags, delay)
            if waited.delays != best.delays or fitted - waited.misfit < 0.7 * (
                fitted - best.misfit
            ):
                return None
        elif best.lags > 1 and not _beats_model(case, best):
            # An action that works through a hidden state takes one step longer without any wait.
            if case.residuals is None or min(best.delays) < delay + 2:
                return None
            absorbed = True
        names = case.names.actions
        waits = ", ".join(f"{names[j]!r} {counted(best.delays[j], 'step')}" for j in late)
        problem = (
            f"The plant has {'less ' * (max(best.delays) < delay)}dead time: the delay before an "
            f"action takes effect is, for {waits}, and the model assumes {delay or 'none'}."
        )
        problem += " It has made up for that with further states." * absorbed
        shortest = min(best.delays)
        model = "LeastSquares" if best.lags <= (case.structure.lags or 0) else "HiddenState"
        if shortest == max(best.delays):
            more = f"lags={lags}, " * (model == "LeastSquares" and lags > 1)
            flag = "--hidden-state " * (model == "HiddenState")
            advice = f"Refit with {model}({more}delay={shortest}) ({flag}--delay {shortest})."
        else:
            cover = max(best.delays) - shortest + best.lags
            advice = (
                f"Refit with LeastSquares(lags={cover}, delay={shortest}) (--lags {cover} --delay "
                f"{shortest}), which spans every action's delay."
            )
        evidence = _effects(case, late[0], [best.delays[late[0]]])
        finding = DEAD_TIME(problem, advice, evidence)
        return Detection(finding, absorbed=absorbed)


def _agreement(
    gram: Array, regressors: Array, beside: Array, states: Array, clear: float = 3
) -> float:
    """1 if the actions beside the states go with the first regressors' effect, -1 if against it.

    A misplaced action goes with it, and feedback against. 0 says that the effect is unclear.
    """
    fit, p = AuxiliaryRegression(gram[None], regressors, states), len(beside)
    effects = fit.slopes[:p]
    agreement = np.sum(effects @ fit.precision * fit.left[beside[:, None], states])
    return float(np.sign(agreement) * ((np.abs(effects) / fit.errors[:p]).max() > clear))


def _undone(gram: Array, regressors: Array, p: int, states: Array) -> bool:
    """Whether the second p regressors take back some of the effect of the first p.

    It is then the action's change that goes with the state, as when a controller moves its last
    action in answer to news. Behind a noisy sensor, a misplaced action's effect carries on.
    """
    fit = AuxiliaryRegression(gram[None], regressors, states)
    first, second = fit.slopes[:p], fit.slopes[p : 2 * p]
    weighted = first @ fit.precision / fit.inverse.diagonal()[:p, None]
    return bool(np.sum(weighted * second) < 0)


def _beats_model(case: Case, best: LagFit) -> bool:
    """Whether the regression forecasts clearly better than a model that may have absorbed it."""
    search = case.sample.search
    if case.residuals is None:
        return False
    errors = case.residuals.values[case.residuals.stage >= search.window - 1]
    if len(errors) < 30:
        return False
    errors = errors / case.layout.scale[: case.d]
    theirs = np.linalg.slogdet(errors.T @ errors * search.n / len(errors))[1]
    size = case.d * (1 + best.lags * len(case.layout.center))
    return bool(theirs - best.misfit > 0.1 + (30 + 2 * size) / min(search.n, len(errors)))


def _effects(case: Case, action: int, blamed: list[int]) -> Evidence:
    """How an action that is logged some rows earlier moves the state that it moves most."""
    sample, d = case.sample, case.d
    longest = min(sample.search.window, max(*blamed, 2) + 4)
    waits = np.arange(min(*blamed, 0), longest)
    ends = np.flatnonzero(sample.depth >= longest)
    actions = sample.z[ends[:, None] - 1 - waits, d + action]
    others = np.delete(sample.z[ends - 1], d + action, axis=1)
    known = ~np.isnan(actions).any(axis=1)
    table = np.column_stack([actions, others, np.ones(len(ends))])[known]
    slopes = least_squares(table, sample.z[ends[known], :d])[: len(waits)]
    j = int(np.abs(slopes[np.isin(waits, blamed)]).max(axis=0).argmax())
    return Evidence(
        f"When {case.names.actions[action]} takes effect",
        "delay, in steps (-1: the action on the next state's own row)",
        f"effect on {case.names.states[j]}",
        waits,
        slopes[:, j] * case.layout.scale[j] / case.layout.scale[d + action],
        marked=np.isin(waits, blamed),
        expected=np.zeros(len(waits)),
        joined=True,
    )
