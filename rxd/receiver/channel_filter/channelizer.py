"""The channel filter's first half: one forward FFT for all channels (overlap-save), and its bins' history.

That history is the only one. A channel's samples are made from it when they are needed, by `inverse`.
"""

import math
import mmap
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from rxd.arrays import Floats, Ints, Samples, Singles
from rxd.compiler.jit import kernel
from rxd.dsp.fourier import fft, fft_plan, fft_work
from rxd.dsp.simd import HALF, LANES, aligned_zeros
from rxd.dsp.simd_complex import Pairs, load_complex, load_samples, splat_complex, store_complex, store_pairs
from rxd.receiver.channel_filter.grid import MARGIN_CHIPS, Grid


class History(NamedTuple):
    """The spectra of the latest blocks, in the bins that some channel needs. Block `b` has row `b % rows`."""

    bins: Pairs
    origins: Floats  # each block's start, in cycles of bin 1


class Band(NamedTuple):
    """A run of bins. Bin 0 is the stream's centre, and past half the sample rate the spectrum repeats."""

    first: int
    stop: int


@kernel
def _split(samples: Samples, planes: Singles, at: int) -> None:
    whole = len(samples) // HALF * HALF
    for i in range(0, whole, HALF):
        store_complex(planes, at + i, load_samples(samples, 2 * i))
    for i in range(whole, len(samples)):
        planes[0, at + i], planes[1, at + i] = samples[i].real, samples[i].imag


@kernel
def _keep_bands(spectrum: Singles, size: int, bands: Ints, late: float, work: Singles, row: Pairs) -> None:
    """Copy the bands to `row`, one after another, as if the block had begun `late` samples later."""
    store_complex(spectrum, size, load_complex(spectrum, 0))
    angle, column = 2 * math.pi * late / size, 0
    for lane in range(HALF):
        work[0, lane], work[1, lane] = math.cos(angle * lane), math.sin(angle * lane)
    turns, stride = load_complex(work, 0), complex(math.cos(angle * HALF), math.sin(angle * HALF))
    for band in range(len(bands)):
        first, stop = bands[band, 0], bands[band, 1]
        turn, place = complex(math.cos(angle * first), math.sin(angle * first)), first % size
        for _ in range(first, stop, HALF):
            values = load_complex(spectrum, place)
            if late:
                values, turn = values * turns * splat_complex(turn.real, turn.imag), turn * stride
            store_pairs(row, column, values)
            column, place = column + HALF, place + HALF - (size if place + HALF >= size else 0)


def _merged(bands: Iterable[Band]) -> list[Band]:
    """Their union, in whole vectors."""
    merged: list[Band] = []
    for first, stop in sorted(bands):
        if merged and first <= merged[-1].stop:
            first, stop = merged[-1].first, max(stop, merged.pop().stop)
        merged.append(Band(first, stop + (first - stop) % HALF))
    return merged


class Channelizer:
    """Name every band with `need`, call `reserve`, and then `feed` it."""

    def __init__(self, sample_rate_hz: float, bandwidth_hz: float) -> None:
        self.grid = grid = Grid.choose(sample_rate_hz, bandwidth_hz)
        self.bandwidth_hz, self.bin_hz = bandwidth_hz, sample_rate_hz / grid.size
        self._hop_chips = grid.hop_chips
        self.hop_samples = float(self._hop_chips * grid.samples_per_chip)
        self._bands: list[Band] = []
        self._plan, self._work = fft_plan(grid.size, 1 / grid.size), fft_work()
        self._block, self._spectrum = (aligned_zeros(2, grid.size + LANES) for _ in range(2))
        self.restart()

    def need(self, band: Band) -> None:
        self._bands.append(band)

    def reserve(self, history_samples: float, *, shared: bool) -> None:
        """Make the history. If it is `shared`, processes that are forked later see it too."""
        self._bands = _merged(self._bands)
        self._band_array = np.array(self._bands)
        rows, width = (
            math.ceil(history_samples / self.hop_samples),
            sum(b.stop - b.first for b in self._bands),
        )
        memory = mmap.mmap(
            -1, rows * (4 * width + 8), access=mmap.ACCESS_WRITE if shared else mmap.ACCESS_COPY
        )
        bins = np.frombuffer(memory, np.uint32, rows * width).reshape(rows, width)
        self.history = History(bins, np.frombuffer(memory, np.float64, offset=bins.nbytes))

    def column_of(self, k: int) -> int:
        """Where bin `k` lies in a row of the history."""
        return sum(min(max(k, band.first), band.stop) - band.first for band in self._bands)

    def restart(self) -> None:
        """Start again at sample 0 and block 0."""
        self.block_count, self._filled = 0, -self._start(0)[0]
        self._block[:, : self._filled] = 0

    def feed(self, samples: Samples) -> None:
        """Add the blocks that these samples complete to the history. They must be contiguous and writable."""
        while len(samples):
            part = samples[: self.grid.size - self._filled]
            _split(part, self._block, self._filled)
            samples, self._filled = samples[len(part) :], self._filled + len(part)
            if self._filled == self.grid.size:
                self._transform()

    def flush(self) -> None:
        """Pad the input with silence until all of it has come out."""
        self.feed(np.zeros(self.grid.size, np.complex64))

    def _start(self, block: int) -> tuple[int, float]:
        """The sample at which a block starts, and the fraction of a sample by which its chips lag it."""
        ratio = self.grid.samples_per_chip
        sample, rest = divmod((block * self._hop_chips - MARGIN_CHIPS) * ratio.numerator, ratio.denominator)
        return sample, rest / ratio.denominator

    def _transform(self) -> None:
        size, row = self.grid.size, self.block_count % len(self.history.bins)
        start, late = self._start(self.block_count)
        fft(self._block, 0, self._plan, self._work, self._spectrum)
        _keep_bands(self._spectrum, size, self._band_array, late, self._work, self.history.bins[row])
        self.history.origins[row] = (start % size + late) / size
        self.block_count += 1
        self._filled = size - (self._start(self.block_count)[0] - start)
        self._block[:, : self._filled] = self._block[:, size - self._filled : size]
