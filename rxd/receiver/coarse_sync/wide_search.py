"""The second search for a preamble, which needs no steady phase, level or frequency, nor a tuned radio.

It asks only that each chirp's peak can be seen by itself, as a textbook receiver does. The up-chirps' peaks
must lie on a sloping line, and the down-chirps' on a parallel one.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rxd.arrays import Floats, Samples, Singles
from rxd.channel import CARRIER_REACH
from rxd.receiver.coarse_sync.lock import Guess
from rxd.receiver.coarse_sync.up_chirps import score_ends
from rxd.receiver.coarse_sync.windows import AFTER, BEFORE, DOWN, FIRST_END, UP, read_half_steps
from rxd.receiver.detection.detector import WINDOWS, Alarm
from rxd.receiver.mode import Mode

# The down-chirps are read through filters centred at these shares of the bandwidth, and each is searched this
# far to either side. Derived: together they reach the largest carrier offset, with a margin.
_CENTRES = (0.0, -0.3, 0.3)
_CENTRE_REACH = max(0.16, CARRIER_REACH + 0.02 - max(_CENTRES))
# The lines that are tried: bins from the alarm's peak, and bins a symbol. Derived: 700 Hz/s is 0.75 bin a
# symbol at SF12 and 125 kHz, and with these steps a line stays within a bin of eight chirps' peaks.
_OFFSETS_BINS, _SLOPES_BINS = np.arange(-6, 7), np.arange(-8, 9) * 0.15
# A chirp scores its power over the window's mean, less this, which is about the largest of the bins that it
# is picked from in noise. Past the second number the score grows only slowly, since a fading chirp's strength
# says little. A window scores at least the third, since a chirp may have faded away. Chosen by hand.
_NOISE_NATS, _PLAIN_NATS, _FADED_NATS = 4.0, 8.0, -3.0
_ELSEWHERE_NATS = -20.0  # A window with a plain peak somewhere else is no faded up-chirp.
# Bins with less than this share of their window's largest power are taken for that peak's skirts.
_SKIRT_SHARE = 1 / 12
# The up-chirps must score this much, and with the down-chirps this much more than ln(size). Lower values
# reach weaker bursts, and spend time on noise. `benchmarks.conditions` measures the one, `gateway` the other.
_LEAST_UP_NATS, _LEAST_DOWN_EXCESS = 20.0, 6.0
# The up-chirps are read through the outer filters too if the middle one scores between these. Derived: a
# carrier that is off by 40 % loses 4.4 dB in it.
_HOPELESS_UP_NATS, _PLAIN_UP_NATS = 8.0, 60.0
# Ends of the run and guesses that score this far below the best are dropped, and at most this many are kept.
_RIVAL_NATS, _MOST_GUESSES = 16.0, 3


class _Line(NamedTuple):
    peaks_bins: Floats  # at each window searched
    slope_bins: float
    total: float  # the score of its best stretch
    scores: list[float]  # of each window


def presence(powers: Singles) -> Singles:
    """The score, in nats, of a chirp of unknown level where a window has these powers over its mean."""
    excess = powers - np.float32(_NOISE_NATS)
    softened = _PLAIN_NATS * (1 + np.log(np.maximum(excess, _PLAIN_NATS) / _PLAIN_NATS) / 2)
    return np.asarray(np.maximum(np.minimum(excess, softened), _FADED_NATS), np.float32)


def _read_powers(
    mode: Mode, samples: Samples, origin_chips: float, count: int, cfo_bins: float, direction: float
) -> Singles:
    """`[window, bin]`: the power over the window's mean at each bin or half a bin below, but for skirts."""
    bins = read_half_steps(mode, samples, origin_chips, count, cfo_bins, direction).bins
    powers = np.einsum("wpk,wpk->wk", bins, bins)
    powers /= powers.mean(axis=1, keepdims=True) + np.float32(1e-36)
    twins = powers[1::2] if direction == DOWN else np.roll(powers[1::2], -1, axis=1)
    powers = np.maximum(powers[::2], twins)
    return np.asarray(powers * (powers > _SKIRT_SHARE * powers.max(axis=1, keepdims=True)), np.float32)


