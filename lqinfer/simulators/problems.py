"""Ready-made problems."""

from __future__ import annotations

from typing import Any

import numpy as np

from lqinfer.control.cost import QuadraticCost
from lqinfer.control.dynamics import LinearDynamics
from lqinfer.simulators.lq import LQSimulator


def benchmark_system(*, horizon: int | None = 10, noise: Any = "gaussian") -> LQSimulator:
    """The system of Pan et al., with four states and two actions.

    Their Q is asymmetric in one entry; this is its symmetric part. Logs use
    u = -0.1 sum(x) + N(0, I).

    Parameters
    ----------
    horizon : int or None
    noise
        As in `LQSimulator`.

    Returns
    -------
    LQSimulator

    See Also
    --------
    optimal_liquidation, LQSimulator

    References
    ----------
    Pan, Lu, Wang, Li, Jiang and Kong. Toward optimal statistical inference in noisy linear
    quadratic reinforcement learning over a finite horizon.

    Examples
    --------
    >>> system = benchmark_system()
    >>> round(system.expected_cost(system.optimal_gain), 4)
    182.7214
    """
    A = [[0.5, 0.05, 0.1, 0.2], [0, 0.2, 0.3, 0.1], [0.06, 0.1, 0.2, 0.4], [0.05, 0.2, 0.15, 0.1]]
    B = [[-0.05, -0.01], [-0.005, -0.01], [-1, -0.01], [-0.01, 0.9]]
    Q = [
        [1, 0.2, -0.0275, 0.015],
        [0.2, 1.1, 0.15, 0],
        [-0.0275, 0.15, 0.9, -0.08],
        [0.015, 0, -0.08, 0.88],
    ]
    return LQSimulator(
        LinearDynamics(A, B),
        QuadraticCost(Q=Q, R=[[0.4, -0.25], [-0.25, 0.7]], horizon=horizon),
        noise_cov=[0.1, 0.5, 0.2, 0.3],
        initial_mean=[5, 2, 8, 5],
        initial_cov=[0.1, 0.3, 1, 0.5],
        noise=noise,
        logging_gain=0.1,
    )


def optimal_liquidation(
    *,
    horizon: int = 10,
    temporary_impact: float = 1.03e-5,
    permanent_impact: float = 7.27e-6,
    volatility: float = 0.107,
    risk_aversion: float = 5e-6,
    price_weight: float = 1e-8,
    price: float = 200.0,
    shares: float = 500.0,
    impact_spread: float = 0.0,
) -> LQSimulator:
    """Selling `shares` over `horizon` trades, in the Almgren-Chriss model.

    The states are the price and the inventory, and the action is the number of shares sold. What
    remains at the end is sold at once. Impacts, volatility and weights default to those of
    Hambly, Xu and Yang (arXiv:2011.10300) for AAPL. Every episode starts at the same price, and
    the inventory's equation has no noise. Logs sell a tenth of the inventory, give or take 5% of
    `shares`.

    Parameters
    ----------
    horizon : int
    temporary_impact, permanent_impact : float
        How far each share sold moves the price of that trade, and of all later ones.
    volatility : float
        The standard deviation of the price's step.
    risk_aversion, price_weight : float
        Weights on the variance of the holding's value, and on the squared price.
    price, shares : float
        At the start.
    impact_spread : float
        The standard deviation of each trade's permanent impact, as a share of its mean.

    Returns
    -------
    LQSimulator

    See Also
    --------
    benchmark_system, LQSimulator

    References
    ----------
    Hambly, Xu and Yang (2021). Policy gradient methods for the noisy linear quadratic regulator
    over a finite horizon. SIAM Journal on Control and Optimization 59(5).

    Examples
    --------
    >>> optimal_liquidation().state_names
    ('price', 'inventory')
    """
    trade = temporary_impact - permanent_impact / 2
    risk = risk_aversion * volatility**2
    cost = QuadraticCost(
        Q=np.diag([price_weight, risk]),
        R=trade,
        horizon=horizon,
        Q_terminal=np.diag([price_weight, trade + risk]),
    )
    return LQSimulator(
        LinearDynamics(np.eye(2), [[-permanent_impact], [-1.0]]),
        cost,
        noise_cov=[volatility**2, 0.0],
        initial_mean=[price, shares],
        initial_cov=[0.0, 1.0],
        logging_gain=[[0.0, -0.1]],
        exploration=0.05 * shares,
        state_names=["price", "inventory"],
        action_names=["sold"],
        B_spread=[[impact_spread * permanent_impact], [0.0]],
        per="step",
    )
