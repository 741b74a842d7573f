"""Source, ring, receiver, callback: the one path that every command's samples take."""

import gc
import math
import os
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

from rxd.blocks import Block
from rxd.channel import Channel
from rxd.records import Burst
from rxd.service.ring import Ring

if TYPE_CHECKING:
    from rxd.scheduling import Receiver

BLOCK_S = 0.125  # The receiver takes at most this much in one order.
MAX_BLOCK_SAMPLES = 1 << 21
# A file is read in blocks that stay in the cache on their way to the forward FFT. Chosen by hand.
_MAX_FILE_BLOCK_SAMPLES = 1 << 17
# A live stream is decoded as soon as this much of it is there. Half of it adds to the median latency, and
# each wake-up costs calls and cold caches (`benchmarks.latency`).
LIVE_BLOCK_S = 0.05
MAX_BACKLOG_SAMPLES = 1 << 25  # 270 MB
MAX_HISTORY_SAMPLES = 1 << 26
_IDLE_STEP_S = 0.1
# Past this share of the backlog that is allowed, the receiver hurries: it is better to lose the frames that
# need its costly defences than to shed all. Less would give them up for one slow burst. Chosen by hand.
_HURRY_SHARE = 0.4
# The ring takes memory for this many blocks until it needs more. Derived: the live page looks back over two.
_USUAL_BACKLOG_BLOCKS = 4
# Derived: a burst can come this many blocks late while several workers catch up. With one it is one block.
_WORKERS_LAG_BLOCKS = 7


def block_samples(sample_rate_hz: float) -> int:
    return min(max(round(BLOCK_S * sample_rate_hz), 1), MAX_BLOCK_SAMPLES)


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def load_receiver(announce: Callable[[str], object], channels: Sequence[Channel] | None = None) -> None:
    """Load the kernels of these channels, or of any, now. `announce` hears of any slow progress."""
    from rxd import scheduling

    if not scheduling.is_compiled(channels):
        announce("compiling the receiver for this machine, which is done once and can take a minute")
    scheduling.warm_up(channels, cores=available_cores(), on_progress=announce)
    gc.freeze()  # Otherwise each full collection would pause every thread to walk numba's objects.


@dataclass(frozen=True, slots=True)
class Buffering:
    """How far the source may run ahead of the receiver, and what happens then."""

    backlog_s: float = 0.0  # never less than one block
    waits: bool = True  # a file waits; a radio cannot, so the backlog is shed
    history_s: float = 0.0  # kept behind the receiver, for captures


