"""The peaks of known chirps: where they lie between the bins, and how their phase turns."""

import math
from typing import NamedTuple

import numpy as np

from rxd.arrays import Complexes, Floats, Ints, Singles
from rxd.compiler.jit import kernel
from rxd.dsp.estimates import solve_weighted
from rxd.dsp.peaks import MOST_ENERGY

# Derived: a peak that is half a step off this grid loses 0.06 dB.
_STEPS_A_BIN = 8
STEP_BINS = 1 / _STEPS_A_BIN
GRID_BINS = np.arange(-30, 31) * STEP_BINS
# The spectrum between the bins is interpolated from these, with the sinc of a rectangular window.
NEAR_BINS = np.arange(-7, 8)
INTERPOLATOR = np.sinc(GRID_BINS - NEAR_BINS[:, None]) * (-1.0) ** NEAR_BINS[:, None]
PEAK_CURVATURE = 2 * np.pi**2 / 3  # Derived: of sinc², per bin squared.
RATES_RAD = np.linspace(-np.pi, np.pi, 64, endpoint=False)

# Lines are tried within this many grid steps of a guess, which is off by up to a bin.
_MOST_OFFSET_STEPS = 10
# Derived: with slopes this far apart, the ends of eight chirps are off by less than a grid step.
_SLOPE_STEP_BINS = 0.05
_MOST_SLOPE_STEPS = 14  # A steeper line would leave the grid.
# Slopes and curvatures are tried to about this many standard deviations of the usual ones.
_SLOPE_DEVIATIONS, _CURVATURE_DEVIATIONS = 2.4, 2.5
# Most transmitters are far steadier than the worst, so both priors are Cauchy, with these scales: a slope in
# bins a symbol, and a share of the usual drift. Chosen by hand.
_COMMON_SLOPE_BINS, _COMMON_DRIFT_SHARE = 0.07, 0.1
# A chirp keeps its own noise estimate only if that is this many times the preamble's median, which means
# interference. Otherwise the median is the better estimate.
_INTERFERED_NOISE = 1.5


class Lines(NamedTuple):
    columns: Ints  # [line, chirp]: where each line crosses the grid
    penalties_nats: Floats


class Parabolas(NamedTuple):
    curvatures_rad: Floats
    penalties_nats: Floats
    unbend: Complexes  # [curvature, chirp]: the phasors that undo each curvature
    unturn: Singles  # [chirp, re/im, rate]: the same for each of `RATES_RAD`


class Peaks(NamedTuple):
    """One entry for each known chirp."""

    pilots: Complexes  # over the noise's amplitude
    noises: Floats
    weights: Floats  # one over the variance of the peak's place
    pulls: Floats  # the place in bins, times its weight
    flanks: Floats  # the mean power a bin to either side of the peak, over the noise


class Parabola(NamedTuple):
    """A carrier's phase, at the known chirps' mean time."""

    phase_rad: float
    rate_rad: float  # per symbol
    curvature_rad: float  # per symbol squared


def lines(count: int, usual_slope_bins: float) -> Lines:
    """Straight lines through the grid of `count` chirps' peaks. Two chirps are too few to show a slope."""
    steps = min(_MOST_SLOPE_STEPS, round(_SLOPE_DEVIATIONS * usual_slope_bins / _SLOPE_STEP_BINS)) * (
        count > 2
    )
    slopes, offsets = np.meshgrid(
        np.arange(-steps, steps + 1) * _SLOPE_STEP_BINS,
        np.arange(-_MOST_OFFSET_STEPS, _MOST_OFFSET_STEPS + 1) * STEP_BINS,
    )
    peaks = offsets.ravel()[:, None] + slopes.ravel()[:, None] * (np.arange(count) - (count - 1) / 2)
    columns = np.clip(np.rint((peaks - GRID_BINS[0]) / STEP_BINS), 1, len(GRID_BINS) - 2).astype(np.int64)
    return Lines(columns, np.log1p((slopes.ravel() / _COMMON_SLOPE_BINS) ** 2))


def parabolas(offsets: Floats, usual_drift_bins: float) -> Parabolas:
    """The phase curves to try, for chirps this many symbols from their mean time."""
    step, usual_rad = 1.0 / np.abs(offsets).max() ** 2, 2 * np.pi * usual_drift_bins
    steps = round(min(_CURVATURE_DEVIATIONS * usual_rad, np.pi) / step)
    curvatures = np.arange(-steps, steps + 1) * step
    penalties = np.log1p((curvatures / max(step, _COMMON_DRIFT_SHARE * usual_rad)) ** 2)
    angles = -np.outer(offsets, RATES_RAD)
    unturn = np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(np.float32)
    return Parabolas(curvatures, penalties, np.exp(-0.5j * np.outer(curvatures, offsets**2)), unturn)


