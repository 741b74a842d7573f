"""Puts the bursts of all lanes in one order, and drops the copies that neighbouring channels heard."""

from dataclasses import replace

import numpy as np

from rxd.records import Burst
from rxd.scheduling.bank import Due

# A burst on another channel that is this much weaker than one with the same timing is taken for its spectral
# skirt. A lower value would drop a true neighbour sooner. Chosen by hand.
_SKIRT_DB = 20.0
# Two carriers closer than this share of the bandwidth are one transmission, heard on overlapping channels.
_SAME_CARRIER_SHARE = 0.6
# Derived: a lock that is half the bandwidth and half a symbol off decodes too, but is 6 dB weaker.
_CLEARLY_STRONGER_DB = 3.0
# Released bursts that are remembered, since a copy may fall due later: this many, and more for each channel.
_REMEMBERED_BURSTS = 64
_REMEMBERED_PER_CHANNEL = 4


def _order(due: Due) -> tuple[float, int, bool]:
    due_sample, burst = due
    return due_sample, burst.channel_index, burst.inverted


def _is_better(one: Burst, other: Burst) -> bool:
    """Of two copies: the decoded one, then the clearly stronger, then the one nearer its channel's centre."""
    if (one.packet is None) != (other.packet is None):
        return one.packet is not None
    if abs(one.rssi_dbfs - other.rssi_dbfs) > _CLEARLY_STRONGER_DB:
        return one.rssi_dbfs > other.rssi_dbfs
    return abs(one.cfo_hz) < abs(other.cfo_hz)


class Merger:
    def __init__(
        self, sample_rate_hz: float, hold_samples: float, channel_count: int, *, keep_copies: bool = False
    ) -> None:
        """A burst waits `hold_samples` for its copies on other channels. `keep_copies` drops none."""
        self._rate_hz, self._hold, self._keep_copies = sample_rate_hz, hold_samples, keep_copies
        self.held: list[Due] = []
        self._recent: dict[int, Burst] = {}  # the last ones released, by their place in `_starts`
        self._starts = np.full(_REMEMBERED_BURSTS + _REMEMBERED_PER_CHANNEL * channel_count, np.inf)
        self._count = 0

    def release(self, done_sample: float) -> list[Burst]:
        """Number and return the bursts whose place is settled, once every lane has reached `done_sample`."""
        self.held.sort(key=_order)
        bursts = []
        while self.held and self.held[0][0] <= done_sample - self._hold:
            due, burst = self.held.pop(0)
            if not self._keep_copies and self._is_copy(burst, due):
                continue
            place = self._count % len(self._starts)
            self._recent[place], self._starts[place] = burst, burst.data_start_sample
            bursts.append(replace(burst, burst_id=self._count))
            self._count += 1
        return bursts

    def _is_copy(self, burst: Burst, due: float) -> bool:
        near = np.flatnonzero(np.abs(self._starts - burst.data_start_sample) <= self._symbol_samples(burst))
        if any(self._outdoes(self._recent[i], burst, published=True) for i in near.tolist()):
            return True
        waiting = (other for other_due, other in self.held if other_due <= due + self._hold)
        return any(self._outdoes(other, burst, published=False) for other in waiting)

    def _symbol_samples(self, burst: Burst) -> float:
        return (1 << burst.sf) * self._rate_hz / burst.bandwidth_hz

    def _outdoes(self, other: Burst, burst: Burst, *, published: bool) -> bool:
        """Whether `burst` is `other` again: on an overlapping channel, as an echo, or in its skirts."""
        apart_samples = abs(other.data_start_sample - burst.data_start_sample)
        if other.sf != burst.sf or apart_samples > self._symbol_samples(burst):
            return False
        if burst.packet and not (other.packet and other.packet.payload == burst.packet.payload):
            return False
        apart_hz = abs(other.frequency_hz + other.cfo_hz - burst.frequency_hz - burst.cfo_hz)
        if apart_hz > burst.bandwidth_hz * _SAME_CARRIER_SHARE:
            return other.rssi_dbfs > burst.rssi_dbfs + _SKIRT_DB
        if not burst.packet and other.channel_index == burst.channel_index:
            return False  # Its own lane drops repeats, so this failure is a second burst that collided.
        return published or _is_better(other, burst)
