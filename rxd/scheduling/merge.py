"""One order for all lanes' bursts, with each transmission in it once."""

from dataclasses import replace

import numpy as np

from rxd.records import Burst
from rxd.scheduling.bank import Due

_GHOST_DB = 20.0  # a burst's skirts on another channel are weaker by more than this


class Merger:
    def __init__(self, sample_rate_hz: float, hold_samples: float, channel_count: int) -> None:
        """A burst waits `hold_samples` for its copies on other channels."""
        self._rate_hz, self._hold = sample_rate_hz, hold_samples
        self.held: list[Due] = []
        self._recent: dict[int, Burst] = {}  # the last ones released, by their place in `_starts`
        self._starts = np.full(64 + 4 * channel_count, np.inf)
        self._count = 0

    def release(self, done_sample: float) -> list[Burst]:
        """Number and return the bursts whose place is settled, once every lane has reached `done_sample`."""
        self.held.sort(key=lambda due: (due[0], due[1].channel_index, due[1].inverted))
        bursts = []
        while self.held and self.held[0][0] <= done_sample - self._hold:
            due, burst = self.held.pop(0)
            waiting = (other for other_due, other in self.held if other_due <= due + self._hold)
            near = np.flatnonzero(np.abs(self._starts - burst.data_start_sample) <= self._symbol(burst))
            if any(self._outdoes(self._recent[i], burst, published=True) for i in near.tolist()) or any(
                self._outdoes(other, burst, published=False) for other in waiting
            ):
                continue
            place = self._count % len(self._starts)
            self._recent[place], self._starts[place] = burst, burst.data_start_sample
            bursts.append(replace(burst, burst_id=self._count))
            self._count += 1
        return bursts

    def _symbol(self, burst: Burst) -> float:
        return (1 << burst.sf) * self._rate_hz / burst.bandwidth_hz

    def _outdoes(self, other: Burst, burst: Burst, *, published: bool) -> bool:
        """Whether `burst` is `other` again: on an overlapping channel, as an echo, or in its skirts."""
        if other.sf != burst.sf or abs(other.data_start_sample - burst.data_start_sample) > self._symbol(
            burst
        ):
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
