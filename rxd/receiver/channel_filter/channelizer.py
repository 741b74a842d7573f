"""The channel filter: one forward FFT shared by all channels of a bandwidth (overlap-save).

Each channel comes out at exactly two samples a chip, whatever the ratio of rates. Output sample `n` lies
at input sample `n * ratio`. Blocks sit on a fixed grid, so the way the input is cut changes nothing.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import scipy.fft

from rxd.arrays import Floats, Samples, Singles
from rxd.compiler.jit import kernel
from rxd.receiver.cancellation.screening import screen

# A longer block wastes less on its margins, and adds to the latency. Chosen by hand.
_BLOCK_S = 0.016
# A longer FFT leaves the cache, which costs more than the margins save (`benchmarks.gateway channels`).
_LONGEST_FFT = 1 << 17
# Output samples dropped at each end of a block. Derived: the filter's response is 90 dB down by then.
_MARGIN = 96
# The passband's edge, in bandwidths. Derived: a half, plus the pulse's roll-off and a carrier offset of 25 %.
_FLAT_TO = 0.875
# Two bins with this share of a channel's power hold a carrier. Less would begin to cancel slow chirps, which
# put up to 3 % there in a short block.
_TONE_SHARE = 0.08
_MOST_TONES = 8  # This bounds the work on one block.


@kernel
def _select_band(spectrum: Samples, centre: int, response: Singles, turn: complex, band: Samples) -> None:
    """Copy the bins around `centre` to `band`, lowest first, filtered and turned."""
    size, done, spin = len(band), 0, np.complex64(turn)
    while done < size:
        first = (centre - size // 2 + done) % len(spectrum)
        count = min(size - done, len(spectrum) - first)
        source, target, gain = spectrum[first:], band[done:], response[done:]
        for i in range(count):
            target[i] = source[i] * spin * gain[i]
        done += count


@kernel
def _cancel_tones(band: Samples, power: Singles) -> None:
    """Subtract steady carriers, such as a radio's DC spike, together with their leakage into other bins."""
    size = len(band)
    low, high = size * 3 // 16, size * 13 // 16
    for _ in range(_MOST_TONES):
        inside, total, highest = band[low:high], np.float32(0), 0
        for i in range(len(inside)):
            power[i] = inside[i].real ** 2 + inside[i].imag ** 2
            total += power[i]
        limit = np.float32(_TONE_SHARE / 2) * total
        for i in range(len(inside)):
            highest += power[i] > limit
        if not highest:
            return
        best = 0
        for i in range(len(inside) - 1):
            if power[i] + power[i + 1] > power[best] + power[best + 1]:
                best = i
        if power[best] + power[best + 1] < 2 * limit:
            return
        # A tone a fraction `x` above bin k leaves c / (x - j) in bin k + j.
        k = low + best
        below, above = complex(band[k]), complex(band[k + 1])
        step = above - below
        x = (above * step.conjugate()).real / (step.real**2 + step.imag**2 + 1e-300)
        if not -0.5 < x < 1.5:
            return
        x += 1e-7 if abs(x - round(x)) < 1e-7 else 0
        near, far = 1 / x, 1 / (x - 1)
        level = (below * near + above * far) * (1 / (near * near + far * far))
        for i in range(size):
            band[i] -= level * (1 / (x + k - i))


@kernel
def _extract(
    spectra: Samples, centre: int, response: Singles, cycles: Floats, bands: Samples, work: Singles
) -> None:
    for block in range(len(spectra)):
        angle = -2 * math.pi * cycles[block]
        _select_band(
            spectra[block], centre, response, complex(math.cos(angle), math.sin(angle)), bands[block]
        )
        _cancel_tones(bands[block], work)


@kernel
def _join(whole: Samples, first: int, turns: Samples, out: Samples) -> None:
    """The middle of each block, from `first` on and turned, one after another."""
    for block in range(len(whole)):
        source, target = whole[block, first:], out[block * len(turns) :]
        for i in range(len(turns)):
            target[i] = source[i] * turns[i]


@dataclass(frozen=True, slots=True)
class Blocks:
    """Consecutive input blocks."""

    rows: Samples  # their samples, and their spectra after `transform`
    starts: list[int]  # each block's first input sample
    delays: Samples | None  # per block and bin, the turn that moves its output onto the sample grid

    def transform(self) -> None:
        spectra = scipy.fft.fft(self.rows, overwrite_x=True) if self.starts else self.rows
        if not np.may_share_memory(spectra, self.rows):  # scipy works in place, but does not promise to
            self.rows[:] = spectra


Allocator = Callable[[tuple[int, int]], Samples]


def _fresh(shape: tuple[int, int]) -> Samples:
    return np.empty(shape, np.complex64)


