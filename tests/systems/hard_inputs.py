"""Logs that mislead a fit, each with the plant that made it, and verdicts beside the truth."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import control
import numpy as np

import lqinfer as lq
from tests.systems.unexcited import SECOND_ORDER, compressed, driven, logged, regulated, sines
from tests.systems.working_plants import PAIR, S, default_fit, reactor, wood_and_berry

# Growth this slow doubles an error in 70,000 steps.
_DIVERGES_ABOVE = 1 + 1e-5
_GAINS = 1.1 ** np.arange(1, 50)


class Case(NamedTuple):
    logs: Callable  # of a seed
    truth: control.StateSpace  # from the actions to the readings, about the operating point


def sensed(A, B, d=1, feedthrough=0.0):
    """A controller reads before it acts, so it meets feedthrough in its next reading."""
    A = np.atleast_2d(A)
    plant = control.ss(A, B, np.eye(d, len(A)), 0, True)
    return plant + control.ss(0, 1, feedthrough, 0, True) if feedthrough else plant


def case_of(plant):
    return Case(plant.sample, sensed(plant.A, plant.B, plant.d, plant.feedthrough))


def _historian(seed):
    y, u = S.log(seed)
    return logged(compressed(y[:, 0], 0.3), u)


def _column():
    gains, poles = [12.8, -18.9, 6.6, -19.4], np.exp(-1 / np.array([16.7, 21, 10.9, 14.4]))
    paths = zip(gains, poles, (1, 3, 7, 3), strict=True)
    paths = [control.ss(control.tf(k * (1 - a), [1, -a] + [0] * n, True)) for k, a, n in paths]
    return np.kron(np.eye(2), [1, 1]) * control.append(*paths) * np.kron([[1], [1]], np.eye(2))


def _scaled(factor):
    def logs(seed):
        y, u = PAIR.log(seed)
        return logged(y * [1, factor], u)

    return Case(logs, np.diag([1, factor]) * case_of(PAIR).truth)


CASES = {
    "one set point": Case(lambda seed: logged(*regulated(seed), 0.01), case_of(S).truth),
    "one sine": Case(
        lambda seed: logged(*driven(seed, sines(0.3))), control.ss(control.tf(*SECOND_ORDER, True))
    ),
    **{f"feedthrough of {D}": case_of(S.but(noise=0.05, feedthrough=D)) for D in (-0.3, 0.1, 0.5)},
    "historian": Case(_historian, case_of(S).truth),
    "noisy sensor": case_of(S.but(A=0.3, noise=0.5, sensor=0.5)),
    "wandering load": case_of(S.but(sensor=0.05, load=0.05)),
    "unstable": case_of(S.but(A=1.1, sensor=0.05, pi=(1, 0.05), hold=100)),
    "reactor": Case(lambda seed: reactor(seed)[0], sensed(*reactor(0, rows=3)[1:])),
    "column": Case(lambda seed: wood_and_berry(seed)[0], _column()),
    "scales 1e8 apart": _scaled(1e8),
}


def diverges(truth, law):
    """`law` has the minus sign of the feedback inside it."""
    return np.abs(control.feedback(truth, law, sign=1).poles()).max() > _DIVERGES_ABOVE


def trials(case, seed, efforts=(1, 1e-3), horizon=None, model=None, n_replicas=399):
    """The settings, the verdict and whether the true loop diverges, for each controller made.

    An effort is the weight of an action over that of a reading, both in standard deviations. A
    plain controller is also tried with its gain raised in 10% steps, until the true loop diverges.
    """
    logs = case.logs(seed)
    y, u = (logs.to_frame()[list(names)] for names in (logs.state_names, logs.action_names))
    fixed = {"Q": np.diag(1 / y.var()), "x_target": y.mean().values, "u_target": u.mean().values}
    costs = [lq.QuadraticCost(R=np.diag(k / u.var()), horizon=horizon, **fixed) for k in efforts]
    try:
        fit = default_fit(logs, costs[0], model, n_replicas, seed)
    except lq.NotIdentifiedError:
        return
    for effort, cost in zip(efforts, costs, strict=True):
        est = fit if cost is costs[0] else fit.with_cost(cost)
        for integral, cautious in product((False, True), repeat=2):
            settings = {"integral": integral, "cautious": cautious, "receding": bool(horizon)}
            try:
                controller = est.controller(**settings)
            except ValueError:
                continue
            law, settings = controller.to_control(), {"effort": effort, **settings}
            yield settings, est.assess(controller).verdict, diverges(case.truth, law)
            gain = next((k for k in _GAINS if diverges(case.truth, k * law)), None)
            if gain and not cautious:
                raised = lq.LinearLaw(
                    law.A, law.B, gain * law.C, gain * law.D, offset=cost.u_target
                )
                yield settings | {"gain": gain}, est.assess(raised).verdict, True
