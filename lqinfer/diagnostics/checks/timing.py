"""Actions that take effect at another step than the model assumes."""

from __future__ import annotations

from itertools import product

import numpy as np
from scipy import special

from lqinfer.diagnostics.case import Case, Detection, counted
from lqinfer.diagnostics.regression import AuxiliaryRegression
from lqinfer.exceptions import Evidence
from lqinfer.models.gram import least_squares, misfit, ridged
from lqinfer.models.lag_search import LagFit
from lqinfer.support.finding_kinds import DEAD_TIME, SHIFTED_ACTIONS
from lqinfer.support.types import Array
from lqinfer.support.validation import listing

_ALPHA_STEPS, _ALPHA_LATE = 0.001, 0.003
# Without any noise, the accounts of a log would differ by rounding errors.
_LEAST_NOISE = 1e-6
# Of a slope, in logs of the number of rows. Three times Schwarz's, so that the slight slopes which
# stand in for sensor noise cannot outweigh a whole slope that one account needs and the other not.
_PRICE = 3
_MOST_LAGS = 3


class ShiftedActions:
    """The log has a shorter account if each action led to the readings on its own row.

    Feedback ties an action to those readings too, and with enough lags either account fits any
    log. So each is a regression for the plant and one for the controller, with the fewest lags that
    will do, and the two are compared by an information criterion. A model with feedthrough has
    weighed this already.

    Blurred rows cannot show it. A slip of one logged row is under half of their step, while the
    next mean of a smooth action tells how it moved within this step, and so explains that too.
    """

    def examine(self, case: Case) -> Detection | None:
        if case.blurred or (case.plants and case.plants.feedthrough is not None):
            return None
        # Halfway between a tie and a whole slope saved.
        if not (_follows_steps(case) and _shifted_lead(case) > 0.5):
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


def _follows_steps(case: Case) -> bool:
    """Whether actions go with their own row's readings and, given those, with the ones before.

    An action that led to its row goes with the step into it. Plain feedback goes with the row only.
    """
    layout, d, gram = case.layout, case.d, ridged(case.past_products.sum(axis=0), _LEAST_NOISE)
    now, before = (layout.at(back, range(d)) for back in (1, 2))
    actions = layout.at(1, range(d, d + case.p))
    given = np.append(0, layout.at(2, range(d, len(layout.center))))
    if (df := gram[0, 0] - len(given) - 2 * d) < 20:
        return False
    either = misfit(gram, np.array([np.append(given, now), np.append(given, before)]), actions)
    fall = either.min() - misfit(gram, np.r_[given, now, before], actions)
    return bool(special.chdtrc(d * case.p, df * fall) < _ALPHA_STEPS)