class Channelizer:
    def __init__(self, sample_rate_hz: float, bandwidth_hz: float) -> None:
        self.ratio = Fraction(sample_rate_hz) / Fraction(2 * bandwidth_hz)
        ideal = min(2 * bandwidth_hz * _BLOCK_S, float(_LONGEST_FFT / self.ratio))
        wanted = min(4096, max(1024, 2 ** round(math.log2(ideal))))
        if self.ratio.denominator <= wanted:
            self._size: int = self.ratio.numerator << round(math.log2(wanted / self.ratio.denominator))
        else:
            self._size = scipy.fft.next_fast_len(math.ceil(wanted * self.ratio))
        self._bin_hz = sample_rate_hz / self._size
        period = self._size / self.ratio  # of a block, in output samples
        self._width: int = math.floor(period)
        self._hop = self._width - 2 * _MARGIN
        self._bins = np.arange(self._width) - self._width // 2
        taper = np.clip((np.abs(self._bins) / (self._width / 2) - _FLAT_TO) / (1 - _FLAT_TO), 0, 1)
        self._response = (np.cos(np.pi / 2 * taper) ** 2 / self._size).astype(np.float32)
        kept = _MARGIN + np.arange(self._hop)
        after = np.exp(-2j * np.pi * kept * (self._width // 2) / float(period))  # bin 0 is mid-band
        self._zoom: tuple[Samples, Samples] | None = None
        if period.denominator != 1:  # no inverse FFT has this length: Bluestein's chirp-z transform
            chirp = np.exp(1j * np.pi * np.arange(1 - self._width, self._width) ** 2 / float(period))
            response = scipy.fft.fft(chirp.conj(), scipy.fft.next_fast_len(len(chirp)))
            self._zoom = chirp[self._width - 1 :].astype(np.complex64), response.astype(np.complex64)
            after *= chirp[self._width - 1 + kept]
        self._after = after.astype(np.complex64)
        self._reset()

    def _reset(self) -> None:
        """Start again at input and output sample 0."""
        self._next_block = 0
        self._held_from = self._start(0)
        self._held: Samples = np.zeros(-self._held_from, np.complex64)

    def flush(self, empty: Allocator = _fresh) -> Blocks:
        """Pad the input until all of it has come out, then start again."""
        blocks = self.cut(np.zeros(self._size, np.complex64), empty)
        self._reset()
        return blocks

    def most_bytes(self, sample_count: int) -> int:
        """The most that the arrays of `Blocks` can take, from this many samples or from `flush`."""
        rows = math.ceil(max(sample_count, self._size) / (self._hop * self.ratio)) + 1
        return rows * (self._size + self._width) * 8 + 128

    def tune(self, offset_hz: float) -> tuple[int, float]:
        """The bin nearest a frequency, and how far that bin lies above it in hertz."""
        centre = round(offset_hz / self._bin_hz)
        return centre, centre * self._bin_hz - offset_hz

    def _start(self, block: int) -> int:
        return (block * self._hop - _MARGIN) * self.ratio.numerator // self.ratio.denominator

    def cut(self, samples: Samples, empty: Allocator = _fresh) -> Blocks:
        """The blocks that `samples` complete, in arrays from `empty`."""
        held, first = len(self._held), self._next_block
        starts: list[int] = []
        while (start := self._start(first + len(starts))) + self._size <= self._held_from + held + len(
            samples
        ):
            starts.append(start)
        rows = empty((len(starts), self._size))
        for row, begin in zip(rows, starts, strict=True):
            old = self._held[begin - self._held_from :][: self._size]
            row[: len(old)] = old
            row[len(old) :] = samples[max(0, begin - self._held_from - held) :][: self._size - len(old)]
        used = start - self._held_from
        self._held = np.concatenate([self._held[used:], samples[max(0, used - held) :]])
        self._held_from, self._next_block = start, first + len(starts)
        delays = None
        if self.ratio.denominator != 1:
            late = [float(((first + i) * self._hop - _MARGIN) * self.ratio % 1) for i in range(len(starts))]
            angles = (np.outer(late, self._bins) * (2 * np.pi / self._size)).astype(np.float32)
            delays = empty((len(starts), self._width))
            delays.real, delays.imag = np.cos(angles), np.sin(angles)
        return Blocks(rows, starts, delays)

    def output_length(self, blocks: Blocks) -> int:
        return len(blocks.starts) * self._hop

    def extract(self, blocks: Blocks, centre: int, out: Samples) -> list[tuple[int, bool]]:
        """Write the channel around bin `centre` of transformed blocks to `out`, and screen each block."""
        cycles = np.array([centre * start % self._size / self._size for start in blocks.starts])
        bands = np.empty((len(cycles), self._width), np.complex64)
        _extract(blocks.rows, centre, self._response, cycles, bands, np.empty(self._width, np.float32))
        if blocks.delays is not None:
            bands *= blocks.delays
        if self._zoom is None:
            whole = scipy.fft.ifft(bands, norm="forward", overwrite_x=True)
        else:
            chirp, response = self._zoom
            whole = scipy.fft.ifft(scipy.fft.fft(bands * chirp, len(response)) * response)
            whole = np.ascontiguousarray(whole[:, self._width - 1 : 2 * self._width - 1])
        findings = []
        for row in whole:
            re, im = row.real.copy(), row.imag.copy()
            findings.append(screen(re, im, _MARGIN, 2))
            if findings[-1][0]:
                row.real, row.imag = re, im
        _join(whole, _MARGIN, self._after, out)
        return findings
