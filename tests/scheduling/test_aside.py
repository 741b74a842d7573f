"""A live receiver decodes large coded frames on another thread."""

import threading

import numpy as np
import pytest

from rxd import Channel, Outcome
from rxd.receiver.contract import Task
from rxd.scheduling import Receiver
from rxd.transmit import Impairments, add_noise, lora_frame, psk_css_frame, render

RATE_HZ, PAYLOAD = 500e3, bytes(range(256)) * 2
CHANNELS = [Channel(-100e3, sfs=(9,)), Channel(100e3, sfs=(7,))]


@pytest.fixture(scope="module")
def air():
    """A large coded frame that needs its decoder, and then a short one on the other channel."""
    rng = np.random.default_rng(0)
    large = render(psk_css_frame(PAYLOAD, 9, 8, "fec"), 125e3, RATE_HZ, Impairments(-100e3)).samples
    short = render(lora_frame(b"beside", 7), 125e3, RATE_HZ, Impairments(100e3)).samples
    samples = np.concatenate([large, np.pad(10 * short, 100_000)])
    add_noise(samples, 4 * 10**1.55, rng)
    return samples


def test_a_stuck_decoder_holds_up_no_other_frame_and_what_it_cannot_take_is_counted(air, monkeypatch):
    free, run = threading.Event(), Task.run

    def stuck(task):
        if threading.current_thread() is not threading.main_thread():
            assert free.wait(120)
        run(task)

    monkeypatch.setattr(Task, "run", stuck)
    receiver = Receiver(CHANNELS, RATE_HZ, live=True)
    try:
        bursts = receiver.feed(np.tile(air, 3)) + receiver.feed(air[-100_000:])
        assert [burst.packet.payload for burst in bursts if burst.packet] == [b"beside"] * 3
        assert [burst.outcome for burst in bursts if not burst.packet] == [Outcome.GAVE_UP]
        free.set()
        late = []
        for _ in range(5):  # Each pass of the decoder is a task.
            receiver._workers._bank._executor.submit(int).result()
            late += receiver.feed(air[-100_000:])
        assert [burst.packet.payload for burst in late] == [PAYLOAD] * 2
    finally:
        free.set()
        receiver.close()


def test_a_replay_decodes_the_same_frames_in_their_order(air):
    receiver = Receiver(CHANNELS, RATE_HZ)
    assert [burst.packet.payload for burst in receiver.feed(air) + receiver.finish()] == [PAYLOAD, b"beside"]
