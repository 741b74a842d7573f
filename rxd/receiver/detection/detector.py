"""The burst detector: finds repeated up-chirps under the noise, which both waveforms' preambles have.

Each symbol-long window is de-chirped and scaled to unit noise, so thresholds follow the noise. A cheap
test sums the power of three adjacent bins over the last eight windows. The few bins that pass are summed
again with phase, at sixteen carrier offsets, and the best two of the three count. Those may be the outer two:
half a chip of delay flips the phase where the chirp wraps, which splits its peak.
"""

import math
from dataclasses import dataclass

import numpy as np

from rxd.arrays import Floats, Samples, Singles
from rxd.compiler.jit import kernel
from rxd.dsp.fft import dechirp_fft, dechirp_plan
from rxd.dsp.pulse import halfband_taps
from rxd.dsp.simd import LANES, aligned_zeros, any_above, largest, load, load_columns, minimum, splat, store

WINDOWS = 8
PATIENCE = 3  # windows without a better view of a preamble before it counts as over
_POWER_CAP = 13.0  # of one window in the cheap test, so that a lone data symbol cannot pass it
_CHEAP_EXCESS = 20.5  # the cheap test's threshold over the score's
_PHASELESS_COST = 36.0  # what summing 24 powers adds to the threshold at the same false-alarm rate
LOUD = 5.0  # a window with this many times the fourth largest's power holds a data symbol
_QUIET_SCORE = 8.0  # the mean score of eight bins stays below this in noise
_MOST_CANDIDATES = 48
_HITS_PER_WINDOW = 3
_SAME_BINS = 3
_MOST_LAG = 6
_ANGLES = -2 * np.pi * np.outer(np.arange(WINDOWS), np.arange(LANES)) / LANES
_TURNS = np.stack([np.cos(_ANGLES), np.sin(_ANGLES)], axis=1).astype(np.float32)


def score_threshold(size: int) -> float:
    """The detector sets its threshold just above this, for a false alarm in about one window in 500."""
    return 11.0 + 1.08 * math.log(size)