def _shifted_lead(case: Case) -> float:
    """How much shorter the account with shifted actions is than that of a sound log, in slopes."""
    z, depth, d, p = case.sample.z, case.sample.depth, case.d, case.p
    lags = min(_MOST_LAGS, int(np.median(depth[depth > 0]) + 1) // 2 or 1)
    now = np.flatnonzero(depth > lags) - 1
    # What a controller with integral action holds: the readings so far, and their number.
    sums = np.cumsum(np.column_stack([np.nan_to_num(z[:, :d]), np.ones(len(z))]), axis=0)
    held = sums[now - 1] - sums[now - depth[now]]
    table = np.column_stack([np.ones(len(now)), *(z[now - back] for back in range(lags + 1)), held])
    if (df := len(now) - table.shape[1]) < 20:
        return 0.0
    gram, price = ridged(table.T @ table, _LEAST_NOISE), _PRICE * np.log(df)
    rows, integral = np.split(np.arange(1, len(gram)), [z.shape[1] * (lags + 1)])
    y, u, w = np.split(rows.reshape(lags + 1, -1), [d, d + p], axis=1)

    def length(target: Array, *choices: list[Array], lasting: bool = False) -> float:
        """The least criterion, with one set of regressors from each list of choices."""
        picks = list(product(*choices))
        taken = np.zeros((len(picks), len(gram)), dtype=bool)
        taken[:, w[1:].ravel()] = taken[:, 0] = True
        for own, pick in zip(taken, picks, strict=True):
            own[np.concatenate(pick)] = True
        both, cross = taken[:, None] & taken[..., None], gram[:, target] * taken[..., None]
        slopes = np.linalg.solve(np.where(both, gram, np.eye(len(gram))), cross)
        left = gram[target[:, None], target] - cross.mT @ slopes
        lengths = df * np.linalg.slogdet(left)[1] + price * len(target) * taken.sum(axis=1)
        if lasting:
            later = slopes[:, u[1:]].sum(axis=1) @ np.linalg.inv(left)
            lengths = lengths[(slopes[:, u[0]] * later).sum(axis=(1, 2)) >= 0]
        return float(lengths.min(initial=np.inf))

    def nested(columns: Array, fewest: int) -> list[Array]:
        return [columns[:count].ravel() for count in range(fewest, len(columns) + 1)]

    memory = nested(u[1:], 0), [integral[:0], integral]
    sound = length(y[0], nested(y[1:], 1), nested(u[1:], 1)) + length(u[0], nested(y, 0), *memory)
    # A misplaced action that is held looks like feedback that pushes the way the plant is going.
    # Controllers seldom do, so that costs a slope more, where the last action's effect is clear.
    past = np.r_[u[1:].ravel(), y[1:].ravel(), w[1:].ravel(), 0]
    fit = AuxiliaryRegression(gram[None], past, y[0])
    along = np.sum(fit.slopes[:p] @ fit.precision * fit.left[u[0, :, None], y[0]]) > 0
    clear = df * (misfit(gram, past[p:], y[0]) - misfit(gram, past, y[0])) > 2 * price * d * p
    sound += price * bool(along and clear)
    # A controller, read backward, is a plant that takes each effect back in the next rows.
    plant = length(y[0], nested(y[1:], 1), nested(u, 1), lasting=True)
    return float((sound - plant - length(u[0], nested(y[1:], 0), *memory)) / price)


class DeadTime:
    """An older action explains the next state better than the one that the model uses."""

    def examine(self, case: Case) -> Detection | None:
        if not (case.doubtful if case.own else case.innovations):
            return None
        search, delay = case.sample.search, case.structure.delay or 0
        lags = case.structure.lags or 1
        if search.n < 30 or lags > search.most_lags or lags + delay > search.window:
            return None
        best, absorbed = search.best(lags, delay), False
        if case.structure.lags:
            waited = search.with_lags(lags, delay)
            fitted = float(search.misfit(lags, np.full(case.p, delay)))
            further = (best.lags - lags) * case.d * len(case.layout.center)
            if search.n * (waited.misfit - best.misfit) <= further * np.log(search.n):
                best = waited
            # A slow plant's hidden state can pass for a short wait, but explains far more.
            if waited.delays != best.delays or fitted - waited.misfit < 0.7 * (
                fitted - best.misfit
            ):
                return None
        if not (late := [j for j, found in enumerate(best.delays) if found != delay]):
            return None
        if not (case.structure.lags or (late := _unheeded(case, best, late))):
            # An action that works through a hidden state takes one step longer without any wait.
            assert case.plants
            spare = case.plants.n_states - len(case.plants.drift_states) - case.d
            if not delay + 2 <= min(best.delays) <= spare:
                return None
            late, absorbed = list(range(case.p)), True
        names = case.names.actions
        waits = ", ".join(f"{names[j]!r} {counted(best.delays[j], 'step')}" for j in late)
        problem = (
            f"The plant has {'less ' * (max(best.delays) < delay)}dead time: the delay before an "
            f"action takes effect is, for {waits}, and the model assumes {delay or 'none'}."
        )
        problem += " It has made up for that with further states." * absorbed
        model = "LeastSquares" if best.lags <= (case.structure.lags or 0) else "HiddenState"
        more = f"lags={lags}, " * (model == "LeastSquares" and lags > 1)
        flag, same = "--hidden-state " * (model == "HiddenState"), len(set(best.delays)) == 1
        setting = best.delays[0] if same else list(best.delays)
        option = setting if same else ",".join(map(str, best.delays))
        advice = f"Refit with {model}({more}delay={setting}) ({flag}--delay {option})."
        evidence = _effects(case, late[0], [best.delays[late[0]]])
        finding = DEAD_TIME(problem, advice, evidence)
        return Detection(finding, 0.0 if absorbed else np.inf)


def _unheeded(case: Case, best: LagFit, actions: list[int]) -> list[int]:
    """Those of the actions that explain the model's innovations, at the delays that were found."""
    own, d = case.innovations, case.d
    assert own
    limit = -special.ndtri(_ALPHA_LATE / (2 * case.sample.search.window * case.p * d * case.looks))

    def explains(j: int) -> bool:
        action = own.earlier(1 + best.delays[j], own.z)[:, d + j]
        features = (action[:, None] * own.used)[..., None] * np.eye(d)
        return bool(np.abs(own.scores(features)).max() > limit)

    return [j for j in actions if explains(j)]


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
