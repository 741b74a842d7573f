"""Vectors of sixteen floats for kernels, and half vectors for those that would run out of registers.

numba leaves the loops that matter here unvectorised, at eight times the cost. These operations emit
portable LLVM vector code, which the compiler maps to whatever the processor has. Offsets count floats
from the start of a contiguous float32 or complex64 array, and nothing checks them.
Only numba's documented extension API is used here.
"""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.cgutils import create_struct_proxy
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from rxd.arrays import Singles

LANES, HALF = 16, 8
FAST = ("contract", "reassoc", "nsz", "nnan")
_BYTES = ir.VectorType(ir.IntType(8), LANES)
VectorType = type("VectorType", (types.Type,), {"__module__": __name__})
_VECTOR, HALF_VECTOR = VectorType("rxd.vector"), VectorType("rxd.half_vector")


def _floats(kind: Any) -> Any:
    return ir.VectorType(ir.FloatType(), LANES if kind == _VECTOR else HALF)


register_model(VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _floats(kind)))


def aligned_zeros(*shape: int) -> Singles:
    """Zeros that start on a cache line, so that no vector straddles two."""
    count = int(np.prod(shape))
    spare = np.zeros(count + LANES, np.float32)
    skip = -spare.ctypes.data % (4 * LANES) // 4
    return spare[skip : skip + count].reshape(shape)


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    def result_type(first: Any, second: Any) -> Any:
        return first if isinstance(first, VectorType) and first == second else None

    type_callable(function)(lambda _context: result_type)
    lower_builtin(function, VectorType, VectorType)(
        lambda _context, builder, _signature, values: getattr(builder, instruction)(*values, flags=FAST)
    )


for _function, _instruction in (
    (operator.add, "fadd"),
    (operator.iadd, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
):
    _define_operator(_function, _instruction)


def pointer(context: Any, builder: Any, signature: Any, values: Any, to: Any) -> Any:
    data = create_struct_proxy(signature.args[0])(context, builder, value=values[0]).data
    floats = builder.bitcast(data, ir.FloatType().as_pointer())
    return builder.bitcast(builder.gep(floats, [values[1]]), to.as_pointer())


def shuffle(builder: Any, first: Any, second: Any, order: Sequence[int]) -> Any:
    return builder.shuffle_vector(
        first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), list(order))
    )


def _call(builder: Any, name: str, result: Any, values: Sequence[Any]) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    full_name = f"llvm.{name}.v{values[-1].type.count}f32"
    function = builder.module.globals.get(full_name) or ir.Function(builder.module, kind, full_name)
    return builder.call(function, values, fastmath=FAST)


def _loader(kind: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(pointer(context, builder, signature, values, _floats(kind)), align=4)

    def define(_typing: Any, array: Any, offset: Any) -> Any:
        return kind(array, types.int64), emit

    return intrinsic(define)


def _load_columns(_typing: Any, array: Any, offset: Any) -> Any:
    """The four columns of sixteen rows of four floats."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole = ir.VectorType(ir.FloatType(), 4 * LANES)
        rows = builder.load(pointer(context, builder, signature, values, whole), align=4)
        columns = ir.ArrayType(_floats(_VECTOR), 4)(ir.Undefined)
        for i in range(4):
            columns = builder.insert_value(columns, shuffle(builder, rows, rows, range(i, 4 * LANES, 4)), i)
        return columns

    return types.UniTuple(_VECTOR, 4)(array, types.int64), emit


def _store(_typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], pointer(context, builder, signature, values, values[2].type), align=4)

    return types.void(array, types.int64, vector), emit


def _splatter(kind: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        single = builder.insert_element(_floats(kind)(ir.Undefined), values[0], ir.IntType(32)(0))
        return shuffle(builder, single, single, [0] * single.type.count)

    def define(_typing: Any, value: Any) -> Any:
        return kind(types.float32), emit

    return intrinsic(define)


def _pairwise(name: str) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return _call(builder, name, values[0].type, values)

    def define(_typing: Any, first: Any, second: Any) -> Any:
        return first(first, first), emit

    return intrinsic(define)


def _total(_typing: Any, vector: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return _call(builder, "vector.reduce.fadd", ir.FloatType(), [ir.FloatType()(0.0), values[0]])

    return types.float32(vector), emit


def _largest(_typing: Any, vector: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return _call(builder, "vector.reduce.fmax", ir.FloatType(), values)

    return types.float32(vector), emit


def _any_above(_typing: Any, vector: Any, limits: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        mask = builder.bitcast(builder.fcmp_ordered(">", *values), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", mask, mask.type(0))

    return types.boolean(_VECTOR, _VECTOR), emit


def _store_bytes(_typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Stores sixteen values from 0 to 255 as bytes, rounded down. They take four offsets."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        words = builder.fptosi(values[2], ir.VectorType(ir.IntType(32), LANES))
        builder.store(
            builder.trunc(words, _BYTES), pointer(context, builder, signature, values, _BYTES), align=4
        )

    return types.void(array, types.int64, _VECTOR), emit


def _sum_bytes(_typing: Any, array: Any, offset: Any) -> Any:
    """The sum of eight rows of sixteen bytes, which must stay below 256."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = pointer(context, builder, signature, values, _BYTES)
        rows = [builder.load(builder.gep(first, [ir.IntType(64)(row)]), align=4) for row in range(8)]
        return builder.uitofp(reduce(builder.add, rows), _floats(_VECTOR))

    return _VECTOR(array, types.int64), emit


load, load_half = _loader(_VECTOR), _loader(HALF_VECTOR)
load_columns = intrinsic(_load_columns)
store = intrinsic(_store)
splat, splat_half = _splatter(_VECTOR), _splatter(HALF_VECTOR)
minimum, maximum = _pairwise("minnum"), _pairwise("maxnum")
store_bytes, sum_bytes = intrinsic(_store_bytes), intrinsic(_sum_bytes)
total = intrinsic(_total)
largest = intrinsic(_largest)
any_above = intrinsic(_any_above)
