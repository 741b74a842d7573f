import numpy as np
import pytest

from rxd.dsp.fourier import can_transform, dechirp_plan, fft, fft_plan, fft_work


def transform(plan, seed):
    """Random values, what the plan makes of them, and the power that it measures."""
    planes = np.random.default_rng(seed).normal(size=(2, plan.size + 5)).astype(np.float32)
    out = np.empty((2, plan.size), np.float32)
    power = fft(planes, 5, plan, fft_work(), out)
    return (planes[0] + 1j * planes[1])[5:], out[0] + 1j * out[1], power


@pytest.mark.parametrize("sf", range(5, 13))
@pytest.mark.parametrize("direction", [1, -1])
def test_dechirping_gives_the_dft_of_the_product(sf, direction):
    size, n = 1 << sf, np.arange(1 << sf)
    chips, bins, power = transform(dechirp_plan(size, direction), sf)
    expected = np.fft.fft(
        chips * np.exp(-2j * np.pi * direction * (n * n / (2 * size) - n / 2)), norm="ortho"
    )
    np.testing.assert_allclose(bins, expected, atol=2e-5)
    assert power == pytest.approx(np.mean(np.abs(chips) ** 2), rel=1e-5)


def test_every_size_that_it_takes_gives_the_dft():
    sizes = [size for size in (*range(1, 2100), 81_920, 98_000) if can_transform(size)]
    assert {64, 72, 80, 1000, 2000, 2016, 81_920, 98_000} <= set(sizes)
    assert not {32, 56, 88, 100} & set(sizes)
    for size in sizes:
        values, bins, _ = transform(fft_plan(size, size**-0.5), size)
        np.testing.assert_allclose(bins, np.fft.fft(values, norm="ortho"), atol=2e-5)
