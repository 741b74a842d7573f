"""The shared history is short, and is written while workers read it. Neither may change a result."""

import numpy as np
import pytest

from rxd import Channel
from rxd.scheduling import Receiver
from rxd.transmit import Impairments, add_noise, lora_frame, render

RATE_HZ = 1e6
CHANNELS = [
    Channel(-250e3, 125e3, ("lora",), (7, 8)),
    Channel(-100e3, 62.5e3, ("lora",), (7,)),
    Channel(200e3, 250e3, ("lora",), (7, 9)),
    Channel(420e3, 41_666.67, ("lora",), (7,)),
]


@pytest.fixture(scope="module")
def air():
    """Frames that last many times as long as the history, and their payloads."""
    rng, samples, payloads = np.random.default_rng(0), np.zeros(2_000_000, np.complex64), []
    for channel, length in zip(CHANNELS, (255, 255, 255, 200), strict=True):
        payloads.append(rng.bytes(length))
        impairments = Impairments(channel.frequency_hz + 3e3, 10, delay_samples=rng.uniform(1e3, 7e5))
        frame = lora_frame(payloads[-1], channel.sfs[-1])
        sent = render(frame, channel.bandwidth_hz, RATE_HZ, impairments).samples
        samples[: len(sent)] += sent
    add_noise(samples, 8.0, rng)
    return samples, payloads


def receive(samples, cuts, **options):
    receiver, bursts = Receiver(CHANNELS, RATE_HZ, **options), []
    for piece in np.split(samples, cuts):
        bursts += receiver.feed(piece, more_at_hand=True)
    bursts += receiver.finish()
    receiver.close()
    return bursts


def test_long_frames_on_several_grids_come_out_the_same_however_they_are_fed(air):
    samples, payloads = air
    whole = receive(samples, [])
    assert sorted(burst.packet.payload for burst in whole) == sorted(payloads)
    for cuts, workers in (
        (range(124_999, len(samples), 124_999), 1),
        (range(0, len(samples), 9_001), 2),
        ([], 4),
    ):
        again = receive(samples, list(cuts), workers=workers)
        assert [(b.packet, b.data_start_sample, b.snr_db) for b in again] == [
            (b.packet, b.data_start_sample, b.snr_db) for b in whole
        ]


def test_the_noise_level_ignores_a_long_strong_frame():
    frame = render(lora_frame(bytes(40), 11), 250e3, 500e3, Impairments(delay_samples=400e3)).samples
    add_noise(frame, 2e-2, np.random.default_rng(0))
    receiver = Receiver([Channel(bandwidth_hz=250e3, sfs=(11,))], 500e3)
    receiver.feed(frame)
    assert receiver.noise_dbfs() == [pytest.approx(-20, abs=0.2)]


def test_the_time_blanked_is_counted_for_each_channel():
    samples = np.zeros(500_000, np.complex64)
    add_noise(samples, 1.0, np.random.default_rng(0))
    receiver = Receiver(CHANNELS[:1], RATE_HZ)
    receiver.feed(samples)
    assert receiver.blanked_s() == [0]
    samples[5_000::10_000] = 300
    receiver.feed(samples)
    assert 50 < receiver.blanked_s()[0] * 125e3 < 50 * 30
