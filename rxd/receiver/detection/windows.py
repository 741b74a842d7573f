"""From windows of chips to hits: the bins in which the last eight windows look like a preamble.

Each symbol-long window is de-chirped and scaled to unit noise, so thresholds follow the noise. A cheap screen
sums the power of three adjacent bins over eight windows, and only the few bins that pass it get a score.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rxd.arrays import Floats, Ints, Singles
from rxd.compiler.jit import kernel
from rxd.dsp.fft import dechirp_fft, dechirp_plan
from rxd.dsp.simd import LANES, aligned_zeros, any_above, load, minimum, splat, store
from rxd.receiver.detection.scores import WINDOWS, Scorer, best_offset_bins, make_scorer, score_bins

SAME_BINS = 3  # Derived: a score spans three bins, so peaks this close are one.
# The most that one window adds to the screen's sum, so that a lone data symbol does not pass. Chosen by hand.
_POWER_CAP = 13.0
# The screen's threshold over the score's. Derived: 24 powers of noise sum to 24 on average, of which a score
# keeps about 3. More would lose weak preambles, and less would cost time.
_SCREEN_EXCESS = 20.5
# These two bound the work on a window that is full of signals.
_MOST_CANDIDATES = 48
_HITS_PER_WINDOW = 3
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

HIT = np.dtype([("window", "i8"), ("peak_bins", "f8"), ("cfo_fraction_bins", "f8"), ("score", "f8")])
Hits = NDArray[Any]


class Recent(NamedTuple):
    """What a detector remembers. Window `w` has slot `w % WINDOWS`."""

    spectra: Singles  # [slot, re/im, bin], with the first two bins repeated after the last
    gains: Singles  # bring each slot to unit noise
    powers: Singles  # [group of bins, slot, bin in the group]: what the screen sums


class Work(NamedTuple):
    """The tables and work space for one window size."""

    plan: Singles
    fft: Singles
    sums: Singles
    candidate_bins: Ints
    candidate_scores: Floats
    scorer: Scorer


def make_recent(size: int) -> Recent:
    return Recent(
        aligned_zeros(WINDOWS, 2, size + LANES), aligned_zeros(WINDOWS), aligned_zeros(WINDOWS * size)
    )


def make_work(size: int) -> Work:
    candidates = np.zeros(_MOST_CANDIDATES, np.int64), np.zeros(_MOST_CANDIDATES)
    return Work(
        dechirp_plan(size), aligned_zeros(2, 2, size), aligned_zeros(LANES), *candidates, make_scorer()
    )


@kernel
def _transform(chips: Singles, first: int, slot: int, recent: Recent, work: Work) -> None:
    """De-chirp the window at `chips[:, first:]` into its slot."""
    size, bins = work.plan.shape[1], recent.spectra[slot]
    power = dechirp_fft(chips, first, 1.0, work.plan, work.fft, bins)
    recent.gains[slot] = 1 / math.sqrt(power) if power > _SILENCE else 0.0
    for k in range(2):
        bins[0, size + k], bins[1, size + k] = bins[0, k], bins[1, k]


@kernel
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


@kernel
def _find_candidates(slot: int, threshold: float, recent: Recent, work: Work) -> int:
    """Screen every bin with the newest window, and keep those whose score passes. Returns their count."""
    size, bins, count = work.plan.shape[1], recent.spectra[slot], slot - slot
    gain, limit = splat(recent.gains[slot] ** 2), threshold + _SCREEN_EXCESS
    for group in range(0, size, LANES):
        power = splat(0.0)
        for k in range(3):
            re, im = load(bins, group + k), load(bins, bins.shape[1] + group + k)
            power += re * re + im * im
        store(recent.powers, group * WINDOWS + slot * LANES, minimum(power * gain, splat(_POWER_CAP)))
        summed = splat(0.0)
        for row in range(WINDOWS):
            summed += load(recent.powers, group * WINDOWS + row * LANES)
        if any_above(summed, splat(limit)):
            store(work.sums, 0, summed)
            for k in range(group, group + LANES):
                if work.sums[k - group] > limit:
                    score = score_bins(recent.spectra, recent.gains, slot + 1, k, work.scorer)
                    if score > threshold:
                        count = _keep_candidate(k, score, count, work)
    return count


@kernel
def _take_strongest(count: int, work: Work) -> tuple[int, float]:
    """The best candidate's bin and score. It and its sidelobes get a score of zero."""
    size, bins, scores, best = work.plan.shape[1], work.candidate_bins, work.candidate_scores, 0
    for other in range(count):
        best = other if scores[other] > scores[best] else best
    k, score = bins[best], scores[best]
    for other in range(count):
        apart = abs((bins[other] - k + size // 2) % size - size // 2)
        if apart <= SAME_BINS or (apart <= _SKIRT_BINS and scores[other] < score * _SKIRT_SHARE):
            scores[other] = 0
    return k, score


@kernel
def _stands_out(k: int, score: float, slot: int, threshold: float, recent: Recent, work: Work) -> bool:
    size, around = work.plan.shape[1], 0.0
    for offset in (6, -6, 8, -8, 10, -10, 12, -12):
        around += score_bins(recent.spectra, recent.gains, slot + 1, (k + offset) % size, work.scorer) / 8
    return score > max(_LEAST_CONTRAST * around, threshold * (1 + _THRESHOLD_SLOPE * (around - _QUIET_SCORE)))


@kernel
def scan_windows(
    chips: Singles,
    first: int,
    window: int,
    stop: int,
    threshold: float,
    recent: Recent,
    work: Work,
    hits: Hits,
) -> tuple[int, int]:
    """Scan from `window`, which lies at `chips[:, first:]`, until `stop` or until `hits` is full.

    Returns the next window and the number of hits.
    """
    hit_count = 0
    while window < stop and hit_count + _HITS_PER_WINDOW <= len(hits):
        slot = window % WINDOWS
        _transform(chips, first, slot, recent, work)
        count = _find_candidates(slot, threshold, recent, work)
        for _ in range(min(count, _HITS_PER_WINDOW)):
            k, score = _take_strongest(count, work)
            if score > 0 and _stands_out(k, score, slot, threshold, recent, work):
                score_bins(recent.spectra, recent.gains, slot + 1, k, work.scorer)
                hit = hits[hit_count]
                hit["window"], hit["peak_bins"], hit["score"] = window, k + 1, score
                hit["cfo_fraction_bins"] = best_offset_bins(work.scorer)
                hit_count += 1
        window, first = window + 1, first + work.plan.shape[1]
    return window, hit_count
