"""Samples in, bursts out: the channel filters, and the banks of lanes behind them."""

import math
import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from rxd.arrays import Samples
from rxd.channel import Channel, check_channel
from rxd.receiver.channel_filter.channelizer import Channelizer
from rxd.receiver.decoding.lora.reading import Lora
from rxd.receiver.decoding.psk_css import PskCss
from rxd.receiver.mode import Mode
from rxd.receiver.report import Placement
from rxd.records import Burst, Outcome
from rxd.scheduling.bank import Bank, Order, Progress, Tap
from rxd.scheduling.lane import Lane
from rxd.scheduling.merge import Merger
from rxd.scheduling.neighbours import group_lanes
from rxd.scheduling.workers import Workers

_MOST_SAMPLES = 1 << 21  # taken at once, which bounds the work space
_MOST_CHIPS = 1 << 15
_HOLD_CHIPS = 256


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
    """Decodes every channel of one stream. The results depend neither on block sizes nor on `workers`.

    Each worker after the first is a process, on Linux only, and lasts until `close`.
    """

    def __init__(
        self,
        channels: Sequence[Channel],
        sample_rate_hz: float,
        center_hz: float = 0.0,
        *,
        workers: int = 1,
        detail: bool = False,
    ) -> None:
        self.position = self._origin = 0
        self._put_off = False
        self._channelizers: dict[float, Channelizer] = {}
        taps, lanes_of = [], cache(_lanes_of)  # like channels share their modes, and so their work space
        for index, channel in enumerate(channels):
            check_channel(channel, sample_rate_hz, center_hz)
            if channel.bandwidth_hz not in self._channelizers:
                self._channelizers[channel.bandwidth_hz] = Channelizer(sample_rate_hz, channel.bandwidth_hz)
            channelizer = self._channelizers[channel.bandwidth_hz]
            centre, error_hz = channelizer.tune(channel.frequency_hz - center_hz)
            for inverted, modes in lanes_of(replace(channel, frequency_hz=0.0)).items():
                place = Placement(index, channel, inverted, error_hz, sample_rate_hz / channel.bandwidth_hz)
                taps.append(Tap(channelizer, centre, Lane(place, modes, detail=detail)))
        samples_per_chip = [sample_rate_hz / bandwidth_hz for bandwidth_hz in self._channelizers] or [1]
        self._step = min(_MOST_SAMPLES, int(_MOST_CHIPS * min(samples_per_chip)))
        self._merger = Merger(sample_rate_hz, _HOLD_CHIPS * max(samples_per_chip), len(channels))
        self._noise_powers: list[float | None] = [None] * len(channels)

        groups = [[taps[i] for i in group] for group in group_lanes([tap.lane.place for tap in taps])]
        count = max(1, min(workers, len(groups))) if sys.platform == "linux" else 1
        banks = [Bank(groups[first::count]) for first in reversed(range(count))]  # the smallest stays here
        slot_bytes = sum(each.most_bytes(self._step) for each in self._channelizers.values())
        self._workers, self._progress = Workers(banks, slot_bytes), [Progress([], 0, 0, {})] * count

    @property
    def dropped_alarms(self) -> int:
        """Alarms given up before they could be told from noise."""
        return sum(progress.dropped_alarms for progress in self._progress)

    def noise_dbfs(self) -> list[float | None]:
        """Each channel's recent noise power in its bandwidth."""
        return [10 * math.log10(power) if power else None for power in self._noise_powers]

    def feed(self, samples: Samples, *, more_at_hand: bool = False) -> list[Burst]:
        """Take the next samples, and return the bursts that have been finished since the last call.

        With `more_at_hand`, work may be left running or put off, and its bursts come from later calls.
        """
        samples, slots = np.asarray(samples, np.complex64), self._workers.slots
        for first in range(0, len(samples), self._step):
            part = samples[first : first + self._step]
            blocks = {
                hz: new
                for hz, each in self._channelizers.items()
                if (new := each.cut(part, slots.empty)).starts
            }
            if blocks:
                # Taking two orders at once halves the calls, and the reloads of each lane into the cache.
                self._send(Order(blocks, put_off=more_at_hand and not self._put_off))
        self.position += len(samples)
        if not more_at_hand:
            if self._put_off:
                self._send(Order({}))
            self._collect(everything=True)
        return self._merger.release(min(progress.done_sample for progress in self._progress))

    def skip(self, count: int) -> list[Burst]:
        """Note a gap of `count` samples. It ends the bursts in progress and shifts no later time."""
        return self._interrupt(Outcome.SAMPLES_LOST, count)

    def finish(self) -> list[Burst]:
        """End the stream, and return the bursts that it still held."""
        return self._interrupt(Outcome.TRUNCATED, 0)

    def close(self) -> None:
        self._workers.close()

    def _send(self, order: Order) -> None:
        self._put_off = order.put_off
        self._workers.send(order)
        self._collect(everything=False)

    def _collect(self, *, everything: bool) -> None:
        for bank, progress in self._workers.collect(everything=everything):
            self._progress[bank] = progress
            self._merger.held += progress.results
            for channel, power in progress.noise_powers.items():
                self._noise_powers[channel] = power

    def _interrupt(self, outcome: Outcome, count: int) -> list[Burst]:
        heard = self.position > self._origin
        blocks = {
            hz: each.flush(self._workers.slots.empty) for hz, each in self._channelizers.items() if heard
        }
        self._send(Order(blocks, (self.position, outcome), self.position + count))
        self._collect(everything=True)
        self._origin = self.position = self.position + count
        return self._merger.release(math.inf)
