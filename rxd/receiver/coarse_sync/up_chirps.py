"""The run of up-chirps behind an alarm: its peak, its turn from chirp to chirp, and where it may end.

An up-chirp's peak lies at the carrier offset less the delay. Its phase advances by the carrier offset in
each symbol, so the best coherent sum of eight windows gives the offset's fraction of a bin.
"""

import math
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from rxd.arrays import Complexes, Floats, Ints, Samples, Singles
from rxd.compiler.jit import kernel
from rxd.dsp.peaks import peak_offset
from rxd.receiver.coarse_sync.windows import (
    AFTER,
    BEFORE,
    FIRST_END,
    LAST_END,
    UP,
    read_half_steps,
    to_gains,
)
from rxd.receiver.contract import Preamble
from rxd.receiver.detection.detector import LOUD, WINDOWS, Alarm, score_threshold
from rxd.receiver.mode import Mode

# Above this peak power over the mean, noise no longer decides between guesses, so one reading through a
# filter that is off centre is enough. A lower value saves time and a higher one is safer. Chosen by hand.
STRONG_ENERGY = 30.0
# Derived: with 64 turns a bin, the sum of eight windows loses at most 0.06 dB between two of them.
_TURNS_BINS = np.linspace(-0.5, 0.5, 64, endpoint=False)
_TURN_PHASORS = np.exp(-2j * np.pi * np.outer(_TURNS_BINS, np.arange(WINDOWS)))
# The peak is looked for at ten half-bin steps from -2.5 bins, which covers the detector's error of two bins.
_COLUMNS, _FIRST_COLUMN_BINS = 10, -2.5
# This finer sum must pass the detector's threshold by this much, which ends most false alarms at little cost
# in sensitivity. Chosen by hand.
_CONFIRMING_EXCESS = 2.5
# A window is shadowed if its largest peak is this many times the preamble's, and exceeds the noise's usual
# largest, ln(size), by this much. Derived: noise does that once in exp(7) windows.
_SHADOW_RATIO, _SHADOW_EXCESS = 3.0, 7.0
# A sum of powers must be this much larger, for each window, to beat a sum with phase. Derived: one for the
# noise that it gathers, and one as a margin.
_PHASELESS_COST = 2
# The energy is taken from the fourth to seventh largest of the eight levels, which reads this much high in
# noise, and is never taken as less than the weakest that decodes. Chosen by hand.
_ENERGY_BIAS, _LEAST_ENERGY = 2.5, 6.0
# No one window counts for more than this, so that interference in it cannot move the run's end.
_MOST_WINDOW_NATS = 10
# A run can be seen without its phase if this many windows have a peak of this amplitude. Derived: noise
# reaches it in one window in 10,000, and a textbook receiver needs 4.5 in every symbol.
_VISIBLE_WINDOWS, _VISIBLE_LEVEL = 3, 3.4
# A run whose sum has this power is surely no noise, and may be plain to see through a better tuned filter.
_SURE_POWER = 36.0
_SYNC_NIBBLES = 16  # One value of a sync chirp in this many has no shift, and looks like another up-chirp.


@dataclass(frozen=True, slots=True)
class UpChirps:
    origin_chips: float  # where the first window searched starts, if the carrier offset is `cfo_bins`
    cfo_bins: float  # right but for a whole number
    amplitude: float  # over the noise
    strength: float  # the power of eight windows' sum
    scores: list[float]  # of each window being an up-chirp, in nats

    @property
    def strong(self) -> bool:
        return self.amplitude**2 > STRONG_ENERGY


class Run(NamedTuple):
    """What lies behind an alarm. A false one has neither."""

    steady: UpChirps | None
    visible: bool  # its chirps may be seen one by one, which the wide search needs


class _BestSum(NamedTuple):
    power: float
    turn: int  # an index of `_TURNS_BINS`, or their count for the sum that ignores phase
    column: int


