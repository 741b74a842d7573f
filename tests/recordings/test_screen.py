import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rxd.recordings.screen import Screen
from tests.support.iq_files import read, save

COUNT = 140_000
SEAM = 1 << 16  # where one chunk ends when blocks are a power of two
NOISE = np.random.default_rng(2).standard_normal(2 * COUNT, np.float32).view(np.complex64)


def screened(folder, samples, block=4096):
    return read(save(folder, f"a_250k.cf{samples.itemsize * 4}", samples.tobytes()), block)


@pytest.mark.parametrize("scale", [1e-12, 1, 2048, 1e12])
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 3e38, 1e3])
def test_a_few_bad_values_cost_only_themselves(tmp_path, scale, value):
    clean = NOISE * np.float32(scale)
    assert screened(tmp_path, clean).warnings == []
    places = [7, *range(5000, 5100), SEAM - 1, SEAM, COUNT - 1]
    spoilt = clean.copy()
    spoilt.imag[places] = value * scale if value == 1e3 else value
    clean[places] = 0
    found = screened(tmp_path, spoilt)
    assert np.array_equal(found.samples, clean)
    assert found.warnings == ["zeroed NaN, infinite or huge values, the first at sample 7"]


def test_a_double_beyond_the_range_of_a_single(tmp_path):
    samples = NOISE.astype(np.complex128)
    samples[3] = 1e300
    assert np.array_equal(np.flatnonzero(screened(tmp_path, samples).samples != NOISE), [3])


def test_a_spike_in_exact_silence(tmp_path):
    samples = np.zeros(COUNT, np.complex64)
    samples[100_000:110_000] = 1
    spoilt = samples.copy()
    spoilt[[50, 70_000, 105_000, 139_000]] = 1e6
    samples[105_000] = 0
    assert np.array_equal(screened(tmp_path, spoilt).samples, samples)


@given(
    start=st.integers(SEAM - 1600, SEAM + 300) | st.sampled_from([0, COUNT - 1300]),
    floor=st.sampled_from([0, 1e-9]),
    block=st.sampled_from([4096, 62_500, 250_000]),
)
def test_a_strong_short_burst_after_silence_is_untouched(tmp_path_factory, start, floor, block):
    samples = NOISE * np.float32(floor)
    samples[start : start + 1300] += np.minimum(1, np.hanning(1300) * 50) ** 4 * np.exp(
        0.3j * np.arange(1300)
    )
    found = screened(tmp_path_factory.getbasetemp(), samples, block)
    assert np.array_equal(found.samples, samples)
    assert found.warnings == []


def test_the_rare_steps_of_a_quiet_converter_are_untouched(tmp_path):
    samples = np.round(NOISE * np.float32(0.14))
    assert 50 < np.count_nonzero(samples) < 250
    found = screened(tmp_path, samples)
    assert np.array_equal(found.samples, samples)
    assert found.warnings == []


@pytest.mark.parametrize("value", [np.nan, -np.inf, 1e9j])
@pytest.mark.parametrize("place", [0, 40_000, 99_999])
def test_a_bad_sample_is_found_anywhere_in_a_long_chunk(place, value):
    samples = np.ones(100_000, np.complex64)
    samples[place] = value
    assert np.flatnonzero(Screen().clean(samples, last=True) != 1).tolist() == [place]


def test_integers_read_as_floats_raise_the_question(tmp_path):
    data = (NOISE.view(np.float32) * 50).astype("<i2").tobytes()
    assert "is --format cf32_le right?" in read(save(tmp_path, "a_250k.cf32", data)).warnings[-1]
