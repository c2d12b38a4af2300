"""Numbers as they are typed: lists, rows, and values by name."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from lqinfer.cli.reading import split_names
from lqinfer.support.labels import plain_name
from lqinfer.support.types import Array
from lqinfer.support.validation import listing


def integer_or_text(text: str) -> int | str:
    return int(text) if re.fullmatch(r"-?\d+", text) else text


def rows_option(words: list[str], option: str) -> Array:
    text = re.sub(r"\]\s*,\s*\[", ";", " ".join(words)).strip("[] ")
    try:
        return np.array(
            [[float(x) for x in row.replace(",", " ").split()] for row in text.split(";")]
        )
    except ValueError:
        raise ValueError(
            f"{option} must be numbers in rows of equal length; got {text!r}"
        ) from None


def vector_option(words: list[str] | None, option: str, size: int) -> Array | None:
    if words is None:
        return None
    values = rows_option(words, option).ravel()
    if len(values) not in (1, size):
        raise ValueError(f"{option} takes one number, or {size}; got {len(values)}")
    return np.broadcast_to(values, size)


def table_option(words: list[str] | None, option: str, rows: int, columns: int) -> Array | None:
    if words is None:
        return None
    values = rows_option(words, option)
    return values.reshape(rows, columns) if values.size == rows * columns else values


def matrix_option(words: list[str] | None, option: str, size: int) -> Array | None:
    if words is None:
        return None
    values = rows_option(words, option)
    if values.shape == (size, size):
        return values
    if len(values) > 1 or values.size not in (1, size):
        raise ValueError(
            f"{option} takes one number, a diagonal of {size}, or a {size} x {size} matrix with "
            f"';' between rows; got {values.size} numbers"
        )
    return np.diag(np.broadcast_to(values[0], size))


def is_named(words: list[str] | None) -> bool:
    return any("=" in word for word in words or ())


def pairs_option(words: list[str], option: str, names: Sequence[str]) -> dict[str, str]:
    """NAME=TEXT for some of `names`."""
    spelling, pairs = {plain_name(name): name for name in names} | {n: n for n in names}, {}
    for word in split_names(words) or ():
        given, _, text = word.rpartition("=")
        name = spelling.get(given) or spelling.get(plain_name(given))
        if name is None or name in pairs:
            raise ValueError(
                f"{option} takes NAME=VALUE, once for any of {listing(names)}; got {word!r}"
            )
        pairs[name] = text.strip()
    return pairs


def named_option(words: list[str] | None, option: str, names: Sequence[str]) -> dict[str, float]:
    """From one number for all the names, one for each, or NAME=NUMBER for some."""
    if words is None:
        return {}
    if is_named(words):
        pairs = pairs_option(words, option, names)
        names, words = list(pairs), [text or "?" for text in pairs.values()]
    values = vector_option(words, option, len(names))
    return dict(zip(names, np.asarray(values).tolist(), strict=True))


def filled_option(
    words: list[str] | None, option: str, names: Sequence[str], rest: float
) -> Array | None:
    """As `named_option`, in the order of the names and with `rest` for those left out."""
    given = named_option(words, option, names)
    return np.array([given.get(name, rest) for name in names]) if given else None
