"""From a channel's samples to de-chirped spectra: mixer, matched filter, interpolator and FFT.

Positions are in nominal chips from the first sample given, which come two to a chip. Frequencies are
in bins. A spectrum's phase is the carrier's at the middle of the symbol, less `ramp_bins` of steady turn.
"""

import math
from typing import NamedTuple

import numpy as np

from rxd.arrays import Complexes, Floats, Ints, Samples, Singles
from rxd.compiler.jit import kernel
from rxd.dsp.fourier import Plan, dechirp_plan, fft, fft_work
from rxd.dsp.pulse import FARROW_ORDER, Pulse, farrow_filter
from rxd.dsp.simd import LANES, aligned_zeros, any_above, load, load_columns, splat, store

# The largest bins kept from each spectrum, as candidates for the phase fit. More cost time in every pass.
PEAKS = 6
PEAK_BINS = 5  # A peak and its two neighbours on each side are left out of the noise.
MARGIN_CHIPS = 48  # Derived: how far past a symbol's ends the filters may read, with their vectors' padding.
_RUN_CHIPS = (
    256  # Derived: this many chips are interpolated with one delay, which 50 ppm moves by 0.013 chip.
)
_ROW = _RUN_CHIPS + 3 * LANES
_LEAST_NOISE_SHARE = 1e-6  # Single precision cannot measure noise further below a symbol's power.
# The mixer's work space has the mixed samples in its first four rows, and then these.
_TURNS_ROW, _EDGE_ROW, _TAPS_ROW = 4, 5, 6


class Tools(NamedTuple):
    """What `read_symbol` needs besides the samples."""

    farrow: Singles
    up_plan: Plan
    down_plan: Plan
    mixed: Singles  # this and the rest are work space
    chips: Singles
    fft_work: Singles
    powers: Singles


class Spectra(NamedTuple):
    bins: Singles  # [symbol, re/im, bin]
    noise: Floats  # mean power of the bins away from the largest
    peaks: Ints  # [symbol, PEAKS]: the largest bins, largest first

    @classmethod
    def empty(cls, count: int, size: int) -> "Spectra":
        return cls(
            np.empty((count, 2, size), np.float32), np.empty(count), np.empty((count, PEAKS), np.int64)
        )

    def rows(self, rows: slice) -> "Spectra":
        return Spectra(self.bins[rows], self.noise[rows], self.peaks[rows])

    def paste(self, first: int, rows: "Spectra", count: int) -> None:
        """Copy the first `count` of `rows` here, from row `first` on."""
        here = slice(first, first + count)
        self.bins[here], self.noise[here], self.peaks[here] = (
            rows.bins[:count],
            rows.noise[:count],
            rows.peaks[:count],
        )

    def at(self, bins: Ints, first: int = 0) -> Complexes:
        """The values of `bins[row, :]` in each row from `first` on."""
        values = np.empty(bins.shape, np.complex128)
        _gather(self.bins[first:], np.ascontiguousarray(bins), values)
        return values


@kernel
def _gather(bins: Singles, picks: Ints, values: Complexes) -> None:
    for row in range(len(picks)):
        for i in range(picks.shape[1]):
            values[row, i] = complex(bins[row, 0, picks[row, i]], bins[row, 1, picks[row, i]])


