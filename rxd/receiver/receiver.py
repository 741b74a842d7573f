"""Samples in, bursts out: the channel filters, their lanes, and one order for the results."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from rxd.arrays import Samples
from rxd.channel import Channel, check_channel
from rxd.dsp.channelizer import Blocks, Channelizer
from rxd.receiver.lane import Lane
from rxd.receiver.mode import Mode
from rxd.receiver.report import Placement
from rxd.records import Burst, Outcome
from rxd.waveforms.lora import Lora
from rxd.waveforms.psk_css import PskCss

Result = TypeVar("Result")
Due = tuple[float, Burst]

_MOST_SAMPLES = 1 << 21  # taken at once, which bounds the work space
_MOST_CHIPS = 1 << 16
_HOLD_CHIPS = 256  # that a result waits for its copies on other channels
_GHOST_DB = 20.0  # a burst's skirts on another channel are weaker by more than this


@dataclass(frozen=True, slots=True)
class _Tap:
    channelizer: Channelizer
    centre_bin: int
    lane: Lane


def _lanes_of(channel: Channel) -> dict[bool, list[Mode]]:
    """A channel's modes, by whether they need the stream's mirror image."""
    lanes: dict[bool, list[Mode]] = {}
    for sf in sorted(set(channel.sfs)):
        if "psk-css" in channel.waveforms and sf >= 7:
            lanes.setdefault(False, []).append(Mode.of(PskCss(sf, channel.raw), channel.bandwidth_hz))
        if "lora" in channel.waveforms:
            lora = Lora(sf, channel.lora, channel.bandwidth_hz)
            lanes.setdefault(channel.lora.invert_iq, []).append(Mode.of(lora, channel.bandwidth_hz))
    return lanes


class Receiver:
    """Decodes every channel of one stream. The results depend neither on block sizes nor on `workers`."""

    def __init__(
        self,
        channels: Sequence[Channel],
        sample_rate_hz: float,
        center_hz: float = 0.0,
        *,
        workers: int = 1,
        detail: bool = False,
    ) -> None:
        self.position = 0
        self._rate_hz, self._channel_count, self._workers = sample_rate_hz, len(channels), workers
        self._channelizers: dict[float, Channelizer] = {}
        self._taps: list[_Tap] = []
        for index, channel in enumerate(channels):
            check_channel(channel, sample_rate_hz, center_hz)
            if channel.bandwidth_hz not in self._channelizers:
                self._channelizers[channel.bandwidth_hz] = Channelizer(sample_rate_hz, channel.bandwidth_hz)
            channelizer = self._channelizers[channel.bandwidth_hz]
            centre, error_hz = channelizer.tune(channel.frequency_hz - center_hz)
            for inverted, modes in _lanes_of(channel).items():
                place = Placement(index, channel, inverted, error_hz, sample_rate_hz / channel.bandwidth_hz)
                self._taps.append(_Tap(channelizer, centre, Lane(place, modes, detail=detail)))
        samples_per_chip = [sample_rate_hz / bandwidth_hz for bandwidth_hz in self._channelizers] or [1]
        self._step = min(_MOST_SAMPLES, int(_MOST_CHIPS * min(samples_per_chip)))
        self._hold = _HOLD_CHIPS * max(samples_per_chip)
        self._pool = ThreadPoolExecutor(workers - 1, "rxd-dsp") if workers > 1 else None
        self._held: list[Due] = []
        self._recent: deque[Burst] = deque(maxlen=64 + 4 * len(channels))
        self._burst_count, self._origin = 0, 0

    @property
    def dropped_alarms(self) -> int:
        """Alarms given up before they could be told from noise."""
        return sum(tap.lane.dropped_alarms for tap in self._taps)

    def noise_dbfs(self) -> list[float | None]:
        """Each channel's recent noise power in its bandwidth."""
        powers = {tap.lane.place.channel_index: tap.lane.measure_noise() for tap in self._taps}
        return [10 * math.log10(p) if (p := powers.get(i)) else None for i in range(self._channel_count)]

    def feed(self, samples: Samples) -> list[Burst]:
        """Take the next samples, and return the bursts that they finish."""
        samples = np.asarray(samples, np.complex64)
        for first in range(0, len(samples), self._step):
            self._take(samples[first : first + self._step], self._channelizers.values())
        self.position += len(samples)
        return self._release(min((tap.lane.done_sample for tap in self._taps), default=0) - self._hold)

    def skip(self, count: int) -> list[Burst]:
        """Note a gap of `count` samples. It ends the bursts in progress and shifts no later time."""
        return self._interrupt(Outcome.SAMPLES_LOST, count)

    def finish(self) -> list[Burst]:
        """End the stream, and return the bursts that it still held."""
        return self._interrupt(Outcome.TRUNCATED, 0)

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown()

    def _share(self, tasks: Sequence[Callable[[], Result]]) -> list[Result]:
        """Run tasks on this thread and the pool's, each taking the next as it comes free."""
        results: dict[int, Result] = {}
        queue = iter(enumerate(tasks))

        def work() -> None:
            for index, task in queue:
                results[index] = task()

        helpers = (
            [self._pool.submit(work) for _ in range(min(self._workers, len(tasks)) - 1)] if self._pool else []
        )
        work()
        for helper in helpers:
            helper.result()
        return [results[index] for index in range(len(tasks))]

    def _take(self, samples: Samples, channelizers: Iterable[Channelizer]) -> None:
        ready = {each: blocks for each in channelizers if (blocks := each.cut(samples)).starts}
        # scipy transforms four rows at a time.
        parts = [
            blocks.spectra[i : i + 4] for blocks in ready.values() for i in range(0, len(blocks.starts), 4)
        ]
        self._share([partial(Channelizer.transform, part) for part in parts])
        tasks = [
            partial(_advance, tap, ready[tap.channelizer]) for tap in self._taps if tap.channelizer in ready
        ]
        for results in self._share(tasks):
            self._held += results

    def _interrupt(self, outcome: Outcome, count: int) -> list[Burst]:
        if self.position > self._origin:
            for tap in self._taps:
                tap.lane.cut_at(self.position, outcome)
            for channelizer in self._channelizers.values():
                self._take(np.zeros(channelizer.latency_samples, np.complex64), [channelizer])
                channelizer.reset()
            for results in self._share([tap.lane.flush for tap in self._taps]):
                self._held += results
        self._origin = self.position = self.position + count
        for tap in self._taps:
            tap.lane.restart(self.position)
        return self._release(math.inf)

    def _release(self, until_sample: float) -> list[Burst]:
        self._held.sort(key=lambda due: (due[0], due[1].channel_index, due[1].inverted))
        bursts = []
        while self._held and self._held[0][0] <= until_sample:
            due, burst = self._held.pop(0)
            waiting = (other for other_due, other in self._held if other_due <= due + self._hold)
            if any(self._outdoes(other, burst, published=True) for other in self._recent) or any(
                self._outdoes(other, burst, published=False) for other in waiting
            ):
                continue
            self._recent.append(burst)
            bursts.append(replace(burst, burst_id=self._burst_count))
            self._burst_count += 1
        return bursts

    def _outdoes(self, other: Burst, burst: Burst, *, published: bool) -> bool:
        """Whether `burst` is a second hearing of `other`: an overlapping channel's, an echo, or its skirts."""
        symbol = (1 << burst.sf) * self._rate_hz / burst.bandwidth_hz
        if abs(other.data_start_sample - burst.data_start_sample) > symbol or other.sf != burst.sf:
            return False
        if burst.packet and not (other.packet and other.packet.payload == burst.packet.payload):
            return False
        apart_hz = abs(other.frequency_hz + other.cfo_hz - burst.frequency_hz - burst.cfo_hz)
        if apart_hz > burst.bandwidth_hz * 0.6:
            return other.rssi_dbfs > burst.rssi_dbfs + _GHOST_DB
        if not burst.packet and other.channel_index == burst.channel_index:
            return False  # the lane has already told collisions from repeats
        better = (bool(other.packet), -abs(other.cfo_hz)) > (bool(burst.packet), -abs(burst.cfo_hz))
        return published or better


def _advance(tap: _Tap, blocks: Blocks) -> list[Due]:
    room = tap.lane.room(tap.channelizer.output_length(blocks))
    tap.channelizer.extract(blocks, tap.centre_bin, room)
    if tap.lane.place.inverted:
        np.conjugate(room, out=room)
    return tap.lane.advance()
