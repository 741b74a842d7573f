import numpy as np
import pytest

from rxd.dsp.fft import dechirp_fft, dechirp_plan


@pytest.mark.parametrize("sf", range(5, 13))
@pytest.mark.parametrize("direction", [1.0, -1.0])
def test_dechirp_fft_is_the_dft_of_the_product(sf, direction):
    size = 1 << sf
    planes = np.random.default_rng(sf).normal(size=(2, size + 5)).astype(np.float32)
    out, work = np.empty((2, size), np.float32), np.empty((2, 2, size), np.float32)
    power = dechirp_fft(planes, 5, direction, dechirp_plan(size), work, out)
    chips, n = (planes[0] + 1j * planes[1])[5:], np.arange(size)
    expected = np.fft.fft(
        chips * np.exp(-2j * np.pi * direction * (n * n / (2 * size) - n / 2)), norm="ortho"
    )
    np.testing.assert_allclose(out[0] + 1j * out[1], expected, atol=2e-5)
    assert power == pytest.approx(np.mean(np.abs(chips) ** 2), rel=1e-5)
