import numpy as np

from rxd.dsp.pulse import halfband_taps
from rxd.receiver.detection.chips import decimate


def test_the_detectors_filter_is_a_halfband():
    samples, taps = np.random.default_rng(0).normal(size=6002).astype("f4").view("c8"), np.zeros(31)
    taps[::2], taps[15] = halfband_taps(), 0.5
    chips = np.zeros((2, 1600), np.float32)
    count = decimate(samples, chips, 3)
    assert count == 1472
    expected = np.convolve(samples, taps, "same")[16::2][:count]
    np.testing.assert_allclose(chips[0, 3 : 3 + count] + 1j * chips[1, 3 : 3 + count], expected, atol=1e-5)
