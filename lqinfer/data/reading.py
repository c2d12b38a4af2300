"""`Trajectories` from files."""

from __future__ import annotations

from collections.abc import Hashable, Iterable

from lqinfer.data.trajectories import Trajectories, from_lazy, from_rows
from lqinfer.io.files import FileLog
from lqinfer.io.frames import Selection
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
    sheet: str | None = None,
) -> Trajectories:
    """Read logs from CSV, TSV, Parquet or Excel files. No episode spans two files.

    The encoding, delimiter, decimal mark and header row are worked out from the file. Above
    32 MB in all, files are read in chunks during the fit instead of now.

    Parameters
    ----------
    paths : path or list of paths
    states, actions, episode, time, disturbances, missing, max_gap, decimal, dayfirst
        As in `Trajectories.from_frame`.
    sheet : str, optional
        Needed only where several sheets hold the columns.

    Returns
    -------
    Trajectories

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("tank.csv").write_text("level;valve\\n8;1\\n5;0\\n2,5;\\n")
    >>> read_trajectories("tank.csv", "level", "valve").n_transitions
    2
    """
    selection = Selection.of(
        states, actions, disturbances, episode, time, missing, max_gap, decimal, dayfirst
    )
    files = FileLog(paths, selection, sheet)
    return from_lazy(files) if files.n_bytes > LARGE_BYTES else from_rows(files.load(), selection)
