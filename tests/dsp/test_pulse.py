"""Each fast kernel beside a slow, plain reference."""

import numpy as np
from scipy import signal

from rxd.dsp.pulse import Pulse
from rxd.transmit import psk_css_frame, render
from rxd.waveforms.psk_css.coding import PULSE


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
