"""Works out the settings of a burst that carries none: implicit-header LoRa, and raw PSK-CSS."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.fft

from rxd.arrays import Samples, Singles
from rxd.channel import MAX_RAW_SYMBOLS, Channel, LoraHeader, RawFormat
from rxd.diagnose.listening import Stretch, listen
from rxd.diagnose.probes import dechirper
from rxd.diagnose.signals import Framing, carrier_hz, inside_band, symbol_samples
from rxd.diagnose.streams import Stream, numbered
from rxd.dsp.channelizer import Channelizer
from rxd.records import Burst
from rxd.waveforms.lora import coding
from rxd.waveforms.lora.blocks import decode_block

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
        self._channelizer = Channelizer(stream.sample_rate_hz, burst.bandwidth_hz)
        self._bin, error_hz = self._channelizer.tune(carrier_hz(burst) - stream.center_hz)
        self._mirrored, self._turn = burst.inverted, error_hz / (2 * burst.bandwidth_hz)
        self.start = max(0, int(burst.data_start_sample - symbol_samples(burst, stream.sample_rate_hz)))
        self._at = (burst.data_start_sample - self.start) / float(self._channelizer.ratio)  # in half chips
        self._step = 2 * size * (1 - burst.clock_offset_ppm * 1e-6)
        self._held: Samples = np.zeros(0, np.complex64)
        self._down = dechirper(size, 1 / size)
        self._bins = np.fft.ifftshift(np.arange(size) - size // 2)
        self.levels: list[Singles] = []
        self.ended = False
        self._faint = 0

    def feed(self, samples: Samples) -> None:
        blocks = self._channelizer.cut(samples)
        if not blocks.starts:
            return
        Channelizer.transform(blocks.spectra)
        fresh = np.empty(self._channelizer.output_length(blocks), np.complex64)
        self._channelizer.extract(blocks, self._bin, fresh)
        self._held = np.concatenate([self._held, fresh])
        while not self.ended and round(self._at) + 2 * self._size <= len(self._held):
            self._read_symbol()
        used = max(0, min(int(self._at) - 2, len(self._held)))
        self._held, self._at = self._held[used:], self._at - used

    def finish(self) -> None:
        self.feed(np.zeros(2 * self._channelizer.latency_samples, np.complex64))
        if not self.ended:
            del self.levels[len(self.levels) - self._faint :]

    def _read_symbol(self) -> None:
        size, first = self._size, max(0, round(self._at))
        window = self._held[first : first + 2 * size] * np.exp(2j * np.pi * self._turn * np.arange(2 * size))
        band = scipy.fft.fft(window.conj() if self._mirrored else window)[self._bins]
        chips = scipy.fft.ifft(band * np.exp(1j * np.pi * self._bins * (self._at - first) / size))
        spectrum = scipy.fft.fft(chips * self._down)
        levels = np.abs(spectrum)
        peak = int(levels.argmax())
        usual = np.median([each.max() for each in self.levels[:_FIRST_SYMBOLS]]) if self.levels else 0.0
        self.levels.append(levels.astype(np.float32))
        self._at += self._step
        if levels[peak] > 0.58 * usual:
            self._faint = 0
            below, at, above = spectrum[peak - 1], spectrum[peak], spectrum[(peak + 1) % size]
            late_chips = ((below - above) / (2 * at - below - above)).real
            self._at -= 2 * _TIMING_GAIN * float(np.clip(late_chips, -0.5, 0.5))
        else:
            self._faint += 1
        if self._faint == _FAINT_SYMBOLS or len(self.levels) == min(MAX_RAW_SYMBOLS, _MOST_CHIPS // size):
            self.ended = True
            del self.levels[len(self.levels) - self._faint :]


def _symbol_levels(stream: Stream, bursts: Sequence[Burst]) -> list[Singles]:
    """For each burst, `[symbol, shift]` magnitudes, at about 1 on the peaks."""
    demodulators = [_Demodulator(burst, stream) for burst in bursts]
    for position, samples in numbered(stream):
        for each in demodulators:
            if not each.ended:
                each.feed(samples[max(0, each.start - position) :])
        if all(each.ended for each in demodulators):
            break
    for each in demodulators:
        each.finish()
    tables = [np.array(each.levels or [np.ones(1, np.float32)], np.float32) for each in demodulators]
    return [table / np.median(table.max(axis=1)) for table in tables]


def _read_blocks(metrics: Singles, sf: int, rate: int, ldro: bool) -> tuple[float, float, list[int]]:
    """The likelihood of a layout, the share of symbols that agree with it, and the nibbles that it gives."""
    likelihood, nibbles, sent = 0.0, list[int](), list[int]()
    rows, block_rate = sf - 2, coding.FIRST_BLOCK_RATE
    while len(sent) + 4 + block_rate <= len(metrics):
        block = decode_block(metrics[len(sent) : len(sent) + 4 + block_rate], rows, block_rate)
        likelihood += block.log_likelihood
        nibbles += block.words[0]
        sent += coding.encode_block(block.words[0], sf, rows, block_rate)
        rows, block_rate = sf - 2 * ldro, rate
    return likelihood, float(np.mean(metrics[: len(sent)].argmax(axis=1) == sent)), nibbles


def _lora_framing(levels: Singles, burst: Burst) -> Framing | None:
    sf, metrics = burst.sf, np.ascontiguousarray(20 * levels)
    usual = coding.default_ldro(sf, burst.bandwidth_hz)
    layouts = [
        (rate, ldro) for ldro in ((usual, not usual) if sf >= 7 else (False,)) for rate in (1, 2, 3, 4)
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
