"""How the reports, C files and plots that lqinfer wrote are told from a user's own files."""

from __future__ import annotations

import hashlib
import re
from pathlib import Path

REPORT_SEAL = "<!-- Digest of this lqinfer report: {} -->\n"
C_SEAL = "/* Digest of this lqinfer export: {} */\n"
C_FIRST_LINE = "/* A controller written by lqinfer"
C_VERDICT = "Should I switch this on?"
PLOT_METADATA = {"Creator": "lqinfer inspect --plot"}

# Releases that sealed nothing left these starts and ends.
_UNSEALED_REPORT = re.compile(
    r'<!DOCTYPE html>\n<html lang="en">.{0,200}<link rel="icon" href="data:,">'
    r"<title>Controller for .*<h2>How it was computed</h2>.*</body></html>\n?",
    re.DOTALL,
)
_UNSEALED_C = re.compile(
    re.escape(C_FIRST_LINE) + r".*_self_test\(void\).*\n#endif[^\n]*\n?", re.DOTALL
)
# No larger file is read to see whether it is ours.
_MOST_BYTES = 2**28


def sealed(text: str, seal: str) -> str:
    """With a last line by which any later edit shows."""
    body = text.rstrip("\n") + "\n"
    return body + seal.format(hashlib.sha256(body.encode()).hexdigest())


def report_objection(path: Path) -> str | None:
    return _not_as_written(_text(path), "report", REPORT_SEAL, _UNSEALED_REPORT)


def c_objection(path: Path, verdict: str | None) -> str | None:
    """To a C file with this verdict, which is None until it is known."""
    text = _text(path)
    if reason := _not_as_written(text, "C file", C_SEAL, _UNSEALED_C):
        return reason
    stated = re.search(re.escape(C_VERDICT) + r" (Yes|Not yet|No)\.", text)
    if not stated and verdict == "no":
        return 'states no verdict and may be in use, and the new verdict is "no"'
    if stated and stated[1] == "Yes" and verdict not in (None, "yes"):
        return f'holds a controller whose verdict was "yes", and the new verdict is "{verdict}"'
    return None


def plot_objection(path: Path) -> str | None:
    content = _bytes(path)
    # A document that includes the plot repeats its metadata, beside a producer of its own.
    alone = content.count(b"/Producer") == content.count(b"/Producer (Matplotlib") <= 1
    picture = content.startswith((b"\x89PNG", b"<?xml", b"%PDF"))
    if picture and alone and PLOT_METADATA["Creator"].encode() in content:
        return None
    return "is not a plot written by lqinfer"


def _not_as_written(text: str, kind: str, seal: str, unsealed: re.Pattern[str]) -> str | None:
    body, found, _ = text.rpartition(seal.partition("{}")[0])
    if found:
        return None if sealed(body, seal) == text else f"is a {kind} that has been edited"
    return None if unsealed.fullmatch(text) else f"is not a {kind} written by lqinfer"


def _text(path: Path) -> str:
    """Windows and git change the ends of lines, which is no edit."""
    return _bytes(path).decode(errors="replace").replace("\r\n", "\n")


def _bytes(path: Path) -> bytes:
    return path.read_bytes() if path.stat().st_size <= _MOST_BYTES else b""