def _best_line(powers: Singles, middle: float) -> _Line:
    """The line with the best unbroken stretch of windows. It passes near bin 0 at window `middle`."""
    windows = np.arange(len(powers))
    slopes, offsets = (grid.ravel() for grid in np.meshgrid(_SLOPES_BINS, _OFFSETS_BINS))
    lines = offsets[:, None] + np.outer(slopes, windows - middle)
    below = np.floor(lines).astype(np.int64)
    scores = presence(np.maximum(powers[windows, below], powers[windows, below + 1]))
    sums = np.cumsum(np.pad(scores, ((0, 0), (1, 0))), axis=1)
    totals = (sums - np.minimum.accumulate(sums, axis=1)).max(axis=1) - 2 * np.abs(slopes)
    best = int(totals.argmax())
    # A peak that fading or a retuning has moved off the line by a bin or two still counts.
    near = np.rint(lines[best]).astype(np.int64)[:, None] + np.arange(-2, 3)
    found = powers[windows[:, None], near].max(axis=1)
    elsewhere = (found == 0) & (presence(powers.max(axis=1)) > _PLAIN_NATS)
    window_scores = np.where(elsewhere, _ELSEWHERE_NATS, presence(found)).tolist()
    return _Line(lines[best], float(slopes[best]), float(totals[best]), window_scores)


def _find_down_chirps(mode: Mode, samples: Samples, origin_chips: float, line: _Line) -> list[Guess]:
    size, shape = mode.size, mode.waveform.preamble
    end_scores = np.array(score_ends(shape, line.scores))
    likely = np.flatnonzero(end_scores > max(end_scores.max() - 2 * _RIVAL_NATS, _LEAST_UP_NATS / 2))
    # After an alarm that came too early, the run's real end will raise another.
    if not len(likely) or (end_scores.argmax() == len(end_scores) - 1 and shape.least_up_count == WINDOWS):
        return []
    ends = np.arange(likely[0], likely[-1] + 1)
    first = FIRST_END + likely[0] + round(shape.down_start - shape.up_stop)
    windows = first + np.arange(len(ends) - 1 + shape.down_count)
    up_peaks_bins = np.rint(line.peaks_bins[0] + line.slope_bins * windows).astype(np.int64)
    reach = math.ceil(2 * size * _CENTRE_REACH)
    apart_bins = np.arange(-reach - 1, reach + 2)  # from the up-chirps' line, which is twice the delay
    guesses = []
    for centre_bins in (round(share * size) for share in _CENTRES):
        powers = _read_powers(
            mode, samples, origin_chips + centre_bins + first * size, len(windows), centre_bins, DOWN
        )
        scores = presence(np.take_along_axis(powers, (up_peaks_bins[:, None] + apart_bins) % size, axis=1))
        scores = np.maximum(scores[:, 1:-1], np.maximum(scores[:, :-2], scores[:, 2:]) - 1)
        for index, end in enumerate(ends.tolist()):
            totals = scores[index : index + shape.down_count].sum(axis=0)
            best = int(totals.argmax())
            if totals[best] > math.log(size) + _LEAST_DOWN_EXCESS:
                delay_chips, data_window = centre_bins + (best - reach) / 2, FIRST_END + end - shape.up_stop
                up_peak_bins = float(line.peaks_bins[0]) + line.slope_bins * (data_window - 0.5)
                score = float(end_scores[end] + totals[best])
                start_chips = origin_chips + data_window * size + delay_chips
                guesses.append(Guess(mode, start_chips, up_peak_bins + delay_chips, score, line.slope_bins))
    return guesses


def search_widely(modes: Sequence[Mode], samples: Samples, alarm: Alarm, first_chip: int) -> list[Guess]:
    """A few guesses, likeliest first. `samples` start at the stream's `first_chip`."""
    size = modes[0].size
    moved_chips = (size / 2 - alarm.peak_bins) % size - size / 2
    origin_chips = (alarm.window - BEFORE) * size + moved_chips - first_chip
    lines = []
    for centre_bins in (round(share * size) for share in _CENTRES):
        powers = _read_powers(
            modes[0], samples, origin_chips + centre_bins, BEFORE + 1 + AFTER, centre_bins, UP
        )
        lines.append(_best_line(powers, BEFORE - alarm.lag - (WINDOWS - 1) / 2))
        if not _HOPELESS_UP_NATS < lines[0].total < _PLAIN_UP_NATS:
            break
    line = max(lines, key=lambda line: line.total)
    if line.total < _LEAST_UP_NATS:
        return []
    guesses = [guess for mode in modes for guess in _find_down_chirps(mode, samples, origin_chips, line)]
    guesses.sort(key=lambda guess: -guess.score)
    kept: list[Guess] = []
    for guess in guesses:
        is_new = not any(
            other.mode is guess.mode and abs(other.start_chips - guess.start_chips) < 3 for other in kept
        )
        if is_new and guess.score > guesses[0].score - _RIVAL_NATS:
            kept.append(guess)
    return kept[:_MOST_GUESSES]
