"""Names for the types that recur in signatures."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from datetime import timedelta
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
FilePath = str | PathLike[str]
Seed = int | np.random.Generator | np.random.RandomState | np.random.SeedSequence | None
# Whatever NumPy takes between brackets.
Index = int | slice | Sequence[int] | Array


Episodes = ArrayLike | Sequence[ArrayLike]
# The name of a column, or several.
Columns = Hashable | Iterable[Hashable]
Duration = str | float | timedelta | np.timedelta64
