"""A set of lanes that one process advances together."""

from dataclasses import dataclass

import numpy as np

from rxd.receiver.channel_filter.channelizer import Blocks, Channelizer
from rxd.records import Burst, Outcome
from rxd.scheduling.lane import Lane
from rxd.scheduling.neighbours import Neighbourhood

Due = tuple[float, Burst]  # a burst, and the source sample at which it was finished
_NOISE_EVERY_CHIPS = 1 << 15


@dataclass(frozen=True, slots=True)
class Tap:
    channelizer: Channelizer
    centre_bin: int
    lane: Lane


@dataclass(frozen=True, slots=True)
class Order:
    blocks: dict[float, Blocks]  # by bandwidth
    cut: tuple[int, Outcome] | None = None  # the stream ends at this sample, and the blocks are padded
    resume_sample: int = 0  # where it starts again after a cut
    put_off: bool = False  # the lanes only store these blocks, and work on them with the next order's


@dataclass(frozen=True, slots=True)
class Progress:
    results: list[Due]
    done_sample: float  # no later result will be due before this
    dropped_alarms: int
    noise_powers: dict[int, float]  # by channel, where newly measured


class Bank:
    def __init__(self, groups: list[list[Tap]]) -> None:
        """The lanes of a group overlap in frequency."""
        self._groups, self._taps = groups, [tap for group in groups for tap in group]
        self._noise_due_sample = [0.0] * len(self._taps)
        self._reached_sample = 0.0
        self._join_lanes()

    def _join_lanes(self) -> None:
        self._neighbourhoods = [Neighbourhood([tap.lane.jobs for tap in group]) for group in self._groups]

    def run(self, order: Order) -> Progress:
        results: list[Due] = []
        noise_powers = {}
        for index, tap in enumerate(self._taps):
            lane, place = tap.lane, tap.lane.place
            if (order.cut or lane.done_sample >= self._noise_due_sample[index]) and (
                power := lane.noise_power()
            ):
                noise_powers[place.channel_index] = power
                self._noise_due_sample[index] = lane.done_sample + _NOISE_EVERY_CHIPS * place.samples_per_chip
            if order.cut:
                lane.cut_at(*order.cut)
            if blocks := order.blocks.get(place.channel.bandwidth_hz):
                room = lane.room(tap.channelizer.output_length(blocks), self._reached_sample)
                lane.note(
                    tap.channelizer.extract(blocks, tap.centre_bin, room),
                    len(room) // 2 // len(blocks.starts),
                )
                if place.inverted:
                    np.conjugate(room, out=room)
            if not order.put_off:
                lane.advance()
            if order.cut:
                lane.pad(self._reached_sample)
        done_sample = (
            np.inf if order.cut else min((tap.lane.done_sample for tap in self._taps), default=np.inf)
        )
        for neighbourhood in self._neighbourhoods:
            results += neighbourhood.run_until(done_sample)
        if order.cut:
            done_sample = order.resume_sample
            for tap in self._taps:
                tap.lane.restart(order.resume_sample)
            self._join_lanes()
        self._reached_sample = done_sample
        return Progress(
            results, done_sample, sum(tap.lane.dropped_alarms for tap in self._taps), noise_powers
        )
