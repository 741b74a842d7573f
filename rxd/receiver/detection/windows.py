"""From windows of chips to hits: the bins in which the last eight windows look like a preamble.

Each symbol-long window is de-chirped and scaled to unit noise, so thresholds follow the noise. A cheap screen
sums the power of three adjacent bins over eight windows, and only the few bins that pass it get a score.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rxd.arrays import Floats, Ints, Singles
from rxd.compiler.jit import inline, kernel
from rxd.dsp.fourier import Plan, dechirp_plan, fft, fft_work
from rxd.dsp.simd import (
    HALF,
    LANES,
    aligned_zeros,
    any_above,
    largest,
    load,
    maximum,
    minimum,
    splat,
    splat_half,
    store,
    store_bytes,
    sum_bytes,
)
from rxd.dsp.simd_complex import Pairs, load_complex, power, scale, store_pairs
from rxd.receiver.detection.confirmation import Matcher, is_shadowed, make_matcher, matched_score
from rxd.receiver.detection.scores import WINDOWS, Scorer, best_offset_bins, make_scorer, score_bins

SAME_BINS = 3  # Derived: a score spans three bins, so peaks this close are one.
# The most that one window adds to the screen's sum, so that a lone data symbol does not pass. Chosen by hand.
_POWER_CAP = 13.0
# The screen keeps each power in a byte, in this many steps up to the cap. Derived: eight then sum within a
# byte.
_POWER_STEPS = 31
# The screen's threshold over the score's. Derived: 24 powers of noise sum to 24 on average, of which a score
# keeps about 3. More would lose weak preambles, and less would cost time.
_SCREEN_EXCESS = 20.5
# These two bound the work on a window that is full of signals.
_MOST_CANDIDATES = 48
HITS_PER_WINDOW = 3
# Within this many bins of a peak, a candidate with less than this share of its score is its sidelobe.
_SKIRT_BINS, _SKIRT_SHARE = 32, 1 / 8
# Whatever else repeats, such as another SF's preamble, raises many bins alike. So a hit must stand this many
# times above the mean score of eight bins around it. More would miss a preamble beside another.
# Chosen by hand.
_LEAST_CONTRAST = 2.5
# In noise that mean stays below the first figure. Each unit above raises the threshold by the second, as a
# share, which trades alarms on other signals against preambles under them. Chosen by hand.
_QUIET_SCORE, _THRESHOLD_SLOPE = 8.0, 0.8
_SILENCE = 1e-34  # A window with less power is scaled to zero, since its gain would overflow.

HIT = np.dtype(
    [
        ("lane", "i8"),
        ("window", "i8"),
        ("peak_bins", "f8"),
        ("cfo_fraction_bins", "f8"),
        ("score", "f8"),
        ("matched", "f8"),
        ("shadowed", "?"),
    ],
    align=True,
)
Hits = NDArray[Any]
Bytes = NDArray[np.uint8]


class Recent(NamedTuple):
    """What the detectors of some lanes remember. Window `w` has slot `w % WINDOWS`."""

    spectra: Pairs  # [lane, slot, bin], at unit noise, with the first bins repeated after the last
    peaks: Singles  # [lane, slot]: the largest bin's power
    powers: Bytes  # [lane, group of bins, slot, bin in the group]: what the screen sums


class Work(NamedTuple):
    """The tables and work space for one window size."""

    plan: Plan
    fft: Singles
    bins: Singles
    powers: Singles
    sums: Singles
    candidate_bins: Ints
    candidate_scores: Floats
    scorer: Scorer
    matcher: Matcher


def make_recent(lanes: int, size: int) -> Recent:
    spectra, powers = aligned_zeros(lanes, WINDOWS, size + LANES), aligned_zeros(lanes, WINDOWS * size // 4)
    return Recent(spectra.view(np.uint32), aligned_zeros(lanes, WINDOWS), powers.view(np.uint8))


def make_work(size: int) -> Work:
    return Work(
        plan=dechirp_plan(size, 1),
        fft=fft_work(),
        bins=aligned_zeros(2, size + LANES),
        powers=aligned_zeros(size + LANES),
        sums=aligned_zeros(LANES),
        candidate_bins=np.zeros(_MOST_CANDIDATES, np.int64),
        candidate_scores=np.zeros(_MOST_CANDIDATES),
        scorer=make_scorer(),
        matcher=make_matcher(),
    )


@inline
def _transform(chips: Singles, first: int, spectrum: Pairs, work: Work) -> float:
    """De-chirp the window at `chips[:, first:]` into `spectrum`. Returns the largest of `work.powers`."""
    size, noise = work.plan.size, fft(chips, first, work.plan, work.fft, work.bins)
    gain = splat_half(1 / math.sqrt(noise) if noise > _SILENCE else 0.0)
    peaks = splat_half(0.0)
    for k in range(0, size + HALF, HALF):
        bins = scale(load_complex(work.bins, k & (size - 1)), gain)
        store_pairs(spectrum, k, bins)
        store(work.powers, k, power(bins))
        peaks = maximum(peaks, power(bins))
    return float(largest(peaks))


@inline
def _keep_candidate(k: int, score: float, count: int, work: Work) -> int:
    """Add to the `count` candidates, in place of the weakest if they are too many. Returns the new count."""
    scores, place = work.candidate_scores, count
    if count == _MOST_CANDIDATES:
        place = 0
        for other in range(count):
            place = other if scores[other] < scores[place] else place
    if place == count or score > scores[place]:
        work.candidate_bins[place], scores[place] = k, score
    return max(count, place + 1)


@inline
def _find_candidates(slot: int, threshold: float, spectra: Pairs, powers: Bytes, work: Work) -> int:
    """Screen every bin with the newest window, and keep those whose score passes. Returns their count."""
    steps = _POWER_STEPS / _POWER_CAP
    count, limit = 0, (threshold + _SCREEN_EXCESS) * steps
    for group in range(0, work.plan.size, LANES):  # Offsets into `powers` count four bytes.
        three = load(work.powers, group) + load(work.powers, group + 1) + load(work.powers, group + 2)
        rounded = minimum(three, splat(_POWER_CAP)) * splat(steps) + splat(0.5)
        store_bytes(powers, (group * WINDOWS + slot * LANES) // 4, rounded)
        summed = sum_bytes(powers, group * WINDOWS // 4)
        if any_above(summed, splat(limit)):
            store(work.sums, 0, summed)
            for k in range(group, group + LANES):
                if work.sums[k - group] > limit:
                    score = score_bins(spectra, slot + 1, k, work.scorer)
                    if score > threshold:
                        count = _keep_candidate(k, score, count, work)
    return count


@inline
def _take_strongest(count: int, work: Work) -> tuple[int, float]:
    """The best candidate's bin and score. It and its sidelobes get a score of zero."""
    size, bins, scores, best = work.plan.size, work.candidate_bins, work.candidate_scores, 0
    for other in range(count):
        best = other if scores[other] > scores[best] else best
    k, score = bins[best], scores[best]
    for other in range(count):
        apart = abs((bins[other] - k + size // 2) % size - size // 2)
        if apart <= SAME_BINS or (apart <= _SKIRT_BINS and scores[other] < score * _SKIRT_SHARE):
            scores[other] = 0
    return k, score


@inline
def _stands_out(k: int, score: float, slot: int, threshold: float, spectra: Pairs, work: Work) -> bool:
    size, around = work.plan.size, 0.0
    for offset in (6, -6, 8, -8, 10, -10, 12, -12):
        around += score_bins(spectra, slot + 1, (k + offset) % size, work.scorer) / 8
    return score > max(_LEAST_CONTRAST * around, threshold * (1 + _THRESHOLD_SLOPE * (around - _QUIET_SCORE)))


@kernel
def scan_windows(
    chips: Singles,
    start_chips: int,
    first: int,
    stop: int,
    threshold: float,
    recent: Recent,
    work: Work,
    hits: Hits,
) -> int:
    """Scan windows `first` to `stop` of `chips[lane, re/im, chip - start_chips]`. Returns the hit count."""
    hit_count = 0
    for lane in range(len(chips)):
        spectra, peaks = recent.spectra[lane], recent.peaks[lane]
        for window in range(first, stop):
            slot = window % WINDOWS
            peaks[slot] = _transform(chips[lane], window * work.plan.size - start_chips, spectra[slot], work)
            count = _find_candidates(slot, threshold, spectra, recent.powers[lane], work)
            for _ in range(min(count, HITS_PER_WINDOW)):
                k, score = _take_strongest(count, work)
                if score > 0 and _stands_out(k, score, slot, threshold, spectra, work):
                    score_bins(spectra, slot + 1, k, work.scorer)
                    hit = hits[hit_count]
                    hit["lane"], hit["window"], hit["peak_bins"], hit["score"] = lane, window, k + 1, score
                    hit["cfo_fraction_bins"] = fraction = best_offset_bins(work.scorer)
                    hit["matched"] = matched_score(
                        spectra, work.plan.size, slot + 1, k + 1, fraction, work.matcher
                    )
                    hit["shadowed"] = is_shadowed(peaks, work.plan.size, slot + 1, work.scorer)
                    hit_count += 1
    return hit_count
