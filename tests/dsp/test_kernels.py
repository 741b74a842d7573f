"""Each fast kernel beside a slow, plain reference."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, special

from rxd.dsp.chirps import phasors
from rxd.dsp.decisions import fill_likeliest, fill_metrics
from rxd.dsp.fft import dechirp_fft, dechirp_plan, up_chirp
from rxd.dsp.pulse import Pulse, halfband_taps
from rxd.dsp.symbols import SymbolReader
from rxd.receiver.detection.chips import decimate
from rxd.receiver.fine_sync.refined.loops import leakage, log_bessel
from rxd.receiver.fine_sync.refined.phase import Evidence, fit_phase, narrow_prior
from rxd.transmit import Impairments, psk_css_frame, render
from rxd.waveforms.psk_css.coding import PULSE, modulate


def noise(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(np.complex64)


def planar(values):
    return np.stack([values.real, values.imag], axis=-2).astype(np.float32)


@pytest.mark.parametrize("sf", range(5, 13))
@pytest.mark.parametrize("direction", [1.0, -1.0])
def test_dechirp_fft_is_the_dft_of_the_product(sf, direction):
    size, chips = 1 << sf, noise(np.random.default_rng(sf), (1 << sf) + 5)
    out, work = np.empty((2, size), np.float32), np.empty((2, 2, size), np.float32)
    power = dechirp_fft(planar(chips), 5, direction, dechirp_plan(size), work, out)
    n = np.arange(size)
    expected = np.fft.fft(
        chips[5:] * np.exp(-2j * np.pi * direction * (n * n / (2 * size) - n / 2)), norm="ortho"
    )
    np.testing.assert_allclose(out[0] + 1j * out[1], expected, atol=2e-5)
    assert power == pytest.approx(np.mean(np.abs(chips[5:]) ** 2), rel=1e-5)


def test_the_pulse_is_a_square_root_raised_cosine():
    frequency = np.linspace(-1, 1, 4001)
    root = np.cos(np.pi / 2 * np.clip((np.abs(frequency) - 0.375) / 0.25, 0, 1))
    times = np.array([0, 0.5, 1, 1.3, 4, 7.9])  # 1 is where the textbook formula divides by zero
    expected = np.trapezoid(root * np.cos(2 * np.pi * np.outer(times, frequency)), frequency)
    np.testing.assert_allclose(Pulse(0.25, 8).at(times), expected, atol=1e-5)


def test_shaping_is_the_chips_through_the_33_tap_filter():
    frame = psk_css_frame(b"abc", 7)
    chips = frame._sweep(np.arange(frame.chips, dtype=float))
    expected = signal.upfirdn(PULSE.at(np.arange(-16, 17) / 2), chips, up=2)
    np.testing.assert_allclose(render(frame, 1.0, 2.0).samples[: len(expected)], expected, atol=1e-4)


@given(st.floats(-40, 200), st.floats(-30, 30), st.integers(0, 99))
def test_reading_a_symbol_is_mixing_filtering_and_interpolating(position, cfo_bins, seed):
    size, samples = 512, noise(np.random.default_rng(seed), 1300)
    mixed = np.pad(samples * np.exp(-2j * np.pi * cfo_bins * np.arange(1300) / (2 * size)), 300)
    taps = PULSE.at(np.arange(-16, 17) / 2)
    matched = np.convolve(mixed, taps / np.sqrt(2 * np.sum(taps**2)), "same")
    whole, mu, nodes = int(np.floor(2 * position)), 2 * position - np.floor(2 * position), range(-2, 4)
    chips = sum(
        np.prod([(mu - j) / (i - j) for j in nodes if j != i]) * matched[300 + whole + i :: 2][:size]
        for i in nodes
    )
    expected = np.fft.fft(chips * up_chirp(size).conj(), norm="ortho")
    read = SymbolReader(9, PULSE).read(samples, np.array([position]), cfo_bins, cfo_bins)
    np.testing.assert_allclose(read.bins[0, 0] + 1j * read.bins[0, 1], expected, atol=1e-4)
    np.testing.assert_allclose(np.abs(read.at(read.peaks)[0]), np.sort(np.abs(expected))[:-7:-1], atol=1e-4)


def test_the_detectors_filter_is_a_halfband():
    samples, taps = noise(np.random.default_rng(0), 3001), np.zeros(31)
    taps[::2], taps[15] = halfband_taps(), 0.5
    chips = np.zeros((2, 1600), np.float32)
    count = decimate(samples, chips, 3)
    assert count == 1472
    expected = np.convolve(samples, taps, "same")[16::2][:count]
    np.testing.assert_allclose(chips[0, 3 : 3 + count] + 1j * chips[1, 3 : 3 + count], expected, atol=1e-5)


@pytest.mark.parametrize("order", [1, 2, 4, 8])
def test_metrics_and_likeliest_values_follow_the_formula(order):
    rng = np.random.default_rng(order)
    bins, gains, kappas, law = (
        noise(rng, 3, 128),
        3.0 * noise(rng, 3),
        np.array([1e-2, 4, 300]),
        phasors(rng.random(128)),
    )
    soft = planar(bins), gains.astype(complex), kappas, law
    expected = np.empty((3, 128, order))
    for p in range(order):
        turned = bins * law.conj() * gains[:, None] * np.exp(-2j * np.pi * p / order)
        expected[:, :, p ^ (p >> 1)] = np.abs(turned + kappas[:, None]) - kappas[:, None]
    out, values, metrics = np.empty((3, 128, order), np.float32), np.empty((3, 4), np.int64), np.empty((3, 4))
    fill_metrics(soft, np.ones(3), out)
    fill_likeliest(soft, np.full(3, order), values, metrics)
    np.testing.assert_allclose(out, expected - 1, atol=1e-3)
    np.testing.assert_array_equal(values, np.argsort(-expected.reshape(3, -1))[:, :4])


@pytest.mark.parametrize(("late_chips", "high_bins"), [(0.05, 0), (0, 0.05), (-0.04, 0.03)])
def test_leakage_measures_a_small_delay_and_offset(late_chips, high_bins):
    shifts = np.arange(5, 256, 11)
    impairments = Impairments(offset_hz=high_bins / 256, delay_samples=2 + 2 * late_chips)
    rendered = render(modulate(shifts, np.ones_like(shifts), 8), 1.0, 2.0, impairments)
    positions = rendered.data_start_sample / 2 - late_chips + 256.0 * np.arange(len(shifts))
    read = SymbolReader(8, PULSE).read(rendered.samples, positions, 0.0, 0.0)
    slope_f, slope_d, ff, fd, dd = np.sum(
        [leakage(bins, m, 1.0) for bins, m in zip(read.bins, shifts, strict=True)], axis=0
    )
    assert np.linalg.solve([[ff, fd], [fd, dd]], [slope_f, slope_d]) == pytest.approx(
        [high_bins, late_chips], abs=0.006
    )


def test_log_bessel_is_close():
    for x in (0.0, 0.5, 1, 3, 10, 300):
        assert log_bessel(float(x)) == pytest.approx(np.log(special.i0e(x)) + x, abs=0.3 if x < 3 else 0.08)


def test_each_phase_is_the_least_squares_parabola_through_the_others():
    rng, times = np.random.default_rng(1), np.concatenate([np.arange(10.0), 10.25 + np.arange(30)])
    angles = 0.3 + 0.2 * times + 0.01 * times**2 + rng.normal(0, 0.05, 40)
    ones = np.ones(40, np.int64)
    evidence = Evidence(times, 400 * np.exp(1j * angles)[:, None], ones, ones)
    fit = fit_phase(evidence, np.array([0.3, 0.2, 0.02, 1, 0.1, 0.01]), np.zeros((1, 3)))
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
    prior = narrow_prior(evidence, np.array([0, 0, 0, 0.3, 1e-3, 3e-3**2]))
    assert prior[2] == pytest.approx(curvature, abs=3.1e-4)
    assert prior[5] < 2e-4**2


def test_a_phase_that_no_model_follows_leaves_magnitudes():
    ones = np.ones(60, np.int64)
    evidence = Evidence(
        np.arange(60.0), 60 * phasors(np.random.default_rng(1).random((60, 1))).astype(complex), ones, ones
    )
    fit = fit_phase(evidence, np.array([0, 0, 0, 1, 0.1, 1e-4]), np.array([[0.0, 0, 0], [30, 0, 4]]))
    assert fit.concentration[1:].max() < 0.1
