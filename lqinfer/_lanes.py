"""Arithmetic on a tile of replicas at once, for compiled kernels.

A *tile* is an array whose last axis holds `LANES` replicas. Inside a kernel, `get` reads one
entry for all of them as a SIMD vector, and `put` writes one. Kernels thus read like scalar code
and keep their sums in registers. One compiled version serves every size of problem.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model

from lqinfer._checks import Array

LANES = 32
Size = tuple[int, ...]
_LARGEST_FIXED = 10
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


def kernel(function: Callable[..., Any], **extra: bool) -> Any:
    """Compile on first use, release the GIL, and cache wherever a folder can be written."""
    options = {"nogil": True, "error_model": "numpy", "_nrt": False, **extra}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A part of a kernel, merged into its caller so that fixed sizes reach its loops."""
    return kernel(function, forceinline=True)


def size_tags(worthwhile: bool, *sizes: int) -> tuple[Size, ...]:
    """Sizes as tuple lengths, which Numba compiles in. An empty tuple leaves a size open.

    Fixed sizes unroll the loops, but cost seconds of compiling for each new shape. So they are
    for long work on small problems.
    """
    fixed = worthwhile and sum(sizes) <= _LARGEST_FIXED
    return tuple((0,) * (size * fixed) for size in sizes)


def tiles(*shape: int) -> Array:
    """Zeros of shape (*shape, LANES), aligned so that no vector straddles two cache lines."""
    size = math.prod(shape) * LANES
    memory = np.zeros(size + 8)
    start = -memory.__array_interface__["data"][0] % 64 // 8
    return memory[start : start + size].reshape(*shape, LANES)


def to_tiles(batch: Array) -> Array:
    """(n, ...) to (tiles, ..., LANES). Spare lanes repeat the last member."""
    full, rest = divmod(len(batch), LANES)
    out = tiles(full + bool(rest), *batch.shape[1:])
    by_member = _lanes_second(out)
    by_member[:full] = batch[: full * LANES].reshape(full, LANES, *batch.shape[1:])
    if rest:
        by_member[full, :rest] = batch[full * LANES :]
        by_member[full, rest:] = batch[-1]
    return out


def from_tiles(tiled: Array, n: int) -> Array:
    """(tiles, ..., LANES) back to (n, ...)."""
    batch = _lanes_second(tiled).copy()
    return batch.reshape(len(tiled) * LANES, *tiled.shape[1:-1])[:n]


def _lanes_second(tiled: Array) -> Array:
    return tiled.transpose(0, -1, *range(1, tiled.ndim - 1))


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _broadcast(builder: Any, scalar: Any) -> Any:
    index = ir.IntType(32)
    first = builder.insert_element(_VECTOR(ir.Undefined), scalar, index(0))
    return builder.shuffle_vector(first, first, ir.VectorType(index, LANES)([0] * LANES))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array_type = signature.args[0]
    array = context.make_array(array_type)(context, builder, args[0])
    row, column = (context.cast(builder, args[k], signature.args[k], types.intp) for k in (1, 2))
    width = builder.extract_value(array.shape, 1)
    base = array.data if array_type.ndim == 2 else builder.bitcast(array.data, _VECTOR.as_pointer())
    return cgutils.gep(builder, base, builder.add(builder.mul(row, width), column))


def _is_matrix(array: Any) -> bool:
    return array.layout == "C" and array.dtype == types.float64 and array.ndim in (2, 3)


@intrinsic
def get(_typing: Any, matrix: Any, i: Any, j: Any) -> Any:
    """Entry (i, j) of a tile of matrices, or of one matrix that every replica shares."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = builder.load(_address(context, builder, signature, args), align=8)
        return _broadcast(builder, value) if matrix.ndim == 2 else value

    return (_lanes(matrix, i, j), generate) if _is_matrix(matrix) else None


@intrinsic
def put(_typing: Any, matrix: Any, i: Any, j: Any, value: Any) -> Any:
    """Set entry (i, j) of a tile of matrices."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[3], _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    valid = _is_matrix(matrix) and matrix.ndim == 3
    return (types.none(matrix, i, j, _lanes), generate) if valid else None


def _with_size(matrix: Any, rows: Any, columns: Any, on_stack: bool) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        if not (len(rows) and len(columns)):
            return args[0]
        array = context.make_array(matrix)(context, builder, args[0])
        shape = (len(rows), len(columns), LANES)[: matrix.ndim]
        array.shape = cgutils.pack_array(builder, [cgutils.intp_t(size) for size in shape])
        if on_stack:
            memory = cgutils.alloca_once(builder, ir.ArrayType(_VECTOR, shape[0] * shape[1]))
            array.data = builder.bitcast(memory, array.data.type)
        return array._getvalue()

    return (matrix(matrix, rows, columns), generate) if _is_matrix(matrix) else None


@intrinsic
def sized(_typing: Any, matrix: Any, rows: Any, columns: Any) -> Any:
    """The same matrix or tile, with its shape known to the compiler if the tags are fixed."""
    return _with_size(matrix, rows, columns, on_stack=False)


@intrinsic
def scratch(_typing: Any, tile: Any, rows: Any, columns: Any) -> Any:
    """A scratch tile: this one, or with fixed tags one that can live in registers."""
    return _with_size(tile, rows, columns, on_stack=True)


@intrinsic
def fill(_typing: Any, scalar: Any) -> Any:
    """The same number in every lane."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return _broadcast(builder, args[0])

    return _lanes(types.float64), generate


def _define(instruction: str, *operators: Any) -> None:
    @intrinsic
    def apply(_typing: Any, left: Any, right: Any) -> Any:
        def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=("contract",))

        return _lanes(_lanes, _lanes), generate

    def select(left: Any, right: Any) -> Any:
        if left != _lanes or right != _lanes:
            return None

        def implementation(left: Any, right: Any) -> Any:
            return apply(left, right)

        return implementation

    for python_operator in operators:
        overload(python_operator)(select)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul)
_define("fdiv", operator.truediv)
