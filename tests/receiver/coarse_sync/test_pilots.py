"""The small fits, each beside numpy's linear algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rxd.dsp.peaks import MOST_ENERGY
from rxd.receiver.coarse_sync import pilots

seeds = st.integers(0, 999).map(np.random.default_rng)


@given(seeds, st.sampled_from([1.0, 30.0]))
def test_the_peaks_are_those_on_the_best_line(rng, level):
    bins, own = level * rng.normal(size=(8, 2, 32)).astype(np.float32), rng.uniform(0.5, 2, 8)
    columns, penalties = tried = pilots.lines(8, 0.2)
    table = (bins[:, 0] + 1j * bins[:, 1])[:, pilots.NEAR_BINS] @ pilots.INTERPOLATOR
    noises = np.maximum(np.where(own > 1.5, own, 1), np.abs(table).max(axis=1) ** 2 / MOST_ENERGY)
    table /= np.sqrt(noises)[:, None]
    rows, powers = np.arange(8), np.abs(table) ** 2
    best = columns[(powers[rows, columns].sum(axis=1) - penalties).argmax()]
    weights = pilots.PEAK_CURVATURE * powers[rows, best]
    pulls = weights * pilots.GRID_BINS[best] + np.gradient(powers, pilots.STEP_BINS, axis=1)[rows, best]

    flanks = (powers[rows, np.maximum(best - 8, 0)] + powers[rows, np.minimum(best + 8, 60)]) / 2

    found = pilots.Peaks(np.empty(8, complex), own, *np.empty((3, 8)))
    pilots.find_peaks(bins, 0, 1.0, tried, np.empty((8, 3, len(pilots.GRID_BINS))), found)
    np.testing.assert_allclose(found, [table[rows, best], noises, weights, pulls, flanks], atol=1e-6)


@given(st.floats(-3, 3), st.floats(-3, 3), st.floats(-1.5, 1.5))
def test_the_pilots_parabola_is_found_wherever_it_lies(phase, rate, curvature):
    offsets = np.array([*range(8), 10, 11]) - 4.9
    basis, levels = np.array([np.ones(10), offsets, offsets**2 / 2]), np.linspace(20, 30, 10)
    peaks = levels * np.exp(1j * np.array([phase, rate, curvature]) @ basis)
    cover, work = np.eye(4, 3) * 1e-6, np.empty((3, 10))
    sums = np.empty((2, len(pilots.RATES_RAD)), np.float32)
    fit = pilots.fit_parabola(peaks, basis, pilots.parabolas(offsets, 0.1), sums, cover, work)
    assert [fit.rate_rad, fit.curvature_rad] == pytest.approx([rate, curvature], abs=1e-6)
    np.testing.assert_allclose(work[0], levels)
    np.testing.assert_allclose(np.linalg.inv(cover[:3]), (basis * 50 * levels) @ basis.T, rtol=1e-6)
