"""How kernels are compiled."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import register_jitable

from lqinfer.compiled.intrinsics import NO_ALLOCATION, NO_C_ENTRY, cached

Size = tuple[int, ...]


_LARGEST_FIXED = 10
# Numba's rewrites are for array expressions, which kernels do not have.
_OPTIONS = {"error_model": "numpy", "no_rewrites": True, **NO_ALLOCATION, **NO_C_ENTRY}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, release the GIL, and cache wherever a folder can be written."""
    return cached(numba.njit(nogil=True, **_OPTIONS)(function))


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a kernel, merged into its caller so that fixed sizes reach its loops."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)  # type: ignore[no-any-return]


def size_tags(worthwhile: bool, *sizes: int) -> tuple[Size, ...]:
    """Sizes as tuple lengths, which Numba compiles in. An empty tuple leaves a size open.

    Fixed sizes unroll the loops, but cost seconds of compiling for each new shape. So they are
    for long work on small problems.
    """
    fixed = worthwhile and sum(sizes) <= _LARGEST_FIXED
    return tuple((0,) * (size * fixed) for size in sizes)
