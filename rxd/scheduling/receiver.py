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
from rxd.receiver.channel_filter.grid import share_grids
from rxd.receiver.channel_filter.inverse import Inverse
from rxd.receiver.decoding.lora.reading import Lora
from rxd.receiver.decoding.psk_css import PskCss
from rxd.receiver.effort import Effort
from rxd.receiver.mode import Mode
from rxd.receiver.report import Placement
from rxd.records import Burst, Outcome
from rxd.scheduling.bank import Bank, Cut, Order
from rxd.scheduling.costs import share_out
from rxd.scheduling.lane import Lane
from rxd.scheduling.merge import Merger
from rxd.scheduling.neighbours import group_lanes
from rxd.scheduling.workers import Workers, orders_in_flight

# The most that one order covers. Longer ones take fewer calls, and need a longer history. Chosen by hand.
_ORDER_S, _ORDER_SAMPLES = 0.125, 1 << 21
# A burst waits this many chips of the narrowest bandwidth for its copies on other channels. Chosen by hand.
_HOLD_CHIPS = 256
# Derived: the history also holds the blocks that lanes straddle at its two ends, and three of padding.
_SPARE_BLOCKS = 6


def modes_of(channel: Channel) -> dict[bool, list[Mode]]:
    """A channel's modes, by whether they need the stream's mirror image."""
    lanes: dict[bool, list[Mode]] = {}
    for sf in sorted(set(channel.sfs)):
        if "psk-css" in channel.waveforms and sf >= 7:
            lanes.setdefault(False, []).append(Mode.of(PskCss(sf, channel.raw), channel.bandwidth_hz))
        if "lora" in channel.waveforms:
            lora = Lora(sf, channel.lora, channel.bandwidth_hz)
            lanes.setdefault(channel.lora.invert_iq, []).append(Mode.of(lora, channel.bandwidth_hz))
    return lanes


def _make_lanes(
    channels: Sequence[Channel], sample_rate_hz: float, center_hz: float, *, effort: Effort
) -> list[Lane]:
    bases = share_grids(channel.bandwidth_hz for channel in channels)
    channelizers = {hz: Channelizer(sample_rate_hz, hz) for hz in set(bases.values())}
    inverses = {hz: Inverse(channelizers[base], hz) for hz, base in bases.items()}
    lanes, lanes_of = [], cache(modes_of)  # Like channels share their modes, and so their work space.
    for index, channel in enumerate(channels):
        inverse = inverses[channel.bandwidth_hz]
        centre, error_hz = inverse.tune(channel.frequency_hz - center_hz)
        for inverted, modes in lanes_of(replace(channel, frequency_hz=0.0)).items():
            place = Placement(index, channel, inverted, error_hz, sample_rate_hz / channel.bandwidth_hz)
            lanes.append(Lane(place, modes, inverse, centre, effort=effort))
    return lanes


