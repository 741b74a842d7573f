"""Eight complex numbers as one value, for kernels. They add, subtract and multiply with the usual operators.

They are loaded from planar arrays, whose last two axes are `[re/im, place]`, or from `Pairs`. As in `simd`,
offsets count four bytes from the array's start, and nothing checks them.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.cgutils import create_struct_proxy
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

from rxd.dsp.simd import FAST, HALF, HALF_VECTOR, pointer, shuffle

# A complex number in 32 bits: the upper halves of two floats, the real one above. It has a float's range, and
# an error 55 dB below its own size.
Pairs = NDArray[np.uint32]

ComplexVectorType = type("ComplexVectorType", (types.Type,), {"__module__": __name__})
_COMPLEX = ComplexVectorType("rxd.complex_vector")
_FLOATS, _WORDS = ir.VectorType(ir.FloatType(), HALF), ir.VectorType(ir.IntType(32), HALF)
_PARTS = ir.ArrayType(_FLOATS, 2)
_UPPER_HALF = _WORDS([0xFFFF0000] * HALF)
_HALF_WORD = _WORDS([16] * HALF)

register_model(ComplexVectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _PARTS))


def _parts(builder: Any, value: Any, count: int = 2) -> list[Any]:
    return [builder.extract_value(value, i) for i in range(count)]


def _join(builder: Any, *parts: Any) -> Any:
    whole = ir.ArrayType(parts[0].type, len(parts))(ir.Undefined)
    for i, part in enumerate(parts):
        whole = builder.insert_value(whole, part, i)
    return whole


def _sum(builder: Any, first: Any, second: Any) -> Any:
    (a, b), (c, d) = _parts(builder, first), _parts(builder, second)
    return _join(builder, builder.fadd(a, c, flags=FAST), builder.fadd(b, d, flags=FAST))


def _difference(builder: Any, first: Any, second: Any) -> Any:
    (a, b), (c, d) = _parts(builder, first), _parts(builder, second)
    return _join(builder, builder.fsub(a, c, flags=FAST), builder.fsub(b, d, flags=FAST))


def _product(builder: Any, first: Any, second: Any) -> Any:
    (a, b), (c, d) = _parts(builder, first), _parts(builder, second)
    ac, bd, ad, bc = (builder.fmul(*pair, flags=FAST) for pair in ((a, c), (b, d), (a, d), (b, c)))
    return _join(builder, builder.fsub(ac, bd, flags=FAST), builder.fadd(ad, bc, flags=FAST))


def _define_operator(function: Callable[..., Any], emit: Callable[[Any, Any, Any], Any]) -> None:
    def result_type(first: Any, second: Any) -> Any:
        return _COMPLEX if first == second == _COMPLEX else None

    type_callable(function)(lambda _context: result_type)
    lower_builtin(function, ComplexVectorType, ComplexVectorType)(
        lambda _context, builder, _signature, values: emit(builder, *values)
    )


_define_operator(operator.add, _sum)
_define_operator(operator.iadd, _sum)
_define_operator(operator.sub, _difference)
_define_operator(operator.mul, _product)


def _plane_pointers(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    array = create_struct_proxy(signature.args[0])(context, builder, value=values[0])
    width = builder.extract_value(array.shape, signature.args[0].ndim - 1)
    offsets = values[1], builder.add(values[1], width)
    return [pointer(context, builder, signature, (values[0], offset), _FLOATS) for offset in offsets]


def _load_complex(_typing: Any, array: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        planes = _plane_pointers(context, builder, signature, values)
        return _join(builder, *(builder.load(plane, align=4) for plane in planes))

    return _COMPLEX(array, types.int64), emit


def _store_complex(_typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        planes = _plane_pointers(context, builder, signature, values)
        for part, plane in zip(_parts(builder, values[2]), planes, strict=True):
            builder.store(part, plane, align=4)

    return types.void(array, types.int64, _COMPLEX), emit


def _load_pairs(_typing: Any, array: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = builder.load(pointer(context, builder, signature, values, _WORDS), align=4)
        parts = builder.and_(words, _UPPER_HALF), builder.shl(words, _HALF_WORD)
        return _join(builder, *(builder.bitcast(part, _FLOATS) for part in parts))

    return _COMPLEX(array, types.int64), emit


def _store_pairs(_typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        rounding = _WORDS([0x8000] * HALF)
        re, im = (builder.add(builder.bitcast(part, _WORDS), rounding) for part in _parts(builder, values[2]))
        words = builder.or_(builder.and_(re, _UPPER_HALF), builder.lshr(im, _HALF_WORD))
        builder.store(words, pointer(context, builder, signature, values, _WORDS), align=4)

    return types.void(array, types.int64, _COMPLEX), emit


def _load_samples(_typing: Any, array: Any, offset: Any) -> Any:
    """From a complex64 array, where each sample takes two offsets."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.VectorType(ir.FloatType(), 2 * HALF)
        both = builder.load(pointer(context, builder, signature, values, kind), align=4)
        return _join(builder, *(shuffle(builder, both, both, range(part, 2 * HALF, 2)) for part in range(2)))

    return _COMPLEX(array, types.int64), emit


