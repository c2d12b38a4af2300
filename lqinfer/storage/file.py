"""The netCDF file: results for anyone to read, a manifest, and the bytes of its arrays."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from functools import partial
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from lqinfer import __version__
from lqinfer.diagnostics.state import CheckState
from lqinfer.storage import format_1, log_states, snapshots
from lqinfer.storage.encoding import Decoder, Encoder, Json
from lqinfer.storage.lineage import Holdings, Lineage, Version
from lqinfer.storage.settings import SettingsEncoder, code_digest, described
from lqinfer.support.files import replacing, writable
from lqinfer.support.types import Array, FilePath
from lqinfer.support.validation import listing

FORMAT_VERSION = 2
# netCDF-3 takes no variable of 2 GB, so arrays are cut into parts.
PART_BYTES = 2**30

_ATTRIBUTES = ("format", "format_version", "lqinfer_version", "manifest", "sha256")


def write(
    path: FilePath,
    settings: Mapping[str, object],
    seed: int,
    state: object,
    lineage: Lineage,
    results: xr.Dataset,
    overwrite: bool,
) -> None:
    of_settings, of_state = SettingsEncoder(), Encoder()
    of_state.arrays = of_settings.arrays
    manifest = {
        "settings": {name: of_settings.encode(value, name) for name, value in settings.items()},
        "seed": seed,
        "state": of_state.encode(state),
        "data": {
            "sources": None if lineage.sources is None else sorted(lineage.sources),
            "unchecked": lineage.unchecked,
        },
        "attributes": sorted(map(str, results.attrs)),
    }
    dataset = results.drop_vars([name for name in results if results[name].nbytes > PART_BYTES])
    parts = {}
    for k, array in enumerate(of_state.arrays):
        raw = array.reshape(-1).view(np.int8)
        for part, start in enumerate(range(0, len(raw), PART_BYTES)):
            parts[f"array_{k}_{part}"] = (
                f"array_{k}_{part}_index",
                raw[start : start + PART_BYTES],
            )
    dataset = dataset.assign(parts).assign_attrs(
        format="lqinfer",
        format_version=FORMAT_VERSION,
        lqinfer_version=__version__,
        manifest=json.dumps(manifest, allow_nan=False),
    )
    dataset.attrs["sha256"] = _checksum(dataset)
    held = Holdings.of(lineage, state)
    objection = partial(fit_objection, new=held, results=results)
    with replacing(path, objection, overwrite) as scratch:
        dataset.to_netcdf(scratch, engine="scipy", format="NETCDF3_64BIT")
    lineage.versions[writable(path)] = Version(dataset.attrs["sha256"], held.n_rows)


def fit_objection(
    path: Path, new: Holdings | None = None, results: xr.Dataset | None = None
) -> str | None:
    """To replacing a file by a fit with these data and results, as far as they are known."""
    try:
        stored = StoredFit(path, {})
        old = stored.holdings()
    except ValueError:
        return "is not a fit that this lqinfer can read"
    if added := stored.added_attributes():
        return f"holds attributes that lqinfer did not write ({listing(added)})"
    if new is None:
        return None
    if old.has_costs and not new.has_costs:
        return "holds logged costs, which the new fit lacks"
    known = (version.checksum for version in new.lineage.versions.values())
    if stored.checksum in known or new.include(old, path):
        return None
    # Of rollouts, and of logs in the oldest files, nothing is left to compare but the outcome.
    if old.lineage.unchecked and (results is None or stored.has_gains_of(results)):
        return None
    if path in new.lineage.versions:
        return (
            "was saved by another process or estimator after this fit last loaded or saved it, "
            "and holds data that this fit lacks (load it again, and add your batches to that)"
        )
    return "holds a fit to data that the new fit lacks (load or --resume adds to it)"


class StoredFit:
    """A file of any version. `own` holds the objects that the user has passed back."""

    def __init__(self, path: FilePath, own: Mapping[str, object]) -> None:
        self._own = {name: value for name, value in own.items() if value is not None}
        self._path = Path(path).expanduser()
        self._dataset = dataset = _open(self._path)
        old = dataset.attrs["format_version"] == 1
        if str(dataset.attrs.get("sha256")) != (format_1.checksum if old else _checksum)(dataset):
            raise ValueError(f"{path} is damaged: its contents do not match its checksum")
        self._manifest = json.loads(dataset.attrs["manifest"])
        self._arrays = partial(format_1.array, dataset) if old else self._array
        if old:
            self._manifest = format_1.upgraded(self._manifest, self._own)
        log_states.upgrade(self._manifest)
        snapshots.upgrade(self._manifest)
        self.seed: int = self._manifest["seed"]
        self.checksum: str = dataset.attrs["sha256"]

    def settings(self) -> dict[str, Any]:
        nodes = dict(self._manifest["settings"])
        if "interval" in self._own:
            nodes["interval"] = {"own": "interval", "description": None}
        decoder = Decoder(self._arrays, self._passed_back)
        settings = {name: decoder.decode(node) for name, node in nodes.items()}
        for name, value in self._own.items():
            used = settings[name] if name in settings else getattr(settings["oracle"], name, None)
            if value is not used and described(value, name) != described(used, name):
                raise ValueError(f"{name} is not the one that this fit used")
        return settings | {name: value for name, value in self._own.items() if name in settings}

    def state(self, shared: Mapping[str, object]) -> object:
        return Decoder(self._arrays, lambda name, _: shared[name]).decode(self._manifest["state"])

    def holdings(self) -> Holdings:
        """Read without the settings, which may need a user's own objects."""
        node = self._manifest["state"]
        fields = node.get("state", {}) if isinstance(node, dict) else {}
        checks = Decoder(self._arrays, self._passed_back).decode(fields.get("watch"))
        checks = checks if isinstance(checks, CheckState) and checks.n_rows else None
        # Files without this entry do not say where their data came from.
        data = self._manifest.get("data") or {"unchecked": "" if checks else self.checksum}
        sources = None if data.get("sources") is None else frozenset(data["sources"])
        version = Version(self.checksum, checks.n_rows if checks else 0)
        lineage = Lineage(sources, data["unchecked"], {self._path.resolve(): version})
        return Holdings(lineage, checks, fields.get("costs") is not None)

    def has_gains_of(self, results: xr.Dataset) -> bool:
        if "gain" not in self._dataset or "gain" not in results:
            return False
        old, new = self._dataset["gain"].values, results["gain"].values
        return old.shape == new.shape and bool(old.any()) and np.allclose(old, new, 1e-9, 1e-12)

    def _passed_back(self, name: str, node: Json) -> object:
        value = self._own.get(name, getattr(self._own.get("oracle"), name, None))
        if value is None:
            raise ValueError(
                f"this fit used your own {name} ({node['type']}); pass it back, as in "
                f"load(path, {name}=...)"
            )
        if node["description"] is None:
            return value
        (python, digest), now = node["code"], code_digest(value, name)
        other_code = python == now[0] and digest != now[1]
        if other_code or node["description"] != described(value, name, portable=True):
            raise ValueError(f"{name} is not the one that this fit used")
        return value

    def added_attributes(self) -> list[str]:
        """Those that someone else gave the file, if it lists its own."""
        present = sorted(map(str, self._dataset.attrs))
        own = {*self._manifest.get("attributes", present), *_ATTRIBUTES}
        return [name for name in present if name not in own]

    def _array(self, index: int, dtype: str) -> Array:
        names = (f"array_{index}_{part}" for part in count())
        parts = [
            self._dataset[name].values for name in takewhile(self._dataset.__contains__, names)
        ]
        raw = np.concatenate([np.empty(0, np.int8), *parts])
        return raw.view(np.dtype(dtype).newbyteorder("<")).astype(dtype, copy=False)


def _open(path: Path) -> xr.Dataset:
    with path.open("rb") as file:
        try:
            # Another engine may have written it: a later version, or a user's copy.
            engine = "scipy" if file.read(3) == b"CDF" else None
            file.seek(0)
            dataset = xr.load_dataset(file if engine else path, engine=engine, decode_times=False)
        except Exception:  # A damaged header can fail in any way.
            dataset = xr.Dataset()
    version = dataset.attrs.get("format_version")
    if str(dataset.attrs.get("format")) != "lqinfer" or not (
        isinstance(version, int | np.integer) and version > 0
    ):
        raise ValueError(f"{path} is damaged, or is not a file saved by lqinfer")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than this lqinfer can read "
            f"({FORMAT_VERSION}). Upgrade lqinfer"
        )
    return dataset


def _checksum(dataset: xr.Dataset) -> str:
    digest = hashlib.sha256(str(dataset.attrs.get("manifest")).encode())
    for name in sorted(map(str, dataset.data_vars)):
        values = dataset[name].values
        digest.update(name.encode())
        digest.update(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).reshape(-1).data)
    return digest.hexdigest()