@kernel
def _decimate(samples: Samples, taps: Singles, rows: Singles, chips: Singles, first: int, count: int) -> None:
    width, run = rows.shape[1], rows.shape[1] - LANES
    for done in range(0, count, run):
        todo = min(run, count - done)
        for pair in range(0, todo + LANES, LANES):
            columns = load_columns(samples, 4 * (done + pair))
            for row in range(4):
                store(rows, row * width + pair, columns[row])
        for part in range(2):
            for chip in range(0, todo, LANES):
                even, odd = part * width + chip, (2 + part) * width + chip
                value = splat(0.5) * load(rows, even + LANES // 2)
                for tap in range(LANES // 2):
                    value += splat(taps[tap]) * (load(rows, odd + tap) + load(rows, odd + LANES - 1 - tap))
                store(chips, part * chips.shape[1] + first + done + chip, value)


def decimate(samples: Samples, chips: Singles, first: int) -> int:
    """Filter to one sample a chip, from `samples`' chip 8 on, into `chips[:, first:]`. Returns the count."""
    count = max(0, (len(samples) // 2 - LANES) // LANES * LANES)
    _decimate(samples, halfband_taps(), np.empty((4, 512 + LANES), np.float32), chips, first, count)
    return count


@kernel
def _score(spectra: Singles, oldest: int, k: int, turns: Singles, work: Singles) -> float:
    """How much bins k to k + 2 look like a preamble. Leaves the power at each carrier offset in `work`.

    Each spectrum's last value is the gain that brings it to unit noise.
    """
    first = second = third = fourth = np.float32(0)
    last = spectra.shape[2] - 1
    for slot in range(WINDOWS):
        power = np.float32(0)
        for j in range(k, k + 3):
            power += spectra[slot, 0, np.uint64(j)] ** 2 + spectra[slot, 1, np.uint64(j)] ** 2
        power *= spectra[slot, 0, last] ** 2
        work[LANES + slot] = power
        fourth = max(fourth, min(third, power))
        third = max(third, min(second, power))
        second = max(second, min(first, power))
        first = max(first, power)
    cap, loud = np.float32(2) * fourth, LOUD * (fourth + 1)
    low_re = low_im = mid_re = mid_im = high_re = high_im = splat(0.0)
    phaseless = -_PHASELESS_COST
    for age in range(WINDOWS):
        slot = (oldest + age) % WINDOWS
        power = work[LANES + slot]
        if power > loud:
            continue
        phaseless += float(min(power, cap))
        gain = splat(spectra[slot, 0, last] * (math.sqrt(cap / power) if power > cap else np.float32(1)))
        turn_re, turn_im = load(turns, 2 * LANES * age) * gain, load(turns, 2 * LANES * age + LANES) * gain
        re, im = splat(spectra[slot, 0, k]), splat(spectra[slot, 1, k])
        low_re, low_im = low_re + re * turn_re - im * turn_im, low_im + re * turn_im + im * turn_re
        re, im = splat(spectra[slot, 0, k + 1]), splat(spectra[slot, 1, k + 1])
        mid_re, mid_im = mid_re + re * turn_re - im * turn_im, mid_im + re * turn_im + im * turn_re
        re, im = splat(spectra[slot, 0, k + 2]), splat(spectra[slot, 1, k + 2])
        high_re, high_im = high_re + re * turn_re - im * turn_im, high_im + re * turn_im + im * turn_re
    low, mid = low_re * low_re + low_im * low_im, mid_re * mid_re + mid_im * mid_im
    high = high_re * high_re + high_im * high_im
    store(work, 0, low + mid + high - minimum(minimum(low, mid), high))
    return max(float(largest(load(work, 0))) / WINDOWS, phaseless)


@kernel
def _scan(
    chips: Singles,
    first: int,
    window: int,
    stop: int,
    threshold: float,
    tables: tuple[Singles, Singles],
    state: tuple[Singles, Singles, Singles, Singles, Floats],
    hits: Floats,
) -> tuple[int, int]:
    """Scan from `window` until `stop`, or until `hits` (window, bin, score, offset) is full."""
    table, turns = tables
    spectra, powers, fft_work, work, found = state
    size, width, hit_count = table.shape[1], spectra.shape[2], 0
    while window < stop and hit_count + _HITS_PER_WINDOW <= len(hits):
        slot = window % WINDOWS
        bins = spectra[slot]
        noise = dechirp_fft(chips, first, 1.0, table, fft_work, bins)
        bins[0, width - 1] = 1 / math.sqrt(noise) if noise > 1e-34 else 0.0
        gain = splat(bins[0, width - 1] ** 2)
        for k in range(2):
            bins[0, size + k], bins[1, size + k] = bins[0, k], bins[1, k]
        oldest, count = slot + 1, 0
        for group in range(0, size, LANES):
            power = splat(0.0)
            for k in range(3):
                re, im = load(bins, group + k), load(bins, width + group + k)
                power += re * re + im * im
            store(powers, group * WINDOWS + slot * LANES, minimum(power * gain, splat(_POWER_CAP)))
            summed = splat(0.0)
            for row in range(WINDOWS):
                summed += load(powers, group * WINDOWS + row * LANES)
            if any_above(summed, splat(threshold + _CHEAP_EXCESS)):
                store(work, 2 * LANES, summed)
                for lane in range(LANES):
                    if work[2 * LANES + lane] > threshold + _CHEAP_EXCESS:
                        score = _score(spectra, oldest, group + lane, turns, work)
                        place = count
                        if score > threshold and count == _MOST_CANDIDATES:
                            place = 0
                            for other in range(count):
                                place = other if found[other, 1] < found[place, 1] else place
                        if score > threshold and (place == count or score > found[place, 1]):
                            found[place, 0], found[place, 1] = group + lane, score
                            count = max(count, place + 1)
        for _ in range(min(count, _HITS_PER_WINDOW)):
            best = 0
            for other in range(count):
                best = other if found[other, 1] > found[best, 1] else best
            k, score = int(found[best, 0]), found[best, 1]
            if score <= 0:
                break
            for other in range(count):  # drop the peak's own skirts
                apart = abs((found[other, 0] - k + size // 2) % size - size // 2)
                if apart <= _SAME_BINS or (apart <= 32 and found[other, 1] < score / 8):
                    found[other, 1] = 0
            around = 0.0  # whatever else repeats, such as another SF's preamble, raises many bins alike
            for offset in range(6, 14, 2):
                around += _score(spectra, oldest, (k + offset) % size, turns, work)
                around += _score(spectra, oldest, (k - offset) % size, turns, work)
            if score > max(2.5 * around / 8, threshold * (1 + 0.8 * (around / 8 - _QUIET_SCORE))):
                _score(spectra, oldest, k, turns, work)
                lane = 0
                for other in range(LANES):
                    lane = other if work[other] > work[lane] else lane
                hit = hits[hit_count]
                hit[0], hit[1], hit[2], hit[3] = window, k + 1, score, (lane / LANES + 0.5) % 1 - 0.5
                hit_count += 1
        window, first = window + 1, first + size
    return window, hit_count


@dataclass(frozen=True, slots=True)
class Alarm:
    """A run of up-chirps that ended within six windows of `window`."""

    sf: int
    window: int
    peak_bins: float  # carrier offset less delay, to the nearest bin
    cfo_fraction_bins: float
    lag: int = 0  # the run was last seen clearly, and those two were measured, this many windows earlier

    @property
    def raised_at_chips(self) -> int:
        return (self.window + PATIENCE + 1) << self.sf


@dataclass(slots=True)
class _Run:
    peak_bins: float
    best_score: float
    last_window: int
    onset: tuple[int, float]  # the window and score at which it last doubled
    clearest: tuple[Alarm, float]  # the latest hit near the best recent score, and that score
    pending: Alarm | None = None
    early: Alarm | None = None


class Detector:
    """One spreading factor's detector. Window `w` starts at chip `w << sf`.

    With `also_early`, a long run raises an alarm near its start too: unwhitened zeros are up-chirps.
    """

    def __init__(self, sf: int, first_window: int = 0, *, also_early: bool = False) -> None:
        self.sf, self.window, self._also_early = sf, first_window, also_early
        self._size = size = 1 << sf
        self._threshold = score_threshold(size) + 0.6
        self._tables = (dechirp_plan(size), _TURNS)
        history = aligned_zeros(WINDOWS, 2, size + LANES), aligned_zeros(WINDOWS * size)
        work = aligned_zeros(2, 2, size), aligned_zeros(3 * LANES), np.zeros((_MOST_CANDIDATES, 2))
        self._state = (*history, *work)
        self._hits = np.zeros((64, 4))
        self._runs: list[_Run] = []

    def scan(self, chips: Singles, start_chips: int, stop_chips: int) -> list[Alarm]:
        """Take every new whole window of `chips`, whose first column is chip `start_chips`."""
        alarms: list[Alarm] = []
        stop = stop_chips >> self.sf
        while self.window < stop:
            first = (self.window << self.sf) - start_chips
            self.window, count = _scan(
                chips, first, self.window, stop, self._threshold, self._tables, self._state, self._hits
            )
            for window, peak_bins, score, fraction in self._hits[:count].tolist() if count else ():
                self._close_runs(int(window), alarms)
                self._extend_run(Alarm(self.sf, int(window), peak_bins, fraction), score)
        if self._runs:
            self._close_runs(self.window, alarms)
        return alarms

    def _close_runs(self, window: int, alarms: list[Alarm]) -> None:
        for run in self._runs:
            if run.early and window > run.early.window + PATIENCE:
                if run.pending and run.pending.window > run.early.window + 1:
                    alarms.append(run.early)
                run.early = None
            if run.pending and window > run.pending.window + PATIENCE:
                alarms.append(run.pending)
                run.pending = None
        self._runs = [run for run in self._runs if window <= run.last_window + PATIENCE]

    def _extend_run(self, hit: Alarm, score: float) -> None:
        half = self._size / 2
        for run in self._runs:
            if abs((hit.peak_bins - run.peak_bins + half) % self._size - half) <= _SAME_BINS:
                break
        else:
            run = _Run(hit.peak_bins, score, hit.window, (hit.window, score), (hit, score))
            self._runs.append(run)
        # The best score fades, so that a preamble whose level falls is still followed to its end.
        run.peak_bins, run.best_score, run.last_window = (
            hit.peak_bins,
            max(score, 0.95 * run.best_score),
            hit.window,
        )
        clearest, clearest_score = run.clearest
        if hit.window > clearest.window + _MOST_LAG:
            clearest_score = score
        if score >= 0.9 * clearest_score:
            clearest, run.clearest = hit, (hit, max(score, clearest_score))
        if score >= 0.8 * run.best_score:
            lag = hit.window - clearest.window
            run.pending = Alarm(self.sf, hit.window, clearest.peak_bins, clearest.cfo_fraction_bins, lag)
        if score > 2 * run.onset[1]:
            run.onset, run.early = (hit.window, score), None
        if self._also_early and hit.window == run.onset[0] + WINDOWS // 2:
            run.early = hit