def _store_samples(_typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        re, im = _parts(builder, values[2])
        both = shuffle(builder, re, im, [i // 2 + i % 2 * HALF for i in range(2 * HALF)])
        builder.store(both, pointer(context, builder, signature, values, both.type), align=4)

    return types.void(array, types.int64, _COMPLEX), emit


def _spread(builder: Any, value: Any) -> Any:
    single = builder.insert_element(_FLOATS(ir.Undefined), value, ir.IntType(32)(0))
    return shuffle(builder, single, single, [0] * HALF)


def _splat_complex(_typing: Any, re: Any, im: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return _join(builder, *(_spread(builder, value) for value in values))

    return _COMPLEX(types.float32, types.float32), emit


def _splat_sample(_typing: Any, array: Any, index: Any) -> Any:
    """Eight copies of one element of a complex64 array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        offset = builder.add(values[1], values[1])
        re = pointer(context, builder, signature, (values[0], offset), ir.FloatType())
        parts = re, builder.gep(re, [offset.type(1)])
        return _join(builder, *(_spread(builder, builder.load(part)) for part in parts))

    return _COMPLEX(array, types.int64), emit


def _scale(_typing: Any, vector: Any, gains: Any) -> Any:
    """Times a half vector of real numbers."""

    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        parts = _parts(builder, values[0])
        return _join(builder, *(builder.fmul(part, values[1], flags=FAST) for part in parts))

    return _COMPLEX(_COMPLEX, HALF_VECTOR), emit


def _times_minus_i(_typing: Any, vector: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        re, im = _parts(builder, values[0])
        return _join(builder, im, builder.fneg(re, flags=FAST))

    return _COMPLEX(_COMPLEX), emit


def _conjugate(_typing: Any, vector: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        re, im = _parts(builder, values[0])
        return _join(builder, re, builder.fneg(im, flags=FAST))

    return _COMPLEX(_COMPLEX), emit


def _power(_typing: Any, vector: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        squares = (builder.fmul(part, part, flags=FAST) for part in _parts(builder, values[0]))
        return builder.fadd(*squares, flags=FAST)

    return HALF_VECTOR(_COMPLEX), emit


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Three rounds, which exchange single floats, twos and fours between pairs of rows."""
    rounds = (
        (1, (0, 8, 1, 9, 4, 12, 5, 13), 2),
        (2, (0, 1, 8, 9, 4, 5, 12, 13), 2),
        (4, (0, 1, 2, 3, 8, 9, 10, 11), 4),
    )
    for apart, order, shift in rounds:
        rows = [
            shuffle(builder, rows[i & ~apart], rows[i | apart], [k + shift * bool(i & apart) for k in order])
            for i in range(HALF)
        ]
    return [rows[i] for i in (0, 2, 1, 3, 4, 6, 5, 7)]


def _transpose(_typing: Any, vectors: Any) -> Any:
    """Of a tuple of eight vectors."""

    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        rows = [_parts(builder, row) for row in _parts(builder, values[0], HALF)]
        re, im = (_transposed(builder, [row[part] for row in rows]) for part in range(2))
        return _join(builder, *(_join(builder, *parts) for parts in zip(re, im, strict=True)))

    return vectors(vectors), emit


load_complex, store_complex = intrinsic(_load_complex), intrinsic(_store_complex)
load_pairs, store_pairs = intrinsic(_load_pairs), intrinsic(_store_pairs)
load_samples, store_samples = intrinsic(_load_samples), intrinsic(_store_samples)
splat_complex, splat_sample = intrinsic(_splat_complex), intrinsic(_splat_sample)
scale = intrinsic(_scale)
times_minus_i = intrinsic(_times_minus_i)
conjugate = intrinsic(_conjugate)
power = intrinsic(_power)
transpose = intrinsic(_transpose)
