"""NumPy's `.npy`. Only the header goes through NumPy, so a pickle is never loaded."""

import io
import math
import tokenize
import warnings
from typing import Any

import numpy as np
from numpy.lib import format as npy_format

from rxd.errors import InputError
from rxd.recordings.container import Container, one_segment
from rxd.recordings.stream import ByteStream
from rxd.sample_formats import SampleFormat

MAX_NPY_HEADER_BYTES = 10_000


def is_npy(head: bytes) -> bool:
    return head.startswith(b"\x93NUMPY")


def _read_header(stream: ByteStream) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    first_version = stream.read(8)[6:7] == b"\x01"
    length = stream.read(2 if first_version else 4)
    if (size := int.from_bytes(length, "little")) > MAX_NPY_HEADER_BYTES:
        raise InputError(f"the .npy header is larger than the limit of {MAX_NPY_HEADER_BYTES:,} bytes")
    parse = npy_format.read_array_header_1_0 if first_version else npy_format.read_array_header_2_0
    try:
        with warnings.catch_warnings(action="ignore"):
            shape, by_columns, dtype = parse(io.BytesIO(length + stream.read(size)))
        if min(shape, default=0) < 0:
            raise ValueError(shape)
    except (
        ValueError,
        TypeError,
        LookupError,
        SyntaxError,
        RecursionError,
        MemoryError,
        tokenize.TokenError,
    ):
        raise InputError("the .npy header is damaged or cut short") from None
    return shape, by_columns, dtype


def _layout(shape: tuple[int, ...], by_columns: bool, dtype: np.dtype[Any]) -> SampleFormat | None:
    # The axes in the order of storage, the fastest last.
    axes = [length for length in (shape[::-1] if by_columns else shape) if length != 1]
    if dtype.kind == "c":
        dtype, axes = np.dtype(f"{dtype.str[0]}f{dtype.itemsize // 2}"), [*axes, 2]
    elif (
        dtype.names
        and len(dtype.names) == 2
        and dtype[0] == dtype[1]
        and dtype.itemsize == 2 * dtype[0].itemsize
    ):
        dtype, axes = dtype[0], [*axes, 2]
    if dtype.kind not in "fiu" or dtype.itemsize > 8 or len(axes) > 2 or 2 not in axes:
        return None
    return SampleFormat(dtype.kind, 8 * dtype.itemsize, dtype.str[0] == ">", planar=axes[-1] != 2)


def read_npy(stream: ByteStream) -> Container:
    shape, by_columns, dtype = _read_header(stream)
    if dtype.hasobject:
        raise InputError("the .npy file holds a pickle, which rxd never loads; save a complex array instead")
    found = Container(stream, "the .npy header", one_segment(math.prod(shape) * dtype.itemsize))
    found.format = _layout(shape, by_columns, dtype)
    if found.format is None:
        found.format_problem = (
            f"the .npy array ({dtype!s:.40}, shape {shape!s:.40}) is not IQ, "
            "which is one row of complex values or two columns of real ones"
        )
    return found