class Receiver:
    """Decodes every channel of one stream. The results depend neither on block sizes nor on `workers`.

    Each worker after the first is a process, on Linux only, and lasts until `close`. With `keep_copies`, a
    burst comes out on every channel that hears it. A `live` receiver does hard decoding aside, so that the
    time which that takes decides when such a burst comes out, and whether it is given up.
    """

    def __init__(
        self,
        channels: Sequence[Channel],
        sample_rate_hz: float,
        center_hz: float = 0.0,
        *,
        workers: int = 1,
        effort: Effort = Effort.FULL,
        keep_copies: bool = False,
        live: bool = False,
    ) -> None:
        for channel in channels:
            check_channel(channel, sample_rate_hz, center_hz)
        lanes = _make_lanes(channels, sample_rate_hz, center_hz, effort=effort)
        groups = [[lanes[i] for i in group] for group in group_lanes([lane.place for lane in lanes])]
        count = max(1, min(workers, len(groups))) if sys.platform == "linux" else 1
        self.position = self._origin = self._ordered_sample = self._tidied_sample = 0
        self.hurried = False  # Set this while the stream cannot wait for the defences against bad air.
        self._step = max(1, min(_ORDER_SAMPLES, round(_ORDER_S * sample_rate_hz)))
        self._channelizers = list(dict.fromkeys(lane.inverse.channelizer for lane in lanes))
        self._reserve_histories(lanes, count)
        shares = share_out(groups, count, sample_rate_hz)
        self._workers = Workers([Bank(share, live=live) for share in shares])

        hold = _HOLD_CHIPS * max((lane.place.samples_per_chip for lane in lanes), default=1)
        self._merger = Merger(sample_rate_hz, hold, len(channels), keep_copies=keep_copies)
        self._done_samples, self._dropped_alarms = [0.0] * count, [0] * count
        self._noise_powers: dict[int, float] = {}
        self._blanked_s = [0.0] * len(channels)

    def _reserve_histories(self, lanes: list[Lane], banks: int) -> None:
        """A history reaches back to what a new alarm may read, from the oldest order still in flight."""
        longest_block = max((each.grid.size for each in self._channelizers), default=0)
        self._look_backs = {}
        for channelizer in self._channelizers:
            look_back = max(
                lane.look_back_samples for lane in lanes if lane.inverse.channelizer is channelizer
            )
            self._look_backs[channelizer.bandwidth_hz] = look_back = look_back + 2 * longest_block
            # Lanes tidy up once a step has passed, which an order can overshoot by one more.
            ahead = (orders_in_flight(banks) + 1) * self._step
            channelizer.reserve(look_back + ahead + _SPARE_BLOCKS * channelizer.hop_samples, shared=banks > 1)

    @property
    def dropped_alarms(self) -> int:
        """Alarms given up before they could be told from noise."""
        return sum(self._dropped_alarms)

    def noise_dbfs(self) -> list[float | None]:
        """Each channel's recent noise power in its bandwidth."""
        powers = map(self._noise_powers.get, range(len(self._blanked_s)))
        return [10 * math.log10(power) if power else None for power in powers]

    def blanked_s(self) -> list[float]:
        """For each channel, how much of the stream has been zeroed as impulses."""
        return list(self._blanked_s)

    def feed(self, samples: Samples, *, more_at_hand: bool = False) -> list[Burst]:
        """Take the next samples, and return the bursts that have been finished since the last call.

        With `more_at_hand`, work may be left running or put off, and its bursts come from later calls.
        """
        while len(samples):
            count = self._step - (self.position - self._ordered_sample)
            part, samples = np.require(samples[:count], np.complex64, ["C", "W", "A"]), samples[count:]
            self.position += len(part)
            for channelizer in self._channelizers:
                channelizer.feed(part)
            if len(part) == count:
                self._send(None)
        if not more_at_hand:
            if self.position > self._ordered_sample:
                self._send(None)
            self._collect(everything=True)
        return self._merger.release(min(self._done_samples))

    def skip(self, count: int) -> list[Burst]:
        """Note a gap of `count` samples. It ends the bursts in progress and shifts no later time."""
        return self._interrupt(Outcome.SAMPLES_LOST, count)

    def finish(self) -> list[Burst]:
        """End the stream, and return the bursts that it still held."""
        return self._interrupt(Outcome.TRUNCATED, 0)

    def close(self) -> None:
        self._workers.close()

    def _send(self, cut: Cut | None) -> None:
        self._ordered_sample, expiring = self.position, None
        if self.position - self._tidied_sample >= self._step:
            self._tidied_sample = self.position
            expiring = {hz: self.position - look_back for hz, look_back in self._look_backs.items()}
        stop_blocks = {each.bandwidth_hz: each.block_count for each in self._channelizers}
        self._workers.send(Order(stop_blocks, expiring, cut, self.hurried))
        self._collect(everything=cut is not None)

    def _collect(self, *, everything: bool) -> None:
        for bank, progress in self._workers.collect(everything=everything):
            self._done_samples[bank] = progress.done_sample
            self._merger.held += progress.results
            if levels := progress.levels:
                self._dropped_alarms[bank] = levels.dropped_alarms
                self._noise_powers |= levels.noise_powers
                for channel, blanked_s in levels.blanked_s.items():
                    self._blanked_s[channel] = blanked_s

    def _interrupt(self, outcome: Outcome, count: int) -> list[Burst]:
        for channelizer in self._channelizers if self.position > self._origin else ():
            channelizer.flush()
        self._send(Cut(self.position, outcome, self.position + count))
        for channelizer in self._channelizers:
            channelizer.restart()
        self.position += count
        self._origin = self._ordered_sample = self._tidied_sample = self.position
        return self._merger.release(math.inf)