@kernel
def find_peaks(
    bins: Singles, first: int, usual_noise: float, tried: Lines, table: Floats, peaks: Peaks
) -> None:
    """Fill `peaks` from chirp `first` on, along the line near bin 0 that gathers the most power.

    `peaks.noises` comes with each chirp's own noise. `table` is work space, `[chirp, 3, grid]`.
    """
    count, table_re, table_im, powers = tried.columns.shape[1], table[:, 0], table[:, 1], table[:, 2]
    for s in range(count):
        re, im, power, chirp = table[s, 0], table[s, 1], table[s, 2], first + s
        re[:] = im[:] = 0
        for near in range(len(NEAR_BINS)):
            bin_re, bin_im = bins[chirp, 0, NEAR_BINS[near]], bins[chirp, 1, NEAR_BINS[near]]
            for k in range(len(power)):
                re[k] += bin_re * INTERPOLATOR[near, k]
                im[k] += bin_im * INTERPOLATOR[near, k]
        own = peaks.noises[chirp]
        noise = own if own > _INTERFERED_NOISE * usual_noise else usual_noise
        for k in range(len(power)):
            noise = max(noise, (re[k] ** 2 + im[k] ** 2) / MOST_ENERGY)
        for k in range(len(power)):
            power[k] = (re[k] ** 2 + im[k] ** 2) / noise
        peaks.noises[chirp] = noise
    best, best_score = 0, -1e300
    for line in range(len(tried.columns)):
        score = -tried.penalties_nats[line]
        for s in range(count):
            score += powers[s, tried.columns[line, s]]
        if score > best_score:
            best, best_score = line, score
    for s in range(count):
        k, chirp = tried.columns[best, s], first + s
        peaks.pilots[chirp] = complex(table_re[s, k], table_im[s, k]) * peaks.noises[chirp] ** -0.5
        peaks.weights[chirp] = PEAK_CURVATURE * powers[s, k]
        slope = (powers[s, k + 1] - powers[s, k - 1]) / (2 * STEP_BINS)
        peaks.pulls[chirp] = peaks.weights[chirp] * GRID_BINS[k] + slope
        below, above = max(k - _STEPS_A_BIN, 0), min(k + _STEPS_A_BIN, len(GRID_BINS) - 1)
        peaks.flanks[chirp] = (powers[s, below] + powers[s, above]) / 2


@kernel
def _turned_back(pilot: complex, fit: Parabola, offset: float) -> complex:
    angle = fit.phase_rad + offset * (fit.rate_rad + offset * fit.curvature_rad / 2)
    return pilot * complex(math.cos(angle), -math.sin(angle))


@kernel
def _search_parabolas(pilots: Complexes, tried: Parabolas, sums: Singles) -> Parabola:
    """The parabola along which the pilots add up to the most power, less its penalty."""
    sum_re, sum_im = sums[0], sums[1]
    best, best_power = Parabola(0.0, 0.0, 0.0), -1e300
    for row in range(len(tried.curvatures_rad)):
        sum_re[:] = sum_im[:] = 0
        for s in range(len(pilots)):
            value = np.complex64(pilots[s] * tried.unbend[row, s])
            turn_re, turn_im = tried.unturn[s, 0], tried.unturn[s, 1]
            for k in range(len(sum_re)):
                sum_re[k] += value.real * turn_re[k] - value.imag * turn_im[k]
                sum_im[k] += value.real * turn_im[k] + value.imag * turn_re[k]
        penalty = tried.penalties_nats[row] * len(pilots)
        for k in range(len(sum_re)):
            power = sum_re[k] ** 2 + sum_im[k] ** 2 - penalty
            if power > best_power:
                phase_rad = math.atan2(np.float64(sum_im[k]), np.float64(sum_re[k]))
                best, best_power = Parabola(phase_rad, RATES_RAD[k], tried.curvatures_rad[row]), power
    return best


@kernel
def fit_parabola(
    pilots: Complexes, basis: Floats, tried: Parabolas, sums: Singles, cover: Floats, work: Floats
) -> Parabola:
    """The best of the parabolas tried, refined by least squares on the phases that it leaves.

    `basis` has 1, t and t²/2 for each pilot, and `cover` is `solve_weighted`'s information. `work` is
    `[3, pilot]`, and its first row leaves with each pilot's part that is in phase with the fit.
    """
    offsets, weights, pulls, change = basis[1], work[0], work[1], work[2][:3]
    best, level = _search_parabolas(pilots, tried, sums), 0.0
    for pilot in pilots:
        level += abs(pilot) / len(pilots)
    for s in range(len(pilots)):
        rest = _turned_back(pilots[s], best, offsets[s])
        weights[s] = 2 * abs(rest) * level
        pulls[s] = weights[s] * math.atan2(rest.imag, rest.real)
    cover[3, 2] = -cover[2, 2] * best.curvature_rad  # The prior pulls the whole curvature towards zero.
    solve_weighted(basis, weights, pulls, cover, change)
    best = Parabola(best.phase_rad + change[0], best.rate_rad + change[1], best.curvature_rad + change[2])
    in_phase = weights
    for s in range(len(pilots)):
        in_phase[s] = _turned_back(pilots[s], best, offsets[s]).real
    return best
