"""How much three adjacent bins of the last eight windows look like a preamble.

In a run of up-chirps, bin k of window w holds `a[k] * exp(2j * pi * f * w)` plus noise of unit power, where
f is the fractional part of the carrier offset in bins. The score is the largest, over sixteen values of f, of
`|sum over w of bin[w, k] * exp(-2j * pi * f * w)| ** 2 / 8`, added over the best two of the three bins. Those
may be the outer two: half a chip of delay flips the phase where the chirp wraps, which splits its peak.
A preamble whose phase is unsteady is scored by its power alone.
"""

import math
from typing import NamedTuple

import numpy as np

from rxd.arrays import Singles
from rxd.compiler.jit import inline, kernel
from rxd.dsp.simd import HALF, LANES, aligned_zeros, largest, load, minimum, splat, store
from rxd.dsp.simd_complex import Pairs, load_pairs, store_complex

WINDOWS = 8  # Derived: the usual preamble has eight up-chirps.
# A window with this many times the fourth strongest's power is taken for another burst's data symbol and left
# out. Less would leave out the strong windows of a fading preamble. Chosen by hand.
LOUD = 5.0
# No window counts for more than this many times the fourth strongest, so that a few cannot carry the sum.
_MOST_WEIGHT = 2.0
# Taken from a sum of powers, so that it can meet the same threshold. Derived: 24 powers of noise sum to 24 on
# average, and their tail is 12 longer at the same rate of false alarms.
_PHASELESS_COST = 36.0


def score_threshold(size: int) -> float:
    """A score that noise seldom reaches, and equally seldom for windows of any `size`.

    The largest of `size` scores grows as `log(size)`. The two figures were chosen by hand, and
    `benchmarks.false_packets` measures the rate that they give at each spreading factor.
    """
    return 11.0 + 1.08 * math.log(size)


class Scorer(NamedTuple):
    """The table and work space of `score_bins`."""

    turns: Singles  # [age, re/im, offset]: undoes each of sixteen carrier offsets
    near: Singles  # [age, re/im, bin from k on]
    window_powers: Singles
    by_offset: Singles  # the last call's score at each carrier offset


def make_scorer() -> Scorer:
    angles = -2 * np.pi * np.outer(np.arange(WINDOWS), np.arange(LANES)) / LANES
    turns = np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(np.float32)
    return Scorer(turns, aligned_zeros(WINDOWS, 2, HALF), aligned_zeros(WINDOWS), aligned_zeros(LANES))


@inline
def _gather_windows(spectra: Pairs, oldest: int, k: int, scorer: Scorer) -> np.float32:
    """Fetch bins k to k + 2 of each window, and their power. Returns the fourth largest power."""
    near = scorer.near
    for age in range(WINDOWS):
        store_complex(
            near, 2 * HALF * age, load_pairs(spectra, (oldest + age) % WINDOWS * spectra.shape[1] + k)
        )
    first = second = third = fourth = np.float32(0)
    for age in range(WINDOWS):
        power = np.float32(0)
        for j in range(3):
            power += near[age, 0, j] * near[age, 0, j] + near[age, 1, j] * near[age, 1, j]
        scorer.window_powers[age] = power
        fourth = max(fourth, min(third, power))
        third = max(third, min(second, power))
        second = max(second, min(first, power))
        first = max(first, power)
    return fourth


@kernel
def score_bins(spectra: Pairs, oldest: int, k: int, scorer: Scorer) -> float:
    """The score of bins k to k + 2 of `spectra[slot, bin]`, which have unit noise."""
    near, fourth = scorer.near, _gather_windows(spectra, oldest, k, scorer)
    cap, loud = np.float32(_MOST_WEIGHT) * fourth, LOUD * (fourth + 1)
    low_re = low_im = mid_re = mid_im = high_re = high_im = splat(0.0)
    phaseless = -_PHASELESS_COST
    for age in range(WINDOWS):
        power = scorer.window_powers[age]
        if power > loud:
            continue
        phaseless += float(min(power, cap))
        gain = splat(math.sqrt(cap / power) if power > cap else np.float32(1))
        turn_re = load(scorer.turns, 2 * LANES * age) * gain
        turn_im = load(scorer.turns, 2 * LANES * age + LANES) * gain
        re, im = splat(near[age, 0, 0]), splat(near[age, 1, 0])
        low_re, low_im = low_re + re * turn_re - im * turn_im, low_im + re * turn_im + im * turn_re
        re, im = splat(near[age, 0, 1]), splat(near[age, 1, 1])
        mid_re, mid_im = mid_re + re * turn_re - im * turn_im, mid_im + re * turn_im + im * turn_re
        re, im = splat(near[age, 0, 2]), splat(near[age, 1, 2])
        high_re, high_im = high_re + re * turn_re - im * turn_im, high_im + re * turn_im + im * turn_re
    low, mid = low_re * low_re + low_im * low_im, mid_re * mid_re + mid_im * mid_im
    high = high_re * high_re + high_im * high_im
    best_two = low + mid + high - minimum(minimum(low, mid), high)
    store(scorer.by_offset, 0, best_two)
    return max(float(largest(best_two)) / WINDOWS, phaseless)


@inline
def best_offset_bins(scorer: Scorer) -> float:
    """The carrier offset at which the last score was reached, from -0.5 to 0.5 of a bin."""
    best = 0
    for offset in range(LANES):
        best = offset if scorer.by_offset[offset] > scorer.by_offset[best] else best
    return (best / LANES + 0.5) % 1 - 0.5
