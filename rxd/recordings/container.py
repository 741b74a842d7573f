"""What each kind of file tells the reader: its settings, and where its samples lie."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Any

from rxd.errors import InputError
from rxd.recordings.stream import ByteStream
from rxd.sample_formats import SampleFormat
from rxd.units import parse_hz

MAX_HEADER_BYTES = 1 << 20
MAX_METADATA_BYTES = 32 << 20

Warn = Callable[[str], None]


@dataclass(frozen=True, slots=True)
class Hints:
    """What the flags, the config or the file's name say about a recording. None: they do not say."""

    format: str | None = None
    sample_rate_hz: float | None = None
    center_hz: float | None = None


@dataclass(frozen=True, slots=True)
class Segment:
    """Sample bytes that begin at the stream's position."""

    size_bytes: int | None  # None: to the end of the stream
    lost_before: int | None = 0  # as in `Block`
    center_hz: float | None = None  # None: as before


# Moves the stream to each segment in turn. The caller passes over a segment before it asks for the next.
Walk = Callable[[ByteStream, SampleFormat], Iterator[Segment]]


def one_segment(size_bytes: int | None = None) -> Walk:
    return lambda _stream, _format: iter([Segment(size_bytes)])


@dataclass(slots=True)
class Container:
    stream: ByteStream  # positioned where `walk` begins
    origin: str = "the header"  # completes "the rate is from ..."
    walk: Walk = field(default_factory=one_segment)
    format: SampleFormat | None = None
    format_problem: str | None = None  # why the samples cannot be read unless a flag names their format
    sample_rate_hz: float | None = None
    center_hz: float | None = None
    later_centers_hz: frozenset[float] = frozenset()
    start_time: datetime | None = None
    channel_tables: Any = None  # as rxd stored them; not yet checked


def as_hz(value: Any) -> float | None:
    """A frequency from metadata. Nonsense becomes NaN, which is refused unless a flag overrides it."""
    if value is None or value == "":
        return None
    try:
        if isinstance(value, str):
            return parse_hz(value)
        return float(value) if type(value) in (int, float) else math.nan
    except (InputError, OverflowError):
        return math.nan


def as_time(value: Any) -> datetime | None:
    """A time from Unix seconds, ISO 8601 text or calendar fields; None for an unset or absurd clock."""
    try:
        if isinstance(value, str):
            time = datetime.fromisoformat(value.strip().upper())
        elif isinstance(value, tuple):
            time = datetime(*value)
        else:
            time = datetime(1970, 1, 1) + timedelta(seconds=value)
        time = time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
    except (ValueError, OverflowError, TypeError):
        return None
    return time if 1980 <= time.year <= 2105 else None


def format_time(time: datetime) -> str:
    return time.astimezone(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
