"""Each fast kernel beside a slow, plain reference."""

import numpy as np
import pytest

from rxd.dsp.chirps import phasors
from rxd.receiver.coarse_sync.lock import PhasePrior
from rxd.receiver.fine_sync.refined.oscillators import Oscillator, table
from rxd.receiver.fine_sync.refined.phase import Evidence, fit_phase, narrow_prior
from tests.support.arrays import noise


def test_each_phase_is_the_least_squares_parabola_through_the_others():
    rng, times = np.random.default_rng(1), np.concatenate([np.arange(10.0), 10.25 + np.arange(30)])
    angles = 0.3 + 0.2 * times + 0.01 * times**2 + rng.normal(0, 0.05, 40)
    ones = np.ones(40, np.int64)
    evidence = Evidence(times, 400 * np.exp(1j * angles)[:, None], ones, ones)
    fit = fit_phase(evidence, PhasePrior(0.3, 0.2, 0.02, 1.0, 0.1, 0.01), table(Oscillator(0, 0, 0))).track
    others = [
        np.polyval(np.polyfit(np.delete(times, s), np.delete(angles, s), 2), times[s]) for s in range(40)
    ]
    np.testing.assert_allclose(fit.phase_rad, others, atol=2e-3)
    parabola = np.polyfit(times, angles, 2)
    np.testing.assert_allclose(fit.rate_rad, np.polyval(np.polyder(parabola), times), atol=1e-3)


@pytest.mark.parametrize("curvature", [-4e-3, 0, 1.5e-3])
def test_the_narrowed_prior_has_the_curvature_of_weak_qpsk_symbols(curvature):
    rng, times, orders = np.random.default_rng(1), np.arange(100.0), np.repeat([1, 4], [20, 80])
    sent = np.exp(0.5j * curvature * times**2 + 2j * np.pi * rng.integers(orders) / orders)
    values = 2 * 2.5 * (2.5 * sent + noise(rng, 100) / np.sqrt(2))
    evidence = Evidence(times, values[:, None], np.ones(100, np.int64), orders)
    prior = narrow_prior(evidence, PhasePrior(0.0, 0.0, 0.0, 0.3, 1e-3, 3e-3**2))
    assert prior.curvature_rad == pytest.approx(curvature, abs=3.1e-4)
    assert prior.curvature_variance < 2e-4**2


def test_a_phase_that_no_model_follows_leaves_magnitudes():
    ones = np.ones(60, np.int64)
    evidence = Evidence(
        np.arange(60.0), 60 * phasors(np.random.default_rng(1).random((60, 1))).astype(complex), ones, ones
    )
    fit = fit_phase(
        evidence, PhasePrior(0.0, 0.0, 0.0, 1.0, 0.1, 1e-4), table(Oscillator(0, 0, 0), Oscillator(30, 0, 4))
    ).track
    assert fit.concentration[1:].max() < 0.1
