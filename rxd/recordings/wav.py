"""WAV, RF64 and their damaged forms.

libsndfile is not used: it stops at the first `data` chunk, believes a size of zero, and hides `auxi`.
"""

import json
import re
import struct
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

from rxd.errors import InputError
from rxd.recordings.container import MAX_HEADER_BYTES, Container, Segment, Warn, as_hz, as_time
from rxd.recordings.stream import ByteStream
from rxd.sample_formats import SampleFormat
from rxd.textfile import decode_text

MAX_OTHER_CHUNKS = 1024  # in a row, with no samples between them

_INTEGER, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_OWN_CHUNK = b"rxd "  # JSON: what WAV has no exact place for
_WRAP = 1 << 32
_STREAMED_SIZE = 0x7FFF0000  # a writer that cannot seek puts a size at least this large
_CHUNK_NAME = re.compile(rb"[A-Za-z_][A-Za-z0-9_ ]{3}")
_XML_CENTER = re.compile(r"RadioCenterFreq\W{1,4}(\d{1,13}(?:\.\d{1,9})?)", re.ASCII)


def is_wav(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RIFX", b"RF64", b"BW64") and head[8:12] == b"WAVE"


class _Reader:
    def __init__(self, stream: ByteStream, warn: Warn) -> None:
        self._warn = warn
        magic = stream.read(12)[:4]
        self._order = ">" if magic == b"RIFX" else "<"
        self._long_size: int | None = None
        self.container = Container(stream, "the WAV header", self._walk)
        self.container.format_problem = "the WAV file has no `fmt ` chunk before its samples"
        parsers = {b"fmt ": self._fmt, b"ds64": self._ds64, b"auxi": self._auxi, _OWN_CHUNK: self._own}
        for _ in range(MAX_OTHER_CHUNKS):
            name, size = self._peek_chunk(stream)
            if name == b"data":
                return
            if name is None:
                raise InputError("the WAV header is damaged or cut short: it leads to no `data` chunk")
            if size > MAX_HEADER_BYTES and name in parsers:
                raise InputError(f"the WAV chunk {name.decode()!r} is larger than the limit of 1 MiB")
            stream.skip(8)
            if name in parsers:
                parsers[name](stream.read(size))
            else:
                stream.skip(size)
            self._skip_pad(stream, size)
        raise InputError(f"the WAV header has more than the limit of {MAX_OTHER_CHUNKS} chunks")

    def _peek_chunk(self, stream: ByteStream) -> tuple[bytes | None, int]:
        head = stream.peek(8)
        if len(head) < 8 or not _CHUNK_NAME.fullmatch(head[:4]):
            return None, 0
        return head[:4], struct.unpack(self._order + "I", head[4:])[0]

    @staticmethod
    def _skip_pad(stream: ByteStream, size: int) -> None:
        # Some writers leave out the byte that follows an odd size.
        if size % 2 and not _CHUNK_NAME.fullmatch(stream.peek(4)):
            stream.skip(1)

    def _fmt(self, body: bytes) -> None:
        if len(body) < 16:
            raise InputError("the WAV header is damaged or cut short: its `fmt ` chunk is incomplete")
        tag, channels, rate, _, _, bits = struct.unpack_from(self._order + "HHIIHH", body)
        if tag == _EXTENSIBLE and len(body) >= 28:
            tag = struct.unpack_from(self._order + "I", body, 24)[0] & 0xFFFF
        bits = -(-bits // 8) * 8
        found = self.container
        found.sample_rate_hz = float(rate) or None
        found.format_problem = None
        if bits not in {_INTEGER: (8, 16, 24, 32, 64), _FLOAT: (32, 64)}.get(tag, ()):
            found.format_problem = f"the WAV file holds compressed or unknown audio (tag {tag}, {bits} bits)"
        elif channels == 1:
            found.format_problem = "the WAV file has one channel: it is mono audio, and IQ needs two"
        elif channels % 2 or not 0 < channels <= 64:
            found.format_problem = f"the WAV file has {channels} channels, and IQ needs two"
        else:
            kind = "f" if tag == _FLOAT else "u" if bits == 8 else "i"
            found.format = SampleFormat(kind, bits, self._order == ">", receivers=channels // 2)

    def _ds64(self, body: bytes) -> None:
        self._long_size = int.from_bytes(body[8:16], "little")

    def _auxi(self, body: bytes) -> None:
        text = decode_text(body)
        if text.lstrip().startswith("<"):
            match = _XML_CENTER.search(text)
            self.container.center_hz = (float(match[1]) or None) if match else None
        elif len(body) >= 36:
            year, month, _, day, hour, minute, second, milli, center = struct.unpack_from("<8H16xI", body)
            self.container.center_hz = float(center) or None
            self.container.start_time = as_time((year, month, day, hour, minute, second, milli * 1000))

    def _own(self, body: bytes) -> None:
        found = self.container
        try:
            stored = dict(json.loads(body))
        except (ValueError, TypeError, RecursionError):
            self._warn("ignored the WAV file's `rxd ` chunk, which is damaged")
            return
        rate_hz = as_hz(stored.get("sample_rate_hz"))
        # An editor may have resampled the file and kept this chunk.
        if rate_hz and abs(rate_hz - (found.sample_rate_hz or 0)) < 1:
            found.sample_rate_hz = rate_hz
        found.center_hz = as_hz(stored.get("center_hz")) or None
        found.start_time = as_time(stored.get("start_time"))
        found.channel_tables = stored.get("channels")

    def _true_size(self, stream: ByteStream, size: int) -> int | None:
        """The length of the `data` chunk that the stream is at; None if it runs to the end."""
        remaining = stream.remaining
        if self._long_size is not None and size in (0, _WRAP - 1):
            size = self._long_size
        elif size == _WRAP - 1 or (size >= _STREAMED_SIZE and remaining is None):
            return None
        if size == 0 and self._peek_chunk(stream)[0] in (b"LIST", b"data", b"kiwi"):
            return 0
        if size == 0:
            self._warn("the WAV header gives no length, as when a recorder is killed; reading to the end")
            return None
        if remaining is not None and remaining - size >= _WRAP:
            self._warn("the WAV header's length has wrapped past 4 GiB; using the file's length")
            return size + (remaining - size) // _WRAP * _WRAP
        return size

    def _walk(self, stream: ByteStream, _format: SampleFormat) -> Iterator[Segment]:
        others = 0
        while others < MAX_OTHER_CHUNKS:
            name, size = self._peek_chunk(stream)
            if name is None or (name != b"data" and stream.remaining is not None and size > stream.remaining):
                break
            stream.skip(8)
            others += 1
            if name != b"data":
                stream.skip(size)
            else:
                true_size = self._true_size(stream, size)
                yield Segment(true_size)
                if true_size is None:
                    return
                others = 0 if true_size else others
            self._skip_pad(stream, size)
        rest = stream.peek(4096)
        if len(rest) == 4096 and any(rest) and not rest.startswith(b"ID3"):
            self._warn("ignored bytes that lie past the length in the WAV header")


def read_wav(stream: ByteStream, warn: Warn) -> Container:
    return _Reader(stream, warn).container


def _chunk(name: bytes, body: bytes) -> bytes:
    return name + struct.pack("<I", len(body)) + body


def wav_header(
    format: SampleFormat, data_bytes: int, stored: dict[str, Any], start: datetime | None
) -> bytes:
    """Everything before the samples. Its length does not depend on `data_bytes`: past 4 GiB it is RF64."""
    rate, center = round(stored["sample_rate_hz"]), round(stored["center_hz"])
    size = format.sample_bytes
    tag = _FLOAT if format.kind == "f" else _INTEGER
    clock = bytes(16)
    if start is not None:
        t = start.astimezone(UTC)
        fields = (
            t.year,
            t.month,
            t.isoweekday() % 7,
            t.day,
            t.hour,
            t.minute,
            t.second,
            t.microsecond // 1000,
        )
        clock = struct.pack("<8H", *fields)
    own = json.dumps(stored).encode()
    chunks = _chunk(b"fmt ", struct.pack("<HHIIHH", tag, 2, rate, rate * size % _WRAP, size, format.bits))
    chunks += _chunk(b"auxi", clock * 2 + struct.pack("<II28x", center * (0 <= center < _WRAP), rate))
    chunks += _chunk(_OWN_CHUNK, own + b" " * (len(own) % 2))
    riff_bytes = 4 + 36 + len(chunks) + 8 + data_bytes
    if riff_bytes < _WRAP - 1:
        opening = b"RIFF" + struct.pack("<I", riff_bytes) + b"WAVE" + _chunk(b"JUNK", bytes(28))
        return opening + chunks + b"data" + struct.pack("<I", data_bytes)
    sizes = _chunk(b"ds64", struct.pack("<QQQI", riff_bytes, data_bytes, data_bytes // size, 0))
    return b"RF64\xff\xff\xff\xffWAVE" + sizes + chunks + b"data\xff\xff\xff\xff"
