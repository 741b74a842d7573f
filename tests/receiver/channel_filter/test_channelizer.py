import numpy as np
import pytest

import rxd
from rxd.dsp.chirps import phasors
from rxd.receiver.channel_filter.channelizer import Channelizer
from rxd.receiver.channel_filter.grid import share_grids
from rxd.receiver.channel_filter.inverse import FINDING, Inverse
from rxd.receiver.channel_filter.stream import LEAD_CHIPS
from rxd.receiver.detection.chips import decimate
from rxd.scheduling import Receiver
from rxd.transmit import Impairments, add_noise, lora_frame, psk_css_frame, render

RATES = [  # the sample rate, the bandwidth, its offset, and the bandwidth whose grid it shares
    (250e3, 125e3, 0, 125e3),
    (2.048e6, 125e3, -901_234, 125e3),
    (521e3, 125e3, 50e3, 125e3),
    (1_000_003.7, 125e3, 300e3, 62.5e3),
    (250_100, 125e3, 0, 125e3),
    (2.4e6, 500e3, 600e3, 62.5e3),
    (250e3, 41_666.67, 1e3, 41_666.67),
    (10e6, 250e3, -4.8e6, 125e3),
    (20_000_003.7, 125e3, 20e3, 125e3),
]


def channel_of(samples, rate_hz, bandwidth_hz, offset_hz, base_hz=125e3, inverted=False):
    """A channel at two samples a chip and at one, and its tuning error."""
    channelizer = Channelizer(rate_hz, base_hz)
    inverse = Inverse(channelizer, bandwidth_hz)
    inverse.tune(offset_hz - 3 * bandwidth_hz)  # so that the history has a band before this one
    centre, error_hz = inverse.tune(offset_hz)
    channelizer.reserve(len(samples), shared=False)
    for piece in np.split(samples, [7, 7, len(samples) // 3]):
        channelizer.feed(piece)
    count, tuning = channelizer.block_count, inverse.tuning(centre, inverted=inverted)
    blocks = np.empty((count, 2 * inverse.hop_chips), np.complex64)
    inverse.rebuild(tuning, 0, blocks)
    chips = np.empty((1, 2, count * inverse.hop_chips), np.float32)
    inverse.fill_chips(tuning, 0, chips, 0, np.empty((1, count), FINDING))
    return blocks.ravel(), chips[0], error_hz


@pytest.mark.parametrize(("rate_hz", "bandwidth_hz", "offset_hz", "base_hz"), RATES)
def test_any_rate_comes_out_at_exactly_two_samples_a_chip_and_at_one(
    rate_hz, bandwidth_hz, offset_hz, base_hz
):
    frame, ratio = psk_css_frame(bytes(range(120)), 7), rate_hz / (2 * bandwidth_hz)
    wide = render(frame, bandwidth_hz, rate_hz, Impairments(offset_hz, delay_samples=200 * ratio)).samples
    narrow, chips, error_hz = channel_of(wide, rate_hz, bandwidth_hz, offset_hz, base_hz)
    expected = render(
        frame, bandwidth_hz, 2 * bandwidth_hz, Impairments(-error_hz, delay_samples=200)
    ).samples
    expected = expected[: len(narrow)]
    gain = np.vdot(expected, narrow) / np.vdot(expected, expected)
    assert len(narrow) > 10_000
    assert abs(gain) == pytest.approx(1, abs=1e-3)
    assert np.mean(np.abs(narrow - gain * expected) ** 2) < 1e-4

    filtered = np.empty_like(chips)
    count = decimate(narrow, filtered, 0)
    assert np.mean((chips[:, LEAD_CHIPS:][:, :count] - filtered[:, :count]) ** 2) < 1e-4


def test_an_inverted_channel_is_the_mirror_image():
    samples = np.zeros(20_000, np.complex64)
    add_noise(samples, 1.0, np.random.default_rng(1))
    plain, mirrored = (channel_of(samples, 500e3, 125e3, 70e3, inverted=each)[0] for each in (False, True))
    np.testing.assert_array_equal(mirrored, plain.conj())


def test_only_bandwidths_up_to_eight_times_apart_by_powers_of_two_share_a_grid():
    bases = share_grids([500e3, 31_250, 125e3, 250e3, 41_666.67, 1e6])
    assert bases == {
        31_250: 31_250,
        41_666.67: 41_666.67,
        125e3: 31_250,
        250e3: 31_250,
        500e3: 500e3,
        1e6: 500e3,
    }


@pytest.mark.parametrize("tones_hz", [[0.0], [12_345.6], [0.0, -40_030.5, 61_000.0]])
def test_steady_carriers_are_cancelled_and_the_noise_is_kept(tones_hz):
    quiet = np.zeros(100_000, np.complex64)
    add_noise(quiet, 1.0, np.random.default_rng(1))
    loud = quiet + sum(30 * phasors(hz / 250e3 * np.arange(len(quiet))) for hz in tones_hz)
    left = channel_of(loud, 250e3, 125e3, 0)[0] - channel_of(quiet, 250e3, 125e3, 0)[0]
    assert np.mean(np.abs(left[4000:]) ** 2) < 0.02


@pytest.mark.parametrize("rate_hz", [250e3, 300e3, 333_333.3])
@pytest.mark.parametrize("modulate", [lora_frame, psk_css_frame])
def test_frames_decode_from_one_sample_a_chip(rate_hz, modulate):
    """Nothing filters what the carrier offset moves past the band's edge, so it wraps round."""
    rng, payloads, parts = np.random.default_rng(0), [bytes([n]) * 20 for n in range(12)], []
    for payload in payloads:
        impairments = Impairments(
            rng.uniform(-20e3, 20e3), rng.uniform(-20, 20), delay_samples=rng.uniform(500, 900)
        )
        parts.append(render(modulate(payload, 8), 250e3, rate_hz, impairments).samples)
    samples = np.concatenate([*parts, np.zeros(2000, np.complex64)])
    add_noise(samples, rate_hz / 250e3 * 10**-0.5, rng)
    bursts = rxd.decode(samples, rate_hz, rxd.Channel(bandwidth_hz=250e3, sfs=(8,)))
    assert [burst.packet.payload for burst in bursts if burst.packet] == payloads


@pytest.mark.parametrize(("rate_hz", "bandwidth_hz"), [(250e3, 125e3), (2.4e6, 500e3), (1_000_003.7, 62.5e3)])
def test_the_noise_level_is_that_in_the_bandwidth(rate_hz, bandwidth_hz):
    samples = np.zeros(round(0.3 * rate_hz), np.complex64)
    add_noise(samples, 1e-3 * rate_hz / bandwidth_hz, np.random.default_rng(0))
    receiver = Receiver([rxd.Channel(bandwidth_hz=bandwidth_hz, sfs=(7,))], rate_hz)
    receiver.feed(samples)
    assert receiver.noise_dbfs() == [pytest.approx(-30, abs=0.15)]
