import numpy as np

from rxd import Channel, modulate
from rxd.diagnose.explain import silent_replay
from rxd.diagnose.explain.failed_bursts import Failures
from rxd.diagnose.explain.silent_replay import SilentReplay, explain
from rxd.transmit import add_noise
from tests.support.signals import Memory, on_air


def limit(monkeypatch, searched, skimmed):
    monkeypatch.setattr(silent_replay, "SEARCHED_SAMPLES", searched)
    monkeypatch.setattr(silent_replay, "SKIMMED_SAMPLES", skimmed)


def test_a_hint_reads_no_more_of_an_endless_recording(monkeypatch):
    limit(monkeypatch, 1 << 16, 1 << 20)
    stream = Memory(on_air(1e6, least_s=0.3), 1e6, repeats=10**9)
    finding = explain(SilentReplay(stream, [Channel()], Failures(), "cf32_le"))
    assert (finding.kind, "from 0 to 0.0655 s" in finding.message) == ("no_signal", True)
    assert stream.samples_read < 8 << 20


def test_a_hint_finds_one_frame_late_in_a_long_recording(monkeypatch):
    limit(monkeypatch, 1 << 19, 1 << 23)
    samples, frame = np.zeros(6_000_000, np.complex64), modulate(b"late", 2e6, waveform="lora", offset_hz=5e5)
    samples[5_000_000 : 5_000_000 + len(frame)] = frame
    add_noise(samples, 16.0, np.random.default_rng(0))
    finding = explain(SilentReplay(Memory(samples, 2e6), [Channel()], Failures(), "cf32_le"))
    assert "--frequency 500k" in str(finding)
