"""The labels of groups of episodes, and the keys that stand for them in any process."""

from __future__ import annotations

import datetime
import hashlib
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from lqinfer.support.types import Array

NO_GROUP = -1
KEY_RANGE = 2**63
GroupLabels = dict[int, str]
# What a whole number or a date may have gained on its way through a table.
_PADDING = re.compile(r"(-?\d+)\.0+|(\d{4}-\d\d-\d\d)[ T]00:00:00(?:\+00:00)?")


def group_keys(labels: Iterable[Hashable]) -> tuple[Array, GroupLabels]:
    """A key for each label, which depends on its text alone; and the text of each key."""
    keys, texts = [], {}
    for text in map(_text, labels):
        digest = hashlib.blake2b(text.encode(errors="replace"), digest_size=8).digest()
        keys.append(int.from_bytes(digest) % KEY_RANGE if text else NO_GROUP)
        texts[keys[-1]] = text
    return np.array(keys, dtype=np.int64), texts


def episode_groups(groups: Any, n_episodes: int) -> tuple[Array, GroupLabels]:
    """`group_keys` of the argument `groups`, which must label every episode."""
    unordered = isinstance(groups, str | bytes | Mapping | set | frozenset)
    if unordered or not np.iterable(groups) or getattr(groups, "ndim", 1) != 1:
        raise ValueError(
            "groups must be a list or vector with a label for each episode, in their order; got "
            f"{type(groups).__name__}" + f" of shape {np.shape(groups)}" * hasattr(groups, "ndim")
        )
    keys, texts = group_keys(np.asarray(groups) if hasattr(groups, "dims") else groups)
    if len(keys) != n_episodes:
        raise ValueError(
            f"groups must hold one label for each of the {n_episodes:,} episodes, not {len(keys):,}"
        )
    if (missing := keys == NO_GROUP).any():
        raise ValueError(
            f"groups[{missing.argmax()}] is missing ({missing.sum():,} such labels). Every episode "
            "needs its group; give one that shares nothing a label of its own"
        )
    return keys, texts


def joined_groups(parts: Sequence[Array | None]) -> Array | None:
    present = [part for part in parts if part is not None]
    return np.concatenate(present) if present else None


def mixed_groups(grouped: bool) -> ValueError:
    """For a batch that is `grouped`, or not, where the earlier ones were the reverse."""
    ours, theirs = ("groups", "none") if grouped else ("no groups", "them")
    return ValueError(
        f"this batch has {ours}, but earlier data had {theirs}. Give every batch groups= (group= "
        "when reading, --group), or none"
    )


def _text(label: Any) -> str:
    """Empty if the label is missing. 3, 3.0 and "3" are one label, as are the types of date."""
    if not isinstance(label, str):
        import pandas as pd

        if isinstance(label, tuple | list):
            parts = [_text(part) for part in label]
            return ", ".join(parts) if all(parts) else ""
        if pd.isna(label) is True or label is np.ma.masked:
            return ""
        if isinstance(label, datetime.date | np.datetime64):
            stamp = pd.Timestamp(label)
            label = stamp.tz_convert(None) if stamp.tz else stamp
        elif " at 0x" in str(label):
            raise ValueError(
                f"groups holds a {type(label).__name__}, whose text is not the same from run to "
                "run; use numbers, text, dates or tuples of those"
            )
    text = (label.decode(errors="replace") if isinstance(label, bytes) else str(label)).strip()
    padded = _PADDING.fullmatch(text)
    return padded[1] or padded[2] if padded else text