@kernel
def _gather_near_zero(bins: Singles, noise: Floats, peaks: Ints, near: Complexes) -> int:
    """`near[window, column]` gets the spectrum at half-bin steps, since a later window moves a peak up.

    Returns how many of the windows hold a far stronger peak elsewhere.
    """
    to_gains(bins, noise, peaks)
    gains, shadowed = noise, 0
    for window in range(len(near)):
        here = largest = 0.0
        for row in range(2 * window, 2 * window + 2):
            top = peaks[row, 0]
            largest = max(largest, (bins[row, 0, top] ** 2 + bins[row, 1, top] ** 2) * gains[row] ** 2)
            for step in range(_COLUMNS // 2):
                k = step - _COLUMNS // 4
                value = complex(bins[row, 0, k], bins[row, 1, k]) * gains[row]
                near[window, 2 * step + 1 - (row & 1)] = value
                here = max(here, value.real**2 + value.imag**2)
        shadowed += largest > max(_SHADOW_RATIO * here, math.log(bins.shape[2]) + _SHADOW_EXCESS)
    return shadowed


@kernel
def _silence_loud_windows(block: Complexes, tops: Floats) -> None:
    """Zero each window that is far stronger than most of the others, since it holds a data symbol."""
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


@kernel
def _best_sum(block: Complexes, phasors: Complexes, sums: Floats) -> _BestSum:
    """Fill `sums[turn, column]` with the magnitude of the windows' sum. The last row ignores phase."""
    _silence_loud_windows(block, sums[0])
    phaseless, best = len(phasors), _BestSum(-1e30, 0, 1)
    for turn in range(phaseless + 1):
        for column in range(block.shape[1]):
            total, power = 0j, 0.0
            for w in range(WINDOWS):
                total += block[w, column] * phasors[turn % phaseless, w]
                power += block[w, column].real ** 2 + block[w, column].imag ** 2
            power = power if turn == phaseless else (total.real**2 + total.imag**2) / WINDOWS
            sums[turn, column] = math.sqrt(power)
            power -= _PHASELESS_COST * WINDOWS * (turn == phaseless)
            if power > best.power and 0 < column < block.shape[1] - 1:
                best = _BestSum(power, turn, column)
    return best


def _window_scores(levels: Floats, energy: float) -> list[float]:
    """Each window's log-likelihood ratio with unknown phase, `ln I0(2 level sqrt(energy)) - energy`."""
    scaled = levels * (2 * math.sqrt(energy))
    scores = scaled - 0.5 * np.log1p(2 * np.pi * scaled) - energy
    listed: list[float] = np.minimum(np.maximum(scores, -_MOST_WINDOW_NATS), _MOST_WINDOW_NATS).tolist()
    return listed


def find_up_chirps(mode: Mode, samples: Samples, alarm: Alarm, first_chip: int) -> Run:
    """`samples` start at the stream's chip `first_chip`."""
    size, cfo_bins = mode.size, alarm.cfo_fraction_bins
    # The windows are moved so that the alarm's peak falls on bin 0.
    moved_chips = (cfo_bins - alarm.peak_bins + size / 2) % size - size / 2
    origin_chips = (alarm.window - BEFORE) * size + moved_chips - first_chip
    near = np.empty((BEFORE + 1 + AFTER, _COLUMNS), np.complex128)

    def read(start: int, stop: int) -> int:
        spectra = read_half_steps(mode, samples, origin_chips + start * size, stop - start, cfo_bins, UP)
        return _gather_near_zero(*spectra, near[start:stop])

    stop = BEFORE + 1 - alarm.lag
    first = stop - WINDOWS
    shadowed = read(first, stop)
    seen = [level > _VISIBLE_LEVEL for level in np.abs(near[first:stop]).max(axis=1).tolist()]
    if shadowed >= WINDOWS // 2:
        # This is a burst's data. Subtraction will uncover any preamble under it. But a drifting preamble's
        # alarm can come this late, with the run's last chirps in the oldest windows.
        return Run(None, visible=all(seen[:_VISIBLE_WINDOWS]) and shadowed <= WINDOWS - _VISIBLE_WINDOWS)
    block, sums = near[first:stop].copy(), np.empty((len(_TURNS_BINS) + 1, _COLUMNS))
    visible = sum(seen) >= _VISIBLE_WINDOWS
    best = _best_sum(block, _TURN_PHASORS, sums)
    if best.power < score_threshold(size) + _CONFIRMING_EXCESS:
        return Run(None, visible)
    read(0, first)
    read(stop, len(near))
    column = best.column
    turn_bins = _TURNS_BINS[best.turn if best.turn < len(_TURNS_BINS) else sums[:-1, column].argmax()]
    around = sums[best.turn, column - 1 : column + 2].tolist()
    peak_bins = column / 2 + _FIRST_COLUMN_BINS + peak_offset(*around)
    middle_levels = sorted(np.abs(block[:, column]).tolist())[3:7]
    energy = max((sum(middle_levels) / len(middle_levels)) ** 2 - _ENERGY_BIAS, _LEAST_ENERGY)
    # A strong burst's peak can be followed from column to column as it drifts.
    levels = np.abs(near).max(axis=1) if energy > STRONG_ENERGY else np.abs(near[:, column])
    steady = UpChirps(
        origin_chips=origin_chips + turn_bins - peak_bins,
        cfo_bins=cfo_bins + turn_bins,
        amplitude=math.sqrt(energy),
        strength=best.power,
        scores=_window_scores(levels, energy),
    )
    return Run(steady, visible or best.power > _SURE_POWER)


def score_ends(shape: Preamble, scores: list[float]) -> list[float]:
    """For each window from `FIRST_END` to `LAST_END`, the score of the up-chirps stopping just before it."""
    sums, ends = [0, *accumulate(scores)], range(FIRST_END, LAST_END + 1)
    if shape.least_up_count == WINDOWS:
        return [sums[end] - sums[end - WINDOWS] for end in ends]
    # The run may be of any length, so it starts wherever that scores best.
    lowest = list(accumulate(sums, min))
    syncs = [max(0, score - math.log(_SYNC_NIBBLES)) for score in scores]
    return [
        sums[end] - lowest[end - shape.least_up_count] + sum(syncs[end:][: shape.sync_count]) for end in ends
    ]
