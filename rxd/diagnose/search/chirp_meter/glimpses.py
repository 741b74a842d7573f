"""Glimpses of a chirp, of any slope, anywhere in the band.

Every symbol of a frame has the same slope, and at 0 dB one symbol stands well clear of the noise once it is
de-chirped. So a few short windows in each frame are enough. For each window length, a fifth of the stream is
transformed. Where the spectrum has a bump, that slice alone is de-chirped with a bank of slopes.

A *sweep* is a slope in bins per window: the time-bandwidth product of the piece of chirp in the window.
The thresholds were set by trial; `python -m benchmarks.search other` measures what they give.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.fft

from rxd.arrays import Ints, Samples, Singles

_LEAST_SLOPE_HZ_PER_S = 7812.5**2 / 4096  # SF12 on the narrowest LoRa channel
_MOST_SLOPE_HZ_PER_S = 1_625_000.0**2 / 128  # SF7 on the widest
_WINDOW_LENGTHS = tuple(1 << n for n in range(6, 19))
_SPACING = 5  # window lengths from one window to the next, on average. The cost goes with its inverse
_TAPER_SHARE = 0.12  # of a window at each end

# Doubling a window's length quadruples the sweep, so each length takes two octaves of slope.
_LEAST_SWEEP, _MOST_SWEEP = 24.0, 96.0
_SWEEP_STEP = 4.75  # a chirp midway between two steps loses about 1.4 dB of its peak
_SWEEP_OVERLAP = 2.0  # with the next window length, at each end
_DECOY_SWEEPS = (7.0, 15.0)  # slower chirps peak at these instead, and tones at 0, and are left out
_WANTED_SWEEPS = np.arange(_LEAST_SWEEP - _SWEEP_OVERLAP, _MOST_SWEEP + _SWEEP_OVERLAP + 1, _SWEEP_STEP)
_SWEEPS = np.array([0.0, *(sign * each for sign in (1, -1) for each in (*_DECOY_SWEEPS, *_WANTED_SWEEPS))])

# A bump is found in the logarithm of the power, summed in groups of bins and smoothed over several groups.
_GROUP_BINS = 8
_SMOOTHED_GROUPS = 8  # about the middle sweep
_BESIDE_GROUPS = 14  # from a bump's middle to the level that it is compared with: beyond the widest sweep
_FLOOR_QUANTILE = 0.3  # of the spectrum, taken for the noise
_LEAKAGE = 1e-5  # of the strongest group. Added to all, it hides the leakage of a signal that has no noise
_BUMP_NATS = 0.42  # a signal at 0 dB makes 0.69, and noise varies by 0.14
_NARROW_EXPONENT = 0.3  # how the threshold rises where a short window allows less smoothing
_MOST_BUMPS = 8  # in one window

# A chirp fills 24 bins or more about evenly, and a carrier only a few. Ranks count from the highest bin.
_SLICE_BINS = 128  # around a bump, which holds the widest sweep
_CARRIER_RANK, _CARRIER_CAP = 16, 1.3  # bins are cut down to this many times the bin of this rank
_EVEN_RANKS, _EVEN_RATIO = (8, 20), 1.9  # a slice is tested only if these two bins are within this ratio
PEAK_RATIO = 15.0  # of a de-chirped peak to the mean. Noise passes in one slice of 2000

_BATCH_SAMPLES, _BATCH_SLICES = 1 << 17, 32  # handled at once, so that the arrays stay in the cache
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True, slots=True)
class Glimpse:
    """A point on a chirp. Frequencies are in cycles a sample."""

    sample: int
    frequency: float
    slope: float  # per sample
    ratio: float  # of the de-chirped peak to the mean


def _window_lengths(sample_rate_hz: float) -> list[int]:
    shortest = sample_rate_hz * math.sqrt(_LEAST_SWEEP / _MOST_SLOPE_HZ_PER_S)
    longest = sample_rate_hz * math.sqrt(_MOST_SWEEP / _LEAST_SLOPE_HZ_PER_S)
    return [length for length in _WINDOW_LENGTHS if shortest <= length <= longest]


def _window_starts(length: int, start: int, stop: int) -> Ints:
    """Where windows begin. They are irregular, so that they do not keep in step with a signal's symbols."""
    index = np.arange(start // (_SPACING * length), stop // (_SPACING * length) + 1)
    starts = ((index * _SPACING + index * _GOLDEN % 1 * (_SPACING - 1) / 2) * length).astype(np.int64)
    return starts[(starts >= start) & (starts < stop)]


def _windows_at(samples: Samples, starts: Ints, length: int) -> Samples:
    """Rows less their mean, which is a radio's DC spike, and at a scale that cannot overflow."""
    rows: Samples = np.lib.stride_tricks.sliding_window_view(samples, length)[starts]
    rows -= rows.mean(axis=1, keepdims=True)
    values = rows.view(np.float32)
    values *= np.float32(1 / max(float(values.max()), -float(values.min()), 1e-30))
    return rows


def power_of(values: Samples) -> Singles:
    power: Singles = np.abs(values)
    return np.square(power, out=power)


def dechirper(length: int, slope: float) -> Samples:
    """Turns a chirp of `slope` into a tone at the frequency that it has in the middle of the window."""
    cycles = slope / 2 * (np.arange(length) - length / 2) ** 2
    angles = (2 * np.pi * (cycles - np.floor(cycles))).astype(np.float32)
    return np.asarray(np.cos(angles) - np.complex64(1j) * np.sin(angles), np.complex64)


@cache
def taper(length: int) -> Singles:
    """Flat, with soft ends that keep a strong neighbour's leakage down."""
    from_end = np.minimum(np.arange(length) + 0.5, length - 0.5 - np.arange(length)) / (_TAPER_SHARE * length)
    return np.asarray(np.sin(np.pi / 2 * np.minimum(from_end, 1)) ** 2, np.float32)


@cache
def _bank(length: int) -> Samples:
    return np.array([dechirper(length, sweep / length**2) for sweep in _SWEEPS])


def _bumps(spectra: Samples) -> tuple[Ints, Ints]:
    """The rows and bins at which the power is higher than beside it, over more bins than a tone fills."""
    count, length = spectra.shape
    squares = np.square(spectra.view(np.float32)).reshape(-1, 2 * _GROUP_BINS)
    groups = np.einsum("ij->i", squares).reshape(count, -1)
    levels = np.log(groups + (_LEAKAGE * groups.max(axis=1, keepdims=True) + 1e-20))
    width = min(_SMOOTHED_GROUPS, levels.shape[1] // 4)
    for octave in range(width.bit_length() - 1):  # a moving average over `width` groups
        levels = (levels + np.roll(levels, -(1 << octave), axis=1)) / 2
    away = min(_BESIDE_GROUPS, levels.shape[1] // 2)
    beside = np.minimum(np.roll(levels, away, axis=1), np.roll(levels, -away, axis=1))
    ranked = np.sort(levels[:, :: width // 2], axis=1)
    floor = ranked[:, [int(_FLOOR_QUANTILE * ranked.shape[1])]]
    rise = levels - np.maximum(beside, floor)
    rows, columns = np.nonzero(rise > _BUMP_NATS * (_SMOOTHED_GROUPS / width) ** _NARROW_EXPONENT)
    near = (columns[:, None] + np.arange(-width, width + 1)) % levels.shape[1]
    highest = levels[rows[:, None], near].argmax(axis=1) == width
    rows, columns = rows[highest], columns[highest]
    order = np.lexsort((-rise[rows, columns], rows))
    rows, columns = rows[order], columns[order]
    kept = np.arange(len(rows)) - np.searchsorted(rows, rows) < _MOST_BUMPS
    return rows[kept], (columns[kept] * _GROUP_BINS + width * _GROUP_BINS // 2) % length


def _test_slices(spectra: Samples, rows: Ints, centres: Ints, starts: Ints) -> list[Glimpse]:
    """De-chirp the slice around each bump with every sweep, and keep those with a clear peak."""
    length = spectra.shape[1]
    size = min(length, _SLICE_BINS)
    bins = (centres[:, None] + np.fft.ifftshift(np.arange(size) - size // 2)) % length
    slices = spectra[rows[:, None], bins]
    levels = np.abs(slices) + np.float32(1e-15)
    ranked = np.sort(levels, axis=1)
    slices *= np.minimum(1, _CARRIER_CAP * ranked[:, [-_CARRIER_RANK]] / levels)
    high_rank, low_rank = _EVEN_RANKS
    even = ranked[:, -high_rank] < _EVEN_RATIO * ranked[:, -low_rank]
    if not even.any():
        return []
    slices, rows, centres = slices[even], rows[even], centres[even]
    pieces = scipy.fft.ifft(slices)
    padded = size * 3 // 2  # so that a peak between two bins loses less
    heights = np.abs(scipy.fft.fft(pieces[:, None] * _bank(size), padded)).reshape(len(rows), -1)
    best = heights.argmax(axis=1)
    ratios = heights[np.arange(len(rows)), best] ** 2 / (power_of(pieces).sum(axis=1) + 1e-30)
    sweeps = _SWEEPS[best // padded]
    frequencies = (centres + ((best % padded / padded + 0.5) % 1 - 0.5) * size) / length
    return [
        Glimpse(
            int(starts[rows[i]]) + length // 2,
            float((frequencies[i] + 0.5) % 1 - 0.5),
            float(sweeps[i]) / length**2,
            float(ratios[i]),
        )
        for i in np.flatnonzero((ratios > PEAK_RATIO) & (np.abs(sweeps) > max(_DECOY_SWEEPS)))
    ]


def find_glimpses(samples: Samples, origin: int, step: range, sample_rate_hz: float) -> list[Glimpse]:
    """Glimpses from the windows that begin within `step`. `samples` begin at sample `origin`."""
    glimpses: list[Glimpse] = []
    for length in _window_lengths(sample_rate_hz):
        starts = _window_starts(length, step.start, min(step.stop, origin + len(samples) - length + 1))
        rows_at_once = max(4, _BATCH_SAMPLES // length)
        for batch in (starts[i : i + rows_at_once] for i in range(0, len(starts), rows_at_once)):
            windows = _windows_at(samples, batch - origin, length)
            windows *= taper(length)
            spectra = scipy.fft.fft(windows, overwrite_x=True)
            rows, centres = _bumps(spectra)
            for i in range(0, len(rows), _BATCH_SLICES):
                part = slice(i, i + _BATCH_SLICES)
                glimpses += _test_slices(spectra, rows[part], centres[part], batch)
    return sorted(glimpses, key=lambda glimpse: glimpse.sample)
