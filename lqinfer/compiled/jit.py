"""How kernels are compiled."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba

from lqinfer.compiled.intrinsics import NO_ALLOCATION, cached

Size = tuple[int, ...]


_LARGEST_FIXED = 10


def kernel(function: Callable[..., Any], **extra: bool) -> Callable[..., Any]:
    """Compile on first use, release the GIL, and cache wherever a folder can be written."""
    return cached(numba.njit(nogil=True, error_model="numpy", **NO_ALLOCATION, **extra)(function))


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a kernel, merged into its caller so that fixed sizes reach its loops."""
    return kernel(function, forceinline=True)


def size_tags(worthwhile: bool, *sizes: int) -> tuple[Size, ...]:
    """Sizes as tuple lengths, which Numba compiles in. An empty tuple leaves a size open.

    Fixed sizes unroll the loops, but cost seconds of compiling for each new shape. So they are
    for long work on small problems.
    """
    fixed = worthwhile and sum(sizes) <= _LARGEST_FIXED
    return tuple((0,) * (size * fixed) for size in sizes)
