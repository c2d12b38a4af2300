"""Finding the header of a table, and the wanted columns in it."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence

from lqinfer.io.selection import Selection
from lqinfer.support.labels import plain_name
from lqinfer.support.validation import listing

# A header is sought in this many lines.
HEADER_LINES = 200
Cell = object
Sample = Callable[[], Sequence[Sequence[Cell]]]

_VALUE = re.compile(
    r"(?i)[-+−]?([\d.,]*\d[.,]?([ed][-+]?\d+)?|inf|nan)|true|false|on|off"
    r"|\d+[-/.:]\d\d?([-/.:]\d[-+\d/.:, tz]*([ap]m)?)?"
)
_SETTING = re.compile(r'[{}=]|":')


def text_of(cell: Cell) -> str:
    return "" if cell is None or cell != cell else str(cell).strip()


def header_names(row: Sequence[Cell]) -> list[str]:
    """A header's names. Empty ones are called what pandas calls them."""
    return [text_of(cell) or f"Unnamed: {k}" for k, cell in enumerate(row)]


def trimmed(row: Sequence[Cell]) -> Sequence[Cell]:
    """A row without its empty last cells."""
    return row[: next((k for k in range(len(row), 0, -1) if row[k - 1] not in ("", None)), 0)]


def count_matches(names: Sequence[str], wanted: Sequence[str]) -> int:
    present = set(map(plain_name, names))
    return sum((plain_name(name) or "unnamed: 0") in present for name in wanted)


def n_needed(selection: Selection) -> int:
    """How many of the wanted names a header must hold."""
    return len(selection.keys) + 1 if selection.optional else len(selection.wanted)


def is_value(cell: Cell) -> bool:
    return _VALUE.fullmatch(text_of(cell)) is not None


def lacks_names(row: Sequence[Cell], below: Sequence[Sequence[Cell]]) -> bool:
    """Whether a would-be header looks like the rows below it, and does more than count columns."""
    filled = [text for text in map(text_of, row) if text]
    values = [*map(is_value, filled)]
    looks = [[is_value(cell) for cell in other if text_of(cell)] for other in below[:5]]
    if not any(values) or not (all(values) or (looks and all(own == values for own in looks))):
        return False
    counts = [[str(k + first) for k in range(len(filled))] for first in (0, 1)]
    if len(filled) > 2:
        return filled not in counts
    fractions = any(not text_of(cell).isdigit() for other in below[:5] for cell in other[:1])
    return not (filled == counts[0] and fractions)


def likeliest_header(rows: Sequence[Sequence[Cell]], width: int) -> int:
    """Among the first rows of a table `width` cells wide, the top of those that head the values.

    Settings further up may split into as many cells, and units may stand under the names.
    """
    wide = [k for k, row in enumerate(rows) if len(trimmed(row)) >= width]
    counts = [sum(map(is_value, row[:200])) for row in rows]
    usual = sorted(counts[-20:])[len(counts[-20:]) // 2]
    valued = [2 * count > usual for count in counts]
    first = next((k for k in range(len(rows)) if all(valued[k : k + 3])), 0)
    above = [k for k in wide if k < first and not valued[k]]
    plain = [k for k in above if not _SETTING.search(" ".join(map(text_of, rows[k])))]
    if not (names := [k for k in plain if not counts[k]] or plain or above):
        return next(iter(wide), 0)
    top = names[-1]
    while top - 1 in names and len(rows[top - 1]) >= len(rows[top]) >= len(trimmed(rows[top - 1])):
        top -= 1
    return top


def encoding_advice(guesses: Iterable[str]) -> str:
    """To follow an error about names, which the wrong code page would have garbled."""
    return "".join(
        f". It was read with {guess}; if that is wrong, name the right one, as in "
        "encoding='cp1251' (--encoding)"
        for guess in guesses
        if guess.startswith("encoding ")
    )


def require_header(row: Sequence[Cell], below: Sample, selection: Selection) -> None:
    """Refuse to take a row of values for names."""
    found = count_matches(header_names(row), selection.wanted) >= n_needed(selection)
    if selection.options.header is True or (found and not all(map(is_value, selection.wanted))):
        return
    row = [cell for cell in row if not text_of(cell).startswith("Unnamed: ")]
    if lacks_names(row, below()):
        raise ValueError(
            f"the header seems missing: the first row holds {listing([*map(text_of, row)], 6)}. "
            "Give the columns by position from 0, with header=False (--no-header); or, if those "
            "are their names, say header=True (--header)"
        )


def by_position(width: int, selection: Selection, extra: Sequence[str] = ()) -> dict[str, int]:
    """The wanted columns of a table without a header. Columns called `extra` follow the rest."""
    for name in selection.wanted:
        if name not in extra and not (name.isdecimal() and int(name) < width):
            raise ValueError(
                f"without a header, columns are given by position, here 0 to {width - 1}; "
                f"got {name!r}"
            )
    return by_name([*map(str, range(width)), *extra], selection)


def by_name(
    present: Sequence[Cell], selection: Selection, sample: Sample = lambda: ()
) -> dict[str, int]:
    """The position of each wanted column. `sample` gives some rows, to advise from."""
    written = [str(name) for name in present]
    absent = [name for name in selection.optional if not count_matches(written, [name])]
    wanted = selection.wanted
    if len(absent) < len(selection.optional):
        wanted = [name for name in wanted if name not in absent]
    try:
        return dict(zip(wanted, find_columns(written, wanted), strict=True))
    except NoColumnError as error:
        raise NoColumnError(f"{error}{_advice(written, selection, sample())}") from None


class NoColumnError(ValueError):
    pass


def find_columns(present: Sequence[Cell], wanted: Sequence[str], noun: str = "column") -> list[int]:
    """The position of each wanted name: as written, or else ignoring case and spaces."""
    written = [str(name) for name in present]
    plain = [plain_name(name) for name in written]
    positions = []
    for name in wanted:
        found = [k for k, other in enumerate(written) if other.strip() == name.strip()]
        keys = {plain_name(name)} if name else {"", "unnamed: 0"}
        found = found or [k for k, other in enumerate(plain) if other in keys]
        if not found:
            shown = listing([other[:80] for other in written], 60)
            raise NoColumnError(f"there is no {noun} {name!r}; the {noun}s are {shown}")
        if len(found) > 1:
            raise ValueError(f"{len(found)} {noun}s are called {name!r}; rename all but one")
        if found[0] in positions:
            raise ValueError(f"{noun} {name!r} is named twice; each {noun} can play one part")
        positions.append(found[0])
    return positions


def _advice(names: list[str], selection: Selection, rows: Sequence[Sequence[Cell]]) -> str:
    signals = set(map(plain_name, selection.names.columns))
    if all(name.isdecimal() for name in signals):
        return ". To give columns by position, say header=False (--no-header)"
    for row in rows:
        tags = [k for k, cell in enumerate(row[: len(names)]) if plain_name(cell) in signals]
        if len(tags) == 1 and selection.options.tag is None:
            keys = set(map(plain_name, [*selection.keys, names[tags[0]]]))
            others = [name for name in names if plain_name(name) not in keys] or ["..."]
            likely = [name for name in others if re.search("(?i)val|state|reading", name)]
            return (
                f". It seems to be a long table, with one signal a row: read it with "
                f"tag={names[tags[0]]!r}, value={(likely or others)[-1]!r} (--tag, --value)"
            )
    return ""
