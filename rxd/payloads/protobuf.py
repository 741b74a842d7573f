"""Reads Protocol Buffers by a table of field numbers.

A library would skip what it does not know and accept any order. Here the form of a message is the only
sign that a key was right, so the reader must be able to be stricter than that.
"""

import enum
import math
import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from rxd.payloads.network import Fields, utf8

_VARINT, _EIGHT_BYTES, _SIZED, _FOUR_BYTES = 0, 1, 2, 5  # the wire types
_LONGEST_VARINT_BYTES = 10


class Malformed(Exception):
    """The bytes are not a message of this schema."""


class Kind(enum.Enum):
    UINT = enum.auto()
    INT = enum.auto()
    ZIGZAG = enum.auto()
    BOOL = enum.auto()
    FIXED = enum.auto()
    SIGNED_FIXED = enum.auto()
    FIXED_AS_HEX = enum.auto()
    FLOAT = enum.auto()
    TEXT = enum.auto()
    HEX = enum.auto()


_WIRE_TYPES = {
    **dict.fromkeys((Kind.UINT, Kind.INT, Kind.ZIGZAG, Kind.BOOL), _VARINT),
    **dict.fromkeys((Kind.FIXED, Kind.SIGNED_FIXED, Kind.FIXED_AS_HEX, Kind.FLOAT), _FOUR_BYTES),
}


@dataclass(frozen=True, slots=True)
class Field:
    name: str
    kind: "Kind | Schema"
    repeated: bool = False


Schema = Mapping[int, Field]


def read_message(data: bytes, schema: Schema) -> Fields:
    """The fields of `schema` that `data` holds. Others are passed over. Raises `Malformed`."""
    fields: Fields = {}
    for number, wire_type, raw in _entries(data):
        if (field := schema.get(number)) is None:
            continue
        expected = _WIRE_TYPES.get(field.kind, _SIZED) if isinstance(field.kind, Kind) else _SIZED
        if wire_type == expected:
            raws = [raw]
        elif field.repeated and wire_type == _SIZED:
            raws = list(_packed(raw, expected))
        else:
            raise Malformed
        values = [_value(each, field.kind) for each in raws]
        if field.repeated:
            fields.setdefault(field.name, []).extend(values)
        elif values[0] is not None:
            fields[field.name] = values[0]
    return fields


def field_numbers(data: bytes) -> list[int]:
    """The number of each field, in the order sent. Raises `Malformed`."""
    return [number for number, _, _ in _entries(data)]


def _entries(data: bytes) -> Iterator[tuple[int, int, bytes]]:
    """Each field's number, wire type and bytes."""
    at = 0
    while at < len(data):
        raw_tag, at = _take(data, at, _VARINT)
        number, wire_type = divmod(_varint(raw_tag), 8)
        if number == 0:
            raise Malformed
        raw, at = _take(data, at, wire_type)
        yield number, wire_type, raw


def _packed(data: bytes, wire_type: int) -> Iterator[bytes]:
    at = 0
    while at < len(data):
        raw, at = _take(data, at, wire_type)
        yield raw


def _take(data: bytes, at: int, wire_type: int) -> tuple[bytes, int]:
    """The bytes of the value that starts at `at`, and where the next starts."""
    if wire_type == _VARINT:
        last = (n for n, byte in enumerate(data[at : at + _LONGEST_VARINT_BYTES], start=1) if byte < 0x80)
        size = next(last, None)
    elif wire_type == _SIZED:
        raw_size, at = _take(data, at, _VARINT)
        size = _varint(raw_size)
    else:
        size = {_FOUR_BYTES: 4, _EIGHT_BYTES: 8}.get(wire_type)
    if size is None or at + size > len(data):
        raise Malformed
    return data[at : at + size], at + size


def _varint(raw: bytes) -> int:
    return sum((byte & 0x7F) << 7 * n for n, byte in enumerate(raw))


def _value(raw: bytes, kind: Kind | Schema) -> Any:
    """None for a value that JSON cannot hold."""
    match kind:
        case Kind.UINT:
            return _varint(raw) % 2**32
        case Kind.INT:
            return (_varint(raw) + 2**31) % 2**32 - 2**31
        case Kind.ZIGZAG:
            half, negative = divmod(_varint(raw) % 2**32, 2)
            return -half - 1 if negative else half
        case Kind.BOOL:
            if _varint(raw) > 1:
                raise Malformed
            return bool(_varint(raw))
        case Kind.FIXED | Kind.SIGNED_FIXED:
            return int.from_bytes(raw, "little", signed=kind is Kind.SIGNED_FIXED)
        case Kind.FIXED_AS_HEX:
            return raw[::-1].hex()
        case Kind.FLOAT:
            (number,) = struct.unpack("<f", raw)
            # A float32 has seven digits. More would turn 4.456 V into 4.455999851226807.
            return round(float(f"{number:.7g}"), 6) if math.isfinite(number) else None
        case Kind.TEXT:
            text = utf8(raw)
            return raw.decode(errors="replace") if text is None else text
        case Kind.HEX:
            return raw.hex()
        case _:
            return read_message(raw, kind)
