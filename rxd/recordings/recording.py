"""An open recording, read block by block in constant memory."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from typing import Self

import numpy as np

from rxd.arrays import Samples
from rxd.blocks import Block
from rxd.channel import Channel
from rxd.errors import InputError
from rxd.recordings.container import Container, Segment
from rxd.recordings.screen import Screen
from rxd.recordings.stream import readable_errors
from rxd.sample_formats import SampleFormat
from rxd.units import format_hz

ASSUMED = "assumed "  # begins an origin that is a guess
MAX_WARNINGS = 32
_MIN_CHUNK_SAMPLES = 1 << 16  # enough to tell a stray value from a signal
_MAX_CHUNK_BYTES = 32 << 20


def add_warning(warnings: list[str], text: str) -> None:
    if text not in warnings and len(warnings) < MAX_WARNINGS:
        warnings.append(text if len(warnings) < MAX_WARNINGS - 1 else "further warnings are left out")


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Every failure inside becomes an `InputError` that begins with the file's name."""
    try:
        with readable_errors():
            yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from error


@dataclass(frozen=True, slots=True)
class _Chunk:
    samples: Samples
    lost_before: int | None
    shift_hz: float  # brings these samples to the recording's centre
    last: bool  # before a gap, a change of centre or the end


def _add_gaps(first: int | None, second: int | None) -> int | None:
    """Known losses add up. The length stays unknown only while nothing of it is known."""
    return ((first or 0) + (second or 0)) or (None if first is None or second is None else 0)


@dataclass(eq=False)
class Recording:
    """Made by `open_recording`. Close it, or use it as a context manager."""

    name: str
    sample_rate_hz: float
    center_hz: float
    center_known: bool  # False where nothing gave a centre, and 0 stands in
    start_time: datetime | None
    channels: tuple[Channel, ...]  # as rxd stored them in the file
    origins: list[str]  # a sentence each on where the format, rate and centre came from
    warnings: list[str]  # grows while reading
    _format: SampleFormat
    _container: Container
    _tuned_hz: float | None  # the centre, in the file's own terms, that samples are shifted to
    _resources: ExitStack
    total_samples: int | None = field(init=False)  # as stored, without gaps; None for a pipe

    def __post_init__(self) -> None:
        stream = self._container.stream
        self._first_byte = stream.position
        self._begun = False
        self.total_samples = None
        if self.seekable:
            total_bytes = 0
            for segment in self._segments():
                before = stream.position
                stream.skip((stream.remaining or 0) if segment.size_bytes is None else segment.size_bytes)
                total_bytes += stream.position - before
            self.total_samples = total_bytes // self._format.sample_bytes

    @property
    def format(self) -> str:
        return self._format.name

    @property
    def assumptions(self) -> list[str]:
        """Those of `origins` that are guesses."""
        return [origin.removeprefix(ASSUMED) for origin in self.origins if origin.startswith(ASSUMED)]

    @property
    def seekable(self) -> bool:
        return self._container.stream.size is not None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._resources.close()

    def _warn(self, text: str) -> None:
        add_warning(self.warnings, text)

    def blocks(self, max_samples: int) -> Iterator[Block]:
        """Finite samples, valid until the next block. Each call starts again, unless this is a pipe."""
        if max_samples < 1:
            raise ValueError("max_samples must be at least 1")
        if self._begun and not self.seekable:
            raise InputError(f"{self.name}: a pipe can be read only once; save it to a file first")
        self._begun = True
        count = max_samples * -(-_MIN_CHUNK_SAMPLES // max_samples)
        screen = Screen()
        lost: int | None = 0
        position = 0
        with naming(self.name):
            for chunk in self._chunks(min(count, _MAX_CHUNK_BYTES // self._format.sample_bytes)):
                samples, lost = chunk.samples, _add_gaps(lost, chunk.lost_before)
                if self._format.kind == "f":
                    samples = screen.clean(samples, last=chunk.last)
                if screen.first_zeroed is not None:
                    self._warn(
                        f"zeroed NaN, infinite or huge values, the first at sample {screen.first_zeroed}"
                    )
                if chunk.shift_hz:
                    step = chunk.shift_hz / self.sample_rate_hz
                    turns = position * step % 1 + step * np.arange(len(samples))
                    samples *= np.exp(2j * np.pi * turns)
                position += len(samples)
                for start in range(0, len(samples), max_samples):
                    yield Block(samples[start : start + max_samples], lost)
                    lost = 0
        if position == 0:
            self._warn("the recording holds no samples")
        elif screen.zeroed > position / 100:
            self._warn(f"{screen.zeroed} of {position} samples were zeroed: is --format {self.format} right?")

    def _segments(self) -> Iterator[Segment]:
        self._container.stream.seek(self._first_byte)
        return self._container.walk(self._container.stream, self._format)

    def _shift_hz(self, center_hz: float) -> float | None:
        """How far to move a part that was tuned to `center_hz`; None if its band lies wholly outside."""
        shift_hz = center_hz - (self._tuned_hz or 0.0)
        if self._tuned_hz is None or shift_hz == 0:
            return 0.0
        tuned = f"part of the recording is tuned to {format_hz(center_hz)}, not {format_hz(self._tuned_hz)}"
        if abs(shift_hz) < self.sample_rate_hz:
            self._warn(f"{tuned}; shifted it to match, which is right where the two bands overlap")
            return shift_hz
        self._warn(f"{tuned}; left it out, as the bands do not overlap (--center {center_hz:.12g} reads it)")
        return None

    def _chunks(self, count: int) -> Iterator[_Chunk]:
        """Up to `count` samples at a time, joined across segments that follow on without a break."""
        stream, sample_bytes = self._container.stream, self._format.sample_bytes
        raw, out = np.empty(count * sample_bytes, np.uint8), np.empty(2 * count, np.float32)
        view = raw.data
        filled = 0
        lost: int | None = 0
        shift_hz: float | None = 0.0

        def drain(*, last: bool) -> Iterator[_Chunk]:
            nonlocal filled, lost
            whole = filled - filled % sample_bytes
            if shift_hz is None:
                lost = _add_gaps(lost, whole // sample_bytes)
            else:
                yield _Chunk(self._format.decode(raw[:whole], out), lost, shift_hz, last)
                lost = 0
            if last and whole < filled:
                self._warn(f"dropped a cut last sample ({filled - whole} of its {sample_bytes} bytes)")
            raw[: filled - whole] = raw[whole:filled]
            filled = 0 if last else filled - whole

        for segment in self._segments():
            next_shift_hz = shift_hz if segment.center_hz is None else self._shift_hz(segment.center_hz)
            if segment.lost_before != 0 or next_shift_hz != shift_hz:
                yield from drain(last=True)
                lost, shift_hz = _add_gaps(lost, segment.lost_before), next_shift_hz
            left = segment.size_bytes
            while left != 0 and (got := stream.read_into(view[filled:][:left])):
                filled += got
                left = None if left is None else left - got
                if filled == len(raw) or stream.idle():
                    yield from drain(last=False)
            if left:
                self._warn("the file is shorter than its header says; used what is there")
                break
        yield from drain(last=True)
