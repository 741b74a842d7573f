"""The peaks of known chirps: where they lie between the bins, and how their phase turns."""

import math
from functools import cache

import numpy as np

from rxd.arrays import Complexes, Floats, Ints, Singles
from rxd.compiler.jit import kernel
from rxd.dsp.estimates import solve_weighted
from rxd.receiver.fine_sync.refined.loops import MOST_ENERGY

STEP_BINS = 0.125
GRID_BINS = np.arange(-30, 31) * STEP_BINS
RATES_RAD = np.linspace(-np.pi, np.pi, 64, endpoint=False)
PEAK_CURVATURE = 2 * np.pi**2 / 3  # of a peak's power, per bin squared
NEAR_BINS = np.arange(-7, 8)
INTERPOLATOR = np.sinc(GRID_BINS - NEAR_BINS[:, None]) * (-1.0) ** NEAR_BINS[:, None]

Lines = tuple[Ints, Floats]  # each line's column of the grid at each chirp, and its penalty
# Curvatures with their penalties, then what undoes each curvature, and each rate as two planes.
Parabolas = tuple[Floats, Floats, Complexes, Singles]


@cache
def lines(count: int, usual_slope: float) -> Lines:
    """Straight lines through the grid of `count` chirps' peaks."""
    steps = min(14, round(2.4 * usual_slope / 0.05)) if count > 2 else 0
    slopes, offsets = np.meshgrid(np.arange(-steps, steps + 1) * 0.05, np.arange(-10, 11) * STEP_BINS)
    peaks = offsets.ravel()[:, None] + slopes.ravel()[:, None] * (np.arange(count) - (count - 1) / 2)
    columns = np.clip(np.rint((peaks - GRID_BINS[0]) / STEP_BINS), 1, len(GRID_BINS) - 2).astype(np.int64)
    return columns, np.log1p((slopes.ravel() / 0.07) ** 2)


def parabolas(offsets: Floats, usual_drift_bins: float) -> Parabolas:
    """The phase curves to try, for chirps this many symbols from their mean time."""
    step = 1.0 / np.abs(offsets).max() ** 2
    steps = round(min(2 * np.pi * 2.5 * usual_drift_bins, np.pi) / step)
    curvatures = np.arange(-steps, steps + 1) * step
    penalties = np.log1p((curvatures / max(step, 2 * np.pi * usual_drift_bins / 10)) ** 2)
    angles = -np.outer(offsets, RATES_RAD)
    unturn = np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(np.float32)
    return curvatures, penalties, np.exp(-0.5j * np.outer(curvatures, offsets**2)), unturn


@kernel
def find_peaks(
    bins: Singles, usual_noise: float, tried: Lines, table: Floats, pilots: Complexes, found: Floats
) -> None:
    """The peaks near bin 0 that lie on the best line, over the noise's amplitude.

    A row of `found` comes with its chirp's noise. It leaves with the noise that was used, the weight of the
    peak's place, and that place times the weight. `table` is work space, `[chirp, 3, grid]`.
    """
    columns, penalties = tried
    for s in range(len(pilots)):
        re, im, power = table[s, 0], table[s, 1], table[s, 2]
        re[:] = im[:] = 0
        for near in range(len(NEAR_BINS)):
            bin_re, bin_im = bins[s, 0, NEAR_BINS[near]], bins[s, 1, NEAR_BINS[near]]
            for k in range(len(power)):
                re[k] += bin_re * INTERPOLATOR[near, k]
                im[k] += bin_im * INTERPOLATOR[near, k]
        noise = found[s, 0] if found[s, 0] > 1.5 * usual_noise else usual_noise
        for k in range(len(power)):
            noise = max(noise, (re[k] ** 2 + im[k] ** 2) / MOST_ENERGY)
        for k in range(len(power)):
            power[k] = (re[k] ** 2 + im[k] ** 2) / noise
        found[s, 0] = noise
    best, best_score = 0, -1e300
    for line in range(len(penalties)):
        score = -penalties[line]
        for s in range(len(pilots)):
            score += table[s, 2, columns[line, s]]
        if score > best_score:
            best, best_score = line, score
    for s in range(len(pilots)):
        k, power = columns[best, s], table[s, 2]
        pilots[s] = complex(table[s, 0, k], table[s, 1, k]) * found[s, 0] ** -0.5
        found[s, 1] = PEAK_CURVATURE * power[k]
        found[s, 2] = found[s, 1] * GRID_BINS[k] + (power[k + 1] - power[k - 1]) / (2 * STEP_BINS)


@kernel
def _turned_back(pilot: complex, fit: Floats, offset: float) -> complex:
    angle = fit[0] + offset * (fit[1] + offset * fit[2] / 2)
    return pilot * complex(math.cos(angle), -math.sin(angle))


@kernel
def _search_parabolas(pilots: Complexes, tried: Parabolas, sums: Singles, fit: Floats) -> None:
    curvatures, penalties, unbend, unturn = tried
    sum_re, sum_im = sums[0], sums[1]
    best = -1e300
    for row in range(len(curvatures)):
        sum_re[:] = sum_im[:] = 0
        for s in range(len(pilots)):
            value, turn_re, turn_im = np.complex64(pilots[s] * unbend[row, s]), unturn[s, 0], unturn[s, 1]
            for k in range(len(sum_re)):
                sum_re[k] += value.real * turn_re[k] - value.imag * turn_im[k]
                sum_im[k] += value.real * turn_im[k] + value.imag * turn_re[k]
        penalty = penalties[row] * len(pilots)
        for k in range(len(sum_re)):
            power = sum_re[k] ** 2 + sum_im[k] ** 2 - penalty
            if power > best:
                best = power
                fit[0], fit[1], fit[2] = math.atan2(sum_im[k], sum_re[k]), RATES_RAD[k], curvatures[row]


@kernel
def fit_parabola(
    pilots: Complexes,
    basis: Floats,
    tried: Parabolas,
    sums: Singles,
    cover: Floats,
    fit: Floats,
    rows: Floats,
) -> None:
    """`fit[0]` gets phase, rate and curvature: the best of those tried, refined by least squares.

    `cover` is `solve_weighted`'s information. `rows` get the pilots' magnitudes, then their parts in phase.
    """
    best, change, weights, pulls = fit[0], fit[1], rows[0], rows[1]
    _search_parabolas(pilots, tried, sums, best)
    level = 0.0
    for pilot in pilots:
        level += abs(pilot) / len(pilots)
    for s in range(len(pilots)):
        rest = _turned_back(pilots[s], best, basis[1, s])
        weights[s] = 2 * abs(rest) * level
        pulls[s] = weights[s] * math.atan2(rest.imag, rest.real)
    cover[3, 2] = -cover[2, 2] * best[2]
    solve_weighted(basis, weights, pulls, cover, change)
    for i in range(3):
        best[i] += change[i]
    for s in range(len(pilots)):
        rows[0, s], rows[1, s] = abs(pilots[s]), _turned_back(pilots[s], best, basis[1, s]).real
