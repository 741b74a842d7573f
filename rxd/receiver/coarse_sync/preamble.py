"""Fitting delay, clock rate, frequency, drift and phase to a preamble. Time 0 is the data's start."""

import cmath
import math
from dataclasses import dataclass
from functools import cache
from statistics import median

import numpy as np

from rxd.arrays import Complexes, Floats, Samples
from rxd.dsp.decisions import fill_metrics
from rxd.dsp.estimates import observe, solve_weighted
from rxd.dsp.symbols import Spectra
from rxd.receiver.coarse_sync.guesses import Guess
from rxd.receiver.coarse_sync.pilots import (
    GRID_BINS,
    RATES_RAD,
    Lines,
    Parabolas,
    find_peaks,
    fit_parabola,
    lines,
    parabolas,
)
from rxd.receiver.contract import Preamble, Sync
from rxd.receiver.mode import Mode

_UP_COUNT = 8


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


@dataclass(frozen=True, slots=True)
class _Plan:
    """What is the same for every preamble of a mode. Its known chirps are taken up-chirps first."""

    times: Floats  # of their middles
    middle: float
    directions: Floats
    groups: tuple[tuple[slice, Lines], ...]
    peak_basis: Floats
    peak_prior: Floats
    parabolas: Parabolas
    phase_basis: Floats
    phase_prior: Floats


@cache
def _plan(shape: Preamble, slip_chips: float, drift_bins: float) -> _Plan:
    ups, downs = np.arange(-_UP_COUNT, 0) + shape.up_stop, np.arange(shape.down_count) + shape.down_start
    times = np.concatenate([ups, downs]) + 0.5
    directions, slope = np.repeat([1.0, -1.0], [len(ups), len(downs)]), math.hypot(slip_chips, drift_bins)
    ones, offsets = np.ones(len(times)), times - times.mean()
    return _Plan(
        times=times,
        middle=float(times.mean()),
        directions=directions,
        groups=((slice(len(ups)), lines(len(ups), slope)), (slice(len(ups), None), lines(len(downs), slope))),
        peak_basis=np.array([ones, times, -directions, -directions * times]),
        peak_prior=np.eye(5, 4) * [0.1, drift_bins**-2, 0.1, slip_chips**-2],
        parabolas=parabolas(offsets, drift_bins),
        phase_basis=np.array([ones, offsets, offsets**2 / 2]),
        phase_prior=np.eye(4, 3) * [1e-6, 1e-6, (2 * np.pi * drift_bins) ** -2],
    )


