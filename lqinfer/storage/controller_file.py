"""The file of a controller: a NumPy archive of arrays, with everything else as JSON."""

from __future__ import annotations

import json
from pathlib import Path

import numpy as np

from lqinfer.data.rows import Names
from lqinfer.laws.linear import LawMatrices, ObserverLaw
from lqinfer.laws.spec import ControllerMemory, ControllerSpec
from lqinfer.support.files import replacing
from lqinfer.support.types import FilePath

_FORMAT, _VERSION = "lqinfer controller", 2
# These keys, like those in the functions, are the format.
_LAW = ("act", "update", "hold", "start", "preview")
_SPEC = (
    *("names", "gain", "disturbance_mean", "assumed", "description", "period", "target"),
    *("steady", "logged_range", "n_tuned", "rate_limits", "parameters", "pairs", "remark"),
)
# What format 1 lacks.
_SINCE_1 = {
    "blueprint.rate_limits": None,
    "blueprint.parameters": None,
    "blueprint.pairs": (),
    "blueprint.remark": "",
}


def write_controller(
    path: FilePath, spec: ControllerSpec, memory: ControllerMemory, overwrite: bool
) -> None:
    law, action = spec.law.linearized().matrices, memory.action
    d, last = law.n_readings, np.zeros(law.n_actions) if action is None else action
    groups = {
        "law": {key: getattr(law, key) for key in _LAW}
        | {"limits": spec.limits, "n_readings": d, "endless": law.time_invariant},
        "blueprint": {key: getattr(spec, key) for key in _SPEC},
        "memory": {
            "_v": np.concatenate([memory.memory, np.zeros(d), memory.settings, last]),
            "_seen": memory.seen,
            "_before": np.empty(0) if action is None else action,
            "_t": memory.stage,
        },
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


def read_controller(path: FilePath) -> tuple[ControllerSpec, ControllerMemory]:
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
    if flat["version"] == 1:
        flat = _SINCE_1 | flat
    law, fields, memory = (
        {k.removeprefix(group): v for k, v in flat.items() if k.startswith(group)}
        for group in ("law.", "blueprint.", "memory.")
    )
    groups = {
        "law": (*_LAW, "limits", "n_readings", "endless"),
        "blueprint": _SPEC,
        "memory": ("_v", "_seen", "_before", "_t"),
    }
    entries = {f"{group}.{name}" for group, names in groups.items() for name in names}
    if odd := sorted(entries ^ (flat.keys() - {"manifest", "format", "version"})):
        problem = "missing" if odd[0] in entries else "not part of a controller"
        raise ValueError(f"{path} is damaged: the entry {odd[0]!r} is {problem}")
    fields["names"] = Names(*map(tuple, fields["names"]))
    fields["pairs"] = tuple(fields["pairs"])
    if np.shape(memory["_v"]) != np.shape(law["start"])[1:]:
        raise ValueError(f"{path} is damaged: its memory and its law differ in size")
    (q, _), (p, _), d = law["start"].shape, law["hold"].shape, law["n_readings"]
    matrices = LawMatrices(
        **{key: law[key] for key in _LAW},
        time_invariant=law["endless"],
        disturbance_mean=fields["disturbance_mean"],
        target=np.zeros((1, d)) if fields["target"] is None else fields["target"],
    )
    v, seen, before = memory["_v"], memory["_seen"], memory["_before"]
    action = v[-p:] if seen.any() else before if len(before) else None
    return (
        ControllerSpec(ObserverLaw(matrices), law["limits"], **fields),
        ControllerMemory(v[:q], v[q + d : -p], seen, action, memory["_t"]),
    )
