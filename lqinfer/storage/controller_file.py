"""The file of a controller: a NumPy archive of arrays, with everything else as JSON."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np

from lqinfer.data.rows import Names
from lqinfer.laws.linear import LawMatrices, MatrixLaw, ObserverLaw, Sharing
from lqinfer.laws.screening import Screening
from lqinfer.laws.spec import ControllerMemory, ControllerSpec
from lqinfer.support.files import replacing
from lqinfer.support.types import FilePath

_FORMAT, _VERSION = "lqinfer controller", 2
# These keys are the format. All those of "sharing", or of "screening", may be null.
_MATRICES = ("act", "update", "hold", "start", "preview")
_FORMAT_1 = {
    "law": (*_MATRICES, "limits", "n_readings", "endless"),
    "blueprint": (
        *("names", "gain", "disturbance_mean", "assumed", "description", "period", "target"),
        *("steady", "logged_range", "n_tuned"),
    ),
    "memory": ("_v", "_seen", "_before", "_t"),
}
_FORMAT_2 = {
    "law": (*_MATRICES, "time_invariant", "disturbance_mean", "target", "reference_preview"),
    "kind": ("observer",),
    "sharing": ("demand", "metric", "push", "steady_metric"),
    "screening": ("logged", "valid", "jumps", "sensitivity", "turns", "codes"),
    "blueprint": (
        *_FORMAT_1["blueprint"],
        "limits",
        "rate_limits",
        "parameters",
        "pairs",
        "remark",
    ),
    "memory": ("v", "is_updated", "stage", "targets", "disturbances", "actions", "screens"),
}
Groups = dict[str, dict[str, Any]]


def write_controller(
    path: FilePath, spec: ControllerSpec, memory: ControllerMemory, overwrite: bool
) -> None:
    law = spec.law.linearized().matrices
    parts = {
        "law": law,
        "sharing": law.sharing,
        "screening": spec.screening,
        "blueprint": spec,
        "memory": memory,
    }
    flat = {
        f"{group}.{key}": part and getattr(part, key)
        for group, part in parts.items()
        for key in _FORMAT_2[group]
    } | {"kind.observer": isinstance(spec.law, ObserverLaw)}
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
    version, groups = _entries(path)
    v = groups["memory"]["_v" if version == 1 else "v"]
    if v is not None and np.shape(v) != np.shape(groups["law"]["start"])[1:]:
        raise ValueError(f"{path} is damaged: its memory and its law differ in size")
    groups = _from_format_1(groups) if version == 1 else groups
    fields, sharing, screening = groups["blueprint"], groups["sharing"], groups["screening"]
    fields |= {"names": Names(*map(tuple, fields["names"])), "pairs": tuple(fields["pairs"])}
    if (codes := screening.pop("codes")) is not None:
        fields["screening"] = Screening(**screening, codes=tuple(map(tuple, codes)))
    shared = None if sharing["push"] is None else Sharing(**sharing)
    matrices = LawMatrices(**groups["law"], sharing=shared)
    law = ObserverLaw(matrices) if groups["kind"]["observer"] else MatrixLaw(matrices)
    return ControllerSpec(law, **fields), ControllerMemory(**groups["memory"])


def _entries(path: FilePath) -> tuple[int, Groups]:
    with Path(path).expanduser().open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                flat = {**archive, **json.loads(str(archive["manifest"]))}
        except Exception:  # A damaged archive can fail in any way.
            flat = {}
    if str(flat.get("format")) != _FORMAT or not isinstance(version := flat.get("version"), int):
        raise ValueError(
            f"{path} is damaged, or was not written by Controller.save. "
            "A fit opens with lqinfer.load"
        )
    if version > _VERSION:
        raise ValueError(f"{path} is newer than this lqinfer can read. Upgrade lqinfer")
    keys = _FORMAT_1 if version == 1 else _FORMAT_2
    entries = {f"{group}.{name}" for group, names in keys.items() for name in names}
    if odd := sorted(entries ^ (flat.keys() - {"manifest", "format", "version"})):
        problem = "missing" if odd[0] in entries else "not part of a controller"
        raise ValueError(f"{path} is damaged: the entry {odd[0]!r} is {problem}")
    return version, {group: {key: flat[f"{group}.{key}"] for key in keys[group]} for group in keys}


def _from_format_1(old: Groups) -> Groups:
    """It held a filter and a gain, and the memory as the next step would find it."""
    law, fields, (v, seen, before, t) = old["law"], old["blueprint"], old["memory"].values()
    (p, _), d, mean = law["hold"].shape, law["n_readings"], fields["disturbance_mean"]
    target = np.zeros((1, d)) if fields["target"] is None else fields["target"]
    away, shift, last = np.split(v[-len(mean) - d - p :], [len(mean), -p])
    before = last if seen.any() else before if len(before) else np.full(p, np.nan)
    screens = np.tile([np.nan, 0, 0, 0, 0], (d + p + len(mean), 1))
    # The filter's prediction stands in for the last reading.
    screens[:d, 0] = np.where(seen, v[:d], np.nan)
    return {
        "law": {key: law[key] for key in _MATRICES}
        | {"time_invariant": law["endless"], "disturbance_mean": mean, "target": target},
        "kind": {"observer": True},
        "sharing": {"push": None},
        "screening": {"codes": None},
        "blueprint": fields | {"limits": law["limits"], "pairs": ()},
        "memory": {
            "v": v if t else None,
            "is_updated": True,
            "stage": t,
            "targets": target + shift,
            "disturbances": mean + away,
            "actions": np.array([last if t else before, before]),
            "screens": screens,
        },
    }