def _fit_magnitudes(plan: _Plan, spectra: Spectra) -> tuple[Floats, Floats, Complexes, list[float]]:
    """The state that puts each group's peaks on a line, its covariance, the pilots and their noise."""
    count = len(plan.times)
    pilots, found = np.empty(count, np.complex128), np.empty((count, 3))
    found[:, 0], usual = spectra.noise, sorted(spectra.noise.tolist())[count // 2]
    table = np.empty((count, 3, len(GRID_BINS)))
    for group, tried in plan.groups:
        find_peaks(spectra.bins[group], usual, tried, table, pilots[group], found[group])
    noises, weights, pulls = found.T.copy()
    state, cover = np.empty(4), plan.peak_prior.copy()
    solve_weighted(plan.peak_basis, weights, pulls, cover, state)
    return state, cover, pilots, noises.tolist()


def _fit_phases(
    plan: _Plan, pilots: Complexes, state: Floats, cover: Floats
) -> tuple[list[float], Floats, list[float], bool]:
    """Sharpen `state`: the phase's rate gives the frequency far more finely, but for a whole number of bins.

    Returns phase, rate and curvature at the mean time, their covariance, the pilots' levels, and whether the
    phase is steady.
    """
    fit, rows, phase_cover = np.empty((2, 3)), np.empty((2, len(pilots))), plan.phase_prior.copy()
    sums = np.empty((2, len(RATES_RAD)), np.float32)
    fit_parabola(pilots, plan.phase_basis, plan.parabolas, sums, phase_cover, fit, rows)
    phase, (levels, steady) = fit[0].tolist(), rows.tolist()
    misfit = sum(level * (level - part) for level, part in zip(levels, steady, strict=True))
    phase_cover *= max(1.0, 2 * (4 * misfit / (len(levels) - 3) - 1))  # that share is 1 in noise alone
    coherent = sum(steady) > 0.8 * sum(levels)
    if coherent:  # the drift comes first: until it is known, a slipping clock looks like it
        observe(state, cover, 0.0, math.tau, phase[2], phase_cover[2, 2])
    phase[1] += math.tau * round(state[0] + state[1] * plan.middle - phase[1] / math.tau)
    if coherent:
        link = phase_cover[1, 2] / phase_cover[2, 2]  # leaves what is independent of the drift
        variance = phase_cover[1, 1] - link * phase_cover[1, 2]
        observe(state, cover, math.tau, math.tau * (plan.middle - link), phase[1] - link * phase[2], variance)
    return phase, phase_cover, steady if coherent else levels, coherent


def _phase_at(phase: list[float], offset: float) -> float:
    return phase[0] + offset * (phase[1] + offset * phase[2] / 2)


@cache
def _no_law(size: int) -> Samples:
    return np.ones(size, np.complex64)


def _mean(values: list[float]) -> float:
    return sum(values) / len(values)


def fit_preamble(guess: Guess, samples: Samples) -> Lock:
    mode, size, shape = guess.mode, guess.mode.size, guess.mode.waveform.preamble
    plan = _plan(shape, mode.usual_slip_chips, mode.usual_drift_bins)
    positions = guess.start_chips + (plan.times - 0.5) * size
    spectra = mode.reader.read(samples, positions, guess.cfo_bins, guess.cfo_bins, directions=plan.directions)
    state, cover, pilots, noises = _fit_magnitudes(plan, spectra)
    phase, phase_cover, levels, coherent = _fit_phases(plan, pilots, state, cover)

    # A short preamble leaves the first windows empty.
    typical = max(_mean(levels[_UP_COUNT - shape.least_up_count :]), 1.0)
    up_count = max(
        range(shape.least_up_count, _UP_COUNT + 1),
        key=lambda count: 2 * sum(levels[_UP_COUNT - count : _UP_COUNT]) - count * typical,
    )
    heard = levels[_UP_COUNT - up_count :]
    amplitude, down_amplitude = max(_mean(heard), 1.0), _mean(heard[up_count:])
    score = len(heard) * (amplitude**2 - (0 if coherent else 3))
    convincing = (
        score > 42 + 2 * math.log(size)
        and 0.55 < down_amplitude / max(_mean(heard[:up_count]), 1.0) < 1.8
        and sum(level > 0.5 * amplitude for level in heard) > 0.75 * len(heard)
        and shape.down_count * down_amplitude**2 > 6 + math.log(size) + 1.5 * shape.down_count
    )

    sync = None
    if shape.sync_count:
        times = [shape.up_stop + 0.5 + index for index in range(shape.sync_count)]
        frequency, drift, delay, slip = state.tolist()
        positions = np.array(
            [guess.start_chips + (time - 0.5) * size + delay + slip * time for time in times]
        )
        cfo = np.array([guess.cfo_bins + frequency + drift * time for time in times])
        read = mode.reader.read(samples, positions, cfo, guess.cfo_bins)
        gain, kappa = 2 * amplitude / math.sqrt(median(noises)), 8.0 if coherent else 0.0
        turns = np.array([cmath.rect(gain, -_phase_at(phase, time - plan.middle)) for time in times])
        metrics = np.empty((len(times), size, 1), np.float32)
        soft = read.bins, turns, np.full(len(times), kappa), _no_law(size)
        fill_metrics(soft, np.full(len(times), amplitude**2 + 1), metrics)
        sync = mode.waveform.read_sync(metrics[:, :, 0])
        score += max(sync.log_likelihood, -8.0) if sync else 0

    present = _UP_COUNT - up_count + plan.times[_UP_COUNT - up_count :].argsort()
    back = float(plan.times[present[0]]) - plan.middle
    first = [_phase_at(phase, back), phase[1] + phase[2] * back, phase[2]]
    bend = min(9 * phase_cover[2, 2], (2 * np.pi * mode.usual_drift_bins) ** 2)
    phase_prior = np.array([*first, 0.3, 9 * phase_cover[1, 1] + bend * back**2, bend])
    return Lock(
        mode=mode,
        start_chips=guess.start_chips,
        ramp_bins=guess.cfo_bins,
        state=state,
        cover=cover[:4],
        times=plan.times[present],
        pilots=pilots[present],
        phase_prior=phase_prior,
        energy=amplitude**2,
        noise=median(noises[_UP_COUNT - up_count :]),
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
