"""Fitting delay, clock rate, frequency, drift and phase to the preamble of a steady transmitter.

At time `t`, an up-chirp peaks at `frequency(t) - delay(t)` and a down-chirp at `frequency(t) + delay(t)`,
which gives the course by least squares. The peaks' phases lie on a parabola whose rate is the frequency, and
that is a far finer measure.
"""

import cmath
import math
from dataclasses import dataclass
from functools import cache
from statistics import fmean, median

import numpy as np

from rxd.arrays import Complexes, Floats, Samples
from rxd.dsp.decisions import SoftSymbols, fill_metrics
from rxd.dsp.estimates import observe, solve_weighted
from rxd.dsp.symbols import Spectra
from rxd.receiver.coarse_sync import pilots as pilot_fits
from rxd.receiver.coarse_sync.lock import DRIFT, FREQUENCY, Course, Guess, Lock, PhasePrior
from rxd.receiver.coarse_sync.pilots import GRID_BINS, RATES_RAD, Lines, Parabola, Parabolas, Peaks
from rxd.receiver.coarse_sync.windows import DOWN, UP
from rxd.receiver.contract import Preamble, Sync

UP_COUNT = 8  # The last up-chirps of a longer preamble are the ones that are fitted.
# A guess's frequency and delay are given this little information, and the phase and its rate this little,
# only so that the fits always have a solution.
_GUESS_INFORMATION, _PHASE_INFORMATION = 0.1, 1e-6
# The phase counts as steady if this share of the pilots' magnitude lies along the parabola. A higher share
# takes weak, steady bursts for unsteady ones. Chosen by hand.
_STEADY_SHARE = 0.8
_FREE_PHASE_NATS = 3  # Without a steady phase, each chirp's own phase is one more thing fitted to the noise.
# A lock is reported without a header only if it passes all of the following, which noise and the other
# waveform's preamble do not. They trade false bursts against unreported failures, and were chosen by hand.
# `benchmarks.false_packets` checks them.
_CONVINCING_NATS = 42  # the score, over twice ln(size) for the places that were searched
_DOWN_OVER_UP = (0.55, 1.8)  # the range of the down-chirps' amplitude over the up-chirps'
_PRESENT_LEVEL, _PRESENT_SHARE = 0.5, 0.75  # this share of the chirps must reach this share of their mean
_DOWN_NATS, _NATS_A_DOWN_CHIRP = 6, 1.5  # the down-chirps' own energy, over ln(size)
# Derived: half a chirp leaves 0.4 of its peak's power a bin to either side, and a whole one leaves none.
_SMEARED_SHARE = 0.2
# The parabola predicts a sync chirp's phase to about 0.35 rad, which is this concentration.
_SYNC_CONCENTRATION = 8.0
_MOST_SYNC_COST_NATS = 8.0  # An unusual sync word must not rule out a good preamble.
# Fine sync meets the pilots a second time, so the prior that they give it is widened, to count them once.
_PRIOR_PHASE_VARIANCE, _PRIOR_WIDENING = 0.3, 9
# When counting up-chirps, one counts for no more than this amplitude, and costs this much for its free phase.
_MOST_COUNTED_LEVEL, _COUNTED_CHIRP_NATS = 15.0, 2


@dataclass(frozen=True, slots=True)
class _Plan:
    """What is the same for every preamble of a mode. Its known chirps are taken up-chirps first."""

    times: Floats  # of their middles
    mean_time: float
    directions: Floats
    up_lines: Lines
    down_lines: Lines
    peak_basis: Floats
    peak_prior: Floats
    parabolas: Parabolas
    phase_basis: Floats
    phase_prior: Floats


@dataclass(frozen=True, slots=True)
class _PhaseFit:
    parabola: Parabola
    rate_variance: float
    curvature_variance: float
    steady: bool
    levels: list[float]  # of each pilot: its part in phase with the parabola if steady, or else its magnitude

    def at(self, offset: float) -> float:
        """The phase at this many symbols after the known chirps' mean time."""
        phase_rad, rate_rad, curvature_rad = self.parabola
        return phase_rad + offset * (rate_rad + offset * curvature_rad / 2)


def known_chirps(shape: Preamble) -> tuple[Floats, Floats]:
    """The times of the known chirps' middles, up-chirps first, and their directions."""
    ups, downs = np.arange(-UP_COUNT, 0) + shape.up_stop, np.arange(shape.down_count) + shape.down_start
    return np.concatenate([ups, downs]) + 0.5, np.repeat([UP, DOWN], [len(ups), len(downs)])


def sync_times_of(shape: Preamble) -> Floats:
    return np.arange(shape.sync_count, dtype=np.float64) + (shape.up_stop + 0.5)


