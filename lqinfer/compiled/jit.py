"""How kernels are compiled and cached."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from contextlib import suppress
from importlib import resources
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.runtime import rtsys
from numba.extending import register_jitable

Size = tuple[int, ...]

_LARGEST_FIXED = 10
_OPTIONS = {
    "error_model": "numpy",
    # Numba's rewrites are for array expressions, which kernels do not have.
    "no_rewrites": True,
    # Without reference counts, a view of an array costs nothing in an inner loop.
    "_nrt": False,
    # Nothing calls a kernel through a C pointer, so that wrapper need not be compiled.
    "no_cfunc_wrapper": True,
}


def _build_digest() -> str:
    """Of what Numba's own key leaves out. Kernels take no code from outside this package."""
    switches = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "USING_SVML")
    tools = llvmlite.__version__, np.__version__, [getattr(numba.config, k, 0) for k in switches]
    digest = hashlib.sha256(repr(tools).encode())
    for file in sorted(resources.files(__package__).iterdir(), key=str):
        if file.name.endswith(".py") and file.is_file():
            digest.update(file.read_bytes())
    return digest.hexdigest()[:12]


_BUILD = _build_digest()


class _ForgivingCache(FunctionCache):
    """A damaged cache or a full disk costs a compilation, where Numba's own would raise."""

    def load_overload(self, signature: object, context: object) -> object:
        try:
            # Numba's own method first imports its whole compiler, which takes a third of a second.
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # Unpickling a cut file can fail in any way.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: object, compiled: object) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)


class _PartLibrary(JITCodeLibrary):
    """Code that is only ever merged into a kernel, and so is optimized and emitted only there."""

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()
        for own, shared in zip(
            self._final_module.functions, self._shared_module.functions, strict=True
        ):
            if not own.is_declaration:
                own.linkage, shared.linkage = "available_externally", "linkonce_odr"


class _PartCompiler(Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> object:
        self.state.library = _PartLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


def kernel(function: Callable[..., Any], **options: object) -> Callable[..., Any]:
    """Compile on first use, release the GIL, and cache wherever a folder can be written."""
    # Numba names its files after this, and by itself notices a change in one source file only.
    function.__qualname__ += f"_{_BUILD}"
    dispatcher = numba.njit(nogil=True, **_OPTIONS, **options)(function)
    with suppress(RuntimeError):
        dispatcher._cache = _ForgivingCache(function)
    return dispatcher


def summing_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel whose sums may be taken in any order, without which they are not vectorized."""
    return kernel(function, fastmath={"reassoc", "contract"})


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a kernel, merged into its caller so that fixed sizes reach its loops."""
    register = register_jitable(forceinline=True, pipeline_class=_PartCompiler, **_OPTIONS)
    return register(function)  # type: ignore[no-any-return]


def size_tags(worthwhile: bool, *sizes: int) -> tuple[Size, ...]:
    """Sizes as tuple lengths, which Numba compiles in. An empty tuple leaves a size open.

    Fixed sizes unroll the loops, but cost seconds of compiling for each new shape. So they are
    for long work on small problems.
    """
    fixed = worthwhile and sum(sizes) <= _LARGEST_FIXED
    return tuple((0,) * (size * fixed) for size in sizes)
