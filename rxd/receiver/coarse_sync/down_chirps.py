"""The down-chirps that go with a run of up-chirps. They separate the delay from the carrier offset.

A down-chirp's peak lies at the carrier offset plus the delay. In windows that put the up-chirps' peak on bin
0, it therefore lies at twice the carrier offset. With `count` chirps of amplitude `a` whose peaks add up to
`total`, a place has the log-likelihood ratio `2 a total - count a²`.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rxd.arrays import Floats, Ints, Samples, Singles
from rxd.compiler.jit import kernel
from rxd.receiver.coarse_sync.lock import Guess
from rxd.receiver.coarse_sync.up_chirps import STRONG_ENERGY, UpChirps, score_ends
from rxd.receiver.coarse_sync.windows import DOWN, FIRST_END, LAST_END, read_half_steps, to_gains
from rxd.receiver.detection.detector import WINDOWS, score_threshold
from rxd.receiver.mode import Mode

# Each guess costs a preamble fit, and a weak LoRa preamble rarely has its true place below the fifth.
MOST_GUESSES = 5
# A strong burst is read through one filter, and searched to this share of the bandwidth. Derived: a quarter,
# past which the down-chirps' peak is ambiguous, and a margin. The wide search finds one that is further off.
_STRONG_REACH = 0.27
# A weak burst is read through filters centred at these shares of the bandwidth, since one that is off centre
# cuts the chirp. Each costs time, and between them at most 0.8 dB is lost. The outer two hold rare offsets
# and pay these nats for it, so that their noise costs a well tuned burst nothing.
_WEAK_CENTRES = {0.0: 0.0, -1 / 6: 0.0, 1 / 6: 0.0, -1 / 3: 3.0, 1 / 3: 3.0}
_WEAK_REACH = _STRONG_REACH - 1 / 6
# A guess must score this much. Lower lets more noise through to the preamble fit. Chosen by hand.
_LEAST_SCORE = 15.0
# Ends of the run that score this far below the best are not searched. Chosen by hand.
_END_NATS = 14
# The down-chirps must have this share of the up-chirps' amplitude, or they are noise beside a false run.
_LEAST_AMPLITUDE_SHARE = 0.3
# The peak's standard deviation about an even bin, before clock slip, and the most that straying may cost.
_STRAY_BINS, _MOST_STRAY_NATS = 0.35, 4.0
# Adding magnitudes forgives an unsteady phase. It pays this for each free phase, and this for being rare.
_FREE_PHASE_NATS, _PHASELESS_NATS = 2.3, 3

_PLACE = np.dtype(
    [
        ("score", np.float64),
        ("end", np.int64),  # the window before which the up-chirps stop
        ("half_bins", np.int64),  # where the down-chirps peak
        ("amplitude", np.float64),  # their mean
    ]
)
_NO_PLACES = np.array([(-1e30, -1, 0, 0)] * MOST_GUESSES, _PLACE)


class DownChirps(NamedTuple):
    guesses: list[Guess]
    amplitude: float  # the largest among the guesses, over the noise


class _DownSearch(NamedTuple):
    chirp_count: int
    reach_half_bins: int
    amplitude: float  # of the up-chirps, over the noise
    stray_bins: float
    end_scores: Floats


@kernel
def _enter(best: NDArray[Any], score: float, end: int, half_bins: int, amplitude: float) -> None:
    """Put a place into the sorted list, where it replaces a worse view of the same peak."""
    rank = 0
    while rank < len(best) - 1 and not (best[rank].end == end and abs(best[rank].half_bins - half_bins) <= 2):
        rank += 1
    if score > best[rank].score:
        while rank > 0 and score > best[rank - 1].score:
            best[rank] = best[rank - 1]
            rank -= 1
        place = best[rank]
        place.score, place.end, place.half_bins, place.amplitude = score, end, half_bins, amplitude


@kernel
def _search(
    bins: Singles, noise: Floats, peaks: Ints, search: _DownSearch, powers: Singles, best: NDArray[Any]
) -> None:
    """Keep the best places for the down-chirps after each end. `powers` is work space, `[2, size]`."""
    count, amplitude, end_scores = search.chirp_count, search.amplitude, search.end_scores
    mask, last = bins.shape[2] - 1, len(best) - 1
    phaseless_cost = (_FREE_PHASE_NATS * (count - 1) + _PHASELESS_NATS) / (2 * amplitude)
    to_gains(bins, noise, peaks)
    gains = noise
    for end in range(len(end_scores)):
        for row in range(2 * end, 2 * (end + count)):
            sums, row_re, row_im = powers[row & 1], bins[row, 0], bins[row, 1]
            kept, gain = np.float32(row >= 2 * end + 2), np.float32(gains[row] ** 2)
            for k in range(len(sums)):
                sums[k] = sums[k] * kept + (row_re[k] * row_re[k] + row_im[k] * row_im[k]) * gain
        least_power = 0.0
        for half in range(-search.reach_half_bins, search.reach_half_bins + 1):
            re = im = magnitude = 0.0
            k = (half >> 1) & mask
            if powers[half & 1, k] < least_power:
                continue
            # With less power than this, not even perfectly aligned phases could reach the list.
            to_beat = max(best[last].score, _LEAST_SCORE) - end_scores[end]
            least_power = max(to_beat / (2 * amplitude) + count * amplitude / 2, 0.0) ** 2 / count
            for row in range(2 * end + (half & 1), 2 * (end + count), 2):
                a, b = bins[row, 0, k] * gains[row], bins[row, 1, k] * gains[row]
                re, im, magnitude = re + a, im + b, magnitude + math.sqrt(a * a + b * b)
            # The offset's fraction is already removed, so the peak belongs on an even bin.
            off_even_bins = abs((half + 2) % 4 - 2) / 2
            stray = min((off_even_bins / search.stray_bins) ** 2 / 2, _MOST_STRAY_NATS) / (2 * amplitude)
            total = max(math.sqrt(re * re + im * im) - stray, magnitude - phaseless_cost)
            score = end_scores[end] + 2 * amplitude * total - count * amplitude * amplitude
            if score > best[last].score:
                _enter(best, score, end, half, total / count)


def find_down_chirps(mode: Mode, samples: Samples, ups: UpChirps, *, far: bool) -> DownChirps:
    """The bursts of this mode that the up-chirps may belong to. See `guess_bursts` for `far`."""
    size, shape = mode.size, mode.waveform.preamble
    scores = score_ends(shape, ups.scores)
    least = max(scores) - _END_NATS
    likely = [index for index, score in enumerate(scores) if score > least]
    end_scores, first_end = np.array(scores[likely[0] : likely[-1] + 1]), FIRST_END + likely[0]
    if ups.strong:  # The up-chirps' scores are clipped, and must still count beside the down-chirps'.
        end_scores *= ups.amplitude**2 / STRONG_ENERGY
    centres, reach = ({0.0: 0.0}, _STRONG_REACH) if ups.strong and not far else (_WEAK_CENTRES, _WEAK_REACH)
    search = _DownSearch(
        chirp_count=shape.down_count,
        reach_half_bins=math.ceil(4 * size * reach),
        amplitude=ups.amplitude,
        stray_bins=math.hypot(_STRAY_BINS, WINDOWS * mode.usual_slip_chips),
        end_scores=end_scores,
    )
    gap_chips, window_count = (
        round(shape.down_start - shape.up_stop) * size,
        len(end_scores) - 1 + shape.down_count,
    )
    guesses: list[Guess] = []
    best_score, best_end, largest = 0.0, 0, 0.0
    for share, rarity_nats in centres.items():
        centre_bins = round(share * size)
        origin_chips, cfo_bins = ups.origin_chips + centre_bins + first_end * size, ups.cfo_bins + centre_bins
        spectra = read_half_steps(mode, samples, origin_chips + gap_chips, window_count, cfo_bins, DOWN)
        places = _NO_PLACES.copy()
        _search(*spectra, search, np.zeros((2, size), np.float32), places)
        for score, end, half_bins, amplitude in places.tolist():
            score -= rarity_nats
            # Together, the two runs must be twice as strong as what the detector asks of one.
            strength = ups.strength + shape.down_count * amplitude**2
            if (
                score > _LEAST_SCORE
                and amplitude > _LEAST_AMPLITUDE_SHARE * ups.amplitude
                and strength > 2 * score_threshold(size)
            ):
                start_chips = origin_chips + (end - shape.up_stop) * size + half_bins / 4
                guesses.append(Guess(mode, start_chips, cfo_bins + half_bins / 4, score))
                best_score, best_end = max((best_score, best_end), (score, first_end + end))
                largest = max(largest, amplitude)
    # If an alarm comes too early, a preamble of fixed length fits best at the last end searched. That fit is
    # dropped, because the run's real end will raise another alarm.
    too_early = best_end == LAST_END and shape.least_up_count == WINDOWS
    return DownChirps([], 0.0) if too_early else DownChirps(guesses, largest)
