"""The command line."""

from __future__ import annotations

import gc
import os
import sys
import warnings
from collections.abc import Sequence

from lqinfer.cli.advice import with_flags
from lqinfer.cli.arguments import parser
from lqinfer.exceptions import LQInferWarning
from lqinfer.support.resources import collection_paused


def main(argv: Sequence[str] | None = None) -> int:
    options = parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        # Imported late, so that --help and usage errors are instant.
        with collection_paused():
            from lqinfer.cli import commands

            if argv is None:
                # The process is ours, so the modules need never be searched for garbage.
                gc.freeze()

        with warnings.catch_warnings():
            # The commands print these themselves.
            warnings.simplefilter("ignore", LQInferWarning)
            getattr(commands, options.command)(options)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError, ImportError, MemoryError) as error:
        text = with_flags(" ".join(str(error).split())) or "out of memory"
        print(f"lqinfer: error: {text}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("lqinfer: interrupted", file=sys.stderr)
        return 130
    return 0
