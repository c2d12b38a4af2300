"""All that a controller is, apart from its memory, and the file that holds both."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lqinfer.controllers.law import Law
from lqinfer.data.rows import Names
from lqinfer.support.files import replacing
from lqinfer.support.types import Array, FilePath

_FORMAT, _VERSION = "lqinfer controller", 1
MEMORY = ("_v", "_seen", "_before", "_t")


class Blueprint(NamedTuple):
    law: Law
    # The states are the readings.
    names: Names
    gain: Array
    disturbance_mean: Array
    # What a sensor is taken to read until it first reports.
    assumed: Array
    description: str
    period: float | None = None
    # One row, or one for each stage.
    target: Array | None = None
    # The steady readings and action, on the settings, that come nearest to the target.
    steady: Array | None = None
    logged_range: Array | None = None
    # The first replicas, which shaped the gains and so cannot judge them.
    n_tuned: int = 0


def write_controller(
    path: FilePath, blueprint: Blueprint, memory: Mapping[str, Array], overwrite: bool
) -> None:
    """A NumPy archive of arrays, with everything else as JSON."""
    groups = {
        "law": blueprint.law._asdict(),
        "blueprint": {k: v for k, v in blueprint._asdict().items() if k != "law"},
        "memory": memory,
    }
    flat = {f"{group}.{k}": v for group, fields in groups.items() for k, v in fields.items()}
    arrays = {k: v for k, v in flat.items() if isinstance(v, np.ndarray)}
    manifest = {k: v for k, v in flat.items() if k not in arrays}
    text = json.dumps({"format": _FORMAT, "version": _VERSION, **manifest})
    with replacing(path, controller_objection, overwrite) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, manifest=np.array(text), **arrays)  # type: ignore[arg-type]


def controller_objection(path: Path) -> str | None:
    try:
        read_controller(path)
    except ValueError:
        return "is not a controller that this lqinfer can read"
    return None


def read_controller(path: FilePath) -> tuple[Blueprint, dict[str, Array]]:
    with Path(path).expanduser().open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                flat = {**archive, **json.loads(str(archive["manifest"]))}
        except Exception:  # A damaged archive can fail in any way.
            flat = {}
    if str(flat.get("format")) != _FORMAT or not isinstance(flat.get("version"), int):
        raise ValueError(
            f"{path} is damaged, or was not written by Controller.save. "
            "A fit opens with lqinfer.load"
        )
    if flat["version"] > _VERSION:
        raise ValueError(f"{path} is newer than this lqinfer can read. Upgrade lqinfer")
    law, fields, memory = (
        {k.removeprefix(group): v for k, v in flat.items() if k.startswith(group)}
        for group in ("law.", "blueprint.", "memory.")
    )
    groups = {"law": Law._fields, "blueprint": Blueprint._fields[1:], "memory": MEMORY}
    entries = {f"{group}.{name}" for group, names in groups.items() for name in names}
    if odd := sorted(entries ^ (flat.keys() - {"manifest", "format", "version"})):
        problem = "missing" if odd[0] in entries else "not part of a controller"
        raise ValueError(f"{path} is damaged: the entry {odd[0]!r} is {problem}")
    fields["names"] = Names(*map(tuple, fields["names"]))
    if np.shape(memory["_v"]) != np.shape(law["start"])[1:]:
        raise ValueError(f"{path} is damaged: its memory and its law differ in size")
    return Blueprint(Law(**law), **fields), memory
