"""Impulses are zeroed, frames and noise are not, and only what is loud is called so."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rxd.receiver.cancellation.screening import screen
from rxd.transmit import add_noise

LENGTH, MARGIN = 2048, 48


def noise(seed, length=LENGTH):
    samples = np.zeros(length, np.complex64)
    add_noise(samples, 1.0, np.random.default_rng(seed))
    return samples


def chirp(level_db, start=0, stop=LENGTH):
    chips = np.arange(LENGTH)
    return 10 ** (level_db / 20) * np.exp(1j * np.pi * chips**2 / 256) * ((start <= chips) & (chips < stop))


def screened(samples):
    re, im = samples.real.astype(np.float32), samples.imag.astype(np.float32)
    blanked, loud = screen(re, im, MARGIN, 1)
    return re + 1j * im, blanked, loud


@pytest.mark.parametrize("length", [512, LENGTH])
def test_noise_is_left_alone(length):
    assert {screened(noise(seed, length))[1:] for seed in range(500)} == {(0, False)}


def test_frames_at_0_db_are_not_loud_wherever_they_start():
    assert not any(screened(noise(start) + chirp(0, start))[2] for start in range(0, LENGTH, 8))


@given(
    st.integers(MARGIN, LENGTH - MARGIN - 8),
    st.integers(1, 8),
    st.floats(20, 80),
    st.sampled_from([1e-12, 1, 1e12]),
)
def test_an_impulse_is_zeroed_and_little_else(start, length, level_db, scale):
    samples = (noise(start) + chirp(level_db, start, start + length)) * scale
    cleaned, blanked, loud = screened(samples)
    assert not cleaned[start : start + length].any()
    assert length <= blanked == np.count_nonzero(cleaned == 0) <= length + 6
    assert not loud


@given(st.integers(0, LENGTH), st.booleans(), st.floats(0, 120))
def test_no_edge_of_a_frame_is_taken_for_an_impulse(edge, starts, level_db):
    frame = chirp(level_db, edge, LENGTH) if starts else chirp(level_db, 0, edge)
    assert screened(noise(edge) + frame)[1] == 0


@pytest.mark.parametrize("span", [(0, LENGTH), (0, 700), (900, 1150)])
@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_a_steady_signal_and_a_pulse_are_loud(span, scale):
    assert screened((noise(1) + chirp(10, *span)) * scale)[1:] == (0, True)


def test_silence_is_not_loud():
    assert screened(np.zeros(LENGTH, np.complex64))[1:] == (0, False)
