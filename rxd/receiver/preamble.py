"""Fitting delay, clock rate, frequency, drift and phase to a preamble. Time 0 is the data's start."""

import math
from dataclasses import dataclass
from functools import cache
from statistics import median

import numpy as np

from rxd.arrays import Complexes, Floats, Ints, Samples
from rxd.dsp.loops import MOST_ENERGY
from rxd.receiver.coarse import Guess
from rxd.receiver.mode import Mode
from rxd.waveforms.base import Preamble, Sync

_UP_COUNT = 8
_NEAR = np.arange(-7, 8)
_STEP_BINS = 0.125
_GRID = np.arange(-30, 31) * _STEP_BINS
_INTERPOLATOR = (np.sinc(_GRID - _NEAR[:, None]) * (-1.0) ** _NEAR[:, None]).astype(np.complex128)
_PEAK_CURVATURE = 2 * np.pi**2 / 3  # of a peak's power, per bin squared
_RATES_RAD = np.linspace(-np.pi, np.pi, 64, endpoint=False)


@dataclass(frozen=True, slots=True)
class Lock:
    """What the preamble says of a burst."""

    mode: Mode
    start_chips: float  # the delay in `state` counts from here
    ramp_bins: float  # and the frequency from here
    state: Floats  # frequency, its slope, delay and its slope, at time 0
    cover: Floats
    times: Floats  # of the known chirps
    pilots: Complexes  # their peaks, over the noise's amplitude
    phase_prior: Floats  # for `fit_phase`, at the first of them
    energy: float  # Es/N0
    noise: float
    score: float  # log-likelihood ratio against noise
    convincing: bool  # noise, or the other waveform, would not look like this
    up_count: int  # of the last eight
    sync: Sync | None

    def path(self, times: Floats) -> tuple[Floats, Floats]:
        """The frequency and the delay, carried forward unchanged."""
        return self.state[0] + self.state[1] * times, self.state[2] + self.state[3] * times


@cache
def _known_chirps(shape: Preamble) -> tuple[Floats, Floats]:
    """The middle of each known chirp, up-chirps first, and its direction."""
    ups, downs = (
        shape.up_stop - _UP_COUNT + np.arange(_UP_COUNT),
        shape.down_start + np.arange(shape.down_count),
    )
    return np.concatenate([ups, downs]) + 0.5, np.repeat([1.0, -1.0], [_UP_COUNT, shape.down_count])


@cache
def _lines(count: int, usual_slope: float) -> tuple[Ints, Floats]:
    """Straight lines through the grid of `count` chirps' peaks, and each one's penalty."""
    steps = min(14, round(2.4 * usual_slope / 0.05)) if count > 2 else 0
    slopes, offsets = np.meshgrid(np.arange(-steps, steps + 1) * 0.05, np.arange(-10, 11) * _STEP_BINS)
    peaks = offsets.ravel()[:, None] + slopes.ravel()[:, None] * (np.arange(count) - (count - 1) / 2)
    columns = np.clip(np.rint((peaks - _GRID[0]) / _STEP_BINS), 1, len(_GRID) - 2).astype(np.int64)
    return columns, np.log1p((slopes.ravel() / 0.07) ** 2)


@cache
def _phase_grid(shape: Preamble, usual_drift_bins: float) -> tuple[Floats, Floats, Samples, Samples]:
    """Curvatures to try with their penalties, then what undoes each curvature and each rate."""
    times = _known_chirps(shape)[0]
    times = times - times.mean()
    step = 1.0 / np.abs(times).max() ** 2
    steps = round(min(2 * np.pi * 2.5 * usual_drift_bins, np.pi) / step)
    curvatures = np.arange(-steps, steps + 1) * step
    penalties = np.log1p((curvatures / max(step, 2 * np.pi * usual_drift_bins / 10)) ** 2)
    unbend, unturn = np.exp(-0.5j * np.outer(curvatures, times**2)), np.exp(-1j * np.outer(times, _RATES_RAD))
    return curvatures, penalties, unbend.astype(np.complex64), unturn.astype(np.complex64)


