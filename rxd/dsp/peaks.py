"""What the peak of a de-chirped spectrum says: how likely it is to be the symbol, and where it lies."""

import math

from rxd.arrays import Ints, Singles
from rxd.compiler.jit import kernel
from rxd.dsp.symbols import PEAKS

# Above this Es/N0 (23 dB), errors in the model limit an estimate more than noise does, so no symbol is
# trusted further. A higher cap sharpens clean bursts but makes real transmitters look wrong. Chosen by hand.
MOST_ENERGY = 200.0


@kernel
def log_bessel(x: float) -> float:
    """ln I0(x), to within 0.3 below 3 and far better above."""
    return x - 0.5 * math.log(1 + 2 * math.pi * x)


@kernel
def peak_probability(bins: Singles, peaks: Ints, noise: float, energy: float) -> float:
    """The probability that the largest bin is the symbol.

    With unknown phase, a bin `v` has the likelihood `I0(2 |v| sqrt(energy / noise))`. The smallest of the
    listed peaks is counted several times, to stand for the bins that are not listed.
    """
    scale = 2 * math.sqrt(min(energy, MOST_ENERGY) / noise)
    first = odds = 0.0
    for rank in range(PEAKS):
        level = log_bessel(scale * math.hypot(bins[0, peaks[rank]], bins[1, peaks[rank]]))
        first = level if rank == 0 else first
        if abs(peaks[rank] - peaks[0]) != 1:  # A neighbour is the same peak, read off centre.
            odds += math.exp(level - first) * (PEAKS if rank == PEAKS - 1 else 1)
    return 1 / odds


def peak_offset(before: float, peak: float, after: float) -> float:
    """The paper's timing detector: the vertex of a parabola through magnitudes half a chip apart."""
    bend = before + after - 2 * peak
    return min(0.5, max(-0.5, (before - after) / (4 * bend))) if bend < 0 else 0.0
