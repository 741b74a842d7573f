"""Sixteen floats as one value, for kernels.

numba leaves the loops that matter here unvectorised, at eight times the cost. These operations emit
portable LLVM vector code, which the compiler maps to whatever the processor has. Offsets count floats
from the start of a contiguous float32 or complex64 array, and nothing checks them.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.types.containers import UniTuple
from numba.core.typing import templates
from numba.extending import intrinsic, lower_builtin, models, register_model

from rxd.arrays import Singles

LANES = 16
_FAST = ("contract", "reassoc", "nsz", "nnan")
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
VectorType = type("VectorType", (types.Type,), {"__module__": __name__})
_VECTOR = VectorType("rxd.vector")
register_model(VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def aligned_zeros(*shape: int) -> Singles:
    """Zeros that start on a cache line, so that no vector straddles two."""
    count = int(np.prod(shape))
    spare = np.zeros(count + LANES, np.float32)
    skip = -spare.ctypes.data % (4 * LANES) // 4
    return spare[skip : skip + count].reshape(shape)


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    cases = {"key": function, "cases": [_VECTOR(_VECTOR, _VECTOR)]}
    templates.infer_global(function)(type(instruction, (templates.ConcreteTemplate,), cases))
    lower_builtin(function, _VECTOR, _VECTOR)(
        lambda _context, builder, _signature, values: getattr(builder, instruction)(*values, flags=_FAST)
    )


for _function, _instruction in (
    (operator.add, "fadd"),
    (operator.iadd, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
):
    _define_operator(_function, _instruction)


def _pointer(context: Any, builder: Any, signature: Any, values: Any, lanes: int = LANES) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    floats = builder.bitcast(data, ir.FloatType().as_pointer())
    return builder.bitcast(
        builder.gep(floats, [values[1]]), ir.VectorType(ir.FloatType(), lanes).as_pointer()
    )


def _shuffle(builder: Any, first: Any, second: Any, order: Sequence[int]) -> Any:
    return builder.shuffle_vector(
        first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
    )


def _call(builder: Any, name: str, result: Any, values: Sequence[Any]) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
    return builder.call(function, values, fastmath=_FAST)


def _load(_typing: Any, array: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, values), align=4)

    return _VECTOR(array, types.int64), emit


def _load_columns(_typing: Any, array: Any, offset: Any) -> Any:
    """The four columns of sixteen rows of four floats."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rows = builder.load(_pointer(context, builder, signature, values, 4 * LANES), align=4)
        columns = [_shuffle(builder, rows, rows, list(range(i, 4 * LANES, 4))) for i in range(4)]
        return context.make_tuple(builder, signature.return_type, columns)

    return UniTuple(_VECTOR, 4)(array, types.int64), emit


def _store(_typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _pointer(context, builder, signature, values), align=4)

    return types.void(array, types.int64, _VECTOR), emit


def _store_zipped(_typing: Any, array: Any, offset: Any, first: Any, second: Any) -> Any:
    """Store two vectors' lanes in turn."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        zipped = _shuffle(builder, values[2], values[3], [i // 2 + i % 2 * LANES for i in range(2 * LANES)])
        builder.store(zipped, _pointer(context, builder, signature, values, 2 * LANES), align=4)

    return types.void(array, types.int64, _VECTOR, _VECTOR), emit


def _splat(_typing: Any, value: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        single = builder.insert_element(_FLOATS(ir.Undefined), values[0], ir.IntType(32)(0))
        return _shuffle(builder, single, single, [0] * LANES)

    return _VECTOR(types.float32), emit


def _minimum(_typing: Any, first: Any, second: Any) -> Any:
    return _VECTOR(_VECTOR, _VECTOR), lambda _c, builder, _s, values: _call(
        builder, "minnum", _FLOATS, values
    )


def _total(_typing: Any, vector: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return _call(builder, "vector.reduce.fadd", ir.FloatType(), [ir.FloatType()(0.0), values[0]])

    return types.float32(_VECTOR), emit


def _largest(_typing: Any, vector: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return _call(builder, "vector.reduce.fmax", ir.FloatType(), values)

    return types.float32(_VECTOR), emit


load = intrinsic(_load)
load_columns = intrinsic(_load_columns)
store = intrinsic(_store)
store_zipped = intrinsic(_store_zipped)
splat = intrinsic(_splat)
minimum = intrinsic(_minimum)
total = intrinsic(_total)
largest = intrinsic(_largest)