def _fit_phases(mode: Mode, times: Floats, pilots: Complexes) -> tuple[Floats, Floats, Complexes]:
    """Phase, rate and curvature at the mean time, their covariance, and the pilots less that phase."""
    curvatures, penalties, unbend, unturn = _phase_grid(mode.waveform.preamble, mode.usual_drift_bins)
    sums = (unbend * pilots.astype(np.complex64)) @ unturn
    powers = (sums.real**2 + sums.imag**2) / len(times) - penalties[:, None]
    row, column = divmod(int(powers.argmax()), len(_RATES_RAD))
    fit = np.array([np.angle(sums[row, column]), _RATES_RAD[column], curvatures[row]])
    offsets = times - times.mean()
    basis = np.array([np.ones(len(times)), offsets, offsets**2 / 2])
    weights = 2 * np.abs(pilots) * np.abs(pilots).mean()
    prior = np.array([1e-6, 1e-6, (2 * np.pi * mode.usual_drift_bins) ** -2])
    cover = np.linalg.inv((basis * weights) @ basis.T + np.diag(prior))
    fit += cover @ (
        basis @ (weights * np.angle(pilots * np.exp(-1j * (fit @ basis)))) - prior * fit * [0, 0, 1]
    )
    return fit, cover, pilots * np.exp(-1j * (fit @ basis))


def _observe(state: Floats, cover: Floats, seen: Floats, value: float, variance: float) -> None:
    """A Kalman update in place, from a measurement of `seen @ state`."""
    spread = cover @ seen
    gain = spread / (seen @ spread + variance)
    state += gain * (value - seen @ state)
    cover -= gain[:, None] * spread


