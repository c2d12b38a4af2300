"""The limits on what is read. Each is far above real logs, and the manual states them."""

LINE_BYTES = 2**20
COLUMNS = 50_000
# The lines that one quoted cell may run over.
CELL_LINES = 1_000
# Cells of the wanted columns, where a log has to be held whole.
CELLS = 200_000_000
# A packed file may unpack to this many bytes, or to this many times its size if that is more.
UNPACKED_BYTES = 64 * 2**20
UNPACKED_RATIO = 200


def most_unpacked(packed: int) -> int:
    return max(UNPACKED_BYTES, UNPACKED_RATIO * packed)


def require_unpackable(unpacked: float, packed: int) -> None:
    if unpacked > most_unpacked(packed):
        raise ValueError(
            f"it unpacks to more than {UNPACKED_BYTES // 2**20} MB and {UNPACKED_RATIO} times its "
            "size, which is the limit. If it is a real log, save it unpacked"
        )


def require_columns(count: int) -> None:
    if count > COLUMNS:
        raise ValueError(f"it has {count:,} columns, and the limit is {COLUMNS:,}")


def long_line(line: int) -> ValueError:
    return ValueError(f"line {line} is longer than the limit of {LINE_BYTES // 2**20} MB")
