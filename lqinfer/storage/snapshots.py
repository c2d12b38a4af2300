"""Migrations of a fit's history, on its manifest. They name tags and keys, and no class."""

from __future__ import annotations

from typing import Any


def upgrade(manifest: dict[str, Any]) -> None:
    """Format 1 kept no size of the stream, so count the units from the degrees of freedom."""
    match manifest["state"]:
        case {"tag": "logs" | "descent.state", "state": {"snapshots": snapshots}}:
            for kept in (node["state"] for node in snapshots):
                if kept.get("extent") is None:
                    df = float(kept["df"]["float"]) if isinstance(kept["df"], dict) else kept["df"]
                    counts = [["units", min(df + 1, kept["deviations"]["shape"][0])]]
                    kept["extent"] = {"tag": "extent", "state": {"counts": {"dict": counts}}}
