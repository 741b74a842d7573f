"""Each fast kernel beside a slow, plain reference."""

import numpy as np
import pytest

from rxd.dsp.chirps import phasors
from rxd.dsp.decisions import SoftSymbols, fill_likeliest, fill_metrics
from tests.support.arrays import noise, planar


@pytest.mark.parametrize("order", [1, 2, 4, 8])
def test_metrics_and_likeliest_values_follow_the_formula(order):
    rng = np.random.default_rng(order)
    bins, gains, kappas, law = (
        noise(rng, 3, 128),
        3.0 * noise(rng, 3),
        np.array([1e-2, 4, 300]),
        phasors(rng.random(128)),
    )
    soft = SoftSymbols(planar(bins), gains.astype(complex), kappas, law)
    expected = np.empty((3, 128, order))
    for p in range(order):
        turned = bins * law.conj() * gains[:, None] * np.exp(-2j * np.pi * p / order)
        expected[:, :, p ^ (p >> 1)] = np.abs(turned + kappas[:, None]) - kappas[:, None]
    out, values, metrics = np.empty((3, 128, order), np.float32), np.empty((3, 4), np.int64), np.empty((3, 4))
    fill_metrics(soft, np.ones(3), out)
    fill_likeliest(soft, np.full(3, order), values, metrics)
    np.testing.assert_allclose(out, expected - 1, atol=1e-3)
    np.testing.assert_array_equal(values, np.argsort(-expected.reshape(3, -1))[:, :4])