class Pipeline:
    """A source writes to `ring`, from any one thread, and closes it at the end. `run` does the rest.

    Making one is cheap. The receiver is built on the first step, so that the source need not wait for it.
    """

    def __init__(
        self,
        channels: Sequence[Channel],
        sample_rate_hz: float,
        center_hz: float = 0.0,
        *,
        workers: int = 1,
        buffering: Buffering = Buffering(),
        start_sample: int = 0,
    ) -> None:
        self.channels = tuple(channels)
        self.sample_rate_hz = sample_rate_hz
        self.center_hz = center_hz
        self.workers = max(min(workers, len(channels)), 1)
        self._start_sample = start_sample
        self._receiver: Receiver | None = None
        order = block_samples(sample_rate_hz)
        self._block = min(order, _MAX_FILE_BLOCK_SAMPLES) if buffering.waits else order
        self._least = 1 if buffering.waits else min(math.ceil(LIVE_BLOCK_S * sample_rate_hz), self._block)
        backlog = min(round(buffering.backlog_s * sample_rate_hz), MAX_BACKLOG_SAMPLES)
        lag = order * (_WORKERS_LAG_BLOCKS if self.workers > 1 else 1) if buffering.history_s else 0
        history = min(round(buffering.history_s * sample_rate_hz) + lag, MAX_HISTORY_SAMPLES)
        self._shed_above = math.inf if buffering.waits else backlog
        self._hurry_above = max(_HURRY_SHARE * self._shed_above, _USUAL_BACKLOG_BLOCKS * order)
        # A radio goes on writing while the receiver works on one block: leave room for both.
        capacity = max(backlog, self._block) if buffering.waits else backlog + 2 * self._block
        usual = _USUAL_BACKLOG_BLOCKS * order
        self.ring = Ring(capacity, waits=buffering.waits, history=history, start=start_sample, usual=usual)
        self._drain_until = math.inf

        # For other threads to read.
        self.busy_s = 0.0  # wall time spent in the receiver
        self.samples_decoded = 0
        self.hurried_s = 0.0  # of signal that was decoded in a hurry
        self.noise_dbfs: list[float | None] = [None] * len(channels)
        self.blanked_s = [0.0] * len(channels)
        self.dropped_alarms = 0

    @property
    def decoded_s(self) -> float:
        return self.samples_decoded / self.sample_rate_hz

    def _open_receiver(self) -> "Receiver":
        if self._receiver is None:
            from rxd.scheduling import Receiver

            self._receiver = Receiver(
                self.channels,
                self.sample_rate_hz,
                self.center_hz,
                workers=self.workers,
                live=not self.ring.waits,
            )
            if self._start_sample:
                self._receiver.skip(self._start_sample)
        return self._receiver

    def step(self, *, more_at_hand: bool = False) -> tuple[list[Burst], bool]:
        """Decode the next block, waiting briefly for one. Gives its bursts, and whether more may follow."""
        receiver = self._open_receiver()
        receiver.hurried = self.ring.backlog > self._hurry_above
        if self.ring.backlog > self._shed_above or time.monotonic() > self._drain_until:
            # One long gap cuts the fewest frames. Dropping a little of each block would cut them all.
            self.ring.shed()
        block = self.ring.read(self._least, self._block, _IDLE_STEP_S)
        if block is None:
            bursts = receiver.finish()
            self._note_levels(receiver)
            return bursts, False
        began = time.monotonic()
        bursts = receiver.skip(block.lost_before) if block.lost_before else []
        bursts += receiver.feed(block.samples, more_at_hand=more_at_hand or len(block.samples) == self._block)
        self.ring.release()
        self.busy_s += time.monotonic() - began
        self.samples_decoded += len(block.samples)
        self.hurried_s += receiver.hurried * len(block.samples) / self.sample_rate_hz
        self._note_levels(receiver)
        return bursts, True

    def _note_levels(self, receiver: "Receiver") -> None:
        self.noise_dbfs, self.blanked_s = receiver.noise_dbfs(), receiver.blanked_s()
        self.dropped_alarms = receiver.dropped_alarms

    def run(self, on_step: Callable[[list[Burst]], None]) -> None:
        """Decode until the ring is closed and drained. `on_step` gets each block's bursts, even if none."""
        try:
            more = True
            while more:
                bursts, more = self.step()
                on_step(bursts)
        finally:
            self.close()

    def stop(self, drain_s: float) -> None:
        """From any thread: take no more samples, and spend at most `drain_s` on those that are waiting."""
        self._drain_until = time.monotonic() + drain_s
        self.ring.close()

    def close(self) -> None:
        self.ring.close()
        if self._receiver is not None:
            self._receiver.close()


class Playable(Protocol):
    """What `decode_recording` needs of a recording."""

    @property
    def sample_rate_hz(self) -> float: ...
    @property
    def center_hz(self) -> float: ...
    def blocks(self, max_samples: int) -> Iterator[Block]: ...


def decode_recording(
    recording: Playable,
    channels: Sequence[Channel],
    *,
    workers: int = 1,
    on_progress: Callable[[Pipeline], None] | None = None,
) -> Generator[Burst, None, None]:
    """Every burst of a recording, at full speed and in constant memory.

    `on_progress` is called after each block. The `ring.tail` of its argument is the number of samples done.
    """
    rate_hz, center_hz = recording.sample_rate_hz, recording.center_hz
    pipeline = Pipeline(channels, rate_hz, center_hz, workers=workers)
    ring, blocks = pipeline.ring, recording.blocks(pipeline.ring.capacity)
    failure: Exception | None = None
    with closing(pipeline):
        more = True
        while more:
            try:
                block = next((each for each in blocks if len(each.samples) or each.lost_before != 0), None)
            except Exception as error:  # raised below, after the bursts that came before it
                failure, block = error, None
            if block is None:
                ring.close()
            else:
                ring.skip(1 if block.lost_before is None else block.lost_before)
                ring.write(block.samples)
            while more and (ring.tail < ring.head or ring.closed):
                bursts, more = pipeline.step(more_at_hand=True)
                yield from bursts
            if on_progress:
                on_progress(pipeline)
    if failure:
        raise failure
