"""The fading model and its search, beside the whole burst's Gaussian density."""

from itertools import product

import numpy as np
import pytest

from rxd.receiver.fine_sync.unsteady import fading
from rxd.receiver.fine_sync.unsteady.fading import MEMORY, TERMS, Fading
from rxd.receiver.fine_sync.unsteady.sequence import Candidates, likeliest_sequence
from tests.support.arrays import noise

FADING = Fading(doppler_bins=0.1, energy=300.0)


def covariance(count, points=16):
    times = np.arange(count * points) / points
    basis = np.kron(np.eye(count), fading.polynomials(points, TERMS))
    gains = np.sinc(2 * FADING.doppler_bins * (times[:, None] - times)) * FADING.energy / points
    return basis @ gains @ basis.T + np.eye(len(basis))


def log_ratio(shapes):
    """Against unit noise."""
    flat, cover = shapes.ravel(), covariance(len(shapes))
    return (flat.conj() @ (flat - np.linalg.solve(cover, flat))).real - np.linalg.slogdet(cover)[1]


def faded(count, rng):
    return (np.linalg.cholesky(covariance(count)) @ noise(rng, count * TERMS) / np.sqrt(2)).reshape(count, -1)


@pytest.mark.parametrize("seed", range(4))
def test_the_search_finds_the_likeliest_of_all_sequences(seed):
    rng, orders = np.random.default_rng(seed), np.array([1, 4, 4, 1])
    sent = faded(4, rng) * (1j ** rng.integers(orders))[:, None]
    seen = Candidates(np.stack([sent * np.exp(0.3j * rng.normal(size=(4, 1))), sent], axis=1), orders, 128)
    sequences = [
        seen.shapes[np.arange(4), picks] * (1j ** np.array(steps))[:, None]
        for picks in product(range(2), repeat=4)
        for steps in product(*map(range, orders))
    ]
    expected = max(sequences, key=log_ratio)
    best = likeliest_sequence(fading.predictor(FADING), seen, 64)
    np.testing.assert_allclose(best.shapes, expected, atol=1e-9)
    assert best.log_evidence == pytest.approx(log_ratio(expected) - np.log(128 * orders).sum(), abs=1e-3)


def test_a_metric_is_the_likelihood_given_all_other_symbols():
    rng, count = np.random.default_rng(0), MEMORY + 1
    shapes = faded(count, rng)
    expected = fading.expect_from_others(fading.predictor(FADING), shapes, np.arange(count))
    metrics = fading.expected_metrics(expected, shapes[:, :, None].astype(np.complex64), 4)
    for s, (step, bits) in product(range(count), enumerate((0, 1, 3, 2))):
        tried, others = shapes.copy(), np.repeat(np.arange(count) != s, TERMS)
        tried[s] *= 1j**-step
        rest, cover = shapes.ravel()[others], covariance(count)[np.ix_(others, others)]
        of_rest = (rest.conj() @ (rest - np.linalg.solve(cover, rest))).real - np.linalg.slogdet(cover)[1]
        assert metrics[s, 0, bits] == pytest.approx(log_ratio(tried) - of_rest, rel=1e-3, abs=0.01)
