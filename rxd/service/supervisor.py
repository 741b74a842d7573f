"""Keeps a source streaming into a pipeline: opens it, reads it, and reopens it whenever it fails."""

import enum
import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

import numpy as np
import structlog

from rxd.arrays import Samples
from rxd.errors import InputError
from rxd.logs import Throttle
from rxd.service.clock import time_after
from rxd.service.pipeline import Pipeline
from rxd.service.timeline import Timeline
from rxd.sources.base import Block, LinkHealth, Source, SourceError, StreamInfo

log = structlog.get_logger()

FIRST_RETRY_S = 0.25  # the wait before reopening doubles from this
LONGEST_RETRY_S = 5.0
_STEADY_S = 1.0  # a stream that ran this long was healthy, and the back-off starts again
_EMPTY_READ_S = 0.01  # an empty read is made to last this long, since a driver may time out at once
_CLIPPED = 0.99  # of full scale: just under 127/128, the highest value of an 8-bit radio
_ABSURD = 1e12  # no radio gives such a value, and the receiver's sums of squares would overflow on it
_REPEAT_WARNING_S = 60.0  # a failure that stays the same is logged this often
_HEARTBEAT_S = 0.1  # between signs of life while waiting to reopen


class SourceState(enum.StrEnum):
    STARTING = "starting"  # loading or compiling the receiver
    CONNECTING = "connecting"  # no sample has come yet
    STREAMING = "streaming"
    STALLED = "stalled"  # open, but silent
    RECONNECTING = "reconnecting"
    ENDED = "ended"  # a file has run out
    STOPPED = "stopped"


@dataclass(frozen=True, slots=True)
class Input:
    """A source, and how to treat it."""

    source: Source
    waits: bool = False  # it can wait for the receiver, so nothing is ever shed
    live: bool = True  # its times come from the host's clock, and not from `start_time`
    start_time: datetime | None = None
    full_scale_known: bool = True  # false for floating-point files, which come at any scale
    link: LinkHealth | None = None  # of a source on the network
    remarks: tuple[str, ...] = ()  # what is amiss in the set-up, though it is no error


@dataclass(frozen=True, slots=True)
class Stream:
    """Samples at one rate and centre. It outlives reopening, unless the radio comes back with others."""

    info: StreamInfo
    pipeline: Pipeline
    timeline: Timeline | None
    start_time: datetime | None

    def time_of(self, sample: float) -> datetime | None:
        if self.timeline:
            return self.timeline.clock.time_of(sample)
        return time_after(self.start_time, sample / self.info.sample_rate_hz)