@cache
def _plan(shape: Preamble, slip_chips: float, drift_bins: float) -> _Plan:
    times, directions = known_chirps(shape)
    ones, offsets, slope_bins = np.ones(len(times)), times - times.mean(), math.hypot(slip_chips, drift_bins)
    return _Plan(
        times=times,
        mean_time=float(times.mean()),
        directions=directions,
        up_lines=pilot_fits.lines(UP_COUNT, slope_bins),
        down_lines=pilot_fits.lines(shape.down_count, slope_bins),
        peak_basis=np.array([ones, times, -directions, -directions * times]),
        peak_prior=np.eye(5, 4) * [_GUESS_INFORMATION, drift_bins**-2, _GUESS_INFORMATION, slip_chips**-2],
        parabolas=pilot_fits.parabolas(offsets, drift_bins),
        phase_basis=np.array([ones, offsets, offsets**2 / 2]),
        phase_prior=np.eye(4, 3) * [_PHASE_INFORMATION, _PHASE_INFORMATION, (math.tau * drift_bins) ** -2],
    )


def _find_peaks(plan: _Plan, spectra: Spectra) -> Peaks:
    count = len(plan.times)
    peaks = Peaks(np.empty(count, np.complex128), spectra.noise, *np.empty((3, count)))
    usual_noise, table = sorted(spectra.noise.tolist())[count // 2], np.empty((count, 3, len(GRID_BINS)))
    pilot_fits.find_peaks(spectra.bins, 0, usual_noise, plan.up_lines, table, peaks)
    pilot_fits.find_peaks(spectra.bins, UP_COUNT, usual_noise, plan.down_lines, table, peaks)
    return peaks


def _fit_phases(plan: _Plan, pilots: Complexes, state: Floats, cover: Floats) -> _PhaseFit:
    """Fit the parabola, and let it sharpen the course in `state`, which settles its whole turns a symbol."""
    work, phase_cover = np.empty((3, len(pilots))), plan.phase_prior.copy()
    sums = np.empty((2, len(RATES_RAD)), np.float32)
    parabola = pilot_fits.fit_parabola(pilots, plan.phase_basis, plan.parabolas, sums, phase_cover, work)
    magnitudes, in_phase = np.abs(pilots).tolist(), work[0].tolist()
    # The residual over its degrees of freedom is 1 in noise alone. Twice any excess widens the covariance.
    misfit = sum(level * (level - part) for level, part in zip(magnitudes, in_phase, strict=True))
    phase_cover *= max(1.0, 2 * (4 * misfit / (len(pilots) - 3) - 1))
    (rate_variance, shared), (_, curvature_variance) = phase_cover[1:3, 1:3].tolist()
    steady, curvature_rad = sum(in_phase) > _STEADY_SHARE * sum(magnitudes), parabola.curvature_rad
    if steady:  # The drift comes first, because until it is known a slipping clock looks like it.
        observe(state, cover, 0.0, math.tau, curvature_rad, curvature_variance)
    frequency_bins = state[FREQUENCY] + state[DRIFT] * plan.mean_time
    rate_rad = parabola.rate_rad + math.tau * round(frequency_bins - parabola.rate_rad / math.tau)
    if steady:  # The rate is taken at the time at which its error is independent of the curvature's.
        lead = shared / curvature_variance
        early_rate_rad, variance = rate_rad - lead * curvature_rad, rate_variance - lead * shared
        observe(state, cover, math.tau, math.tau * (plan.mean_time - lead), early_rate_rad, variance)
    parabola = Parabola(parabola.phase_rad, rate_rad, curvature_rad)
    return _PhaseFit(parabola, rate_variance, curvature_variance, steady, in_phase if steady else magnitudes)


def _count_present(shape: Preamble, levels: list[float]) -> int:
    """How many of the up-chirps are there. A short preamble leaves the first windows empty."""
    typical = max(fmean(levels[UP_COUNT - shape.least_up_count :]), 1.0)
    return max(
        range(shape.least_up_count, UP_COUNT + 1),
        key=lambda count: 2 * sum(levels[UP_COUNT - count : UP_COUNT]) - count * typical,
    )


def _is_convincing(score: float, ups: list[float], downs: list[float], size: int) -> bool:
    levels, down_amplitude = ups + downs, fmean(downs)
    least_level = _PRESENT_LEVEL * max(fmean(levels), 1.0)
    return (
        score > _CONVINCING_NATS + 2 * math.log(size)
        and min(_DOWN_OVER_UP) < down_amplitude / max(fmean(ups), 1.0) < max(_DOWN_OVER_UP)
        and sum(level > least_level for level in levels) > _PRESENT_SHARE * len(levels)
        and len(downs) * down_amplitude**2 > _DOWN_NATS + math.log(size) + _NATS_A_DOWN_CHIRP * len(downs)
    )


@cache
def _no_law(size: int) -> Samples:
    return np.ones(size, np.complex64)


def read_along(
    guess: Guess, course: Course, samples: Samples, times: Floats, directions: Floats | float = UP
) -> Spectra:
    """The chirps whose middles are at `times`, on a course that counts from a guess."""
    positions = guess.start_chips + (times - 0.5) * guess.mode.size + course.delay_at(times)
    cfo_bins = guess.cfo_bins + course.frequency_at(times)
    return guess.mode.reader.read(samples, positions, cfo_bins, guess.cfo_bins, directions=directions)


def _read_sync(
    guess: Guess,
    course: Course,
    samples: Samples,
    phase: _PhaseFit,
    mean_time: float,
    energy: float,
    noise: float,
) -> Sync | None:
    shape, size = guess.mode.waveform.preamble, guess.mode.size
    times = sync_times_of(shape)
    gain = 2 * math.sqrt(energy / noise)
    soft = SoftSymbols(
        bins=read_along(guess, course, samples, times).bins,
        gains=np.array([cmath.rect(gain, -phase.at(time - mean_time)) for time in times.tolist()]),
        kappas=np.full(len(times), _SYNC_CONCENTRATION if phase.steady else 0.0),
        law=_no_law(size),
    )
    metrics = np.empty((len(times), size, 1), np.float32)
    fill_metrics(soft, np.full(len(times), energy + 1), metrics)
    return guess.mode.waveform.read_sync(metrics[:, :, 0])


def _phase_prior(phase: _PhaseFit, offset: float, usual_drift_bins: float) -> PhasePrior:
    """The parabola as a prior at this many symbols from the known chirps' mean time."""
    curvature_variance = min(_PRIOR_WIDENING * phase.curvature_variance, (math.tau * usual_drift_bins) ** 2)
    return PhasePrior(
        phase_rad=phase.at(offset),
        rate_rad=phase.parabola.rate_rad + phase.parabola.curvature_rad * offset,
        curvature_rad=phase.parabola.curvature_rad,
        phase_variance=_PRIOR_PHASE_VARIANCE,
        rate_variance=_PRIOR_WIDENING * phase.rate_variance + curvature_variance * offset**2,
        curvature_variance=curvature_variance,
    )


def fit_preamble(guess: Guess, samples: Samples) -> Lock:
    mode, size, shape = guess.mode, guess.mode.size, guess.mode.waveform.preamble
    plan = _plan(shape, mode.usual_slip_chips, mode.usual_drift_bins)
    positions = guess.start_chips + (plan.times - 0.5) * size
    spectra = mode.reader.read(samples, positions, guess.cfo_bins, guess.cfo_bins, directions=plan.directions)
    peaks = _find_peaks(plan, spectra)
    state, cover = np.empty(4), plan.peak_prior.copy()
    solve_weighted(plan.peak_basis, peaks.weights, peaks.pulls, cover, state)
    phase = _fit_phases(plan, peaks.pilots, state, cover)
    course, noises = Course(*state.tolist()), peaks.noises.tolist()

    up_count = _count_present(shape, phase.levels)
    absent = UP_COUNT - up_count
    levels = phase.levels[absent:]
    energy = max(fmean(levels), 1.0) ** 2
    score = len(levels) * (energy - (0 if phase.steady else _FREE_PHASE_NATS))
    convincing = _is_convincing(score, levels[:up_count], levels[up_count:], size)
    sync = None
    if shape.sync_count:
        sync = _read_sync(guess, course, samples, phase, plan.mean_time, energy, median(noises))
        score += max(sync.log_likelihood, -_MOST_SYNC_COST_NATS) if sync else 0

    present = absent + plan.times[absent:].argsort()
    first_offset = float(plan.times[present[0]]) - plan.mean_time
    return Lock(
        mode=mode,
        start_chips=guess.start_chips,
        ramp_bins=guess.cfo_bins,
        course=course,
        covariance=cover[:4],
        times=plan.times[present],
        pilots=peaks.pilots[present],
        phase_prior=_phase_prior(phase, first_offset, mode.usual_drift_bins),
        energy=energy,
        noise=median(noises[absent:]),
        score=score,
        convincing=convincing,
        smeared=fmean(peaks.flanks.tolist()[absent:]) - 1 > _SMEARED_SHARE * energy,
        up_count=up_count,
        sync=sync,
    )


def count_up_chirps(lock: Lock, samples: Samples) -> int:
    """The preamble's length, as far back as `samples` reach: the count with the largest likelihood."""
    shape, count = lock.mode.waveform.preamble, lock.up_count
    if shape.least_up_count == UP_COUNT:
        return count
    looked, score, best = count, 0.0, 0.0
    while looked >= UP_COUNT and score > best - lock.energy:
        spectra = read_along(lock.origin, lock.course, samples, shape.up_stop - looked - 0.5 - np.arange(2.0))
        for level in np.hypot(*spectra.bins[:, :, 0].T) / math.sqrt(lock.noise):
            looked += 1
            score += 2 * math.sqrt(lock.energy) * min(level, _MOST_COUNTED_LEVEL)
            score -= lock.energy + _COUNTED_CHIRP_NATS
            if score > best:
                count, best = looked, score
    return count
