"""Vector arithmetic on tiles, written in LLVM's own terms.

Inside a kernel, `get` reads one entry for a whole tile of replicas as a SIMD vector, and `put`
writes one. Kernels thus read like scalar code and keep their sums in registers. One compiled
version serves every size of problem.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from lqinfer.compiled.tiles import LANES

Values = Sequence[ir.Value]
Lowered = tuple[Signature, Callable[..., ir.Value]] | None
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: object, numba_type: types.Type) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _broadcast(builder: ir.IRBuilder, scalar: ir.Value) -> ir.Value:
    index = ir.IntType(32)
    first = builder.insert_element(_VECTOR(ir.Undefined), scalar, index(0))
    return builder.shuffle_vector(first, first, ir.VectorType(index, LANES)([0] * LANES))


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values
) -> ir.Value:
    array_type = signature.args[0]
    array = context.make_array(array_type)(context, builder, args[0])
    row, column = (context.cast(builder, args[k], signature.args[k], types.intp) for k in (1, 2))
    width = builder.extract_value(array.shape, 1)
    base = array.data if array_type.ndim == 2 else builder.bitcast(array.data, _VECTOR.as_pointer())
    return cgutils.gep(builder, base, builder.add(builder.mul(row, width), column))


def _is_matrix(array: types.Array) -> bool:
    return array.layout == "C" and array.dtype == types.float64 and array.ndim in (2, 3)


@intrinsic
def get(_typing: object, matrix: types.Array, i: types.Type, j: types.Type) -> Lowered:
    """Entry (i, j) of a tile of matrices, or of one matrix that every replica shares."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values
    ) -> ir.Value:
        value = builder.load(_address(context, builder, signature, args), align=8)
        return _broadcast(builder, value) if matrix.ndim == 2 else value

    return (_lanes(matrix, i, j), generate) if _is_matrix(matrix) else None


@intrinsic
def put(
    _typing: object, matrix: types.Array, i: types.Type, j: types.Type, value: types.Type
) -> Lowered:
    """Set entry (i, j) of a tile of matrices."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values
    ) -> ir.Value:
        builder.store(args[3], _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    valid = _is_matrix(matrix) and matrix.ndim == 3
    return (types.none(matrix, i, j, _lanes), generate) if valid else None


def _with_size(
    matrix: types.Array, rows: types.Type, columns: types.Type, on_stack: bool
) -> Lowered:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: Values
    ) -> ir.Value:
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
def sized(_typing: object, matrix: types.Array, rows: types.Type, columns: types.Type) -> Lowered:
    """The same matrix or tile, with its shape known to the compiler if the tags are fixed."""
    return _with_size(matrix, rows, columns, on_stack=False)


@intrinsic
def scratch(_typing: object, tile: types.Array, rows: types.Type, columns: types.Type) -> Lowered:
    """A scratch tile: this one, or with fixed tags one that can live in registers."""
    return _with_size(tile, rows, columns, on_stack=True)


@intrinsic
def fill(_typing: object, scalar: types.Type) -> Lowered:
    """The same number in every lane."""

    def generate(
        _context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: Values
    ) -> ir.Value:
        return _broadcast(builder, args[0])

    return _lanes(types.float64), generate


@intrinsic
def keep_loops_rolled(_typing: object) -> Lowered:
    """Compile the calling function for size, which is much quicker, where unrolling gains nothing.

    A part that is merged into a kernel takes that kernel's choice.
    """

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _signature: Signature, _args: Values
    ) -> ir.Value:
        builder.function.attributes.add("optsize")
        return context.get_dummy_value()

    return types.none(), generate


@intrinsic
def reinterpret(_typing: object, number: types.Type) -> Lowered:
    """The bits of a float as an unsigned integer, or the float that has these bits."""
    other = types.uint64 if number == types.float64 else types.float64

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: Values
    ) -> ir.Value:
        return builder.bitcast(args[0], context.get_value_type(other))

    return other(number), generate


@intrinsic
def multiply_add(_typing: object, a: types.Type, b: types.Type, c: types.Type) -> Lowered:
    """a b + c for floats, in one instruction where the processor has one."""

    def generate(
        _context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: Values
    ) -> ir.Value:
        product = builder.fmul(*args[:2], flags=("contract",))
        return builder.fadd(product, args[2], flags=("contract",))

    return types.float64(*[types.float64] * 3), generate


def _define(instruction: str, *operators: object) -> None:
    """Written straight into the caller, since an overload is compiled anew for each one."""

    def generate(
        _context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: Values
    ) -> ir.Value:
        return getattr(builder, instruction)(*args, flags=("contract",))

    def typer(left: types.Type, right: types.Type) -> types.Type | None:
        return _lanes if left == right == _lanes else None

    for python_operator in operators:
        type_callable(python_operator)(lambda _context: typer)
        lower_builtin(python_operator, _LanesType, _LanesType)(generate)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul)
_define("fdiv", operator.truediv)
