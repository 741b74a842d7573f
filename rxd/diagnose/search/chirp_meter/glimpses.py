"""The first stage of the search: glimpses of a chirp, of any slope, anywhere in the band.

Every symbol of a frame has the same slope, and at 0 dB one symbol stands well clear of the noise once it is
de-chirped. So a few short windows in each frame are enough. For each window length, a fifth of the stream is
transformed. Where the spectrum has a bump, that slice alone is de-chirped with a bank of slopes.

A *sweep* is a slope in bins per window: the time-bandwidth product of the piece of chirp in the window.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.fft

from rxd.arrays import Ints, Samples, Singles

LEAST_SLOPE_HZ_PER_S = 7812.5**2 / 4096
MOST_SLOPE_HZ_PER_S = 1_625_000.0**2 / 128
SPACING = 5  # window lengths from one window to the next, on average

# Each window length takes two octaves of slope. Tones and slower chirps peak at a decoy instead.
_LEAST_SWEEP, _MOST_SWEEP = 24.0, 96.0
_RISING = np.concatenate([[7.0, 15.0], np.arange(_LEAST_SWEEP - 2, _MOST_SWEEP + 3, 4.75)])
_SWEEPS = np.concatenate([[0.0], _RISING, -_RISING])
_SLICE_BINS = 128
_GROUP_BINS = 8
_BUMP_NATS = 0.42  # a signal at 0 dB makes 0.69, and noise varies by 0.14
_MOST_BUMPS = 8  # in one window
PEAK_RATIO = 15.0  # over the mean. Noise passes in one slice of 2000
_BATCH_SAMPLES = 1 << 17
_BATCH_SLICES = 32
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True, slots=True)
class Glimpse:
    """A point on a chirp. Frequencies are in cycles a sample."""

    sample: int
    frequency: float
    slope: float  # per sample
    ratio: float  # of the de-chirped peak to the mean


def window_lengths(sample_rate_hz: float) -> list[int]:
    shortest = sample_rate_hz * math.sqrt(_LEAST_SWEEP / MOST_SLOPE_HZ_PER_S)
    longest = sample_rate_hz * math.sqrt(_MOST_SWEEP / LEAST_SLOPE_HZ_PER_S)
    return [1 << n for n in range(6, 19) if shortest <= 1 << n <= longest]


def window_starts(length: int, start: int, stop: int, spacing: int = SPACING) -> Ints:
    """Irregular, so that windows do not keep in step with symbols, and the same however a stream is cut."""
    index = np.arange(start // (spacing * length), stop // (spacing * length) + 1)
    starts = ((index * spacing + index * _GOLDEN % 1 * (spacing - 1) / 2) * length).astype(np.int64)
    return starts[(starts >= start) & (starts < stop)]


def windows_at(samples: Samples, starts: Ints, length: int) -> Samples:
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
    from_end = np.minimum(np.arange(length) + 0.5, length - 0.5 - np.arange(length)) / (0.12 * length)
    return np.asarray(np.sin(np.pi / 2 * np.minimum(from_end, 1)) ** 2, np.float32)


@cache
def _bank(length: int) -> Samples:
    return np.array([dechirper(length, sweep / length**2) for sweep in _SWEEPS])


def _bumps(spectra: Samples) -> tuple[Ints, Ints]:
    """The rows and bins at which the power is higher than beside it, over more bins than a tone fills."""
    count, length = spectra.shape
    squares = np.square(spectra.view(np.float32)).reshape(-1, 2 * _GROUP_BINS)
    groups = np.einsum("ij->i", squares).reshape(count, -1)
    # The floor hides the leakage of a signal that has no noise.
    levels = np.log(groups + (1e-5 * groups.max(axis=1, keepdims=True) + 1e-20))
    width = min(8, levels.shape[1] // 4)
    for step in (1, 2, 4)[: width.bit_length() - 1]:
        levels = (levels + np.roll(levels, -step, axis=1)) / 2
    away = min(14, levels.shape[1] // 2)
    beside = np.minimum(np.roll(levels, away, axis=1), np.roll(levels, -away, axis=1))
    floor = np.sort(levels[:, :: width // 2], axis=1)[:, [levels.shape[1] // (width // 2) * 3 // 10]]
    rise = levels - np.maximum(beside, floor)
    rows, columns = np.nonzero(rise > _BUMP_NATS * (8 / width) ** 0.3)
    near = (columns[:, None] + np.arange(-width, width + 1)) % levels.shape[1]
    highest = levels[rows[:, None], near].argmax(axis=1) == width
    rows, columns = rows[highest], columns[highest]
    order = np.lexsort((-rise[rows, columns], rows))
    rows, columns = rows[order], columns[order]
    kept = np.arange(len(rows)) - np.searchsorted(rows, rows) < _MOST_BUMPS
    return rows[kept], (columns[kept] * _GROUP_BINS + width * _GROUP_BINS // 2) % length


def _test_slices(spectra: Samples, rows: Ints, centres: Ints, starts: Ints) -> list[Glimpse]:
    length = spectra.shape[1]
    size = min(length, _SLICE_BINS)
    bins = (centres[:, None] + np.fft.ifftshift(np.arange(size) - size // 2)) % length
    slices = spectra[rows[:, None], bins]
    # A chirp fills 24 bins or more about evenly. A few that tower over those are a carrier, and are cut down.
    levels = np.abs(slices) + np.float32(1e-15)
    ranked = np.sort(levels, axis=1)
    slices *= np.minimum(1, 1.3 * ranked[:, [-16]] / levels)
    even = ranked[:, -8] < 1.9 * ranked[:, -20]
    if not even.any():
        return []
    slices, rows, centres = slices[even], rows[even], centres[even]
    pieces = scipy.fft.ifft(slices)
    padded = size * 3 // 2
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
        for i in np.flatnonzero((ratios > PEAK_RATIO) & (np.abs(sweeps) > _LEAST_SWEEP - 3))
    ]


def find_glimpses(samples: Samples, origin: int, step: range, sample_rate_hz: float) -> list[Glimpse]:
    """Glimpses from the windows that begin within `step`. `samples` begin at sample `origin`."""
    glimpses: list[Glimpse] = []
    for length in window_lengths(sample_rate_hz):
        starts = window_starts(length, step.start, min(step.stop, origin + len(samples) - length + 1))
        rows_at_once = max(4, _BATCH_SAMPLES // length)
        for batch in (starts[i : i + rows_at_once] for i in range(0, len(starts), rows_at_once)):
            windows = windows_at(samples, batch - origin, length)
            windows *= taper(length)
            spectra = scipy.fft.fft(windows, overwrite_x=True)
            rows, centres = _bumps(spectra)
            for i in range(0, len(rows), _BATCH_SLICES):
                part = slice(i, i + _BATCH_SLICES)
                glimpses += _test_slices(spectra, rows[part], centres[part], batch)
    return sorted(glimpses, key=lambda glimpse: glimpse.sample)