def fit_preamble(guess: Guess, samples: Samples) -> Lock:
    mode, size, shape = guess.mode, guess.mode.size, guess.mode.waveform.preamble
    times, directions = _known_chirps(shape)
    rows = np.arange(len(times))
    positions = guess.start_chips + (times - 0.5) * size
    spectra = mode.reader.read(samples, positions, guess.cfo_bins, guess.cfo_bins, directions=directions)
    table = spectra.at(_NEAR[None].repeat(len(times), axis=0)) @ _INTERPOLATOR
    powers = table.real**2 + table.imag**2
    noise = float(np.sort(spectra.noise)[len(times) // 2])
    noises = np.maximum(
        np.where(spectra.noise > 1.5 * noise, spectra.noise, noise), powers.max(axis=1) / MOST_ENERGY
    )
    table, powers = table / np.sqrt(noises)[:, None], powers / noises[:, None]

    # Magnitudes: each group's peaks lie on a line.
    columns = np.empty(len(times), np.int64)
    for group in (rows[:_UP_COUNT], rows[_UP_COUNT:]):
        lines, penalties = _lines(len(group), math.hypot(mode.usual_slip_chips, mode.usual_drift_bins))
        columns[group] = lines[(powers[group, lines].sum(axis=1) - penalties).argmax()]
    pilots, weights = table[rows, columns], _PEAK_CURVATURE * powers[rows, columns]
    slopes = (powers[rows, columns + 1] - powers[rows, columns - 1]) / (2 * _STEP_BINS)
    basis = np.array([np.ones(len(times)), times, -directions, -directions * times])
    information = (basis * weights) @ basis.T + np.diag(
        [0.1, mode.usual_drift_bins**-2, 0.1, mode.usual_slip_chips**-2]
    )
    moments = basis @ (weights * _GRID[columns] + slopes)
    cover = np.linalg.inv(information)
    state = cover @ moments

    # Phases: their rate gives the frequency far more finely, but for a whole number of bins.
    phase, phase_cover, steady = _fit_phases(mode, times, pilots)
    middle = float(times.mean())
    levels = np.abs(pilots)
    misfit = float(levels @ (levels - steady.real)) / (len(times) - 3) * 4  # 1 in noise alone
    coherent = steady.real.sum() > 0.8 * levels.sum()
    phase_cover *= max(1.0, 2 * (misfit - 1))
    if coherent:  # the drift comes first: until it is known, a slipping clock looks like it
        _observe(state, cover, np.array([0, 2 * np.pi, 0, 0]), phase[2], phase_cover[2, 2])
    phase[1] += 2 * np.pi * round(state[0] + state[1] * middle - phase[1] / (2 * np.pi))
    if coherent:
        link = phase_cover[1, 2] / phase_cover[2, 2]  # leaves what is independent of the drift
        seen, variance = (
            2 * np.pi * np.array([1, middle - link, 0, 0]),
            phase_cover[1, 1] - link * phase_cover[1, 2],
        )
        _observe(state, cover, seen, phase[1] - link * phase[2], variance)
        levels = steady.real

    # A short preamble leaves the first windows empty.
    typical = max(float(levels[_UP_COUNT - shape.least_up_count :].mean()), 1.0)
    gains = np.cumsum((2 * typical * levels[:_UP_COUNT] - typical**2)[::-1])
    up_count = shape.least_up_count + int(gains[shape.least_up_count - 1 :].argmax())
    present = rows[_UP_COUNT - up_count :]
    amplitude, down_amplitude = max(float(levels[present].mean()), 1.0), float(levels[_UP_COUNT:].mean())
    score = len(present) * (amplitude**2 - (0 if coherent else 3))
    convincing = (
        score > 42 + 2 * math.log(size)
        and 0.55 < down_amplitude / max(levels[present[:up_count]].mean(), 1.0) < 1.8
        and np.mean(levels[present] > 0.5 * amplitude) > 0.75
        and shape.down_count * down_amplitude**2 > 6 + math.log(size) + 1.5 * shape.down_count
    )

    sync = None
    if shape.sync_count:
        sync_times = shape.up_stop + 0.5 + np.arange(shape.sync_count)
        positions = guess.start_chips + (sync_times - 0.5) * size + state[2] + state[3] * sync_times
        read = mode.reader.read(
            samples, positions, guess.cfo_bins + state[0] + state[1] * sync_times, guess.cfo_bins
        )
        since = sync_times - middle
        angles = phase[0] + since * (phase[1] + since * phase[2] / 2)
        turn = 2 * amplitude * np.exp(-1j * angles) / math.sqrt(median(noises.tolist()))
        kappa = 8.0 if coherent else 0.0
        values = (read.bins[:, 0] + 1j * read.bins[:, 1]) * turn[:, None].astype(np.complex64)
        sync = mode.waveform.read_sync(np.abs(values + kappa) - (kappa + amplitude**2 + 1))
        score += max(sync.log_likelihood, -8.0) if sync else 0

    present = present[np.argsort(times[present])]
    back = times[present[0]] - middle
    first = [phase[0] + phase[1] * back + phase[2] * back**2 / 2, phase[1] + phase[2] * back, phase[2]]
    bend = min(9 * phase_cover[2, 2], (2 * np.pi * mode.usual_drift_bins) ** 2)
    phase_prior = np.array([*first, 0.3, 9 * phase_cover[1, 1] + bend * back**2, bend])
    return Lock(
        mode=mode,
        start_chips=guess.start_chips,
        ramp_bins=guess.cfo_bins,
        state=state,
        cover=cover,
        times=times[present],
        pilots=pilots[present],
        phase_prior=phase_prior,
        energy=amplitude**2,
        noise=median(noises[present].tolist()),
        score=score,
        convincing=convincing,
        up_count=up_count,
        sync=sync,
    )


def count_up_chirps(lock: Lock, samples: Samples) -> int:
    """The preamble's length, as far back as `samples` reach."""
    mode, count = lock.mode, lock.up_count
    if mode.waveform.preamble.least_up_count == _UP_COUNT:
        return count
    looked, score, best = count, 0.0, 0.0
    while looked >= _UP_COUNT and score > best - lock.energy:
        times = mode.waveform.preamble.up_stop - looked - 0.5 - np.arange(2.0)
        frequency, delay = lock.path(times)
        positions = lock.start_chips + (times - 0.5) * mode.size + delay
        spectra = mode.reader.read(samples, positions, lock.ramp_bins + frequency, lock.ramp_bins)
        for level in np.hypot(*spectra.bins[:, :, 0].T) / math.sqrt(lock.noise):
            looked, score = (
                looked + 1,
                score + 2 * math.sqrt(lock.energy) * min(level, 15.0) - lock.energy - 2,
            )
            if score > best:
                count, best = looked, score
    return count
