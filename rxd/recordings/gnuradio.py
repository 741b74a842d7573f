"""GNU Radio's File Meta Sink: a serialised dictionary before each segment, or all in a `.hdr` file."""

import io
import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from rxd.errors import InputError
from rxd.recordings.container import MAX_HEADER_BYTES, Container, Segment, Warn, as_hz, as_time
from rxd.recordings.stream import ByteStream
from rxd.sample_formats import SampleFormat

_FIXED_BYTES = 149
_START = re.compile(
    rb"[\x07\x09]\x07\x02\x00.(?:strt|bytes|rx_rate|rx_time|cplx|type|size|version)", re.DOTALL
)
_TYPES = {0: ("i", 8), 1: ("i", 16), 2: ("i", 32), 3: ("i", 32), 4: ("i", 64), 5: ("f", 32), 6: ("f", 64)}
_MAX_DEPTH = 16
_LEAST_GAP_SAMPLES = 2  # less is the rounding of the time stamps
_MAX_GAP_S = 366 * 86_400.0  # a longer jump is the clock being set

# The tags of GNU Radio's polymorphic types.
_TRUE, _FALSE, _SYMBOL, _NULL, _PAIR, _VECTOR, _DICT, _UNIFORM, _TUPLE = 0, 1, 2, 6, 7, 8, 9, 10, 12
_NUMBERS = {3: ">i", 4: ">d", 5: ">dd", 11: ">Q", 13: ">q"}
_UNIFORM_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)
_DAMAGE = (struct.error, ValueError, IndexError)


def is_gnuradio(head: bytes) -> bool:
    return _START.match(head) is not None


def _take(source: io.BytesIO, layout: str) -> Any:
    return struct.unpack(layout, source.read(struct.calcsize(layout)))[0]


def _value(source: io.BytesIO, depth: int = 0) -> Any:
    """One serialised value. A chain of pairs becomes a flat list, ending in the last pair's second half."""
    if depth > _MAX_DEPTH:
        raise ValueError("nested too deeply")
    tag = _take(source, "B")
    if tag in _NUMBERS:
        return _take(source, _NUMBERS[tag])
    if tag == _SYMBOL:
        return source.read(_take(source, ">H")).decode(errors="replace")
    if tag in (_PAIR, _DICT):
        items = []
        while tag in (_PAIR, _DICT):
            items.append(_value(source, depth + 1))
            tag = _take(source, "B")
        source.seek(-1, io.SEEK_CUR)
        return [*items, _value(source, depth + 1)]
    if tag in (_TUPLE, _VECTOR):
        return tuple(_value(source, depth + 1) for _ in range(_take(source, ">I")))
    if tag == _UNIFORM:
        size = _UNIFORM_BYTES[_take(source, "B") & 0x7F] * _take(source, ">I")
        return source.read(_take(source, "B") + size)
    if tag in (_TRUE, _FALSE, _NULL):
        return None if tag == _NULL else tag == _TRUE
    raise ValueError(f"unknown tag {tag}")


def _dictionary(data: bytes) -> dict[str, Any]:
    entries = _value(io.BytesIO(data))
    pairs = entries if isinstance(entries, list) else []
    return {pair[0]: pair[1] for pair in pairs if isinstance(pair, list) and isinstance(pair[0], str)}


def _peek_header(stream: ByteStream) -> dict[str, Any] | None:
    try:
        header = _dictionary(stream.peek(_FIXED_BYTES))
    except _DAMAGE:
        return None
    if any(type(header.get(key)) is not int or header[key] < 0 for key in ("strt", "bytes", "type")):
        return None
    if header["strt"] > MAX_HEADER_BYTES:
        raise InputError("a GNU Radio header is larger than the limit of 1 MiB")
    if header["strt"] < _FIXED_BYTES:
        return None
    with suppress(*_DAMAGE):  # the extras hold any tags at all, and only rx_freq matters
        header["rx_freq"] = _dictionary(stream.peek(header["strt"])[_FIXED_BYTES:]).get("rx_freq")
    return header


class _Time(NamedTuple):
    """Kept in two parts, because their sum would be rounded by more than a sample."""

    whole_s: int
    fraction_s: float


def _time(header: dict[str, Any]) -> _Time | None:
    match header.get("rx_time"):
        case (int(whole), float(fraction)) if 0 <= fraction < 2:
            return _Time(whole, fraction)
    return None


def read_gnuradio(data: ByteStream, warn: Warn, detached: ByteStream | None = None) -> Container:
    headers = detached or data
    first = _peek_header(headers)
    if first is None:
        raise InputError("the GNU Radio header is damaged or cut short")
    rate_hz = as_hz(first.get("rx_rate"))

    def walk(_stream: ByteStream, format: SampleFormat) -> Iterator[Segment]:
        if detached:
            detached.seek(0)
        origin, elapsed = _time(first), 0
        while (header := _peek_header(headers)) is not None:
            headers.skip(header["strt"])
            if header.get("rx_rate") != first.get("rx_rate"):
                warn("the sample rate changes inside the file; only the part at the first rate will decode")
            # A radio stamps the first sample after an overflow, so a time ahead of the count is a gap.
            lost = 0
            if origin and (now := _time(header)) and rate_hz and 1 <= rate_hz < 1e12:
                ahead = (
                    now.whole_s - origin.whole_s + now.fraction_s - origin.fraction_s
                ) * rate_hz - elapsed
                lost = (
                    round(ahead)
                    if ahead >= _LEAST_GAP_SAMPLES and ahead + elapsed < _MAX_GAP_S * rate_hz
                    else 0
                )
            # The length is filled in when a segment ends, so a killed recorder leaves its last at 0.
            unfinished = header["bytes"] == 0 and not is_gnuradio(headers.peek(16))
            yield Segment(None if unfinished else header["bytes"], lost, as_hz(header.get("rx_freq")))
            elapsed += lost + header["bytes"] // format.sample_bytes
        if detached:
            yield Segment(None)
        elif headers.peek(1):
            warn("a GNU Radio header inside the file is damaged or cut short; ignored the rest")

    found = Container(data, "the GNU Radio header", walk, sample_rate_hz=rate_hz)
    found.center_hz = as_hz(first.get("rx_freq"))
    found.start_time = as_time(sum(_time(first) or ()))
    if first.get("cplx") is True and first["type"] in _TYPES:
        found.format = SampleFormat(*_TYPES[first["type"]])
    else:
        found.format_problem = (
            "the GNU Radio header says that the stream is real or of an unknown type, not IQ"
        )
    return found
