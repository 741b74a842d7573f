import threading
import tracemalloc
from contextlib import closing
from dataclasses import dataclass

import numpy as np
import pytest

from rxd.channel import Channel
from rxd.errors import InputError
from rxd.records import Outcome
from rxd.scheduling import warm_up
from rxd.service.pipeline import Buffering, Pipeline, block_samples, decode_recording
from rxd.sources.base import Block
from rxd.transmit import lora_frame
from tests.support.scene import CENTER_HZ, FREQUENCY_HZ
from tests.support.signals import Sent, on_air

CHANNELS = [Channel(FREQUENCY_HZ, sfs=(7, 8)), Channel(FREQUENCY_HZ - 130e3, sfs=(7,))]


@dataclass
class Pieces:
    """A recording made of the given blocks. One that is an exception is raised."""

    pieces: list
    sample_rate_hz: float
    center_hz: float = CENTER_HZ
    seekable: bool = True

    def blocks(self, max_samples):
        for piece in self.pieces:
            if isinstance(piece, Exception):
                raise piece
            yield Block(piece.samples[:0], piece.lost_before)
            for start in range(0, len(piece.samples), max_samples):
                yield Block(piece.samples[start : start + max_samples])


def decoded(bursts):
    return {burst.packet.payload: burst.data_start_sample for burst in bursts if burst.packet}


def expected(frames):
    return pytest.approx({frame.payload: frame.data_start for frame in frames}, abs=0.5)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_gap_loses_only_the_frame_that_it_cuts_and_shifts_no_time(scene, workers):
    cut = scene.frames[3]
    first, last = cut.stop - 4000, cut.stop + 1000
    recording = Pieces(
        [Block(scene.samples[:first]), Block(scene.samples[last:], last - first)], scene.rate_hz
    )
    positions = []
    bursts = list(
        decode_recording(
            recording, CHANNELS, workers=workers, on_progress=lambda p: positions.append(p.ring.tail)
        )
    )
    assert decoded(bursts) == expected(frame for frame in scene.frames if frame is not cut)
    failed = [burst for burst in bursts if not burst.packet and burst.channel_index == 0]
    assert [burst.outcome for burst in failed] == [Outcome.SAMPLES_LOST]
    assert positions == sorted(positions)
    assert positions[-1] == len(scene.samples)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_read_error_comes_after_every_burst_before_it(scene, workers):
    pieces = [Block(scene.samples[: scene.frames[2].stop]), InputError("bad sector")]
    bursts = []
    with pytest.raises(InputError, match="bad sector"):
        bursts.extend(decode_recording(Pieces(pieces, scene.rate_hz), CHANNELS, workers=workers))
    assert decoded(bursts) == expected(scene.frames[:3])


def test_leaving_early_leaves_no_thread(scene):
    before = set(threading.enumerate())
    bursts = decode_recording(Pieces([Block(scene.samples)] * 20, scene.rate_hz), CHANNELS, workers=2)
    next(bursts)
    bursts.close()
    assert set(threading.enumerate()) <= before


def test_memory_does_not_grow_with_the_recordings_length(scene):
    def peak_bytes(laps):
        tracemalloc.start()
        try:
            bursts = decode_recording(Pieces([Block(scene.samples)] * laps, scene.rate_hz), CHANNELS[:1])
            assert sum(1 for burst in bursts if burst.packet) == laps * len(scene.frames)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    warm_up()
    assert peak_bytes(6) < peak_bytes(2) + scene.samples.nbytes


def test_a_backlog_is_shed_in_one_piece_and_decoding_recovers(scene):
    pipeline = Pipeline(CHANNELS, scene.rate_hz, CENTER_HZ, buffering=Buffering(0.2, waits=False))
    behind = scene.frames[5].start - 3000
    pipeline.ring.write(scene.samples[:behind])
    bursts = pipeline.step()[0]
    for piece in np.array_split(scene.samples[behind:], 20):
        pipeline.ring.write(piece)
        bursts += pipeline.step()[0]
    pipeline.ring.close()
    pipeline.run(bursts.extend)
    assert decoded(bursts) == expected(scene.frames[5:])
    assert (pipeline.ring.overruns, pipeline.ring.samples_dropped) == (1, behind)


@pytest.mark.parametrize(("drain_s", "count"), [(600, 8), (-1, 0)])
def test_stopping_drains_the_ring_for_as_long_as_allowed(scene, drain_s, count):
    pipeline = Pipeline(CHANNELS, scene.rate_hz, CENTER_HZ, buffering=Buffering(5))
    pipeline.ring.write(scene.samples)
    pipeline.stop(drain_s)
    bursts = []
    pipeline.run(bursts.extend)
    assert decoded(bursts) == expected(scene.frames[:count])
    assert pipeline.ring.samples_dropped == (0 if count else len(scene.samples))


@pytest.mark.parametrize("workers", [1, 2])
def test_a_burst_is_still_in_the_history_when_it_comes_late(scene, workers):
    samples, block = np.tile(scene.samples, 4), block_samples(scene.rate_hz)
    buffering, kept = Buffering(history_s=0.1), []
    pipeline = Pipeline(CHANNELS, scene.rate_hz, CENTER_HZ, workers=workers, buffering=buffering)
    for start in range(0, len(samples), block):
        pipeline.ring.write(samples[start : start + block])
        while pipeline.ring.backlog:
            bursts = pipeline.step()[0]
            kept += [
                pipeline.ring.copy(burst.start_sample, burst.stop_sample) is not None for burst in bursts
            ]
    pipeline.close()
    assert len(kept) > len(scene.frames)
    assert all(kept)


@pytest.mark.parametrize(("step_s", "heard"), [(0.1, [b"strong", b"weak"]), (2.0, [b"strong"])])
def test_a_live_receiver_gives_up_subtraction_only_while_it_is_behind(step_s, heard):
    pair = on_air(
        250e3,
        Sent(lora_frame(b"strong", 9), snr_db=30),
        Sent(lora_frame(b"weak", 7), start_s=0.08, snr_db=0),
        least_s=2,
    )
    pipeline, bursts = Pipeline([Channel()], 250e3, buffering=Buffering(3.0, waits=False)), []
    with closing(pipeline):
        for each_s in (step_s, 0.1):  # The second pair comes after the receiver has caught up.
            for block in np.array_split(pair, round(2 / each_s)):
                pipeline.ring.write(block)
                while pipeline.ring.backlog:
                    bursts += pipeline.step()[0]
    assert [burst.packet.payload for burst in bursts if burst.packet] == [*heard, b"strong", b"weak"]
    assert pipeline.hurried_s == pytest.approx(0.8 * (step_s > 1), abs=0.13)