@kernel
def _tune_mixer(rate: float, mixed: Singles) -> complex:
    """Tabulate the turn of each sample in two vectors, at `rate` cycles a sample. Returns the next one's."""
    turn, stride = complex(math.cos(2 * math.pi * rate), -math.sin(2 * math.pi * rate)), 1 + 0j
    for lane in range(2 * LANES):
        mixed[_TURNS_ROW, lane // 2 + lane % 2 * 2 * LANES] = stride.real
        mixed[_TURNS_ROW, lane // 2 + lane % 2 * 2 * LANES + LANES] = stride.imag
        stride *= turn
    return stride


@kernel
def _mix(samples: Samples, first: int, count: int, cycles: float, stride: complex, mixed: Singles) -> None:
    """Rows 0 to 3: even re, even im, odd re and odd im of `count` pairs, turned back from phase `cycles`."""
    spin = complex(math.cos(2 * math.pi * cycles), -math.sin(2 * math.pi * cycles))
    for pair in range(0, count, LANES):
        start = first + 2 * pair
        if start >= 0 and start + 2 * LANES <= len(samples):
            columns = load_columns(samples, 2 * start)
        else:  # Beyond both ends of the samples lies silence.
            for i in range(2 * LANES):
                value = samples[start + i] if 0 <= start + i < len(samples) else np.complex64(0)
                mixed[_EDGE_ROW, 2 * i], mixed[_EDGE_ROW, 2 * i + 1] = value.real, value.imag
            columns = load_columns(mixed, _EDGE_ROW * _ROW)
        spin_re, spin_im = splat(spin.real), splat(spin.imag)
        for row in (0, 2):
            lane_re, lane_im = (
                load(mixed, _TURNS_ROW * _ROW + row * LANES),
                load(mixed, _TURNS_ROW * _ROW + (row + 1) * LANES),
            )
            turn_re, turn_im = lane_re * spin_re - lane_im * spin_im, lane_re * spin_im + lane_im * spin_re
            re, im = (columns[0], columns[1]) if row == 0 else (columns[2], columns[3])
            store(mixed, row * _ROW + pair, re * turn_re - im * turn_im)
            store(mixed, (row + 1) * _ROW + pair, re * turn_im + im * turn_re)
        spin *= stride


@kernel
def _find_largest(bins: Singles, power: Singles, peaks: Ints) -> None:
    """Fill `power` with each bin's, and `peaks` with the largest. Their powers go after the bins'."""
    size = bins.shape[1]
    for rank in range(PEAKS):
        peaks[rank], power[size + rank] = rank, -1
    for group in range(0, size, LANES):
        re, im = load(bins, group), load(bins, size + group)
        store(power, group, re * re + im * im)
        if any_above(load(power, group), splat(power[size + PEAKS - 1])):
            for k in range(group, group + LANES):
                rank = PEAKS
                while rank > 0 and power[k] > power[size + rank - 1]:
                    if rank < PEAKS:
                        peaks[rank], power[size + rank] = peaks[rank - 1], power[size + rank - 1]
                    rank -= 1
                if rank < PEAKS:
                    peaks[rank], power[size + rank] = k, power[k]


@kernel
def read_symbol(
    samples: Samples,
    tools: Tools,
    position: float,
    stretch: float,
    cfo_bins: float,
    ramp_bins: float,
    direction: float,
    bins: Singles,
    peaks: Ints,
) -> float:
    """One symbol's spectrum and largest bins; returns its noise. `stretch` is a chip's length."""
    farrow, up_plan, down_plan, mixed, chips, work, power = tools
    size, width = up_plan.size, farrow.shape[1]
    run = min(size, _RUN_CHIPS)
    middle = position + size * stretch / 2
    taps, stride = mixed[_TAPS_ROW], _tune_mixer(cfo_bins / (2 * size), mixed)
    for done in range(0, size, run):
        start = 2 * (position + done * stretch + run * (stretch - 1) / 2)
        whole = math.floor(start)
        mu = np.float32(start - whole)
        for tap in range(width):
            taps[tap] = farrow[FARROW_ORDER, tap]
        for degree in range(FARROW_ORDER - 1, -1, -1):
            for tap in range(width):
                taps[tap] = taps[tap] * mu + farrow[degree, tap]
        first = whole - (width // 2 - 1)
        cycles = (ramp_bins * middle + cfo_bins * (first / 2 - middle)) / size
        _mix(samples, first, run + width // 2, cycles % 1, stride, mixed)
        for chip in range(0, run, LANES):
            even_re = even_im = odd_re = odd_im = splat(0.0)
            for tap in range(width // 2):
                even, odd, at = splat(taps[2 * tap]), splat(taps[2 * tap + 1]), chip + tap
                even_re += even * load(mixed, at)
                even_im += even * load(mixed, _ROW + at)
                odd_re += odd * load(mixed, 2 * _ROW + at)
                odd_im += odd * load(mixed, 3 * _ROW + at)
            store(chips, done + chip, even_re + odd_re)
            store(chips, size + done + chip, even_im + odd_im)
    mean_power = fft(chips, 0, up_plan if direction > 0 else down_plan, work, bins)
    _find_largest(bins, power, peaks)
    signal = 0.0
    for offset in range(-(PEAK_BINS // 2), PEAK_BINS // 2 + 1):
        signal += power[(peaks[0] + offset) & (size - 1)]
    return max((mean_power * size - signal) / (size - PEAK_BINS), mean_power * _LEAST_NOISE_SHARE, 1e-36)


@kernel
def _read_symbols(
    samples: Samples, tools: Tools, plan: Floats, ramp_bins: float, bins: Singles, noise: Floats, peaks: Ints
) -> None:
    positions, stretches, cfo_bins, directions = plan[0], plan[1], plan[2], plan[3]
    for s in range(len(positions)):
        noise[s] = read_symbol(
            samples,
            tools,
            positions[s],
            stretches[s],
            cfo_bins[s],
            ramp_bins,
            directions[s],
            bins[s],
            peaks[s],
        )


class SymbolReader:
    """Reads symbols of one size through one matched filter. Its work space is for one thread at a time."""

    def __init__(self, sf: int, pulse: Pulse) -> None:
        self.size = size = 1 << sf
        self.tools = Tools(
            farrow=farrow_filter(pulse),
            up_plan=dechirp_plan(size, 1),
            down_plan=dechirp_plan(size, -1),
            mixed=aligned_zeros(_TAPS_ROW + 1, _ROW),
            chips=aligned_zeros(2, size),
            fft_work=fft_work(),
            powers=aligned_zeros(size + LANES),
        )

    def read(
        self,
        samples: Samples,
        positions: Floats,
        cfo_bins: Floats | float,
        ramp_bins: float,
        *,
        stretch: float = 1.0,
        directions: Floats | float = 1.0,
        out: Spectra | None = None,
    ) -> Spectra:
        """The symbols that start at `positions`. A direction is 1 for an up-chirp and -1 for a down-chirp."""
        plan = np.empty((4, len(positions)))
        plan[0], plan[1], plan[2], plan[3] = positions, stretch, cfo_bins, directions
        out = out or Spectra.empty(len(positions), self.size)
        _read_symbols(samples, self.tools, plan, float(ramp_bins), *out)
        return out
