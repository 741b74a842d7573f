import tempfile
from contextlib import closing

import numpy as np
import pytest

from rxd import Channel, modulate
from rxd.diagnose.explain import silent_replay as hints
from rxd.diagnose.explain.failed_bursts import Failures
from rxd.diagnose.streams import BLOCK_SAMPLES, Spool
from rxd.transmit import add_noise
from tests.support.signals import Memory, on_air

SAMPLES = np.arange(3 * BLOCK_SAMPLES + 5).astype(np.complex64)


def read(stream):
    blocks = [block.samples for block in stream.blocks(50_000)]
    assert all(len(block) <= 50_000 for block in blocks)
    return np.concatenate([SAMPLES[:0], *blocks])


def refuse(**_):
    raise OSError("read-only")


@pytest.mark.parametrize("disk", ["good", "full", "absent"])
@pytest.mark.parametrize("most", [BLOCK_SAMPLES, 10 * BLOCK_SAMPLES])
def test_a_spooled_pipe_loses_and_repeats_nothing(monkeypatch, disk, most):
    makers = {"absent": refuse, "full": lambda **options: open("/dev/full", "r+b", **options)}  # noqa: PTH123, SIM115
    monkeypatch.setattr(tempfile, "TemporaryFile", makers.get(disk, tempfile.TemporaryFile))
    with closing(Spool(Memory(SAMPLES, 1e6, seekable=False), most)) as spool:
        spool.fill()
        kept = 0 if disk == "full" else most
        for _ in range(2):
            assert np.array_equal(read(spool.head()), SAMPLES[:kept])
        assert np.array_equal(read(spool), SAMPLES)
        assert spool.whole == (kept > len(SAMPLES))


def test_a_slow_pipe_is_not_waited_for():
    with closing(Spool(Memory(SAMPLES, 1e6, seekable=False), 1 << 30)) as spool:
        spool.fill(patience_s=0)
        assert (spool.kept_samples, spool.ended) == (BLOCK_SAMPLES, False)


def test_a_hint_reads_no_more_of_an_endless_recording(monkeypatch):
    monkeypatch.setattr(hints, "HEAD_SAMPLES", (1 << 18, 1 << 20))
    stream = Memory(on_air(1e6, least_s=0.3), 1e6, repeats=10**9)
    finding = hints.explain(hints.Attempt(stream, [Channel()], Failures(), "cf32_le"))
    assert (finding.kind, "in the first 1.05 s" in finding.message) == ("no_signal", True)
    assert stream.samples_read < 16 << 20


def test_a_hint_finds_one_frame_late_in_a_long_recording(monkeypatch):
    monkeypatch.setattr(hints, "HEAD_SAMPLES", (1 << 19, 1 << 23))
    samples, frame = np.zeros(6_000_000, np.complex64), modulate(b"late", 2e6, waveform="lora", offset_hz=5e5)
    samples[5_000_000 : 5_000_000 + len(frame)] = frame
    add_noise(samples, 16.0, np.random.default_rng(0))
    finding = hints.explain(hints.Attempt(Memory(samples, 2e6), [Channel()], Failures(), "cf32_le"))
    assert "--frequency 500k" in str(finding)
