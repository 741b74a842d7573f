"""SDRangel's `.sdriq`: a 32-byte header, then samples."""

import struct
import zlib

from rxd.errors import InputError
from rxd.recordings.container import Container, Warn, as_time
from rxd.recordings.stream import ByteStream
from rxd.sample_formats import SampleFormat

_HEADER = struct.Struct("<IQQIII")  # rate, centre, start time, bits, padding, CRC-32 of all before it
_FORMATS = {16: SampleFormat("i", 16), 24: SampleFormat("i", 32, full_scale_bits=24)}
_FIRST_MILLISECONDS = 10**11  # as seconds, this would be in the year 5138


def is_sdriq(head: bytes) -> bool:
    return len(head) >= _HEADER.size and zlib.crc32(head[:28]) == int.from_bytes(head[28:32], "little")


def read_sdriq(stream: ByteStream, warn: Warn) -> Container:
    header = stream.read(_HEADER.size)
    if len(header) < _HEADER.size:
        raise InputError("the .sdriq header is cut short")
    if not is_sdriq(header):
        warn("the .sdriq header fails its CRC, so its rate and centre may be wrong")
    rate, center, start, bits, _, _ = _HEADER.unpack(header)
    return Container(
        stream,
        "the .sdriq header",
        format=_FORMATS.get(bits),
        format_problem=None
        if bits in _FORMATS
        else f"the .sdriq header gives {bits}-bit samples, not 16 or 24",
        sample_rate_hz=float(rate) or None,
        center_hz=float(center) or None,
        start_time=as_time(start / 1000 if start >= _FIRST_MILLISECONDS else start),
    )
