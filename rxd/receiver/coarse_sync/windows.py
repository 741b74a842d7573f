"""Symbol-long windows around an alarm, each read twice, half a chip apart, as in the paper."""

import math
from functools import cache

import numpy as np

from rxd.arrays import Floats, Ints, Samples, Singles
from rxd.compiler.jit import kernel
from rxd.dsp.symbols import PEAK_BINS, Spectra
from rxd.receiver.mode import Mode

UP, DOWN = 1.0, -1.0
# The up-chirps are looked for from this many windows before the alarm's to this many after. Derived: a run of
# eight can end up to five windows before the alarm's, or just after the last.
BEFORE, AFTER = 13, 4
# The first and last window, counted from the first searched, before which the up-chirps may stop.
FIRST_END, LAST_END = BEFORE - 5, BEFORE + AFTER + 1


@cache
def _half_steps(size: int, count: int) -> Floats:
    return np.add.outer(np.arange(count) * size, [0, 0.5]).ravel()


def read_half_steps(
    mode: Mode, samples: Samples, origin_chips: float, count: int, cfo_bins: float, direction: float
) -> Spectra:
    """Consecutive windows, each followed by its twin half a chip later."""
    positions = origin_chips + _half_steps(mode.size, count)
    return mode.reader.read(samples, positions, cfo_bins, cfo_bins, directions=direction)


@kernel
def to_gains(bins: Singles, noise: Floats, peaks: Ints) -> None:
    """Replace each window's noise by the gain that brings its mean power, peak included, to one.

    Before sync a strong peak leaks into every bin. The power beside it then measures the misalignment more
    than the noise, so the whole power is the steadier reference.
    """
    size = bins.shape[2]
    for row in range(len(noise)):
        total = noise[row] * (size - PEAK_BINS)
        for k in range(peaks[row, 0] - PEAK_BINS // 2, peaks[row, 0] + PEAK_BINS // 2 + 1):
            total += bins[row, 0, k % size] ** 2 + bins[row, 1, k % size] ** 2
        noise[row] = math.sqrt(size / total)
