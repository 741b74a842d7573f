"""Works out the settings of a burst that carries none: implicit-header LoRa, and raw PSK-CSS."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.fft

from rxd.arrays import Samples, Singles
from rxd.channel import MAX_RAW_SYMBOLS, Channel, LoraHeader, RawFormat
from rxd.diagnose.search.probes import dechirper
from rxd.diagnose.search.signals import Framing, carrier_hz, inside_band, symbol_samples
from rxd.diagnose.search.stretches import Stretch, listen
from rxd.diagnose.streams import Stream, numbered
from rxd.receiver.decoding.lora.blocks import decode_block
from rxd.records import Burst
from rxd.waveforms.lora import coding

_MOST_CHIPS = 1 << 21
_FIRST_SYMBOLS = 8
_FAINT_SYMBOLS = 2  # in a row, which end a burst
_TIMING_GAIN = 0.25
_LEAST_AGREEMENT = 0.9  # of a LoRa frame's symbols with the nearest code words
_LEAST_RAW_SNR_DB = 14.0  # in a symbol. Lower down, a header may just have been lost


class _Demodulator:
    """Reads one symbol after another until the burst ends, following the chip clock by the peak's skew."""

    def __init__(self, burst: Burst, stream: Stream) -> None:
        self._size = size = 1 << burst.sf
        self._period = symbol_samples(burst, stream.sample_rate_hz) * (1 - burst.clock_offset_ppm * 1e-6)
        self._length = round(self._period)
        self._mirrored = burst.inverted
        turn = (carrier_hz(burst) - stream.center_hz) / stream.sample_rate_hz
        self._mixer = np.exp(-2j * np.pi * turn * np.arange(self._length)).astype(np.complex64)
        self._matched = scipy.fft.fft(dechirper(size, 1 / size).conj()).conj()
        self._bins = np.fft.ifftshift(np.arange(size) - size // 2)
        self.start = max(0, int(burst.data_start_sample) - 2)
        self._at = burst.data_start_sample + (self._period - self._length) / 2 - self.start
        self._held: Samples = np.zeros(0, np.complex64)
        self._levels: list[Singles] = []
        self._faint = 0
        self.ended = False

    def feed(self, samples: Samples) -> None:
        self._held = np.concatenate([self._held, samples])
        while not self.ended and round(self._at) + self._length <= len(self._held):
            self._read_symbol()
        used = max(0, min(int(self._at) - 2, len(self._held)))
        self._held, self._at = self._held[used:], self._at - used

    def finish(self) -> Singles:
        """`[symbol, shift]` magnitudes, at about 1 on the peaks."""
        self.feed(np.zeros(self._length // 4, np.complex64))  # the recording may end with the last symbol
        table = np.array(self._levels[: len(self._levels) - self._faint] or [np.ones(1, np.float32)])
        return np.asarray(table / np.median(table.max(axis=1)), np.float32)

    def _read_symbol(self) -> None:
        size, first = self._size, max(0, round(self._at))
        window = self._held[first : first + self._length]
        window = (window - window.mean()) * self._mixer
        band = scipy.fft.fft(window.conj() if self._mirrored else window)[self._bins]
        delay = np.exp(2j * np.pi * self._bins * (self._at - first) / self._length)
        # The correlation with every shift, in which a symbol that is read late leaves a sinc off its centre.
        spectrum = scipy.fft.fft(band * delay * self._matched)
        levels = np.abs(spectrum).astype(np.float32)
        peak = int(levels.argmax())
        usual = np.median([each.max() for each in self._levels[:_FIRST_SYMBOLS]]) if self._levels else 0.0
        self._levels.append(levels)
        self._at += self._period
        if levels[peak] > 0.58 * usual:
            self._faint = 0
            late_chips = ((spectrum[(peak + 1) % size] - spectrum[peak - 1]) / spectrum[peak]).real / 2
            self._at -= _TIMING_GAIN * float(np.clip(late_chips, -0.5, 0.5)) * self._period / size
        else:
            self._faint += 1
        full = len(self._levels) == min(MAX_RAW_SYMBOLS, _MOST_CHIPS // size)
        self.ended = full or self._faint == _FAINT_SYMBOLS


def _symbol_levels(stream: Stream, bursts: Sequence[Burst]) -> list[Singles]:
    demodulators = [_Demodulator(burst, stream) for burst in bursts]
    for position, samples in numbered(stream):
        for each in demodulators:
            if not each.ended:
                each.feed(samples[max(0, each.start - position) :])
        if all(each.ended for each in demodulators):
            break
    return [each.finish() for each in demodulators]


def _read_blocks(metrics: Singles, sf: int, rate: int, ldro: bool) -> tuple[float, float, list[int]]:
    """The likelihood of a layout, the share of symbols that agree with it, and the nibbles that it gives."""
    likelihood, nibbles, sent = 0.0, list[int](), list[int]()
    rows, block_rate = sf - 2, coding.FIRST_BLOCK_RATE
    while len(sent) + 4 + block_rate <= len(metrics):
        block = decode_block(metrics[len(sent) : len(sent) + 4 + block_rate], rows, block_rate)
        likelihood += block.log_likelihood
        nibbles += block.padded(0)
        sent += coding.encode_block(block.padded(0), sf, rows, block_rate)
        rows, block_rate = sf - 2 * ldro, rate
    return likelihood, float(np.mean(metrics[: len(sent)].argmax(axis=1) == sent)), nibbles


def _lora_framing(levels: Singles, burst: Burst) -> Framing | None:
    sf, metrics = burst.sf, np.ascontiguousarray(20 * levels)
    usual = coding.default_ldro(sf, burst.bandwidth_hz)
    layouts = [
        (rate, ldro) for ldro in ((usual, not usual) if sf >= 7 else (False,)) for rate in (4, 3, 2, 1)
    ]
    readings = [(*_read_blocks(metrics, sf, *layout), *layout) for layout in layouts]
    _, agreement, nibbles, rate, ldro = max(readings, key=lambda reading: reading[0])
    for length in range(min(len(nibbles) // 2 - 2, coding.MAX_PAYLOAD_BYTES), 1, -1):
        if coding.parse_body(nibbles[: 2 * length + 4], header := LoraHeader(length, rate))[1]:
            return Framing(header, ldro)
    # Nothing marks the end, unless the transmitter pads the last block with zeros.
    before_last = max(0, len(nibbles) - (sf - 2 * ldro))
    used = max([before_last + 1, *(index + 1 for index, nibble in enumerate(nibbles) if nibble)])
    length = min(-(-used // 2), len(nibbles) // 2)
    if agreement < _LEAST_AGREEMENT or not 1 <= length <= coding.MAX_PAYLOAD_BYTES:
        return None
    return Framing(LoraHeader(length, rate, crc=False), ldro)


def _raw_stretch(stream: Stream, burst: Burst, count: int) -> Stretch:
    """Read as 8-PSK throughout, a burst shows what its phases really are."""
    symbol = symbol_samples(burst, stream.sample_rate_hz)
    offset_hz = inside_band(carrier_hz(burst) - stream.center_hz, burst.bandwidth_hz, stream.sample_rate_hz)
    channel = Channel(
        stream.center_hz + offset_hz,
        burst.bandwidth_hz,
        ("psk-css",),
        (burst.sf,),
        raw=RawFormat(count, 0, 8),
    )
    stop = int(burst.data_start_sample + (count + 4) * symbol)
    return Stretch(channel, int(burst.start_sample - 4 * symbol), stop, burst.inverted)


def _raw_framing(stretch: Stretch) -> Framing | None:
    detail = next((burst.detail for burst in stretch.bursts if burst.packet), None)
    if detail is None:
        return None
    eighths = np.rint(np.angle(detail.constellation) * 4 / np.pi).astype(int) % 8
    order = next(order for order in (1, 2, 4, 8) if np.mean(eighths % (8 // order) == 0) > 0.85)
    turned = np.flatnonzero(np.rint(np.angle(detail.constellation) * order / (2 * np.pi)) % order)
    # The first few symbols with phase bits may happen to have zeros.
    lead_in, usual = int(turned.min(initial=len(eighths))), RawFormat().lead_in
    if order == 1 or usual <= lead_in <= usual + 12 / math.log2(order):
        lead_in = min(usual, len(eighths))
    return Framing(raw=RawFormat(len(eighths), lead_in, order))


def find_framings(stream: Stream, bursts: Sequence[Burst]) -> list[Framing | None]:
    """For each burst, the settings that fit its symbols, or None."""
    framings: list[Framing | None] = [None] * len(bursts)
    raw: dict[int, Stretch] = {}
    for index, levels in enumerate(_symbol_levels(stream, bursts) if bursts else ()):
        burst = bursts[index]
        if len(levels) < _FIRST_SYMBOLS:
            continue
        if burst.waveform == "lora":
            framings[index] = _lora_framing(levels, burst)
        elif burst.snr_db + 10 * math.log10(1 << burst.sf) > _LEAST_RAW_SNR_DB:
            raw[index] = _raw_stretch(stream, burst, len(levels))
    listen(stream, list(raw.values()), detail=True)
    for index, stretch in raw.items():
        framings[index] = _raw_framing(stretch)
    return framings
