"""Sends payloads through a transmitter, within a duty cycle."""

import time

import numpy as np

from rxd.sending import placement
from rxd.sending.base import Transmitter
from rxd.sending.stopping import Stop
from rxd.sources.limits import checked_gain_db
from rxd.transmit import Impairments
from rxd.transmit.modulator import Modulation


class Sender:
    """Opens and tunes `transmitter`, which the caller must close whatever happens.

    After each burst it stays silent for so long that the burst is `duty_cycle` of the two together. The
    limit then holds from any burst's start to any later one's, with no credit saved up.
    """

    def __init__(
        self,
        transmitter: Transmitter,
        modulation: Modulation,
        frequency_hz: float,
        *,
        rate_hz: float | None,
        duty_cycle: float,
        stop: Stop,
    ) -> None:
        self._transmitter = transmitter
        self._modulation = modulation
        self._duty_cycle = duty_cycle
        self._stop = stop
        self._free_at_s = 0.0
        self._scale = 1.0
        self.airtime_s = 0.0

        bandwidth_hz = modulation.bandwidth_hz
        self.offer = transmitter.open()
        wanted = placement.choose_placement(frequency_hz, bandwidth_hz, self.offer, rate_hz)
        self.tuning = transmitter.tune(wanted, placement.filter_hz(frequency_hz, bandwidth_hz, wanted))
        placement.check_placement(frequency_hz, bandwidth_hz, self.tuning)
        self._shift = Impairments(offset_hz=frequency_hz - self.tuning.center_hz)

    @property
    def wait_s(self) -> float:
        """Until the duty cycle allows the next burst."""
        return max(0.0, self._free_at_s - time.monotonic())

    def checked_gain_db(self, flag: str, gain_db: float) -> float:
        return checked_gain_db(flag, gain_db, self.offer.gains_db)

    def set_gain(self, gain_db: float) -> None:
        """Below the radio's lowest gain, the samples are scaled down instead."""
        lowest_db, highest_db = self.offer.gains_db
        radio_db = max(gain_db, lowest_db) if lowest_db < highest_db else gain_db
        self._transmitter.set_gain(radio_db)
        self._scale = 10 ** ((gain_db - radio_db) / 20)

    def check(self, payload: bytes) -> None:
        """Raise `InputError` unless `payload` can be sent."""
        airtime_s = self._modulation.airtime_s(self._modulation.frame(payload))
        placement.check_length(airtime_s, self.tuning.sample_rate_hz)

    def send(self, payload: bytes) -> str | None:
        """Wait for the duty cycle and transmit. Returns None, or what damaged the burst."""
        modulation, rate_hz = self._modulation, self.tuning.sample_rate_hz
        frame = modulation.frame(payload)
        airtime_s = modulation.airtime_s(frame)
        placement.check_length(airtime_s, rate_hz)
        samples = placement.burst_samples(frame, modulation.bandwidth_hz, rate_hz, self._shift)
        samples *= np.float32(self._scale)
        self._stop.sleep_until(self._free_at_s)
        try:
            return self._transmitter.send(samples, self._stop)
        finally:
            self.airtime_s += airtime_s
            self._free_at_s = time.monotonic() + airtime_s * (1 / self._duty_cycle - 1)