class Supervisor:
    """`run` is the reader thread. Other threads read the public attributes and may call `stop`."""

    def __init__(
        self,
        input_: Input,
        *,
        make_pipeline: Callable[[StreamInfo, int], Pipeline],
        on_stream: Callable[[Stream], None],
        on_change: Callable[[], None],
        stall_timeout_s: float,
        max_backlog_s: float,
    ) -> None:
        self._input = input_
        self._make_pipeline = make_pipeline
        self._on_stream = on_stream
        self._on_change = on_change
        self._stall_timeout_s = stall_timeout_s
        self._max_backlog_s = max_backlog_s
        self._stopping = threading.Event()
        self._repeated_failure = Throttle(_REPEAT_WARNING_S)
        self._lost_elsewhere = 0  # by earlier streams, or by a file
        self._overflows = 0
        self._earlier_overruns = 0
        self.stream: Stream | None = None
        self.state = SourceState.STARTING
        self.error: str | None = None
        self.heartbeat_s = self.last_samples_s = time.monotonic()
        self.samples_received = 0
        self.samples_clipped = 0
        self.reconnects = 0
        self.stalls = 0  # times that the source was reopened because it had gone silent
        self.link = input_.link

    @property
    def samples_dropped(self) -> int:
        stream = self.stream
        lost = stream.timeline.samples_lost if stream and stream.timeline else 0
        return self._lost_elsewhere + lost + (stream.pipeline.ring.samples_dropped if stream else 0)

    @property
    def overflows(self) -> int:
        stream = self.stream
        return self._overflows + (stream.timeline.unreported_gaps if stream and stream.timeline else 0)

    @property
    def overruns(self) -> int:
        return self._earlier_overruns + (self.stream.pipeline.ring.overruns if self.stream else 0)

    def stop(self) -> None:
        self._stopping.set()

    def run(self) -> None:
        """Return at the source's end or after `stop`. Raise `InputError` if it refuses its settings."""
        self._enter(SourceState.CONNECTING)
        retry_s = FIRST_RETRY_S
        while not self._stopping.is_set():
            received = self.samples_received
            try:
                self._read_until_end(self._open())
                return
            except Exception as error:
                # Settings that worked before are not at fault, and a driver's bug may pass with a reopen.
                if isinstance(error, InputError) and self.stream is None:
                    raise
                rate_hz = self.stream.info.sample_rate_hz if self.stream else math.inf
                if self.samples_received - received > _STEADY_S * rate_hz:
                    retry_s = FIRST_RETRY_S
                self._failed(error, retry_s)
            finally:
                self._close()
            self._sleep(retry_s)
            retry_s = min(2 * retry_s, LONGEST_RETRY_S)

    def _open(self) -> Stream:
        info = self._input.source.open()
        self.heartbeat_s = self.last_samples_s = time.monotonic()
        old = self.stream
        if old and (old.info.sample_rate_hz, old.info.center_hz) == (info.sample_rate_hz, info.center_hz):
            return old
        pipeline = self._make_pipeline(info, old.pipeline.ring.head if old else 0)
        timeline = Timeline(pipeline.ring, info.sample_rate_hz, self._max_backlog_s / 2)
        stream = Stream(info, pipeline, timeline if self._input.live else None, self._input.start_time)
        if old:
            old.pipeline.ring.close()
        totals = self.samples_dropped, self.overflows, self.overruns
        self.stream = stream
        self._lost_elsewhere, self._overflows, self._earlier_overruns = totals
        self._on_stream(stream)
        return stream

    def _read_until_end(self, stream: Stream) -> None:
        while not self._stopping.is_set():
            asked_s = time.monotonic()
            block = self._input.source.read()
            self.heartbeat_s = arrival_s = time.monotonic()
            if block is None:
                break
            if len(block.samples):
                self._note_samples(stream, arrival_s)
                block = Block(self._checked(block.samples), block.lost_before)
            self._store(stream, block, asked_s, arrival_s)
            if len(block.samples) == 0:
                if arrival_s - self.last_samples_s > self._stall_timeout_s:
                    self.stalls += 1
                    raise SourceError(f"no samples for {self._stall_timeout_s:g} s")
                self._stopping.wait(asked_s + _EMPTY_READ_S - arrival_s if block.lost_before == 0 else 0)
        if stream.timeline:
            stream.timeline.flush()
        stream.pipeline.ring.close()

    def _note_samples(self, stream: Stream, arrival_s: float) -> None:
        self.last_samples_s = arrival_s
        if self.state is not SourceState.STREAMING:
            self.reconnects += self.state is SourceState.RECONNECTING
            info = stream.info
            log.info(
                "source streaming",
                source=info.description,
                sample_rate_hz=info.sample_rate_hz,
                center_hz=info.center_hz,
            )
            self._enter(SourceState.STREAMING)

    def _checked(self, samples: Samples) -> Samples:
        """Count clipping. A driver's garbage must not reach the receiver, which needs finite values."""
        parts = np.ascontiguousarray(samples).view(np.float32)
        peak = max(parts.max(), -parts.min())
        if peak >= _CLIPPED and self._input.full_scale_known:
            clipped = np.abs(parts) >= _CLIPPED
            self.samples_clipped += int(np.count_nonzero(clipped[::2] | clipped[1::2]))
        if not math.isfinite(peak) or (peak > _ABSURD and self._input.full_scale_known):
            return np.where(np.abs(parts) < _ABSURD, parts, np.float32(0)).view(np.complex64)
        return samples

    def _store(self, stream: Stream, block: Block, asked_s: float, arrival_s: float) -> None:
        if stream.timeline:
            # Samples that waited in a server's queue get the time at which they were on the air.
            late_s = self.link.lag_s if self.link and self.link.lagging else 0.0
            stream.timeline.add(block, asked_s - late_s, arrival_s - late_s)
        else:
            lost = 1 if block.lost_before is None else block.lost_before
            self._lost_elsewhere += lost
            stream.pipeline.ring.skip(lost)
            stream.pipeline.ring.write(block.samples)
        self._overflows += block.lost_before != 0
        self.samples_received += len(block.samples)

    def _failed(self, error: Exception, retry_s: float) -> None:
        if self.stream and self.stream.timeline:
            self.stream.timeline.interrupt()
        expected = isinstance(error, SourceError | InputError)
        text = str(error) if expected else f"{type(error).__name__}: {error}"
        fresh = text != self.error
        if self._repeated_failure.ready() or fresh:
            log.warning("source failed", error=text, retry_in_s=retry_s, exc_info=None if expected else error)
        self._enter(SourceState.RECONNECTING if self.samples_received else SourceState.CONNECTING, text)

    def _close(self) -> None:
        self.heartbeat_s = time.monotonic()
        with suppress(Exception):  # it is broken already, and opening it again will say how
            self._input.source.close()

    def _sleep(self, duration_s: float) -> None:
        until = time.monotonic() + duration_s
        while (now := time.monotonic()) < until and not self._stopping.is_set():
            self.heartbeat_s = now
            self._stopping.wait(min(until - now, _HEARTBEAT_S))

    def _enter(self, state: SourceState, error: str | None = None) -> None:
        if (state, error) != (self.state, self.error):
            self.state, self.error = state, error
            self._on_change()
