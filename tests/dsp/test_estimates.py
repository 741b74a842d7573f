"""The small fits, each beside numpy's linear algebra."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rxd.dsp.estimates import observe, solve_weighted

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
