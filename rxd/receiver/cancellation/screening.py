"""The one defence that runs on every block: zero impulses, and notice whether something loud is left.

Noise is Gaussian, and so nearly is noise with a weak signal in it. Nothing can be won by cleaning such a
block. A loud signal shows itself without any knowledge of the noise floor: either it starts or stops, so that
the power is uneven, or it is steady, so that the envelope is flatter than that of noise.
"""

import math
from typing import NamedTuple

from rxd.arrays import Singles
from rxd.compiler.jit import kernel
from rxd.dsp.simd import LANES, largest, load, maximum, splat, total

# Power is compared between runs of this length. Shorter runs would see shorter pulses, and scatter more in
# noise.
RUN_CHIPS = 64
# Derived: the runs of a block of noise differ by a factor of about 2, and by 4 where a frame at 0 dB begins.
_UNEVEN_RATIO = 6.0
# Derived: with a steady envelope that holds a share s of the power, mean(p^2) / mean(p)^2 is 2 - s^2. So this
# is a signal 4.6 dB over the noise. A frame at 0 dB gives 1.75, five standard deviations away in the shortest
# block.
_STEADY_KURTOSIS = 1.45

# An impulse is judged against the three short runs on either side of it, which the block's margins just hold.
_SHORT_RUN_CHIPS, _SIDE_RUNS = 16, 3
# Derived: noise passes this many times its mean power about once in 10^9 samples, with the error of that
# mean.
_IMPULSE_RATIO = 24.0
# An impulse ends where two chips in a row stay below this many times the mean. Lower would zero more noise
# with it, and higher would leave more of the filter's ringing. Chosen by hand.
_RINGING_RATIO, _CALM_CHIPS = 4.0, 2
_SILENCE = 1e-34  # The inverse of a smaller power would overflow.


class Disturbance(NamedTuple):
    """A block of a lane in which `screen` found something."""

    start_chips: int
    stop_chips: int
    blanked: int  # chips that were zeroed
    loud: bool


class Envelope(NamedTuple):
    """Statistics of the samples' power."""

    quietest_run: float
    loudest_run: float
    peak: float
    kurtosis: float


@kernel
def measure_envelope(re: Singles, im: Singles, start: int, stop: int, run: int) -> Envelope:
    quietest, loudest, summed, count = math.inf, 0.0, 0.0, 0
    peaks = squares = splat(0.0)
    # Powers are squared, which would leave the range of float32 for a stream at an odd scale.
    head, tail = load(re, start), load(re, stop - LANES)
    typical = float(total(head * head + tail * tail))
    scale = 1 / typical if typical > _SILENCE else 1.0
    for nominal in range(start, stop, run):
        first, sums = min(nominal, stop - run), splat(0.0)  # The last run overlaps the one before it.
        for i in range(first, first + run, LANES):
            power = (load(re, i) * load(re, i) + load(im, i) * load(im, i)) * splat(scale)
            sums, squares, peaks = sums + power, squares + power * power, maximum(peaks, power)
        mean = float(total(sums)) / run
        quietest, loudest, summed, count = min(quietest, mean), max(loudest, mean), summed + mean, count + 1
    kurtosis = float(total(squares)) * count / (run * summed * summed) if summed > 0 else 2.0
    return Envelope(quietest / scale, loudest / scale, float(largest(peaks)) / scale, kurtosis)


@kernel
def _level_beside(re: Singles, im: Singles, first: int, step: int) -> float:
    """The least mean power of the runs that start 1 to 3 `step`s from `first`, or 0 if the block has none."""
    least, run = math.inf, abs(step)
    for side in range(1, _SIDE_RUNS + 1):
        start = first + side * step
        if 0 <= start <= len(re) - run:
            sums = splat(0.0)
            for i in range(start, start + run, LANES):
                sums += load(re, i) * load(re, i) + load(im, i) * load(im, i)
            least = min(least, float(total(sums)) / run)
    return least if least < math.inf else 0.0


@kernel
def _last_ringing(re: Singles, im: Singles, peak: int, step: int, limit: float, samples_per_chip: int) -> int:
    """Walk from an impulse's peak in the direction `step`, to the last sample that belongs to it."""
    last = peak
    for distance in range(1, _SIDE_RUNS * _SHORT_RUN_CHIPS * samples_per_chip):
        i = peak + step * distance
        if not 0 <= i < len(re) or abs(i - last) > _CALM_CHIPS * samples_per_chip:
            break
        if re[i] ** 2 + im[i] ** 2 > limit:
            last = i
    return last


@kernel
def _blank_impulses(re: Singles, im: Singles, margin: int, samples_per_chip: int, floor: float) -> int:
    """Zero what stands far above the level on both of its sides. A frame, however strong, is its own side."""
    run, blanked = _SHORT_RUN_CHIPS * samples_per_chip, 0
    for first in range(margin, len(re) - margin, run):
        level = 0.0
        for i in range(first, min(first + run, len(re) - margin)):
            power = re[i] ** 2 + im[i] ** 2
            if power > _IMPULSE_RATIO * floor and not level:
                level = max(floor, _level_beside(re, im, first, -run), _level_beside(re, im, first, run))
            if level and power > _IMPULSE_RATIO * level:
                low = _last_ringing(re, im, i, -1, _RINGING_RATIO * level, samples_per_chip)
                high = _last_ringing(re, im, i, 1, _RINGING_RATIO * level, samples_per_chip)
                for j in range(max(low, margin), min(high + 1, len(re) - margin)):
                    blanked += re[j] != 0 or im[j] != 0
                    re[j] = im[j] = 0
    return blanked


@kernel
def screen(re: Singles, im: Singles, margin: int, samples_per_chip: int) -> tuple[int, bool]:
    """Zero a block's impulses. Returns how many samples that took, and whether something loud is left.

    The `margin` samples at each end belong to the neighbouring blocks, and are only looked at.
    """
    run, stop, blanked = RUN_CHIPS * samples_per_chip, len(re) - margin, 0
    envelope = measure_envelope(re, im, margin, stop, run)
    floor = envelope.quietest_run
    if envelope.peak > _IMPULSE_RATIO * floor > 0:
        blanked = _blank_impulses(re, im, margin, samples_per_chip, floor)
        if blanked:
            envelope = measure_envelope(re, im, margin, stop, run)
    return blanked, envelope.loudest_run > _UNEVEN_RATIO * floor or envelope.kurtosis < _STEADY_KURTOSIS
