"""Coarse sync: from an alarm to a few guesses at a burst's start and carrier offset.

As in the paper, an up-chirp's peak lies at the carrier offset less the delay, and a down-chirp's at their
sum. Both are read at half-chip steps. Scores are log-likelihood ratios against noise.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import accumulate

import numpy as np

from rxd.arrays import Complexes, Floats, Ints, Samples, Singles
from rxd.compiler.jit import kernel
from rxd.dsp.symbols import Spectra
from rxd.receiver.detection.detector import LOUD, WINDOWS, Alarm, score_threshold
from rxd.receiver.mode import Mode

LOOK_BACK = 24  # windows before an alarm's that may be read
_BEFORE, _AFTER = 13, 4  # windows around the alarm's in which the up-chirps are looked for
_FIRST_END, _LAST_END = _BEFORE - 5, _BEFORE + _AFTER + 1
_FINE_TURNS = np.linspace(-0.5, 0.5, 64, endpoint=False)
_FINE_PHASORS = np.exp(-2j * np.pi * np.outer(_FINE_TURNS, np.arange(WINDOWS)))
_STRONG_ENERGY = 30.0  # a peak's power over the mean, at which a filter that is off centre no longer matters
_WEAK_CENTRES = (0.0, -1 / 6, 1 / 6)  # of the bandwidth
_MOST_OFFSET = 0.27
_RIVAL_NATS = 7.0
_LEAST_SCORE = 15.0
_MOST_GUESSES = 5


@dataclass(frozen=True, slots=True)
class Guess:
    mode: Mode
    start_chips: float  # of the data
    cfo_bins: float
    score: float


@dataclass(frozen=True, slots=True)
class _UpChirps:
    origin_chips: float  # where the first window searched starts, if the carrier offset is `cfo_bins`
    cfo_bins: float  # right but for a whole number
    amplitude: float  # over the noise
    strength: float  # the power of eight windows' sum
    scores: list[float]  # of each window being an up-chirp


def peak_offset(before: float, peak: float, after: float) -> float:
    """The paper's three-point interpolation, from magnitudes half a chip apart."""
    bend = before + after - 2 * peak
    return min(0.5, max(-0.5, (before - after) / (4 * bend))) if bend < 0 else 0.0


def windows_needed(modes: Sequence[Mode]) -> int:
    """How many windows from an alarm's own must have arrived."""
    shapes = [mode.waveform.preamble for mode in modes]
    return (
        _AFTER + 2 + max(0, *(round(shape.down_start - shape.up_stop) + shape.down_count for shape in shapes))
    )


@cache
def _half_steps(size: int, count: int) -> Floats:
    return np.add.outer(np.arange(count) * size, [0, 0.5]).ravel()


def _read_half_steps(
    mode: Mode, samples: Samples, origin: float, count: int, cfo: float, direction: float
) -> Spectra:
    """Consecutive windows, each followed by its twin half a chip later."""
    positions = origin + _half_steps(mode.size, count)
    return mode.reader.read(samples, positions, cfo, cfo, directions=direction)


@kernel
def _to_gains(bins: Singles, noise: Floats, peaks: Ints) -> None:
    """Replace each window's noise by the gain that brings its whole power, peak included, to one.

    Before sync a strong peak leaks everywhere, so the noise beside it says more about the alignment.
    """
    size = bins.shape[2]
    for row in range(len(noise)):
        total = noise[row] * (size - 5)
        for k in range(peaks[row, 0] - 2, peaks[row, 0] + 3):
            total += bins[row, 0, k % size] ** 2 + bins[row, 1, k % size] ** 2
        noise[row] = math.sqrt(size / total)


@kernel
def _gather_near_zero(bins: Singles, noise: Floats, peaks: Ints, near: Complexes) -> int:
    """`near[window, c]` gets the peak at `c / 2 - 2.5` bins. A later window moves a peak up.

    Returns how many of the windows hold a far stronger peak elsewhere.
    """
    _to_gains(bins, noise, peaks)
    shadowed = 0
    for window in range(len(near)):
        here = largest = 0.0
        for row in range(2 * window, 2 * window + 2):
            top = peaks[row, 0]
            largest = max(largest, (bins[row, 0, top] ** 2 + bins[row, 1, top] ** 2) * noise[row] ** 2)
            for lag in range(5):
                value = complex(bins[row, 0, lag - 2], bins[row, 1, lag - 2]) * noise[row]
                near[window, 2 * lag + 1 - (row & 1)] = value
                here = max(here, value.real**2 + value.imag**2)
        shadowed += largest > max(3 * here, math.log(bins.shape[2]) + 7)
    return shadowed


