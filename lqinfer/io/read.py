"""`Trajectories` from files, frames and Datasets."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

from lqinfer.data.provenance import Angles, Codes, Marks, Ranges, Reading
from lqinfer.data.trajectories import Trajectories
from lqinfer.io.contents import LogContents
from lqinfer.io.files import PackedFile, files_at
from lqinfer.io.formats.arrays import ArrayFile
from lqinfer.io.formats.datasets import dataset_frame
from lqinfer.io.formats.frames import DaskFrame, Frame
from lqinfer.io.logs import Log, naming
from lqinfer.io.selection import Selection
from lqinfer.support.files import fingerprint
from lqinfer.support.types import Columns, Duration, FilePath

LARGE_BYTES = 32 * 2**20


def read_trajectories(
    paths: FilePath | Iterable[FilePath],
    states: Columns,
    actions: Columns,
    episode: Hashable = None,
    time: Hashable = None,
    disturbances: Columns = None,
    missing: str = "drop",
    max_gap: Duration | None = "auto",
    *,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    header: bool | str = "auto",
    na_values: Codes | None = None,
    valid: Ranges | None = None,
    keep: Marks | None = None,
    angles: Angles | None = None,
    action_shift: int = 0,
    tag: Hashable = None,
    value: Hashable = None,
    join: bool = False,
    period: Duration | None = None,
    costs: Hashable = None,
    rewards: Hashable = None,
    group: Hashable = None,
) -> Trajectories:
    """Read logs from text, Parquet, Excel, MATLAB or NumPy files.

    The encoding, delimiter, decimal mark and header row are worked out from the file. Above
    32 MB in all, files are read in chunks during the fit instead of now.

    Parameters
    ----------
    paths : path or list of paths
    states, actions, episode, time, disturbances, missing, max_gap, decimal, dayfirst
        As in `Trajectories.from_frame`.
    encoding : str, optional
        Of text files, such as "cp1251". Unicode and Windows-1252 are recognized without it.
    sheet : str, optional
        Needed only where several sheets, or several matrices, hold the columns.
    header, na_values, valid, keep, angles, action_shift, tag, value, period, costs, rewards, group
        As in `Trajectories.from_frame`.
    join : bool
        Merge the files by time, as different signals of one run. Otherwise no episode spans two
        files.

    Returns
    -------
    Trajectories

    See Also
    --------
    Trajectories : From arrays.
    Trajectories.from_frame : From a table in memory.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("tank.csv").write_text("level;valve\\n8;1\\n5;0\\n2,5;\\n")
    >>> read_trajectories("tank.csv", "level", "valve").n_transitions
    2
    """
    arguments = dict(locals())
    return read_files(arguments.pop("paths"), Selection.of(**arguments), Reading())


def read_files(
    paths: FilePath | Iterable[FilePath], selection: Selection, earlier: Reading
) -> Trajectories:
    """Text that is ambiguous is read as in the `earlier` files of the same fit."""
    files, size = files_at(paths), 0
    for file in files:
        with naming(str(file.path)):
            leads = file is files[0] or selection.options.join
            if leads and isinstance(file, ArrayFile | PackedFile):
                selection = file.expanded(selection)
            size += file.size(selection, LARGE_BYTES)
    lazy = size > LARGE_BYTES and not selection.options.merges
    found = frozenset(fingerprint(file.path) for file in files)
    return _trajectories(Log(files, selection, earlier=earlier, fingerprints=found), lazy)


def read_frame(frame: Any, **arguments: Any) -> Trajectories:
    """What `Trajectories.from_frame` does."""
    selection = Selection.of(**arguments)
    if not hasattr(frame, "to_delayed"):
        return _trajectories(Log([Frame(frame)], selection), lazy=False)
    (source := DaskFrame(frame)).require_columns(selection)
    return _trajectories(Log([source], selection, sortable=False), lazy=True)


def read_dataset(dataset: Any, **arguments: Any) -> Trajectories:
    """What `Trajectories.from_xarray` does."""
    roles = ("states", "actions", "disturbances")
    variables = [arguments[name] for name in (*roles, "costs", "rewards")]
    keys = (arguments[name] for name in ("episode", "time", "group"))
    frame, names = dataset_frame(dataset, variables, *keys)
    return read_frame(frame, **arguments | dict(zip(roles, names, strict=False)))


def _trajectories(log: Log, lazy: bool) -> Trajectories:
    selection = log.selection
    priced = selection.with_costs()
    costs = priced and LogContents.of(replace(log, selection=priced), lazy)
    contents = LogContents.of(log, lazy)
    data = Trajectories._of(contents, selection.names, (selection.episode, selection.time))
    if costs:
        data._add_costs(costs)
    if not lazy:
        contents.warn()
    return data
