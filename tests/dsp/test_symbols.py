"""Each fast kernel beside a slow, plain reference."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rxd.dsp.fourier import up_chirp
from rxd.dsp.symbols import SymbolReader
from rxd.waveforms.psk_css.coding import PULSE
from tests.support.arrays import noise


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
