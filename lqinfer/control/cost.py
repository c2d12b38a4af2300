"""The quadratic cost."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from lqinfer.control.stages import StageCosts
from lqinfer.control.tolerances import weights_of
from lqinfer.support.labels import PositionalArguments, plain_name
from lqinfer.support.storable import FORMS_BY_KIND, storable
from lqinfer.support.types import Array
from lqinfer.support.validation import (
    flag,
    listing,
    matrices,
    positive,
    real_array,
    semidefinite,
    shaped,
    symmetric,
    whole_number,
)

Tolerances = ArrayLike | Mapping[str, float]
# The arguments over the states, and over the actions.
_SIDES = (("Q", "Q_terminal", "x_target"), ("R", "R_move", "u_target"))


@storable(
    "quadratic_cost",
    "Q",
    "R",
    "horizon",
    "Q_terminal",
    "N",
    "discount",
    "x_target",
    "u_target",
    "indefinite",
    "R_move",
)
class QuadraticCost(PositionalArguments):
    """The cost sum_t discount^t (x'Qx + u'Ru + 2 x'Nu) + discount^T x'Q_terminal x.

    Here x and u are measured from their targets.

    Parameters
    ----------
    Q, R : number or array
        Weights on the state (d, d) and the action (p, p), or one matrix per stage. Both are
        positive semidefinite; R may be singular wherever R + B'PB is invertible. A number weighs
        every logged state, or every action, alike.
    horizon : int or None
        The number of decisions T. None asks for the stationary gain.
    Q_terminal : array (d, d), optional
        Weight on the last state. Defaults to Q, if that is a single matrix.
    N : array (d, p), optional
        Cross term, or one per stage.
    discount : float in (0, 1]
    x_target, u_target : array, optional
        Set points: (d,) or (T + 1, d), and (p,) or (T, p).
    R_move : array (p, p), optional
        Weight on u[t] - u[t-1], or one per stage. The last action then joins the state, unless the
        model has it there already; before the first step it is taken to be at its target.
    indefinite : bool
        Admit weights that are not semidefinite, as in -signal x position. The problem is then
        refused only if it has no minimum, that is, if R + B'PB is not positive at some stage.

    See Also
    --------
    QuadraticCost.from_tolerances : The weights from the errors and moves that you would accept.
    LearnedCost : A cost that is fitted to logged costs.

    Examples
    --------
    >>> QuadraticCost(Q=np.eye(2), R=0.01, horizon=20)
    QuadraticCost(2 states, 1 actions, horizon=20)
    """

    def __init__(
        self,
        *,
        Q: ArrayLike,
        R: ArrayLike,
        horizon: int | None,
        Q_terminal: ArrayLike | None = None,
        N: ArrayLike | None = None,
        discount: float = 1.0,
        x_target: ArrayLike | None = None,
        u_target: ArrayLike | None = None,
        R_move: ArrayLike | None = None,
        indefinite: bool = False,
    ) -> None:
        self.indefinite = flag(indefinite, "indefinite")
        self.horizon = None if horizon is None else whole_number(horizon, "horizon")
        self.discount = positive(discount, "discount")
        if self.discount > 1:
            raise ValueError(f"discount must lie in (0, 1]; got {discount!r}")
        # A number is a multiple of the identity, whose size other arguments or the data give.
        self._numbers = tuple(name for name, value in (("Q", Q), ("R", R)) if _is_number(value))
        # Labels that pick their columns from the data, where others must follow the data's order.
        self._by_name: tuple[tuple[str, ...], ...] = ((), ())
        cross = _shape(N)[-2:] if len(_shape(N)) > 1 else ()
        d = max((1, *_shape(x_target)[-1:], *_shape(Q_terminal)[-1:], *cross[:1]))
        p = max((1, *_shape(u_target)[-1:], *_shape(R_move)[-1:], *cross[1:]))
        self.Q = self._weight(self._staged(_times_identity(Q, "Q", d), "Q"), "Q")
        self.R = self._weight(self._staged(_times_identity(R, "R", p), "R"), "R")
        self.R_move = None if R_move is None else self._move_weight(R_move)
        self.Q_terminal = self._terminal(Q_terminal)
        self.N = None if N is None else self._cross_term(N)
        self.x_target = self._target(x_target, "x_target", self.n_states, extra=1)
        self.u_target = self._target(u_target, "u_target", self.n_actions, extra=0)
        self._keep_labels(
            Q=(Q, "xx"),
            R=(R, "uu"),
            R_move=(R_move, "uu"),
            Q_terminal=(Q_terminal, "xx"),
            N=(N, "xu"),
            x_target=(x_target, "x"),
            u_target=(u_target, "u"),
        )

    @classmethod
    def from_tolerances(
        cls,
        readings: Tolerances,
        actions: Tolerances | None = None,
        moves: Tolerances | None = None,
        *,
        horizon: int | None = None,
        Q_terminal: ArrayLike | None = None,
        N: ArrayLike | None = None,
        discount: float = 1.0,
        x_target: Tolerances | None = None,
        u_target: Tolerances | None = None,
        indefinite: bool = False,
    ) -> QuadraticCost:
        """The cost in which each error, action and move that you would just accept costs 1.

        Each weight is one over the square of its tolerance, which is Bryson's rule. A tolerance is
        one number for all, a sequence in the logs' order, or a mapping by name in any order. What
        is left out of a mapping, or given as inf, costs nothing.

        Parameters
        ----------
        readings : number, sequence or mapping
            The distance of a reading from its target, in the reading's units.
        actions : number, sequence or mapping, optional
            The distance of an action from `u_target`. This trades an offset for effort, so leave
            it out unless the level of the action is itself a cost.
        moves : number, sequence or mapping, optional
            The change of an action in one step. A smaller one gives a calmer controller.
        horizon, Q_terminal, N, discount, x_target, u_target, indefinite
            As in `QuadraticCost`. The horizon is None unless given, and targets may be by name.

        Returns
        -------
        QuadraticCost

        See Also
        --------
        QuadraticCost : From weights.

        Examples
        --------
        >>> cost = QuadraticCost.from_tolerances(readings=0.5, moves=5, x_target=50)
        >>> cost.Q, cost.R_move
        (array([[4.]]), array([[0.04]]))
        """
        on_x, x_target = weights_of({"readings": readings}, "x_target", x_target)
        on_u, u_target = weights_of({"actions": actions, "moves": moves}, "u_target", u_target)
        if not np.any(on_x.get("readings", 0)):
            raise ValueError(f"readings must give a reading a finite tolerance; got {readings!r}")
        cost = cls(
            Q=on_x["readings"],
            R=on_u.get("actions", 0.0),
            R_move=on_u.get("moves"),
            horizon=horizon,
            Q_terminal=Q_terminal,
            N=N,
            discount=discount,
            x_target=cast(ArrayLike | None, x_target),
            u_target=cast(ArrayLike | None, u_target),
            indefinite=indefinite,
        )
        # A matrix that goes by position ties the names to the data's order.
        if N is None and _is_number(0 if Q_terminal is None else Q_terminal):
            cost._by_name = tuple(cost._names_on(side) for side in _SIDES)
        return cost

    @property
    def n_states(self) -> int:
        return int(self.Q.shape[-1])

    @property
    def n_actions(self) -> int:
        return int(self.R.shape[-1])

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments, as scikit-learn expects them.

        Parameters
        ----------
        deep : bool
            Unused.

        Returns
        -------
        dict

        Examples
        --------
        >>> cost = QuadraticCost(Q=1, R=1, horizon=5)
        >>> cost.get_params()["horizon"]
        5
        """
        return {name: getattr(self, name) for name in FORMS_BY_KIND[QuadraticCost].fields}

    def set_params(self, **params: Any) -> QuadraticCost:
        """Change arguments in place. A refused change leaves the cost as it was.

        Parameters
        ----------
        **params

        Returns
        -------
        QuadraticCost

        Examples
        --------
        >>> cost = QuadraticCost(Q=1, R=1, horizon=5)
        >>> cost.set_params(horizon=9).horizon
        9
        """
        if unknown := sorted(set(params) - set(self.get_params())):
            raise ValueError(f"QuadraticCost has no parameter {unknown[0]!r}")
        numbers = {name: getattr(self, name)[0, 0] for name in self._numbers}
        changed = QuadraticCost(**{**self.get_params(), **numbers, **params})
        changed._labels |= {name: kept for name, kept in self._labels.items() if name not in params}
        changed._by_name = tuple(
            () if "N" in params or any(not _is_number(params.get(k, 0)) for k in side) else names
            for side, names in zip(_SIDES, self._by_name, strict=True)
        )
        vars(self).update(vars(changed))
        return self

    def __sklearn_clone__(self) -> QuadraticCost:
        return copy.deepcopy(self)

    def __repr__(self) -> str:
        discount = f", discount={self.discount:g}" if self.discount < 1 else ""
        size = f"{self.n_states} states, {self.n_actions} actions"
        return f"QuadraticCost({size}, horizon={self.horizon}{discount})"

    def _sized(self, d: int, p: int) -> QuadraticCost:
        """For d logged states and p actions, where only numbers were given for them."""
        resized: dict[str, object] = {}
        for names, size in zip(_SIDES, (d, p), strict=True):
            given = {name: value for name in names if (value := getattr(self, name)) is not None}
            if names[0] in self._numbers and size > 1 and all(v.size == 1 for v in given.values()):
                resized |= {name: value.item() for name, value in given.items()}
                resized[names[0]] = given[names[0]].item() * np.eye(size)
        return copy.copy(self).set_params(**resized) if resized and self.N is None else self

    def _for_columns(self, states: Sequence[str], actions: Sequence[str]) -> QuadraticCost:
        """For these logged states and actions, where numbers or names were given for them."""
        spread: dict[str, object] = {}
        for side, own, columns in zip(_SIDES, self._by_name, (states, actions), strict=True):
            if not own or own == tuple(columns):
                continue
            pick = np.eye(len(columns))[[_place(name, columns) for name in own]]
            for name in side:
                if (value := getattr(self, name)) is None:
                    continue
                is_target = name.endswith("target")
                if not self._names_on([name]) and name != "Q_terminal":
                    # One number, which holds for the columns that were not named too.
                    unit = np.ones(len(columns)) if is_target else np.eye(len(columns))
                    spread[name] = value.flat[0] * unit
                else:
                    spread[name] = value @ pick if is_target else pick.T @ value @ pick
            target = side[-1]
            weighs_all = side[0] in self._numbers and getattr(self, side[0]).any()
            lacking = [c for k, c in enumerate(columns) if not pick[:, k].any()]
            if lacking and self._names_on([target]) and weighs_all:
                raise ValueError(f"{target} has no value for {lacking[0]!r}")
        cost = copy.copy(self).set_params(**spread) if spread else self
        return cost._sized(len(states), len(actions))

    def _names_on(self, arguments: Sequence[str]) -> tuple[str, ...]:
        axes = [axis for name in arguments for axis in self._labels[name][0] if axis]
        return tuple(axes[-1]) if axes else ()

    def _stored(self) -> dict[str, object]:
        named = {"by_name": self._by_name} if any(self._by_name) else {}
        return super()._stored() | {"numbers": self._numbers} | named

    @classmethod
    def _from_stored(cls, labels: Any = None, **fields: Any) -> Self:
        numbers, by_name = fields.pop("numbers", ()), fields.pop("by_name", ((), ()))
        cost = super()._from_stored(labels, **fields)
        cost._numbers, cost._by_name = numbers, by_name
        return cost

    def _weight(self, array: Array, name: str) -> Array:
        if self.indefinite:
            return symmetric(array, name)
        return semidefinite(array, name, advice=". If that is meant, pass indefinite=True")

    def _staged(self, value: ArrayLike, name: str) -> Array:
        array = matrices(value, name)
        if array.ndim == 3 and len(array) != self.horizon:
            raise ValueError(f"{name} has {len(array)} stages, but horizon is {self.horizon}")
        return array

    def _move_weight(self, value: ArrayLike) -> Array:
        weight, p = self._staged(value, "R_move"), self.n_actions
        if np.ndim(value) == 0:
            weight = weight * np.eye(p)
        if weight.shape[-2:] != (p, p):
            raise ValueError(f"R_move must be a number or {(p, p)}, like R; not {weight.shape}")
        return semidefinite(weight, "R_move")

    def _terminal(self, value: ArrayLike | None) -> Array | None:
        if value is None:
            if self.Q.ndim == 3:
                raise ValueError("Q_terminal is required when Q is given per stage")
            return None
        if self.horizon is None:
            raise ValueError("Q_terminal has no meaning when horizon is None")
        terminal = matrices(_times_identity(value, "Q_terminal", self.n_states), "Q_terminal")
        if terminal.shape != self.Q.shape[-2:]:
            raise ValueError(f"Q_terminal must be {self.Q.shape[-2:]}, not {terminal.shape}")
        return self._weight(terminal, "Q_terminal")

    def _cross_term(self, value: ArrayLike) -> Array:
        N = self._staged(value, "N")
        d, p = self.n_states, self.n_actions
        if N.shape[-2:] != (d, p):
            raise ValueError(f"N must be states by actions, {(d, p)}, not {N.shape[-2:]}")
        stages = np.broadcast_shapes(self.Q.shape[:-2], self.R.shape[:-2], N.shape[:-2])
        joint = np.empty((*stages, d + p, d + p))
        joint[..., :d, :d], joint[..., d:, d:] = self.Q, self.R
        joint[..., :d, d:], joint[..., d:, :d] = N, N.mT
        self._weight(joint, "with the cross term N, [[Q, N], [N', R]]")
        return N

    def _target(self, value: ArrayLike | None, name: str, size: int, extra: int) -> Array | None:
        if value is None:
            return None
        if self.horizon is not None and np.ndim(value) == 2:
            return shaped(value, name, (self.horizon + extra, size))
        return shaped(value, name, (size,))


def _place(name: str, columns: Sequence[str]) -> int:
    alike = [k for k, column in enumerate(columns) if plain_name(column) == plain_name(name)]
    if name not in columns and len(alike) != 1:
        raise ValueError(f"the cost names {name!r}, but the logs have {listing(columns)}")
    return columns.index(name) if name in columns else alike[0]


def _shape(value: ArrayLike | None) -> tuple[int, ...]:
    return np.asarray(value, dtype=object).shape


def _is_number(value: ArrayLike) -> bool:
    return not _shape(value)


def _times_identity(value: ArrayLike, name: str, size: int) -> ArrayLike:
    return real_array(value, name) * np.eye(size) if _is_number(value) else value


def require_cost(cost: object) -> None:
    if not isinstance(cost, QuadraticCost):
        raise ValueError(f"cost must be a QuadraticCost, not {type(cost).__name__}")


def stage_costs(cost: QuadraticCost) -> StageCosts:
    """For a plant that does not remember its last action."""
    stages = level_costs(cost)
    if cost.R_move is not None:
        raise ValueError(
            "R_move is for a model fitted to logs, solve_riccati and policy_cost. Here, add the "
            "last action to the state, and weigh its change through Q, R and N"
        )
    return stages


def level_costs(cost: QuadraticCost) -> StageCosts:
    """All but R_move."""
    require_cost(cost)
    d, p = cost.n_states, cost.n_actions

    def stages(array: Array | None, *shape: int) -> Array:
        return np.zeros((1, *shape)) if array is None else array.reshape(-1, *shape).copy()

    return StageCosts(
        Q=stages(cost.Q, d, d),
        R=stages(cost.R, p, p),
        N=stages(cost.N, d, p),
        terminal=(cost.Q if cost.Q_terminal is None else cost.Q_terminal).copy(),
        x_target=stages(cost.x_target, d),
        u_target=stages(cost.u_target, p),
        discount=cost.discount,
        horizon=cost.horizon,
        indefinite=cost.indefinite,
    )
