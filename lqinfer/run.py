"""One fit or stream: the settings that it began with, its state, and what that comes to."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

from lqinfer.bootstrap.scheme import Bootstrap
from lqinfer.inference.anytime import NEVER_SETTLES, Anytime
from lqinfer.inference.intervals import interval_method
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.oracles.logs.certainty_equivalence import LogState
from lqinfer.oracles.protocol import Iteration, Oracle
from lqinfer.storage.lineage import Lineage
from lqinfer.storage.settings import changed_part, described
from lqinfer.support.once import WarningsGiven

_BOOTSTRAP = ("weights", "n_replicas", "correction", "history")
# The estimator's parameters that shape the replicas, and so cannot change within a stream.
STATISTICAL = ("oracle", "random_state", *_BOOTSTRAP, *Iteration._fields)


class Run:
    def __init__(self, settings: Mapping[str, Any], seed: int, state: object = None) -> None:
        method = interval_method(settings.get("interval", "quantile"))
        self.plan = method._plan if isinstance(method, Anytime) else None
        # A plan holds only if it is not changed after a look at the data.
        fixed = (*STATISTICAL, "interval") if isinstance(method, Anytime) else STATISTICAL
        self.settings = own = copy.deepcopy({name: settings[name] for name in fixed})
        self.oracle: Oracle[Any] = own["oracle"]
        if isinstance(self.oracle, type) or not isinstance(self.oracle, Oracle):
            raise ValueError(
                "oracle must be an ExactOracle, a ZerothOrderOracle or your own Oracle, as in "
                f"BootstrapPGEstimator(ExactOracle(cost)); got {type(self.oracle).__name__}"
            )
        self.bootstrap = Bootstrap(seed=seed, **{name: own[name] for name in _BOOTSTRAP})
        self.iteration = Iteration(*(own[name] for name in Iteration._fields))
        self.state, self.lineage, self.announced = state, Lineage(), False
        self.warned = WarningsGiven()
        self._described = {name: described(value, name) for name, value in own.items()}

    def at(self, state: object, lineage: Lineage | None = None) -> Run:
        """The same run with another state, and the lineage of its data if that is another."""
        if self.plan and isinstance(state, LogState) and state.structure.half_life:
            raise ValueError(NEVER_SETTLES)
        run = object.__new__(Run)
        vars(run).update(vars(self), state=state, lineage=lineage or self.lineage, announced=False)
        vars(run).pop("ensemble", None)
        run.warned = self.warned.carried_on(self.ensemble.all_findings if self.announced else None)
        return run

    def announce(self) -> None:
        """Warn of the findings that are new."""
        if not self.announced:
            self.announced = True
            self.warned.announce(self.ensemble.all_findings)

    def oracle_now(self, latest: object) -> Oracle[Any]:
        """The run's oracle, with the settings that `latest` may change from call to call."""
        oracle = self.oracle
        for name in getattr(oracle, "per_call", ()):
            if (value := getattr(latest, name, getattr(oracle, name))) is not getattr(oracle, name):
                oracle = copy.copy(oracle)
                object.__setattr__(oracle, name, value)
        return oracle

    @cached_property
    def ensemble(self) -> PolicyEnsemble:
        found, weights = self.oracle.policies(self.state), self.bootstrap._multipliers
        if not isinstance(found, PolicyEnsemble):
            raise ValueError(
                f"policies must end in lq.policy_ensemble, not in a {type(found).__name__}"
            )
        replicas = [
            f"{len(found.replicas) - 1:,}",
            f"weights {weights}",
            found.facts.get("Replicas"),
        ]
        return replace(
            found,
            warned=self.warned,
            plan=self.plan,
            facts={**found.facts, "Replicas": "; ".join(filter(None, replicas))},
            findings=(*found.findings, *weights.findings(found.resampling.n_units)),
        )

    def require_unchanged(self, settings: Mapping[str, object]) -> None:
        for name, before in self._described.items():
            if (now := described(settings[name], name)) == before:
                continue
            if name == "interval":
                raise ValueError(
                    f"this stream began with interval={self.settings[name]!r}, and a plan must not "
                    "change after a look at the data. Change it back or fit afresh; for one "
                    "statement of another kind, pass method="
                )
            raise ValueError(
                f"{name}{changed_part(before, now)} has changed since the first batch, and "
                "replicas cannot mix settings. Change it back or fit afresh; in Python, "
                "with_cost gives a fit another cost without the data"
            )

    def __reduce__(self) -> tuple[object, ...]:
        return Run, (self.settings, self.bootstrap.seed, self.state), {"lineage": self.lineage}
