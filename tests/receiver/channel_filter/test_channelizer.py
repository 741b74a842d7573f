import numpy as np
import pytest

from benchmarks.false_packets import alarms_per_window
from rxd.dsp.chirps import phasors
from rxd.receiver.channel_filter.channelizer import Channelizer
from rxd.transmit import Impairments, add_noise, psk_css_frame, render


def channel_of(samples, rate_hz, bandwidth_hz, offset_hz):
    channelizer, parts = Channelizer(rate_hz, bandwidth_hz), []
    centre, error_hz = channelizer.tune(offset_hz)
    for piece in np.split(samples, [7, 7, len(samples) // 3]):
        blocks = channelizer.cut(piece)
        blocks.transform()
        parts.append(np.empty(channelizer.output_length(blocks), np.complex64))
        if blocks.starts:
            channelizer.extract(blocks, centre, parts[-1])
    return np.concatenate(parts), error_hz


@pytest.mark.parametrize(
    ("rate_hz", "bandwidth_hz", "offset_hz"),
    [
        (250e3, 125e3, 0),
        (2.048e6, 125e3, -901_234),
        (521e3, 125e3, 50e3),
        (1_000_003.7, 125e3, 300e3),
        (250_100, 125e3, 0),
        (2.4e6, 500e3, 600e3),
        (250e3, 41_666.67, 1e3),
        (16e6, 125e3, -6.3e6),
        (20_000_003.7, 125e3, 20e3),
    ],
)
def test_any_rate_comes_out_at_exactly_two_samples_a_chip(rate_hz, bandwidth_hz, offset_hz):
    frame, ratio = psk_css_frame(bytes(range(60)), 7), rate_hz / (2 * bandwidth_hz)
    wide = render(frame, bandwidth_hz, rate_hz, Impairments(offset_hz, delay_samples=200 * ratio)).samples
    narrow, error_hz = channel_of(wide, rate_hz, bandwidth_hz, offset_hz)
    expected = render(
        frame, bandwidth_hz, 2 * bandwidth_hz, Impairments(-error_hz, delay_samples=200)
    ).samples
    expected = expected[: len(narrow)]
    gain = np.vdot(expected, narrow) / np.vdot(expected, expected)
    assert len(narrow) > 10_000
    assert abs(gain) == pytest.approx(1, abs=1e-3)
    assert np.mean(np.abs(narrow - gain * expected) ** 2) < 1e-4


@pytest.mark.parametrize("tones_hz", [[0.0], [12_345.6], [0.0, -40_030.5, 61_000.0]])
def test_steady_carriers_are_cancelled_and_the_noise_is_kept(tones_hz):
    quiet = np.zeros(100_000, np.complex64)
    add_noise(quiet, 1.0, np.random.default_rng(1))
    loud = quiet + sum(30 * phasors(hz / 250e3 * np.arange(len(quiet))) for hz in tones_hz)
    left = channel_of(loud, 250e3, 125e3, 0)[0] - channel_of(quiet, 250e3, 125e3, 0)[0]
    assert np.mean(np.abs(left[4000:]) ** 2) < 0.02


@pytest.mark.parametrize("noise_power", [1e-12, 1.0, 1e9])
def test_the_false_alarm_rate_is_as_stated_at_any_level(noise_power):
    rates = alarms_per_window(20, noise_power, 1)
    assert 0.7e-3 < (rates[7] + rates[8]) / 2 < 2.5e-3
