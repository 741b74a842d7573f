"""How the stream is cut into overlapping blocks. The grid is fixed, whatever way the samples arrive."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction

from rxd.dsp.fourier import can_transform
from rxd.dsp.simd import LANES

# Chips dropped at each end of a block. Derived: the filter's response is 90 dB down by then.
MARGIN_CHIPS = 48
# A longer block wastes less on its margins, and adds to the latency. Chosen by hand.
_BLOCK_S = 0.016
# Derived: the margins take a fifth of the shortest block, and a twentieth of the longest.
_FEWEST_CHIPS, _MOST_CHIPS = 512, 2048
# A longer forward FFT leaves the cache, which costs more than the margins save (`benchmarks.speed band`).
_LONGEST_FFT = 100_000
# Bandwidths that are these multiples of the narrowest share its forward FFT. A wider one would have blocks
# that leave the cache.
_SHARED_MULTIPLES = (1, 2, 4, 8)


def share_grids(bandwidths_hz: Iterable[float]) -> dict[float, float]:
    """For each bandwidth, the one whose grid it uses."""
    bases: dict[float, float] = {}
    for hz in sorted(set(bandwidths_hz)):
        bases[hz] = next((base for base in bases.values() if hz / base in _SHARED_MULTIPLES), hz)
    return bases


def next_fft_size(least: int) -> int:
    return next(size for size in itertools.count(least + -least % LANES, LANES) if can_transform(size))


@dataclass(frozen=True, slots=True)
class Grid:
    """Block `b` gives the chips from `b * hop_chips` on. Chips are those of the narrowest bandwidth."""

    samples_per_chip: Fraction
    size: int  # of a block, in samples

    @classmethod
    def choose(cls, sample_rate_hz: float, bandwidth_hz: float) -> "Grid":
        """If it can, a block of a whole number of chips, which an inverse FFT turns into exactly those."""
        ratio = Fraction(sample_rate_hz) / Fraction(bandwidth_hz)
        ideal = min(bandwidth_hz * _BLOCK_S, float(_LONGEST_FFT / ratio))
        wanted = min(_MOST_CHIPS, max(_FEWEST_CHIPS, 2 ** round(math.log2(ideal))))
        unit = math.lcm(ratio.denominator, LANES)
        chips = unit << max(0, round(math.log2(wanted / unit)))
        for each in (chips, 2 * chips):
            if each <= 2 * _MOST_CHIPS and can_transform(each) and can_transform(int(each * ratio)):
                return cls(ratio, int(each * ratio))
        return cls(ratio, next_fft_size(math.ceil(wanted * ratio)))

    @property
    def period_chips(self) -> Fraction:
        return self.size / self.samples_per_chip

    @property
    def block_chips(self) -> int:
        """Of output, with the margins. It is a whole number of vectors."""
        return int(self.period_chips // LANES * LANES)

    @property
    def hop_chips(self) -> int:
        return self.block_chips - 2 * MARGIN_CHIPS
