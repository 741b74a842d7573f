"""Coarse sync: from an alarm to a few guesses at a burst's start and carrier offset.

As in the paper, an up-chirp's peak lies at the carrier offset less the delay, and a down-chirp's at their
sum. Both are read at half-chip steps. Scores are log-likelihood ratios against noise.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rxd.arrays import Floats, Samples, Singles
from rxd.dsp.detector import WINDOWS, Alarm, score_threshold
from rxd.dsp.jit import kernel
from rxd.dsp.symbols import Spectra
from rxd.receiver.mode import Mode

LOOK_BACK = 22  # windows before an alarm's that may be read
_BEFORE, _AFTER = 11, 4  # windows around the alarm's in which the up-chirps are looked for
_LAGS = np.arange(-2, 3)
_FINE_TURNS = np.linspace(-0.5, 0.5, 64, endpoint=False)
_FINE_PHASORS = np.exp(-2j * np.pi * np.outer(_FINE_TURNS, np.arange(WINDOWS)))
_STRONG_ENERGY = 40.0  # Es/N0 at which a filter that is off centre no longer matters
_WEAK_CENTRES = (0.0, -1 / 6, 1 / 6)  # of the bandwidth
_MOST_OFFSET = 0.27
_RIVAL_NATS = 7.0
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
    scores: Floats  # of each window being an up-chirp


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


def _read_half_steps(
    mode: Mode, samples: Samples, origin: float, count: int, cfo: float, direction: float
) -> Spectra:
    """Consecutive windows, each followed by its twin half a chip later."""
    positions = origin + (np.arange(2 * count) >> 1) * mode.size + 0.5 * (np.arange(2 * count) & 1)
    return mode.reader.read(samples, positions, cfo, cfo, directions=direction)


def _find_up_chirps(mode: Mode, samples: Samples, alarm: Alarm, first_chip: int) -> _UpChirps | None:
    size, count = mode.size, _BEFORE + 1 + _AFTER
    delay = (alarm.cfo_fraction_bins - alarm.peak_bins + size / 2) % size - size / 2
    origin = (alarm.window - _BEFORE) * size + delay - first_chip
    spectra = _read_half_steps(mode, samples, origin, count, alarm.cfo_fraction_bins, 1)
    near = spectra.at(_LAGS[None].repeat(2 * count, axis=0)) / np.sqrt(spectra.noise_at_zero(3))[:, None]
    # Column c holds a peak at c / 2 - 2.5 bins, since a later window moves the peak up.
    near = near.reshape(count, 2, -1)[:, ::-1].transpose(0, 2, 1).reshape(count, -1)
    block = near[_BEFORE + 1 - WINDOWS : _BEFORE + 1]
    sums = np.abs(_FINE_PHASORS @ block)
    turn, column = np.unravel_index(sums[:, 1:-1].argmax(), (len(sums), sums.shape[1] - 2))
    strength, profile = sums[turn, column + 1] ** 2 / WINDOWS, sums[turn]
    powers = (np.abs(block) ** 2).sum(axis=0)
    if powers.max() - 2 * WINDOWS > strength:  # the carrier is too unsteady to sum with phase
        column, strength, profile = powers[1:-1].argmax(), powers.max() - 2 * WINDOWS, np.sqrt(powers)
    if strength < score_threshold(size) + 2.5:
        return None
    peak = (column + 1) / 2 - 2.5 + peak_offset(*profile[column : column + 3])
    levels = np.abs(near[:, column + 1])
    energy = max(float(np.sort(levels[_BEFORE + 1 - WINDOWS : _BEFORE + 1])[3:7].mean()) ** 2 - 2.5, 6.0)
    if energy > _STRONG_ENERGY:
        levels = np.abs(near).max(axis=1)  # its peak may be on the move
    amplitude = math.sqrt(energy)
    scores = 2 * amplitude * levels - 0.5 * np.log1p(4 * np.pi * amplitude * levels) - energy
    fraction = alarm.cfo_fraction_bins + _FINE_TURNS[turn]
    return _UpChirps(
        origin + _FINE_TURNS[turn] - peak, fraction, amplitude, strength, np.clip(scores, -10, 10)
    )


def _score_ends(mode: Mode, scores: Floats) -> Floats:
    """Per window from four before the alarm's: the score of the up-chirps stopping just before it."""
    shape, sums = mode.waveform.preamble, np.concatenate([[0], np.cumsum(scores), np.full(2, scores.sum())])
    ends = np.arange(_BEFORE - 3, _BEFORE + _AFTER + 2)
    if shape.least_up_count == WINDOWS:
        return np.asarray(sums[ends] - sums[ends - WINDOWS])
    result = sums[ends] - np.minimum.accumulate(sums)[ends - shape.least_up_count]
    for sync in range(shape.sync_count):  # a sync chirp has no shift once in sixteen
        result += np.maximum(0, sums[ends + sync + 1] - sums[ends + sync] - math.log(16))
    return np.asarray(result)


@kernel
def _search_down_chirps(
    bins: Singles,
    noise: Floats,
    count: int,
    reach: int,
    amplitude: float,
    slip: float,
    ends: Floats,
    best: Floats,
) -> None:
    """Keep the best rows of (score, end, peak in half bins, mean amplitude) over `count` windows from each end."""
    mask, last = bins.shape[2] - 1, len(best) - 1
    phaseless_cost = (2.3 * (count - 1) + 3) / (2 * amplitude)
    for row in range(len(noise)):
        noise[row] = 1 / math.sqrt(noise[row])
    for end in range(len(ends)):
        for half in range(-reach, reach + 1):
            re = im = magnitude = 0.0
            k = (half >> 1) & mask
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
    ends = _score_ends(mode, ups.scores)
    likely = np.flatnonzero(ends > ends.max() - 14)
    ends, first_end = ends[likely[0] : likely[-1] + 1].copy(), _BEFORE - 3 + int(likely[0])
    gap = round(shape.down_start - shape.up_stop)
    slip = math.hypot(0.35, 8 * mode.usual_slip_chips)
    strong = ups.amplitude**2 > _STRONG_ENERGY
    reach = math.ceil(4 * size * (_MOST_OFFSET if strong else _MOST_OFFSET - max(_WEAK_CENTRES)))
    if strong:  # the up-chirps' scores are clipped, and must still count beside the down-chirps'
        ends *= ups.amplitude**2 / _STRONG_ENERGY
    guesses: list[Guess] = []
    for centre in (0,) if strong else (round(share * size) for share in _WEAK_CENTRES):
        origin, cfo = ups.origin_chips + centre + first_end * size, ups.cfo_bins + centre
        spectra = _read_half_steps(
            mode, samples, origin + gap * size, len(ends) - 1 + shape.down_count, cfo, -1
        )
        best = np.full((_MOST_GUESSES, 4), -1e30)
        _search_down_chirps(
            spectra.bins, spectra.noise, shape.down_count, reach, ups.amplitude, slip, ends, best
        )
        for score, end, half, amplitude in best.tolist():
            strength = ups.strength + shape.down_count * amplitude**2
            if amplitude > 0.3 * ups.amplitude and strength > 2 * score_threshold(size):
                start = origin + (end - shape.up_stop) * size + half / 4
                guesses.append(Guess(mode, start, cfo + half / 4, score))
    return guesses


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
