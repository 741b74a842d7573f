"""What a receiver keeps must follow the bursts in progress, not the length of the stream."""

import gc

import numpy as np

from rxd import Channel, Outcome
from rxd.receiver.fine_sync.demodulator import Demodulator
from rxd.scheduling import Receiver, warm_up
from rxd.transmit import add_noise, lora_frame, psk_css_frame, render


def test_a_finished_burst_is_freed_without_the_garbage_collector():
    frames = [lora_frame(bytes(16), 7), psk_css_frame(bytes(16), 7), psk_css_frame(bytes(16), 7, 4, "fec")]
    parts = [render(frame, 125e3, 250e3).samples for frame in frames]
    parts += [part[: len(part) * 7 // 8] for part in parts[:2]]
    samples = np.concatenate([np.pad(part, (0, 30_000)) for part in parts])
    add_noise(samples, 1.0, np.random.default_rng(0))

    def demodulators():
        return sum(isinstance(each, Demodulator) for each in gc.get_objects())

    warm_up()  # The compiler leaves cycles that hold its caller's frames.
    gc.collect()
    gc.disable()
    try:
        before = demodulators()
        receiver = Receiver([Channel(receiver=name) for name in ("refined", "coherent")], 250e3)
        outcomes = {burst.outcome for burst in receiver.feed(samples)}
        assert Outcome.DECODED in outcomes
        assert len(outcomes) > 1
        assert demodulators() == before
    finally:
        gc.enable()
