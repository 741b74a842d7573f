"""Subtracting steady carriers, such as a radio's DC spike, together with their leakage into other bins.

A tone that lies a fraction `x` above bin k leaves `c / (x - j)` in bin `k + j`. Two neighbouring bins give
both `x` and `c`.
"""

import numpy as np

from rxd.arrays import Singles
from rxd.compiler.jit import inline
from rxd.dsp.simd import HALF, largest, maximum, splat_half, total
from rxd.dsp.simd_complex import load_complex, power

# Two bins with this share of a channel's power hold a carrier. Less would begin to cancel slow chirps, which
# put up to 3 % there in a short block.
_TONE_SHARE = 0.08
_MOST_TONES = 8  # This bounds the work on one block.
# A steady tone explains nearly all the power in the bins around it. A pulse or a keyed carrier does not, and
# subtracting a tone would smear it over the block, so it is left to excision. Chosen by hand.
_AROUND_BINS, _MOST_UNEXPLAINED = 4, 0.2
_OFF_BIN = 1e-7  # A tone is moved at least this far from a bin's centre, where its model divides by zero.


@inline
def _strongest_pair(band: Singles, low: int, high: int) -> tuple[int, float]:
    """The lower of the two neighbouring bins with the most power, and that power."""
    best, best_power = low, 0.0
    for k in range(low, high - 1):
        pair = band[0, k] ** 2 + band[1, k] ** 2 + band[0, k + 1] ** 2 + band[1, k + 1] ** 2
        if pair > best_power:
            best, best_power = k, pair
    return best, best_power


@inline
def _subtract_tone(band: Singles, width: int, k: int) -> bool:
    """Returns whether bins k and k + 1 fit a tone."""
    below, above = complex(band[0, k], band[1, k]) + 0j, complex(band[0, k + 1], band[1, k + 1]) + 0j
    step = above - below
    x = (above.real * step.real + above.imag * step.imag) / (step.real**2 + step.imag**2 + 1e-300)
    if not -0.5 < x < 1.5:
        return False
    x += 2 * _OFF_BIN if min(abs(x), abs(x - 1)) < _OFF_BIN else 0
    near, far = 1 / x, 1 / (x - 1)
    level = (below * near + above * far) * (1 / (near * near + far * far))
    heard = left = 0.0
    for i in range(k - _AROUND_BINS, k + _AROUND_BINS + 2):
        re, im, share = band[0, i], band[1, i], 1 / (x + (k - i))
        heard += re * re + im * im
        left += (re - level.real * share) ** 2 + (im - level.imag * share) ** 2
    if left > _MOST_UNEXPLAINED * heard:
        return False
    for i in range(width):
        share = 1 / (x + (k - i))
        band[0, np.uint64(i)] -= level.real * share
        band[1, np.uint64(i)] -= level.imag * share
    return True


@inline
def cancel_tones(band: Singles, width: int) -> None:
    """`band[:, :width]` spans two bandwidths. Tones are sought where the matched filter passes them."""
    low = width * 3 // 16 // HALF * HALF
    for _ in range(_MOST_TONES):
        sums = peaks = splat_half(0.0)
        for k in range(low, width - low, HALF):
            powers = power(load_complex(band, k))
            sums, peaks = sums + powers, maximum(peaks, powers)
        limit = _TONE_SHARE * total(sums)
        if 2 * largest(peaks) <= limit:
            return
        k, pair = _strongest_pair(band, low, width - low)
        if pair < limit or not _subtract_tone(band, width, k):
            return
