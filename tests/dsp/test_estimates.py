"""The small fits, each beside numpy's linear algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rxd.dsp.estimates import observe, solve_weighted
from rxd.receiver.coarse_sync import pilots
from rxd.receiver.fine_sync.refined.loops import MOST_ENERGY

seeds = st.integers(0, 999).map(np.random.default_rng)


def positive_definite(rng, size):
    root = rng.normal(size=(size, size))
    return root @ root.T + 0.1 * np.eye(size)


@given(seeds, st.integers(1, 4), st.integers(0, 30))
def test_solve_weighted_is_least_squares_with_a_prior(rng, size, count):
    basis, weights, values = rng.normal(size=(size, count)), rng.random(count), rng.normal(size=count)
    prior, mean = positive_definite(rng, size), rng.normal(size=size)
    cover, state = np.vstack([prior, prior @ mean]), np.empty(size)
    solve_weighted(basis, weights, weights * values, cover, state)
    expected = np.linalg.inv((basis * weights) @ basis.T + prior)
    np.testing.assert_allclose(cover[:size], expected, atol=1e-9)
    np.testing.assert_allclose(state, expected @ (basis @ (weights * values) + prior @ mean), atol=1e-9)


@given(seeds)
def test_observing_adds_the_measurements_information(rng):
    before, mean, seen = positive_definite(rng, 4), rng.normal(size=4), rng.normal(size=4) * [1, 1, 0, 0]
    state, cover = mean.copy(), np.vstack([before, np.zeros(4)])
    observe(state, cover, seen[0], seen[1], 0.7, 0.2)
    expected = np.linalg.inv(np.linalg.inv(before) + np.outer(seen, seen) / 0.2)
    np.testing.assert_allclose(cover[:4], expected, atol=1e-9)
    np.testing.assert_allclose(
        state, expected @ (np.linalg.solve(before, mean) + seen * 0.7 / 0.2), atol=1e-9
    )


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

    peaks, found = np.empty(8, complex), np.repeat(own[:, None], 3, axis=1)
    pilots.find_peaks(bins, 1.0, tried, np.empty((8, 3, len(pilots.GRID_BINS))), peaks, found)
    np.testing.assert_allclose(peaks, table[rows, best], atol=1e-6)
    np.testing.assert_allclose(found.T, [noises, weights, pulls], atol=1e-6)


@given(st.floats(-3, 3), st.floats(-3, 3), st.floats(-1.5, 1.5))
def test_the_pilots_parabola_is_found_wherever_it_lies(phase, rate, curvature):
    offsets = np.array([*range(8), 10, 11]) - 4.9
    basis, levels = np.array([np.ones(10), offsets, offsets**2 / 2]), np.linspace(20, 30, 10)
    peaks = levels * np.exp(1j * np.array([phase, rate, curvature]) @ basis)
    cover, fit, rows = np.eye(4, 3) * 1e-6, np.empty((2, 3)), np.empty((2, 10))
    sums = np.empty((2, len(pilots.RATES_RAD)), np.float32)
    pilots.fit_parabola(peaks, basis, pilots.parabolas(offsets, 0.1), sums, cover, fit, rows)
    assert fit[0, 1:] == pytest.approx([rate, curvature], abs=1e-6)
    np.testing.assert_allclose(rows, [levels, levels])
    np.testing.assert_allclose(np.linalg.inv(cover[:3]), (basis * 50 * levels) @ basis.T, rtol=1e-6)