@kernel
def _best_sum(block: Complexes, phasors: Complexes, sums: Floats) -> tuple[float, int, int]:
    """The windows' strongest sum: its power, row of `sums` and column. The last row ignores phase."""
    tops, phaseless = sums[0], len(phasors)
    for w in range(WINDOWS):
        tops[w] = 0
        for value in block[w]:
            tops[w] = max(tops[w], value.real**2 + value.imag**2)
    for w in range(WINDOWS):
        far_weaker = 0
        for other in range(WINDOWS):
            far_weaker += LOUD * tops[other] < tops[w]
        for column in range(block.shape[1] if far_weaker > WINDOWS // 2 else 0):
            block[w, column] = 0
    best, best_row, best_column = -1e30, 0, 1
    for row in range(phaseless + 1):
        for column in range(block.shape[1]):
            total, power = 0j, 0.0
            for w in range(WINDOWS):
                total += block[w, column] * phasors[row % phaseless, w]
                power += block[w, column].real ** 2 + block[w, column].imag ** 2
            power = power if row == phaseless else (total.real**2 + total.imag**2) / WINDOWS
            sums[row, column] = math.sqrt(power)
            power -= 2 * WINDOWS * (row == phaseless)
            if power > best and 0 < column < block.shape[1] - 1:
                best, best_row, best_column = power, row, column
    return best, best_row, best_column


def _find_up_chirps(mode: Mode, samples: Samples, alarm: Alarm, first_chip: int) -> _UpChirps | None:
    size, cfo, stop = mode.size, alarm.cfo_fraction_bins, _BEFORE + 1 - alarm.lag
    first = stop - WINDOWS
    origin = (
        (alarm.window - _BEFORE) * size + (cfo - alarm.peak_bins + size / 2) % size - size / 2 - first_chip
    )
    near = np.empty((_BEFORE + 1 + _AFTER, 10), np.complex128)

    def read(start: int, stop: int) -> int:
        spectra = _read_half_steps(mode, samples, origin + start * size, stop - start, cfo, 1)
        return _gather_near_zero(*spectra, near[start:stop])

    if read(first, stop) >= WINDOWS // 2:
        return None  # a stronger burst's data. If a preamble lies under it, subtraction will uncover it
    block, sums = near[first:stop].copy(), np.empty((len(_FINE_TURNS) + 1, 10))
    strength, row, column = _best_sum(block, _FINE_PHASORS, sums)
    if strength < score_threshold(size) + 2.5:  # most false alarms end here
        return None
    read(0, first)
    read(stop, len(near))
    turn = _FINE_TURNS[row if row < len(_FINE_TURNS) else sums[:-1, column].argmax()]
    peak = column / 2 - 2.5 + peak_offset(*sums[row, column - 1 : column + 2].tolist())
    energy = max((sum(sorted(np.abs(block[:, column]).tolist())[3:7]) / 4) ** 2 - 2.5, 6.0)
    # A strong burst's peak may be on the move.
    levels = np.abs(near).max(axis=1) if energy > _STRONG_ENERGY else np.abs(near[:, column])
    levels *= 2 * math.sqrt(energy)
    scores = np.minimum(np.maximum(levels - 0.5 * np.log1p(2 * np.pi * levels) - energy, -10), 10)
    return _UpChirps(origin + turn - peak, cfo + turn, math.sqrt(energy), strength, scores.tolist())


def _score_ends(mode: Mode, scores: list[float]) -> list[float]:
    """Per window from five before the alarm's: the score of the up-chirps stopping just before it."""
    shape, sums, ends = mode.waveform.preamble, [0, *accumulate(scores)], range(_FIRST_END, _LAST_END + 1)
    if shape.least_up_count == WINDOWS:
        return [sums[end] - sums[end - WINDOWS] for end in ends]
    lowest = list(accumulate(sums, min))
    syncs = [max(0, score - math.log(16)) for score in scores]  # one has no shift once in sixteen
    return [
        sums[end] - lowest[end - shape.least_up_count] + sum(syncs[end:][: shape.sync_count]) for end in ends
    ]


@kernel
def _search_down_chirps(
    bins: Singles,
    noise: Floats,
    peaks: Ints,
    count: int,
    reach: int,
    amplitude: float,
    slip: float,
    ends: Floats,
    powers: Singles,
    best: Floats,
) -> None:
    """Keep the best (score, end, peak in half bins, mean amplitude) over `count` windows from each end."""
    mask, last = bins.shape[2] - 1, len(best) - 1
    phaseless_cost = (2.3 * (count - 1) + 3) / (2 * amplitude)
    _to_gains(bins, noise, peaks)
    for end in range(len(ends)):
        for row in range(2 * end, 2 * (end + count)):
            sums, row_re, row_im = powers[row & 1], bins[row, 0], bins[row, 1]
            kept, gain = np.float32(row >= 2 * end + 2), np.float32(noise[row] ** 2)
            for k in range(len(sums)):
                sums[k] = sums[k] * kept + (row_re[k] * row_re[k] + row_im[k] * row_im[k]) * gain
        least_power = 0.0
        for half in range(-reach, reach + 1):
            re = im = magnitude = 0.0
            k = (half >> 1) & mask
            if powers[half & 1, k] < least_power:
                continue
            needed = (max(best[last, 0], _LEAST_SCORE) - ends[end]) / (2 * amplitude) + count * amplitude / 2
            least_power = max(needed, 0.0) ** 2 / count  # with less, no phases could reach the list
            for row in range(2 * end + (half & 1), 2 * (end + count), 2):
                a, b = bins[row, 0, k] * noise[row], bins[row, 1, k] * noise[row]
                re, im, magnitude = re + a, im + b, magnitude + math.sqrt(a * a + b * b)
            # The peak is twice the carrier offset's whole part, give or take the clock's slip.
            stray = min((abs((half + 2) % 4 - 2) / 2 / slip) ** 2 / 2, 4.0) / (2 * amplitude)
            total = max(math.sqrt(re * re + im * im) - stray, magnitude - phaseless_cost)
            score = ends[end] + 2 * amplitude * total - count * amplitude * amplitude
            if score > best[last, 0]:
                rank = 0
                while rank < last and not (best[rank, 1] == end and abs(best[rank, 2] - half) <= 2):
                    rank += 1
                if score > best[rank, 0]:
                    while rank > 0 and score > best[rank - 1, 0]:
                        for field in range(4):
                            best[rank, field] = best[rank - 1, field]
                        rank -= 1
                    best[rank, 0], best[rank, 1], best[rank, 2], best[rank, 3] = (
                        score,
                        end,
                        half,
                        total / count,
                    )


def _guesses_of(mode: Mode, samples: Samples, ups: _UpChirps) -> list[Guess]:
    size, shape = mode.size, mode.waveform.preamble
    scores = _score_ends(mode, ups.scores)
    least = max(scores) - 14
    likely = [index for index, score in enumerate(scores) if score > least]
    ends, first_end = np.array(scores[likely[0] : likely[-1] + 1]), _FIRST_END + likely[0]
    gap = round(shape.down_start - shape.up_stop)
    slip = math.hypot(0.35, 8 * mode.usual_slip_chips)
    strong = ups.amplitude**2 > _STRONG_ENERGY
    reach = math.ceil(4 * size * (_MOST_OFFSET if strong else _MOST_OFFSET - max(_WEAK_CENTRES)))
    if strong:  # the up-chirps' scores are clipped, and must still count beside the down-chirps'
        ends *= ups.amplitude**2 / _STRONG_ENERGY
    guesses: list[Guess] = []
    leader = (0.0, 0.0)  # the best guess's score and end
    for centre in (0,) if strong else (round(share * size) for share in _WEAK_CENTRES):
        origin, cfo = ups.origin_chips + centre + first_end * size, ups.cfo_bins + centre
        spectra = _read_half_steps(
            mode, samples, origin + gap * size, len(ends) - 1 + shape.down_count, cfo, -1
        )
        powers, best = np.zeros((2, size), np.float32), np.full((_MOST_GUESSES, 4), -1e30)
        _search_down_chirps(*spectra, shape.down_count, reach, ups.amplitude, slip, ends, powers, best)
        for score, end, half, amplitude in best.tolist():
            strength = ups.strength + shape.down_count * amplitude**2
            if (
                score > _LEAST_SCORE
                and amplitude > 0.3 * ups.amplitude
                and strength > 2 * score_threshold(size)
            ):
                start = origin + (end - shape.up_stop) * size + half / 4
                guesses.append(Guess(mode, start, cfo + half / 4, score))
                leader = max(leader, (score, first_end + end))
    # A premature alarm fits a fixed preamble at the last place open to it. The run's real end raises another.
    return [] if leader[1] == _LAST_END and shape.least_up_count == WINDOWS else guesses


def guess_bursts(modes: Sequence[Mode], samples: Samples, alarm: Alarm, first_chip: int) -> list[Guess]:
    """What may have raised an alarm, likeliest first. `samples` start at the stream's chip `first_chip`."""
    ups = _find_up_chirps(modes[0], samples, alarm, first_chip)
    if ups is None:
        return []
    guesses = sorted((g for mode in modes for g in _guesses_of(mode, samples, ups)), key=lambda g: -g.score)
    # A strong burst's scores differ by more, but so do the losses that they leave out.
    margin = max(_RIVAL_NATS, ups.amplitude**2 / 8)
    kept: list[Guess] = []
    for guess in guesses:
        if guess.score > guesses[0].score - margin and not any(
            other.mode is guess.mode and abs(other.start_chips - guess.start_chips) < 0.8 for other in kept
        ):
            kept.append(guess)
    return kept[:_MOST_GUESSES]
