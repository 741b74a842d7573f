"""Reads the symbols after a preamble until they stop.

The receiver reads only as many symbols as a header or a setting tells it to. Here there is neither.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

from rxd.arrays import Samples, Singles
from rxd.channel import MAX_RAW_SYMBOLS
from rxd.diagnose.disturbances import disturbances
from rxd.diagnose.search.signals import HEADER_SYMBOLS, carrier_hz, symbol_samples
from rxd.diagnose.streams import Stream, numbered
from rxd.dsp.fourier import up_chirp
from rxd.records import Burst

_MOST_CHIPS = 1 << 21  # read of one burst, which is more than the longest LoRa frame has
_FAINT_LEVEL = 0.58  # of the first symbols' peak magnitude: a lower peak is taken for noise
_FAINT_SYMBOLS = 2  # in a row, which end a burst
_DISTURBED_SYMBOLS = 32  # in which chirps are looked for, where the air may have wiped out the first ones
_TIMING_GAIN = 0.25  # of the timing loop: enough for 100 ppm at SF12
_SLACK_SAMPLES = 2  # kept before the next symbol, since the timing loop may step back
# The largest of N noise bins is about ln N + 0.4 times their mean, and the median of eight such varies by
# 0.5. A symbol 4 dB above the receiver's threshold stands about 20 times above the mean.
_DATA_EXCESS = 3.0


@dataclass(frozen=True, slots=True)
class Symbols:
    burst: Burst
    levels: Singles  # `[symbol, shift]` magnitudes, at about 1 on the peaks

    @property
    def follow_preamble(self) -> bool:
        """Whether chirps of the preamble's kind come soon after it, and not only noise or something else."""
        starts = range(0, _lead_symbols(self.burst), HEADER_SYMBOLS)
        return any(_are_chirps(self.levels[start : start + HEADER_SYMBOLS]) for start in starts)


def _lead_symbols(burst: Burst) -> int:
    """How many symbols are read whatever they hold."""
    return _DISTURBED_SYMBOLS if disturbances(burst) else HEADER_SYMBOLS


def _are_chirps(levels: Singles) -> bool:
    if len(levels) < HEADER_SYMBOLS / 2:
        return False
    powers, size = levels**2, levels.shape[1]
    peaks = powers.max(axis=1)
    others = (powers.sum(axis=1) - peaks) / (size - 1)
    return bool(np.median(peaks - others * (math.log(size) + _DATA_EXCESS)) > 0)


class _Reader:
    """Correlates one symbol after another with every shift of the chirp, following the chip clock."""

    def __init__(self, burst: Burst, stream: Stream) -> None:
        self._burst, self._size = burst, 1 << burst.sf
        self._period = symbol_samples(burst, stream.sample_rate_hz) * (1 - burst.clock_offset_ppm * 1e-6)
        self._length = round(self._period)
        turn = (carrier_hz(burst) - stream.center_hz) / stream.sample_rate_hz
        self._mixer = np.exp(-2j * np.pi * turn * np.arange(self._length)).astype(np.complex64)
        self._matched = scipy.fft.fft(up_chirp(self._size)).conj()
        self._bins = np.fft.ifftshift(np.arange(self._size) - self._size // 2)
        self.start = max(0, int(burst.data_start_sample) - _SLACK_SAMPLES)
        self._at = burst.data_start_sample + (self._period - self._length) / 2 - self.start
        self._held: Samples = np.zeros(0, np.complex64)
        self._levels: list[Singles] = []
        self._lead, self._faint = _lead_symbols(burst), 0
        self.ended = False

    def feed(self, samples: Samples) -> None:
        self._held = np.concatenate([self._held, samples])
        while not self.ended and round(self._at) + self._length <= len(self._held):
            self._read_symbol()
        used = max(0, min(int(self._at) - _SLACK_SAMPLES, len(self._held)))
        self._held, self._at = self._held[used:], self._at - used

    def finish(self) -> Symbols:
        self.feed(np.zeros(self._length // 4, np.complex64))  # the recording may end with the last symbol
        levels = np.array(self._levels[: len(self._levels) - self._faint], np.float32).reshape(-1, self._size)
        usual = float(np.median(levels.max(axis=1))) if len(levels) else 0.0
        return Symbols(self._burst, levels / np.float32(usual or 1))

    def _read_symbol(self) -> None:
        size, first = self._size, max(0, round(self._at))
        window = self._held[first : first + self._length]
        window = (window - window.mean()) * self._mixer
        band = scipy.fft.fft(window.conj() if self._burst.inverted else window)[self._bins]
        delay = np.exp(2j * np.pi * self._bins * (self._at - first) / self._length)
        correlation = scipy.fft.fft(band * delay * self._matched)
        levels = np.abs(correlation).astype(np.float32)
        peak = int(levels.argmax())
        usual = np.median([each.max() for each in self._levels[: self._lead]]) if self._levels else 0.0
        self._levels.append(levels)
        self._at += self._period
        if levels[peak] > _FAINT_LEVEL * usual:
            self._faint = 0
            # A symbol that is read late leaves a sinc off its centre, so its two neighbours differ.
            late_chips = (
                (correlation[(peak + 1) % size] - correlation[peak - 1]) / correlation[peak]
            ).real / 2
            self._at -= _TIMING_GAIN * float(np.clip(late_chips, -0.5, 0.5)) * self._period / size
        elif len(self._levels) > self._lead:
            self._faint += 1
        count = len(self._levels)
        is_noise = count == self._lead and not Symbols(self._burst, np.array(self._levels)).follow_preamble
        self.ended = (
            is_noise or self._faint == _FAINT_SYMBOLS or count == min(MAX_RAW_SYMBOLS, _MOST_CHIPS // size)
        )


def read_symbols(stream: Stream, bursts: Sequence[Burst]) -> list[Symbols]:
    """The symbols of each burst, from one reading of the stream that ends with the last of them."""
    readers = [_Reader(burst, stream) for burst in bursts]
    for position, samples in numbered(stream) if readers else ():
        for reader in readers:
            if not reader.ended:
                reader.feed(samples[max(0, reader.start - position) :])
        if all(reader.ended for reader in readers):
            break
    return [reader.finish() for reader in readers]
