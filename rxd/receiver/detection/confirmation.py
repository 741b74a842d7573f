"""A second look at a hit, which ends most false alarms before they cost an attempt.

Those that another burst's data raise are shadowed by its peaks. Those of noise fail a matched filter.

A window that starts `tau` chips before a chirp does holds a tone at `nu = offset - tau` bins. Until the chirp
wraps, at chip `tau`, that tone is turned by `exp(2j * pi * (nu - f))`, where f is the offset's fraction of a
bin. The filter tries eight values of `nu` around the hit, and the wraps that a usual carrier offset allows,
on the windows' coherent sum. A preamble gains the energy that the score's two bins miss, while noise loses.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from rxd.arrays import Singles
from rxd.compiler.jit import inline
from rxd.dsp.fourier import planar
from rxd.dsp.simd import HALF, aligned_zeros, largest
from rxd.dsp.simd_complex import Pairs, load_complex, load_pairs, power, splat_complex, store_complex
from rxd.receiver.detection.scores import WINDOWS, Scorer

_BINS_BELOW = 3  # Of the eight bins that are read, this many lie below the hit's middle one.
# Derived: between these steps of `nu` and of the wrap, the filter loses at most 0.2 and 0.6 dB.
_TONES_BINS, _WRAPS = (np.arange(HALF) - 3.5) / 4, 16
# Wraps tried on each side of the one that no offset gives. Derived: they cover 22 % of the bandwidth, which
# is 30 ppm at 915 MHz and 125 kHz.
_WRAP_REACH = 3
# A window is shadowed if its largest peak is this many times the hit's power, and exceeds the noise's usual
# largest, ln(size), by this much. Derived: noise does that once in exp(7) windows.
_SHADOW_RATIO, _SHADOW_EXCESS = 3.0, 7.0


class Matcher(NamedTuple):
    until_wrap: Singles  # [wrap, bin, re/im, nu]: a bin's share in each tone's sum up to the wrap
    tone_turns: Singles  # [re/im, nu]: exp(-2j * pi * nu)
    summed: Singles  # work space


@cache
def _tables() -> tuple[Singles, Singles]:
    wraps = np.arange(_WRAPS + 1)[:, None, None] / _WRAPS
    apart = np.arange(HALF)[:, None] - _BINS_BELOW - _TONES_BINS
    integrals = wraps * np.sinc(apart * wraps) * np.exp(1j * np.pi * apart * wraps)
    return planar(integrals), planar(np.exp(-2j * np.pi * _TONES_BINS))


def make_matcher() -> Matcher:
    return Matcher(*_tables(), aligned_zeros(2, HALF))


@inline
def _sum_until(wrap: int, matcher: Matcher):  # type: ignore[no-untyped-def]
    value = splat_complex(0.0, 0.0)
    for j in range(HALF):
        share = load_complex(matcher.until_wrap, 2 * HALF * (HALF * wrap + j))
        value += share * splat_complex(matcher.summed[0, j], matcher.summed[1, j])
    return value


@inline
def matched_score(
    spectra: Pairs, size: int, oldest: int, peak: int, fraction: float, matcher: Matcher
) -> float:
    """The best output's power, in the units of a score, for a hit at bin `peak` whose f is `fraction`."""
    step, turn = complex(math.cos(2 * math.pi * fraction), math.sin(2 * math.pi * fraction)), 1 + 0j
    summed, first = splat_complex(0.0, 0.0), (peak - _BINS_BELOW) & (size - 1)
    for age in range(WINDOWS):
        bins = load_pairs(spectra, (oldest + age) % WINDOWS * spectra.shape[1] + first)
        summed, turn = summed + bins * splat_complex(turn.real, -turn.imag), turn * step
    store_complex(matcher.summed, 0, summed)
    whole = _sum_until(_WRAPS, matcher)
    jump = load_complex(matcher.tone_turns, 0) * splat_complex(step.real, step.imag)
    best, usual = 0.0, int((size - peak) * _WRAPS / size + 0.5)
    for wrap in range(usual - _WRAP_REACH, usual + _WRAP_REACH + 1):
        early = _sum_until(wrap % _WRAPS, matcher)
        best = max(best, largest(power(whole - early + early * jump)))
    return best / WINDOWS


@inline
def is_shadowed(peaks: Singles, size: int, oldest: int, scorer: Scorer) -> bool:
    """Whether half of the windows of the last score hold a far stronger peak elsewhere.

    If a preamble does lie under another burst's data, subtracting that burst uncovers it.
    """
    shadowed, least = 0, math.log(size) + _SHADOW_EXCESS
    for age in range(WINDOWS):
        shadowed += peaks[(oldest + age) % WINDOWS] > max(_SHADOW_RATIO * scorer.window_powers[age], least)
    return shadowed >= WINDOWS // 2
