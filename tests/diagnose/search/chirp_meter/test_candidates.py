import tracemalloc

import pytest

from rxd.diagnose.search.chirp_meter.candidates import find_candidates
from rxd.transmit import lora_frame
from tests.support.signals import Memory, Sent, on_air


def test_a_frame_across_two_steps_is_one_candidate():
    sent = Sent(lora_frame(b"rxd", 7), 20e3, 100e3, start_s=(1 << 20) / 250e3 - 0.015)
    (candidate,), complete = find_candidates(Memory(on_air(250e3, sent, least_s=7), 250e3), [])
    assert (candidate.chirps.sf, candidate.chirps.bandwidth_hz) == (7, pytest.approx(100e3, rel=1e-3))
    assert complete
    assert candidate.samples[0] < 1 << 20 < candidate.samples[-1]


def test_memory_does_not_grow_with_the_recording():
    samples, peaks = on_air(250e3, Sent(lora_frame(b"rxd", 7)), least_s=4), []
    for repeats in (3, 9):
        tracemalloc.start()
        assert len(find_candidates(Memory(samples, 250e3, repeats=repeats), [])[0]) == 1
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0] < 50e6
