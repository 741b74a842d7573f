"""The excised view turns down what is loud, and passes everything else as it is."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rxd.receiver.cancellation.excision import TILE_CHIPS, Excised, find_background
from rxd.transmit import add_noise, lora_frame, render

CHIPS = 6 * TILE_CHIPS


class Samples:
    def __init__(self, samples):
        self.samples = samples

    def view(self, start_chips, stop_chips):
        assert start_chips >= 0
        return self.samples[2 * start_chips : 2 * stop_chips]


def frame(sf, level_db):
    samples = render(lora_frame(bytes(range(60)), sf), 125e3, 250e3).samples
    return samples[-2 * CHIPS :] * np.float32(10 ** (level_db / 20))


def in_noise(samples):
    samples = samples.copy()
    add_noise(samples, 2.0, np.random.default_rng(0))
    return samples


def test_a_weak_frame_in_noise_is_not_touched():
    samples = in_noise(frame(9, -5))
    excised = Excised(Samples(samples))
    assert not excised.differs(0, CHIPS)
    assert np.array_equal(excised.view(0, CHIPS), samples)


@pytest.mark.parametrize(("loud_sf", "most_loss_db"), [(7, 5), (9, 4), (12, 2)])
def test_a_frame_under_a_chirp_35_db_stronger_loses_little(loud_sf, most_loss_db):
    weak = frame(10, -10)
    view = Excised(Samples(in_noise(weak + frame(loud_sf, 25)))).view(0, CHIPS)
    gain = np.vdot(weak, view) / np.vdot(weak, weak)
    in_band = np.abs(np.fft.fftfreq(len(view), 0.5)) < 0.5
    rest = np.sum(np.abs(np.fft.fft(view - gain * weak)[in_band]) ** 2) / len(view) ** 2
    assert 10 * np.log10(abs(gain) ** 2 / rest) > -most_loss_db


LOUD = in_noise(frame(8, 20) * (np.arange(2 * CHIPS) > 5000))
WHOLE = Excised(Samples(LOUD)).view(0, CHIPS)


@given(st.integers(0, CHIPS), st.integers(0, CHIPS))
def test_a_view_is_the_same_however_it_is_cut_and_sees_no_further_than_it_says(one, other):
    start, stop = sorted((one, other))
    known = Samples(LOUD[: 2 * Excised.needs_chips(stop)])
    assert np.array_equal(Excised(known).view(start, stop), WHOLE[2 * start : 2 * stop])
    assert Excised.ready_chips(Excised.needs_chips(stop)) >= stop


def test_a_change_to_the_stream_shows_once_its_tiles_are_forgotten():
    stream = Samples(LOUD.copy())
    excised = Excised(stream)
    excised.view(0, CHIPS)
    stream.samples[4 * TILE_CHIPS : 6 * TILE_CHIPS] = 0
    excised.forget(2 * TILE_CHIPS, 3 * TILE_CHIPS)
    assert np.array_equal(excised.view(0, CHIPS), Excised(stream).view(0, CHIPS))


def test_the_noise_is_found_under_a_chirp_and_between_blanked_samples():
    samples = in_noise(frame(11, 20))[: 2 * TILE_CHIPS]
    assert find_background(samples).noise == pytest.approx(2, rel=0.2)
    samples[np.arange(len(samples)) % 500 < 200] = 0
    assert find_background(samples).noise == pytest.approx(2, rel=0.3)
