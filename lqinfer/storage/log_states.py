"""Migrations of a fit to logs, on its manifest. They name tags and keys, and no class."""

from __future__ import annotations

from typing import Any


def upgrade(manifest: dict[str, Any]) -> None:
    """Add, in place, the keys that the release which wrote the file did not have."""
    node = manifest["state"]
    if not (isinstance(node, dict) and node.get("tag") in ("logs", "logs_with_costs")):
        return
    state = node["state"]
    if state.get("watch") is None:
        _from_format_1(state, manifest["settings"]["oracle"]["state"]["dynamics"])
    _name_the_model(state["model_state"], manifest["settings"]["oracle"])
    if "tail" not in state:
        model = state["model_state"]
        ours = isinstance(model, dict) and model.get("tag") == "least_squares.state"
        state["tail"] = (model if ours else state["watch"])["state"]["tail"]


def _name_the_model(model_state: Any, oracle: dict[str, Any]) -> None:
    """A fit goes on under the model that it began with, whatever the defaults have become."""
    tag = model_state.get("tag") if isinstance(model_state, dict) else None
    settings = oracle.get("state", {})
    if tag == "least_squares.state" and settings.get("dynamics", "") is None:
        settings["dynamics"] = {"tag": "least_squares", "state": {}}
    if (model := settings.get("dynamics")) and model.get("tag") == "hidden_state":
        model["state"] = {"drift": False, "feedthrough": False, **model["state"]}
    pilot = tag == "hidden_state.state" and model_state["state"]["pilot"]
    if pilot and "delay" in pilot["state"]:
        own = pilot["state"]
        delays = [[own.pop("delay")]] * own["scaling"]["state"]["n_actions"]
        own["timing"] = {"tag": "timing", "state": {"delays": delays}}


def _from_format_1(state: dict[str, Any], least_squares: dict[str, Any] | None) -> None:
    """Such a fit has no past disturbances, and is checked from its next batch on."""
    model = state["model_state"]["state"]
    lags = least_squares["state"]["lags"] if least_squares else 1
    model["design"] = {"tag": "least_squares.design", "state": {"lags": lags}}
    form = {
        "tag": "checks.form",
        "state": {"lags": lags, "delay": 0, "n_stages": model["n_stages"]},
    }
    state["watch"] = {"tag": "checks.watch", "state": {"names": state["names"], "form": form}}
