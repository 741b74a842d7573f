"""What the stand-in radios transmit, and a cable that takes it to a stand-in's receiver."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tests.support.air import Air

_LONGEST_S = 300


@dataclass(frozen=True)
class Keying:
    """What left a transmitter between being switched on and off. An underflow shows as zeros."""

    start_s: float  # in Unix time
    samples: np.ndarray
    sample_rate_hz: float
    center_hz: float

    @classmethod
    def join(cls, pieces, epoch, cut_s, sample_rate_hz, center_hz):
        """From (start in samples since `epoch`, samples) pairs. What has not played by `cut_s` is lost."""
        start_s = epoch + pieces[0][0] / sample_rate_hz
        places = [start - pieces[0][0] for start, _ in pieces]
        samples = np.zeros(places[-1] + len(pieces[-1][1]), np.complex64)
        for place, (_, piece) in zip(places, pieces, strict=True):
            samples[place : place + len(piece)] = piece
        return cls(
            start_s, samples[: max(0, round((cut_s - start_s) * sample_rate_hz))], sample_rate_hz, center_hz
        )

    def on_air_s(self):
        """When the signal began and ended."""
        first, last = np.flatnonzero(self.samples)[[0, -1]]
        return self.start_s + first / self.sample_rate_hz, self.start_s + last / self.sample_rate_hz


class Cable(Air):
    """Air of noise, to which stand-ins add what they transmit at the same rate, through loss and an offset.

    The signal lies in a sparse file that the SoapySDR stand-in shares, with each sample at its place in time
    and its full frequency folded into the band. `loss_db` is from a transmitter at its highest gain.
    """

    def __init__(self, folder, sample_rate_hz, *, loss_db, noise_dbfs=-50, offset_hz=0.0):
        parts = np.random.default_rng(1).standard_normal(2**21, np.float32)
        super().__init__(parts.view(np.complex64) * 10 ** (noise_dbfs / 20) / 2**0.5, sample_rate_hz)
        self.path, self.loss_db, self.offset_hz = Path(folder) / "cable", loss_db, offset_hz
        self._signal = np.memmap(self.path, np.complex64, "w+", shape=round(_LONGEST_S * sample_rate_hz))

    def _carrier(self, frequency_hz, start, count):
        return np.exp(2j * np.pi * (frequency_hz / self.sample_rate_hz % 1) * np.arange(start, start + count))

    def transmit(self, start, samples, center_hz, gain_db):
        carrier = self._carrier(center_hz + self.offset_hz, start, len(samples))
        self._signal[start : start + len(samples)] = samples * carrier * 10 ** ((gain_db - self.loss_db) / 20)

    def receive(self, start, count, center_hz):
        """The signal alone, for a receiver to add to the noise."""
        signal = self._signal[start : start + count]
        return signal * self._carrier(center_hz, start, count).conj() if signal.any() else signal
